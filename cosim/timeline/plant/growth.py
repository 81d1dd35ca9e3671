"""Notices a loop that diverges, long before its numbers overflow.

A large state is not enough to tell: a running total may grow as a power of time, and a badly scaled state may jump.
So a state counts as diverged only if it is huge, is beyond any bound that it has on that side, and has grown
exponentially.
"""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from ...base.arrays import Array
from ...base.errors import NumericalError
from ...modeling.variables import Layout

# A state's peaks are noted from the first of these multiples of its size on, and it is huge beyond the second.
_NOTED = 10
_HUGE = 1e6
# The growth is judged over the last three factors of ten. That time is cut into thirds, and the growth is exponential
# if the logarithm of the peaks gains nearly the same in each: within this ratio.
_DECADES = 3
_EVEN_GROWTH = 1.3


class GrowthWatch:
    """Keeps the time and the base-10 logarithm of each new peak of each state."""

    def __init__(self, states: Layout) -> None:
        self._states = states
        self._size = np.max([states.scale, states.declared, np.abs(states.initial)], axis=0)
        self._peak: list[float] = (_NOTED * self._size).tolist()
        self._past_peaks: dict[int, list[tuple[float, float]]] = defaultdict(list)

    def check(self, time: float, x: Array) -> None:
        """Raise a `NumericalError` if the state ``x`` has diverged."""
        states = self._states
        for i, value in enumerate(x.tolist()):
            if not abs(value) > self._peak[i]:
                continue
            self._peak[i] = abs(value)
            self._past_peaks[i].append((time, np.log10(self._peak[i])))
            bound = states.upper[i] if value > 0 else -states.lower[i]
            if self._peak[i] <= _HUGE * self._size[i] or self._peak[i] <= bound < np.inf:
                continue
            tenfold = _tenfold_time(*np.array(self._past_peaks[i]).T)
            if tenfold:
                raise NumericalError(
                    f"the loop has diverged: the state {states.labels[i]!r} is {value:.3g}, and grows tenfold "
                    f"every {tenfold:.3g} time units. If that is intended, give its Var a larger scale"
                )


def _tenfold_time(times: Array, logarithms: Array) -> float | None:
    """The time in which the peaks grow tenfold, or None unless there are four or more and they grow exponentially."""
    first = min(int(np.searchsorted(logarithms, logarithms[-1] - _DECADES, "right")) - 1, len(times) - 4)
    if first < 0:
        return None
    gains = np.diff(np.interp(np.linspace(times[first], times[-1], 4), times, logarithms))
    if gains.max() >= _EVEN_GROWTH * gains.min():
        return None
    return float((times[-1] - times[first]) / gains.sum())
