"""One variable's panel: its course in each run, what it should follow, and the moves that were not as planned."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from ...base import errors
from ...base.arrays import Array
from ..metrics import setpoints
from ..schema import THE_MPC_WRITES
from .bounds import draw_bounds, draw_zones, mark_violations
from .style import AMBER, COLOURS, REFERENCE, Legend, with_units

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A name that two dimensions have means the first.
_SOURCES = {
    "input": "u_plant",
    "output": "y_plant",
    "plant_state": "x_plant",
    "plant_algebraic": "z_plant",
    "parameter": "p_hat",
    "signal": "signals",
    "written_name": "written",
}
_UNMEASURED = ("plant_state", "plant_algebraic")
_SETPOINT: Any = REFERENCE | {"linestyle": ":", "linewidth": 1.1}
_MOVES: dict[str, tuple[tuple[str, ...], Any]] = {
    "fallback input": (("fallback", "held"), {"marker": "x", "color": AMBER}),
    "relaxed input": (("relaxed",), {"marker": "^", "color": "black", "markerfacecolor": "none"}),
}
_MOST_PANELS = 5
_PLANS = {"input": ("u_plan", "input"), "output": ("y_plan", "output"), "plant_state": ("x_plan", "state")}
# A short run shows up to the first number of plans. A long one shows more, so that they go on overlapping.
_FEW, _MOST, _OVERLAPPING = 25, 150, 3


class Panel(NamedTuple):
    dimension: str
    name: str


def choose_panels(runs: Sequence[xr.Dataset], names: Sequence[str]) -> list[Panel]:
    found = [Panel(dim, str(name)) for dim in _SOURCES for run in runs if dim in run.dims for name in run[dim].values]
    found = list(dict.fromkeys(found))
    dimension = {name: dim for dim, name in reversed(found)}
    if not names:
        inputs, outputs, parameters = (
            [panel for panel in found if panel.dimension == dim] for dim in ("input", "output", "parameter")
        )
        tracked = dict.fromkeys(name for run in runs for name in setpoints(run))
        others = [Panel(dimension[name], name) for name in tracked if dimension[name] in _UNMEASURED]
        return [panel for group in (inputs, outputs, others, parameters) for panel in group[:_MOST_PANELS]]
    for name in names:
        errors.choice("signal", name, dimension)
    return [Panel(dimension[name], name) for name in names]


def draw_panel(ax: Axes, runs: Sequence[xr.Dataset], panel: Panel, legend: Legend) -> None:
    shown = []
    for index, run in enumerate(runs):
        if (dimension := _dimension(run, panel)) is not None:
            shown.append((run, dimension, COLOURS[index % len(COLOURS)]))
    alone, name = len(runs) == 1, panel.name
    courses = [_course(run, dimension, name) for run, dimension, _ in shown]
    for (run, dimension, colour), (times, values) in zip(shown, courses):
        held = dimension not in ("output", *_UNMEASURED)
        ax.plot(times, values, color=colour, linewidth=1.2, drawstyle="steps-post" if held else "default")
        _references(ax, run, Panel(dimension, name), None if alone else colour, legend)
        if dimension == "output":
            ax.plot(run.time, run.y.sel(output=name), ".", color=colour, markersize=2, alpha=0.4)
        if dimension == "input":
            _mark_moves(ax, run, name, legend)
        if (units := run[f"{dimension}_units"].sel({dimension: name}).item()) or not ax.get_ylabel():
            ax.set_ylabel(with_units(name, units))
    # The courses alone set the scale. Plans and bounds may widen it, each by a limited share of it.
    low, high = ax.dataLim.intervaly
    if not np.isfinite(high - low):
        return
    if high - low < 1e-9 * abs(high):
        # Rounding errors are not worth magnifying.
        low, high = low - 0.01 * abs(low), high + 0.01 * abs(high)
        ax.update_datalim([(0, low), (0, high)])
        ax.autoscale_view()
    for (run, dimension, colour), (_, values) in zip(shown, courses):
        draw_plans(ax, run, dimension, name, COLOURS[1] if alone else colour, (low, high), legend)
        if dimension in ("output", *_UNMEASURED, "input"):
            mark_violations(ax, run, name, values, legend)
    for draw in (draw_zones, draw_bounds):
        draw(ax, [(run, colour) for run, _, colour in shown], name, (low, high), legend)


def _dimension(run: xr.Dataset, panel: Panel) -> str | None:
    """What is an MPC's input in one run may be written by an outer loop in another."""
    options = (panel.dimension, "written_name")
    return next((dim for dim in options if dim in run.dims and panel.name in run[dim].values), None)


