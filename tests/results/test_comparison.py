"""Paired differences between the cases of a sweep, and one metric drawn against another."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import cosim

AGAINST = {"law": "pi"}


@pytest.fixture
def summary():
    random = np.random.default_rng(0)
    values = -100 + 20 * random.normal(size=6) + random.normal(size=(2, 3, 6))
    profit = xr.DataArray(values, {"law": ["pi", "mpc"], "delay": [0, 1, 2], "seed": range(6)})
    yield xr.Dataset({"profit": profit, "off": profit**2, "status": xr.full_like(profit, "complete", object)})
    plt.close("all")


@pytest.mark.parametrize("relative", [False, True])
def test_the_interval_is_scipys_paired_one(summary, relative):
    found = cosim.compare(summary, "profit", against=AGAINST, relative=relative).sel(law="mpc")
    pi, mpc = summary.profit.values
    size = -pi.mean(axis=1) if relative else 1
    np.testing.assert_allclose(found.change * size, (mpc - pi).mean(axis=1))
    interval = stats.ttest_rel(mpc, pi, axis=1).confidence_interval()
    np.testing.assert_allclose([found.low * size, found.high * size], interval)


def test_runs_without_a_value_are_counted_and_named(summary, tmp_path):
    summary.status[1, 2, 4] = "failed"
    summary.status[0, 2, 0] = "missing"
    summary.profit[1, 2, 5] = np.inf
    with pytest.warns(RuntimeWarning, match=r"law=mpc delay=2 \(failed: seed 4; undefined: seed 5\)"):
        found = cosim.compare(summary, "profit", against=AGAINST, relative=False)
    case = found.sel(law="mpc", delay=2)
    assert (case.pairs, case.failed, case.missing, case.undefined) == (3, 1, 0, 1)
    pi, mpc = summary.profit.values[:, 2, 1:4]
    np.testing.assert_allclose([case.low, case.high], stats.ttest_rel(mpc, pi).confidence_interval())
    cosim.save(found, tmp_path / "comparison.nc")
    assert "law=pi delay=2 (missing: seed 0)" in cosim.summary(cosim.load(tmp_path / "comparison.nc"))
    assert f"{case.change.item():+.5g}" in cosim.summary(case)
    assert [text.get_text() for text in cosim.plot(found).axes[0].texts] == ["3 of 6 seeds"]


def test_one_pair_has_no_interval(summary):
    found = cosim.compare(summary.sel(seed=0), "profit", against={"law": "pi", "delay": 0})
    assert found.change.notnull().all() and found.low.isnull().all()
    assert len(cosim.plot_sweep(found).axes[0].get_yticks()) == 5


def test_a_reference_of_zero_has_no_relative_change(summary):
    summary.profit[0] = 0
    with pytest.warns(RuntimeWarning, match="relative=False"):
        assert cosim.compare(summary, "profit", against=AGAINST).change.isnull().all()


@pytest.mark.parametrize(
    ("against", "message"),
    [({}, "must name"), ("pi", "dict"), ({"lwa": "pi"}, "mean 'law'"), ({"delay": 5}, "values are 0, 1, 2")],
)
def test_a_wrong_reference_is_refused(summary, against, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.compare(summary, "profit", against=against)


def test_one_metric_is_drawn_against_another(summary):
    summary.profit[1, 2, 0] = np.nan
    figure = cosim.plot_sweep(summary, "profit", versus="off")
    line = next(line for line in figure.axes[0].lines if line.get_label() == "law=mpc")
    np.testing.assert_allclose(line.get_xdata()[:2], summary.off.values[1, :2].mean(axis=1))
    np.testing.assert_allclose(line.get_ydata(), summary.profit.values[1].mean(axis=1))
    assert "law=mpc, delay=2" in figure.get_supxlabel()


def test_only_a_failed_run_gets_a_cross(summary):
    summary.profit[:] = np.nan
    summary.status[0, 1, 0] = "failed"
    summary.status[0, 2, 0] = "missing"
    lines = cosim.plot_sweep(summary, "profit").axes[0].lines
    assert [x for line in lines if line.get_marker() == "x" for x in line.get_xdata()] == [1]
