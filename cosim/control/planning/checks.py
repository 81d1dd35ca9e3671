"""Checks of a converged plan that do not rely on the solver.

A solver sees only the rows that were made of the user's constraints: split into smooth pieces, scaled, and spread over
a scenario tree. `ConstraintCheck` evaluates the user's own expressions, so that a mistake on that way cannot pass for a
solution. `AccuracyCheck` warns if the discretisation is too coarse for the model, and `ScaleCheck` if the states are
far smaller than their scales.
"""

from __future__ import annotations

import contextlib
import warnings

import numpy as np

from ...base.arrays import Array, BufferedFunction
from ...base.errors import NumericalError
from ...base.jit import kernel, warm_up
from ...base.stopwatch import stopped
from ...dynamics.prediction import Predictor
from ...modeling.variables import Layout
from ...problems.stage import StageProblem
from ...problems.transcription import Discretization, Euler
from ...solvers.backend import ACCEPTABLE
from ...solvers.kkt import Point
from ...solvers.safeguards.refinement import rounding
from ..problem.dead_time import DeadTimes
from .instances import Situation

# The largest discretisation error without a warning, as a fraction of the state's movement over the interval.
_LARGEST_ERROR = 0.1
# A state that hardly moves would have a large relative error. So its scaled movement counts as at least the first
# number, and as at least that of any other state, up to the second number.
_LEAST_MOVEMENT = 0.01
_BESIDE_OTHERS = 0.1
# A plan that stays below this fraction of every scale is not resolved by the solvers' tolerances.
_UNRESOLVED = 1e-5


class ScaleCheck:
    """Warns once if all states are so small that the solver's tolerance swamps them, even after refinement.

    ``unsized`` has the indices of the states whose scale is only the default.
    """

    def __init__(self, states: Layout, unsized: Array) -> None:
        self._states = states
        self._unsized = unsized
        self._warned = False

    def check(self, solution: Point) -> None:
        sizes = np.abs(solution.stages[:, : len(self._states)]).max(axis=0)
        if self._warned or not 0 < sizes.max() < _UNRESOLVED:
            return
        if solution.residual < max(sizes.max() / 1000, rounding(solution)):
            return
        self._warned = True
        i = self._unsized[sizes[self._unsized].argmax()]
        warnings.warn(
            f"The state {self._states.labels[i]!r} stays below {sizes[i]:.3g}, and nothing in the model tells that it "
            "is this small, so the moves may be inexact. Give its Var a scale=.",
            RuntimeWarning,
            stacklevel=2,
        )


class AccuracyCheck:
    """Compares a plan's first interval with an accurate integration, and warns once.

    A plan at rest shows nothing, so the check is repeated whenever a plan moves twice as far as any before it.
    """

    def __init__(
        self, predictor: Predictor, problem: StageProblem, method: Discretization, dead_times: DeadTimes
    ) -> None:
        self._predictor = predictor
        self._problem = problem
        self._method = method
        self._dead_times = dead_times
        # A user who chooses a first-order method expects a rough answer, or wants exactly that discrete-time model.
        exempt = predictor.model.period is not None or isinstance(method, Euler) or method.degree == 1
        self._checked_up_to = np.inf if exempt else 0.0
        places = [problem.variables[name] for name in ("interior", "x") if name in problem.variables]
        # The indices of the states at the collocation points and at the stage's end, with a row for each point.
        self._path = np.r_[tuple(places)].reshape(-1, len(predictor.model.states))

    def check(self, situation: Situation, solution: Point) -> None:
        if _largest_movement(solution.arguments, self._problem.nx, self._path) <= 2 * self._checked_up_to:
            return
        states = self._predictor.model.states
        x, z, *_ = situation.estimate
        path = solution.iterate.w[0, self._path]
        movement = np.abs(path - x / states.scale)
        path = path * states.scale
        movement = np.maximum(movement.max(axis=0), _LEAST_MOVEMENT)
        self._checked_up_to = movement.max()
        movement = np.maximum(movement, min(movement.max(), _BESIDE_OTHERS))
        u = self._problem.value(solution.iterate, "u")[0]
        stretches = self._dead_times.held(situation.past, u, solution.data.p[:1, self._problem.parameters["signals"]])
        with stopped(), contextlib.suppress(NumericalError):
            accurate = self._predictor.advance(x, z, stretches, situation.estimate.state_offset)[0]
            share = np.abs(path[-1] - accurate) / np.maximum(movement * states.scale, np.abs(accurate - x))
            i = share.argmax()
            if share[i] > _LARGEST_ERROR:
                self._checked_up_to = np.inf
                self._warn(f"{states.labels[i]!r} is {path[-1, i]:.4g} by the plan, but {accurate[i]:.4g} by the model")

    def _warn(self, difference: str) -> None:
        elements = 4 * getattr(self._method, "elements", 1)
        warnings.warn(
            f"The controller's discretisation is too coarse: after one interval, {difference}. Give it more "
            f"elements, as in discretization=cosim.Collocation(elements={elements}), or a shorter period.",
            RuntimeWarning,
            stacklevel=2,
        )


@kernel
def _largest_movement(arguments: Array, nx: int, path: Array) -> float:
    """The farthest that a scaled state gets from its start in the first stage of a `Point`'s ``arguments``.

    ``path`` has a row for each instant of the stage, with the indices in w of the states at that instant.
    """
    largest = 0.0
    for instant in range(len(path)):
        for i in range(path.shape[1]):
            largest = max(largest, abs(arguments[0, nx + path[instant, i]] - arguments[0, i]))
    return largest


@warm_up
def _warm_up() -> None:
    _largest_movement(np.zeros((1, 2)), 1, np.zeros((1, 1), int))


class ConstraintCheck:
    """For solutions of a ``problem`` with at most so many ``stages``."""

    def __init__(self, problem: StageProblem, stages: int) -> None:
        self._problem = problem
        self._stages = stages
        written = problem.as_written
        if written is not None:
            self._violations = BufferedFunction(written.function, stages)
            self._rows = np.concatenate(written.rows)
            self._starts = np.cumsum([0, *map(len, written.rows[:-1])])

    def check(self, solution: Point, tolerated: float) -> str:
        """Describe the largest violation, or return "" if it is within the solvers' tolerance.

        One that is a larger share of its constraint's scale than is ``tolerated`` raises `NumericalError`.
        """
        written = self._problem.as_written
        if written is None:
            return ""
        data = solution.data
        arguments = [solution.stages, data.p]
        stages = len(data.p)
        if stages < self._stages:
            # The horizon of a batch has shrunk.
            arguments = [np.resize(rows, (self._stages, rows.shape[1])) for rows in arguments]
        violations = self._violations.first(*arguments)[:stages]
        if violations.max() <= ACCEPTABLE:
            return ""
        # Rows are left without a bound where they are not imposed: before a move can reach them, or before the end.
        imposed = np.logical_and.reduceat(np.isfinite(data.upper[:, self._rows]), self._starts, axis=1)
        violations = np.where(imposed, violations, 0.0)
        stage, i = divmod(int(violations.argmax()), violations.shape[1])
        share = violations[stage, i]
        if share <= ACCEPTABLE:
            return ""
        amount = "has no value" if np.isnan(share) else f"is violated by {share * written.scale[i]:.4g}"
        description = f"{written.labels[i]} {amount}{self._problem.locate(stage, stages)}"
        if not share <= tolerated:
            raise NumericalError(f"the solver's plan was rejected, since {description}")
        return f"relaxed: {description}"
