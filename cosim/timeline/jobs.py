"""Computing processes and their jobs.

A `Process` is a SimPy process that serves one job at a time. A job is released, waits for its turn, reads its inputs
and computes, lets its latency pass, and publishes. Only publishing changes any state, so a job that is late, aborted
or failed can leave nothing behind. The `Scheduler` holds the timing rules of all the processes of one run.
"""

from __future__ import annotations

import contextlib
import statistics
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import simpy

from ..base import stopwatch
from ..base.errors import NumericalError
from ..results.recorder import Recorder
from ..solvers.backend import SolverFailure, explain
from .clock import Clock, Phase, Steps, priority
from .latency import Latency
from .processors import Cores

OVERRUN_POLICIES = ("skip", "queue", "abort")
_ABORT = "abort"

Outcome = Literal["published", "skipped", "aborted", "failed"]


@dataclass(eq=False, slots=True)
class Job:
    """One activation of a process, for one ``sample`` of its controller. Times are ticks.

    ``deadline`` is when the next release is due. It becomes the true time of that release once it has happened.
    ``inputs`` is what `Process.read` returned. ``outcome`` is None while the job is under way.
    """

    process: str
    sample: int
    release: int
    deadline: int
    start: int | None = None
    end: int | None = None
    latency: int | None = None
    inputs: Any = None
    outcome: Outcome | None = None
    message: str = ""
    solver: str = ""
    residual: float = np.nan
    wall_seconds: float = np.nan

    @property
    def status(self) -> str:
        """The word for the outcome in ``job_status``."""
        if self.outcome == "failed":
            return "failed"
        if self.end is None:
            return "skipped"
        return "late" if self.outcome == "aborted" or self.end > self.deadline else "ok"


class Durations:
    """How long the last jobs of a process took, from their start to their end."""

    def __init__(self, latency: Latency) -> None:
        self._first = latency.fixed or 0
        self.past: deque[int] = deque(maxlen=5)

    def expected(self) -> int:
        """The median of the last five. Before the first job, the fixed latency if there is one."""
        return statistics.median_high(self.past) if self.past else self._first


class Scheduler:
    """The timing rules of one run, by process, and the list of its ``jobs``.

    Within an instant, jobs start in the given ``order``. On shared processors, a process pre-empts those that
    follow it in ``urgency``. ``until`` is the last tick of the run.
    """

    def __init__(
        self,
        clock: Clock,
        until: int,
        latency: Mapping[str, Latency],
        overrun: Mapping[str, str],
        processors: int | None,
        order: Sequence[str],
        urgency: Sequence[str],
        recorder: Recorder,
    ) -> None:
        self.clock = clock
        self.until = until
        self.latency = latency
        self.overrun = overrun
        self.recorder = recorder
        self.cores = None if processors is None else Cores(clock, processors)
        self.order = {name: rank for rank, name in enumerate(order)}
        self.urgency = {name: rank for rank, name in enumerate(urgency)}
        self.publishing_order = {name: rank for rank, name in enumerate(latency)}
        self.durations = {name: Durations(model) for name, model in latency.items()}
        self.jobs: list[Job] = []

    def job_table(self) -> dict[str, list[Any]]:
        """The variables of the dataset that describe the jobs."""
        jobs = self.jobs

        def times(field: str) -> list[float]:
            ticks = (getattr(job, field) for job in jobs)
            return [np.nan if tick is None else self.clock.time(tick) for tick in ticks]

        table: dict[str, list[Any]] = {"job_task": [job.process for job in jobs]}
        table |= {f"job_{field}": times(field) for field in ("release", "start", "end", "latency")}
        for field in ("wall_seconds", "status", "solver", "residual", "message"):
            table[f"job_{field}"] = [getattr(job, field) for job in jobs]
        return table


