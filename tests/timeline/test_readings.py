"""When a sensor is read, and who gets the reading."""

import numpy as np
import pytest
from toys import lag, regulator

import cosim

LOOP = cosim.PID("x", "u", setpoint=1, gain=0.8, integral_time=2, period=1)
SENSORS = {"x": cosim.Sensor(delay=0.2, dropout=0.3)}


def copier(period, name="copier"):
    return cosim.Task(lambda time, values: {name: np.nan_to_num(values["x"])}, period=period, writes=[name], name=name)


@pytest.mark.parametrize("controller", [LOOP, regulator(estimator=cosim.Kalman(Q=0.1, R=0.1))], ids=["PID", "MPC"])
@pytest.mark.parametrize("other", [cosim.Task(lambda time, values: {}, period=0.3, writes=[]), copier(0.25)])
def test_a_task_beside_a_loop_leaves_its_noise_and_dropouts_alone(controller, other):
    alone = cosim.simulate(lag(), controller, until=12, noise=0.1, sensors=SENSORS)
    beside = cosim.simulate(lag(), [other, controller], until=12, noise=0.1, sensors=SENSORS)
    assert np.isnan(alone.y).any()
    np.testing.assert_allclose(beside.y, alone.y, atol=1e-7)
    np.testing.assert_allclose(beside.u, alone.u, atol=1e-6)


def test_a_task_gets_fresh_readings_between_those_of_a_loop():
    run = cosim.simulate(lag(1.0), [LOOP, copier(0.25)], until=3, sensors={"x": cosim.Sensor(delay=0.25)})
    seen = run.written.sel(written_name="copier").values[1:]
    assert seen == pytest.approx(run.y_plant.sel(time_plant=0.25 * np.arange(12)).values[:, 0])


def test_extra_readings_have_the_sensors_noise_whoever_else_asks():
    one = cosim.simulate(lag(), [LOOP, copier(0.1)], until=40, noise=0.5)
    two = cosim.simulate(lag(), [LOOP, copier(0.05, "other"), copier(0.1)], until=40, noise=0.5)
    seen = one.written.sel(written_name="copier")
    assert two.written.sel(written_name="copier").dropna("time_written").values == pytest.approx(seen.values, abs=1e-7)
    error = seen.values - one.y_plant.sel(time_plant=seen.time_written.values).values[:, 0]
    assert error.std() == pytest.approx(0.5, rel=0.15)


def test_the_record_reads_a_slow_loop_at_every_sample_without_feeding_it():
    pair = cosim.Model(states={"x": 0.0, "w": 0.0}, inputs={"u": 0.0, "v": 0.0}, ode=lambda v: {"x": v.u, "w": v.v})
    single = cosim.Model(states={"x": 0.0}, inputs={"u": 0.0}, ode=lambda v: {"x": v.u})
    fast = cosim.PID("w", "v", setpoint=1, gain=1, period=0.25)
    alone = cosim.simulate(single, LOOP, until=8, noise=0.1)
    both = cosim.simulate(pair, [LOOP, fast], until=8, noise=0.1)
    assert np.isfinite(both.y).all()
    assert both.u.sel(input="u", time=alone.time).values == pytest.approx(alone.u.values[:, 0])
