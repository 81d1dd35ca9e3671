"""Safeguards for the real-time iteration, which takes one full Newton step per sample and has no line search.

`convex_model` chooses the Hessian before the step, and `makes_progress` judges the step afterwards.
"""

from __future__ import annotations

import numpy as np

from ...base.arrays import largest
from ...base.errors import NumericalError
from ..backend import ACCEPTABLE
from ..kkt import Derivatives, Point
from ..qp.linearization import Linearization
from .second_order import descents

# A step that ends below this scaled KKT residual is always accepted.
_NEAR = 0.1


def convex_model(derivatives: Derivatives, point: Point, solved: bool) -> Linearization:
    """The QP at ``point`` with the exact Hessian, unless that has no minimum and the Gauss–Newton QP is convex.

    Far from a solution, the multipliers of the model equations are inaccurate, and so is the curvature that they
    contribute. The Gauss–Newton Hessian leaves it out.

    ``solved`` says that the point comes from a full solve. Any other may be a maximum or a saddle point, which no
    Newton step leaves. That raises `NumericalError`.
    """
    exact = Linearization(derivatives, point)
    try:
        if exact.convex or exact.step(point.data).exact:
            return exact
    except NumericalError:
        return exact
    if not solved and point.residual < ACCEPTABLE and descents(derivatives, point):
        raise NumericalError("the iteration rests at a maximum or a saddle point")
    without_multipliers = derivatives.point(point.iterate._replace(lam=0 * point.iterate.lam), point.data)
    gauss_newton = Linearization(derivatives, without_multipliers)
    return gauss_newton if gauss_newton.convex else exact


def makes_progress(derivatives: Derivatives, start: Point, end: Point) -> bool:
    """Whether the step from ``start`` to ``end`` lowers the KKT residual or the ℓ₁ merit function.

    The merit function is the cost plus the sum of the violations, with a penalty above the largest multiplier. The
    caller replaces a rejected step by a full solve. Shortening the step instead would keep an outdated plan in use,
    which gives a higher closed-loop cost.
    """
    if end.residual < _NEAR or end.residual == np.inf:
        return end.residual < _NEAR
    origin = derivatives.best_shift(start.arguments, end.data)
    if end.residual < origin.residual:
        return True
    penalty = 1 + 2 * max(largest(end.iterate.lam), largest(end.iterate.mu))
    before, after = (p.cost + penalty * (np.abs(p.defect).sum() + p.violation().sum()) for p in (origin, end))
    return bool(after < before)
