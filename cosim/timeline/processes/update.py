"""The update process: corrects the prepared plan when an estimate arrives, then sets the background going."""

from __future__ import annotations

from typing import NamedTuple

from ...base.errors import NumericalError
from ...control.instances import Situation
from ...control.plan import Plan
from ..controller import ControlParts, ControlProcess
from ..jobs import Job, Scheduler
from ..messages import Due, Mailbox


class _Updated(NamedTuple):
    plan: Plan
    sample: int
    seen: int
    skip: int
    situation: Situation


class UpdateProcess(ControlProcess):
    def __init__(self, scheduler: Scheduler, parts: ControlParts, inbox: Mailbox[Due], outbox: Mailbox[Due]) -> None:
        super().__init__(scheduler, "update", parts, inbox)
        self._outbox = outbox

    def compute(self, job: Job) -> _Updated:
        sample = min(self._memory.sample, (self._planner.batch or self._memory.sample + 1) - 1)
        ready = self._memory.law.ready_for(sample)
        if ready is None:
            raise NumericalError(f"there is no plan to update: {self._memory.start_up_failure}".rstrip(".: "))
        skip, situation = sample - ready.sample, self._feedback.situation(sample * self._period)
        plan = self._planner.update(ready.prepared, situation, skip)
        return _Updated(plan, sample, self._feedback.seen(job.sample), skip, situation)

    def publish(self, job: Job, result: _Updated) -> None:
        self._memory.law = self._memory.law.adopt(result.plan, result.sample * self._period)
        self._actuator.apply(job.sample, result.seen, "multi-step" if result.skip else "update")
        # The residual is bookkeeping: the input does not wait for it.
        self._record(job, result.plan)
        if self._plans is not None:
            self._plans.add(job.sample, result.plan, result.situation, result.sample * self._period)
        self._ask_for_a_plan()

    def missed(self, job: Job) -> None:
        memory, status = self._memory, job.outcome
        memory.law = memory.law.without_update(memory.sample, status == "failed")
        self._actuator.fall_back(job.sample, memory.sample * self._period)
        if status != "skipped":
            self._ask_for_a_plan()

    def _ask_for_a_plan(self) -> None:
        if (self._memory.sample + 1) * self._period <= self.until and not self._planner.has_ended(
            self._memory.sample + 1
        ):
            self._outbox.send(Due(self._memory.sample))
