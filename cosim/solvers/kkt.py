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


class Columns(NamedTuple):
    """Where the parts of an `Iterate` lie in a stage's ``arguments``, and the numbers of defects and of rows."""

    w: slice
    lam: slice
    mu: slice
    nd: int
    nr: int

    def iterate(self, arguments: Array) -> Iterate:
        """The variables and multipliers, as views of ``arguments``."""
        return Iterate(arguments[:, self.w], arguments[:, self.lam], arguments[:, self.mu])


class Point:
    """An iterate, the data of the problem instance, and the function values there.

    ``arguments`` and ``values`` are laid out as the module describes. ``cost`` is summed over the stages.
    ``residual`` is the largest error in the scaled KKT conditions, and is infinite if anything is NaN.
    """

    __slots__ = ("_columns", "arguments", "cost", "data", "residual", "values")

    def __init__(
        self, columns: Columns, data: Data, arguments: Array, values: Array, cost: float, residual: float
    ) -> None:
        self._columns = columns
        self.data = data
        self.arguments = arguments
        self.values = values
        self.cost = cost
        self.residual = residual

    @property
    def iterate(self) -> Iterate:
        """The variables and multipliers."""
        return self._columns.iterate(self.arguments)

    @property
    def stages(self) -> Array:
        """The variables (x, u, z, x⁺) of each stage."""
        return self.arguments[:, : self._columns.w.stop]

    @property
    def defect(self) -> Array:
        """The residuals of each stage's model equations."""
        return self.values[:, : self._columns.nd]

    @property
    def rows(self) -> Array:
        """The values of each stage's constraint rows."""
        start = self._columns.nd
        return self.values[:, start : start + self._columns.nr]

    @property
    def gradient(self) -> Array:
        """The Lagrangian's gradient in each stage's (u, z, x⁺)."""
        columns = self._columns
        return self.values[:, columns.nd + columns.nr + columns.w.start : -1]

    def has_finite_data(self) -> bool:
        """Whether the initial state and the parameters are all finite."""
        columns = self._columns
        return _finite_data(self.arguments, columns.w.start, columns.w.stop, columns.lam.start)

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
        nd = lam.numel()
        nr = mu.numel()
        lam_start = s.numel() + p.numel()
        mu_start = lam_start + nd
        self.columns = Columns(slice(*self._sizes), slice(lam_start, mu_start), slice(mu_start, mu_start + nr), nd, nr)
        self._data_widths = (problem.nx, p.numel(), self.first_order.n_arguments)

    def point(self, iterate: Iterate, data: Data) -> Point:
        """Evaluate an iterate for the given data."""
        arguments = np.empty((len(data.p), self.first_order.n_arguments))
        for part, given in zip(self.columns.iterate(arguments), iterate):
            if part.shape != given.shape:
                raise ValueError("the iterate belongs to another problem, or has another number of stages")
            part[:] = given
        return self.best_shift(arguments, data)

    def best_shift(
        self, source: Array, data: Data, shifts: tuple[tuple[int, int], ...] = (_UNSHIFTED,), enough: float = 0.0
    ) -> Point:
        """Shift an iterate along the horizon in several ways, and return the one with the lowest KKT residual.

        ``source`` holds the iterate, laid out as ``arguments`` are. Each of the ``shifts`` is as in `evaluate_point`,
        and by default there is none. The search stops at a residual below ``enough``.
        """
        x0, p, lower, upper = data
        n = len(p)
        program = self.first_order
        columns = self.columns
        # Shapes are checked here, since kernels check no index.
        widths = (len(x0), p.shape[1], source.shape[1])
        if widths != self._data_widths or not lower.shape == upper.shape == (n, columns.nr):
            raise ValueError("the iterate or the data belong to another problem")
        given = (contiguous(x0), contiguous(p), contiguous(lower), contiguous(upper))
        best = None
        least = np.inf
        for shift in shifts:
            arguments = np.empty((n, program.n_arguments))
            values = np.empty((n, program.n_results))
            cost, residual = evaluate_point(program.handle, given, source, columns.nd, shift, least, arguments, values)
            if best is None or residual < least:
                best = Point(columns, data, arguments, values, cost, residual)
                least = residual
            if least < enough:
                break
        assert best is not None
        return best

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
    source: Array,
    nd: int,
    shift: tuple[int, int],
    give_up: float,
    arguments: Array,
    values: Array,
) -> tuple[float, float]:
    """Fill ``arguments`` and ``values`` for an iterate, and return the cost and the KKT residual.

    ``source`` holds the iterate, laid out as ``arguments`` are. Without a shift, it may be the same array.
    ``program`` evaluates one stage. If a defect exceeds ``give_up``, evaluation stops and both results are infinite.

    ``shift`` = (by, until) moves the iterate along the horizon, for a warm start. Stage k takes the iterate's stage
    k + by if that is before ``until``, and otherwise the stage that is as far from the iterate's end as k is from
    the horizon's. A multiplier whose bound is infinite at its new stage becomes zero. A negative ``by`` means no
    shift.
    """
    x0, p, lower, upper = data
    by, until = shift
    n = len(p)
    nx = len(x0)
    nr = lower.shape[1]
    mu_start = arguments.shape[1] - nr
    ns = mu_start - nd - p.shape[1]
    for k in range(n):
        index = k + by if by >= 0 and k + by < until else k + len(source) - n
        stage = arguments[k]
        copy(stage, source[min(max(index, 0), len(source) - 1)])
        copy(stage[:nx], arguments[k - 1, ns - nx :] if k else x0)
        copy(stage[ns : ns + p.shape[1]], p[k])
        for i in range(nr):
            bound = upper[k, i] if stage[mu_start + i] > 0 else lower[k, i]
            if by >= 0 and not abs(bound) < np.inf:
                stage[mu_start + i] = 0.0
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


@entry_kernel
def _finite_data(arguments: Array, nx: int, p_start: int, p_stop: int) -> bool:
    """Whether the first stage's x and every stage's p are finite. If one entry is not, then neither is their sum."""
    total = 0.0
    for i in range(nx):
        total += arguments[0, i]
    for k in range(len(arguments)):
        for i in range(p_start, p_stop):
            total += arguments[k, i]
    return abs(total) < np.inf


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
