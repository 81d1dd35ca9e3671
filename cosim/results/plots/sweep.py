"""The figure of a sweep: a metric as lines against one swept setting, as heat maps over two, or against another."""

from __future__ import annotations

import itertools
import math
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ...base import errors
from ...base.arrays import Array
from ...base.errors import InputError
from ..comparison import mean_and_half_width
from ..kinds import is_comparison, is_margin, sweep_summary
from ..metrics import metric_names
from .comparison import plot_comparison
from .margin import plot_margin
from .style import RED, literal, new_figure, run_colour, shown_once, with_units

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import QuadMesh
    from matplotlib.figure import Figure

_MOST_LINES = 28
_MOST_MAPS = 28
_MOST_TICKS = 8
# A positive metric gets a logarithmic scale if its largest value is more than this many times its smallest.
_LOG_RATIO = 20


def plot_sweep(
    summary: xr.Dataset,
    metric: str = "accumulated_cost",
    x: str | None = None,
    y: str | None = None,
    *,
    versus: str | None = None,
) -> Figure:
    """Draw a metric as lines against the swept setting ``x``, or as a map over ``x`` and ``y``.

    Without either, two swept latencies give a map. These are settings with "latency" or "delay" in their names.
    Otherwise ``x`` is by default the numeric setting with the most values.

    Each scheme, or combination of the other settings, gets a line or a map of the mean over seeds. A line lies in a
    band from the lowest to the highest, and maps share one colour scale. A cross marks where a run failed.

    Parameters
    ----------
    summary : xarray.Dataset
        A result of `sweep`. One of `find_delay_margin` is by default drawn with its bound and its margin, and
        one of `compare` with its intervals.
    metric : str
        The metric to draw.
    x, y : str, optional
        The swept settings along the horizontal and the vertical axis.
    versus : str, optional
        Another metric, for the horizontal axis. Each case is then a point at the two means, with their 95 % confidence
        intervals, and a line joins the points along ``x``.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, which is neither shown nor saved.

    Raises
    ------
    InputError
        If the metric or a setting is unknown, or there would be more than 28 lines or maps.

    Examples
    --------
    ``summary`` is what `sweep` returns. Here one is made by hand.

    >>> import xarray as xr
    >>> grid = {"nlp_latency": [0, 1], "update_latency": [0, 0.1], "seed": [0]}
    >>> cost = xr.DataArray([[[1.0], [1.2]], [[1.5], [2.4]]], grid)
    >>> summary = xr.Dataset({"accumulated_cost": cost, "status": xr.full_like(cost, "complete", object)})
    >>> cosim.plot_sweep(summary).axes[0].get_ylabel()
    'update_latency'
    >>> cosim.plot_sweep(summary, x="nlp_latency").axes[0].get_ylabel()
    'accumulated_cost'
    """
    if is_comparison(summary):
        return plot_comparison(summary)
    summary = sweep_summary(summary)
    if is_margin(summary) and not (x or y or versus) and metric in ("accumulated_cost", summary.attrs["metric"]):
        return plot_margin(summary)
    errors.choice("metric", metric, metric_names(summary))
    swept = [str(dim) for dim in summary.status.dims]
    for given in filter(None, (x, y)):
        errors.choice("swept setting", given, swept)
    # The candidates for the x-axis, best first: the seed last, numbers before text, and then by the number of values.
    ranked = sorted(
        (dim for dim in swept if dim != y),
        key=lambda dim: (dim == "seed", summary[dim].dtype.kind not in "iuf", -summary.sizes[dim]),
    )
    if versus is not None:
        errors.choice("metric", versus, metric_names(summary))
        if y:
            raise InputError("Give either y, for a map, or versus, for one metric against another.")
        return _draw_trade_off(summary, metric, versus, x or ranked[0])
    latencies = [dim for dim in ranked if summary.sizes[dim] > 1 and _is_latency(summary[dim])]
    if y:
        x = x or next(iter(latencies + ranked), y)
        if x == y:
            raise InputError(f"A map needs two swept settings, but x and y are both {y!r}.")
        return _draw_maps(summary, metric, x, y)
    if not x and len(latencies) > 1:
        return _draw_maps(summary, metric, *latencies[:2])
    return _draw_lines(summary, metric, x or ranked[0])


def _is_latency(setting: xr.DataArray) -> bool:
    name = str(setting.name).lower()
    return setting.dtype.kind != "b" and any(word in name for word in ("latenc", "delay"))


def _lines(values: xr.DataArray, x: str) -> list[dict[Any, Any]]:
    """Return the selection for each line along ``x``: every combination of the other dimensions but the seed."""
    others = [dim for dim in values.dims if dim not in (x, "seed")]
    lines = list(itertools.product(*(values[dim].values.tolist() for dim in others)))
    if len(lines) > _MOST_LINES:
        raise InputError(f"That would be {len(lines)} lines. Select some with summary.sel(...) in Python first.")
    return [dict(zip(others, line)) for line in lines]


