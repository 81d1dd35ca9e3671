"""Evaluates a stage-wise problem: its functions, its exact derivatives, and the residual of its KKT conditions.

`Derivatives` compiles a `StageProblem`'s functions once, and returns a `Point` for each iterate. The kernels at the
end of the file loop over the stages.

A stage has the variables s = (x, u, z, x⁺): its state, free variables, dependent variables and next state. Its
constraints are the nd *defects*, which are the residuals of the model equations and have multipliers λ, and the nr
*rows*, which lie between bounds and have multipliers μ. Everything is scaled. The kernels see a point as two arrays
with one line per stage:

- ``arguments`` holds s, the parameters p, λ and μ.
- ``values`` holds the defects, the rows, the Lagrangian's gradient in s, and the cost.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..base.arrays import Array, compile_dense
from ..base.program import Program, evaluate
from ..problems.stage import Data, Iterate, StageProblem
from .qp.loops import clear, contiguous, copy, entry_kernel, inner_kernel

# The ``shift`` with which `evaluate_point` takes an iterate as it is.
_UNSHIFTED = (-1, 0)
# Multipliers above this size scale the dual part of the KKT residual down. It is IPOPT's option s_max.
_LARGE_MULTIPLIER = 100.0


class Point:
    """An iterate, the data of the problem instance, and the function values there.

    ``arguments`` and ``values`` are laid out as the module describes. ``cost`` is summed over the stages.
    ``residual`` is the largest error in the scaled KKT conditions, and is infinite if anything is NaN.
    """

    __slots__ = ("arguments", "cost", "data", "iterate", "residual", "values")

    def __init__(
        self, iterate: Iterate, data: Data, arguments: Array, values: Array, cost: float, residual: float
    ) -> None:
        self.iterate = iterate
        self.data = data
        self.arguments = arguments
        self.values = values
        self.cost = cost
        self.residual = residual

    @property
    def stages(self) -> Array:
        """The variables (x, u, z, x⁺) of each stage."""
        return self.arguments[:, : len(self.data.x0) + self.iterate.w.shape[1]]

    @property
    def defect(self) -> Array:
        """The residuals of each stage's model equations."""
        return self.values[:, : self.iterate.lam.shape[1]]

    @property
    def rows(self) -> Array:
        """The values of each stage's constraint rows."""
        start = self.iterate.lam.shape[1]
        return self.values[:, start : start + self.iterate.mu.shape[1]]

    @property
    def gradient(self) -> Array:
        """The Lagrangian's gradient in each stage's (u, z, x⁺)."""
        return self.values[:, -1 - self.iterate.w.shape[1] : -1]

    def violation(self) -> Array:
        """How far each row is outside its bounds, by stage. It is zero for a row within them."""
        return np.maximum(np.maximum(self.data.lower - self.rows, self.rows - self.data.upper), 0.0)


class StageMatrices(NamedTuple):
    """The nonzeros of each stage's derivatives.

    ``independent`` is the defects' Jacobian in (x, u), and ``dependent`` their Jacobian D in (z, x⁺). ``rows`` is
    the rows' Jacobian, and ``hessian`` the Lagrangian's Hessian.
    """

    independent: Array
    dependent: Array
    rows: Array
    hessian: Array


