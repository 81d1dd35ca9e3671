import pickle

import cloudpickle
import numpy as np
import pytest
from toys import SOLVERS, first_plan, lag, regulator

import cosim
from cosim import InputError, Var


def adder(**changes):
    arguments = {"states": {"x": Var()}, "inputs": {"u": Var()}, "step": lambda v: {"x": v.x + v.u}, "period": 1}
    return cosim.Model(**arguments | changes)


@pytest.mark.parametrize("solver", SOLVERS)
class TestClosedForms:
    def test_the_move_penalty_counts_from_the_last_input_in_the_users_units(self, solver):
        # min (u − 100)² + 3(u − 20)²
        model = adder(inputs={"u": Var(20.0, min=0, max=500)})
        controller = cosim.MPC(model, lambda v: (v.u - 100) ** 2, horizon=1, move_penalty={"u": 3}, solver=solver)
        assert first_plan(controller).moves[0] == pytest.approx(40.0, abs=1e-5)

    def test_terminal_cost(self, solver):
        # min 2u² + (2u − 3)²
        controller = cosim.MPC(
            adder(), lambda v: v.u**2, horizon=2, terminal_cost=lambda v: (v.x - 3) ** 2, solver=solver
        )
        assert first_plan(controller).moves == pytest.approx(1.0, abs=1e-6)

    def test_the_target_is_the_best_steady_state_and_an_equality_reaches_it(self, solver):
        plan = first_plan(regulator(terminal="equality", solver=solver))
        assert plan.target["x"] == pytest.approx(1 / 1.1, abs=1e-6)
        assert plan.horizon.iterate.w[-1, -1] == pytest.approx(1 / 1.1, abs=1e-6)

    def test_terminal_penalty(self, solver):
        # The target is x = 2, and one step has to weigh u² against 4(u − 2)².
        controller = cosim.MPC(
            adder(), lambda v: (v.x - 2) ** 2 + v.u**2, horizon=1, terminal="target", terminal_weight=4, solver=solver
        )
        assert first_plan(controller).moves[0] == pytest.approx(1.6, abs=1e-6)

    def test_bounds_of_inputs_and_states_hold(self, solver):
        model = adder(states={"x": Var(max=2.5)}, inputs={"u": Var(max=1)})
        plan = first_plan(
            cosim.MPC(model, lambda v: 1e-3 * v.u**2 - v.x, terminal_cost=lambda v: -v.x, horizon=4, solver=solver)
        )
        assert plan.moves.ravel() == pytest.approx([1, 1, 0.5, 0], abs=1e-4)


def test_an_ode_cost_is_integrated():
    # min ∫₀² (ut − 1)² dt
    model = lag(ode=lambda v: {"x": v.u})
    assert first_plan(regulator(model, cost=lambda v: (v.x - 1) ** 2, period=2, horizon=1)).moves[0] == pytest.approx(
        0.75
    )


def test_an_outputs_name_means_the_corrected_output():
    controller = regulator(cost=lambda v: (v.x - 1) ** 2, move_penalty=0.1, estimator=cosim.OutputDisturbance())
    run = cosim.simulate(lag().with_parameters(gain=0.7, load=0.2), controller, until=30)
    assert run.y[-1] == pytest.approx(1.0, abs=1e-6)
    assert np.abs(run.x_hat[-1] - 1) > 0.1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"period": 0}, "period must be positive"),
        ({"period": None}, "period must be a finite number"),
        ({"horizon": 0}, "horizon must be a whole number"),
        ({"horizon": 2.5}, "horizon must be a whole number"),
        ({"cost": lambda v: v.xx}, "In the cost: Unknown name 'xx'. Did you mean 'x'"),
        ({"cost": 3}, "must be a function"),
        ({"move_penalty": {"U": 1}}, "Unknown input 'U'. Did you mean 'u'"),
        ({"move_penalty": {"u": -1}}, "must not be negative"),
        ({"terminal": "targt"}, "Did you mean 'target'"),
        ({"terminal_weight": 3}, "needs terminal='target'"),
        ({"solver": "geko"}, "Did you mean 'gekko'"),
        ({"scheme": "advanced-step"}, "such as cosim.AdvancedStep"),
        ({"estimator": cosim.OutputDisturbance}, r"such as cosim.OutputDisturbance\(\)"),
        ({"modifiers": cosim.Broyden(every=3)}, "rely on a disturbance estimate"),
        ({"model": lag(outputs={"y": lambda v: 2 * v.x})}, "State feedback needs every state as an output, but x is"),
        ({"model": adder(), "period": 2}, "differs from the step model's"),
    ],
)
def test_mistakes_are_refused_at_construction(changes, message):
    with pytest.raises(InputError, match=message):
        regulator(**changes)


def test_a_controller_can_be_sent_to_another_process():
    controller = regulator(estimator=cosim.OutputDisturbance(0.5), zone=cosim.Zone({"x": (0, 0.5)}, l2=1))
    copy = pickle.loads(cloudpickle.dumps(controller))
    assert first_plan(copy).moves.tolist() == first_plan(controller).moves.tolist()
