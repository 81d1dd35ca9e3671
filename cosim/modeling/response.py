"""A cheap estimate of how far a model's variables move when it is disturbed, from which their scales are chosen.

Write the model as E dw/dt = f(w, u, p), where w is (x, z), f stacks dx/dt and the residuals, and E is the identity on x
and zero on z. Let J be the Jacobian of f in w at the initial point. A step in an input or a signal changes f by a
vector b, which is called a push here. One implicit Euler step of length h then changes w by

    Δw = (E / h − J)⁻¹ b.

For a short h this is the initial ramp h·b, and for a long one the steady-state change −J⁻¹b. It costs one sparse
factorisation for each h, and does not depend on the units of the variables. A discrete-time model is treated as dx/dt =
(x⁺ − x) / period.
"""

from __future__ import annotations

import contextlib
import copy
from functools import cached_property

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from ..base.arrays import Array, BufferedFunction, column, compile_dense
from .equations import Equations

# The largest number of variables for which the eigenvalues are computed.
_MAX_SIZE_FOR_EIGENVALUES = 200
# A Jacobian counts as dense if at least one entry in this many is nonzero.
_DENSE_RATIO = 20
# The most corrections for nonlinear terms. Each follows them through one more equation.
_MAX_CORRECTIONS = 4
# The step length is multiplied by this, so that E / h − J is not singular for an unstable pole at a round number.
_STEP_DETUNING = 1.0371


class Batch:
    """A CasADi function that is evaluated at many points in one call.

    The first argument has a row for each point, and so has each result. The others are broadcast.
    """

    def __init__(self, arguments: list[ca.SX], results: list[ca.SX]) -> None:
        self._function = compile_dense("batch", arguments, results)
        self._by_row_count: dict[int, BufferedFunction] = {}

    def __call__(self, first: Array, *others: Array) -> list[Array]:
        if len(first) not in self._by_row_count:
            self._by_row_count[len(first)] = BufferedFunction(self._function, len(first))
        return self._by_row_count[len(first)](first, *others)


