"""A quadratic program with a chosen set of rows held at their bounds."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.errors import NumericalError
from ...base.stopwatch import stopped
from . import least_distance
from .elimination import Elimination, Terms
from .least_distance import CROWDED, INFEASIBLE, NOT_FINITE, Factorised, WorkingSet
from .loops import add, dot, entry, plain
from .riccati import factorise

# The active-set method's work grows with the square of the active rows, and the sparse method's with the cube of a
# stage's size. They are about level at this many rows, and this many more for each entry of q.
_MOST_ROWS, _MORE_ROWS = 128, 8
# A kernel has no clock, so its work is counted beforehand, at so many multiplications a second for one change of
# each member. It may take this long whatever the time limit, since the sparse method would be no quicker.
_SPEED, _BRIEF = 4e8, 0.25
PENALTIES = (1.0, 1e2, 1e4, 1e6)
# Pairs of ρ and shift.
_PENALTIES = tuple((rho, 0.0) for rho in PENALTIES)
_SHIFTS = tuple((1e2, 10.0**exponent) for exponent in range(-6, 12))


class Crowded(Exception):
    """Too many rows are active or change for the active-set method."""


class QPSolution(NamedTuple):
    """With ``pulls``, the multiplier of a held inequality has the wrong sign."""

    q: Array
    mu: Array
    pulls: bool = False


def most_rows(nq: int) -> int:
    """The number of active rows that the active-set method is given, for stages with nq states and inputs."""
    return _MOST_ROWS + _MORE_ROWS * nq


def empty_factorised(dynamics: Array, riccati: Array, rows: Array, most: int) -> Factorised:
    (n, nx, nq), total = dynamics.shape, rows.shape[0] * rows.shape[1]
    normals = np.empty((min(total, 3 * most) + 1, n * (nq - nx)))
    return Factorised(dynamics, riccati, rows, np.zeros(total + 1, np.int64), np.empty(total), normals)


class ActiveSetQP:
    """The factorised QP in which each row with a mark in ``held`` stays at that bound.

    A Hessian needs to be positive only in the directions that the held rows leave free. Adding ρaaᵀ for each
    held row a then makes it positive everywhere and changes nothing on the face. If no ρ does that, a
    multiple ``shift`` of the identity is added too, which does change the step. Neither is needed if the
    Hessian's own factorisation is given.
    """

    def __init__(self, reduced: Elimination, hessian: Array, held: Array, riccati: Array | None = None) -> None:
        self._reduced, self._hessian, self.held = reduced, hessian, held
        self.shift = 0.0
        self._penalty: Array | None = None
        self.most_rows = most_rows(reduced.nx + reduced.nu)
        count = len(held) - held.tobytes().count(0)
        self._active, self._work = workspace(*reduced.rows.shape, reduced.nu, self.most_rows)
        self._crowded = count > self.most_rows
        self._start(self._convexify(hessian, count > 0) if riccati is None else riccati)
        if count and not self._crowded:
            # Rows that follow from the others stay as inequalities, which notices if they disagree.
            self.held = held.copy()
            if self._fetch(self.held, True) and riccati is None:
                self._start(self._convexify(hessian, bool(self.held.any())))

    def _start(self, riccati: Array) -> None:
        self.riccati = riccati
        self._qp = empty_factorised(self._reduced.dynamics, riccati, self._reduced.rows, self.most_rows)

    def _convexify(self, hessian: Array, any_held: bool) -> Array:
        reduced = self._reduced
        self._penalty = penalty = np.zeros(reduced.rows.shape[:2])

        def factor(rho: float, shift: float) -> Array | None:
            self._hessian, self.shift = hessian.copy(), shift
            stiffen(self._hessian, reduced.rows, self.held, reduced.nx, rho, shift, penalty)
            return factorise(reduced.dynamics, self._hessian)

        for rho, shift in (_PENALTIES if any_held else _PENALTIES[:1]) + _SHIFTS:
            riccati = factor(rho, shift)
            # A shift that only just suffices leaves a nearly singular problem, so it is doubled.
            if riccati is not None and (riccati := factor(rho, 2 * shift) if shift else riccati) is not None:
                return riccati
        raise NumericalError("the Hessian cannot be made positive definite")

    def prefetch(self, rows: Array) -> None:
        """Work out the marked rows, which are likely to be needed."""
        self._fetch(rows, False)

    def _fetch(self, rows: Array, independent: bool) -> int:
        return least_distance.fetch(self._qp, rows, independent, self._active.basis, self._active.rate, self._work[2])

    def solve(
        self,
        terms: Terms,
        optimum: Array,
        dx0: Array,
        lower: Array,
        upper: Array,
        expected: Array,
        time_limit: float = np.inf,
    ) -> QPSolution | None:
        """Move the unconstrained ``optimum`` within the rows' bounds; None if that is impossible. May be `Crowded`.

        The rows marked in ``expected`` are tried first. It is crowded sooner if the ``time_limit`` is short.
        """
        if self._crowded:
            raise Crowded
        q, mu = np.empty(terms.slope.shape), np.zeros(lower.shape)
        free, bounds, marks = (dx0, optimum, terms.offset), (terms.rows, lower, upper), (self.held, expected)
        active = self._active if time_limit == np.inf else self._affordable(max(time_limit / 2, _BRIEF))
        outcome = least_distance.solve(self._qp, free, bounds, marks, active, self._work, q, mu)
        if outcome == CROWDED:
            raise Crowded
        if outcome == NOT_FINITE:
            raise NumericalError("the new data are not finite")
        return None if outcome == INFEASIBLE else self._without_penalty(q, mu)

    def _affordable(self, seconds: float) -> WorkingSet:
        """A working set so small that the kernel ends in time. Each change sweeps the stages and the basis."""
        (n, nr, nq), (size, width) = self._reduced.rows.shape, self._active.basis.shape
        most = int(seconds * _SPEED / (n * nq * (2 * nq + nr) + 2 * size * width + 1)) + 1
        return self._active if most >= size else self._active._replace(basis=self._active.basis[:most])

    def solve_sparse(
        self, terms: Terms, dx0: Array, lower: Array, upper: Array, time_limit: float = np.inf
    ) -> QPSolution | None:
        """The same by an interior-point method, whose work does not depend on the number of active rows."""
        held, nx = self.held.reshape(lower.shape), self._reduced.nx
        lower, upper = np.where(held > 0, upper, lower), np.where(held < 0, lower, upper)
        if not np.isfinite(lower[held != 0]).all():
            return None
        value = np.concatenate((self.riccati[1:, :nx, :nx], np.zeros((1, nx, nx))))
        found = solve_sparse(self._reduced, self._hessian, terms, dx0, lower, upper, value, time_limit)
        return found and self._without_penalty(found.q, found.mu)

    def _without_penalty(self, q: Array, mu: Array) -> QPSolution:
        if self._penalty is None:
            return QPSolution(q, mu)
        return QPSolution(q, mu, remove_penalty(self._reduced.rows, self.held, self._penalty, q, mu))


def solve_sparse(
    reduced: Elimination,
    hessian: Array,
    terms: Terms,
    dx0: Array,
    lower: Array,
    upper: Array,
    value: Array | None,
    time_limit: float,
) -> QPSolution | None:
    # Most problems never get here, and need not wait for PIQP's import.
    with stopped():
        from . import sparse

    if not np.isfinite(terms.slope.sum() + terms.offset.sum() + terms.rows.sum() + dx0.sum()):
        raise NumericalError("the new data are not finite")
    bounds = lower - terms.rows, upper - terms.rows
    found = sparse.solve_sparse(
        reduced.dynamics, hessian, terms.slope, terms.offset, dx0, reduced.rows, *bounds, value, time_limit
    )
    return found and QPSolution(plain(found[0]), plain(found[1]))


@lru_cache(maxsize=16)
def workspace(n: int, nr: int, nq: int, nu: int, most: int) -> tuple[WorkingSet, tuple[Array, Array, Array]]:
    """Problems of one shape share it, as nothing in it outlives a kernel's call."""
    size = min(n * nr, n * nu, most) + 1
    basis, triangle, member = np.empty((size, n * nu)), np.empty((size, size)), np.empty(size, np.int64)
    active = WorkingSet(basis, triangle, member, np.empty(size), np.empty(size), np.empty(n * nr))
    return active, (np.empty((2, n * nr)), np.empty((2, n * nu)), np.empty((2, nq)))


