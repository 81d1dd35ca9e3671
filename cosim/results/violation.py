"""For how long a run's bounds and constraints were violated.

A run stores each violation on the plant's time grid, and as zero where the constraint holds. So the instant at which a
violation begins or ends lies somewhere within an interval of that grid. It is estimated by extending the violation's
slope, from its two nearest points, down to zero. A violation that starts or stops with a jump then counts from one
point to the next, as a held input does.
"""

from __future__ import annotations

import numpy as np
import xarray as xr

from ..base.arrays import Array

# A violation below this share of its constraint's scale is round-off, or a solver's tolerance.
_ROUND_OFF = 1e-6


def significant_violation(run: xr.Dataset) -> xr.DataArray:
    """The run's ``violation``, with zero in place of round-off. An older file has no scales, and takes them as 1."""
    scale = run.constraint_scale if "constraint_scale" in run.coords else 1.0
    return run.violation.where(run.violation > _ROUND_OFF * scale, 0.0)


def time_in_violation(run: xr.Dataset, start: float) -> float:
    """The share of the time from ``start`` on during which any bound or constraint was violated."""
    times = run.time_plant.values
    if times[-1] <= start:
        return np.nan
    if "violation" not in run:
        return 0.0
    violation = significant_violation(run).values
    lengths = np.diff(times)[:, None]
    before = violation[:-1]
    after = violation[1:]
    # For each interval and constraint: how long the violation lasts into it, and how long before its end one begins.
    lasts = np.where(before > 0, lengths, 0.0)
    begins = np.zeros_like(lasts)
    # A discrete-time plant holds its values, so it needs no such estimate.
    if "plant_period" not in run.attrs:
        with np.errstate(divide="ignore", invalid="ignore"):
            slopes = (after - before) / lengths
            falling = -_shifted(slopes, 1)
            rising = _shifted(slopes, -1)
            lasts = np.where((after == 0) & (falling > 0), np.fmin(before / falling, lasts), lasts)
            begins = np.where((before == 0) & (rising > 0), np.fmin(after / rising, lengths), 0.0)
    # The two stretches of each interval, which may overlap, are cut at ``start``.
    left = np.maximum(times[:-1], start)
    first_end = np.maximum(times[:-1] + lasts.max(axis=1), left)
    second_start = np.maximum(times[1:] - begins.max(axis=1), first_end)
    violated = (first_end - left) + np.maximum(times[1:] - second_start, 0.0)
    return float(violated.sum() / (times[-1] - start))


def _shifted(rows: Array, by: int) -> Array:
    """Each row replaced by the one before it, for 1, or after it, for −1. It is zero where there is none."""
    shifted = np.roll(rows, by, axis=0)
    shifted[0 if by == 1 else -1] = 0.0
    return shifted
