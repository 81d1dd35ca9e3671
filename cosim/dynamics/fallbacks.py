"""Slower ways to integrate, for the intervals on which SUNDIALS (CVODES or IDAS) fails.

It fails mainly on two kinds of model. Some have equations that are undefined just beside the trajectory, such as the
root of a level that reaches zero. SciPy's adaptive solvers are tried on those. In others the state slides along a
discontinuity, as with dry friction, and those are integrated with many fixed steps.

A DAE is treated as an ODE, by solving for its algebraic variables at every evaluation.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ..base.arrays import Array, BufferedFunction, compile_dense, largest
from ..base.errors import NumericalError
from ..base.stopwatch import stopped

# An adaptive solver is given up if, at its present rate of progress, it would need more steps than this.
_MAX_STEPS = 1_000_000
# The number of fixed steps in one call of CasADi.
_BATCH = 512
# The numbers of fixed steps to try, each with the tolerance within which it must agree with the one before.
_REFINEMENTS = ((2**12, 0), (2**14, 1e-4), (2**16, 3e-4), (2**18, 1e-3), (2**20, 3e-3))

# A function of (t, y) that gives dy/dt and the algebraic variables z.
Rates = Callable[[float, Array], tuple[Array, Array]]
# y and z, each with a row for each output time.
Rows = tuple[Array, Array]


class _Stalled(Exception):
    """The steps have become too short ever to reach the end."""


class Fallbacks:
    """Integrates a ``system``, in the form that ``casadi.integrator`` takes, from t = 0 to 1.

    The vector y holds its states and then its accumulated costs. ``jumps`` says whether its equations have
    discontinuities.
    """

    def __init__(self, system: dict[str, ca.SX], jumps: bool, tolerance: float) -> None:
        self._jumps = jumps
        self._tolerance = tolerance
        cost_rates = system.get("quad", ca.SX(0))
        y = ca.vertcat(system["x"], ca.SX.sym("cost", cost_rates.numel()))
        self._residual = system["alg"]
        self._initial_costs = np.zeros(cost_rates.numel())
        self._arguments = [system["t"], y, system["z"], system["p"]]
        self._function = compile_dense("rates", self._arguments, [ca.vertcat(system["ode"], cost_rates)])
        self._rates = BufferedFunction(self._function)

    def integrate(
        self, x: Array, z: Array, p: Array, points: int, algebraics: Callable[[float, Array, Array], Array]
    ) -> Rows | None:
        """y and z after each of ``points`` equal steps, or None if every method fails.

        ``algebraics(t, x, guess)`` solves for z.
        """
        y = np.append(x, self._initial_costs)
        guess = z

        def rates(t: float, y: Array) -> tuple[Array, Array]:
            nonlocal guess
            try:
                guess = algebraics(t, y[: len(x)], z if t == 0 else guess)
            except NumericalError:
                return np.full(len(y), np.nan), guess
            return self._rates(t, y, guess, p)[0], guess

        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            if not np.isfinite(rates(0.0, y)[0]).all():
                return None
            rows = None
            if self._jumps:
                # Sliding is the likely cause, so the adaptive solvers get only a brief try before the fixed steps.
                rows = self._adaptive(rates, y, points, check_every=300) or self._fixed(y, z, p, points)
            return rows or self._adaptive(rates, y, points, check_every=3000)

    def _adaptive(self, rates: Rates, y: Array, points: int, check_every: int) -> Rows | None:
        """Integrate with SciPy's adaptive solvers. None if they fail or stall."""
        with stopped():
            from scipy.integrate import LSODA, Radau

        # LSODA is faster, but only Radau retries with a shorter step after a NaN.
        for method in (LSODA, Radau):
            try:
                solver = method(
                    lambda t, y: rates(t, y)[0], 0.0, y, 1.0, rtol=self._tolerance, atol=self._tolerance / 100
                )
                return _run_solver(solver, rates, points, check_every)
            except _Stalled:
                break
            except (ValueError, np.linalg.LinAlgError):
                continue
        return None

    def _fixed(self, start: Array, z0: Array, p: Array, points: int) -> Rows | None:
        """Integrate with fixed steps. None if the results do not converge.

        Where the state slides along a discontinuity, no step passes an error test. Fixed steps chatter about it, and
        approach the sliding motion (Filippov's solution) with an error proportional to their length. They are shortened
        until two successive lengths agree.
        """
        before = np.full((points, len(start)), np.nan)
        algebraics = np.empty((points, len(z0)))
        late_failures = 0
        for steps, tolerance in _REFINEMENTS:
            batches = math.ceil(steps / (_BATCH * points))
            state = np.concatenate(((0.0,), start, z0))
            rows = np.full_like(before, np.nan)
            for i in range(batches * points):
                (state,) = self._batch(state, np.append(p, 1 / (batches * points * _BATCH)))
                if not np.isfinite(state).all():
                    # A failure in the first batch may be the instability of a stiff model, which shorter steps cure. A
                    # later failure has another cause, and the second of those ends the search.
                    rows[:] = np.nan
                    late_failures = late_failures + (i > 0)
                    break
                rows[i // batches] = state[1 : 1 + len(start)]
                algebraics[i // batches] = state[1 + len(start) :]
            size = 1 + np.maximum(np.abs(rows).max(axis=0), np.abs(start))
            if largest((rows - before) / size) < tolerance:
                return rows, algebraics
            if late_failures == 2:
                break
            before = rows
        return None

    @cached_property
    @stopped()
    def _batch(self) -> BufferedFunction:
        """`_BATCH` steps of the classical Runge–Kutta method, as a function of (t, y, z) and (p, step length).

        Each stage updates z by three iterations of Newton's method.
        """
        t, y, z, p = self._arguments
        change = ca.solve(ca.jacobian(self._residual, z), self._residual) if z.numel() else z
        newton = compile_dense("newton", self._arguments, [z - change])
        h = ca.SX.sym("h")
        slope = 0
        total = 0
        guess = z
        for part, weight in ((0, 1), (0.5, 2), (0.5, 2), (1, 1)):
            point = t + part * h, y + part * h * slope
            for _ in range(3 if z.numel() else 0):
                guess = newton(*point, guess, p)
            slope = self._function(*point, guess, p)
            total += weight / 6 * slope
        step = compile_dense("step", [ca.vertcat(t, y, z), ca.vertcat(p, h)], [ca.vertcat(t + h, y + h * total, guess)])
        state = ca.MX.sym("state", step.numel_in(0))
        constants = ca.MX.sym("constants", step.numel_in(1))
        end = step.fold(_BATCH)(state, ca.repmat(constants, 1, _BATCH))
        return BufferedFunction(ca.Function("steps", [state, constants], [end]))


def _run_solver(solver: Any, rates: Rates, points: int, check_every: int) -> Rows:
    """Step one of SciPy's solvers to t = 1. Its progress is checked every ``check_every`` steps."""
    rows: list[tuple[Array, Array]] = []
    steps = 0
    last_checked = 0.0
    while len(rows) < points:
        solver.step()
        if solver.status == "failed" or not np.isfinite(solver.y).all():
            raise ValueError("the step failed")
        while len(rows) < points and (len(rows) + 1) / points <= solver.t:
            t = (len(rows) + 1) / points
            y = solver.dense_output()(t)
            rows.append((y, rates(t, y)[1]))
        steps += 1
        # The step is lost in the round-off of t, before the end has been reached.
        if solver.step_size < 1e-15 * solver.t < 1e-15:
            raise _Stalled
        if steps % check_every == 0:
            # Slow progress is accepted while t still grows tenfold between checks, as it does after a fast transient.
            if solver.t - last_checked < min(check_every / _MAX_STEPS, 10 * last_checked):
                raise _Stalled
            last_checked = solver.t
    return np.array([y for y, _ in rows]), np.array([z for _, z in rows])
