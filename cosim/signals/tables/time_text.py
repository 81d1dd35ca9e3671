"""One written time, taken apart. General date parsers guess, and their guesses change between versions."""

from __future__ import annotations

import datetime
import functools
import re
from typing import NamedTuple

SECOND = 10**9
HOUR = 3600 * SECOND
DAY = 24 * HOUR

_MONTH_NAMES = (
    "january januar jänner janvier enero", "february februar février févr febrero", "march märz mär mrz mars marzo",
    "april avril avr abril", "may mai mayo", "june juni juin junio", "july juli juillet juil julio",
    "august août agosto", "september sept septembre septiembre", "october oktober okt octobre octubre",
    "november novembre noviembre", "december dezember dez décembre déc diciembre",
)  # fmt: skip
_MONTHS = {
    name: number for number, names in enumerate(_MONTH_NAMES, 1) for name in (names[:3], *names.split())
}  # fmt: skip
_FILLER = re.compile(r"(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?|st|nd|rd|th|of|at|on|de|t|uhr|[年月日]")
_ZONE = r"(?:(?:UTC|GMT) ?)?[-+]\d\d?(?::?\d\d)?|Z|UTC|(?-i:[A-Z]{2,4}T|ME[SZ]Z?|MSK)|GMT"
_AFTER = rf" ?(?:(?P<half>[ap])\.? ?m\b\.?)?(?: ?\(?(?P<zone>{_ZONE})(?![\w:])\)?)?"
_FRACTION = r"(?:[.,:](?P<part>\d+))?"
_CLOCKS = [
    re.compile(clock + _AFTER, re.IGNORECASE)
    for clock in (
        rf"(?<!\d)(?P<h>\d\d?|^\d+(?=:\d\d(?::\d\d(?:[.,]\d+)?)?$)):(?P<m>\d\d?)(?::(?P<s>\d\d?){_FRACTION})?",
        rf"(?:(?<=\d[T_])|(?<=\d{{8}} )|(?<=\d{{4}}-\d\d-\d\d )|(?<=^\d{{8}}))(?P<h>\d\d)"
        rf"(?:(?P<m>\d\d)(?:(?P<s>\d\d){_FRACTION})?)?(?![\d.h])",
        rf"(?<= )(?P<h>\d\d?)\.(?P<m>\d\d)(?:\.(?P<s>\d\d){_FRACTION})?(?![\d.])",
        r"(?<= )(?P<h>\d\d?)h(?:(?P<m>\d\d?)m?(?:(?P<s>\d\d?)s)?)?(?!\d)",
        r"(?<![^ ])(?P<h>\d\d?)(?= ?[ap]\.?m\b)",
        r"(?:(?<=[./-]\d{4} )|(?<=[./-]\d\d ))(?P<h>\d\d?)$",
    )
]
# A zone's full name may follow its offset.
_REMARK = re.compile(r" ?(?:\[[\w/+-]+\]|\([A-Za-z]+ [A-Za-z ]+\))$")
# No time is longer, and the patterns would take long to find that out.
_LONGEST = 200
_DAYS = re.compile(r"(\d+) days?,?(?: (\d\d?:[\d:.]+))?")
_HOURS = re.compile(r"(?:(.*) )?(\d\d?) ?[-–—] ?(\d\d?)")
_DASH = re.compile(r" (?:-|to|bis) | ?[–—] ?|(?<=[\dZ])(?:/|--)(?=\d{4}-|\d\d:)|(?<=:\d\d)-(?=\d+[./-]\d+[./-])")
_TIGHT = re.compile(r"(.*?(?<![\d:])\d\d?:\d\d(?::\d\d)?(?: ?[APap][Mm])?) ?- ?(\d\d?:\d\d(?![\d]).*)")


class Date(NamedTuple):
    """If ``mark``, the separator, is not empty, then ``day`` and ``month`` are only the first and second number."""

    year: int
    month: int
    day: int
    mark: str = ""
    short_year: bool = False

    def midnight(self, dayfirst: bool) -> int | None:
        """Nanoseconds since 1970, or None if there is no such day."""
        month, day = (self.day, self.month) if self.mark and not dayfirst else (self.month, self.day)
        try:
            return (datetime.date(self.year, month, day) - datetime.date(1970, 1, 1)).days * DAY
        except ValueError:
            return None


