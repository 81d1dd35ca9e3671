"""Units of time, and the conversion of recorded values to the units that a model declares.

The first functions handle a model's ``time_units``, and the many ways in which a table's header spells a unit of time.
`factor` converts any other quantity, by parsing both units into powers of SI base units.
"""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from typing import Any

from . import errors
from .errors import InputError

_SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
# The short name of each unit of time. Files hold these, because xarray would decode a variable with a spelt-out unit to
# a timedelta.
_SHORT = {
    "nanosecond": "ns", "microsecond": "us", "millisecond": "ms", "second": "s", "sec": "s",
    "minute": "min", "min": "min", "hour": "h", "hr": "h", "h": "h", "day": "d",
}  # fmt: skip
# Further spellings that occur in tables. Months and years have no fixed length, so they are recognised but not
# converted.
_TABLE_SPELLINGS = {
    "μs": "us", "usec": "us", "msec": "ms", "millisec": "ms", "millis": "ms", "sek": "s", "sekunden": "s",
    "seconde": "s", "segundo": "s", "minuten": "min", "minuto": "min", "std": "h", "stunde": "h", "stunden": "h",
    "heure": "h", "hora": "h", "tage": "d", "jour": "d", "week": "week", "wk": "week", "month": "month",
    "year": "year", "yr": "year",
}  # fmt: skip
_PREFIXES = {"n": 1e-9, "μ": 1e-6, "u": 1e-6, "m": 1e-3, "c": 1e-2, "d": 0.1, "h": 100.0, "k": 1e3, "M": 1e6, "G": 1e9}
_ENERGY = {"kg": 1, "m": 2, "s": -2}
_PRESSURE = {"kg": 1, "m": -1, "s": -2}
# Each unit's size in SI units, and its powers of the base units.
_UNITS = {
    "m": (1.0, {"m": 1}), "g": (1e-3, {"kg": 1}), "t": (1e3, {"kg": 1}), "mol": (1.0, {"mol": 1}),
    "L": (1e-3, {"m": 3}), "l": (1e-3, {"m": 3}), "J": (1.0, _ENERGY), "Wh": (3600.0, _ENERGY),
    "W": (1.0, _ENERGY | {"s": -3}), "Pa": (1.0, _PRESSURE), "bar": (1e5, _PRESSURE), "A": (1.0, {"A": 1}),
    "V": (1.0, {"V": 1}), "Hz": (1.0, {"Hz": 1}), "EUR": (1.0, {"EUR": 1}), "USD": (1.0, {"USD": 1}),
}  # fmt: skip
_SPELT_OUT = {"celsius": "C", "kelvin": "K", "fahrenheit": "F", "percent": "%", "watt": "W", "meter": "m", "metre": "m"}


def short_name(units: str) -> str:
    """The short name of a unit of time, such as "min" for "minutes". An unknown unit is returned as it is."""
    errors.label("the time unit", units)
    if "since" in units:
        raise InputError(f"time_units must be a plain unit such as 'min', not {units!r}.")
    return _SHORT.get(units.strip().lower().removesuffix("s"), units)


def is_time_unit(text: str) -> bool:
    """Whether `seconds` knows this unit."""
    return _SHORT.get(text.strip().lower().removesuffix("s"), text) in _SECONDS


def seconds(units: str) -> float:
    """The length of a unit of time, in seconds."""
    errors.choice("time unit", short_name(units), _SECONDS)
    return _SECONDS[short_name(units)]


def time_unit_in(text: str) -> str | None:
    """The short name of a table's unit of time, such as "min" for "Min." or "Minuten". None for any other text."""
    word = unicodedata.normalize("NFKC", text).strip().removesuffix(".").lower()
    # A capital M may mean mega or month.
    if text.strip() == "Ms":
        return None
    for spelling in (word, word.removesuffix("s")):
        if spelling in _SECONDS:
            return spelling
        found = _SHORT.get(spelling) or _TABLE_SPELLINGS.get(spelling)
        if found:
            return found
    return None


def same_time_unit(one: str, other: str) -> bool:
    return (time_unit_in(one) or short_name(one)) == (time_unit_in(other) or short_name(other))


def converted_times(times: Any, written: str | None, model: str) -> Any:
    """Convert ``times`` from the unit ``written`` to the unit ``model``. Without a written unit they are unchanged."""
    if not written or same_time_unit(written, model):
        return times
    lengths = _SECONDS | {"week": 7 * _SECONDS["d"]}
    source = time_unit_in(written)
    target = time_unit_in(model)
    if source not in lengths or target not in lengths:
        raise InputError(f"The data's times are in {written!r}, and cannot be put in the model's {model!r}.")
    return times * lengths[source] / lengths[target]


def factor(written: str, declared: str) -> float | None:
    """What a value in the ``written`` unit is multiplied by to be in the ``declared`` one. None if that is not certain.

    Scales of temperature are never converted, since a temperature and a difference of two convert differently.
    """
    source = _parsed(written)
    target = _parsed(declared)
    if source and target:
        return source[0] / target[0] if source[1] == target[1] else None
    return 1.0 if _normalised(written).casefold() == _normalised(declared).casefold() else None


def _normalised(unit: str) -> str:
    """One spelling for the likes of m³, m^3 and m**3, or °C and degC."""
    unit = unicodedata.normalize("NFKC", unit.replace("º", "°")).replace("−", "-")
    unit = re.sub(r"(?i)(°|\bdeg(rees?)?)[ _]?(?=[CFK]\b|celsius)|\^|\*\*", "", unit)
    return re.sub(r"[^\W\d]+", lambda word: _SPELT_OUT.get(word[0].lower(), word[0]), unit).strip()


def _parsed(unit: str) -> tuple[float, dict[str, int]] | None:
    """A unit such as "kJ/(kg K)" as its size in SI units and its powers of the base units. None if it is unknown.

    Everything after a "/" is in the denominator.
    """
    above, *below = _normalised(unit).split("/")
    size = 1.0
    powers: Counter[str] = Counter()
    for sign, part in [(1, above), *((-1, part) for part in below)]:
        for term in re.findall(r"[^\s*·.()]+", part):
            if term in ("1", "-"):
                continue
            match = re.fullmatch(r"([^\W\d]+)(-?\d)?", term)
            known = match and _single_unit(match[1])
            if not match or not known:
                return None
            power = sign * int(match[2] or 1)
            size *= known[0] ** power
            powers.update({base: power * count for base, count in known[1].items()})
    return size, {base: power for base, power in powers.items() if power}


def _single_unit(symbol: str) -> tuple[float, dict[str, int]] | None:
    """As `_parsed`, for one symbol with an optional prefix, such as "kW"."""
    if symbol in _UNITS:
        return _UNITS[symbol]
    if symbol in ("C", "F", "K"):
        return 1.0, {symbol: 1}
    if symbol[0] in _PREFIXES and symbol[1:] in _UNITS:
        size, powers = _UNITS[symbol[1:]]
        return _PREFIXES[symbol[0]] * size, powers
    # Only lower-case symbols are times: H and S are the henry and the siemens.
    time = time_unit_in(symbol) if symbol.islower() else None
    return (_SECONDS[time], {"s": 1}) if time in _SECONDS else None
