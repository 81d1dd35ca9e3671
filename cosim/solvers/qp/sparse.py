"""The linear-quadratic control problem as one sparse QP, for when many rows are active or change.

PIQP's interior-point method takes about the same number of iterations however many rows are active, and each
costs time in proportion to the horizon.
"""

from __future__ import annotations

from time import perf_counter
from typing import NamedTuple

import numpy as np
import piqp
from scipy.sparse import csc_matrix, hstack, identity
from scipy.sparse.linalg import splu

from ...base.arrays import Array
from ...base.errors import NumericalError

_ITERATIONS = 150
# A row that nothing moves may be off by this much, and a solution's rows too.
_FEASIBLE = 1e-9


def solve_sparse(
    dynamics: Array,
    hessian: Array,
    gradient: Array,
    offset: Array,
    dx0: Array,
    rows: Array,
    lower: Array,
    upper: Array,
    value: Array | None = None,
    time_limit: float = np.inf,
) -> tuple[Array, Array] | None:
    """Minimise Σ ½ qᵀHq + gᵀq with q = (x, u), x⁺ = dynamics·q + offset, x₀ = dx0 and lower ≤ rows·q ≤ upper.

    Every array but ``dx0`` has the stage as its first axis. Returns q and the rows' multipliers, which are positive
    at an upper bound and exactly zero away from the bounds, or None if the problem is infeasible. Raises
    `TimeoutError` after ``time_limit`` seconds, and `NumericalError` if the problem is unbounded or beyond PIQP.

    Each stage's Hessian must be positive semidefinite, unless ``value[k]`` is the Hessian P of the Riccati value
    function of the state *after* stage k (so the last is zero). Adding ½ x⁺ᵀPx⁺ to a stage and taking it from the
    next changes neither q nor the multipliers, and makes every stage of a convex problem convex.
    """
    deadline = perf_counter() + time_limit
    n, nx, nq = dynamics.shape
    if value is not None and not _convex(hessian):
        weighted = value @ dynamics
        gradient = gradient + (offset[:, None] @ weighted)[:, 0]
        hessian = hessian + dynamics.transpose(0, 2, 1) @ weighted
        hessian[1:, :nx, :nx] -= value[:-1]

    # The first state is known, and leaves the problem.
    hessian, gradient, offset, rows, lower, upper = map(np.array, (hessian, gradient, offset, rows, lower, upper))
    gradient[0] += hessian[0, :, :nx] @ dx0
    offset[0] += dynamics[0, :, :nx] @ dx0
    known = rows[0, :, :nx] @ dx0
    lower[0] -= known
    upper[0] -= known
    rows[0, :, :nx] = 0.0

    norms = np.abs(rows).max(axis=2, initial=0.0)
    moved = norms > 1e-14
    if (lower > upper + _FEASIBLE).any() or (np.maximum(lower, -upper)[~moved] > _FEASIBLE).any():
        return None
    kept = moved & (np.isfinite(lower) | np.isfinite(upper))
    mu, norms = np.zeros(lower.shape), norms[kept]
    if n * nq == nx:
        return dx0[None].copy(), mu
    size = _cost_size(hessian, gradient.ravel()[nx:])
    problem = SparseQP(
        _block_diagonal((hessian + hessian.transpose(0, 2, 1)) / (2 * size))[nx:, nx:],
        gradient.ravel()[nx:] / size,
        _constraints(dynamics, rows[kept] / norms[:, None], np.nonzero(kept)[0])[:, nx:],
        np.concatenate((offset[:-1].ravel(), np.minimum(lower, upper)[kept] / norms)),
        np.concatenate((offset[:-1].ravel(), upper[kept] / norms)),
    )
    if (solution := _solve(problem, deadline)) is None:
        return None
    mu[kept] = solution[1][(n - 1) * nx :] * size / norms
    return np.concatenate((dx0, solution[0])).reshape(n, nq), mu


def _cost_size(hessian: Array, gradient: Array) -> float:
    """PIQP's tolerances are absolute. A large penalty must not push the cost's other terms below them."""
    terms = np.abs(np.concatenate((gradient, hessian.diagonal(axis1=1, axis2=2).ravel())))
    terms = terms[terms > 0]
    if not terms.size:
        return 1.0
    return float(max(min(terms.max(), 1.0), np.quantile(terms, 0.25) / 10, terms.max() / 1e7))


def _convex(hessian: Array) -> bool:
    shift = 1e-13 * (np.abs(hessian).max(initial=0.0) or 1.0)
    try:
        np.linalg.cholesky(hessian + shift * np.eye(hessian.shape[1]))
    except np.linalg.LinAlgError:
        return False
    return True


