"""A quadratic term that makes an economic cost convex about its best steady state."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ..base import errors
from ..base.arrays import Array
from ..base.errors import InputError
from ..modeling.equations import Equations
from .criteria import Instant, Term
from .stage import Stage


@dataclass(frozen=True, eq=False)
class Regularization:
    """Adds weight × (value − center)² once per interval, for its inputs and the state at its end.

    Both arguments are keyed by the names of states and inputs. `gershgorin` works them out.
    """

    center: Mapping[str, Any]
    weights: Mapping[str, Any]


class RegularizationTerm(Term):
    def __init__(self, given: Regularization, model: Equations) -> None:
        for name in errors.mapping("A regularization's weights", given.weights):
            errors.choice("state or input", name, [*model.states.slices, *model.inputs.slices])
            if name not in errors.mapping("A regularization's center", given.center):
                raise InputError(f"The regularization has a weight for {name!r}, but no center.")

        def vector(what: str, values: Mapping[str, Any], check: Callable[[str, Any], float]) -> Array:
            layouts = (model.states, model.inputs)
            parts = [{name: values[name] for name in layout.slices if name in values} for layout in layouts]
            return np.concatenate([layout.vector(what, part, 0.0, check) for layout, part in zip(layouts, parts)])

        self._center = vector("center", given.center, errors.finite)
        self._weights = vector("weights", given.weights, errors.non_negative)

    def add_to_horizon(self, stage: Stage, end: Instant) -> None:
        stage.cost += self.cost(end)

    def cost(self, end: Instant) -> ca.SX:
        return ca.dot(self._weights, (ca.vertcat(end.x, end.u) - self._center) ** 2)
