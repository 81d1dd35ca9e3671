"""Exact derivatives of a stage-wise problem, and the residual of its optimality conditions."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..base.arrays import Array, compile_dense
from ..base.program import Program, evaluate
from ..problems.stage import Data, Iterate, StageProblem
from .qp.loops import clear, copy, entry, inner, plain

_UNSHIFTED = (-1, 0)


class Point:
    """An iterate with its function values. ``arguments`` and ``values`` are laid out as in `evaluation`.

    ``residual`` is the largest error in the scaled KKT conditions. It is infinite if anything is NaN.
    """

    __slots__ = ("arguments", "cost", "data", "iterate", "residual", "values")

    def __init__(
        self, iterate: Iterate, data: Data, arguments: Array, values: Array, cost: float, residual: float
    ) -> None:
        self.iterate, self.data, self.arguments, self.values = iterate, data, arguments, values
        self.cost, self.residual = cost, residual

    @property
    def stages(self) -> Array:
        """The rows (x, u, z, x⁺)."""
        return self.arguments[:, : len(self.data.x0) + self.iterate.w.shape[1]]

    @property
    def defect(self) -> Array:
        return self.values[:, : self.iterate.lam.shape[1]]

    @property
    def rows(self) -> Array:
        start = self.iterate.lam.shape[1]
        return self.values[:, start : start + self.iterate.mu.shape[1]]

    @property
    def gradient(self) -> Array:
        """The Lagrangian's, in (u, z, x⁺)."""
        return self.values[:, -1 - self.iterate.w.shape[1] : -1]

    def violation(self) -> Array:
        return np.maximum(np.maximum(self.data.lower - self.rows, self.rows - self.data.upper), 0.0)


class Matrices(NamedTuple):
    """By stage, the nonzeros of the defects' Jacobians in (x, u) and in (z, x⁺), of the rows', and of the Hessian."""

    independent: Array
    dependent: Array
    rows: Array
    hessian: Array


