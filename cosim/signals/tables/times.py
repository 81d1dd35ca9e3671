"""Converts a table's time columns to the time at which each row begins, counted from the option ``start``.

`read_times` tells three kinds of times apart: plain numbers, dates of a climate model's calendar, and everything else,
which is date-times, times of day, durations and intervals. The last kind is first turned into *local* times: the whole
nanoseconds since 1970-01-01 that the clock on the wall shows, or since midnight if there is no date. Time zones are
applied next, and last the order of the rows is checked.

Electricity markets often label a row with the end of its interval. "Hour ending 1", or HE 1, begins at midnight.
"""

from __future__ import annotations

import datetime
import re
import warnings
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ...base import errors, units
from ...base.errors import InputError
from . import time_text, time_zones
from .cells import TableColumn, as_text, is_calendar, is_number, numbers, require
from .columns import DataTable, ReadOptions
from .time_text import DAY, HOUR, SECOND, ParsedTime, date_of
from .titles import ROW_NUMBER, is_time_like, is_usual_time_title, time_unit, words

# A file's times that are all above this number may be dates whose format was lost.
_SERIAL_DATES_FROM = 20_000
# For each unit in which dates are written as numbers: the range of recent dates, and what such numbers are called.
_SERIAL_DATES = {
    "d": (32_000, 55_000, "a spreadsheet's days"),
    "s": (6e8, 2.6e9, "Unix seconds"),
    "ms": (6e11, 2.6e12, "Unix milliseconds"),
    "us": (6e14, 2.6e15, "Unix microseconds"),
    "ns": (6e17, 2.6e18, "Unix nanoseconds"),
}
# A date without a year is put in the year 1. Its local time is therefore below this one.
_NO_YEAR = (datetime.date(2, 1, 2) - datetime.date(1970, 1, 1)).days * DAY
_NOT_A_TIME = "is not a time, or not of the same kind as the first"
# Titles which say that rows are labelled with the end of an hour, or with the end of an interval of any length.
_HOUR_ENDING = re.compile(r"\b(hour|hr) ?end(ing)?\b|^he$")
_INTERVAL_ENDING = re.compile(r"\b(interval|period|time|datetime) ending\b")
# A title with mm:ss, which says that 01:30 is a minute and a half.
_MINUTES_FIRST = re.compile(r"(?<![:a-z])(mm?|min):s(s|ec)?\b", re.IGNORECASE)


def read_times(
    table: DataTable, options: ReadOptions, decimal: str, allow_repeats: bool
) -> tuple[pd.Series, str | None]:
    """The times since ``start``, oldest first and indexed by the table's rows, and their unit if it is known.

    Without ``start``, date-times count from the earliest, and numbers and durations keep their own zero.
    ``allow_repeats`` is whether several rows may have the same time.
    """
    column = table.time_column()
    if column.cells.isna().any():
        raise InputError(f"the time of row {column.cells.isna().idxmax()} is missing.")
    timezone = table.timezone if options.timezone is None else options.timezone
    zone = None if timezone is None else time_zones.named(timezone)
    unit: str | None = "s"
    if has_numeric_times(table, options.start):
        times, unit = _from_numbers(table, options, decimal)
    elif is_calendar(column.cells):
        times = _from_calendar(column.cells, options)
    else:
        times = _from_local_times(table, options, zone)
    if unit and options.time_units and not units.same_time_unit(unit, options.time_units):
        raise InputError(f"the data say that their times are in {unit!r}: leave out time_units=.")
    return _oldest_first(table, times, allow_repeats, has_zone=zone is not None), unit or options.time_units


def has_numeric_times(table: DataTable, start: Any) -> bool:
    """Whether the times are plain numbers. Numbers such as 20260114 are dates, unless ``start`` is a number."""
    cells = table.time_column().cells
    if len(table.time_columns) > 1 or not is_number(cells.iloc[0]):
        return False
    if isinstance(start, int | float | np.number):
        return True
    parsed = (time_text.parse(cell) if cell.isdigit() else None for cell in map(as_text, cells))
    return not all(time and time.date and time.date.midnight(dayfirst=True) for time in parsed)


