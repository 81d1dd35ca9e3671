"""Periodic controllers in time: jobs, processors, sensors and failures."""

import math

import numpy as np
import pytest
from toys import jobs, lag, lag_response, regulator, signals_of

import cosim
from cosim import PID, Schedule, Signal, Task, Var
from cosim.base.errors import NumericalError
from cosim.control.schemes.base import Driver

RAMP = Task(lambda time, values: {"u": time + 1}, period=1, writes=["u"])
SCHEMES = [cosim.Plain(), cosim.Compensated(), cosim.AdvancedStep(), cosim.RealTimeIteration()]


class Stepped:
    def __init__(self, mpc):
        self.mpc, self.state = mpc, mpc.start()

    def __call__(self, time, values):
        self.state = self.mpc.step(self.state, {"x": values["x"]})
        return self.state.inputs


def both_ways(plant, mpc):
    task = Task(Stepped(mpc), period=1, writes=["u"])
    own, wrapped = (cosim.simulate(plant, c, until=10, noise=0.01, seed=3) for c in (mpc, task))
    assert wrapped.u.values == pytest.approx(own.u.values, abs=1e-6)
    return own


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("modifiers", [None, cosim.Regression(every=3)])
def test_an_mpc_in_a_task_equals_the_mpc(scheme, modifiers):
    model = lag(0.5, ode=lambda v: {"x": v.gain * v.u - v.x - v.x**3})
    mpc = regulator(model, estimator=cosim.OutputDisturbance(), modifiers=modifiers, scheme=scheme, move_penalty=0.1)
    both_ways(model.with_parameters(gain=0.8), mpc)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_and_after_an_infeasible_solve(scheme):
    mpc = regulator(lag(states={"x": Var(max=2)}), scheme=scheme, move_penalty=1)
    run = both_ways(lag().with_parameters(load=Signal([0, 3, 4], [0, 40, 0])), mpc)
    assert "failed" in run.job_status and run.u_source[-1] in ("solve", "update")


@pytest.mark.parametrize("scheme", SCHEMES[2:])
@pytest.mark.parametrize("failing", [{3}, {3, 4}])
def test_and_after_a_failed_background_solve(scheme, failing, monkeypatch):
    prepare = Driver.prepare

    def unreliable(self, *arguments):
        self.planner.calls = getattr(self.planner, "calls", 0) + 1
        if self.planner.calls in failing:
            raise NumericalError("no luck")
        return prepare(self, *arguments)

    monkeypatch.setattr(Driver, "prepare", unreliable)
    model = lag(ode=lambda v: {"x": v.gain * v.u - v.x - v.x**3})
    mpc = regulator(model, scheme=scheme, move_penalty=1)

    def step(time, values):
        nonlocal state
        state = mpc.step(state, {"x": values["x"]})
        return state.inputs

    state, plant = mpc.start(), model.with_parameters(gain=0.8)
    own, wrapped = (cosim.simulate(plant, c, until=8, noise=0.01) for c in (mpc, Task(step, period=1, writes=["u"])))
    assert (own.u_source == "multi-step").sum() == len(failing)
    assert wrapped.u.values == pytest.approx(own.u.values, abs=1e-6)


def response_time(cost, above):
    """Joseph and Pandya's recurrence."""
    time = cost
    while (longer := cost + sum(math.ceil(time / period - 1e-9) * c for c, period in above)) > time + 1e-12:
        time = longer
    return time


