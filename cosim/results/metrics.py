"""Metrics: the numbers that sum up a run.

`metrics` gives the standard ones, among them the integral errors of `tracking_errors`. A user's own metrics are
functions of the run, which `add_metrics` evaluates and stores in it. `delay_margin` and `overall_error` compare the
metrics of several runs, and `replay` extracts a run's latencies so that it can be repeated.
"""

from __future__ import annotations

import json
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..base import errors
from ..base.errors import InputError
from .controllers import at_all_samples, processes
from .kinds import refuse_study, sweep_summary
from .resources import resource_metrics
from .schema import METRIC_PREFIX, SETPOINT
from .violation import time_in_violation

Metrics = Mapping[str, Callable[[xr.Dataset], Any]]
# Joins a dimension's name to a metric's, for a metric that needs a dimension of its own.
_OWN = "_of_"
# The variable that holds the plant's true values along each of these dimensions.
_TRUE_VALUES = {"output": "y_plant", "plant_state": "x_plant", "plant_algebraic": "z_plant"}


def metrics(run: xr.Dataset) -> xr.Dataset:
    """Compute the standard metrics of a run, and add those that its scenario defines.

    Violations are taken on the plant's own time grid, so those between samples count. The metrics of cost, error and
    violation count from the end of the run's ``warm_up``. With several MPCs, the counts
    and the feedback delays are taken over the samples of them all. `select_controller` gives one MPC's own.

    Parameters
    ----------
    run : xarray.Dataset
        A result of `simulate`.

    Returns
    -------
    xarray.Dataset
        The accumulated cost, the largest and the integrated constraint violation, the share of the time in violation,
        the counts of late, failed and
        skipped jobs and of fallback and relaxed inputs, and the median, 95th percentile and maximum of the feedback
        delay. A run with set-points also has its `tracking_errors`. One that was compared with the plant's optimum
        has ``final_loss``, and ``mean_loss`` over its last third. Each link has ``age_mean`` and ``age_peak`` for its
        age of information, ``lost_packets`` and ``lost_fraction``. Each `Processor` has ``processor_load``, and each
        `Bus` has ``bus_load``.

    Raises
    ------
    InputError
        If ``run`` comes from `open_study`.

    Examples
    --------
    A step takes ``x`` to 1 − exp(−2), which is beyond its bound.

    >>> model = cosim.Model(states={"x": cosim.Var(0.0, max=0.5)}, inputs={"u": 0.0}, ode=lambda v: {"x": v.u - v.x})
    >>> run = cosim.simulate(model, cosim.Schedule({"u": 1.0}, period=1), until=2)
    >>> round(cosim.metrics(run).max_violation.item(), 3)
    0.365
    """
    refuse_study(run)
    warm_up = run.warm_up.item() if "warm_up" in run else 0.0
    time = run.time_plant.values
    status = run.job_status.values
    violation = run.violation.values.max(axis=1) if "violation" in run else 0 * time
    warm_up_cost = 0.0
    if warm_up:
        # A run that ended within its warm-up has nothing to be judged by.
        warm_up_cost = np.interp(warm_up, time, run.accumulated_cost.values, right=np.nan)
        first = np.interp(warm_up, time, violation, right=np.nan)
        violation = np.append(first, violation[time > warm_up])
        time = np.append(warm_up, time[time > warm_up])
    sources = at_all_samples(run, "u_source")
    delays = at_all_samples(run, "feedback_delay")
    delays = delays[np.isfinite(delays)]
    percentiles = np.percentile(delays, (50, 95, 100)) if delays.size else [np.nan] * 3
    values = {
        "accumulated_cost": run.accumulated_cost.values[-1] - warm_up_cost,
        "max_violation": violation.max(),
        "integrated_violation": np.trapezoid(violation, time) if time[-1] > warm_up or not warm_up else np.nan,
        "time_in_violation": time_in_violation(run, warm_up),
        **{f"{kind}_jobs": (status == kind).sum() for kind in ("late", "failed", "skipped")},
        "fallback_inputs": np.isin(sources, ("fallback", "held")).sum(),
        "relaxed_inputs": (sources == "relaxed").sum(),
        **{f"feedback_delay_{name}": value for name, value in zip(("p50", "p95", "max"), percentiles)},
    }
    if "loss" in run:
        last_third = run.time.values >= min(max(2 / 3 * run.time.values[-1], warm_up), run.time.values[-1])
        values |= {"final_loss": run.loss.values[-1], "mean_loss": run.loss.values[last_third].mean()}
    tracking = dict(tracking_errors(run, warm_up).data_vars) if setpoints(run) else {}
    scalars = {name: float(value) for name, value in values.items()}
    return xr.Dataset(scalars | tracking | resource_metrics(run) | stored_metrics(run))


