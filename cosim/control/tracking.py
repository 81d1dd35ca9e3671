"""The set-point tracking cost (Tuan et al. 2022, Eq. 10)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import casadi as ca

from ..modeling import errors
from ..modeling.equations import Equations
from ..modeling.errors import InputError
from ..modeling.signals import Signal
from ..optim.criteria import Criteria, Instant
from ..optim.problem import Stage
from ..optim.term import Term
from ..results.schema import SETPOINT


@dataclass(frozen=True, eq=False)
class Tracking:
    """A ``cost=`` that steers outputs to set-points. It is summed over the ends of the intervals.

    Each weight is one number for all, or a dict by name.

    Parameters
    ----------
    setpoints
        A number or a `Signal` for each output that is controlled.
    weights
        On the squared error at every step, Q_y.
    first_weights
        On the squared error at the first step, in addition, R_y.
    input_weights
        On the squared distance of each move from the input last applied, Q_u.
    """

    setpoints: Mapping[str, float | Signal]
    _: KW_ONLY
    weights: Mapping[str, float] | float = 1.0
    first_weights: Mapping[str, float] | float = 0.0
    input_weights: Mapping[str, float] | float = 0.0

    def __call__(self, v: Any) -> Any:
        """The weighted squared error at one instant: what the target minimises and a run records."""
        return self.squares(v, self.weights, 1.0)

    def squares(self, v: Any, weights: Mapping[str, float] | float, default: float) -> Any:
        each = weights if isinstance(weights, Mapping) else dict.fromkeys(self.setpoints, weights)
        return sum(each.get(name, default) * (v[name] - v[name + SETPOINT]) ** 2 for name in self.setpoints)


def setpoint_signals(tracking: Tracking, model: Equations) -> dict[str, Signal]:
    """The set-points as the controller's parameters, so that a run records them too."""
    if not errors.mapping("setpoints", tracking.setpoints):
        raise InputError("Tracking needs at least one set-point.")
    signals = {}
    for name, value in tracking.setpoints.items():
        errors.choice("output", name, model.outputs.labels)
        constant = not isinstance(value, Signal)
        signals[name + SETPOINT] = (
            Signal([0], [errors.finite(f"The set-point of {name!r}", value)]) if constant else value
        )
    for what in ("weights", "first_weights"):
        model.outputs.vector(what, given := getattr(tracking, what), 0.0, errors.non_negative)
        for name in given if isinstance(given, Mapping) else ():
            errors.choice("set-point", name, list(tracking.setpoints))
    return signals  # type: ignore[return-value]


class TrackingTerm(Term):
    def __init__(self, tracking: Tracking, criteria: Criteria) -> None:
        self._every = criteria.cost
        self._first = criteria.function("cost", lambda v: tracking.squares(v, tracking.first_weights, 0.0))
        self._inputs = criteria.model.inputs.vector("input_weights", tracking.input_weights, 0.0, errors.non_negative)

    def add_to_horizon(self, stage: Stage, end: Instant) -> None:
        stage.cost += self._every(*end) + stage.parameter("first") * self._first(*end)
        moved = end.u - stage.parameter("last input", end.u.numel())
        stage.cost += stage.parameter("moving") * ca.dot(self._inputs, moved**2)
