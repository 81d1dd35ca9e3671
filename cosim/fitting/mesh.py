"""The steps of all experiments, one after the other. Each is a stage of the problem."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from .experiment import Experiment
from .unknowns import Start

_FEWEST_STEPS = 50


class Lag(NamedTuple):
    """The outputs' ``slopes`` in the dead times, for each step that has a row. They hold within a ``radius``."""

    at: Array
    slopes: Array
    radius: Array


class Mesh:
    """Arrays with a row for each step. A step that ``opens`` an experiment has no length, and sets its first state.

    At each of the ``restarts``, the state is estimated anew. ``y`` is NaN where nothing was read.
    """

    def __init__(self, experiments: Sequence[Experiment], owner: Array, time: Array, row: Array) -> None:
        self.experiments, self.owner, self.time, self.row = experiments, owner, time, row
        self.opens = np.diff(owner, prepend=-1) != 0
        self.restarts = np.zeros(len(time), bool)
        self.lag: Lag | None = None
        self.duration = np.where(self.opens, 0.0, np.diff(time, prepend=0.0))
        parts = []
        for i, experiment in enumerate(experiments):
            ends, durations, rows = (values[owner == i] for values in (time, self.duration, row))
            parts.append(
                (*experiment.playback.over_intervals(ends - durations, durations), *experiment.readings(ends, rows))
            )
        self.u, self.p, self.change, self.u_read, self.p_read, self.y = map(np.vstack, zip(*parts))
        self.start = Start(*(np.array(values)[owner] for values in zip(*(item.start for item in experiments))))

    def __len__(self) -> int:
        return len(self.time)

    @classmethod
    def first(cls, experiments: Sequence[Experiment], continuous: bool) -> Mesh:
        """The steps that the data ask for, with long gaps divided."""
        owner = np.concatenate([np.full(len(item.times), i) for i, item in enumerate(experiments)])
        times, rows = zip(*((item.times, item.rows) for item in experiments))
        mesh = cls(experiments, owner, np.concatenate(times), np.concatenate(rows))
        longest = np.array([np.ptp(ends) / max(_FEWEST_STEPS, len(ends) / 2) or 1.0 for ends in times])
        return mesh.split(np.ceil(mesh.duration / longest[owner] - 1e-6)) if continuous else mesh

    def split(self, pieces: Array) -> Mesh:
        """With each step divided evenly."""
        pieces = np.where(self.duration > 0, np.maximum(pieces, 1), 1).astype(int)
        parent = np.repeat(np.arange(len(self)), pieces)
        left = np.cumsum(pieces)[parent] - 1 - np.arange(len(parent))
        time = self.time[parent] - left * (self.duration / pieces)[parent]
        finer = Mesh(self.experiments, self.owner[parent], time, np.where(left, -1, self.row[parent]))
        return finer.with_restarts(self.restarts[parent] & (left == 0)).with_lag(self.lag)

    def with_restarts(self, restarts: Array) -> Mesh:
        other = copy.copy(self)
        other.restarts = restarts
        return other

    def with_lag(self, lag: Lag | None) -> Mesh:
        other = copy.copy(self)
        other.lag = lag
        return other

    def segments(self) -> list[slice]:
        """The stretches that each have one initial state."""
        firsts = np.flatnonzero(self.opens | self.restarts).tolist()
        return [slice(first, last) for first, last in zip(firsts, [*firsts[1:], len(self)])]

    def interpolated(self, source: Mesh, values: Array, default: Array | float = np.nan) -> Array:
        """Rows of values on another mesh, joined by lines across any NaN."""
        result = np.zeros((len(self), values.shape[1])) + default
        for i in range(len(self.experiments)):
            here = self.owner == i
            for j, series in enumerate(values.T):
                if (there := (source.owner == i) & np.isfinite(series)).any():
                    result[here, j] = np.interp(self.time[here], source.time[there], series[there])
        return result
