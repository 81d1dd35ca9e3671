"""Eliminates each stage's dependent variables, which leaves a linear-quadratic control problem."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.errors import NumericalError
from ...base.program import evaluate
from ...problems.stage import Iterate
from ..kkt import Derivatives, Pattern, Point
from .loops import add, clear, copy, entry, inner, is_zero, multiply, scale
from .riccati import substitute
from .stage_lu import (
    FACTORISED,
    NOT_FINITE,
    OUT_OF_ROOM,
    SINGULAR,
    Remainder,
    Stages,
    close_defects,
    factorise,
    reduce_gradient,
)

_NO_MULTIPLIERS = np.zeros((0, 0))


class Terms(NamedTuple):
    """By stage, the cost's ``slope`` g, the dynamics' ``offset`` b, and the ``rows`` at q = 0."""

    slope: Array
    offset: Array
    rows: Array


def empty_stages(pattern: Pattern, n: int, nd: int, ends: tuple[int, int, int, int]) -> Stages:
    return Stages(
        ends,
        pattern.place,
        np.empty((n, pattern.ends[3])),
        np.empty(n, np.int64),
        np.empty((n, pattern.room, 2), np.uint32),
        np.empty((n, pattern.room)),
        np.empty((n, nd), np.uint32),
        np.empty((n, nd)),
    )


class Elimination:
    """A problem linearised at a point, in the steps q = (dx, du) of each stage.

    With ``curvature`` off, the identity takes the place of the Hessian.
    """

    def __init__(self, derivatives: Derivatives, point: Point, curvature: bool = True) -> None:
        self._pattern = pattern = derivatives.pattern
        self.nx, self.nu = nx, nu = derivatives.problem.nx, derivatives.problem.nu
        (n, nd), nr, nq = point.iterate.lam.shape, point.iterate.mu.shape[1], nx + nu
        ends = pattern.ends if curvature else (*pattern.ends[:3], pattern.ends[2])
        self.dynamics, self.hessian = np.empty((n, nx, nq)), np.empty((n, nq, nq))
        outcome = OUT_OF_ROOM if point.residual < np.inf else NOT_FINITE
        while outcome == OUT_OF_ROOM:
            self.rows = np.zeros((n, nr, nq))
            self.stages = empty_stages(pattern, n, nd, ends)
            program, work = derivatives.second_order.handle, pattern.matrix_work
            outcome = condense(
                program, point.arguments, self.stages, pattern.order, work, self.dynamics, self.hessian, self.rows
            )
            if outcome == OUT_OF_ROOM:
                pattern.make_room(3 * pattern.room // 2 + 1)
        if outcome == NOT_FINITE:
            raise NumericalError("the problem or its derivatives are not finite at this point")
        if outcome == SINGULAR:
            raise NumericalError("the linearised model does not determine its next state")
        if not curvature:
            self.hessian[:] = np.eye(nq)

    def terms(self, values: Array, mu: Array) -> Terms:
        """The linear terms for a point's ``values``, in whose gradient the rows have the multipliers ``mu``."""
        n, nx, nq = self.dynamics.shape
        slope, offset, rows = np.zeros((n, nq)), np.zeros((n, nx)), np.zeros(mu.shape)
        condense_terms(self.stages, values, mu, self._pattern.vector_work, slope, offset, rows)
        return Terms(slope, offset, rows)

    def changed(self, terms: Terms, change: Array) -> Terms:
        """The terms after a change of the values."""
        slope, offset, rows = terms.slope.copy(), terms.offset.copy(), terms.rows.copy()
        condense_terms(self.stages, change, _NO_MULTIPLIERS, self._pattern.vector_work, slope, offset, rows)
        return Terms(slope, offset, rows)

    def iterate(self, start: tuple[Array, Array, Array], riccati: Array, shift: float, q: Array, mu: Array) -> Iterate:
        """Where a QP's solution leads, from a point's arguments and what `terms` was given."""
        n, nd = self.stages.pivot_row.shape
        w, lam = np.empty((n, self.nu + nd)), np.empty((n, nd))
        expand(self.stages, start, riccati, shift, (q, mu), self._pattern.vector_work, w, lam)
        return Iterate(w, lam, mu)

    def direction(self, point: Point, riccati: Array, q: Array) -> Array:
        """The step of (u, z, x⁺) along q that keeps the linearised defects as they are."""
        mu = np.zeros(self.rows.shape[:2])
        return self.iterate((np.zeros(point.arguments.shape), np.zeros(point.values.shape), mu), riccati, 0.0, q, mu).w

    def input_slopes(self) -> Array:
        """By stage, the defects' derivatives in the free variables, but for those that are zero everywhere."""
        return self.stages.entries[:, self._pattern.of_inputs]

    def row_norms(self) -> Array:
        """The length of each row's gradient before the elimination."""
        part, squares = slice(*self.stages.ends[1:3]), np.zeros(self.rows.shape[:2])
        np.add.at(squares.T, self.stages.place[part, 0], self.stages.entries[:, part].T ** 2)
        return np.sqrt(squares)


