"""A battery's linear program, in which nearly every input is at a bound, against HiGHS."""

import numpy as np
import pytest
from scipy.optimize import linprog
from toys import moved, planner

import cosim
from cosim import Signal, Var
from cosim.solvers.qp import sparse


def cheapest(prices, energy):
    stored = np.kron(np.tril(np.ones((len(prices),) * 2)), [0.9, -1.1])
    room = np.repeat([10 - energy, energy - 1], len(prices))
    return linprog(np.kron(prices, [1, -1]), np.vstack((stored, -stored)), room, bounds=(0, 1)).fun


@pytest.mark.parametrize(("horizon", "hurried", "crowded"), [(40, False, False), (300, False, True), (40, True, True)])
def test_the_solve_and_the_update_choose_their_qp_method(horizon, hurried, crowded, monkeypatch):
    if hurried:
        # As for a problem so large that the kernel, which has no clock, would pass the time limit.
        monkeypatch.setattr("cosim.solvers.sqp._COMPILED_UP_TO", 0)
        monkeypatch.setattr("cosim.solvers.qp.active_set._SPEED", 100)
    times = np.arange(horizon + 2)
    prices = 8 + 5 * np.sin(times / 4) + np.random.default_rng(1).normal(size=times.size)
    battery = cosim.Model(
        states={"E": Var(5.0, min=1, max=10)},
        inputs={name: Var(0.0, min=0, max=1) for name in ("buy", "sell")},
        step=lambda v: {"E": v.E + 0.9 * v.buy - 1.1 * v.sell},
        period=1,
    )
    known = {"price": Signal(times, prices, known="ahead")}
    plan_maker, situation = planner(
        cosim.MPC(battery, lambda v: v.price * (v.buy - v.sell), parameters=known, horizon=horizon, solver="sqp")
    )
    calls, solve = [], sparse.solve_sparse
    monkeypatch.setattr(sparse, "solve_sparse", lambda *arguments: calls.append(1) or solve(*arguments))
    plan, later = plan_maker.solve(situation, None, 0), moved(situation, x=np.array([8.3]))
    updated, solved = plan_maker.update(plan_maker.prepare(plan), later), plan_maker.solve(later, plan, 0)
    for found, energy in ((plan, 5.0), (updated, 8.3), (solved, 8.3)):
        assert prices[:horizon] @ found.moves @ [1, -1] == pytest.approx(cheapest(prices[:horizon], energy), abs=1e-6)
    assert solved.solver == "sqp"
    assert bool(calls) == crowded
