"""What all solvers have in common.

A `Backend` returns a `Solution`, which it has checked against the KKT conditions, or raises a `SolverFailure`. A
solve may take several attempts. They share a `Budget`, which holds their deadline and runs them in turn.
"""

from __future__ import annotations

import contextlib
import sys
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

# The scaled KKT residual that the solvers aim for, and the largest that is accepted from any of them.
TOLERANCE = 1e-8
ACCEPTABLE = 1e-4
# A Newton step that changes no variable by more than this relative amount confirms a solution.
_NEGLIGIBLE = 1e-7

T = TypeVar("T")


class Solution(NamedTuple):
    """A point that meets the KKT conditions, and the name of the solver that found it, which may be a fallback.

    ``remark`` is empty, unless an integer search could not prove the point optimal. Then it says why.
    """

    point: Point
    solver: str
    remark: str = ""


class Minimum(Solution):
    """A solution that needs no further test of the second-order conditions, because its solver has made one."""


class IterationLimit(Exception):
    """A solve has used all the iterations that its `Budget` allows, and ``solver`` has stopped at ``iterate``.

    This is no `SolverFailure`, so that no other attempt follows. ``residual`` is the KKT residual at the iterate.
    """

    def __init__(self, point: Point, solver: str) -> None:
        super().__init__()
        self.iterate = point.iterate
        self.residual = point.residual
        self.solver = solver


class Budget:
    """The deadline that all attempts of one solve share, and the total of their ``iterations``.

    The deadline is ``time_limit`` seconds from now on the stopwatch, which does not count time spent compiling.
    """

    def __init__(self, time_limit: float) -> None:
        self.iterations = 0
        self._iteration_limit = sys.maxsize
        self._time_limit = time_limit
        self._deadline = stopwatch.seconds() + time_limit

    def same_deadline(self) -> Budget:
        """A budget that ends when this one does, with its own count of iterations and no limit on them."""
        other = Budget(self._time_limit)
        other._deadline = self._deadline
        return other

    def limit_iterations(self, count: int) -> None:
        """Allow only so many more iterations, after which a back end raises `IterationLimit`."""
        self._iteration_limit = self.iterations + count

    @property
    def iterations_left(self) -> int:
        return max(self._iteration_limit - self.iterations, 0)

    def require_iterations(self, point: Point, solver: str) -> None:
        """Stop the solve at ``point`` if no iteration is left."""
        if not self.iterations_left:
            raise IterationLimit(point, solver)

    @property
    def left(self) -> float:
        """The seconds until the deadline."""
        return max(self._deadline - stopwatch.seconds(), 0.0)

    @property
    def reason(self) -> str:
        """The words for a time-out, in a message."""
        return f"the time limit of {self._time_limit:g} s has passed"

    def overdue(self, solver: str, point: Point | None = None) -> SolverFailure:
        """The failure to raise when ``solver`` has run out of time, at ``point`` if that is known."""
        return SolverFailure(self.reason, solver, timed_out=True, point=point)

    def require_time(self, solver: str) -> None:
        """Raise a time-out in the name of ``solver`` if the deadline has passed."""
        if not self.left:
            raise self.overdue(solver)

    @contextlib.contextmanager
    def share(self, fraction: float) -> Iterator[None]:
        """Bring the deadline forward within the block, so that it can use only this fraction of the remaining time."""
        deadline = self._deadline
        self._deadline -= (1 - fraction) * self.left
        try:
            yield
        finally:
            self._deadline = deadline

    def first_success(self, attempt: Callable[[], T], *retries: Callable[[SolverFailure], T | None]) -> T:
        """Run ``attempt`` and then each of the ``retries``, until one succeeds. If none does, raise the last failure.

        A retry is given the latest failure, and returns None if it cannot remedy that. Nothing is retried after a
        time-out.
        """
        try:
            return attempt()
        except SolverFailure as error:
            failure = error
        for retry in retries:
            if failure.timed_out:
                break
            try:
                result = retry(failure)
            except SolverFailure as error:
                failure = error
                continue
            except IterationLimit as stop:
                # A retry starts again from the guess, so it may not have got as far as the attempt before it.
                if failure.point is not None and failure.point.residual < stop.residual:
                    raise IterationLimit(failure.point, failure.solver) from None
                raise
            if result is not None:
                return result
        raise failure


class Backend(ABC):
    """A solver for the instances of one problem, which differ only in their `Data`.

    ``template`` is one such instance. It fixes the number of stages, and which constraints have finite bounds at
    which stages. ``time_limit`` is the longest `Budget` that a solve will be given, in seconds.
    """

    def __init__(self, derivatives: Derivatives, template: Data, time_limit: float) -> None:
        self.derivatives = derivatives
        self.problem = derivatives.problem
        self.template = template
        self.time_limit = time_limit

    @abstractmethod
    def solve(self, guess: Point, warm: bool, budget: Budget) -> Solution:
        """Solve the instance ``guess.data`` from ``guess``, or raise `NumericalError`.

        ``warm`` says that the guess is close to the solution, and that its multipliers are meaningful.
        """

    def propose_integers(self, guess: Point, budget: Budget) -> Solution | None:
        """The unchecked result of the back end's own mixed-integer solver, or None if it has none or that fails."""
        return None

    def checked(self, iterate: Iterate, data: Data, solver: str) -> Solution:
        """Accept a solver's result if it meets the KKT conditions, and otherwise raise `SolverFailure`."""
        point = self.derivatives.point(iterate, data)
        if point.residual <= ACCEPTABLE:
            return Solution(point, solver)
        # Large weights or values magnify round-off in the residual, above all because GEKKO returns only 11 digits.
        # Such a point is still a solution if a Newton step hardly moves it.
        with contextlib.suppress(NumericalError):
            step = Linearization(self.derivatives, point).step(data)
            if step.exact and largest((step.iterate.w - iterate.w) / (1 + np.abs(iterate.w))) < _NEGLIGIBLE:
                return Solution(step.point(data), solver)
        raise SolverFailure(f"its answer has a KKT residual of {point.residual:.1e}", solver, point=point)


class SolverFailure(NumericalError):
    """A solve that gave no solution.

    ``timed_out`` says that the deadline passed, so the problem itself may be sound. ``infeasible`` says that the
    solver found the problem infeasible. ``point`` is where it stopped, if that is known. `Solver.solve` sets
    ``iterations`` to the total of all attempts, and ``diagnose`` to a function that returns a sentence on the cause.
    """

    def __init__(self, reason: str, solver: str, timed_out: bool = False, point: Point | None = None) -> None:
        super().__init__(f"{solver} failed: {reason}")
        self.solver = solver
        self.timed_out = timed_out
        self.point = point
        self.infeasible = "infeasib" in reason
        # A function, so that the diagnosis is worked out only if someone asks for it.
        self.diagnose: Callable[[], str] = _no_diagnosis


class having_spent:
    """Charge a `NumericalError` within the block with these iterations, in place of any that it counts itself."""

    # Every job enters such a block, and `contextlib.contextmanager` would take several times as long.
    def __init__(self, iterations: int) -> None:
        self._iterations = iterations

    def __enter__(self) -> None:
        pass

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        if isinstance(error, NumericalError):
            error.iterations = self._iterations


def _no_diagnosis() -> str:
    return ""


def explain(error: NumericalError) -> str:
    """The error's message, with a diagnosis if a solve has failed."""
    return f"{error}. {error.diagnose()}".strip() if isinstance(error, SolverFailure) else f"{error}."
