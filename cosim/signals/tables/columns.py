"""What a table's columns are for: its times, the tags of a long table, and the values."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from ...base import errors
from ...base.errors import InputError
from ...base.units import time_unit_in
from . import time_text
from .cells import Column, as_text, is_number
from .titles import find, is_time_like, is_usual_clock, matches, named_clock, places, split, words

_START = re.compile(r"start|begin|\bfrom\b|\bvon\b")
_END = re.compile(r"\bend|endtime|\bto\b|\bbis\b|\buntil\b")
_OF_DAY = re.compile(r"hour|\bhr\b|^he$|time|period|interval|\bmtu\b|zeit|stunde|heure|hora|" + _START.pattern)
_COUNTER = re.compile(r"|(.* )?(id|index|ndx|no|nr|row)|tagid")
_TAG = re.compile(r"(pi |ip )?(tag|point) ?(name|path|id)?|settlement point( name)?|p?node( id| name)?")
_PERHAPS_TAG = re.compile(
    r"name|item|path|sensor|signal|variable|channel|meter|metric|series|attribute|device|instrument|measurement"
    r"|quantity|station"
)
_TAG_NAME = re.compile(r"[\w./:\\-]{1,200}")
_LETTERS_AND_DIGITS = re.compile(r"[A-Za-z].*\d|\d.*[A-Za-z]{2}")
# The dates that pandas and spreadsheets give to a time of day.
_NO_DATE = ("1900-01-01", "1899-12-3")
_REPLICATE = re.compile(r"\b(rep|replicate|repeat|trial|sample)\b")
_REMARK = re.compile(r"status|quality|flag|note|comment|state|mode|shift|operator|batch|alarm|product|grade|recipe")


class Request(NamedTuple):
    """The ``names`` of the series that are asked for, and the options ``time`` and ``where`` of `Signal.from_csv`."""

    names: Sequence[str] = ()
    time: str | Sequence[str] | None = None
    where: Mapping[str, Any] | None = None

    def clock_titles(self) -> list[str]:
        titles = self.time if isinstance(self.time, list | tuple) else [] if self.time is None else [self.time]
        return [str(title) for title in titles]


@dataclass
class Table:
    """Cells as in a `Column`, with the columns numbered by their position.

    The ``clocks`` together give each row's time, and the ``ends`` the end of its interval. ``wanted`` has the column
    of each name that was found. ``delimiter`` is None for a table that was never text. ``timezone`` and
    ``time_units`` are those that the format declares. ``unread`` has the titles of the columns that were not loaded.
    """

    titles: list[str]
    units: list[str]
    frame: pd.DataFrame
    delimiter: str | None
    clocks: list[int]
    ends: list[int]
    wanted: dict[str, int]
    timezone: str | None = None
    time_units: str | None = None
    unread: list[str] = field(default_factory=list)

    def column(self, index: int) -> Column:
        return Column(split(self.titles[index])[0], self.units[index], self.frame[index])

    def clock(self) -> Column:
        first = self.column(self.clocks[0])
        if len(self.clocks) == 1:
            return first
        return first._replace(cells=sum((" " + self.frame[i] for i in self.clocks[1:]), first.cells).str.strip())

    def refuse_interleaved(self, times: pd.Series) -> None:
        """Name the column, if there is one, that sorts times which repeat or go back into several series."""
        for index in self._labels():
            cells = self.frame[index].loc[times.index]
            if not 1 < cells.nunique() <= len(times) / 2 or _REPLICATE.search(words(self.titles[index])):
                continue
            groups = [group for _, group in times.groupby(cells)]
            apart = all(g.is_unique and (g.is_monotonic_increasing or self.ends) for g in groups)
            # A label such as "before" and "after" only names the phases of one series.
            overlap = max(group.min() for group in groups) < min(group.max() for group in groups)
            if apart and (overlap or not times.is_monotonic_increasing) and min(map(len, groups)) > 1:
                raise self._several(index)

    def refuse_tags(self, chosen: Sequence[int]) -> None:
        """Tags that are sampled at different times would pass for one signal."""
        for index in self._labels():
            title = words(self.titles[index])
            # A table with a column for each of several variables is not a long one, unless it says so.
            if index in chosen or (len(self.wanted) > 1 and not _TAG.fullmatch(title)):
                continue
            cells = self.frame[index].map(as_text).astype(object)
            cells = cells[cells != ""]
            if cells.nunique() < 2:
                continue
            recurs = (cells != cells.shift()).sum() > cells.nunique()
            like_tags = all(_TAG_NAME.fullmatch(cell) and _LETTERS_AND_DIGITS.search(cell) for cell in cells.unique())
            signs = sum(map(bool, (recurs, _PERHAPS_TAG.search(title), like_tags)))
            counts = cells.is_unique and cells.str.isdigit().all()
            if not counts and (_TAG.fullmatch(title) or (signs > 1 and not _REMARK.search(title))):
                raise self._several(index)

    def _labels(self) -> list[int]:
        used = {*self.clocks, *self.ends, *self.wanted.values()}
        others = [i for i in range(len(self.titles)) if i not in used]
        tags = [i for i in others if _TAG.fullmatch(words(self.titles[i]))]
        texts = [
            i
            for i in others
            if words(self.titles[i]).endswith(" id") or not any(map(is_number, self.frame[i].iloc[:20]))
        ]
        return tags + [i for i in texts if i not in tags and not _stamp(self.frame[i].iloc[0])]

    def _several(self, index: int) -> InputError:
        title, tags = self.titles[index], [tag for tag in map(as_text, self.frame[index].unique()) if tag]
        return InputError(
            f"it holds several series, told apart by the column {title!r}: {errors.listing(tags)}. "
            f"Pick one with where={ {title: tags[0]}!r}."
        )


def arrange(titles: list[str], units: list[str], frame: pd.DataFrame, delimiter: str | None, request: Request) -> Table:
    """The rows that the request picks. If it names nothing, all columns that hold neither times nor tags are wanted."""
    given = [find(titles, name) for name in request.clock_titles()]
    clocks = given or named_clock(titles, request.names)
    wanted = places(["" if i in clocks else title for i, title in enumerate(titles)], request.names)
    read = [*(clocks or [0]), *wanted.values()] if wanted else list(frame.columns)
    while delimiter and len(frame) and _holds_units(frame.iloc[0], read):
        units = [old or new.strip("[]()") for old, new in zip(units, frame.iloc[0])]
        frame = frame.iloc[1:]
    if not len(frame):
        raise InputError("there are no rows under its header.")
    chosen = {find(titles, str(name)): value for name, value in errors.mapping("where", request.where).items()}
    for index, value in chosen.items():
        frame = frame[_picked(titles[index], frame[index], value)]

    free = [i for i in range(len(titles)) if i not in (*wanted.values(), *chosen)]
    clocks = given or _clocks(titles, units, frame, free, clocks)
    ends = [i for i in free if i not in clocks and _END.search(words(titles[i])) and _stamp(frame[i].iloc[0])]
    if len(clocks) > 1 and _END.search(words(titles[clocks[-1]])) and _START.search(words(titles[clocks[-2]])):
        ends = clocks[-1:]
        clocks = clocks[:-1]
    for index in clocks:
        if index in wanted.values() or (not wanted and places([titles[index]], request.names[:1])):
            raise InputError(
                f"the column {titles[index]!r} is taken as the time. Name the time's column with time=. "
                f"There are: {errors.listing(titles)}."
            )
        if len(clocks) > 1:
            frame = frame.copy()
            frame[index] = frame[index].map(as_text if index == clocks[0] else _time_of_day).astype(object)
    if not request.names:
        free = [i for i in free if i not in clocks]
        values = [i for i in free if i not in ends and not _TAG.fullmatch(words(titles[i]))] or free
        wanted = {titles[i] if titles.count(titles[i]) == 1 else f"{titles[i]} {i}": i for i in values}
    table = Table(titles, units, frame, delimiter, clocks, ends, wanted)
    table.refuse_tags(list(chosen))
    return table


def _time_of_day(cell: Any) -> str:
    text = as_text(cell)
    return (text[11:] or "0:00") if text.startswith(_NO_DATE) else text


def _stamp(cell: Any) -> time_text.Stamp | None:
    text = time_text.tidy(as_text(cell))
    return (time_text.interval(text) or [time_text.stamp(text)])[0]


def _holds_units(row: pd.Series, read: list[int]) -> bool:
    """A row under the header holds units or descriptions if it has no time, and nothing that starts like a number."""
    timed = any(stamp and stamp.date and stamp.date.year > 1 for stamp in map(_stamp, row))
    return not timed and not any(re.match(r"#|[-+−.,]*\d+(?!/[a-zA-Z])", row[i]) for i in read)


def _picked(title: str, cells: pd.Series, value: Any) -> pd.Series:
    text = as_text if cells.dtype.kind != "O" else str
    cells = cells.map(text)
    values = [text(item).strip() for item in (value if isinstance(value, list | tuple | set) else [value])]
    for item in values or [""]:
        errors.choice(f"value in the column {title!r}:", item, list(cells.unique()))
    return cells.isin(values or [""])


def _clocks(titles: list[str], units: list[str], frame: pd.DataFrame, free: list[int], clocks: list[int]) -> list[int]:
    """The columns that together give each row's time, starting from the ``clocks`` that their titles suggest."""
    names = [words(title) for title in titles]
    cells = {i: as_text(frame[i].iloc[0]) for i in free}
    first = {i: _stamp(cell) for i, cell in cells.items()}
    dated = [i for i, stamp in first.items() if stamp and stamp.date]
    if first.get(0) and clocks and not is_usual_clock(titles[clocks[0]]):
        # Beside a first column of times, one such as time_s may be any duration.
        clocks = []
    if len(clocks) == 2 and clocks[1] in dated and not cells[clocks[1]].startswith(_NO_DATE):
        return clocks[1:]
    if not clocks:
        counts = is_number(frame[0].iloc[0]) and not _COUNTER.fullmatch(names[0])
        hours = re.search(r"hour|^he$", names[0]) and any("date" in names[i] for i in dated)
        starts = [i for i in dated if _START.search(names[i])]
        keep = not dated or (counts and not hours) or (0 in dated and not _END.search(names[0]))
        clocks = [0] if keep else (starts or dated)[:1]
        letter = [i for i in matches(titles, "T") if i in free and i != clocks[0]]
        if letter and not (first.get(clocks[0]) or is_time_like(titles[clocks[0]]) or time_unit_in(units[clocks[0]])):
            clocks = _clock_or_temperature(titles, units, frame, clocks[0], letter[0])
    stamp = first.get(clocks[0])
    if len(clocks) > 1 or stamp is None:
        return clocks
    days = [i for i in dated if re.search(r"date|day|datum", names[i]) and ":" not in cells[i]]
    if stamp.date is None:
        return days[:1] + clocks
    parts = [
        i
        for i in free
        if i not in clocks and _OF_DAY.search(names[i]) and (first[i] or re.fullmatch(r"\d\d?", cells[i]))
    ]
    parts.sort(key=lambda i: (not _START.search(names[i]), "interval" in names[i]))
    if stamp.clock or not parts or frame[clocks[0]].replace("", None).ffill().is_unique:
        return clocks
    if parts[0] in dated:
        return parts[:1]
    within = [i for i in parts[1:] if "interval" in names[i] and not first[i] and not first[parts[0]]]
    return [clocks[0], parts[0], *within[:1]]


def _clock_or_temperature(titles: list[str], units: list[str], frame: pd.DataFrame, first: int, t: int) -> list[int]:
    """Which is the time, if nothing says that the ``first`` column is and another, ``t``, is called T."""
    if time_unit_in(units[t]) or _stamp(frame[t].iloc[0]):
        return [t]
    if units[t]:
        return [first]
    raise InputError(f"the time may be the column {titles[first]!r} or {titles[t]!r}. Name it with time=.")