def _line_label(line: dict[Any, Any]) -> str:
    return literal(", ".join(str(value) if dim == "scheme" else f"{dim}={value}" for dim, value in line.items()))


def _has_failed(status: xr.DataArray) -> xr.DataArray:
    """A complete run has not failed even if its metric is NaN, and nor has one that is still to be made."""
    return (status != "complete") & (status != "missing")


def _draw_trade_off(summary: xr.Dataset, metric: str, versus: str, x: str) -> Figure:
    """Draw one metric against another, with a point for each case, labelled with its value of ``x``.

    A case that lacks a value on any seed has no point, since the mean of the other seeds would flatter it. Such cases
    are named below the axes.
    """
    is_numeric = summary[x].dtype.kind in "iuf"
    if is_numeric:
        summary = summary.sortby(x)
    across, up = xr.broadcast(summary[versus], summary[metric])
    if x == "seed":
        # Each run is a point of its own.
        x = "run"
        across, up = (values.rename(seed=x).expand_dims("seed") for values in (across, up))
        is_numeric = False
    is_whole = ((abs(across) < np.inf) & (abs(up) < np.inf)).all("seed")
    not_drawn = []
    with new_figure(8, 4.8) as figure:
        ax = figure.subplots()
        for i, line in enumerate(_lines(up, x)):
            x_mean, x_error = mean_and_half_width(across.where(is_whole).sel(line))
            y_mean, y_error = mean_and_half_width(up.where(is_whole).sel(line))
            colour = run_colour(i)
            style = "osD^v"[i % 5] + ("-" if is_numeric else "")
            ax.plot(x_mean, y_mean, style, color=colour, markersize=5, label=_line_label(line))
            ax.errorbar(x_mean.values, y_mean.values, y_error.values, x_error.values, "none", ecolor=colour, alpha=0.4)
            for value, *point in zip(up[x].values.tolist(), x_mean.values, y_mean.values):
                if np.isnan(point[0]):
                    not_drawn.append(f"({_line_label(line | {x: value})})")
                    continue
                label = f"{value:.4g}" if is_numeric else literal(value)
                ax.annotate(label, (point[0], point[1]), (4, 4), textcoords="offset points", color=colour, fontsize=8)
        title = f"{summary.attrs.get('scenario', '')}\npoints by {x}, with 95 % intervals over seeds"
        ax.set(xlabel=literal(versus), ylabel=literal(metric), title=literal(title.strip()))
        if not_drawn:
            note = f"Not drawn, as a run failed or has no value: {errors.listing(not_drawn, 3)}"
            figure.supxlabel(note, color=RED, fontsize="small", wrap=True)
        if ax.get_legend_handles_labels()[0]:
            figure.legend(loc="outside right upper", frameon=False)
    return figure


def _draw_lines(summary: xr.Dataset, metric: str, x: str) -> Figure:
    """Draw the metric against ``x``, with a line for each combination of the other settings."""
    values = summary[metric]
    if summary[x].dtype.kind in "iuf":
        values = values.sortby(x)
    lines = _lines(values, x)
    with new_figure(8, 4.8) as figure:
        ax = figure.subplots()
        across = values[x].values if values[x].dtype.kind in "iuf" else np.array([literal(v) for v in values[x].values])
        for i, line in enumerate(lines):
            seeds = values.sel(line).transpose(x, ...).values.reshape(len(across), -1)
            colour = run_colour(i)
            mean = seeds.mean(axis=1)
            # Markers shrink from line to line, so that lines that coincide can still be told apart.
            (line_drawn,) = ax.plot(
                across,
                mean,
                color=colour,
                marker="osD^v"[i % 5],
                markersize=max(10 - 1.5 * i, 4),
                markerfacecolor="none",
                linestyle=("-", "--", "-.", ":")[i % 4],
                label=_line_label(line),
            )
            ax.fill_between(across, seeds.min(axis=1), seeds.max(axis=1), color=colour, alpha=0.2, linewidth=0)
            status = summary["status"].broadcast_like(values).sel({x: values[x], **line})
            is_failed = _has_failed(status).transpose(x, ...).values.reshape(len(across), -1).any(axis=1)
            if np.isnan(seeds).all() and not is_failed.any():
                # A case that merely lacks this output, link, bus or processor needs no entry in the legend.
                line_drawn.set_label("")
            failed = across[is_failed]
            ax.plot(
                failed, np.full(len(failed), 0.97 - 0.03 * i), "x", color=colour, transform=ax.get_xaxis_transform()
            )
        known = values.values[np.isfinite(values.values)]
        if known.size and 0 < _LOG_RATIO * known.min() < known.max():
            ax.set_yscale("log")
        ax.set(
            xlabel=with_units(x, summary[x].attrs.get("units")),
            ylabel=metric,
            title=literal(summary.attrs.get("scenario", "")),
        )
        if ax.get_legend_handles_labels()[0]:
            figure.legend(loc="outside right upper", frameon=False)
    return figure


