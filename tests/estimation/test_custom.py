"""A user's own estimator. The manual's page compares an unscented filter with `Kalman` under late readings."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import cosim

LAG = cosim.Model(states={"x": 0.0}, inputs={"u": 0.0}, ode=lambda v: {"x": v.u - v.x})
STEPS = cosim.Model(states={"x": 0.0}, inputs={"u": 0.0}, step=lambda v: {"x": 0.5 * v.x + v.u}, period=1)
ALGEBRAIC = cosim.Model(
    states={"x": 0.0},
    algebraics={"z": 0.0},
    inputs={"u": 0.0},
    ode=lambda v: {"x": v.z},
    residuals=lambda v: {"z": v.z - v.u + v.x},
    outputs=["x"],
)
KALMAN = cosim.Kalman(Q=0.01, R=0.04)


class Scalar(cosim.CustomEstimator):
    """The Kalman filter for one measured state. It works in place, and then spoils all that it was given."""

    def __init__(self, noise=0.01):
        self.noise = noise

    def initial(self, model):
        return {"x": model.x0, "P": np.array([self.noise])}

    def predict(self, model, state):
        state["P"] *= (model.advance([1.0]) - model.advance([0.0])) ** 2
        state["P"] += self.noise * model.periods
        state["x"][:] = model.advance(state["x"])
        model.x0[:] = np.nan
        return state

    def correct(self, model, state, y):
        gain = state["P"] / (state["P"] + 0.04)
        state["x"] += gain * (y - model.output(state["x"]))
        state["P"] *= 1 - gain
        y[:] = np.nan
        return state

    def step(self):
        """The built-in estimators have a method of this name."""


def controller(estimator, model=LAG):
    cost = cosim.Tracking({"x": 1.0}, input_weights=0.1)
    return cosim.MPC(model, cost, period=1, horizon=3, estimator=estimator, solver="sqp")


@pytest.mark.parametrize("model", [LAG, STEPS, ALGEBRAIC])
def test_it_equals_kalman_through_rewinds_and_aborted_jobs(model):
    conditions = {
        "sensors": {"x": cosim.Sensor(delay=1.5, dropout=0.2)},
        "latency": {"nlp": 0.4, "estimator": [0.1, 0.1, 1.2]},
        "overrun": "abort",
    }
    own, kalman = (
        cosim.simulate(model, controller(each, model), until=9, noise=0.2, **conditions) for each in (Scalar(), KALMAN)
    )
    assert own.x_hat.values == pytest.approx(kalman.x_hat.values, abs=1e-6, nan_ok=True)


def test_it_equals_kalman_on_a_table_and_in_a_loop_of_ones_own():
    data = pd.DataFrame({"time": [0, 0.4, 1, 1.7, 4], "u": [1.0, 2, 2, -1, 0], "x": [0.1, None, 0.9, None, -0.5]})
    own, kalman = (cosim.estimate(LAG, each, data, period=1).x_hat.values for each in (Scalar(), KALMAN))
    assert own == pytest.approx(kalman, abs=1e-6)

    def stepped(mpc):
        first = mpc.step(mpc.start(), {"x": 0.1})
        mpc.step(first, {"x": 5.0})
        return mpc.step(mpc.step(first, {"x": None}), {"x": 0.7}).estimate["x"]

    assert stepped(controller(Scalar())) == pytest.approx(stepped(controller(KALMAN)), abs=1e-6)


def correcting(function):
    return controller(type("Mine", (Scalar,), {"correct": function})())


@pytest.mark.parametrize(
    "function, message",
    [
        (lambda self, model, state, y: None, "Mine.correct must return the state as a dict"),
        (lambda self, model, state, y: {"P": state["P"]}, "must have 'x'"),
        (lambda self, model, state, y: state | {"d": y}, "must have 'd' if, and only if"),
        (lambda self, model, state, y: state | {"x": y[:, None]}, r"shape \(1,\), not one of shape \(1, 1\)"),
        (lambda self, model, state, y: state | {"x": 1j * y}, "must be a real array"),
        (lambda self, model, state, y: model.output([1.0, 2.0]), "In Mine.correct: The x of model.output must be"),
        (lambda self, model, state, y: setattr(self, "noise", 1.0) or state, "changed self.noise"),
    ],
)
def test_a_mistake_in_the_code_is_named(function, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.simulate(LAG, correcting(function), until=2)


@pytest.mark.parametrize(
    "result, message", [(lambda: [np.nan], "'x' from Mine.correct is not finite"), (lambda: 1 / 0, "ZeroDivisionError")]
)
def test_a_failure_costs_one_reading(result, message):
    def correct(self, model, state, y):
        return state | {"x": result() if y[0] == 0 else y}

    run = cosim.simulate(LAG, correcting(correct), until=4)
    failed = run.job_message.values[run.job_status == "failed"]
    assert len(failed) == 1 and message in failed[0]
    assert run.x_hat[-1].item() == run.y[-1].item()


def test_only_ten_failures_in_a_row_stop_an_estimate_from_data():
    def correct(self, model, state, y):
        return state | {"x": y if y[0] else [np.nan]}

    def estimate(readings):
        data = pd.DataFrame({"time": range(len(readings)), "u": 0.0, "x": readings})
        return cosim.estimate(LAG, correcting(correct).estimator, data)

    with pytest.warns(RuntimeWarning, match="passed over at 18 of the times"):
        found = estimate(([1.0] + [0.0] * 9) * 2)
    assert found.x_hat.values.ravel() == pytest.approx(np.tile(np.exp(-np.arange(10)), 2), abs=1e-6)
    with pytest.raises(cosim.NumericalError, match="failed at time 11"):
        estimate([1.0] + [0.0] * 9 + [None, 0.0])


def test_a_change_of_a_slot_is_noticed_too():
    @dataclass(slots=True)
    class Counting(Scalar):
        noise: float = 0.01
        readings: int = 0

        def correct(self, model, state, y):
            self.readings += 1
            return state

    with pytest.raises(cosim.InputError, match=r"changed self\.readings"):
        cosim.simulate(LAG, controller(Counting()), until=2)


def test_advancing_outside_predict_fails_the_job():
    mpc = correcting(lambda self, model, state, y: state | {"x": model.advance(y)})
    state = mpc.step(mpc.start(), {"x": 0.1})
    assert state.status == "failed"
    assert "has no attribute 'advance'" in state.message


def test_a_failure_at_the_start_refuses_the_controller():
    with pytest.raises(cosim.InputError, match=r"Mine.initial raised KeyError"):
        controller(type("Mine", (Scalar,), {"initial": lambda self, model: {}["x"]})())


def test_a_sweep_resumes_with_the_same_method_and_with_no_other(tmp_path):
    def sweep(estimator):
        def scenario(noise: float = 0.1):
            return cosim.Scenario(LAG, controller(estimator), until=2, noise=noise)

        return cosim.sweep(scenario, {"noise": [0.1]}, out=tmp_path, scheduler="synchronous", progress=False)

    assert sweep(Scalar()).equals(sweep(Scalar()))
    edited = type("Scalar", (Scalar,), {"correct": lambda self, model, state, y: state})
    for other in (Scalar(noise=0.02), edited()):
        with pytest.raises(cosim.InputError, match="estimator"):
            sweep(other)
