"""Decides what each column of a table is for: the time, a requested series, or a label.

`arrange` makes a `DataTable` from a grid of cells with titles. Most tables are *wide*, with a column for each series.
Plant historians also export *long* tables, in which the series share one column of values, and a column of tags says
which series each row belongs to. Such a table is refused unless the option ``where`` picks one tag.

Columns are referred to by their position. The patterns are matched against the `words` of a title, which are in lower
case and lack the units. `beginning` reads a cell as a date or a time, and gives the start if the cell is an interval
such as "08:00 - 09:00". It gives None for any other cell, so it also serves as the test of whether a cell is a time.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from ...base import errors
from ...base.errors import InputError
from ...base.units import time_unit_in
from .cells import TableColumn, as_text, is_number, is_text, may_number_rows
from .time_text import beginning
from .titles import (
    ROW_NUMBER,
    find,
    is_only_time,
    is_time_like,
    is_usual_time_title,
    matches,
    named_time_columns,
    places,
    split,
    words,
)

# The start and the end of an interval, and a time of day that may stand beside a date.
# Electricity markets write HE for "hour ending" and MTU for "market time unit".
_START = re.compile(r"start|begin|\bfrom\b|\bvon\b")
_END = re.compile(r"\bend|endtime|\bto\b|\bbis\b|\buntil\b")
_TIME_OF_DAY = re.compile(r"hour|\bhr\b|^he$|time|period|interval|\bmtu\b|zeit|stunde|heure|hora|" + _START.pattern)
# Titles that surely mean tags. PI and IP.21 are plant historians, and a (p)node is a pricing node of a power grid.
_TAG = re.compile(r"(pi |ip )?(tag|point) ?(name|path|id)?|settlement point( name)?|p?node( id| name)?")
# Titles that may mean tags.
_PERHAPS_TAG = re.compile(
    r"name|item|path|sensor|signal|variable|channel|meter|metric|series|attribute|device|instrument|measurement"
    r"|quantity|station"
)
# Titles of labels that tell apart repeated readings of one series.
_REPLICATE = re.compile(r"\b(rep|replicate|repeat|trial|sample)\b")
# Titles of text that describes a row, and does not name its series.
_REMARK = re.compile(r"status|quality|flag|note|comment|state|mode|shift|operator|batch|alarm|product|grade|recipe")
# A cell looks like a tag, such as FI101.PV, if it matches both of these.
_TAG_CHARACTERS = re.compile(r"[\w./:\\-]{1,200}")
_LETTERS_AND_DIGITS = re.compile(r"[A-Za-z].*\d|\d.*[A-Za-z]{2}")
# The beginnings of the dummy dates that pandas and spreadsheets give to a time of day.
_DUMMY_DATES = ("1900-01-01", "1899-12-3")


class ReadOptions(NamedTuple):
    """What to read, and how: the ``names`` of the requested series, and the options of `Signal.from_csv`."""

    names: Sequence[str] = ()
    time: str | Sequence[str] | None = None
    start: Any = None
    time_units: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    encoding: str | None = None
    missing: str | None = None
    where: Mapping[str, Any] | None = None
    sheet: str | None = None
    timezone: str | None = None

    @classmethod
    def checked(cls, given: Mapping[str, Any], names: Sequence[str] = ()) -> ReadOptions:
        """From the options that a user has given."""
        for name in given:
            errors.choice("option for reading", name, [option for option in cls._fields if option != "names"])
        options = cls(names, **given)
        if options.decimal is not None:
            errors.choice("decimal mark", options.decimal, (".", ","))
        if options.missing is not None:
            errors.choice("value of missing", options.missing, ("error", "skip"))
        if options.dayfirst not in (None, True, False):
            raise InputError(f"dayfirst must be True or False, not {options.dayfirst!r}.")
        return options

    def time_titles(self) -> list[str]:
        """The option ``time`` as a list, which is empty if it was not given."""
        if isinstance(self.time, list | tuple):
            return [str(title) for title in self.time]
        return [] if self.time is None else [str(self.time)]

    def where_titles(self) -> list[str]:
        return [str(title) for title in errors.mapping("where", self.where)]


@dataclass
class DataTable:
    """A table whose columns have their roles, but whose cells have not yet been converted.

    Attributes
    ----------
    titles, units
        Those of each column.
    frame
        The cells, as in `TableColumn`. The columns are labelled by their position.
    delimiter
        That of a text file, a tab for a workbook, and None for data that have types, such as a DataFrame.
    time_columns
        The columns that together give each row's time, such as a date and a time of day.
    end_columns
        The columns that give the end of each row's interval. Their values are not used.
    wanted
        The column of each requested series that was found.
    timezone, time_units
        Those that the file format declares.
    unread
        The titles of an xarray Dataset's variables that were not loaded, for messages.
    unread_times
        Those among them that lie along the dimension of the chosen time, and could be the time too.
    model_time_units
        The unit of the model that the table is read for. A `Signal` does not know its model yet.
    """

    titles: list[str]
    units: list[str]
    frame: pd.DataFrame
    delimiter: str | None
    time_columns: list[int]
    end_columns: list[int]
    wanted: dict[str, int]
    timezone: str | None = None
    time_units: str | None = None
    unread: list[str] = field(default_factory=list)
    unread_times: list[str] = field(default_factory=list)
    model_time_units: str | None = None

    def column(self, index: int) -> TableColumn:
        return TableColumn(split(self.titles[index])[0], self.units[index], self.frame[index])

    def time_column(self) -> TableColumn:
        """The time columns as one, with their cells joined by spaces."""
        first = self.column(self.time_columns[0])
        if len(self.time_columns) == 1:
            return first
        joined = sum((" " + self.frame[i] for i in self.time_columns[1:]), first.cells)
        return first._replace(cells=joined.str.strip())

    def other_times(self) -> list[str]:
        """The titles of the unused columns that could be the time, by their title or because they begin with a date."""
        used = {*self.time_columns, *self.wanted.values()}
        unused = [i for i in range(len(self.titles)) if i not in used]
        others = [self.titles[i] for i in unused if could_be_time(self.titles[i], self.frame[i].iloc[0])]
        return others + self.unread_times

    def refuse_interleaved(self, times: pd.Series) -> None:
        """Refuse times that repeat or go back because the table holds several series.

        The sign is that grouping the rows by some column of labels gives each group distinct times in rising order.
        """
        for index in self._label_columns():
            labels = self.frame[index].loc[times.index]
            # Several series need at least two labels, and two rows for each.
            if not 1 < labels.nunique() <= len(times) / 2 or _REPLICATE.search(words(self.titles[index])):
                continue
            groups = [group for _, group in times.groupby(labels)]
            # Rows that are intervals may come in any order.
            orderly = all(group.is_unique and (group.is_monotonic_increasing or self.end_columns) for group in groups)
            # Labels such as "before" and "after", whose times do not overlap, only name the phases of one series.
            overlap = max(group.min() for group in groups) < min(group.max() for group in groups)
            if orderly and (overlap or not times.is_monotonic_increasing) and min(map(len, groups)) > 1:
                raise self._several_series(index)

    def refuse_tags(self, filtered: Sequence[int]) -> None:
        """Refuse a long table by its column of tags, unless ``where`` has ``filtered`` that column.

        The times alone need not show it: tags that are sampled at different times would pass for one series.
        """
        for index in self._label_columns():
            title = words(self.titles[index])
            # A table that has a column for each of several requested series is wide, unless a title says otherwise.
            if index in filtered or (len(self.wanted) > 1 and not _TAG.fullmatch(title)):
                continue
            cells = self.frame[index].map(as_text).astype(object)
            cells = cells[cells != ""]
            numbers_the_rows = cells.is_unique and all(map(str.isdigit, cells))
            if cells.nunique() < 2 or numbers_the_rows:
                continue
            # Without a sure title, it takes two of these three signs: a label comes back after another one, the
            # title suggests tags, and the cells look like tags.
            labels_recur = bool((cells != cells.shift()).sum() > cells.nunique())
            title_fits = bool(_PERHAPS_TAG.search(title))
            cells_fit = all(
                _TAG_CHARACTERS.fullmatch(tag) and _LETTERS_AND_DIGITS.search(tag) for tag in cells.unique()
            )
            if _TAG.fullmatch(title) or (sum((labels_recur, title_fits, cells_fit)) >= 2 and not _REMARK.search(title)):
                raise self._several_series(index)

    def _label_columns(self) -> list[int]:
        """The unused columns that may tell series apart: first those titled as tags, then identifiers and text.

        A column counts as text if its first 20 cells hold no number. Columns of dates or times are left out.
        """
        used = {*self.time_columns, *self.end_columns, *self.wanted.values()}
        unused = [i for i in range(len(self.titles)) if i not in used]
        tags = [i for i in unused if _TAG.fullmatch(words(self.titles[i]))]
        texts = [
            i
            for i in unused
            if words(self.titles[i]).endswith(" id") or not any(map(is_number, self.frame[i].iloc[:20]))
        ]
        return tags + [i for i in texts if i not in tags and not beginning(self.frame[i].iloc[0])]

    def _several_series(self, index: int) -> InputError:
        title = self.titles[index]
        tags = [tag for tag in map(as_text, self.frame[index].unique()) if tag]
        return InputError(
            f"it holds several series, told apart by the column {title!r}: {errors.listing(tags)}. "
            f"Pick one with where={ {title: tags[0]}!r}."
        )


def could_be_time(title: str, first_cell: Any) -> bool:
    """Whether a column's title or its first cell suggests a time."""
    return is_time_like(title) or (not is_number(first_cell) and beginning(first_cell) is not None)


