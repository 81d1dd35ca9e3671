"""Evaluating a model on numbers, and advancing it through time."""

from __future__ import annotations

import contextlib
import io
from functools import cached_property

import casadi as ca
import numpy as np

from .arrays import Array, Kernel, column, compile_dense, largest
from .equations import Equations
from .errors import NumericalError
from .stopwatch import stopped

_TOLERANCE = 1e-10
# A state this many times its own scale has diverged, well before it overflows.
_DIVERGED = 1e12


class Evaluator:
    """A model's equations on numbers. The arguments are those of `Equations`."""

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self._rhs = Kernel(equations.rhs)
        self._output = Kernel(equations.output)

    def output(self, x: Array, z: Array, u: Array, p: Array) -> Array:
        return self._output(x, z, u, p)[0]

    def rhs(self, x: Array, z: Array, u: Array, p: Array) -> Array:
        return self._rhs(x, z, u, p)[0]

    def algebraics(self, x: Array, z: Array, u: Array, p: Array) -> Array:
        """The consistent algebraic variables, by a damped Newton iteration from ``z``."""
        if not z.size:
            return z
        scale = self.equations.algebraics.scale
        residual, jacobian = self._newton(x, z, u, p)
        with contextlib.suppress(np.linalg.LinAlgError):
            for _ in range(200):
                matrix = jacobian.reshape(z.size, z.size)
                step = np.linalg.solve(matrix, residual)
                size = largest(step / (scale + np.abs(z)))
                if size < 1e-12:
                    return z - step
                for length in 0.5 ** np.arange(40):
                    residual, jacobian = self._newton(x, z - length * step, u, p)
                    # Progress is measured on the next step, which does not depend on the equations' units.
                    if largest(np.linalg.solve(matrix, residual) / (scale + np.abs(z))) < size:
                        z = z - length * step
                        break
                else:
                    break
        residual = self._newton(x, z, u, p)[0]
        if largest(residual) < 1e-13:
            return z
        worst = np.nan_to_num(np.abs(residual), nan=np.inf).argmax()
        raise NumericalError(
            f"the residual of {self.equations.algebraics.labels[worst]!r} cannot be made zero (it is "
            f"{residual[worst]:.3g}); check the equation and the variable's initial value"
        )

    def linearise(self, x: Array, z: Array, u: Array, p: Array) -> tuple[Array, Array, Array, Array]:
        """The Jacobians A, B of ``rhs`` and C, D of the outputs, with the algebraic variables eliminated."""
        nx, nz, nu = len(x), len(z), len(u)
        jacobian = self._jacobian(x, z, u, p)[0].reshape(-1, nz + nx + nu)
        constraint, rest = jacobian[:nz], jacobian[nz:]
        full = rest[:, nz:] - rest[:, :nz] @ np.linalg.solve(constraint[:, :nz], constraint[:, nz:])
        return full[:nx, :nx], full[:nx, nx:], full[nx:, :nx], full[nx:, nx:]

    def check(self, x: Array, z: Array, u: Array, p: Array) -> None:
        """Raise if a state has diverged or an equation is not a number, and name it."""
        states = self.equations.states
        for name, value, scale in zip(states.labels, x, states.scale):
            if abs(value) > _DIVERGED * max(scale, 1.0):
                raise NumericalError(f"the state {name!r} has diverged to {value:.3g}")
        for name, value in zip(states.labels, self.rhs(x, z, u, p)):
            if not np.isfinite(value):
                raise NumericalError(f"the equation of {name!r} gives {'NaN' if np.isnan(value) else value}")

    def is_sound(self, x: Array) -> bool:
        return bool((np.abs(x) <= self._limit).all())

    @cached_property
    def _limit(self) -> Array:
        return _DIVERGED * np.maximum(self.equations.states.scale, 1.0)

    @cached_property
    @stopped()
    def _newton(self) -> Kernel:
        arguments = self.equations.arguments
        residual = self.equations.residual(*arguments)
        return Kernel(compile_dense("newton", arguments, [residual, ca.jacobian(residual, arguments[1]).T]))

    @cached_property
    @stopped()
    def _jacobian(self) -> Kernel:
        e = self.equations
        x, z, u, p = e.arguments
        # A delayed input counts as the input itself, as it does at steady state.
        rows = column(function(x, z, u, e.own(u, p)) for function in (e.residual, e.rhs, e.output))
        return Kernel(compile_dense("jacobian", e.arguments, [ca.jacobian(rows, ca.vertcat(z, x, u)).T]))


