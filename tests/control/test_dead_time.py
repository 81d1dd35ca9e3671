"""Dead time in the controller's own model."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import least_squares

import cosim
from cosim import Signal, Var

slow = pytest.mark.slow
EXACT = cosim.Collocation(degree=5)


def tank(dead=2.4, start=0.2):
    return cosim.Model(
        states={"x": Var(start)},
        inputs={"u": Var(0.1, min=0, max=1.5)},
        ode=lambda v: {"x": -0.5 * v.x**2 + v.late},
        delays={"late": ("u", dead)},
    )


def controller(model, **options):
    defaults = {"horizon": 6, "period": 1.0, "move_penalty": 0.1, "solver": "sqp", "discretization": EXACT}
    return cosim.MPC(model, **{"cost": cosim.Tracking({"x": 1.2})} | defaults | options)


def moves(run):
    assert run.attrs["status"] == "complete"
    assert not (run.job_status == "failed").any(), run.job_message.values
    return run.u.values


def tank_after(x, u, duration):
    """The closed form of the Riccati equation."""
    rest = np.sqrt(2 * u)
    slope = np.tanh(rest * duration / 2) / rest if rest else duration / 2
    return (x + rest**2 * slope) / (1 + x * slope)


@pytest.fixture(scope="module")
def scipy_loop():
    def step(x, inputs):
        return tank_after(tank_after(x, inputs[-4], 0.4), inputs[-3], 0.6)

    def errors(plan, x, past):
        levels = [x := step(x, [*past, *plan[: k + 1]]) for k in range(6)]
        return np.concatenate((np.array(levels) - 1.2, np.sqrt(0.1) * np.diff([past[-1], *plan])))

    x, past = 0.2, [0.1] * 3
    for _ in range(8):
        tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-14)
        past.append(least_squares(errors, np.full(6, 0.7), "3-point", (0, 1.5), args=(x, past), **tight).x[0])
        x = step(x, past)
    return np.array(past[3:])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"solver": "ipopt"},
        pytest.param({"solver": "gekko"}, marks=slow),
        {"scheme": cosim.AdvancedStep()},
        pytest.param({"scheme": cosim.Compensated()}, marks=slow),
        pytest.param({"estimator": cosim.OutputDisturbance()}, marks=slow),
        {"estimator": cosim.Kalman(Q=0.01, R=0.01, Qd=0.01)},
        {"estimator": cosim.MovingHorizon(cosim.Kalman(Q=0.01, R=0.01), window=2, discretization=EXACT)},
        pytest.param({"estimator": cosim.DisturbanceKalmanState(cosim.Kalman(Q=0.01, R=0.01))}, marks=slow),
        pytest.param({"estimator_period": 0.5, "estimator": cosim.Kalman(Q=0.01, R=0.01)}, marks=slow),
        pytest.param({"discretization": cosim.Collocation(3, "legendre", 2)}, marks=slow),
    ],
)
def test_the_closed_loop_equals_one_written_with_scipy(options, scipy_loop):
    run = cosim.simulate(tank(), controller(tank(), **options), until=7)
    assert moves(run)[:, 0] == pytest.approx(scipy_loop, abs=2e-5)


def mixer(discrete=False):
    """Two inputs with their own dead times, a delayed measured disturbance, and an output that jumps."""

    def rates(v):
        return {"x": -0.4 * v.x + v.mixed + v.late_d, "w": -0.3 * v.w + 0.5 * v.late_b + 0.1 * v.later_a}

    steps = {"step": lambda v: {name: v[name] + rate for name, rate in rates(v).items()}, "period": 1.0}
    return cosim.Model(
        states={"x": Var(0.0), "w": Var(0.0)},
        inputs={"a": Var(0.1, min=-2, max=2), "b": Var(0.0, min=-2, max=2)},
        parameters={"d": Signal([0, 2], [0.0, 0.3], known="ahead")},
        algebraics={"mixed": Var(0.1)},
        residuals=lambda v: {"mixed": v.mixed - v.late_a * (1 + 0.1 * v.x)},
        outputs={"x": lambda v: v.x, "w": lambda v: v.w, "sum": lambda v: v.x + v.late_b + v.later_a + v.late_d},
        delays={"late_a": ("a", 0.7), "later_a": ("a", 2.0), "late_b": ("b", 1.25), "late_d": ("d", 1.5)},
        **(steps if discrete else {"ode": rates}),
    )


def mixing(discrete=False, **options):
    cost = cosim.Tracking({"sum": 1.0, "w": 0.5})
    options = {"discretization": None if discrete else EXACT, "estimator": cosim.OutputDisturbance()} | options
    return controller(mixer(discrete), cost=cost, **options)


@pytest.mark.parametrize("discrete", [False, True])
def test_a_batch_keeps_to_its_first_plan(discrete):
    mpc = mixing(discrete, end=6.0)
    plan, run = cosim.optimal_plan(mpc), cosim.simulate(mpc.model, mpc, until=6)
    assert moves(run)[:6] == pytest.approx(plan.u.values, abs=1e-5)
    assert np.abs(run.d_hat).max() < 1e-6
    total, w = (run.y.sel(output=name).values[1:] for name in ("sum", "w"))
    changes = np.diff(run.u.values[:6], axis=0, prepend=[[0.1, 0.0]])
    cost = ((total - 1) ** 2 + (w - 0.5) ** 2).sum() + 0.1 * (changes**2).sum()
    assert float(plan.cost) == pytest.approx(cost, abs=1e-6)


@pytest.mark.parametrize("scheme", [cosim.AdvancedStep(), pytest.param(cosim.RealTimeIteration(), marks=slow)])
def test_stepping_by_hand_equals_the_simulation(scheme):
    mpc = mixing(scheme=scheme)
    run, state = cosim.simulate(mpc.model, mpc, until=5), mpc.start()
    for y, u in zip(run.y.values, moves(run)):
        state = mpc.step(state, dict(zip(run.output.values, y)))
        assert list(state.inputs.values()) == pytest.approx(u, abs=1e-7)


def test_the_history_is_what_was_applied_and_the_signals_that_were_given():
    model = cosim.Model(
        states={"x": Var(0.0)},
        inputs={"u": Var(0.0)},
        parameters={"d": Signal([0], [0.0], known="now")},
        ode=lambda v: {"x": v.late_u + v.late_d},
        delays={"late_u": ("u", 1.25), "late_d": ("d", 0.5)},
    )
    mpc = controller(model)
    state = mpc.step(mpc.start(), {"x": 0.0}, applied={"u": 1.0}, signals={"d": 10.0})
    state = mpc.step(state, {}, applied={"u": 2.0}, signals={"d": 20.0})
    state = mpc.step(state, {}, applied={"u": 4.0}, signals={"d": 40.0})
    x = (1.25 * 1 + 0.75 * 2) + (1.5 * 10 + 0.5 * 20)
    assert state.estimate["x"] == pytest.approx(x)
    assert state.plan.x.values[0, 0] == pytest.approx(x + (0.25 * 2 + 0.75 * 4) + (0.5 * 20 + 0.5 * 40))


def test_inputs_that_arrive_between_samples_are_predicted_exactly():
    mpc = mixing()
    run = cosim.simulate(mpc.model, mpc, until=6, latency={"nlp": 0.3}, actuator_delay=0.15)
    assert np.ptp(moves(run)) > 0.1
    assert np.abs(run.d_hat).max() < 1e-6


def test_compensation_for_an_actuator_equals_a_longer_dead_time(scipy_loop):
    """The compensated horizon starts a period later, so one interval less ends at the same time."""
    mpc = controller(tank(1.4), scheme=cosim.Compensated(), horizon=5)
    run = cosim.simulate(tank(1.4), mpc, until=7, actuator_delay=1.0)
    assert moves(run)[:, 0] == pytest.approx(scipy_loop, abs=2e-5)


def test_a_cost_and_a_constraint_mean_the_delayed_value():
    wish = Signal([0, 4], [0.5, 1.0], known="ahead")
    mpc = controller(
        tank(2.0),
        cost=lambda v: (v.late - v.wish) ** 2,
        constraints=lambda v: [v.late <= 0.9],
        parameters={"wish": wish},
        move_penalty=0.0,
    )
    assert cosim.optimal_plan(mpc).u.values[:, 0] == pytest.approx([0.5, 0.5, 0.9, 0.9, 0.9, 0.9], abs=1e-6)


@pytest.mark.parametrize(
    "options, latency",
    [
        ({}, None),
        ({"scheme": cosim.AdvancedStep()}, {"nlp": 1.5}),
        pytest.param({"scheme": cosim.RealTimeIteration()}, {"nlp": 1.5}, marks=slow),
        pytest.param({"solver": "ipopt", "between_samples": True}, None, marks=slow),
        pytest.param({"solver": "gekko"}, None, marks=slow),
    ],
)
def test_a_constraint_waits_until_a_move_can_reach_it(options, latency):
    model = tank(start=5.0 if options.get("between_samples") else 3.0)
    mpc = controller(model, constraints=lambda v: [v.x <= 1.0], infeasible="fallback", **options)
    run = cosim.simulate(model, mpc, until=12, latency=latency)
    moves(run)
    assert set(run.u_source.values) <= {"solve", "update", "multi-step"}
    assert run.y.values[1, 0] > 1.2
    assert run.y.values[-3:, 0] == pytest.approx(1.0, abs=1e-3)


@pytest.mark.parametrize("terminal", [None, pytest.param("target", marks=slow)])
def test_moves_that_arrive_after_the_horizon_repeat_the_last_that_counts(terminal):
    plan = cosim.optimal_plan(controller(tank(), move_penalty=0.0, terminal=terminal, horizon=7))
    assert plan.u.values[-2:, 0] == pytest.approx([plan.u.values[-3, 0]] * 2, abs=1e-6)
    assert plan.x.values[-1, 0] == pytest.approx(1.2, abs=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"control_horizon": 3, "scheme": cosim.AdvancedStep()}, marks=slow),
        pytest.param({"solver": "gekko"}, marks=slow),
    ],
)
def test_a_terminal_equality_leaves_no_offset_from_the_economic_optimum(options):
    """At rest u = x²/2, so the cost is least at x = 1."""
    mpc = controller(tank(start=0.8), cost=lambda v: v.u - v.x, terminal="equality", move_penalty=1.0, **options)
    assert moves(cosim.simulate(mpc.model, mpc, until=14))[-1, 0] == pytest.approx(0.5, abs=1e-5)


def test_the_target_follows_a_state_that_only_a_delayed_signal_drives():
    model = cosim.Model(
        states={"x": Var(0.0), "load": Var(0.0)},
        inputs={"u": Var(0.0)},
        parameters={"d": Signal([0, 1], [0.0, 1.0], known="ahead")},
        ode=lambda v: {"x": v.u - v.x - v.load, "load": v.late_d},
        delays={"late_d": ("d", 1.5)},
    )
    run = cosim.simulate(model, controller(model, terminal="target"), until=1)
    assert run.x_target.values[:, 1] == pytest.approx([3.5, 4.5])


@slow
def test_modifiers_find_the_optimum_of_a_plant_with_another_gain():
    def process(gain):
        return replace(tank(), ode=lambda v: {"x": -v.x + gain * v.late})

    mpc = controller(
        process(1.0),
        cost=lambda v: v.u**2 - v.x,
        estimator=cosim.OutputDisturbance(),
        modifiers=cosim.Broyden(every=15),
        terminal="equality",
        horizon=12,
    )
    assert moves(cosim.simulate(process(1.6), mpc, until=150))[-1, 0] == pytest.approx(0.8, abs=1e-3)


def test_a_transfer_function_with_dead_time_equals_its_sampled_form():
    channels = {"x": {"u": ([2.0], [3.0, 1.0], 1.3)}}
    plant, sampled = cosim.transfer_functions(channels), cosim.transfer_functions(channels, period=1.0)
    runs = [
        cosim.simulate(plant, controller(model, discretization=method, estimator=cosim.OutputDisturbance()), until=5)
        for model, method in ((plant, EXACT), (sampled, None))
    ]
    assert moves(runs[0]) == pytest.approx(moves(runs[1]), abs=1e-6)


@pytest.mark.parametrize(
    "dead, options, message",
    [
        (6.0, {}, "'u' acts after a dead time of 6 periods"),
        (5.5, {"terminal": "equality"}, "leaves no move"),
        (2500, {"horizon": 2600}, "2,501 states"),
    ],
)
def test_a_dead_time_that_is_too_long_is_refused(dead, options, message):
    with pytest.raises(cosim.InputError, match=message):
        controller(tank(dead), **options)


@pytest.mark.parametrize("modifiers", [cosim.ExactGradients(), cosim.Broyden(every=5)], ids=["exact", "broyden"])
def test_modifiers_do_not_impose_a_bound_within_the_dead_time(modifiers):
    """The state is above its bound until the first move arrives. Modifiers are still zero, so they change no move."""
    model = cosim.Model(
        states={"x": Var(2.0, max=1)},
        inputs={"u": Var(0.0, min=-5, max=5)},
        ode=lambda v: {"x": v.late - 0.3 * v.x},
        delays={"late": ("u", 1.5)},
    )
    options = {"period": 1, "horizon": 4, "estimator": cosim.OutputDisturbance(), "solver": "sqp"}
    plain = cosim.MPC(model, lambda v: (v.x - 2) ** 2 + 0.1 * v.u**2, **options)
    expected, found = (cosim.simulate(model, mpc, until=1) for mpc in (plain, replace(plain, modifiers=modifiers)))
    assert found.u_source[0] == "solve"
    assert found.u.values[0] == pytest.approx(expected.u.values[0], abs=1e-6)
