"""A variable's bounds and zone in its panel, and the stretches beyond them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ...base.arrays import Array
from .style import GREY, Legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A bound is in the picture if it is nearer to the course than this share of the course's range.
_NEAR = 0.5
# Less than this share of the range is below a pixel, as is what a discretisation leaves at an active bound.
_VISIBLE = 1e-3
# A pale red behind the course leaves its own colour to tell the run. The marker shows a single point.
_HALO: Any = {"color": "#f4908e", "linewidth": 5, "marker": "o", "markersize": 5, "markeredgewidth": 0, "zorder": 1.7}
_OWN: Any = {"linestyle": (0, (6, 2)), "linewidth": 1.0, "zorder": 1.6}
_ZONE: Any = {"linestyle": (0, (8, 2, 1, 2, 1, 2)), "linewidth": 0.9, "zorder": 1.6}


def limits(run: xr.Dataset, name: str) -> Array:
    """The lowest and the highest value allowed, as two rows on the plant's time grid. NaN is no limit."""
    found = np.full((2, run.sizes["time_plant"]), np.nan)
    for dimension, prefix in (("bounded", "bound"), ("moving_bounded", "moving")):
        if dimension in run.dims and name in run[dimension].values:
            low, high = (run[f"{prefix}_{side}"].sel({dimension: name}).values for side in ("min", "max"))
            found = np.array([np.fmax(found[0], low), np.fmin(found[1], high)])
    return found


def mark_violations(ax: Axes, run: xr.Dataset, name: str, values: Array, legend: Legend) -> None:
    """A file without bounds still has the violations of a state's."""
    low, high = limits(run, name)
    excess = np.fmax(low - values, values - high)
    if np.isnan(excess).all() and "violation" in run and name in run.constraint.values:
        excess = run.violation.sel(constraint=name).values
    known = values[np.isfinite(values)]
    if known.size and (beyond := excess > max(_VISIBLE * np.ptp(known), 1e-6 * np.abs(known).max())).any():
        held = "steps-post" if name in run.input.values else "default"
        (legend["violation"],) = ax.plot(run.time_plant, np.where(beyond, values, np.nan), drawstyle=held, **_HALO)


def draw_bounds(
    ax: Axes, runs: Sequence[tuple[xr.Dataset, str]], name: str, course: tuple[float, float], legend: Legend
) -> None:
    """What all runs forbid alike is shaded. Other bounds are lines in their runs' colours."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    found = [(run.time_plant.values, limits(run, name), colour) for run, colour in runs]
    near = np.concatenate([_near(both, course) for _, both, _ in found])
    if near.size:
        ax.update_datalim([(0, near.min()), (0, near.max())])
        ax.autoscale_view()
    if all(np.isnan(both).all() for _, both, _ in found):
        return
    view = ax.set_ylim(ax.get_ylim())
    for side, edge in enumerate(view):
        curves = [(*_corners(times, both[side]), colour) for times, both, colour in found]
        longest = max(curves, key=lambda curve: curve[0][-1])
        shared = all(_follows(times, values, *longest[:2]) for times, values, _ in curves)
        for times, values, colour in [longest] if shared else curves:
            if not ((values >= view[0]) & (values <= view[1])).any():
                continue
            if shared:
                ax.step(times, values, where="post", color=GREY, linewidth=0.7, zorder=1.6)
                inside = np.clip(values, *view)
                ax.fill_between(times, inside, edge, step="post", color=GREY, alpha=0.2, linewidth=0, zorder=0.5)
                legend["bound"] = Patch(facecolor=(GREY, 0.2), edgecolor=GREY, linewidth=0.7)
            else:
                ax.step(times, values, where="post", color=colour, **_OWN)
                legend["one run's bound"] = Line2D([], [], color=GREY, **_OWN)


def draw_zones(
    ax: Axes, runs: Sequence[tuple[xr.Dataset, str]], name: str, course: tuple[float, float], legend: Legend
) -> None:
    """Leaving a zone is no violation, so only its edges are drawn: in its run's colour, unless all runs share it."""
    from matplotlib.lines import Line2D

    edges: dict[float, list[str]] = {}
    for run, colour in runs:
        if "zoned" in run.dims and name in run.zoned.values:
            for edge in (run[side].sel(zoned=name).item() for side in ("zone_min", "zone_max")):
                edges.setdefault(edge, []).append(colour)
    for edge in _near(np.array(list(edges)), course).tolist():
        for colour in ["black"] if len(edges[edge]) == len(runs) else edges[edge]:
            ax.axhline(edge, color=colour, **_ZONE)
            legend["edge of the zone"] = Line2D([], [], color="black", **_ZONE)


def _near(values: Array, course: tuple[float, float]) -> Array:
    reach = _NEAR * ((course[1] - course[0]) or 0.1)
    return values[(values >= course[0] - reach) & (values <= course[1] + reach)]


def _corners(times: Array, values: Array) -> tuple[Array, Array]:
    """The points of a held course at which it changes, and its ends."""
    keep = np.ones(len(times), bool)
    keep[1:-1] = ~np.isclose(values[1:-1], values[:-2], rtol=0, atol=0, equal_nan=True)
    return times[keep], values[keep]


def _follows(times: Array, values: Array, other_times: Array, others: Array) -> bool:
    at = np.union1d(times, other_times[other_times <= times[-1]])
    ours, theirs = (v[np.searchsorted(t, at, "right") - 1] for t, v in ((times, values), (other_times, others)))
    return np.allclose(ours, theirs, atol=0, equal_nan=True)
