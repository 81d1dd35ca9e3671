"""A chart, as the plain dicts that Plotly's JavaScript library draws.

Plotly reads some HTML in its labels, and fills in ``%{...}`` in its hover texts. So all text that goes into a trace or
a layout passes through `plain`.
"""

from __future__ import annotations

import base64
import html
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..results.plots.style import shortened
from .thinning import corners, envelope, fair_share

Trace = dict[str, Any]
# Of all the signals of a page together. A point takes 21 bytes. The browser draws a dot more slowly than a line.
_MOST_POINTS = {"lines": 160_000, "markers": 8_000}
# A line of more points is one pixel wide, which browsers draw faster.
_DENSE = 2_000
_LONGEST_NAME = 40
_LONGEST_HOVER_LINE = 200
_HOVER_WIDTH = 40
_SHADE = {"type": "rect", "yref": "paper", "y0": 0, "y1": 1, "fillcolor": "rgba(0,0,0,0.06)", "line": {"width": 0}}


@dataclass
class Chart:
    """One panel. ``title`` and ``note`` are ordinary text, which the page sets above and below it.

    ``x_axis`` and ``y_axis`` are Plotly's settings of the axes. Charts that are ``on_time_axis`` zoom together.
    ``shaded`` has the ends of stretches of the x-axis that get a grey background.
    """

    title: str
    x_label: str
    traces: list[Trace] = field(default_factory=list)
    on_time_axis: bool = False
    x_axis: dict[str, Any] = field(default_factory=dict)
    y_axis: dict[str, Any] = field(default_factory=dict)
    annotations: list[dict[str, Any]] = field(default_factory=list)
    shaded: list[tuple[float, float]] = field(default_factory=list)
    height: int = 230
    note: str = ""

    def figure(self) -> dict[str, Any]:
        """Return the traces and the layout. Traces of the same name share one entry in the legend."""
        names: set[str] = set()
        data = []
        for trace in self.traces:
            name = trace["name"]
            packed = {key: _packed(value) if isinstance(value, np.ndarray) else value for key, value in trace.items()}
            shown = {"name": plain(shortened(name, _LONGEST_NAME)), "showlegend": bool(name) and name not in names}
            data.append(packed | shown | {"legendgroup": name})
            names.add(name)
        axis = {"type": "linear", "zeroline": False, "gridcolor": "#e8e8e8", "exponentformat": "e"}
        x_axis = {
            "title": {"text": plain(self.x_label), "standoff": 6},
            "tickformat": ".10~g" if self.on_time_axis else "",
        }
        layout = {
            "height": self.height + 8 * len(names),
            # Equal margins keep the time axes in line.
            "margin": {"l": 62, "r": 12, "t": 28, "b": 42},
            "xaxis": axis | x_axis | self.x_axis,
            "yaxis": axis | self.y_axis,
            "showlegend": len(names) > 1,
            "legend": {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom", "tracegroupgap": 0},
            "hovermode": "closest",
            "barmode": "overlay",
            "annotations": self.annotations,
            "shapes": [_SHADE | {"x0": start, "x1": end} for start, end in self.shaded],
        }
        return {"data": data, "layout": layout, "onTimeAxis": self.on_time_axis}


def plain(text: object) -> str:
    """Escape text, so that Plotly shows it as it is."""
    return html.escape(str(text), quote=False).replace("%", "&#37;")


def hover_text(lines: Iterable[str]) -> str:
    """Join lines of ordinary text for a hover label, wrapped to fit a narrow screen. Empty lines are left out."""
    rows: list[str] = []
    for text in filter(None, lines):
        is_short = len(text) <= _HOVER_WIDTH
        rows += [text] if is_short else textwrap.wrap(shortened(text, _LONGEST_HOVER_LINE), _HOVER_WIDTH)
    return "<br>".join(map(plain, rows))


def with_units(name: object, units: object) -> str:
    """Return a name, with its units in parentheses if it has any."""
    return f"{name} ({units})" if units else str(name)


def line(name: str, x: Any, y: Any, colour: str, dash: str = "solid", shape: str = "linear") -> Trace:
    """Return a line. The ``shape`` "hv" holds each value until the next point."""
    style = {"color": colour, "width": 1.5, "dash": dash, "shape": shape}
    return _scatter(name, x, y) | {"mode": "lines", "line": style}


def dots(name: str, x: Any, y: Any, colour: str, symbol: str = "circle", size: float = 7) -> Trace:
    """Return points that are not joined."""
    style = {"color": colour, "symbol": symbol, "size": size}
    return _scatter(name, x, y) | {"mode": "markers", "marker": style}


def with_intervals(trace: Trace, low: Any, high: Any) -> Trace:
    """Add error bars from ``low`` to ``high``."""
    bars = {"array": _packed(high - trace["y"]), "arrayminus": _packed(trace["y"] - low), "thickness": 1}
    return trace | {"error_y": bars | {"type": "data", "color": trace["marker"]["color"]}}


def thin_signals(charts: Sequence[Chart]) -> bool:
    """Reduce the charts' signals to what a page can hold, and return whether any detail was lost."""
    is_thinned = False
    for mode, total in _MOST_POINTS.items():
        traces = [trace for chart in charts for trace in chart.traces if trace["mode"] == mode]
        for trace in traces:
            _keep(trace, corners(trace["y"]) if mode == "lines" else np.isfinite(trace["y"]))
        most = fair_share([len(trace["x"]) for trace in traces], total)
        for trace in traces:
            is_thinned |= len(trace["x"]) > most
            _keep(trace, envelope(trace["x"], trace["y"], most))
            if mode == "lines" and len(trace["x"]) > _DENSE:
                trace["line"]["width"] = 1
    return is_thinned


def _keep(trace: Trace, points: Any) -> None:
    trace["x"] = trace["x"][points]
    trace["y"] = trace["y"][points]


def _scatter(name: str, x: Any, y: Any) -> Trace:
    y = np.asarray(y, float)
    return {
        "type": "scatter",
        "name": name,
        "x": np.asarray(x, float),
        "y": np.where(np.isfinite(y), y, np.nan),
        "hovertemplate": hover_text([name]) + ("<br>" if name else "") + "%{y:.6~g} at %{x:.8~g}<extra></extra>",
    }


def _packed(values: Any) -> dict[str, str]:
    """Return an array in Plotly's binary form, which is exact, is shorter than decimals, and can hold NaN."""
    return {"dtype": "f8", "bdata": base64.b64encode(np.asarray(values, "<f8").tobytes()).decode()}
