import numpy as np
import pandas as pd
import pytest
import xarray as xr
from toys import lag, lag_response, regulator

import cosim
from cosim import InputError, Kalman, MovingHorizon, Sensor, Signal, Var

GAIN = Kalman(Q=1e-3, R=1e-2, Qd=1e-3, parameters={"gain": 0.01})
LOAD = Signal([0, 2.3, 5], [0, 0.4, -0.2], interpolation="linear")


def curved(load=0.0, dead_time=0.0):
    return lag(
        parameters={"gain": 1.0, "load": load},
        ode=lambda v: {"x": v.gain * v.late - v.x - 0.3 * v.x**2 + v.load},
        delays={"late": ("u", dead_time)},
        outputs={"x": lambda v: v.x + 0.1 * v.u},
    )


STEPPED = lag(ode=None, step=lambda v: {"x": 0.6 * v.x + v.gain * v.u + v.load}, period=1.0)
RUNS = {
    "plain": (curved(), GAIN, {}, {}),
    "latency and a dead time": (curved(dead_time=0.7), GAIN, {}, {"latency": {"nlp": 0.2}, "actuator_delay": 0.05}),
    "an input at its bound": (curved(), GAIN, {"cost": lambda v: -v.u}, {"latency": {"nlp": 0.3}}),
    "lost readings": (curved(), GAIN, {}, {"sensors": {"x": Sensor(period=0.4, dropout=0.3)}}),
    "a faster estimator": (curved(), GAIN, {"estimator_period": 0.25}, {}),
    "an estimator out of step": (curved(), GAIN, {"estimator_period": 1.5}, {"sensors": {"x": Sensor(period=0.5)}}),
    "a signal": (curved(LOAD), GAIN, {}, {}),
    "a random signal": (curved(Signal.uniform(0, 1, period=0.7, known="now")), GAIN, {}, {"seed": 3}),
    "a hidden signal": (curved(Signal([0, 3], [0, 1], known="hidden")), GAIN, {}, {}),
    "a step model": (STEPPED.with_parameters(load=LOAD), GAIN, {}, {"latency": {"nlp": 0.3}}),
    "moving horizon": (curved(), MovingHorizon(GAIN, window=3), {}, {"latency": {"nlp": 0.3}}),
    "output disturbance": (curved(), cosim.OutputDisturbance(0.5), {}, {}),
    "state disturbance": (curved(), cosim.Tatjewski(Kalman(Q=0.1, R=0.1)), {"estimator_period": 2}, {}),
}


def assert_same_estimates(found, run):
    names = [name for name in run.data_vars if name.endswith(("_hat", "_estimator")) or name in ("y", "d_state")]
    assert set(found.data_vars) == {*names, "message"}
    xr.testing.assert_allclose(found[names], run[names], atol=1e-7, rtol=0)


@pytest.mark.parametrize("case", RUNS)
def test_a_run_gives_its_own_estimates(case):
    model, estimator, settings, conditions = RUNS[case]
    controller = regulator(model, estimator=estimator, horizon=3, **settings)
    run = cosim.simulate(model.with_parameters(gain=1.3), controller, until=7, noise=0.05, **conditions)
    assert_same_estimates(cosim.estimate(model, estimator, run, solver="sqp"), run)


@pytest.mark.parametrize("plant", [lag(), lag(inputs={"u": Var(0.0), "load": Var(0.0)}, parameters={"gain": 1.3})])
def test_so_does_a_run_with_other_controllers(plant):
    model = curved(Signal([0], [0.0]))
    writer = cosim.Task(lambda time, values: {"load": 0.1 * values["x"]}, period=0.25, writes=["load"])
    run = cosim.simulate(plant, [regulator(model, estimator=GAIN), writer], until=5, noise=0.05)
    assert_same_estimates(cosim.estimate(model, GAIN, run), run)


