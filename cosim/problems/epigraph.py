"""The epigraph reformulation, which turns a cost with abs, maximum or minimum into a smooth problem.

A convex kink is a term max(b₁, b₂, ...) with which the cost increases. An absolute value, and a minimum with which the
cost decreases, are of that kind too. The term is replaced by a slack variable s, with the constraints bᵢ ≤ s on its
branches bᵢ. Minimising then pushes s down to the largest branch. `lift` finds the kinks, and `Epigraph` adds their
slacks and constraints to a stage.

Whether the cost increases with a term may depend on a parameter, such as the sign of a price. In a stage where it does
not, the cost does not use the slack, which is then called idle.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from ..base.arrays import Array, column
from ..modeling.parameters import Free
from ..modeling.response import finite
from ..modeling.tracing.graph import only_if
from ..modeling.tracing.kinks import lift
from ..signals.courses import Table
from ..signals.signal import Signal
from .stage import Stage


class _AddedSlack(NamedTuple):
    """A stage's slack ``variable``, for the kink whose symbol is ``kink``, evaluated at ``arguments``."""

    kink: ca.SX
    arguments: ca.SX
    variable: ca.SX


# The slacks that each stage already has, so that the same kink at the same arguments gets only one.
_ADDED: WeakKeyDictionary[Stage, list[_AddedSlack]] = WeakKeyDictionary()
# The number of levels to which CasADi compares two expression trees.
_COMPARISON_DEPTH = 8


def never_negative(signal: Signal) -> bool:
    """Return whether a signal can be assumed to stay non-negative, because all its listed values are.

    A single value is no evidence: it may be a placeholder for what another controller writes during the run.
    """
    if isinstance(signal, Free):
        return bool(signal.others) and min(signal.nominal, *signal.others) >= 0
    table = signal._source
    return isinstance(table, Table) and len(table.values) > 1 and min(table.values.min(), signal.nominal) >= 0


class Epigraph:
    """The epigraph form of one cost, which can be added to several stages or at several points of one.

    Parameters
    ----------
    cost : casadi.SX
        A scalar expression of the symbols in ``variables`` and ``parameters``.
    variables, parameters : casadi.SX
        Vectors of symbols. A kink that depends on parameters alone needs no slack.
    never_negative : casadi.SX
        The parameters that are known to be non-negative.
    varying_parameters : casadi.SX, optional
        The parameters for which `add` will be given expressions of the decision variables. Their kinks need slacks.

    Attributes
    ----------
    kinks : list of Kink
        The convex kinks of the cost.
    branches : casadi.SX
        The branches of all kinks, one kink after another.
    gaps : casadi.SX
        The differences between each kink's first branch and its others. They are zero where the cost is not smooth.
    """

    def __init__(
        self,
        cost: ca.SX,
        variables: ca.SX,
        parameters: ca.SX,
        never_negative: ca.SX,
        varying_parameters: ca.SX | None = None,
    ) -> None:
        varying = variables if varying_parameters is None else ca.vertcat(variables, varying_parameters)
        # This switch makes every slack idle where it is zero, as for a terminal cost before the last stage.
        enabled = ca.SX.sym("enabled")
        smooth_cost, self.kinks = lift(only_if(ca.ne(enabled, 0), ca.cse(cost)), varying, never_negative)
        self._arguments = ca.vertcat(variables, parameters, enabled)
        self.branches = column(branch for kink in self.kinks for branch in kink.exact)
        self.gaps = column(branch - kink.exact[0] for kink in self.kinks for branch in kink.exact[1:])
        # The index in ``branches`` at which each kink starts, followed by their total number.
        self._starts = np.cumsum([0, *(len(kink.exact) for kink in self.kinks)])

        slacks = column(kink.slack for kink in self.kinks)
        # In these branches, unlike the exact ones, a nested kink has been replaced by its own slack.
        smooth_branches = column(branch for kink in self.kinks for branch in kink.branches)
        in_use = column(kink.active for kink in self.kinks)
        self._function = ca.Function("lifted", [self._arguments, slacks], [smooth_cost, smooth_branches, in_use])

        # For each kink, the indices of the arguments that it depends on.
        index = {symbol.element_hash(): i for i, symbol in enumerate(ca.vertsplit(self._arguments))}
        used_symbols = (ca.symvar(column([*kink.exact, kink.active])) for kink in self.kinks)
        self._dependencies = [[index[symbol.element_hash()] for symbol in symbols] for symbols in used_symbols]

    def sizes(self, changes: Array, values: Array) -> tuple[Array, Array]:
        """Return the slacks' scales and guesses, given the typical changes and initial values of the ``branches``."""
        largest_change = np.maximum.reduceat(finite(changes), self._starts[:-1])
        guess = np.maximum.reduceat(finite(values), self._starts[:-1])
        fallback = np.where(guess != 0, np.abs(guess), 1.0)
        return np.where(largest_change > 0, largest_change, fallback), guess

    def slacks(self, arguments: Array) -> dict[str, float]:
        """Return the optimal slacks for given values of the variables and the parameters.

        The keys are the names of the slacks' blocks in a stage to which the cost was added once.
        """
        values = (kink.active * ca.mmax(column(kink.exact)) for kink in self.kinks)
        optimal = ca.Function("slacks", [self._arguments], [column(values)])(np.append(arguments, 1.0))
        return {f"kink {j}": value for j, value in enumerate(optimal.full().ravel())}

    def add(
        self, stage: Stage, arguments: Sequence[ca.SX], sizes: tuple[Array, Array], price: float, applies: ca.SX
    ) -> ca.SX:
        """Add the slacks and their constraints to a stage, and return the smooth cost, which the caller adds.

        Parameters
        ----------
        stage : Stage
            The problem that is being built.
        arguments : sequence of casadi.SX
            The stage's expressions for the variables, and then for the parameters.
        sizes : tuple of arrays
            The slacks' scales and guesses, from `sizes`.
        price : float
            The cost of an idle slack that is as large as its scale. It keeps the slack at zero, where it would
            otherwise be undetermined.
        applies : casadi.SX
            An expression that is zero in the stages to which the cost does not apply.
        """
        scales, guesses = sizes
        point = ca.vertcat(*arguments, applies)
        added = _ADDED.setdefault(stage, [])
        slacks = []
        new_kinks = []
        for j, (kink, dependencies) in enumerate(zip(self.kinks, self._dependencies)):
            slack = _existing_slack(added, kink.slack, point[dependencies])
            if slack is None:
                slack = stage.free(f"kink {len(added)}", scales[j : j + 1], guesses[j : j + 1])
                added.append(_AddedSlack(kink.slack, point[dependencies], slack))
                new_kinks.append(j)
            slacks.append(slack)

        cost, all_branches, in_use = self._function(point, column(slacks))
        for j in new_kinks:
            branches = all_branches[self._starts[j] : self._starts[j + 1]]
            idle = 1 - in_use[j]
            # An idle slack has the constraints s ≥ 0, s ≥ −scale, ... They differ, so that only one is active.
            rows = in_use[j] * branches - idle * scales[j] * ca.DM(range(branches.numel())) - slacks[j]
            stage.constrain("kinks", ["a kink of the cost"] * branches.numel(), rows, -np.inf, 0.0, scales[j])
            stage.side_costs.append(idle * price / scales[j] * slacks[j])
        return cost


def _existing_slack(added: list[_AddedSlack], kink: ca.SX, arguments: ca.SX) -> ca.SX | None:
    for slack in added:
        if slack.kink is kink and ca.is_equal(slack.arguments, arguments, _COMPARISON_DEPTH):
            return slack.variable
    return None
