"""Tightens an input's bound by a tiny margin where the model has a kink exactly on that bound.

An expression such as maximum(u, 0), or a table that begins at 0, puts a kink on the bound u ≥ 0. A solver touches the
bound, or oversteps it by round-off, and then sees the derivative from the infeasible side. It fails, or stays on a
bound that it should leave. Just inside the bound, it sees the right derivative.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ..base.arrays import Array, column
from .equations import Equations
from .tracing.graph import operations

_NONSMOOTH = {ca.OP_FABS, ca.OP_FMAX, ca.OP_FMIN, ca.OP_LT, ca.OP_LE}
# Relative to the input's scale. It is more than IPOPT or a QP solver oversteps by, and less than their tolerance.
_MARGIN = 3e-9
# A move of this fraction of the input's scale shows how much the input affects each equation.
_TEST_MOVE = 0.1
# A kink or a jump counts only if it is more than this fraction of that effect.
_SIGNIFICANT = 1e-3


def smooth_range(model: Equations) -> tuple[Array, Array]:
    """The lower and upper bounds of the inputs that a solver should use.

    With integer inputs no bound is moved, since a binary input may have to force another exactly onto its bound.
    """
    x, z, u, p = model.arguments
    inputs = model.inputs
    bounds = np.array([inputs.lower, inputs.upper])
    functions = model.rhs, model.residual, model.output
    if inputs.integer.any() or not any(operations(function) & _NONSMOOTH for function in functions):
        return bounds[0], bounds[1]
    values = column(function(x, z, u, model.own(u, p)) for function in functions)
    function = ca.Function("edges", [x, z, u, p], [values, ca.jacobian(values, u)])
    # The test is made away from the initial point, where an empty tank or a closed valve may hide an input's effect.
    states, algebraics, other_inputs = (layout.initial + 0.1 * layout.scale for layout in model.layouts)
    margins = _MARGIN * np.maximum(inputs.scale, np.abs(np.where(np.isfinite(bounds), bounds, 0.0)))

    def at(i: int, value: float) -> tuple[Array, Array]:
        """The equations' values, and their derivatives with respect to input ``i``, when that input has this value."""
        results, slopes = function(
            states, algebraics, np.where(np.arange(len(inputs)) == i, value, other_inputs), model.nominal
        )
        return results.full().ravel(), slopes[:, i].full().ravel()

    has_room = np.isfinite(bounds) & (bounds[1] - bounds[0] > 10 * margins)
    for side, i in np.argwhere(has_room).tolist():
        bound = bounds[side, i]
        inwards = margins[side, i] if side == 0 else -margins[side, i]
        test_move = _TEST_MOVE / _MARGIN * inwards
        _, slope_outside = at(i, bound - inwards)
        value_on, _ = at(i, bound)
        value_inside, slope_inside = at(i, bound + inwards)
        value_far, _ = at(i, bound + test_move)
        effect = np.abs(value_far - value_on)
        # Written as a negation, so that a slope of NaN counts as a kink.
        has_kink = ~(np.abs((slope_inside - slope_outside) * test_move) <= _SIGNIFICANT * effect) & (effect > 0)
        # Where the model jumps, the bound itself has a meaning, such as "off", and must stay reachable.
        has_jump = np.abs(value_inside - value_on) > _SIGNIFICANT * effect
        if has_kink.any() and not has_jump.any():
            bounds[side, i] += inwards
    return bounds[0], bounds[1]
