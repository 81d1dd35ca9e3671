"""An equality that says nothing new changes no answer, and one that contradicts the rest is reported."""

import numpy as np
import pytest
from toys import jobs

import cosim
from cosim import MPC, Model, ParametricNLP, Tracking, Var

pytestmark = pytest.mark.parametrize("solver", ["ipopt", "sqp"])


def blender(**inputs):
    fractions = {"a": Var(0.5, min=0, max=1), "b": Var(0.5, min=0, max=1)} | inputs
    return Model(states={"c": Var(0.5)}, inputs=fractions, step=lambda v: {"c": 0.2 * v.a + 0.9 * v.b}, period=1)


def inputs_sent(model, constraints, solver, **options):
    controller = MPC(model, Tracking({"c": 0.69}), constraints=constraints, horizon=5, solver=solver, **options)
    run = cosim.simulate(model, controller, until=2)
    assert (run.job_status == "ok").all(), run.job_message.values
    return run.u.values


@pytest.mark.parametrize("options", [{}, {"control_horizon": 2}, {"control_horizon": 1, "terminal": "equality"}])
@pytest.mark.parametrize(
    "constraints",
    [
        lambda v: [v.a + v.b == 1],
        lambda v: [v.a + v.b == 1, v.a + v.b == 1],
        lambda v: [v.a + v.b == 1, 3 - 3 * v.a == 3 * v.b, (v.a + v.b) ** 2 == 1],
    ],
    ids=["once", "twice", "implied"],
)
def test_fractions_that_sum_to_one(solver, constraints, options, capfd):
    assert inputs_sent(blender(), constraints, solver, **options) == pytest.approx(
        np.tile([0.3, 0.7], (3, 1)), abs=1e-6
    )
    assert capfd.readouterr() == ("", "")


def test_a_nonlinear_equality_on_held_inputs(solver):
    a, b = inputs_sent(blender(), lambda v: [v.a * v.b == 0.18, v.a <= 0.5], solver, control_horizon=2)[-1]
    assert [a, b] == pytest.approx(np.sort(np.roots([1, -0.69, 0.18 * 0.18])) / [0.2, 0.9], abs=1e-6)


@pytest.mark.parametrize("options", [{}, {"control_horizon": 2, "terminal": "target"}])
def test_an_equality_on_an_input_that_its_bounds_fix(solver, options):
    sent = inputs_sent(blender(a=Var(0.3, min=0.3, max=0.3)), lambda v: [v.a == 0.3], solver, **options)
    assert sent[-1] == pytest.approx([0.3, 0.7], abs=1e-6)


def test_a_total_that_the_dynamics_conserve(solver):
    model = Model(
        states={"left": Var(1.0), "right": Var(2.0)},
        inputs={"flow": Var(0.0, min=-1, max=1)},
        ode=lambda v: {"left": -v.flow, "right": v.flow},
    )

    def run(total):
        constraints = lambda v: {"total": v.left + v.right == total}  # noqa: E731
        controller = MPC(model, Tracking({"left": 2.5}), constraints=constraints, period=1, horizon=30, solver=solver)
        return cosim.simulate(model, controller, until=2)

    assert run(3).u.values[:, 0] == pytest.approx([-1, -0.5, 0], abs=1e-6)
    assert all("infeasible" in message for message in jobs(run(4), "nlp").job_message.values)


def test_a_terminal_equality_on_a_state_that_no_input_moves(solver):
    model = Model(
        states={"x": Var(0.0), "ambient": Var(2.0)},
        inputs={"u": Var(0.0)},
        step=lambda v: {"x": v.u + v.ambient, "ambient": 0.5 * v.ambient + 1},
        period=1,
    )
    for horizon in (1, 2, 6):
        controller = MPC(model, Tracking({"x": 5}), horizon=horizon, terminal="equality", solver=solver)
        run = cosim.simulate(model, controller, until=2)
        assert (run.job_status == "ok").all()
        assert run.u.values == pytest.approx(3, abs=1e-6)


def nearest(constraints, solver):
    variables = {"x": Var(0.0), "y": Var(0.0)}
    cost = lambda v: (v.x - 3) ** 2 + (v.y - 4) ** 2  # noqa: E731
    return ParametricNLP(variables=variables, parameters={"p": 1.0}, cost=cost, constraints=constraints, solver=solver)


@pytest.mark.parametrize(
    ("constraints", "expected"),
    [
        (lambda v: [v.x + v.y == 1] * 2, [0, 1]),
        (lambda v: [v.x + v.y == 1] * 3, [0, 1]),
        (lambda v: [v.x == 1, v.y == 2, v.x + v.y == 3], [1, 2]),
        (lambda v: [v.x**2 + v.y**2 == 1] * 2, [0.6, 0.8]),
        (lambda v: [v.x == v.y, v.x**3 == v.y**3], [3.5, 3.5]),
        (lambda v: [(v.x - 1) * (v.x + 2) == 0, v.y == 0, (v.x + 2) * (v.x + 5) == 0], [-2, 0]),
    ],
)
def test_a_parametric_problem(solver, constraints, expected):
    assert list(nearest(constraints, solver).solve().values.values()) == pytest.approx(expected, abs=1e-6)


def test_an_equality_that_is_redundant_for_some_parameters_only(solver):
    problem = nearest(lambda v: [v.x + v.y == 1, v.x + v.p * v.y == 1], solver)
    for p, expected in ((1, [0, 1]), (2, [1, 0]), (1, [0, 1])):
        assert list(problem.solve({"p": p}).values.values()) == pytest.approx(expected, abs=1e-6)
    problem = nearest(lambda v: [v.x + v.y == 1, v.x + v.p * v.y == 1], solver)
    for p, expected in ((2, [1, 0]), (1, [0, 1])):
        assert list(problem.solve({"p": p}).values.values()) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("other", [2, 1.001])
def test_a_repeat_that_disagrees_is_infeasible(solver, other):
    with pytest.raises(cosim.NumericalError, match="infeasible"):
        nearest(lambda v: [v.x + v.y == 1, v.x + v.y == other], solver).solve()
