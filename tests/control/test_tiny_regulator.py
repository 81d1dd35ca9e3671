"""A regulator about zero shows its size only when it is measured."""

import numpy as np
import pytest
from toys import SOLVERS

import cosim
from cosim import MPC, Model, Var


def moves(size, solver, late, **options):
    """Of a hardening spring, written in units in which it moves by ``size``, beside a tank that has ordinary ones."""
    tank = {"level": 5.0} if late else {}
    model = Model(
        states={"x": 0.0, "v": 0.0} | tank,
        inputs={"u": 0.0},
        parameters={"load": 0.0},
        ode=lambda v: {"x": v.v, "v": v.u - v.x - 0.3 * v.x**3 / size**2 + v.load} | {k: 5 - v[k] for k in tank},
    )
    controller = MPC(model, lambda v: v.x**2 + 0.1 * v.u**2, period=0.5, horizon=8, solver=solver, **options)
    plant = model.with_parameters(load=cosim.Signal([0, 0.5], [0, size])) if late else model.with_initial(x=size)
    run = cosim.simulate(plant, controller, until=1.5)
    assert (run.job_status == "ok").all()
    return run.u.values / size


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("solver", SOLVERS)
def test_the_moves_do_not_depend_on_the_units(solver, late):
    np.testing.assert_allclose(moves(1e-9, solver, late), moves(1.0, "ipopt", late), atol=1e-4)


@pytest.mark.parametrize("scheme", [cosim.Compensated(), cosim.AdvancedStep(), cosim.RealTimeIteration()])
def test_nor_under_any_scheme(scheme):
    np.testing.assert_allclose(*(moves(size, "sqp", False, scheme=scheme) for size in (1e-8, 1.0)), atol=1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_input_whose_only_bound_is_zero(solver):
    model = Model(states={"x": Var()}, inputs={"u": Var(min=0)}, step=lambda v: {"x": v.x + v.u}, period=1)
    controller = MPC(model, lambda v: v.x**2 + v.u**2, horizon=2, solver=solver)
    assert controller.step(controller.start(), {"x": -1e-8}).inputs["u"] == pytest.approx(0.5e-8, rel=1e-5)


def test_a_plan_that_newton_steps_cannot_resolve_asks_for_a_scale(monkeypatch):
    monkeypatch.setattr("cosim.solvers.safeguards.refinement._MOST_STEPS", 0)
    with pytest.warns(RuntimeWarning, match="Give its Var a scale=") as caught:
        moves(1e-9, "sqp", False)
    assert len(caught) == 1


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("state", "first", "cost"),
    [
        (Var(0.0, min=0), 0.0, lambda v: v.u**2 + v.x),
        (Var(0.0), 3.0, lambda v: np.sqrt(1 + v.u**2)),
        (Var(0.0), 1.0, lambda v: abs(v.x) + v.u**2),
        (Var(0.0, min=0), 1.0, lambda v: v.u**2 + v.x**2),
    ],
)
def test_a_plan_that_rests_at_zero_asks_for_no_scale(state, first, cost, solver):
    model = Model(states={"x": state}, inputs={"u": first}, ode=lambda v: {"x": v.u - v.x})
    run = cosim.simulate(model, MPC(model, cost, period=1, horizon=6, solver=solver), until=1)
    assert run.u.values == pytest.approx(0, abs=1e-4)
