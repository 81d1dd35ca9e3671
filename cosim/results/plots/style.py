"""What all figures share: how they are opened, colours, escaped labels, and a legend of what was drawn."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STYLE: Any = {
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "grid.alpha": 0.3,
}
COLOURS = ("#0072b2", "#009e73", "#cc79a7", "#56b4e9", "#5d3a9b", "#8c564b", "#333333")
AMBER = "#e69f00"
RED = "#d62728"
GREY = "#888888"
# The style of a line to compare with, such as the plant's optimum.
REFERENCE: Any = {"color": "black", "linestyle": "--", "linewidth": 0.9, "drawstyle": "steps-post"}
# The legend's entries: a Matplotlib artist for each label. Each drawing function adds those that it has used.
Legend = dict[str, Any]


@contextlib.contextmanager
def new_figure(width: float, height: float) -> Iterator[Figure]:
    """Open a figure of this size in inches, to be drawn in the shared style. It is closed if the drawing fails."""
    import matplotlib.pyplot as plt

    # The figure comes first. It may load the backend, and leaving `rc_context` would undo what the backend sets.
    figure = shown_once(plt.figure(figsize=(width, height), layout="constrained"))
    try:
        with plt.rc_context(STYLE):
            yield figure
    except BaseException:
        plt.close(figure)
        raise


def shown_once(figure: Figure) -> Figure:
    """Return the figure, so prepared that a notebook shows it once.

    A notebook shows the value of a cell's last line, and then every figure that is still open. So this figure closes
    when IPython asks how to display it. It offers no format of its own, and is displayed as any figure is.
    """
    figure._repr_mimebundle_ = functools.partial(_close_if_inline, figure)  # type: ignore[attr-defined]
    return figure


def _close_if_inline(figure: Figure, **formats: object) -> None:
    import matplotlib.pyplot as plt

    # A window or an interactive widget must stay open.
    if plt.get_backend().endswith("inline"):
        plt.close(figure)


def run_colour(index: int) -> str:
    """Return the colour of the run or line with this index. The colours repeat if there are many."""
    return COLOURS[index % len(COLOURS)]


def literal(text: object) -> str:
    """Escape text for Matplotlib, which would take a name such as "$/min" for a formula."""
    return str(text).replace("$", r"\$")


def shortened(label: str, longest: int) -> str:
    """Cut the middle out of a label of more than ``longest`` characters, since it would squeeze every panel."""
    return label if len(label) <= longest else f"{label[: longest - 8]}…{label[-7:]}"


def with_units(name: object, units: object) -> str:
    """Return an axis label: the name, with its units in parentheses if it has any."""
    return literal(f"{name} ({units})" if units else name)


def add_legend(figure: Figure, labels: Sequence[str], legend: Legend) -> None:
    """Add a legend below the figure: the runs' ``labels`` if there are several, and then the entries of ``legend``."""
    from matplotlib.lines import Line2D

    lines = [Line2D([], [], color=run_colour(i), linewidth=1.2) for i in range(len(labels))]
    entries = [(line, literal(label)) for line, label in zip(lines, labels) if label and len(labels) > 1]
    entries += [(handle, label) for label, handle in legend.items()]
    if entries:
        figure.legend(*zip(*entries), loc="outside lower center", ncols=min(len(entries), 5), frameon=False)
