"""The result of a search for a delay margin, as a figure and as the lines of text that `summary` prints."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from .style import COLOURS, RED, literal, new_figure, with_units

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 4


def margin_lines(result: xr.Dataset) -> list[tuple[str, str]]:
    """Return the lines of the summary, each as a title and a text."""
    attrs = result.attrs
    seeds = result.sizes["seed"]
    rise = f"{100 * attrs['within']:g} %" if attrs["relative"] else f"{attrs['within']:g}"
    lines = [("margin", _headline(result))]
    if seeds > 1 and attrs["outcome"] != "no reference":
        lines.append(("over seeds", f"{float(result['margin_low']):g} to {_latency(result, 'margin_high')}"))
    criterion = f"{attrs['metric']} at most {rise} above its value at zero"
    lines.append(("criterion", criterion + (f", in the mean of {seeds} seeds" if seeds > 1 else "")))
    for name in _entries_to_show(result):
        entry = result.sel(entry=name)
        at_zero = float(entry["searched"].isel({attrs["setting"]: 0}).mean())
        lines.append(("bound", f"{name} up to {float(entry['bound']):.6g}, from {at_zero:.6g}"))
    lines.append(("runs", f"{attrs['runs']}, with {attrs['setting']} up to {attrs['up_to']:g}"))
    return lines + [("note", remark) for remark in attrs["remarks"].splitlines()]


def plot_margin(result: xr.Dataset) -> Figure:
    """Draw the metric against the latency, with its bound and the margin, in a panel for each entry of the metric."""
    names = _entries_to_show(result)
    setting = result.attrs["setting"]
    count = max(len(names), 1)
    with new_figure(8, 2.4 + 2.2 * count) as figure:
        axes = figure.subplots(count, sharex=True)
        panels = np.atleast_1d(axes)
        for ax, name in zip(panels, names):
            _panel(ax, result.sel(entry=name), setting)
            ax.set_ylabel(literal(name))
        panels[-1].set_xlabel(with_units(setting, result["margin"].attrs.get("units")))
        doubt = "" if result.attrs["monotone"] else "; not monotone"
        panels[0].set_title(literal(f"{result.attrs['scenario']}\nmargin: {_headline(result)}{doubt}"))
        entries = {label: mark for ax in panels for mark, label in zip(*ax.get_legend_handles_labels())}
        if entries:
            figure.legend(list(entries.values()), list(entries), loc="outside lower center", ncols=4, frameon=False)
    return figure


def _panel(ax: Axes, entry: xr.Dataset, setting: str) -> None:
    """Draw one entry of the metric, with the y-axis scaled to the region near its bound.

    Higher values and failed runs are marked along the top.
    """
    latencies = entry[setting].values
    values = entry["searched"].transpose(setting, "seed").values
    mean = values.mean(axis=1)
    bound = float(entry["bound"])
    several = values.shape[1] > 1
    ax.plot(latencies, mean, "o-", color=COLOURS[0], markersize=4, label="mean over seeds" if several else "run")
    if several:
        ax.fill_between(latencies, values.min(axis=1), values.max(axis=1), color=COLOURS[0], alpha=0.15, linewidth=0)
        ends = float(entry["margin_low"]), float(entry["margin_high"])
        ax.axvspan(*ends, color=COLOURS[1], alpha=0.2, linewidth=0, label="margins of the seeds")
    ax.axhline(bound, color="black", linestyle="--", linewidth=0.9, label="bound")
    ax.axvline(float(entry["margin"]), color=COLOURS[1], label="margin")
    low = np.nanmin(values)
    top = bound + 2 * (bound - low)
    if low < top < np.nanmax(values):
        ax.set_ylim(low - 0.05 * (top - low), top)
    for chosen, marker, colour, label in (
        (mean > ax.get_ylim()[1], "^", COLOURS[0], "higher"),
        (np.isnan(mean), "x", RED, "a run failed"),
    ):
        if chosen.any():
            along_top = np.full(chosen.sum(), 0.97)
            ax.plot(latencies[chosen], along_top, marker, color=colour, transform=ax.get_xaxis_transform(), label=label)


def _headline(result: xr.Dataset) -> str:
    """State the margin in a few words, according to the search's outcome."""
    setting = result.attrs["setting"]
    margin = _latency(result, "margin")
    beyond = _latency(result, "first_beyond")
    return {
        "found": f"{setting} = {margin}; out of bounds at {beyond}",
        "beyond range": f"{setting} ≥ {margin}, beyond the range",
        "below range": f"{setting} < {beyond}, below anything tried",
        "error": f"{setting} ≥ {margin}, where an error ended the search",
    }.get(result.attrs["outcome"], "none, as a run at zero latency failed")


def _latency(result: xr.Dataset, name: str) -> str:
    """Format one of the result's latencies with its units."""
    return f"{float(result[name]):g} {result[name].attrs.get('units', '')}".strip()


def _entries_to_show(result: xr.Dataset) -> list[str]:
    """Return the entries of the metric to show, such as "iae[T]". Those that break their bound come first."""
    if "bound" not in result:
        return []
    setting = result.attrs["setting"]
    end = float(result["first_beyond"].fillna(result["margin"]))
    within = result["searched"].sel({setting: end}).mean("seed", skipna=False) <= result["bound"]
    return result["entry"].values[np.argsort(within.values, kind="stable")][:_MOST_PANELS].tolist()
