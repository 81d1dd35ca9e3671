"""Integer inputs, against SciPy's `milp` and against trying every schedule."""

import itertools

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

import cosim
from cosim import InputError, Signal, Var
from cosim.solvers.gekko import backend as gekko

slow = pytest.mark.slow
SWITCH = Var(0, min=0, max=1, integer=True)


def first_plan(controller):
    planner = controller._planner()
    return planner.solve(planner.situation(planner.initial, 0.0, 0.0, planner.model.inputs.initial), None, 0)


def schedule(seed, n, **options):
    """A leaking tank with random prices and demand: its controller, the prices, and the limits on the schedule."""
    random, k = np.random.default_rng(seed), np.arange(n)
    price, demand, kept = random.uniform(1, 3, n), random.uniform(0.2, 0.7, n), random.uniform(0.9, 1)
    model = cosim.Model(
        states={"h": Var(1.0, min=0.5, max=2.5)},
        inputs={"on": SWITCH},
        parameters={"demand": Signal(k, demand, known="ahead")},
        step=lambda v: {"h": kept * v.h + v.on - v.demand},
        period=1,
    )
    prices = {"price": Signal(k, price, known="ahead")}
    controller = cosim.MPC(model, lambda v: v.price * v.on, parameters=prices, horizon=n, **options)
    response = np.tril(kept ** (k[:, None] - k))
    idle = kept ** (k + 1) - response @ demand
    return controller, price, LinearConstraint(response, 0.5 - idle, 2.5 - idle)


def cheapest(price, limits):
    return milp(price, constraints=limits, integrality=1, bounds=Bounds(0, 1), options={"mip_rel_gap": 0}).x.round()


def tank(outflow=0.5, **inputs):
    return cosim.Model(
        states={"h": Var(1.0, min=0, max=4)},
        inputs={"pumps": Var(0, min=0, max=3, integer=True)} | inputs,
        step=lambda v: {"h": (1 - outflow) * v.h + 0.7 * v.pumps + (v.trim if inputs else 0)},
        period=1,
    )


def cost(v):
    return (v.h - 2.5) ** 2 + 0.1 * v.pumps


@pytest.mark.parametrize(
    ("solver", "seed", "n"),
    [("gekko", 100, 6), ("ipopt", 101, 6), ("sqp", 102, 6)]
    + [pytest.param(solver, seed, 10, marks=slow) for solver in ("gekko", "sqp") for seed in range(200, 204)],
)
def test_a_schedule_equals_milp_and_nothing_is_printed(solver, seed, n, capfd):
    controller, price, limits = schedule(seed, n, solver=solver)
    plan = first_plan(controller)
    assert plan.moves[:, 0].tolist() == cheapest(price, limits).tolist()
    assert plan.solver.startswith(f"highs + {solver}")
    assert not plan.note and plan.residual() < 1e-6
    assert capfd.readouterr() == ("", "")


def test_integers_are_searched_where_gekko_cannot_run(monkeypatch):
    monkeypatch.setattr("cosim.solvers.gekko.process.ships_with_ipopt", lambda: False)
    controller, price, limits = schedule(103, 4)
    with pytest.warns(RuntimeWarning, match="GEKKO cannot be used"):
        plan = first_plan(controller)
    assert plan.solver == "highs + ipopt"
    assert plan.moves[:, 0].tolist() == cheapest(price, limits).tolist()


def test_a_poor_proposal_of_apopt_is_not_used(monkeypatch):
    def idle(self, guess, budget):
        return gekko.Solution(guess, "gekko (apopt)")

    monkeypatch.setattr(gekko.Gekko, "propose_integers", idle)
    assert cosim.steady_optimum(tank(), cost).inputs == {"pumps": 2}


@pytest.mark.parametrize("solver", ["sqp", pytest.param("ipopt", marks=slow), pytest.param("gekko", marks=slow)])
def test_rate_limits_and_held_moves_give_the_best_of_all_schedules(solver):
    def total(moves):
        levels = itertools.accumulate(moves, lambda h, u: 0.5 * h + 0.7 * u, initial=1.0)
        return sum((h - 2.5) ** 2 + 0.1 * u for h, u in zip(levels, moves))

    allowed = [[*u, u[-1], u[-1]] for u in itertools.product(range(4), repeat=3) if max(abs(np.diff([0, *u]))) <= 1]
    plan = first_plan(cosim.MPC(tank(), cost, horizon=5, control_horizon=3, rate_limit=1.5, solver=solver))
    assert plan.moves[:, 0].tolist() == min(allowed, key=total) and not plan.note


@pytest.mark.parametrize("solver", ["sqp", pytest.param("gekko", marks=slow)])
def test_the_best_steady_state_is_not_the_rounded_one(solver):
    # The continuous optimum has 1.6 pumps, but two of them exceed the limit.
    best = cosim.steady_optimum(tank(), lambda v: -v.h, constraints=lambda v: [v.h <= 2.24], solver=solver)
    assert best.inputs == {"pumps": 1} and best.states["h"] == pytest.approx(1.4)


