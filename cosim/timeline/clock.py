"""Simulated time in whole ticks, and the fixed order of what happens at one instant."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterable
from enum import IntEnum, auto
from fractions import Fraction
from typing import Any

import simpy

Steps = Generator[simpy.Event, Any, None]
_PARTS = 720_720 * 10**4


class RunFailure(Exception):
    """The run cannot go on. What it has recorded so far is still good."""


class Phase(IntEnum):
    """The order of what happens at one instant."""

    START_UP = auto()  # Work that is done before the clock starts.
    PUBLISH = auto()  # Jobs whose latency has passed take effect.
    FALL_BACK = auto()  # Moves of old plans that were waiting for their time are sent.
    SAMPLE = auto()  # The plant is brought up to this instant and measured.
    ARRIVE = auto()  # Delayed readings arrive.
    RELEASE = auto()  # The jobs of periodic controllers are released.
    RUN = auto()  # Jobs start, in the order that follows from what they read and write.
    DISPATCH = auto()  # The jobs that have kept a shared processor through this instant begin to compute.


def priority(phase: Phase, rank: int = 0) -> int:
    """The SimPy priority of the given rank within a phase. SimPy's own events have 0 and 1, and so never wait."""
    return (phase << 32) + rank


class Clock:
    """A tick divides every period, and every duration with up to seven decimals or a small denominator.

    A simple multiple or fraction of the first period is exactly that, however many digits the period has.
    """

    def __init__(self, periods: Iterable[float]) -> None:
        periods = list(periods)
        self._period = float(periods[0]), _rational(periods[0])
        exact = [self._exact(period) for period in periods]
        self._rate = math.lcm(_PARTS * 100, *(period.denominator for period in exact), (exact[0] / _PARTS).denominator)
        while min(exact) * self._rate < 10**9:
            self._rate *= 10
        self._period_ticks = round(exact[0] * self._rate)
        self.environment = simpy.Environment()

    @property
    def now(self) -> int:
        return self.environment.now  # type: ignore[return-value]

    def ticks(self, duration: float) -> int:
        # Most durations are whole periods, and fractions are slow.
        periods = duration / self._period[0]
        if abs(periods - (whole := round(periods))) <= 1e-14 * periods < 1e-8:
            return whole * self._period_ticks
        return round(self._exact(duration) * self._rate)

    def nearest(self, duration: float) -> int:
        """`ticks` for a duration that nobody typed, such as a measured one."""
        return round(duration * self._rate)

    def time(self, ticks: int) -> float:
        return ticks / self._rate

    def at(self, tick: int, priority: int) -> simpy.Event:
        return _Moment(self.environment, tick - self.environment.now, priority)

    def call(self, tick: int, priority: int, action: Callable[[], None]) -> None:
        self.at(tick, priority).callbacks.append(lambda _: action())

    def _exact(self, duration: float) -> Fraction:
        given, exact = self._period
        ratio = float(duration) / given
        simple = Fraction(ratio).limit_denominator(10_000)
        return simple * exact if abs(simple - ratio) <= 1e-14 * ratio < 1e-8 else _rational(duration)


class _Moment(simpy.Event):
    """A timeout with a priority."""

    def __init__(self, environment: simpy.Environment, delay: float, priority: int) -> None:
        self.env, self.callbacks, self._ok, self._value = environment, [], True, None
        environment.schedule(self, priority, delay)  # type: ignore[arg-type]


def _rational(value: float) -> Fraction:
    """The simple fraction or short decimal that a float stands for."""
    value = float(value)
    simple = Fraction(value).limit_denominator(10_000)
    return simple if abs(simple - value) <= 1e-13 * value else Fraction(f"{value:.13g}")
