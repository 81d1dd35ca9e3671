"""The results of a planner.

A `Plan` has the moves in the user's units, and a `ProblemResult` for each of the target and horizon problems, in the
solver's scaled variables. A `Prepared` plan also has the factorised QPs from which an update starts.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.errors import NumericalError
from ...base.jit import kernel, warm_up
from ...problems.stage import Data, Iterate
from ...solvers.kkt import Point
from ...solvers.path_following import PathFollowing
from ...solvers.qp.linearization import Linearization, QPStep
from ...solvers.safeguards.real_time import makes_progress
from ...solvers.solver import Solver

# From a problem's derivatives and a point, the QP that an update solves.
Lineariser = Callable[[Any, Point], Linearization]


class ProblemResult:
    """The solution or the update of one problem.

    ``source`` is a solver's point, or an update's QP step. Of a step, only the ``free`` variables, such as the inputs,
    are computed at once, so that the move can be sent sooner. The states and multipliers follow on demand. ``origin``
    is the point that an update started from. ``relaxed``, ``remark``, ``iterations`` and ``truncated`` are as in
    `Answer`.
    """

    def __init__(
        self,
        solver: Solver,
        data: Data,
        source: Point | QPStep,
        relaxed: str | None = None,
        origin: Point | None = None,
        remark: str = "",
        iterations: int = 0,
        truncated: bool = False,
    ) -> None:
        self.data = data
        self.relaxed = relaxed
        self.iterations = iterations
        self.truncated = truncated
        self._solver = solver
        self._source = source
        self._origin = origin
        problem = solver.problem
        if isinstance(source, QPStep):
            self.free = source.free
        else:
            self.free = source.arguments[:, problem.nx : problem.nx + problem.nu].copy()
        self.remark = remark
        self.integers = problem.integers
        if self.integers.size:
            # Adding zero turns −0 into 0.
            self.free[:, self.integers] = np.rint(self.free[:, self.integers]) + 0.0

    def __getitem__(self, name: str) -> Array:
        """A block of the free variables, in the user's units."""
        place = self._solver.problem.variables[name]
        return self.free[:, place] * self._solver.problem.scale[place]

    @property
    def iterate(self) -> Iterate:
        return self._source.iterate

    @property
    def states(self) -> Array:
        """The model's states at the start and after each stage, in the user's units."""
        problem = self._solver.problem
        after = problem.value(self.iterate, "x")
        return np.vstack((self.data.x0[: after.shape[1]] * problem.scale[problem.variables["x"]], after))

    @property
    def point(self) -> Point:
        if isinstance(self._source, QPStep):
            self._source = self._source.point(self.data)
        return self._source

    def made_progress(self) -> bool:
        """False for an update that lowered neither the KKT residual nor the merit function."""
        return self._origin is None or makes_progress(self._solver.derivatives, self._origin, self.point)


class Plan(NamedTuple):
    """The ``moves`` over the horizon, one row each, and the results that they come from.

    ``solver`` names what computed the plan, and ``remark`` is for the job's message. A plan is ``broken`` once an
    update has failed, so that a real-time iteration restarts with a full solve. Of a scenario tree, the moves and the
    states are the first scenario's.
    """

    moves: Array
    target: ProblemResult | None
    horizon: ProblemResult
    solver: str
    remark: str = ""
    broken: bool = False

    @property
    def states(self) -> Array:
        """The predicted states, from the one that the plan starts at: a row more than ``moves``."""
        return self.horizon.states[: len(self.moves) + 1]

    @property
    def results(self) -> tuple[ProblemResult, ...]:
        return (self.horizon,) if self.target is None else (self.target, self.horizon)

    @property
    def relaxed(self) -> bool:
        """Whether this is the least violation of an infeasible problem."""
        return bool(self.horizon.relaxed or (self.target is not None and self.target.relaxed))

    @property
    def truncated(self) -> bool:
        """Whether ``max_iterations`` stopped the solve of this plan, or of the plan that this one is an update of."""
        return self.horizon.truncated

    @property
    def note(self) -> str:
        """All remarks and relaxations, as one message."""
        notes: list[str | None] = [self.remark]
        for result in self.results:
            notes += [result.relaxed, result.remark]
        return "; ".join(filter(None, notes))

    def as_broken(self) -> Plan:
        return self._replace(broken=True)

    def worth_iterating(self) -> bool:
        """Whether a real-time iteration can go on from this plan."""
        return not self.broken and (self.target is None or self.target.made_progress()) and self.horizon.made_progress()

    def residual(self) -> float:
        """The larger of the two problems' scaled KKT residuals."""
        return max(self.horizon.point.residual, 0.0 if self.target is None else self.target.point.residual)


class Prepared(NamedTuple):
    """A plan, factorised for updates. ``tails`` holds the horizon problem by the number of stages left out."""

    plan: Plan
    target: Linearization | None
    tails: dict[int, Linearization]
    options: PathFollowing
    linearise: Lineariser | None


def moves(free: Array, ranges: Array) -> Array:
    """The inputs in the user's units, clipped to their bounds. They are the first columns of the scaled ``free``.

    ``ranges`` has three rows: the inputs' scales, lower bounds and upper bounds.
    """
    result = np.empty((len(free), ranges.shape[1]))
    if not _unscale(free, ranges, result):
        raise NumericalError("the plan is not finite")
    return result


@kernel
def _unscale(free: Array, ranges: Array, result: Array) -> bool:
    """result = clip(free × scale, lower, upper). Returns false if an input is not finite."""
    for k in range(result.shape[0]):
        for i in range(result.shape[1]):
            if not np.isfinite(free[k, i]):
                return False
            result[k, i] = min(max(free[k, i] * ranges[0, i], ranges[1, i]), ranges[2, i])
    return True


@warm_up
def _warm_up() -> None:
    moves(np.zeros((1, 1)), np.ones((3, 1)))
