"""Reconstructs the past inputs, signals and delayed values of a controller's model.

A simulation and `MPC.step` each describe what they know as an `InputLog`. `History` turns that into the piecewise
constant stretches that an estimator predicts over, and into the past inputs with which a horizon starts. Times are
integer ticks, so that they compare exactly.
"""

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
    """What a controller knows at the tick ``now``.

    ``inputs(tick)`` is the input that acts from that tick on. ``changes(start, end)`` gives the ticks strictly between
    the two at which the input may change. ``signals(time, known_at)`` gives the signals, for times in the model's
    units. ``constant`` has their values if they never change, which saves looking them up.
    """

    inputs: Callable[[int], Array]
    changes: Callable[[int, int], Iterable[int]]
    signals: Known
    now: int
    constant: Array | None = None


class History:
    """Reads an `InputLog` for one model. The functions ``ticks`` and ``time`` convert to and from the model's time.

    ``slots`` are those of `DeadTimes`: the (input, age in periods) of each past input that the horizon problem keeps.
    """

    def __init__(
        self,
        predictor: Predictor,
        ticks: Callable[[float], int],
        time: Callable[[int], float],
        slots: Iterable[tuple[int, int]] = (),
    ) -> None:
        model = predictor.model
        self._time = time
        self._within = predictor.within
        self._period = ticks(predictor.period)
        self._signal_count = len(model.signals)
        self._input_count = len(model.inputs)
        self._delays = [(source, ticks(dead)) for source, dead in model.delays.values()]
        # Each slot's input, and how many ticks ago its period starts and ends.
        # Of the oldest period, only the part within the dead time has yet to arrive.
        self._windows = [
            (i, min(age * self._period, max(d for s, d in self._delays if s == i)), (age - 1) * self._period)
            for i, age in slots
        ]

    def stretches(self, record: InputLog, start: int, end: int) -> list[Stretch]:
        """Split the time between two ticks into stretches over which the input and the delayed values are constant.

        A stretch is marked as continued unless it ends at a sample or at ``end``, since a discrete-time model steps
        only there.
        """
        stops = {end, *samples_between(start, end, self._period)}
        cuts = {start, *stops, *record.changes(start, end)}
        for source, delay in self._delays:
            changes = record.changes if source < self._input_count else self._samples
            cuts.update(tick + delay for tick in changes(start - delay, end - delay))
        fixed = None if self._delays or record.constant is None else record.constant[: self._signal_count]
        stretches = []
        for begin, finish in pairwise(sorted(cuts)):
            u = record.inputs(begin)
            duration = self._time(finish - begin)
            p = self.parameters(record, begin, u, self._within(duration)) if fixed is None else fixed
            continued = finish not in stops
            stretches.append(Stretch(duration, u, p, continued))
        return stretches

    def parameters(self, record: InputLog, tick: int, u: Array, ahead: float = 0.0) -> Array:
        """The model's vector p, its signals and then its delayed values, at a tick where the input is ``u``.

        The signals are read ``ahead`` later, in the model's time, such as at the middle of a stretch.
        """
        now = self._time(min(tick, record.now))
        own = record.signals(self._time(tick) + ahead, now)[: self._signal_count]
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
            start = tick - oldest
            end = tick - newest
            for begin, finish in pairwise(sorted({start, end, *record.changes(start, end)})):
                means[slot] += (finish - begin) / (end - start) * record.inputs(begin)[i]
        return means

    def _samples(self, start: int, end: int) -> range:
        return samples_between(start, end, self._period)


def samples_between(start: int, end: int, period: int) -> range:
    """The multiples of ``period`` strictly between two ticks."""
    return range((start // period + 1) * period, end, period)