def _from_numbers(table: DataTable, options: ReadOptions, decimal: str) -> tuple[pd.Series, str | None]:
    """Numeric times minus ``start``, and the unit that the data declare for them."""
    column = table.time_column()
    start = options.start
    times = numbers(column.cells, decimal)
    require(times.notna(), column, _NOT_A_TIME)
    title = table.titles[table.time_columns[0]]
    unit = table.time_units or units.time_unit_in(column.units) or time_unit(title)
    if start is None:
        _check_serial_dates(table, times, unit or options.time_units)
    try:
        # float() would silently turn these into nanoseconds.
        if isinstance(start, np.datetime64 | np.timedelta64):
            raise TypeError
        # Text may be written as the file's numbers are, such as "1,5".
        origin = numbers(pd.Series([start.strip()]), decimal).iloc[0] if isinstance(start, str) else np.nan
        if np.isnan(origin):
            origin = float(start or 0.0)
    except (TypeError, ValueError):
        raise InputError(f"the times are numbers, and cannot be counted from start={start!r}.") from None

    if _HOUR_ENDING.search(words(title)):
        return times - origin - 1, "h"
    if unit is None and options.time is None:
        _check_row_numbers(table, times, options)
    if unit is None and options.time_units is None and re.search(r"[^\W\d]", column.units):
        warnings.warn(
            f"The times {title!r} are in {column.units!r}, which is no known unit of time, so they are taken to be in "
            "the model's unit. Give time_units= to say which is meant.",
            RuntimeWarning,
            stacklevel=2,
        )
    return times - origin, unit


def _check_serial_dates(table: DataTable, times: pd.Series, unit: str | None) -> None:
    """Object to numbers that look like dates, since their zero is not the start of a run. ``unit`` is the declared one.

    A file's are refused, as a spreadsheet writes a date so when its format is lost. Numbers from other sources may be
    meant as they are, and give a warning. But Unix times are refused if the model would read them in a longer unit.
    """
    column = table.time_column()
    earliest = times.min()
    serial_unit = next((name for name, (low, high, _) in _SERIAL_DATES.items() if low < earliest < high), None)
    if serial_unit is None or (unit and not units.same_time_unit(unit, serial_unit)):
        if table.delimiter and earliest > _SERIAL_DATES_FROM:
            complaint = f"looks like a date as a number. Give start=, such as {earliest:.15g} or 0"
            require([False] * len(times), column, complaint if unit else f"{complaint}, and time_units=")
        return
    advice = f"Give start=, such as {earliest:.15g}" + ("" if unit else f", and time_units={serial_unit!r}")
    complaint = f"looks like a date as a number, in {_SERIAL_DATES[serial_unit][2]}"
    model_unit = unit or table.model_time_units
    ratio = units.factor(model_unit, serial_unit) if model_unit else None
    if table.delimiter or (serial_unit != "d" and ratio and ratio > 1):
        require([False] * len(times), column, f"{complaint}. {advice}")
    reading = f"in {model_unit!r}" if model_unit else "in the model's unit"
    warnings.warn(
        f"The time {earliest:.15g} in the column {column.title!r} {complaint}, but is taken as it is, {reading}. "
        f"{advice}. If it is no date, give start=0.",
        RuntimeWarning,
        stacklevel=2,
    )


def _check_row_numbers(table: DataTable, times: pd.Series, options: ReadOptions) -> None:
    """Warn if numbers were taken as the time only for their place, and may be row numbers or have a rival.

    They are not refused, since a model may well count its time in samples.
    """
    title = table.titles[table.time_columns[0]]
    if is_time_like(title) or is_usual_time_title(title):
        return
    others = table.other_times()
    counts_rows = len(times) > 1 and times.iloc[0] in (0, 1) and (np.diff(times) == 1).all()
    if others:
        doubt = f"though the time may be {errors.listing(others)}. Name the time with time="
    elif counts_rows and ROW_NUMBER.fullmatch(words(title)) and options.time_units is None:
        doubt = "though they only number the rows. Name the time with time=, or give time_units= if they are times"
    else:
        return
    place = repr(title) if title else "the first column"
    warnings.warn(f"The numbers in {place} are taken as the time, {doubt}.", RuntimeWarning, stacklevel=2)


