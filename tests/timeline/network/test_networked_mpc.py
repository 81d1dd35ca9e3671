"""An MPC whose commands or readings cross a link, against recursions that are written out here."""

import numpy as np
import pytest
from timeline.linear_loops import Loop, acting, assert_close, counter, integrator, states
from toys import lag, regulator

import cosim
from cosim import Link
from cosim.math import previous

LOOP = Loop()
STEPS = 16
LOADS = 0.25 * np.sin(1.7 * np.arange(STEPS + 1))
# The second run of losses outlasts a plan.
LOST = [k in (1, 2, 6, 7, 8, 9, 10, 13) for k in range(STEPS + 1)]
DELAYS = [1, 0, 3, 1, 0, 2, 5, 0, 1]


@pytest.mark.parametrize("missing", ["hold", 0.1, "plan"])
@pytest.mark.parametrize("delays", [[0], [2], DELAYS], ids=str)
def test_the_actuator_fills_in_for_lost_and_late_commands(missing, delays):
    link = Link(delay=delays, loss=LOST, missing=missing)
    run = cosim.simulate(LOOP.plant(LOADS), LOOP.mpc(), until=STEPS, links={"u": link})
    x = [LOOP.start]
    u = 0.0
    for k in range(STEPS):
        due = [sent for sent in range(k + 1) if sent + delays[sent % len(delays)] <= k]
        newest = max((sent for sent in due if missing == 0.1 or not LOST[sent]), default=None)
        if newest is not None:
            moves, _ = LOOP.plan(x[newest])
            if missing != "plan":
                u = missing if LOST[newest] else moves[0]
            elif k - newest < LOOP.horizon:
                u = moves[k - newest]
        x.append(LOOP.step(x[k], u, LOADS[k]))
    assert_close(states(run), x)


@pytest.mark.parametrize("missing", ["hold", 0])
def test_the_stationary_cost_under_random_loss_is_that_of_the_markov_jump_system(missing):
    """The second moments of (x, last u), one for each state of Gilbert's chain, solve a linear equation."""
    loss = 0.4
    burst = 2.5
    gain = 0.5
    steps = 3000
    noise = cosim.Signal.uniform(-1, 1, period=1)
    plant = Loop(a=0.4, b=1.0, start=0.0).model(noise)
    task = cosim.Task(lambda _, v: {"u": -gain * v["x"]}, period=1, writes=["u"], reads=["x"])
    links = {"u": Link(loss=loss, burst=burst, missing=missing)}
    run = cosim.simulate(plant, task, until=steps, links=links, cost=lambda v: v.x**2 + v.u**2)

    held = float(missing == "hold")
    modes = [np.array([[0.4 - gain, 0], [-gain, 0]]), np.array([[0.4, held], [0, held]])]
    begins = loss / (1 - loss) / burst
    chain = np.array([[1 - begins, begins], [1 / burst, 1 - 1 / burst]])
    propagation = np.block([[chain[i, j] * np.kron(modes[i], modes[i]) for i in (0, 1)] for j in (0, 1)])
    moments = np.linalg.solve(np.eye(8) - propagation, np.kron([1 - loss, loss], [1 / 3, 0, 0, 0]))
    expected = np.trace(moments.reshape(2, 2, 2).sum(axis=0))

    batches = np.diff(run.accumulated_cost.sel(time_plant=np.arange(0, steps + 1, 100))) / 100
    standard_error = batches.std(ddof=1) / np.sqrt(len(batches))
    assert standard_error < 0.05 * expected
    assert_close(batches.mean(), expected, 4 * standard_error)


