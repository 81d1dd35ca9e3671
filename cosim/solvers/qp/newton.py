"""The SQP loop as one kernel, for as long as each QP is settled by the rows that were active before it.

It calls the same kernels as `Linearization`, on arrays that are allocated once. Anything unusual, such as a Hessian
that needs a shift, ends it and is left to `Linearization`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ..kkt import Derivatives, Point, evaluate_point
from .active_set import PENALTIES, classify, empty_factorised, most_rows, remove_penalty, stiffen, workspace
from .elimination import condense, condense_terms, empty_stages, expand
from .least_distance import SOLVED, Factorised, WorkingSet, fetch, solve
from .loops import copy, entry, inner, integer, plain
from .riccati import factorise_into, optimum_into, scratch
from .stage_lu import FACTORISED, Stages


class Steps(NamedTuple):
    """Where the loop has ended, after how many steps, and the residual and the convexity before the last."""

    point: Point
    taken: int
    before: float
    convex: bool


class _Arrays(NamedTuple):
    """One iteration's QP and its solution, named as in `Linearization`. ``still`` is a zero step of the first state."""

    hessian: Array
    stiffened: Array
    penalty: Array
    marks: Array
    held: Array
    slope: Array
    offset: Array
    base: Array
    optimum: Array
    still: Array
    q: Array
    w: Array
    lam: Array
    mu: Array
    new_mu: Array


class Newton:
    """For points of ``n`` stages."""

    def __init__(self, derivatives: Derivatives, n: int) -> None:
        self._derivatives, problem = derivatives, derivatives.problem
        nx, nu, nr = problem.nx, problem.nu, len(problem.lower)
        nq, nd, self._most, self._room = nx + nu, problem.width - nu, most_rows(nx + nu), -1
        shapes = {"slope": nq, "offset": nx, "base": nr, "penalty": nr, "q": nq, "w": nu + nd, "lam": nd}
        shapes |= {"mu": nr, "new_mu": nr}
        self._arrays = _Arrays(
            hessian=np.empty((n, nq, nq)),
            stiffened=np.empty((n, nq, nq)),
            marks=np.empty((4, n * nr), np.int8),
            held=np.empty(n * nr, np.int8),
            optimum=np.empty(n * nu),
            still=np.zeros(nx),
            **{name: np.empty((n, width)) for name, width in shapes.items()},
        )
        self._qp = empty_factorised(np.empty((n, nx, nq)), np.empty((n, nq, nq)), np.empty((n, nr, nq)), self._most)
        self._work = (*workspace(n, nr, nq, nu, self._most), scratch(nx, nq))

    def run(self, start: Point, tolerance: float, most_steps: int) -> Steps | None:
        """Full steps, until the tolerance is met or one fails to halve the residual. None if not one can be taken."""
        if not start.residual < np.inf or len(start.arguments) != len(self._arrays.q):
            return None
        derivatives, pattern, (x0, p, lower, upper) = self._derivatives, self._derivatives.pattern, start.data
        if self._room != pattern.room:
            n, nd = self._arrays.lam.shape
            self._room, self._stages = pattern.room, empty_stages(pattern, n, nd, pattern.ends)
        arguments, values = start.arguments.copy(), start.values.copy()
        self._arrays.mu[:] = start.iterate.mu
        taken, cost, residual, before, convex = _iterate(
            (derivatives.first_order.handle, derivatives.second_order.handle),
            (plain(x0), plain(p), plain(lower), plain(upper)),
            (arguments, values),
            (self._stages, pattern.order, pattern.matrix_work, pattern.vector_work),
            self._qp,
            self._arrays,
            self._work,
            (start.residual, tolerance, most_steps, self._most),
        )
        point = derivatives.evaluated(start.data, arguments, values, cost, residual)
        return Steps(point, taken, before, convex) if taken else None


_Work = tuple[WorkingSet, tuple[Array, Array, Array], tuple[Array, Array, Array]]


@entry
def _iterate(
    programs: tuple[Array, Array],
    data: tuple[Array, Array, Array, Array],
    point: tuple[Array, Array],
    elimination: tuple[Stages, Array, tuple[Array, Array, Array, Array, Array, Array], Array],
    qp: Factorised,
    a: _Arrays,
    work: _Work,
    limits: tuple[float, float, int, int],
) -> tuple[int, float, float, float, bool]:
    """Moves ``point`` in place. Returns the steps taken, the cost, the last two residuals, and the last convexity."""
    (arguments, values), (stages, order, matrix_work, vector_work) = point, elimination
    residual, tolerance, most_steps, most = limits
    taken, cost, before, convex = 0, 0.0, np.inf, False
    while taken < most_steps and (taken == 0 or tolerance < residual < before / 2):
        qp.rows[:] = 0.0
        if condense(programs[1], arguments, stages, order, matrix_work, qp.dynamics, a.hessian, qp.rows) != FACTORISED:
            break
        a.marks[:] = 0
        if classify(values, a.lam.shape[1], a.mu, data[2], data[3], a.marks)[0] > most:
            break
        unaided = factorise_into(qp.dynamics, a.hessian, (work[2][1], work[2][2]), qp.riccati)
        if not _hold(qp, a, work, unaided):
            break
        a.slope[:], a.offset[:], a.base[:] = 0.0, 0.0, 0.0
        condense_terms(stages, values, a.mu, vector_work, a.slope, a.offset, a.base)
        optimum_into(qp.dynamics, qp.riccati, a.slope, a.offset, work[2][0], a.optimum)
        free, bounds, mu = (a.still, a.optimum, a.offset), (a.base, data[2], data[3]), a.new_mu
        mu[:] = 0.0
        if solve(qp, free, bounds, (a.held, a.marks[1]), work[0], work[1], a.q, mu) != SOLVED:
            break
        if not unaided and remove_penalty(qp.rows, a.held, a.penalty, a.q, mu):
            break
        expand(stages, (arguments, values, a.mu), qp.riccati, 0.0, (a.q, mu), vector_work, a.w, a.lam)
        for k in range(len(mu)):
            copy(a.mu[k], mu[k])
        taken, before, convex = taken + 1, residual, unaided
        cost, residual = evaluate_point(
            programs[0], data, (a.w, a.lam, a.mu), (integer(-1), integer(0)), np.inf, arguments, values
        )
    return taken, cost, residual, before, convex


@inner
def _hold(qp: Factorised, a: _Arrays, work: _Work, convex: bool) -> bool:
    """Holds the equalities of a convex QP, and else the strongly active rows too. False if that leaves no minimum."""
    for row in range(len(a.held)):
        a.held[row] = a.marks[0 if convex else 1, row]
    factorised = convex
    for rho in PENALTIES:
        if not factorised:
            for k in range(len(a.hessian)):
                for i in range(a.hessian.shape[1]):
                    copy(a.stiffened[k, i], a.hessian[k, i])
            stiffen(a.stiffened, qp.rows, a.held, len(a.still), rho, 0.0, a.penalty)
            factorised = factorise_into(qp.dynamics, a.stiffened, (work[2][1], work[2][2]), qp.riccati)
    qp.slot[:] = 0
    # Without a row that follows from the others, the penalties would have to be worked out again.
    return factorised and (fetch(qp, a.held, factorised, work[0].basis, work[0].rate, work[1][2]) == 0 or convex)
