"""One problem with its chosen back end: solves, sensitivity updates and warm starts.

`Solver.solve` makes these attempts in turn, under one deadline, until one succeeds:

1. The problem as posed, from the guess.
2. The same from a perturbed guess, if a constraint's gradient vanishes at the guess (`minimise`).
3. The problem with its bounds widened to admit the plan of least violation, if that violation is tolerated. If
   nothing need be violated, this is a restart from a feasible point.
4. The same with slightly wider bounds.
5. The plan of least violation itself, whose cost is not minimised.

A limit on the iterations applies to all attempts together. Its last iterate is then returned as a truncated answer.

Each of the first four calls the back end, which has its own fallbacks:

- `Sqp`: full Newton steps, then `Ipopt`.
- `Ipopt`: a warm start, then a cold start.
- `Gekko`: a tight tolerance, then a loose one, or `Ipopt` if it stopped far from feasibility or cannot run.
- `MixedInteger`: HiGHS for a linear problem, then branch and bound.

`Ipopt` and `Gekko` also try again if other equalities turn out to be redundant than they assumed
(`RedundantEqualities`). `TreeSolver` differs from `Solver` only in how it shifts a warm start.
"""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..base import errors
from ..base.errors import NumericalError
from ..base.jit import compile_kernels
from ..base.stopwatch import stopped
from ..problems.stage import Data, StageProblem
from ..problems.tree import ScenarioTree
from .backend import TOLERANCE, Backend, Budget, IterationLimit, SolverFailure
from .gekko.backend import Gekko
from .integer.mixed_integer import MixedInteger
from .ipopt import Ipopt
from .kkt import Derivatives, Point
from .path_following import FollowedPath, PathFollowing, follow
from .qp.linearization import InfeasibleQP, Linearization
from .safeguards.least_violation import ROUNDING, LeastViolation, Violation, diagnose
from .safeguards.second_order import minimise
from .sqp import Sqp

BACKENDS: dict[str, type[Backend]] = {"gekko": Gekko, "ipopt": Ipopt, "sqp": Sqp}
DEFAULT_TIME_LIMIT = 600.0
# The margins by which relaxed bounds exceed the least violation: first a negligible one, then one that leaves any
# solver an interior to work in.
_MARGINS = (1e-8, 1e-5)

# Two KKT residuals count as equal if they differ by less than this fraction.
_TIE = 1e-4


@dataclass
class Answer:
    """The result of `Solver.solve`: a solution, and the name of the solver that found it.

    ``relaxed`` is None if the problem was solved as posed. Otherwise it says which constraint was relaxed, or is
    empty if that was only by round-off. ``remark`` is as in `Solution`. ``iterations`` is the total of all attempts,
    failed ones included. For HiGHS it counts the nodes of the search. A ``truncated`` point is no solution, but the
    iterate at which the limit on iterations was reached.
    """

    point: Point
    solver: str
    remark: str = ""
    relaxed: str | None = None
    iterations: int = 0
    truncated: bool = False


