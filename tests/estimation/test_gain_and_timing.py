"""When the inputs change, and when jobs run, has no bearing on a filter's gain."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import solve_discrete_are

import cosim

KALMAN = cosim.Kalman(Q=0.01, R=0.04)
ESTIMATORS = {
    "kalman": KALMAN,
    "horizon": cosim.MovingHorizon(KALMAN, window=3, discretization=cosim.Collocation(elements=4)),
    "state": cosim.DisturbanceKalmanState(KALMAN),
    "tatjewski": cosim.Tatjewski(KALMAN),
}


def lags(dead_time=0.0):
    """No input reaches the measured ``y`` or the hidden ``w``, so their estimates depend on the gain alone."""
    return cosim.Model(
        states={"x": 0.0, "y": 0.0, "w": 0.0},
        inputs={"u": 0.0},
        ode=lambda v: {"x": v.late - v.x, "y": v.w - 2 * v.y, "w": -0.5 * v.w},
        outputs=["x", "y"],
        delays={"late": ("u", dead_time)},
    )


def controller(estimator, model):
    cost = cosim.Tracking({"x": 1.0}, input_weights=0.1)
    return cosim.MPC(model, cost, period=1, horizon=3, estimator=estimator, solver="sqp")


def hidden(run):
    return run.x_hat.sel(state="w").values


@pytest.mark.parametrize("name", ESTIMATORS)
def test_latency_and_dead_time_leave_the_estimates_alone(name):
    estimator = ESTIMATORS[name]
    mpc = controller(estimator, lags())
    prompt = cosim.simulate(lags(), mpc, until=6, noise=0.2)
    late = cosim.simulate(lags(), mpc, until=6, noise=0.2, latency={"nlp": 0.4})
    assert np.abs(hidden(prompt)).max() > 1e-3
    assert hidden(late) == pytest.approx(hidden(prompt), abs=1e-6)
    assert cosim.estimate(lags(), estimator, late, solver="sqp").x_hat.values == pytest.approx(late.x_hat, abs=1e-6)

    delayed = controller(estimator, lags(0.3))
    state = delayed.start()
    for y, expected in zip(prompt.y.values, hidden(prompt)):
        state = delayed.step(state, {"x": y[0], "y": y[1]})
        assert state.estimate["w"] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("delay, latency", [(1.5, 0.0), (0.0, [0.0, 0.6, 0.0, 0.0])])
def test_a_rewind_or_a_skipped_job_leaves_the_estimates_alone(delay, latency):
    cost = cosim.Tracking({"x": 1.0}, input_weights=0.1)
    mpc = cosim.MPC(lags(), cost, period=1, horizon=3, estimator=KALMAN, estimator_period=0.25, solver="sqp")

    def last(delay, latency):
        sensors = dict.fromkeys("xy", cosim.Sensor(period=3, delay=delay))
        run = cosim.simulate(lags(), mpc, until=8, noise=0.2, sensors=sensors, latency={"estimator": latency})
        return hidden(run)[-1]

    assert last(delay, latency) == pytest.approx(last(0.0, 0.0), rel=1e-6)


@pytest.mark.parametrize("name", ["kalman", "horizon"])
def test_a_table_whose_input_changes_between_readings_has_the_gain_of_the_riccati_equation(name):
    model = cosim.Model(states={"x": 0.0}, inputs={"u": 0.0}, ode=lambda v: {"x": v.u - 3 * v.x})
    readings = pd.DataFrame({"time": np.arange(11.0), "x": [0.0] * 10 + [1.0], "u": [0.0] + [np.nan] * 10})
    moves = pd.DataFrame({"time": np.arange(10) + 0.6, "u": np.cos(np.arange(10))})
    data = pd.concat((readings, moves)).sort_values("time")
    found = cosim.estimate(model, ESTIMATORS[name], data, solver="sqp").x_hat.values[:, 0]
    predicted = np.exp(-1.2) * found[-2] - np.expm1(-1.2) / 3 * np.cos(9)
    variance = solve_discrete_are([[np.exp(-3)]], [[1]], [[0.01]], [[0.04]])[0, 0]
    assert (found[-1] - predicted) / (1 - predicted) == pytest.approx(variance / (variance + 0.04), rel=1e-3)


@pytest.mark.parametrize("solver", ["sqp", "ipopt", "gekko"])
def test_a_moving_horizon_has_no_bound_where_the_input_merely_changes(solver):
    """The model's level is −0.5 when the input changes, and 0.5 at the reading, where the gain is 1/2."""
    model = cosim.Model(states={"x": cosim.Var(0.0, min=0)}, inputs={"u": 0.0}, ode=lambda v: {"x": v.u})
    data = pd.DataFrame({"time": [0, 0.5, 1], "u": [-1.0, 2.0, 2.0], "x": [0.0, None, 0.7]})
    estimator = cosim.MovingHorizon(cosim.Kalman(Q=0.01, R=0.01, P0=0), window=3)
    assert cosim.estimate(model, estimator, data, solver=solver).x_hat[-1] == pytest.approx(0.6, abs=1e-4)
