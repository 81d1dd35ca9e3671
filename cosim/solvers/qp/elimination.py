"""Eliminates each stage's dependent variables from the QP, which leaves a linear-quadratic control problem.

A stage's step is split into q = (dx, du), for the state and the free variables, and d = (dz, dx⁺), for the dependent
variables and the next state. The linearised model equations c + Jq + Dd = 0 determine d, so the whole step is Zq +
e, with Z = (I, −D⁻¹J) and e = (0, −D⁻¹c). What remains is::

    minimise Σ ½ qᵀHq + gᵀq    subject to    dx⁺ = [A B] q + b,    lower ≤ r₀ + Cq ≤ upper.

`Elimination` holds the matrices, and `LinearTerms` the vectors, which change with the parameters. The kernels
`condense` and `condense_terms` compute them, and `expand` maps a solution back to all variables. In their equations,
L is the Lagrangian and W its Hessian. The inequality constraints ("rows") have values r, Jacobian R and multipliers
μ. The package's docstring has the derivation.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.errors import NumericalError
from ...base.program import evaluate
from ..kkt import Derivatives, Point, SparsityPattern
from .loops import add, clear, copy, entry_kernel, inlined_kernel, is_zero, multiply, scale
from .riccati import change_variables
from .stage_lu import (
    FACTORISED,
    NOT_FINITE,
    OUT_OF_ROOM,
    SINGULAR,
    StageFactors,
    WorkingMatrix,
    factorise,
    reduce_gradient,
    solve_dependent,
)

_NO_ARGUMENTS = np.zeros((0, 0))


class LinearTerms(NamedTuple):
    """The vectors of the reduced QP, with a row per stage: g (``gradient``), b (``offset``) and r₀ (``rows``)."""

    gradient: Array
    offset: Array
    rows: Array


def allocate_factors(pattern: SparsityPattern, n: int, nd: int, ends: tuple[int, int, int, int]) -> StageFactors:
    """Allocate the derivatives and LU factors of n stages with nd model equations each."""
    return StageFactors(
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
    """The matrices of the reduced QP at a point.

    With nq = nx + nu and nr constraint rows, ``dynamics`` is [A B] with shape (n, nx, nq), ``hessian`` is H with
    shape (n, nq, nq), and ``rows`` is C with shape (n, nr, nq). If ``curvature`` is false, H is the identity. Raises
    `NumericalError` if a derivative is not finite or D is singular.
    """

    def __init__(self, derivatives: Derivatives, point: Point, curvature: bool = True) -> None:
        self._pattern = pattern = derivatives.pattern
        self.nx = nx = derivatives.problem.nx
        self.nu = nu = derivatives.problem.nu
        n = len(point.arguments)
        _, _, _, nd, nr = derivatives.columns
        nq = nx + nu
        # Without curvature, the range of the Hessian's nonzeros is made empty.
        ends = pattern.ends if curvature else (*pattern.ends[:3], pattern.ends[2])
        self.dynamics = np.empty((n, nx, nq))
        self.hessian = np.empty((n, nq, nq))
        outcome = OUT_OF_ROOM if point.residual < np.inf else NOT_FINITE
        # The fill-in depends on the pivots, so the storage for the LU factors grows until they fit.
        while outcome == OUT_OF_ROOM:
            self.rows = np.zeros((n, nr, nq))
            self.stages = allocate_factors(pattern, n, nd, ends)
            program = derivatives.second_order.handle
            work = pattern.matrix_work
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

    def terms(self, arguments: Array, values: Array) -> LinearTerms:
        """The QP's vectors for a `Point`'s ``arguments`` and ``values``."""
        n, nx, nq = self.dynamics.shape
        gradient = np.zeros((n, nq))
        offset = np.zeros((n, nx))
        rows = np.zeros(self.rows.shape[:2])
        condense_terms(self.stages, values, arguments, self._pattern.vector_work, gradient, offset, rows)
        return LinearTerms(gradient, offset, rows)

    def changed(self, terms: LinearTerms, change: Array) -> LinearTerms:
        """The QP's vectors after ``change`` has been added to the point's values."""
        gradient = terms.gradient.copy()
        offset = terms.offset.copy()
        rows = terms.rows.copy()
        condense_terms(self.stages, change, _NO_ARGUMENTS, self._pattern.vector_work, gradient, offset, rows)
        return LinearTerms(gradient, offset, rows)

    def after_step(self, start: tuple[Array, Array], riccati: Array, shift: float, q: Array, mu: Array) -> Array:
        """The iterate after the QP's solution (q, mu), laid out as a `Point`'s ``arguments``. See `expand`."""
        arguments, values = start
        moved = arguments.copy()
        expand(self.stages, self.nx, moved, values, riccati, shift, (q, mu), self._pattern.vector_work)
        return moved

    def direction(self, point: Point, riccati: Array, q: Array) -> Array:
        """The step Zq of each stage's (u, z, x⁺), which leaves the linearised model equations unchanged."""
        mu = np.zeros(self.rows.shape[:2])
        moved = self.after_step((np.zeros(point.arguments.shape), np.zeros(point.values.shape)), riccati, 0.0, q, mu)
        return moved[:, self.nx : point.stages.shape[1]]

    def input_jacobian(self) -> Array:
        """The structural nonzeros of ∂c/∂u, the model equations' Jacobian in the free variables, by stage."""
        return self.stages.entries[:, self._pattern.of_inputs]

    def row_norms(self) -> Array:
        """The Euclidean norm of each row of R, by stage."""
        part = slice(*self.stages.ends[1:3])
        squares = np.zeros(self.rows.shape[:2])
        np.add.at(squares.T, self.stages.place[part, 0], self.stages.entries[:, part].T ** 2)
        return np.sqrt(squares)


