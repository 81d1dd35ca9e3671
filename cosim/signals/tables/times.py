"""The time at which each row of a table begins. What could mean two things is refused, never guessed."""

from __future__ import annotations

import datetime
import re
import warnings
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...base import units
from ...base.errors import InputError
from . import cells as csv_cells
from . import time_text, time_zones
from .cells import Column, as_text, is_calendar, is_number, require
from .columns import Table
from .time_text import DAY, HOUR, SECOND, Stamp
from .titles import time_unit, words

# Spreadsheets count days, and computers seconds, from long ago.
_SERIAL_FROM = 20_000
# A date without a year is put in the year 1, which ends before this many nanoseconds since 1970.
_NO_YEAR = (datetime.date(2, 1, 2) - datetime.date(1970, 1, 1)).days * DAY
_NO_TIME = "is not a time, or not of the same kind as the first"
_HOUR_ENDING = re.compile(r"\b(hour|hr) ?end(ing)?\b|^he$")
_MINUTES_FIRST = re.compile(r"(?<![:a-z])(mm?|min):s(s|ec)?\b", re.IGNORECASE)
_ENDING = re.compile(r"\b(interval|period|time|datetime) ending\b")


class Times(NamedTuple):
    """``elapsed`` is indexed as the table's rows are."""

    elapsed: pd.Series
    units: str | None


def read_times(
    table: Table,
    start: Any,
    dayfirst: bool | None,
    timezone: str | None,
    decimal: str,
    time_units: str | None,
    repeats: bool,
) -> Times:
    """Times since ``start``, in order. Date-times count from the earliest, unless ``start`` is given.

    ``repeats`` is whether several rows may have one time. The other options are those of `Signal.from_csv`.
    """
    clock = table.clock()
    if (absent := clock.cells.isna()).any():
        raise InputError(f"the time of row {absent.idxmax()} is missing.")
    timezone = table.timezone if timezone is None else timezone
    zone = None if timezone is None else time_zones.named(timezone)
    titles = [words(table.titles[i]) for i in table.clocks]
    if has_numeric_times(table, start):
        times = _from_numbers(table, start, decimal, time_units, any(map(_HOUR_ENDING.search, titles)))
    elif is_calendar(clock.cells):
        times = Times(_from_calendar(clock.cells, start, dayfirst), "s")
    else:
        times = Times(_from_clock(table, titles, start, dayfirst, zone), "s")
    if times.units and time_units and not units.same_time_unit(times.units, time_units):
        raise InputError(f"the data say that their times are in {times.units!r}: leave out time_units=.")
    return Times(_in_order(table, times.elapsed, repeats, zone is not None), times.units or time_units)


def _from_clock(
    table: Table, titles: list[str], start: Any, dayfirst: bool | None, zone: datetime.tzinfo | None
) -> pd.Series:
    """Seconds since ``start``, from date-times, times of day or durations."""
    clock = table.clock()
    local: list[Any]
    if clock.cells.dtype.kind in "mM":
        dated = clock.cells.dtype.kind == "M"
        aware = dated and clock.cells.dt.tz is not None
        typed = (clock.cells.dt.tz_convert(None) if aware else clock.cells).to_numpy()
        # Python's integers do not overflow, as nanoseconds in NumPy would after 2262.
        tick = int(np.timedelta64(1, np.datetime_data(typed.dtype)[0]) / np.timedelta64(1, "ns"))  # type: ignore[call-overload]
        local = [count * tick for count in typed.astype(np.int64).tolist()]
        zones = ["UTC" if aware else ""] * len(local)
    else:
        stamps = _stamps(clock, _joined(table, titles))
        dated = stamps[0].date is not None
        local = [stamp.clock or 0 for stamp in stamps]
        zones = [stamp.zone for stamp in stamps]
        if dated:
            dayfirst = _day_order(clock, stamps, dayfirst)
            days = {date: date.midnight(bool(dayfirst)) for date in {stamp.date for stamp in stamps} if date}
            midnights = [days[stamp.date] if stamp.date else None for stamp in stamps]
            _require([day is not None for day in midnights], clock, _NO_TIME)
            local = [day + time for day, time in zip(midnights, local)]
    if _ends(table, titles):
        length = _length(titles, local)
        local = [time - length for time in local]
    if not dated:
        return _elapsed(table, local, _duration(start))
    return _from_dates(table, local, zones, start, dayfirst, zone)


