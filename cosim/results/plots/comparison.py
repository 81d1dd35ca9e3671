"""The result of `compare`, as a figure and as the table that `summary` prints. Both have a row for each case."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from ...base.errors import InputError
from ..comparison import case_name, comparison_rows, is_reference, reference_name
from .style import COLOURS, RED, literal, new_figure, shortened

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS = 60


def comparison_table(comparison: xr.Dataset) -> pd.DataFrame:
    """Return a table of texts, with a row for each case: its settings, change, interval and number of pairs."""
    rows = []
    for case, row in _compared_cases(comparison):
        change, low, high = (_amount(comparison, row[name]) for name in ("change", "low", "high"))
        interval = f"{low} to {high}" if np.isfinite(row["low"]) else "none"
        cells = [*(f"{v:.6g}" if isinstance(v, float) else v for v in case.values()), change, interval, row["pairs"]]
        rows.append(dict(zip([*case, "change", "95 % interval", "pairs"], map(str, cells))))
    return pd.DataFrame(rows)


def plot_comparison(comparison: xr.Dataset) -> Figure:
    """Draw each case's change as a point on its confidence interval. A case with fewer pairs than seeds says so."""
    cases = _compared_cases(comparison)
    if len(cases) > _MOST_ROWS:
        raise InputError(f"That would be {len(cases)} rows. Select some with comparison.sel(...) in Python first.")
    attrs = comparison.attrs
    scale = 100 if attrs["relative"] else 1
    with new_figure(8, 1.6 + 0.32 * len(cases)) as figure:
        ax = figure.subplots()
        ax.axvline(0, color="black", linewidth=0.9)
        for i, (_, row) in enumerate(cases):
            is_whole = row["pairs"] == attrs["seeds"]
            colour = COLOURS[0] if is_whole else RED
            ax.plot([scale * row["low"], scale * row["high"]], [i, i], "|-", color=colour)
            ax.plot(scale * row["change"], i, "o", color=colour, markersize=5)
            if not is_whole:
                note = f"{row['pairs']} of {attrs['seeds']} seeds"
                ax.text(1.01, i, note, color=RED, va="center", transform=ax.get_yaxis_transform())
        ax.set_yticks(range(len(cases)), [literal(shortened(case_name(case), 60)) for case, _ in cases])
        ax.set_ylim(len(cases) - 0.5, -0.5)
        units = " (%)" if attrs["relative"] else ""
        ax.set_xlabel(literal(f"change in {attrs['metric']}{units}, with its 95 % interval"))
        figure.suptitle(literal(f"{attrs.get('scenario', '')} against {reference_name(comparison)}".strip()))
    return figure


def _compared_cases(comparison: xr.Dataset) -> list[tuple[dict[str, Any], dict[str, Any]]]:
    """Return the rows without those of the references, unless there are no others."""
    rows = comparison_rows(comparison)
    return [(case, row) for case, row in rows if not is_reference(comparison, case)] or rows


def _amount(comparison: xr.Dataset, value: float) -> str:
    if np.isnan(value):
        return "none"
    return f"{100 * value:+.4g} %" if comparison.attrs["relative"] else f"{value:+.5g}"
