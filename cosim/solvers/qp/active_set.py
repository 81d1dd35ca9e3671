"""The reduced QP with a chosen set of constraint rows held at their bounds as equalities.

Holding the active rows is what makes an indefinite Hessian usable: it then needs to be positive definite only on
their null space. `classify` finds the active rows at a point. `ActiveSetQP` makes the Hessian positive definite with
`augment_hessian`, factorises it, and solves by the dual active-set method of `least_distance` or by the
interior-point method of `sparse`. `correct_multipliers` then undoes the augmentation's effect on the multipliers.

An array of flags has an entry for each row, stage after stage: 1 for its upper bound, −1 for its lower bound,
`EQUALITY`, or 0. The unknowns q are each stage's steps of the state and the free variables, as in `elimination`.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.errors import NumericalError
from ...base.stopwatch import stopped
from . import least_distance
from .elimination import Elimination, LinearTerms
from .least_distance import INFEASIBLE, NOT_FINITE, OVERFLOW, FactorisedQP, WorkingSet
from .local_rows import no_local_rows
from .loops import add, contiguous, dot, entry_kernel
from .riccati import factorise

# The active-set method's work grows with the square of the number of active rows, and the interior-point method's with
# the cube of a stage's size. They break even at about `_MOST_ROWS` active rows, plus `_MORE_ROWS` for each entry of q.
_MOST_ROWS = 128
_MORE_ROWS = 8
# A kernel cannot read the clock, so its time is estimated beforehand, at this many multiplications a second.
_SPEED = 4e8
# It may take this many seconds whatever the time limit, since the interior-point method would be no quicker.
_LEAST_SECONDS = 0.25
# The relative penalties on the held rows that are tried in turn.
PENALTIES = (1.0, 1e2, 1e4, 1e6)
# The pairs (relative penalty, shift) that are tried to make a Hessian positive definite: first those without a shift.
_UNSHIFTED = tuple((rho, 0.0) for rho in PENALTIES)
_SHIFTED = tuple((1e2, 10.0**exponent) for exponent in range(-6, 12))

# The flag of a row whose two bounds are equal.
EQUALITY = 2
# A row is active if its scaled slack is below this, and strongly active if its scaled multiplier is above it.
ACTIVE = 1e-6
# A row with less scaled slack than this may well become active in the next step.
_NEARLY_ACTIVE = 0.05
# The four arrays of flags that `classify` fills.
EQUALITY_ROWS, STRONGLY_ACTIVE_ROWS, ACTIVE_ROWS, NEARLY_ACTIVE_ROWS = range(4)


class WorkingSetOverflow(Exception):
    """Too many rows are active, or the working set changes too often, for the active-set method."""


class QPSolution(NamedTuple):
    """The steps q and the rows' multipliers, by stage.

    ``wrong_sign`` says that a held inequality has a multiplier of the wrong sign, and so should be released.
    """

    q: Array
    mu: Array
    wrong_sign: bool = False


def most_rows(nq: int) -> int:
    """The largest working set for which the active-set method is used, if a stage has nq states and free variables."""
    return _MOST_ROWS + _MORE_ROWS * nq


def empty_factorised(dynamics: Array, riccati: Array, rows: Array, most: int) -> FactorisedQP:
    """A `FactorisedQP` with an empty cache of normals, for a working set of at most ``most`` rows."""
    n, nx, nq = dynamics.shape
    total = rows.shape[0] * rows.shape[1]
    normals = np.empty((min(total, 3 * most) + 1, n * (nq - nx)))
    slot = np.zeros(total + 1, np.int64)
    return FactorisedQP(dynamics, riccati, rows, slot, np.empty(total), normals, no_local_rows(n, nq - nx))


class ActiveSetQP:
    """The factorised QP in which each row that is flagged in ``held`` stays at that bound.

    If ``riccati`` is given, it is the factorisation of ``hessian``, which is then used as it is. Otherwise the
    Hessian is made positive definite. First a penalty σaaᵀ is added for each held row with gradient a, which does
    not change the solution. If no σ suffices, a multiple ``shift`` of the identity is added too, which does.

    ``n_local`` of the held rows take no place in the working set (see `local_rows`).
    """

    def __init__(self, reduced: Elimination, hessian: Array, held: Array, riccati: Array | None = None) -> None:
        self._reduced = reduced
        self._hessian = hessian
        self.held = held
        self.shift = 0.0
        self._penalty: Array | None = None
        self.most_rows = most_rows(reduced.nx + reduced.nu)
        # This counts the nonzero flags, more quickly than NumPy does for short arrays.
        count = len(held) - held.tobytes().count(0)
        self._working_set, self._work = workspace(*reduced.rows.shape, reduced.nu, self.most_rows)
        self.n_local = 0
        self._use_factors(self._convexify(hessian, count > 0) if riccati is None else riccati)
        if count:
            # Rows that are linearly dependent on the other held rows stay inequalities, so that a contradiction is
            # still detected. If there are any, the penalties are computed again without them.
            self.held = held.copy()
            if self._hold_rows() and riccati is None:
                self._use_factors(self._convexify(hessian, bool(self.held.any())))
                self._hold_rows()
        self._overflows = count - self.n_local > self.most_rows

    def _hold_rows(self) -> int:
        """Call `least_distance.hold_rows`, and return the number of dependent rows."""
        self.n_local, n_dependent = least_distance.hold_rows(
            self._qp, self.held, self.most_rows, self._working_set, self._work[2]
        )
        return n_dependent

    def _use_factors(self, riccati: Array) -> None:
        self.riccati = riccati
        self._qp = empty_factorised(self._reduced.dynamics, riccati, self._reduced.rows, self.most_rows)

    def _convexify(self, hessian: Array, any_held: bool) -> Array:
        """Factorise the Hessian with the least penalty, and failing that the least shift, that makes it convex."""
        reduced = self._reduced
        self._penalty = penalty = np.zeros(reduced.rows.shape[:2])

        def factor(rho: float, shift: float) -> Array | None:
            self._hessian = hessian.copy()
            self.shift = shift
            augment_hessian(self._hessian, reduced.rows, self.held, reduced.nx, rho, shift, penalty)
            return factorise(reduced.dynamics, self._hessian)

        for rho, shift in (_UNSHIFTED if any_held else _UNSHIFTED[:1]) + _SHIFTED:
            riccati = factor(rho, shift)
            if riccati is not None and shift:
                # A shift that only just suffices leaves a nearly singular problem, so it is doubled.
                riccati = factor(rho, 2 * shift)
            if riccati is not None:
                return riccati
        raise NumericalError("the Hessian cannot be made positive definite")

    def prefetch(self, rows: Array) -> None:
        """Compute the normals of the flagged rows now, so that a later `solve` is quicker."""
        least_distance.cache_normals(self._qp, rows, self._work[2])

    def solve(
        self,
        terms: LinearTerms,
        optimum: Array,
        dx0: Array,
        lower: Array,
        upper: Array,
        expected: Array,
        time_limit: float = np.inf,
    ) -> QPSolution | None:
        """Solve by the dual active-set method, or return None if the QP is infeasible.

        ``optimum`` is the unconstrained minimiser from `riccati.optimum`, and ``dx0`` the step of the initial state.
        The rows that are flagged in ``expected`` are tried first. Raises `WorkingSetOverflow` if the working set
        gets too large, which happens sooner if ``time_limit`` (in seconds) is short.
        """
        if self._overflows:
            raise WorkingSetOverflow
        q = np.empty(terms.gradient.shape)
        mu = np.zeros(lower.shape)
        unconstrained = (dx0, optimum, terms.offset)
        bounds = (terms.rows, lower, upper)
        flags = (self.held, expected)
        active = self._working_set if time_limit == np.inf else self._affordable(max(time_limit / 2, _LEAST_SECONDS))
        outcome = least_distance.solve(self._qp, unconstrained, bounds, flags, active, self._work, q, mu)
        if outcome == OVERFLOW:
            raise WorkingSetOverflow
        if outcome == NOT_FINITE:
            raise NumericalError("the new data are not finite")
        return None if outcome == INFEASIBLE else self._corrected(q, mu)

    def _affordable(self, seconds: float) -> WorkingSet:
        """The working set, cut to a capacity that the kernel can fill within ``seconds``."""
        n, nr, nq = self._reduced.rows.shape
        size, width = self._working_set.basis.shape
        # Each change of the working set sweeps the stages and the basis.
        multiplications = n * nq * (2 * nq + nr) + 2 * size * width + 1
        most = int(seconds * _SPEED / multiplications) + 1
        return self._working_set if most >= size else self._working_set._replace(basis=self._working_set.basis[:most])

    def solve_sparse(
        self, terms: LinearTerms, dx0: Array, lower: Array, upper: Array, time_limit: float = np.inf
    ) -> QPSolution | None:
        """As `solve`, but by an interior-point method, whose work does not depend on the number of active rows."""
        held = self.held.reshape(lower.shape)
        nx = self._reduced.nx
        lower = np.where(held > 0, upper, lower)
        upper = np.where(held < 0, lower, upper)
        if not np.isfinite(lower[held != 0]).all():
            return None
        cost_to_go = np.concatenate((self.riccati[1:, :nx, :nx], np.zeros((1, nx, nx))))
        found = solve_sparse(self._reduced, self._hessian, terms, dx0, lower, upper, cost_to_go, time_limit)
        return found and self._corrected(found.q, found.mu)

    def _corrected(self, q: Array, mu: Array) -> QPSolution:
        if self._penalty is None:
            return QPSolution(q, mu)
        return QPSolution(q, mu, correct_multipliers(self._reduced.rows, self.held, self._penalty, q, mu))


def solve_sparse(
    reduced: Elimination,
    hessian: Array,
    terms: LinearTerms,
    dx0: Array,
    lower: Array,
    upper: Array,
    cost_to_go: Array | None,
    time_limit: float,
) -> QPSolution | None:
    """Solve the reduced QP with no row held, by `sparse.solve_sparse`. Return None if it is infeasible."""
    # Most problems never get here, and need not wait for PIQP's import.
    with stopped():
        from . import sparse

    if not np.isfinite(terms.gradient.sum() + terms.offset.sum() + terms.rows.sum() + dx0.sum()):
        raise NumericalError("the new data are not finite")
    bounds = lower - terms.rows, upper - terms.rows
    found = sparse.solve_sparse(
        reduced.dynamics, hessian, terms.gradient, terms.offset, dx0, reduced.rows, *bounds, cost_to_go, time_limit
    )
    return found and QPSolution(contiguous(found[0]), contiguous(found[1]))


@lru_cache(maxsize=16)
def workspace(n: int, nr: int, nq: int, nu: int, most: int) -> tuple[WorkingSet, tuple[Array, Array, Array]]:
    """The working set and the work arrays of `least_distance.solve`, for n stages of nr rows.

    Problems of one shape share them, since no value in them is needed after a kernel returns.
    """
    size = min(n * nr, n * nu, most) + 1
    basis = np.empty((size, n * nu))
    triangle = np.empty((size, size))
    member = np.empty(size, np.int64)
    active = WorkingSet(basis, triangle, member, np.empty(size), np.empty(size), np.empty(n * nr))
    return active, (np.empty((2, n * nr)), np.empty((2, n * nu)), np.empty((2, nq)))


@entry_kernel
def classify(arguments: Array, values: Array, nd: int, lower: Array, upper: Array, flags: Array) -> tuple[int, int]:
    """Flag the equalities and the strongly active, active and nearly active rows, in the four rows of ``flags``.

    ``arguments`` and ``values`` are those of a `Point` with nd defects. ``flags`` must be zero on entry. Returns the
    number of strongly active rows, which includes the equalities, and that of nearly active ones.
    """
    mu = arguments[:, arguments.shape[1] - lower.shape[1] :]
    row = strong = near = 0
    for k in range(len(mu)):
        for i in range(mu.shape[1]):
            to_upper = upper[k, i] - values[k, nd + i]
            to_lower = values[k, nd + i] - lower[k, i]
            side = 1 if to_upper <= to_lower else -1
            slack = to_upper if to_upper <= to_lower else to_lower
            if lower[k, i] == upper[k, i]:
                flags[EQUALITY_ROWS, row] = flags[STRONGLY_ACTIVE_ROWS, row] = EQUALITY
                strong += 1
            elif side * mu[k, i] > max(slack, ACTIVE):
                flags[STRONGLY_ACTIVE_ROWS, row] = side
                strong += 1
            if slack < ACTIVE:
                flags[ACTIVE_ROWS, row] = side
            if slack < _NEARLY_ACTIVE:
                flags[NEARLY_ACTIVE_ROWS, row] = side
                near += 1
            row += 1
    return strong, near


@entry_kernel
def augment_hessian(
    hessian: Array, rows: Array, held: Array, nx: int, rho: float, shift: float, penalty: Array
) -> None:
    """Add σaaᵀ to H for each held row with gradient a, and ``shift`` to the diagonal entries of the free variables.

    Each σ is written into ``penalty``. It is ``rho`` times the value that makes σaaᵀ about as large as that stage's
    Hessian.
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


@entry_kernel
def correct_multipliers(rows: Array, held: Array, penalty: Array, q: Array, mu: Array) -> bool:
    """Turn the augmented QP's multipliers into those of the original one: μ += σaᵀq for each held row.

    Returns whether a held inequality then has a multiplier of the wrong sign.
    """
    n, nr, _ = rows.shape
    wrong_sign = False
    for k in range(n):
        for r in range(nr):
            flag = held[k * nr + r]
            if flag:
                mu[k, r] += penalty[k, r] * dot(q[k], rows[k, r])
                wrong_sign |= flag != EQUALITY and flag * mu[k, r] < -ACTIVE
    return wrong_sign
