"""The Williams–Otto reactor of Vaccari et al. (2020, 2021): three reactions in the plant, two in the model.

The plant has A + B → C, B + C → P + E and C + P → G. The model lacks the intermediate C, and has A + 2B → P + E and
A + B + P → G. The inputs are the feed flow ``Q_B`` of B and the temperature ``T_r``. The products P and E are measured.
"""

from __future__ import annotations

from typing import Any

import cosim
from cosim import Var
from cosim.math import exp

from . import _modifiers

INPUTS = {"Q_B": Var(270.0, min=180, max=360, units="dm3/min"), "T_r": Var(87.5, min=75, max=100, units="°C")}
FEED = {"Q_A": 112.35, "V": 2105.0, "c_A0": 10.0, "c_B0": 10.0}


def _concentrations(**initial: float) -> dict[str, Var]:
    return {name: Var(value, units="kmol/m3", scale=1.0) for name, value in initial.items()}


def _rate_constant(v: Any, reaction: int) -> Any:
    """Return the Arrhenius rate constant of a reaction, which is counted from 1."""
    return v[f"k{reaction}0"] * exp(-v[f"E{reaction}"] / (v.T_r + 273.15))


def _with_flows(v: Any, reactions: dict[str, Any]) -> dict[str, Any]:
    """Return the time derivatives: the net production by the ``reactions``, plus the feed, less the outflow."""
    feed = {"c_A": v.Q_A * v.c_A0, "c_B": v.Q_B * v.c_B0}
    return {name: made + (feed.get(name, 0) - v[name] * (v.Q_A + v.Q_B)) / v.V for name, made in reactions.items()}


def _plant_balances(v: Any) -> dict[str, Any]:
    r1 = _rate_constant(v, 1) * v.c_A * v.c_B
    r2 = _rate_constant(v, 2) * v.c_B * v.c_C
    r3 = _rate_constant(v, 3) * v.c_C * v.c_P
    return _with_flows(v, {"c_A": -r1, "c_B": -r1 - r2, "c_C": r1 - r2 - r3, "c_P": r2 - r3, "c_E": r2, "c_G": r3})


def _model_balances(v: Any) -> dict[str, Any]:
    r1 = _rate_constant(v, 1) * v.c_A * v.c_B**2
    r2 = _rate_constant(v, 2) * v.c_A * v.c_B * v.c_P
    return _with_flows(v, {"c_A": -r1 - r2, "c_B": -2 * r1 - r2, "c_P": r1 - r2, "c_E": r1, "c_G": r2})


plant = cosim.Model(
    states=_concentrations(c_A=2.0, c_B=2.0, c_C=0.0, c_P=1.1, c_E=0.6, c_G=0.6),
    inputs=INPUTS,
    # Both papers print k10 in place of k30. This is the classical 2.6745e12 per second.
    parameters=FEED | {"k10": 9.9594e6, "k20": 8.66124e9, "k30": 1.6047e13, "E1": 6666.7, "E2": 8333.3, "E3": 11111.0},
    ode=_plant_balances,
    outputs=["c_P", "c_E"],
    time_units="min",
)

model = cosim.Model(
    states=_concentrations(c_A=2.0, c_B=2.0, c_P=1.1, c_E=1.0, c_G=0.6),
    inputs=INPUTS,
    parameters=FEED | {"k10": 1.3134e8, "k20": 2.586e13, "E1": 8077.6, "E2": 12438.5},
    ode=_model_balances,
    outputs=["c_P", "c_E"],
    time_units="min",
)


def cost(v: Any) -> Any:
    """Return the negative of the profit, in $/min. Prices are per kmol, and flows are in dm³/min."""
    sales = (v.Q_A + v.Q_B) * (114.338 * v.c_P + 5.184 * v.c_E)
    return (7.623 * v.Q_A * v.c_A0 + 11.434 * v.Q_B * v.c_B0 - sales) / 1000


def scenario(
    *,
    modifiers: _modifiers.Name = "regression",
    M: int = 15,
    noise: float = 0.0,
    scheme: cosim.SchemeName = "advanced-step",
    nlp_latency: float | str = 1.0,
    update_latency: float | str = 0.01,
    until: float = 300.0,
) -> cosim.Scenario:
    """Offset-free economic MPC of the Williams–Otto reactor, with a model that lacks one reaction.

    Parameters
    ----------
    modifiers : str
        The modifier estimator: "none", "exact", "broyden", "regression", "broyden-gradient", "regression-gradient" or
        "robust".
    M : int
        The number of samples between two updates of the modifiers.
    noise : float
        The standard deviation of the noise on each measured concentration, in kmol/m³.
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
    >>> from cosim.models import williams_otto
    >>> case = williams_otto.scenario(modifiers="robust", noise=0.001)
    >>> set(case.plant.states) - set(case.controller.model.states)
    {'c_C'}
    """
    controller = cosim.MPC(
        model,
        cost,
        period=2.0,
        horizon=25,
        # A terminal equality cannot be met: c_E − c_P − c_G decays on its own, whatever the inputs do.
        terminal="target",
        terminal_weight=1.2e5,
        move_penalty={"Q_B": 6e-4, "T_r": 0.6},
        estimator=cosim.OutputDisturbance(),
        modifiers=_modifiers.estimator(modifiers, M, {"Q_B": 10.0, "T_r": 1.0}, noise),
        discretization=cosim.Collocation(2),
    )
    base = cosim.Scenario(plant, controller, until=until, noise=noise, optimum=True)
    return base.with_timing(scheme, nlp_latency, update_latency)
