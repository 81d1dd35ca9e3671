"""A result in a few lines of text, as the command line prints it.

Each kind of result has a function that gathers its lines by title, and `table` aligns them.
"""

from __future__ import annotations

import json

import numpy as np
import xarray as xr

from ..base.errors import InputError, listing
from .comparison import left_out_runs, reference_name
from .controllers import at_all_samples, mpc_processes, named_mpcs, processes, select_controller
from .failures import mostly_failed
from .kinds import is_comparison, is_estimates, is_margin, is_run, is_sweep, is_tuning, refuse_study, sweep_summary
from .metrics import metrics, stored_metrics
from .plots.comparison import comparison_table
from .plots.margin import margin_lines
from .plots.tuning import tuning_lines
from .resources import resource_metrics
from .schema import NO_MPC
from .violation import significant_violation, time_in_violation

_NO_COST = "not recorded; give cost= in the plant's names"


def summary(result: xr.Dataset) -> str:
    """Describe a result in a few lines of text, as ``cosim show`` prints it.

    Parameters
    ----------
    result : xarray.Dataset
        A result of `simulate`, `sweep`, `compare`, `find_delay_margin`, `tune` or `estimate`, with all its variables.

    Returns
    -------
    str
        The text.

    Raises
    ------
    InputError
        If the dataset is none of these.

    Examples
    --------
    >>> model = cosim.Model(states={"x": 0.0}, inputs={"u": 0.0}, ode=lambda v: {"x": v.u - v.x})
    >>> run = cosim.simulate(model, cosim.Schedule({"u": 1.0}, period=1), until=2)
    >>> print(cosim.summary(run).splitlines()[0])
    run           complete at 2 s, 3 samples, under schedule, seed 0
    """
    refuse_study(result)
    if is_comparison(result):
        return _comparison_text(result)
    if is_estimates(result):
        return _estimates_text(result)
    if not (is_run(result) or is_sweep(result)) or "scenario" not in result.attrs:
        raise InputError("Only a whole run, sweep, margin or result of estimate can be summarised.")
    if is_tuning(result):
        return "\n".join(table({name: text}) for name, text in [("scenario", _title(result)), *tuning_lines(result)])
    if is_margin(result):
        return "\n".join(table({name: text}) for name, text in [("scenario", _title(result)), *margin_lines(result)])
    return _run_text(result) if is_run(result) else _sweep_text(sweep_summary(result))


def _title(result: xr.Dataset) -> str:
    """Return the scenario's name and its settings."""
    settings = [f"{name}={value}" for name, value in json.loads(result.attrs["settings"]).items()]
    return " ".join([result.attrs["scenario"], *settings]).strip()


def _sweep_text(sweep: xr.Dataset) -> str:
    """Describe a sweep: how many cases failed, and a table of the mean cost over seeds."""
    status = sweep["status"]
    missing = status.values == "missing"
    failed = (status.values != "complete") & ~missing
    grid = " × ".join(f"{size} {name}" for name, size in status.sizes.items())
    not_run = f", {missing.sum()} not run" if missing.any() else ""
    lines = {
        "warning": _failed_jobs_warning(sweep),
        "scenario": _title(sweep),
        "cases": f"{status.size} ({grid}): {failed.sum()} failed{not_run}",
    }
    if failed.any():
        case = sweep.isel(dict(zip(status.dims, np.argwhere(failed)[0])))
        where = " ".join(f"{name}={case[name].item()}" for name in status.dims)
        lines["first failure"] = f"{where}: {case['message'].item()}"
    cost = sweep.accumulated_cost.mean("seed", skipna=False)
    if cost.isnull().all() and not (failed | missing).any():
        return table(lines | {"cost": _NO_COST}) + "\n"
    if cost.ndim == 2:
        # The setting with more values goes down the rows.
        shown = cost.transpose(*sorted(cost.dims, key=lambda dim: -cost.sizes[dim])).to_pandas()
    elif cost.ndim == 0:
        shown = cost.expand_dims("all").to_series()
    else:
        shown = cost.to_series()
    values = shown.to_string(max_rows=40, float_format="{:.6g}".format)
    return f"{table(lines)}\n\nmean accumulated cost\n{values}\n"


def _comparison_text(comparison: xr.Dataset) -> str:
    """Describe a comparison: its reference, the runs that were left out, and a table of the changes."""
    attrs = comparison.attrs
    lines = [
        ("scenario", _title(comparison) if {"scenario", "settings"} <= set(attrs) else ""),
        ("compared", f"{attrs['metric']} against {reference_name(comparison)}, paired by seed"),
        *(("left out", runs) for runs in left_out_runs(comparison)),
    ]
    head = "\n".join(table({title: text}) for title, text in lines if text)
    return f"{head}\n\n{comparison_table(comparison).to_string(index=False)}\n"


