"""A reactor with the reactions A → B → C (Vaccari et al. 2021, section 5.1), and a model with wrong rates."""

from __future__ import annotations

from typing import Any, Literal

import cosim
from cosim import Var

from . import _modifiers


def _balances(v: Any) -> dict[str, Any]:
    return {
        "c_A": v.q / v.V * (v.c_A0 - v.c_A) - v.k1 * v.c_A,
        "c_B": v.q / v.V * (v.c_B0 - v.c_B) + v.k1 * v.c_A - v.k2 * v.c_B,
    }


plant = cosim.Model(
    states={name: Var(0.1, min=0, max=1, units="kmol/m3", scale=0.5) for name in ("c_A", "c_B")},
    inputs={"q": Var(1.0, min=0, max=2, units="m3/min")},
    parameters={"k1": 1.0, "k2": 0.05, "V": 1.0, "c_A0": 1.0, "c_B0": 0.0},
    ode=_balances,
    time_units="min",
)

model = plant.with_parameters(k1=0.5, k2=0.4)


def cost(v: Any) -> Any:
    """Minus the profit per minute: A costs 1, and B sells for 4."""
    return v.q * (v.c_A0 - 4 * v.c_B)


def scenario(
    *,
    modifiers: _modifiers.Name = "regression",
    M: int = 15,
    noise: float = 0.0,
    discretization: Literal["collocation", "implicit-euler"] = "collocation",
    scheme: cosim.SchemeName = "ideal",
    nlp_latency: float | str = 0.1,
    update_latency: float | str = 0.001,
    until: float = 80.0,
) -> cosim.Scenario:
    """Offset-free economic MPC of a reactor with two reactions in series, with wrong rate constants."""
    controller = cosim.MPC(
        model,
        cost,
        period=0.25,
        horizon=25,
        terminal="target",
        terminal_weight=1e3,
        # Without it the optimiser finds that a chattering flow pays, and no steady state is reached.
        move_penalty={"q": 0.1},
        estimator=cosim.OutputDisturbance(),
        modifiers=_modifiers.estimator(modifiers, M, {"q": 0.05}, noise),
        discretization=cosim.Euler() if discretization == "implicit-euler" else cosim.Collocation(),
    )
    base = cosim.Scenario(plant, controller, until=until, noise=noise, optimum=True)
    return base.with_timing(scheme, nlp_latency, update_latency)
