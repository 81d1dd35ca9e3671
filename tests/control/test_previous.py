"""Earlier moves in costs and constraints, against enumeration and closed forms."""

import itertools

import numpy as np
import pytest

import cosim
from cosim import InputError, Signal, Soft, Var
from cosim.math import maximum, previous
from cosim.problems.stage import Stage

SCHEMES = [cosim.Plain(), cosim.Compensated(), cosim.AdvancedStep(), cosim.RealTimeIteration()]
PRICES = np.array([2.1, -6.3, 1.2, 2.45, 2.7, 0.6, -2.2, 3.1, -0.9, -1.35, 0.4, 2.9, -3.3, 0.8, 1.1, 1.3])
START_UP = 1.5
HORIZON = 5
SWITCH = cosim.Model(
    states={"hours": 0.0}, inputs={"on": Var(0, min=0, max=1, integer=True)}, ode=lambda v: {"hours": v.on}
)


def tank(**more):
    return cosim.Model(**{"states": {"h": 0.0}, "inputs": {"u": 0.0}, "ode": lambda v: {"h": v.u}} | more)


def filler(constraints, model=None, **options):
    """It sends as much as the constraints allow."""
    options = {"period": 1, "horizon": 4, "solver": "sqp"} | options
    return cosim.MPC(model or tank(), lambda v: -v.h, constraints=constraints, **options)


def ramp(v):
    return {f"ramp {n}": v.u - previous(v.u, n) <= 1 for n in (1, 2, 3)}


STAIRS = [1, 1, 1, 2, 2, 2, 3]


def stays_on(v):
    return {f"on {n}": v.on >= previous(v.on, n) - previous(v.on, n + 1) for n in (1, 2)}


def scheduler(**options):
    return cosim.MPC(
        SWITCH,
        lambda v: v.price * v.on + START_UP * maximum(v.on - previous(v.on), 0),
        parameters={"price": Signal(range(len(PRICES)), PRICES, known="ahead")},
        constraints=stays_on,
        period=1,
        horizon=HORIZON,
        **{"solver": "sqp"} | options,
    )


def best_moves(samples):
    """The closed loop that tries every sequence. No run of ones may end before it is three long."""
    sent = [0]
    for k in range(samples):
        costs = {}
        for plan in itertools.product((0, 1), repeat=HORIZON):
            text = "".join(map(str, [*sent, *plan]))
            if "010" not in text and "0110" not in text:
                starts = np.maximum(np.diff([sent[-1], *plan]), 0).sum()
                costs[plan] = PRICES[k : k + HORIZON] @ plan + START_UP * starts
        sent.append(min(costs, key=costs.get)[0])
    return sent[1:]


@pytest.mark.parametrize(
    ("latency", "options"),
    [(0, {}), (1e-6, {}), (0.3, {}), (0.3, {"solver": "gekko"}), (0.3, {"solver": "ipopt", "scheme": SCHEMES[2]})],
)
def test_each_move_with_a_minimum_on_time_and_a_start_up_cost_is_the_best_of_all_sequences(latency, options):
    expected = np.array(best_moves(11))
    assert np.abs(np.diff(expected, prepend=0)).sum() >= 3
    run = cosim.simulate(SWITCH, scheduler(**options), until=10, latency={"nlp": latency})
    assert run.u.values[:, 0].tolist() == expected.tolist()
    assert set(run.job_status.values) == {"ok"}
    assert not run.violation.any()
    # Half way through each period, that sample's move is in force.
    rates = run.stage_cost.sel(time_plant=np.arange(10) + 0.6, method="nearest")
    starts = np.maximum(np.diff(expected, prepend=0), 0)
    assert rates.values == pytest.approx((PRICES[:11] * expected + START_UP * starts)[:10])


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_ramp_over_several_samples_counts_the_moves_as_they_were_sent(scheme):
    timing = {"latency": {"nlp": [0.6, 0.1, 0.4], "update": 0.05}, "actuator_delay": 1.2}
    run = cosim.simulate(tank(), filler(ramp, scheme=scheme), until=6, **timing)
    assert run.u.values[:, 0] == pytest.approx(STAIRS, abs=1e-6)
    assert run.violation.max() < 1e-6