def arrange(
    titles: list[str], units: list[str], frame: pd.DataFrame, delimiter: str | None, options: ReadOptions
) -> DataTable:
    """Give the columns their roles, and keep the rows that the option ``where`` picks.

    If no series is requested by name, all columns that hold neither times nor tags are wanted.
    """
    named_by_user = [find(titles, name) for name in options.time_titles()]
    time_columns = named_by_user or named_time_columns(titles, options.names)
    # Find the column of each requested series. The time's titles are blanked, so that they cannot match.
    wanted = places(["" if i in time_columns else title for i, title in enumerate(titles)], options.names)

    # Rows of units or descriptions may stand between the header and the data. The columns to be read show which.
    needed = [*(time_columns or [0]), *wanted.values()] if wanted else list(frame.columns)
    while len(frame) and is_text(frame[needed[0]]) and _is_row_of_units(frame.iloc[0].map(as_text), needed):
        units = [old or new.strip("[]()") for old, new in zip(units, frame.iloc[0].map(as_text))]
        frame = frame.iloc[1:]
    if not len(frame):
        raise InputError("there are no rows under its header.")
    filters = {find(titles, str(name)): value for name, value in errors.mapping("where", options.where).items()}
    for index, value in filters.items():
        frame = frame[_rows_with(titles[index], frame[index], value)]

    # The first row of data now helps to settle the time, among the columns that have no role yet.
    free = [i for i in range(len(titles)) if i not in (*wanted.values(), *filters)]
    time_columns = named_by_user or _find_time_columns(titles, units, frame, free, time_columns)
    title_words = [words(title) for title in titles]
    end_columns = [
        i for i in free if i not in time_columns and _END.search(title_words[i]) and beginning(frame[i].iloc[0])
    ]
    if (
        len(time_columns) > 1
        and _START.search(title_words[time_columns[-2]])
        and _END.search(title_words[time_columns[-1]])
    ):
        # The user has named both ends of an interval.
        end_columns = [time_columns.pop()]
    for index in time_columns:
        # A requested series that was not found may be missing because its column was taken as the time.
        if index in wanted.values() or (not wanted and places([titles[index]], options.names[:1])):
            raise InputError(
                f"the column {titles[index]!r} is taken as the time. Name the time's column with time=. "
                f"There are: {errors.listing(titles)}."
            )
        if len(time_columns) > 1:
            # The parts of a time are joined as text.
            frame = frame.copy()
            frame[index] = frame[index].map(as_text if index == time_columns[0] else _time_of_day).astype(object)

    if not options.names:
        free = [i for i in free if i not in time_columns]
        values = [i for i in free if i not in end_columns and not _TAG.fullmatch(title_words[i])] or free
        wanted = {titles[i] if titles.count(titles[i]) == 1 else f"{titles[i]} {i}": i for i in values}
    table = DataTable(titles, units, frame, delimiter, time_columns, end_columns, wanted)
    table.refuse_tags(list(filters))
    return table