@entry_kernel
def condense(
    program: Array,
    arguments: Array,
    stages: StageFactors,
    order: Array,
    work: tuple[Array, Array, Array, Array, Array, Array],
    dynamics: Array,
    hessian: Array,
    rows: Array,
) -> int:
    """Evaluate each stage's derivatives, factorise D, and form the reduced QP's matrices. Return the outcome.

    ``dynamics`` becomes the x⁺ rows of Z, and ``hessian`` becomes ZᵀWZ. ``rows`` must be zero, and becomes RZ.
    ``program`` computes the derivatives from a stage's ``arguments``. ``work`` is `SparsityPattern.matrix_work`: the
    arrays of a `WorkingMatrix`, then Z with its identity block in place, then a matrix for products and a flat view
    of that.
    """
    value, node, header, z_matrix, product, flat_product = work
    ends = stages.ends
    place = stages.place
    nx = dynamics.shape[1]
    nq = dynamics.shape[2]
    for k in range(len(arguments)):
        entries = stages.entries[k]
        row_pair = stages.row_pair[k]
        total = 0.0
        evaluate(program, arguments[k], entries)
        for t in range(len(entries)):
            total += entries[t]
        if not abs(total) < np.inf:
            return NOT_FINITE
        outcome = factorise(stages, k, order, WorkingMatrix(value, node, header))
        if outcome != FACTORISED:
            return outcome

        # The lower block of Z is −D⁻¹J: apply the recorded row operations to J.
        clear(flat_product)
        for t in range(ends[0]):
            product[place[t, 0], place[t, 1]] = entries[t]
        for t in range(stages.n_operations[k]):
            target = row_pair[t, 0]
            source = row_pair[t, 1]
            factor = stages.factor[k, t]
            for j in range(nq):
                product[target, j] -= factor * product[source, j]
        for j in range(len(order)):
            scale(z_matrix[nq + j], -stages.inverse_pivot[k, j], product[stages.pivot_row[k, j]])
        for i in range(nx):
            copy(dynamics[k, i], z_matrix[len(z_matrix) - nx + i])

        # RZ, then WZ, then ZᵀWZ, in which the identity block of Z needs no multiplication.
        for t in range(ends[1], ends[2]):
            add(rows[k, place[t, 0]], entries[t], z_matrix[place[t, 1]])
        clear(flat_product)
        for t in range(ends[2], ends[3]):
            add(product[place[t, 0]], entries[t], z_matrix[place[t, 1]])
        multiply(hessian[k], z_matrix[nq:], product[nq:])
        for i in range(nq):
            for j in range(nq):
                hessian[k, i, j] += product[i, j]
    return FACTORISED


