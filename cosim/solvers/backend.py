"""What all solvers have in common."""

from __future__ import annotations

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from ..base import stopwatch
from ..base.arrays import largest
from ..base.errors import NumericalError
from ..problems.stage import Data, Iterate
from .kkt import Derivatives, Point
from .qp.linearization import Linearization

# Scaled KKT residuals: what solvers aim for, and the worst that is accepted from any of them.
TOLERANCE = 1e-8
ACCEPTABLE = 1e-4
_NEGLIGIBLE = 1e-7

T = TypeVar("T")


class Solution(NamedTuple):
    """A point that meets the KKT conditions, and the solver that really found it.

    A ``remark`` says why its integers may not be the best.
    """

    point: Point
    solver: str
    remark: str = ""


class Minimum(Solution):
    """A solution at which the solver has already seen the second-order conditions hold."""


class Budget:
    """The deadline that all attempts of one solve share, and the count of their ``iterations``."""

    def __init__(self, time_limit: float) -> None:
        self.iterations = 0
        self._time_limit = time_limit
        self._deadline = stopwatch.seconds() + time_limit

    @property
    def left(self) -> float:
        """The seconds until the deadline."""
        return max(self._deadline - stopwatch.seconds(), 0.0)

    @property
    def reason(self) -> str:
        return f"the time limit of {self._time_limit:g} s has passed"

    def overdue(self, solver: str, point: Point | None = None) -> SolverFailure:
        return SolverFailure(self.reason, solver, timed_out=True, point=point)

    def require_time(self, solver: str) -> None:
        if not self.left:
            raise self.overdue(solver)

    @contextlib.contextmanager
    def share(self, fraction: float) -> Iterator[None]:
        """The block may use only this fraction of the time that is left."""
        deadline = self._deadline
        self._deadline -= (1 - fraction) * self.left
        try:
            yield
        finally:
            self._deadline = deadline

    def first_success(self, attempt: Callable[[], T], *retries: Callable[[SolverFailure], T | None]) -> T:
        """The result of the first attempt that succeeds, or else the last failure. None follows a time-out.

        A retry is given the latest failure, and returns None if it is no remedy for that.
        """
        try:
            return attempt()
        except SolverFailure as error:
            failure = error
        for retry in retries:
            if failure.timed_out:
                break
            try:
                if (result := retry(failure)) is not None:
                    return result
            except SolverFailure as error:
                failure = error
        raise failure


class Backend(ABC):
    """Solves instances of one problem. ``template`` shows which rows are bounded at which stages.

    No solve's `Budget` is longer than ``time_limit``.
    """

    def __init__(self, derivatives: Derivatives, template: Data, time_limit: float) -> None:
        self.derivatives, self.problem = derivatives, derivatives.problem
        self.template, self.time_limit = template, time_limit

    @abstractmethod
    def solve(self, guess: Point, warm: bool, budget: Budget) -> Solution:
        """Solve for ``guess.data``, or raise `NumericalError`. A ``warm`` guess is near, with multipliers."""

    def propose_integers(self, guess: Point, budget: Budget) -> Solution | None:
        """The unchecked answer of the back end's own integer search, if it has one that succeeds."""
        return None

    def checked(self, iterate: Iterate, data: Data, solver: str) -> Solution:
        """A solver's word is not enough: the KKT conditions decide."""
        point = self.derivatives.point(iterate, data)
        if point.residual <= ACCEPTABLE:
            return Solution(point, solver)
        # Large weights or values magnify rounding, above all that of GEKKO's 11 digits. Such a point is a solution
        # if a Newton step hardly moves it.
        with contextlib.suppress(NumericalError):
            step = Linearization(self.derivatives, point).step(data)
            if step.exact and largest((step.iterate.w - iterate.w) / (1 + np.abs(iterate.w))) < _NEGLIGIBLE:
                return Solution(self.derivatives.point(step.iterate, data), solver)
        raise SolverFailure(f"its answer has a KKT residual of {point.residual:.1e}", solver, point=point)


class SolverFailure(NumericalError):
    """A solve that gave no solution. With ``timed_out``, the problem itself may be sound.

    ``point`` is where the solver stopped, if that is known. `Solver.solve` sets the ``iterations`` of all attempts.
    """

    def __init__(self, reason: str, solver: str, timed_out: bool = False, point: Point | None = None) -> None:
        super().__init__(f"{solver} failed: {reason}")
        self.solver, self.timed_out, self.point = solver, timed_out, point
        self.infeasible = "infeasib" in reason
        self.iterations = 0
        # Finding the cause takes a solve of its own, so it waits until someone asks.
        self.diagnose: Callable[[], str] = str


def explain(error: NumericalError) -> str:
    """The error's message, with a diagnosis if a solve has failed."""
    return f"{error}. {error.diagnose()}".strip() if isinstance(error, SolverFailure) else f"{error}."
