"""The quadratic program (QP) that approximates a problem at a point, and its solution for nearby data.

Building a `Linearization` is the preparation phase: it evaluates the derivatives and factorises the QP, which needs
no new data. `Linearization.step` is the feedback phase. Given a new initial state, parameters and bounds, it takes
only a few sweeps over the stages, and returns a `QPStep`.

"Rows" are the constraints other than the model equations. A row is *held* if the QP treats it as an equality at its
bound, which an indefinite Hessian needs (see `active_set`). The package's docstring has the derivation.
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
from .active_set import (
    ACTIVE,
    ACTIVE_ROWS,
    EQUALITY,
    EQUALITY_ROWS,
    NEARLY_ACTIVE_ROWS,
    STRONGLY_ACTIVE_ROWS,
    ActiveSetQP,
    QPSolution,
    WorkingSetOverflow,
    classify,
    solve_sparse,
)
from .elimination import Elimination, LinearTerms
from .loops import contiguous
from .riccati import factorise, optimum

Method = Literal["linear", "predictor", "predictor-corrector"]

# How many sets of held rows one step may try.
_MOST_HELD_SETS = 12
# An eigenvalue above minus this fraction of the Hessian's largest entry counts as non-negative.
_SEMIDEFINITE = 1e-14


class InfeasibleQP(NumericalError):
    """The linearised constraints contradict each other."""


class _ParametricPart(NamedTuple):
    """The part of the QP that depends on the parameters.

    ``change`` is the first-order change of the point's values, or None for the point's own parameters. ``terms`` are
    the QP's vectors, and ``optimum`` is the unconstrained minimiser for the prepared factorisation.
    """

    change: Array | None
    terms: LinearTerms
    optimum: Array


class Linearization:
    """The factorised QP of Suwartadi et al. (2017) at a point.

    ``method`` selects one of the paper's three QPs:

    - ``"linear"`` (Eq. 6) has the active rows as equalities, and no other rows.
    - ``"predictor"`` (Eq. 10) has the strongly active rows as equalities, and the weakly active ones as
      inequalities.
    - ``"predictor-corrector"`` (Eq. 11) has all rows, and also corrects the point's own KKT error. It is an SQP
      step.

    If ``curvature`` is false, the Hessian is the identity. A step from a primal solution then finds its multipliers.
    """

    def __init__(
        self,
        derivatives: Derivatives,
        point: Point,
        method: Method = "predictor-corrector",
        curvature: bool = True,
    ) -> None:
        self.derivatives = derivatives
        self.point = point
        self.method = method
        self._corrects = method == "predictor-corrector"
        self._reduced = reduced = Elimination(derivatives, point, curvature)
        self._convex_factors = factorise(reduced.dynamics, reduced.hessian)

        arguments = point.arguments
        values = point.values
        _, _, lower, upper = point.data
        self._flags = flags = np.zeros((4, lower.size), np.int8)
        self._n_strong, self._n_near = classify(
            arguments, values, derivatives.columns.nd, contiguous(lower), contiguous(upper), flags
        )
        self._equal = flags[EQUALITY_ROWS]
        self._strong = flags[STRONGLY_ACTIVE_ROWS]
        if self._corrects:
            # A convex QP needs only its equalities held: the active-set method finds the other active rows.
            self._prepared = self._hold(self._strong if self._convex_factors is None else self._equal)
        else:
            side = np.where(self._strong != 0, self._strong, flags[ACTIVE_ROWS])
            self._prepared = self._hold(side if method == "linear" else self._strong)
            arguments, values = self._as_solved(side.reshape(lower.shape))
        self._start = (arguments, values)
        self._parametric = self._parametric_part(None, reduced.terms(arguments, values))

    @property
    def convex(self) -> bool:
        """Whether the QP is strictly convex with no row held."""
        return self._convex_factors is not None

    def prefetch(self) -> Linearization:
        """Also prepare the rows that a small change could make active, unless there are very many. Return self."""
        if 0 < self._n_near - self._prepared.n_local <= 2 * self._prepared.most_rows:
            self._prepared.prefetch(self._flags[NEARLY_ACTIVE_ROWS])
        return self

    def _hold(self, rows: Array) -> ActiveSetQP:
        return ActiveSetQP(self._reduced, self._reduced.hessian, rows, self._convex_factors)

    def _as_solved(self, side: Array) -> tuple[Array, Array]:
        """The arguments and values that the point would have as an exact solution, which is what a predictor assumes.

        The defects and the Lagrangian's gradient are zero, and the rows that are flagged in ``side`` are at their
        bounds. This also records the other rows as inactive, and drops their multipliers.
        """
        point = self.point
        values = np.zeros(self.point.values.shape)
        nd = self.derivatives.columns.nd
        rows = np.where(side > 0, point.data.upper, np.where(side < 0, point.data.lower, point.rows))
        values[:, nd : nd + side.shape[1]] = rows
        self._inactive = side == 0
        arguments = point.arguments.copy()
        arguments[:, self.derivatives.columns.mu][self._inactive] = 0.0
        return arguments, values

    def _parametric_part(self, change: Array | None, terms: LinearTerms) -> _ParametricPart:
        return _ParametricPart(
            change, terms, optimum(self._reduced.dynamics, self._prepared.riccati, terms.gradient, terms.offset)
        )

    def step(self, data: Data, time_limit: float = np.inf) -> QPStep:
        """Solve the QP for new data.

        If a held inequality gets a multiplier of the wrong sign, or the Hessian had to be shifted, the
        predictor-corrector solves again with the rows that turned out active. If that does not settle, the last
        solution is returned as not ``exact``. Raises `InfeasibleQP`, or `TimeoutError` after ``time_limit`` seconds.
        """
        parametric = self._parametric
        start = self.point.data
        deadline = perf_counter() + time_limit
        if data.p.shape != start.p.shape or not data.lower.shape == data.upper.shape == start.lower.shape:
            raise ValueError("the data belong to another problem")
        # New parameters change the QP's vectors to first order, and leave its matrices alone.
        if data.p is not start.p and data.p.tobytes() != start.p.tobytes():
            change = self.derivatives.change(self.point, data.p)
            parametric = self._parametric_part(change, self._reduced.changed(parametric.terms, change))
        dx0 = data.x0 - start.x0
        lower = contiguous(data.lower)
        upper = contiguous(data.upper)
        if not self._corrects:
            lower = np.where(self._inactive, -np.inf, lower)
            upper = np.where(self._inactive, np.inf, upper)

        # ``expected`` flags the rows that are expected to be active, and ``tried`` lists the sets that have been held.
        # Once the working set overflows, the interior-point method solves this QP and all that follow.
        qp = self._prepared
        expected = self._strong
        tried = []
        overflows = self._n_strong - qp.n_local > qp.most_rows
        # With this many active rows, the interior-point method is also the quicker way to avoid an inexact step.
        many_active = self._n_strong > qp.most_rows
        best = None
        for _ in range(_MOST_HELD_SETS):
            overflows |= many_active and qp.shift > 0
            if not overflows:
                unconstrained = parametric.terms, self._optimum(qp, parametric), dx0
                try:
                    solution = qp.solve(*unconstrained, lower, upper, expected, _seconds_until(deadline))
                except WorkingSetOverflow:
                    overflows = True
            if overflows:
                step = self._semidefinite_step(parametric, dx0, lower, upper, _seconds_until(deadline))
                if step is not None:
                    return step
                solution = qp.solve_sparse(parametric.terms, dx0, lower, upper, _seconds_until(deadline))
            if solution is not None:
                best = QPStep(self, parametric.change, qp.riccati, qp.shift, solution)
                if not self._corrects or not (solution.wrong_sign or qp.shift):
                    return best
                # Hold next the rows with a nonzero multiplier, except the held ones whose sign is wrong.
                mu = solution.mu.ravel()
                kept = (qp.held * mu >= -ACTIVE) & (np.abs(mu) >= ACTIVE)
                expected = np.where(self._equal, EQUALITY, np.sign(mu) * kept).astype(np.int8)
            elif self._corrects and (np.abs(qp.held) == 1).any():
                # Holding inequalities may be what made the QP infeasible, so release them all.
                expected = self._equal
            else:
                break
            tried.append(qp.held.tobytes())
            if expected.tobytes() in tried:
                break
            qp = self._hold(expected)
        if many_active and not overflows:
            step = self._semidefinite_step(parametric, dx0, lower, upper, _seconds_until(deadline))
            if step is not None:
                return step
        if best is None:
            raise InfeasibleQP("the linearised problem is infeasible")
        best.exact = False
        return best

    def _optimum(self, qp: ActiveSetQP, parametric: _ParametricPart) -> Array:
        """The unconstrained minimiser for this QP's factorisation, which is reused if that is the prepared one."""
        if qp.riccati is self._prepared.riccati:
            return parametric.optimum
        return optimum(self._reduced.dynamics, qp.riccati, parametric.terms.gradient, parametric.terms.offset)

    def _semidefinite_step(
        self, parametric: _ParametricPart, dx0: Array, lower: Array, upper: Array, time_limit: float
    ) -> QPStep | None:
        """Solve a QP that is convex but not strictly so, such as a linear program, by the interior-point method.

        That method needs no held rows and no shift. Returns None if the QP is of another kind, or is not solved.
        """
        hessian = self._reduced.hessian
        if self.convex or not self._corrects or np.linalg.eigvalsh(hessian).min() < -_SEMIDEFINITE * largest(hessian):
            return None
        with contextlib.suppress(NumericalError):
            solution = solve_sparse(self._reduced, hessian, parametric.terms, dx0, lower, upper, None, time_limit)
            if solution is not None:
                return QPStep(self, parametric.change, self._prepared.riccati, 0.0, solution)
        return None