@entry_kernel
def condense_terms(
    stages: StageFactors,
    values: Array,
    arguments: Array,
    work: Array,
    reduced_gradient: Array,
    offset: Array,
    rows: Array,
) -> None:
    """Add Zᵀ(∇L − Rᵀμ + We) to ``reduced_gradient``, the x⁺ entries of e to ``offset``, and r + Re to ``rows``.

    ``values`` and ``arguments`` are a `Point`'s, and μ is read from the latter. The results are linear in ``values``,
    so that may also be the change that new parameters cause, with empty ``arguments``. Such a change often leaves c
    alone, and then the work for e is skipped.
    """
    nd = stages.pivot_row.shape[1]
    nr = rows.shape[1]
    nx = offset.shape[1]
    place = stages.place
    step = work[0]
    gradient = work[1]
    lam = work[2, :nd]
    nq = reduced_gradient.shape[1]
    mu = arguments[:, arguments.shape[1] - nr :]
    for k in range(len(values)):
        copy(gradient, values[k, nd + nr :])
        for i in range(nr):
            rows[k, i] += values[k, nd + i]
        if not is_zero(values[k, :nd]):
            clear(step)
            solve_dependent(stages, k, values[k], step, lam)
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
            reduced_gradient[k, i] += gradient[i]


@entry_kernel
def expand(
    stages: StageFactors,
    nx: int,
    arguments: Array,
    values: Array,
    riccati: Array,
    shift: float,
    solution: tuple[Array, Array],
    work: Array,
) -> None:
    """Take the step Zq + e: overwrite the variables (u, z, x⁺) and the multipliers λ and μ in ``arguments``.

    ``arguments`` and ``values`` are the point's, and ``solution`` holds the QP's q and μ. ``riccati`` and ``shift``
    are the factors and the regularisation with which the QP was solved.

    The sweep runs from the last stage to the first. The change of λ is what makes the d part of ∇L + W(Zq + e) +
    RᵀΔμ + (0, π) zero, where the costate π acts on x⁺. The q part then gives the costate of the stage before. It is
    propagated through the Riccati feedback, because round-off would grow along unstable open-loop dynamics.
    """
    q, mu = solution
    nd = stages.pivot_row.shape[1]
    nr = mu.shape[1]
    nq = q.shape[1]
    ns = work.shape[1]
    place = stages.place
    step = work[0]
    gradient = work[1]
    change = work[2, :nd]
    costate = work[3, :nx]
    clear(costate)
    for k in range(len(q) - 1, -1, -1):
        lam = arguments[k, arguments.shape[1] - nr - nd :]
        old_mu = arguments[k, arguments.shape[1] - nr :]
        copy(step[:nq], q[k])
        solve_dependent(stages, k, values[k], step, change)
        copy(gradient, values[k, nd + nr :])
        for t in range(stages.ends[1], stages.ends[2]):
            gradient[place[t, 1]] += stages.entries[k, t] * (mu[k, place[t, 0]] - old_mu[place[t, 0]])
        _add_curvature(stages, k, step, gradient)
        for i in range(nx):
            gradient[ns - nx + i] += costate[i]
        reduce_gradient(stages, k, gradient, change)
        add(gradient[nx:nq], shift, q[k, nx:])
        change_variables(riccati[k], nx, gradient)
        copy(costate, gradient)
        for i in range(nx, ns):
            arguments[k, i] += step[i]
        for i in range(nd):
            lam[i] += change[i]
        copy(old_mu, mu[k])


@inlined_kernel
def _add_curvature(stages: StageFactors, k: int, step: Array, gradient: Array) -> None:
    """gradient += W · step, at stage k."""
    for t in range(stages.ends[2], stages.ends[3]):
        gradient[stages.place[t, 0]] += stages.entries[k, t] * step[stages.place[t, 1]]
