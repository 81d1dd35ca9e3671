"""An exothermic reactor that is held at an open-loop unstable steady state, where any delay degrades the control."""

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
    """Return the weighted squared distance from the unstable steady state."""
    return (v.T - 350) ** 2 + 100 * (v.c_A - 0.5) ** 2 + 0.01 * (v.T_c - 300) ** 2


def rms_error(run: xr.Dataset) -> float:
    """Return the root mean square of T − 350 K over the samples of a run."""
    return float(((run.x_plant.sel(plant_state="T", time_plant=run.time) - 350) ** 2).mean() ** 0.5)


def scenario(
    *,
    overrun: Literal["skip", "queue", "abort"] = "skip",
    scheme: cosim.SchemeName = "advanced-step",
    nlp_latency: float | str = 0.09,
    update_latency: float | str = 0.001,
    until: float = 20.0,
) -> cosim.Scenario:
    """An unstable reactor under random feed disturbances, for delay studies.

    Parameters
    ----------
    overrun : {"skip", "queue", "abort"}
        What happens when a job is still running at its next release: the new job is skipped, the new job waits, or
        the running job is aborted.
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
        If a setting is invalid.

    Examples
    --------
    >>> from cosim.models import unstable_cstr
    >>> run = unstable_cstr.scenario(until=0.2).run(solver="sqp")
    >>> run.status
    'complete'
    """
    controller = cosim.MPC(plant, cost, period=_exothermic.PERIOD, horizon=20)
    base = cosim.Scenario(plant, controller, until=until, overrun=overrun, metrics={"rms_error": rms_error})
    return base.with_timing(scheme, nlp_latency, update_latency)
