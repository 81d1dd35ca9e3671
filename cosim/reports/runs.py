"""The report of one or several runs: what happened, the metrics, and the signals above the jobs and packets.

The panels are those that `cosim.plot` chooses.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..base.errors import InputError, listing
from ..results.failures import mostly_failed
from ..results.metrics import metrics, setpoints
from ..results.plots.bounds import limits, near_trajectory
from ..results.plots.panel import Panel, PlottedRun, choose_panels, dimension_in, trajectory, with_mpc_parts
from ..results.plots.run import peak_violations
from ..results.plots.style import AMBER, RED, run_colour
from ..results.schema import METRIC_PREFIX, UNNAMED_MPC
from ..results.summary import summary
from .charts import Chart, Trace, dots, line, thin_signals, with_units
from .page import Page, ReportTable, counted, number, settings_tables
from .timing import timing_chart

# A result does not store its cost function, so a report cannot check this.
SAME_COST = "That ranks them only if the same cost function scores them all."
THINNED = "The signals are thinned: each short interval keeps its highest and its lowest point."
# The dimensions of the variables that change continuously. All others are held between their points.
_CONTINUOUS = ("output", "plant_state", "plant_algebraic")
_MOST_VIOLATED = 4
# The rows of the opening table. A trouble is there only if some run had it.
_HEADLINES = ("status", "accumulated_cost", "time_in_violation", "iae", "mean_loss", "feedback_delay_p95")
_TROUBLES = ("max_violation", "late_jobs", "failed_jobs", "skipped_jobs", "fallback_inputs", "lost_packets")


def runs_page(runs: Mapping[str, xr.Dataset], names: Sequence[str]) -> Page:
    """Return the report of the labelled runs, with panels for the variables ``names``, or else the default ones."""
    units = {run.time.attrs["units"] for run in runs.values()}
    if len(units) > 1:
        raise InputError(f"The runs have different time units: {listing(sorted(units))}.")
    x_label = with_units("time", units.pop())
    plotted = {label: with_mpc_parts(run) for label, run in runs.items()}
    charts = [_variable_chart(plotted, panel, x_label) for panel in choose_panels(list(plotted.values()), names)]
    charts += _score_charts(runs, x_label)
    is_thinned = thin_signals(charts)
    charts.append(timing_chart(runs, x_label))
    end = max(max(float(run.time_plant[-1]), run.attrs["period"]) for run in runs.values())
    warm_ups = {run.warm_up.item() for run in runs.values() if "warm_up" in run}
    for chart in charts:
        chart.x_axis["range"] = [-0.005 * end, 1.005 * end]
        chart.shaded = [(0.0, warm_up) for warm_up in warm_ups]
    scores = {label: metric_entries(metrics(run)) for label, run in runs.items()}
    table = _metrics_table(runs, scores)
    scenarios = list(dict.fromkeys(filter(None, (run.attrs["scenario"] for run in runs.values()))))
    first = next(iter(runs))
    subject = "Run" if len(runs) == 1 else counted(len(runs), "run")
    notes = ["All charts share the time axis."]
    if warm_ups:
        notes.append("The warm-up, which the metrics leave out, is shaded.")
    if is_thinned:
        notes.append(THINNED)
    return Page(
        title=f"{subject} of {listing(scenarios)}" if scenarios else subject,
        sentences=list(_of_several(runs, scores) if len(runs) > 1 else _of_one(runs[first], scores[first])),
        tables=[ReportTable("Result", table.header, [row for row in table.rows if _is_headline(row, runs)])],
        charts=charts,
        details=[table],
        settings=settings_tables(runs),
        summaries={label: summary(run) for label, run in runs.items()},
        chart_note=" ".join(notes),
    )


def metric_entries(found: xr.Dataset, case_dims: Sequence[Any] = ()) -> dict[str, xr.DataArray]:
    """Split each metric into its entries, such as "iae[T]". An entry has no dimensions but the ``case_dims``."""
    entries = {}
    for name, values in found.data_vars.items():
        own = [dim for dim in values.dims if dim not in case_dims]
        for index in np.ndindex(*(values.sizes[dim] for dim in own)):
            labels = ", ".join(str(values[dim].values[i]) for dim, i in zip(own, index))
            entries[f"{name}[{labels}]" if own else str(name)] = values.isel(dict(zip(own, index)), drop=True)
    return entries


def _ending(run: xr.Dataset) -> str:
    """Say how and when a run ended, as the predicate of a sentence."""
    end = f"{float(run.time_plant[-1]):g} {run.time.attrs['units']}".strip()
    if run.attrs["status"] == "complete":
        return f"reached its end at {end}."
    return f"ended early, at {end}, with the status {run.attrs['status']}. {run.attrs['message']}"


def _of_one(run: xr.Dataset, score: Mapping[str, xr.DataArray]) -> Iterator[str]:
    yield f"The run {_ending(run)}"
    yield mostly_failed(run)
    if "warm_up" in run and run.warm_up.item():
        end = f"{run.warm_up.item():g} {run.time.attrs['units']}".strip()
        yield f"Cost, errors and violations count from the end of the warm-up, at {end}."
    if np.isfinite(score["accumulated_cost"]):
        yield f"The accumulated cost is {number(score['accumulated_cost'].item())}."
    if score["time_in_violation"] > 0:
        share = 100 * score["time_in_violation"].item()
        yield f"A limit was violated for {share:.3g} % of the time, by {score['max_violation'].item():.3g} at most."
    elif "violation" in run and score["time_in_violation"] == 0:
        yield "No limit was violated."
    counts = {status: int(score[f"{status}_jobs"]) for status in ("late", "failed", "skipped")}
    troubles = ", ".join(f"{count:,} {status}" for status, count in counts.items() if count)
    yield f"It had {counted(run.job_status.size, 'job')}: {troubles or 'none late, failed or skipped'}."
    if "link" in run.dims:
        yield f"The links lost {int(run.packet_lost.sum()):,} of {counted(run.packet_lost.size, 'packet')}."


def _of_several(runs: Mapping[str, xr.Dataset], scores: Mapping[str, Mapping[str, xr.DataArray]]) -> Iterator[str]:
    complete = [label for label, run in runs.items() if run.attrs["status"] == "complete"]
    yield f"{len(complete)} of the {len(runs)} runs reached their end."
    for label, run in runs.items():
        if label not in complete:
            yield f"“{label}” {_ending(run)}"
        if mostly_failed(run):
            yield f"In “{label}”: {mostly_failed(run)}"
    costs = {label: scores[label]["accumulated_cost"].item() for label in complete}
    ranked = sorted((label for label in costs if np.isfinite(costs[label])), key=costs.__getitem__)
    spans = {(float(runs[label].get("warm_up", 0)), float(runs[label].time_plant[-1])) for label in ranked}
    if len(spans) > 1:
        yield "They differ in length or warm-up, so their accumulated costs cannot be compared."
    elif len(ranked) > 1:
        lowest, highest = (f"{number(costs[label])} in “{label}”" for label in (ranked[0], ranked[-1]))
        yield f"The accumulated cost of those runs ranges from {lowest} to {highest}."
        yield SAME_COST
    shares = {label: score["time_in_violation"].item() for label, score in scores.items()}
    violating = [f"“{label}” ({100 * share:.3g} % of the time)" for label, share in shares.items() if share > 0]
    if violating:
        yield f"A limit was violated in {listing(violating, 8)}."
    troubled = [f"“{label}”" for label, run in runs.items() if (run.job_status.values != "ok").any()]
    if troubled:
        yield f"Jobs were late, failed or were skipped in {listing(troubled, 8)}."
    yield "Each is a single run, so a difference may be due to noise."


def _metrics_table(runs: Mapping[str, xr.Dataset], scores: Mapping[str, Mapping[str, xr.DataArray]]) -> ReportTable:
    rows: list[list[Any]] = [["status", *(run.attrs["status"] for run in runs.values())]]
    for name in dict.fromkeys(name for score in scores.values() for name in score):
        values = [float(score.get(name, np.nan)) for score in scores.values()]
        if not np.isnan(values).all():
            rows.append([name, *values])
    return ReportTable("All metrics", ["metric", *(label or "value" for label in runs)], rows)


def _is_headline(row: Sequence[Any], runs: Mapping[str, xr.Dataset]) -> bool:
    """Return whether a row of the metrics belongs at the top of the page, as a user's own metric does."""
    entry, *values = row
    name = entry.partition("[")[0]
    is_own = any(METRIC_PREFIX + name in run for run in runs.values())
    return is_own or name in _HEADLINES or (name in _TROUBLES and any(value > 0 for value in values))


