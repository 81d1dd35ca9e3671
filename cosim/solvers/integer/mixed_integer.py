"""The back end for problems with integers: a search chooses them, and a continuous back end solves for the rest.

HiGHS searches a linear problem, and branch and bound any other. Before branch and bound, the continuous back end may
propose integers with a solver of its own, as GEKKO does with APOPT. That proposal only competes with the search's
result, since APOPT can report success at a point that is not a minimum.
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
# The scaled violation up to which a plan is feasible.
_FEASIBLE = 1e-6
# The fractions of the remaining time that a proposal and a search may use. The rest is for the continuous problem.
_PROPOSAL_SHARE = 0.3
_SEARCH_SHARE = 0.8


class MixedInteger(Backend):
    """Wraps a ``continuous`` back end in a search for the integers.

    In the data of a solution, each integer is fixed by equal bounds. The solution is thus that of a continuous
    problem: it has multipliers, and the sensitivity update applies to it.
    """

    @stopped()
    def __init__(self, continuous: Backend) -> None:
        super().__init__(continuous.derivatives, continuous.template, continuous.time_limit)
        self._continuous = continuous
        self._highs = Highs(self.derivatives, self.template) if is_linear(self.problem) else None

    @cached_property
    def _relaxed(self) -> Backend:
        """The solver for the relaxations of branch and bound."""
        return Sqp(self.derivatives, self.template, self.time_limit)

    def solve(self, guess: Point, warm: bool, budget: Budget) -> Solution:
        rows = self.problem.integer_rows
        # If the bounds already fix every integer, there is nothing to search.
        if np.array_equal(guess.data.lower[:, rows], guess.data.upper[:, rows]):
            return self._continuous.solve(guess, warm, budget)
        highs = self._highs
        if highs is None:
            return self._solve_nonlinear(guess, budget)

        def unless_infeasible(failure: SolverFailure) -> Solution | None:
            # HiGHS's tolerances can admit integers with which the continuous problem has no solution.
            if failure.solver == "highs" and failure.infeasible:
                return None
            return self._solve_nonlinear(guess, budget)

        return budget.first_success(lambda: self._solve_linear(highs, guess, budget), unless_infeasible)

    def _solve_linear(self, highs: Highs, guess: Point, budget: Budget) -> Solution:
        """Search with HiGHS. Then choose the integers that only a tie-breaking term determines, by branch and bound."""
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
        """Search by branch and bound, and compare its result with the continuous back end's proposal."""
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
        """Fix each candidate's rounded integers, solve the continuous problem, and return the cheapest result.

        The last candidate is the search's result, unless the search ended in ``failure``. If the search failed or
        was cut short, the rounded guess is a candidate too, and the result has a remark that it is not proven
        optimal.
        """
        searched = None if failure else candidates[-1]
        why_unproven = str(failure) if searched is None else searched.remark
        if why_unproven:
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
                why_unproven = why_unproven or str(error)
                if not _is_feasible(start):
                    continue
                # A feasible plan is worth more than none, though it may lack multipliers.
                solution = Solution(start, candidate.solver)
            if best is None or solution.point.cost < best.point.cost - _TIE * (1 + abs(best.point.cost)):
                best = solution
        if best is None:
            assert failure is not None
            raise failure
        remark = f"the best feasible plan found, not proven optimal: {why_unproven}" if why_unproven else ""
        return Minimum(best.point, best.solver, remark)


def _is_feasible(point: Point) -> bool:
    return point.residual < np.inf and max(largest(point.defect), largest(point.violation())) <= _FEASIBLE
