"""A scenario tree of nine scenarios, on the reactor of Klatt and Engell (1998) that do-mpc's own example uses."""

from __future__ import annotations

from typing import Any

import peers
from report import Rows, faster, race

import cosim
from cosim import Var
from cosim.math import exp


def balances(v: Any) -> dict[str, Any]:
    """A → B → C and 2 A → D, in a vessel with a cooled jacket."""
    kelvin = v.T + 273.15
    heat_capacity = 0.9342 * 3.01
    transfer = 4032 * 0.215 * (v.T_jacket - v.T)
    k = 1.287e12 * exp(-9758.3 / kelvin)
    made = v.beta * k * v.c_A
    spoilt = k * v.c_B
    side = 9.043e9 * exp(-v.alpha * 8560 / kelvin) * v.c_A**2
    heat = -4.2 * made + 11 * spoilt + 41.85 * side + transfer / 10.01
    return {
        "c_A": v.F * (5.1 - v.c_A) - made - side,
        "c_B": -v.F * v.c_B + made - spoilt,
        "T": v.F * (130 - v.T) + heat / heat_capacity,
        "T_jacket": (1000 * v.Q - transfer) / 10,
    }


def scenario() -> cosim.Scenario:
    """Return the reactor under multi-stage MPC, with three values for each of two uncertain parameters."""
    model = cosim.Model(
        states={
            "c_A": Var(0.8, min=0.1, max=2),
            "c_B": Var(0.5, min=0.1, max=2),
            "T": Var(134.14, min=50, max=140),
            "T_jacket": Var(130.0, min=50, max=140),
        },
        inputs={"F": Var(10.0, min=5, max=100), "Q": Var(-0.1, min=-8.5, max=0, units="MJ/h")},
        parameters={"alpha": 1.0, "beta": 1.0},
        ode=balances,
        time_units="h",
    )
    controller = cosim.MPC(
        model,
        lambda v: 1000 * (v.c_B - 0.6) ** 2,
        period=0.005,
        horizon=20,
        move_penalty={"F": 0.01, "Q": 0.25},
        integrate_cost=False,
        discretization=cosim.Collocation(2, elements=2),
        uncertain={"alpha": [1, 1.05, 0.95], "beta": [1, 1.1, 0.9]},
    )
    return cosim.Scenario(model.with_parameters(alpha=1.03, beta=0.95), controller, until=1, noise=0.002)


def tree_step() -> Rows:
    """Time a closed-loop step against do-mpc."""
    what = "closed-loop step of a tree of nine scenarios, `sqp`"
    case = scenario()
    ours, theirs = race(what, case, "sqp", peers.do_mpc_loop(case), 30, 3)
    yield faster(what, ours, "do-mpc", theirs, 3)
