"""Computing processes and their jobs.

A `Process` is a SimPy process that serves one job at a time. A job is released, waits for its turn, reads its inputs
and computes, lets its latency pass, and publishes. Only publishing changes any state, so a job that is late, aborted
or failed can leave nothing behind. Subclasses say what a job computes, and a `Timing` says when.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import deque
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
import simpy

from ...base import stopwatch
from ...base.errors import NumericalError
from ...solvers.backend import SolverFailure, explain
from .clock import Phase, PriorityEvent, Steps, priority
from .timing import Scheduler

_ABORT = "abort"

Outcome = Literal["published", "skipped", "aborted", "failed"]


@dataclass(eq=False, slots=True)
class Job:
    """One activation of a process, for one ``sample`` of its controller. Times are ticks.

    ``deadline`` is when the next release is due. It becomes the true time of that release once it has happened.
    ``inputs`` is what `Process.read` returned. ``outcome`` is None while the job is under way. Its result takes effect
    at the tick ``published``, which is its ``end`` unless it waits for its deadline.
    """

    process: str
    sample: int
    release: int
    deadline: int
    start: int | None = None
    end: int | None = None
    published: int | None = None
    latency: int | None = None
    inputs: Any = None
    outcome: Outcome | None = None
    message: str = ""
    solver: str = ""
    residual: float = np.nan
    iterations: int = 0
    wall_seconds: float = np.nan

    @property
    def status(self) -> str:
        """The word for the outcome in ``job_status``."""
        if self.outcome == "failed":
            return "failed"
        if self.end is None:
            return "skipped"
        return "late" if self.outcome == "aborted" or self.end > self.deadline else "ok"


class Process(ABC):
    """A computing process. It adds each of its jobs to the list ``jobs``, which all processes of a run share."""

    def __init__(self, scheduler: Scheduler, name: str, jobs: list[Job]) -> None:
        self.name = name
        self.clock = scheduler.clock
        self.until = scheduler.until
        self.timing = scheduler.timings[name]
        self.period = self.timing.period
        self.last_released: Job | None = None
        self.last_started: Job | None = None
        self._jobs = jobs
        self._relative_deadline = self.clock.ticks(self.timing.spec.controller_period)
        # In its turn within an instant, a process first takes a new release and then starts a job.
        turn = 3 * scheduler.order[name]
        self.release_priority = priority(Phase.RUN, turn)
        self._start_priority = priority(Phase.RUN, turn + 1)
        self.after_start = priority(Phase.RUN, turn + 2)
        self._publish_priority = priority(Phase.PUBLISH, scheduler.publishing_order[name])
        self._waiting: deque[Job] = deque()
        self._current: Job | None = None
        # While the process is idle, it waits for this event. On a processor of its own, it sleeps until its turn to
        # start. On a shared one it wakes at once, to compete for a core.
        self._wake: PriorityEvent | None = None
        self._wake_priority = self._start_priority if self.timing.cores is None else simpy.events.NORMAL
        self._simpy_process = self.clock.environment.process(self._serve())

    def read(self, job: Job) -> Any:
        """A copy of what the job needs and what other jobs may change within the same instant.

        On a shared processor, `compute` waits until all jobs of the instant have competed for it.
        """
        return None

    @abstractmethod
    def compute(self, job: Job) -> Any:
        """The job's result. It changes no state. A `NumericalError` marks the job as failed."""

    @abstractmethod
    def publish(self, job: Job, result: Any) -> None:
        """Make the result take effect."""

    def finished(self, job: Job, result: Any) -> None:  # noqa: B027
        """Keep what only this process's next job needs. It is called when a job ends, and `publish` may be later."""

    def missed(self, job: Job) -> None:  # noqa: B027
        """React to a job that was skipped, was aborted or has failed."""

    def iterations(self, result: Any) -> int:
        """How many iterations of a solver a result took."""
        return 0

    def due(self, sample: int, tick: int) -> None:
        """The work of the period that begins at ``tick`` can start. Release it, unless an arrival does that."""
        if self.timing.released_by is None:
            release = max(self.clock.now, tick + self.timing.offset)
            self.clock.call(release, self.release_priority, partial(self.release, sample))

    def release(self, sample: int) -> None:
        """Release a job now. If the previous one has not ended, the overrun policy decides."""
        if self.last_released is not None:
            self.last_released.deadline = self.clock.now
        job = self.last_released = self._new_job(sample)
        unfinished = self._waiting[0] if self._waiting else self._current
        if unfinished is not None and self.timing.overrun == "skip":
            self._give_up(job, "skipped", "the previous job had not ended")
            return
        self._waiting.append(job)
        if unfinished is not None and self.timing.overrun == "abort":
            self._abort(unfinished)
        if self._wake is not None:
            self.clock.trigger(self._wake, self._wake_priority)
            self._wake = None

    def skip(self, sample: int, reason: str) -> None:
        """Record that a sample gets no job."""
        self._give_up(self._new_job(sample), "skipped", reason)

    def _new_job(self, sample: int) -> Job:
        now = self.clock.now
        job = Job(self.name, sample, now, now + self.period)
        self._jobs.append(job)
        return job

    def _abort(self, job: Job) -> None:
        if job is self._current:
            self._simpy_process.interrupt(_ABORT)
            self._leave(job)
        else:
            self._waiting.popleft()
        self._give_up(job, "skipped" if job.start is None else "aborted", "aborted by the next release")

    def _give_up(self, job: Job, outcome: Outcome, message: str) -> None:
        job.outcome = outcome
        job.message = message
        if job.start is not None:
            job.end = self.clock.now
        self.missed(job)

    def _leave(self, job: Job) -> None:
        self._current = None
        job.inputs = None
        if self.timing.cores is not None:
            self.timing.cores.remove(self._simpy_process)

    def _serve(self) -> Steps:
        while True:
            try:
                was_idle = not self._waiting
                if was_idle:
                    self._wake = PriorityEvent(self.clock.environment)
                    yield self._wake
                job = self._waiting.popleft()
                if not was_idle and self.clock.now > self.until and self._is_superseded(job):
                    job.outcome = "skipped"
                    job.message = "the run ended first"
                    continue
                self._current = job
                yield from self._run(job, has_turn=was_idle and self.timing.cores is None)
            except simpy.Interrupt:
                continue

    def _is_superseded(self, job: Job) -> bool:
        """Whether the run has a later period than the job's own."""
        return job is not self.last_released or (job.release // self.period + 1) * self.period <= self.until

    def _run(self, job: Job, has_turn: bool) -> Steps:
        """Wait for a core and for the turn to start, start, and let the latency pass.

        Losing the core interrupts each of these.
        """
        clock = self.clock
        cores = self.timing.cores
        result = None
        remaining = 0
        if cores is not None:
            cores.add(self._simpy_process, self.timing.urgency, job.release, job.release + self._relative_deadline)
        while True:
            resumed = None
            try:
                if cores is not None:
                    yield cores.turn(self._simpy_process)
                if job.start is None:
                    if not has_turn:
                        yield clock.at(clock.now, self._start_priority)
                    job.inputs = self.read(job)
                    if cores is not None and self.timing.latency.upcoming != 0:
                        # A more urgent job may yet be released at this instant. Then this one has not started.
                        yield clock.at(clock.now, priority(Phase.DISPATCH))
                        cores.started(self._simpy_process)
                    result = self._start(job)
                    remaining = self.timing.computing_time(job.latency or 0)
                    if not remaining:
                        break
                resumed = clock.now
                yield clock.at(resumed + remaining, self._publish_priority)
                break
            except simpy.Interrupt as interrupt:
                if interrupt.cause == _ABORT:
                    raise
                if resumed is not None:
                    remaining -= clock.now - resumed
        self._finish(job, result)

    def _start(self, job: Job) -> Any:
        """Compute the job's result, and find its latency."""
        latency = self.timing.latency
        job.start = self.clock.now
        self.timing.wait = job.start - job.release
        self.last_started = job
        effort: float
        if latency.effort == "cpu":
            with stopwatch.processor_time() as processor_seconds:
                result = self._timed_result(job)
                effort = processor_seconds()
        else:
            result = self._timed_result(job)
            effort = job.iterations if latency.effort == "iterations" else job.wall_seconds
        job.latency = latency.take(effort)
        return result

    def _timed_result(self, job: Job) -> Any:
        """The job's result, or the error that it failed with. Its iterations and its wall-clock time are noted."""
        began = stopwatch.seconds()
        try:
            result = self.compute(job)
            job.iterations = self.iterations(result)
        except NumericalError as error:
            result = error
            job.iterations = error.iterations
        job.wall_seconds = stopwatch.seconds() - began
        return result

    def _finish(self, job: Job, result: Any) -> None:
        assert job.start is not None
        now = self.clock.now
        takes_effect = self.timing.publishing_time(job.release, now)
        self._leave(job)
        self.timing.durations.append(now - job.start)
        if isinstance(result, NumericalError):
            job.solver = result.solver if isinstance(result, SolverFailure) else ""
            self._give_up(job, "failed", f"At time {self.clock.time(job.start):g}, {explain(result)}")
            return
        job.outcome = "published"
        job.end = now
        job.published = takes_effect
        self.finished(job, result)
        if takes_effect == now:
            self.publish(job, result)
        else:
            self.clock.call(takes_effect, self._publish_priority, partial(self.publish, job, result))
