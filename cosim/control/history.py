"""What has driven a controller's model, for a simulation and for a user's own loop alike. Times are whole ticks."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..dynamics.playback import delayed_values
from ..dynamics.prediction import Predictor, Stretch
from .problem.dead_time import Known


class InputLog(NamedTuple):
    """The inputs that act from a tick on, the ticks strictly between two at which they change, and the signals."""

    inputs: Callable[[int], Array]
    changes: Callable[[int, int], Iterable[int]]
    signals: Known
    now: int


class History:
    """Reads a `InputLog` as the model needs it. ``ticks`` and ``time`` convert between the two measures.

    ``slots`` are those of the horizon's dead times, for `register`.
    """

    def __init__(
        self,
        predictor: Predictor,
        ticks: Callable[[float], int],
        time: Callable[[int], float],
        slots: Iterable[tuple[int, int]] = (),
    ) -> None:
        model, self._time, self._within = predictor.model, time, predictor.within
        self._period, self._own, self._nu = ticks(predictor.period), len(model.signals), len(model.inputs)
        self._delays = [(source, ticks(dead)) for source, dead in model.delays.values()]
        # Of the oldest period, only the part within the dead time has yet to arrive.
        self._windows = [
            (i, min(age * self._period, max(d for s, d in self._delays if s == i)), (age - 1) * self._period)
            for i, age in slots
        ]

    def stretches(self, record: InputLog, start: int, end: int) -> list[Stretch]:
        """The inputs, signals and delayed values between two ticks. Only a sample or ``end`` is not continued."""
        stops = {end, *self._samples(start, end)}
        cuts = {start, *stops, *record.changes(start, end)}
        for source, delay in self._delays:
            changes = record.changes if source < self._nu else self._samples
            cuts.update(tick + delay for tick in changes(start - delay, end - delay))
        stretches = []
        for begin, finish in pairwise(sorted(cuts)):
            u, duration = record.inputs(begin), self._time(finish - begin)
            p = self.parameters(record, begin, u, self._within(duration))
            stretches.append(Stretch(duration, u, p, continued=finish not in stops))
        return stretches

    def parameters(self, record: InputLog, tick: int, u: Array, ahead: float = 0.0) -> Array:
        """The model's p at a tick where the input is ``u``, with the signals read some time ``ahead``."""
        now = self._time(min(tick, record.now))
        own = record.signals(self._time(tick) + ahead, now)[: self._own]
        if not self._delays:
            return own

        def signals_at(earlier: int) -> Array:
            return record.signals(max(self._time(earlier) + ahead, 0.0), now)

        delayed = delayed_values(self._delays, tick, u, record.inputs, signals_at)
        return np.concatenate((own, delayed))

    def register(self, record: InputLog, tick: int) -> Array:
        """For a horizon that starts at ``tick``: the time-weighted mean of an input over each earlier period."""
        means = np.zeros(len(self._windows))
        for slot, (i, oldest, newest) in enumerate(self._windows):
            start, end = tick - oldest, tick - newest
            for begin, finish in pairwise(sorted({start, end, *record.changes(start, end)})):
                means[slot] += (finish - begin) / (end - start) * record.inputs(begin)[i]
        return means

    def _samples(self, start: int, end: int) -> range:
        return samples_between(start, end, self._period)


def samples_between(start: int, end: int, period: int) -> range:
    return range((start // period + 1) * period, end, period)
