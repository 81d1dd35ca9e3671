import numpy as np
import pytest
import xarray as xr
from toys import lag, regulator

import cosim
from cosim import InputError, Var


def summary(costs, schemes=("ideal", "plain", "clever")):
    values = np.array(costs, float)[..., None] + [-0.01, 0.01]
    dims, coords = (
        ("scheme", "nlp_latency", "seed"),
        {"scheme": list(schemes), "nlp_latency": [0, 1, 2, 3], "seed": [0, 1]},
    )
    return xr.Dataset({"accumulated_cost": (dims, values), "status": (dims, np.full(values.shape, "complete"))}, coords)


def test_a_violation_between_samples_is_found():
    # The state rises to 0.5 and is back at zero by the next sample.
    pulse = cosim.Signal([0, 0.5, 1], [1, -1, 0], known="hidden")
    plant = lag(states={"x": Var(max=0.25)}, parameters={"pulse": pulse}, ode=lambda v: {"x": v.pulse + 0 * v.u})
    run = cosim.simulate(plant, regulator(), until=2)
    found = cosim.metrics(run)
    assert run.y.max() < 1e-9
    assert (found.max_violation, found.integrated_violation) == pytest.approx((0.25, 0.0625))


def test_job_counts_and_delay_percentiles():
    found = cosim.metrics(cosim.simulate(lag(), regulator(), until=5, latency={"nlp": [0.1, 0.2, 0.3, 1.5, 0.4]}))
    assert (found.late_jobs, found.skipped_jobs, found.failed_jobs, found.fallback_inputs) == (1, 1, 0, 1)
    assert (found.feedback_delay_p50, found.feedback_delay_p95, found.feedback_delay_max) == pytest.approx(
        (0.3, 1.28, 1.5)
    )


def test_a_broken_metric_loses_no_run(tmp_path):
    with pytest.raises(InputError, match="metric 'bad' gave no number: KeyError"):
        cosim.simulate(lag(), regulator(), until=1, metrics={"bad": lambda run: run["nothing"]}, out=tmp_path / "a.nc")
    assert cosim.load(tmp_path / "a.nc").status == "complete"


def test_the_delay_margin_of_a_profit_ends_where_it_has_fallen_too_far():
    swept = summary([[100] * 4, [100, 99.5, 80, 60], [100, 101, 99.5, 90]])
    assert cosim.delay_margin(swept, 0.01, higher_is_better=True).values.tolist() == [3, 1, 2]
    with pytest.warns(RuntimeWarning, match="beyond the range for scheme=plain.* lower limit.* set higher_is_better"):
        cosim.delay_margin(swept, 0.01)


def test_the_delay_margin_ends_at_the_first_latency_that_costs_too_much_or_fails():
    swept = summary([[-10] * 4, [-10, -9.6, -9, -10], [-10, -10, -10, np.nan]])
    assert cosim.delay_margin(swept, 0.05).values.tolist() == [3, 1, 2]
    assert cosim.delay_margin(swept, 0.05, relative=False).values.tolist() == [3, 0, 2]
    assert cosim.delay_margin(swept.sel(scheme=["plain"]), 0.05).values.tolist() == [1]
    assert np.isnan(cosim.delay_margin(swept.sel(nlp_latency=[2, 3]), 0.05).sel(scheme="plain"))
    with pytest.raises(InputError, match="needs an ideal"):
        cosim.delay_margin(swept.sel(scheme=["plain"], nlp_latency=[1, 2]), 0.05)


def test_the_sweep_plot_has_a_line_for_each_scheme_in_a_band_over_seeds():
    ax = cosim.plot_sweep(summary([[1] * 4, [1, 2, 3, 4], [1, 1, 1, 2]])).axes[0]
    lines = dict(zip(*reversed(ax.get_legend_handles_labels())))
    assert (list(lines), ax.get_xlabel()) == (["ideal", "plain", "clever"], "nlp_latency")
    assert lines["plain"].get_ydata() == pytest.approx([1, 2, 3, 4])
    assert np.ptp(ax.collections[0].get_paths()[0].vertices[:, 1]) == pytest.approx(0.02)


def test_a_metric_keeps_entries_that_the_runs_dimension_lacks(tmp_path):
    own = {
        "peak": lambda run: xr.DataArray([1.0, 2.0], {"output": ["x", "unmeasured"]}),
        "last": lambda run: run.y[-1],
        "pair": lambda run: xr.DataArray([1.0, 2.0]),
        "triple": lambda run: xr.DataArray([1.0, 2.0, 3.0]),
    }
    cosim.simulate(lag(), regulator(), until=1, metrics=own, out=tmp_path / "a.nc")
    run = cosim.load(tmp_path / "a.nc")
    found = cosim.metrics(run)
    assert run.output.values.tolist() == ["x"] and run.metric_last.dims == ("output",)
    assert found.peak.sel(output=["x", "unmeasured"]).values.tolist() == [1, 2]
    assert (found.pair.values.tolist(), found.triple.values.tolist()) == ([1, 2], [1, 2, 3])
