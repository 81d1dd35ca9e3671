"""The searches for integers, against a formulation for SciPy's `milp` and against trying every schedule."""

import itertools
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import milp
from toys import SOLVERS

import cosim
from cosim import Signal, Soft, Var
from cosim.math import maximum, previous, where
from cosim.solvers.integer import highs
from cosim.solvers.ipopt import Ipopt

slow = pytest.mark.slow
SWITCH = Var(0, min=0, max=1, integer=True)
N = 96
HOURS = np.arange(N) / 4
PRICE = 0.3 + 0.1 * np.sin(2 * np.pi * (HOURS - 12) / 24) + np.random.default_rng(0).uniform(-0.05, 0.05, N)
DEMAND = 3.5 + 1.5 * np.cos(2 * np.pi * (HOURS - 5) / 24)


def heat_pump(energy=1.0, money=1.0, loss=0.002, capacity=30, **options):
    """``energy`` and ``money`` are the numbers of units in a kWh and in a coin."""
    store = cosim.Model(
        states={"E": Var(6.0 * energy, min=0, max=capacity * energy)},
        inputs={"on": SWITCH},
        parameters={"demand": Signal(HOURS, energy * DEMAND, known="ahead")},
        step=lambda v: {"E": v.E + (8 * energy * v.on - v.demand - loss * v.E) / 4},
        period=0.25,
    )
    return cosim.MPC(
        store,
        lambda v: 2.5 * v.price * v.on,
        constraints=lambda v: [Soft(4 * energy <= v.E, 0.5 * money / energy)],
        parameters={"price": Signal(HOURS, money * PRICE, known="ahead")},
        horizon=N,
        **options,
    )


@pytest.fixture(scope="module")
def least_cost():
    """The variables are the switch and the shortfall. The store's content is a sum over the past."""
    k = np.arange(N)
    kept = 1 - 0.002 / 4
    response = np.tril(kept ** (k[:, None] - k)) / 4
    idle = 6 * kept ** (k + 1) - response @ DEMAND
    return milp(
        np.concatenate((2.5 * PRICE, np.full(N, 0.5))),
        integrality=np.repeat([1, 0], N),
        bounds=(0, np.repeat([1, np.inf], N)),
        constraints=[
            (np.hstack((8 * response, np.zeros((N, N)))), -idle, 30 - idle),
            (np.hstack((8 * response, np.eye(N))), 4 - idle, np.inf),
        ],
        options={"mip_rel_gap": 0},
    ).fun


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_day_of_quarter_hours_has_the_cost_of_milp(solver, least_cost):
    plan = cosim.optimal_plan(heat_pump(solver=solver))
    assert plan.cost.item() == pytest.approx(least_cost, rel=1e-7)
    assert plan.solver.startswith(f"highs + {solver}")


@pytest.mark.parametrize(("energy", "money"), [(3.6e6, 1e-9), (1e-9, 1e9)])
def test_units_do_not_change_the_schedule(energy, money, least_cost):
    plan = cosim.optimal_plan(heat_pump(energy, money, solver="sqp"))
    assert plan.cost.item() / money == pytest.approx(least_cost, rel=1e-7)


def test_a_long_search_in_a_child_process_gives_the_same_plan(least_cost, monkeypatch, tmp_path, capfd):
    monkeypatch.setattr(highs, "_IN_PROCESS", 0.0)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "pickle.py").write_text("raise SystemExit(1)")
    assert cosim.optimal_plan(heat_pump(solver="sqp")).cost.item() == pytest.approx(least_cost, rel=1e-7)
    assert capfd.readouterr() == ("", "")


def test_a_stopped_linear_search_returns_its_best_plan():
    # A small, leaking store has so many nearly equal schedules that the proof takes a minute.
    with pytest.warns(RuntimeWarning, match="not proven optimal: the time limit of 0.8 s"):
        plan = cosim.optimal_plan(heat_pump(loss=0.02, capacity=12, solver="sqp", time_limit=0.8))
    assert plan.solver.startswith("highs") and set(plan.u.values.ravel()) == {0, 1}
    assert plan.x.min() > -1e-6 and plan.x.max() < 12 + 1e-6