def _variable_chart(runs: Mapping[str, PlottedRun], panel: Panel, x_label: str) -> Chart:
    """Return the chart of one variable, from all the runs that have it."""
    name = panel.name
    chart = Chart(name, x_label, on_time_axis=True)
    is_alone = len(runs) == 1
    bounds = []
    for index, (label, (whole, parts)) in enumerate(runs.items()):
        run = next((run for run in (whole, *parts.values()) if dimension_in(run, panel)), None)
        if run is None:
            continue
        dimension = str(dimension_in(run, panel))
        colour = run_colour(index)
        units = run[f"{dimension}_units"].sel({dimension: name}).item()
        chart.title = with_units(name, units) if units else chart.title
        shape = "linear" if dimension in _CONTINUOUS else "hv"
        chart.traces.append(line(name if is_alone else label, *trajectory(run, dimension, name), colour, shape=shape))
        chart.traces += _references(run, Panel(dimension, name), "black" if is_alone else colour)
        for part in parts.values():
            chart.traces += _samples(part, Panel(dimension, name), colour)
            if dimension != "parameter" and dimension_in(part, Panel("parameter", name)):
                # This variable of the plant is an estimated parameter in the controller's model.
                chart.traces.append(line("estimate", *trajectory(part, "parameter", name), colour, "longdash", "hv"))
            if name in part.indexes.get("zoned", ()):
                ends = whole.time_plant.values[[0, -1]]
                edges = (part[side].sel(zoned=name).item() for side in ("zone_min", "zone_max"))
                bounds += [line("edge of the zone", ends, [edge, edge], colour, "dashdot") for edge in edges]
        for side in limits(run, name):
            bounds.append(line("limit", run.time_plant, side, RED if is_alone else colour, "dash", "hv"))
    _add_bounds(chart, [bound for bound in bounds if np.isfinite(bound["y"]).any()])
    return chart


