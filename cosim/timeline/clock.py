"""Simulated time in whole ticks, and the fixed order of what happens at one instant."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterable
from enum import IntEnum
from fractions import Fraction
from typing import Any

import simpy

Steps = Generator[simpy.Event, Any, None]


class Phase(IntEnum):
    """The order within an instant. A job is released in its phase, and starts one number later.

    SimPy's own events have the priorities 0 and 1, so they never wait for a phase.
    """

    PUBLISH = 10
    SAMPLE = 20
    ESTIMATE = 30
    MODIFIERS = 40
    CONTROL = 50
    BACKGROUND = 60


class Clock:
    """A tick divides every period, and every duration with up to seven decimals or a small denominator."""

    def __init__(self, periods: Iterable[float]) -> None:
        exact = [_rational(period) for period in periods]
        self._rate = math.lcm(720_720 * 10**6, *(period.denominator for period in exact))
        while min(exact) * self._rate < 10**9:
            self._rate *= 10
        self.environment = simpy.Environment()

    @property
    def now(self) -> int:
        return self.environment.now  # type: ignore[return-value]

    def ticks(self, duration: float) -> int:
        return round(_rational(duration) * self._rate)

    def nearest(self, duration: float) -> int:
        """`ticks` for a duration that nobody typed, such as a measured one."""
        return round(duration * self._rate)

    def time(self, ticks: int) -> float:
        return ticks / self._rate

    def at(self, tick: int, phase: int) -> simpy.Event:
        return _Moment(self.environment, tick - self.now, phase)

    def call(self, tick: int, phase: int, action: Callable[[], None]) -> None:
        self.at(tick, phase).callbacks.append(lambda _: action())


class _Moment(simpy.Event):
    """A timeout with a priority."""

    def __init__(self, environment: simpy.Environment, delay: int, priority: int) -> None:
        super().__init__(environment)
        self._ok, self._value = True, None
        environment.schedule(self, simpy.events.EventPriority(int(priority)), delay)


def _rational(value: float) -> Fraction:
    """The simple fraction or short decimal that a float stands for."""
    value = float(value)
    simple = Fraction(value).limit_denominator(10_000)
    return simple if abs(simple - value) <= 1e-13 * value else Fraction(f"{value:.13g}")
