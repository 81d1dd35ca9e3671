"""Slack variables stay out of the working set, however long the horizon, and the plan is that of IPOPT."""

import numpy as np
import pytest
from toys import lag, moved, planner, regulator

from cosim import Soft, Var, Zone
from cosim.math import maximum, sin
from cosim.solvers.qp.linearization import Linearization
from cosim.solvers.qp.newton import NewtonLoop

MODEL = lag(inputs={"u": Var(0.0, min=-1, max=0.9)}, ode=lambda v: {"x": v.u - sin(v.x)})


def tracking(v):
    return (v.x - 1) ** 2 + 0.1 * v.u**2


SLACKS = {
    "idle soft limits": {"constraints": lambda v: [Soft(v.x <= 5, 10), Soft(v.x >= -5, 10)]},
    "a violated soft limit": {"constraints": lambda v: [Soft(v.x <= 0.5, 0.1), Soft(v.x >= -5, 10)]},
    "kinks": {"cost": lambda v: tracking(v) + maximum(v.x - 5, 0) + 0.1 * abs(v.x + 5)},
    "a zone": {"zone": Zone({"x": (-5, 5)}, l1=10, l2=1)},
}


@pytest.mark.parametrize("name", SLACKS)
def test_hundreds_of_slacks_need_no_interior_point_method(name, monkeypatch):
    maker, situation = planner(regulator(MODEL, **{"cost": tracking} | SLACKS[name], horizon=120, solver="ipopt"))
    before = maker.solve(situation, None, 0).horizon
    after = maker.solve(moved(situation, x=situation.estimate.x + 0.05), None, 0).horizon.point
    derivatives = before._solver.derivatives
    monkeypatch.setattr("cosim.solvers.qp.sparse.solve_sparse", None)

    found = NewtonLoop(derivatives, 120).run(derivatives.point(before.iterate, after.data), 1e-10, 25).point
    assert found.residual <= 1e-10
    assert np.abs(found.iterate.w - after.iterate.w).max() < 1e-6
    assert np.abs(found.iterate.mu - after.iterate.mu).max() < 1e-5

    update = Linearization(derivatives, before.point).prefetch().step(after.data)
    assert update.exact and np.abs(update.iterate.w - after.iterate.w).max() < 1e-3
