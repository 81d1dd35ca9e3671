"""A stationary point that is no minimum is never an answer, and a flat minimum is one."""

import numpy as np
import pytest
from toys import SOLVERS, first_plan, jobs, lag, regulator

import cosim
from cosim import MPC, Model, ParametricNLP, Signal, Tracking, Var
from cosim.solvers.solver import BACKENDS

pytestmark = pytest.mark.parametrize("solver", SOLVERS)


def heater(heat=lambda i: i**2, low=-3, high=3):
    inputs = {"i": Var(0.0, min=low, max=high)}
    return Model(states={"T": Var(20.0)}, inputs=inputs, step=lambda v: {"T": 20 + heat(v.i)}, period=1)


def closed_loop(model, controller, until=1):
    run = cosim.simulate(model, controller, until=until)
    assert (run.job_status == "ok").all(), run.job_message.values
    return run


@pytest.mark.parametrize(("low", "high"), [(0, 3), (-3, 0), (-3, 3), (-3, 1), (-np.inf, np.inf)])
def test_heat_is_the_square_of_a_current_that_starts_at_zero(solver, low, high):
    model = heater(low=low, high=high)
    plan = first_plan(MPC(model, Tracking({"T": 24}, input_weights=0.01), horizon=12, solver=solver))
    # The minimum of (i² − 4)² + 0.01 i²
    assert np.abs(plan.moves) == pytest.approx(np.sqrt(4 - 0.005), abs=1e-6)


@pytest.mark.parametrize("heat", [lambda i: i**3, lambda i: i**4, lambda i: i * abs(i)], ids=["cube", "fourth", "drag"])
@pytest.mark.parametrize("low", [0, -3])
def test_a_start_without_slope_or_curvature(solver, heat, low):
    plan = first_plan(MPC(heater(heat, low), Tracking({"T": 21}), horizon=3, solver=solver))
    assert np.abs(plan.moves) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("low", [0, -3])
def test_the_dimple_that_an_input_weight_makes_at_zero_is_left(solver, low):
    plan = first_plan(
        MPC(heater(lambda i: i**3, low), Tracking({"T": 21}, input_weights=0.01), horizon=3, solver=solver)
    )
    # The largest root of the slope of (i³ − 1)² + 0.01 i²
    assert plan.moves == pytest.approx(np.roots([6, 0, 0, -6, 0.02]).real.max(), abs=1e-6)


def test_a_minimum_that_turns_into_a_maximum_is_left_at_once(solver):
    model, setpoint = heater(), Signal([0, 2], [19, 24], known="now")
    run = closed_loop(model, MPC(model, Tracking({"T": setpoint}), horizon=3, solver=solver), until=2)
    assert np.abs(run.u.values[:, 0]) == pytest.approx([0, 0, 2], abs=1e-5)


def test_a_constraint_without_slope_at_the_start_is_not_infeasible(solver):
    plan = first_plan(MPC(heater(), lambda v: v.i**2, constraints=lambda v: [v.T >= 24], horizon=3, solver=solver))
    assert np.abs(plan.moves) == pytest.approx(2, abs=1e-6)


def test_the_steady_optimum_is_no_maximum(solver):
    best = cosim.steady_optimum(heater(), lambda v: (v.T - 24) ** 2, solver=solver)
    assert abs(best.inputs["i"]) == pytest.approx(2, abs=1e-6)


def lowest(cost, solver, constraints=None, x=(-1, 1), y=(-1, 1)):
    variables = {name: Var(0.0, min=low, max=high) for name, (low, high) in (("x", x), ("y", y))}
    problem = ParametricNLP(variables=variables, parameters={}, cost=cost, constraints=constraints, solver=solver)
    return problem.solve().cost


@pytest.mark.parametrize(
    ("cost", "options", "expected"),
    [
        (lambda v: v.x * v.y, {}, -1),
        (lambda v: v.x * v.y, {"x": (0, 1), "y": (-1, 0)}, -1),
        (lambda v: v.x * v.y, {"x": (0, 1), "y": (0, 1)}, 0),
        (lambda v: 100 * v.x**2 - 0.01 * v.y**2, {}, -0.01),
        (lambda v: (v.x + v.y) ** 2 - 0.1 * (v.x - v.y) ** 2, {}, -0.4),
        (lambda v: v.x**2 - v.y**4, {}, -1),
        (lambda v: v.y, {"constraints": lambda v: [v.y >= -(v.x**2) / 2]}, -0.5),
        (lambda v: v.y, {"constraints": lambda v: [v.x**2 + (v.y + 0.25) ** 2 == 0.0625]}, -0.5),
        (lambda v: 2 * v.x**2 - v.y**2, {"constraints": lambda v: [v.x == v.y]}, 0),
    ],
)
def test_saddle_points_of_two_variables(solver, cost, options, expected):
    assert lowest(cost, solver, **options) == pytest.approx(expected, abs=1e-6)


def test_a_maximum_with_nothing_below_it_is_a_failure(solver):
    with pytest.raises(cosim.NumericalError):
        lowest(lambda v: v.x**2 - v.y**2, solver, y=(-np.inf, np.inf))


@pytest.mark.parametrize(
    ("cost", "expected"),
    [
        (lambda v: 0 * v.x, 0),
        (lambda v: v.x, -1),
        (lambda v: (v.x + v.y - 1) ** 2, 0),
        (lambda v: (v.x - 0.5) ** 4 + v.y**4, 0),
        (lambda v: ((v.x + 2) * (v.y + 2) - 5) ** 2, 0),
    ],
)
def test_a_flat_minimum_is_accepted_without_a_second_solve(solver, cost, expected, monkeypatch):
    solves, solve = [], BACKENDS[solver].solve
    monkeypatch.setattr(BACKENDS[solver], "solve", lambda *arguments: solves.append(1) or solve(*arguments))
    assert lowest(cost, solver) == pytest.approx(expected, abs=1e-6)
    assert len(solves) == 1


def test_a_concave_cost_has_its_minimum_at_a_bound(solver):
    run = closed_loop(lag(), regulator(cost=lambda v: -(v.u**2), solver=solver))
    assert np.abs(run.u.values) == pytest.approx(5, abs=1e-6)
    assert len(jobs(run, "nlp").job) == 2
