"""Signals whose values are written by a controller while a run goes on."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from .signal import Signal

# A time that is computed from periods may fall a rounding error short of the time of a write.
_JUST_AFTER = 1 + 1e-12


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A planned course: ``values`` at ``times``, either ``held`` or joined by straight lines. The last one stays."""

    times: Array
    values: Array
    held: bool

    def __float__(self) -> float:
        return float(self.values[0])

    def value(self, time: float) -> float:
        if self.held:
            return float(self.values[max(int(self.times.searchsorted(time * _JUST_AFTER, "right")) - 1, 0)])
        return float(np.interp(time, self.times, self.values))


class _WriteLog:
    """The source of a written signal. Each entry, a number or a trajectory, applies from its time until the next."""

    held = True

    def __init__(self, initial: float) -> None:
        self.times = [-np.inf]
        self.entries: list[float | Trajectory] = [initial]

    def at(self, times: Array) -> Array:
        return np.array([self.value(time) for time in times.tolist()])

    def value(self, time: float) -> float:
        entry = self.entries[bisect_right(self.times, time * _JUST_AFTER) - 1]
        return entry.value(time) if isinstance(entry, Trajectory) else entry

    def breaks(self, start: float, end: float) -> list[float]:
        return self.times[max(bisect_left(self.times, start), 1) : bisect_left(self.times, end)]


class WrittenSignal(Signal):
    """Holds each value until the next, and ``initial`` before the first. Nobody knows it ahead."""

    def __init__(self, initial: float, units: str = "") -> None:
        self._source = self._log = _WriteLog(initial)
        self._time_units = None
        self.known = "now"
        self.nominal = initial
        self.units = units

    def write(self, time: float, value: float) -> None:
        if value != self._log.entries[-1]:
            self._log.times.append(time)
            self._log.entries.append(value)


class PreviewSignal(Signal):
    """Another controller's plan, which is known ahead. At each time it is the newest plan that has begun by then."""

    def __init__(self, initial: float, units: str = "") -> None:
        self._source = self._log = _WriteLog(initial)
        self._time_units = None
        self.known = "ahead"
        self.nominal = initial
        self.units = units

    def write(self, plan: Trajectory) -> None:
        replaced = bisect_left(self._log.times, plan.times[0])
        self._log.times[replaced:] = [float(plan.times[0])]
        self._log.entries[replaced:] = [plan]
