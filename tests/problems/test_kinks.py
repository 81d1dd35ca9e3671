"""Convex kinks in a cost, against linear programs and closed forms."""

import numpy as np
import pytest
from scipy.optimize import linprog

import cosim
from cosim import Signal, Var
from cosim.math import maximum, minimum, where

N = 6
SOLVERS = ["sqp", "ipopt", "gekko"]


def store(unit=1.0):
    return cosim.Model(
        states={"x": Var(3.0 * unit)},
        inputs={"u": Var(0.0, min=-unit, max=unit)},
        step=lambda v: {"x": 0.9 * v.x + v.u},
        period=1,
    )


def one_norm_by_linprog(prices, final):
    """The least Σ |x| + price |u|, plus final × |last x|. The variables are u, |u| and |x|."""
    k = np.arange(N + 1)
    effect = np.tril(0.9 ** (k[:, None] - 1.0 - k[:N]), -1)
    free = 3 * 0.9**k
    moves = np.eye(N)
    states = np.eye(N + 1)
    zero = np.zeros((N, N + 1))
    rows = [[[sign * moves, -moves, zero], [sign * effect, zero.T, -states]] for sign in (1, -1)]
    limits = np.concatenate([np.append(np.zeros(N), -sign * free) for sign in (1, -1)])
    cost = np.concatenate((np.zeros(N), prices, np.ones(N), [final]))
    best = linprog(cost, np.block(rows[0] + rows[1]), limits, bounds=[(-1, 1)] * N + [(0, None)] * (2 * N + 1))
    return best.fun, best.x[:N]


@pytest.mark.parametrize(
    ("solver", "unit", "money"), [*((s, 1, 1) for s in SOLVERS), ("sqp", 1e6, 1e-6), ("ipopt", 1e-6, 1e6)]
)
def test_a_one_norm_cost_equals_linprog(solver, unit, money):
    prices = [0.5, 9.0, 0.0, 0.4, 0.7, 0.2]
    controller = cosim.MPC(
        store(unit),
        lambda v: money / unit * (abs(v.x) + v.price * abs(v.u)),
        terminal_cost=lambda v: 2 * money / unit * abs(v.x),
        parameters={"price": Signal(range(N), prices, known="ahead")},
        horizon=N,
        solver=solver,
    )
    plan = cosim.optimal_plan(controller)
    (cost, moves) = one_norm_by_linprog(prices, 2)
    assert float(plan.cost) / money == pytest.approx(cost, abs=1e-5)
    assert plan.u.values.ravel()[:N] / unit == pytest.approx(moves, abs=1e-5)


