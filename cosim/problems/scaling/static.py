"""Scales for a nonlinear program without dynamics, from its derivatives at the start."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from ...base.arrays import Array
from ...modeling.response import finite
from ...modeling.sizes import NO_LIMIT, revised
from ...modeling.variables import Layout


class Scales(NamedTuple):
    variables: Array
    rows: Array
    cost: float


@np.errstate(all="ignore")
def static_scales(layout: Layout, x: ca.SX, cost: ca.SX, rows: ca.SX, equality: Array) -> Scales:
    """For a cost and rows that are ≤ 0 or = 0, in ``x`` alone. The scale 1 stays wherever it is near enough."""
    gradient = ca.gradient(cost, x)
    function = ca.Function("sizes", [x], [gradient, rows, ca.jacobian(gradient, x), ca.jacobian(rows, x)])

    def at(point: Array) -> tuple[Array, Array, sparse.csr_array, sparse.csr_array]:
        slope, values, *matrices = function(point)
        hessian, jacobian = (abs(sparse.csr_array(matrix.sparse())) for matrix in matrices)
        hessian.data, jacobian.data = finite(hessian.data), finite(jacobian.data)
        return np.abs(finite(slope.full().ravel())), finite(values.full().ravel()), hessian, jacobian

    slope, values, hessian, jacobian = at(layout.initial)
    start, span = np.abs(layout.initial), layout.upper - layout.lower
    bound = np.abs([layout.lower, layout.upper])
    wall = np.minimum(np.where((bound > 0) & (bound < NO_LIMIT), bound, np.inf).min(axis=0), span)
    asked = np.maximum(
        finite(slope / hessian.diagonal()), finite(_least(jacobian, np.abs(values) * (equality | (values > 0))))
    )
    size = np.where(layout.given, layout.declared, np.minimum(np.maximum(start, asked), span))
    for limit in (wall, _least(jacobian, np.abs(values))):
        size = np.where((size == 0) & (slope > 0), finite(limit), size)
    # What is left follows from the variables that it shares an equation with.
    couplings = sparse.csr_array(sparse.vstack((jacobian, hessian)))
    while (found := finite(_least(couplings, couplings @ size)) * (size == 0)).any():
        size = np.minimum(size + found, span)
        size[(found > 0) & (size == 0)] = 1.0
    size = np.where(size > 0, size, np.where(np.isfinite(wall) & (wall > 0), wall, layout.declared))
    scale = np.where(layout.given, layout.declared, revised(layout.declared, size, size))

    # A little way off, nothing is flat by coincidence.
    off = at(np.clip(layout.initial + 0.1 * size / np.sqrt(1 + np.arange(len(size)) % 7), layout.lower, layout.upper))
    row_size = np.maximum(jacobian @ size, off[3] @ size)
    effects = np.maximum(slope, off[0]) * size + np.maximum(hessian.diagonal(), off[2].diagonal()) * size**2
    effects, divisor = effects[effects > 0], 1.0
    if effects.size and (effects.min() < 1e-3 or effects.max() > 1e6):
        divisor = max(effects.min(), effects.max() / 1e4)
    return Scales(scale, revised(np.ones(len(values)), row_size, row_size), float(divisor))


def _least(slopes: sparse.csr_array, amounts: Array) -> Array:
    """For each variable, the shortest move that changes some row by its amount. Amounts of zero do not count."""
    entries = slopes.tocoo()
    moves, least = amounts[entries.row] / entries.data, np.full(slopes.shape[1], np.inf)
    np.minimum.at(least, entries.col, np.where(moves > 0, moves, np.inf))
    return least