def _references(run: xr.Dataset, panel: Panel, colour: str) -> Iterator[Trace]:
    """Yield what the variable is compared with: the plant's optimum, a set-point, or a parameter's true value."""
    dimension, name = panel
    found = {}
    if dimension == "input" and "u_optimum" in run:
        found["the plant's optimum"] = run.u_optimum.sel(input=name)
    if dimension in _CONTINUOUS and name in setpoints(run):
        found["set-point"] = setpoints(run)[name]
    if dimension == "parameter":
        found["the plant's parameter"] = run.p_plant.sel(parameter=name)
    for label, values in found.items():
        if values.notnull().any():
            yield line(label, values[values.dims[0]], values, colour, "dot", "hv")


def _samples(part: xr.Dataset, panel: Panel, colour: str) -> Iterator[Trace]:
    """Yield an output's readings where they differ from its true value, or the samples with a fallback input."""
    dimension, name = panel
    if dimension == "output" and name in part.output.values:
        readings = part.y.sel(output=name).values
        true = np.interp(part.time.values, part.time_plant.values, part.y_plant.sel(output=name).values)
        if (np.isfinite(readings) & ~np.isclose(readings, true, atol=0)).any():
            yield dots("reading", part.time, readings, colour, size=4) | {"opacity": 0.5}
    if dimension == "input" and name in part.input.values:
        is_fallback = np.isin(part.u_source.values, ("fallback", "held"))
        is_of_mpc = "input_controller" not in part or part.input_controller.sel(input=name) == UNNAMED_MPC
        if is_of_mpc and is_fallback.any():
            yield dots("fallback input", part.time[is_fallback], part.u.sel(input=name)[is_fallback], AMBER, "x")


def _add_bounds(chart: Chart, bounds: list[Trace]) -> None:
    """Add limits and zones. The y-axis is scaled to the trajectories, and widened only for a bound that is near."""
    values = np.concatenate([trace["y"] for trace in chart.traces])
    values = values[np.isfinite(values)]
    if not values.size:
        return
    extent = (values.min(), values.max())
    near = [near_trajectory(bound["y"], extent) for bound in bounds]
    chart.traces += [bound for bound, points in zip(bounds, near) if points.size]
    shown = np.concatenate([extent, *near])
    # Rounding errors are not worth magnifying.
    size = np.abs(shown).max()
    margin = 0.06 * np.ptp(shown) if np.ptp(shown) > 1e-9 * size else 0.01 * size or 1.0
    if np.isfinite(size + margin):
        chart.y_axis["range"] = [shown.min() - margin, shown.max() + margin]


def _score_charts(runs: Mapping[str, xr.Dataset], x_label: str) -> list[Chart]:
    """Return charts of the costs, and of the constraints that were violated most."""
    series: dict[str, dict[str, xr.DataArray]] = {"stage cost": {}, "accumulated cost": {}}
    worst = list(peak_violations(list(runs.values())))[:_MOST_VIOLATED]
    series |= {f"violation of {name}": {} for name in worst}
    for label, run in runs.items():
        if run.stage_cost.notnull().any():
            series["stage cost"][label] = run.stage_cost
            series["accumulated cost"][label] = run.accumulated_cost
        for name in worst:
            if name in run.indexes.get("constraint", ()):
                series[f"violation of {name}"][label] = run.violation.sel(constraint=name)
    colours = {label: run_colour(index) for index, label in enumerate(runs)}
    charts = []
    for title, by_label in series.items():
        lines = [line(label, values.time_plant, values, colours[label]) for label, values in by_label.items()]
        if lines:
            charts.append(Chart(title, x_label, lines, on_time_axis=True, height=190))
    return charts
