"""Scenario trees against trees that are written out by hand, and in closed loop."""

import itertools
import warnings
from dataclasses import replace

import numpy as np
import pytest
from laws.systems import System
from scipy.optimize import linprog, minimize
from toys import SOLVERS

import cosim
from cosim import InputError, Var

GAINS, LOADS = [0.7, 1.0, 1.4], [0.2, -0.1]


def move(x, y, u, gain, load):
    return 0.8 * x + gain * u - 0.1 * x**2 + load, 0.7 * y + 0.3 * x


STEPS = cosim.Model(
    states={"x": Var(0.1, max=1.2), "y": Var(0.0)},
    inputs={"u": Var(0.0, min=-1, max=2)},
    parameters={"gain": 1.0, "load": 0.0},
    step=lambda v: dict(zip("xy", move(v.x, v.y, v.u, v.gain, v.load))),
    period=1,
)
TANK = cosim.Model(
    states={"T": Var(0.0, max=1.0)},
    inputs={"u": Var(0.0, min=0, max=3)},
    parameters={"gain": 1.0, "loss": 1.0},
    ode=lambda v: {"T": v.gain * v.u - v.loss * v.T - 0.1 * v.T**2},
)
CORNERS = {"gain": [0.8, 1.0, 1.2], "loss": [0.8, 1.0, 1.2]}


def steps_controller(**options):
    defaults = {"horizon": 3, "move_penalty": 0.05, "uncertain": {"gain": GAINS, "load": LOADS}, "solver": "sqp"}
    costs = {"cost": lambda v: (v.y - 1) ** 2 + 0.02 * v.u**2, "terminal_cost": lambda v: 3 * (v.y - 1) ** 2}
    return cosim.MPC(STEPS, **costs | defaults | options)


def tank_controller(**options):
    defaults = {"period": 0.5, "horizon": 5, "move_penalty": 0.01, "uncertain": CORNERS, "solver": "sqp"}
    return cosim.MPC(TANK, lambda v: (v.T - 1.5) ** 2, **defaults | options)


def scipy_tree(branching, ways, state=(0.1, 0.0), last=0.0, horizon=3):
    """The first move and the mean cost. An input belongs to what has been seen before it."""
    scenarios = list(itertools.product(ways, repeat=branching))
    nodes = list(dict.fromkeys((k, scenario[:k]) for k in range(horizon) for scenario in scenarios))

    def walk(inputs):
        cost, room = 0.0, {}
        for scenario in scenarios:
            (x, y), before = state, last
            for k in range(horizon):
                u = inputs[nodes.index((k, scenario[:k]))]
                cost += (y - 1) ** 2 + 0.02 * u**2 + 0.05 * (u - before) ** 2
                (x, y), before = move(x, y, u, *scenario[min(k, branching - 1)]), u
                room[k, scenario[: k + 1]] = 1.2 - x
            cost += 3 * (y - 1) ** 2
        return cost / len(scenarios), list(room.values())

    found = minimize(
        lambda u: walk(u)[0],
        np.zeros(len(nodes)),
        method="SLSQP",
        bounds=[(-1, 2)] * len(nodes),
        constraints={"type": "ineq", "fun": lambda u: walk(u)[1]},
        options={"ftol": 1e-13, "maxiter": 300},
    )
    assert found.success
    return found.x[0], found.fun


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("branching", "loads"), [(1, LOADS), (2, [0.1]), (3, [0.1])])
def test_the_first_move_and_the_mean_cost_are_scipys(solver, branching, loads):
    options = {"uncertain": {"gain": GAINS, "load": loads}, "branching": branching, "solver": solver}
    plan = cosim.optimal_plan(steps_controller(**options))
    expected = scipy_tree(branching, list(itertools.product(GAINS, loads)))
    assert (plan.u[0, 0], plan.cost) == pytest.approx(expected, abs=2e-6)


def test_an_inner_first_move_is_scipys_too():
    start = STEPS.with_initial(x=0.9, y=1.1, u=0.3)
    plan = cosim.optimal_plan(replace(steps_controller(branching=2, uncertain={"gain": GAINS}), model=start))
    expected = scipy_tree(2, [(gain, 0.0) for gain in GAINS], (0.9, 1.1), 0.3)
    assert plan.x_tree[:, 1, 0].max() < 1.19
    assert (plan.u[0, 0], plan.cost) == pytest.approx(expected, abs=2e-6)


