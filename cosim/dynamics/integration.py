"""Integrates a continuous-time model over an interval with constant inputs, together with its costs.

Three methods are tried in turn. The compiled explicit method of `runge_kutta` is the fastest, but takes only ODEs that
are smooth and not stiff. SUNDIALS takes the rest: CVODES for an ODE, and IDAS for a DAE. `fallbacks` has the last
resorts. If all fail, the error names the time and the equation.
"""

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

# A state that has always been below this fraction of its scale is tiny: the absolute tolerance would swamp it.
_TINY = 1e-6
# A state below this fraction of its scale counts as zero.
_NEGLIGIBLE = 1e-30


class _IntegrationTask(NamedTuple):
    """The arguments of `Integrator.advance`."""

    x: Array
    z: Array
    u: Array
    p: Array
    change: Array
    duration: float
    points: int


# The results of `Integrator.advance`.
_Solution = tuple[Array, Array, Array]


class Integrator:
    """Integrates a continuous-time model, and optionally some costs with it.

    ``cost`` is a function of (x, z, u, p) whose result is a dense column of cost rates, each of which is accumulated
    separately. Its p is the model's own, followed by any further entries that the costs need. The attribute ``drift``
    is a constant that is added to dx/dt, such as an estimated disturbance.
    """

    def __init__(self, evaluator: Evaluator, cost: ca.Function | None = None) -> None:
        compile_kernels()
        self._evaluator = evaluator
        self._cost = cost
        self._solvers: dict[tuple[int, bool], BufferedFunction] = {}
        model = evaluator.equations
        # The model's equations take this many entries of p. Any others are for the costs.
        self._model_p_size = model.arguments[3].numel()
        self._tiny = np.abs(model.states.initial) < _TINY * model.states.scale
        self._any_tiny = bool(self._tiny.any())
        self.drift = np.zeros(len(model.states))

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
        """Integrate from the states ``x`` over ``duration``, with the inputs ``u`` held.

        ``z`` is a guess of the algebraic variables. The vector p moves linearly from ``p`` to ``p + change``.

        Returns the states, the algebraic variables and the costs accumulated since the start, after each of ``points``
        equal steps. Their shapes are (points, states), (points, algebraic variables) and (points, cost rates). Raises
        an `IntegrationError` if no method succeeds.
        """
        result = self._explicit.advance(x, u, p, change, self.drift, duration, points) if self._explicit else None
        if result is not None and not self._any_tiny:
            return result
        change = np.zeros_like(p) if change is None else change
        z = self._evaluator.algebraics(x, z, u, p[: self._model_p_size])
        task = _IntegrationTask(x, z, u, p, change, duration, points)
        result = result or self._by_sundials(task) or self._by_fallbacks(task)
        if result is None:
            raise self._locate_failure(task)
        return self._refine(task, result) if self._any_tiny else result

    @cached_property
    @stopped()
    def _explicit(self) -> ExplicitRungeKutta | None:
        """The explicit method, or None if it cannot take this model."""
        model = self._evaluator.equations
        # It must know where the equations have kinks, and those inside a called CasADi function cannot be seen.
        opaque = any(f is not None and f.find_functions() for f in (model.rhs, self._cost))
        return None if len(model.algebraics) or opaque else ExplicitRungeKutta(model, self._cost)

    def _by_sundials(self, task: _IntegrationTask, sizes: Array | None = None) -> _Solution | None:
        """The solution by CVODES or IDAS, or None if that fails. ``sizes`` replace the scales of the states."""
        model = self._evaluator.equations
        points = task.points
        scale = model.states.scale if sizes is None else sizes
        key = (points, sizes is not None)
        if key not in self._solvers:
            self._solvers[key] = self._build(*key)
        try:
            with contextlib.redirect_stderr(io.StringIO()):
                states, algebraics, cost = self._solvers[key](
                    task.x / scale, task.z / model.algebraics.scale, self._parameters(task, sizes)
                )[:3]
        except RuntimeError:
            return None
        states = states.reshape(points, -1) * scale
        if not largest(states) <= DIVERGED:
            return None
        return states, algebraics.reshape(points, task.z.size) * model.algebraics.scale, cost.reshape(points, -1)

    def _refine(self, task: _IntegrationTask, result: _Solution) -> _Solution:
        """If some states have always been tiny, integrate again with their actual magnitudes as their scales."""
        scale = self._evaluator.equations.states.scale
        sizes = np.maximum(np.abs(result[0]).max(axis=0), np.abs(task.x))
        self._tiny &= sizes < _TINY * scale
        self._any_tiny = bool(self._tiny.any())
        tiny = self._tiny & (sizes > _NEGLIGIBLE * scale)
        if not tiny.any():
            return result
        x, _, u, p, change, duration, points = task
        resized = np.where(tiny, sizes, scale)
        finer = (
            self._explicit.advance(x, u, p, change, self.drift, duration, points, resized) if self._explicit else None
        )
        finer = finer or self._by_sundials(task, resized)
        if finer is None:
            # No method can follow them this closely, so they are only the round-off of other states.
            self._tiny &= ~tiny
            return result
        # The first result is kept if it was accurate after all.
        return finer if largest((finer[0] - result[0])[:, tiny] / sizes[tiny]) > 1e-7 else result

    def _by_fallbacks(self, task: _IntegrationTask) -> _Solution | None:
        """The solution by the methods of last resort, or None if they fail."""
        evaluator = self._evaluator
        x, z, u, p, change, _, points = task
        x_scale = evaluator.equations.states.scale
        z_scale = evaluator.equations.algebraics.scale

        def consistent(t: float, x: Array, guess: Array) -> Array:
            if not guess.size:
                return guess
            return (
                evaluator.algebraics(x * x_scale, guess * z_scale, u, (p + t * change)[: self._model_p_size]) / z_scale
            )

        result = self._fallbacks.integrate(x / x_scale, z / z_scale, self._parameters(task), points, consistent)
        if result is None:
            return None
        y, algebraics = result
        states = y[:, : len(x)] * x_scale
        if not largest(states) <= DIVERGED:
            return None
        cost_count = 0 if self._cost is None else self._cost.numel_out(0)
        return states, algebraics * z_scale, y[:, len(x) : len(x) + cost_count]

    def _parameters(self, task: _IntegrationTask, sizes: Array | None = None) -> Array:
        """The numbers for the entry "p" of `_system`."""
        parts = (task.u, task.p, task.change, (task.duration,), self.drift)
        return np.concatenate(parts if sizes is None else (*parts, sizes))

    def _system(self, resized: bool) -> dict[str, ca.SX]:
        """The equations as ``casadi.integrator`` takes them, with scaled variables and time from 0 to 1.

        If ``resized``, the scales of the states are parameters and not constants.
        """
        model = self._evaluator.equations
        cost = self._cost
        x, z, u, _ = model.arguments
        size = self._model_p_size if cost is None else cost.numel_in(3)
        time = ca.SX.sym("t")
        duration = ca.SX.sym("duration")
        start = ca.SX.sym("p", size)
        change = ca.SX.sym("change", size)
        p = start + time * change
        drift = ca.SX.sym("drift", len(model.states))
        sizes = ca.SX.sym("sizes", len(model.states) if resized else 0)
        scale = sizes if resized else model.states.scale
        point = (x * scale, z * model.algebraics.scale, u)
        system = {
            "t": time,
            "x": x,
            "z": z,
            "p": ca.vertcat(u, start, change, duration, drift, sizes),
            "ode": duration * (model.rhs(*point, p[: self._model_p_size, 0]) + drift) / scale,
            "alg": model.residual(*point, p[: self._model_p_size, 0]),
        }
        return system if cost is None else system | {"quad": duration * cost(*point, p)}

    @cached_property
    def _jumps(self) -> bool:
        """Whether the equations or the costs have a discontinuity."""
        model = self._evaluator.equations
        return any(f is not None and JUMPS & operations(f) for f in (model.rhs, model.residual, self._cost))

    @cached_property
    @stopped()
    def _fallbacks(self) -> Fallbacks:
        return Fallbacks(self._system(False), self._jumps, TOLERANCE)

    @stopped()
    def _build(self, points: int, resized: bool) -> BufferedFunction:
        """A SUNDIALS integrator with this number of output times. ``resized`` is as for `_system`."""
        options = {
            "reltol": TOLERANCE,
            "abstol": TOLERANCE / 100,
            # It gives up sooner where its steps might chatter about a discontinuity, or follow the round-off in a tiny
            # state.
            "max_num_steps": 5_000 if resized or self._jumps else 50_000,
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
            "quad_err_con": self._cost is not None,
        }
        system = self._system(resized)
        solver = "idas" if system["z"].numel() else "cvodes"
        if solver == "cvodes":
            # At a finite escape time it would otherwise use up all its steps without advancing.
            options["min_step_size"] = 1e-16
        grid = (np.arange(1, points + 1) / points).tolist()
        return BufferedFunction(ca.integrator("integrator", solver, system, 0.0, grid, options))

    def _locate_failure(self, task: _IntegrationTask) -> NumericalError:
        """The error for a failed integration. Bisection finds its time, and the equation that fails there is named."""
        evaluator = self._evaluator
        done = 0.0
        step = 0.5
        x, z, u, p, change, duration, _ = task
        for halving in range(40):
            part = _IntegrationTask(x, z, u, p + done * change, step * change, step * duration, 1)
            # SUNDIALS also fails where the state slides along a discontinuity, which is not the failure sought.
            result = self._by_sundials(part) or (self._by_fallbacks(part) if self._jumps and halving < 10 else None)
            if result is not None:
                x = result[0][0]
                z = result[1][0]
                done = done + step
            step /= 2
        own = (p + done * change)[: self._model_p_size]
        try:
            evaluator.check(x, z, u, own)
            rate = evaluator.rhs(x, z, u, own)
            # The equations may be valid here and undefined just ahead, so Euler steps of growing length look there.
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
