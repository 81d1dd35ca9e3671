"""How much simulated time a job takes."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from ..base import errors
from ..base.errors import InputError
from ..base.streams import stream
from ..base.units import seconds
from .clock import Clock

_FORMS = (
    "a number, 'measured', 'measured*FACTOR', 'cpu', 'cpu*FACTOR', 'uniform:LOW:HIGH', 'lognormal:MEDIAN:SIGMA' "
    "or 'exponential:MEAN'"
)


class Latency:
    """The latencies of one process, in ticks. ``text`` describes them in the dataset.

    They are either ``drawn`` beforehand, or ``measured`` from the seconds that a job took: those of the wall clock,
    or with ``cpu`` those of the processor. ``fixed`` is the latency if it never varies.
    """

    def __init__(
        self,
        text: str,
        drawn: Iterator[int] | None = None,
        measured: Callable[[float], int] | None = None,
        fixed: int | None = None,
        cpu: bool = False,
    ) -> None:
        self.text = text
        self.fixed = fixed
        self.cpu = cpu
        self._drawn = drawn or iter(())
        self._measured = measured
        # The latency of the next job, if it is known before that job has run.
        self.upcoming = next(self._drawn, None)

    def take(self, seconds: float) -> int:
        """The latency of a job that has just been computed."""
        if self._measured is not None:
            return self._measured(seconds)
        ticks = self.upcoming or 0
        self.upcoming = next(self._drawn)
        return ticks


def latency(task: str, given: Any, clock: Clock, time_units: str, seed: int) -> Latency:
    """From a number, a recorded sequence, a SciPy distribution, or one of the texts in ``_FORMS``."""
    what = f"The latency of {task!r}"
    random = stream(seed, "latency", task)

    def repeatedly(draw: Callable[[], float]) -> Iterator[int]:
        while True:
            yield clock.nearest(float(draw()))

    if isinstance(given, str):
        given = _parse(what, given, time_units)
    if isinstance(given, _Rule):
        rule = given
        if rule.measured:
            return Latency(rule.text, measured=lambda taken: clock.nearest(rule.draw(taken, random)), cpu=rule.cpu)
        return Latency(rule.text, repeatedly(lambda: rule.draw(0.0, random)))
    if isinstance(given, Real):
        ticks = clock.ticks(errors.non_negative(what, given))
        return Latency(repr(float(given)), itertools.repeat(ticks), fixed=ticks)
    if hasattr(given, "rvs") and hasattr(given, "support"):
        if not given.support()[0] >= 0:
            raise InputError(f"{what} is a distribution that reaches below zero. Truncate it there.")
        return Latency("distribution", repeatedly(lambda: given.rvs(random_state=random)))
    if isinstance(given, Sequence) or hasattr(given, "__array__"):
        values = [errors.non_negative(f"{what}, in its trace,", v) for v in np.ravel(np.array(given, object))]
        if values:
            return Latency("trace", map(clock.nearest, itertools.cycle(values)))
    raise InputError(f"{what} must be a non-empty sequence, a SciPy distribution, or {_FORMS}; not {given!r}.")


def check_latency(task: str, given: Any, time_units: str) -> None:
    latency(task, given, Clock([1.0]), time_units, 0)


@dataclass(frozen=True)
class _Rule:
    text: str
    draw: Callable[[float, np.random.Generator], float]
    measured: bool = False
    cpu: bool = False


def _parse(what: str, text: str, time_units: str) -> float | _Rule:
    kind, *fields = text.replace(" ", "").replace("*", ":").split(":")
    try:
        if not fields and kind not in ("measured", "cpu"):
            return float(kind)
        numbers = [errors.non_negative(what, float(field)) for field in fields]
    except ValueError as error:
        if isinstance(error, InputError):
            raise
        numbers, kind = [], ""
    match (kind, *numbers):
        case ("measured" | "cpu",) | ("measured" | "cpu", _):
            factor = math.prod(numbers) / seconds(time_units)
            return _Rule(text, lambda taken, _: taken * factor, True, kind == "cpu")
        case ("uniform", _, _) if numbers[0] <= numbers[1]:
            return _Rule(text, lambda _, random: random.uniform(numbers[0], numbers[1]))
        case ("lognormal", _, _):
            return _Rule(text, lambda _, random: numbers[0] * random.lognormal(0.0, numbers[1]))
        case ("exponential", _):
            return _Rule(text, lambda _, random: random.exponential(numbers[0]))
    raise InputError(f"{what} must be {_FORMS}; not {text!r}.")
