"""The logic of the search for a margin, on metrics that are formulas of the latency and the seed."""

import math

import numpy as np
import pytest
import scipy.stats
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from cosim import InputError
from cosim.study.margin.criterion import MarginCriterion
from cosim.study.margin.findings import MarginFindings
from cosim.study.margin.search import LatencyGrid, search

NONE = xr.DataArray(0.0)


def row(value):
    return {"mistakes": []} | outcome(value)


def outcome(value):
    if value == "error":
        return {"status": "failed", "message": "KeyError: 'x'", "file": "", "metrics": {}}
    if value == "diverged":
        return {"status": "failed", "message": "The plant failed.", "file": "a.nc", "metrics": {}}
    if value == "jobs fail":
        return row(1.0) | {"metrics": {"m": NONE + 1, "failed_jobs": NONE + 3}}
    found = xr.DataArray(list(value.values()), {"output": list(value)}) if isinstance(value, dict) else NONE + value
    return {"status": "complete", "message": "", "file": "a.nc", "metrics": {"m": found, "failed_jobs": NONE}}


def searched(formula, within=1.0, up_to=8.0, seeds=(0,), metric="m", relative=True, whole=False):
    rows, seeds = {(0, seed): row(formula(0, seed)) for seed in seeds}, list(seeds)
    criterion = MarginCriterion(rows, seeds, metric, within, relative)
    search(criterion, LatencyGrid(up_to, whole), seeds, lambda cases: rows.update({c: row(formula(*c)) for c in cases}))
    findings = MarginFindings(rows, seeds, "lag", criterion)
    return xr.Dataset(findings.variables("s"), attrs=findings.attributes() | {"warnings": findings.warnings})


@settings(max_examples=20)
@given(st.floats(-9, 6), st.floats(-3.9, -0.01))
def test_the_margin_is_bracketed_to_two_percent_in_any_unit_and_range(power, below):
    top, exact = 10**power, 10 ** (power + below)
    found = searched(lambda lag, seed: 1 + (lag / exact) ** 2, up_to=top)
    assert found.margin <= exact * (1 + 1e-12) and exact < found.first_beyond <= 1.02000001 * found.margin
    assert (found.outcome, found.monotone, found.remarks) == ("found", 1, "") and found.runs < 28


def test_the_margin_is_that_of_the_mean_and_each_seed_has_its_own():
    slopes = {0: 0.25, 4: 1.0, 7: 0.4}
    found = searched(lambda lag, seed: 1 + slopes[seed] * lag, seeds=slopes)
    assert found.margin <= 3 / 1.65 < found.first_beyond
    assert found.seed_margin.values.tolist() == [4.0, 1.0, 2.5]
    assert (found.margin_low, found.margin_high, found.warnings) == (1.0, 4.0, [])
    assert "no end was found for seed 0" in searched(lambda lag, seed: 1 + slopes[seed] * lag, 1, 3, slopes).remarks


@pytest.mark.parametrize("count", [4, 12])
def test_the_confidence_interval_is_that_of_the_mean_slope(count):
    slopes = np.random.default_rng(0).normal(0.5, 0.1, count)
    found = searched(lambda lag, seed: 10 * seed + slopes[seed] * lag, seeds=range(count), relative=False)
    low, high = scipy.stats.ttest_1samp(slopes, 0).confidence_interval()
    assert (found.margin_ci_low, found.margin_ci_high) == pytest.approx((1 / high, 1 / low))


def test_the_confidence_interval_ends_at_a_divergence_or_is_open():
    found = searched(lambda lag, seed: "diverged" if lag > 2 + seed else 1.0, seeds=(0, 1))
    assert (found.margin_ci_low, found.margin_ci_high) == (2, 2.02)
    assert searched(lambda lag, seed: 1 + seed * lag, seeds=(0, 1)).margin_ci_high == np.inf
    assert searched(lambda lag, seed: 1 + lag).margin_ci_low.isnull()


def test_a_profit_may_fall_by_a_fraction_of_its_size_or_by_an_amount():
    assert searched(lambda lag, seed: lag - 10, 0.25).margin == 2.5
    assert searched(lambda lag, seed: lag - 10, 0.25, relative=False).margin == 0.25


