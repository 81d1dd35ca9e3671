"""The scales of equations, constraints and costs, derived from the scales of a model's variables.

The typical change of a function f is the largest |∂f/∂wⱼ| × scale(wⱼ) over the variables w = (x, z, u): the states,
algebraic variables and inputs. `changes` computes it. `sensitivity` turns it into the scale of an equation or a
constraint, and `CostScaling` into the number by which a cost is divided.
"""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from ...base.arrays import Array, column
from ...modeling.equations import Equations
from ...modeling.response import Batch, finite
from ...modeling.sizes import LEEWAY, gathered, revised

# A cost whose typical change lies in this range is left unscaled. Any other is scaled to the nearer end.
_PREFERRED_COST_RANGE = (1.0, 100.0)
# The largest scaled cost of a typical input move, and of any other term, that round-off allows.
_MAX_MOVE_COST = 1e6
_MAX_TERM_COST = 1e12


def uneven_divisors(count: int) -> Array:
    """Return divisors for the steps of ``count`` variables, so that a difference of two neighbours also changes."""
    return np.sqrt(1 + np.arange(count) % 7)


@np.errstate(all="ignore")
def changes(model: Equations, expression: ca.SX, p: ca.SX, values: Array, offsets: Sequence[float]) -> list[Array]:
    """Return the typical change of each entry of an expression, at one point for each of the ``offsets``.

    ``expression`` depends on the model's (x, z, u) and on the symbols ``p``, which take ``values``. Each point is
    the model's initial point, moved by up to ``offset`` × the scales. A change that is not finite is returned as zero.
    """
    variables = column(model.arguments[:3])
    scale = gathered(model, "scale")
    start = gathered(model, "initial")
    jacobian = ca.Function("jacobian", [variables, p], [ca.jacobian(expression, variables)])
    rows, columns = (np.array(index, int) for index in jacobian.sparsity_out(0).get_triplet())
    near_upper_bound = start + scale / 3 > gathered(model, "upper")
    step = np.where(near_upper_bound, -scale, scale) / uneven_divisors(len(scale))
    results = [np.zeros(expression.numel()) for _ in offsets]
    for result, offset in zip(results, offsets):
        np.maximum.at(result, rows, np.abs(jacobian(start + offset * step, values).nonzeros()) * scale[columns])
    return [finite(result) for result in results]


def sensitivity(model: Equations, expression: ca.SX, p: ca.SX, values: Array, default: float = 1.0) -> Array:
    """Return a scale for each entry of an expression: its typical change at the initial point, as in `changes`.

    An entry is flat at the initial point if its slope is far larger a little way off, as that of x² is at zero. Its
    scale is then ``default``, unless that is far from its typical change at a point further off.
    """
    at_start, nearby, further_off = changes(model, expression, p, values, offsets=(0.0, 0.01, 0.3))
    defaults = np.full(len(at_start), default)
    if_flat = np.where(further_off > 0, revised(defaults, further_off, further_off), default)
    return np.where(LEEWAY * at_start > nearby, at_start, if_flat)


