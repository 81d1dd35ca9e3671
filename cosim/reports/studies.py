"""The reports of studies: the summary of a sweep, and a search for a delay margin.

A *case* is one combination of the swept settings, and has a run for each seed. As in `cosim.plot_sweep`, a case has no
mean if one of its runs failed, since the mean of the others would flatter it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..base import errors
from ..results.kinds import sweep_summary
from ..results.metrics import metric_names
from ..results.plots.margin import margin_cases, margin_lines
from ..results.plots.style import COLOURS, RED, run_colour
from ..results.summary import summary
from .charts import Chart, dots, line, plain, with_intervals, with_units
from .page import Page, ReportTable, counted, number, settings_tables
from .runs import SAME_COST, metric_entries

# The standard metrics that come first. Of the others, only those that differ between the runs are shown.
_LEADING = ("accumulated_cost", "time_in_violation", "iae")
_DETAILS = ("ise", "itae", "integrated_violation", "feedback_delay_p50", "feedback_delay_max")
_MARGIN_FACTS = ("margin", "95 % interval", "over seeds", "runs")
_MOST_METRICS = 10
_MOST_LINES = 14
_SYMBOLS = ("circle", "square", "diamond", "triangle-up", "triangle-down")


def sweep_page(result: xr.Dataset, names: Sequence[str]) -> Page:
    """Return the report of a sweep's summary, with the metrics ``names``, or else the default ones."""
    sweep = sweep_summary(result)
    entries = _chosen_metrics(sweep, names)
    charts = [_metric_chart(name, values) for name, values in entries.items()]
    return Page(
        title=titled("Study", sweep),
        sentences=[*_counts(sweep), *_extremes(sweep, entries)],
        tables=[_cases_table(sweep, entries), failures_table(sweep)],
        charts=charts,
        settings=settings_tables({"": sweep}),
        summaries={"": summary(sweep)},
        chart_note="A point is the mean over the seeds, and its bar spans their lowest and highest value. That is no "
        "confidence interval: cosim.compare gives one. A case with a failed run has no point.",
    )


def margin_page(result: xr.Dataset, names: Sequence[str]) -> Page:
    """Return the report of a margin search, or of one for each case. The metrics ``names`` are drawn too."""
    searches = margin_cases(result)
    facts = {label: dict(margin_lines(search)) for label, search in searches.items()}
    sentences = []
    charts = []
    details = []
    for label, search in searches.items():
        prefix = f"With {label}, the" if label else "The"
        interval = f" (95 % interval: {facts[label]['95 % interval']})" if "95 % interval" in facts[label] else ""
        sentences.append(f"{prefix} margin is {facts[label]['margin']}{interval}.")
        entries = _chosen_metrics(search, names)
        searched: list[str] = search["entry"].values[:_MOST_METRICS].tolist() if "bound" in search else []
        own_charts = [_margin_chart(search.sel(entry=entry)) for entry in searched]
        own_charts += [_metric_chart(name, values) for name, values in entries.items() if names]
        suffix = f", with {label}" if label else ""
        charts += [replace(chart, title=chart.title + suffix) for chart in own_charts]
        tables = (_cases_table(search, entries), failures_table(search))
        details += [table._replace(caption=table.caption + suffix) for table in tables]
    sentences.append(f"The criterion is {next(iter(facts.values()))['criterion']}.")
    columns = [title for title in _MARGIN_FACTS if any(title in found for found in facts.values())]
    rows = [[title, *(found.get(title, "") for found in facts.values())] for title in columns]
    return Page(
        title=titled("Delay margin", result),
        sentences=[*sentences, *result.attrs["remarks"].splitlines()],
        tables=[ReportTable("Result", ["", *searches] if len(searches) > 1 else [], rows)],
        charts=charts,
        details=details,
        settings=settings_tables({"": result}),
        chart_note="A point is the mean over the seeds, and its bar spans their lowest and highest value.",
    )