def _from_dates(
    table: Table, local: list[int], zones: list[str], start: Any, dayfirst: bool | None, zone: datetime.tzinfo | None
) -> pd.Series:
    """Seconds since ``start``, from the ``local`` nanoseconds since 1970 and the ``zones`` written after them."""
    clock = table.clock()
    origin, origin_zone = (None, "") if start is None else _origin(start, dayfirst)
    if origin is not None and (local[0] < _NO_YEAR) != (origin < _NO_YEAR):
        subject = "the times have no year, and" if local[0] < _NO_YEAR else "the times have a year, and"
        raise InputError(f"{subject} cannot be counted from start={start!r}.")

    written = set(zones)
    if zone is None and "" in written:
        zone = _zone_of_title(table, [time for time, name in zip(local, zones) if not name])
        _require([zone is not None or bool(name) == bool(zones[0]) for name in zones], clock, _NO_TIME)
    offsets = {name: time_zones.offset(name, written) for name in written}
    # Times on a single clock can be subtracted without knowing where it hangs.
    single = zone is None and len(written) == 1 and not re.search(r"\d", zones[0])
    if single and (start is None or origin_zone == zones[0]):
        return _elapsed(table, local, origin)
    complaint = "has an unknown or ambiguous time zone. Give timezone=, such as 'America/Chicago'"
    _require([zone is not None or not name or offsets[name] is not None for name in zones], clock, complaint)

    def instants(time: int, east: int | None) -> list[int]:
        return time_zones.instants(time, zone) if east is None and zone else [time - (east or 0)]

    times = time_zones.in_order([instants(time, offsets[name]) for time, name in zip(local, zones)])
    # Markets list the hour that daylight saving skips, without values.
    skipped = "does not exist, as daylight saving begins. If the clock ignores that, give timezone= as an offset"
    _require([time is not None or _is_blank(table, i) for i, time in enumerate(times)], clock, skipped)
    if origin is not None:
        east = time_zones.offset(origin_zone, written)
        if zone is None and written == {""}:
            raise InputError(f"start={start!r} has a time zone, but the times have none. Give timezone=.")
        if east is None and (zone is None or (origin_zone and origin_zone not in written)):
            raise InputError(f"the times have a time zone, so start={start!r} needs one too, such as +01:00.")
        if len(instants(origin, east)) != 1:
            raise InputError(f"daylight saving skips or repeats start={start!r}. Give it with its offset.")
        origin = instants(origin, east)[0]
    seconds = _elapsed(table, times, origin)
    # Markets' servers return intervals in any order, which is harmless if each has its zone.
    return seconds.sort_values(kind="stable") if table.ends else seconds