def _time_of_day(cell: Any) -> str:
    """A cell as text, without its dummy date."""
    text = as_text(cell)
    if text.startswith(_DUMMY_DATES):
        return text[len("1900-01-01 ") :] or "0:00"
    return text


def _is_row_of_units(row: pd.Series, needed: list[int]) -> bool:
    """Whether a row under the header holds units or descriptions, and not data.

    It does if it has no date with a year, and none of the ``needed`` cells is a time, or starts as a number or a
    spreadsheet's error does. A unit such as 1/min does not count as a number.
    """
    if any(beginning(row[i]) for i in needed):
        return False
    has_date = any(time and time.date and time.date.has_year for time in map(beginning, row))
    return not has_date and not any(re.match(r"#|[-+−.,]*\d+(?!/[a-zA-Z])", row[i]) for i in needed)


def _rows_with(title: str, cells: pd.Series, value: Any) -> pd.Series:
    """Marks the cells that equal a value of ``where``, or one of a list of values. They are compared as text."""
    to_text = as_text if cells.dtype.kind != "O" else str
    cells = cells.map(to_text)
    items = value if isinstance(value, list | tuple | set) else [value]
    texts = [to_text(item).strip() for item in items] or [""]
    for text in texts:
        errors.choice(f"value in the column {title!r}:", text, list(cells.unique()))
    return cells.isin(texts)


