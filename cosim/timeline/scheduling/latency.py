"""How much simulated time a job takes to compute, or a packet to travel.

A user gives a number, a trace, a distribution or a text, and `latency` turns it into a `Latency` that yields ticks.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from numbers import Real
from typing import Any, Literal

import numpy as np

from ...base import errors
from ...base.errors import InputError
from ...base.streams import stream
from ...base.units import seconds
from .clock import Clock

_FORMS = (
    "a number, 'measured', 'measured*FACTOR', 'cpu', 'cpu*FACTOR', 'iterations:EACH:FIXED', 'uniform:LOW:HIGH', "
    "'lognormal:MEDIAN:SIGMA' or 'exponential:MEAN'"
)

# What a latency may be computed from: a job's wall-clock seconds, its processor seconds, or its solver's iterations.
Effort = Literal["measured", "cpu", "iterations"]


class Latency:
    """The latencies of one process or link, in ticks. ``text`` describes them in the dataset.

    They are ``drawn`` beforehand, or else computed by ``from_effort`` from the ``effort`` that a job took.
    ``fixed`` is the latency if it never varies. ``upcoming`` is the next one, if it is known beforehand.
    """

    def __init__(
        self,
        text: str,
        drawn: Iterator[int] | None = None,
        fixed: int | None = None,
        effort: Effort | None = None,
        from_effort: Callable[[float], int] | None = None,
    ) -> None:
        self.text = text
        self.fixed = fixed
        self.effort = effort
        self._drawn = drawn or iter(())
        self._from_effort = from_effort
        self.upcoming = next(self._drawn, None)

    def take(self, effort: float = 0.0) -> int:
        """The latency of a job that has just been computed, or of a packet that is being sent."""
        if self._from_effort is not None:
            return self._from_effort(effort)
        ticks = self.upcoming or 0
        self.upcoming = next(self._drawn)
        return ticks


def latency(what: str, given: Any, clock: Clock, time_units: str, random: np.random.Generator) -> Latency:
    """From a number, a recorded sequence, a SciPy distribution, or a text. ``what`` begins an error message."""
    if isinstance(given, str):
        try:
            given = float(given.replace(" ", ""))
        except ValueError:
            return _from_text(what, given, clock, time_units, random)
    if isinstance(given, Real):
        ticks = clock.ticks(errors.non_negative(what, given))
        return Latency(repr(float(given)), itertools.repeat(ticks), fixed=ticks)
    if hasattr(given, "rvs") and hasattr(given, "support"):
        if not given.support()[0] >= 0:
            raise InputError(f"{what} is a distribution that reaches below zero. Truncate it there.")
        return Latency("distribution", _draws(clock, lambda: given.rvs(random_state=random)))
    if isinstance(given, Sequence) or hasattr(given, "__array__"):
        values = [errors.non_negative(f"{what}, in its trace,", v) for v in np.ravel(np.array(given, object))]
        if values:
            return Latency("trace", map(clock.nearest, itertools.cycle(values)))
    raise InputError(f"{what} must be a non-empty sequence, a SciPy distribution, or {_FORMS}; not {given!r}.")


def check_latency(process: str, given: Any, time_units: str) -> None:
    """Refuse a latency that no run would accept."""
    latency(f"The latency of {process!r}", given, Clock([1.0]), time_units, stream(0))


def _draws(clock: Clock, draw: Callable[[], float]) -> Iterator[int]:
    while True:
        yield clock.nearest(float(draw()))


def _from_text(what: str, text: str, clock: Clock, time_units: str, random: np.random.Generator) -> Latency:
    refusal = InputError(f"{what} must be {_FORMS}; not {text!r}.")
    kind, *fields = text.replace(" ", "").replace("*", ":").split(":")
    try:
        numbers = [float(field) for field in fields]
    except ValueError:
        raise refusal from None
    for number in numbers:
        errors.non_negative(what, number)
    if kind in ("measured", "cpu") and len(numbers) <= 1:
        factor = (numbers[0] if numbers else 1.0) / seconds(time_units)
        effort: Effort = "cpu" if kind == "cpu" else "measured"
        return Latency(text, effort=effort, from_effort=lambda taken: clock.nearest(taken * factor))
    if kind == "iterations" and len(numbers) == 2:
        each, fixed = map(clock.ticks, numbers)
        return Latency(text, effort="iterations", from_effort=lambda count: fixed + each * int(count))
    if kind == "uniform" and len(numbers) == 2 and numbers[0] <= numbers[1]:
        return Latency(text, _draws(clock, lambda: random.uniform(numbers[0], numbers[1])))
    if kind == "lognormal" and len(numbers) == 2:
        return Latency(text, _draws(clock, lambda: numbers[0] * random.lognormal(0.0, numbers[1])))
    if kind == "exponential" and len(numbers) == 1:
        return Latency(text, _draws(clock, lambda: random.exponential(numbers[0])))
    raise refusal
