"""Removes the equality constraints that follow from the other equalities, the dynamics or the initial state.

An interior-point solver needs linearly independent equalities. With as many equalities as variables it ignores the
cost, with more it refuses the problem, and with dependent ones its multipliers are unbounded. `RedundantEqualities`
therefore gives it an independent subset, and checks its answer against all of them. An equality is a constraint row
whose two bounds are equal, and it is omitted by making those infinite.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import casadi as ca
import numpy as np

from ...base.arrays import Array, largest
from ...base.errors import NumericalError
from ..backend import Budget, Solution, SolverFailure
from ..kkt import Derivatives, Point
from ..qp.elimination import Elimination

# A unit gradient is linearly dependent on others if its part orthogonal to them is shorter than this.
_DEPENDENT = 1e-8
# The scaled violation that an omitted equality may have.
_MET = 1e-6


class RedundantEqualities:
    """Hides the redundant equalities of one problem from its solver, and remembers them for the next solve."""

    def __init__(self, derivatives: Derivatives) -> None:
        self._derivatives = derivatives
        self._pattern = b""
        self._omitted = np.zeros(0, bool)

    def solve(self, attempt: Callable[[Point], Solution], guess: Point, budget: Budget) -> Solution:
        """Solve ``guess.data`` by calling ``attempt`` on a guess whose data omit the redundant equalities."""
        data = guess.data
        equal = data.lower == data.upper
        if not equal.any():
            return attempt(guess)
        # The analysis is repeated only if the equalities change, or if another parameter or initial state is zero,
        # which can remove a term from an equality.
        pattern = equal.tobytes() + (data.p == 0).tobytes() + (data.x0 == 0).tobytes()
        if pattern != self._pattern:
            self._pattern = pattern
            self._omitted = self.find(self._generic_point(guess))

        def where_it_stopped(failure: SolverFailure) -> Solution | None:
            # Nonlinear equalities may be dependent only where they are met.
            if failure.point is None or largest(failure.point.violation()) > _MET:
                return None
            omitted = self.find(self._derivatives.point(failure.point.iterate, data))
            return None if (omitted == self._omitted).all() else self._without(omitted, attempt, guess)

        return budget.first_success(lambda: self._without(self._omitted, attempt, guess), where_it_stopped)

    def find(self, point: Point) -> Array:
        """Mark, by stage and row, the equalities whose linearisations at ``point`` follow from those of the others.

        One sweep runs from the last stage to the first. The equalities that a stage's free variables can satisfy are
        independent. The others become conditions on the stage's state. At most nx of those are independent, and they
        pass through the dynamics to the stage before. Whatever no free variable ever satisfies is redundant.
        """
        equal = point.data.lower == point.data.upper
        try:
            reduced = Elimination(self._derivatives, point)
        except NumericalError:
            return np.zeros_like(equal)
        nx = reduced.nx
        redundant = equal.copy()
        gradients = reduced.rows / np.maximum(reduced.row_norms(), 1e-300)[:, :, None]
        # ``conditions`` has the gradients that are passed back, and ``owners`` the flat indices of their equalities.
        owners = np.zeros(0, int)
        conditions = np.zeros((0, nx))
        for k in range(len(equal) - 1, -1, -1):
            own = self._order[equal[k, self._order]]
            owners = np.concatenate((k * equal.shape[1] + own, owners))
            rows = np.vstack((gradients[k, own], conditions @ reduced.dynamics[k]))
            rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1.0)
            met = _orthogonalise(rows, slice(nx, None))
            redundant.flat[owners[met]] = False
            owners = owners[~met]
            conditions = rows[~met, :nx]
            independent = _orthogonalise(conditions, slice(None))
            owners = owners[independent]
            conditions = conditions[independent]
        return redundant

    def _without(self, omitted: Array, attempt: Callable[[Point], Solution], guess: Point) -> Solution:
        """Solve without the ``omitted`` equalities, and check that the solution still meets them."""
        if not omitted.any():
            return attempt(guess)
        data = guess.data
        start = guess.iterate._replace(mu=np.where(omitted, 0.0, guess.iterate.mu))
        # If the solution violates an omitted equality, they all return as narrow inequalities, which the solver does
        # not count as equalities.
        for width in (np.inf, _MET / 10):
            margin = np.where(omitted, width, 0.0)
            widened = data._replace(lower=data.lower - margin, upper=data.upper + margin)
            solution = attempt(self._derivatives.point(start, widened))
            point = self._derivatives.point(solution.point.iterate, data)
            if largest(point.violation()[omitted]) <= _MET:
                return solution._replace(point=point)
        raise SolverFailure("its equalities contradict each other", solution.solver)

    def _generic_point(self, guess: Point) -> Point:
        """A point near the guess at which no gradient vanishes by coincidence.

        All its stages are equal, so that an equality that keeps an input constant still holds.
        """
        problem = self._derivatives.problem
        data = guess.data
        w = guess.iterate.w[0].copy()
        n_simple_bounds = len(problem.bounded)
        perturbation = np.random.default_rng(0).uniform(0.01, 0.02, len(w))
        perturbation[problem.bounded] *= np.where(w[problem.bounded] + 0.02 > data.upper[0, :n_simple_bounds], -1, 1)
        point = self._derivatives.point(guess.iterate._replace(w=np.tile(w + perturbation, (len(data.p), 1))), data)
        return point if np.isfinite(point.residual) else guess

    @cached_property
    def _order(self) -> Array:
        """The rows in order of preference for being kept. Linear ones come first, since they have only one root."""
        f = self._derivatives.problem.function
        s = ca.SX.sym("s", f.numel_in(0))
        p = ca.SX.sym("p", f.numel_in(1))
        return np.argsort(ca.which_depends(f(s, p)[2], s, 2, True), kind="stable")


def _orthogonalise(rows: Array, columns: slice) -> Array:
    """Run Gram–Schmidt on ``rows`` in place, with inner products over ``columns`` only.

    Returns which rows are linearly independent of those before them, in those columns.
    """
    independent = np.zeros(len(rows), bool)
    for i, row in enumerate(rows):
        length = np.linalg.norm(row[columns])
        if length > _DEPENDENT:
            independent[i] = True
            row /= length
            overlap = rows[i + 1 :, columns] @ row[columns]
            touched = np.flatnonzero(overlap)
            rows[i + 1 + touched] -= np.outer(overlap[touched], row)
    return independent
