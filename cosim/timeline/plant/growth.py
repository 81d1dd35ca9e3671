"""Notices a loop that diverges, long before its numbers overflow."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from ...base.arrays import Array
from ...base.errors import NumericalError
from ...modeling.variables import Layout


class GrowthWatch:
    """A large state is not enough: a total may grow as a power of time, or a badly scaled one jump.

    A state has diverged when it is past a million times its scale and any bound that it has on that side, and its
    peaks have grown exponentially: at much the same rate in each third of the time of the last three factors of ten.
    """

    def __init__(self, states: Layout) -> None:
        self._states = states
        self._size = np.max([states.scale, states.declared, np.abs(states.initial)], axis=0)
        self._peak = 10 * self._size
        self._records: dict[int, list[tuple[float, float]]] = defaultdict(list)

    def check(self, time: float, x: Array) -> None:
        states = self._states
        for i in (np.abs(x) > self._peak).nonzero()[0].tolist():
            self._peak[i] = abs(x[i])
            self._records[i].append((time, np.log10(self._peak[i])))
            bound = states.upper[i] if x[i] > 0 else -states.lower[i]
            if self._peak[i] <= 1e6 * self._size[i] or self._peak[i] <= bound < np.inf:
                continue
            if tenfold := _tenfold_time(*np.array(self._records[i]).T):
                raise NumericalError(
                    f"the loop has diverged: the state {states.labels[i]!r} is {x[i]:.3g}, and grows tenfold "
                    f"every {tenfold:.3g} time units. If that is intended, give its Var a larger scale"
                )


def _tenfold_time(times: Array, decades: Array) -> float | None:
    """None unless the growth is exponential."""
    first = min(int(np.searchsorted(decades, decades[-1] - 3, "right")) - 1, len(times) - 4)
    if first < 0:
        return None
    gains = np.diff(np.interp(np.linspace(times[first], times[-1], 4), times, decades))
    return float((times[-1] - times[first]) / gains.sum()) if gains.max() < 1.3 * gains.min() else None