def _block_diagonal(blocks: Array) -> csc_matrix:
    n, width, _ = blocks.shape
    k, i, j = np.nonzero(blocks)
    return csc_matrix((blocks[k, i, j], (k * width + i, k * width + j)), shape=(n * width, n * width))


def _constraints(dynamics: Array, rows: Array, stages: Array) -> csc_matrix:
    """x⁺ - dynamics·q for every stage but the last, and then the rows, each at its stage."""
    n, nx, nq = dynamics.shape
    k, i, j = np.nonzero(dynamics[:-1])
    links = np.arange((n - 1) * nx)
    row, column = np.nonzero(rows)
    values = np.concatenate((-dynamics[k, i, j], np.ones(links.size), rows[row, column]))
    down = np.concatenate((k * nx + i, links, links.size + row))
    across = np.concatenate((k * nq + j, np.arange(n * nq).reshape(n, nq)[1:, :nx].ravel(), stages[row] * nq + column))
    return csc_matrix((values, (down, across)), shape=(links.size + len(rows), n * nq))


def _solve(problem: SparseQP, deadline: float) -> tuple[Array, Array] | None:
    status, x, y = _interior_point(problem, deadline)
    if status in (piqp.PIQP_SOLVED, piqp.PIQP_MAX_ITER_REACHED) and (exact := polish(problem, x, y, deadline)):
        return exact
    if status == piqp.PIQP_SOLVED:
        return x, np.where(problem.sides(x, y) != 0, y, 0.0)
    # PIQP's own verdict of infeasibility is a heuristic, and it often runs out of iterations instead.
    status, x, _ = _interior_point(problem.elastic(), deadline)
    if status == piqp.PIQP_SOLVED and problem.violation(x[: problem.gradient.size]) > _FEASIBLE:
        return None
    # A feasible set with hardly any interior stalls the method. A wider one shows which rows are active.
    size = max(np.abs(problem.gradient).max(), 1.0)
    for room, divisor in ((0.0, size), (1e-6, 1.0), (1e-6, size), (1e-4, size)):
        _, x, y = _interior_point(problem.eased(room, divisor), deadline)
        if exact := polish(problem, x, y * divisor, deadline):
            return exact
    raise NumericalError("the quadratic program is unbounded, or too badly scaled to solve")


def _interior_point(problem: SparseQP, deadline: float) -> tuple[piqp.Status, Array, Array]:
    hessian, gradient, matrix, lower, upper = problem
    equal, by_row, began = lower == upper, matrix.tocsr(), perf_counter()
    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs = settings.eps_duality_gap_abs = 1e-10
    settings.eps_rel = settings.eps_duality_gap_rel = 1e-12
    settings.max_iter = _ITERATIONS
    solver.setup(
        hessian, gradient, by_row[equal].tocsc(), upper[equal], by_row[~equal].tocsc(), lower[~equal], upper[~equal]
    )
    # PIQP has no clock. When time is short, the time of one iteration tells how many there is room for.
    if deadline - began < 10 * _ITERATIONS * (perf_counter() - began):
        settings.max_iter, began = 1, perf_counter()
        solver.solve()
        now = perf_counter()
        settings.max_iter = int(np.clip(2 * (deadline - now) / (now - began), 1, _ITERATIONS))
    status = solver.solve()
    if status != piqp.PIQP_SOLVED and (
        perf_counter() > deadline or solver.result.info.iter >= settings.max_iter < _ITERATIONS
    ):
        raise TimeoutError("the time limit has passed")
    y = np.empty(lower.size)
    y[equal], y[~equal] = solver.result.y, solver.result.z_u - solver.result.z_l
    return status, np.array(solver.result.x), y


_ROUNDS = 12
_REFINEMENTS = 8
_PROXIMAL = 1e-9
_TOLERANCE = 1e-11


class SparseQP(NamedTuple):
    """min ½ xᵀHx + gᵀx with lower ≤ matrix·x ≤ upper."""

    hessian: csc_matrix
    gradient: Array
    matrix: csc_matrix
    lower: Array
    upper: Array

    def sides(self, x: Array, y: Array) -> Array:
        """For each row, 1 if it is at its upper bound or an equality, -1 at its lower bound, and otherwise 0."""
        values = self.matrix @ x
        at_upper = (self.lower == self.upper) | (y > np.maximum(self.upper - values, 0.0))
        return np.where(at_upper, 1, np.where(-y > np.maximum(values - self.lower, 0.0), -1, 0))

    def violation(self, x: Array) -> float:
        values = self.matrix @ x
        return float(np.maximum(self.lower - values, values - self.upper).max(initial=0.0))

    def eased(self, room: float, divisor: float) -> SparseQP:
        """With the inequalities widened by ``room``, and the cost divided."""
        margin = room * (self.lower < self.upper)
        cost = self.hessian / divisor, self.gradient / divisor
        return SparseQP(*cost, self.matrix, self.lower - margin, self.upper + margin)

    def elastic(self) -> SparseQP:
        """The LP for the least sum of violations, whose first variables are x."""
        m, n = self.matrix.shape
        entries = hstack((self.matrix, identity(m), -identity(m))).tocoo()
        slacks = np.arange(2 * m)
        matrix = csc_matrix(
            (np.r_[entries.data, np.ones(2 * m)], (np.r_[entries.row, m + slacks], np.r_[entries.col, n + slacks]))
        )
        return SparseQP(
            csc_matrix((n + 2 * m, n + 2 * m)),
            np.r_[np.zeros(n), np.ones(2 * m)],
            matrix,
            np.r_[self.lower, np.zeros(2 * m)],
            np.r_[self.upper, np.full(2 * m, np.inf)],
        )