def stored_metrics(run: xr.Dataset) -> dict[str, xr.DataArray]:
    """Return the user's metrics that `add_metrics` stored in the run, under their original names and dimensions."""
    found = {}
    for stored in (str(name) for name in run.data_vars if str(name).startswith(METRIC_PREFIX)):
        name = stored.removeprefix(METRIC_PREFIX)
        values = run[stored]
        found[name] = values.rename({dim: str(dim).removesuffix(_OWN + name) for dim in values.indexes})
    return found


def add_metrics(run: xr.Dataset, functions: Metrics) -> None:
    """Evaluate the user's metrics and store them in the run.

    If a metric's labels or length do not fit the run's dimension of the same name, it gets its own, ``DIM_of_NAME``.
    """
    found = {}
    sizes = dict(run.sizes)
    for name, function in functions.items():
        values = evaluate(name, function, run)
        for dim, size in values.sizes.items():
            if dim in values.indexes:
                fits = dim not in run.indexes or values.indexes[dim].isin(run.indexes[dim]).all()
            else:
                fits = sizes.setdefault(dim, size) == size
            values = values if fits else values.rename({dim: f"{dim}{_OWN}{name}"})
        found[METRIC_PREFIX + name] = values
    run.update(found)


def check_metrics(given: Metrics | None) -> Metrics:
    """Check a user's ``metrics=`` argument, and return it as a dict of functions by name."""
    for name, function in errors.mapping("metrics", given).items():
        if not (isinstance(name, str) and name.isidentifier()) or not callable(function):
            raise InputError(f"The metric {name!r} needs a name such as rms_error, and a function of the run.")
    return dict(given or {})


def evaluate(name: str, function: Callable[[xr.Dataset], Any], run: xr.Dataset) -> xr.DataArray:
    """Evaluate a user's metric. It must give a number, or an array along a labelled dimension such as ``output``."""
    try:
        value = function(run)
        value = (
            value.reset_coords(drop=True) if isinstance(value, xr.DataArray) else xr.DataArray(np.asarray(value).item())
        )
        return xr.DataArray(value.values.astype(float), value.coords, value.dims)
    except Exception as error:
        raise InputError(f"The metric {name!r} gave no number: {type(error).__name__}: {error}") from error


def replay(run: xr.Dataset) -> dict[str, Any]:
    """Return the latencies that a run's jobs took. As ``simulate(..., latency=)``, they repeat the run exactly.

    Parameters
    ----------
    run : xarray.Dataset
        A result of `simulate`.

    Returns
    -------
    dict
        For each process, its latency if that was constant, and otherwise a list with that of each job.

    Raises
    ------
    InputError
        If the dataset has no jobs.

    Examples
    --------
    >>> lag = cosim.Model(states={"x": 0.0}, inputs={"u": 0.0}, ode=lambda v: {"x": v.u - v.x})
    >>> pid = cosim.PID("x", "u", setpoint=1, gain=1, period=1, name="pid")
    >>> first = cosim.simulate(lag, pid, until=5, latency={"pid": "measured"})
    >>> cosim.simulate(lag, pid, until=5, latency=cosim.replay(first)).y.equals(first.y)
    True
    """
    if "job_latency" not in run:
        raise InputError("Only a run can be replayed: this dataset has no jobs.")
    latency = {}
    texts = json.loads(run.attrs["latency"])
    for task in processes(run):
        text = texts[task]
        taken = run.job_latency.values[run.job_task.values == task]
        try:
            latency[task] = float(text)
        except ValueError:
            latency[task] = taken[np.isfinite(taken)].tolist() or 0.0
    return latency


