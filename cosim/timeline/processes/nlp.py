"""The nlp process: solves at the sample, or prepares a plan in the background."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...base.errors import NumericalError
from ...base.limits import PREDICTED_PERIODS
from ...control.instances import Situation
from ...control.law import Ready
from ...control.plan import Plan
from ...solvers.backend import explain
from ..clock import Phase, priority
from ..controller import ControlParts, ControlProcess
from ..jobs import Job, Scheduler
from ..messages import Due, Mailbox


class _Solved(NamedTuple):
    plan: Plan
    sample: int
    seen: int
    due: int
    situation: Situation
    start: int


class SolveAtSample(ControlProcess):
    """The plain and the compensated scheme."""

    def __init__(self, scheduler: Scheduler, parts: ControlParts, inbox: Mailbox[Due], compensate: bool) -> None:
        super().__init__(scheduler, "nlp", parts, inbox)
        self._compensate = compensate
        self._fallbacks: list[int] = []
        self._newest = -1
        # How long after its sample the latest job started, having waited for its estimate and for a processor.
        self._wait = 0

    def read(self, job: Job) -> None:
        self._wait = job.release - job.sample * self._period + (self.clock.now - job.release) % self._period

    def compute(self, job: Job) -> _Solved:
        law, sample = self._memory.law, self._memory.sample
        start = due = sample * self._period
        moves_at = []
        if self._compensate:
            due = self.clock.now + self.expected()
            start, moves_at = due + self._actuator.delay, [tick for tick in self._fallbacks if tick < due]
            if start - self.clock.now > PREDICTED_PERIODS.largest * self._period:
                raise NumericalError(f"the delay to compensate is over {PREDICTED_PERIODS.largest:,} periods")
        situation = self._feedback.situation(start, moves_at)
        plan = self._planner.solve(situation, law.plan, law.age(due))
        return _Solved(plan, sample, self._feedback.seen(job.sample), due, situation, start)

    def publish(self, job: Job, result: _Solved) -> None:
        memory, now = self._memory, self.clock.now
        self._record(job, result.plan)
        if self._plans is not None:
            self._plans.add(job.sample, result.plan, result.situation, result.start)
        self._newest = result.sample
        if self._compensate:
            memory.law = memory.law.adopt(result.plan, result.due)
            self._actuator.apply(job.sample, result.seen, "solve", memory.law.age(now))
        else:
            # A plain controller does not know that it is late: its plan starts in the period it arrives in.
            memory.law = memory.law.adopt(result.plan, max(result.due, (now - 1) // self._period * self._period))
            self._actuator.apply(job.sample, result.seen, "solve")

    def missed(self, job: Job) -> None:
        now = self.clock.now
        if not self._compensate:
            self._actuator.fall_back(job.sample, now // self._period * self._period)
            return
        # A compensated plan has a time grid of its own, on which a skipped sample's move is due.
        due = max(now, job.sample * self._period + self._wait + self.expected())
        self._fallbacks.append(due)

        def send() -> None:
            self._fallbacks.remove(due)
            if job.sample > self._newest:
                self._actuator.fall_back(job.sample, due)

        self.clock.call(due, priority(Phase.FALL_BACK), send)


class SolveInBackground(ControlProcess):
    """The advanced step and the real-time iteration: a plan for the first sample that it expects to be in time for."""

    def __init__(self, scheduler: Scheduler, parts: ControlParts, inbox: Mailbox[Due]) -> None:
        super().__init__(scheduler, "nlp", parts, inbox)
        self._update_times = scheduler.durations["update"]
        self.clock.call(0, priority(Phase.START_UP), self._start_up)

    def _start_up(self) -> None:
        """The first plan is made before the clock starts, from the model's initial state. It is no job."""
        try:
            with np.errstate(all="ignore"):
                self._offer(self._plan(0, [], max(-(-self.expected() // self._period), 1)))
        except NumericalError as error:
            self._memory.start_up_failure = explain(error)

    def compute(self, job: Job) -> Ready:
        period, latest = self._period, self._memory.sample
        sample = max(-(-(self.clock.now + self.expected()) // period), latest + 1)
        # A plan for a sample far beyond the run's end is never used, and would take long to predict.
        sample = min(sample, self.until // period + self._planner.formulation.settings.mpc.horizon + 1)
        sample = min(sample, (self._planner.batch or sample + 1) - 1)
        moves_at = [between * period + self._update_times.expected() for between in range(latest + 1, sample)]
        return self._plan(sample, moves_at, sample - latest)

    def _plan(self, sample: int, moves_at: list[int], serves: int) -> Ready:
        law, tick = self._memory.law, sample * self._period
        situation = self._feedback.situation(tick, moves_at)
        return Ready(sample, self._planner.anticipate(situation, law.plan, law.age(tick), serves))

    def publish(self, job: Job, result: Ready) -> None:
        self._record(job, result.prepared.plan)
        self._offer(result)

    def _offer(self, ready: Ready) -> None:
        self._memory.law = self._memory.law.with_ready(ready, self._memory.sample)
