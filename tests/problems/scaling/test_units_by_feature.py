"""Each part of a controller gives in any units what it gives in units of 1."""

import os
from types import SimpleNamespace

import numpy as np
import pytest

import cosim
from cosim import MPC, Model, Signal, Soft, Tracking, Var

SEEDS = range(int(os.environ.get("COSIM_UNIT_DRAWS", "0")) // 20 or 1)
ONE = SimpleNamespace(a=1.0, b=1.0, z=1.0, u=1.0, t=1.0, c=1.0)


def units(seed, name):
    rng = np.random.default_rng([seed, *name.encode()])
    return SimpleNamespace(**{key: 10 ** rng.uniform(-9, 9) for key in vars(ONE)})


def chain(s, feed=lambda a: a, load=0.0, **changes):
    """u feeds a, and a feeds b. All start at zero."""

    def ode(v):
        a = v.a / s.a
        b = v.b / s.b
        return {"a": s.a / s.t * (v.u / s.u - a + v.load), "b": s.b / s.t * (feed(a) - b / 2)}

    variables = {"states": {"a": Var(), "b": Var()}, "inputs": {"u": Var()}, "parameters": {"load": load}}
    return Model(**variables | {"ode": ode} | changes)


def with_flow(s):
    return chain(
        s,
        algebraics={"z": Var()},
        residuals=lambda v: {"z": v.z + v.z**3 / s.z**2 - v.a * s.z / s.a},
        ode=lambda v: {"a": s.a / s.t * (v.u / s.u - v.a / s.a), "b": s.b / s.t * (v.z / s.z - v.b / s.b)},
    )


def miss(s, v):
    return s.c * ((v.b / s.b - 1) ** 2 + 0.1 * (v.u / s.u) ** 2)


def tracking(s, setpoint=1.0):
    return Tracking({"b": setpoint * s.b}, weights=s.c / s.b**2, input_weights=0.1 * s.c / s.u**2)


def kalman(s):
    variances = {"a": 1e-2 * s.a**2, "b": 1e-3 * s.b**2}
    return cosim.Kalman(Q=variances, R=1e-2 * s.b**2, Qd=1e-2 * s.b**2)


FEATURES = {
    "huge constant": lambda s: {"cost": lambda v: 1e15 * s.c + miss(s, v)},
    "algebraic": lambda s: {"model": with_flow(s), "cost": tracking(s)},
    "square": lambda s: {"model": chain(s, lambda a: a + a**3), "cost": tracking(s)},
    "only a constraint asks": lambda s: {
        "cost": lambda v: s.c * (v.u / s.u) ** 2,
        "constraints": lambda v: [v.b >= 0.2 * s.b],
    },
    "only a limit stops": lambda s: {
        "cost": lambda v: -s.c * v.a / s.a,
        "constraints": lambda v: [v.a <= s.a],
        "move_penalty": s.c * s.t / s.u**2,
    },
    "flat constraint": lambda s: {"cost": tracking(s), "constraints": lambda v: [v.a**2 <= (0.5 * s.a) ** 2]},
    "soft": lambda s: {
        "cost": lambda v: s.c * (v.u / s.u) ** 2,
        "constraints": lambda v: [Soft(v.b >= s.b, s.c / s.b)],
    },
    "zone": lambda s: {
        "cost": lambda v: 0.0,
        "zone": cosim.Zone({"b": (s.b, 2 * s.b)}, l1=s.c / s.b, l2=s.c / s.b**2),
        "move_penalty": s.c * s.t / s.u**2,
    },
    "terminal cost": lambda s: {
        "cost": lambda v: 0.0,
        "terminal_cost": lambda v: s.c * (v.b / s.b - 1) ** 2,
        "move_penalty": s.c / s.u**2,
    },
    "regularization": lambda s: {
        "cost": lambda v: 0.0,
        "regularization": cosim.Regularization({"b": s.b, "u": 0}, {"b": s.c / s.b**2, "u": s.c / s.u**2}),
    },
    "first weights": lambda s: {
        "cost": Tracking({"b": s.b}, weights=0, first_weights=s.c / s.b**2, input_weights=s.c / s.u**2)
    },
    "terminal equality": lambda s: {"cost": tracking(s), "terminal": "equality"},
    "target": lambda s: {"cost": tracking(s), "terminal": "target", "terminal_weight": {"a": s.c / s.a**2, "b": 0}},
    "rate limit": lambda s: {"cost": tracking(s), "rate_limit": 0.3 * s.u},
    "load": lambda s: {"model": chain(s, load=Signal([0, 2 * s.t], [0, 1], known="ahead")), "cost": tracking(s, 0.0)},
    "far from zero": lambda s: {
        "model": chain(s, outputs={"y": lambda v: v.b + 1e4 * s.b}),
        "cost": Tracking({"y": 10_001 * s.b}, weights=s.c / s.b**2, input_weights=s.c / s.u**2),
        "estimator": cosim.Kalman(Q={"a": s.a**2, "b": s.b**2}, R=s.b**2),
    },
    "kalman": lambda s: {"model": chain(s, outputs=["b"]), "cost": tracking(s), "estimator": kalman(s)},
    "moving horizon": lambda s: {
        "model": chain(s, outputs=["b"]),
        "cost": tracking(s),
        "estimator": cosim.MovingHorizon(kalman(s), window=3),
    },
}


def moves(name, s, solver):
    """Three moves, for measurements that do not quite follow the model."""
    controller = MPC(**{"model": chain(s)} | FEATURES[name](s), period=s.t, horizon=5, solver=solver)
    state = controller.start()
    found = []
    for level in (0.0, 0.2, 0.3):
        measured = {"a": level * s.a, "b": level * s.b, "y": (1e4 + level) * s.b}
        state = controller.step(state, {name: measured[name] for name in controller.model.outputs or "ab"})
        assert state.status == "ok"
        found.append(state.inputs["u"] / s.u)
    return found


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("name", FEATURES)
def test_a_controller_moves_alike(name, seed):
    assert moves(name, units(seed, name), "ipopt") == pytest.approx(moves(name, ONE, "sqp"), abs=1e-4)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("solver", ["gekko", "ipopt", "sqp"])
def test_the_steady_optimum(solver, seed):
    s = units(seed, solver)
    best = cosim.steady_optimum(chain(s), lambda v: miss(s, v), constraints=lambda v: [v.a <= 9 * s.a], solver=solver)
    assert [best.inputs["u"] / s.u, best.cost / s.c] == pytest.approx([2 / 4.1, 0.1 / 4.1], rel=1e-5)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("solver", ["gekko", "ipopt", "sqp"])
def test_a_parametric_program(solver, seed):
    s = units(seed, solver)
    program = cosim.ParametricNLP(
        variables={"a": Var(), "b": Var(min=0), "z": Var()},
        parameters={"p": 2.0},
        cost=lambda v: s.c * ((v.a / s.a - v.p) ** 2 + (v.z / s.z) ** 2),
        constraints=lambda v: {"copy": v.z == v.b * s.z / s.b, "gap": v.a <= v.b * s.a / s.b},
        solver=solver,
    )
    start = program.solve()
    for found, half in ((start, 1.0), (program.follow(start, {"p": 3.0}), 1.5)):
        assert [found.values[name] / getattr(s, name) for name in "abz"] == pytest.approx([half] * 3, rel=1e-5)
        assert [found.cost / s.c, found.multipliers["gap"] * s.a / s.c] == pytest.approx([2 * half**2, 2 * half], 1e-5)
    assert program.point(start.values, start.multipliers).residual < 1e-4


@pytest.mark.parametrize("seed", SEEDS)
def test_a_closed_loop_with_a_latency_and_a_faster_sensor(seed):
    def run(s):
        controller = MPC(chain(s), tracking(s), period=s.t, horizon=5, solver="sqp")
        sensors = {"b": cosim.Sensor(period=s.t / 3)}
        return cosim.simulate(chain(s), controller, until=7 * s.t, latency={"nlp": 0.3 * s.t}, sensors=sensors)

    s = units(seed, "loop")
    assert run(s).y.values / [s.a, s.b] == pytest.approx(run(ONE).y.values, abs=1e-5)


@pytest.mark.parametrize("solver", ["gekko", "ipopt", "sqp"])
def test_a_model_that_starts_on_a_bound_still_fills_a_plant_that_does_not(solver):
    feed = {"feed": cosim.Var(0.0, min=0, max=1)}
    vessel = cosim.Model(states={"V": cosim.Var(5.0, max=5)}, inputs=feed, ode=lambda v: {"V": v.feed})
    greedy = cosim.MPC(vessel, lambda v: -v.feed, period=1, horizon=1, solver=solver)
    run = cosim.simulate(vessel.with_initial(V=2.5), greedy, until=3)
    assert run.u.values.ravel() == pytest.approx([1, 1, 0.5, 0], abs=1e-6)
