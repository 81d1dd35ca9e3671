"""The quadratic program that approximates a problem at a point, for nearby data.

Building a `Linearization` does all the work that does not need the new data. `Linearization.step` is then
a few sweeps over the stages.
"""

from __future__ import annotations

import contextlib
from time import perf_counter
from typing import Literal, NamedTuple

import numpy as np

from ...base.arrays import Array, largest
from ...base.errors import NumericalError
from ...problems.stage import Data, Iterate
from ..kkt import Derivatives, Point
from .active_set import ACTIVE, EQUALITY, ActiveSetQP, Crowded, QPSolution, classify, solve_sparse
from .elimination import Elimination, Terms
from .loops import plain
from .riccati import factorise, optimum

Method = Literal["linear", "predictor", "predictor-corrector"]

_MOST_FACES = 12


class InfeasibleQP(NumericalError):
    """The linearised constraints contradict each other."""


class _Affine(NamedTuple):
    """What depends on the parameters: the values' change, the QP's terms, and its optimum on the prepared face."""

    change: Array | None
    terms: Terms
    optimum: Array


class Linearization:
    """The QP of Suwartadi et al. (2017) at a point.

    ``method`` selects Eq. 6 (active rows as equalities, no others), Eq. 10 (weakly active rows as
    inequalities too) or Eq. 11 (all rows, and the point's own KKT error is corrected). With ``curvature``
    off, the Hessian is the identity, so that a step from a solution finds only its multipliers.
    """

    def __init__(
        self,
        derivatives: Derivatives,
        point: Point,
        method: Method = "predictor-corrector",
        curvature: bool = True,
    ) -> None:
        self.derivatives, self.point, self.method = derivatives, point, method
        self._corrects = method == "predictor-corrector"
        self._reduced = reduced = Elimination(derivatives, point, curvature)
        self._convex = factorise(reduced.dynamics, reduced.hessian)

        values, self._mu, (_, _, lower, upper) = point.values, plain(point.iterate.mu), point.data
        self._marks = marks = np.zeros((4, lower.size), np.int8)
        self._n_strong, self._n_near = classify(
            values, point.iterate.lam.shape[1], self._mu, plain(lower), plain(upper), marks
        )
        self._equal, self._strong = marks[0], marks[1]
        if self._corrects:
            # On a convex QP, holding rows and then releasing those that pull away equals never holding them.
            self._face = self._hold(self._strong if self._convex is None else self._equal)
        else:
            side = np.where(self._strong != 0, self._strong, marks[2])
            self._face = self._hold(side if method == "linear" else self._strong)
            values = self._as_solved(side.reshape(lower.shape))
        self._values = values
        self._affine = self._affine_for(None, reduced.terms(values, self._mu))

    @property
    def convex(self) -> bool:
        """Whether the QP is strictly convex without the help of any row."""
        return self._convex is not None

    def prefetch(self) -> Linearization:
        """Also prepare the rows that a small change could make active, unless they are very many."""
        if 0 < self._n_near <= 2 * self._face.most_rows:
            self._face.prefetch(self._marks[3])
        return self

    def _hold(self, rows: Array) -> ActiveSetQP:
        return ActiveSetQP(self._reduced, self._reduced.hessian, rows, self._convex)

    def _as_solved(self, side: Array) -> Array:
        """A predictor takes the point to be an exact solution, with the rows marked in ``side`` at their bounds."""
        point, values, nd = self.point, np.zeros(self.point.values.shape), self.point.iterate.lam.shape[1]
        rows = np.where(side > 0, point.data.upper, np.where(side < 0, point.data.lower, point.rows))
        values[:, nd : nd + side.shape[1]] = rows
        self._inactive = side == 0
        self._mu = np.where(self._inactive, 0.0, self._mu)
        return values

    def _affine_for(self, change: Array | None, terms: Terms) -> _Affine:
        return _Affine(change, terms, optimum(self._reduced.dynamics, self._face.riccati, terms.slope, terms.offset))

    def step(self, data: Data, time_limit: float = np.inf) -> QPStep:
        """Solve the QP for new data. Raises `TimeoutError` after ``time_limit`` seconds."""
        affine, start, deadline = self._affine, self.point.data, perf_counter() + time_limit
        if data.p.shape != start.p.shape or not data.lower.shape == data.upper.shape == self._mu.shape:
            raise ValueError("the data belong to another problem")
        if data.p is not start.p and data.p.tobytes() != start.p.tobytes():
            change = self.derivatives.change(self.point, data.p)
            affine = self._affine_for(change, self._reduced.changed(affine.terms, change))
        dx0, lower, upper = data.x0 - start.x0, plain(data.lower), plain(data.upper)
        if not self._corrects:
            lower, upper = np.where(self._inactive, -np.inf, lower), np.where(self._inactive, np.inf, upper)

        face, expected, tried = self._face, self._strong, []
        crowded, best = self._n_strong > face.most_rows, None
        for _ in range(_MOST_FACES):
            if not crowded:
                free = affine.terms, self._optimum(face, affine), dx0
                try:
                    solution = face.solve(*free, lower, upper, expected, _left(deadline))
                except Crowded:
                    crowded = True
            if crowded:
                if (whole := self._semidefinite_step(affine, dx0, lower, upper, _left(deadline))) is not None:
                    return whole
                solution = face.solve_sparse(affine.terms, dx0, lower, upper, _left(deadline))
            if solution is not None:
                best = QPStep(self, affine.change, face.riccati, face.shift, solution)
                if not self._corrects or not (solution.pulls or face.shift):
                    return best
                mu = solution.mu.ravel()
                kept = (face.held * mu >= -ACTIVE) & (np.abs(mu) >= ACTIVE)
                expected = np.where(self._equal, EQUALITY, np.sign(mu) * kept).astype(np.int8)
            elif self._corrects and (np.abs(face.held) == 1).any():
                expected = self._equal
            else:
                break
            tried.append(face.held.tobytes())
            if expected.tobytes() in tried:
                break
            face = self._hold(expected)
        if best is None:
            raise InfeasibleQP("the linearised problem is infeasible")
        best.exact = False
        return best

    def _optimum(self, face: ActiveSetQP, affine: _Affine) -> Array:
        if face.riccati is self._face.riccati:
            return affine.optimum
        return optimum(self._reduced.dynamics, face.riccati, affine.terms.slope, affine.terms.offset)

    def _semidefinite_step(
        self, affine: _Affine, dx0: Array, lower: Array, upper: Array, time_limit: float
    ) -> QPStep | None:
        """An interior-point method solves a linear program, or any other bounded convex one, without holding rows."""
        hessian = self._reduced.hessian
        if self.convex or not self._corrects or np.linalg.eigvalsh(hessian).min() < -1e-14 * largest(hessian):
            return None
        with contextlib.suppress(NumericalError):
            solution = solve_sparse(self._reduced, hessian, affine.terms, dx0, lower, upper, None, time_limit)
            if solution is not None:
                return QPStep(self, affine.change, self._face.riccati, 0.0, solution)
        return None


def _left(deadline: float) -> float:
    if (left := deadline - perf_counter()) < 0:
        raise TimeoutError("the time limit has passed")
    return left


class QPStep:
    """A QP's solution. The free variables are at hand; the rest is expanded when it is asked for.

    ``exact`` is false if the Hessian had to be shifted or the active set did not settle.
    """

    def __init__(
        self, origin: Linearization, change: Array | None, riccati: Array, shift: float, solution: QPSolution
    ) -> None:
        self._origin, self._change, self._riccati, self._shift = origin, change, riccati, shift
        self._solution, self.exact = solution, not shift
        self._iterate: Iterate | None = None

    @property
    def free(self) -> Array:
        q, nx = self._solution.q, self._origin._reduced.nx
        return self._origin.point.arguments[:, nx : q.shape[1]] + q[:, nx:]

    @property
    def iterate(self) -> Iterate:
        if self._iterate is None:
            origin, (q, mu, _) = self._origin, self._solution
            values = origin._values if self._change is None else origin._values + self._change
            start = origin.point.arguments, values, origin._mu
            self._iterate = origin._reduced.iterate(start, self._riccati, self._shift, q, mu)
        return self._iterate