def polish(problem: SparseQP, x: Array, y: Array, deadline: float) -> tuple[Array, Array] | None:
    """A solution and its multipliers that meet the optimality conditions to rounding, or None if none is found.

    Rows that turn out violated join the active set, and those whose multiplier has the wrong sign leave it.
    """
    if not np.isfinite(x.sum() + y.sum()):
        return None
    sides, inequality = problem.sides(x, y), problem.lower < problem.upper
    primal = _TOLERANCE * max(1.0, np.abs(x).max())
    dual = _TOLERANCE + 1e-14 * max(
        np.abs(part).max(initial=0.0) for part in (problem.gradient, problem.hessian @ x, y)
    )
    start = problem.matrix @ x
    for _ in range(_ROUNDS):
        if perf_counter() > deadline or (found := _stationary(problem, sides, x, y)) is None:
            return None
        point, multipliers, residual = found
        values, missed = problem.matrix @ point, np.zeros(y.size, bool)
        missed[sides != 0] = np.abs(residual[x.size :]) > primal
        excess = np.where(sides == 0, np.maximum(values - problem.upper, problem.lower - values), 0.0)
        violated, wrong = excess > primal, inequality & (sides * multipliers < -dual)
        if np.abs(residual[: x.size]).max() > dual:
            # The cost still falls along a free direction, until a row blocks it.
            violated = _first(violated, excess, values - start)
            wrong[:] = False
            if not violated.any():
                return None
        elif missed.any():
            # The active rows contradict each other, and the multipliers drift until one of them reaches zero.
            wrong = _first(inequality & missed & (sides * (multipliers - y) < 0), -sides * multipliers, multipliers - y)
            violated[:] = False
            if not wrong.any():
                return None
        elif not (violated | wrong).any():
            return point, np.where(inequality & (sides * multipliers < 0), 0.0, multipliers)
        sides = np.select((violated, wrong), (np.where(values > problem.upper, 1, -1), 0), sides)
    return None


def _first(candidates: Array, overshoot: Array, change: Array) -> Array:
    """The ratio test: of the candidates, the one that reaches its limit earliest along a step."""
    chosen, among = np.zeros(candidates.size, bool), np.flatnonzero(candidates)
    if among.size:
        chosen[among[np.argmax(overshoot[among] / np.maximum(np.abs(change[among]), 1e-300))]] = True
    return chosen


def _stationary(problem: SparseQP, sides: Array, x: Array, y: Array) -> tuple[Array, Array, Array] | None:
    """Solve [H Aᵀ; A 0] (x, y) = (-g, bounds) on the active rows A, and give the residual too.

    The steps are proximal, so what dependent rows or a flat cost leave open stays as it was given.
    """
    active, n = np.flatnonzero(sides), x.size
    hessian, rows = problem.hessian.tocoo(), problem.matrix.tocsr()[active].tocoo()
    diagonal = np.arange(n + active.size)
    shift = np.where(diagonal < n, _PROXIMAL, -_PROXIMAL)
    down = np.concatenate((hessian.row, n + rows.row, rows.col, diagonal))
    across = np.concatenate((hessian.col, rows.col, n + rows.row, diagonal))
    kkt = csc_matrix((np.concatenate((hessian.data, rows.data, rows.data, shift)), (down, across)))
    try:
        lu = splu(kkt, relax=1, panel_size=1)
    except RuntimeError:
        return None
    right = np.concatenate((-problem.gradient, np.where(sides > 0, problem.upper, problem.lower)[active]))
    z = np.concatenate((x, y[active]))
    residual = right - kkt @ z + shift * z
    for _ in range(_REFINEMENTS):
        before = np.abs(residual).max()
        z = z + lu.solve(residual)
        residual = right - kkt @ z + shift * z
        if not 1e-15 < np.abs(residual).max() < before / 2:
            break
    multipliers = np.zeros(y.size)
    multipliers[active] = z[n:]
    return z[:n], multipliers, residual
