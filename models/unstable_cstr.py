"""An exothermic reactor held at its open-loop unstable point, where every delay costs."""

from __future__ import annotations

from typing import Any, Literal

import xarray as xr

import cosim
from cosim import Var

from . import _exothermic

plant = cosim.Model(
    states={"c_A": Var(0.5, units="mol/L"), "T": Var(351.0, units="K", scale=10.0)},
    inputs=_exothermic.INPUTS,
    parameters=_exothermic.PARAMETERS,
    ode=_exothermic.balances,
    time_units="min",
)


def cost(v: Any) -> Any:
    return (v.T - 350) ** 2 + 100 * (v.c_A - 0.5) ** 2 + 0.01 * (v.T_c - 300) ** 2


def rms_error(run: xr.Dataset) -> float:
    """The root mean square of T − 350 K over the samples."""
    return float(((run.x_plant.sel(plant_state="T", time_plant=run.time) - 350) ** 2).mean() ** 0.5)


def scenario(
    *,
    overrun: Literal["skip", "queue", "abort"] = "skip",
    scheme: cosim.SchemeName = "advanced-step",
    nlp_latency: float | str = 0.09,
    update_latency: float | str = 0.001,
    until: float = 20.0,
) -> cosim.Scenario:
    """An unstable reactor under random feed disturbances, for delay studies."""
    controller = cosim.MPC(plant, cost, period=_exothermic.PERIOD, horizon=20)
    base = cosim.Scenario(plant, controller, until=until, overrun=overrun, metrics={"rms_error": rms_error})
    return base.with_timing(scheme, nlp_latency, update_latency)
