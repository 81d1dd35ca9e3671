"""What a scheme decides, and the driver that asks it.

A controller has two kinds of job. The *feedback* job answers a sample with an input. The optional *background* job
prepares a plan for a later sample. A `Driver` runs both by asking the `Scheme`, and keeps the results in a
`ControlLaw`. `simulate` and `MPC.step` each supply a driver, and differ only in their clocks and their estimates.
All times are whole ticks, of which ``law.period`` make a sample.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from typing import ClassVar, NamedTuple

from ...base.arrays import Array
from ...base.errors import NumericalError
from ...base.readable import Readable
from ...modifiers.modifier import Modifiers
from ..law import Command, ControlLaw, PlanOrigin, Ready
from ..planning.instances import Situation
from ..planning.plan import Plan
from ..planning.planner import Planner
from ..problem.control_problem import ControlProblem
from ..trigger import EventTrigger


class NoPreparedPlan(NumericalError):
    """The background has no plan that the feedback job could correct."""


class FeedbackResult(NamedTuple):
    """The result of a feedback job: a ``plan`` for the ``situation`` at the tick ``start``.

    ``sample`` is the newest one that it has used. Its first move is meant to be sent at the tick ``due``, and
    ``source`` is its word in ``u_source``. ``probe`` is the input that the modifiers held when the job started, if any.
    """

    plan: Plan
    situation: Situation
    sample: int
    start: int
    due: int
    source: str
    probe: Array | None = None


class Fallback(NamedTuple):
    """For a sample without a new plan: send the move that the old plan has for the tick ``due``.

    It is sent at once, or else at the tick ``send``. If the lost job had started, ``modifiers`` are those of that
    moment, so that the fallback applies the same probe as the job's own move would have.
    """

    due: int
    send: int | None = None
    modifiers: Modifiers | None = None


class Scheme(Readable, ABC):
    """When a controller computes. ``feedback_process`` and ``background_process`` name the processes of its jobs."""

    feedback_process: ClassVar[str] = "nlp"
    background_process: ClassVar[str | None] = None

    def _check(self, problem: ControlProblem) -> None:
        """Refuse a problem that this scheme cannot solve."""

    def _check_truncation(self) -> None:
        """Refuse ``max_iterations`` if this scheme cannot work from a plan that has not converged."""

    def _check_delay(self, periods: float) -> None:
        """Refuse a fixed delay, from the start of a feedback job to the plant, that this scheme cannot work with."""

    @abstractmethod
    def _solve(self, driver: Driver) -> FeedbackResult:
        """The work of a feedback job that starts now. It changes nothing."""

    def _adopt(self, driver: Driver, solution: FeedbackResult, origin: PlanOrigin) -> tuple[ControlLaw, int]:
        """When that job ends: the law with the new plan, and the stage whose move is to be sent."""
        return driver.law.adopt(solution.plan, solution.due, origin), 0

    @abstractmethod
    def _fall_back(self, driver: Driver, sample: int, failed: bool) -> tuple[ControlLaw, Fallback]:
        """When a sample gets no new plan: the law from now on, and what to send instead."""

    def _prepare(self, driver: Driver) -> Ready:
        """The work of a background job that starts now. It changes nothing."""
        raise NotImplementedError


class Driver(ABC):
    """One controller at work. ``law`` holds its plans, and is replaced whenever a job takes effect.

    ``sample`` is the latest one, and -1 before the first. No plan is needed after ``last_sample``. ``pending`` has the
    ticks at which fallback moves are still to be sent. ``wait`` is how long after its sample the latest feedback job
    started, having waited for its estimate and for a processor. ``written`` names the signals that others write.
    """

    def __init__(
        self,
        scheme: Scheme,
        planner: Planner,
        law: ControlLaw,
        sample: int,
        last_sample: int,
        trigger: EventTrigger | None,
        written: Collection[str],
    ) -> None:
        self.scheme = scheme
        self.planner = planner
        self.law = law
        self.period = law.period
        self.sample = sample
        self.last_sample = last_sample
        self.pending: list[int] = []
        self.wait = 0
        self._trigger = trigger
        self._written = written

    @property
    @abstractmethod
    def now(self) -> int:
        """The present tick."""

    @property
    @abstractmethod
    def last_move(self) -> Array:
        """The input that was sent last."""

    @abstractmethod
    def situation(self, tick: int, moves_at: Sequence[int] = ()) -> Situation:
        """The situation at ``tick``, if until then the last good plan's moves are sent at the ticks ``moves_at``."""

    def expected_latency(self, process: str) -> int:
        """How long the next job of a process will probably take."""
        return 0

    def expected_delay(self) -> int:
        """How long an input will probably take from being sent to acting."""
        return 0

    def needs_solve(self) -> bool:
        """Whether the latest sample needs a feedback job. With a trigger, the last plan may still do."""
        plan = self.law.plan
        origin = self.law.origin
        if self._trigger is None or plan is None or origin is None:
            return True
        stage = self.sample - origin.sample
        if stage >= len(plan.moves):
            return True
        tick = origin.start + stage * self.period
        try:
            actual = self.situation(tick, [sent for sent in self.pending if sent + origin.lead < tick])
            return self._trigger.fires(self.planner, plan, origin.situation, stage, actual, self._written)
        except NumericalError:
            return True

    def solve(self) -> FeedbackResult:
        solution = self.scheme._solve(self)
        return solution if self.law.modifiers is None else solution._replace(probe=self.law.probe)

    def adopt(self, solution: FeedbackResult) -> Command:
        """Make a solution the present plan, and return the input to send."""
        origin = PlanOrigin(solution.sample, solution.start, solution.situation, solution.start - solution.due)
        self.law, stage = self.scheme._adopt(self, solution, origin)
        return self.law.command(self.last_move, solution.source, stage, solution.probe)

    def fall_back(self, sample: int, failed: bool) -> Fallback:
        self.law, fallback = self.scheme._fall_back(self, sample, failed)
        return fallback

    def prepare(self) -> Ready:
        return self.scheme._prepare(self)

    def offer(self, ready: Ready) -> None:
        """Make a prepared plan available to the feedback jobs."""
        self.law = self.law.with_ready(ready, self.sample)