def delay_margin(
    summary: xr.Dataset,
    within: float,
    *,
    metric: str = "accumulated_cost",
    latency: str = "nlp_latency",
    relative: bool = True,
    higher_is_better: bool = False,
) -> xr.DataArray:
    """Return the largest swept latency up to which a cost stays near the ideal one, for each scheme.

    The cost is the mean over seeds, and a failed run is out of bounds. The ideal is the scheme ``ideal`` if it was
    swept, and otherwise each scheme's own cost at zero latency.

    Parameters
    ----------
    summary : xarray.Dataset
        A result of `sweep`.
    within : float
        How far the cost may rise above the ideal.
    metric : str
        The metric that serves as the cost.
    latency : str
        The swept setting, which may be the latency of any controller, or a delay.
    relative : bool
        Whether ``within`` is a fraction of the ideal cost, or else in the cost's own units.
    higher_is_better : bool
        Whether the metric is a profit. ``within`` is then how far it may fall.

    Returns
    -------
    xarray.DataArray
        One of the swept latencies, for each combination of the other swept settings. It is NaN if even the smallest
        latency is too much. If even the largest is not, that is only a lower limit, and a `RuntimeWarning` says so.

    Raises
    ------
    InputError
        If the summary lacks the metric, a numeric setting ``latency``, or an ideal to compare with.

    Examples
    --------
    A summary made by hand, whose cost has risen by more than 10 % at the latency 2:

    >>> import xarray as xr
    >>> cost = xr.DataArray([[1.0], [1.05], [1.5]], {"nlp_latency": [0, 1, 2], "seed": [0]})
    >>> cosim.delay_margin(xr.Dataset({"accumulated_cost": cost}), 0.1).item()
    1.0
    """
    errors.non_negative("within", within)
    summary = sweep_summary(summary)
    errors.choice("metric", metric, metric_names(summary))
    errors.choice("swept setting", latency, [str(dim) for dim in summary[metric].dims])
    if summary[latency].dtype.kind not in "iuf":
        raise InputError(f"A delay margin needs numbers for {latency}.")
    cost = summary[metric].mean("seed", skipna=False).sortby(latency)
    if "scheme" in cost.dims and "ideal" in cost.scheme.values:
        ideal = cost.sel(scheme="ideal", drop=True)
    elif 0 in cost[latency].values:
        ideal = cost.sel({latency: 0}, drop=True)
    else:
        raise InputError(f"A delay margin needs an ideal to compare with: sweep scheme=ideal, or {latency}=0.")
    worsening = ideal - cost if higher_is_better else cost - ideal
    allowance = within * (np.abs(ideal) if relative else 1.0)
    beyond = ~(worsening <= allowance)
    margin = cost[latency].where(beyond.cumsum(latency) == 0).max(latency).rename("delay_margin")
    is_open = ~beyond.any(latency)
    if "scheme" in is_open.coords:
        # The ideal ignores latency, so it is no news that it never leaves the bound.
        is_open &= is_open["scheme"] != "ideal"
    if is_open.any():
        cases = [
            " ".join(f"{dim}={is_open[dim].values[i]}" for dim, i in zip(is_open.dims, index))
            for index in np.argwhere(is_open.values)
        ]
        which = f" for {errors.listing(cases, 8)}" if is_open.ndim else ""
        message = (
            f"The margin lies beyond the range{which}: the bound still holds at "
            f"{latency}={cost[latency].values[-1]:g}, so that is only a lower limit."
        )
        if (is_open & (-worsening > allowance).isel({latency: -1})).any():
            message += f" {wrong_direction(metric, latency, higher_is_better)}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return margin


def wrong_direction(metric: str, setting: str, higher_is_better: bool) -> str:
    """Return the advice for a metric that seems to improve with the setting, by more than it is allowed to worsen."""
    if higher_is_better:
        return f"{metric} rises with {setting}. If it is a cost, leave out higher_is_better."
    return f"{metric} falls with {setting}, and lower is taken to be better. For a profit, set higher_is_better."


def metric_names(summary: xr.Dataset) -> list[str]:
    """Return the names of the metrics in a sweep's summary."""
    return [str(name) for name, values in summary.data_vars.items() if values.dtype.kind == "f"]


def _plant_dimensions(run: xr.Dataset) -> dict[str, str]:
    """Return the dimension of each of the plant's variables. An output hides a state of the same name."""
    found: dict[str, str] = {}
    for dimension in _TRUE_VALUES:
        for name in run[dimension].values.tolist() if dimension in run.dims else ():
            found.setdefault(name, dimension)
    return found


