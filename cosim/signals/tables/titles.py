"""Interprets the titles of columns: the name and the units in each, and whether it stands for the time.

A *title* is the text in the table, such as ``Flow [kg/h]``. A *name* is what the user or the model asks for, such as
``flow``. Columns are returned as positions in the list of titles.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

from ...base import errors, units
from ...base.errors import InputError

TIME_NAMES = ("time", "timestamp", "datetime", "date time", "date/time", "date", "t")
_UNITS = re.compile(r"[\[(]([^\[\]()]*)[\])]$")
_TIME_WORD = re.compile(r"\b(time|timestamp|datetime|date|elapsed|zeit|uhrzeit|datum|temps|tiempo|tempo|tijd)\b")
# The words of a title such as time_s or "Elapsed time in min".
_TIME_WITH_UNIT = re.compile(r"(time|elapsed|elapsed time|time elapsed|zeit|temps|tiempo) (in )?\w+")
# The words of a title that can only mean the time axis, unlike "residence time".
_ONLY_TIME = re.compile(rf"({_TIME_WORD.pattern} ?)+|{_TIME_WITH_UNIT.pattern}|t \w+|\w+")
# The words of the title of a column that numbers the rows. It may have no title at all.
ROW_NUMBER = re.compile(r"|(.* )?(id|index|ndx|no|nr|row)|tagid|(unnamed|level|dim) 0")


def split(title: str) -> tuple[str, str]:
    """A name and its units, from ``price [EUR/MWh]`` or ``price (EUR/MWh)``."""
    match = _UNITS.search(title)
    name = title[: match.start()].rstrip() if match else ""
    return (name, match[1].strip()) if match and name else (title, "")


def words(title: str) -> str:
    """A title without its units, as lower-case words with single spaces: ``StartTime [s]`` gives "start time"."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", split(title)[0]))).casefold()


def _normalized(title: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", title).replace("_", " ").split()).casefold()


def matches(titles: Sequence[str], name: str) -> list[int]:
    """The columns that best match a name: exactly, or else but for their units, or else but for case and spacing."""
    exact = [i for i, title in enumerate(titles) if title == name]
    without_units = [i for i, title in enumerate(titles) if split(title)[0] == name]
    if exact or without_units:
        return exact or without_units
    key = _normalized(name)
    return [i for i, title in enumerate(titles) if key in (_normalized(title), _normalized(split(title)[0]))]


def find(titles: list[str], name: str) -> int:
    """The column of a name that must have one."""
    found = places(titles, [name])
    if not found:
        raise errors.unknown("column", name, titles)
    return found[name]


def places(titles: list[str], names: Sequence[str]) -> dict[str, int]:
    """The column of each name that has one. An ambiguous match is refused.

    A column that is spelt exactly as one of the names is not matched to another, so ``T`` and ``t`` stay apart.
    """
    exact = {i for i, title in enumerate(titles) if title in names or split(title)[0] in names}
    found = {}
    for name in names:
        fitting = [i for i in matches(titles, name) if i not in exact or name in (titles[i], split(titles[i])[0])]
        if len(fitting) > 1:
            raise InputError(f"{len(fitting)} columns are called {name!r}. Rename one.")
        if fitting:
            found[name] = fitting[0]
    for name, place in found.items():
        if list(found.values()).count(place) > 1:
            raise InputError(f"the column {titles[place]!r} may be {name!r} or another variable. Spell it exactly.")
    return found


def time_unit(title: str) -> str | None:
    """The unit that the title of a time names, as in ``time [min]``, ``time_min``, ``Time/min`` or ``minutes``."""
    bracketed = units.time_unit_in(split(title)[1].removeprefix("in "))
    if bracketed:
        return bracketed
    parts = words(title).split()
    # One or two letters are a unit only at the end and after another word, since h alone is as likely a height.
    candidates = [part for i, part in enumerate(parts) if len(part) > 2 or part == "ms" or 0 < i == len(parts) - 1]
    # "Time of day" is not in days, but "day of year" is.
    if "of" in parts and parts[0] != "day":
        candidates = [part for part in candidates if part != "day"]
    return next(filter(None, map(units.time_unit_in, candidates)), None)


def is_usual_time_title(title: str) -> bool:
    return any(matches([title], name) for name in TIME_NAMES)


def is_time_like(title: str) -> bool:
    """Whether a title suggests a time, as ``Zeit``, ``minutes`` and ``t/s`` do. ``T_min`` does not."""
    one_word_or_t = " " not in words(title) or re.match(r"t[\W_]", title)
    return bool(_TIME_WORD.search(words(title)) or (one_word_or_t and time_unit(title)))


def is_only_time(title: str) -> bool:
    """Whether a title can hardly mean anything but the time axis, as ``Elapsed (s)``, ``Zeit`` or ``minutes``."""
    return is_time_like(title) and bool(_ONLY_TIME.fullmatch(words(title)))


def named_time_columns(titles: list[str], names: Sequence[str]) -> list[int]:
    """The columns whose titles say that they are the time: a date and a time of day, a single column, or none.

    The series that are requested by their ``names`` are not candidates.
    """
    free = ["" if title not in TIME_NAMES and {title, split(title)[0]} & set(names) else title for title in titles]
    date = matches(free, "date")
    time = matches(free, "time")
    if date and time:
        return [date[0], time[0]]
    for name in TIME_NAMES:
        found = matches(free, name)
        if found and name != "t":
            return found[:1]
    # T is a temperature unless it has a unit of time. So is t, if it has another unit or the first column is a time.
    for i in matches(free, "t"):
        letter, unit = split(free[i])
        if time_unit(free[i]) or (letter == "t" and not unit and not _TIME_WORD.search(words(free[0]))):
            return [i]
    # The first column is the default anyway, and one that looks like a time goes before a title such as time_s.
    if free and is_time_like(free[0]):
        return []
    for i, title in enumerate(free):
        if (_TIME_WITH_UNIT.fullmatch(words(title)) or re.match("t ?/", title)) and time_unit(title):
            return [i]
    return []