def test_a_margin_outside_the_range_is_named_as_such():
    beyond, below = searched(lambda lag, seed: 1.0), searched(lambda lag, seed: 1.0 + 2 * (lag > 0))
    assert (beyond.outcome, beyond.margin, math.isnan(beyond.first_beyond)) == ("beyond range", 8, True)
    assert "beyond the range" in beyond.warnings[0] and "the same at every lag" in beyond.warnings[1]
    assert (below.outcome, below.margin, below.first_beyond) == ("below range", 0, 8e-4)
    assert "below anything tried" in below.warnings[0]


def test_a_metric_that_comes_back_is_scanned_again_for_an_earlier_crossing():
    found = searched(lambda lag, seed: 3.0 if 1.3 < lag < 1.7 or 3.5 < lag < 4.5 else 1.0)
    assert (found.outcome, found.margin, found.monotone) == ("found", 1.3, 0)
    assert "not monotone: it is out of bounds at lag=1.32, but within them again" in found.warnings[0]


def test_a_fall_is_reported_and_warned_of_only_near_the_bound():
    near, far = searched(lambda lag, seed: 1 + (lag - 2) ** 2), searched(lambda lag, seed: 1 + 50 * lag * (9 - lag))
    assert near.margin <= 5 < near.first_beyond and not near.monotone and "falls from 5 at lag=0" in near.warnings[0]
    assert (far.monotone, far.warnings, "not monotone" in far.remarks) == (0, [], True)
    assert searched(lambda lag, seed: 1 + lag / 4 + 1e-3 * math.sin(1e3 * lag)).monotone


def test_divergence_ends_the_margin_but_an_error_only_hides_it():
    diverged, error = (searched(lambda lag, seed, how=how: how if lag > 2.5 else 1.0) for how in ("diverged", "error"))
    assert (diverged.outcome, diverged.margin, diverged.error_runs, diverged.warnings) == ("found", 2.5, 0, [])
    assert diverged.diverged_runs and "diverged" in diverged.remarks
    assert (error.outcome, error.margin, error.diverged_runs) == ("error", 2.5, 0)
    assert "at least 2.5" in error.warnings[0] and "KeyError: 'x'" in error.warnings[1]
    assert searched(lambda lag, seed: np.nan if lag > 2.5 else 1.0).outcome == "error"


def test_an_error_is_no_obstacle_where_other_runs_settle_the_matter():
    later = searched(lambda lag, seed: "error" if lag > 6 else 1 + lag)
    assert (later.outcome, later.margin, "An error left 2 of" in later.remarks) == ("found", 1, True)
    mixed = searched(lambda lag, seed: ("error", "diverged")[seed] if lag > 2 else 1.0, seeds=(0, 1))
    assert (mixed.outcome, mixed.margin) == ("found", 2)


def test_failed_jobs_are_warned_of_unless_they_come_beyond_the_margin():
    early = searched(lambda lag, seed: "jobs fail" if lag == 1 else 1 + lag / 3)
    assert early.margin == 3 and any("Jobs failed in 1 of" in text and "lag=1 " in text for text in early.warnings)
    assert "Jobs failed" not in searched(lambda lag, seed: "jobs fail" if lag == 7 else 1 + lag / 3).remarks


def test_every_output_must_keep_its_bound_unless_one_is_named():
    def formula(lag, seed):
        return {"T": 1 + lag / 4, "c[0]": 10 + 5 * lag, "unused": np.nan}

    assert [searched(formula, metric=name).margin for name in ("m", "m[T]", "m[c[0]]")] == [2, 4, 2]
    with pytest.raises(InputError, match=r"Did you mean 'm\[T\]'"):
        searched(formula, metric="m[t]")
    with pytest.raises(InputError, match="not a finite number at zero"):
        searched(formula, metric="m[unused]")


def test_whole_numbers_are_searched_as_such():
    found = searched(lambda lag, seed: 1 + len(range(lag)) / 13.5, up_to=40, whole=True)
    assert (found.margin, found.first_beyond) == (13, 14)