class SparsityPattern:
    """Where the `StageMatrices` have their nonzeros, and the workspace with which `qp.elimination` factorises them.

    ``ends`` and ``place`` are as in `qp.stage_lu.StageFactors`. ``of_inputs`` selects the nonzeros of the defects'
    Jacobian in u. ``order`` is the order in which the columns of D are eliminated.
    """

    def __init__(self, function: ca.Function, nx: int, nu: int) -> None:
        parts = [function.sparsity_out(i) for i in range(4)]
        dependent = parts[1]
        nd, _ = parts[1].shape
        ns, _ = parts[3].shape
        independent_end, dependent_end, rows_end, hessian_end = np.cumsum([part.nnz() for part in parts]).tolist()
        self.ends = (independent_end, dependent_end, rows_end, hessian_end)
        self.place = np.concatenate([np.array(part.get_triplet(), np.uint32).T for part in parts]).copy("C")
        self.of_inputs = slice(parts[0].colind(nx), independent_end)
        # Whichever rows become pivots, the fill-in is within that of the Cholesky factor of DᵀD. So the columns take
        # the approximate minimum degree ordering of that matrix.
        self.order = np.array((ca.mtimes(dependent.T, dependent) + ca.Sparsity.diag(nd)).amd() if nd else [], np.uint32)
        product = np.empty((ns, nx + nu))
        self._products = (np.eye(ns, nx + nu), product, product.reshape(-1))
        self.make_room(3 * dependent.nnz() // 2)
        self.vector_work = np.empty((4, ns))

    def make_room(self, room: int) -> None:
        """Allocate the workspace for ``room`` nonzeros in a stage's LU factors, and at least for those of D."""
        self.room = room = max(room, self.ends[1] - self.ends[0])
        lists = np.empty((room, 4), np.int64), np.empty((len(self.order), 5), np.int64)
        self.matrix_work = (np.empty(room), *lists, *self._products)


class Derivatives:
    """Evaluates a problem and its derivatives, for any number of stages."""

    def __init__(self, problem: StageProblem) -> None:
        self.problem = problem
        f = problem.function
        s = ca.SX.sym("s", f.numel_in(0))
        p = ca.SX.sym("p", f.numel_in(1))
        lam = ca.SX.sym("lam", f.numel_out(1))
        mu = ca.SX.sym("mu", f.numel_out(2))
        self._arguments = [s, p, lam, mu]
        cost, self._defect, self._rows = f(s, p)
        self._gradient = ca.gradient(cost + ca.dot(lam, self._defect) + ca.dot(mu, self._rows), s)
        self.first_order = Program(
            compile_dense("values", self._arguments, [self._defect, self._rows, self._gradient, cost])
        )
        self._sizes = (problem.nx, s.numel())
        self._widths = (problem.nx, p.numel(), problem.width, lam.numel(), mu.numel())

    def point(self, iterate: Iterate, data: Data) -> Point:
        """Evaluate an iterate for the given data."""
        if not len(iterate.w) == len(iterate.lam) == len(iterate.mu) == len(data.p):
            raise ValueError("the iterate and the data differ in their number of stages")
        arguments, values = self._allocate(len(data.p))
        given = self._checked(data, iterate)
        cost, residual = evaluate_point(self.first_order.handle, *given, _UNSHIFTED, np.inf, arguments, values)
        return Point(iterate, data, arguments, values, cost, residual)

    def best_shift(self, iterate: Iterate, data: Data, shifts: tuple[tuple[int, int], ...], enough: float) -> Point:
        """Shift an iterate along the horizon in several ways, and return the one with the lowest KKT residual.

        Each of the ``shifts`` is as in `evaluate_point`. The search stops at a residual below ``enough``.
        """
        given = self._checked(data, iterate)
        best = None
        least = np.inf
        for shift in shifts:
            arguments, values = self._allocate(len(data.p))
            cost, residual = evaluate_point(self.first_order.handle, *given, shift, least, arguments, values)
            if best is None or residual < least:
                best = (arguments, values, cost)
                least = residual
            if least < enough:
                break
        assert best is not None
        return self.evaluated(data, *best, least)

    def evaluated(self, data: Data, arguments: Array, values: Array, cost: float, residual: float) -> Point:
        """Wrap the arrays that `evaluate_point` has written as a `Point`, whose iterate is a view of them."""
        nx, n_p, width, nd, _ = self._widths
        lam_start = nx + width + n_p
        iterate = Iterate(
            arguments[:, nx : nx + width], arguments[:, lam_start : lam_start + nd], arguments[:, lam_start + nd :]
        )
        return Point(iterate, data, arguments, values, cost, residual)

    def _allocate(self, n: int) -> tuple[Array, Array]:
        return np.empty((n, self.first_order.n_arguments)), np.empty((n, self.first_order.n_results))

    def _checked(
        self, data: Data, iterate: Iterate
    ) -> tuple[tuple[Array, Array, Array, Array], tuple[Array, Array, Array]]:
        """The data and the iterate as the kernels take them. Shapes are checked here, since kernels check no index."""
        x0, p, lower, upper = data
        w, lam, mu = iterate
        widths = (len(x0), p.shape[1], w.shape[1], lam.shape[1], mu.shape[1])
        if widths != self._widths or not lower.shape == upper.shape == (len(p), widths[4]):
            raise ValueError("the iterate or the data belong to another problem")
        return (contiguous(x0), contiguous(p), contiguous(lower), contiguous(upper)), (
            contiguous(w),
            contiguous(lam),
            contiguous(mu),
        )

    def change(self, point: Point, p: Array) -> Array:
        """The first-order change of a point's values when its parameters become ``p``."""
        program = self._directional
        change = np.empty(point.values.shape)
        work = np.empty(program.n_arguments)
        move_parameters(program.handle, point.arguments, contiguous(p), self._sizes, work, change)
        return change

    def matrices(self, point: Point) -> StageMatrices:
        """Evaluate the Jacobians and the Hessian at a point."""
        entries = np.empty((len(point.arguments), self.second_order.n_results))
        for arguments, results in zip(point.arguments, entries):
            evaluate(self.second_order.handle, arguments, results)
        return StageMatrices(*np.split(entries, self.pattern.ends[:3], axis=1))

    def first_hessian(self, point: Point) -> Array:
        """The Hessian of the Lagrangian in the first stage's variables, as a dense matrix."""
        hessian = np.zeros((self._sizes[1],) * 2)
        rows, columns = self.pattern.place[self.pattern.ends[2] :].T
        hessian[rows, columns] = self.matrices(point).hessian[0]
        return hessian

    def compile(self) -> None:
        """Build the derivative functions now, so that their cost does not fall into the first solve."""
        _ = self.pattern, self._directional, self.quadratic

    @cached_property
    def quadratic(self) -> bool:
        """Whether the problem is a QP: the cost is quadratic and the constraints are linear."""
        s, _, lam, mu = self._arguments
        if ca.depends_on(self.second_order.function(*self._arguments)[3], ca.vertcat(s, lam, mu)):
            return False
        # A kink, as in abs or max, shows in no second derivative, but it puts a comparison into the first.
        f = ca.Function("gradient", self._arguments, [self._gradient])
        return {f.instruction_id(i) for i in range(f.n_instructions())}.isdisjoint((ca.OP_SIGN, ca.OP_LE, ca.OP_LT))

    @cached_property
    def second_order(self) -> Program:
        """The compiled function from a stage's arguments to its `StageMatrices`."""
        s = self._arguments[0]
        split = self.problem.nx + self.problem.nu
        jacobian = ca.jacobian(self._defect, s)
        hessian = ca.jacobian(self._gradient, s, {"symmetric": True})
        results = [jacobian[:, :split], jacobian[:, split:], ca.jacobian(self._rows, s), hessian]
        return Program(ca.Function("second_order", self._arguments, results, {"cse": True}))

    @cached_property
    def pattern(self) -> SparsityPattern:
        return SparsityPattern(self.second_order.function, self.problem.nx, self.problem.nu)

    @cached_property
    def _directional(self) -> Program:
        """The compiled derivative of a stage's defects, rows and gradient along a change dp of its parameters."""
        p = self._arguments[1]
        dp = ca.SX.sym("dp", p.numel())
        results = [
            ca.jtimes(value, p, dp) if p.numel() and value.numel() else 0 * value
            for value in (self._defect, self._rows, self._gradient)
        ]
        return Program(compile_dense("directional", [*self._arguments, dp], results))


@entry_kernel
def evaluate_point(
    program: Array,
    data: tuple[Array, Array, Array, Array],
    iterate: tuple[Array, Array, Array],
    shift: tuple[int, int],
    give_up: float,
    arguments: Array,
    values: Array,
) -> tuple[float, float]:
    """Fill ``arguments`` and ``values`` for an iterate, and return the cost and the KKT residual.

    ``program`` evaluates one stage. If a defect exceeds ``give_up``, evaluation stops and both results are infinite.

    ``shift`` = (by, until) moves the iterate along the horizon, for a warm start. Stage k takes the iterate's stage
    k + by if that is before ``until``, and otherwise the stage that is as far from the iterate's end as k is from
    the horizon's. A multiplier whose bound is infinite at its new stage becomes zero. A negative ``by`` means no
    shift.
    """
    x0, p, lower, upper = data
    w, lam, mu = iterate
    by, until = shift
    n = len(p)
    nx = len(x0)
    nd = lam.shape[1]
    nr = mu.shape[1]
    ns = nx + w.shape[1]
    for k in range(n):
        source = k + by if by >= 0 and k + by < until else k + len(w) - n
        source = min(max(source, 0), len(w) - 1)
        stage = arguments[k]
        multipliers = arguments[k, ns + p.shape[1] :]
        copy(stage[:nx], arguments[k - 1, ns - nx :] if k else x0)
        copy(stage[nx:ns], w[source])
        copy(stage[ns : ns + p.shape[1]], p[k])
        copy(multipliers[:nd], lam[source])
        for i in range(nr):
            bound = upper[k, i] if mu[source, i] > 0 else lower[k, i]
            multipliers[nd + i] = mu[source, i] if by < 0 or abs(bound) < np.inf else 0.0
        evaluate(program, stage, values[k])
        for i in range(nd):
            if abs(values[k, i]) > give_up:
                return np.inf, np.inf
    _join_gradients(values, nd + nr, nx)
    return _kkt_residual(arguments, values, lower, upper, nd)


@entry_kernel
def move_parameters(
    program: Array, arguments: Array, p: Array, sizes: tuple[int, int], work: Array, change: Array
) -> None:
    """Write into ``change`` the first-order change ∂values/∂p · Δp, where Δp leads to the new parameters ``p``.

    ``sizes`` holds the lengths of x and of s. Stages whose parameters stay the same are not evaluated.
    """
    nx, ns = sizes
    width = arguments.shape[1]
    for k in range(len(p)):
        moves = False
        for i in range(p.shape[1]):
            work[width + i] = p[k, i] - arguments[k, ns + i]
            moves |= work[width + i] != 0
        clear(change[k])
        if moves:
            copy(work[:width], arguments[k])
            evaluate(program, work, change[k])
    _join_gradients(change, change.shape[1] - 1 - ns, nx)


@inner_kernel
def _join_gradients(values: Array, start: int, nx: int) -> None:
    """Add the gradient in each stage's x to that in the previous stage's x⁺, which is the same variable.

    The gradient begins at column ``start``. Its x part becomes zero, in the first stage too, whose state is given.
    """
    last = values.shape[1] - 1 - nx
    for k in range(len(values)):
        for i in range(nx):
            if k:
                values[k - 1, last + i] += values[k, start + i]
            values[k, start + i] = 0.0


@inner_kernel
def _kkt_residual(arguments: Array, values: Array, lower: Array, upper: Array, nd: int) -> tuple[float, float]:
    """Return the cost and the KKT residual, which is infinite if anything is NaN.

    The residual is the larger of the constraint violation and max(‖∇L‖, ‖μ · slack‖) / size, in the maximum norm and
    with each slack capped at 1. As in IPOPT, large multipliers loosen the test: size = max(1, ‖λ‖/100, ‖μ‖/100).
    """
    nr = lower.shape[1]
    cost = total = primal = dual = 0.0
    multiplier = _LARGE_MULTIPLIER
    for k in range(len(values)):
        multipliers = arguments[k, arguments.shape[1] - nd - nr :]
        gradient = values[k, nd + nr : -1]
        cost += values[k, -1]
        for i in range(nd + nr):
            multiplier = max(multiplier, abs(multipliers[i]))
            total += values[k, i] + multipliers[i]
        for i in range(nd):
            primal = max(primal, abs(values[k, i]))
        for i in range(nr):
            mu = multipliers[nd + i]
            to_upper = upper[k, i] - values[k, nd + i]
            to_lower = values[k, nd + i] - lower[k, i]
            primal = max(primal, -min(to_upper, to_lower))
            dual = max(dual, abs(mu * min(to_upper if mu > 0 else to_lower, 1.0)))
            if np.isnan(to_upper) or np.isnan(to_lower):
                total = np.nan
        for i in range(len(gradient)):
            dual = max(dual, abs(gradient[i]))
            total += gradient[i]
    # max() can lose a NaN, but the sum of everything cannot.
    if not abs(total + cost) < np.inf:
        return cost, np.inf
    return cost, max(primal, dual / (multiplier / _LARGE_MULTIPLIER))
