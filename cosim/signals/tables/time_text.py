"""Parses the text of one time: a date, a time of day, both, a duration, or an interval between two of these.

General date parsers guess, and their guesses change between versions. This one only takes the text apart, and leaves
open what the whole column must decide, such as whether the day comes first. Times are whole nanoseconds.
"""

from __future__ import annotations

import datetime
import functools
import re
from typing import Any, NamedTuple

from .cells import as_text

SECOND = 10**9
HOUR = 3600 * SECOND
DAY = 24 * HOUR
_EPOCH = datetime.date(1970, 1, 1)
# No time is written with more characters than this. The patterns would be slow to reject a longer text.
_MAX_LENGTH = 200

# In English, German, French and Spanish. The first three letters of the English name count too.
_MONTH_NAMES = (
    "january januar jänner janvier enero", "february februar février févr febrero", "march märz mär mrz mars marzo",
    "april avril avr abril", "may mai mayo", "june juni juin junio", "july juli juillet juil julio",
    "august août agosto", "september sept septembre septiembre", "october oktober okt octobre octubre",
    "november novembre noviembre", "december dezember dez décembre déc diciembre",
)  # fmt: skip
_MONTHS = {name: number for number, names in enumerate(_MONTH_NAMES, 1) for name in (names[:3], *names.split())}
# Words in a date that say nothing: weekdays, the endings of ordinals, and connectives.
_FILLER = re.compile(r"(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?|st|nd|rd|th|of|at|on|de|t|uhr|[年月日]")
_ZONE = r"(?:(?:UTC|GMT) ?)?[-+]\d\d?(?::?\d\d)?|Z|UTC|(?-i:[A-Z]{2,4}T|ME[SZ]Z?|MSK)|GMT"
_AM_PM_AND_ZONE = rf" ?(?:(?P<half>[ap])\.? ?m\b\.?)?(?: ?\(?(?P<zone>{_ZONE})(?![\w:])\)?)?"
_FRACTION = r"(?:[.,:](?P<fraction>\d+))?"
_TIMES_OF_DAY = [
    re.compile(pattern + _AM_PM_AND_ZONE, re.IGNORECASE)
    for pattern in (
        # 8:30 or 08:30:15.25. A duration that stands alone may have any number of hours.
        rf"(?<!\d)(?P<h>\d\d?|^\d+(?=:\d\d(?::\d\d(?:[.,]\d+)?)?$)):(?P<m>\d\d?)(?::(?P<s>\d\d?){_FRACTION})?",
        # Without colons, after a date: 20260114T083015.
        rf"(?:(?<=\d[T_])|(?<=\d{{8}} )|(?<=\d{{4}}-\d\d-\d\d )|(?<=^\d{{8}}))(?P<h>\d\d)"
        rf"(?:(?P<m>\d\d)(?:(?P<s>\d\d){_FRACTION})?)?(?![\d.h])",
        # 08.30.15, after a date.
        rf"(?<= )(?P<h>\d\d?)\.(?P<m>\d\d)(?:\.(?P<s>\d\d){_FRACTION})?(?![\d.])",
        # 8h30m15s, after a date.
        r"(?<= )(?P<h>\d\d?)h(?:(?P<m>\d\d?)m?(?:(?P<s>\d\d?)s)?)?(?!\d)",
        # 8 pm.
        r"(?<![^ ])(?P<h>\d\d?)(?= ?[ap]\.?m\b)",
        # A bare hour after a date: 14.01.2026 8.
        r"(?:(?<=[./-]\d{4} )|(?<=[./-]\d\d ))(?P<h>\d\d?)$",
    )
]
# A zone's full name after its offset, such as [Europe/Berlin] or (Central European Time). It is ignored.
_ZONE_REMARK = re.compile(r" ?(?:\[[\w/+-]+\]|\([A-Za-z]+ [A-Za-z ]+\))$")
# A duration as Python and pandas print it: 2 days, 3:00:00.
_DAYS = re.compile(r"(\d+) days?,?(?: (\d\d?:[\d:.]+))?")
# What separates the two ends of an interval, where it cannot be part of a time.
_INTERVAL_DASH = re.compile(
    r" (?:-|to|bis) | ?[–—] ?|(?<=[\dZ])(?:/|--)(?=\d{4}-|\d\d:)|(?<=:\d\d)-(?=\d+[./-]\d+[./-])"
)
# The intervals 08-09 and 08:00-09:00, which may follow a date.
_HOUR_TO_HOUR = re.compile(r"(?:(.*) )?(\d\d?) ?[-–—] ?(\d\d?)")
_TIME_TO_TIME = re.compile(r"(.*?(?<![\d:])\d\d?:\d\d(?::\d\d)?(?: ?[APap][Mm])?) ?- ?(\d\d?:\d\d(?![\d]).*)")


class ParsedDate(NamedTuple):
    """A date as it was written, which need not exist. One without a year has the year 1.

    Only a date such as 01/02/2026, whose order is ambiguous, has a ``separator``. Its ``day`` and ``month`` are then
    simply the first and the second number. ``short_year`` is whether such a date's year had only two digits.
    """

    year: int
    month: int
    day: int
    separator: str = ""
    short_year: bool = False

    @property
    def has_year(self) -> bool:
        return self.year > 1

    @functools.lru_cache(maxsize=4096)  # noqa: B019
    def midnight(self, dayfirst: bool) -> int | None:
        """Nanoseconds from 1970-01-01 to the beginning of the day, or None if there is no such day."""
        try:
            if self.separator and not dayfirst:
                return (datetime.date(self.year, month=self.day, day=self.month) - _EPOCH).days * DAY
            return (datetime.date(self.year, self.month, self.day) - _EPOCH).days * DAY
        except ValueError:
            return None


