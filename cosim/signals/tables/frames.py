"""Makes a `DataTable` of a DataFrame or a dict. Numbers and times keep their types, and all else becomes text."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...base import errors
from ...base.errors import InputError
from . import titles as column_titles
from .cells import as_text, is_calendar
from .columns import DataTable, ReadOptions, arrange
from .time_text import beginning


def frame_table(data: pd.DataFrame | Mapping[str, Any], options: ReadOptions) -> DataTable:
    """The table of a frame, whose times are a column or the index. ``attrs["time_units"]`` may give their unit."""
    try:
        frame = data if isinstance(data, pd.DataFrame) else pd.DataFrame(dict(data))
    except (TypeError, ValueError):
        raise InputError("a dict needs flat sequences of one length.") from None
    titles = [str(title) for title in frame.columns]
    levels = [str(name) for name in frame.index.names]
    if len(levels) > 1 and not set(levels) & set(titles) and column_titles.named_time_columns(levels, options.names):
        # The time is among the levels of the index, which a file would have as its first columns.
        frame = frame.reset_index()
        titles = [str(title) for title in frame.columns]
    columns = [frame.iloc[:, i] for i in range(len(titles))]
    index_title = "index" if frame.index.name is None else str(frame.index.name)
    if options.time is None:
        options = options._replace(time=_time_title(frame, titles, index_title, options.names))
    if index_title in options.time_titles() and index_title not in titles:
        titles = [index_title, *titles]
        columns = [frame.index.to_series(), *columns]
    table = typed_table(titles, columns, [""] * len(titles), options)
    table.time_units = frame.attrs.get("time_units")
    return table


def _time_title(
    frame: pd.DataFrame, titles: list[str], index_title: str, names: Sequence[str]
) -> str | list[str] | None:
    """The titles of the columns or index that hold the times, or None to leave the choice to the rules for files."""
    named = column_titles.named_time_columns(titles, names)
    if len(named) == 1 and len(frame):
        column = frame.iloc[:, named[0]]
        if are_date_and_time_of_day(frame.index, column):
            return [index_title, titles[named[0]]]
        if are_date_and_time_of_day(column, frame.index):
            return [titles[named[0]], index_title]
    if len(named) == 2:
        # There is a date and a time. If the time is a number that never starts again, it needs no date.
        times = frame.iloc[:, named[1]]
        if times.dtype.kind in "iuf" and (times.is_monotonic_increasing or times.is_monotonic_decreasing):
            return titles[named[1]]
    if index_title.lower() == "time" and not column_titles.matches(titles, "time"):
        return index_title
    if any(column_titles.is_usual_time_title(titles[i]) for i in named):
        return None
    # Row numbers must not pass for times. Other unnamed integers count as times only if no column could be the time.
    index = frame.index
    has_spare_column = len(column_titles.places(titles, names)) < len(titles)
    like_row_numbers = isinstance(index, pd.RangeIndex) or (index.dtype.kind in "iu" and has_spare_column)
    if index.nlevels == 1 and (index.name is not None or not like_row_numbers):
        return index_title
    if named or (titles and titles[0] not in names and _may_be_time(titles[0], frame.iloc[:, 0])):
        return None
    plain_times = [title for title in titles if title not in names and column_titles.is_only_time(title)]
    if plain_times:
        return plain_times[0]
    raise InputError(
        f"it needs a column or an index called time. There are: {errors.listing(titles)}. Name one with time=."
    )


def are_date_and_time_of_day(dates: Any, clocks: Any) -> bool:
    """Whether one array begins with a date at midnight, and the other with a time of day that is no duration."""
    if dates.dtype.kind not in "MO" or clocks.dtype.kind != "O":
        return False
    date = beginning(next(iter(dates)))
    clock = beginning(next(iter(clocks)))
    if not (date and date.date and clock and not clock.date):
        return False
    # Date-times that merely begin at midnight are complete by themselves.
    return not any(":" in as_text(cell) for cell in pd.Series(dates).drop_duplicates())


def _may_be_time(title: str, cells: pd.Series) -> bool:
    """Unlike a file's, a frame's first column is the time only if its title or its type suggests that."""
    return title == "T" or cells.dtype.kind in "mM" or column_titles.is_time_like(title)


def typed_table(titles: list[str], columns: list[Any], units: list[str], options: ReadOptions) -> DataTable:
    """The table of some arrays of one length. A column whose entry of ``units`` is empty has those of its title."""
    if not len(columns[0]):
        raise InputError("it has no rows.")
    frame = pd.DataFrame({i: _cells(column) for i, column in enumerate(columns)}).rename_axis("row")
    units = [unit or column_titles.split(title)[1] for title, unit in zip(titles, units)]
    return arrange(titles, units, frame, None, options)


def _cells(column: Any) -> pd.Series:
    """An array as floats, durations, date-times or text. A period or an interval stands for its beginning."""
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
