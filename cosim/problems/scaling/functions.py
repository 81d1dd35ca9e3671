"""How much a cost changes, and what to divide it by so that the solvers' tolerances mean the same in any units."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from ...base.arrays import Array, column
from ...modeling.equations import Equations
from ...modeling.response import Batch, finite
from ...modeling.sizes import LEEWAY, gathered, revised


def sensitivity(model: Equations, expression: ca.SX, p: ca.SX, values: Array, default: float = 1.0) -> Array:
    """A scale for each entry of an expression: its largest change, at the start, over any variable's scale.

    Where it starts flat, the slopes a little way off count instead.
    """
    start, near, further = changes(model, expression, p, values, (0.0, 0.01, 0.3))
    flat = np.where(further > 0, revised(np.full(len(start), default), further, further), default)
    return np.where(LEEWAY * start > near, start, flat)


@np.errstate(all="ignore")
def changes(model: Equations, expression: ca.SX, p: ca.SX, values: Array, offsets: Sequence[float]) -> list[Array]:
    """Each entry's largest slope times scale, or zero, at each of some fractions of the scales from the start."""
    variables, scale, start = column(model.arguments[:3]), gathered(model, "scale"), gathered(model, "initial")
    jacobian = ca.Function("jacobian", [variables, p], [ca.jacobian(expression, variables)])
    rows, columns = (np.array(index, int) for index in jacobian.sparsity_out(0).get_triplet())
    # Uneven steps, so that a difference of two variables does not stay zero.
    step = np.where(start + scale / 3 > gathered(model, "upper"), -scale, scale) / np.sqrt(
        1 + np.arange(len(scale)) % 7
    )
    results = [np.zeros(expression.numel()) for _ in offsets]
    for result, offset in zip(results, offsets):
        np.maximum.at(result, rows, np.abs(jacobian(start + offset * step, values).nonzeros()) * scale[columns])
    return [finite(result) for result in results]


class CostSize:
    """``size`` is the change of ``cost`` over the variables' scales.

    ``others`` are the problem's further terms, and ``violations`` is the highest price of a soft constraint's scale.
    ``moves`` holds, for each input, the change of (x, z, u) that a typical move of it causes.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        model: Equations,
        cost: ca.SX,
        others: Sequence[ca.SX],
        violations: float,
        p: ca.SX,
        signals: Array,
        moves: Array,
    ) -> None:
        own, *rest = (_by_moves(model, term, p, signals, moves) for term in (cost, *others))
        further, size = np.max(rest, axis=0), _by_scales(model, cost, p, signals[0])
        # What steers an input is the cost itself, if that depends on it at all.
        steering = np.where(own > 0, own, further)
        steering = steering[steering > 0] if steering.any() else np.array([violations or size or 1.0])
        self._weakest, self._strongest = steering.min(), steering.max()
        self.size = size or float(revised(np.array(1.0), self._strongest, self._strongest))
        slope = changes(model, cost, p, signals[0], [0.0])[0][0]
        self._highest = max(further.max(), violations, 1e6 * slope)

        # A state that the inputs hardly move is no more important for that, if the cost's size is as declared.
        declared = model.resized(gathered(model, "declared"))
        self.state_sizes = model.states.scale
        if (self.state_sizes < model.states.declared).any() and size == _by_scales(declared, cost, p, signals[0]):
            self.state_sizes = np.maximum(self.state_sizes, model.states.declared)

    def divisor(self, duration: float) -> float:
        """A divisor that is too large lets a wrong point pass for a solution; too small, none passes.

        So the input that matters least must still show, unless that takes a term beyond what rounding allows.
        """
        size, weakest, strongest = self.size * duration, self._weakest * duration, self._strongest * duration
        divisor = size / float(np.clip(size, 1.0, 100.0))
        lower = max(weakest / 10, strongest / 1e5)
        if lower < divisor / 100:
            divisor = lower
        return float(max(divisor, strongest / 1e6, self._highest * duration / 1e12))


def _by_scales(model: Equations, cost: ca.SX, p: ca.SX, values: Array) -> float:
    """A tracking cost may start with no slope, so the change of its slopes counts too."""
    slopes = ca.gradient(cost, column(model.arguments[:3])) * gathered(model, "scale")
    return float(changes(model, ca.vertcat(cost, slopes), p, values, [0.0])[0].max())


def _by_moves(model: Equations, cost: ca.SX, p: ca.SX, signals: Array, moves: Array) -> Array:
    """The change of a cost with each row of ``moves``. It is taken from slopes, which no constant can drown."""
    if cost.is_constant():
        return np.zeros(len(moves))
    w, start = column(model.arguments[:3]), gathered(model, "initial")
    gradient, found = Batch([w, p], [ca.gradient(cost, w)]), []
    for values in signals:
        here, there = (finite(gradient(start + share * moves, values)[0]) for share in (0.0, 0.5))
        found += [np.abs(slopes * moves).sum(axis=1) for slopes in (here, 2 * (there - here))]
    return np.max(found, axis=0)