def titled(kind: str, result: xr.Dataset) -> str:
    """Return a page's title, with the scenario's name if the result has one."""
    scenario = result.attrs.get("scenario")
    return f"{kind} of {scenario}" if scenario else kind


def cases(values: xr.DataArray, dims: Sequence[Any]) -> Iterator[dict[Any, int]]:
    """Yield the position of each combination of the ``dims``, for ``isel``."""
    for index in np.ndindex(*(values.sizes[dim] for dim in dims)):
        yield dict(zip(dims, index))


def case_name(values: xr.DataArray, case: dict[Any, int]) -> str:
    """Name a case by its settings, as in "scheme=plain, nlp_latency=0.1"."""
    labels = {dim: values[dim].values.item(i) for dim, i in case.items()}
    return ", ".join(f"{dim}={number(label) if isinstance(label, float) else label}" for dim, label in labels.items())


def failures_table(sweep: xr.Dataset) -> ReportTable:
    """Name each run that did not reach its end, with the cause."""
    status = sweep["status"]
    messages = sweep["message"].transpose(*status.dims).values
    rows = []
    for index in map(tuple, np.argwhere(status.values != "complete")):
        rows.append([case_name(status, dict(zip(status.dims, index))), status.values[index], messages[index]])
    return ReportTable("Runs without a result", ["run", "status", "cause"], rows)


def interval_chart(title: str, middle: xr.DataArray, low: xr.DataArray, high: xr.DataArray) -> Chart:
    """Draw values with error bars against one setting, with a line for each combination of the others.

    That setting is the numeric one with the most values, if there is one.
    """
    if not middle.dims:
        middle, low, high = (values.expand_dims(case=["all"]) for values in (middle, low, high))
    x, *others = sorted(middle.dims, key=lambda dim: (middle[dim].dtype.kind not in "iuf", -middle.sizes[dim]))
    chart = Chart(title, with_units(x, middle[x].attrs.get("units")), height=300)
    is_numeric = middle[x].dtype.kind in "iuf" and np.isfinite(middle[x].values).all()
    order = np.argsort(middle[x].values) if is_numeric else np.arange(middle.sizes[x])
    places = middle[x].values[order] if is_numeric else order
    if not is_numeric:
        ticks = {"tickvals": order.tolist(), "ticktext": [plain(label) for label in middle[x].values]}
        chart.x_axis = ticks | {"range": [-0.5, len(order) - 0.5], "automargin": True}
    lines = list(cases(middle, others))
    for i, case in enumerate(lines[:_MOST_LINES]):
        y, below, above = (values.isel(case).values[order] for values in (middle, low, high))
        # Along a setting that is no number, the lines' points stand side by side.
        shift = 0 if is_numeric else 0.4 * ((i + 0.5) / min(len(lines), _MOST_LINES) - 0.5)
        trace = dots(case_name(middle, case), places + shift, y, run_colour(i), _SYMBOLS[i % len(_SYMBOLS)])
        if is_numeric:
            trace |= {"mode": "lines+markers", "line": {"color": run_colour(i), "width": 1.5}}
        else:
            trace["hovertemplate"] = trace["hovertemplate"].replace("%{x:.8~g}", "%{text}")
            trace["text"] = chart.x_axis["ticktext"]
        chart.traces.append(with_intervals(trace, below, above))
    if len(lines) > _MOST_LINES:
        chart.note = f"These are the first {_MOST_LINES} of {len(lines):,} lines. Choose others with .sel in Python."
    return chart


def _chosen_metrics(sweep: xr.Dataset, names: Sequence[str]) -> dict[str, xr.DataArray]:
    """Return the entries of the metrics to show, over the cases and the seeds. They are NaN where a run failed."""
    status = sweep["status"]
    known = [name for name in metric_names(sweep) if set(status.dims) <= set(sweep[name].dims) and name != "searched"]
    for name in names:
        errors.choice("metric", name, known)
    # A user's own metrics are stored after the standard ones, and matter more.
    default = [*(name for name in _LEADING if name in known), *(n for n in known[::-1] if n not in _DETAILS)]
    entries = metric_entries(sweep[list(dict.fromkeys(names or default))].where(status == "complete"), status.dims)
    if names:
        return entries
    telling = [
        name
        for name, values in entries.items()
        if values.notnull().any() and (name.partition("[")[0] in _LEADING or values.min() < values.max())
    ]
    return {name: entries[name] for name in telling[:_MOST_METRICS]}


