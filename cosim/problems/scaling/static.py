"""The scales of a nonlinear program without a dynamic model, from its derivatives at the initial point.

The size of each variable is estimated first, from its initial value and from the steps that the cost and the
constraints call for. The scales of the constraints and the cost follow from how much they change over those sizes.
A default scale is replaced only if it is far from the estimate.
"""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from ...base.arrays import Array
from ...modeling.response import finite
from ...modeling.sizes import NO_LIMIT, revised
from ...modeling.variables import Layout
from .functions import uneven_divisors

# A variable's effect is how much the cost changes when the variable moves by its size.
# The cost is left unscaled if every nonzero effect lies in this range.
_MIN_EFFECT = 1e-3
_MAX_EFFECT = 1e6
# Otherwise the weakest effect is scaled to 1, as far as that keeps the strongest below this.
_MAX_SCALED_EFFECT = 1e4


class StaticScales(NamedTuple):
    """The numbers by which the variables, the constraints (``rows``) and the cost are divided."""

    variables: Array
    rows: Array
    cost: float


class _LocalModel(NamedTuple):
    """The constraints' residuals at one point, and the absolute values of the derivatives there.

    ``gradient`` and ``hessian`` are those of the cost, and ``jacobian`` is that of the constraints.
    """

    gradient: Array
    residuals: Array
    hessian: sparse.csr_array
    jacobian: sparse.csr_array


@np.errstate(all="ignore")
def static_scales(layout: Layout, x: ca.SX, cost: ca.SX, rows: ca.SX, equality: Array) -> StaticScales:
    """Return the scales for minimising ``cost`` subject to ``rows`` ≤ 0, or = 0 where the mask ``equality`` is true.

    Both are expressions of the variables ``x`` alone. ``layout`` holds their initial values, bounds and default scales.
    """
    gradient = ca.gradient(cost, x)
    function = ca.Function("sizes", [x], [gradient, rows, ca.jacobian(gradient, x), ca.jacobian(rows, x)])
    start = _local_model(function, layout.initial)
    size = _variable_sizes(layout, start, equality)
    # A scale that the user gave is kept. `revised` replaces a default only if it is far from its low and high
    # estimates, which are the same here.
    variable_scale = np.where(layout.given, layout.declared, revised(layout.declared, size, size))

    # A derivative may be zero at the initial point by coincidence, so a second point nearby counts too.
    # The steps to it are unequal fractions of the sizes, so that a difference such as x[0] − x[1] changes as well.
    step = 0.1 * size / uneven_divisors(len(size))
    nearby = _local_model(function, np.clip(layout.initial + step, layout.lower, layout.upper))
    row_size = np.maximum(start.jacobian @ size, nearby.jacobian @ size)
    row_scale = revised(np.ones(len(row_size)), row_size, row_size)

    slope = np.maximum(start.gradient, nearby.gradient)
    curvature = np.maximum(start.hessian.diagonal(), nearby.hessian.diagonal())
    effects = slope * size + curvature * size**2
    effects = effects[effects > 0]
    cost_scale = 1.0
    if effects.size and (effects.min() < _MIN_EFFECT or effects.max() > _MAX_EFFECT):
        cost_scale = max(effects.min(), effects.max() / _MAX_SCALED_EFFECT)
    return StaticScales(variable_scale, row_scale, float(cost_scale))


def _local_model(function: ca.Function, point: Array) -> _LocalModel:
    """Evaluate the derivatives at a point, with zero for whatever is not finite."""
    gradient, residuals, *matrices = function(point)
    hessian, jacobian = (abs(sparse.csr_array(matrix.sparse())) for matrix in matrices)
    hessian.data = finite(hessian.data)
    jacobian.data = finite(jacobian.data)
    return _LocalModel(np.abs(finite(gradient.full().ravel())), finite(residuals.full().ravel()), hessian, jacobian)


def _variable_sizes(layout: Layout, start: _LocalModel, equality: Array) -> Array:
    """Estimate the size of each variable. Zero means "not known yet", and each step fills in some of those."""
    span = layout.upper - layout.lower
    bounds = np.abs([layout.lower, layout.upper])
    smallest_bound = np.where((bounds > 0) & (bounds < NO_LIMIT), bounds, np.inf).min(axis=0)
    # The bounds suggest a size: the smaller nonzero one in magnitude, or the distance between them if that is less.
    size_by_bounds = np.minimum(smallest_bound, span)

    # First take the largest of the initial value, the Newton step on the cost, and the step that satisfies a violated
    # constraint, but no more than the distance between the bounds.
    newton_step = finite(start.gradient / start.hessian.diagonal())
    violations = np.abs(start.residuals) * (equality | (start.residuals > 0))
    step = np.maximum(newton_step, finite(_shortest_steps(start.jacobian, violations)))
    size = np.where(layout.given, layout.declared, np.minimum(np.maximum(np.abs(layout.initial), step), span))

    # A variable in which the cost is linear moves until it meets a bound or a constraint.
    for limit in (size_by_bounds, _shortest_steps(start.jacobian, np.abs(start.residuals))):
        size = np.where((size == 0) & (start.gradient > 0), finite(limit), size)

    # Sizes then spread to the variables that share a constraint, or a term of the cost, with one of known size.
    couplings = sparse.csr_array(sparse.vstack((start.jacobian, start.hessian)))
    while True:
        inferred = finite(_shortest_steps(couplings, couplings @ size)) * (size == 0)
        if not inferred.any():
            break
        size = np.minimum(size + inferred, span)
        # A variable that its bounds fix at one value would stay at zero, and the loop would never end.
        size[(inferred > 0) & (size == 0)] = 1.0

    last_resort = np.where(np.isfinite(size_by_bounds) & (size_by_bounds > 0), size_by_bounds, layout.declared)
    return np.where(size > 0, size, last_resort)


def _shortest_steps(slopes: sparse.csr_array, amounts: Array) -> Array:
    """Return, for each variable j, the least positive ``amounts[i] / slopes[i, j]`` over the rows i, or infinity.

    That is the shortest step in the variable which changes some row by its amount.
    """
    entries = slopes.tocoo()
    steps = amounts[entries.row] / entries.data
    shortest = np.full(slopes.shape[1], np.inf)
    np.minimum.at(shortest, entries.col, np.where(steps > 0, steps, np.inf))
    return shortest
