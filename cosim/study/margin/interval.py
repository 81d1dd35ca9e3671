"""The confidence interval of a margin over seeds, by inverting Student's test as Fieller's method does for a ratio.

At each value of the setting, every seed has an *excess*: how far its metric has worsened beyond the allowance. The
margin is where the expected excess crosses zero. So its interval runs from where the upper confidence limit of the mean
excess crosses zero to where the lower limit does. The limits are interpolated linearly, which needs no further runs.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ...results.comparison import mean_and_half_width
from .criterion import MarginCriterion
from .search import bracket


def confidence_interval(criterion: MarginCriterion, seeds: Sequence[int]) -> tuple[float, float]:
    """Return the ends of the 95 % interval. They are NaN for one seed, and the upper is infinite if out of range."""
    if len(seeds) < 2:
        return np.nan, np.nan
    tried = criterion.tried(seeds)
    excess = np.array([criterion.excess(at, seeds) for at in tried])
    is_finite = np.isfinite(excess)
    mean, half_width = mean_and_half_width(xr.DataArray(np.where(is_finite, excess, 0), dims=("at", "seed", "entry")))
    # A missing result shows nothing. A run that diverged puts the mean out of bounds for certain.
    upper = np.where(is_finite.all(axis=1), mean + half_width, np.inf)
    lower = np.where(is_finite.all(axis=1), mean - half_width, -np.inf)
    lower[np.isposinf(excess).any(axis=1)] = np.inf
    low = min(_first_crossing(tried, limit)[0] for limit in upper.T)
    high = min(_first_crossing(tried, limit)[1] for limit in lower.T)
    # The search itself locates the margin only to within its bracket.
    margin, first_beyond = bracket(criterion.verdicts(seeds))
    return min(low, margin), max(high, first_beyond or np.inf)


def _first_crossing(tried: Sequence[float], limit: Sequence[float]) -> tuple[float, float]:
    """Return the least and the greatest value of the setting at which ``limit`` may first become positive."""
    i = next((i for i, value in enumerate(limit) if value > 0), None)
    if i is None:
        return tried[-1], np.inf
    if i == 0:
        return 0.0, 0.0
    if not np.isfinite(limit[i - 1 : i + 1]).all():
        return tried[i - 1], tried[i]
    crossing = float(np.interp(0, limit[i - 1 : i + 1], tried[i - 1 : i + 1]))
    return crossing, crossing
