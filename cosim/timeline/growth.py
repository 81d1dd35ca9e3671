"""Notices a loop that diverges, long before its numbers overflow."""

from __future__ import annotations

import numpy as np

from ..modeling.arrays import Array
from ..modeling.errors import NumericalError
from ..modeling.variables import Layout


class GrowthWatch:
    """A large state is not enough: a total may ramp up, or a badly scaled one jump.

    A state has diverged when it passes a million times its scale, and each factor of ten from a thousand on
    took some time, but the last no more than twice as long as the first.
    """

    def __init__(self, states: Layout) -> None:
        self._states = states
        self._levels = np.maximum(states.scale, np.abs(states.initial)) * 10.0 ** np.arange(3, 7)[:, None]
        self._passed = np.full(self._levels.shape, np.nan)

    def check(self, time: float, x: Array) -> None:
        new = (np.abs(x) > self._levels) & np.isnan(self._passed)
        if not new.any():
            return
        self._passed[new] = time
        took = np.diff(self._passed, axis=0)
        for i in np.flatnonzero(new[-1] & (took.min(axis=0) > 0) & (took[-1] <= 2 * took[0])):
            raise NumericalError(
                f"the loop has diverged: the state {self._states.labels[i]!r} is {x[i]:.3g}, and grows tenfold "
                f"every {took[:, i].mean():.3g} time units. If that is intended, give its Var a larger scale"
            )
