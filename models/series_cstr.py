"""A reactor with the reactions A → B → C (Vaccari et al. 2021, section 5.1), and a model with wrong rates.

The input is the flow ``q`` through the reactor, and B is the product. The model's optimal flow is not the plant's, so
the controller needs modifiers to reach the plant's optimum.
"""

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
    """Return the negative of the profit per minute: A costs 1, and B sells for 4."""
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
    """Offset-free economic MPC of a reactor with two reactions in series, with wrong rate constants.

    Parameters
    ----------
    modifiers : str
        The modifier estimator: "none", "exact", "broyden", "regression", "broyden-gradient", "regression-gradient" or
        "robust".
    M : int
        The number of samples between two updates of the modifiers.
    noise : float
        The standard deviation of the noise on each measured concentration, in kmol/m³.
    discretization : {"collocation", "implicit-euler"}
        How the controller discretises its model.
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
    >>> from cosim.models import series_cstr
    >>> case = series_cstr.scenario(modifiers="broyden", M=5)
    >>> case.plant.parameters["k1"], case.controller.model.parameters["k1"]
    (1.0, 0.5)
    """
    controller = cosim.MPC(
        model,
        cost,
        period=0.25,
        horizon=25,
        terminal="target",
        terminal_weight=1e3,
        # Without this penalty, an oscillating flow is more profitable in the model, and the loop never settles.
        move_penalty={"q": 0.1},
        estimator=cosim.OutputDisturbance(),
        modifiers=_modifiers.estimator(modifiers, M, {"q": 0.05}, noise),
        discretization=cosim.Euler() if discretization == "implicit-euler" else cosim.Collocation(),
    )
    base = cosim.Scenario(plant, controller, until=until, noise=noise, optimum=True)
    return base.with_timing(scheme, nlp_latency, update_latency)
