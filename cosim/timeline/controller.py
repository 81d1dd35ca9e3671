"""What the nlp and update processes have in common."""

from __future__ import annotations

from typing import NamedTuple

from ..control.plan import Plan
from ..control.planner import Planner
from .actuator import Actuator, ControllerMemory
from .feedback import Feedback
from .jobs import Job, Process, Scheduler
from .messages import Due, Mailbox
from .plans import PlanRecord


class ControlParts(NamedTuple):
    """From what a control job reads to where its input goes."""

    feedback: Feedback
    planner: Planner
    memory: ControllerMemory
    actuator: Actuator
    plans: PlanRecord | None


class ControlProcess(Process):
    """Has one job for each sample that it is told of."""

    def __init__(self, scheduler: Scheduler, name: str, parts: ControlParts, inbox: Mailbox[Due]) -> None:
        super().__init__(scheduler, name, parts.memory.law.period)
        self._feedback, self._planner, self._memory, self._actuator, self._plans = parts
        self._period = parts.memory.law.period
        inbox.serve(self._on_sample)

    def _on_sample(self, due: Due) -> None:
        if self._planner.has_ended(due.sample):
            self.recorder.row("time", due.sample)["u_source"] = "ended"
            self._actuator.hold()
        elif due.lapse:
            self.skip(due.sample, due.lapse)
        else:
            self.release_in_turn(due.sample)

    @staticmethod
    def _record(job: Job, plan: Plan) -> None:
        job.solver = plan.solver
        job.residual = plan.residual()
        job.message = plan.note
