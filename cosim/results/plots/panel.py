"""One variable's panel in the figure of runs.

`choose_panels` decides which variables get one. `draw_panel` draws the variable's trajectory in each run, and adds its
set-point or other reference, marks on fallback and relaxed inputs, the MPC's plans, and the bounds.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from ...base import errors
from ...base.arrays import Array
from ..metrics import setpoints
from ..schema import UNNAMED_MPC
from .bounds import draw_bounds, draw_zones, mark_violations
from .style import AMBER, COLOURS, REFERENCE, Legend, run_colour, with_units

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The variable to draw for each dimension of a run. A name that occurs along two dimensions refers to the first.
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
# For each kind of marked input, the values of ``u_source`` that it covers and the marker's style.
_MOVES: dict[str, tuple[tuple[str, ...], Any]] = {
    "fallback input": (("fallback", "held"), {"marker": "x", "color": AMBER}),
    "relaxed input": (("relaxed",), {"marker": "^", "color": "black", "markerfacecolor": "none"}),
}
_MOST_PANELS = 5
# For a panel's dimension, the variable that holds the MPC's plans and that variable's own dimension.
_PLANS = {"input": ("u_plan", "input"), "output": ("y_plan", "output"), "plant_state": ("x_plan", "state")}
# Plans are thinned out to about _FEW_PLANS. A long run shows more, so that _OVERLAPPING_PLANS of them cover any
# time, but never more than _MOST_PLANS.
_FEW_PLANS = 25
_OVERLAPPING_PLANS = 3
_MOST_PLANS = 150


class Panel(NamedTuple):
    """A variable to draw: its name, and the dimension of the run along which that name is a label."""

    dimension: str
    name: str


def choose_panels(runs: Sequence[xr.Dataset], names: Sequence[str]) -> list[Panel]:
    """Return a panel for each of ``names``.

    Without names, return the first few each of the inputs, the outputs, the other variables with a set-point, and the
    estimated parameters.
    """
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
    """Draw one variable from all the runs that have it."""
    shown = []
    for index, run in enumerate(runs):
        dimension = _dimension(run, panel)
        if dimension is not None:
            shown.append((run, dimension, run_colour(index)))
    alone = len(runs) == 1
    name = panel.name
    trajectories = [_trajectory(run, dimension, name) for run, dimension, _ in shown]
    for (run, dimension, colour), (times, values) in zip(shown, trajectories):
        held = dimension not in ("output", *_UNMEASURED)
        ax.plot(times, values, color=colour, linewidth=1.2, drawstyle="steps-post" if held else "default")
        _draw_references(ax, run, Panel(dimension, name), None if alone else colour, legend)
        if dimension == "output":
            ax.plot(run.time, run.y.sel(output=name), ".", color=colour, markersize=2, alpha=0.4)
        if dimension == "input":
            _mark_moves(ax, run, name, legend)
        units = run[f"{dimension}_units"].sel({dimension: name}).item()
        if units or not ax.get_ylabel():
            ax.set_ylabel(with_units(name, units))
    # The y-axis is scaled to the trajectories. Plans and bounds may widen it, but only by a limited fraction.
    low, high = ax.dataLim.intervaly
    if not np.isfinite(high - low):
        return
    if high - low < 1e-9 * abs(high):
        # Rounding errors are not worth magnifying.
        low -= 0.01 * abs(low)
        high += 0.01 * abs(high)
        ax.update_datalim([(0, low), (0, high)])
        ax.autoscale_view()
    for (run, dimension, colour), (_, values) in zip(shown, trajectories):
        _draw_plans(ax, run, dimension, name, COLOURS[1] if alone else colour, (low, high), legend)
        if dimension in ("output", *_UNMEASURED, "input"):
            mark_violations(ax, run, name, values, legend)
    for draw in (draw_zones, draw_bounds):
        draw(ax, [(run, colour) for run, _, colour in shown], name, (low, high), legend)


def _dimension(run: xr.Dataset, panel: Panel) -> str | None:
    """Return the dimension along which this run has the panel's variable, or None.

    A variable that is an input in one run may be a value that an outer loop writes in another.
    """
    options = (panel.dimension, "written_name")
    return next((dim for dim in options if dim in run.dims and panel.name in run[dim].values), None)


def _trajectory(run: xr.Dataset, dimension: str, name: str) -> tuple[Array, Array]:
    """Return a variable's times and values. One that is not on the plant's time grid is held to the run's end."""
    source = "p_estimator" if dimension == "parameter" and "p_estimator" in run else _SOURCES[dimension]
    values = run[source].sel({dimension: name})
    (time,) = values.dims
    if time != "time_plant":
        values = values.dropna(time)
        values = values.reindex({time: np.union1d(values[time], run.time_plant.values[-1:])}, method="ffill")
    return values[time].values, values.values