class ParsedTime(NamedTuple):
    """``clock`` is the time since midnight, or a duration. Either it or the date may be None.

    ``zone`` is the time zone as it was written, or empty.
    """

    date: ParsedDate | None
    clock: int | None
    zone: str = ""


def date_of(nanoseconds: int) -> datetime.date:
    """The day that contains a time since 1970-01-01."""
    return _EPOCH + datetime.timedelta(days=nanoseconds // DAY)


def tidy(cell: Any) -> str:
    """A cell as the text that the parsers expect: with single spaces, and with hyphens for minus signs."""
    return " ".join(as_text(cell).replace("−", "-").split())


def beginning(cell: Any) -> ParsedTime | None:
    """The beginning of a cell's interval if it can be read as one, or else its time. None if it has neither."""
    text = tidy(cell)
    interval = parse_interval(text)
    return interval[0] if interval else parse(text)


def parse(text: str) -> ParsedTime | None:
    """A date, a time of day, a date with a time, or a duration such as 36:00. None for any other text."""
    if len(text) > _MAX_LENGTH:
        return None
    days = _DAYS.fullmatch(text)
    if days:
        remainder = parse(days[2] or "0:00")
        return remainder and ParsedTime(None, int(days[1]) * DAY + (remainder.clock or 0))
    # In 14/Jan/2026:08:00:00 the first colon ends the date, but not in the duration 1680:00:00.
    text = re.sub(r"(?:(?<=\D\d{4})|(?<=\d{8})):(?=\d\d:)", " ", _ZONE_REMARK.sub("", text))
    if ":" not in text and _parse_date(text):
        return ParsedTime(_parse_date(text), None)

    match = next(filter(None, (pattern.search(text) for pattern in _TIMES_OF_DAY)), None)
    if match is None:
        return None
    # Whatever surrounds the time of day must be a date.
    rest = f"{text[: match.start()]} {text[match.end() :]}".strip()
    date = _parse_date(rest)
    parts = match.groupdict("")
    hour, minute, second = (int(parts.get(name) or 0) for name in ("h", "m", "s"))
    half = parts["half"].lower()
    if (rest and date is None) or minute > 59 or second > 59 or (half == "a" and hour > 12):
        return None
    if half and hour <= 12:
        hour = hour % 12 + (12 if half == "p" else 0)
    nanoseconds = int(parts.get("fraction", "").ljust(9, "0")[:9])
    clock = (hour * 3600 + minute * 60 + second) * SECOND + nanoseconds
    # With a date, 24:00 is the latest time.
    return None if date and clock > DAY else ParsedTime(date, clock, parts["zone"].upper())


def parse_interval(text: str) -> tuple[ParsedTime, ParsedTime] | None:
    """The two ends of an interval, or None if the text cannot be one.

    A date with 08:00-09:00 is accepted both here and by `parse`, which takes -09:00 for a UTC offset.
    """
    if len(text) > _MAX_LENGTH:
        return None
    splits = [(text[: dash.start()], text[dash.end() :]) for dash in _INTERVAL_DASH.finditer(text)]
    hours = _HOUR_TO_HOUR.fullmatch(text)
    if hours:
        splits.append((f"{hours[1] or ''} {hours[2]}:00".strip(), f"{hours[3]}:00"))
    times = _TIME_TO_TIME.fullmatch(text)
    if times:
        splits.append((times[1], times[2]))
    for left, right in splits:
        begin = parse(left)
        end = parse(right)
        if begin and end and (begin.clock is not None or end.date):
            # In 08:00 - 09:00 CET, the zone is that of both ends.
            if not begin.zone and end.date is None:
                begin = begin._replace(zone=end.zone)
            return begin, end
    return None


@functools.lru_cache(maxsize=4096)
def _parse_date(text: str) -> ParsedDate | None:
    if re.search(r"[^\w\s,;./'-]", text):
        return None
    words = [word for word in re.findall(r"[^\W\d_]+", text.lower()) if not _FILLER.fullmatch(word)]
    numbers = re.findall(r"\d+", text)
    if not words and len(numbers) == 1 and re.fullmatch(r"(19|20|21)\d{6}", numbers[0]):
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    values = [int(number) for number in numbers]
    # A letter for each number: y for four digits, and n for one or two.
    form = "".join({1: "n", 2: "n", 4: "y"}.get(len(number), "?") for number in numbers)
    if len(words) == 1 and words[0] in _MONTHS:
        month = _MONTHS[words[0]]
        if form in ("yn", "y"):
            return ParsedDate(values[0], month, values[1] if form == "yn" else 1)
        if form in ("ny", "nn"):
            return ParsedDate(_full_year(values[1]), month, values[0])
        return ParsedDate(1, month, values[0]) if form == "n" else None
    if words:
        return None
    if form == "ynn":
        return ParsedDate(values[0], values[1], values[2])
    separator = re.search(r"\d([./-]) ?\d+[./-] ?\d", text)
    if form in ("nny", "nnn") and separator:
        return ParsedDate(_full_year(values[2]), values[1], values[0], separator[1], short_year=form == "nnn")
    return None


def _full_year(year: int) -> int:
    """As in POSIX, a year of two digits lies between 1969 and 2068."""
    return year if year > 99 else year + (2000 if year < 69 else 1900)
