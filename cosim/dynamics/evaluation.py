"""Evaluates a traced model on numbers: its equations, its algebraic variables and its Jacobians."""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np

from ..base.arrays import Array, BufferedFunction, column, compile_dense, largest
from ..base.errors import NumericalError
from ..base.program import Program, evaluate
from ..base.stopwatch import stopped
from ..modeling.equations import Equations
from .newton import EXACT, eliminate, linearisation, make_consistent

# A state above this has diverged. It exceeds any quantity in any unit, and its square is still finite.
DIVERGED = 1e100


class Evaluator:
    """A model's equations as functions of NumPy vectors.

    As in `Equations`, x holds the states, z the algebraic variables, u the inputs, and p the signals followed by the
    delayed values.
    """

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self._rhs = BufferedFunction(equations.rhs)
        self._output = BufferedFunction(equations.output)
        self._jacobians: dict[bytes, BufferedFunction] = {}

    def output(self, x: Array, z: Array, u: Array, p: Array) -> Array:
        return self._output.first(x, z, u, p)

    def rhs(self, x: Array, z: Array, u: Array, p: Array) -> Array:
        """dx/dt, or the next state of a discrete-time model."""
        return self._rhs.first(x, z, u, p)

    def algebraics(self, x: Array, z: Array, u: Array, p: Array) -> Array:
        """The algebraic variables that make the residuals zero, by a damped Newton iteration from the guess ``z``."""
        if not z.size:
            return z
        point = np.concatenate((x, z, u, p), dtype=float)
        handle = self.residuals.handle
        z = point[len(x) : len(x) + len(z)]
        if make_consistent(handle, point, len(x), np.array(self.equations.algebraics.scale, float)):
            return z
        # Newton's method also stops at an exact solution if the Jacobian is singular there, so the residual decides.
        rows = np.empty((len(z), len(z) + 1))
        evaluate(handle, point, rows.ravel())
        residual = rows[:, -1]
        if largest(residual) < EXACT:
            return z
        worst = np.nan_to_num(np.abs(residual), nan=np.inf).argmax()
        raise NumericalError(
            f"the residual of {self.equations.algebraics.labels[worst]!r} cannot be made zero (it is "
            f"{residual[worst]:.3g}); check the equation and the variable's initial value"
        )

    def linearise(self, x: Array, z: Array, u: Array, p: Array) -> tuple[Array, Array, Array, Array]:
        """The Jacobians A and B of ``rhs`` and C and D of the outputs, in x and u, with z eliminated."""
        return _blocks(self._jacobian.first(x, z, u, p), len(x), len(z), len(u))

    def linearise_in(self, places: Array, x: Array, z: Array, u: Array, p: Array) -> tuple[Array, Array, Array, Array]:
        """As `linearise`, but B and D are the Jacobians in the entries of p at the indices ``places``."""
        key = places.tobytes()
        if key not in self._jacobians:
            self._jacobians[key] = self._jacobian_in(places)
        return _blocks(self._jacobians[key].first(x, z, u, p), len(x), len(z), len(places))

    def check(self, x: Array, z: Array, u: Array, p: Array) -> None:
        """Raise a `NumericalError` that names any state that has diverged, or any equation that is not finite."""
        states = self.equations.states
        rates = self.rhs(x, z, u, p)
        if largest(np.concatenate((x, rates))) <= DIVERGED:
            return
        for name, value in zip(states.labels, x):
            if abs(value) > DIVERGED:
                raise NumericalError(f"the state {name!r} has diverged to {value:.3g}")
        for name, value in zip(states.labels, rates):
            if not np.isfinite(value):
                raise NumericalError(f"the equation of {name!r} gives {'NaN' if np.isnan(value) else value}")

    @cached_property
    @stopped()
    def residuals(self) -> Program:
        """The program that gives the residuals' Jacobian in z, with the residuals themselves as a last column."""
        arguments = self.equations.arguments
        return linearisation(arguments, self.equations.residual(*arguments), arguments[1])

    @cached_property
    @stopped()
    def _jacobian(self) -> BufferedFunction:
        """The Jacobian of (residuals, rhs, outputs) in (z, x, u), row by row."""
        model = self.equations
        x, z, u, p = model.arguments
        rows = column(function(x, z, u, p) for function in (model.residual, model.rhs, model.output))
        jacobian = ca.jacobian(rows, ca.vertcat(z, x, u))
        if model.delays:
            # The derivative in an input includes those in its delayed values, as it does at a steady state.
            jacobian += ca.jacobian(rows, p) @ ca.jacobian(model.own(u, p), ca.vertcat(z, x, u))
        return BufferedFunction(compile_dense("jacobian", model.arguments, [jacobian.T]))

    @stopped()
    def _jacobian_in(self, places: Array) -> BufferedFunction:
        """The Jacobian of (residuals, rhs, outputs) in (z, x, p[places]), row by row."""
        model = self.equations
        x, z, u, p = model.arguments
        rows = column(function(x, z, u, p) for function in (model.residual, model.rhs, model.output))
        jacobian = ca.jacobian(rows, column([z, x, *(p[i] for i in places.tolist())]))
        return BufferedFunction(compile_dense("jacobian", model.arguments, [jacobian.T]))


def _blocks(flat: Array, nx: int, nz: int, others: int) -> tuple[Array, Array, Array, Array]:
    """A, B, C and D from such a Jacobian, after eliminating z. ``others`` is the number of columns of B."""
    jacobian = flat.reshape(-1, nz + nx + others)
    if nz and not eliminate(jacobian, nz):
        raise np.linalg.LinAlgError("Singular matrix")
    full = jacobian[nz:, nz:]
    return full[:nx, :nx], full[:nx, nx:], full[nx:, :nx], full[nx:, nx:]
