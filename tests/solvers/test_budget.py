"""All attempts of a solve share one deadline and one count of iterations. The clock here counts calls of IPOPT."""

import itertools

import numpy as np
import pytest
from toys import SOLVERS, lag, moved, planner, regulator

import cosim
from cosim import Var
from cosim.base import stopwatch
from cosim.base.arrays import BufferedFunction
from cosim.solvers.backend import SolverFailure


@pytest.fixture
def calls(monkeypatch):
    """The iterations of each call of IPOPT. A call takes 100 s, and nothing else takes time."""
    iterations = []
    call = BufferedFunction.__call__

    def counted(kernel, *arguments):
        results = call(kernel, *arguments)
        if kernel._function.class_name() == "IpoptInterface":
            iterations.append(kernel.statistics()["iter_count"])
        return results

    monkeypatch.setattr(BufferedFunction, "__call__", counted)
    monkeypatch.setattr(stopwatch, "seconds", lambda: 100.0 * len(iterations))
    return iterations


def solve_from_beyond_a_bound(**options):
    model = lag(states={"x": Var(0.0, max=0.6)}, inputs={"u": Var(0.0, min=-1, max=1)})
    plan_maker, situation = planner(regulator(model, solver="ipopt", **options))
    return plan_maker.solve(moved(situation, x=np.array([9.0])), None, 0)


@pytest.mark.parametrize("options", [{}, {"uncertain": {"gain": [0.9, 1.1]}}])
def test_a_retry_does_not_start_the_clock_again(options, calls):
    with pytest.raises(SolverFailure):
        solve_from_beyond_a_bound(infeasible="relax", time_limit=100, **options)
    assert len(calls) == 1


def test_the_target_and_the_horizon_share_the_limit(calls):
    with pytest.raises(cosim.NumericalError, match=r"horizon problem.*the time limit of 100 s"):
        cosim.optimal_plan(regulator(solver="ipopt", terminal="target", time_limit=100))
    assert len(calls) == 1


def test_an_update_stops_at_the_limit(monkeypatch):
    plan_maker, situation = planner(regulator(solver="sqp", time_limit=10))
    prepared = plan_maker.prepare(plan_maker.solve(situation, None, 0), options=cosim.PathFollowing(steps=50))
    readings = itertools.count()
    monkeypatch.setattr(stopwatch, "seconds", lambda: next(readings))
    with pytest.raises(SolverFailure, match="the time limit of 10 s") as caught:
        plan_maker.update(prepared, moved(situation, x=np.array([0.3])))
    assert caught.value.iterations <= 10


def test_an_answer_counts_the_iterations_of_all_attempts(calls):
    plan = solve_from_beyond_a_bound(infeasible="relax")
    assert plan.relaxed and len(calls) >= 3
    assert plan.horizon.iterations == sum(calls)


def test_a_failure_counts_them_too(calls):
    with pytest.raises(SolverFailure) as caught:
        solve_from_beyond_a_bound()
    assert len(calls) >= 2 and caught.value.iterations == sum(calls)


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_counts_its_iterations(solver):
    plan_maker, situation = planner(regulator(solver=solver))
    assert 0 < plan_maker.solve(situation, None, 0).horizon.iterations < 50
