"""The timing chart of runs: a Gantt chart with a lane for each process, processor, link and bus.

A process's lane has a bar for each job, and that of a processor or a bus a bar wherever it is busy. In a link's lane,
each packet is a line from the top, when it is sent, to the bottom, when it arrives. So the lines of packets that
overtake each other cross. A lost packet is a cross at the time it was sent. Several runs share each lane's height.

The chart is drawn twice: for the whole run, and enlarged for a few samples.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from ...base.arrays import Array
from ..controllers import mpc_processes, named_mpcs, processes
from ..resources import frame_starts
from .style import AMBER, GREY, RED, Legend, literal, run_colour, shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STATUS_COLOURS = {"late": AMBER, "failed": RED, "skipped": GREY}
_LOST: Any = {"linestyle": "none", "marker": "x", "color": RED}
_KINDS = ("process", "processor", "link", "bus")
_ENLARGED_SAMPLES = 8
_LONGEST_LABEL = 28


class Lane(NamedTuple):
    """A lane of one of the ``_KINDS``. ``label`` is the name of a process or link, or the number of a resource."""

    kind: str
    label: Any


class _Band(NamedTuple):
    """One run's share of a lane: its place on the y-axis, which points down, and how to draw in it."""

    top: float
    height: float
    colour: str
    is_enlarged: bool


def choose_lanes(runs: Sequence[xr.Dataset]) -> list[Lane]:
    """Return the lanes of all the runs, by kind. Of several MPCs, the processes that have no jobs are left out."""
    lanes = []
    for run in runs:
        idle = set(mpc_processes(run)) - set(run.job_task.values.tolist()) if len(named_mpcs(run)) > 1 else set()
        lanes += [Lane("process", name) for name in processes(run) if name not in idle]
        lanes += [Lane(kind, label) for kind in _KINDS[1:] for label in run.indexes.get(kind, ())]
    return sorted(dict.fromkeys(lanes), key=lambda lane: _KINDS.index(lane.kind))


def draw_timing(whole: Axes, detail: Axes, runs: Sequence[xr.Dataset], lanes: list[Lane], legend: Legend) -> None:
    """Draw the chart twice: all of it in ``whole``, and a few samples in ``detail``."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    share = 0.8 / len(runs)
    for ax in (whole, detail):
        for index, run in enumerate(runs):
            for place, lane in enumerate(lanes):
                band = _Band(place - 0.4 + index * share, 0.9 * share, run_colour(index), ax is detail)
                _draw_lane(ax, run, lane, band)
        _label_lanes(ax, lanes)
    _zoom(detail, whole, max(runs, key=lambda run: run.attrs["period"]))
    subject = "jobs and packets" if any(lane.kind == "link" for lane in lanes) else "jobs"
    whole.set_title(subject, loc="left", fontsize="medium")
    detail.set_title(f"{subject} in the shaded stretch; thin lines mark the samples", loc="left", fontsize="medium")
    for status, shade in _STATUS_COLOURS.items():
        if any((run.job_status.values == status).any() for run in runs):
            legend[f"{status} job"] = Patch(color=shade)
    if any("link" in run.dims for run in runs):
        legend["packet, from sending to arrival"] = Line2D(
            [], [], color=run_colour(0), linestyle="none", marker=(2, 0, 40), markersize=11
        )
    if any("link" in run.dims and run.packet_lost.any() for run in runs):
        legend["lost packet"] = Line2D([], [], markersize=5, **_LOST)


def _label_lanes(ax: Axes, lanes: list[Lane]) -> None:
    """Name the lanes, and separate their kinds by lines."""
    labels = [
        lane.label if lane.kind == "process" else shortened(f"{lane.kind} {lane.label}", _LONGEST_LABEL)
        for lane in lanes
    ]
    ax.set_yticks(range(len(lanes)), [literal(label) for label in labels])
    ax.set_ylim(len(lanes) - 0.5, -0.5)
    ax.grid(False)
    for place in range(1, len(lanes)):
        if lanes[place].kind != lanes[place - 1].kind:
            ax.axhline(place - 0.54, color="black", linewidth=0.5)


def _draw_lane(ax: Axes, run: xr.Dataset, lane: Lane, band: _Band) -> None:
    if lane.kind == "process":
        _draw_jobs(ax, run, lane.label, band)
    elif lane.label not in run.indexes.get(lane.kind, ()):
        return
    elif lane.kind == "processor":
        # A job that is pre-empted leaves its core to another, so the processor is busy from any job's start to its end.
        chosen = (run.job_processor.values == lane.label) & np.isfinite(run.job_end.values)
        starts = run.job_start.values[chosen]
        _draw_bars(ax, starts, run.job_end.values[chosen] - starts, band)
    elif lane.kind == "bus":
        starts = frame_starts(run, lane.label)
        _draw_bars(ax, starts, np.full(len(starts), run.bus_frame_time.sel(bus=lane.label).item()), band)
    else:
        _draw_packets(ax, run, lane.label, band)


def _draw_jobs(ax: Axes, run: xr.Dataset, process: str, band: _Band) -> None:
    """Draw a process's jobs from start to end, coloured by status. One that never started is drawn at its release."""
    is_own = run.job_task.values == process
    starts = np.where(np.isnan(run.job_start.values), run.job_release.values, run.job_start.values)
    lengths = np.nan_to_num(run.job_end.values - starts)
    for status, shade in ({"ok": band.colour} | _STATUS_COLOURS).items():
        chosen = is_own & (run.job_status.values == status)
        _draw_bars(ax, starts[chosen], lengths[chosen], band._replace(colour=shade))