class CostScaling:
    """Measures how much a cost changes, and chooses the number by which to divide it.

    Parameters
    ----------
    model : Equations
        The model, with its final scales.
    cost : casadi.SX
        The stage cost, as an expression of the model's (x, z, u) and of ``p``.
    other_terms : sequence of casadi.SX
        The other terms of the objective, such as move penalties.
    violation_cost : float
        The highest cost of violating a soft constraint by its scale.
    p : casadi.SX
        The symbols of the signals.
    signals : array
        Values of ``p`` to consider, one set in each row. The first row is nominal.
    moves : array
        One row for each input: the change in (x, z, u) that a typical move of that input causes.

    Attributes
    ----------
    typical_change : float
        The change in the cost when a variable changes by its scale. It is always positive.
    state_scales : array
        The scales of the states from which default terminal weights are derived.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        model: Equations,
        cost: ca.SX,
        other_terms: Sequence[ca.SX],
        violation_cost: float,
        p: ca.SX,
        signals: Array,
        moves: Array,
    ) -> None:
        nominal = signals[0]
        change = _change_over_scales(model, cost, p, nominal)
        in_cost = _change_by_input(model, cost, p, signals, moves)
        in_others = np.max([_change_by_input(model, term, p, signals, moves) for term in other_terms], axis=0)
        # An input's effect is measured on the stage cost, or on the other terms if the stage cost ignores that input.
        effects = np.where(in_cost > 0, in_cost, in_others)
        effects = effects[effects > 0] if effects.any() else np.array([violation_cost or change or 1.0])
        self._weakest_effect = effects.min()
        self._strongest_effect = effects.max()
        self.typical_change = change or float(revised(np.array(1.0), self._strongest_effect, self._strongest_effect))
        # The factor holds the stage cost's own slope to the tighter of the two limits on scaled costs.
        slope = changes(model, cost, p, nominal, [0.0])[0][0]
        self._largest_term = max(in_others.max(), violation_cost, _MAX_TERM_COST / _MAX_MOVE_COST * slope)

        # A state that the inputs hardly move gets a small scale, which would give it a huge terminal weight. So the
        # declared scale is the minimum, provided that the automatic scaling has not altered the cost's typical change.
        as_declared = model.resized(gathered(model, "declared"))
        self.state_scales = model.states.scale
        has_shrunk = (self.state_scales < model.states.declared).any()
        if has_shrunk and change == _change_over_scales(as_declared, cost, p, nominal):
            self.state_scales = np.maximum(self.state_scales, model.states.declared)

    def divisor(self, duration: float) -> float:
        """Return the number by which to divide the cost of a stage of this duration.

        If it is too large, a point that is not optimal meets the solver's tolerance. If it is too small, round-off
        keeps every point from meeting it.
        """
        change = self.typical_change * duration
        weakest = self._weakest_effect * duration
        strongest = self._strongest_effect * duration
        divisor = change / float(np.clip(change, *_PREFERRED_COST_RANGE))
        # The input with the weakest effect must stay visible. This divisor scales its effect to 10, or as near to that
        # as keeps the strongest effect at 10⁵. It is used only if the first is more than 100 times as large.
        for_weakest = max(weakest / 10, strongest / 1e5)
        if for_weakest < divisor / 100:
            divisor = for_weakest
        return float(max(divisor, strongest / _MAX_MOVE_COST, self._largest_term * duration / _MAX_TERM_COST))


def _change_over_scales(model: Equations, cost: ca.SX, p: ca.SX, values: Array) -> float:
    """Return the typical change of a cost. Its curvature counts too, since a tracking cost may start with no slope."""
    slopes = ca.gradient(cost, column(model.arguments[:3])) * gathered(model, "scale")
    return float(changes(model, ca.vertcat(cost, slopes), p, values, [0.0])[0].max())


def _change_by_input(model: Equations, cost: ca.SX, p: ca.SX, signals: Array, moves: Array) -> Array:
    """Return the largest change of a cost along each row of ``moves``, over all rows of ``signals``.

    It is the larger of a first-order and a second-order estimate. Both come from gradients, since a difference of
    values would be lost to round-off if the cost had a large constant part.
    """
    if cost.is_constant():
        return np.zeros(len(moves))
    variables = column(model.arguments[:3])
    start = gathered(model, "initial")
    gradient = Batch([variables, p], [ca.gradient(cost, variables)])
    estimates = []
    for values in signals:
        at_start, halfway = (finite(gradient(start + fraction * moves, values)[0]) for fraction in (0.0, 0.5))
        estimates += [np.abs(slopes * moves).sum(axis=1) for slopes in (at_start, 2 * (halfway - at_start))]
    return np.max(estimates, axis=0)
