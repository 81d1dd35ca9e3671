import numpy as np
import pandas as pd
import pytest
from toys import lag, regulator

import cosim
from cosim import InputError, Signal, Var


@pytest.mark.parametrize("scheme", [cosim.Plain(), cosim.AdvancedStep(), cosim.RealTimeIteration()])
@pytest.mark.parametrize("modifiers", [None, cosim.Regression(every=3), cosim.RobustModifiers(every=3, noise=0.01)])
def test_stepping_by_hand_gives_the_inputs_of_a_simulation(scheme, modifiers):
    model = lag(0.5, ode=lambda v: {"x": v.gain * v.u - v.x - v.x**3 + v.load}).with_parameters(
        load=Signal([0, 4], [0, 0.2])
    )
    controller = regulator(
        model, estimator=cosim.OutputDisturbance(), modifiers=modifiers, scheme=scheme, move_penalty=0.1
    )
    run = cosim.simulate(model.with_parameters(gain=0.8), controller, until=12, noise=0.01)
    state, inputs = controller.start(), []
    for y in run.y.values.ravel():
        state = controller.step(controller.prepare(state), {"x": y})
        inputs.append(state.inputs["u"])
    assert inputs == pytest.approx(run.u.values.ravel(), abs=1e-6)


def test_a_state_never_changes():
    controller = regulator()
    start = controller.start()
    first, _, again = (controller.step(start, {"x": x}) for x in (0.2, 3.0, 0.2))
    assert (first.inputs, first.estimate, start.plan) == (again.inputs, {"x": 0.2}, None)
    assert first.plan.u[0] == first.inputs["u"]


def test_a_failed_step_gives_the_next_move_and_says_why():
    controller = regulator(lag(states={"x": Var(max=2)}), move_penalty=1)
    good = controller.step(controller.start(), {"x": 0.0})
    bad = controller.step(good, {"x": 100.0})
    assert (bad.status, bad.inputs["u"]) == ("failed", good.plan.u[1])
    assert "the bound of 'x' is violated" in bad.message


def test_live_signals_and_missing_measurements():
    controller = regulator(cost=cosim.Tracking({"x": 1.0}))
    state = controller.step(controller.start(), {"x": 0.0}, signals={"x setpoint": 2.0})
    assert controller.step(state, {"x": np.nan}).estimate["x"] == pytest.approx(2.0, abs=1e-3)


def test_mistakes():
    controller = regulator()
    for make, message in [
        (lambda: controller.step(controller.start(), {"X": 0}), "Did you mean 'x'"),
        (lambda: controller.step(controller.start(), {"x": "hot"}), "must be a finite number"),
        (lambda: controller.step(regulator().start(), {"x": 0}), "from this controller"),
        (
            regulator(estimator=cosim.OutputDisturbance(), modifiers=cosim.ExactGradients()).start,
            "only in cosim.simulate",
        ),
    ]:
        with pytest.raises(InputError, match=message):
            make()


@pytest.mark.parametrize(
    "gap",
    [np.float32("nan"), np.float16("nan"), pd.NA, np.ma.masked, np.ma.array([7], mask=True), np.array(np.nan, "f")],
)
def test_every_spelling_of_a_gap_is_a_missing_reading(gap):
    controller = regulator(lag(0.5))
    assert controller.step(controller.start(), {"x": gap}).inputs == controller.step(controller.start(), {}).inputs


def store(**more):
    return cosim.Model(**{"states": {"x": 0.0}, "inputs": {"u": 0.0}, "ode": lambda v: {"x": v.u}} | more)


@pytest.mark.parametrize("scheme", [cosim.Plain(), cosim.AdvancedStep(), cosim.RealTimeIteration()])
@pytest.mark.parametrize("first", [0, 2, 1.7e9 + 0.1])
def test_a_step_predicts_across_a_gap_and_reads_signals_at_its_time(scheme, first):
    """The set-point is the time since the first step, so each move is the distance to it one period on."""
    setpoint = Signal.from_function(lambda time: max(time - first, 0), known="ahead")
    controller = cosim.MPC(store(), cosim.Tracking({"x": setpoint}), period=1, horizon=6, scheme=scheme, solver="sqp")
    state, x, last = controller.start(), 0.0, 0.0
    for time in (0, 1, 4, 5.25, 5.5, 8.75):
        x += (time - last) * 0.5
        state = controller.step(controller.prepare(state), {}, applied={"u": 0.5}, time=first + time)
        assert state.estimate["x"] == pytest.approx(x, abs=1e-5)
        assert state.inputs["u"] == pytest.approx(time + 1 - x, abs=1e-5)
        last = time


def test_a_dead_time_runs_on_across_a_gap():
    model = store(delays={"late": ("u", 1.5)}, ode=lambda v: {"x": v.late})
    controller = cosim.MPC(model, cosim.Tracking({"x": 0}), period=1, horizon=4, move_penalty=1, solver="sqp")
    state = controller.start()
    for time, applied in ((0, 0), (0.75, 1), (1.0, 10), (4.25, 100)):
        state = controller.step(state, {}, applied={"u": applied}, time=time)
    assert state.estimate["x"] == pytest.approx(0.75 * 1 + 0.25 * 10 + 1.75 * 100)


@pytest.mark.parametrize("scheme", [cosim.Plain(), cosim.AdvancedStep()])
def test_a_batch_ends_by_the_clock(scheme):
    goal = lambda v: [v.x == 6]  # noqa: E731
    controller = cosim.MPC(
        store(), lambda v: v.u**2, terminal_constraints=goal, period=1, horizon=6, end=6, scheme=scheme, solver="sqp"
    )
    state = controller.step(controller.prepare(controller.start()), {"x": 0}, time=3)
    assert state.inputs["u"] == pytest.approx(2)
    state = controller.step(controller.prepare(state), {"x": 3}, time=5)
    assert state.inputs["u"] == pytest.approx(3)
    assert controller.step(state, {"x": 0}, time=9).inputs == state.inputs


@pytest.mark.parametrize(("time", "message"), [(1, "no later"), (np.nan, "time must"), (1e12, "The limit is")])
def test_a_time_that_cannot_follow_is_refused(time, message):
    controller = cosim.MPC(store(), cosim.Tracking({"x": 1}), period=1, horizon=2, solver="sqp")
    with pytest.raises(InputError, match=message):
        controller.step(controller.step(controller.start(), {"x": 0}, time=1), {"x": 0}, time=time)
