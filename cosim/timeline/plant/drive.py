"""What drives the plant: its inputs, its signals, and their delayed values.

The plant is integrated in pieces, within each of which the inputs are constant and the signals are straight lines.
`Drive` finds where the pieces end, and the values in each. The controllers read delayed values with code of their
own, so that a mistake cannot cancel between the plant and its model.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from ...base.arrays import Array
from ...modeling.equations import Equations
from ...signals.signal import Signals
from ..network.inputs import InputHistory, MoveLog
from ..scheduling.clock import Clock

# The two Gauss points of a piece, as fractions of it. The line through a signal's values there is exact for a table,
# and never reads a jump at either end.
_EARLY_POINT = 0.5 - 12**-0.5
_LATE_POINT = 0.5 + 12**-0.5


class Drive:
    """Gives the row p of time-varying values that the plant's equations and its cost take.

    That row holds the plant's own signals, its delayed values, the rest of the ``signals``, and the ``earlier`` moves
    that the cost names. Each of those is the log of an input, with how many samples to look back. ``on_plant`` has the
    place of each of the plant's inputs among the run's ``inputs``. A signal that is a function of time is approximated
    in pieces of ``grid`` ticks. The plant is measured at least at every multiple of ``period``. A piece also ends at
    the tick ``warm_up``, so that the metrics start from true values.
    """

    def __init__(
        self,
        clock: Clock,
        plant: Equations,
        signals: Signals,
        inputs: InputHistory,
        on_plant: list[int],
        period: int,
        grid: int,
        earlier: Sequence[tuple[MoveLog, int]],
        warm_up: int,
    ) -> None:
        self._clock = clock
        self._warm_up = warm_up
        self._plant = plant
        self._signals = signals
        self._inputs = inputs
        self._on_plant = on_plant
        self._earlier = earlier
        # A source is a place among the plant's inputs followed by the signals. Each is paired with a delay in ticks.
        self._delayed_sources = [(source, clock.ticks(delay)) for source, delay in plant.delays.values()]
        # A piece ends at each sample anyway, so the jumps of a signal that is drawn only then need not be looked up.
        drawn_at_samples = {i for i, between in signals.periods.items() if clock.ticks(between) % period == 0}
        self._varying_sources = [(len(on_plant) + i, 0) for i in signals.varying if i not in drawn_at_samples]
        self._varying_sources += self._delayed_sources
        self._is_held = signals.held and plant.period is None
        self._longest_piece = None
        if plant.period:
            self._longest_piece = clock.ticks(plant.period)
        elif signals.curved:
            self._longest_piece = grid
        self._no_change = np.zeros(len(signals.names) + len(self._delayed_sources) + len(earlier))

    def pieces(self, start: int, end: int) -> Iterator[tuple[int, float, float, Array, Array, Array, Array]]:
        """Cut the time between two ticks into pieces in which everything that drives the plant is smooth.

        For each piece, yield its last tick, its starting time, its duration, the run's inputs, and the three results
        of `_line`.
        """
        time = self._clock.time
        for tick, next_break in pairwise(self._breaks(start, end)):
            # Held signals are read once for all pieces up to their next jump. In the middle, no jump can be misread.
            held = self.parameters(tick, time(tick + next_break) / 2) if self._is_held else None
            for cut in (*self._inputs.changes(tick, next_break), next_break):
                if cut > tick:
                    began = time(tick)
                    duration = time(cut - tick)
                    if held is None:
                        p, line, change = self._line(tick, began, duration)
                    else:
                        p = line = held
                        change = self._no_change
                    yield cut, began, duration, self._inputs.at(tick), p, line, change
                    tick = cut

    def _breaks(self, start: int, end: int) -> list[int]:
        """The ticks from ``start`` to ``end`` between which the row p is smooth."""
        if not (self._varying_sources or self._earlier or self._longest_piece or start < self._warm_up < end):
            return [start, end]
        clock = self._clock
        input_count = len(self._on_plant)
        cuts = {self._warm_up}
        for source, delay in self._varying_sources:
            if source < input_count:
                cuts.update(tick + delay for tick in self._inputs.changes(start - delay, end - delay))
            else:
                breaks = self._signals.breaks(source - input_count, clock.time(start - delay), clock.time(end - delay))
                cuts.update([clock.ticks(time) + delay for time in breaks])
        for log, _ in self._earlier:
            cuts.update(log.changes(start, end))
        step = self._longest_piece
        if step:
            cuts.update(range((start // step + 1) * step, end, step))
        return sorted({start, end, *[tick for tick in cuts if start < tick < end]})

    def parameters(self, tick: int, time: float) -> Array:
        """The row p at a ``time`` within the piece that starts at ``tick``."""
        values = self._signals.now(time)
        if self._earlier:
            values = np.append(values, [log.before_acting(tick, age) for log, age in self._earlier])
        if not self._delayed_sources:
            return values
        input_count = len(self._on_plant)
        delayed = [
            self._inputs.at(tick - delay)[self._on_plant[source]]
            if source < input_count
            else self._signals.now(max(time - self._clock.time(delay), 0.0))[source - input_count]
            for source, delay in self._delayed_sources
        ]
        own = len(self._plant.signals)
        return np.concatenate((values[:own], delayed, values[own:]))

    def _line(self, tick: int, time: float, duration: float) -> tuple[Array, Array, Array]:
        """For one piece: p at its start, and the start and the total change of the line that stands for p within it."""
        if self._plant.period is not None:
            # A discrete-time plant reads p at the start of its step.
            p = self.parameters(tick, time)
            return p, p, self._no_change
        early = self.parameters(tick, time + _EARLY_POINT * duration)
        late = self.parameters(tick, time + _LATE_POINT * duration)
        change = (late - early) * np.sqrt(3)
        return self.parameters(tick, time), early - _EARLY_POINT * change, change
