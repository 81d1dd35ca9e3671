"""The same closed loops, written the usual way in do-mpc and in GEKKO."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from types import SimpleNamespace
from typing import Any

import casadi as ca
import numpy as np
from gekko import GEKKO
from problems import MOVE_PENALTY, Loop, initial
from scipy.integrate import solve_ivp

import cosim
from cosim.models import reactor_column, williams_otto

TOLERANCE = 1e-9


class Values(SimpleNamespace):
    """Stands in for the ``v`` of a cosim function, so that the peers get the very same equations."""

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)


def _values(model: cosim.Model, x: Any, u: Any, **parameters: Any) -> Values:
    """Return the ``v`` for a model's functions, from a peer's CasADi vectors of states and inputs.

    ``where(1, symbol, 0)`` equals the symbol, and wraps it in the type that cosim's functions compute with.
    """
    values = {**model.parameters, **parameters}
    entries = iter([*ca.vertsplit(x), *ca.vertsplit(u)])
    for name, var in {**model.states, **model.inputs}.items():
        items = [cosim.math.where(1, next(entries), 0) for _ in range(np.size(var.value))]
        values[name] = np.array(items, object) if np.ndim(var.value) else items[0]
    return Values(**values)


def _do_mpc_model(do_mpc: Any, model: cosim.Model, uncertain: Iterable[str] = ()) -> Any:
    """Translate a model to do-mpc. The ``uncertain`` parameters become do-mpc parameters."""
    result = do_mpc.model.Model("continuous")
    x = result.set_variable("_x", "x", (len(initial(model.states)), 1))
    u = result.set_variable("_u", "u", (len(model.inputs), 1))
    assert model.ode is not None
    parameters = {name: cosim.math.where(1, result.set_variable("_p", name), 0) for name in uncertain}
    rates = model.ode(_values(model, x, u, **parameters))
    result.set_rhs("x", ca.vertcat(*(ca.SX(rate) for name in model.states for rate in np.ravel(rates[name]))))
    result.setup()
    return result


def _bounds(variables: Any, side: str, default: float) -> Any:
    """Return the "min" or the "max" of all variables as one vector, with ``default`` where there is none."""
    limits = [(getattr(var, side), np.shape(var.value)) for var in variables.values()]
    return np.hstack([np.broadcast_to(default if limit is None else limit, shape) for limit, shape in limits])


def do_mpc_loop(scenario: cosim.Scenario) -> Callable[[Any], Loop]:
    """Set do-mpc up once. The result runs a closed loop on the given measurement noise."""
    with warnings.catch_warnings(action="ignore"):
        import do_mpc

    ours = scenario.controller
    method = scenario.controller.discretization
    assert isinstance(method, cosim.Collocation) and ours.period is not None
    model = _do_mpc_model(do_mpc, ours.model, ours.uncertain or ())
    mpc = do_mpc.controller.MPC(model)
    mpc.set_param(
        n_horizon=ours.horizon,
        t_step=ours.period,
        collocation_type=method.points,
        collocation_deg=method.degree,
        collocation_ni=method.elements,
        n_robust=ours.branching if ours.uncertain else 0,
        cons_check_colloc_points=False,
        nlpsol_opts={"ipopt.tol": TOLERANCE, "ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": 0},
    )
    for kind, name, variables in (("_x", "x", ours.model.states), ("_u", "u", ours.model.inputs)):
        for side, field, default in (("lower", "min", -np.inf), ("upper", "max", np.inf)):
            mpc.bounds[side, kind, name] = _bounds(variables, field, default)
            if kind == "_x":
                mpc.terminal_bounds[side, name] = _bounds(variables, field, default)
    x = model.x["x"]
    u = model.u["u"]
    cost = ca.Function("cost", [x, u], [ca.SX(ours.cost(_values(ours.model, x, u)))])
    if ours.uncertain and isinstance(ours.move_penalty, Mapping):
        mpc.set_objective(mterm=ca.DM(0), lterm=cost(x, u))
        mpc.set_rterm(u=np.array(list(ours.move_penalty.values())))
        mpc.set_uncertainty_values(**{name: np.array(values) for name, values in ours.uncertain.items()})
        mpc.setup()
    elif ours.regularization is None:
        mpc.set_objective(mterm=ca.DM(0), lterm=ca.DM(0))
        mpc.set_rterm(u=np.array(list(MOVE_PENALTY.values())))
        mpc.prepare_nlp()
        # do-mpc takes its cost at the start of each interval. This integrates it on the collocation points instead.
        weights = np.ravel(ca.collocation_coeff(ca.collocation_points(method.degree, method.points))[2])
        for k in range(ours.horizon):
            for j, weight in enumerate(weights):
                mpc.nlp_obj += ours.period * weight * cost(mpc.opt_x["_x", k + 1, 0, j], mpc.opt_x["_u", k, 0])
        mpc.create_nlp()
    else:
        on_x, on_u = (_distance(vector, names) for vector, names in ((x, ours.model.states), (u, ours.model.inputs)))
        mpc.set_objective(mterm=on_x, lterm=ours.period * cost(x, u) + on_x + on_u)
        mpc.set_rterm(u=np.zeros(u.numel()))
        mpc.setup()
    simulator = do_mpc.simulator.Simulator(_do_mpc_model(do_mpc, scenario.plant))
    simulator.set_param(t_step=ours.period, abstol=1e-10, reltol=1e-10)
    simulator.setup()
    labels = [name for name, var in scenario.plant.states.items() for _ in range(np.size(var.value))]
    measured = [name in ours.model.states for name in labels]

    def run(noise: Any) -> Loop:
        state = simulator.x0 = initial(scenario.plant.states)
        mpc.x0 = state[measured]
        mpc.u0 = initial(ours.model.inputs)
        mpc.set_initial_guess()
        inputs = []
        stamps = []
        for error in noise:
            inputs.append(mpc.make_step(np.ravel(state)[measured] + error))
            state = simulator.make_step(inputs[-1])
            stamps.append(time.perf_counter())
        return Loop(float(np.diff(stamps).mean()), np.squeeze(inputs))

    return run


def _distance(vector: Any, names: Any) -> Any:
    """Return the column's regularisation term for the named variables, whose values are in ``vector``."""
    term = reactor_column.regularization()
    center, weights = (np.hstack([values[name] for name in names]) for values in (term.center, term.weights))
    return ca.dot(weights, (vector - center) ** 2)


