"""Gaussian disturbances with a correlation time."""

import numpy as np
import pytest
from toys import lag

import cosim
from cosim import InputError, Signal


@pytest.mark.parametrize("correlation_time", [0, 2.0])
def test_the_mean_the_spread_and_the_correlation_are_as_stated(correlation_time):
    signal = Signal.normal(3, 0.5, period=0.5, correlation_time=correlation_time)
    values = np.array([signal(0.5 * k) for k in range(40_000)])
    assert values.mean() == pytest.approx(3, abs=0.03)
    assert values.std() == pytest.approx(0.5, rel=0.03)
    for steps in (1, 4):
        exact = np.exp(-0.5 * steps / correlation_time) if correlation_time else 0
        assert np.corrcoef(values[steps:], values[:-steps])[0, 1] == pytest.approx(exact, abs=0.03)


def test_it_is_stationary_from_the_start_and_has_no_seams():
    slow = {f"d{i}": Signal.normal(0, 1, period=1, correlation_time=5000) for i in range(300)}
    plant = lag(parameters={"gain": 1.0, "load": 0.0, **slow})
    first = cosim.simulate(plant, cosim.Schedule({"u": 0}, period=1), until=1).signals.values[0]
    assert first.std() == pytest.approx(1, rel=0.15)
    steps = np.diff([slow["d0"](k) for k in range(5000)])
    assert np.abs(steps).max() < 5 * np.sqrt(2 / 5000)


def test_each_seed_has_its_own_course_which_a_controller_can_know():
    plant = lag().with_parameters(load=Signal.normal(0, 1, period=1, correlation_time=3, known="ahead"))
    mpc = cosim.MPC(plant, cosim.Tracking({"x": 0.0}), period=1, horizon=2, solver="sqp")
    runs = [cosim.simulate(plant, mpc, until=5, seed=seed) for seed in (1, 2, 1)]
    assert runs[0].signals.equals(runs[2].signals) and not runs[0].signals.equals(runs[1].signals)
    assert abs(runs[1].y).max() < 1e-3


@pytest.mark.parametrize("wrong", [{"sd": -1}, {"period": 0}, {"correlation_time": -1}, {"mean": np.nan}])
def test_an_impossible_setting_is_named(wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        Signal.normal(**{"mean": 0, "sd": 1, "period": 1} | wrong)
