"""The order in which a search for a delay margin tries latencies."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from .criterion import MarginCriterion

# The latencies of the first scan, and of the second that a metric gets if it is not monotone.
SCAN, _FINE_SCAN = 8, 16
# The hundredths of one decade, in round steps of at most 2 %.
_DECADE = (*range(100, 250, 2), *range(250, 500, 5), *range(500, 1000, 10))
_DECADES = 4


def search(
    criterion: MarginCriterion,
    ladder: LatencyGrid,
    seeds: list[int],
    run: Callable[[Sequence[tuple[float, int]]], None],
) -> None:
    """What it tries depends on the runs' results alone, so a resumed search ends as an unbroken one does."""

    def halve(groups: list[list[int]]) -> None:
        while True:
            steps = [(ladder.next(criterion.verdicts(group)), group) for group in groups]
            if not (cases := [(at, seed) for at, group in steps if at is not None for seed in group]):
                return
            run(cases)

    run(list(itertools.product(ladder.spread(ladder.points[-1], SCAN), seeds)))
    halve([seeds])
    if criterion.comeback(seeds) or criterion.fall(seeds):
        run(list(itertools.product(ladder.spread(bracket(criterion.verdicts(seeds))[0], _FINE_SCAN), seeds)))
        halve([seeds])
    halve([[seed] for seed in seeds])
    # If all seeds have chanced on one latency, the mean is known there too, and may have moved the bracket.
    while ladder.next(criterion.verdicts(seeds)) is not None:
        halve([seeds])
        halve([[seed] for seed in seeds])


class LatencyGrid:
    """Zero, then round numbers at most 2 % apart from a ten-thousandth of ``top``, and ``top`` itself.

    All searches share these rungs, so that one with another bound, range or metric finds runs that it can use.
    """

    def __init__(self, top: float, whole: bool) -> None:
        last = math.floor(math.log10(top))
        steps = [float(f"{step}e{power - 2}") for power in range(last - _DECADES, last + 1) for step in _DECADE]
        steps = [step for step in steps if top / 10**_DECADES <= step < top]
        rungs = {0.0, *steps, float(top)}
        self.points: list[float] = sorted({int(rung) for rung in rungs} if whole else rungs)

    def spread(self, top: float, count: int) -> list[float]:
        """About evenly from zero, which is left out, to ``top``."""
        return sorted({self._nearest(float(value)) for value in np.linspace(0, top, count + 1)} - {0})

    def next(self, within: Mapping[float, bool]) -> float | None:
        """The rung that halves the `bracket` of what is known, or None if there is none inside it."""
        low, high = bracket(within)
        if high is None:
            return None
        inside = [rung for rung in self.points if low < rung < high]
        return min(inside, key=lambda rung: abs(rung - (low + high) / 2), default=None)

    def _nearest(self, value: float) -> float:
        i = bisect.bisect_left(self.points, value)
        return min(self.points[max(i - 1, 0) : i + 1], key=lambda rung: abs(rung - value))


def bracket(within: Mapping[float, bool]) -> tuple[float, float | None]:
    """The largest latency up to which all that were tried are within the bound, and the next one tried."""
    high = min((latency for latency, good in within.items() if not good), default=None)
    return max((latency for latency in within if high is None or latency < high), default=0), high
