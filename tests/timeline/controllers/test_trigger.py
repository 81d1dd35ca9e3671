"""Event-triggered MPC solves only when its plan no longer fits."""

import numpy as np
import pytest
from timeline.linear_loops import Loop, acting, assert_close, states
from toys import jobs, lag, regulator

import cosim
from cosim import InputError, Link, Signal

LOOP = Loop(a=0.95, horizon=5)
STEPS = 20
THRESHOLD = 0.15
LOADS = np.array([0.4 * (k == 2) + 0.06 * (k >= 12) for k in range(STEPS + 1)])


def triggered_loop(delay=0):
    """The states, and the samples with a solve. The controller predicts across a delay of whole periods."""
    x = [LOOP.start]
    u = [0.0] * delay
    solves = []
    moves = planned = ()
    for k in range(STEPS + 1):
        predicted = x[k]
        for move in u[k:]:
            predicted = LOOP.step(predicted, move)
        if len(moves) == 0 or abs(predicted - planned[0]) > THRESHOLD:
            moves, planned = LOOP.plan(predicted)
            solves.append(k)
        u.append(moves[0])
        moves = moves[1:]
        planned = planned[1:]
        x.append(LOOP.step(x[k], u[k], LOADS[k]))
    return x[:-1], solves


def solve_times(run):
    return jobs(run, "nlp").job_release.values.tolist()


@pytest.mark.parametrize(
    ("scheme", "timing", "delay"),
    [
        (cosim.Plain(), {}, 0),
        (cosim.Compensated(), {}, 0),
        (cosim.Compensated(), {"latency": {"nlp": 1}}, 1),
        (cosim.Compensated(), {"latency": {"nlp": 0.3}, "actuator_delay": 0.7}, 1),
        (cosim.Compensated(), {"latency": {"nlp": 0.3}, "publish": {"nlp": "deadline"}}, 1),
        (cosim.Compensated(), {"latency": {"estimator": 0.2, "nlp": 0.3}, "links": {"u": Link(delay=1.5)}}, 2),
    ],
)
def test_a_solve_follows_a_deviation_or_the_plans_end(scheme, timing, delay):
    run = cosim.simulate(LOOP.plant(LOADS), LOOP.mpc(trigger={"x": THRESHOLD}, scheme=scheme), until=STEPS, **timing)
    x, solves = triggered_loop(delay)
    assert 4 < len(solves) < 10
    assert run.u_source.values.tolist() == ["solve" if k in solves else "plan" for k in range(STEPS + 1)]
    assert np.floor(solve_times(run)).tolist() == solves
    assert_close(states(run), x)


def test_a_loop_of_ones_own_is_triggered_alike():
    mpc = LOOP.mpc(trigger={"x": THRESHOLD})
    state = mpc.start()
    x = [LOOP.start]
    for k in range(STEPS):
        state = mpc.step(state, {"x": x[k]})
        x.append(LOOP.step(x[k], state.inputs["u"], LOADS[k]))
    assert_close(x, triggered_loop()[0])


def test_under_plain_only_a_solved_move_waits_for_the_latency():
    run = cosim.simulate(lag(), regulator(trigger={"x": 10}, horizon=3), until=4, latency={"nlp": 0.4}, plans=True)
    moves = run.u_plan.values[:, :, 0]
    assert solve_times(run) == [0, 3]
    assert_close(acting(run, [0.39, 0.4, 1, 2, 3.39, 3.4]), [0, *moves[0, :3], moves[0, 2], moves[3, 0]])


@pytest.mark.parametrize("scheme", [cosim.Plain(), cosim.Compensated()])
def test_a_threshold_of_zero_under_noise_is_periodic_mpc(scheme):
    options = {"until": 6, "noise": 0.05, "latency": {"nlp": 0.3}}
    always = cosim.simulate(lag(), regulator(scheme=scheme, trigger={"x": 0}), **options)
    assert_close(always.u, cosim.simulate(lag(), regulator(scheme=scheme), **options).u)


@pytest.mark.parametrize(("known", "expected"), [("now", [0, 3, 8]), ("ahead", [0, 5])])
def test_a_set_point_fires_the_trigger_only_if_the_plan_did_not_foresee_it(known, expected):
    mpc = LOOP.mpc(goal=Signal([0, 3], [0, 1], known=known), trigger={"x": 10})
    assert solve_times(cosim.simulate(LOOP.model(), mpc, until=9)) == expected


def test_a_written_value_fires_the_trigger_only_when_it_changes():
    task = cosim.Task(lambda time, _: {"w": 0.01 * (time >= 2)}, period=1, writes=["w"])
    assert solve_times(cosim.simulate(LOOP.model(), [LOOP.mpc(trigger={"x": 10}), task], until=9)) == [0, 2, 7]


def test_a_disturbance_estimate_fires_the_trigger():
    """This estimator puts the whole error into the disturbance, so its state never leaves the plan."""
    mpc = LOOP.mpc(trigger={"x": THRESHOLD}, estimator=cosim.OutputDisturbance(gain=1.0))
    run = cosim.simulate(LOOP.plant(LOADS), mpc, until=7)
    assert solve_times(run) == [0, 3]
    assert_close(run.u[3], LOOP.move(run.x_hat.values[3, 0], goal=-0.4))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"trigger": {"y": 0.1}}, "trigger.*'y'"),
        ({"trigger": {}}, "at least one"),
        ({"trigger": 0.1}, "trigger"),
        ({"trigger": {"x": -1}}, "trigger"),
        ({"trigger": {"x": 1}, "scheme": cosim.AdvancedStep()}, "Plain or Compensated"),
        ({"trigger": {"x": 1}, "scheme": cosim.RealTimeIteration()}, "Plain or Compensated"),
    ],
)
def test_an_impossible_trigger_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        regulator(**options)


@pytest.mark.parametrize(
    ("scheme", "latency"),
    [
        (cosim.Plain(), {"estimator": 0.6, "nlp": 0.6}),
        (cosim.Plain(), {"estimator": 1.0, "nlp": 0.2}),
        (cosim.Compensated(), {"estimator": 0.6, "nlp": 0.6}),
        (cosim.Compensated(), {"estimator": 1.0, "nlp": 0.2}),
    ],
)
def test_a_plan_is_followed_move_by_move_when_its_estimate_was_slow(scheme, latency):
    store = cosim.Model(states={"x": 1.0}, inputs={"u": 0.0}, ode=lambda v: {"x": v.u})
    cost = cosim.Tracking({"x": 0.0}, input_weights=3)
    mpc = cosim.MPC(store, cost, period=1, horizon=6, scheme=scheme, trigger={"x": 10}, solver="sqp")
    run = cosim.simulate(store, mpc, until=4, latency=latency, plans=True)
    assert run.u_source.values.tolist() == ["solve", *["plan"] * 4]
    assert run.u.values == pytest.approx(run.u_plan.values[0, :5])
