"""Converts local times to UTC, by an offset that is written after the time or by the rules of a named zone.

Times are whole nanoseconds since 1970-01-01. A *local* time is what the zone's clocks show, and an *instant* is in UTC.
"""

from __future__ import annotations

import datetime
import re
from collections.abc import Collection, Sequence
from itertools import pairwise
from zoneinfo import ZoneInfo

from ...base.errors import InputError
from .time_text import HOUR, SECOND

# The offset from UTC of each abbreviation that has only one meaning.
_HOURS_EAST = {
    "Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3,
    "MSK": 3, "SAST": 2, "JST": 9, "KST": 9, "HKT": 8, "SGT": 8, "AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10,
    "AEDT": 11, "NZST": 12, "NZDT": 13, "BRT": -3, "NDT": -2.5, "ADT": -3, "EST": -5, "EDT": -4, "CDT": -5, "MST": -7,
    "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10,
}  # fmt: skip
# The first abbreviation of each pair has several meanings. It has this one if the second is in the same file.
_AMBIGUOUS_HOURS_EAST = {
    ("CST", "CDT"): -6, ("AST", "ADT"): -4, ("NST", "NDT"): -3.5, ("BST", "GMT"): 1, ("IST", "GMT"): 1,
}  # fmt: skip
# In a column's title, an abbreviation stands for a region with its daylight saving.
_IN_TITLES = {
    "UTC": "UTC", "GMT": "UTC", "CET": "Europe/Brussels", "CEST": "Europe/Brussels", "MEZ": "Europe/Brussels",
    "EET": "Europe/Athens", "WET": "Europe/Lisbon", "BST": "Europe/London", "EPT": "America/New_York",
    "CPT": "America/Chicago", "MPT": "America/Denver", "PPT": "America/Los_Angeles",
}  # fmt: skip


def named(name: str) -> datetime.tzinfo:
    """The zone for the option ``timezone``: a name of the IANA database, or a fixed offset."""
    if isinstance(name, str):
        east = offset(name.upper(), ()) if re.search(r"[-+]\d|^UTC$", name) else None
        if east is not None:
            return datetime.timezone(datetime.timedelta(seconds=east // SECOND))
        try:
            return ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            pass
    raise InputError(f"timezone must be a name such as 'Europe/Berlin', or an offset such as '+01:00', not {name!r}.")


def in_title(title: str) -> datetime.tzinfo | None:
    """The zone of a column called ``MTU (CET/CEST)``, ``time (UTC+1)`` or ``datetime_beginning_ept``."""
    fixed = re.search(r"(?:UTC|GMT) ?[-+]\d\d?(?::?\d\d)?", title.upper())
    if fixed:
        return named(fixed[0])
    names = {_IN_TITLES[word] for word in re.findall(r"[A-Z]+", title.upper()) if word in _IN_TITLES}
    if "Europe/London" in names:
        # In "GMT/BST", GMT is London's winter time.
        names.discard("UTC")
    return named(names.pop()) if len(names) == 1 else None


def offset(zone: str, others: Collection[str]) -> int | None:
    """The nanoseconds east of UTC of a zone as it is written after a time, or None if that is not certain.

    ``others`` has the zones of the file's other rows, which can settle an ambiguous abbreviation.
    """
    match = re.fullmatch(r"(?:UTC|GMT)? ?([-+])(\d\d?):?(\d\d)?", zone)
    if match:
        hours = int(match[2])
        minutes = int(match[3] or 0)
        sign = -1 if match[1] == "-" else 1
        return sign * (hours * 60 + minutes) * 60 * SECOND if hours <= 14 and minutes < 60 else None
    paired = (hours for (name, other), hours in _AMBIGUOUS_HOURS_EAST.items() if name == zone and other in others)
    east = _HOURS_EAST.get(zone, next(paired, None))
    return None if east is None else int(east * HOUR)


def instants(local: int, zone: datetime.tzinfo) -> list[int]:
    """The instants at which a zone's clocks show this time. As a rule there is one.

    There are two in the hour that repeats when daylight saving ends, and none in the hour that it skips when it begins.
    """
    clock = datetime.datetime(1970, 1, 1, tzinfo=zone) + datetime.timedelta(seconds=local // SECOND)
    # The folds 0 and 1 use the offset from before and from after a change. In a skipped hour, that reverses the two.
    early, late = (
        local - int((clock.replace(fold=fold).utcoffset() or datetime.timedelta()).total_seconds()) * SECOND
        for fold in (0, 1)
    )
    return [] if early > late else sorted({early, late})


def choose_instants(candidates: Sequence[list[int]]) -> list[int | None]:
    """One instant for each row, from its `instants`, or None if it has none.

    The rows may run forwards or backwards in time. Going forwards, a row in the repeated hour gets the earlier of its
    two instants, unless the rows before it have already reached that one.
    """
    known = [options[0] for options in candidates if options]
    rises = sum(b > a for a, b in pairwise(known))
    falls = sum(b < a for a, b in pairwise(known))
    direction = -1 if falls > rises else 1
    chosen: list[int | None] = []
    last = None
    for options in candidates[::direction]:
        if options:
            last = next((time for time in options if last is None or time > last), options[-1])
        chosen.append(last if options else None)
    return chosen[::direction]