def _counts(sweep: xr.Dataset) -> Iterator[str]:
    status = sweep["status"]
    seeds = status.sizes["seed"]
    yield f"The study has {counted(status.size // seeds, 'case')}, each with {counted(seeds, 'seed')}."
    complete = int((status == "complete").sum())
    missing = int((status == "missing").sum())
    failed = status.size - complete - missing
    yield f"Of its {counted(status.size, 'run')}, {complete:,} reached the end and {failed or 'none'} failed."
    if missing:
        yield f"It is unfinished: {missing:,} of them are not made yet."
    if "failed_jobs" in sweep and (sweep["failed_jobs"] > 0).any():
        yield f"Jobs failed in {counted(int((sweep['failed_jobs'] > 0).sum()), 'run')}."


def _extremes(sweep: xr.Dataset, entries: dict[str, xr.DataArray]) -> Iterator[str]:
    """State the lowest and the highest mean of the first metric, each with its time in violation."""
    for name, values in list(entries.items())[:1]:
        mean = values.mean("seed", skipna=False)
        if mean.count() < 2:
            return
        for word, find in (("lowest", np.nanargmin), ("highest", np.nanargmax)):
            case = dict(zip(mean.dims, map(int, np.unravel_index(find(mean.values), mean.shape))))
            share = float(sweep["time_in_violation"].isel(case).mean()) if "time_in_violation" in sweep else 0.0
            price = f", which violates a limit for {100 * share:.3g} % of the time" if share > 0 else ""
            yield f"The {word} mean {name} is {number(float(mean.isel(case)))}, at {case_name(mean, case)}{price}."
        if name == "accumulated_cost":
            yield SAME_COST


def _cases_table(sweep: xr.Dataset, entries: dict[str, xr.DataArray]) -> ReportTable:
    complete = (sweep["status"] == "complete").sum("seed")
    dims = complete.dims
    means = [values.mean("seed", skipna=False).transpose(*dims).values for values in entries.values()]
    labels = [complete[dim].values.tolist() for dim in dims]
    rows = []
    for index, count in np.ndenumerate(complete.values):
        settings = [values[i] for values, i in zip(labels, index)]
        rows.append([*settings, f"{count} of {sweep.sizes['seed']}", *(float(mean[index]) for mean in means)])
    return ReportTable("Means over the seeds", [*map(str, dims), "complete", *entries], rows)


def _metric_chart(name: str, values: xr.DataArray) -> Chart:
    return interval_chart(name, values.mean("seed", skipna=False), values.min("seed"), values.max("seed"))


def _margin_chart(entry: xr.Dataset) -> Chart:
    """Draw one entry of the searched metric, with the y-axis scaled to the region near its bound."""
    values = entry["searched"]
    chart = _metric_chart(entry["entry"].item(), values)
    latencies = entry[entry.attrs["setting"]].values
    bound = float(entry["bound"])
    best = float(values.max() if entry.attrs.get("higher_is_better") else values.min())
    edge = bound + (bound - best)
    chart.traces.append(line("bound", [latencies.min(), latencies.max()], [bound, bound], "black", "dash"))
    chart.traces.append(line("margin", [float(entry["margin"])] * 2, [best, edge], COLOURS[1]))
    failed = latencies[values.isnull().any("seed").values]
    if failed.size:
        chart.traces.append(dots("a run failed", failed, np.full(failed.size, edge), RED, "x"))
    if abs(edge - best) > 0:
        chart.y_axis["range"] = sorted([best - 0.05 * (edge - best), edge + 0.05 * (edge - best)])
    return chart
