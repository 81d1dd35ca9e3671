"""A copy of an MPC shares its problem, unless the problem would differ."""

import gc
import weakref
from dataclasses import replace

import pytest

import cosim

STORE = cosim.Model(states={"x": 0.0}, inputs={"u": 0.0}, step=lambda v: {"x": v.x + v.u}, period=1)


def first_move(controller):
    return cosim.optimal_plan(controller).u.values[0, 0]


@pytest.mark.parametrize(
    "change",
    [
        {"scheme": cosim.AdvancedStep()},
        {"solver": "ipopt", "time_limit": 5, "infeasible": "relax", "max_iterations": 3},
        {"name": "a", "priority": 2, "shares": {"x": "x_plan"}, "trigger": {"x": 0.1}},
    ],
)
def test_other_run_options_share_the_problem(change):
    controller = cosim.MPC(
        STORE,
        cosim.Tracking({"x": cosim.Signal([0, 1], [1, 2])}),
        constraints=lambda v: [cosim.Soft(abs(v.x) <= 3, 10), v.u - cosim.math.previous(v.u) <= 1],
        estimator=cosim.Kalman(Q=1, R=1),
        move_penalty={"u": 0.1},
        horizon=3,
        solver="sqp",
    )
    copy = replace(controller, **change)
    assert copy._problem is controller._problem
    with pytest.raises(cosim.InputError, match="this controller"):
        copy.step(controller.start(), {"x": 0})


def test_a_copy_sees_what_has_changed_since():
    known = {"goal": 1.0, "most": 5.0, "weight": 100.0}
    parameters = {"shift": 0.0}
    controller = cosim.MPC(
        STORE,
        lambda v: (v.u - known["goal"] - v.shift) ** 2,
        constraints=lambda v: [cosim.Soft(v.u <= known["most"], known["weight"])],
        parameters=parameters,
        horizon=1,
        solver="sqp",
    )
    copies = []
    for edited, change, move in (
        (known, {"goal": 2.0}, 2),
        (parameters, {"shift": 1.0}, 3),
        (known, {"most": 1.0}, 1),
        (known, {"weight": 1.0}, 2.5),
    ):
        edited.update(change)
        copies.append(replace(controller, time_limit=9))
        assert first_move(copies[-1]) == pytest.approx(move, abs=1e-5)
    assert first_move(controller) == pytest.approx(1, abs=1e-5)


def test_a_problem_is_freed_even_if_its_cost_refers_to_the_controller():
    class Owner:
        def cost(self, v):
            return v.u**2

    owner = Owner()
    owner.controller = cosim.MPC(STORE, owner.cost, horizon=2, solver="sqp")
    problem = weakref.ref(owner.controller._problem)
    del owner
    gc.collect()
    assert problem() is None
