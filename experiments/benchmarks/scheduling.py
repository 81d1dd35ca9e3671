"""A day of quarter-hours for a switched heat pump with a store, against a formulation for SciPy's `milp`."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from functools import partial
from statistics import median

import numpy as np
from report import Rows, duration, verdict
from scipy.optimize import milp

import cosim
from cosim import Signal, Soft, Var

STAGES = 96
PERIOD = 0.25  # h
HOURS = PERIOD * np.arange(STAGES)
PRICE = 0.3 + 0.1 * np.sin(2 * np.pi * (HOURS - 12) / 24) + np.random.default_rng(0).uniform(-0.05, 0.05, STAGES)
DEMAND = 3.5 + 1.5 * np.cos(2 * np.pi * (HOURS - 5) / 24)
POWER = 2.5  # kW
HEAT = 8.0  # kW
LOSS = 0.002  # 1/h
START = 6.0  # kWh
RESERVE = 4.0  # kWh
CAPACITY = 30.0  # kWh
PENALTY = 0.5  # for each kWh below the reserve, in each stage


def with_cosim(solver: str) -> float:
    """Return the optimal cost that cosim finds."""
    store = cosim.Model(
        states={"E": Var(START, min=0, max=CAPACITY)},
        inputs={"on": Var(0, min=0, max=1, integer=True)},
        parameters={"demand": Signal(HOURS, DEMAND, known="ahead")},
        step=lambda v: {"E": v.E + PERIOD * (HEAT * v.on - v.demand - LOSS * v.E)},
        period=PERIOD,
    )
    controller = cosim.MPC(
        store,
        lambda v: v.price * POWER * v.on,
        constraints=lambda v: [Soft(v.E >= RESERVE, PENALTY)],
        parameters={"price": Signal(HOURS, PRICE, known="ahead")},
        horizon=STAGES,
        solver=solver,
    )
    return float(cosim.optimal_plan(controller).cost)


def with_milp() -> float:
    """Return the optimal cost from `milp`. Each stage has a switch, a stored energy and a shortfall as variables."""
    one = np.eye(STAGES)
    zero = np.zeros((STAGES, STAGES))
    kept = 1 - PERIOD * LOSS
    balance = np.hstack((-PERIOD * HEAT * one, one - kept * np.eye(STAGES, k=-1), zero))
    given = kept * START * one[0] - PERIOD * DEMAND
    result = milp(
        np.concatenate((POWER * PRICE, np.zeros(STAGES), np.full(STAGES, PENALTY))),
        integrality=np.repeat([1, 0, 0], STAGES),
        bounds=(0, np.repeat([1, CAPACITY, np.inf], STAGES)),
        constraints=[(balance, given, given), (np.hstack((zero, one, one)), RESERVE, np.inf)],
        options={"mip_rel_gap": 0},
    )
    return float(result.fun)


def processor_seconds(solve: Callable[[], float]) -> tuple[float, float]:
    """Return a solve's processor time, with that of child processes such as GEKKO's, and its optimal cost."""

    def clock() -> float:
        return time.process_time() + os.times().children_user + os.times().children_system

    began = clock()
    cost = solve()
    return clock() - began, cost


def heat_pump() -> Rows:
    """Time each solver against `milp`. The time of cosim includes building the model and the controller."""
    for solver in ("gekko", "ipopt", "sqp"):
        rounds = [(processor_seconds(partial(with_cosim, solver)), processor_seconds(with_milp)) for _ in range(3)]
        if any(abs(ours[1] - theirs[1]) > 1e-6 * theirs[1] for ours, theirs in rounds):
            raise SystemExit(f"heat pump, {solver}: the costs disagree: {rounds}")
        ours, theirs = (median(seconds for seconds, _ in side) for side in zip(*rounds))
        yield (
            f"a day's schedule of a heat pump, `{solver}`",
            duration(ours),
            f"`milp`: {duration(theirs)}",
            f"{ours / theirs:.3g}×",
            "at most 3× + 2 s",
            verdict(ours <= 3 * theirs + 2),
        )
