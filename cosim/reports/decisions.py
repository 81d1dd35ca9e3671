"""The reports of the results that end in a decision: a comparison of cases, and a tuning."""

from __future__ import annotations

import json
from collections.abc import Iterator

import numpy as np
import xarray as xr

from ..base.errors import listing
from ..results.comparison import case_name, comparison_rows, is_reference, left_out_runs, reference_name
from ..results.plots.comparison import comparison_table
from ..results.plots.style import AMBER, COLOURS, GREY, RED
from ..results.plots.tuning import score_range, tuning_lines
from .charts import Chart, dots, hover_text, line, plain
from .page import Page, ReportTable, counted, settings_tables
from .studies import failures_table, interval_chart, titled

# More cases than this are only counted in the opening sentences.
_MOST_STATED = 3


def comparison_page(comparison: xr.Dataset) -> Page:
    """Return the report of a result of `compare`."""
    table = comparison_table(comparison)
    is_relative = comparison.attrs["relative"]
    title = f"change in {comparison.attrs['metric']}{' (%)' if is_relative else ''}"
    scale = 100 if is_relative else 1
    chart = interval_chart(title, *(scale * comparison[name] for name in ("change", "low", "high")))
    chart.y_axis |= {"zeroline": True, "zerolinecolor": "black", "rangemode": "tozero"}
    return Page(
        title=titled("Comparison", comparison),
        sentences=list(_verdicts(comparison, table.values.tolist())),
        tables=[ReportTable(f"The {title}", table.columns.tolist(), table.values.tolist())],
        charts=[chart],
        settings=settings_tables({"": comparison}),
        chart_note="A point is the mean change, and its bar the 95 % confidence interval.",
    )


def _verdicts(comparison: xr.Dataset, texts: list[list[str]]) -> Iterator[str]:
    """Say which cases differ from the reference. ``texts`` are the rows of the printed table."""
    attrs = comparison.attrs
    seeds = counted(int(attrs["seeds"]), "seed")
    yield f"The metric {attrs['metric']} is compared with that of {reference_name(comparison)}, in pairs over {seeds}."
    rows = [(case, row) for case, row in comparison_rows(comparison) if not is_reference(comparison, case)]
    verdicts = [_verdict(row["low"], row["high"]) for _, row in rows]
    if len(rows) <= _MOST_STATED:
        for (case, _), verdict, (*_, change, interval, _) in zip(rows, verdicts, texts):
            yield f"At {case_name(case)} it is {verdict} (change: {change}; 95 % interval: {interval})."
    else:
        counts = [f"{verdict} in {counted(verdicts.count(verdict), 'case')}" for verdict in dict.fromkeys(verdicts)]
        yield f"By the 95 % intervals, it is {', '.join(counts)}."
    if left_out_runs(comparison):
        yield f"Runs were left out, which may flatter their cases: {listing(left_out_runs(comparison), 8)}."


def _verdict(low: float, high: float) -> str:
    if np.isnan(low):
        return "undecided"
    if high < 0:
        return "lower"
    return "higher" if low > 0 else "not shown to differ"


def tuning_page(result: xr.Dataset) -> Page:
    """Return the report of a result of `tune`."""
    lines = tuning_lines(result)
    facts = dict(lines)
    space = json.loads(result.attrs["space"])
    sentences = [f"The tuning sought {facts['goal']}, in {counted(result.sizes['trial'], 'trial')}."]
    if "score" in facts:
        sentences.append(f"The best setting is {facts['best']}. It scores {facts['score']}.")
    else:
        sentences.append("It found no setting to recommend.")
    # Feasible trials come first, each group from the best score down, and failed trials last.
    sign = -1 if result.attrs["higher_is_better"] else 1
    ranked = result.isel(trial=np.lexsort((sign * result["score"].values, ~result["feasible"].values)))
    columns = ["trial", *space, "score", "feasible", "failure"]
    trials = list(zip(*(ranked[name].values.tolist() for name in columns)))
    charts = [_trials_chart(result, name) for name in ("trial", *space)]
    for chart, allowed in zip(charts[1:], space.values()):
        if isinstance(allowed, dict) and allowed["log"]:
            chart.x_axis["type"] = "log"
    return Page(
        title=titled("Tuning", result),
        sentences=[*sentences, *result.attrs["remarks"].splitlines()],
        tables=[ReportTable("Result", [], [row for row in lines if row[0] != "warning"])],
        charts=charts,
        details=[ReportTable("Trials, the best first", columns, trials), failures_table(result)],
        settings=settings_tables({"": result}),
        chart_note="The y-axis covers the better trials. The others are marked along its worse edge.",
    )


def _trials_chart(result: xr.Dataset, name: str) -> Chart:
    """Draw the trials' scores against their number or one tuned setting."""
    chart = Chart(f"mean {result.attrs['metric']} against {name}", name, height=280)
    low, high = score_range(result)
    chart.y_axis["range"] = [low, high]
    across = result[name].values
    if across.dtype.kind not in "iuf":
        labels, across = np.unique(across.astype(str), return_inverse=True)
        chart.x_axis = {"tickvals": list(range(len(labels))), "ticktext": [plain(label) for label in labels]}
    scores = result["score"].values
    feasible = result["feasible"].values
    is_profit = result.attrs["higher_is_better"]
    inside = (low <= scores) & (scores <= high)
    is_best = result["trial"].values == float(result["chosen_trial"])
    edge = np.full(scores.shape, low + (0.03 if is_profit else 0.97) * (high - low))
    fresh = np.full(scores.shape, float(result["fresh_score"]))
    if name == "trial":
        best_so_far = (np.fmax if is_profit else np.fmin).accumulate(np.where(feasible, scores, np.nan))
        chart.traces.append(line("best so far", across, best_so_far, "black", shape="hv"))
    shown = ["trial", *json.loads(result.attrs["space"]), "score"]
    details = [[f"{key} = {value}" for value in result[key].values.tolist()] for key in shown]
    hovers = np.array([hover_text(lines) for lines in zip(*details, result["failure"].values)])
    for label, chosen, heights, colour, symbol in (
        ("trial", inside & feasible, scores, COLOURS[0], "circle"),
        ("beyond the limits", inside & ~feasible, scores, GREY, "circle-open"),
        ("off the scale", ~inside & ~np.isnan(scores), edge, GREY, "triangle-down" if is_profit else "triangle-up"),
        ("failed", np.isnan(scores), edge, RED, "x"),
        ("best", is_best, scores, AMBER, "star"),
    ):
        if chosen.any():
            trace = dots(label, across[chosen], heights[chosen], colour, symbol, 14 if label == "best" else 7)
            chart.traces.append(trace | {"text": hovers[chosen].tolist(), "hovertemplate": "%{text}<extra></extra>"})
    if np.isfinite(fresh[is_best]).any():
        chart.traces.append(dots("best, on fresh seeds", across[is_best], fresh[is_best], COLOURS[1], "diamond"))
    return chart