def gekko_loop(noise: Any) -> Loop:
    """Williams–Otto in GEKKO's own MPC mode. Two nodes per interval are the implicit Euler method."""
    m = GEKKO(remote=False)
    period = 2.0
    model = williams_otto.model
    plant = williams_otto.plant
    m.time = period * np.arange(26)
    q, t = (m.MV(var.value, lb=var.min, ub=var.max) for var in model.inputs.values())
    a, b, p, e, _ = states = [m.SV(var.value) for var in model.states.values()]
    k = model.parameters
    r1 = m.Intermediate(k["k10"] * m.exp(-k["E1"] / (t + 273.15)) * a * b**2)
    r2 = m.Intermediate(k["k20"] * m.exp(-k["E2"] / (t + 273.15)) * a * b * p)
    made = [k["Q_A"] * 10 / k["V"] - r1 - r2, q * 10 / k["V"] - 2 * r1 - r2, r1 - r2, r1, r2]
    m.Equations([c.dt() == rate - c * (k["Q_A"] + q) / k["V"] for c, rate in zip(states, made)])
    m.Minimize(period * williams_otto.cost(Values(Q_B=q, c_P=p, c_E=e, **k)))
    for move, weight in zip((q, t), MOVE_PENALTY.values()):
        # DCOST is a 1-norm penalty on moves. A quadratic one needs a copy of the input that has a derivative.
        move.STATUS = 1
        move.DCOST = 0
        follower = m.Var(move.value.value)
        rate = m.Var(0)
        m.Equations([follower == move, rate == follower.dt()])
        m.Minimize(weight * (period * rate) ** 2)
    # IMODE 6 is simultaneous MPC, and SOLVER 3 is IPOPT.
    m.options.IMODE = 6
    m.options.NODES = 2
    m.options.SOLVER = 3
    m.options.RTOL = TOLERANCE
    m.options.OTOL = TOLERANCE

    def rates(_: float, x: Any, u: Any) -> Any:
        assert plant.ode is not None
        return list(
            plant.ode(Values(**dict(zip([*plant.states, *plant.inputs], [*x, *u])), **plant.parameters)).values()
        )

    state = initial(plant.states)
    measured = [name in model.states for name in plant.states]
    inputs = []
    stamps = []
    try:
        for error in noise:
            for c, value in zip(states, state[measured] + error):
                c.value = value
            m.solve(disp=False)
            inputs.append([q.NEWVAL, t.NEWVAL])
            state = solve_ivp(rates, (0, period), state, args=(inputs[-1],), rtol=1e-8, atol=1e-10).y[:, -1]
            stamps.append(time.perf_counter())
    finally:
        m.cleanup()
    return Loop(float(np.diff(stamps).mean()), np.array(inputs))