@pytest.mark.parametrize("scheme", SCHEMES[1:3])
def test_moves_that_are_sent_during_a_long_solve_count_too(scheme):
    run = cosim.simulate(tank(), filler(ramp, scheme=scheme, horizon=8), until=12, latency={"nlp": 1.5})
    assert run.violation.max() < 1e-6
    assert run.u.max() > 3.9


@pytest.mark.parametrize(
    "options",
    [
        {"solver": "gekko"},
        {"solver": "ipopt", "between_samples": True},
        {"move_blocks": [1, 3], "move_penalty": 1e-3, "rate_limit": 2},
        {"model": tank(delays={"late": ("u", 1.5)}, ode=lambda v: {"h": v.late})},
        {"model": tank(parameters={"k": 1.0}, ode=lambda v: {"h": v.k * v.u}), "uncertain": {"k": [0.5, 1.5]}},
        {"constraints": lambda v: [Soft(limit, 100) for limit in ramp(v).values()]},
        {"constraints": lambda v: [abs(v.u - previous(previous(v.u), 2)) <= 1]},
        {"end": 7},
    ],
)
def test_a_ramp_holds_beside_other_options(options):
    controller = filler(**{"constraints": ramp} | options)
    run = cosim.simulate(controller.model, controller, until=6, plans=True)
    assert run.u.values[:, 0] == pytest.approx(STAIRS, abs=1e-5)
    assert set(run.u_source.values) == {"solve"}


@pytest.mark.parametrize("solver", ["gekko", "ipopt", "sqp"])
def test_a_target_problem_takes_earlier_moves_to_be_the_steady_input(solver):
    lag = tank(ode=lambda v: {"h": v.u - v.h})

    def cost(v):
        return (v.h - 3) ** 2 + 0.01 * abs(v.u - previous(v.u)) + 0.5 * previous(v.u, 2) ** 2

    controller = cosim.MPC(lag, cost, constraints=ramp, period=1, horizon=4, terminal="target", solver=solver)
    run = cosim.simulate(lag, controller, until=1, optimum=True)
    best = cosim.steady_optimum(lag, cost, constraints=ramp, solver=solver)
    assert [run.u_target[0, 0], run.u_optimum[0, 0], best.inputs["u"]] == pytest.approx([2, 2, 2], abs=1e-5)


def test_modifiers_find_the_plants_optimum_beside_a_ramp():
    model = tank(inputs={"u": Var(0.0, min=-5, max=5)}, ode=lambda v: {"h": 3 * (v.u - v.h)})
    plant = tank(ode=lambda v: {"h": 3 * (2 * v.u - v.h)})
    controller = cosim.MPC(
        model,
        lambda v: v.u**2 - 2 * v.h + 0.1 * (v.u - previous(v.u, 2)) ** 2,
        constraints=ramp,
        estimator=cosim.OutputDisturbance(),
        modifiers=cosim.ExactGradients(),
        terminal="target",
        period=1,
        horizon=6,
        solver="sqp",
    )
    run = cosim.simulate(plant, controller, until=40)
    assert run.u[-1, 0] == pytest.approx(2, abs=0.01)
    assert run.violation.max() < 1e-6


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("before", [lambda v: v.before, lambda v: previous(v.u)])
def test_the_spelling_and_the_units_of_a_limit_on_moves_do_not_matter(before, unit):
    model = tank(inputs={"u": Var(0.0, min=-10 * unit, max=10 * unit)}, delays={"before": ("u", 1)})
    for constraints in (
        lambda v: [v.u <= before(v) + unit],
        lambda v: [v.u - before(v) <= unit],
        lambda v: [abs(before(v) - v.u) / unit <= 1],
        lambda v: [v.u - before(v) == unit],
    ):
        plan = cosim.optimal_plan(filler(constraints, model))
        assert plan.u.values[:, 0] / unit == pytest.approx([1, 2, 3, 4], abs=1e-5)