def _course(run: xr.Dataset, dimension: str, name: str) -> tuple[Array, Array]:
    source = "p_estimator" if dimension == "parameter" and "p_estimator" in run else _SOURCES[dimension]
    values = run[source].sel({dimension: name})
    (time,) = values.dims
    if time != "time_plant":
        values = values.dropna(time)
        values = values.reindex({time: np.union1d(values[time], run.time_plant.values[-1:])}, method="ffill")
    return values[time].values, values.values


def _references(ax: Axes, run: xr.Dataset, panel: Panel, colour: str | None, legend: Legend) -> None:
    from matplotlib.lines import Line2D

    def draw(label: str, values: xr.DataArray, style: Any, own: str | None) -> None:
        ax.plot(values[values.dims[0]], values, **style | ({"color": own} if own else {}))
        legend[label] = Line2D([], [], **style)

    dimension, name = panel
    if dimension == "input" and "u_optimum" in run:
        draw("the plant's optimum", run.u_optimum.sel(input=name), REFERENCE, None)
    if dimension in ("output", *_UNMEASURED) and name in setpoints(run):
        draw("set-point", setpoints(run)[name], _SETPOINT, colour)
    if dimension == "parameter" and (true := run.p_plant.sel(parameter=name)).notnull().any():
        draw("the plant's parameter", true, REFERENCE | {"linestyle": "-."}, colour)


def _mark_moves(ax: Axes, run: xr.Dataset, name: str, legend: Legend) -> None:
    """Each mark is where its input began to act, or else at its sample."""
    from matplotlib.lines import Line2D

    if "input_controller" in run and run.input_controller.sel(input=name) != THE_MPC_WRITES:
        return
    times, in_force = run.time_plant.values, run.u_plant.sel(input=name).values
    delays = run.feedback_delay.values
    longest = np.fmax.reduce(delays, initial=0.0) + run.attrs["period"]
    for label, (sources, style) in _MOVES.items():
        if not (chosen := np.isin(run.u_source, sources)).any():
            continue
        at, moves = run.time.values[chosen] + np.nan_to_num(delays[chosen]), run.u.sel(input=name).values[chosen]
        firsts, lasts = np.searchsorted(times, [at - 1e-9 * longest, at + longest])
        for i, (first, last) in enumerate(zip(firsts, lasts)):
            if (acting := np.flatnonzero(in_force[first:last] == moves[i])).size:
                at[i] = times[first + acting[0]]
        # Hundreds of marks would hide the course.
        size = 5.0 if len(at) <= 30 else 2.5
        ax.plot(at, moves, linestyle="none", markersize=size, markeredgewidth=size / 5, **style)
        legend[label] = Line2D([], [], linestyle="none", markersize=5, **style)


def draw_plans(
    ax: Axes, run: xr.Dataset, dimension: str, name: str, colour: str, course: tuple[float, float], legend: Legend
) -> None:
    """The plans widen the view by at most the range of the ``course``, on either side."""
    from matplotlib.collections import LineCollection
    from matplotlib.lines import Line2D

    variable, along = _PLANS.get(dimension, ("", ""))
    if variable not in run or name not in run[along].values:
        return
    times, values = run.plan_time.values, run[variable].sel({along: name}).values
    if not (rows := np.flatnonzero(np.isfinite(values).any(axis=1))).size:
        return
    overlapping = math.ceil((run.sizes["stage"] - 1) / _OVERLAPPING)
    rows = rows[:: max(min(math.ceil(len(rows) / _FEW), overlapping), math.ceil(len(rows) / _MOST))]
    times, values = times[rows], values[rows]
    if dimension == "input":
        times, values = times.repeat(2, axis=1)[:, 1:-1], values.repeat(2, axis=1)[:, :-2]
    lines = [line[np.isfinite(line).all(axis=1)] for line in np.stack((times, values), axis=2)]
    ax.add_collection(LineCollection(lines, colors=colour, linewidths=0.8, alpha=0.5, zorder=1.8), autolim=False)
    legend["plans"] = Line2D([], [], color=colour, linewidth=0.8, alpha=0.5)
    shown = values[times <= float(run.time_plant[-1])]
    if dimension == "plant_state":
        # The plans start from the model's state, which a disturbance or a wrong model keeps apart from the plant's.
        estimate = run.x_hat.sel(state=name).values
        (legend["the model's state"],) = ax.plot(run.time, estimate, color=colour, linewidth=1.0, linestyle="--")
        course = np.fmin.reduce(estimate, initial=course[0]), np.fmax.reduce(estimate, initial=course[1])
    if (shown := shown[np.isfinite(shown)]).size:
        reach = (course[1] - course[0]) or np.inf
        ends = np.clip([shown.min(), shown.max()], course[0] - reach, course[1] + reach)
        ax.update_datalim([(0, end) for end in ends])
        ax.autoscale_view()
