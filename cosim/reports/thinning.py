"""Chooses which points of a long record a chart shows, so that the file stays small and the browser stays quick.

Time is cut into equal intervals, and each keeps its extreme points. Taking every n-th point would lose the peaks.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..base.arrays import Array


def fair_share(sizes: Sequence[int], total: int) -> int:
    """Return the most points that one series may keep, for all to have ``total``. Short series are kept whole."""
    for kept, size in enumerate(sorted(sizes)):
        share = total // (len(sizes) - kept)
        if size > share:
            return share
        total -= size
    return max(sizes, default=0)


def largest_per_interval(times: Array, values: Array, intervals: int) -> Array:
    """Return the index of the largest value in each of so many equal intervals of time. NaN counts as the smallest."""
    edges = np.linspace(times.min(), times.max(), max(intervals, 1) + 1)
    interval = np.searchsorted(edges[1:-1], times, "right")
    order = np.lexsort((-values, interval))
    _, firsts = np.unique(interval[order], return_index=True)
    return np.sort(order[firsts])


def envelope(times: Array, values: Array, most: int) -> Array:
    """Return the indices of about ``most`` points of a signal: its ends, and each interval's extremes and gap."""
    if len(times) <= most:
        return np.arange(len(times))
    gaps = np.isnan(values)
    intervals = most // (3 if gaps.any() else 2)
    kept = [largest_per_interval(times, signed, intervals) for signed in (values, -values)]
    in_gaps = largest_per_interval(times, gaps.astype(float), intervals)
    return np.unique(np.concatenate([[0, len(times) - 1], *kept, in_gaps[gaps[in_gaps]]]))


def corners(values: Array) -> Array:
    """Return the indices of the points that shape a line: all but those within a constant stretch."""
    same = (values[1:] == values[:-1]) | (np.isnan(values[1:]) & np.isnan(values[:-1]))
    is_kept = np.ones(len(values), bool)
    is_kept[1:-1] = ~(same[1:] & same[:-1])
    return np.flatnonzero(is_kept)