def test_a_feasible_plan_is_kept_if_no_time_is_left_for_the_continuous_problem(least_cost, monkeypatch):
    def overdue(self, guess, warm, budget):
        raise budget.overdue("ipopt")

    monkeypatch.setattr(Ipopt, "solve", overdue)
    with pytest.warns(RuntimeWarning, match="time limit"):
        plan = cosim.optimal_plan(heat_pump(solver="ipopt"))
    assert plan.solver == "highs" and plan.cost.item() == pytest.approx(least_cost, rel=1e-6)


def store(step=lambda v: 0.8 * v.x + v.on, **options):
    return cosim.Model(
        states={"x": Var(1.0)}, inputs={"on": SWITCH}, step=lambda v: {"x": step(v)}, period=1, **options
    )


@pytest.mark.parametrize("moves", [2, 3])
@pytest.mark.parametrize("decay", [0.65, 0.95])
@pytest.mark.parametrize(("power", "search"), [(1, "highs"), (2, "branch and bound")])
def test_blocks_soft_limits_kinks_and_dead_time_give_the_best_of_all_schedules(power, search, decay, moves):
    def miss(x):
        return abs(x - 2.2) if power == 1 else (x - 2.2) ** 2

    def total(free):
        inputs = free + free[-1:] * (5 - moves)
        x = 1.0
        cost = 0.0
        for on, late in zip(inputs, (0, *inputs)):
            cost += 0.3 * on + miss(x)
            x = decay * x + late
            cost += 3 * max(x - 2.4, 0)
        return cost

    controller = cosim.MPC(
        store(lambda v: decay * v.x + v.late, delays={"late": ("on", 1)}),
        lambda v: 0.3 * v.on + miss(v.x),
        constraints=lambda v: [Soft(v.x <= 2.4, 3)],
        horizon=5,
        control_horizon=moves,
        solver="sqp",
    )
    plan = cosim.optimal_plan(controller)
    assert plan.cost.item() == pytest.approx(min(map(total, itertools.product((0, 1), repeat=moves))), abs=1e-6)
    assert plan.solver.startswith(search)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_minimum_on_time_and_a_start_up_cost_go_to_highs(solver):
    prices = [1, 6, 1, 5, 2, 2, 7, 1]

    def total(schedule):
        starts = np.flatnonzero(np.diff([0, *schedule]) > 0)
        allowed = sum(schedule) >= 4 and all(all(schedule[k : k + 3]) for k in starts)
        return np.dot(prices, schedule) + 1.5 * len(starts) if allowed else np.inf

    controller = cosim.MPC(
        store(lambda v: v.x + v.on),
        lambda v: v.price * v.on + 1.5 * maximum(v.on - previous(v.on), 0),
        constraints=lambda v: [v.on >= previous(v.on, n) - previous(v.on, n + 1) for n in (1, 2)],
        terminal_constraints=lambda v: [v.x >= 5],
        parameters={"price": Signal(range(8), prices, known="ahead")},
        horizon=8,
        solver=solver,
    )
    plan = cosim.optimal_plan(controller)
    assert plan.solver.startswith("highs")
    assert plan.cost.item() == pytest.approx(min(map(total, itertools.product((0, 1), repeat=8))))


def test_an_infeasible_plan_with_held_moves_prints_nothing(capfd):
    model = store(lambda v: 0.7 * v.x + v.on * (4 - v.x) / 4)
    options = {"constraints": lambda v: [v.x >= 0.9, v.x <= 1.5], "horizon": 7, "control_horizon": 2, "solver": "sqp"}
    with pytest.raises(cosim.NumericalError, match="infeasible"):
        cosim.optimal_plan(cosim.MPC(model, lambda v: v.on, **options))
    assert capfd.readouterr() == ("", "")


def test_a_move_that_arrives_after_the_horizon_repeats_the_one_before():
    model = store(lambda v: 0.5 * v.x + v.late, delays={"late": ("on", 2)})
    controller = cosim.MPC(model, lambda v: abs(v.x - 2), terminal_cost=lambda v: 2 - v.x, horizon=6, solver="sqp")
    plan = cosim.optimal_plan(controller)
    assert plan.solver.startswith("highs") and plan.u.values.ravel().tolist() == [1] * 6
    assert plan.cost.item() == pytest.approx(1 + 1.5 + 1.75 + 0.875 + 0.4375 + 0.21875 + 0.109375)


