"""The plant's trajectory, collected piece by piece and turned into the rows of the dataset in bulk.

Storing a piece costs almost nothing while the run goes on. Every few hundred pieces, one pass of NumPy turns them into
rows, which take less memory.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array

_PIECES_PER_BLOCK = 512


class IntegratedPiece(NamedTuple):
    """An interval with constant ``inputs``, which are all of the run's. It was integrated in equal steps.

    ``x``, ``z`` and ``p`` are the states, the algebraic variables and the time-varying parameters at its start.
    ``states``, ``algebraics`` and ``costs`` have a row for the end of each step, and ``costs`` counts from the piece's
    start. After the start, p goes linearly from ``line`` to ``line + change``.
    """

    time: float
    duration: float
    x: Array
    z: Array
    inputs: Array
    p: Array
    line: Array
    change: Array
    states: Array
    algebraics: Array
    costs: Array


class TrajectoryRows(NamedTuple):
    """The values of `IntegratedPiece` of the same names, and the accumulated ``cost``, with a row for each time."""

    cost: Array
    time: Array
    x: Array
    z: Array
    inputs: Array
    p: Array


class PlantTrajectory:
    """The pieces so far: the older ones as blocks of rows, and the latest as they were added."""

    def __init__(self, cost_count: int) -> None:
        self._pieces: list[tuple[Any, ...]] = []
        self._blocks: list[TrajectoryRows] = []
        # The costs that have accumulated by the end of the last block.
        self._cost = np.zeros(cost_count)

    def add(self, *piece: Array | float) -> None:
        """Add a piece, given as the fields of `IntegratedPiece`."""
        self._pieces.append(piece)
        if len(self._pieces) >= _PIECES_PER_BLOCK:
            self._convert()

    def rows(self, *last: Array | float) -> TrajectoryRows:
        """A row for the start of each step, and a final one with the values ``last`` for the fields after the cost."""
        self._convert()
        final = (self._cost, *last)
        return TrajectoryRows(*(np.concatenate([*parts, [value]]) for value, *parts in zip(final, *self._blocks)))

    def _convert(self) -> None:
        if not self._pieces:
            return
        # Each field now holds that value of every piece.
        pieces = IntegratedPiece._make(zip(*self._pieces))
        self._pieces = []
        step_counts = np.array(list(map(len, pieces.costs)))
        piece_of_row = np.repeat(np.arange(len(step_counts)), step_counts)
        first_rows = np.cumsum(step_counts) - step_counts
        fraction = (np.arange(len(piece_of_row)) - first_rows[piece_of_row]) / step_counts[piece_of_row]

        def by_row(values: Array | float) -> Array:
            return np.array(values)[piece_of_row]

        def at_step_starts(piece_starts: Array | float, step_ends: Array) -> Array:
            """A step starts where the one before it ended, unless it is the first of its piece."""
            values = np.roll(step_ends, 1, axis=0)
            values[first_rows] = piece_starts
            return values

        p = by_row(pieces.line) + fraction[:, None] * by_row(pieces.change)
        p[first_rows] = pieces.p
        costs = np.concatenate(pieces.costs)
        accumulated = np.cumsum(np.vstack((self._cost, costs[first_rows + step_counts - 1])), axis=0)
        self._cost = accumulated[-1]
        block = TrajectoryRows(
            cost=accumulated[piece_of_row] + at_step_starts(0.0, costs),
            time=by_row(pieces.time) + fraction * by_row(pieces.duration),
            x=at_step_starts(pieces.x, np.concatenate(pieces.states)),
            z=at_step_starts(pieces.z, np.concatenate(pieces.algebraics)),
            inputs=by_row(pieces.inputs),
            p=p,
        )
        self._blocks.append(block)