def _draw_maps(summary: xr.Dataset, metric: str, x: str, y: str) -> Figure:
    """Draw a heat map of the metric over ``x`` and ``y`` for each combination of the other settings.

    All cells have the same size, so that none of an uneven grid is too small to see.
    """
    import matplotlib.pyplot as plt
    from matplotlib.colors import LogNorm, Normalize

    summary = summary.sortby([dim for dim in (x, y) if summary[dim].dtype.kind in "iuf"])
    over = [] if "seed" in (x, y) else ["seed"]
    values = summary[metric].mean(over, skipna=False)
    failed = _has_failed(summary["status"]).any(over)
    others = [dim for dim in values.dims if dim not in (x, y)]
    cases = [dict(zip(others, case)) for case in itertools.product(*(range(values.sizes[dim]) for dim in others))]
    if len(cases) > _MOST_MAPS:
        raise InputError(f"That would be {len(cases)} maps. Select some with summary.sel(...) in Python first.")
    known = values.values[np.isfinite(values.values)]
    low, high = (known.min(), known.max()) if known.size else (0.0, 1.0)
    norm = (LogNorm if 0 < _LOG_RATIO * low < high else Normalize)(low, high)
    columns = len(cases) if len(cases) <= 3 else math.ceil(math.sqrt(len(cases)))
    rows = math.ceil(len(cases) / columns)
    width, height = (5.6, 4.2) if len(cases) == 1 else (3.8, 3.0)
    figure = shown_once(plt.figure(figsize=(width * columns + 1.2, height * rows + 0.6), layout="constrained"))
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(len(cases))]
    crosses = None
    for i, (ax, case) in enumerate(zip(axes, cases)):
        cells = values.isel(case).transpose(y, x).values
        mesh = ax.pcolormesh(*(np.arange(n + 1) - 0.5 for n in cells.shape[::-1]), cells, norm=norm, cmap="viridis")
        _write_values(ax, mesh, cells, known, (width, height))
        row, column = np.nonzero(failed.isel(case, missing_dims="ignore").transpose(y, x).values)
        if row.size:
            (crosses,) = ax.plot(column, row, "x", color=RED, markersize=min(8, 150 / max(cells.shape)))
        _ticks(ax.xaxis, summary[x], labelled=i + columns >= len(cases))
        _ticks(ax.yaxis, summary[y], labelled=i % columns == 0)
        names = (f"{'' if dim == 'scheme' else f'{dim}='}{values[dim].values[at]}" for dim, at in case.items())
        ax.set_title(literal(", ".join(names)), fontsize="medium")
        ax.set_facecolor("0.92")
    figure.colorbar(mesh, ax=axes, label=literal(metric), aspect=20 * rows)
    if not isinstance(norm, LogNorm):
        figure.axes[-1].ticklabel_format(axis="y", useOffset=False)
    if crosses is not None:
        figure.legend([crosses], ["a run failed"], loc="outside lower center", frameon=False)
    title = summary.attrs.get("scenario")
    if title:
        figure.suptitle(literal(title))
    return figure


def _write_values(ax: Axes, mesh: QuadMesh, cells: Array, known: Array, inches: tuple[float, float]) -> None:
    """Write each cell's value into it, if the texts fit a map whose width and height are ``inches``.

    ``known`` has the finite values of all maps. There are enough digits to tell the lower half of them apart.
    """
    if not known.size:
        return
    middle = np.median(known)
    spread = (middle - known.min()) or np.ptp(known)
    digits = int(np.clip(np.log10(abs(middle) / spread) + 2.5, 3, 6)) if spread and middle else 3
    texts = {place: f"{value:.{digits}g}" for place, value in np.ndenumerate(cells) if np.isfinite(value)}
    longest = max(len(f"{value:.{digits}g}") for value in known)
    # A character takes about 0.075 inches and a line 0.2. The axes' labels take about half an inch.
    if 0.075 * (longest + 1) * cells.shape[1] > inches[0] - 0.5 or 0.2 * cells.shape[0] > inches[1] - 0.6:
        return
    for (row, column), text in texts.items():
        colour = "white" if np.less(mesh.norm(cells[row, column]), 0.6) else "black"
        ax.text(column, row, text, color=colour, fontsize=8, ha="center", va="center")


def _ticks(axis: Any, setting: xr.DataArray, labelled: bool) -> None:
    """Label some of the cells along an axis with the setting's values, and the axis itself if ``labelled``."""
    places = range(0, setting.size, math.ceil(setting.size / _MOST_TICKS))
    numeric = setting.dtype.kind in "iuf"
    texts = [f"{value:.4g}" if numeric else literal(value) for value in setting.values[places]]
    slanted = axis.axis_name == "x" and sum(map(len, texts)) > 32
    axis.set_ticks(places, texts, **{"rotation": 30, "ha": "right"} if slanted else {})
    if labelled:
        axis.set_label_text(with_units(setting.name, setting.attrs.get("units")))
