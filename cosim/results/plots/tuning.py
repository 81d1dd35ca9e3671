"""The result of a tuning, as a figure and as the lines of text that `summary` prints."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from .style import AMBER, COLOURS, GREY, RED, literal, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLUMNS = 3
# A nearly unstable trial may score a million times the best. The y-axis covers this share of the trials, the better.
_SHOWN = 0.75


def tuning_lines(result: xr.Dataset) -> list[tuple[str, str]]:
    """Return the lines of the summary, each as a title and a text."""
    attrs = result.attrs
    count = result.sizes["seed"]
    seeds = "1 seed" if count == 1 else f"{count} seeds"
    failed = result["failure"].values != ""
    lines = [
        ("best", _headline(result)),
        ("goal", f"the {'highest' if attrs['higher_is_better'] else 'lowest'} mean of {attrs['metric']}"),
    ]
    if result["chosen_trial"].notnull():
        chosen = result.sel(trial=int(result["chosen_trial"]))
        lines.append(("score", _both(chosen["tuned_score"], chosen["fresh_score"])))
        for name in result.indexes.get("limited", ()):
            entry = chosen.sel(limited=name)
            means = _both(entry["limited_mean"], entry["fresh_limited_mean"])
            lines.append(("limit", f"{name} at most {float(entry['limit']):g}: {means}"))
    beyond = f", {(~result['feasible'].values & ~failed).sum()} beyond the limits" if "limit" in result else ""
    lines.append(("trials", f"{failed.size}, each with {seeds}: {failed.sum()} failed{beyond}"))
    if failed.any():
        first = result.isel(trial=int(failed.argmax()))
        lines.append(("first failure", f"{_settings(first, '')}: {first['failure'].item()}"))
    return lines + [("warning", remark) for remark in attrs["remarks"].splitlines()]


def _both(tuned: xr.DataArray, fresh: xr.DataArray) -> str:
    on_fresh = f"{float(fresh):.6g}" if fresh.notnull() else "none"
    return f"{float(tuned):.6g} on the tuning's seeds, {on_fresh} on fresh seeds"


def _settings(result: xr.Dataset, prefix: str) -> str:
    return " ".join(f"{name}={result[prefix + name].item()}" for name in json.loads(result.attrs["space"]))


def _headline(result: xr.Dataset) -> str:
    return _settings(result, "best_") if result["chosen_trial"].notnull() else "none"


def plot_tuning(result: xr.Dataset) -> Figure:
    """Draw the score of each trial against the trial's number, and against each tuned setting."""
    space = json.loads(result.attrs["space"])
    columns = min(len(space), _COLUMNS)
    rows = 1 + -(-len(space) // columns)
    with new_figure(9, 1 + 2.6 * rows) as figure:
        grid = figure.add_gridspec(rows, columns)
        history = figure.add_subplot(grid[0, :])
        history.set_ylim(score_range(result))
        history.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        _panel(history, result, "trial")
        running = np.fmax if result.attrs["higher_is_better"] else np.fmin
        best_so_far = running.accumulate(result["score"].where(result["feasible"]).values)
        history.step(result["trial"], best_so_far, where="post", color="black", linewidth=0.9, label="best so far")
        history.set_title(literal(f"{result.attrs['scenario']}\nbest: {_headline(result)}"), wrap=True)
        for i, (name, allowed) in enumerate(space.items()):
            ax = figure.add_subplot(grid[1 + i // columns, i % columns], sharey=history)
            if isinstance(allowed, dict) and allowed["log"]:
                ax.set_xscale("log")
            _panel(ax, result, name)
        figure.supylabel(literal(f"mean {result.attrs['metric']}"), fontsize="medium")
        figure.legend(*history.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure


def score_range(result: xr.Dataset) -> tuple[float, float]:
    """Return limits for the y-axis that show the better trials, and always the best setting's two scores."""
    scores = result["score"].dropna("trial").values
    if not scores.size:
        return 0, 1
    shares = [1 - _SHOWN, 1] if result.attrs["higher_is_better"] else [0, _SHOWN]
    shown = [*np.quantile(scores, shares), float(result["tuned_score"]), float(result["fresh_score"])]
    low = np.nanmin(shown)
    high = np.nanmax(shown)
    padding = 0.12 * ((high - low) or abs(high) or 1)
    return low - padding, high + padding


def _panel(ax: Axes, result: xr.Dataset, name: str) -> None:
    """Draw the scores against a variable. Failed trials and those off the scale are marked along the worse edge."""
    values = result[name].values
    if values.dtype.kind not in "iuf":
        labels, values = np.unique(values.astype(str), return_inverse=True)
        ax.set_xticks(range(len(labels)), [literal(label) for label in labels])
    scores = result["score"].values
    feasible = result["feasible"].values
    low, high = ax.get_ylim()
    inside = (low <= scores) & (scores <= high)
    is_best = result["trial"].values == float(result["chosen_trial"])
    is_profit = result.attrs["higher_is_better"]
    edge = np.full(scores.shape, low + (0.03 if is_profit else 0.97) * (high - low))
    fresh = np.full(scores.shape, float(result["fresh_score"]))
    marks: list[tuple[str, Any, Any, dict[str, Any]]] = [
        ("trial", inside & feasible, scores, {"marker": "o", "color": COLOURS[0]}),
        ("beyond the limits", inside & ~feasible, scores, {"marker": "o", "color": GREY, "fillstyle": "none"}),
        ("off the scale", ~inside & ~np.isnan(scores), edge, {"marker": "v" if is_profit else "^", "color": GREY}),
        ("failed", np.isnan(scores), edge, {"marker": "x", "color": RED}),
        ("best", is_best, scores, {"marker": "*", "color": AMBER, "markersize": 13}),
        ("best, on fresh seeds", is_best & ~np.isnan(fresh), fresh, {"marker": "D", "color": COLOURS[1]}),
    ]
    for label, chosen, heights, style in marks:
        if chosen.any():
            style.setdefault("markersize", 4)
            ax.plot(values[chosen], heights[chosen], linestyle="none", label=label, **style)
    ax.set_xlabel(literal(name))