@entry
def condense(
    program: Array,
    arguments: Array,
    stages: Stages,
    order: Array,
    work: tuple[Array, Array, Array, Array, Array, Array],
    dynamics: Array,
    hessian: Array,
    rows: Array,
) -> int:
    """Evaluates and factorises each stage. ``dynamics`` is the x⁺ part of Z, ``hessian`` is ZᵀHZ and ``rows`` is RZ.

    The first rows of ``basis`` must hold the identity, and ``whole`` is a flat view of ``product``.
    """
    value, node, line, basis, product, whole = work
    ends, place, nx, nq = stages.ends, stages.place, dynamics.shape[1], dynamics.shape[2]
    for k in range(len(arguments)):
        entries, link, total = stages.entries[k], stages.link[k], 0.0
        evaluate(program, arguments[k], entries)
        for t in range(len(entries)):
            total += entries[t]
        if not abs(total) < np.inf:
            return NOT_FINITE
        outcome = factorise(stages, k, order, Remainder(value, node, line))
        if outcome != FACTORISED:
            return outcome

        clear(whole)
        for t in range(ends[0]):
            product[place[t, 0], place[t, 1]] = entries[t]
        for t in range(stages.operations[k]):
            target, source, factor = link[t, 0], link[t, 1], stages.factor[k, t]
            for j in range(nq):
                product[target, j] -= factor * product[source, j]
        for j in range(len(order)):
            scale(basis[nq + j], -stages.inverse_pivot[k, j], product[stages.pivot_row[k, j]])
        for i in range(nx):
            copy(dynamics[k, i], basis[len(basis) - nx + i])

        for t in range(ends[1], ends[2]):
            add(rows[k, place[t, 0]], entries[t], basis[place[t, 1]])
        clear(whole)
        for t in range(ends[2], ends[3]):
            add(product[place[t, 0]], entries[t], basis[place[t, 1]])
        multiply(hessian[k], basis[nq:], product[nq:])
        for i in range(nq):
            for j in range(nq):
                hessian[k, i, j] += product[i, j]
    return FACTORISED


@entry
def condense_terms(
    stages: Stages, values: Array, mu: Array, work: Array, slope: Array, offset: Array, rows: Array
) -> None:
    """Adds to the QP's linear terms: Zᵀ(∇L − Rᵀμ + He) to ``slope``, e's x⁺ to ``offset``, and r + Re to ``rows``.

    A change of parameters often leaves the defects alone, and then e = 0. It has no μ, which is then empty.
    """
    nd, nr, nx, place = stages.pivot_row.shape[1], rows.shape[1], offset.shape[1], stages.place
    step, gradient, lam, nq = work[0], work[1], work[2, :nd], slope.shape[1]
    for k in range(len(values)):
        copy(gradient, values[k, nd + nr :])
        for i in range(nr):
            rows[k, i] += values[k, nd + i]
        if not is_zero(values[k, :nd]):
            clear(step)
            close_defects(stages, k, values[k], step, lam)
            for i in range(nx):
                offset[k, i] += step[len(step) - nx + i]
            for t in range(stages.ends[1], stages.ends[2]):
                rows[k, place[t, 0]] += stages.entries[k, t] * step[place[t, 1]]
            _add_curvature(stages, k, step, gradient)
        for t in range(stages.ends[1], stages.ends[2] if len(mu) else 0):
            gradient[place[t, 1]] -= stages.entries[k, t] * mu[k, place[t, 0]]
        if not is_zero(gradient[nq:]):
            reduce_gradient(stages, k, gradient, lam)
        for i in range(nq):
            slope[k, i] += gradient[i]


@entry
def expand(
    stages: Stages,
    start: tuple[Array, Array, Array],
    riccati: Array,
    shift: float,
    solution: tuple[Array, Array],
    work: Array,
    w: Array,
    lam: Array,
) -> None:
    """The variables and the defects' multipliers after the step Zq + e, from the last stage to the first.

    The change of λ cancels ∇L + H(Zq + e) + RᵀΔμ + (0, π) in d. What is left in q gives the costate π of the stage
    before, on the closed loop of ``riccati``, where rounding errors do not grow.
    """
    arguments, values, old_mu = start
    q, mu = solution
    nd, nr, nq, ns, place = lam.shape[1], mu.shape[1], q.shape[1], work.shape[1], stages.place
    nx = ns - w.shape[1]
    step, gradient, change, costate = work[0], work[1], work[2, :nd], work[3, :nx]
    clear(costate)
    for k in range(len(q) - 1, -1, -1):
        copy(step[:nq], q[k])
        close_defects(stages, k, values[k], step, change)
        copy(gradient, values[k, nd + nr :])
        for t in range(stages.ends[1], stages.ends[2]):
            gradient[place[t, 1]] += stages.entries[k, t] * (mu[k, place[t, 0]] - old_mu[k, place[t, 0]])
        _add_curvature(stages, k, step, gradient)
        for i in range(nx):
            gradient[ns - nx + i] += costate[i]
        reduce_gradient(stages, k, gradient, change)
        add(gradient[nx:nq], shift, q[k, nx:])
        substitute(riccati[k], nx, gradient)
        copy(costate, gradient)
        for i in range(nx, ns):
            w[k, i - nx] = arguments[k, i] + step[i]
        for i in range(nd):
            lam[k, i] = arguments[k, arguments.shape[1] - nr - nd + i] + change[i]


@inner
def _add_curvature(stages: Stages, k: int, step: Array, gradient: Array) -> None:
    for t in range(stages.ends[2], stages.ends[3]):
        gradient[stages.place[t, 0]] += stages.entries[k, t] * step[stages.place[t, 1]]
