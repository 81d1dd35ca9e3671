"""Chooses the latencies that the search for a delay margin tries.

All of them lie on a `LatencyGrid`. `search` first scans the range evenly. It then bisects the `bracket` between the
last latency that is within the bound and the first that is not, until the two are neighbours on the grid.
"""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from .criterion import MarginCriterion

# The number of latencies in the first scan, and in the second one that is made if the metric is not monotone.
SCAN = 8
_FINE_SCAN = 16
# The grid's points from 1 to 10, in hundredths. They are round numbers at most 2 % apart.
_DECADE = (*range(100, 250, 2), *range(250, 500, 5), *range(500, 1000, 10))
_DECADES = 4


def search(
    criterion: MarginCriterion,
    grid: LatencyGrid,
    seeds: list[int],
    run: Callable[[Sequence[tuple[float, int]]], None],
) -> None:
    """Run latencies until the margin is bracketed, both for the mean over ``seeds`` and for each seed alone.

    ``run`` takes pairs of a latency and a seed, and adds their results to the rows that ``criterion`` reads. The choice
    of latencies depends on those results alone, so a resumed search ends as an uninterrupted one does.
    """

    def bisect_brackets(groups: list[list[int]]) -> None:
        """Bisect for the mean of each group of seeds. The groups' runs are made together, in parallel."""
        while True:
            steps = [(grid.next(criterion.verdicts(group)), group) for group in groups]
            cases = [(latency, seed) for latency, group in steps if latency is not None for seed in group]
            if not cases:
                return
            run(cases)

    run(list(itertools.product(grid.spread(grid.points[-1], SCAN), seeds)))
    bisect_brackets([seeds])
    if criterion.reentry(seeds) or criterion.fall(seeds):
        # A metric that is not monotone may have crossed the bound earlier, between two points of the first scan.
        margin, _ = bracket(criterion.verdicts(seeds))
        run(list(itertools.product(grid.spread(margin, _FINE_SCAN), seeds)))
        bisect_brackets([seeds])
    bisect_brackets([[seed] for seed in seeds])
    # If the seeds' own searches all tried the same latency, the mean is known there too and may move the bracket.
    while grid.next(criterion.verdicts(seeds)) is not None:
        bisect_brackets([seeds])
        bisect_brackets([[seed] for seed in seeds])


class LatencyGrid:
    """The latencies that may be tried: zero, round numbers at most 2 % apart from ``top`` / 10⁴, and ``top``.

    With ``whole``, they are rounded down to integers. All searches use the same round numbers, so that one with another
    bound, range or metric can reuse stored runs.
    """

    def __init__(self, top: float, whole: bool) -> None:
        last = math.floor(math.log10(top))
        steps = [float(f"{step}e{power - 2}") for power in range(last - _DECADES, last + 1) for step in _DECADE]
        steps = [step for step in steps if top / 10**_DECADES <= step < top]
        points = {0.0, *steps, float(top)}
        self.points: list[float] = sorted({int(point) for point in points} if whole else points)

    def spread(self, top: float, count: int) -> list[float]:
        """Return up to ``count`` grid points, about evenly spaced above zero and up to ``top``."""
        return sorted({self._nearest(float(value)) for value in np.linspace(0, top, count + 1)} - {0})

    def next(self, within: Mapping[float, bool]) -> float | None:
        """Return the grid point nearest to the middle of the `bracket`, or None if there is none inside it."""
        low, high = bracket(within)
        if high is None:
            return None
        inside = [point for point in self.points if low < point < high]
        return min(inside, key=lambda point: abs(point - (low + high) / 2), default=None)

    def _nearest(self, value: float) -> float:
        i = bisect.bisect_left(self.points, value)
        return min(self.points[max(i - 1, 0) : i + 1], key=lambda point: abs(point - value))


def bracket(within: Mapping[float, bool]) -> tuple[float, float | None]:
    """Return the largest latency up to which all tried ones are within the bound, and the next one tried, if any.

    ``within`` says, for each latency tried, whether the metric is within its bound.
    """
    high = min((latency for latency, good in within.items() if not good), default=None)
    return max((latency for latency in within if high is None or latency < high), default=0), high
