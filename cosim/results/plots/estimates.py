"""The figure of a result of `estimate`: the estimates over time, with the recorded readings."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ...base import errors
from .style import AMBER, Legend, add_legend, new_figure, run_colour, with_units

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 5
_DISTURBANCE = "disturbance of "
_READING: Any = {"linestyle": "none", "marker": ".", "markersize": 3, "color": "black", "alpha": 0.5}
_UNUSED_READING: Any = {"linestyle": "none", "marker": "x", "markersize": 5, "color": AMBER}


def plot_estimates(results: Mapping[str, xr.Dataset], names: Sequence[str]) -> Figure:
    """Draw labelled results together, with a panel for each state, output, parameter and disturbance.

    An output shares the panel of a state of the same name. ``names`` selects panels. By default, the first few of each
    kind are drawn.
    """
    every = list(results.values())
    groups = [list(dict.fromkeys(name for some in group for name in some)) for group in zip(*map(_groups, every))]
    for name in names:
        errors.choice("variable", name, [known for group in groups for known in group])
    names = names or list(dict.fromkeys(name for group in groups for name in group[:_MOST_PANELS]))
    columns = 1 if len(names) < 4 else 2
    rows = math.ceil(len(names) / columns)
    legend: Legend = {}
    with new_figure(5 + 3 * columns, 1.9 * rows + 0.9) as figure:
        for i, name in enumerate(names):
            ax = figure.add_subplot(rows, columns, i + 1, sharex=figure.axes[0] if i else None)
            for index, result in enumerate(every):
                _draw(ax, result, name, run_colour(index), legend)
            if i + columns >= len(names):
                ax.set_xlabel(with_units("time", every[0].time.attrs["units"]))
        add_legend(figure, list(results), legend)
    return figure


def _groups(result: xr.Dataset) -> list[list[str]]:
    """Return four lists of panel names: the states, the outputs, the parameters and the nonzero disturbances."""
    dims = ("state", "output", "parameter")
    named: list[list[str]] = [result[dim].values.tolist() if dim in result.dims else [] for dim in dims]
    disturbed = result.output.values[(result.d_hat.fillna(0) != 0).any("time")]
    return [*named, [_DISTURBANCE + name for name in disturbed]]


def _draw(ax: Axes, result: xr.Dataset, name: str, colour: str, legend: Legend) -> None:
    """Draw whatever estimates and readings the result has under this name."""

    def entry(variable: str, dim: str, label: str) -> xr.DataArray | None:
        """Return the variable's time series for ``label``, if it has one, and label the y-axis with its units."""
        if variable not in result or label not in result[dim].values:
            return None
        values = result[variable].sel({dim: label})
        ax.set_ylabel(with_units(name, values[f"{dim}_units"].item()))
        return values

    estimates = [entry("x_hat", "state", name), entry("p_hat", "parameter", name)]
    if name.startswith(_DISTURBANCE):
        estimates.append(entry("d_hat", "output", name.removeprefix(_DISTURBANCE)))
    for values in estimates:
        if values is not None:
            ax.plot(result.time, values, color=colour, linewidth=1.2)
    readings = entry("y", "output", name)
    if readings is not None:
        (legend["reading"],) = ax.plot(result.time, readings, **_READING)
        unused = (result["message"].values != "") & np.isfinite(readings.values)
        if unused.any():
            (legend["passed over"],) = ax.plot(result.time[unused], readings[unused], **_UNUSED_READING)