def _failed_jobs_warning(sweep: xr.Dataset) -> str:
    """Warn of any failed job, since a sweep keeps only their number and cannot tell whether most failed."""
    cases = int((sweep["failed_jobs"] > 0).sum()) if "failed_jobs" in sweep else 0
    if not cases:
        return ""
    return (
        f"Jobs failed in {cases} of {sweep['status'].size} cases, up to {float(sweep['failed_jobs'].max()):g} in one."
    )


def _run_text(run: xr.Dataset) -> str:
    """Describe a run: how it ended, its cost, its final values, its violations and its jobs."""
    attrs = run.attrs
    unit = run.time.attrs.get("units", "")
    lines = {
        "warning": mostly_failed(run),
        "scenario": _title(run),
        "run": f"{attrs['status']} at {float(run.time_plant[-1]):g} {unit}, {run.sizes['time']} samples, "
        f"{_controllers(run)}, seed {attrs['seed']}",
        "message": attrs["message"],
        "warm-up": _warm_up(run, unit),
        "cost": _cost(run),
    }
    if run.sizes["time"]:
        lines["final inputs"] = _named_values(run.u[-1])
    lines["estimated"] = _parameter_estimates(run)
    if "loss" in run:
        lines["optimum"] = f"{_named_values(run.u_optimum[-1])}, cost {float(run.cost_optimum[-1]):.6g}"
        late = float(metrics(run).mean_loss)
        lines["loss"] = f"{_percent(float(run.loss[-1]))} at the end, {_percent(late)} over the last third"
    lines["violation"] = _violation(run)
    own = {name: value.values for name, value in stored_metrics(run).items()}
    lines["metrics"] = ", ".join(f"{name} = {' '.join(f'{v:.5g}' for v in value.flat)}" for name, value in own.items())
    status = run.job_status.values
    counts = ", ".join(f"{(status == kind).sum()} {kind}" for kind in ("late", "failed", "skipped"))
    sources = at_all_samples(run, "u_source")
    lines["jobs"] = f"{len(status)}: {counts}; {np.isin(sources, ('fallback', 'held')).sum()} fallback inputs"
    relaxed = (sources == "relaxed").sum()
    if relaxed:
        lines["jobs"] += f", {relaxed} relaxed inputs"
    if (status == "failed").any():
        job = run.isel(job=int((status == "failed").argmax()))
        lines["first failure"] = f"{job.job_task.item()} at {float(job.job_start):g} {unit}: {job.job_message.item()}"
    details = [*_mpc_lines(run), *_resource_lines(run, unit)]
    return "\n".join([table(lines), *(table({title: text}) for title, text in details)])


def _mpc_lines(run: xr.Dataset) -> list[tuple[str, str]]:
    """Return a title and a text for each of several MPCs: how it ran, its own cost, and its parameter estimates."""
    names = named_mpcs(run)
    if len(names) < 2:
        return []
    lines = []
    for name in names:
        part = select_controller(run, name)
        facts = [_controllers(part), f"{part.sizes['time']} samples"]
        if f"{name}_accumulated_cost" in run:
            facts.append(f"cost {_accumulated_cost(part):.6g}")
        estimates = _parameter_estimates(part)
        if estimates:
            facts.append(f"estimated {estimates}")
        lines.append(("MPC", f"{name}: {', '.join(facts)}"))
    return lines


def _resource_lines(run: xr.Dataset, unit: str) -> list[tuple[str, str]]:
    """Return a title and a text for each link, and for the loads of the processors and buses."""
    found = xr.Dataset(resource_metrics(run))
    lines = []
    for name in found.indexes.get("link", ()):
        link = found.sel(link=name)
        losses = f"{int(link.lost_packets)} of {(run.packet_link.values == name).sum()} packets lost"
        age = f"age {float(link.age_mean):.4g} {unit} on average, {float(link.age_peak):.4g} at most"
        lines.append(("link", f"{name}: {losses}; {age}"))
    loads = [
        f"{kind} {number}: {100 * load:.1f} %"
        for kind in ("processor", "bus")
        if kind in found.dims
        for number, load in found[f"{kind}_load"].to_series().items()
    ]
    if loads:
        lines.append(("load", ", ".join(loads)))
    return lines