def _from_calendar(dates: pd.Series, start: Any, dayfirst: bool | None) -> pd.Series:
    """Seconds since ``start`` in the dates' own calendar, which may lack leap days or have months of 30 days."""
    origin = min(dates) if start is None else start
    try:
        if not hasattr(origin, "calendar"):
            local, zone = _origin(start, dayfirst)
            east = time_zones.offset(zone or "UTC", ())
            if east is None:
                raise ValueError
            day = datetime.date(1970, 1, 1) + datetime.timedelta(days=local // DAY)
            origin = dates.iloc[0].replace(
                year=day.year, month=day.month, day=day.day, hour=0, minute=0, second=0, microsecond=0
            )
            origin += datetime.timedelta(microseconds=(local % DAY - east) // 1000)
        return pd.Series([(date - origin).total_seconds() for date in dates], dates.index)
    except (TypeError, ValueError):
        raise InputError(f"start={start!r} is not a date of the calendar {dates.iloc[0].calendar!r}.") from None


def has_numeric_times(table: Table, start: Any) -> bool:
    """Numbers such as 20260114 are dates, unless ``start`` is a number."""
    cells = table.clock().cells
    if len(table.clocks) > 1 or not is_number(cells.iloc[0]):
        return False
    stamps = (time_text.stamp(cell) if cell.isdigit() else None for cell in map(as_text, cells))
    return isinstance(start, int | float | np.number) or not all(s and s.date and s.date.midnight(True) for s in stamps)


def _from_numbers(table: Table, start: Any, decimal: str, given_units: str | None, hour_ending: bool) -> Times:
    clock = table.clock()
    times = csv_cells.numbers(clock.cells, decimal)
    require(times.notna(), clock, _NO_TIME)
    # A spreadsheet writes a date as a number if its format is lost. A frame's numbers are meant as numbers.
    if start is None and table.delimiter and times.min() > _SERIAL_FROM:
        require(times < 0, clock, "looks like a date as a number. Give start=, and time_units= such as 'd'")
    try:
        if isinstance(start, np.datetime64 | np.timedelta64):
            raise TypeError
        spelt = csv_cells.numbers(pd.Series([start.strip()]), decimal).iloc[0] if isinstance(start, str) else np.nan
        origin = float(start or 0.0) if np.isnan(spelt) else spelt
    except (TypeError, ValueError):
        raise InputError(f"the times are numbers, and cannot be counted from start={start!r}.") from None
    found = table.time_units or units.time_unit_in(clock.units) or time_unit(table.titles[table.clocks[0]])
    found = "h" if hour_ending else found
    if found is None and given_units is None and re.search(r"[^\W\d]", clock.units):
        warnings.warn(
            f"The times {table.titles[table.clocks[0]]!r} are in {clock.units!r}, which is no known unit of time, so "
            "they are taken to be in the model's unit. Give time_units= to say which is meant.",
            RuntimeWarning,
            stacklevel=2,
        )
    return Times(times - origin - hour_ending, found)


def _joined(table: Table, titles: list[str]) -> list[str]:
    """The text of each row's time, with numbered hours written as times of day."""
    columns = [[time_text.tidy(as_text(cell)) for cell in table.frame[i]] for i in table.clocks]
    if len(columns) == 1:
        title = f"{table.titles[table.clocks[0]]} {table.units[table.clocks[0]]}"
        if all(re.fullmatch(r"\d{4}-\d\d", cell) for cell in columns[0]):
            return [f"{month}-01" for month in columns[0]]
        return [_with_hours(cell) for cell in columns[0]] if _MINUTES_FIRST.search(title) else columns[0]
    # A spreadsheet may give each date once, in a merged cell.
    for row in range(1, len(columns[0])):
        columns[0][row] = columns[0][row] or columns[0][row - 1]
    if _numbered_hours(table) and len(columns) == 2:
        columns[1] = [f"{cell}:00" for cell in columns[1]]
    elif _numbered_hours(table) and "interval" in titles[2] and all(map(str.isdigit, columns[2])):
        minutes = 5 if max(map(int, columns[2])) > 4 else 15
        columns[1:] = [[f"{hour}:{(int(part) - 1) * minutes:02}" for hour, part in zip(*columns[1:3])]]
        columns[1] = [f"{int(cell.split(':')[0]) - _counts_from_one(table, titles)}:{cell[-2:]}" for cell in columns[1]]
    return [" ".join(cells).strip() for cells in zip(*columns)]


def _with_hours(cell: str) -> str:
    """75:30.5 as 1:15:30.5."""
    match = re.fullmatch(r"(\d+)(:\d\d(?:[.,]\d+)?)", cell)
    return "{}:{:02}".format(*divmod(int(match[1]), 60)) + match[2] if match else cell


def _numbered_hours(table: Table) -> list[int]:
    cells = table.frame[table.clocks[1]] if len(table.clocks) > 1 else []
    return [int(cell) for cell in cells] if all(re.fullmatch(r"\d\d?", cell) for cell in cells) else []


def _counts_from_one(table: Table, titles: list[str]) -> bool:
    hours = _numbered_hours(table)
    return bool(hours) and min(hours) > 0 and (max(hours) > 23 or titles[1] in ("delivery hour", "opr hr"))


def _ends(table: Table, titles: list[str]) -> bool:
    """Whether each row bears the time at which it ends."""
    named = any(_HOUR_ENDING.search(title) or _ENDING.search(title) for title in titles)
    if len(titles) > 2 or time_text.tidy(as_text(table.frame[table.clocks[-1]].iloc[0])).count(" - "):
        return False
    return named or _counts_from_one(table, titles)


def _length(titles: list[str], ends: list[int]) -> int:
    """An hour, or for intervals of no stated length, the shortest step."""
    stated = not any(map(_ENDING.search, titles))
    return HOUR if stated else min((abs(b - a) for a, b in pairwise(ends) if a != b), default=0)


def _stamps(clock: Column, texts: list[str]) -> list[Stamp]:
    """When each row begins."""
    points = [time_text.stamp(text) for text in texts]
    spans = [
        time_text.interval(text) if point is None or point.zone.startswith("-") else None
        for text, point in zip(texts, points)
    ]
    if any(spans) and (any(span and not point for span, point in zip(spans, points)) or _are_intervals(spans)):
        points = [span[0] if span else point for span, point in zip(spans, points)]
    dated = points[0] and points[0].date
    # Without a date, a zone has no meaning.
    _require([bool(p and (p.date if dated else not p.date and not p.zone)) for p in points], clock, _NO_TIME)
    return [point for point in points if point]


def _are_intervals(spans: Sequence[tuple[Stamp, Stamp] | None]) -> bool:
    """08:00-09:00 is an interval, and not a time west of Greenwich, if the second part moves with the first."""
    pairs = [(span[0].clock or 0, span[1].clock or 0) for span in spans if span]
    if any(span[0].date is None or (span[1].clock or 0) > 12 * HOUR for span in spans if span):
        return True
    changes = [(a, b) for a, b in pairwise(pairs) if a[1] != b[1]]
    joined = sum(a[1] % DAY == b[0] or b[1] % DAY == a[0] or a[1] - a[0] == b[1] - b[0] for a, b in changes)
    return len(pairs) == len(spans) and joined > 0 and 2 * joined >= len(changes)


def _day_order(clock: Column, stamps: list[Stamp], dayfirst: bool | None) -> bool | None:
    """Whether the day comes first, or None if no date raises the question."""
    dates = {stamp.date for stamp in stamps if stamp.date and stamp.date.mark}
    if dayfirst is not None or not dates:
        return dayfirst
    short = [date for date in dates if date.short_year]
    if len({date.day for date in short}) == 1 and len({date.year for date in short}) > 1:
        steps = np.diff(sorted(date.year for date in short))
        if len({date.month for date in short}) <= 2 and steps.all():
            _require([False] * len(stamps), clock, "may begin with the year. Write it in full, or give dayfirst=")
    if any(date.day > 12 for date in dates) or all(date.mark == "." for date in dates):
        return True
    if any(date.month > 12 for date in dates) or all(date.day == date.month for date in dates):
        return False if any(date.month > 12 for date in dates) else None
    if form := re.search(r"(?i)\b(dd)[./-]mm\b|\bmm[./-]dd\b", f"{clock.title} {clock.units}"):
        return bool(form[1])
    row = next(i for i, stamp in enumerate(stamps) if stamp.date in dates and stamp.date.day != stamp.date.month)
    raise InputError(
        f"{clock.cells.index.name} {clock.cells.index[row]}: in {clock.cells.iloc[row]!r} the day may come first or "
        "second. Give dayfirst=True or False."
    )


def _zone_of_title(table: Table, local: list[int]) -> datetime.tzinfo | None:
    """In a title, CET often stands for CET and CEST. It is standard time if the rows ignore a change of the clocks."""
    title = " ".join(f"{table.titles[i]} {table.units[i]}" for i in table.clocks)
    zone = time_zones.in_title(title)
    if zone is None or isinstance(zone, datetime.timezone) or re.search(r"[A-Z]/[A-Z]", title):
        return zone
    counts = [len(time_zones.instants(time, zone)) for time in local]
    twice = [time for time, count in zip(local, counts) if count == 2]
    in_gap = any(count == 0 and not _is_blank(table, row) for row, count in enumerate(counts))
    if in_gap or (twice and len(set(twice)) == len(twice) and local[0] not in twice and local[-1] not in twice):
        return datetime.timezone(zone.utcoffset(datetime.datetime(2020, 1, 1)) or datetime.timedelta())
    return zone


def _is_blank(table: Table, row: int) -> bool:
    return not any(is_number(table.frame[i].iloc[row]) for i in table.wanted.values())


def _origin(start: Any, dayfirst: bool | None) -> tuple[int, str]:
    """The local time of ``start``, and its zone."""
    text = start.isoformat() if isinstance(start, datetime.date) else time_text.tidy(str(start))
    if isinstance(start, str | np.datetime64) and re.fullmatch(r"\d{4}(-\d\d)?", text):
        text = f"{text}-01-01"[:10]
    stamp, span = time_text.stamp(text), time_text.interval(text)
    stamp = stamp or (span[0] if span else None)
    if stamp and stamp.date:
        first = stamp.date.mark == "." if dayfirst is None else dayfirst
        readings = [day for day in (stamp.date.midnight(first), stamp.date.midnight(not first)) if day is not None]
        if len(set(readings)) > 1 and dayfirst is None and not first:
            raise InputError(f"in start={start!r} the day may come first or second. Give dayfirst=True or False.")
        if readings:
            return readings[0] + (stamp.clock or 0), stamp.zone
    raise InputError(f"the times are dates, and cannot be counted from start={start!r}.")


def _duration(start: Any) -> int:
    text = time_text.tidy(str(start))
    stamp = (time_text.interval(text) or [time_text.stamp(text)])[0]
    if stamp and stamp.date is None:
        return stamp.clock or 0
    # pandas would take a bare number for nanoseconds.
    if is_number(text) and re.search("[1-9]", text):
        raise InputError(f"the times are durations, so start={start!r} needs a unit, as in '90 min' or '01:30'.")
    try:
        return int(pd.Timedelta(start or 0).value)
    except (TypeError, ValueError):
        raise InputError(f"the times have no date, and cannot be counted from start={start!r}.") from None


def _elapsed(table: Table, times: Sequence[int | None], origin: int | None) -> pd.Series:
    known = [time for time in times if time is not None]
    origin = min(known, default=0) if origin is None else origin
    rows = table.frame.index[[time is not None for time in times]]
    return pd.Series([(time - origin) / SECOND for time in known], rows, dtype=float)


def _in_order(table: Table, times: pd.Series, repeats: bool, zoned: bool) -> pd.Series:
    """Oldest first. Historians often list the newest row first, so the direction is that of most rows."""
    steps = np.diff(times)
    order = -1 if np.sign(steps).sum() < 0 else 1
    wrong = order * steps <= 0
    if not wrong.any():
        return times.iloc[::order]
    clock = table.clock()
    doubtful = np.zeros(len(steps), bool)
    numeric = is_number(clock.cells.iloc[0])
    if not zoned and not numeric:
        doubtful[wrong] = [_may_end_daylight_saving(cell) for cell in clock.cells.loc[times.index[1:][wrong]]]
    if repeats:
        wrong &= (steps != 0) | doubtful
    if table.delimiter or wrong.any():
        table.refuse_interleaved(times)
    if wrong.any():
        first = wrong.argmax()
        if repeats and not doubtful[first]:
            raise InputError(
                f"the time goes {'back' if order > 0 else 'forward'} at {times.index.name} {times.index[first + 1]}, "
                "so the rows are out of order. Sort them, or give separate experiments as a list."
            )
        hint = ". If daylight saving ends there, give timezone=" * bool(doubtful[first])
        require(pd.Series(~wrong, times.index[1:]), clock, "repeats or is out of order" + hint)
    # A spreadsheet saves times as it shows them, which is often without their seconds.
    shortest = min(np.abs(steps[steps != 0]), default=DAY / SECOND)
    if not numeric and shortest in (1, 60, DAY / SECOND) and 3 * np.count_nonzero(steps == 0) > len(steps):
        warnings.warn(
            f"Many rows share a time in the column {clock.title!r}, and are taken as replicates. If the times have "
            "lost their seconds or their time of day, save them in full, or name a finer column with time=.",
            RuntimeWarning,
            stacklevel=2,
        )
    return times.iloc[::order]


def _may_end_daylight_saving(cell: Any) -> bool:
    """Whether a time without a zone is in the small hours of a Sunday in a month in which clocks are put back."""
    text = time_text.tidy(as_text(cell))
    stamp = time_text.stamp(text) or (time_text.interval(text) or [None])[0]
    if not stamp or not stamp.date or stamp.zone or not HOUR <= (stamp.clock or 0) <= 4 * HOUR:
        return False
    midnights = {stamp.date.midnight(dayfirst) for dayfirst in (True, False)}
    days = [datetime.date(1970, 1, 1) + datetime.timedelta(days=day // DAY) for day in midnights if day is not None]
    return any(day.weekday() == 6 and day.month in (4, 10, 11) for day in days)


def _require(good: list[bool], clock: Column, complaint: str) -> None:
    require(pd.Series(good, clock.cells.index), clock, complaint)
