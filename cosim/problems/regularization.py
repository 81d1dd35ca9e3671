"""A quadratic regularisation that makes an economic cost convex about its optimal steady state.

`Regularization` is the user's description, and `RegularizationTerm` adds it to each stage of the controller's problem.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ..base import errors
from ..base.arrays import Array
from ..base.errors import InputError
from ..base.readable import Readable
from ..modeling.equations import Equations
from .criteria import Instant, Term
from .stage import Stage


@dataclass(frozen=True, eq=False)
class Regularization(Readable):
    """A quadratic term in an MPC's cost: the sum of weight × (value − center)² over states and inputs.

    It is added once for each control interval, for that interval's inputs and the state at its end. `gershgorin`
    computes a regularisation that makes an economic cost convex.

    Parameters
    ----------
    center : dict
        The value at which each term is zero, by the name of a state or an input. It is usually the optimal steady
        state. Every name in ``weights`` needs one.
    weights : dict
        The non-negative weights, by the name of a state or an input.

    Examples
    --------
    The cost −u falls without limit, but −u + 2·(u − 1)² is least at u = 1.25.

    >>> delay = cosim.Model(states={"x": 0.0}, inputs={"u": 0.0}, step=lambda v: {"x": v.u}, period=1)
    >>> term = cosim.Regularization(center={"u": 1.0}, weights={"u": 2.0})
    >>> controller = cosim.MPC(delay, lambda v: -v.u, regularization=term, horizon=3, solver="sqp")
    >>> round(cosim.optimal_plan(controller).u[0].item(), 3)
    1.25
    """

    center: Mapping[str, Any]
    weights: Mapping[str, Any]


class RegularizationTerm(Term):
    """A `Regularization` that has been checked against a model, with its values as vectors over (x, u)."""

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
        """Return the term for one interval, given its inputs and the state at its end."""
        return ca.dot(self._weights, (ca.vertcat(end.x, end.u) - self._center) ** 2)