@pytest.mark.parametrize("latency", [pytest.param(0.5, marks=slow), 2.5])
@pytest.mark.parametrize("method", ["predictor-corrector", pytest.param("linear", marks=slow)])
def test_the_update_keeps_the_integers_and_corrects_the_rest(latency, method):
    model, plant = (tank(outflow, trim=Var(0.0, min=-0.6, max=0.6)) for outflow in (0.5, 0.45))
    controller = cosim.MPC(
        model,
        lambda v: cost(v) + 0.1 * v.trim**2,
        horizon=6,
        control_horizon=3,
        terminal="target",
        rate_limit={"pumps": 1},
        scheme=cosim.AdvancedStep(cosim.PathFollowing(method)),
        solver="sqp",
    )
    run = cosim.simulate(plant, controller, until=6, latency={"nlp": latency, "update": 0.0})
    pumps = run.u.sel(input="pumps").values
    assert set(pumps) <= {0, 1, 2, 3} and pumps.any() and np.abs(np.diff(pumps)).max() <= 1
    assert set(run.u_target.sel(input="pumps").dropna("time").values) <= {1, 2}
    assert "failed" not in run.job_status and set(run.u_source.values[1:6]) <= {"update", "multi-step"}


def test_an_update_does_not_switch_even_when_a_solve_would():
    model = tank(trim=Var(0.0, min=-5, max=5))
    planner = cosim.MPC(model, lambda v: cost(v) + v.trim**2, horizon=3, solver="sqp")._planner()
    expected = planner.situation(planner.initial, 0.0, 0.0, np.zeros(2))
    actual = expected._replace(estimate=expected.estimate._replace(x=np.array([3.8])))
    prepared = planner.prepare(planner.solve(expected, None, 0), samples=2)
    for skip in (0, 1):
        updated = planner.update(prepared, actual, skip)
        assert updated.moves[:, 0].tolist() == prepared.plan.moves[skip:, 0].tolist() and updated.residual() < 1e-6
    assert planner.solve(actual, None, 0).moves[0, 0] < prepared.plan.moves[0, 0]


def test_large_integers_are_found():
    model = cosim.Model(
        states={"h": Var(0.0)}, inputs={"n": Var(0, min=0, max=9000, integer=True)}, step=lambda v: {"h": v.n}, period=1
    )
    for goal in (171.4, 5432.7):
        plan = first_plan(cosim.MPC(model, cosim.Tracking({"h": goal}), horizon=2, solver="sqp", time_limit=5))
        assert plan.moves[:, 0].tolist() == [round(goal)] * 2 and not plan.note


def test_the_least_violating_plan_is_whole():
    # From h = 1, the level can reach 1.2 or 1.9, but nothing between them.
    options = {"constraints": lambda v: [v.h >= 1.6, v.h <= 1.7], "horizon": 1, "solver": "sqp"}
    plan = first_plan(cosim.MPC(tank(), cost, infeasible="relax", **options))
    assert plan.moves.tolist() == [[2]] and "violated by 0.2" in plan.note
    run = cosim.simulate(tank(), cosim.MPC(tank(), cost, **options), until=1)
    assert "infeasible" in run.job_message.sel(job=run.job_status == "failed").values[0] and run.u[0] == 0


def test_the_best_plan_at_the_time_limit_is_used_and_marked():
    # No search proves in a second which of 60 nearly equal periods should have the pump on.
    model = cosim.Model(
        states={"h": Var(0.0)}, inputs={"on": SWITCH}, step=lambda v: {"h": 0.99 * v.h + v.on - 0.37}, period=1
    )
    controller = cosim.MPC(model, lambda v: v.h**2, horizon=60, time_limit=0.3, solver="sqp")
    run = cosim.simulate(model, controller, until=0.5)
    assert run.u_source[0] == "solve" and run.u[0] in (0, 1)
    assert any("not proven optimal" in text and "time limit" in text for text in run.job_message.values)


def test_inputs_stay_whole_after_a_fractional_one_was_applied():
    controller = cosim.MPC(tank(), cost, horizon=2, rate_limit=1.5, solver="sqp")
    state = controller.step(controller.start(), {"h": 1.0})
    assert controller.step(state, {"h": 0.1}, applied={"pumps": 0.98}).inputs == {"pumps": 2}


@pytest.mark.parametrize(
    ("var", "message"),
    [
        (Var(0.5, integer=True), "must be whole"),
        (Var(0, scale=10, integer=True), "scale is 1"),
        (Var(0, min=0.2, max=0.8, integer=True), "no whole number"),
        (Var(0, integer="yes"), "True or False"),
    ],
)
def test_an_impossible_integer_is_refused(var, message):
    with pytest.raises(InputError, match=message):
        tank(trim=var)


def test_only_inputs_are_integer():
    with pytest.raises(InputError, match="determined by its equation"):
        cosim.Model(states={"x": SWITCH}, inputs={"u": 0.0}, ode=lambda v: {"x": v.u})
    with pytest.raises(InputError, match="Only a model's inputs"):
        cosim.ParametricNLP(variables={"x": SWITCH}, parameters={}, cost=lambda v: v.x)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scheme": cosim.RealTimeIteration()}, "never switch"),
        ({"rate_limit": 0.5}, "could never move"),
        ({"modifiers": cosim.Broyden(every=5), "estimator": cosim.OutputDisturbance()}, "small steps"),
    ],
)
def test_what_cannot_work_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        cosim.MPC(tank(), cost, horizon=3, **options)
