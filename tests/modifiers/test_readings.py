"""Modifiers with late, lost and slow readings, and with jobs that take long or fail."""

import numpy as np
import pytest

import cosim
from cosim import Sensor


def tank(slope):
    """The best feed equals the slope, and the modifier is the difference of two tanks' slopes."""
    return cosim.Model(
        states={"y": 1.0, "c": 1.0},
        inputs={"feed": cosim.Var(1.0, min=0, max=3)},
        ode=lambda v: {"y": 3 * (slope * v.feed - v.y), "c": 3 * (v.feed - v.c)},
    )


def controller(method):
    return cosim.MPC(
        tank(1),
        lambda v: v.feed**2 / 2 - v.y,
        period=1,
        horizon=3,
        terminal="target",
        solver="sqp",
        estimator=cosim.OutputDisturbance(),
        modifiers=method,
    )


# The threshold keeps what is left of a transient from being divided by a tiny move.
BROYDEN = controller(cosim.Broyden(every=4, gain=1, threshold=0.1))
CONDITIONS = {
    "late": {"sensors": {"y": Sensor(delay=2)}},
    "later than an update": {"sensors": {"y": Sensor(delay=9.5)}},
    "slow": {"sensors": {"y": Sensor(period=11)}},
    "never together or at a sample": {"sensors": {"y": Sensor(period=3.01), "c": Sensor(period=4.99)}},
    "lost": {"sensors": {"y": Sensor(dropout=0.5), "c": Sensor(dropout=0.5)}},
    "back after an outage": {"sensors": {"c": Sensor(outages=[(5, 25)])}},
    "a job of nearly one update": {"latency": {"modifiers": 3.5}},
    "late, after a job of half an update": {"sensors": {"y": Sensor(delay=0.5)}, "latency": {"modifiers": 1.5}},
    "a job of three updates": {"latency": {"modifiers": 12}},
}


@pytest.mark.parametrize("name", CONDITIONS)
def test_the_first_estimate_is_the_true_modifier(name):
    run = cosim.simulate(tank(2), BROYDEN, until=52, **CONDITIONS[name])
    assert run.modifier_raw.values[run.modifier_accepted.values][0, :, 0] == pytest.approx([1, 0], abs=0.02)
    assert run.u[-1] == pytest.approx(2, abs=0.02)


@pytest.mark.parametrize(
    "method", [cosim.Regression(every=4, gain=1), cosim.RobustModifiers(every=4, noise=0.001), cosim.ExactGradients()]
)
def test_every_method_finds_the_optimum_with_readings_later_than_an_update(method):
    run = cosim.simulate(tank(2), controller(method), until=64, sensors={"y": Sensor(delay=5)})
    assert run.u[-1] == pytest.approx(2, abs=0.05)


def probed(run):
    return run.time.values[run.u_source == "probe"].tolist()


def test_a_probe_ends_when_an_analyser_fails_and_the_run_says_so():
    with pytest.warns(RuntimeWarning, match="modifiers had no measurement"):
        run = cosim.simulate(tank(2), BROYDEN, until=32, sensors={"c": Sensor(outages=[(5, 99)])})
    assert probed(run) == list(range(4, 12))

    state = BROYDEN.start()
    for time, (y, c), u in zip(run.time.values, run.y.values, run.u.values):
        state = BROYDEN.step(state, {"y": y, "c": c if time < 5 else None})
        assert state.inputs["feed"] == pytest.approx(u[0], abs=1e-6)


def test_readings_that_never_arrive_start_no_probe_and_the_run_says_so():
    with pytest.warns(RuntimeWarning, match="modifiers had no measurement"):
        run = cosim.simulate(tank(2), BROYDEN, until=12, sensors={"c": Sensor(delay=99)})
    assert not probed(run)


def test_the_robust_method_says_that_one_output_was_never_read():
    mpc = controller(cosim.RobustModifiers(every=4, noise=0.001))
    with pytest.warns(RuntimeWarning, match="modifiers had no measurement"):
        cosim.simulate(tank(2), mpc, until=12, sensors={"y": Sensor(dropout=1)})


def test_aborted_jobs_end_a_probe():
    run = cosim.simulate(tank(2), BROYDEN, until=24, latency={"modifiers": [0] + [5] * 9}, overrun="abort")
    assert probed(run) == list(range(4, 12))


def test_a_model_without_a_gain_is_never_probed_and_the_run_says_so():
    inputs = {name: cosim.Var(1.0, min=0, max=3) for name in "ab"}
    drum = cosim.Model(states={"y": 1.0, "h": 1.0}, inputs=inputs, ode=lambda v: {"y": v.a - v.y, "h": v.a - v.b})
    mpc = cosim.MPC(
        drum,
        lambda v: (v.h - 1) ** 2 + (v.y - 1) ** 2,
        period=1,
        horizon=3,
        solver="sqp",
        estimator=cosim.Tatjewski(cosim.Kalman(Q=1, R=0.01)),
        modifiers=cosim.Broyden(every=4, estimate="gradient"),
    )
    with pytest.warns(RuntimeWarning, match="Most modifier jobs failed"):
        run = cosim.simulate(drum, mpc, until=16)
    assert not probed(run)
    assert np.isfinite(run.u).all()
