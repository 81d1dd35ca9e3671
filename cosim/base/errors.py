"""The library's two exceptions, and the checks of a user's arguments.

A check returns the value if it is valid, and otherwise raises an `InputError`. Its argument ``what`` names the value at
the start of the message, as in "The period". ``kind`` is a noun within the message, such as "state".
"""

from __future__ import annotations

import difflib
import math
from collections.abc import Collection, Iterable, Mapping
from numbers import Integral, Real
from typing import Any, TypeVar

T = TypeVar("T")


class InputError(ValueError):
    """A model, setting or file that cannot be used. The message names the cause.

    It is a `ValueError`.

    Examples
    --------
    >>> try:
    ...     cosim.Model(states={"x": 0.0}, inputs={"u": 0.0}, ode=lambda v: {})
    ... except cosim.InputError as error:
    ...     print(error)
    ode returns no equation for the state 'x'.
    """


class NumericalError(ArithmeticError):
    """An integration or a solve that gave no usable answer. The message names the cause.

    It is an `ArithmeticError`.

    Examples
    --------
    This state grows for every input, so there is no steady state.

    >>> model = cosim.Model(states={"x": 0.0}, inputs={"u": 0.0}, ode=lambda v: {"x": 1 + v.x**2 + v.u**2})
    >>> try:
    ...     cosim.steady_optimum(model, lambda v: v.u**2, solver="sqp")
    ... except cosim.NumericalError:
    ...     print("no steady state")
    no steady state
    """

    # The iterations that a solver had spent on the problem that failed.
    iterations: int = 0


def unknown(kind: str, name: object, valid: Iterable[str]) -> InputError:
    """The error for a name that is not among ``valid``, with the nearest one that is."""
    names = list(valid)
    if not names:
        return InputError(f"Unknown {kind} {name!r}: there are none.")
    text = str(name).lower()
    nearest = max(names, key=lambda n: difflib.SequenceMatcher(None, text, n.lower()).ratio())
    return InputError(f"Unknown {kind} {name!r}. Did you mean {nearest!r}? Valid: {listing(names)}.")


def listing(names: Collection[str], most: int = 20) -> str:
    """The names joined by commas. Those after the first ``most`` are only counted."""
    shown = ", ".join(list(names)[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def choice(kind: str, name: object, valid: Collection[str]) -> None:
    """Check that ``name`` is one of the ``valid`` names."""
    if not isinstance(name, str) or name not in valid:
        raise unknown(kind, name, valid)


def mapping(what: str, given: Any) -> Mapping[str, Any]:
    """Check that ``given`` is a mapping. None stands for an empty one."""
    if given is None:
        return {}
    if not isinstance(given, (dict, Mapping)):
        raise InputError(f"{what} must be a dict keyed by name, not {given!r}.")
    return given


def instance(what: str, given: object, kind: type[T], example: str) -> T:
    """Check that ``given`` is of the class ``kind``. ``example`` describes that class in the message."""
    if not isinstance(given, kind):
        raise InputError(f"{what} must be {example}, not {given!r}.")
    return given


def finite(what: str, value: Any) -> float:
    """Check that ``value`` is a finite real number. True and False do not count as numbers."""
    if isinstance(value, bool) or not isinstance(value, (float, Real)) or not math.isfinite(value):
        raise InputError(f"{what} must be a finite number, not {value!r}.")
    return float(value)


def positive(what: str, value: Any) -> float:
    if finite(what, value) <= 0:
        raise InputError(f"{what} must be positive, not {value!r}.")
    return float(value)


def non_negative(what: str, value: Any) -> float:
    if finite(what, value) < 0:
        raise InputError(f"{what} must not be negative, but is {value!r}.")
    return float(value)


def fraction(what: str, value: Any) -> float:
    """Check that ``value`` is a number in (0, 1]."""
    if positive(what, value) > 1:
        raise InputError(f"{what} must be at most 1, not {value!r}.")
    return float(value)


def count(what: str, value: Any, least: int = 1) -> int:
    """Check that ``value`` is an integer of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def label(kind: str, name: object) -> str:
    """Check that ``name`` is text that can be stored in a NetCDF file and shown in a terminal."""
    if not isinstance(name, str) or not name.strip() or not name.isprintable():
        raise InputError(f"The name of {kind} must be printable, non-empty text, not {name!r}.")
    return name
