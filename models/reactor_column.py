"""A reactor with a 41-stage distillation column and a recycle (Suwartadi et al. 2017): 84 states, 5 inputs.

The fresh feed ``F0`` of A enters a reactor, where A → B. The reactor's outflow ``F`` feeds the column. The distillate
``D`` returns to the reactor, and the bottom flow ``B`` is the product. ``L_T`` is the reflux and ``V_B`` the boil-up.

``x`` holds the mole fractions of A and ``M`` the holdups: the reboiler first, then the stages up to the condenser,
and the reactor last.
"""

from __future__ import annotations

import functools
from typing import Any, Literal

import numpy as np

import cosim
from cosim import Var

STAGES = 41
# Indices into x and M.
FEED_STAGE = 20
REBOILER = 0
CONDENSER = 40
REACTOR = 41


def balances(v: Any) -> dict[str, Any]:
    """Return the accumulation of A, d(Mx)/dt, under "x", and the total accumulation dM/dt under "M"."""
    x = v.x[:STAGES]
    # The flow of A in the vapour that leaves each stage, with a constant relative volatility.
    vapour = v.V_B * v.alpha * x[:-1] / (1 + (v.alpha - 1) * x[:-1])
    # The liquid flow from each stage is linear in its holdup. The nominal flow is higher from the feed stage down.
    nominal = np.where(np.arange(1, CONDENSER) <= FEED_STAGE, 3.70629, 2.70629)
    liquid = np.append(nominal + (v.M[1:CONDENSER] - 0.5) / 0.063, v.L_T)

    def column(down: Any, feed: Any, top: Any, bottom: Any) -> Any:
        """Return each stage's accumulation, from the net flow down between stages and the three external streams."""
        change = np.diff(np.concatenate(([bottom], down, [-top])))
        change[FEED_STAGE] += feed
        return change

    total = column(liquid - v.V_B, v.F, v.D, v.B)
    of_a = column(liquid * x[1:] - vapour, v.F * v.x[REACTOR], v.D * x[CONDENSER], v.B * x[REBOILER])
    reacting = v.F0 + v.D * x[CONDENSER] - (v.F + v.k * v.M[REACTOR]) * v.x[REACTOR]
    return {"x": np.append(of_a, reacting), "M": np.append(total, v.F0 + v.D - v.F)}


def _ode(v: Any) -> dict[str, Any]:
    """Return dx/dt and dM/dt, from the balances and the product rule."""
    change = balances(v)
    return {"x": (change["x"] - v.x * change["M"]) / v.M, "M": change["M"]}


def cost(v: Any) -> Any:
    """Return the cost of the feed and the steam less the value of the product, in $/min."""
    return v.F0 + 0.02 * v.V_B - 2 * v.B


def pinned(v: Any) -> list[Any]:
    """Return constraints that fix the two holdups which the steady-state balances leave undetermined."""
    return [v.M[REBOILER] == 0.5, v.M[CONDENSER] == 0.5]


def _vessels(limit: float, elsewhere: float) -> Any:
    """Return a bound on the holdups: ``limit`` for the reboiler, condenser and reactor, ``elsewhere`` for the trays."""
    return np.where(np.isin(np.arange(STAGES + 1), (REBOILER, CONDENSER, REACTOR)), limit, elsewhere)


def _flow(value: float, most: float) -> Var:
    return Var(value, min=0.1, max=most, units="kmol/min", scale=1.0)


# The initial values are only the guess from which the search for a steady state starts.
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
    """Return the economically optimal steady state for a fresh feed in kmol/min."""
    return cosim.steady_optimum(model.with_parameters(F0=feed), cost, constraints=pinned, solver="ipopt")


@functools.cache
def regularization() -> cosim.Regularization:
    """Return the regularisation that makes the economic cost convex at the optimal steady state."""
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
    """Economic MPC of a reactor and column through a rise in feed: 10,314 variables. Try --solver sqp.

    Parameters
    ----------
    update : {"linear", "predictor", "predictor-corrector"}
        The method of `cosim.PathFollowing` that the advanced-step scheme uses.
    steps : int
        The number of path-following steps in each update.
    noise : float
        The standard deviation of each measured holdup, as a fraction of its steady-state value.
    scheme : str
        How the controller handles its computing delay: one of the names in `cosim.SchemeName`.
    nlp_latency, update_latency : float or str
        The time that a full solve and a feedback update take, in minutes, or any other latency that `cosim.simulate`
        accepts. The scheme ``"ideal"`` ignores them.
    until : float
        The length of the run, in minutes.

    Returns
    -------
    Scenario
        The plant, the controller and the options of the run.

    Raises
    ------
    InputError
        If a setting is invalid.

    Examples
    --------
    >>> from cosim.models import reactor_column
    >>> reactor_column.scenario(update="predictor", steps=4).controller.horizon
    30
    """
    start = steady_state(0.29)
    target = steady_state(0.3)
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
