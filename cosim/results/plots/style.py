"""What all pictures share: colours, plain text, and a legend that lists what was drawn."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STYLE: Any = {
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "grid.alpha": 0.3,
}
COLOURS = ("#0072b2", "#009e73", "#cc79a7", "#56b4e9", "#5d3a9b", "#8c564b", "#333333")
AMBER, RED, GREY = "#e69f00", "#d62728", "#888888"
REFERENCE: Any = {"color": "black", "linestyle": "--", "linewidth": 0.9, "drawstyle": "steps-post"}
# For each label, something that was drawn in its style.
Legend = dict[str, Any]


def literal(text: object) -> str:
    """A name such as "$/min" is text, not a formula."""
    return str(text).replace("$", r"\$")


def with_units(name: object, units: object) -> str:
    return literal(f"{name} ({units})" if units else name)


def add_legend(figure: Figure, labels: Sequence[str], legend: Legend) -> None:
    """The ``labels`` of the results, each in its colour, and then what else was drawn."""
    from matplotlib.lines import Line2D

    lines = [Line2D([], [], color=COLOURS[i % len(COLOURS)], linewidth=1.2) for i in range(len(labels))]
    entries = [(line, literal(label)) for line, label in zip(lines, labels) if label and len(labels) > 1]
    entries += [(handle, label) for label, handle in legend.items()]
    if entries:
        figure.legend(*zip(*entries), loc="outside lower center", ncols=min(len(entries), 5), frameon=False)
