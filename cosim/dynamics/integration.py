"""Advancing a continuous-time model through time."""

from __future__ import annotations

import contextlib
import io
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..base.arrays import Array, BufferedFunction, largest
from ..base.errors import NumericalError
from ..base.jit import compile_kernels
from ..base.stopwatch import stopped
from ..modeling.tracing.graph import JUMPS, operations
from .evaluation import DIVERGED, Evaluator
from .fallbacks import Fallbacks
from .runge_kutta import TOLERANCE, ExplicitRungeKutta

__all__ = ["Evaluator", "IntegrationError", "Integrator"]

# A state that has never been this share of its scale is lost in the absolute tolerance.
_SLIGHT = 1e-6


class _Piece(NamedTuple):
    """The arguments of `Integrator.advance`."""

    x: Array
    z: Array
    u: Array
    p: Array
    change: Array
    duration: float
    points: int


_Path = tuple[Array, Array, Array]


class Integrator:
    """Integrates a continuous-time model, and a cost with it.

    Each method takes what the one before it declines: `ExplicitRungeKutta`, then CVODES or IDAS, then `Fallbacks`.
    """

    def __init__(self, evaluator: Evaluator, cost: ca.Function | None = None) -> None:
        compile_kernels()
        self._evaluator, self._cost = evaluator, cost
        self._kernels: dict[tuple[int, bool], BufferedFunction] = {}
        e = evaluator.equations
        self._own = e.arguments[3].numel()
        self._slight = np.abs(e.states.initial) < _SLIGHT * e.states.scale
        self._any_slight = bool(self._slight.any())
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
        result = self._explicit.advance(x, u, p, change, self.drift, duration, points) if self._explicit else None
        if result is not None and not self._any_slight:
            return result
        change = np.zeros_like(p) if change is None else change
        z = self._evaluator.algebraics(x, z, u, p[: self._own])
        piece = _Piece(x, z, u, p, change, duration, points)
        result = result or self._attempt(piece) or self._fall_back(piece)
        if result is None:
            raise self._explain(piece)
        return self._refine(piece, result) if self._any_slight else result

    @cached_property
    @stopped()
    def _explicit(self) -> ExplicitRungeKutta | None:
        e = self._evaluator.equations
        # What a call of another CasADi function holds, such as a table's corners, cannot be seen.
        opaque = any(f is not None and f.find_functions() for f in (e.rhs, self._cost))
        return None if len(e.algebraics) or opaque else ExplicitRungeKutta(e, self._cost)

    def _attempt(self, piece: _Piece, sizes: Array | None = None) -> _Path | None:
        """By SUNDIALS. ``sizes`` replace the scales of the states."""
        e, points = self._evaluator.equations, piece.points
        scale, key = e.states.scale if sizes is None else sizes, (points, sizes is not None)
        if key not in self._kernels:
            self._kernels[key] = self._build(*key)
        try:
            with contextlib.redirect_stderr(io.StringIO()):
                states, algebraics, cost = self._kernels[key](
                    piece.x / scale, piece.z / e.algebraics.scale, self._parameters(piece, sizes)
                )[:3]
        except RuntimeError:
            return None
        states = states.reshape(points, -1) * scale
        if not largest(states) <= DIVERGED:
            return None
        return states, algebraics.reshape(points, piece.z.size) * e.algebraics.scale, cost

    def _refine(self, piece: _Piece, result: _Path) -> _Path:
        """Integrates again, in their own sizes, the states that have always been far below their scales."""
        scale = self._evaluator.equations.states.scale
        sizes = np.maximum(np.abs(result[0]).max(axis=0), np.abs(piece.x))
        self._slight &= sizes < _SLIGHT * scale
        self._any_slight = bool(self._slight.any())
        slight = self._slight & (sizes > 1e-30 * scale)
        if not slight.any():
            return result
        (x, _, u, p, change, duration, points), resized = piece, np.where(slight, sizes, scale)
        finer = (
            self._explicit.advance(x, u, p, change, self.drift, duration, points, resized) if self._explicit else None
        )
        finer = finer or self._attempt(piece, resized)
        if finer is None:
            # They are only the rounding errors of others.
            self._slight &= ~slight
            return result
        return finer if largest((finer[0] - result[0])[:, slight] / sizes[slight]) > 1e-7 else result

    def _fall_back(self, piece: _Piece) -> _Path | None:
        evaluator, (x, z, u, p, change, _, points) = self._evaluator, piece
        x_scale, z_scale = evaluator.equations.states.scale, evaluator.equations.algebraics.scale

        def consistent(t: float, x: Array, guess: Array) -> Array:
            if not guess.size:
                return guess
            return evaluator.algebraics(x * x_scale, guess * z_scale, u, (p + t * change)[: self._own]) / z_scale

        result = self._fallbacks.integrate(x / x_scale, z / z_scale, self._parameters(piece), points, consistent)
        if result is None or not largest(result[0][:, :-1] * x_scale) <= DIVERGED:
            return None
        y, algebraics = result
        return y[:, :-1] * x_scale, algebraics * z_scale, y[:, -1] if self._cost is not None else np.zeros(0)

    def _parameters(self, piece: _Piece, sizes: Array | None = None) -> Array:
        parts = (piece.u, piece.p, piece.change, (piece.duration,), self.drift)
        return np.concatenate(parts if sizes is None else (*parts, sizes))

    def _system(self, resized: bool) -> dict[str, ca.SX]:
        """The scaled equations on a time from 0 to 1. If ``resized``, the scales of the states are parameters."""
        e, cost = self._evaluator.equations, self._cost
        x, z, u, _ = e.arguments
        size = self._own if cost is None else cost.numel_in(3)
        time, duration = ca.SX.sym("t"), ca.SX.sym("duration")
        start, change = ca.SX.sym("p", size), ca.SX.sym("change", size)
        p, drift = start + time * change, ca.SX.sym("drift", len(e.states))
        sizes = ca.SX.sym("sizes", len(e.states) * resized)
        scale = sizes if resized else e.states.scale
        point = (x * scale, z * e.algebraics.scale, u)
        system = {
            "t": time,
            "x": x,
            "z": z,
            "p": ca.vertcat(u, start, change, duration, drift, sizes),
            "ode": duration * (e.rhs(*point, p[: self._own, 0]) + drift) / scale,
            "alg": e.residual(*point, p[: self._own, 0]),
        }
        return system if cost is None else system | {"quad": duration * cost(*point, p)}

    @cached_property
    def _jumps(self) -> bool:
        e = self._evaluator.equations
        return any(f is not None and JUMPS & operations(f) for f in (e.rhs, e.residual, self._cost))

    @cached_property
    @stopped()
    def _fallbacks(self) -> Fallbacks:
        return Fallbacks(self._system(False), self._jumps, TOLERANCE)

    @stopped()
    def _build(self, points: int, resized: bool) -> BufferedFunction:
        options = {
            "reltol": TOLERANCE,
            "abstol": TOLERANCE / 100,
            # Steps that chatter about a jump, or follow rounding errors, would all be spent in vain.
            "max_num_steps": 5_000 if resized or self._jumps else 50_000,
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
            "quad_err_con": self._cost is not None,
        }
        system = self._system(resized)
        solver = "idas" if system["z"].numel() else "cvodes"
        if solver == "cvodes":
            # At a blow-up it would otherwise use all its steps without moving.
            options["min_step_size"] = 1e-16
        grid = (np.arange(1, points + 1) / points).tolist()
        return BufferedFunction(ca.integrator("integrator", solver, system, 0.0, grid, options))

    def _explain(self, piece: _Piece) -> NumericalError:
        """Close in on the failure by halving the step, and name the equation that breaks there."""
        evaluator, done, step = self._evaluator, 0.0, 0.5
        x, z, u, p, change, duration, _ = piece
        for halving in range(40):
            part = _Piece(x, z, u, p + done * change, step * change, step * duration, 1)
            # Sliding along a jump is no failure, and must not be taken for the one that is sought.
            result = self._attempt(part) or (self._fall_back(part) if self._jumps and halving < 10 else None)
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
            f"changes at the rate {rate[worst]:.3g}; the equations or the cost may be singular there",
            done * duration,
        )


class IntegrationError(NumericalError):
    """A failure ``elapsed`` time units into an integration."""

    def __init__(self, message: str, elapsed: float = 0.0) -> None:
        super().__init__(message)
        self.elapsed = elapsed
