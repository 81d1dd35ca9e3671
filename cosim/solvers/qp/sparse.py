"""The linear-quadratic control problem as one sparse QP, for when many inequality constraints are active.

`solve_sparse` stacks the stages into a `SparseQP`, which PIQP solves by an interior-point method. That takes about
the same number of iterations however many constraints are active, and each costs time in proportion to the horizon.
An interior point never quite reaches its bounds, so `polish` then guesses the active set from it and solves the KKT
equations of that set exactly. A "row" is one constraint: a row of the constraint matrix, with its two bounds.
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
# The violation up to which a row counts as met.
_FEASIBLE = 1e-9
# A row with no larger coefficient than this is a constant.
_ZERO_ROW = 1e-14

# Polishing tries this many active sets, with this many steps of iterative refinement on each.
_ROUNDS = 12
_REFINEMENTS = 8
# The regularisation of the KKT matrix, and the relative residual at which the KKT conditions count as met.
_PROXIMAL = 1e-9
_TOLERANCE = 1e-11


def solve_sparse(
    dynamics: Array,
    hessian: Array,
    gradient: Array,
    offset: Array,
    dx0: Array,
    rows: Array,
    lower: Array,
    upper: Array,
    cost_to_go: Array | None = None,
    time_limit: float = np.inf,
) -> tuple[Array, Array] | None:
    """Minimise Σ ½ qᵀHq + gᵀq with q = (x, u), x⁺ = dynamics·q + offset, x₀ = dx0 and lower ≤ rows·q ≤ upper.

    Every array but ``dx0`` has the stage as its first axis. Returns q and the rows' multipliers, which are positive
    at an upper bound and exactly zero away from the bounds, or None if the problem is infeasible. Raises
    `TimeoutError` after ``time_limit`` seconds, and `NumericalError` if the problem is unbounded or beyond PIQP.

    Each stage's Hessian must be positive semidefinite, unless ``cost_to_go`` is given. Its entry k is the Riccati
    matrix P of the state *after* stage k, so the last is zero. Adding ½ x⁺ᵀPx⁺ to each stage and subtracting it from
    the next changes neither q nor the multipliers, and makes every stage of a convex problem convex.
    """
    deadline = perf_counter() + time_limit
    n, nx, nq = dynamics.shape
    if cost_to_go is not None and not _is_convex(hessian):
        weighted = cost_to_go @ dynamics
        gradient = gradient + (offset[:, None] @ weighted)[:, 0]
        hessian = hessian + dynamics.transpose(0, 2, 1) @ weighted
        hessian[1:, :nx, :nx] -= cost_to_go[:-1]

    # The initial state is known, so its terms move into the constants, in copies of the arrays.
    hessian, gradient, offset, rows, lower, upper = map(np.array, (hessian, gradient, offset, rows, lower, upper))
    gradient[0] += hessian[0, :, :nx] @ dx0
    offset[0] += dynamics[0, :, :nx] @ dx0
    known = rows[0, :, :nx] @ dx0
    lower[0] -= known
    upper[0] -= known
    rows[0, :, :nx] = 0.0

    norms = np.abs(rows).max(axis=2, initial=0.0)
    varies = norms > _ZERO_ROW
    if (lower > upper + _FEASIBLE).any() or (np.maximum(lower, -upper)[~varies] > _FEASIBLE).any():
        return None
    kept = varies & (np.isfinite(lower) | np.isfinite(upper))
    mu = np.zeros(lower.shape)
    norms = norms[kept]
    # With one stage and no inputs, there is nothing to choose.
    if n * nq == nx:
        return dx0[None].copy(), mu
    cost_scale = _cost_scale(hessian, gradient.ravel()[nx:])
    problem = SparseQP(
        _block_diagonal((hessian + hessian.transpose(0, 2, 1)) / (2 * cost_scale))[nx:, nx:],
        gradient.ravel()[nx:] / cost_scale,
        _constraints(dynamics, rows[kept] / norms[:, None], np.nonzero(kept)[0])[:, nx:],
        np.concatenate((offset[:-1].ravel(), np.minimum(lower, upper)[kept] / norms)),
        np.concatenate((offset[:-1].ravel(), upper[kept] / norms)),
    )
    solution = _solve(problem, deadline)
    if solution is None:
        return None
    x, y = solution
    # The multipliers of the dynamics come first.
    mu[kept] = y[(n - 1) * nx :] * cost_scale / norms
    return np.concatenate((dx0, x)).reshape(n, nq), mu


def _cost_scale(hessian: Array, gradient: Array) -> float:
    """The number by which the cost is divided, since PIQP's tolerances are absolute.

    It follows the lower quartile of the coefficients, so that one large penalty does not push the other terms below
    the tolerances. But a cost that is small throughout is scaled up to 1, and no scaled coefficient exceeds 1e7.
    """
    terms = np.abs(np.concatenate((gradient, hessian.diagonal(axis1=1, axis2=2).ravel())))
    terms = terms[terms > 0]
    if not terms.size:
        return 1.0
    return float(max(min(terms.max(), 1.0), np.quantile(terms, 0.25) / 10, terms.max() / 1e7))


def _is_convex(hessian: Array) -> bool:
    """Whether every stage's Hessian is positive semidefinite, to round-off."""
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
    """The constraint matrix: x⁺ − dynamics·q for every stage but the last, then ``rows``, each at its stage."""
    n, nx, nq = dynamics.shape
    k, i, j = np.nonzero(dynamics[:-1])
    links = np.arange((n - 1) * nx)
    row, column = np.nonzero(rows)
    values = np.concatenate((-dynamics[k, i, j], np.ones(links.size), rows[row, column]))
    row_index = np.concatenate((k * nx + i, links, links.size + row))
    column_index = np.concatenate(
        (k * nq + j, np.arange(n * nq).reshape(n, nq)[1:, :nx].ravel(), stages[row] * nq + column)
    )
    return csc_matrix((values, (row_index, column_index)), shape=(links.size + len(rows), n * nq))