def test_every_scenario_of_the_plan_obeys_the_model_and_shares_what_it_must():
    plan = cosim.optimal_plan(steps_controller(branching=2))
    u, x, p = plan.u_tree.values[..., 0], plan.x_tree.values, plan.p_tree.sel(parameter=["gain", "load"]).values
    assert len({scenario.tobytes() for scenario in p}) == 36
    following = move(x[:, :-1, 0], x[:, :-1, 1], u, p[..., 0], p[..., 1])
    np.testing.assert_allclose(x[:, 1:], np.stack(following, axis=-1), atol=1e-8)
    assert [len(set(column)) for column in u.T[:2]] == [1, 6]
    assert p[0].tolist() == [[1.0, -0.1]] * 3
    np.testing.assert_allclose(plan.x, x[0])


def test_the_first_moves_are_do_mpcs():
    warnings.filterwarnings("ignore", module="do_mpc|casadi")
    # Python warns of do-mpc's syntax, unless that was compiled when it was installed.
    with warnings.catch_warnings(action="ignore"):
        import do_mpc

    model = do_mpc.model.Model("continuous")
    T, u, gain, loss = (model.set_variable(*pair) for pair in zip(("_x", "_u", "_p", "_p"), ("T", "u", *CORNERS)))
    model.set_rhs("T", gain * u - loss * T - 0.1 * T**2)
    model.setup()
    theirs = do_mpc.controller.MPC(model)
    quiet = {"ipopt.tol": 1e-10, "ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": 0}
    theirs.set_param(n_horizon=5, t_step=0.5, n_robust=2, collocation_deg=3, nlpsol_opts=quiet)
    theirs.set_objective(mterm=0 * model.x["T"], lterm=(model.x["T"] - 0.6) ** 2 + 0.1 * model.u["u"] ** 2)
    theirs.set_rterm(u=0.0)
    theirs.bounds["lower", "_u", "u"], theirs.bounds["upper", "_u", "u"] = 0, 3
    theirs.set_uncertainty_values(**{name: np.array(values) for name, values in CORNERS.items()})
    theirs.setup()
    theirs.set_initial_guess()
    options = {"branching": 2, "integrate_cost": False, "move_penalty": None}
    ours = replace(tank_controller(**options), cost=lambda v: (v.T - 0.6) ** 2 + 0.1 * v.u**2)
    state = ours.start()
    for measured in (0.0, 0.4):
        state = ours.step(state, {"T": measured})
        assert state.inputs["u"] == pytest.approx(theirs.make_step(np.array([measured])).item(), abs=1e-6)


@pytest.mark.parametrize(
    ("solver", "scheme"),
    [(solver, cosim.AdvancedStep()) for solver in SOLVERS]
    + [("sqp", cosim.Plain()), ("sqp", cosim.RealTimeIteration())],
)
def test_at_a_corner_nominal_control_breaks_the_limit_and_the_tree_keeps_it(solver, scheme):
    plant, options = TANK.with_parameters(gain=1.2, loss=0.8), {"scheme": scheme, "infeasible": "relax"}
    nominal = cosim.simulate(plant, tank_controller(uncertain=None, **options), until=2)
    robust = cosim.simulate(plant, tank_controller(solver=solver, **options), until=2)
    assert nominal.y.max() > 1.1
    assert robust.y.max() == pytest.approx(1, abs=2e-3)
    assert (robust.job_status == "ok").all()
    assert "relaxed" not in robust.u_source


@pytest.mark.parametrize("method", ["predictor-corrector", "predictor", "linear"])
@pytest.mark.parametrize("branching", [1, 2])
def test_a_solve_that_takes_several_samples_leaves_a_tree_to_update(method, branching):
    """On a linear model without active limits, an update of a tail is the exact solution for its shorter horizon."""
    model = replace(TANK, states={"T": 0.0}, inputs={"u": 0.0}, ode=lambda v: {"T": v.gain * v.u - v.loss * v.T})
    scheme = cosim.AdvancedStep(cosim.PathFollowing(method))
    ideal = replace(tank_controller(end=3, horizon=6, branching=branching, uncertain={"gain": GAINS}), model=model)
    plant = model.with_parameters(gain=1.3)
    late = cosim.simulate(plant, replace(ideal, scheme=scheme), until=2.9, latency={"nlp": 1.2})
    np.testing.assert_allclose(late.u, cosim.simulate(plant, ideal, until=2.9).u, atol=1e-6)


