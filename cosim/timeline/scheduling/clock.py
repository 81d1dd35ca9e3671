"""Simulated time in whole ticks, and the phases of an instant.

Times are integers, so 0.1 + 0.2 and 0.3 are the same instant and a long run does not drift. Events of the same instant
are ordered by their SimPy priority, which `priority` computes from a `Phase` and a rank within it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterable
from enum import IntEnum, auto
from fractions import Fraction
from typing import Any

import numpy as np
import simpy

from ...base.arrays import Array

# The type of a generator that SimPy runs as a process.
Steps = Generator[simpy.Event, Any, None]
# The first period has a multiple of this many ticks, so that its usual fractions are whole ticks: 720,720 is divisible
# by every number up to 16, and the power of ten allows four more decimals.
_DIVISIONS = 720_720 * 10**4
# With this many, rounding a duration to ticks changes it by a negligible share of even the shortest period.
_FEWEST_TICKS_PER_PERIOD = 10**9
# A fraction is called simple if its denominator is at most this.
_LARGEST_DENOMINATOR = 10_000


class RunFailure(Exception):
    """The run cannot go on. What it has recorded so far is still good."""


class Phase(IntEnum):
    """The order of what happens at one instant.

    A job is one computation of a controller. It is released (becomes due), starts by reading its inputs, and publishes
    its result once its latency has passed. A plan is the sequence of future moves that an MPC has computed.
    """

    START_UP = auto()  # Work that is done before the clock starts.
    PUBLISH = auto()  # Jobs whose latency has passed take effect.
    FALL_BACK = auto()  # In place of a missing result, a move of an earlier plan is sent when it is due.
    ARRIVE = auto()  # Delayed readings and packets arrive.
    SAMPLE = auto()  # The plant is brought up to this instant and measured.
    RELEASE = auto()  # The jobs of periodic controllers are released.
    RUN = auto()  # Jobs start, in the order that follows from what they read and write.
    DISPATCH = auto()  # A job on a shared processor begins to compute, unless a more urgent one has displaced it.
    END = auto()  # MPCs share their plans and actuators apply buffered moves, unseen by this instant's jobs.
    ARBITRATE = auto()  # A free bus takes the most urgent of its waiting frames.


def priority(phase: Phase, rank: int = 0) -> int:
    """The SimPy priority of the given rank within a phase. SimPy's own events have 0 and 1, and so never wait."""
    return (phase << 32) + rank


class Clock:
    """Converts between the model's time and ticks, and holds the SimPy ``environment``.

    The tick is so short that each of the ``periods`` is a whole number of ticks, and so is each duration with up to
    seven decimals or a denominator up to 16. A duration that is a simple fraction of the first period, or a multiple of
    it, keeps that ratio exactly: with a period of π, three durations of π/3 make one period.
    """

    def __init__(self, periods: Iterable[float]) -> None:
        periods = list(periods)
        self._period = float(periods[0])
        self._exact_period = _rational(periods[0])
        exact = [self._exact(period) for period in periods]
        denominators = [period.denominator for period in (*exact, exact[0] / _DIVISIONS)]
        # _DIVISIONS * 100 is a multiple of 10⁷, which gives the seven decimals.
        self._ticks_per_unit = math.lcm(_DIVISIONS * 100, *denominators)
        while min(exact) * self._ticks_per_unit < _FEWEST_TICKS_PER_PERIOD:
            self._ticks_per_unit *= 10
        self._period_ticks = round(exact[0] * self._ticks_per_unit)
        self.environment = simpy.Environment()
        # SimPy's own time. It is read so often that a copy is worth keeping.
        self.now = 0

    def run(self, instant_is_over: Callable[[], None]) -> None:
        """Process every event, and call ``instant_is_over`` before each step in time."""
        next_tick = self.environment.peek
        step = self.environment.step
        never = simpy.core.Infinity
        while (tick := next_tick()) != never:
            if tick != self.now:
                instant_is_over()
                self.now = tick  # type: ignore[assignment]
            step()

    def ticks(self, duration: float) -> int:
        """A duration that a user has typed, which is taken to be the simple fraction or decimal nearest to it."""
        # Most durations are whole periods. This shortcut for them makes the test of `_exact` without slow fractions.
        periods = duration / self._period
        whole = round(periods)
        if abs(periods - whole) <= 1e-14 * periods < 1e-8:
            return whole * self._period_ticks
        return round(self._exact(duration) * self._ticks_per_unit)

    def nearest(self, duration: float) -> int:
        """The ticks of a duration that was measured or drawn at random."""
        return round(duration * self._ticks_per_unit)

    def time(self, ticks: int) -> float:
        return ticks / self._ticks_per_unit

    def times(self, ticks: Iterable[int | None]) -> Array:
        """The times of many ticks, with NaN for None."""
        per_unit = self._ticks_per_unit
        return np.array([np.nan if tick is None else tick / per_unit for tick in ticks], float)

    def at(self, tick: int, priority: int) -> simpy.Event:
        """The event of a tick, for a process to wait for."""
        event = PriorityEvent(self.environment)
        self.environment.schedule(event, priority, tick - self.now)  # type: ignore[arg-type]
        return event

    def call(self, tick: int, priority: int, action: Callable[[], None]) -> None:
        """Have ``action`` called at a tick."""
        self.at(tick, priority).callbacks.append(lambda _: action())

    def trigger(self, event: PriorityEvent, priority: int) -> None:
        """Have an event happen within the present instant."""
        self.environment.schedule(event, priority)  # type: ignore[arg-type]

    def _exact(self, duration: float) -> Fraction:
        """The duration as a fraction: a simple ratio times the first period if it is one, or else its own value."""
        ratio = float(duration) / self._period
        simple = Fraction(ratio).limit_denominator(_LARGEST_DENOMINATOR)
        # The ratio must match to within round-off, 1e-14 of its size. From a million periods on, that tolerance reaches
        # 1e-8, the spacing of the simple fractions, and a match would mean nothing.
        is_simple = abs(simple - ratio) <= 1e-14 * ratio < 1e-8
        return simple * self._exact_period if is_simple else _rational(duration)


class PriorityEvent(simpy.Event):
    """An event that a `Clock` schedules with a priority, which SimPy's own `Timeout` and `succeed` do not take."""

    _ok = True
    _value = None


def _rational(value: float) -> Fraction:
    """The simple fraction or short decimal that a float stands for."""
    value = float(value)
    simple = Fraction(value).limit_denominator(_LARGEST_DENOMINATOR)
    return simple if abs(simple - value) <= 1e-13 * value else Fraction(f"{value:.13g}")