def setpoints(run: xr.Dataset) -> dict[str, xr.DataArray]:
    """Return the set-point of each of the plant's variables that has one, on the plant's time grid."""
    signals = run.signal.values if "signal" in run.dims else ()
    names = [name for name in _plant_dimensions(run) if name + SETPOINT in signals]
    return {name: run.signals.sel(signal=name + SETPOINT, drop=True) for name in names}


def tracking_errors(run: xr.Dataset, start: float = 0.0, end: float = np.inf) -> xr.Dataset:
    """Compute the integral absolute, squared and time-weighted absolute errors against the set-points.

    Each is a sum over the samples, times the period. The error is that of the plant's true value, without noise.

    Parameters
    ----------
    run : xarray.Dataset
        A result of `simulate`, with a `PID` or a `Tracking` cost.
    start, end : float
        The samples from ``start`` up to, but not at, ``end`` count. ITAE measures time from ``start``.

    Returns
    -------
    xarray.Dataset
        ``iae``, ``ise`` and ``itae`` along ``output``. A state or an algebraic variable of the plant that has a
        set-point is listed among the outputs.

    Raises
    ------
    InputError
        If the run has no set-points.

    Examples
    --------
    Each move halves the error, which is 8, 4 and 2 at the first three samples.

    >>> tank = cosim.Model(states={"h": 0.0}, inputs={"q": 0.0}, ode=lambda v: {"h": v.q})
    >>> run = cosim.simulate(tank, cosim.PID("h", "q", setpoint=8, gain=0.5, period=1), until=5)
    >>> errors = cosim.tracking_errors(run, end=3)
    >>> round(errors.iae.item(), 3), round(errors.ise.item(), 3)
    (14.0, 84.0)
    """
    wanted = setpoints(run)
    times = run.time.values[(run.time.values >= start) & (run.time.values < end)]
    if not wanted:
        raise InputError(
            "This run has no set-points: it has no PID, and its cost is not a cosim.Tracking of names that the plant "
            "has."
        )
    targets = np.column_stack([values.sel(time_plant=times, method="ffill") for values in wanted.values()])
    where = _plant_dimensions(run)
    # The plant's grid has every sample of the run. Only the samples of one of several MPCs may lie between its points.
    trajectories = [run[_TRUE_VALUES[where[name]]].sel({where[name]: name}).values for name in wanted]
    actual = [np.interp(times, run.time_plant.values, trajectory) for trajectory in trajectories]
    error = np.abs(np.column_stack(actual) - targets)
    sums = {"iae": error, "ise": error**2, "itae": (times - start)[:, None] * error}
    period = run.attrs["period"]
    return xr.Dataset({name: ("output", period * v.sum(axis=0)) for name, v in sums.items()}, {"output": list(wanted)})


def overall_error(errors: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """Compare the `tracking_errors` of several controllers (Tuan et al. 2022, Eq. 22 and 23).

    Parameters
    ----------
    errors : dict
        For each controller's label, its result of `tracking_errors`.

    Returns
    -------
    xarray.Dataset
        ``iae``, ``ise`` and ``itae`` along ``controller`` and ``output``, each divided by the worst among the
        controllers, and the overall integral error ``oie``, which is the root mean square of the three.

    Raises
    ------
    ValueError
        If ``errors`` is empty.

    Examples
    --------
    >>> tank = cosim.Model(states={"h": 0.0}, inputs={"q": 0.0}, ode=lambda v: {"h": v.q})
    >>> def errors(gain):
    ...     loop = cosim.PID("h", "q", setpoint=1, gain=gain, period=1)
    ...     return cosim.tracking_errors(cosim.simulate(tank, loop, until=3))
    >>> cosim.overall_error({"slow": errors(0.2), "fast": errors(0.8)}).oie.idxmin("controller").item()
    'fast'
    """
    stacked = xr.concat([found[["iae", "ise", "itae"]] for found in errors.values()], "controller")
    worst = stacked.max("controller")
    relative = (stacked / worst.where(worst > 0, 1.0)).assign_coords(controller=list(errors))
    return relative.assign(oie=(relative.to_dataarray() ** 2).mean("variable", skipna=False) ** 0.5)