@pytest.mark.parametrize("missing", ["hold", 0.1, "plan"])
@pytest.mark.parametrize("acknowledged", [True, False])
def test_an_estimator_uses_the_input_that_acted_only_if_it_is_acknowledged(acknowledged, missing):
    """With no readings at all, the estimate is the model's response to the inputs that the controller believes in."""
    links = {"u": Link(loss=LOST, missing=missing, acknowledged=acknowledged), "x": Link(loss=1)}
    run = cosim.simulate(LOOP.model(), LOOP.mpc(), until=STEPS, links=links)
    ideal = [LOOP.start]
    for _ in range(STEPS):
        ideal.append(LOOP.step(ideal[-1], LOOP.move(ideal[-1])))
    assert_close(run.x_hat[:, 0], states(run) if acknowledged else ideal)
    assert np.abs(states(run) - ideal).max() > 1e-3


def test_the_controller_does_not_learn_of_a_loss_before_the_command_would_have_acted():
    mpc = LOOP.mpc(scheme=cosim.Compensated())
    sent = [
        cosim.simulate(LOOP.model(), mpc, until=5, links={"u": Link(delay=2, loss=[False, lost, *[False] * 4])}).u[:, 0]
        for lost in (False, True)
    ]
    assert_close(sent[0][:3], sent[1][:3])
    assert abs(sent[0][3] - sent[1][3]) > 0.01


@pytest.mark.parametrize("acknowledged", [True, False])
@pytest.mark.parametrize("missing", ["hold", "plan"])
@pytest.mark.parametrize("way", [{"delay": 2}, {"delay": 1, "bus": cosim.Bus(1)}], ids=["delay", "bus"])
def test_compensated_is_a_predictor_across_a_fixed_delay(way, missing, acknowledged):
    links = {"u": Link(missing=missing, acknowledged=acknowledged, **way)}
    run = cosim.simulate(LOOP.plant(LOADS), LOOP.mpc(scheme=cosim.Compensated()), until=STEPS, links=links)
    x = [LOOP.start]
    u = [0.0, 0.0]
    for k in range(STEPS):
        u.append(LOOP.move(LOOP.step(LOOP.step(x[k], u[k]), u[k + 1])))
        x.append(LOOP.step(x[k], u[k], LOADS[k]))
    assert_close(states(run), x)


