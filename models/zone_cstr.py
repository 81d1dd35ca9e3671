"""The reactor of Decardi-Nelson and Liu under random feed disturbances, with a target zone for its temperature.

The economic cost drives the temperature to the top of the target zone, where disturbances push it out. The controller
therefore tracks the "economic zone": a smaller, robust control invariant set whose size depends on a risk factor.
"""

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
    """Return the next state by an explicit Euler step.

    Only that, in both the plant and the model, reproduces the paper's figures.
    """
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
    """Return the economic cost: the concentration of the reactant that is left unconverted."""
    return v.c_A


def overall_cost(v: Any) -> Any:
    """Return the paper's Eq. 40: the economic cost plus a penalty for leaving the target zone."""
    return v.c_A + 10 * (maximum(v.T - 352, 0) ** 2 + maximum(348 - v.T, 0) ** 2)


@functools.cache
def economic_zone(risk: float) -> cosim.InvariantSet:
    """Return the invariant set in the target zone on which the cost below can be kept at or under ``risk``.

    That cost is inferred from the paper's figures, since its risk factors make no sense as limits on c_A alone.
    """
    return cosim.invariant_set(
        plant, TARGET_ZONE, cost=lambda v: v.c_A + 10 * (v.T - 350) ** 2, risk=risk, shift=False, subdivisions=3
    )


def average_cost(run: xr.Dataset) -> float:
    """Return the average of `overall_cost` over the steps of a run."""
    return float(run.accumulated_cost[-1]) / max(run.sizes["time"] - 1, 1)


def steps_outside(run: xr.Dataset) -> float:
    """Return the number of samples at which the temperature is outside the target zone."""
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

    Parameters
    ----------
    risk : float or None
        The risk factor of the economic zone. A higher one gives a larger zone, and None gives the target zone itself.
    steady_risk : float, optional
        The risk factor of another, smaller zone, in which the steady-state target must lie.
    scheme : str
        How the controller handles its computing delay: one of the names in `cosim.SchemeName`.
    nlp_latency, update_latency : float or str
        The time that a full solve and a feedback update take, in minutes, or any other latency that `cosim.simulate`
        accepts. The scheme ``"ideal"`` ignores them.
    until : float
        The length of the run, in minutes.

    Returns
    -------
    Scenario
        The plant, the controller and the options of the run.

    Raises
    ------
    InputError
        If a setting is invalid, or a risk factor is so low that its zone is empty.

    Examples
    --------
    >>> from cosim.models import zone_cstr
    >>> zone_cstr.scenario(risk=None).controller.zone.region.bounds()
    {'T': (348.0, 352.0)}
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
