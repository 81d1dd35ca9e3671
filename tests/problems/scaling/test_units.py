"""The same problem in other units has the same answer."""

import os

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import lsq_linear

import cosim
from cosim import MPC, Model, Signal, Tracking, Var
from cosim.modeling.model import equations
from cosim.problems.criteria import Criteria
from cosim.timeline.scheduling.clock import Clock

DRAWS = int(os.environ.get("COSIM_UNIT_DRAWS", "0"))
HORIZON = 6


def random_problem(seed):
    """A chain of lags that starts at zero, in random units: the controller, its units, and the right moves."""
    rng = np.random.default_rng(seed)
    nx = rng.integers(1, 4)
    nu = rng.integers(1, 3)
    nu = min(nx, nu)
    a = np.diag(-rng.uniform(0.1, 0.6, nx) * (rng.random(nx) < 0.8)) + np.diag(rng.uniform(0.3, 1, nx - 1), -1)
    b = np.eye(nx, nu) * rng.uniform(0.3, 1, nu)
    sx, su, (st, sc) = (10 ** rng.uniform(-9, 9, size) for size in (nx, nu, 2))
    goal = rng.uniform(1, 3)
    r = rng.uniform(0.2, 1, nu)
    limits = [(-np.inf, np.inf), (0, np.inf), (-np.inf, 0.4), (0, 5), (-0.5, 0.5)]
    low, high = np.array([limits[i] for i in rng.integers(len(limits), size=nu)]).T

    def var(unit, low=-np.inf, high=np.inf):
        far = rng.choice([np.inf, np.inf, 1e20, 1e7 * unit])
        trace = rng.choice([0, 0, 0, 1e-12 * unit])
        return Var(trace, min=max(low * unit, -far), max=min(high * unit, far))

    def rates(v):
        x = [v[f"x{i}"] / sx[i] for i in range(nx)]
        u = [v[f"u{j}"] / su[j] for j in range(nu)]
        return [sum(c * w for c, w in zip([*matrix[i]], x + u) if c) * sx[i] for i in range(nx)]

    exact = expm(np.block([[a, b], [np.zeros((nu, nx + nu))]]))[:nx]
    discrete = rng.random() < 0.3
    matrix = exact if discrete else np.hstack((a, b)) / st
    model = Model(
        states={f"x{i}": var(sx[i]) for i in range(nx)},
        inputs={f"u{j}": var(su[j], low[j], high[j]) for j in range(nu)},
        **{"step" if discrete else "ode": lambda v: {f"x{i}": rate for i, rate in enumerate(rates(v))}},
        period=st if discrete else None,
    )
    last = f"x{nx - 1}"
    late = rng.random() < 0.3
    setpoint = Signal([0, 1.5 * st], [0, goal * sx[-1]], known="ahead") if late else goal * sx[-1]
    weights = {f"u{j}": sc * r[j] / su[j] ** 2 for j in range(nu)}
    by_moves = rng.random() < 0.5
    settings = {
        "model": model,
        "cost": Tracking({last: setpoint}, weights=sc / sx[-1] ** 2, input_weights=0.0 if by_moves else weights),
        "move_penalty": weights if by_moves else None,
        "period": st,
        "horizon": HORIZON,
        "discretization": None if discrete else cosim.Collocation(4),
    }

    pulses = [(np.linalg.matrix_power(exact[:, :nx], k) @ exact[:, nx:])[-1] for k in range(HORIZON)]
    gains = np.array([np.concatenate([pulses[i - k] * (k <= i) for k in range(HORIZON)]) for i in range(HORIZON)])
    effort = np.kron(np.eye(HORIZON) - by_moves * np.eye(HORIZON, k=-1), np.diag(np.sqrt(r)))
    wanted = np.concatenate((goal * (np.arange(HORIZON) >= late), np.zeros(len(effort))))
    bounds = (np.tile(low, HORIZON), np.tile(high, HORIZON))
    return settings, su, lsq_linear(np.vstack((gains, effort)), wanted, bounds, method="bvls", tol=1e-14).x[:nu]


def first_move(controller, measured=None):
    state = controller.step(controller.start(), measured or dict.fromkeys(controller.model.states, 0.0))
    assert state.status == "ok"
    return np.array(list(state.inputs.values()))


@pytest.mark.parametrize(
    ("solver", "seed"),
    [
        (solver, seed)
        for solver, count in (("sqp", DRAWS or 20), ("ipopt", DRAWS or 20), ("gekko", DRAWS // 8 or 5))
        for seed in range(count)
    ],
)
def test_random_units_do_not_change_the_move(solver, seed):
    settings, units, right = random_problem(seed)
    assert first_move(MPC(**settings, solver=solver)) / units == pytest.approx(right, abs=1e-4)


@pytest.mark.parametrize("solver", ["ipopt", "sqp"])
@pytest.mark.parametrize(
    ("sx", "su", "sc", "scale"),
    [(1e-9, 1, 1, None), (1e-9, 1e-9, 1, None), (1, 1e-9, 1e9, None), (1e-9, 1e-9, 1e-9, 1e-9)],
)
def test_a_regulator_whose_size_only_the_measurement_tells(solver, sx, su, sc, scale):
    model = Model(
        states={"x": Var(min=0, scale=scale)},
        inputs={"u": Var(max=0)},
        step=lambda v: {"x": v.x + v.u * sx / su},
        period=1,
    )
    cost = Tracking({"x": 0}, weights=sc / sx**2, input_weights=3 * sc / su**2)
    assert first_move(MPC(model, cost, horizon=1, solver=solver), {"x": sx}) / su == pytest.approx(-0.25, abs=1e-5)


@pytest.mark.parametrize("unit", [1, 1e-8])
def test_the_far_end_of_a_long_rod_gets_no_vanishing_scale(unit):
    def conduction(v):
        return {"T": np.concatenate(([unit * v.u], v.T[:-1])) - 2 * v.T + np.concatenate((v.T[1:], v.T[-1:]))}

    rod = Model(states={"T": Var(np.zeros(250))}, inputs={"u": Var(min=0, max=2)}, ode=conduction)
    criteria = Criteria(equations(rod), lambda v: (v.T[-1] / unit - 1) ** 2)
    controller = MPC(rod, lambda v: (v.T[0] / unit - 1) ** 2, period=1, horizon=3, discretization=cosim.Euler())
    for model in (equations(rod), criteria.model, controller._problem.model):
        assert (np.abs(np.log10(model.states.scale / unit)) < 4).all()


def test_the_rounding_in_a_steady_state_is_not_taken_for_a_size():
    pendulum = Model(
        states={"angle": Var(), "speed": Var()},
        inputs={"torque": Var(min=-2, max=2)},
        ode=lambda v: {"angle": v.speed, "speed": v.torque - np.sin(np.pi + v.angle)},
    )
    model = MPC(pendulum, Tracking({"angle": 0}), period=0.1, horizon=10)._problem.model
    assert [*model.states.scale, *model.inputs.scale] == [1, 1, 2]


@pytest.mark.parametrize("period", [np.pi * 1e-9, np.e, np.pi * 1e9])
def test_multiples_of_a_period_with_many_digits_fall_on_its_samples(period):
    clock = Clock([period, period / 3])
    assert clock.ticks(7 * period) == 7 * clock.ticks(period) == 21 * clock.ticks(period / 3)
    assert clock.ticks(0.3 * period) + clock.ticks(0.7 * period) == clock.ticks(period)