def test_compensated_expects_the_median_of_the_last_five_delays_that_it_has_learnt_of():
    delays = np.array([0.3, 0.5, 0.1, 0.9, 0.2, 0.8, 0.7, 0.4, 0.6, 0.15])
    lost = np.arange(10) == 5
    links = {"u": Link(delay=delays, loss=lost)}
    run = cosim.simulate(lag(), regulator(scheme=cosim.Compensated()), until=9, links=links, plans=True)
    learnt = [sorted(delays[:k][~lost[:k]][-5:]) for k in range(1, 10)]
    assert_close(run.plan_time.sel(stage=0) - run.time, [0, *(last[len(last) // 2] for last in learnt)])


@pytest.mark.parametrize("actuator_delay", [0, 0.3])
def test_a_compensated_plan_is_played_on_its_own_times(actuator_delay):
    links = {"u": Link(delay=0.4, loss=[False, *[True] * 9], missing="plan")}
    timing = {"latency": {"nlp": 0.2}, "actuator_delay": actuator_delay, "links": links}
    run = cosim.simulate(lag(), regulator(scheme=cosim.Compensated(), horizon=3), until=5, plans=True, **timing)
    times = 0.6 + actuator_delay + np.arange(4)
    moves = run.u_plan.values[0, :3, 0]
    assert_close(acting(run, times), [*moves, moves[-1]])
    assert_close(acting(run, times - 0.01), [0, *moves])


def test_a_kalman_filter_uses_each_reading_that_has_arrived_at_the_time_it_was_taken():
    def run_with(**options):
        mpc = Loop(a=0.9, b=0.0).mpc(estimator=cosim.Kalman(Q=0.2, R=0.3, P0=1.0))
        return cosim.simulate(Loop(a=0.9, b=0.0).plant(LOADS), mpc, until=STEPS, noise=0.2, **options)

    run = run_with(links={"x": Link(delay=DELAYS, loss=LOST)})
    readings = run_with().y.values[:, 0]
    expected = []
    for now in range(STEPS + 1):
        mean = LOOP.start
        variance = 1.0
        for k in range(now + 1):
            if k:
                mean *= 0.9
                variance = 0.81 * variance + 0.2
            if not LOST[k] and k + DELAYS[k % len(DELAYS)] <= now:
                gain = variance / (variance + 0.3)
                mean += gain * (readings[k] - mean)
                variance *= 1 - gain
        expected.append(mean)
    assert_close(run.x_hat[:, 0], expected)


@pytest.mark.parametrize(
    "limit", [{"rate_limit": 0.1}, {"constraints": lambda v: [v.u - previous(v.u) <= 0.1]}], ids=["rate", "previous"]
)
def test_a_limit_on_moves_counts_from_the_move_that_was_sent(limit):
    mpc = regulator(integrator(), cost=lambda v: (v.x - 100) ** 2, horizon=2, **limit)
    run = cosim.simulate(integrator(), mpc, until=5, links={"u": Link(loss=[False, True, True])})
    assert_close(run.u[:, 0], 0.1 * np.arange(1, 7))
    assert_close(acting(run, range(5)), [0.1, 0.1, 0.1, 0.4, 0.4])


@pytest.mark.parametrize("delay", [0.4, 1.4])
def test_a_cost_of_moves_is_scored_alike_over_a_link_and_a_slow_actuator(delay):
    task = cosim.Task(lambda time, _: {"u": time + 1} if time % 3 == 0 else {}, period=1, writes=["u"])
    options = {"until": 9, "cost": lambda v: (v.u - previous(v.u)) ** 2}
    for way in ({"actuator_delay": delay}, {"links": {"u": Link(delay=delay)}}):
        # The steps of 1, 3 and 3 each count for one period.
        assert_close(cosim.simulate(integrator(), task, **options | way).accumulated_cost[-1], 19)


def test_a_cost_of_moves_scores_the_steps_that_the_plant_has_seen():
    links = {"u": Link(loss=[False, True, True])}
    run = cosim.simulate(integrator(), counter(), until=9, links=links, cost=lambda v: (v.u - previous(v.u)) ** 2)
    assert_close(run.accumulated_cost[-1], 1**2 + 3**2 + 3**2)


def test_a_cost_of_moves_scores_the_steps_of_a_buffered_plan():
    links = {"u": Link(loss=LOST, missing="plan")}
    options = {"until": STEPS, "links": links, "cost": lambda v: (v.u - previous(v.u)) ** 2}
    run = cosim.simulate(LOOP.plant(LOADS), LOOP.mpc(), **options)
    assert_close(run.accumulated_cost[-1], np.sum(np.diff(acting(run, range(STEPS)), prepend=0) ** 2))


@pytest.mark.parametrize("faster", [{}, {"a": cosim.Link(delay=0.4)}, {"a": cosim.Link(delay=0.4, acknowledged=False)}])
def test_compensated_holds_a_faster_input_back_until_the_slowest_acts(faster):
    """Both stores are emptied within the period that begins when the slower input can first act."""
    stores = cosim.Model(states={"x": 1.0, "y": 2.0}, inputs={"a": 0.0, "b": 0.0}, ode=lambda v: {"x": v.a, "y": v.b})
    cost = cosim.Tracking({"x": 0.0, "y": 0.0})
    mpc = cosim.MPC(stores, cost, period=1, horizon=3, scheme=cosim.Compensated(), solver="sqp")
    run = cosim.simulate(stores, mpc, until=6, latency={"nlp": 0.1}, links=faster | {"b": cosim.Link(delay=1.5)})
    left = np.clip(2.6 - run.time_plant.values, 0, 1)
    assert run.x_plant.values == pytest.approx(np.outer(left, [1, 2]), abs=1e-6)
