"""The plant's path, collected piece by piece and turned into rows in bulk."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array

_BATCH = 512


class Piece(NamedTuple):
    """The values at a piece's start, and at even steps through it up to its end.

    ``inputs`` are all of the run's. After the start, p is ``line`` plus a share of ``change``.
    """

    time: float
    duration: float
    cost: float
    x: Array
    z: Array
    inputs: Array
    p: Array
    line: Array
    change: Array
    states: Array
    algebraics: Array
    costs: Array


class Rows(NamedTuple):
    time: Array
    cost: Array
    x: Array
    z: Array
    inputs: Array
    p: Array


class Trajectory:
    def __init__(self) -> None:
        self._pieces: list[Piece] = []
        self._blocks: list[Rows] = []

    def add(self, piece: Piece) -> None:
        self._pieces.append(piece)
        if len(self._pieces) >= _BATCH:
            self._convert()

    def rows(self, *last: Array | float) -> Rows:
        """One for each step's start, and then the values ``last``."""
        self._convert()
        return Rows(*(np.concatenate([*parts, [value]]) for value, *parts in zip(last, *self._blocks)))

    def _convert(self) -> None:
        if not self._pieces:
            return
        pieces, self._pieces = Piece._make(zip(*self._pieces)), []
        counts = np.array([len(costs) for costs in pieces.costs])
        owner, first = np.repeat(np.arange(len(counts)), counts), np.cumsum(counts) - counts
        share = (np.arange(len(owner)) - first[owner]) / counts[owner]

        def each(values: Array | float) -> Array:
            return np.array(values)[owner]

        def at_step_starts(starts: Array, ends: Array) -> Array:
            values = np.roll(np.concatenate(ends), 1, axis=0)
            values[first] = starts
            return values

        p = each(pieces.line) + share[:, None] * each(pieces.change)
        p[first] = pieces.p
        time = each(pieces.time) + share * each(pieces.duration)
        cost = each(pieces.cost) + at_step_starts(np.zeros(len(counts)), pieces.costs)
        x, z = at_step_starts(pieces.x, pieces.states), at_step_starts(pieces.z, pieces.algebraics)
        self._blocks.append(Rows(time, cost, x, z, each(pieces.inputs), p))