class Pattern:
    """Where a stage's `Matrices` have their nonzeros, and what their elimination needs. See `Stages`."""

    def __init__(self, function: ca.Function, nx: int, nu: int) -> None:
        parts = [function.sparsity_out(i) for i in range(4)]
        dependent, (nd, _), (ns, _) = parts[1], parts[1].shape, parts[3].shape
        a, b, c, d = np.cumsum([part.nnz() for part in parts]).tolist()
        self.ends = (a, b, c, d)
        self.place = np.concatenate([np.array(part.get_triplet(), np.uint32).T for part in parts]).copy("C")
        self.of_inputs = slice(parts[0].colind(nx), a)
        # Whichever rows become pivots, the fill is within that of the Cholesky factor of DᵀD.
        self.order = np.array((ca.mtimes(dependent.T, dependent) + ca.Sparsity.diag(nd)).amd() if nd else [], np.uint32)
        product = np.empty((ns, nx + nu))
        self._products = (np.eye(ns, nx + nu), product, product.reshape(-1))
        self.make_room(3 * dependent.nnz() // 2)
        self.vector_work = np.empty((4, ns))

    def make_room(self, room: int) -> None:
        """For this many nonzeros in the factors of a stage, and no fewer than before the elimination."""
        self.room = room = max(room, self.ends[1] - self.ends[0])
        lists = np.empty((room, 4), np.int64), np.empty((len(self.order), 5), np.int64)
        self.matrix_work = (np.empty(room), *lists, *self._products)


class Derivatives:
    """Evaluates a problem and its derivatives, for any number of stages."""

    def __init__(self, problem: StageProblem) -> None:
        self.problem = problem
        f = problem.function
        s, p = ca.SX.sym("s", f.numel_in(0)), ca.SX.sym("p", f.numel_in(1))
        lam, mu = ca.SX.sym("lam", f.numel_out(1)), ca.SX.sym("mu", f.numel_out(2))
        self._arguments = [s, p, lam, mu]
        cost, self._defect, self._rows = f(s, p)
        self._gradient = ca.gradient(cost + ca.dot(lam, self._defect) + ca.dot(mu, self._rows), s)
        self.first_order = Program(
            compile_dense("values", self._arguments, [self._defect, self._rows, self._gradient, cost])
        )
        self._sizes = (problem.nx, s.numel())
        self._widths = (problem.nx, p.numel(), problem.width, lam.numel(), mu.numel())

    def point(self, iterate: Iterate, data: Data) -> Point:
        if not len(iterate.w) == len(iterate.lam) == len(iterate.mu) == len(data.p):
            raise ValueError("the iterate and the data differ in their number of stages")
        arguments, values = self._allocate(len(data.p))
        given = self._checked(data, iterate)
        cost, residual = evaluate_point(self.first_order.handle, *given, _UNSHIFTED, np.inf, arguments, values)
        return Point(iterate, data, arguments, values, cost, residual)

    def best_shift(self, iterate: Iterate, data: Data, shifts: tuple[tuple[int, int], ...], enough: float) -> Point:
        """Of the ``shifts`` of `evaluate_point`, the first with a residual below ``enough``, or else the lowest."""
        given, best, least = self._checked(data, iterate), None, np.inf
        for shift in shifts:
            arguments, values = self._allocate(len(data.p))
            cost, residual = evaluate_point(self.first_order.handle, *given, shift, least, arguments, values)
            if best is None or residual < least:
                best, least = (arguments, values, cost), residual
            if least < enough:
                break
        assert best is not None
        return self.evaluated(data, *best, least)

    def evaluated(self, data: Data, arguments: Array, values: Array, cost: float, residual: float) -> Point:
        """The point that `evaluate_point` has written."""
        nx, n_p, width, nd, _ = self._widths
        lam = nx + width + n_p
        iterate = Iterate(arguments[:, nx : nx + width], arguments[:, lam : lam + nd], arguments[:, lam + nd :])
        return Point(iterate, data, arguments, values, cost, residual)

    def _allocate(self, n: int) -> tuple[Array, Array]:
        return np.empty((n, self.first_order.n_arguments)), np.empty((n, self.first_order.n_results))

    def _checked(
        self, data: Data, iterate: Iterate
    ) -> tuple[tuple[Array, Array, Array, Array], tuple[Array, Array, Array]]:
        """Kernels do not check their indices."""
        (x0, p, lower, upper), (w, lam, mu) = data, iterate
        widths = (len(x0), p.shape[1], w.shape[1], lam.shape[1], mu.shape[1])
        if widths != self._widths or not lower.shape == upper.shape == (len(p), widths[4]):
            raise ValueError("the iterate or the data belong to another problem")
        return (plain(x0), plain(p), plain(lower), plain(upper)), (plain(w), plain(lam), plain(mu))

    def change(self, point: Point, p: Array) -> Array:
        """The first-order change of a point's values when its parameters become ``p``."""
        program, change = self._directional, np.empty(point.values.shape)
        work = np.empty(program.n_arguments)
        move_parameters(program.handle, point.arguments, plain(p), self._sizes, work, change)
        return change

    def matrices(self, point: Point) -> Matrices:
        entries = np.empty((len(point.arguments), self.second_order.n_results))
        for arguments, results in zip(point.arguments, entries):
            evaluate(self.second_order.handle, arguments, results)
        return Matrices(*np.split(entries, self.pattern.ends[:3], axis=1))

    def first_hessian(self, point: Point) -> Array:
        """The first stage's Hessian of the Lagrangian, dense."""
        hessian, (rows, columns) = np.zeros((self._sizes[1],) * 2), self.pattern.place[self.pattern.ends[2] :].T
        hessian[rows, columns] = self.matrices(point).hessian[0]
        return hessian

    def compile(self) -> None:
        """Do now what the first use would otherwise pay for."""
        _ = self.pattern, self._directional, self.quadratic

    @cached_property
    def quadratic(self) -> bool:
        """Whether the cost is quadratic and all else linear, so that one Hessian holds everywhere."""
        s, _, lam, mu = self._arguments
        if ca.depends_on(self.second_order.function(*self._arguments)[3], ca.vertcat(s, lam, mu)):
            return False
        # A kink shows in no second derivative, but it puts a comparison into the first.
        f = ca.Function("gradient", self._arguments, [self._gradient])
        return {f.instruction_id(i) for i in range(f.n_instructions())}.isdisjoint((ca.OP_SIGN, ca.OP_LE, ca.OP_LT))

    @cached_property
    def second_order(self) -> Program:
        """From a stage's arguments to its `Matrices`."""
        s, split = self._arguments[0], self.problem.nx + self.problem.nu
        jacobian = ca.jacobian(self._defect, s)
        hessian = ca.jacobian(self._gradient, s, {"symmetric": True})
        results = [jacobian[:, :split], jacobian[:, split:], ca.jacobian(self._rows, s), hessian]
        return Program(ca.Function("second_order", self._arguments, results, {"cse": True}))

    @cached_property
    def pattern(self) -> Pattern:
        return Pattern(self.second_order.function, self.problem.nx, self.problem.nu)

    @cached_property
    def _directional(self) -> Program:
        p = self._arguments[1]
        dp = ca.SX.sym("dp", p.numel())
        results = [
            ca.jtimes(value, p, dp) if p.numel() and value.numel() else 0 * value
            for value in (self._defect, self._rows, self._gradient)
        ]
        return Program(compile_dense("directional", [*self._arguments, dp], results))


@entry
def evaluate_point(
    program: Array,
    data: tuple[Array, Array, Array, Array],
    iterate: tuple[Array, Array, Array],
    shift: tuple[int, int],
    give_up: float,
    arguments: Array,
    values: Array,
) -> tuple[float, float]:
    """The cost and the KKT residual. Both are infinite, and the rest is not evaluated, if a defect exceeds ``give_up``.

    With ``shift`` = (by, until), stage k is the iterate's stage k + by if that is before ``until``, and otherwise the
    one equally far from the end. Then multipliers of absent bounds are dropped. A negative ``by`` changes nothing.
    """
    x0, p, lower, upper = data
    w, lam, mu = iterate
    by, until = shift
    n, nx, nd, nr = len(p), len(x0), lam.shape[1], mu.shape[1]
    ns = nx + w.shape[1]
    for k in range(n):
        source = k + by if by >= 0 and k + by < until else k + len(w) - n
        source = 0 if source < 0 else source if source < len(w) else len(w) - 1
        stage, multipliers = arguments[k], arguments[k, ns + p.shape[1] :]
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


@entry
def move_parameters(
    program: Array, arguments: Array, p: Array, sizes: tuple[int, int], work: Array, change: Array
) -> None:
    """change = ∂values/∂p Δp, for new parameters ``p``."""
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


@inner
def _join_gradients(values: Array, start: int, nx: int) -> None:
    """A stage's first state is the previous stage's last, so their gradients add."""
    last = values.shape[1] - 1 - nx
    for k in range(len(values)):
        for i in range(nx):
            if k:
                values[k - 1, last + i] += values[k, start + i]
            values[k, start + i] = 0.0


@inner
def _kkt_residual(arguments: Array, values: Array, lower: Array, upper: Array, nd: int) -> tuple[float, float]:
    """The cost, and max(‖∇L‖, ‖μ·slack‖) / size or the largest violation. That is infinite if anything is NaN.

    As in IPOPT, large multipliers loosen the conditions that they enter: size = max(1, ‖λ‖/100, ‖μ‖/100).
    """
    nr = lower.shape[1]
    cost = total = primal = dual = 0.0
    multiplier = 100.0
    for k in range(len(values)):
        multipliers, gradient = arguments[k, arguments.shape[1] - nd - nr :], values[k, nd + nr : -1]
        cost += values[k, -1]
        for i in range(nd + nr):
            multiplier = max(multiplier, abs(multipliers[i]))
            total += values[k, i] + multipliers[i]
        for i in range(nd):
            primal = max(primal, abs(values[k, i]))
        for i in range(nr):
            mu, above, below = multipliers[nd + i], upper[k, i] - values[k, nd + i], values[k, nd + i] - lower[k, i]
            primal = max(primal, -min(above, below))
            dual = max(dual, abs(mu * min(above if mu > 0 else below, 1.0)))
            if above != above or below != below:
                total = np.nan
        for i in range(len(gradient)):
            dual = max(dual, abs(gradient[i]))
            total += gradient[i]
    return cost, max(primal, dual / (multiplier / 100)) if abs(total + cost) < np.inf else np.inf