def _from_calendar(dates: pd.Series, options: ReadOptions) -> pd.Series:
    """Seconds since ``start`` in the dates' own calendar, which may lack leap days or have months of 30 days."""
    origin = min(dates) if options.start is None else options.start
    try:
        if not hasattr(origin, "calendar"):
            local, zone = _start_as_date(options)
            offset = time_zones.offset(zone or "UTC", ())
            if offset is None:
                raise ValueError
            day = date_of(local)
            origin = dates.iloc[0].replace(
                year=day.year, month=day.month, day=day.day, hour=0, minute=0, second=0, microsecond=0
            )
            origin += datetime.timedelta(microseconds=(local % DAY - offset) // 1000)
        return pd.Series([(date - origin).total_seconds() for date in dates], dates.index)
    except (TypeError, ValueError):
        raise InputError(f"start={options.start!r} is not a date of the calendar {dates.iloc[0].calendar!r}.") from None


def _from_local_times(table: DataTable, options: ReadOptions, zone: datetime.tzinfo | None) -> pd.Series:
    """Seconds since ``start``, from date-times, times of day, durations or intervals."""
    column = table.time_column()
    titles = [words(table.titles[i]) for i in table.time_columns]
    if column.cells.dtype.kind in "mM":
        # The cells are NumPy's durations or date-times already.
        has_dates = column.cells.dtype.kind == "M"
        is_aware = has_dates and column.cells.dt.tz is not None
        typed = (column.cells.dt.tz_convert(None) if is_aware else column.cells).to_numpy()
        # Python's integers do not overflow, as nanoseconds in NumPy would after the year 2262.
        tick = int(np.timedelta64(1, np.datetime_data(typed.dtype)[0]) / np.timedelta64(1, "ns"))  # type: ignore[call-overload]
        counts = typed.astype(np.int64)
        earliest = int(counts.min()) * tick
        origin = _origin_on_same_clock(table, options, zone, earliest)
        if origin is not None and not _is_labelled_by_end(table, titles):
            # No row needs a conversion of its own, which would take most of the time of reading a long log.
            elapsed = (counts - counts.min()).astype(np.uint64) * float(tick)
            return pd.Series((elapsed + float(earliest - origin)) / SECOND, table.frame.index)
        local = [count * tick for count in counts.tolist()]
        zone_names = ["UTC" if is_aware else ""] * len(local)
    else:
        parsed = _parse_rows(column, _texts(table, titles))
        has_dates = parsed[0].date is not None
        local = [time.clock or 0 for time in parsed]
        zone_names = [time.zone for time in parsed]
        if has_dates:
            options = options._replace(dayfirst=_is_day_first(column, parsed, options.dayfirst))
            days = [time.date and time.date.midnight(bool(options.dayfirst)) for time in parsed]
            require([day is not None for day in days], column, _NOT_A_TIME)
            local = [(day or 0) + time for day, time in zip(days, local)]

    if _is_labelled_by_end(table, titles):
        length = HOUR
        if any(map(_INTERVAL_ENDING.search, titles)):
            # Intervals of no stated length are as long as the shortest step.
            length = min((abs(b - a) for a, b in pairwise(local) if a != b), default=0)
        local = [time - length for time in local]
    if has_dates:
        return _from_dates(table, local, zone_names, options, zone)
    return _seconds_since(table, local, _start_as_duration(options.start))


def _origin_on_same_clock(
    table: DataTable, options: ReadOptions, zone: datetime.tzinfo | None, earliest: int
) -> int | None:
    """The nanoseconds that NumPy's durations or date-times count from, or None if the rules of a zone are needed."""
    cells = table.time_column().cells
    if cells.dtype.kind == "m":
        return _start_as_duration(options.start)
    is_aware = cells.dt.tz is not None
    zone = datetime.UTC if is_aware else zone or time_zones.in_title(_full_title(table))
    if zone is not None and not isinstance(zone, datetime.timezone):
        return None
    if options.start is None:
        return earliest
    origin, origin_zone = _start_as_date(options)
    if origin < _NO_YEAR:
        return None
    if not origin_zone:
        return None if is_aware else origin
    offset = time_zones.offset(origin_zone, ())
    return origin - offset if zone == datetime.UTC and offset is not None else None


def _from_dates(
    table: DataTable, local: list[int], zone_names: list[str], options: ReadOptions, zone: datetime.tzinfo | None
) -> pd.Series:
    """Seconds since ``start``, from the rows' local times and the zones written after them, which may be empty.

    ``zone`` is the one that the user or the file format gave. It applies wherever a row's own is absent or ambiguous.
    """
    column = table.time_column()
    start = options.start
    origin, origin_zone = (None, "") if start is None else _start_as_date(options)
    if origin is not None and (local[0] < _NO_YEAR) != (origin < _NO_YEAR):
        year = "no year" if local[0] < _NO_YEAR else "a year"
        raise InputError(f"the times have {year}, and cannot be counted from start={start!r}.")

    written = set(zone_names)
    if zone is None and "" in written:
        zone = _zone_of_title(table, [time for time, name in zip(local, zone_names) if not name])
    offsets = {name: time_zones.offset(name, written) for name in written}
    if zone is None:
        require([bool(name) == bool(zone_names[0]) for name in zone_names], column, _NOT_A_TIME)
        # If all rows and the start have the same zone name, or none, their differences do not depend on its offset.
        one_name = len(written) == 1 and not re.search(r"\d", zone_names[0])
        if one_name and (start is None or origin_zone == zone_names[0]):
            return _seconds_since(table, local, origin)
        complaint = "has an unknown or ambiguous time zone. Give timezone=, such as 'America/Chicago'"
        require([not name or offsets[name] is not None for name in zone_names], column, complaint)

    def in_utc(time: int, offset: int | None) -> list[int]:
        """The instants that a local time can mean."""
        return time_zones.instants(time, zone) if offset is None and zone else [time - (offset or 0)]

    times = time_zones.choose_instants([in_utc(time, offsets[name]) for time, name in zip(local, zone_names)])
    # Markets list the hour that daylight saving skips, without values. Such rows are dropped.
    complaint = "does not exist, as daylight saving begins. If the clock ignores that, give timezone= as an offset"
    require([time is not None or _has_no_values(table, row) for row, time in enumerate(times)], column, complaint)
    if origin is not None:
        offset = time_zones.offset(origin_zone, written)
        if zone is None and written == {""}:
            raise InputError(f"start={start!r} has a time zone, but the times have none. Give timezone=.")
        if offset is None and (zone is None or (origin_zone and origin_zone not in written)):
            raise InputError(f"the times have a time zone, so start={start!r} needs one too, such as +01:00.")
        if len(in_utc(origin, offset)) != 1:
            raise InputError(f"daylight saving skips or repeats start={start!r}. Give it with its offset.")
        [origin] = in_utc(origin, offset)
    seconds = _seconds_since(table, times, origin)
    # Markets' servers return intervals in any order. With known zones, sorting them cannot hide a change of the clocks.
    return seconds.sort_values(kind="stable") if table.end_columns else seconds


def _texts(table: DataTable, titles: list[str]) -> list[str]:
    """Each row's time as one text that `time_text` can parse. ``titles`` are those of the time columns."""
    columns = [[time_text.tidy(cell) for cell in table.frame[i]] for i in table.time_columns]
    first = columns[0]
    if len(columns) == 1:
        if all(re.fullmatch(r"\d{4}-\d\d", cell) for cell in first):
            return [f"{month}-01" for month in first]
        return [_with_hours(cell) for cell in first] if _MINUTES_FIRST.search(_full_title(table)) else first
    # A spreadsheet may give each date only once, in a merged cell.
    for row in range(1, len(first)):
        first[row] = first[row] or first[row - 1]
    hours = _numbered_hours(table)
    if hours and len(columns) == 2:
        columns = [first, [f"{hour}:00" for hour in columns[1]]]
    elif hours and "interval" in titles[2] and all(map(str.isdigit, columns[2])):
        # The third column numbers the intervals of each hour from 1: four of 15 minutes, or twelve of 5.
        intervals = [int(cell) for cell in columns[2]]
        minutes = 5 if max(intervals) > 4 else 15
        first_hour = 1 if _hours_count_from_one(table, titles) else 0
        columns = [first, [f"{hour - first_hour}:{(part - 1) * minutes:02}" for hour, part in zip(hours, intervals)]]
    return [" ".join(cells).strip() for cells in zip(*columns)]


def _full_title(table: DataTable) -> str:
    return " ".join(f"{table.titles[i]} {table.units[i]}" for i in table.time_columns)


def _with_hours(cell: str) -> str:
    """Minutes and seconds, such as 75:30.5, with their hours: 1:15:30.5."""
    match = re.fullmatch(r"(\d+)(:\d\d(?:[.,]\d+)?)", cell)
    if not match:
        return cell
    hours, minutes = divmod(int(match[1]), 60)
    return f"{hours}:{minutes:02}{match[2]}"


def _numbered_hours(table: DataTable) -> list[int]:
    """The second time column, if it has only whole numbers of one or two digits. Otherwise an empty list."""
    cells = table.frame[table.time_columns[1]] if len(table.time_columns) > 1 else []
    return [int(cell) for cell in cells] if all(re.fullmatch(r"\d\d?", cell) for cell in cells) else []


def _hours_count_from_one(table: DataTable, titles: list[str]) -> bool:
    """Whether the hours are numbered 1 to 24, and not 0 to 23. Some markets' titles say so even without an hour 24."""
    hours = _numbered_hours(table)
    return bool(hours) and min(hours) > 0 and (max(hours) > 23 or titles[1] in ("delivery hour", "opr hr"))


def _is_labelled_by_end(table: DataTable, titles: list[str]) -> bool:
    """Whether the parsed times are the ends of the rows' intervals."""
    # Numbered intervals within the hour, and intervals written as "from - to", are parsed to their beginnings.
    if len(titles) > 2 or " - " in time_text.tidy(table.frame[table.time_columns[-1]].iloc[0]):
        return False
    title_says_so = any(_HOUR_ENDING.search(title) or _INTERVAL_ENDING.search(title) for title in titles)
    return title_says_so or _hours_count_from_one(table, titles)


def _parse_rows(column: TableColumn, texts: list[str]) -> list[ParsedTime]:
    """Each row's time, or the beginning of its interval. Either all have a date or none has."""
    times = [time_text.parse(text) for text in texts]
    # What looks like a negative UTC offset may be the end of an interval.
    intervals = [
        time_text.parse_interval(text) if time is None or time.zone.startswith("-") else None
        for text, time in zip(texts, times)
    ]
    only_as_interval = any(interval and not time for interval, time in zip(intervals, times))
    if only_as_interval or _are_intervals(intervals):
        times = [interval[0] if interval else time for interval, time in zip(intervals, times)]
    if times[0] and times[0].date:
        valid = [bool(time and time.date) for time in times]
    else:
        # Without a date, a zone has no meaning.
        valid = [bool(time and not time.date and not time.zone) for time in times]
    require(valid, column, _NOT_A_TIME)
    return [time for time in times if time]


def _are_intervals(intervals: Sequence[tuple[ParsedTime, ParsedTime] | None]) -> bool:
    """Whether texts such as 08:00-09:00 are intervals, and not times with the UTC offset -09:00.

    An offset needs a date, is at most 12 hours, and hardly ever changes. An interval's end moves with its beginning.
    """
    found = [interval for interval in intervals if interval]
    if any(begin.date is None or (end.clock or 0) > 12 * HOUR for begin, end in found):
        return True
    clocks = [(begin.clock or 0, end.clock or 0) for begin, end in found]
    # For each change of the second part: whether the two rows adjoin, in either order, or have the same length.
    plausible = [
        end % DAY == next_begin or next_end % DAY == begin or end - begin == next_end - next_begin
        for (begin, end), (next_begin, next_end) in pairwise(clocks)
        if end != next_end
    ]
    return len(found) == len(intervals) and any(plausible) and 2 * sum(plausible) >= len(plausible)


def _is_day_first(column: TableColumn, times: list[ParsedTime], given: bool | None) -> bool | None:
    """Whether the day comes first in dates such as 01/02/2026. None if no date raises the question.

    In such a `ParsedDate`, ``day`` is simply the first number and ``month`` the second.
    """
    dates = {time.date for time in times if time.date and time.date.separator}
    if given is not None or not dates:
        return given
    # If the first number never changes while the last does, as in 26/01/14 and 26/01/15, the year may come first.
    short = [date for date in dates if date.short_year]
    years = {date.year for date in short}
    first_is_constant = len({date.day for date in short}) == 1
    if first_is_constant and len({date.month for date in short}) <= 2 and len(years) == len(short) > 1:
        require([False] * len(times), column, "may begin with the year. Write it in full, or give dayfirst=")
    # Where dates are written with dots, the day comes first.
    if any(date.day > 12 for date in dates) or all(date.separator == "." for date in dates):
        return True
    if any(date.month > 12 for date in dates):
        return False
    if all(date.day == date.month for date in dates):
        return None
    format_in_title = re.search(r"(?i)\b(dd)[./-]mm\b|\bmm[./-]dd\b", f"{column.title} {column.units}")
    if format_in_title:
        return bool(format_in_title[1])
    row = next(i for i, time in enumerate(times) if time.date in dates and time.date.day != time.date.month)
    raise InputError(
        f"{column.cells.index.name} {column.cells.index[row]}: in {column.cells.iloc[row]!r} the day may come first or "
        "second. Give dayfirst=True or False."
    )


def _zone_of_title(table: DataTable, local: list[int]) -> datetime.tzinfo | None:
    """The zone that the title of the times names, if any.

    "CET" there often means CET in winter and CEST in summer. It is taken as a fixed offset only if the rows ignore a
    change of the clocks: they have values in the skipped hour, or pass through the repeated hour just once.
    """
    title = _full_title(table)
    zone = time_zones.in_title(title)
    names_both = re.search(r"[A-Z]/[A-Z]", title)
    if zone is None or isinstance(zone, datetime.timezone) or names_both:
        return zone
    counts = [len(time_zones.instants(time, zone)) for time in local]
    uses_skipped_hour = any(count == 0 and not _has_no_values(table, row) for row, count in enumerate(counts))
    repeated = [time for time, count in zip(local, counts) if count == 2]
    passes_once = 0 < len(repeated) == len(set(repeated)) and local[0] not in repeated and local[-1] not in repeated
    if uses_skipped_hour or passes_once:
        # All zones that a title can name have standard time in January.
        return datetime.timezone(zone.utcoffset(datetime.datetime(2020, 1, 1)) or datetime.timedelta())
    return zone


def _has_no_values(table: DataTable, row: int) -> bool:
    return not any(is_number(table.frame[i].iloc[row]) for i in table.wanted.values())


def _start_as_date(options: ReadOptions) -> tuple[int, str]:
    """The local time of the option ``start``, and the zone that is written after it."""
    start = options.start
    text = start.isoformat() if isinstance(start, datetime.date) else time_text.tidy(str(start))
    if isinstance(start, str | np.datetime64) and re.fullmatch(r"\d{4}(-\d\d)?", text):
        # A year or a month means its first day.
        text = f"{text}-01-01"[: len("2026-01-01")]
    time = time_text.parse(text) or time_text.beginning(text)
    if time and time.date:
        dayfirst = time.date.separator == "." if options.dayfirst is None else options.dayfirst
        days = [day for day in (time.date.midnight(dayfirst), time.date.midnight(not dayfirst)) if day is not None]
        if len(set(days)) > 1 and options.dayfirst is None and not dayfirst:
            raise InputError(f"in start={start!r} the day may come first or second. Give dayfirst=True or False.")
        if days:
            return days[0] + (time.clock or 0), time.zone
    raise InputError(f"the times are dates, and cannot be counted from start={start!r}.")


def _start_as_duration(start: Any) -> int:
    """The option ``start`` in nanoseconds, for times that have no date."""
    text = time_text.tidy(str(start))
    time = time_text.beginning(text)
    if time and time.date is None:
        return time.clock or 0
    # pandas would take a bare number for nanoseconds. Only zero needs no unit.
    if is_number(text) and re.search("[1-9]", text):
        raise InputError(f"the times are durations, so start={start!r} needs a unit, as in '90 min' or '01:30'.")
    try:
        return int(pd.Timedelta(start or 0).value)
    except (TypeError, ValueError):
        raise InputError(f"the times have no date, and cannot be counted from start={start!r}.") from None


def _seconds_since(table: DataTable, times: Sequence[int | None], origin: int | None) -> pd.Series:
    """Nanoseconds as seconds since the ``origin``, or since the earliest. Rows whose time is None are dropped."""
    known = [time for time in times if time is not None]
    origin = min(known, default=0) if origin is None else origin
    rows = table.frame.index[[time is not None for time in times]]
    return pd.Series([(time - origin) / SECOND for time in known], rows, dtype=float)


def _oldest_first(table: DataTable, times: pd.Series, allow_repeats: bool, has_zone: bool) -> pd.Series:
    """The times in rising order. They may all be reversed, as historians often list them, but not shuffled."""
    steps = np.diff(times)
    direction = -1 if np.sign(steps).sum() < 0 else 1
    wrong = direction * steps <= 0
    if not wrong.any():
        return times.iloc[::direction]

    column = table.time_column()
    numeric = is_number(column.cells.iloc[0])
    clocks_put_back = np.zeros(len(steps), bool)
    if not has_zone and not numeric:
        clocks_put_back[wrong] = [_may_end_daylight_saving(cell) for cell in column.cells.loc[times.index[1:][wrong]]]
    if allow_repeats:
        # Equal times are replicates, unless the end of daylight saving could explain them.
        wrong &= (steps != 0) | clocks_put_back
    if table.delimiter or wrong.any():
        table.refuse_interleaved(times)
    if wrong.any():
        first = wrong.argmax()
        complaint = "repeats or is out of order"
        if clocks_put_back[first]:
            complaint += ". If daylight saving ends there, give timezone="
        elif allow_repeats:
            way = "back" if direction > 0 else "forward"
            raise InputError(
                f"the time goes {way} at {times.index.name} {times.index[first + 1]}, "
                "so the rows are out of order. Sort them, or give separate experiments as a list."
            )
        require(pd.Series(~wrong, times.index[1:]), column, complaint)

    # A spreadsheet saves times as it shows them. Many repeats at steps of a second, a minute or a day suggest rounding.
    shortest = min(np.abs(steps[steps != 0]), default=DAY / SECOND)
    if not numeric and shortest in (1, 60, DAY / SECOND) and 3 * np.count_nonzero(steps == 0) > len(steps):
        warnings.warn(
            f"Many rows share a time in the column {column.title!r}, and are taken as replicates. If the times have "
            "lost their seconds or their time of day, save them in full, or name a finer column with time=.",
            RuntimeWarning,
            stacklevel=2,
        )
    return times.iloc[::direction]


def _may_end_daylight_saving(cell: Any) -> bool:
    """Whether a time without a zone is between 1:00 and 4:00 on a Sunday in April, October or November."""
    time = time_text.parse(time_text.tidy(cell)) or time_text.beginning(cell)
    if not time or not time.date or time.zone or not HOUR <= (time.clock or 0) <= 4 * HOUR:
        return False
    midnights = {time.date.midnight(dayfirst) for dayfirst in (True, False)}
    days = [date_of(midnight) for midnight in midnights if midnight is not None]
    return any(day.isoweekday() == 7 and day.month in (4, 10, 11) for day in days)