def test_a_linear_scenario_tree_goes_to_highs():
    def best(x, stages, gains):
        """The first move serves both gains. The later ones know theirs."""
        if not stages:
            return 0.0
        later = ([best(0.8 * x + gain * on, stages - 1, [gain]) for gain in gains] for on in (0, 1))
        return abs(x - 2) + min(0.1 * on + np.mean(costs) for on, costs in enumerate(later))

    model = store(lambda v: 0.8 * v.x + v.gain * v.on, parameters={"gain": 1.0})
    options = {"uncertain": {"gain": [0.6, 1.5]}, "horizon": 4, "solver": "sqp"}
    plan = cosim.optimal_plan(cosim.MPC(model, lambda v: abs(v.x - 2) + 0.1 * v.on, **options))
    assert plan.solver.startswith("highs") and plan.cost.item() == pytest.approx(best(1.0, 4, [0.6, 1.5]))


@pytest.mark.parametrize(
    ("cost", "linear"),
    [
        (lambda v: where(v.price > 1, v.price**2, 0.5) * v.on - v.x / v.price, True),
        (lambda v: v.price * maximum(2 - v.x, 0) + v.on, True),
        (lambda v: v.on * v.x, False),
        (lambda v: v.on + where(v.x > 10, 1, 0), False),
    ],
)
def test_signals_may_enter_a_linear_problem_in_any_way_but_steps_in_a_state_may_not(cost, linear):
    price = {"price": Signal([0, 1], [1, 2], known="ahead")}
    plan = cosim.optimal_plan(cosim.MPC(store(), cost, parameters=price, horizon=3, solver="sqp"))
    assert plan.solver.startswith("highs") == linear


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_nonlinear_model_gets_the_best_of_all_schedules(solver):
    prices = [3, 1, 5, 2, 4, 1.5]

    def step(h, on):
        return h + on - 0.5 * h**0.5

    def is_feasible(plan):
        return all(0.5 <= h <= 2.5 for h in itertools.accumulate(plan, lambda h, on: step(max(h, 0), on), initial=1.0))

    tank = cosim.Model(
        states={"h": Var(1.0, min=0.5, max=2.5)}, inputs={"on": SWITCH}, step=lambda v: {"h": step(v.h, v.on)}, period=1
    )
    price = {"price": Signal(range(6), prices, known="ahead")}
    plan = cosim.optimal_plan(cosim.MPC(tank, lambda v: v.price * v.on, parameters=price, horizon=6, solver=solver))
    allowed = filter(is_feasible, itertools.product((0, 1), repeat=6))
    assert plan.cost.item() == pytest.approx(min(np.dot(prices, schedule) for schedule in allowed))


@pytest.mark.parametrize("cost", [lambda v: abs(v.x - 2), lambda v: (v.x - 2) ** 2])
def test_a_search_in_a_thread_leaves_ctrl_c_alone(cost):
    plans = []
    controller = cosim.MPC(store(), cost, horizon=3, solver="sqp")
    thread = threading.Thread(target=lambda: plans.append(cosim.optimal_plan(controller)))
    thread.start()
    thread.join()
    assert plans[0].u[0] == 1
    with pytest.raises(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)


@slow
@pytest.mark.skipif(sys.platform == "win32", reason="it has no interval timer")
@pytest.mark.parametrize("move_penalty", [0, 0.01])
def test_ctrl_c_ends_a_long_search_and_not_the_later_ones(move_penalty):
    script = f"""
import runpy, signal, sys, cosim
sys.path.insert(0, {str(Path(__file__).parents[2])!r})
heat_pump = runpy.run_path({__file__!r})["heat_pump"]
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGALRM, lambda *_: signal.raise_signal(signal.SIGINT))
first = cosim.optimal_plan(heat_pump(solver="sqp")).cost
hard = heat_pump(loss=0.02, capacity=12, solver="sqp", move_penalty={move_penalty})
signal.alarm(3)
try:
    cosim.simulate(hard.model, hard, until=1)
except KeyboardInterrupt:
    print(bool(cosim.optimal_plan(heat_pump(solver="sqp")).cost == first))
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=50)
    assert result.stdout.endswith("True\n"), result.stderr