class Integrator:
    """Integrates a continuous-time model, and a cost with it, by CVODES or IDAS."""

    def __init__(self, evaluator: Evaluator, cost: ca.Function | None = None) -> None:
        self._evaluator = evaluator
        self._kernels: dict[int, Kernel] = {}
        e = evaluator.equations
        x, z, u, _ = e.arguments
        size = e.arguments[3].numel() if cost is None else cost.numel_in(3)
        time, duration = ca.SX.sym("t"), ca.SX.sym("duration")
        start, change = ca.SX.sym("p", size), ca.SX.sym("change", size)
        p, drift = start + time * change, ca.SX.sym("drift", len(e.states))
        self._own = e.arguments[3].numel()
        point = (x * e.states.scale, z * e.algebraics.scale, u)
        self._system = {
            "t": time,
            "x": x,
            "z": z,
            "p": ca.vertcat(u, start, change, duration, drift),
            "ode": duration * (e.rhs(*point, p[: self._own, 0]) + drift) / e.states.scale,
            "alg": e.residual(*point, p[: self._own, 0]),
        }
        if cost is not None:
            self._system["quad"] = duration * cost(*point, p)
        self._has_cost = cost is not None
        # Added to dx/dt.
        self.drift = np.zeros(len(e.states))

    def advance(
        self,
        x: Array,
        z: Array,
        u: Array,
        p: Array,
        duration: float,
        points: int = 1,
        change: Array | None = None,
    ) -> tuple[Array, Array, Array]:
        """States, algebraic variables and integrated cost at ``points`` even steps, one row for each.

        Over the ``duration``, p moves linearly by ``change``. Entries past the model's own are the cost's.
        """
        change = np.zeros_like(p) if change is None else change
        z = self._evaluator.algebraics(x, z, u, p[: self._own])
        result = self._attempt(x, z, u, p, duration, points, change)
        if result is None:
            raise self._explain(x, z, u, p, duration, change)
        return result

    def _attempt(
        self, x: Array, z: Array, u: Array, p: Array, duration: float, points: int, change: Array
    ) -> tuple[Array, Array, Array] | None:
        e = self._evaluator.equations
        if points not in self._kernels:
            self._kernels[points] = self._build(points)
        try:
            with contextlib.redirect_stderr(io.StringIO()):
                states, algebraics, cost = self._kernels[points](
                    x / e.states.scale, z / e.algebraics.scale, np.concatenate((u, p, change, (duration,), self.drift))
                )[:3]
        except RuntimeError:
            return None
        states = states.reshape(points, -1) * e.states.scale
        if not self._evaluator.is_sound(states):
            return None
        return states, algebraics.reshape(points, z.size) * e.algebraics.scale, cost

    @stopped()
    def _build(self, points: int) -> Kernel:
        options = {
            "reltol": _TOLERANCE,
            "abstol": _TOLERANCE / 100,
            "max_num_steps": 50_000,
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
            "quad_err_con": self._has_cost,
        }
        solver = "idas" if self._system["z"].numel() else "cvodes"
        if solver == "cvodes":
            # At a blow-up it would otherwise use all its steps without moving.
            options["min_step_size"] = 1e-16
        grid = (np.arange(1, points + 1) / points).tolist()
        return Kernel(ca.integrator("integrator", solver, self._system, 0.0, grid, options))

    def _explain(self, x: Array, z: Array, u: Array, p: Array, duration: float, change: Array) -> NumericalError:
        """Close in on the failure by halving the step, and name the equation that breaks there."""
        evaluator, done, step = self._evaluator, 0.0, 0.5
        for _ in range(40):
            result = self._attempt(x, z, u, p + done * change, step * duration, 1, step * change)
            if result is not None:
                x, z, done = result[0][0], result[1][0], done + step
            step /= 2
        own = (p + done * change)[: self._own]
        try:
            evaluator.check(x, z, u, own)
            rate = evaluator.rhs(x, z, u, own)
            for ahead in duration * 10.0 ** np.arange(-10, -1):
                evaluator.check(x + ahead * rate, evaluator.algebraics(x + ahead * rate, z, u, own), u, own)
        except NumericalError as error:
            return IntegrationError(str(error), done * duration)
        states = evaluator.equations.states
        worst = np.abs(rate / states.scale).argmax()
        return IntegrationError(
            f"the integrator cannot follow the state {states.labels[worst]!r}, which is {x[worst]:.3g} and "
            f"changes at the rate {rate[worst]:.3g}; it has diverged, or the cost is not a number there",
            done * duration,
        )


class IntegrationError(NumericalError):
    """A failure ``elapsed`` time units into an integration."""

    def __init__(self, message: str, elapsed: float = 0.0) -> None:
        super().__init__(message)
        self.elapsed = elapsed
