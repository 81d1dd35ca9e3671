"""Equalities that follow from the others, from the dynamics or from the first state.

An interior-point solver counts its equalities. With as many as it has variables it ignores the cost, with more it
refuses the problem, and with dependent ones its multipliers are unbounded. So it is given an independent set, and
its answer is held to all of them.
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

# What is left of a unit gradient that counts as dependent, and the scaled error allowed in an omitted equality.
_DEPENDENT = 1e-8
_MET = 1e-6


class Redundancy:
    """Keeps the redundant equalities of one problem from its solver."""

    def __init__(self, derivatives: Derivatives) -> None:
        self._derivatives = derivatives
        self._pattern, self._omitted = b"", np.zeros(0, bool)

    def solve(self, attempt: Callable[[Point], Solution], guess: Point, budget: Budget) -> Solution:
        """Solve for ``guess.data`` through ``attempt``, which is given guesses whose data have other bounds."""
        data = guess.data
        equal = data.lower == data.upper
        if not equal.any():
            return attempt(guess)
        # A parameter or a first state of zero can take a term out of an equality.
        pattern = equal.tobytes() + (data.p == 0).tobytes() + (data.x0 == 0).tobytes()
        if pattern != self._pattern:
            self._pattern, self._omitted = pattern, self.find(self._generic(guess))

        def where_it_stopped(failure: SolverFailure) -> Solution | None:
            # Nonlinear equalities may be dependent only where they are met.
            if failure.point is None or largest(failure.point.violation()) > _MET:
                return None
            omitted = self.find(self._derivatives.point(failure.point.iterate, data))
            return None if (omitted == self._omitted).all() else self._without(omitted, attempt, guess)

        return budget.first_success(lambda: self._without(self._omitted, attempt, guess), where_it_stopped)

    def find(self, point: Point) -> Array:
        """By stage and row, the equalities whose linearisations at a point follow from those of the rest.

        One sweep from the last stage to the first. A stage's free variables meet what equalities they can. The
        others become conditions on its first state, of which at most nx are independent, for the stage before.
        """
        equal = point.data.lower == point.data.upper
        try:
            reduced = Elimination(self._derivatives, point)
        except NumericalError:
            return np.zeros_like(equal)
        nx, redundant = reduced.nx, equal.copy()
        gradients = reduced.rows / np.maximum(reduced.row_norms(), 1e-300)[:, :, None]
        owners, conditions = np.zeros(0, int), np.zeros((0, nx))
        for k in range(len(equal) - 1, -1, -1):
            own = self._order[equal[k, self._order]]
            owners = np.concatenate((k * equal.shape[1] + own, owners))
            rows = np.vstack((gradients[k, own], conditions @ reduced.dynamics[k]))
            rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1.0)
            met = _orthogonalise(rows, slice(nx, None))
            redundant.flat[owners[met]] = False
            owners, conditions = owners[~met], rows[~met, :nx]
            independent = _orthogonalise(conditions, slice(None))
            owners, conditions = owners[independent], conditions[independent]
        return redundant

    def _without(self, omitted: Array, attempt: Callable[[Point], Solution], guess: Point) -> Solution:
        if not omitted.any():
            return attempt(guess)
        data, start = guess.data, guess.iterate._replace(mu=np.where(omitted, 0.0, guess.iterate.mu))
        # If the answer misses an omitted equality, that one comes back as a narrow band, which is not counted.
        for width in (np.inf, _MET / 10):
            margin = np.where(omitted, width, 0.0)
            widened = data._replace(lower=data.lower - margin, upper=data.upper + margin)
            solution = attempt(self._derivatives.point(start, widened))
            point = self._derivatives.point(solution.point.iterate, data)
            if largest(point.violation()[omitted]) <= _MET:
                return solution._replace(point=point)
        raise SolverFailure("its equalities contradict each other", solution.solver)

    def _generic(self, guess: Point) -> Point:
        """A point near the guess where no gradient vanishes by chance. Its stages are alike, as held inputs are."""
        problem, data = self._derivatives.problem, guess.data
        w, simple = guess.iterate.w[0].copy(), len(problem.bounded)
        nudge = np.random.default_rng(0).uniform(0.01, 0.02, len(w))
        nudge[problem.bounded] *= np.where(w[problem.bounded] + 0.02 > data.upper[0, :simple], -1, 1)
        point = self._derivatives.point(guess.iterate._replace(w=np.tile(w + nudge, (len(data.p), 1))), data)
        return point if np.isfinite(point.residual) else guess

    @cached_property
    def _order(self) -> Array:
        """The rows in the order in which they are kept: linear ones first, as they have only one root."""
        f = self._derivatives.problem.function
        s, p = ca.SX.sym("s", f.numel_in(0)), ca.SX.sym("p", f.numel_in(1))
        return np.argsort(ca.which_depends(f(s, p)[2], s, 2, True), kind="stable")


def _orthogonalise(rows: Array, columns: slice) -> Array:
    """Gram–Schmidt in place, judged by some columns. Returns which rows are independent of those before them."""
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