def _draw_bars(ax: Axes, starts: Array, lengths: Array, band: _Band) -> None:
    """Draw bars with an edge, which keeps one of zero length visible."""
    bars = list(zip(starts, lengths))
    edge = 1.5 if band.is_enlarged else 0.5
    ax.broken_barh(bars, (band.top, band.height), facecolor=band.colour, edgecolor=band.colour, linewidth=edge)


def _draw_packets(ax: Axes, run: xr.Dataset, link: str, band: _Band) -> None:
    from matplotlib.collections import LineCollection

    is_own = run.packet_link.values == link
    sent = run.packet_sent.values[is_own]
    arrivals = run.packet_arrival.values[is_own]
    bottom = band.top + band.height
    lines = [((start, band.top), (end, bottom)) for start, end in zip(sent, arrivals) if np.isfinite(end)]
    width = 1.2 if band.is_enlarged else 0.6
    ax.add_collection(LineCollection(lines, colors=band.colour, linewidths=width), autolim=False)
    lost = sent[run.packet_lost.values[is_own]]
    middle = np.full(len(lost), band.top + band.height / 2)
    ax.plot(lost, middle, markersize=5 if band.is_enlarged else 3.5, markeredgewidth=width + 0.2, **_LOST)


def _zoom(detail: Axes, whole: Axes, run: xr.Dataset) -> None:
    """Limit ``detail`` to a few samples, and shade them in ``whole``.

    They lie around the first late, failed or skipped job, or else the first lost packet, or else the first modifier
    job, or else at the start.
    """
    period = run.attrs["period"]
    end = whole.get_xlim()[1]
    releases = run.job_release.values
    modifiers = [process for process, (_, bare) in mpc_processes(run).items() if bare == "modifiers"]
    notable: list[Any] = [
        releases[run.job_status.values != "ok"],
        run.packet_sent.values[run.packet_lost.values] if "link" in run.dims else [],
        releases[np.isin(run.job_task.values, modifiers)],
    ]
    centre = next((times[0] for times in notable if len(times)), 0.0)
    left = max((centre // period - 2) * period, 0.0) - period / 10
    right = min(left + _ENLARGED_SAMPLES * period, end + period)
    detail.set_xlim(left, right)
    for sample in np.arange(np.ceil(left / period), right / period):
        detail.axvline(sample * period, color="black", alpha=0.2, linewidth=0.7, zorder=0)
    whole.axvspan(left, right, color="black", alpha=0.12, linewidth=0, zorder=0)