class Response:
    """The linearised step response of a model about its initial point, as the module's docstring derives it.

    Attributes
    ----------
    start : array
        The initial (x, z, u).
    p : array
        The nominal values of the model's signals.
    nx, n : int
        The size of x, and that of (x, z).
    function : casadi.Function
        f, as a function of (x, z, u) and the signals.
    jacobian : sparse array
        J, of shape (n, n).
    drift : array
        f at the initial point. It is the push that the model gives itself if it does not start at rest.
    """

    def __init__(self, model: Equations) -> None:
        x, z, u, _ = model.arguments
        self.model = model
        self.nx = x.numel()
        self.n = x.numel() + z.numel()
        self.start = np.concatenate([layout.initial for layout in model.layouts])
        self.p = model.nominal[: len(model.signals)]
        w = column([x, z, u])
        p = ca.SX.sym("p", len(self.p))
        direction = ca.SX.sym("d", len(self.start))
        rhs = model.rhs(x, z, u, model.own(u, p))
        rates = ca.vertcat(
            rhs if model.period is None else (rhs - x) / model.period, model.residual(x, z, u, model.own(u, p))
        )
        self.function = ca.Function("rates", [w, p], [rates])
        self._rates = Batch([w, p], [rates])
        self._directional_derivative = Batch([w, p, direction], [ca.jtimes(rates, w, direction)])
        self._affine_in_inputs = not ca.depends_on(ca.jtimes(rates, u, direction[self.n :]), u)
        self.jacobian = self._jacobian(w, p, rates)
        self._magnitudes = abs(self.jacobian)
        # The real part is −J and the imaginary part is E. So one sparsity pattern serves E / h − J for every h.
        self._step_matrix = sparse.diags_array(1j * (np.arange(self.n) < self.nx), format="csc") - self.jacobian
        self.drift = finite(self._rates(self.start[None], self.p)[0][0])
        self._factors: dict[float, tuple[Array, sparse.csc_array, SuperLU] | None] = {}

    def _jacobian(self, w: ca.SX, p: ca.SX, rates: ca.SX) -> sparse.csc_array:
        """J at the initial point, with zero for an entry that is not finite.

        One directional derivative for each column costs far less than a symbolic Jacobian, unless that is large and
        sparse.
        """
        n = self.n
        pattern = ca.jacobian_sparsity(rates, w[: self.n])
        if n * n <= _DENSE_RATIO * pattern.nnz():
            slopes = self._directional_derivative(np.tile(self.start, (n, 1)), self.p, np.eye(n, len(self.start)))[0]
            # An infinite derivative would turn the other entries of its row into NaN, since it is multiplied by zero.
            if np.isfinite(slopes).all():
                rows, columns = (np.array(part, np.int32) for part in pattern.get_triplet())
                return sparse.csc_array((slopes[columns, rows], rows, np.array(pattern.colind(), np.int32)), (n, n))
        function = ca.Function("jacobian", [w, p], [ca.jacobian(rates, w[:n])])
        jacobian = sparse.csc_array(function(self.start, self.p).sparse())
        jacobian.data[:] = finite(jacobian.data)
        return jacobian

    @cached_property
    def modes(self) -> Array:
        """The nonzero eigenvalues of the linearised model. For a large model, the diagonal of J approximates them."""
        nx = self.nx
        values = self.jacobian.diagonal()[: self.nx]
        if self.n <= _MAX_SIZE_FOR_EIGENVALUES:
            a = self.jacobian.toarray()
            with contextlib.suppress(np.linalg.LinAlgError):
                values = np.linalg.eigvals(a[:nx, :nx] - a[:nx, nx:] @ np.linalg.solve(a[nx:, nx:], a[nx:, :nx]))
        return values[np.abs(values) > 1e-7 * np.abs(values).max()]

    @cached_property
    def own_times(self) -> tuple[float, float]:
        """The model's shortest time constant, and its settling time."""
        if not self.modes.size:
            return (self.model.period or 1.0,) * 2
        # A long chain of lags settles far later than any one of them. So the response to a small step in each input is
        # evaluated at times a decade apart. On a log-log plot, its slope falls to a final value: 0 if it settles, or 1
        # for an integrator. It has settled after the last decade in which the slope is well above that.
        times = np.logspace(0, 10, 11) / np.abs(self.modes).max()
        pushes = [self.push_of_input(j, np.array([1e-6 * move])) for j, move in enumerate(self.model.inputs.declared)]
        growth = np.diff(np.log10(self.over_time(finite(np.vstack(pushes)), times)), axis=0)
        slowing = np.flatnonzero((growth - np.maximum(growth[-1], 0.0) > 0.5).any(axis=1))
        return times[0], max(3 / np.abs(self.modes).min(), times[slowing.max(initial=-1) + 1])

    def over_time(self, push: Array, times: Array) -> Array:
        """The largest |Δw| that any row of ``push`` causes, with a row for each of the ``times``."""
        return np.array([np.abs(finite(self._solve(push, time))).max(axis=0) for time in times.tolist()])

    def push_of_signals(self, p: Array) -> Array:
        """The push when the signals step from their nominal values to ``p``, with a row for each row of ``p``."""
        return finite(self._rates(np.tile(self.start, (len(p), 1)), p)[0] - self.drift)

    def push_of_input(self, j: int, moves: Array) -> Array:
        """The push when input ``j`` steps by each of ``moves``, which grow in size. It has a row for each move.

        The derivative is integrated by the midpoint rule. A difference of two values of f would lose the smallest moves
        to round-off.
        """
        direction = np.eye(1, len(self.start), self.n + j)
        steps = np.diff(moves, prepend=0.0)[:, None]
        points = self.start[None] if self._affine_in_inputs else self.start + (moves[:, None] - steps / 2) * direction
        slopes = self._directional_derivative(points, self.p, direction)[0]
        return np.cumsum(slopes * steps, axis=0)

    def change(self, push: Array, moves: Array, time: float, nonlinear: bool = False) -> Array:
        """The change of (x, z, u) after ``time``, with a row for each row of ``push`` and of the inputs' ``moves``.

        The linearisation misses some effects, such as the product of two states that start at zero. So the nonlinear
        remainder of f is applied as a further push, to the variables that have not moved. With ``nonlinear``, it also
        replaces any linear change that it exceeds by a factor of two.
        """
        change = np.hstack((self._solve(push, time), moves))
        n = self.n
        starts = None
        for _ in range(_MAX_CORRECTIONS):
            if not nonlinear and change[:, :n].any(axis=0).all():
                break
            ends = self._rates(self.start + change, self.p)[0]
            if starts is None:
                # f just after the step, when the inputs have moved and w has not.
                is_input = np.arange(len(self.start)) >= n
                starts = self._rates(self.start + change * is_input, self.p)[0]
            remainder = ends - starts - (self.jacobian @ change[:, :n].T).T
            round_off = 1e-9 * (np.abs(starts) + (self._magnitudes @ (np.abs(change) + np.abs(self.start))[:, :n].T).T)
            remainder = finite(remainder * (np.abs(remainder) > round_off))
            if not remainder.any():
                break
            further = finite(self._solve(remainder, time))
            is_larger = np.abs(further) > 2 * np.abs(change[:, :n])
            is_new = (change[:, :n] == 0) & (further != 0)
            better = is_larger if nonlinear else is_new
            if not better.any():
                break
            change[:, :n] = np.where(better, further, change[:, :n])
        return change

    def _solve(self, push: Array, time: float) -> Array:
        """Δw for each row of ``push``, with h = ``time``. It is zero if E / h − J is singular."""
        if time not in self._factors:
            self._factors[time] = self._factor(time)
        factored = self._factors[time]
        if factored is None:
            return np.zeros(push.shape)
        diagonal, magnitudes, factors = factored
        change = factors.solve(push.T).T
        # A state's change that is only the round-off of larger terms in its equation is set to zero.
        cancelled = np.abs(change * diagonal) < 1e-13 * (magnitudes @ np.abs(change).T).T
        cancelled[:, self.nx :] = False
        return np.where(cancelled, 0.0, change)

    def _factor(self, time: float) -> tuple[Array, sparse.csc_array, SuperLU] | None:
        """The diagonal, the magnitudes and the LU factors of E / h − J. None if it is singular."""
        matrix = copy.copy(self._step_matrix)
        magnitudes = copy.copy(self._step_matrix)
        matrix.data = self._step_matrix.data.real + self._step_matrix.data.imag / (_STEP_DETUNING * time)
        magnitudes.data = np.abs(matrix.data)
        try:
            # Pivoting on the diagonal makes the factorisation independent of the variables' units.
            return matrix.diagonal(), magnitudes, splu(matrix, diag_pivot_thresh=0.0)
        except RuntimeError:
            return None


def finite(values: Array) -> Array:
    """The values, with zero in place of NaN and infinity."""
    return np.where(np.isfinite(values), values, 0.0)