class Stamp(NamedTuple):
    """``clock`` is in nanoseconds since midnight. Either it or the date may be missing."""

    date: Date | None
    clock: int | None
    zone: str = ""


def tidy(text: str) -> str:
    return " ".join(text.replace("−", "-").split())


def stamp(text: str) -> Stamp | None:
    """None if the text is not a date, a time of day, a duration such as 36:00, or a date with a time."""
    if len(text) > _LONGEST:
        return None
    if days := _DAYS.fullmatch(text):
        within = stamp(days[2] or "0:00")
        return within and Stamp(None, int(days[1]) * DAY + (within.clock or 0))
    # In 14/Jan/2026:08:00:00 the first colon belongs to the date, but not in the duration 1680:00:00.
    text = re.sub(r"(?:(?<=\D\d{4})|(?<=\d{8})):(?=\d\d:)", " ", _REMARK.sub("", text))
    if ":" not in text and (day := _date(text)):
        return Stamp(day, None)
    match = next((found for clock in _CLOCKS if (found := clock.search(text))), None)
    if match is None:
        return None
    parts = match.groupdict()
    rest = f"{text[: match.start()]} {text[match.end() :]}".strip()
    day, (hour, minute, second) = _date(rest), (int(parts.get(name) or 0) for name in "hms")
    if (rest and day is None) or minute > 59 or second > 59:
        return None
    if half := (parts["half"] or "").lower():
        if hour > 12 and half == "a":
            return None
        hour = hour if hour > 12 else hour % 12 + 12 * (half == "p")
    clock = (hour * 3600 + minute * 60 + second) * SECOND + int((parts.get("part") or "").ljust(9, "0")[:9])
    return None if day and clock > DAY else Stamp(day, clock, (parts["zone"] or "").upper())


def interval(text: str) -> tuple[Stamp, Stamp] | None:
    """The two ends of an interval. Whether 08:00-09:00 is one, or has an offset, only its column can tell."""
    if len(text) > _LONGEST:
        return None
    hours, tight = _HOURS.fullmatch(text), _TIGHT.fullmatch(text)
    splits = [(text[: dash.start()], text[dash.end() :]) for dash in _DASH.finditer(text)]
    splits += [(f"{hours[1] or ''} {hours[2]}:00".strip(), f"{hours[3]}:00")] if hours else []
    for left, right in splits + ([(tight[1], tight[2])] if tight else []):
        begin, end = stamp(left), stamp(right)
        if begin and end and (begin.clock is not None or end.date):
            # What is written once, at the end, holds for both.
            return begin._replace(zone=begin.zone or (end.zone if end.date is None else "")), end
    return None


@functools.lru_cache(maxsize=4096)
def _date(text: str) -> Date | None:
    if re.search(r"[^\w\s,;./'-]", text):
        return None
    words = [word for word in re.findall(r"[^\W\d_]+", text.lower()) if not _FILLER.fullmatch(word)]
    numbers = re.findall(r"\d+", text)
    if [len(number) for number in numbers] == [8] and not words and numbers[0][:2] in ("19", "20", "21"):
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    sizes = "".join("y" if len(number) == 4 else "n" if len(number) < 3 else "?" for number in numbers)
    values = [int(number) for number in numbers]
    if len(words) == 1 and words[0] in _MONTHS:
        month = _MONTHS[words[0]]
        if sizes in ("yn", "y"):
            return Date(values[0], month, values[1] if sizes == "yn" else 1)
        if sizes in ("ny", "nn"):
            return Date(_year(values[1]), month, values[0])
        return Date(1, month, values[0]) if sizes == "n" else None
    if words:
        return None
    if sizes == "ynn":
        return Date(values[0], values[1], values[2])
    mark = re.search(r"\d([./-]) ?\d+[./-] ?\d", text)
    if sizes in ("nny", "nnn") and mark:
        return Date(_year(values[2]), values[1], values[0], mark[1], sizes == "nnn")
    return None


def _year(year: int) -> int:
    """Two digits are read as POSIX reads them."""
    return year if year > 99 else year + (2000 if year < 69 else 1900)