class Solver:
    """Solves the instances of one problem on the ``backend`` of that name, each within ``time_limit`` seconds.

    ``template`` is the data of one instance, as for `Backend`. The derivatives are compiled here, before any solve.
    """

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
        """Return the chosen back end and an SQP back end. With integers, both are the same mixed-integer search."""
        backend = self._continuous(template)
        if self.problem.integers.size:
            search = MixedInteger(backend)
            return search, search
        if isinstance(backend, Sqp):
            return backend, backend
        return backend, Sqp(self.derivatives, template, backend.time_limit)

    def solve(
        self,
        guess: Point,
        warm: bool = False,
        tolerated: float = ROUNDING,
        doubtful: bool = False,
        sqp: bool = False,
        budget: Budget | None = None,
        max_iterations: int | None = None,
    ) -> Answer:
        """Solve the instance ``guess.data``, or raise a `SolverFailure`, for which `explain` gives the cause.

        Parameters
        ----------
        guess : Point
            The starting point, with the data to solve for.
        warm : bool
            Whether the guess is close to the solution and has multipliers.
        tolerated : float
            The largest scaled violation by which the constraints of an infeasible problem may be relaxed.
        doubtful : bool
            Whether the problem is likely to be infeasible. Its least violation is then found first, since a solver
            takes long to prove infeasibility.
        sqp : bool
            Whether to use SQP in place of the chosen back end, for the problem as posed.
        budget : Budget, optional
            The deadline of a larger solve that this one is part of. By default the time limit starts now.
        max_iterations : int, optional
            Stop after so many iterations of all attempts together. Not for a problem with integers.
        """
        budget = budget or Budget(self._time_limit)
        before = budget.iterations
        if max_iterations is not None:
            budget.limit_iterations(max_iterations)
        try:
            try:
                answer = self._solve(guess, warm, tolerated, doubtful, sqp, budget)
            except IterationLimit as stop:
                point = self.derivatives.point(stop.iterate, guess.data)
                if not np.isfinite(point.residual):
                    raise SolverFailure("the problem has no finite value at its last iterate", stop.solver) from None
                answer = Answer(point, stop.solver, f"truncated at max_iterations={max_iterations}", truncated=True)
        except NumericalError as failure:
            failure.iterations = budget.iterations - before
            raise
        answer.iterations = budget.iterations - before
        return answer

    def _solve(self, guess: Point, warm: bool, tolerated: float, doubtful: bool, sqp: bool, budget: Budget) -> Answer:
        if not guess.has_finite_data():
            raise SolverFailure("its data are not finite", "the solve")
        if len(guess.data.p) != len(self._backend.template.p):
            # The horizon has shrunk, as it does towards the end of a batch process.
            with stopped():
                self._backend, self._sqp = self._build(guess.data)
        violation = self._find_violation(guess, budget) if doubtful else None

        def as_posed() -> Answer:
            if violation is not None and violation.size > TOLERANCE / 10:
                raise SolverFailure("it found no feasible plan", "ipopt")
            return Answer(*minimise(self._sqp if sqp else self._backend, guess, warm, budget))

        def relaxed(failure: SolverFailure) -> Answer | None:
            try:
                least = violation or self._find_violation(guess, budget)
            except IterationLimit:
                # A problem that has been found infeasible stays a failure, unless any violation is tolerated.
                if failure.infeasible and tolerated < np.inf:
                    return None
                raise
            failure.diagnose = lambda: diagnose(self.problem, guess, least)
            return self._solve_relaxed(least, budget) if least is not None and least.size <= tolerated else None

        return budget.first_success(as_posed, relaxed)

    def _find_violation(self, guess: Point, budget: Budget) -> Violation | None:
        """The plan of least violation, or None if the search for it fails."""
        try:
            return self._least_violation.find(guess, guess.data, budget)
        except NumericalError:
            return None

    def _solve_relaxed(self, violation: Violation, budget: Budget) -> Answer | None:
        """The best plan among those that violate the constraints no more than ``violation`` does.

        These are attempts 3 to 5. If nothing is violated, only the first applies, and the result is None if it
        fails.
        """
        relaxed = _relaxation_note(violation)
        for margin in _MARGINS:
            guess = self.derivatives.point(violation.iterate, violation.widened(margin))
            with contextlib.suppress(SolverFailure):
                return Answer(*minimise(self._backend, guess, False, budget), relaxed=relaxed)
            if not relaxed:
                return None
        guess = self.derivatives.point(guess.iterate, self.problem.with_integers(guess.data, guess.iterate.w))
        return Answer(guess, "ipopt", relaxed=f"{relaxed}, and the cost is not minimised")

    def follow(
        self, options: PathFollowing, start: Linearization, goal: Data, tolerated: float, budget: Budget | None = None
    ) -> tuple[FollowedPath, str | None]:
        """Update the solution at ``start`` to the data ``goal`` by path following. Integers keep their values.

        If the update is infeasible, the bounds are widened by the linearised problem's least violation, and a single
        step is taken. Raises `InfeasibleQP` if that violation exceeds ``tolerated``. Returns the path, and a note
        like `Answer.relaxed`. The path's ``solves``, or an error's ``iterations``, count every QP that was tried,
        and the search for the least violation as one. Only the deadline of a given ``budget`` is shared.
        """
        if self.problem.integers.size:
            goal = self.problem.with_integers(goal, start.point.iterate.w)
        budget = Budget(self._time_limit) if budget is None else budget.same_deadline()
        try:
            return self._follow(options, start, goal, tolerated, budget)
        except NumericalError as error:
            error.iterations = budget.iterations
            raise

    def _follow(
        self, options: PathFollowing, start: Linearization, goal: Data, tolerated: float, budget: Budget
    ) -> tuple[FollowedPath, str | None]:
        try:
            return follow(options, start, goal, budget), None
        except InfeasibleQP as failure:
            budget.iterations += 1
            try:
                violation = self._least_linear_violation.find(start.point, goal, budget.same_deadline())
            except NumericalError:
                budget.require_time("the update")
                raise failure from None
            if violation.size > tolerated:
                raise InfeasibleQP(f"{failure}: at best, {violation.describe()}") from None
            for margin in _MARGINS:
                widened = violation.widened(margin)
                with contextlib.suppress(InfeasibleQP):
                    path = follow(PathFollowing(), self._full_qp(start, widened), widened, budget)
                    return path._replace(solves=budget.iterations), _relaxation_note(violation)
            raise

    def _full_qp(self, start: Linearization, widened: Data) -> Linearization:
        """The predictor-corrector's QP at the point of ``start``, since only that has all the ``widened`` bounds."""
        point = start.point
        data = point.data
        # A QP holds the equalities of its own point, so one that has been widened must be an inequality there too.
        opened = (data.lower == data.upper) & (widened.lower < widened.upper)
        if opened.any():
            lower = np.where(opened, widened.lower, data.lower)
            upper = np.where(opened, widened.upper, data.upper)
            point = self.derivatives.point(point.iterate, data._replace(lower=lower, upper=upper))
        elif start.method == "predictor-corrector":
            return start
        return Linearization(self.derivatives, point)

    def advance(self, previous: Point, data: Data, by: int) -> Point:
        """A warm start for ``data``, from the solution of ``by`` stages earlier.

        A transient moves forward with time, but the approach to a terminal constraint stays at the end of the
        horizon. So three guesses compete: with the first half of the stages shifted, with all, and with none. The
        one with the lowest KKT residual is returned.
        """
        n = len(data.p)
        # Each pair is (by, until), as in `evaluate_point`. The stages from ``until`` on stay aligned with the end of
        # the horizon, which also suits a horizon that has shrunk.
        shifts = ((by, n // 2), (by, n + by), (by, 0)) if by else ((0, n),)
        return self.derivatives.best_shift(previous.arguments, data, shifts, TOLERANCE)


def _relaxation_note(violation: Violation) -> str:
    """The text of `Answer.relaxed` for a violation."""
    return f"relaxed: {violation.describe()}" if violation.size > ROUNDING else ""


class TreeSolver(Solver):
    """A solver for a problem whose stages are the edges of a scenario tree."""

    def __init__(self, tree: ScenarioTree, template: Data, backend: str, time_limit: float) -> None:
        super().__init__(tree.problem, template, backend, time_limit)
        self._tree = tree

    def advance(self, previous: Point, data: Data, by: int) -> Point:
        """A warm start: the previous solution either shifted or as it is, whichever has the lower KKT residual.

        A transient moves forward with time, but the branching of the scenarios stays at the root, so either can be
        the better guess.
        """
        iterate = previous.iterate
        guesses = [self.derivatives.point(self._tree.shifted(iterate, data, n), data) for n in dict.fromkeys((0, by))]
        unshifted = guesses[0]
        shifted = guesses[-1]
        # Their residuals are often equal. Round-off must not choose then, since a real-time iteration keeps the guess.
        return shifted if shifted.residual < (1 - _TIE) * unshifted.residual else unshifted