EQUALITY = 2
# In scaled units: the slack within which a row is active, and the multiplier from which it is strongly so.
ACTIVE = 1e-6
_NEARLY_ACTIVE = 0.05


@entry
def classify(values: Array, nd: int, mu: Array, lower: Array, upper: Array, marks: Array) -> tuple[int, int]:
    """Marks the equalities, and the strongly active, active and nearly active rows.

    Returns the numbers of strongly active ones, equalities included, and of nearly active ones.
    ``marks`` must be zero on entry.
    """
    row = strong = near = 0
    for k in range(len(mu)):
        for i in range(mu.shape[1]):
            above, below = upper[k, i] - values[k, nd + i], values[k, nd + i] - lower[k, i]
            side, slack = (1, above) if above <= below else (-1, below)
            if lower[k, i] == upper[k, i]:
                marks[0, row] = marks[1, row] = EQUALITY
                strong += 1
            elif side * mu[k, i] > max(slack, ACTIVE):
                marks[1, row], strong = side, strong + 1
            if slack < ACTIVE:
                marks[2, row] = side
            if slack < _NEARLY_ACTIVE:
                marks[3, row], near = side, near + 1
            row += 1
    return strong, near


@entry
def stiffen(hessian: Array, rows: Array, held: Array, nx: int, rho: float, shift: float, penalty: Array) -> None:
    """H += Σ penalty · aaᵀ over the held rows a, and ``shift`` on the diagonal of the free variables.

    With ρ = 1, each penalty makes its row about as stiff as its stage's Hessian.
    """
    n, nr, nq = rows.shape
    for k in range(n):
        size = 1.0
        for i in range(nq):
            for j in range(nq):
                size = max(size, abs(hessian[k, i, j]))
        for r in range(nr):
            if held[k * nr + r]:
                a = rows[k, r]
                penalty[k, r] = rho * size / max(dot(a, a), 1e-12)
                for i in range(nq):
                    add(hessian[k, i], penalty[k, r] * a[i], a)
        for i in range(nx, nq):
            hessian[k, i, i] += shift


@entry
def remove_penalty(rows: Array, held: Array, penalty: Array, q: Array, mu: Array) -> bool:
    """μ += penalty · aᵀq, the force that the penalty took over. Returns whether a held inequality pulls away."""
    n, nr, _ = rows.shape
    pulls = False
    for k in range(n):
        for r in range(nr):
            mark = held[k * nr + r]
            if mark:
                mu[k, r] += penalty[k, r] * dot(q[k], rows[k, r])
                pulls |= mark != EQUALITY and mark * mu[k, r] < -ACTIVE
    return pulls
