"""What changes a study's results without showing in its fingerprint, whose form stored folders have fixed."""

from __future__ import annotations

from typing import Any

from ..base import errors
from ..control.mpc import formulation
from ..estimation.kalman import Kalman
from ..modeling.model import Model, equations
from .plant_record import CODE, digests
from .scenario import Scenario

_VARIANCES = ("Q", "R", "Qd", "P0", "Pd0", "parameters", "Pp0")


def details(scenario: Scenario) -> dict[str, str]:
    """A digest of each part, under the words for it."""
    options, mpc = scenario.options, scenario._mpc
    parts: dict[str, Any] = {f"the {CODE} of cost=": options.get("cost")}
    for name, function in errors.mapping("metrics", options.get("metrics")).items():
        parts[f"the {CODE} of the metric {name}"] = function
    for task, given in errors.mapping("latency", options.get("latency")).items():
        if hasattr(given, "ppf"):
            parts[f"the distribution of the latency of {task}"] = given.ppf([0.05, 0.3, 0.5, 0.7, 0.95])
    signals = {}
    for owner, model in (("plant", scenario.plant), ("model", mpc and mpc.model)):
        if isinstance(model, Model):
            own = equations(model)
            parts[f"the {owner}'s dead times or step"] = [list(own.delays.values()), own.period]
            signals[owner] = own.signals
    if mpc is not None:
        signals["controller"] = formulation(mpc).settings.criteria.signals
        parts |= {f"the {CODE} of {name}=": getattr(mpc, name) for name in ("terminal_cost", "terminal_constraints")}
        settings = formulation(mpc).settings
        # The fingerprint is taken at a steady state, where a term in the changes of an input vanishes.
        if settings.criteria.earlier or settings.model.delays:
            parts |= {f"the {CODE} of the MPC's {name}=": getattr(mpc, name) for name in ("cost", "constraints")}
        if settings.guess is not None:
            signals["guess"] = settings.guess.signals
        # The fingerprint rounds to twelve decimals, and a variance is the square of what may be a small number.
        if isinstance(kalman := getattr(mpc.estimator, "kalman", mpc.estimator), Kalman):
            parts |= {f"the filter's {name}": getattr(kalman, name) for name in _VARIANCES}
        parts["the uncertain values"] = formulation(mpc).settings.uncertainty.values
    for owner, some in signals.items():
        parts |= {f"the {owner}'s signal {name}": [one, one.known, one.nominal] for name, one in some.items()}
    return digests(scenario, parts)
