"""Offsets from UTC: as written after a time, and for the local times of a named zone."""

from __future__ import annotations

import datetime
import re
from collections.abc import Collection, Sequence
from itertools import pairwise
from zoneinfo import ZoneInfo

from ...base.errors import InputError
from .time_text import HOUR, SECOND

_HOURS_EAST = {
    "Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3,
    "MSK": 3, "SAST": 2, "JST": 9, "KST": 9, "HKT": 8, "SGT": 8, "AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10,
    "AEDT": 11, "NZST": 12, "NZDT": 13, "BRT": -3, "NDT": -2.5, "ADT": -3, "EST": -5, "EDT": -4, "CDT": -5, "MST": -7,
    "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10,
}  # fmt: skip
# These name several zones, but only one of them alternates with the second name.
_IN_PAIRS = {
    ("CST", "CDT"): -6, ("AST", "ADT"): -4, ("NST", "NDT"): -3.5, ("BST", "GMT"): 1, ("IST", "GMT"): 1,
}  # fmt: skip
_IN_TITLES = {
    "UTC": "UTC", "GMT": "UTC", "CET": "Europe/Brussels", "CEST": "Europe/Brussels", "MEZ": "Europe/Brussels",
    "EET": "Europe/Athens", "WET": "Europe/Lisbon", "BST": "Europe/London", "EPT": "America/New_York",
    "CPT": "America/Chicago", "MPT": "America/Denver", "PPT": "America/Los_Angeles",
}  # fmt: skip


def named(name: str) -> datetime.tzinfo:
    """A zone of the IANA database, or a fixed offset."""
    if isinstance(name, str):
        if re.search(r"[-+]\d|^UTC$", name) and (east := offset(name.upper(), ())) is not None:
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
    names = names - {"UTC"} if "Europe/London" in names else names
    return named(names.pop()) if len(names) == 1 else None


def offset(zone: str, others: Collection[str]) -> int | None:
    """Nanoseconds east of UTC; None if that is not certain, even beside the file's ``others``."""
    match = re.fullmatch(r"(?:UTC|GMT)? ?([-+])(\d\d?):?(\d\d)?", zone)
    if match:
        hours, minutes = int(match[2]), int(match[3] or 0)
        return int(f"{match[1]}1") * (hours * 60 + minutes) * 60 * SECOND if hours <= 14 and minutes < 60 else None
    paired = (hours for (name, other), hours in _IN_PAIRS.items() if name == zone and other in others)
    east = _HOURS_EAST.get(zone, next(paired, None))
    return None if east is None else int(east * HOUR)


def instants(local: int, zone: datetime.tzinfo) -> list[int]:
    """When a zone's clocks show this time: twice as daylight saving ends, and never as it begins."""
    clock = datetime.datetime(1970, 1, 1, tzinfo=zone) + datetime.timedelta(seconds=local // SECOND)
    early, late = (
        local - int((clock.replace(fold=fold).utcoffset() or datetime.timedelta()).total_seconds()) * SECOND
        for fold in (0, 1)
    )
    return [] if early > late else sorted({early, late})


def in_order(candidates: Sequence[list[int]]) -> list[int | None]:
    """One instant for each row. A time that the clocks show twice is the first until the rows have passed it."""
    known = [options[0] for options in candidates if options]
    order = -1 if sum((b > a) - (b < a) for a, b in pairwise(known)) < 0 else 1
    chosen: list[int | None] = []
    last = None
    for options in candidates[::order]:
        if options:
            last = next((time for time in options if last is None or time > last), options[-1])
        chosen.append(last if options else None)
    return chosen[::order]
