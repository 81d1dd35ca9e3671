"""The full-step SQP loop as one compiled kernel, which avoids Python's overhead between iterations.

An iteration calls the same kernels as `Linearization` does, on arrays that are allocated once: it eliminates the
dependent variables, factorises the QP, solves it, and evaluates the new point. The loop handles only the ordinary
case. It stops before a step that needs more, such as a regularised Hessian or another choice of the constraints that
are held as equalities, and the caller then takes that step with `Linearization`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ..kkt import Derivatives, Point, evaluate_point
from .active_set import (
    EQUALITY_ROWS,
    PENALTIES,
    STRONGLY_ACTIVE_ROWS,
    augment_hessian,
    classify,
    correct_multipliers,
    empty_factorised,
    most_rows,
    workspace,
)
from .elimination import allocate_factors, condense, condense_terms, expand
from .least_distance import SOLVED, FactorisedQP, WorkingSet, hold_rows, solve
from .loops import as_int64, clear, contiguous, copy, entry_kernel, inner_kernel
from .riccati import factorise_into, optimum_into, scratch
from .stage_lu import FACTORISED, StageFactors


class NewtonResult(NamedTuple):
    """The point after ``taken`` steps.

    ``previous_residual`` is the KKT residual before the last step. ``convex`` says whether the last QP was strictly
    convex with no constraint held.
    """

    point: Point
    taken: int
    previous_residual: float
    convex: bool


class _IterationArrays(NamedTuple):
    """The arrays of one iteration. All but ``flags``, ``held``, ``optimum`` and ``dx0`` have a row per stage.

    - ``hessian`` is the reduced Hessian, and ``augmented`` the same with the ``penalty`` of each held row.
    - ``flags`` is the result of `classify`, and ``held`` flags the rows that are held at their bounds.
    - ``gradient``, ``offset`` and ``base`` are the QP's `LinearTerms`, and ``optimum`` is its unconstrained
      minimiser.
    - ``dx0`` is the step of the initial state, which is zero. ``q`` and ``mu`` are the QP's solution.
    """

    hessian: Array
    augmented: Array
    penalty: Array
    flags: Array
    held: Array
    gradient: Array
    offset: Array
    base: Array
    optimum: Array
    dx0: Array
    q: Array
    mu: Array


class NewtonLoop:
    """Owns the arrays of the compiled loop, for one problem with n stages."""

    def __init__(self, derivatives: Derivatives, n: int) -> None:
        self._derivatives = derivatives
        problem = derivatives.problem
        nx = problem.nx
        nu = problem.nu
        nr = len(problem.lower)
        nq = nx + nu
        self._most_active = most_rows(nx + nu)
        self._room = -1
        shapes = {"gradient": nq, "offset": nx, "base": nr, "penalty": nr, "q": nq, "mu": nr}
        self._arrays = _IterationArrays(
            hessian=np.empty((n, nq, nq)),
            augmented=np.empty((n, nq, nq)),
            flags=np.empty((4, n * nr), np.int8),
            held=np.empty(n * nr, np.int8),
            optimum=np.empty(n * nu),
            dx0=np.zeros(nx),
            **{name: np.empty((n, width)) for name, width in shapes.items()},
        )
        self._qp = empty_factorised(
            np.empty((n, nx, nq)), np.empty((n, nq, nq)), np.empty((n, nr, nq)), self._most_active
        )
        self._work = (*workspace(n, nr, nq, nu, self._most_active), scratch(nx, nq))

    def run(self, start: Point, tolerance: float, most_steps: int) -> NewtonResult | None:
        """Take full Newton steps until the KKT residual is within ``tolerance``, or a step fails to halve it.

        Returns None if not even the first step can be taken. ``start`` is left unchanged.
        """
        if not start.residual < np.inf or len(start.arguments) != len(self._arrays.q):
            return None
        derivatives = self._derivatives
        pattern = self._derivatives.pattern
        x0, p, lower, upper = start.data
        # The storage for the LU factors is allocated on first use, and again whenever the pattern's has grown.
        if self._room != pattern.room:
            self._room = pattern.room
            self._stages = allocate_factors(pattern, len(start.arguments), derivatives.columns.nd, pattern.ends)
        arguments = start.arguments.copy()
        values = start.values.copy()
        taken, cost, residual, previous_residual, convex = _iterate(
            (derivatives.first_order.handle, derivatives.second_order.handle),
            (contiguous(x0), contiguous(p), contiguous(lower), contiguous(upper)),
            (arguments, values),
            (self._stages, pattern.order, pattern.matrix_work, pattern.vector_work),
            self._qp,
            self._arrays,
            self._work,
            (start.residual, tolerance, most_steps, self._most_active),
        )
        point = Point(derivatives.columns, start.data, arguments, values, cost, residual)
        return NewtonResult(point, taken, previous_residual, convex) if taken else None


# The working set, the work arrays of `least_distance.solve`, and those of the Riccati recursion.
_Work = tuple[WorkingSet, tuple[Array, Array, Array], tuple[Array, Array, Array]]


@entry_kernel
def _iterate(
    programs: tuple[Array, Array],
    data: tuple[Array, Array, Array, Array],
    point: tuple[Array, Array],
    elimination: tuple[StageFactors, Array, tuple[Array, Array, Array, Array, Array, Array], Array],
    qp: FactorisedQP,
    arrays: _IterationArrays,
    work: _Work,
    limits: tuple[float, float, int, int],
) -> tuple[int, float, float, float, bool]:
    """Run the loop, and update ``point``, a `Point`'s (arguments, values), in place.

    ``programs`` evaluate a stage's values and its derivatives. Returns the number of steps, the cost, the KKT
    residuals after and before the last step, and whether the last QP was convex with no row held.
    """
    first_order, second_order = programs
    _, _, lower, upper = data
    arguments, values = point
    stages, order, matrix_work, vector_work = elimination
    working_set, active_set_work, riccati_work = work
    residual, tolerance, most_steps, most_active = limits
    nx = len(arrays.dx0)
    nd = len(order)
    taken = 0
    cost = 0.0
    previous_residual = np.inf
    convex = False
    while taken < most_steps and (taken == 0 or tolerance < residual < previous_residual / 2):
        _clear_sums(qp.rows, arrays)
        outcome = condense(second_order, arguments, stages, order, matrix_work, qp.dynamics, arrays.hessian, qp.rows)
        if outcome != FACTORISED:
            break
        n_strongly_active, _ = classify(arguments, values, nd, lower, upper, arrays.flags)
        is_convex = factorise_into(qp.dynamics, arrays.hessian, (riccati_work[1], riccati_work[2]), qp.riccati)
        if not _hold(qp, arrays, work, is_convex, n_strongly_active, most_active):
            break
        condense_terms(stages, values, arguments, vector_work, arrays.gradient, arrays.offset, arrays.base)
        optimum_into(qp.dynamics, qp.riccati, arrays.gradient, arrays.offset, riccati_work[0], arrays.optimum)
        unconstrained = (arrays.dx0, arrays.optimum, arrays.offset)
        held_and_expected = (arrays.held, arrays.flags[STRONGLY_ACTIVE_ROWS])
        mu = arrays.mu
        outcome = solve(
            qp,
            unconstrained,
            (arrays.base, lower, upper),
            held_and_expected,
            working_set,
            active_set_work,
            arrays.q,
            mu,
        )
        if outcome != SOLVED:
            break
        if not is_convex and correct_multipliers(qp.rows, arrays.held, arrays.penalty, arrays.q, mu):
            break
        expand(stages, nx, arguments, values, qp.riccati, 0.0, (arrays.q, mu), vector_work)
        taken += 1
        previous_residual = residual
        convex = is_convex
        unshifted = (as_int64(-1), as_int64(0))
        cost, residual = evaluate_point(first_order, data, arguments, nd, unshifted, np.inf, arguments, values)
    return taken, cost, residual, previous_residual, convex


@inner_kernel
def _clear_sums(rows: Array, arrays: _IterationArrays) -> None:
    """Zero the arrays that the kernels of an iteration add to. Loops compile far more quickly than ``a[:] = 0``."""
    for k in range(len(rows)):
        for i in range(rows.shape[1]):
            clear(rows[k, i])
            arrays.base[k, i] = 0.0
            arrays.mu[k, i] = 0.0
        clear(arrays.gradient[k])
        clear(arrays.offset[k])
    for kind in range(len(arrays.flags)):
        for row in range(arrays.flags.shape[1]):
            arrays.flags[kind, row] = 0


@inner_kernel
def _hold(
    qp: FactorisedQP, arrays: _IterationArrays, work: _Work, convex: bool, n_active: int, most_active: int
) -> bool:
    """Choose the held rows: the equalities if the QP is ``convex``, and otherwise all strongly active rows.

    In the second case, factorise the augmented Hessian. Returns False if the loop cannot go on with these rows, or if
    the ``n_active`` strongly active rows would take more than ``most_active`` places in the working set.
    """
    working_set, active_set_work, riccati_work = work
    kind = EQUALITY_ROWS if convex else STRONGLY_ACTIVE_ROWS
    for row in range(len(arrays.held)):
        arrays.held[row] = arrays.flags[kind, row]
    factorised = convex
    for rho in PENALTIES:
        if not factorised:
            for k in range(len(arrays.hessian)):
                for i in range(arrays.hessian.shape[1]):
                    copy(arrays.augmented[k, i], arrays.hessian[k, i])
            augment_hessian(arrays.augmented, qp.rows, arrays.held, len(arrays.dx0), rho, 0.0, arrays.penalty)
            factorised = factorise_into(qp.dynamics, arrays.augmented, (riccati_work[1], riccati_work[2]), qp.riccati)
    if not factorised:
        return False
    n_local, n_dependent = hold_rows(qp, arrays.held, most_active, working_set, active_set_work[2])
    # Dependent rows are no longer held, so their penalties would have to be taken out of the Hessian again.
    return n_active - n_local <= most_active and (convex or n_dependent == 0)
