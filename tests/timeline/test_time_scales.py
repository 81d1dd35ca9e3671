import numpy as np
import pytest
import xarray as xr
from toys import jobs, lag, lag_response, regulator

import cosim
from cosim import InputError, Sensor

OBSERVER = cosim.AugmentedObserver(Bd=0, Cd=1, Kx=0.3, Kd=0.2)


def test_periods_of_a_half_one_and_three_with_fractional_delays_match_the_exact_solution():
    """The sensor reads every 0.5, the estimator runs every 1 and the controller every 3."""
    controller = regulator(cost=lambda v: (v.x - 1) ** 2, period=3, horizon=1, estimator_period=1, estimator=OBSERVER)
    plant, sensors = lag(0.4).with_parameters(gain=0.7), {"x": Sensor(period=0.5, delay=0.7)}
    run = cosim.simulate(plant, controller, until=15, sensors=sensors, latency={"nlp": 0.9}, actuator_delay=0.35)

    # The controller's law on its own discretisation is affine in the estimates: u = (1 − d)·a − x·b.
    probe = cosim.MPC(lag(), controller.cost, period=3, horizon=1, solver="sqp")
    at_zero, at_one = (probe.step(probe.start(), {"x": x}).inputs["u"] for x in (0.0, 1.0))
    switches = []

    def carry(x, start, end):
        return lag_response(end, switches) + (x - lag_response(start, switches)) * np.exp(start - end)

    for sample in range(0, 16, 3):
        x = d = then = 0.0
        for taken in np.arange(0, sample - 0.7, 0.5):
            x, then = carry(x, then, taken), taken
            error = 0.7 * lag_response(taken, switches) + 0.4 * np.exp(-taken) - x - d
            x, d = x + 0.3 * error, d + 0.2 * error
        x = carry(x, then, sample)
        switches.append((sample + 1.25, float((1 - d) * at_zero - x * (at_zero - at_one))))

    assert run.u.values.ravel() == pytest.approx([u for _, u in switches], abs=1e-7)
    exact = 0.7 * lag_response(run.time_plant, switches) + 0.4 * np.exp(-run.time_plant.values)
    assert run.x_plant.values.ravel() == pytest.approx(exact, abs=1e-7)
    assert (run.sizes["time_sensor"], run.sizes["time_estimator"], run.sizes["time"]) == (31, 16, 6)
    assert (run.feedback_delay == 1.25).all()


def test_a_late_measurement_is_used_at_the_time_it_was_taken():
    controller = regulator(cost=lambda v: (v.u - 1) ** 2)
    run = cosim.simulate(lag(2.0), controller, until=6, sensors={"x": Sensor(period=2, delay=2.5)})
    error = (run.x_hat - run.x_plant.sel(time_plant=run.time).values).values.ravel()
    assert error[:3] == pytest.approx(-2 * np.exp(-np.arange(3)), abs=1e-7)
    assert error[3:] == pytest.approx(0, abs=1e-7)


def test_a_controller_faster_than_its_estimator_predicts_in_between():
    run = cosim.simulate(lag(2.0), regulator(period=0.5, estimator_period=1.5), until=6)
    assert jobs(run, "nlp").sizes["job"] == 13
    assert np.isfinite(run.y.values.ravel()).tolist() == [i % 3 == 0 for i in range(13)]
    xr.testing.assert_allclose(run.u, cosim.simulate(lag(2.0), regulator(period=0.5), until=6).u, atol=1e-7)


def test_dropouts_and_outages_lose_readings_without_shifting_the_noise():
    def noise(sensor):
        run = cosim.simulate(lag(), regulator(horizon=2), until=299, noise=0.1, sensors={"x": sensor})
        assert (run.job_status == "ok").all()
        return (run.y - run.y_plant.sel(time_plant=run.time)).values.ravel()

    whole, gappy = noise(Sensor()), noise(Sensor(dropout=0.25, outages=[(10, 20)]))
    assert np.isnan(gappy[10:20]).all()
    assert np.isnan(gappy[20:]).mean() == pytest.approx(0.25, abs=0.08)
    assert gappy[np.isfinite(gappy)] == pytest.approx(whole[np.isfinite(gappy)], abs=1e-12)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: {"sensors": {"x": Sensor(period=0)}}, "period must be positive"),
        (lambda: {"sensors": {"x": Sensor(dropout=2)}}, "is a probability"),
        (lambda: {"sensors": {"x": Sensor(outages=(1, 2))}}, "must be a pair"),
        (lambda: {"sensors": {"X": Sensor()}}, "Did you mean 'x'"),
        (lambda: {"sensors": {"x": 0.5}}, "cosim.Sensor"),
        (lambda: {"overrun": "wait"}, "Unknown overrun policy"),
        (lambda: {"processors": 0}, "whole number"),
        (lambda: {"actuator_delay": -1}, "must not be negative"),
    ],
)
def test_bad_settings(make, message):
    with pytest.raises(InputError, match=message):
        cosim.simulate(lag(), regulator(), until=1, **make())
