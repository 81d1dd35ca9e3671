"""A reactor with a 41-stage distillation column and a recycle (Suwartadi et al. 2017): 84 states, 5 inputs.

``x`` holds the fractions of A and ``M`` the holdups: the reboiler first, then the stages up to the condenser,
and the reactor last.
"""

from __future__ import annotations

import functools
from typing import Any, Literal

import numpy as np

import cosim
from cosim import Var

STAGES, FEED_STAGE = 41, 20
REBOILER, CONDENSER, REACTOR = 0, 40, 41


def balances(v: Any) -> dict[str, Any]:
    """d(Mx)/dt under "x", and dM/dt under "M"."""
    x = v.x[:STAGES]
    vapour = v.V_B * v.alpha * x[:-1] / (1 + (v.alpha - 1) * x[:-1])
    nominal = np.where(np.arange(1, CONDENSER) <= FEED_STAGE, 3.70629, 2.70629)
    liquid = np.append(nominal + (v.M[1:CONDENSER] - 0.5) / 0.063, v.L_T)

    def column(down: Any, feed: Any, top: Any, bottom: Any) -> Any:
        """Each stage's accumulation, from the net flow down between stages and the three external streams."""
        change = np.diff(np.concatenate(([bottom], down, [-top])))
        change[FEED_STAGE] += feed
        return change

    total = column(liquid - v.V_B, v.F, v.D, v.B)
    of_a = column(liquid * x[1:] - vapour, v.F * v.x[REACTOR], v.D * x[CONDENSER], v.B * x[REBOILER])
    reacting = v.F0 + v.D * x[CONDENSER] - (v.F + v.k * v.M[REACTOR]) * v.x[REACTOR]
    return {"x": np.append(of_a, reacting), "M": np.append(total, v.F0 + v.D - v.F)}


def _ode(v: Any) -> dict[str, Any]:
    change = balances(v)
    return {"x": (change["x"] - v.x * change["M"]) / v.M, "M": change["M"]}


def cost(v: Any) -> Any:
    """Feed and steam less the product, in $/min."""
    return v.F0 + 0.02 * v.V_B - 2 * v.B


def pinned(v: Any) -> list[Any]:
    """No balance determines these two holdups at steady state."""
    return [v.M[REBOILER] == 0.5, v.M[CONDENSER] == 0.5]


def _vessels(limit: float, elsewhere: float) -> Any:
    return np.where(np.isin(np.arange(STAGES + 1), (REBOILER, CONDENSER, REACTOR)), limit, elsewhere)


def _flow(value: float, most: float) -> Var:
    return Var(value, min=0.1, max=most, units="kmol/min", scale=1.0)


# Its initial values are only a guess, from which the steady states are searched.
model = cosim.Model(
    states={
        "x": Var([*np.linspace(0.1, 0.9, STAGES), 0.7], min=0, max=[0.1] + [1] * STAGES, scale=1.0),
        "M": Var([0.5] * (STAGES + 1), min=_vessels(0.3, 0), max=_vessels(0.7, 1), units="kmol", scale=1.0),
    },
    inputs={
        "L_T": _flow(1.3, 10),
        "V_B": _flow(2.1, 4.008),
        "F": _flow(1.1, 10),
        "D": _flow(0.8, 1),
        "B": _flow(0.3, 1),
    },
    parameters={"F0": 0.3, "alpha": 1.5, "k": 34.1 / 60},
    ode=_ode,
    time_units="min",
)


@functools.cache
def steady_state(feed: float) -> cosim.SteadyState:
    return cosim.steady_optimum(model.with_parameters(F0=feed), cost, constraints=pinned, solver="ipopt")


@functools.cache
def regularization() -> cosim.Regularization:
    return cosim.gershgorin(model, cost, margin=2.5, constraints=pinned, balances=balances, solver="ipopt")


def scenario(
    *,
    update: Literal["linear", "predictor", "predictor-corrector"] = "predictor-corrector",
    steps: int = 1,
    noise: float = 0.01,
    scheme: cosim.SchemeName = "advanced-step",
    nlp_latency: float | str = 0.5,
    update_latency: float | str = 0.001,
    until: float = 150.0,
) -> cosim.Scenario:
    """Economic MPC of a reactor and column through a rise in feed: 10,314 variables. Try --solver sqp."""
    start, target = steady_state(0.29), steady_state(0.3)
    plant = model.with_initial(**start.states, **start.inputs)
    controller = cosim.MPC(
        plant,
        cost,
        period=1.0,
        horizon=30,
        regularization=regularization(),
        discretization=cosim.Collocation(3, "legendre"),
        scheme=cosim.AdvancedStep(cosim.PathFollowing(update, steps=steps)),
    )
    base = cosim.Scenario(plant, controller, until=until, noise={"M": noise * target.states["M"]})
    return base.with_timing(scheme, nlp_latency, update_latency)
