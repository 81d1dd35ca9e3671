"""The reactor of Decardi-Nelson and Liu under random feed disturbances, with a zone on its temperature."""

from __future__ import annotations

import functools
from typing import Any

import xarray as xr

import cosim
from cosim import Var
from cosim.math import maximum

from . import _exothermic

TARGET_ZONE = {"T": (348.0, 352.0)}


def _step(v: Any) -> dict[str, Any]:
    """Explicit Euler, for plant and model alike: only that gives the paper's figures."""
    return {name: v[name] + _exothermic.PERIOD * rate for name, rate in _exothermic.balances(v).items()}


plant = cosim.Model(
    states={"c_A": Var(0.5, min=0, max=1, units="mol/L"), "T": Var(350.0, min=345, max=355, units="K")},
    inputs=_exothermic.INPUTS,
    parameters=_exothermic.PARAMETERS,
    step=_step,
    period=_exothermic.PERIOD,
    time_units="min",
)


def cost(v: Any) -> Any:
    return v.c_A


def overall_cost(v: Any) -> Any:
    """Eq. 40: the economic cost, and a penalty for leaving the target zone."""
    return v.c_A + 10 * (maximum(v.T - 352, 0) ** 2 + maximum(348 - v.T, 0) ** 2)


@functools.cache
def economic_zone(risk: float) -> cosim.InvariantSet:
    """The criterion is inferred from the paper's figures: its risk factors make no sense against c_A alone."""
    return cosim.invariant_set(
        plant, TARGET_ZONE, cost=lambda v: v.c_A + 10 * (v.T - 350) ** 2, risk=risk, shift=False, subdivisions=3
    )


def average_cost(run: xr.Dataset) -> float:
    return float(run.accumulated_cost[-1]) / max(run.sizes["time"] - 1, 1)


def steps_outside(run: xr.Dataset) -> float:
    return float((abs(run.x_plant.sel(plant_state="T", time_plant=run.time) - 350) > 2).sum())


def scenario(
    *,
    risk: float | None = 10.0,
    steady_risk: float | None = None,
    scheme: cosim.SchemeName = "ideal",
    nlp_latency: float | str = 0.05,
    update_latency: float | str = 0.001,
    until: float = 100.0,
) -> cosim.Scenario:
    """Economic MPC that tracks an invariant zone. risk=none tracks the target zone itself.

    ``steady_risk`` takes the steady state from another, smaller zone.
    """
    zone = cosim.Zone(
        TARGET_ZONE if risk is None else economic_zone(risk).polytope,
        l2=10.0,
        target=None if steady_risk is None else economic_zone(steady_risk).polytope,
    )
    controller = cosim.MPC(plant, cost, horizon=20, zone=zone, terminal="equality")
    metrics = {"average_cost": average_cost, "steps_outside": steps_outside}
    base = cosim.Scenario(plant, controller, until=until, cost=overall_cost, metrics=metrics)
    return base.with_timing(scheme, nlp_latency, update_latency)