@pytest.mark.parametrize(
    "scheme", [cosim.Plain(), cosim.AdvancedStep(), cosim.RealTimeIteration()], ids=lambda s: type(s).__name__
)
@pytest.mark.parametrize("solver", ["sqp", "ipopt"])
def test_a_closed_loop_reaches_the_kink_and_records_the_true_cost(scheme, solver):
    controller = cosim.MPC(
        store(), lambda v: abs(v.x - 1) + 0.1 * abs(v.u), horizon=4, terminal="target", scheme=scheme, solver=solver
    )
    run = cosim.simulate(store(), controller, until=5)
    assert run.u.values.ravel()[:5] == pytest.approx([-1, -0.53, 0.1, 0.1, 0.1], abs=1e-5)
    assert float(run.accumulated_cost[-1]) == pytest.approx(2.7 + 0.183, abs=1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_integrated_cost_has_a_slack_at_each_node_unless_it_is_of_inputs_alone(solver):
    model = cosim.Model(states={"x": Var(1.0)}, inputs={"u": Var(0.0, min=-1, max=1)}, ode=lambda v: {"x": v.u})
    controller = cosim.MPC(model, lambda v: abs(v.x) + 0.1 * abs(v.u), period=0.5, horizon=4, solver=solver)
    assert sum(name.startswith("kink") for name in controller._problem.horizon.variables) == 3 + 1
    assert float(cosim.optimal_plan(controller).cost) == pytest.approx(0.5 + 0.1, abs=1e-5)


def test_a_steady_optimum_lies_on_a_peak_charge():
    best = cosim.steady_optimum(store(), lambda v: 30 * maximum(v.u - 0.4, 0) - v.x, solver="ipopt")
    assert (best.inputs["u"], best.cost) == pytest.approx((0.4, -4.0), abs=1e-6)


def test_only_true_constraints_give_way():
    controller = cosim.MPC(
        store(),
        lambda v: abs(v.x - 5),
        constraints=lambda v: {"low": v.x <= 1},
        horizon=3,
        infeasible="relax",
        solver="sqp",
    )
    run = cosim.simulate(store(), controller, until=4)
    assert run.u.values.ravel()[0] == pytest.approx(-1, abs=1e-4)
    assert any("'low' is violated by 0.7" in str(message) for message in run.job_message.values)


POINTS = np.array([0.0, 1.0, 5.0])


@pytest.mark.parametrize(
    ("cost", "x"),
    [
        (lambda v: np.abs(v.x - POINTS).sum(), 1),
        (lambda v: np.linalg.norm(v.x - POINTS, 1) / 3, 1),
        (lambda v: np.linalg.norm(v.x - POINTS, np.inf), 2.5),
        (lambda v: np.max([v.x, 2 - v.x, 0.5 * abs(v.x) + 0.1]), 1),
        (lambda v: -minimum(2 * v.x, 3 - v.x), 1),
        (lambda v: maximum(v.x - 1, 0) ** 2 - v.x, 1.5),
        (lambda v: minimum(v.x - 1, 0) ** 2 + v.x, 0.5),
        (lambda v: maximum(v.x - 1, 0) ** 2 + (v.x + 1) ** 2, -1),
        (lambda v: (abs(v.x - 1) + 1) ** 2 + v.x, 1),
        (lambda v: np.exp(abs(v.x - 1)) + v.x / 2, 1),
        (lambda v: where(v.k > 0, abs(v.x - 1), abs(v.x - 2)), 1),
        (lambda v: v.k * abs(v.x - 1) + v.x**2 / 2, 1),
        (lambda v: (v.k - 2) * abs(v.x - 1) + (v.x - 3) ** 2, 3),
        (lambda v: -v.k * abs(v.x) + v.x**2, 1),
        (lambda v: -v.k * maximum(minimum(v.x, 7), -5) + v.x**2, 1),
        (lambda v: minimum(v.x, 7) + (v.x - 2) ** 2, 1.5),
        (lambda v: (abs(v.x) - 2) ** 2, 2),
        (lambda v: (minimum(v.x, 7) - 2) ** 2, 2),
    ],
)
def test_closed_forms_with_kinks_that_are_convex_or_not(cost, x):
    problem = cosim.ParametricNLP(variables={"x": Var(0.3)}, parameters={"k": 2.0}, cost=cost, solver="sqp")
    solution = problem.solve()
    assert solution.values["x"] == pytest.approx(x, abs=1e-6)
    assert solution.cost == pytest.approx(cost(type("v", (), {"x": x, "k": 2.0})), abs=1e-6)
    assert not solution.multipliers


@pytest.mark.parametrize("unit", [1, 1e7, 1e-7])
def test_a_lasso_path_is_followed_onto_its_kink(unit):
    problem = cosim.ParametricNLP(
        variables={"x": Var(0.0)},
        parameters={"k": 1.0},
        cost=lambda v: (v.x / unit - 3) ** 2 / 2 + v.k * abs(v.x / unit - 1),
        solver="ipopt",
    )
    start = problem.solve()
    assert start.values["x"] / unit == pytest.approx(2, abs=1e-6)
    assert problem.follow(start, {"k": 5.0}).values["x"] / unit == pytest.approx(1, abs=1e-6)
    assert problem.point({"x": 2 * unit}).cost == pytest.approx(1.5)
