"""The chart of the jobs and packets of runs, with a lane for each process and each link.

A job is a bar from its start to its end, and a packet a bar from sending to arrival. Several runs share each lane's
height. A run may have more jobs than a browser can draw. Those that went wrong then have an allowance of their own, so
that the ordinary ones never crowd them out.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..results.plots.lanes import Lane, choose_lanes
from ..results.plots.style import AMBER, GREY, RED, run_colour, shortened
from ..results.resources import packets_by_link
from .charts import Chart, Trace, hover_text, plain
from .page import number
from .thinning import fair_share, largest_per_interval

_TROUBLE_COLOURS = {"late": AMBER, "failed": RED, "skipped": GREY, "lost": RED}
_MOST_ORDINARY = 3_000
_MOST_TROUBLED = 8_000
# The columns that a hover label shows, with their words.
_TIMES = {
    "release": "released at",
    "sent": "sent at",
    "start": "started at",
    "end": "ended at",
    "arrival": "arrived at",
    "published": "took effect at",
    "latency": "computed for",
}
_FACTS = ("processor", "solver", "iterations", "residual")
# The share of a lane's height that its bars fill. Its name stands in the rest.
_FILLED = 0.55


class _Events(NamedTuple):
    """The jobs or packets of one status in one lane, of the run with this index."""

    run: int
    lane: Lane
    status: str
    rows: pd.DataFrame


def timing_chart(runs: Mapping[str, xr.Dataset], x_label: str) -> Chart:
    """Return the chart of the labelled runs."""
    every = list(runs.values())
    groups = [group for index, run in enumerate(every) for group in _events(index, run)]
    used = dict.fromkeys(group.lane for group in groups)
    lanes = [lane for lane in dict.fromkeys([*choose_lanes(every), *used]) if lane in used]
    lane_pixels = 28 + 10 * min(len(runs), 8)
    title = "jobs and packets" if any(lane.kind == "link" for lane in lanes) else "jobs"
    chart = Chart(title, x_label, on_time_axis=True, height=80 + lane_pixels * max(len(lanes), 1))
    chart.y_axis = {"range": [len(lanes), 0], "visible": False, "fixedrange": True}
    for place, lane in enumerate(lanes):
        name = shortened(lane.label if lane.kind == "process" else f"link {lane.label}", 40)
        position = {"xref": "paper", "x": 0, "xanchor": "left", "y": place + 1 - _FILLED, "yanchor": "bottom"}
        chart.annotations.append({"text": plain(name), "showarrow": False, "borderpad": 0} | position)
    width = _FILLED / len(runs)
    left_out: dict[str, int] = {}
    for is_trouble, total in ((False, _MOST_ORDINARY), (True, _MOST_TROUBLED)):
        chosen = [group for group in groups if (group.status in _TROUBLE_COLOURS) == is_trouble]
        most = fair_share([len(group.rows) for group in chosen], total)
        # The rarest status is drawn last, on top of the others.
        for group in sorted(chosen, key=lambda group: -len(group.rows) if is_trouble else 0):
            rows = group.rows
            if len(rows) > most:
                rows = rows.iloc[largest_per_interval(rows["from"].values, rows["length"].values, most)]
                left_out[group.status] = left_out.get(group.status, 0) + len(group.rows) - len(rows)
            middle = lanes.index(group.lane) + 1 - _FILLED + (group.run + 0.5) * width
            label = list(runs)[group.run] if len(runs) > 1 else ""
            bars = _bars(group._replace(rows=rows), label, every[group.run].time.attrs["units"])
            size = {"width": 0.9 * width, "meta": {"pixels": 0.6 * width * lane_pixels}}
            chart.traces.append(bars | size | {"y": np.full(len(rows), middle)})
    if left_out:
        counts = ", ".join(f"{count:,} {status}" for status, count in left_out.items())
        chart.note = f"There are too many to draw, so each short interval shows its longest. Left out: {counts}."
    return chart


def _events(index: int, run: xr.Dataset) -> Iterator[_Events]:
    """Group a run's jobs and packets. The columns ``from`` and ``length`` give their bars."""
    columns = [str(name) for name in run.data_vars if run[name].dims == ("job",)]
    jobs = pd.DataFrame({name.removeprefix("job_"): run[name].values for name in columns})
    # A job that never started is drawn at its release.
    jobs["from"] = jobs["start"].fillna(jobs["release"])
    jobs["length"] = (jobs["end"] - jobs["from"]).fillna(0.0)
    for (task, status), rows in jobs.groupby(["task", "status"]):
        yield _Events(index, Lane("process", task), status, rows)
    for link, packets in (packets_by_link(run) if "link" in run.dims else {}).items():
        bars = {"from": packets["sent"], "length": (packets["arrival"] - packets["sent"]).fillna(0.0)}
        for is_lost, rows in packets.assign(**bars).groupby("lost"):
            yield _Events(index, Lane("link", link), "lost" if is_lost else "ok", rows)


def _bars(group: _Events, label: str, units: str) -> Trace:
    colour = _TROUBLE_COLOURS.get(group.status, run_colour(group.run))
    heading = f"{'job of' if group.lane.kind == 'process' else 'packet on'} {group.lane.label}: {group.status}"
    labels = [shortened(label, 40), shortened(heading, 80)]
    return {
        "type": "bar",
        "orientation": "h",
        "name": group.status if group.status in _TROUBLE_COLOURS else label or "ok",
        "base": group.rows["from"].tolist(),
        "x": group.rows["length"].to_numpy(),
        "marker": {"color": colour},
        "hovertext": [hover_text([*labels, *_details(row, units)]) for row in group.rows.to_dict("records")],
        "hoverinfo": "text",
    }


def _details(row: Mapping[str, Any], units: str) -> Iterator[str]:
    """Yield the lines of a hover label, for what is known of the job or packet."""
    known = {name: value for name, value in row.items() if value != "" and not pd.isna(value)}
    yield from (f"{words} {known[name]:.8g} {units}" for name, words in _TIMES.items() if name in known)
    for name in (name for name in _FACTS if name in known):
        yield f"{name} {known[name] if isinstance(known[name], str) else number(known[name])}"
    yield known.get("message", "")