def _draw_references(ax: Axes, run: xr.Dataset, panel: Panel, colour: str | None, legend: Legend) -> None:
    """Draw what the variable is compared with: the plant's optimum, a set-point, or a parameter's true value.

    ``colour`` is the run's, or None to draw in black.
    """
    from matplotlib.lines import Line2D

    def draw(label: str, values: xr.DataArray, style: Any, own: str | None) -> None:
        ax.plot(values[values.dims[0]], values, **style | ({"color": own} if own else {}))
        legend[label] = Line2D([], [], **style)

    dimension, name = panel
    if dimension == "input" and "u_optimum" in run:
        draw("the plant's optimum", run.u_optimum.sel(input=name), REFERENCE, None)
    if dimension in ("output", *_UNMEASURED) and name in setpoints(run):
        draw("set-point", setpoints(run)[name], _SETPOINT, colour)
    if dimension == "parameter":
        true_value = run.p_plant.sel(parameter=name)
        if true_value.notnull().any():
            draw("the plant's parameter", true_value, REFERENCE | {"linestyle": "-."}, colour)


def _mark_moves(ax: Axes, run: xr.Dataset, name: str, legend: Legend) -> None:
    """Mark the MPC's fallback and relaxed inputs, each at the time when it reached the plant.

    An input that never reached the plant is marked at its sample.
    """
    from matplotlib.lines import Line2D

    if "input_controller" in run and run.input_controller.sel(input=name) != UNNAMED_MPC:
        return
    times = run.time_plant.values
    applied = run.u_plant.sel(input=name).values
    delays = run.feedback_delay.values
    longest = np.fmax.reduce(delays, initial=0.0) + run.attrs["period"]
    for label, (sources, style) in _MOVES.items():
        chosen = np.isin(run.u_source, sources)
        if not chosen.any():
            continue
        at = run.time.values[chosen] + np.nan_to_num(delays[chosen])
        moves = run.u.sel(input=name).values[chosen]
        # The feedback delay may be unknown, so look for the first time soon after at which the plant had this input.
        firsts, lasts = np.searchsorted(times, [at - 1e-9 * longest, at + longest])
        for i, (first, last) in enumerate(zip(firsts, lasts)):
            acting = np.flatnonzero(applied[first:last] == moves[i])
            if acting.size:
                at[i] = times[first + acting[0]]
        # Hundreds of marks would hide the trajectory.
        size = 5.0 if len(at) <= 30 else 2.5
        ax.plot(at, moves, linestyle="none", markersize=size, markeredgewidth=size / 5, **style)
        legend[label] = Line2D([], [], linestyle="none", markersize=5, **style)


def _draw_plans(
    ax: Axes, run: xr.Dataset, dimension: str, name: str, colour: str, extent: tuple[float, float], legend: Legend
) -> None:
    """Draw the MPC's open-loop predictions of the variable as thin lines, if the run has stored them.

    ``extent`` is the lowest and highest value of the trajectories. The plans may widen the y-axis by at most that range
    on either side.
    """
    from matplotlib.collections import LineCollection
    from matplotlib.lines import Line2D

    variable, along = _PLANS.get(dimension, ("", ""))
    if variable not in run or name not in run[along].values:
        return
    # One row for each sample, and one column for each stage of the horizon.
    values = run[variable].sel({along: name}).values
    rows = np.flatnonzero(np.isfinite(values).any(axis=1))
    if not rows.size:
        return
    stride = min(math.ceil(len(rows) / _FEW_PLANS), math.ceil((run.sizes["stage"] - 1) / _OVERLAPPING_PLANS))
    stride = max(stride, math.ceil(len(rows) / _MOST_PLANS))
    times = run.plan_time.values[rows[::stride]]
    values = values[rows[::stride]]
    if dimension == "input":
        # Doubling each point turns the line into a staircase.
        times = times.repeat(2, axis=1)[:, 1:-1]
        values = values.repeat(2, axis=1)[:, :-2]
    lines = [line[np.isfinite(line).all(axis=1)] for line in np.stack((times, values), axis=2)]
    ax.add_collection(LineCollection(lines, colors=colour, linewidths=0.8, alpha=0.5, zorder=1.8), autolim=False)
    legend["plans"] = Line2D([], [], color=colour, linewidth=0.8, alpha=0.5)
    shown = values[times <= float(run.time_plant[-1])]
    if dimension == "plant_state":
        # The plans start from the model's state, which a disturbance or a wrong model keeps apart from the plant's.
        estimate = run.x_hat.sel(state=name).values
        (legend["the model's state"],) = ax.plot(run.time, estimate, color=colour, linewidth=1.0, linestyle="--")
        extent = np.fmin.reduce(estimate, initial=extent[0]), np.fmax.reduce(estimate, initial=extent[1])
    shown = shown[np.isfinite(shown)]
    if shown.size:
        reach = (extent[1] - extent[0]) or np.inf
        ends = np.clip([shown.min(), shown.max()], extent[0] - reach, extent[1] + reach)
        ax.update_datalim([(0, end) for end in ends])
        ax.autoscale_view()
