"""The contents of a report, and the HTML that shows them.

A `Page` holds ordinary text, never markup. All of it is escaped here, in `_element` and `_script_data`.
"""

from __future__ import annotations

import html
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from importlib import resources
from typing import Any, NamedTuple

import xarray as xr

from ..base.errors import InputError
from .charts import Chart

_MOST_ROWS = 200
# The browser is told to fetch nothing, whatever the page holds. Plotly makes its PNG files through data and blobs.
_POLICY = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:"
_ZOOM_HELP = "Drag to zoom, and double-click to zoom out. Hover for the details. Click in a legend to hide a line."


class ReportTable(NamedTuple):
    """A table, whose cells are texts or numbers."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]


@dataclass
class Page:
    """A report. ``tables`` stand above the charts, and ``details`` below.

    ``summaries`` are texts of fixed width, by their captions.
    """

    title: str
    sentences: list[str]
    tables: list[ReportTable]
    charts: list[Chart]
    settings: list[ReportTable]
    details: list[ReportTable] = field(default_factory=list)
    summaries: dict[str, str] = field(default_factory=dict)
    chart_note: str = ""


def number(value: float) -> str:
    """Format a number to six digits. One that is unknown is a dash."""
    return "–" if math.isnan(value) else f"{value:.6g}"


def counted(count: int, noun: str) -> str:
    """Return "1 run" or "2 runs"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def settings_tables(results: Mapping[str, xr.Dataset]) -> list[ReportTable]:
    """Return the results' settings, their other attributes, and the versions that made them, with a column for each."""
    columns: dict[str, list[dict[str, Any]]] = {"Settings": [], "Attributes": [], "Versions": []}
    for result in results.values():
        attrs = dict(result.attrs)
        columns["Settings"].append(json.loads(attrs.pop("settings", "{}")))
        columns["Versions"].append(json.loads(attrs.pop("versions", "{}")))
        columns["Attributes"].append({name: value for name, value in attrs.items() if str(value)})
    header = ["name", *(label or "value" for label in results)]
    tables = []
    for caption, found in columns.items():
        names = dict.fromkeys(name for column in found for name in column)
        rows = [[name, *(str(column.get(name, "")) for column in found)] for name in names]
        tables.append(ReportTable(caption, header, rows))
    return tables


def plotly_source() -> str:
    """Return Plotly's JavaScript library, or say how to install it."""
    try:
        from plotly.offline import get_plotlyjs
    except ImportError:
        raise InputError(
            'A report needs Plotly. Install cosim with the extra "report", or: pip install plotly'
        ) from None
    return str(get_plotlyjs())


def to_html(page: Page, plotly: str) -> str:
    """Return the whole file, with the library ``plotly`` in it."""
    files = resources.files(__package__)
    parts = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<link rel="icon" href="data:,">',
        _element("title", page.title),
        f"<style>\n{files.joinpath('page.css').read_text('utf-8')}</style>\n</head>\n<body>",
        *_body(page),
        f'<script type="application/json" id="figures">{_script_data([c.figure() for c in page.charts])}</script>',
        f"<script>{plotly}</script>",
        f"<script>\n{files.joinpath('page.js').read_text('utf-8')}</script>\n</body>\n</html>\n",
    ]
    return "\n".join(parts)


def _body(page: Page) -> Iterator[str]:
    yield _element("h1", page.title)
    yield _element("p", " ".join(filter(None, page.sentences)))
    yield from map(_table, page.tables)
    if page.charts:
        yield _element("h2", "Charts")
        yield _element("small", f"{_ZOOM_HELP} {page.chart_note}")
    for chart in page.charts:
        caption = _element("figcaption", chart.title)
        yield f'<figure>{caption}<div class="chart"></div>{_element("small", chart.note)}</figure>'
    yield from map(_table, page.details)
    if page.summaries:
        yield _element("h2", "Summary")
    for caption, text in page.summaries.items():
        yield (_element("h3", caption) if caption else "") + _element("pre", text)
    yield _element("h2", "Settings and versions")
    yield from map(_table, page.settings)


def _table(table: ReportTable) -> str:
    if not table.rows:
        return ""
    rows = ["".join(_element("th", name) for name in table.header)] if table.header else []
    for row in table.rows[:_MOST_ROWS]:
        rows.append("".join(_element("td", number(cell) if isinstance(cell, float) else cell) for cell in row))
    caption = table.caption
    if len(table.rows) > _MOST_ROWS:
        caption += f" (the first {_MOST_ROWS} of {len(table.rows):,} rows)"
    body = "\n".join(f"<tr>{row}</tr>" for row in rows)
    return f'{_element("h3", caption)}\n<div class="table"><table>\n{body}\n</table></div>'


def _element(tag: str, text: object) -> str:
    return f"<{tag}>{html.escape(str(text))}</{tag}>"


def _script_data(data: Any) -> str:
    """Return JSON without any "<", so that no text in it can end its script element."""
    return json.dumps(data, separators=(",", ":"), ensure_ascii=False, allow_nan=False).replace("<", "\\u003c")