def _find_time_columns(
    titles: list[str], units: list[str], frame: pd.DataFrame, free: list[int], by_title: list[int]
) -> list[int]:
    """The time columns, from the candidates ``by_title`` and from the first cell of each column that is ``free``."""
    names = [words(title) for title in titles]
    texts = {i: as_text(frame[i].iloc[0]) for i in free}
    parsed = {i: beginning(text) for i, text in texts.items()}
    dated = [i for i, time in parsed.items() if time and time.date]
    if parsed.get(0) and by_title and not is_usual_time_title(titles[by_title[0]]):
        # The first column holds times, so a column such as time_s is just some duration.
        by_title = []
    if len(by_title) == 2:
        # There is a date column and a time column. If the second has the date too, it is enough.
        has_own_date = by_title[1] in dated and not texts[by_title[1]].startswith(_DUMMY_DATES)
        return by_title[1:] if has_own_date else by_title

    main = by_title[0] if by_title else _untitled_time_column(titles, units, frame, free, dated)
    first_time = parsed.get(main)
    if first_time is None:
        return [main]
    if first_time.date is None:
        # It is a time of day, whose date may be in another column.
        dates = [i for i in dated if re.search(r"date|day|datum", names[i]) and ":" not in texts[i]]
        return [*dates[:1], main]

    # It is a date. If dates repeat, another column may have the time of day, or the number of the hour.
    parts = [i for i in free if i != main and _TIME_OF_DAY.search(names[i])]
    parts = [i for i in parts if parsed[i] or re.fullmatch(r"\d\d?", texts[i])]
    # Prefer the start of an interval to its end, and the hour to the number of an interval within it.
    parts.sort(key=lambda i: (not _START.search(names[i]), "interval" in names[i]))
    if first_time.clock or not parts or frame[main].replace("", None).ffill().is_unique:
        return [main]
    if parts[0] in dated:
        return parts[:1]
    # Electricity markets number the hours, and in a third column the intervals within each hour.
    intervals = [i for i in parts[1:] if "interval" in names[i] and not parsed[i] and not parsed[parts[0]]]
    return [main, parts[0], *intervals[:1]]


def _untitled_time_column(
    titles: list[str], units: list[str], frame: pd.DataFrame, free: list[int], dated: list[int]
) -> int:
    """The time column if no title names it: as a rule the first column, or else one of those that are ``dated``."""
    names = [words(title) for title in titles]
    hour_beside_date = re.search(r"hour|^he$", names[0]) and any("date" in names[i] for i in dated)
    first_is_elapsed = is_number(frame[0].iloc[0]) and not ROW_NUMBER.fullmatch(names[0]) and not hour_beside_date
    first_is_date = 0 in dated and not _END.search(names[0])
    index = 0
    if dated and not (first_is_elapsed or first_is_date):
        index = next((i for i in dated if _START.search(names[i])), dated[0])
    elif ROW_NUMBER.fullmatch(names[0]) and may_number_rows(frame[0]):
        index = next((i for i in free if is_only_time(titles[i])), 0)

    # If nothing confirms that choice, a column called T is a rival, though it may be a temperature.
    rival = next((i for i in matches(titles, "T") if i in free and i != index), None)
    holds_times = index in free and beginning(frame[index].iloc[0])
    if rival is None or holds_times or is_time_like(titles[index]) or time_unit_in(units[index]):
        return index
    if time_unit_in(units[rival]) or beginning(frame[rival].iloc[0]):
        return rival
    if units[rival]:
        return index
    raise InputError(f"the time may be the column {titles[index]!r} or {titles[rival]!r}. Name it with time=.")