def _solve(problem: SparseQP, deadline: float) -> tuple[Array, Array] | None:
    """Return the solution x and the multipliers y, or None if the QP is infeasible."""
    status, x, y = _interior_point(problem, deadline)
    if status in (piqp.PIQP_SOLVED, piqp.PIQP_MAX_ITER_REACHED):
        exact = polish(problem, x, y, deadline)
        if exact is not None:
            return exact
    if status == piqp.PIQP_SOLVED:
        return x, np.where(problem.sides(x, y) != 0, y, 0.0)
    # PIQP's own test of infeasibility is a heuristic, and it often runs out of iterations instead. Minimising the
    # violation decides the question.
    status, x, _ = _interior_point(problem.elastic(), deadline)
    if status == piqp.PIQP_SOLVED and problem.violation(x[: problem.gradient.size]) > _FEASIBLE:
        return None
    # A feasible set with hardly any interior stalls the method. A relaxed or rescaled QP still shows which rows are
    # active, and its solution is polished on the original one.
    size = max(np.abs(problem.gradient).max(), 1.0)
    for room, divisor in ((0.0, size), (1e-6, 1.0), (1e-6, size), (1e-4, size)):
        _, x, y = _interior_point(problem.relaxed(room, divisor), deadline)
        exact = polish(problem, x, y * divisor, deadline)
        if exact is not None:
            return exact
    raise NumericalError("the quadratic program is unbounded, or too badly scaled to solve")


def _interior_point(problem: SparseQP, deadline: float) -> tuple[piqp.Status, Array, Array]:
    """Run PIQP, and return its status, x and the multipliers. Raise `TimeoutError` if the deadline cuts it short."""
    hessian, gradient, matrix, lower, upper = problem
    equal = lower == upper
    by_row = matrix.tocsr()
    began = perf_counter()
    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs = settings.eps_duality_gap_abs = 1e-10
    settings.eps_rel = settings.eps_duality_gap_rel = 1e-12
    settings.max_iter = _ITERATIONS
    solver.setup(
        hessian, gradient, by_row[equal].tocsc(), upper[equal], by_row[~equal].tocsc(), lower[~equal], upper[~equal]
    )
    # PIQP has no time limit. If the setup's duration suggests that time may run out, one iteration is timed, and the
    # iteration limit is set from that.
    if deadline - began < 10 * _ITERATIONS * (perf_counter() - began):
        settings.max_iter = 1
        began = perf_counter()
        solver.solve()
        now = perf_counter()
        settings.max_iter = int(np.clip(2 * (deadline - now) / (now - began), 1, _ITERATIONS))
    status = solver.solve()
    if status != piqp.PIQP_SOLVED and (
        perf_counter() > deadline or solver.result.info.iter >= settings.max_iter < _ITERATIONS
    ):
        raise TimeoutError("the time limit has passed")
    y = np.empty(lower.size)
    y[equal] = solver.result.y
    y[~equal] = solver.result.z_u - solver.result.z_l
    return status, np.array(solver.result.x), y


