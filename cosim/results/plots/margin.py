"""The result of a search for a delay margin, as a figure and as the lines of text that `summary` prints."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from ...base.errors import InputError
from ..comparison import case_name
from .style import COLOURS, RED, literal, new_figure, with_units

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 4
_MOST_CASES = 12
# The attributes of a single search, which are variables in a result that has several.
CASE_ATTRIBUTES = ("outcome", "monotone", "runs", "diverged_runs", "error_runs", "remarks")


def margin_cases(result: xr.Dataset) -> dict[str, xr.Dataset]:
    """Split a result with ``over`` into those of its searches, by their names. A single search has an empty name."""
    if "over" not in result.attrs:
        return {"": result}
    setting = result.attrs["setting"]
    over = json.loads(result.attrs["over"])
    cases = {}
    for index in np.ndindex(result["margin"].shape):
        case = result.isel(dict(zip(result["margin"].dims, index)))
        case = case.isel({setting: (case["status"] != "missing").any("seed").values})
        attrs = {name: value for name, value in result.attrs.items() if name != "over"}
        attrs |= {name: case[name].item() for name in CASE_ATTRIBUTES}
        case = case.drop_vars(CASE_ATTRIBUTES)
        if "bound" in case:
            case = case.isel(entry=case["bound"].notnull().values)
        case.attrs = attrs
        cases[case_name({name: case[name].item() for name in over if name in case.coords})] = case
    return cases


def margin_lines(result: xr.Dataset) -> list[tuple[str, str]]:
    """Return the lines of the summary, each as a title and a text."""
    lines = []
    for name, case in margin_cases(result).items():
        if name:
            lines.append(("case", name))
        lines += _case_lines(case)
    return lines


def _case_lines(result: xr.Dataset) -> list[tuple[str, str]]:
    attrs = result.attrs
    seeds = result.sizes["seed"]
    rise = f"{100 * attrs['within']:g} %" if attrs["relative"] else f"{attrs['within']:g}"
    lines = [("margin", _headline(result))]
    if seeds > 1 and attrs["outcome"] != "no reference":
        # A result from an earlier version has no confidence interval.
        if "margin_ci_low" in result:
            ends = f"{float(result['margin_ci_low']):.3g} to {_latency(result, 'margin_ci_high', '.3g')}"
            if np.isinf(result["margin_ci_high"]):
                ends = f"from {_latency(result, 'margin_ci_low', '.3g')}, with no upper end in the range"
            lines.append(("95 % interval", ends))
        lines.append(("over seeds", f"{float(result['margin_low']):g} to {_latency(result, 'margin_high')}"))
    side, limit = ("below", "down to") if attrs.get("higher_is_better") else ("above", "up to")
    criterion = f"{attrs['metric']} at most {rise} {side} its value at zero"
    lines.append(("criterion", criterion + (f", in the mean of {seeds} seeds" if seeds > 1 else "")))
    for name in _entries_to_show(result):
        entry = result.sel(entry=name)
        at_zero = float(entry["searched"].isel({attrs["setting"]: 0}).mean())
        lines.append(("bound", f"{name} {limit} {float(entry['bound']):.6g}, from {at_zero:.6g}"))
    lines.append(("runs", f"{attrs['runs']}, with {attrs['setting']} up to {attrs['up_to']:g}"))
    return lines + [("note", remark) for remark in attrs["remarks"].splitlines()]


def plot_margin(result: xr.Dataset) -> Figure:
    """Draw the metric against the latency, with its bound and the margin, in a panel for each entry of the metric."""
    cases = margin_cases(result)
    if len(cases) > _MOST_CASES:
        raise InputError(f"That would be {len(cases)} margins. Select some with result.sel(...) in Python first.")
    # Of several searches, each gets one panel, for the entry that limits its margin.
    shown = {label: _entries_to_show(case)[: 1 if len(cases) > 1 else None] for label, case in cases.items()}
    setting = result.attrs["setting"]
    count = sum(max(len(names), 1) for names in shown.values())
    with new_figure(8, 2.4 + 2.2 * count) as figure:
        panels = np.atleast_1d(figure.subplots(count, sharex=True))
        for i, (label, case) in enumerate(cases.items()):
            for ax, name in zip(panels[i:], shown[label]):
                _panel(ax, case.sel(entry=name), setting)
                ax.set_ylabel(literal(name))
            doubt = "" if case.attrs["monotone"] else "; not monotone"
            title = f"{result.attrs['scenario']} {label}".strip()
            panels[i].set_title(literal(f"{title}\nmargin: {_headline(case)}{doubt}"))
        panels[-1].set_xlabel(with_units(setting, result["margin"].attrs.get("units")))
        entries = {label: mark for ax in panels for mark, label in zip(*ax.get_legend_handles_labels())}
        if entries:
            figure.legend(list(entries.values()), list(entries), loc="outside lower center", ncols=4, frameon=False)
    return figure


def _panel(ax: Axes, entry: xr.Dataset, setting: str) -> None:
    """Draw one entry of the metric, with the y-axis scaled to the region near its bound.

    Values off the scale and failed runs are marked along its edge.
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
    if several and "margin_ci_low" in entry:
        ends = float(entry["margin_ci_low"]), min(float(entry["margin_ci_high"]), latencies[-1])
        ax.plot(ends, [bound, bound], color=COLOURS[1], linewidth=4, solid_capstyle="butt", label="95 % interval")
    ax.axhline(bound, color="black", linestyle="--", linewidth=0.9, label="bound")
    ax.axvline(float(entry["margin"]), color=COLOURS[1], label="margin")
    sign = -1 if entry.attrs.get("higher_is_better") else 1
    best = sign * np.nanmin(sign * values)
    edge = bound + 2 * (bound - best)
    if sign * best < sign * edge < np.nanmax(sign * values):
        ax.set_ylim(*sorted([best - 0.05 * (edge - best), edge]))
    for chosen, height, marker, colour, label in (
        (mean > ax.get_ylim()[1], 0.97, "^", COLOURS[0], "higher"),
        (mean < ax.get_ylim()[0], 0.03, "v", COLOURS[0], "lower"),
        (np.isnan(mean), 0.97, "x", RED, "a run failed"),
    ):
        if chosen.any():
            heights = np.full(chosen.sum(), height)
            ax.plot(latencies[chosen], heights, marker, color=colour, transform=ax.get_xaxis_transform(), label=label)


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
    }.get(result.attrs["outcome"], f"none, as a run at zero {setting} failed")


def _latency(result: xr.Dataset, name: str, form: str = "g") -> str:
    """Format one of the result's latencies with its units."""
    return f"{float(result[name]):{form}} {result[name].attrs.get('units', '')}".strip()


def _entries_to_show(result: xr.Dataset) -> list[str]:
    """Return the entries of the metric to show, such as "iae[T]". Those that break their bound come first."""
    if "bound" not in result or not result["bound"].size:
        return []
    setting = result.attrs["setting"]
    end = float(result["first_beyond"].fillna(result["margin"]))
    above = result["searched"].sel({setting: end}).mean("seed", skipna=False) - result["bound"]
    within = above >= 0 if result.attrs.get("higher_is_better") else above <= 0
    return result["entry"].values[np.argsort(within.values, kind="stable")][:_MOST_PANELS].tolist()
