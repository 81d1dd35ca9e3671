"""Draws a variable's bounds and zone into its panel, and highlights where it violates a bound.

The y-axis is scaled to the trajectory, not to its bounds. ``extent`` is the lowest and the highest value of the
trajectories in the panel, and a bound is shown only if it lies near that range.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ...base.arrays import Array
from ..violation import significant_violation
from .style import GREY, Legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A bound is shown if it is nearer to the trajectory than this fraction of the trajectory's range.
_NEAR = 0.5
# A violation below this fraction of the range is not marked. It is less than a pixel, and discretisation error alone
# causes that much at an active bound.
_VISIBLE = 1e-3
# A violation is a pale red halo behind the line, which so keeps its run's colour. The marker shows a single point.
_HALO: Any = {"color": "#f4908e", "linewidth": 5, "marker": "o", "markersize": 5, "markeredgewidth": 0, "zorder": 1.7}
_ONE_RUNS_BOUND: Any = {"linestyle": (0, (6, 2)), "linewidth": 1.0, "zorder": 1.6}
_ZONE: Any = {"linestyle": (0, (8, 2, 1, 2, 1, 2)), "linewidth": 0.9, "zorder": 1.6}


def limits(run: xr.Dataset, name: str) -> Array:
    """Return a variable's lower and upper bounds, with shape (2, plant times). NaN stands for no bound.

    Where there is both a fixed bound and one that moves with signals, the tighter one counts.
    """
    found = np.full((2, run.sizes["time_plant"]), np.nan)
    for dimension, prefix in (("bounded", "bound"), ("moving_bounded", "moving")):
        if dimension in run.dims and name in run[dimension].values:
            low, high = (run[f"{prefix}_{side}"].sel({dimension: name}).values for side in ("min", "max"))
            found = np.array([np.fmax(found[0], low), np.fmin(found[1], high)])
    return found


def mark_violations(ax: Axes, run: xr.Dataset, name: str, values: Array, legend: Legend) -> None:
    """Highlight the parts of the trajectory ``values``, on the plant's time grid, that are beyond a bound."""
    low, high = limits(run, name)
    excess = np.fmax(low - values, values - high)
    # An older file does not store the bounds, but it does store the violations of a state's bounds.
    if np.isnan(excess).all() and "violation" in run and name in run.constraint.values:
        excess = run.violation.sel(constraint=name).values
    known = values[np.isfinite(values)]
    if not known.size:
        return
    beyond = excess > max(_VISIBLE * np.ptp(known), 1e-6 * np.abs(known).max())
    if "violation" in run and name not in run.input.values:
        # What the metrics take for round-off is not marked, however small the trajectory's range is.
        beyond &= significant_violation(run).values.any(axis=1)
    if beyond.any():
        held = "steps-post" if name in run.input.values else "default"
        (legend["violation"],) = ax.plot(run.time_plant, np.where(beyond, values, np.nan), drawstyle=held, **_HALO)


def draw_bounds(
    ax: Axes, runs: Sequence[tuple[xr.Dataset, str]], name: str, extent: tuple[float, float], legend: Legend
) -> None:
    """Draw the variable's bounds in ``runs``, each of which comes with its colour.

    If all runs have the same bound, the region beyond it is shaded. Otherwise each run's bound is a line in its colour.
    """
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    found = [(run.time_plant.values, limits(run, name), colour) for run, colour in runs]
    near = np.concatenate([near_trajectory(both, extent) for _, both, _ in found])
    if near.size:
        ax.update_datalim([(0, near.min()), (0, near.max())])
        ax.autoscale_view()
    if all(np.isnan(both).all() for _, both, _ in found):
        return
    # Fix the y-axis, so that the shading does not widen it. Side 0 is the lower bound and side 1 the upper.
    view = ax.set_ylim(ax.get_ylim())
    for side, edge in enumerate(view):
        curves = [(*_step_points(times, both[side]), colour) for times, both, colour in found]
        longest = max(curves, key=lambda curve: curve[0][-1])
        shared = all(_same_steps(times, values, *longest[:2]) for times, values, _ in curves)
        for times, values, colour in [longest] if shared else curves:
            if not ((values >= view[0]) & (values <= view[1])).any():
                continue
            if shared:
                ax.step(times, values, where="post", color=GREY, linewidth=0.7, zorder=1.6)
                inside = np.clip(values, *view)
                ax.fill_between(times, inside, edge, step="post", color=GREY, alpha=0.2, linewidth=0, zorder=0.5)
                legend["bound"] = Patch(facecolor=(GREY, 0.2), edgecolor=GREY, linewidth=0.7)
            else:
                ax.step(times, values, where="post", color=colour, **_ONE_RUNS_BOUND)
                legend["one run's bound"] = Line2D([], [], color=GREY, **_ONE_RUNS_BOUND)


def draw_zones(
    ax: Axes, runs: Sequence[tuple[xr.Dataset, str]], name: str, extent: tuple[float, float], legend: Legend
) -> None:
    """Draw the edges of the variable's zone: in black if all runs share them, and otherwise in each run's colour.

    Nothing is shaded, since leaving a zone is no violation.
    """
    from matplotlib.lines import Line2D

    edges: dict[float, list[str]] = {}
    for run, colour in runs:
        if "zoned" in run.dims and name in run.zoned.values:
            for edge in (run[side].sel(zoned=name).item() for side in ("zone_min", "zone_max")):
                edges.setdefault(edge, []).append(colour)
    for edge in near_trajectory(np.array(list(edges)), extent).tolist():
        for colour in ["black"] if len(edges[edge]) == len(runs) else edges[edge]:
            ax.axhline(edge, color=colour, **_ZONE)
            legend["edge of the zone"] = Line2D([], [], color="black", **_ZONE)


def near_trajectory(values: Array, extent: tuple[float, float]) -> Array:
    """Return those ``values`` that are near enough to the trajectory's range to be shown."""
    reach = _NEAR * ((extent[1] - extent[0]) or 0.1)
    return values[(values >= extent[0] - reach) & (values <= extent[1] + reach)]


def _step_points(times: Array, values: Array) -> tuple[Array, Array]:
    """Reduce a piecewise constant curve to its ends and the points at which it changes."""
    keep = np.ones(len(times), bool)
    keep[1:-1] = ~np.isclose(values[1:-1], values[:-2], rtol=0, atol=0, equal_nan=True)
    return times[keep], values[keep]


def _same_steps(times: Array, values: Array, other_times: Array, others: Array) -> bool:
    """Return whether two piecewise constant curves are equal for as long as the first one lasts."""
    at = np.union1d(times, other_times[other_times <= times[-1]])
    ours, theirs = (v[np.searchsorted(t, at, "right") - 1] for t, v in ((times, values), (other_times, others)))
    return np.allclose(ours, theirs, atol=0, equal_nan=True)
