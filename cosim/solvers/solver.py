"""One problem with its chosen back end: guesses, warm starts and explanations of failure."""

from __future__ import annotations

import contextlib
from functools import partial
from typing import NamedTuple

import numpy as np

from ..base import errors
from ..base.errors import NumericalError
from ..base.jit import compile_kernels
from ..base.stopwatch import stopped
from ..problems.stage import Data, Iterate, StageProblem
from ..problems.tree import ScenarioTree
from .backend import TOLERANCE, Backend, Budget, SolverFailure
from .gekko.backend import Gekko
from .integer.mixed_integer import MixedInteger
from .ipopt import Ipopt
from .kkt import Derivatives, Point
from .path_following import Path, PathFollowing, follow
from .qp.linearization import InfeasibleQP, Linearization
from .safeguards.least_violation import ROUNDING, LeastViolation, Violation, diagnose
from .safeguards.second_order import minimise
from .sqp import Sqp

BACKENDS: dict[str, type[Backend]] = {"gekko": Gekko, "ipopt": Ipopt, "sqp": Sqp}
DEFAULT_TIME_LIMIT = 600.0
# How far beyond the least violation bounds are moved: first hardly at all, then enough for any solver.
_ROOM = (1e-8, 1e-5)


class Answer(NamedTuple):
    """A solution, and the solver that found it.

    ``relaxed`` is None if the problem was solved as posed. Otherwise it says which constraint had to give way, or
    is empty if that was only by a rounding error. ``remark`` is as in `Solution`. ``iterations`` counts those of
    all attempts, failed ones too; of HiGHS, it counts the nodes.
    """

    point: Point
    solver: str
    remark: str = ""
    relaxed: str | None = None
    iterations: int = 0