def test_one_value_is_the_model_with_that_value():
    tree = cosim.optimal_plan(tank_controller(uncertain={"gain": [1.3]}, branching=2))
    plain = cosim.optimal_plan(replace(tank_controller(uncertain=None), model=TANK.with_parameters(gain=1.3)))
    np.testing.assert_allclose(tree.u, plain.u, atol=1e-7)


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_uncertain_price_and_demand_give_the_linear_programs_order(solver):
    """Stock is bought now at 1, or later at an uncertain price, for an uncertain demand that is an array's entry."""
    store = cosim.Model(
        states={"stock": Var(0.0, min=0)},
        inputs={"buy": Var(0.0, min=0, max=10)},
        parameters={"demand": [2.0, 0.5]},
        step=lambda v: {"stock": v.stock + v.buy - v.demand.sum()},
        period=1,
    )
    demands, prices = [1.0, 3.0], [1.0, 2.0]
    controller = cosim.MPC(
        store,
        lambda v: v.price * v.buy + 0.1 * abs(v.stock - 1),
        parameters={"price": 1.0},
        horizon=2,
        uncertain={"demand[0]": demands, "price": prices},
        solver=solver,
    )
    # The first order, then each scenario's second order, then the sizes of their |stock − 1|.
    demand, price = np.array(list(itertools.product(demands, prices))).T + np.array([[0.5], [0]])
    one, eye = np.ones((4, 1)), np.eye(4)
    rows = np.block([[-one, 0 * eye, 0 * eye], [-one, -eye, 0 * eye], [one, 0 * eye, -eye], [-one, 0 * eye, -eye]])
    limits = np.concatenate((-demand, -2 * demand, demand + 1, -demand - 1))
    best = linprog([price.mean(), *price / 4, *[0.025] * 4], rows, limits, bounds=(0, 10))
    plan = cosim.optimal_plan(controller)
    assert (plan.u[0, 0], plan.cost) == pytest.approx((best.x[0], best.fun + 0.1), abs=1e-5)


def test_an_infeasible_scenario_is_named():
    # With the input at its lowest, x rises through 2.079 and 3.231 to 3.541.
    with pytest.raises(cosim.NumericalError, match=r"'x' is violated by 2\.341 in stage 3 of 3, with load = 3"):
        cosim.optimal_plan(steps_controller(uncertain={"load": [0, 3]}, horizon=3, rate_limit=5))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"uncertain": {"gian": GAINS}}, "In uncertain.*gain"),
        ({"uncertain": {"gain": 1.0}}, "must list the values"),
        ({"uncertain": {"gain": []}}, "must list the values"),
        ({"uncertain": {"gain": [1, np.nan]}}, "finite"),
        ({"uncertain": {"gain": [[1, 2]]}}, "one number"),
        ({"uncertain": [1, 2]}, "uncertain"),
        ({"uncertain": None, "branching": 2}, "give uncertain"),
        ({"estimator": cosim.Kalman(Q=1, R=1, parameters={"gain": 1})}, "both estimated and uncertain"),
        ({"branching": 0}, "branching"),
        ({"branching": 4}, "longer than horizon"),
        ({"branching": 40, "horizon": 50}, "1.34e.31 scenarios. The limit is 1,000"),
        ({"uncertain": {"gain": range(40), "load": range(40)}}, "1,600 scenarios"),
        ({"branching": 3, "horizon": 10_000}, "fewer scenarios"),
    ],
)
def test_a_bad_or_too_large_tree_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        steps_controller(**options)


def test_a_real_time_iteration_on_a_tree_does_not_depend_on_the_solver_of_its_first_plan():
    """In this system, the shifted and the unshifted tree have the same residual but for round-off."""
    options = {"time": "step", "dynamics": "sine", "blocks": "move blocks", "moves": "penalty", "actuator": "short"}
    options |= {"tree": "two branchings", "estimator": "parameters", "scheme": "rti"}
    first, second = (System(80039, options | {"solver": solver}).simulate() for solver in ("sqp", "ipopt"))
    assert first.u.values == pytest.approx(second.u.values, abs=1e-6)