@pytest.mark.parametrize("solver", ["gekko", "ipopt", "sqp"])
@pytest.mark.parametrize("before", [lambda v: v.before, lambda v: previous(v.u)])
def test_a_one_norm_on_moves_stops_short_of_the_goal(before, solver):
    """One move of m costs 4 (m − 3)² + 8 m, which is least at 2."""
    model = tank(delays={"before": ("u", 1)})
    controller = cosim.MPC(
        model, lambda v: (v.u - 3) ** 2 + 8 * abs(v.u - before(v)), period=1, horizon=4, solver=solver
    )
    plan = cosim.optimal_plan(controller)
    assert plan.u.values[:, 0] == pytest.approx([2] * 4, abs=1e-5)
    assert plan.cost == pytest.approx(20, abs=1e-4)


@pytest.mark.parametrize("pair", [lambda v: (v.one, v.two), lambda v: (previous(v.u), previous(v.u, 2))])
def test_a_limit_on_the_past_alone_is_imposed_once_a_move_can_meet_it(pair):
    model = tank(inputs={"u": Var(0.0, max=9)}, delays={"one": ("u", 1), "two": ("u", 2)})
    controller = filler(lambda v: [pair(v)[0] - pair(v)[1] <= 1], model)
    state = controller.step(controller.step(controller.start(), {"h": 0}), {"h": 0}, applied={"u": 5})
    assert state.status == "ok"
    assert state.plan.u.values[:, 0] == pytest.approx([6, 7, 8, 9], abs=1e-6)


def test_vectors_and_terminal_conditions_may_name_earlier_moves():
    model = tank(inputs={"u": Var([0.0, 2.0])}, ode=lambda v: {"h": v.u.sum()})
    controller = filler(
        lambda v: [v.u - previous(v.u) <= [1, 2]],
        model,
        terminal_constraints=lambda v: [v.u[1] <= previous(v.u[1], 3)],
    )
    assert pytest.approx(np.array([[1, 2, 3, 4], [4, 6, 8, 4]]), abs=1e-6) == cosim.optimal_plan(controller).u.values.T


@pytest.mark.parametrize("scheme", SCHEMES[::2])
def test_a_stepped_controller_remembers_its_moves_and_holds_them_across_a_gap(scheme):
    controller = filler(ramp, scheme=scheme)
    state, moves = controller.start(), []
    for time in (0, 1, 2, 3, 6, 7):
        state = controller.prepare(controller.step(state, {"h": 0}, time=time))
        moves.append(state.inputs["u"])
    assert moves == pytest.approx([1, 1, 1, 2, 3, 3], abs=1e-6)


@pytest.mark.parametrize("plant", [tank(), tank(ode=None, step=lambda v: {"h": v.h + v.u}, period=1)])
@pytest.mark.parametrize("latency", [0, 0.3])
def test_a_run_charges_each_change_once_although_the_input_is_then_held(plant, latency):
    task = cosim.Task(lambda time, values: {"u": time + 1} if time in (0, 3) else {}, period=1, writes=["u"])
    run = cosim.simulate(plant, task, until=7, latency={"task": latency}, cost=lambda v: abs(v.u - previous(v.u)))
    assert run.accumulated_cost[-1] == pytest.approx(4)


def test_the_held_input_after_a_batch_is_no_change():
    run = cosim.simulate(tank(), filler(ramp, end=1), until=4, cost=lambda v: abs(v.u - previous(v.u)))
    assert run.accumulated_cost[-1] == pytest.approx(1)