class Solver:
    def __init__(
        self, problem: StageProblem, template: Data, backend: str, time_limit: float = DEFAULT_TIME_LIMIT
    ) -> None:
        errors.choice("solver", backend, BACKENDS)
        compile_kernels()
        self.problem = problem
        self._time_limit = time_limit
        self.derivatives = Derivatives(problem)
        self.derivatives.compile()
        self._continuous = partial(BACKENDS[backend], self.derivatives, time_limit=time_limit)
        self._backend, self._sqp = self._build(template)
        self._least_violation = LeastViolation(problem, time_limit)
        self._least_linear_violation = LeastViolation(problem, time_limit, linearised=True)

    def _build(self, template: Data) -> tuple[Backend, Backend]:
        """The chosen back end, and the one that begins with Newton steps, if there are no integers."""
        backend = self._continuous(template)
        if self.problem.integers.size:
            search = MixedInteger(backend)
            return search, search
        return backend, backend if isinstance(backend, Sqp) else Sqp(self.derivatives, template, backend.time_limit)

    def solve(
        self,
        guess: Point,
        warm: bool = False,
        tolerated: float = ROUNDING,
        doubtful: bool = False,
        sqp: bool = False,
        budget: Budget | None = None,
    ) -> Answer:
        """Solve for ``guess.data``, or for the least violation of it if that is at most ``tolerated``.

        Proving a problem infeasible takes a solver long, so for a ``doubtful`` one the least violation is found
        first. A `SolverFailure` can be asked to explain itself. With ``sqp``, that solves in place of the back end.
        All attempts share one time limit: that of the ``budget``, if this solve is part of a larger one.
        """
        budget = budget or Budget(self._time_limit)
        before = budget.iterations
        try:
            answer = self._solve(guess, warm, tolerated, doubtful, sqp, budget)
        except SolverFailure as failure:
            failure.iterations = budget.iterations - before
            raise
        return answer._replace(iterations=budget.iterations - before)

    def _solve(self, guess: Point, warm: bool, tolerated: float, doubtful: bool, sqp: bool, budget: Budget) -> Answer:
        if not np.isfinite(guess.data.p.sum() + guess.data.x0.sum()):
            raise SolverFailure("its data are not finite", "the solve")
        if len(guess.data.p) != len(self._backend.template.p):
            # The horizon of a batch has shrunk.
            with stopped():
                self._backend, self._sqp = self._build(guess.data)
        violation = self._violation(guess, budget) if doubtful else None

        def as_posed() -> Answer:
            if violation is not None and violation.size > TOLERANCE / 10:
                raise SolverFailure("it found no feasible plan", "ipopt")
            return Answer(*minimise(self._sqp if sqp else self._backend, guess, warm, budget))

        def relaxed(failure: SolverFailure) -> Answer | None:
            least = violation or self._violation(guess, budget)
            failure.diagnose = lambda: diagnose(self.problem, guess, least)
            return self._within(least, budget) if least is not None and least.size <= tolerated else None

        return budget.first_success(as_posed, relaxed)

    def _violation(self, guess: Point, budget: Budget) -> Violation | None:
        try:
            return self._least_violation.find(guess, guess.data, budget)
        except NumericalError:
            return None

    def _within(self, violation: Violation, budget: Budget) -> Answer | None:
        """The best plan that violates no more. If nothing is violated, this is a new start from a feasible point."""
        relaxed = _note(violation)
        for room in _ROOM if relaxed else _ROOM[:1]:
            guess = self.derivatives.point(violation.iterate, violation.widened(room))
            with contextlib.suppress(SolverFailure):
                return Answer(*minimise(self._backend, guess, False, budget), relaxed=relaxed)
        guess = self.derivatives.point(guess.iterate, self.problem.with_integers(guess.data, guess.iterate.w))
        return Answer(guess, "ipopt", relaxed=f"{relaxed}, and the cost is not minimised") if relaxed else None

    def follow(
        self, options: PathFollowing, start: Linearization, goal: Data, tolerated: float
    ) -> tuple[Path, str | None]:
        """The sensitivity update, or else one step to the linearised problem's least violation, as in `Answer`.

        The integers stay as they are at the start.
        """
        goal = self.problem.with_integers(goal, start.point.iterate.w)
        try:
            return follow(options, start, goal), None
        except InfeasibleQP as failure:
            try:
                violation = self._least_linear_violation.find(start.point, goal, Budget(self._time_limit))
            except NumericalError:
                raise failure from None
            if violation.size > tolerated:
                raise InfeasibleQP(f"{failure}: at best, {violation.describe()}") from None
            whole = start if start.method == "predictor-corrector" else Linearization(self.derivatives, start.point)
            for room in _ROOM:
                with contextlib.suppress(InfeasibleQP):
                    return follow(PathFollowing(), whole, violation.widened(room)), _note(violation)
            raise

    def advance(self, previous: Iterate, data: Data, by: int) -> Point:
        """The best guess from the solution of ``by`` stages earlier.

        A transient moves with time, but the approach to a terminal condition stays at the horizon's end. So
        all stages are shifted, or the first half, or none, whichever is nearest to a solution.
        """
        n = len(data.p)
        # A plan that lost its first stages is still aligned with the horizon's end.
        shifts = ((by, n // 2), (by, n + by), (by, 0)) if by else ((0, n),)
        return self.derivatives.best_shift(previous, data, shifts, TOLERANCE)


def _note(violation: Violation) -> str:
    return f"relaxed: {violation.describe()}" if violation.size > ROUNDING else ""


# Residuals that differ by a smaller share than this count as equal.
_TIE = 1e-4


class TreeSolver(Solver):
    def __init__(self, tree: ScenarioTree, template: Data, backend: str, time_limit: float) -> None:
        super().__init__(tree.problem, template, backend, time_limit)
        self._tree = tree

    def advance(self, previous: Iterate, data: Data, by: int) -> Point:
        """A transient moves with time, but the fan of scenarios stays at the root. The nearer guess is taken."""
        guesses = [self.derivatives.point(self._tree.shifted(previous, data, n), data) for n in dict.fromkeys((0, by))]
        unshifted = guesses[0]
        shifted = guesses[-1]
        # Their residuals are often equal. Round-off must not choose then, since a real-time iteration keeps the guess.
        return shifted if shifted.residual < (1 - _TIE) * unshifted.residual else unshifted
