"""The closed loops that cosim and its peers are timed on."""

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
    return reactor_column.scenario(scheme="ideal")


def timed(action: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = action()
    return time.perf_counter() - began, result


def closed_loop(scenario: cosim.Scenario, solver: str, steps: int) -> tuple[Loop, xr.Dataset]:
    """Set-up and the cold first solve are taken out, by subtracting a run of a single sample."""
    period = scenario.controller.period or 1.0
    first, _ = timed(lambda: scenario.run(solver=solver, until=period / 2, progress=False))
    whole, run = timed(lambda: scenario.run(solver=solver, until=(steps + 0.5) * period, progress=False))
    return Loop((whole - first) / steps, run.u.values), run


def noise_of(run: xr.Dataset) -> Any:
    """What was added to each measurement, so that a peer can meet the same."""
    return run.y.values - run.y_plant.sel(time_plant=run.time.values).values


def initial(variables: Any) -> Any:
    return np.hstack([var.value for var in variables.values()]).astype(float)
