"""What the processes of one run share."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import simpy

from ..control.planner import Planner
from ..modeling.arrays import Array
from ..modeling.prediction import Stretch
from ..results.recorder import Recorder
from .clock import Clock
from .latency import Latency


class RunFailure(Exception):
    """The run cannot go on. What it has recorded so far is still good."""


class InputHistory:
    """Every input sent, by the tick from which it acts on the plant."""

    def __init__(self, initial: Array) -> None:
        self._ticks, self._values = [-1], [initial]

    @property
    def latest(self) -> Array:
        return self._values[-1]

    def add(self, tick: int, u: Array) -> None:
        self._ticks.append(tick)
        self._values.append(u)

    def at(self, tick: int) -> Array:
        return self._values[max(bisect_right(self._ticks, tick) - 1, 0)]

    def changes(self, start: int, end: int) -> list[int]:
        """The ticks strictly between ``start`` and ``end`` at which an input arrives."""
        return self._ticks[max(bisect_right(self._ticks, start), 1) : bisect_left(self._ticks, end)]


@dataclass
class World:
    """Durations are in ticks. The plant is not here: a controller cannot read it."""

    clock: Clock
    until: int
    period: int
    actuator_delay: int
    planner: Planner
    inputs: InputHistory
    latency: dict[str, Latency]
    overrun: dict[str, str]
    processors: simpy.PreemptiveResource | None
    recorder: Recorder

    def known_signals(self, tick: int) -> Array:
        """The model's signals at a past or present instant, as the controller knows them."""
        time, planner = self.clock.time(tick), self.planner
        return planner.signals.seen(np.array([time]), time)[0, : len(planner.design.model.signals)]

    def stretches(self, start: int, end: int, planned: Sequence[tuple[int, Array]] = ()) -> list[Stretch]:
        """The inputs and known signals between two ticks: those sent, and after them the ``planned`` ones."""
        clock, planner = self.clock, self.planner
        samples = range((start // self.period + 1) * self.period, end, self.period)
        cuts = {
            start,
            end,
            *samples,
            *self.inputs.changes(start, end),
            *(t for t, _ in planned if start < t < end),
        }
        ticks, stretches = sorted(cuts), []
        for begin, finish in pairwise(ticks):
            u = next((u for tick, u in reversed(planned) if tick <= begin), self.inputs.at(begin))
            duration = clock.time(finish - begin)
            when = np.array([clock.time(begin) + planner.within(duration)])
            p = planner.signals.seen(when, clock.time(min(begin, clock.now)))[0]
            stretches.append(Stretch(duration, u, p[: len(planner.design.model.signals)]))
        return stretches
