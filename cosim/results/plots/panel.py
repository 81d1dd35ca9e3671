"""One variable's panel in the figure of runs.

`choose_panels` decides which variables get one. `draw_panel` draws the variable's trajectory in each run, and adds its
set-point or other reference, marks on fallback and relaxed inputs, the MPC's plans, and the bounds. What belongs to
one MPC is taken from that MPC's part of the run.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from ...base import errors
from ...base.arrays import Array
from ..controllers import named_mpcs, select_controller
from ..metrics import setpoints
from ..schema import UNNAMED_MPC
from .bounds import draw_bounds, draw_zones, mark_violations
from .style import AMBER, COLOURS, GREY, REFERENCE, Legend, literal, run_colour, with_units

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
    "disturbance": "disturbances",
    "modifier_entry": "modifier_entries",
}
# The dimensions that `_with_corrections` adds.
_CORRECTIONS = ("disturbance", "modifier_entry")
_UNMEASURED = ("plant_state", "plant_algebraic")
_SETPOINT: Any = REFERENCE | {"linestyle": ":", "linewidth": 1.1}
_ESTIMATE: Any = {"linestyle": (0, (3, 1)), "linewidth": 1.2, "drawstyle": "steps-post"}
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


class PlottedRun(NamedTuple):
    """A ``whole`` run, and the ``parts`` that `select_controller` gives for its MPCs, by name.

    A run that has no MPC with a name is its own only part.
    """

    whole: xr.Dataset
    parts: dict[str, xr.Dataset]


def with_mpc_parts(run: xr.Dataset) -> PlottedRun:
    """Return the run with its parts. With several MPCs, the label of each estimate begins with its MPC's name."""
    parts = {name: select_controller(run, name) for name in named_mpcs(run)} or {"": run}
    for name, part in parts.items():
        part = _with_corrections(part)
        if len(parts) > 1:
            estimated = [dim for dim in ("parameter", *_CORRECTIONS) if dim in part.dims]
            part = part.assign_coords({dim: [f"{name}.{label}" for label in part[dim].values] for dim in estimated})
        parts[name] = part
    return PlottedRun(run, parts)


def _with_corrections(run: xr.Dataset) -> xr.Dataset:
    """Add the MPC's disturbance estimates and modifiers along dimensions whose labels can name panels.

    These are "disturbance of OUTPUT" and "modifier of OUTPUT by INPUT". One that is always zero is left out.
    """
    series: dict[str, dict[str, xr.DataArray]] = {dim: {} for dim in _CORRECTIONS}
    for output in run.output.values if "d_hat" in run else ():
        series["disturbance"][f"disturbance of {output}"] = run.d_hat.sel(output=output, drop=True)
        for name in run.input.values if "modifier" in run and run.modifier.size else ():
            modifier = run.modifier.sel(output=output, input=name, drop=True)
            series["modifier_entry"][f"modifier of {output} by {name}"] = modifier
    for dim, by_label in series.items():
        nonzero = {label: values for label, values in by_label.items() if np.nan_to_num(values.values).any()}
        if nonzero:
            run = run.assign({_SOURCES[dim]: xr.Dataset(nonzero).to_dataarray(dim)})
            run = run.assign_coords({f"{dim}_units": (dim, [""] * len(nonzero))})
    return run


def choose_panels(plotted: Sequence[PlottedRun], names: Sequence[str]) -> list[Panel]:
    """Return a panel for each of ``names``.

    Without names, return the first few each of the inputs, the outputs, the other variables with a set-point, and the
    estimated parameters. With several MPCs, their disturbance estimates and modifiers follow.
    """
    runs = [run for whole, parts in plotted for run in (whole, *parts.values())]
    found = [Panel(dim, str(name)) for dim in _SOURCES for run in runs if dim in run.dims for name in run[dim].values]
    found = list(dict.fromkeys(found))
    dimension = {name: dim for dim, name in reversed(found)}
    if not names:
        inputs, outputs, parameters, *corrections = (
            [panel for panel in found if panel.dimension == dim]
            for dim in ("input", "output", "parameter", *_CORRECTIONS)
        )
        tracked = dict.fromkeys(name for run in runs for name in setpoints(run))
        others = [Panel(dimension[name], name) for name in tracked if dimension[name] in _UNMEASURED]
        groups = [inputs, outputs, others, parameters]
        if any(len(run.parts) > 1 for run in plotted):
            groups += corrections
        names = list(dict.fromkeys(panel.name for group in groups for panel in group[:_MOST_PANELS]))
    for name in names:
        errors.choice("signal", name, dimension)
    return [Panel(dimension[name], name) for name in names]


