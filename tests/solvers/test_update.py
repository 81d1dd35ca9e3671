from dataclasses import replace

import numpy as np
import pytest
from laws.systems import System
from toys import first_plan, lag, moved, planner, regulator

from cosim import Var
from cosim.models import williams_otto
from cosim.solvers.solver import Solver


@pytest.fixture(scope="module")
def reactor():
    plan_maker, situation = planner(replace(williams_otto.scenario().controller, solver="ipopt"))
    plan = plan_maker.solve(situation, None, 0)
    return plan_maker, situation, plan, plan_maker.prepare(plan)


CHANGES = {
    "state": lambda s, h: moved(s, x=s.estimate.x * (1 + h * np.array([1, -1, 0.5, 1, -2]))),
    "disturbance": lambda s, h: moved(s, output_offset=h * np.array([1.0, -2.0])),
    "modifier": lambda s, h: s._replace(modifier=h * np.array([[1e-3, 2e-2], [-1e-3, 3e-2]])),
    "modifier and anchor": lambda s, h: s._replace(modifier=np.full((2, 2), h / 100), anchor=s.anchor + 100 * h),
    "last input": lambda s, h: s._replace(last_input=s.last_input + h * np.array([100.0, 10.0])),
}


@pytest.mark.parametrize("change", CHANGES)
def test_the_updates_error_falls_quadratically(reactor, change):
    plan_maker, situation, plan, prepared = reactor

    def error(size):
        new = CHANGES[change](situation, size)
        updated, solved = plan_maker.update(prepared, new), plan_maker.solve(new, plan, 0)
        return np.abs(updated.moves - solved.moves).max() + np.abs(updated.target["u"] - solved.target["u"]).max()

    errors = [error(size) for size in (0.008, 0.004, 0.002)]
    assert -np.diff(np.log2(errors)) == pytest.approx([2, 2], abs=0.15)


def test_the_update_moves_the_target_and_solves_no_nlp(reactor, monkeypatch):
    plan_maker, situation, plan, prepared = reactor
    monkeypatch.setattr(Solver, "solve", None)
    updated = plan_maker.update(prepared, CHANGES["modifier"](situation, 0.1))
    assert np.abs(updated.target["u"] - plan.target["u"]).min() > 0.05


@pytest.mark.parametrize(("start", "end"), [(0.9, -2.0), (-2.0, 0.9), (0.9, 4.0)])
def test_a_linear_quadratic_update_is_exact_across_changes_of_the_active_set(start, end):
    def controller(x):
        return regulator(lag(x, inputs={"u": Var(0.0, min=-0.5, max=1.2)}), solver="ipopt")

    plan_maker, situation = planner(controller(start))
    plan = plan_maker.solve(situation, None, 0)
    updated = plan_maker.update(plan_maker.prepare(plan), moved(situation, x=np.array([end])))
    at_bound = [np.isclose(p.moves, [-0.5, 1.2], atol=1e-6).sum() for p in (plan, updated)]
    assert at_bound[0] != at_bound[1]
    assert updated.moves == pytest.approx(first_plan(controller(end)).moves, abs=1e-6)
    assert updated.residual() < 1e-8


@pytest.fixture(scope="module")
def cornered():
    """The terminal equality cannot be met in what is left of the first plan, and no later plan is ever finished."""
    options = {"dead time": "fraction", "load": "known now", "noise": "noise", "estimator": "tatjewski"}
    options |= {"hard constraint": "input and state", "soft constraint": "input", "terminal": "equality"}
    options |= {"infeasible": "relax", "blocks": "control horizon", "modifiers": "robust", "scheme": "linear update"}
    options |= {"solve latency": "long", "overrun": "abort", "actuator": "long"}
    return System(1000028, options).simulate()


def test_an_update_of_which_only_tiny_steps_are_feasible_does_not_count_as_stalled(cornered):
    assert not any("stalled" in message for message in cornered.job_message.values)


def test_a_relaxed_update_sends_a_move_when_an_equality_has_to_be_widened(cornered):
    assert cornered.u_source[2] == "relaxed"
