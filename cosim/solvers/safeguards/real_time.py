"""What keeps one Newton step per sample, the real-time iteration, from running away."""

from __future__ import annotations

import numpy as np

from ...base.arrays import largest
from ...base.errors import NumericalError
from ...problems.stage import Iterate
from ..backend import ACCEPTABLE
from ..kkt import Derivatives, Point
from ..qp.linearization import Linearization
from .second_order import descents

# Below this KKT residual, Newton's method needs no help.
_NEAR = 0.1


def convex_model(derivatives: Derivatives, point: Point, solved: bool) -> Linearization:
    """The QP with the exact Hessian, unless that has no minimum and the Gauss–Newton one has.

    Far from a solution the model's multipliers are poor, and so is the curvature that they weigh. A point that was
    not ``solved`` for may also be a maximum, which no Newton step leaves: that is a `NumericalError`.
    """
    exact = Linearization(derivatives, point)
    try:
        if exact.convex or exact.step(point.data).exact:
            return exact
    except NumericalError:
        return exact
    if not solved and point.residual < ACCEPTABLE and descents(derivatives, point):
        raise NumericalError("the iteration rests at a maximum or a saddle point")
    flat = derivatives.point(point.iterate._replace(lam=0 * point.iterate.lam), point.data)
    gauss_newton = Linearization(derivatives, flat)
    return gauss_newton if gauss_newton.convex else exact


def makes_progress(derivatives: Derivatives, start: Iterate, end: Point) -> bool:
    """Whether a step lowers the KKT residual, or the cost with the violations at the price of their multipliers.

    A step that does not is given up for a full solve. Shortening it keeps a stale plan in use, which costs more.
    """
    if end.residual < _NEAR or end.residual == np.inf:
        return end.residual < _NEAR
    origin = derivatives.point(start, end.data)
    if end.residual < origin.residual:
        return True
    price = 1 + 2 * max(largest(end.iterate.lam), largest(end.iterate.mu))
    before, after = (p.cost + price * (np.abs(p.defect).sum() + p.violation().sum()) for p in (origin, end))
    return bool(after < before)