def test_a_set_point_for_a_lower_loop_has_earlier_moves_too():
    plant = tank(inputs={"valve": 0.0}, ode=lambda v: {"h": v.valve})
    follower = cosim.Task(lambda time, values: {"valve": values["u"]}, period=0.5, writes=["valve"])
    run = cosim.simulate(plant, [filler(ramp), follower], until=6, cost=lambda v: v.u - previous(v.u, 2))
    assert run.u.sel(input="u").values == pytest.approx(STAIRS, abs=1e-6)
    assert run.accumulated_cost[-1] == pytest.approx(4, abs=1e-5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: filler(None, tank(ode=lambda v: {"h": previous(v.u)})), "In ode: previous.*use delays="),
        (lambda: filler(lambda v: [previous(v.h) <= 1]), "In constraints: previous.*not take a state"),
        (lambda: filler(lambda v: [previous(2 * v.u) <= 1]), "or an expression"),
        (lambda: filler(lambda v: [previous(v.u, 0) <= 1]), "at least 1, not 0"),
        (lambda: filler(lambda v: [previous(v.u, 1.5) <= 1]), "whole number"),
        (lambda: filler(lambda v: [previous(v.u, 10**12) <= 1]), "previous.*The limit is 2,000"),
    ],
)
def test_misuse_is_refused_with_its_cause(build, message):
    with pytest.raises(InputError, match=message):
        build()


@pytest.mark.parametrize(("slip", "source"), [(1e-3, "relaxed"), (0.5, "held")])
@pytest.mark.parametrize("options", [{}, {"uncertain": {"k": [0.5, 1.5]}}, {"end": 2}])
@pytest.mark.parametrize("kind", ["constraints", "terminal_constraints"])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_plan_that_misses_a_constraint_as_written_is_no_solve(monkeypatch, slip, source, options, kind):
    """The rows that the solver gets are made too lenient."""
    monkeypatch.setattr(Stage, "smooth", lambda self, rows: [[rows[i] - slip] for i in range(rows.numel())])
    model = tank(inputs={"u": Var(1.0, max=2)}, parameters={"k": 1.0}, ode=lambda v: {"h": v.k * v.u})
    limit = {"constraints": None, kind: lambda v: {"cap": v.u <= 1}}
    controller = filler(model=model, move_penalty=0.01, **limit, **options)
    run = cosim.simulate(model, controller, until=1)
    assert set(run.u_source.values) == {source}
    assert f"'cap' is violated by {slip:g}" in " ".join(run.job_message.values)


def test_a_limit_on_an_output_that_is_a_difference_of_moves_is_imposed():
    model = tank(delays={"before": ("u", 1)}, outputs={"h": lambda v: v.h, "jump": lambda v: 2 * v.u - 2 * v.before})
    plan = cosim.optimal_plan(filler(lambda v: [v.jump <= 2], model))
    assert plan.u.values[:, 0] == pytest.approx([1, 2, 3, 4], abs=1e-6)


@pytest.mark.parametrize("unit", [1e-7, 1e7])
@pytest.mark.parametrize("as_cost", [False, True])
def test_a_distance_from_the_mean_of_earlier_moves_is_found_in_any_units(unit, as_cost):
    def excess(v):
        return (v.u - sum(previous(v.u, n) for n in (1, 2, 3)) / 3) / unit - 1

    model = tank(ode=lambda v: {"h": v.u / unit})
    controller = filler(lambda v: [excess(v) <= 0], model)
    if as_cost:
        controller = cosim.MPC(model, lambda v: excess(v) ** 2, period=1, horizon=4, solver="sqp")
    assert cosim.optimal_plan(controller).u.values[:, 0] / unit == pytest.approx([1, 4 / 3, 16 / 9, 64 / 27])


def test_a_constraint_that_no_move_can_reach_gives_a_warning():
    with pytest.warns(RuntimeWarning, match="'old' within horizon=4.*at least 5"):
        filler(lambda v: {"old": previous(v.u, 4) <= 1})


def test_a_sweep_does_not_resume_after_the_price_of_a_move_has_changed(tmp_path):
    def study(price):
        def scenario():
            cost = lambda v: (v.h - 1) ** 2 + price * abs(v.u - previous(v.u))  # noqa: E731
            return cosim.Scenario(tank(), cosim.MPC(tank(), cost, period=1, horizon=2, solver="sqp"), until=1)

        return cosim.sweep(scenario, {}, seeds=1, out=tmp_path / "study", scheduler="synchronous")

    study(1.0)
    with pytest.raises(InputError, match="cost"):
        study(2.0)
