"""The reference figures are those of an independent prototype on CasADi and IPOPT."""

import numpy as np
import pytest

from cosim.models import zone_cstr


def run(seed=0, solver="sqp", **settings):
    return zone_cstr.scenario(**settings).run(solver=solver, seed=seed)


@pytest.mark.parametrize(("risk", "printed"), [(None, [0.465, 352.000, 299.413]), (10.0, [0.483, 350.970, 299.709])])
def test_both_printed_steady_states_on_gekko(risk, printed):
    result = run(risk=risk, until=0.3, solver="gekko")
    assert (result.job_status == "ok").all()
    # The temperature of the second is known to one cell, 0.01 K.
    assert (np.abs([*result.x_target[-1], *result.u_target[-1]] - np.array(printed)) < [1e-3, 1e-2, 2e-3]).all()


def test_the_sets_span_the_reference_and_grow_with_the_risk():
    small = zone_cstr.economic_zone(10.0)
    large = zone_cstr.economic_zone(30.0)
    assert np.ravel(list(small.bounds().values())) == pytest.approx([0.31, 0.695, 349.02, 350.98], abs=0.01)
    assert np.ravel(list(large.bounds().values())) == pytest.approx([0.285, 0.725, 348.28, 351.72], abs=0.01)
    assert not (small.to_dataset().inside & ~large.to_dataset().inside).any()


def test_the_disturbances_are_bounded_and_hidden():
    result = run(until=10)
    feed = result.signals.sel(signal="T_f", time_plant=result.time)
    assert 348 <= feed.min() < 348.5 < 351.5 < feed.max() <= 352
    assert result.metric_steps_outside == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "reference"),
    [({"risk": None}, 0.534), ({"risk": 10.0}, 0.483), ({"risk": 30.0, "steady_risk": 10.0}, 0.470)],
)
def test_the_averages_over_1000_steps(settings, reference):
    runs = [run(seed, **settings) for seed in range(3)]
    assert np.mean([r.metric_average_cost for r in runs]) == pytest.approx(reference, abs=0.01)
    outside = [r.metric_steps_outside.item() for r in runs]
    assert outside == (pytest.approx([500] * 3, abs=60) if settings["risk"] is None else [0] * 3)


@pytest.mark.slow
def test_the_average_cost_falls_and_then_rises_with_the_risk():
    low, middle, high = (run(risk=risk).metric_average_cost for risk in (10.0, 30.0, 45.0))
    assert low > middle < high
