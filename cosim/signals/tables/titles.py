"""What a column's title says: its name, its units, and whether it holds the time."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

from ...base import errors, units
from ...base.errors import InputError

TIME_NAMES = ("time", "timestamp", "datetime", "date time", "date/time", "date", "t")
_UNITS = re.compile(r"[\[(]([^\[\]()]*)[\])]$")
_TIME_WORD = re.compile(r"\b(time|timestamp|datetime|date|elapsed|zeit|uhrzeit|datum|temps|tiempo|tempo|tijd)\b")
_TIME_WITH_UNIT = re.compile(r"(time|elapsed|elapsed time|time elapsed|zeit|temps|tiempo) (in )?\w+")


def split(title: str) -> tuple[str, str]:
    """A name and its units, from ``price [EUR/MWh]`` or ``price (EUR/MWh)``."""
    match = _UNITS.search(title)
    name = title[: match.start()].rstrip() if match else ""
    return (name, match[1].strip()) if match and name else (title, "")


def words(title: str) -> str:
    """A title without its units, as words in lower case."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", split(title)[0]))).casefold()


def _key(title: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", title).replace("_", " ").split()).casefold()


def matches(titles: Sequence[str], name: str) -> list[int]:
    """The columns of that very name, or else those that differ from it only in case, spacing or units."""
    key = _key(name)
    tests = (lambda t: t == name, lambda t: split(t)[0] == name, lambda t: key in (_key(t), _key(split(t)[0])))
    return next((found for test in tests if (found := [i for i, title in enumerate(titles) if test(title)])), [])


def find(titles: list[str], name: str) -> int:
    found = places(titles, [name])
    if not found:
        raise errors.unknown("column", name, titles)
    return found[name]


def places(titles: list[str], names: Sequence[str]) -> dict[str, int]:
    """The column of each name that has one. A column that is spelt exactly as one name is not taken for another."""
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
    parts = words(title).split()
    if bracketed := units.time_unit_in(split(title)[1].removeprefix("in ")):
        return bracketed
    # A letter is a unit only after another word, since h alone is as likely a height.
    named = [part for i, part in enumerate(parts) if len(part) > 2 or 0 < i == len(parts) - 1 or part == "ms"]
    named = [part for part in named if part != "day" or "of" not in parts or parts[0] == "day"]
    return next(filter(None, map(units.time_unit_in, named)), None)


def is_usual_clock(title: str) -> bool:
    return any(matches([title], name) for name in TIME_NAMES)


def is_time_like(title: str) -> bool:
    """Titles such as ``Zeit``, ``minutes`` or ``t/s``, but not ``T_min``."""
    short = " " not in words(title) or re.match(r"t[\W_]", title)
    return bool(_TIME_WORD.search(words(title)) or (short and time_unit(title)))


def named_clock(titles: list[str], names: Sequence[str]) -> list[int]:
    """A date column with a time column, or the one column whose title says that it is the time.

    The variables that are asked for by their ``names`` are not candidates.
    """
    free = ["" if title not in TIME_NAMES and {title, split(title)[0]} & set(names) else title for title in titles]
    date = matches(free, "date")
    clock = matches(free, "time")
    if date and clock:
        return [date[0], clock[0]]
    for name in TIME_NAMES[:-1]:
        if found := matches(free, name):
            return found[:1]
    # T is a temperature unless its unit says otherwise, and so may t be.
    for i in matches(free, "t"):
        letter, unit = split(free[i])
        if time_unit(free[i]) or (letter == "t" and not unit and not _TIME_WORD.search(words(free[0]))):
            return [i]
    if free and is_time_like(free[0]):
        return []
    with_unit = [
        i for i, title in enumerate(free) if _TIME_WITH_UNIT.fullmatch(words(title)) or re.match("t ?/", title)
    ]
    return [i for i in with_unit if time_unit(free[i])][:1]
