"""Grade changes in the reactor of Hicks and Ray, a case in which every scheme fails at some solver delay.

The equations, their constants, the period and the first grade are those of the example "Robust control of an
exothermic reaction" in Rawlings, Mayne and Diehl, *Model Predictive Control: Theory, Computation, and Design*.
The states are the dimensionless concentration ``c`` and temperature ``T``, and the input ``u`` is the coolant flow.
"""

from __future__ import annotations

from typing import Any

import numpy as np

import cosim
from cosim import Signal, Var
from cosim.math import exp

PERIOD = 3.0
RESIDENCE_TIME = 20.0
# The activation energy and the coolant temperature are dimensionless.
ACTIVATION = 5.0
COOLANT = 0.3816
# The rate constant, the heat transfer coefficient and the feed temperature.
PARAMETERS = {"k": 300.0, "alpha": 0.117, "T_f": 0.3947}
# The soft upper limit on the temperature.
HOTTEST = 0.76
# The product grades: the set-point of the concentration from each time on.
GRADES = {0: 0.2632, 15: 0.1, 60: 0.4, 105: 0.15, 150: 0.45, 195: 0.2632}


def balances(v: Any) -> dict[str, Any]:
    """Return the time derivatives, from the mass balance and the energy balance."""
    rate = v.k * v.c * exp(-ACTIVATION / v.T)
    cooling = v.alpha * v.u * (v.T - COOLANT)
    return {"c": (1 - v.c) / RESIDENCE_TIME - rate, "T": (v.T_f - v.T) / RESIDENCE_TIME + rate - cooling}


def steady_state(c: Any) -> dict[str, Any]:
    """Return the states and the input of the model's steady state at the concentration ``c``."""
    rate = (1 - c) / RESIDENCE_TIME
    temperature = ACTIVATION / np.log(PARAMETERS["k"] * c / rate)
    heat = (PARAMETERS["T_f"] - temperature) / RESIDENCE_TIME + rate
    return {"c": c, "T": temperature, "u": heat / (PARAMETERS["alpha"] * (temperature - COOLANT))}


_START = steady_state(GRADES[0])
model = cosim.Model(
    states={"c": Var(_START["c"], scale=0.3), "T": Var(_START["T"], scale=0.2)},
    inputs={"u": Var(_START["u"], min=0.2, max=1.2)},
    parameters=PARAMETERS,
    ode=balances,
    time_units="s",
)


def cost(v: Any) -> Any:
    """Return the weighted squared distance from the steady state of the present grade."""
    return (v.c - v.c_wanted) ** 2 + (v.T - v.T_wanted) ** 2 + 0.02 * (v.u - v.u_wanted) ** 2


def scenario(
    *,
    steps: int = 1,
    mismatch: float = 0.1,
    slowdown: float = 0.0,
    scheme: cosim.SchemeName = "advanced-step",
    nlp_latency: float | str = 0.0,
    update_latency: float | str = 0.0,
    until: float = 240.0,
) -> cosim.Scenario:
    """Unannounced grade changes in an unstable reactor with a wrong model: a hard case for delay studies.

    Parameters
    ----------
    steps : int
        The number of path-following steps in the update of the advanced-step scheme.
    mismatch : float
        The fraction by which the plant's reaction is slower than the model's, and its cooling stronger.
    slowdown : float
        If it is not zero, each job takes this many times its own processor time, and no latency may be given.
    scheme : str
        How the controller handles its computing delay: one of the names in `cosim.SchemeName`.
    nlp_latency, update_latency : float or str
        The time that a full solve and a feedback update take, in seconds, or any other latency that `cosim.simulate`
        accepts. The scheme ``"ideal"`` ignores them.
    until : float
        The length of the run, in seconds.

    Returns
    -------
    Scenario
        The plant, the controller and the options of the run.

    Raises
    ------
    InputError
        If a setting is invalid, or ``slowdown`` is combined with a latency.

    Examples
    --------
    >>> from cosim.models import hicks_ray
    >>> hicks_ray.scenario(mismatch=0.2).plant.parameters["k"]
    240.0
    """
    if not abs(mismatch) < 1:
        raise cosim.InputError(f"mismatch is a fraction between -1 and 1, not {mismatch:g}.")
    if not 0 <= slowdown < np.inf:
        raise cosim.InputError(f"slowdown must be a positive factor, or 0 for none, not {slowdown:g}.")
    if slowdown and (nlp_latency or update_latency):
        raise cosim.InputError("A slowdown sets every latency, so leave out nlp_latency and update_latency.")
    plant = model.with_parameters(
        k=PARAMETERS["k"] * (1 - mismatch),
        alpha=PARAMETERS["alpha"] * (1 + mismatch),
        T_f=Signal.uniform(PARAMETERS["T_f"] - 0.03, PARAMETERS["T_f"] + 0.03, period=PERIOD),
    )
    wanted = steady_state(np.array(list(GRADES.values())))
    controller = cosim.MPC(
        model,
        cost,
        period=PERIOD,
        horizon=20,
        parameters={f"{name}_wanted": Signal(list(GRADES), values, known="now") for name, values in wanted.items()},
        constraints=lambda v: {"hottest": cosim.Soft(v.T <= HOTTEST, weight=10)},
        scheme=cosim.AdvancedStep(cosim.PathFollowing(steps=steps)),
    )
    if not slowdown:
        return cosim.Scenario(plant, controller, until=until).with_timing(scheme, nlp_latency, update_latency)
    measured = f"cpu*{slowdown}"
    base = cosim.Scenario(plant, controller, until=until, latency={"estimator": measured})
    return base.with_timing(scheme, measured, measured)