class Process(ABC):
    """A computing process whose jobs are normally released every ``period`` ticks."""

    def __init__(self, scheduler: Scheduler, name: str, period: int) -> None:
        self.name = name
        self.period = period
        self.clock = scheduler.clock
        self.until = scheduler.until
        self.recorder = scheduler.recorder
        self._jobs = scheduler.jobs
        self._latency = scheduler.latency[name]
        self._overrun = scheduler.overrun[name]
        self._durations = scheduler.durations[name]
        self._cores = None if self._latency.fixed == 0 else scheduler.cores
        self._urgency = scheduler.urgency[name]
        # In its turn within an instant, a process first takes a new release and then starts a job.
        turn = 3 * scheduler.order[name]
        self._release_priority = priority(Phase.RUN, turn)
        self._start_priority = priority(Phase.RUN, turn + 1)
        self.after_start = priority(Phase.RUN, turn + 2)
        self._publish_priority = priority(Phase.PUBLISH, scheduler.publishing_order[name])
        self._waiting: deque[Job] = deque()
        self._current: Job | None = None
        self._last_released: Job | None = None
        self._wake = self.clock.environment.event()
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

    def missed(self, job: Job) -> None:  # noqa: B027
        """React to a job that was skipped, was aborted or has failed."""

    def expected(self) -> int:
        """How long the next job will probably take."""
        return self._durations.expected()

    def release_in_turn(self, sample: int) -> None:
        """Release a job at this instant, when the turn of this process has come."""
        self.clock.call(self.clock.now, self._release_priority, lambda: self.release(sample))

    def release(self, sample: int) -> None:
        """Release a job now. If the previous one has not ended, the overrun policy decides."""
        if self._last_released is not None:
            self._last_released.deadline = self.clock.now
        job = self._last_released = self._new_job(sample)
        unfinished = self._waiting[0] if self._waiting else self._current
        if unfinished is not None and self._overrun == "skip":
            self._give_up(job, "skipped", "the previous job had not ended")
            return
        self._waiting.append(job)
        if unfinished is not None and self._overrun == "abort":
            self._abort(unfinished)
        if not self._wake.triggered:
            self._wake.succeed()

    def skip(self, sample: int, reason: str) -> None:
        """Record that a sample gets no job."""
        self._give_up(self._new_job(sample), "skipped", reason)

    def _new_job(self, sample: int) -> Job:
        now = self.clock.now
        self._jobs.append(Job(self.name, sample, now, now + self.period))
        return self._jobs[-1]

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
        if self._cores is not None:
            self._cores.remove(self._simpy_process)

    def _serve(self) -> Steps:
        while True:
            try:
                while not self._waiting:
                    self._wake = self.clock.environment.event()
                    yield self._wake
                job = self._waiting.popleft()
                if self.clock.now > self.until and self._is_superseded(job):
                    job.outcome = "skipped"
                    job.message = "the run ended first"
                    continue
                self._current = job
                yield from self._run(job)
            except simpy.Interrupt:
                continue

    def _is_superseded(self, job: Job) -> bool:
        """Whether the run has a later period than the job's own."""
        return job is not self._last_released or (job.release // self.period + 1) * self.period <= self.until

    def _run(self, job: Job) -> Steps:
        clock = self.clock
        cores = self._cores
        result = None
        remaining = 0
        if cores is not None:
            cores.add(self._simpy_process, self._urgency)
        while True:
            resumed = None
            try:
                if cores is not None:
                    yield cores.turn(self._simpy_process)
                if job.start is None:
                    yield clock.at(clock.now, self._start_priority)
                    job.inputs = self.read(job)
                    if cores is not None and self._latency.upcoming != 0:
                        # A more urgent job may yet be released at this instant. Then this one has not started.
                        yield clock.at(clock.now, priority(Phase.DISPATCH))
                    result = self._start(job)
                    remaining = job.latency or 0
                resumed = clock.now
                yield clock.at(resumed + remaining, self._publish_priority)
                break
            except simpy.Interrupt as interrupt:
                if interrupt.cause == _ABORT:
                    raise
                if resumed is not None:
                    remaining -= clock.now - resumed
        self._finish(job, result)

    @np.errstate(all="ignore")
    def _start(self, job: Job) -> Any:
        job.start = self.clock.now
        began = stopwatch.seconds()
        with stopwatch.processor_time() if self._latency.cpu else contextlib.nullcontext() as processor_seconds:
            try:
                result = self.compute(job)
            except NumericalError as error:
                result = error
            job.wall_seconds = stopwatch.seconds() - began
            seconds = job.wall_seconds if processor_seconds is None else processor_seconds()
        job.latency = self._latency.take(seconds)
        return result

    def _finish(self, job: Job, result: Any) -> None:
        assert job.start is not None
        self._leave(job)
        self._durations.past.append(self.clock.now - job.start)
        if isinstance(result, NumericalError):
            job.solver = result.solver if isinstance(result, SolverFailure) else ""
            self._give_up(job, "failed", f"At time {self.clock.time(job.start):g}, {explain(result)}")
            return
        job.outcome = "published"
        job.end = self.clock.now
        self.publish(job, result)
