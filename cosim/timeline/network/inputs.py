"""The past of the inputs: their values over time, and the order of their moves."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Mapping

from ...base.arrays import Array


class InputHistory:
    """A vector of inputs as a step function of the tick. It may reach into the future, for moves on their way."""

    def __init__(self, initial: Array) -> None:
        self._ticks = [-1]
        self._values = [initial]

    def set(self, tick: int, values: Mapping[int, float]) -> None:
        """From ``tick`` on, some inputs have these values. They are keyed by their places in the vector."""
        place = bisect_right(self._ticks, tick)
        self._ticks.insert(place, tick)
        self._values.insert(place, self._values[place - 1].copy())
        # Other inputs may already be on their way, and must not bring back the old values of these.
        for later in self._values[place:]:
            for column, value in values.items():
                later[column] = value

    def at(self, tick: int) -> Array:
        return self._values[bisect_right(self._ticks, tick, 1) - 1]

    def changes(self, start: int, end: int) -> list[int]:
        """The ticks strictly between ``start`` and ``end`` at which an input changes."""
        return self._ticks[bisect_right(self._ticks, start, 1) : bisect_left(self._ticks, end)]


class MoveLog:
    """One input's moves in order, each with its tick, for `cosim.math.previous`.

    A sample at which the input is held counts as a move too, so a step back in the log is a step back of one sample.
    """

    def __init__(self, initial: float) -> None:
        self._moves = [initial]
        self._ticks = [-1]

    def add(self, tick: int, value: float) -> None:
        self._ticks.append(tick)
        self._moves.append(value)

    def hold(self, tick: int) -> None:
        self.add(tick, self._moves[-1])

    def before_next(self, age: int) -> float:
        """The move ``age`` samples before the one that will be added next."""
        return self._moves[max(len(self._moves) - age, 0)]

    def before_acting(self, tick: int, age: int) -> float:
        """The move ``age`` samples before the one in force at ``tick``."""
        return self._moves[max(bisect_right(self._ticks, tick) - 1 - age, 0)]

    def changes(self, start: int, end: int) -> list[int]:
        """The ticks strictly between ``start`` and ``end`` at which a move comes into force."""
        return self._ticks[bisect_right(self._ticks, start) : bisect_left(self._ticks, end)]
