"""DataFrames, Series and dicts as tables. Numbers and times keep their types, and all else becomes text."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...base import errors
from ...base.errors import InputError
from . import titles as column_titles
from .cells import as_text, is_calendar
from .columns import Request, Table, arrange


def frame_table(data: pd.DataFrame | Mapping[str, Any], request: Request) -> Table:
    """The table of a frame, whose times are a column or the index. ``attrs["time_units"]`` may give their unit."""
    try:
        frame = data if isinstance(data, pd.DataFrame) else pd.DataFrame(dict(data))
    except (TypeError, ValueError):
        raise InputError("a dict needs flat sequences of one length.") from None
    titles = [str(title) for title in frame.columns]
    columns = [frame.iloc[:, i] for i in range(len(titles))]
    named = column_titles.named_clock(titles, request.names)
    if len(named) == 2 and _is_elapsed(columns[named[1]]):
        request = request._replace(time=request.time or titles[named[1]])
    index = frame.index
    title = "index" if index.name is None else str(index.name)
    if request.time is None and title.lower() == "time" and not column_titles.matches(titles, "time"):
        request = request._replace(time=title)
    if request.time is None and not any(column_titles.is_usual_clock(titles[i]) for i in named):
        # Row numbers must not pass for times.
        others = len(column_titles.places(titles, request.names)) < len(titles)
        counts = index.name is None and (isinstance(index, pd.RangeIndex) or (index.dtype.kind in "iu" and others))
        if index.nlevels == 1 and not counts:
            request = request._replace(time=title)
        elif not (named or (titles and _may_be_time(titles[0], columns[0], request))):
            raise InputError(f"it needs a column or an index called time. There are: {errors.listing(titles)}.")
    if title in request.clock_titles() and title not in titles:
        titles = [title, *titles]
        columns = [index.to_series(), *columns]
    table = typed_table(titles, columns, [""] * len(titles), request)
    table.time_units = frame.attrs.get("time_units")
    return table


def _is_elapsed(times: pd.Series) -> bool:
    """Numbers that never start again need no date beside them."""
    return times.dtype.kind in "iuf" and (times.is_monotonic_increasing or times.is_monotonic_decreasing)


def _may_be_time(title: str, cells: pd.Series, request: Request) -> bool:
    """Unlike a file's, a frame's first column is the time only if its title or its type suggests that."""
    return title not in request.names and (
        title == "T" or cells.dtype.kind in "mM" or column_titles.is_time_like(title)
    )


def typed_table(titles: list[str], columns: list[Any], units: list[str], request: Request) -> Table:
    """The table of some arrays of one length. A column without ``units`` has those of its title."""
    if not len(columns[0]):
        raise InputError("it has no rows.")
    frame = pd.DataFrame({i: _cells(column) for i, column in enumerate(columns)}).rename_axis("row")
    units = [unit or column_titles.split(title)[1] for title, unit in zip(titles, units)]
    return arrange(titles, units, frame, None, request)


def _cells(column: Any) -> pd.Series:
    cells = pd.Series(column).reset_index(drop=True)
    if isinstance(cells.dtype, pd.PeriodDtype):
        return cells.dt.start_time
    if isinstance(cells.dtype, pd.IntervalDtype):
        return pd.Series(cells.array.left)
    if cells.dtype == object:
        cells = cells.infer_objects()
    if cells.dtype.kind in "biuf":
        return pd.Series(cells.to_numpy(float, na_value=np.nan))
    if cells.dtype.kind in "mM" or is_calendar(cells):
        return cells
    return pd.Series([as_text(cell) for cell in cells], dtype=object)
