"""Problems with integers: a search chooses them, and an ordinary back end solves and checks what is left.

HiGHS searches a linear problem. Any other goes to branch and bound, and first to the back end's own search if it has
one. That one's proposal never stands alone, since APOPT can report success at a point that is no minimum.
"""

from __future__ import annotations

import contextlib
from functools import cached_property

import numpy as np

from ...base.arrays import largest
from ...base.stopwatch import stopped
from ..backend import Backend, Budget, Minimum, Solution, SolverFailure
from ..kkt import Point
from ..safeguards.second_order import minimise
from ..sqp import Sqp
from .branch_and_bound import branch_and_bound
from .highs import Highs, is_linear

# Scaled costs that differ by less than this are equal, and the earlier candidate is kept.
_TIE = 1e-7
_FEASIBLE = 1e-6
# Shares of the time that is left. What a search leaves is for the continuous problem.
_PROPOSAL_SHARE = 0.3
_SEARCH_SHARE = 0.8


class MixedInteger(Backend):
    """The data of a solution hold its integers by equal bounds, so it has multipliers and can be updated."""

    @stopped()
    def __init__(self, continuous: Backend) -> None:
        super().__init__(continuous.derivatives, continuous.template, continuous.time_limit)
        self._continuous = continuous
        self._highs = Highs(self.derivatives, self.template) if is_linear(self.problem) else None

    @cached_property
    def _relaxed(self) -> Backend:
        return Sqp(self.derivatives, self.template, self.time_limit)

    def solve(self, guess: Point, warm: bool, budget: Budget) -> Solution:
        rows = self.problem.integer_rows
        if np.array_equal(guess.data.lower[:, rows], guess.data.upper[:, rows]):
            return self._continuous.solve(guess, warm, budget)
        if (highs := self._highs) is None:
            return self._solve_nonlinear(guess, budget)

        def unless_infeasible(failure: SolverFailure) -> Solution | None:
            # HiGHS's tolerances can admit integers with which the continuous problem has no solution.
            if failure.solver == "highs" and failure.infeasible:
                return None
            return self._solve_nonlinear(guess, budget)

        return budget.first_success(lambda: self._solve_linear(highs, guess, budget), unless_infeasible)

    def _solve_linear(self, highs: Highs, guess: Point, budget: Budget) -> Solution:
        try:
            with budget.share(_SEARCH_SHARE):
                found = highs.search(guess, budget)
        except SolverFailure as failure:
            if not failure.timed_out:
                raise
            return self._best([], guess, budget, failure)
        tied = highs.tied(guess.data)
        if tied.any():
            rows = self.problem.integer_rows
            data = self.problem.with_integers(guess.data, found.point.iterate.w)
            data.lower[:, rows] = np.where(tied, guess.data.lower[:, rows], data.lower[:, rows])
            data.upper[:, rows] = np.where(tied, guess.data.upper[:, rows], data.upper[:, rows])
            start = self.derivatives.point(found.point.iterate, data)
            # If this fails, the plan is as good, and only its unused moves are arbitrary.
            with contextlib.suppress(SolverFailure), budget.share(_SEARCH_SHARE):
                found = found._replace(point=branch_and_bound(self._relaxed, start, budget).point)
        return self._best([found], guess, budget)

    def _solve_nonlinear(self, guess: Point, budget: Budget) -> Solution:
        with budget.share(_PROPOSAL_SHARE):
            proposal = self._continuous.propose_integers(guess, budget)
        proposals = [] if proposal is None else [proposal]
        try:
            with budget.share(_SEARCH_SHARE):
                found = branch_and_bound(self._relaxed, guess, budget)
        except SolverFailure as failure:
            if failure.timed_out and failure.point is not None:
                proposals.append(Solution(failure.point, "rounding"))
            return self._best(proposals, guess, budget, failure)
        return self._best([*proposals, found], guess, budget)

    def _best(
        self, candidates: list[Solution], guess: Point, budget: Budget, failure: SolverFailure | None = None
    ) -> Solution:
        """The cheapest of the candidates, each with its continuous problem solved.

        The last one is the search's, unless that ended in a ``failure``. If it is in doubt, the guess competes too.
        """
        searched = None if failure else candidates[-1]
        doubt = str(failure) if searched is None else searched.remark
        if doubt:
            candidates = [*candidates, Solution(guess, "rounding")]
        best = None
        tried = set()
        for candidate in candidates:
            data = self.problem.with_integers(guess.data, candidate.point.iterate.w)
            # Adding zero turns −0 into 0.
            integers = (data.lower[:, self.problem.integer_rows] + 0.0).tobytes()
            if integers in tried:
                continue
            start = self.derivatives.point(candidate.point.iterate, data)
            try:
                solution = minimise(self._continuous, start, False, budget)
                solution = Solution(solution.point, f"{candidate.solver} + {solution.solver}")
                tried.add(integers)
            except SolverFailure as error:
                failure = failure or error
                if not error.timed_out and candidate is not searched:
                    continue
                doubt = doubt or str(error)
                if not _is_feasible(start):
                    continue
                # A feasible plan is worth more than none, though it may lack multipliers.
                solution = Solution(start, candidate.solver)
            if best is None or solution.point.cost < best.point.cost - _TIE * (1 + abs(best.point.cost)):
                best = solution
        if best is None:
            assert failure is not None
            raise failure
        return Minimum(best.point, best.solver, doubt and f"the best feasible plan found, not proven optimal: {doubt}")


def _is_feasible(point: Point) -> bool:
    return point.residual < np.inf and max(largest(point.defect), largest(point.violation())) <= _FEASIBLE
