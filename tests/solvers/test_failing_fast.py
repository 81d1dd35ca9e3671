"""The work that an infeasible problem costs, counted in calls and iterations."""

import numpy as np
import pytest
from toys import lag, moved, planner, regulator

from cosim import Var
from cosim.base.arrays import BufferedFunction
from cosim.solvers.backend import Budget, SolverFailure


def calls_until_failure(monkeypatch, solver, **equations):
    """IPOPT's statistics of each call, when a warm solve starts too far above a bound to get back."""
    model = lag(states={"x": Var(0.0, max=0.6)}, inputs={"u": Var(0.0, min=-1, max=1)}, **equations)
    plan_maker, situation = planner(regulator(model, solver=solver, horizon=20))
    plan, horizon = plan_maker.solve(situation, None, 0), plan_maker._horizon
    data = plan_maker.instances.horizon(moved(situation, x=np.array([9.0])), None)
    calls, call = [], BufferedFunction.__call__

    def counted(kernel, *arguments):
        results = call(kernel, *arguments)
        if kernel._function.class_name() == "IpoptInterface":
            calls.append(kernel.statistics())
        return results

    monkeypatch.setattr(BufferedFunction, "__call__", counted)
    with pytest.raises(SolverFailure, match="infeasible"):
        horizon._backend.solve(horizon.advance(plan.horizon.point, data, 1), True, Budget(600))
    return calls


@pytest.mark.parametrize("solver", ["ipopt", "sqp"])
def test_infeasibility_is_not_established_twice(solver, monkeypatch):
    calls = calls_until_failure(monkeypatch, solver, ode=lambda v: {"x": v.u - v.x + 0.01 * v.x**2})
    assert sum("Infeasible" in call["return_status"] for call in calls) == 1
    assert sum(call["iter_count"] for call in calls) < 100


def test_sqp_needs_no_ipopt_to_see_that_linear_constraints_contradict(monkeypatch):
    assert calls_until_failure(monkeypatch, "sqp") == []