def _seconds_until(deadline: float) -> float:
    left = deadline - perf_counter()
    if left < 0:
        raise TimeoutError("the time limit has passed")
    return left


class QPStep:
    """The solution of a `Linearization`'s QP.

    The new free variables are available at once, so that a controller can send its move. The other variables and the
    multipliers are computed on first use. ``exact`` is false if the Hessian had to be shifted, or if the set of held
    rows did not settle.
    """

    def __init__(
        self, origin: Linearization, change: Array | None, riccati: Array, shift: float, solution: QPSolution
    ) -> None:
        self._origin = origin
        self._change = change
        self._riccati = riccati
        self._shift = shift
        self._solution = solution
        self.exact = not shift
        self._arguments: Array | None = None

    @property
    def free(self) -> Array:
        """The free variables u after the step, scaled, with a row per stage."""
        q = self._solution.q
        nx = self._origin._reduced.nx
        return self._origin.point.arguments[:, nx : q.shape[1]] + q[:, nx:]

    @property
    def arguments(self) -> Array:
        """All variables and multipliers after the step, laid out as in a `Point`. Its x and p are not updated."""
        if self._arguments is None:
            origin = self._origin
            q, mu, _ = self._solution
            arguments, values = origin._start
            if self._change is not None:
                values = values + self._change
            self._arguments = origin._reduced.after_step((arguments, values), self._riccati, self._shift, q, mu)
        return self._arguments

    @property
    def iterate(self) -> Iterate:
        """All variables and multipliers after the step."""
        return self._origin.derivatives.columns.iterate(self.arguments)

    def point(self, data: Data) -> Point:
        """Evaluate the problem after the step, for the ``data`` that it was taken for."""
        return self._origin.derivatives.best_shift(self.arguments, data)