@pytest.mark.parametrize(("priority", "order"), [(0, ["fast", "slow", "nlp"]), (1, ["slow", "fast", "nlp"])])
def test_response_times_are_those_of_fixed_priority_analysis(priority, order):
    plant = lag(
        states={"x": Var(), "w": Var()}, inputs={"a": Var(), "b": Var()}, ode=lambda v: {"x": v.a - v.x, "w": v.b - v.w}
    )
    controllers = [
        regulator(period=6),
        PID("w", "b", setpoint=1, gain=1, integral_time=1, period=0.75, name="slow", priority=priority),
        PID("x", "a", setpoint="u", gain=1, integral_time=1, period=0.4, name="fast"),
    ]
    load = {"fast": (0.1, 0.4), "slow": (0.25, 0.75), "nlp": (1.9, 6)}
    run = cosim.simulate(plant, controllers, until=12, processors=1, latency={name: load[name][0] for name in load})
    for i, name in enumerate(order):
        own = jobs(run, name)
        expected = response_time(load[name][0], [load[other] for other in order[:i]])
        assert float((own.job_end - own.job_release).max()) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("policy", "writes"),
    [
        ("skip", [(1.5, 1), (2.25, 3), (3.25, 4)]),
        ("queue", [(1.5, 1), (1.75, 2), (2.25, 3), (3.25, 4)]),
        ("abort", [(1.25, 2), (2.25, 3), (3.25, 4)]),
    ],
)
def test_overruns_and_the_record_of_what_was_written(policy, writes):
    latency = {"task": [1.5, 0.25, 0.25, 0.25]}
    run = cosim.simulate(lag(), RAMP, until=3, latency=latency, overrun={"task": policy}, actuator_delay=0.1)
    assert list(zip(run.time_written.values, run.written.values.ravel())) == writes
    exact = lag_response(run.time_plant, [(time + 0.1, value) for time, value in writes])
    assert run.x_plant.values.ravel() == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize("processors", [None, 1])
def test_a_measured_run_is_replayed_exactly(processors, tmp_path):
    controllers = [
        PID("x", "u", setpoint="sp", gain=1, integral_time=1, period=0.5),
        Schedule({"sp": Signal([0, 1], [0, 1])}, period=0.25),
        Task(lambda time, values: {"seen": values["x"]}, period=0.3, writes=["seen"]),
    ]
    options = {"until": 4, "processors": processors, "noise": 0.01}
    first = cosim.simulate(lag(), controllers, latency={"pid_u": "measured*1e4", "task": "uniform:0:0.4"}, **options)
    again = cosim.simulate(lag(), controllers, latency=cosim.replay(first), out=tmp_path / "run.nc", **options)
    assert signals_of(first).equals(signals_of(again))
    assert cosim.load(tmp_path / "run.nc").written.equals(first.written)
    for name in ("time", "time_plant", "time_sensor", "time_written"):
        assert (np.diff(first[name]) > 0).all()


def test_a_task_sees_the_latest_reading_that_has_arrived():
    watch = Task(lambda time, v: {} if np.isnan(v["x"]) else {"seen": v["x"]}, period=0.25, writes=["seen"])
    sensors = {"x": cosim.Sensor(period=0.5, delay=0.3, dropout=0.4)}
    run = cosim.simulate(lag(), [Schedule({"u": 1}, period=1), watch], until=8, sensors=sensors, noise=0.1)
    readings = run.y_sensor.dropna("time_sensor")
    seen = run.written.sel(written_name="seen").dropna("time_written")
    assert 2 < len(readings) < 17 and seen.time_written[0] == readings.time_sensor[0] + 0.5
    assert (
        seen.values == readings.sel(time_sensor=seen.time_written.values - 0.3, method="ffill").values.ravel()
    ).all()


def test_different_controllers_meet_the_same_noise():
    runs = [cosim.simulate(lag(), c, until=3, noise=0.1) for c in (RAMP, regulator(), Schedule({"u": 1}, period=1))]
    first, *others = (run.y.values - run.y_plant.sel(time_plant=run.time).values for run in runs)
    assert first.all() and all(other == pytest.approx(first) for other in others)


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (lambda: 1 / 0, "ZeroDivisionError"),
        (lambda: {"u": np.nan}, "NaN for 'u'"),
        (lambda: {"u": 9, "U": 1}, "'U'"),
        (lambda: {"u": [1, 2]}, "takes 1 number"),
        (lambda: {"u": "1"}, "takes 1 number"),
        (lambda: None, "a dict"),
    ],
)
def test_a_failed_job_holds_its_outputs(wrong, message):
    task = Task(lambda time, values: wrong() if time == 1 else {"u": time + 1}, period=1, writes=["u"])
    run = cosim.simulate(lag(), task, until=3)
    assert run.u.values.ravel().tolist() == [1, 1, 3, 4]
    assert (run.job_status[1], run.u_source[1], run.attrs["status"]) == ("failed", "held", "complete")
    assert message in run.job_message[1].item()
