"""The closed loops on which cosim is timed against its peers, do-mpc and plain GEKKO."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import cosim
from cosim.models import reactor_column, williams_otto

MOVE_PENALTY = {"Q_B": 6e-4, "T_r": 0.6}


class Loop(NamedTuple):
    """The wall-clock seconds per closed-loop step, and the inputs of each step."""

    seconds: float
    inputs: Any


def reactor(discretization: cosim.Collocation | cosim.Euler) -> cosim.Scenario:
    """Williams–Otto under state feedback, which every peer can express. Noise keeps each solve from being trivial."""
    measured = list(williams_otto.model.states)
    controller = cosim.MPC(
        replace(williams_otto.model, outputs=measured),
        williams_otto.cost,
        period=2.0,
        horizon=25,
        move_penalty=MOVE_PENALTY,
        discretization=discretization,
    )
    return cosim.Scenario(replace(williams_otto.plant, outputs=measured), controller, until=1, noise=0.003)


def column() -> cosim.Scenario:
    """Return the reactor and column, without latency."""
    return reactor_column.scenario(scheme="ideal")


def timed(action: Callable[[], Any]) -> tuple[float, Any]:
    """Call a function, and return the wall-clock seconds that it took and its result."""
    began = time.perf_counter()
    result = action()
    return time.perf_counter() - began, result


def closed_loop(scenario: cosim.Scenario, solver: str, steps: int) -> tuple[Loop, xr.Dataset]:
    """Time a closed loop. A run of one sample is subtracted, to leave out the set-up and the cold first solve."""
    period = scenario.controller.period or 1.0
    first, _ = timed(lambda: scenario.run(solver=solver, until=period / 2, progress=False))
    whole, run = timed(lambda: scenario.run(solver=solver, until=(steps + 0.5) * period, progress=False))
    return Loop((whole - first) / steps, run.u.values), run


def noise_of(run: xr.Dataset) -> Any:
    """Return the noise that was added to each measurement, so that a peer can be given the same."""
    return run.y.values - run.y_plant.sel(time_plant=run.time.values).values


def initial(variables: Any) -> Any:
    """Return the initial values of a model's variables as one vector."""
    return np.hstack([var.value for var in variables.values()]).astype(float)