class SparseQP(NamedTuple):
    """The problem min ½ xᵀHx + gᵀx with lower ≤ matrix·x ≤ upper. Its multipliers y are positive at upper bounds."""

    hessian: csc_matrix
    gradient: Array
    matrix: csc_matrix
    lower: Array
    upper: Array

    def sides(self, x: Array, y: Array) -> Array:
        """Guess the active set: 1 for a row at its upper bound or an equality, −1 at its lower bound, otherwise 0.

        A row counts as active if its multiplier exceeds its slack.
        """
        values = self.matrix @ x
        at_upper = (self.lower == self.upper) | (y > np.maximum(self.upper - values, 0.0))
        return np.where(at_upper, 1, np.where(-y > np.maximum(values - self.lower, 0.0), -1, 0))

    def violation(self, x: Array) -> float:
        values = self.matrix @ x
        return float(np.maximum(self.lower - values, values - self.upper).max(initial=0.0))

    def relaxed(self, room: float, divisor: float) -> SparseQP:
        """The QP with its inequalities widened by ``room``, and its cost divided by ``divisor``."""
        margin = room * (self.lower < self.upper)
        cost = self.hessian / divisor, self.gradient / divisor
        return SparseQP(*cost, self.matrix, self.lower - margin, self.upper + margin)

    def elastic(self) -> SparseQP:
        """The linear program that minimises the sum of violations. Its variables are x, then two slacks per row."""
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
    """Refine an approximate solution x and its multipliers y until they meet the KKT conditions to round-off.

    Each round solves the KKT equations for a guess of the active set. Rows that turn out violated join the set, and
    those whose multiplier has the wrong sign leave it. Returns None if that does not settle before the deadline.
    """
    if not np.isfinite(x.sum() + y.sum()):
        return None
    sides = problem.sides(x, y)
    inequality = problem.lower < problem.upper
    primal_tolerance = _TOLERANCE * max(1.0, np.abs(x).max())
    dual_tolerance = _TOLERANCE + 1e-14 * max(
        np.abs(part).max(initial=0.0) for part in (problem.gradient, problem.hessian @ x, y)
    )
    start = problem.matrix @ x
    for _ in range(_ROUNDS):
        if perf_counter() > deadline:
            return None
        found = _solve_kkt(problem, sides, x, y)
        if found is None:
            return None
        point, multipliers, residual = found
        values = problem.matrix @ point
        missed = np.zeros(y.size, bool)
        missed[sides != 0] = np.abs(residual[x.size :]) > primal_tolerance
        excess = np.where(sides == 0, np.maximum(values - problem.upper, problem.lower - values), 0.0)
        violated = excess > primal_tolerance
        wrong_sign = inequality & (sides * multipliers < -dual_tolerance)
        if np.abs(residual[: x.size]).max() > dual_tolerance:
            # The cost is unbounded on this active set, so add the first row that blocks the descent.
            violated = _ratio_test(violated, excess, values - start)
            wrong_sign[:] = False
            if not violated.any():
                return None
        elif missed.any():
            # The active rows contradict each other, so their multipliers drift. Drop the first to reach zero.
            wrong_sign = _ratio_test(
                inequality & missed & (sides * (multipliers - y) < 0), -sides * multipliers, multipliers - y
            )
            violated[:] = False
            if not wrong_sign.any():
                return None
        elif not (violated | wrong_sign).any():
            return point, np.where(inequality & (sides * multipliers < 0), 0.0, multipliers)
        sides = np.select((violated, wrong_sign), (np.where(values > problem.upper, 1, -1), 0), sides)
    return None


def _ratio_test(candidates: Array, overshoot: Array, change: Array) -> Array:
    """Mark the one candidate that reaches its limit first along a step.

    The whole step changes each by ``change``, and takes it ``overshoot`` beyond its limit.
    """
    chosen = np.zeros(candidates.size, bool)
    among = np.flatnonzero(candidates)
    if among.size:
        chosen[among[np.argmax(overshoot[among] / np.maximum(np.abs(change[among]), 1e-300))]] = True
    return chosen


def _solve_kkt(problem: SparseQP, sides: Array, x: Array, y: Array) -> tuple[Array, Array, Array] | None:
    """Solve the KKT equations [H Aᵀ; A 0] (x, y) = (−g, bounds) of the active rows A. Return x, y and the residual.

    The matrix is regularised, and iterative refinement starts from the given x and y. So whatever dependent rows or
    a flat cost leave undetermined keeps its given value. Returns None if the factorisation fails.
    """
    active = np.flatnonzero(sides)
    n = x.size
    hessian = problem.hessian.tocoo()
    rows = problem.matrix.tocsr()[active].tocoo()
    diagonal = np.arange(n + active.size)
    shift = np.where(diagonal < n, _PROXIMAL, -_PROXIMAL)
    row_index = np.concatenate((hessian.row, n + rows.row, rows.col, diagonal))
    column_index = np.concatenate((hessian.col, rows.col, n + rows.row, diagonal))
    kkt = csc_matrix((np.concatenate((hessian.data, rows.data, rows.data, shift)), (row_index, column_index)))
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
