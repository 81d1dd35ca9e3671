"""A solver whose stages are the edges of a scenario tree."""

from __future__ import annotations

from ..problems.stage import Data, Iterate
from ..problems.tree import ScenarioTree
from .kkt import Point
from .solver import Solver

# Residuals that differ by a smaller share than this count as equal.
_TIE = 1e-4


class TreeSolver(Solver):
    def __init__(self, tree: ScenarioTree, template: Data, backend: str, time_limit: float) -> None:
        super().__init__(tree.problem, template, backend, time_limit)
        self._tree = tree

    def advance(self, previous: Iterate, data: Data, by: int) -> Point:
        """A transient moves with time, but the fan of scenarios stays at the root. The nearer guess is taken."""
        guesses = [self.derivatives.point(self._tree.shifted(previous, data, n), data) for n in dict.fromkeys((0, by))]
        unshifted = guesses[0]
        shifted = guesses[-1]
        # Their residuals are often equal. Round-off must not choose then, since a real-time iteration keeps the guess.
        return shifted if shifted.residual < (1 - _TIE) * unshifted.residual else unshifted
