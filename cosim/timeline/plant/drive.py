"""What drives the plant: its inputs, its signals, and their delayed values."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...base.arrays import Array
from ...modeling.equations import Equations
from ...signals.signal import Signals
from ..network.inputs import InputHistory, MoveLog
from ..scheduling.clock import Clock

# A line through a signal's values at these two fractions of a piece is exact for tables, and never reads a jump.
_EARLY, _LATE = 0.5 - 12**-0.5, 0.5 + 12**-0.5


class Drive:
    """A row p holds the plant's signals, its delayed values, the other ``signals``, and the ``earlier`` moves.

    ``on_plant`` has the place of each of the plant's inputs in the history. A function of time is followed in
    pieces of ``grid`` ticks. An earlier move is the log of an input, and a number of samples.
    """

    def __init__(
        self,
        clock: Clock,
        plant: Equations,
        signals: Signals,
        inputs: InputHistory,
        on_plant: list[int],
        grid: int,
        earlier: Sequence[tuple[MoveLog, int]],
    ) -> None:
        self._clock, self._plant, self._signals, self._inputs, self._on_plant = clock, plant, signals, inputs, on_plant
        self._delays = [(source, clock.ticks(delay)) for source, delay in plant.delays.values()]
        self._sources = [*((len(on_plant) + i, 0) for i in signals.varying), *self._delays]
        self._every = clock.ticks(plant.period) if plant.period else grid if signals.curved else None
        self._earlier = earlier
        self._level = np.zeros(len(signals.names) + len(self._delays) + len(earlier))

    def cuts(self, start: int, end: int) -> list[int]:
        """The instants from ``start`` to ``end`` between which everything that drives the plant is smooth."""
        clock, inputs, nu = self._clock, self._inputs, len(self._on_plant)
        cuts = set(inputs.changes(start, end))
        for source, delay in self._sources:
            if source < nu:
                cuts.update(tick + delay for tick in inputs.changes(start - delay, end - delay))
            else:
                breaks = self._signals.breaks(source - nu, clock.time(start - delay), clock.time(end - delay))
                cuts.update([clock.ticks(time) + delay for time in breaks])
        for log, _ in self._earlier:
            cuts.update(log.changes(start, end))
        if self._every:
            cuts.update(range((start // self._every + 1) * self._every, end, self._every))
        return sorted({start, end, *[tick for tick in cuts if start < tick < end]})

    def parameters(self, tick: int, time: float) -> Array:
        """The row p at a time within the piece that starts at ``tick``."""
        values, nu, own = self._signals.now(time), len(self._on_plant), len(self._plant.signals)
        if self._earlier:
            values = np.append(values, [log.before_acting(tick, age) for log, age in self._earlier])
        if not self._delays:
            return values
        delayed = [
            self._inputs.at(tick - delay)[self._on_plant[source]]
            if source < nu
            else self._signals.now(max(time - self._clock.time(delay), 0.0))[source - nu]
            for source, delay in self._delays
        ]
        return np.concatenate((values[:own], delayed, values[own:]))

    def line(self, tick: int, time: float, duration: float) -> tuple[Array, Array, Array]:
        """For a piece: p at its start, and the line p + change by which it moves the plant."""
        if self._plant.period is not None:
            return (p := self.parameters(tick, time)), p, self._level
        if self._signals.held:
            return (p := self.parameters(tick, time + duration / 2)), p, self._level
        early, late = (self.parameters(tick, time + share * duration) for share in (_EARLY, _LATE))
        change = (late - early) * np.sqrt(3)
        return self.parameters(tick, time), early - _EARLY * change, change
