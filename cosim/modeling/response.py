"""A rough answer to how far a model moves from its initial values, which is the same in any units."""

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

_MOST_FOR_EIGENVALUES = 200
_MOST_PER_ENTRY = 20
_DEPTH = 4


class Batch:
    """A function on rows of arguments."""

    def __init__(self, arguments: list[ca.SX], results: list[ca.SX]) -> None:
        self._function = compile_dense("batch", arguments, results)
        self._kernels: dict[int, BufferedFunction] = {}

    def __call__(self, first: Array, *rest: Array) -> list[Array]:
        if len(first) not in self._kernels:
            self._kernels[len(first)] = BufferedFunction(self._function, len(first))
        return self._kernels[len(first)](first, *rest)


class Response:
    """One implicit Euler step of the linearised model. A change is a row of (x, z, u), as is ``start``.

    A push is a row of changes in dx/dt and in the residuals. ``p`` holds the model's own signals.
    """

    def __init__(self, model: Equations) -> None:
        x, z, u, _ = model.arguments
        self.model, self.nx, self.n = model, x.numel(), x.numel() + z.numel()
        self.start = np.concatenate([layout.initial for layout in model.layouts])
        self.p = model.nominal[: len(model.signals)]
        w, p, direction = column([x, z, u]), ca.SX.sym("p", len(self.p)), ca.SX.sym("d", len(self.start))
        rhs = model.rhs(x, z, u, model.own(u, p))
        rates = ca.vertcat(
            rhs if model.period is None else (rhs - x) / model.period, model.residual(x, z, u, model.own(u, p))
        )
        self.function = ca.Function("rates", [w, p], [rates])
        self._rates, self._slopes = Batch([w, p], [rates]), Batch([w, p, direction], [ca.jtimes(rates, w, direction)])
        self._affine_in_inputs = not ca.depends_on(ca.jtimes(rates, u, direction[self.n :]), u)
        self.jacobian = self._jacobian(w, p, rates)
        self._magnitudes = abs(self.jacobian)
        # The imaginary part marks where the inertia goes, so that every step's matrix can share one pattern.
        self._step = sparse.diags_array(1j * (np.arange(self.n) < self.nx), format="csc") - self.jacobian
        self.drift = finite(self._rates(self.start[None], self.p)[0][0])
        self._factors: dict[float, tuple[Array, sparse.csc_array, SuperLU] | None] = {}

    def _jacobian(self, w: ca.SX, p: ca.SX, rates: ca.SX) -> sparse.csc_array:
        """One slope for each column costs far less than a symbolic Jacobian, unless that is large and sparse."""
        n, pattern = self.n, ca.jacobian_sparsity(rates, w[: self.n])
        if n * n <= _MOST_PER_ENTRY * pattern.nnz():
            slopes = self._slopes(np.tile(self.start, (n, 1)), self.p, np.eye(n, len(self.start)))[0]
            # An infinite slope spoils the other entries of its row.
            if np.isfinite(slopes).all():
                rows, columns = (np.array(part, np.int32) for part in pattern.get_triplet())
                return sparse.csc_array((slopes[columns, rows], rows, np.array(pattern.colind(), np.int32)), (n, n))
        function = ca.Function("jacobian", [w, p], [ca.jacobian(rates, w[:n])])
        jacobian = sparse.csc_array(function(self.start, self.p).sparse())
        jacobian.data[:] = finite(jacobian.data)
        return jacobian

    @cached_property
    def modes(self) -> Array:
        """The eigenvalues that are not zero. Of a large model, the diagonal stands in for them."""
        nx, values = self.nx, self.jacobian.diagonal()[: self.nx]
        if self.n <= _MOST_FOR_EIGENVALUES:
            a = self.jacobian.toarray()
            with contextlib.suppress(np.linalg.LinAlgError):
                values = np.linalg.eigvals(a[:nx, :nx] - a[:nx, nx:] @ np.linalg.solve(a[nx:, nx:], a[nx:, :nx]))
        return values[np.abs(values) > 1e-7 * np.abs(values).max()]

    @cached_property
    def own_times(self) -> tuple[float, float]:
        """The shortest time in which the model changes, and the time in which it settles."""
        if not self.modes.size:
            return (self.model.period or 1.0,) * 2
        # A long chain takes far longer than any of its links: it has settled once its growth stops slowing down.
        times = np.logspace(0, 10, 11) / np.abs(self.modes).max()
        pushes = [self.push_of_input(j, np.array([1e-6 * move])) for j, move in enumerate(self.model.inputs.declared)]
        growth = np.diff(np.log10(self.over_time(finite(np.vstack(pushes)), times)), axis=0)
        slowing = np.flatnonzero((growth - np.maximum(growth[-1], 0.0) > 0.5).any(axis=1))
        return times[0], max(3 / np.abs(self.modes).min(), times[slowing.max(initial=-1) + 1])

    def over_time(self, push: Array, times: Array) -> Array:
        """The largest linear change of each state and algebraic variable, with a row for each time."""
        return np.array([np.abs(finite(self._solve(push, time))).max(axis=0) for time in times.tolist()])

    def push_of_signals(self, p: Array) -> Array:
        return finite(self._rates(np.tile(self.start, (len(p), 1)), p)[0] - self.drift)

    def push_of_input(self, j: int, moves: Array) -> Array:
        """For ever longer moves of one input. Summing slopes keeps the shortest from being lost to rounding."""
        direction = np.eye(1, len(self.start), self.n + j)
        steps = np.diff(moves, prepend=0.0)[:, None]
        points = self.start[None] if self._affine_in_inputs else self.start + (moves[:, None] - steps / 2) * direction
        slopes = self._slopes(points, self.p, direction)[0]
        return np.cumsum(slopes * steps, axis=0)

    def change(self, push: Array, moves: Array, time: float, nonlinear: bool = False) -> Array:
        """The changes after ``time``, with the inputs moved by ``moves``.

        What no slope reaches, such as the product of two states that start at zero, follows from the equations
        themselves. With ``nonlinear``, so does whatever they move further than the slopes do.
        """
        change, n = np.hstack((self._solve(push, time), moves)), self.n
        starts = None
        for _ in range(_DEPTH):
            if not nonlinear and change[:, :n].any(axis=0).all():
                break
            ends = self._rates(self.start + change, self.p)[0]
            if starts is None:
                starts = self._rates(self.start + change * (np.arange(len(self.start)) >= n), self.p)[0]
            rest = ends - starts - (self.jacobian @ change[:, :n].T).T
            noise = 1e-9 * (np.abs(starts) + (self._magnitudes @ (np.abs(change) + np.abs(self.start))[:, :n].T).T)
            rest = finite(rest * (np.abs(rest) > noise))
            if not rest.any():
                break
            further = finite(self._solve(rest, time))
            better = np.abs(further) > 2 * np.abs(change[:, :n]) if nonlinear else (change[:, :n] == 0) & (further != 0)
            if not better.any():
                break
            change[:, :n] = np.where(better, further, change[:, :n])
        return change

    def _solve(self, push: Array, time: float) -> Array:
        if time not in self._factors:
            self._factors[time] = self._factor(time)
        if (factored := self._factors[time]) is None:
            return np.zeros(push.shape)
        diagonal, magnitudes, factors = factored
        change = factors.solve(push.T).T
        cancelled = np.abs(change * diagonal) < 1e-13 * (magnitudes @ np.abs(change).T).T
        cancelled[:, self.nx :] = False
        return np.where(cancelled, 0.0, change)

    def _factor(self, time: float) -> tuple[Array, sparse.csc_array, SuperLU] | None:
        """The step's matrix: its diagonal, its magnitudes and its factors; None if it is singular."""
        # The odd factor avoids a round unstable pole. Pivots on the diagonal do not depend on the units.
        matrix, magnitudes = copy.copy(self._step), copy.copy(self._step)
        matrix.data = self._step.data.real + self._step.data.imag / (1.0371 * time)
        magnitudes.data = np.abs(matrix.data)
        try:
            return matrix.diagonal(), magnitudes, splu(matrix, diag_pivot_thresh=0.0)
        except RuntimeError:
            return None


def finite(values: Array) -> Array:
    """With zero for whatever is not a finite number."""
    return np.where(np.isfinite(values), values, 0.0)