def test_a_saved_run_is_read_and_the_result_opens_in_plain_xarray(tmp_path):
    run = cosim.simulate(lag().with_parameters(gain=2.0), regulator(estimator=GAIN), until=4, out=tmp_path / "run.nc")
    cosim.estimate(lag(), GAIN, tmp_path / "run.nc").to_netcdf(tmp_path / "found.nc")
    with xr.open_dataset(tmp_path / "found.nc") as found:
        assert_same_estimates(found, run)


def table(times):
    x = 2 * lag_response(times, [(0, 1.0), (2, -1.0)])
    return pd.DataFrame({"time": times, "u": np.where(np.array(times) < 2, 1.0, -1.0), "x": x})


CONSTANT = Kalman(Q=0, R=1e-8, parameters={"gain": 0}, Pp0=10)


@pytest.mark.parametrize("estimator", [CONSTANT, MovingHorizon(CONSTANT, window=2)])
def test_uneven_times_and_gaps_in_a_file(estimator, tmp_path):
    full = table([0, 0.3, 0.35, 1.1, 2, 2.2, 2.9, 9])
    data = full.assign(x=full.x.mask(full.time.isin([1.1, 2])))
    data["time"] = pd.Timestamp("2024-03-01") + pd.to_timedelta(data.time, "min")
    data.rename(columns={"x": "TI101"}).to_csv(tmp_path / "data.csv", index=False, sep=";", decimal=",")
    found = cosim.estimate(lag(), estimator, tmp_path / "data.csv", columns={"x": "TI101"}, solver="sqp")
    assert found.time.values == pytest.approx(full.time)
    assert found.x_hat.values.ravel() == pytest.approx(full.x, abs=1e-4)
    assert found.p_hat.values[1:] == pytest.approx(2.0, abs=1e-4)


@pytest.mark.parametrize("model", [curved(), STEPPED])
def test_a_missing_row_is_an_empty_one(model):
    data = table(np.arange(9.0))
    empty = cosim.estimate(model, GAIN, data.assign(x=data.x.mask(data.time.isin([4, 5]))))
    xr.testing.assert_allclose(cosim.estimate(model, GAIN, data.drop([4, 5])), empty.drop_sel(time=[4, 5]))


def test_a_step_model_reads_a_signal_at_the_start_of_its_step():
    model = STEPPED.with_parameters(load=Signal.from_function(lambda time: time))
    data = pd.DataFrame({"time": [0, 1, 2, 3.0004], "u": 0.0, "x": [0, None, None, None]})
    assert cosim.estimate(model, Kalman(Q=1, R=1), data).x_hat.values.ravel() == pytest.approx([0, 0, 1, 2.6])


def test_a_reading_that_cannot_be_used_is_passed_over_and_reported():
    model = lag(states={"x": Var(1.0)}, outputs={"y": lambda v: v.x + cosim.math.sqrt(v.u)})
    data = pd.DataFrame({"time": range(4), "u": [1, 1, -1, 1], "y": 2.0})
    with pytest.warns(RuntimeWarning, match="passed over at 1 of the times, first at time 2"):
        found = cosim.estimate(model, Kalman(Q=1, R=1), data)
    assert (found.message != "").values.tolist() == [False, False, True, False]
    assert found.x_hat.values[:3] == pytest.approx(1.0)
    with pytest.raises(cosim.NumericalError, match="failed at time 9 min"):
        cosim.estimate(model, Kalman(Q=1, R=1), pd.DataFrame({"time": range(20), "u": -1.0, "y": 2.0}))


@pytest.mark.parametrize(
    ("model", "estimator", "options", "message"),
    [
        (STEPPED, GAIN, {}, "reading at time 1.5 lies between two steps"),
        (STEPPED, GAIN, {"period": 2}, "differs from the step model's"),
        (lag(), "kalman", {}, "must be an estimator"),
        (lag(), GAIN, {"period": 1e-9}, "The data span 3,000,000,000 periods"),
        (lag(), GAIN, {"solver": "ipot"}, "Did you mean 'ipopt'"),
        (lag(), GAIN, {"perod": 1}, "perod"),
    ],
)
def test_bad_arguments(model, estimator, options, message):
    with pytest.raises(InputError, match=message):
        cosim.estimate(model, estimator, table([0, 1.5, 3]), **options)