def draw_panel(ax: Axes, runs: Sequence[PlottedRun], panel: Panel, legend: Legend) -> None:
    """Draw one variable from all the runs that have it."""
    from matplotlib.lines import Line2D

    # For each run that has the variable: the dataset that holds it, its dimension there, the colour, and the parts.
    shown = []
    for index, (whole, parts) in enumerate(runs):
        for run in (whole, *parts.values()):
            dimension = dimension_in(run, panel)
            if dimension is not None:
                shown.append((run, dimension, run_colour(index), parts))
                break
    alone = len(runs) == 1
    name = panel.name
    trajectories = [trajectory(run, dimension, name) for run, dimension, _, _ in shown]
    for (run, dimension, colour, parts), (times, values) in zip(shown, trajectories):
        held = dimension not in ("output", *_UNMEASURED)
        ax.plot(times, values, color=colour, linewidth=1.2, drawstyle="steps-post" if held else "default")
        for part in parts.values():
            if dimension != "parameter" and dimension_in(part, Panel("parameter", name)):
                # This variable of the plant is an estimated parameter in the controller's model.
                ax.plot(*trajectory(part, "parameter", name), color=colour, **_ESTIMATE)
                legend["estimate"] = Line2D([], [], color=colour if alone else GREY, **_ESTIMATE)
        _draw_references(ax, run, Panel(dimension, name), None if alone else colour, legend)
        if dimension == "output":
            # Each of several MPCs has its readings at its own samples.
            readers = [part for part in parts.values() if len(parts) > 1 and name in part.output.values]
            for reader in readers or [run]:
                ax.plot(reader.time, reader.y.sel(output=name), ".", color=colour, markersize=2, alpha=0.4)
        for part in parts.values():
            if dimension == "input" and name in part.input.values:
                _mark_moves(ax, part, name, legend)
        units = run[f"{dimension}_units"].sel({dimension: name}).item()
        if units or not ax.get_ylabel():
            # The name of a correction is longer than a panel is high.
            ax.set_ylabel(with_units(name.replace(" of ", "\nof ", 1) if dimension in _CORRECTIONS else name, units))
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
    zoned = []
    for (run, dimension, colour, parts), (_, values) in zip(shown, trajectories):
        for number, (mpc, part) in enumerate(parts.items()):
            # The plans of a single run have a colour for each MPC, which is never that of the trajectory.
            own_colour = COLOURS[1 + number % (len(COLOURS) - 1)] if alone else colour
            label = literal(f"plans of {mpc}") if alone and len(parts) > 1 else "plans"
            _draw_plans(ax, part, Panel(dimension, name), label, own_colour, (low, high), legend)
        zoned += [(part, colour) for part in parts.values() if name in part.indexes.get("zoned", ())] or [(run, colour)]
        if dimension in ("output", *_UNMEASURED, "input"):
            mark_violations(ax, run, name, values, legend)
    draw_zones(ax, zoned, name, (low, high), legend)
    draw_bounds(ax, [(run, colour) for run, _, colour, _ in shown], name, (low, high), legend)


def dimension_in(run: xr.Dataset, panel: Panel) -> str | None:
    """Return the dimension along which this run has the panel's variable, or None.

    The dimension may differ from run to run. An output of one may be an unmeasured state of another, and an input may
    be a value that an outer loop writes.
    """
    # A run that does not estimate a parameter may have its true value as a signal, which would pass for an estimate.
    options = ["parameter"] if panel.dimension == "parameter" else [panel.dimension, *_SOURCES]
    return next((dim for dim in options if dim in run.dims and panel.name in run[dim].values), None)


def trajectory(run: xr.Dataset, dimension: str, name: str) -> tuple[Array, Array]:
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
    ax: Axes, run: xr.Dataset, panel: Panel, label: str, colour: str, extent: tuple[float, float], legend: Legend
) -> None:
    """Draw the MPC's open-loop predictions of the variable as thin lines, if the run has stored them.

    ``label`` is their entry in the legend. ``extent`` is the lowest and highest value of the trajectories. The plans
    may widen the y-axis by at most that range on either side.
    """
    from matplotlib.collections import LineCollection
    from matplotlib.lines import Line2D

    dimension, name = panel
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
    legend[label] = Line2D([], [], color=colour, linewidth=0.8, alpha=0.5)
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