def _estimates_text(result: xr.Dataset) -> str:
    """Describe a result of `estimate`: the final estimates, and the readings that could not be used."""
    times = result.time.values
    unit = result.time.attrs["units"]
    last = result.isel(time=-1)
    lines = {
        "estimates": f"at {len(times)} times from {times[0]:g} to {times[-1]:g} {unit}, "
        f"with {int(result.y.count())} readings",
        "final state": _named_values(last.x_hat),
        "estimated": _named_values(last.p_hat) if "p_hat" in result else "",
        "disturbances": _named_values(last.d_hat.dropna("output")) if result.d_hat.fillna(0).any() else "",
    }
    unused = np.flatnonzero(result["message"].values != "")
    if unused.size:
        first = f"{times[unused[0]]:g} {unit}: {result['message'].values[unused[0]]}"
        lines["passed over"] = f"the readings at {unused.size} of the times, first at {first}"
    return table(lines)


def _controllers(run: xr.Dataset) -> str:
    """Name the scheme and solver of a single MPC, or else the MPCs, and then any other controllers."""
    of_mpcs = mpc_processes(run)
    others = [name for name in processes(run) if name not in of_mpcs]
    mpcs = list(named_mpcs(run))
    if run.attrs["scheme"] == NO_MPC or len(mpcs) > 1:
        return f"under {listing(mpcs + others, 8)}"
    method = f"{run.attrs['scheme']} on {_solver(run)}"
    return f"{method} with {listing(others, 8)}" if others else method


def _warm_up(run: xr.Dataset, unit: str) -> str:
    if "warm_up" not in run:
        return ""
    if run.time_plant[-1] <= run.warm_up:
        return f"the run ended within the first {run.warm_up.item():g} {unit}, so nothing is scored"
    return f"cost and violation count from {run.warm_up.item():g} {unit} on"


def _cost(run: xr.Dataset) -> str:
    if run.stage_cost.isnull().all():
        return _NO_COST
    return f"{_accumulated_cost(run):.6g} accumulated, {float(run.stage_cost[-1]):.6g} at the end"


def _accumulated_cost(run: xr.Dataset) -> float:
    return float(metrics(run).accumulated_cost if "warm_up" in run else run.accumulated_cost[-1])


def _violation(run: xr.Dataset) -> str:
    """Give the largest violation after the warm-up, and the share of that time in violation. Round-off is left out."""
    start = run.warm_up.item() if "warm_up" in run else 0.0
    times = run.time_plant.values
    if "violation" not in run or (start and times[-1] <= start):
        return ""
    # As in the metrics, the value at the end of the warm-up is interpolated.
    peaks = [
        np.max(values[times > start], initial=np.interp(start, times, values))
        for values in significant_violation(run).values.T
    ]
    if not any(peaks):
        return ""
    worst = f"{max(peaks):.3g} at most, of {run.constraint.values[np.argmax(peaks)]}"
    share = time_in_violation(run, start)
    return worst if np.isnan(share) else f"{worst}; {100 * share:.3g} % of the time in violation"


def _percent(fraction: float) -> str:
    return "undefined" if np.isnan(fraction) else f"{100 * fraction:.4f} %"


def _solver(run: xr.Dataset) -> str:
    """Return the solver that was asked for, or say that IPOPT did all of GEKKO's work."""
    ran = set(run.job_solver.values)
    replaced = run.attrs["solver"] == "gekko" and "ipopt" in ran and not any("gekko" in name for name in ran)
    return "ipopt in place of gekko" if replaced else str(run.attrs["solver"])


def _named_values(values: xr.DataArray) -> str:
    """Format a vector as "name = value units" for each entry."""
    (dim,) = values.dims
    entries = zip(values[dim].values, values.values, values[f"{dim}_units"].values)
    return listing([f"{name} = {value:.6g} {units}".strip() for name, value, units in entries], 8)


def _parameter_estimates(run: xr.Dataset) -> str:
    """Format the last parameter estimates, if there are any, each with the plant's true value if that is known."""
    if "p_hat" not in run or not run.p_hat.dropna("time").size:
        return ""
    last = run.p_hat.dropna("time")[-1]
    true = run.p_plant.sel(time_plant=last.time, method="ffill").values
    entries = [
        f"{name} = {value:.6g} {units}".strip() + (f" (plant: {actual:.6g})" if np.isfinite(actual) else "")
        for name, value, units, actual in zip(last.parameter.values, last.values, last.parameter_units.values, true)
    ]
    return listing(entries, 8)


def table(lines: dict[str, str]) -> str:
    """Format titles and texts as two aligned columns. A line with empty text is left out."""
    return "\n".join(f"{name:<14}{text}" for name, text in lines.items() if text)
