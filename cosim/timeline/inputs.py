"""The inputs that have been sent, and what they mean for the controller's model."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ..base.arrays import Array
from ..control.history import History, Record
from ..control.planner import Planner
from ..dynamics.prediction import Stretch
from .clock import Clock


class MoveLog:
    """One input's moves in the order in which they were sent, each with the tick from which it acts.

    A sample at which the input is held counts as a move too, so a step back in the log is a step back of one sample.
    """

    def __init__(self, initial: float) -> None:
        self._ticks = [-1]
        self._values = [initial]

    def add(self, tick: int, value: float | None) -> None:
        """Without a ``value``, the last move is repeated."""
        self._ticks.append(tick)
        self._values.append(self._values[-1] if value is None else value)

    def before_next(self, age: int) -> float:
        """The move ``age`` samples before the one that will be sent next."""
        return self._values[max(len(self._values) - age, 0)]

    def before_acting(self, tick: int, age: int) -> float:
        """The move ``age`` samples before the one in force at ``tick``."""
        return self._values[max(bisect_right(self._ticks, tick) - 1 - age, 0)]

    def changes(self, start: int, end: int) -> list[int]:
        """The ticks strictly between ``start`` and ``end`` at which a move comes into force."""
        return self._ticks[bisect_right(self._ticks, start) : bisect_left(self._ticks, end)]


class InputHistory:
    """Every input sent, by the tick from which it acts. Each acts its own number of ticks after it is sent."""

    def __init__(self, initial: Array, delays: Sequence[int]) -> None:
        self._ticks, self._values, self._delays = [-1], [initial], delays
        self._alike = len(set(delays)) == 1
        self._logs: dict[int, MoveLog] = {}

    def log(self, place: int) -> MoveLog:
        """The log of one input's moves. It is kept only if it is asked for, which must be before the first move."""
        return self._logs.setdefault(place, MoveLog(self._values[0][place]))

    def hold(self, now: int, places: Iterable[int]) -> None:
        """Note a sample at which these inputs stay as they are."""
        if self._logs:
            for place in self._logs.keys() & places:
                self._logs[place].add(now + self._delays[place], None)

    @property
    def latest(self) -> Array:
        return self._values[-1]

    def send(self, now: int, values: Mapping[int, float]) -> None:
        """``values`` is keyed by the inputs' places."""
        for place, log in self._logs.items():
            if place in values:
                log.add(now + self._delays[place], values[place])
        if len(values) == len(self._delays) and self._alike:
            self._ticks.append(now + self._delays[0])
            self._values.append(np.array([values[i] for i in range(len(values))]))
            return
        for delay in sorted({self._delays[i] for i in values}):
            columns = [i for i in values if self._delays[i] == delay]
            place = bisect_right(self._ticks, now + delay)
            self._ticks.insert(place, now + delay)
            self._values.insert(place, self._values[place - 1].copy())
            # Other inputs may already be on their way, and must not bring back the old values of these.
            for later in self._values[place:]:
                later[columns] = [values[i] for i in columns]

    def at(self, tick: int) -> Array:
        return self._values[max(bisect_right(self._ticks, tick) - 1, 0)]

    def changes(self, start: int, end: int) -> list[int]:
        """The ticks strictly between ``start`` and ``end`` at which an input arrives."""
        return self._ticks[max(bisect_right(self._ticks, start), 1) : bisect_left(self._ticks, end)]


class ModelInputs:
    """What drives the controller's model: the inputs that it has ``sent``, and the signals as it knows them."""

    def __init__(self, clock: Clock, planner: Planner, sent: InputHistory) -> None:
        self._clock, self._signals, self.sent = clock, planner.signals, sent
        self._history = History(
            planner.predictor, clock.ticks, clock.time, planner.formulation.settings.dead_times.slots
        )

    def all_signals(self, tick: int) -> Array:
        """The controller's signals at a past or present instant."""
        time = self._clock.time(tick)
        return self._signals.known(time, time)

    def parameters(self, tick: int, u: Array) -> Array:
        """The model's signals and delayed values for a reading that was taken under the input ``u``."""
        return self._history.parameters(self._record(), tick, u)

    def stretches(self, start: int, end: int, planned: Sequence[tuple[int, Array]] = ()) -> list[Stretch]:
        """The inputs and signals between two ticks: those sent, and after them the ``planned`` ones."""
        return self._history.stretches(self._record(planned), start, end)

    def register(self, tick: int, planned: Sequence[tuple[int, Array]]) -> Array:
        """The inputs that are on their way through the model's dead times."""
        return self._history.register(self._record(planned), tick)

    def _record(self, planned: Sequence[tuple[int, Array]] = ()) -> Record:
        sent, known, now = self.sent, self._signals.known, self._clock.now
        if not planned:
            return Record(sent.at, sent.changes, known, now)

        def inputs(tick: int) -> Array:
            return next((u for since, u in reversed(planned) if since <= tick), sent.at(tick))

        def changes(start: int, end: int) -> list[int]:
            return [*sent.changes(start, end), *(tick for tick, _ in planned if start < tick < end)]

        return Record(inputs, changes, known, now)
