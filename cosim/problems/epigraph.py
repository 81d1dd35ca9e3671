"""Adds a cost to a stage with a slack variable for each convex kink, so that every solver sees a smooth problem."""

from __future__ import annotations

from collections.abc import Sequence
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

# A stage's slacks, each with its kink and the arguments that it depends on.
_ADDED: WeakKeyDictionary[Stage, list[tuple[ca.SX, ca.SX, ca.SX]]] = WeakKeyDictionary()


def never_negative(signal: Signal) -> bool:
    """Whether a signal's table says so. A single value may only stand in for what is written during a run."""
    if isinstance(signal, Free):
        return bool(signal.others) and min(signal.nominal, *signal.others) >= 0
    table = signal._source
    return isinstance(table, Table) and len(table.values) > 1 and min(table.values.min(), signal.nominal) >= 0


class Epigraph:
    """For a cost that is an expression of ``variables`` and ``parameters``, of which some are ``never_negative``.

    The ``decided`` parameters are given expressions of a stage's variables, so their kinks count too.
    ``branches`` holds what all slacks have to exceed, and ``gaps`` the differences that are zero at a kink.
    """

    def __init__(
        self, cost: ca.SX, variables: ca.SX, parameters: ca.SX, never_negative: ca.SX, decided: ca.SX | None = None
    ) -> None:
        varying = variables if decided is None else ca.vertcat(variables, decided)
        counts = ca.SX.sym("counts")
        # The factor tells the kinks when they count, and is otherwise left to the caller.
        lifted, self.kinks = lift(only_if(ca.ne(counts, 0), ca.cse(cost)), varying, never_negative)
        self._arguments = ca.vertcat(variables, parameters, counts)
        self.branches = column(branch for kink in self.kinks for branch in kink.exact)
        self.gaps = column(branch - kink.exact[0] for kink in self.kinks for branch in kink.exact[1:])
        self._starts = np.cumsum([0, *(len(kink.exact) for kink in self.kinks)])
        inputs = [self._arguments, column(kink.slack for kink in self.kinks)]
        parts = [column(branch for kink in self.kinks for branch in kink.branches)]
        self._function = ca.Function("lifted", inputs, [lifted, *parts, column(kink.active for kink in self.kinks)])
        place = {symbol.element_hash(): i for i, symbol in enumerate(ca.vertsplit(self._arguments))}
        used = (ca.symvar(column([*kink.exact, kink.active])) for kink in self.kinks)
        self._used = [[place[symbol.element_hash()] for symbol in symbols] for symbols in used]

    def sizes(self, changes: Array, values: Array) -> tuple[Array, Array]:
        """The slacks' scales and guesses, from the typical changes and the first values of the ``branches``."""
        scale, guess = (np.maximum.reduceat(finite(array), self._starts[:-1]) for array in (changes, values))
        return np.where(scale > 0, scale, np.where(guess != 0, np.abs(guess), 1.0)), guess

    def slacks(self, arguments: Array) -> dict[str, float]:
        """The best slacks by the names of their blocks, for a stage to which the cost was added once."""
        values = (kink.active * ca.mmax(column(kink.exact)) for kink in self.kinks)
        best = ca.Function("slacks", [self._arguments], [column(values)])(np.append(arguments, 1.0))
        return {f"kink {j}": value for j, value in enumerate(best.full().ravel())}

    def add(
        self, stage: Stage, arguments: Sequence[ca.SX], sizes: tuple[Array, Array], price: float, counts: ca.SX
    ) -> ca.SX:
        """The cost at ``arguments``, which are the variables and then the parameters, in stages where it ``counts``.

        A slack that the cost does without is kept at zero by a ``price`` on its scale, since it would be undetermined.
        """
        point, added = ca.vertcat(*arguments, counts), _ADDED.setdefault(stage, [])
        slacks, new = [], []
        for j, (kink, used) in enumerate(zip(self.kinks, self._used)):
            same = (old for symbol, at, old in added if symbol is kink.slack and ca.is_equal(at, point[used], 8))
            if (slack := next(same, None)) is None:
                slack = stage.free(f"kink {len(added)}", sizes[0][j : j + 1], sizes[1][j : j + 1])
                added.append((kink.slack, point[used], slack))
                new.append(j)
            slacks.append(slack)
        cost, branches, active = self._function(point, column(slacks))
        for j in new:
            own, scale, idle = branches[self._starts[j] : self._starts[j + 1]], sizes[0][j], 1 - active[j]
            # The rows of an idle slack differ, so that only one of them is active.
            rows = active[j] * own - idle * scale * ca.DM(range(own.numel())) - slacks[j]
            stage.constrain("kinks", ["a kink of the cost"] * own.numel(), rows, -np.inf, 0.0, scale)
            stage.side_costs.append(idle * price / scale * slacks[j])
        return cost
