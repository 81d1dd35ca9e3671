"""The control jobs of an MPC in a run: the feedback job of each sample, and the background job that prepares for it.

What these jobs solve, and what is sent when one is lost, is up to the controller's `Scheme`. The `SimulatedDriver`
tells the scheme the time, the estimates and the expected latencies. The two processes release the jobs and send the
resulting commands.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.errors import NumericalError
from ...control.law import Command, ControlLaw, Ready
from ...control.planning.instances import Situation
from ...control.planning.plan import Plan
from ...control.planning.planner import Planner
from ...control.schemes.base import Driver, Fallback, FeedbackResult, NoPreparedPlan, Scheme
from ...control.trigger import EventTrigger
from ...solvers.backend import explain
from ..record import Decision
from ..scheduling.clock import Phase, priority
from ..scheduling.jobs import Job, Process
from .base import RunContext
from .estimator import Estimates
from .model_inputs import ModelInputs


class SimulatedDriver(Driver):
    """The memory that the processes of one MPC share. Their names begin with ``prefix``."""

    def __init__(
        self, run: RunContext, prefix: str, scheme: Scheme, planner: Planner, trigger: EventTrigger | None
    ) -> None:
        self._clock = run.scheduler.clock
        self._timings = run.scheduler.timings
        self._prefix = prefix
        problem = planner.problem
        law = ControlLaw.initial(self._clock.ticks(planner.period), problem.rate_limit)
        # A plan for a sample far beyond the run's end is never used, and would take long to predict.
        last_sample = run.scheduler.until // law.period + problem.stages + 1
        if planner.batch is not None:
            last_sample = min(last_sample, planner.batch - 1)
        super().__init__(scheme, planner, law, -1, last_sample, trigger, run.wiring.writers)
        self.inputs = ModelInputs(self._clock, planner, run.network)
        self.estimates = Estimates(planner, self.inputs)
        # Why the plan that is made before the clock starts could not be found.
        self.start_up_failure = ""

    @property
    def now(self) -> int:
        return self._clock.now

    @property
    def last_move(self) -> Array:
        return self.inputs.last_move

    def expected_latency(self, process: str) -> int:
        return self._timings[self._prefix + process].expected()

    def expected_delay(self) -> int:
        return self.inputs.expected_delay()

    def situation(self, tick: int, moves_at: Sequence[int] = ()) -> Situation:
        law = self.law
        inputs = self.inputs
        last = inputs.last_move
        future = []
        for sent in moves_at:
            last = law.fallback(last, sent).u
            future.append((sent + self.expected_delay(), last))
        return self.planner.situation(
            self.estimates.at(tick, future),
            self._clock.time(tick),
            self._clock.time(self._clock.now),
            last,
            law.modifiers,
            law.anchor(inputs.last_move),
            inputs.register(tick, future),
            earlier=inputs.earlier_moves(future),
        )


class BackgroundProcess(Process):
    """Prepares a plan for a later sample."""

    def __init__(self, run: RunContext, name: str, driver: SimulatedDriver) -> None:
        super().__init__(run.scheduler, name, run.record.jobs)
        self._driver = driver
        self.clock.call(0, priority(Phase.START_UP), self._start_up)

    def _start_up(self) -> None:
        """The first plan is made before the clock starts, from the model's initial state. That is not a job."""
        try:
            self._driver.offer(self._driver.prepare())
        except NumericalError as error:
            self._driver.start_up_failure = explain(error)

    def after_feedback(self) -> None:
        """Begin on the next plan, if any sample is left to use it."""
        sample = self._driver.sample
        if (sample + 1) * self.period <= self.until and not self._driver.planner.has_ended(sample + 1):
            self.due(sample, sample * self.period)

    def compute(self, job: Job) -> Ready:
        return self._driver.prepare()

    def iterations(self, result: Ready) -> int:
        return result.prepared.plan.horizon.iterations

    def publish(self, job: Job, result: Ready) -> None:
        _describe(job, result.prepared.plan)
        self._driver.offer(result)


class _FeedbackAnswer(NamedTuple):
    """A ``solution``, the newest ``sample`` that it answers, and the tick ``seen`` from which its delay counts."""

    solution: FeedbackResult
    seen: int
    sample: int


class FeedbackProcess(Process):
    """Answers each sample with an input. ``on_plan`` is called with each job whose plan has been adopted."""

    def __init__(
        self,
        run: RunContext,
        name: str,
        driver: SimulatedDriver,
        background: BackgroundProcess | None,
        on_plan: Callable[[Job, FeedbackResult], None],
    ) -> None:
        super().__init__(run.scheduler, name, run.record.jobs)
        self._driver = driver
        self._background = background
        self._on_plan = on_plan
        self._controller = self.timing.spec.controller
        self._decisions = run.record.decisions
        self._labels = driver.planner.model.inputs.labels
        # The newest sample that a plan has answered, and the tick for which the plan had the move that was chosen last.
        self._newest_solved = -1
        self._last_due = 0
        self._modifiers_at_start = driver.law.modifiers
        if self.timing.released_by is not None:
            run.network.on_arrival(self.timing.released_by, name, self._on_arrival)

    def on_sample(self, sample: int, is_estimated: bool) -> None:
        """The estimate of a sample is there, or else the next sample has come without it."""
        if self._driver.planner.has_ended(sample):
            self._decisions.append(Decision(self._controller, sample * self.period, {}, "ended"))
            self._driver.inputs.hold()
        elif is_estimated:
            self.due(sample, sample * self.period)
        else:
            self.skip(sample, "its estimate had not arrived by the next sample")

    def _on_arrival(self) -> None:
        def release() -> None:
            if not self._driver.planner.has_ended(self._driver.sample):
                self.release(self._driver.sample)

        self.clock.call(self.clock.now, self.release_priority, release)

    def release(self, sample: int) -> None:
        if self._driver.needs_solve():
            super().release(sample)
            return
        move = self._driver.fall_back(sample, failed=False)
        if move.send is None:
            # A plan that arrived in this very period has had its first move sent already.
            move = move._replace(due=max(move.due, self._last_due + self.period))
        self._send_old_plan(sample, move, source="plan")

    def read(self, job: Job) -> int:
        """The newest sample whose estimate is there. A job that has waited answers that one too."""
        return (self.last_released or job).sample

    def compute(self, job: Job) -> _FeedbackAnswer:
        driver = self._driver
        self._modifiers_at_start = driver.law.modifiers
        seen = max(job.sample * self.period, min(driver.estimates.tick, driver.sample * self.period))
        try:
            return _FeedbackAnswer(driver.solve(), seen, job.inputs)
        except NoPreparedPlan as error:
            if driver.law.ready or not driver.start_up_failure:
                raise
            raise NumericalError(f"{error}: {driver.start_up_failure}".rstrip(".")) from None

    def iterations(self, result: _FeedbackAnswer) -> int:
        return result.solution.plan.horizon.iterations

    def publish(self, job: Job, result: _FeedbackAnswer) -> None:
        solution, seen, self._newest_solved = result
        self._note_wait()
        self._send(job.sample, self._driver.adopt(solution), seen)
        self._last_due = self._driver.law.start
        _describe(job, solution.plan)
        self._on_plan(job, solution)
        if self._background is not None:
            self._background.after_feedback()

    def missed(self, job: Job) -> None:
        self._note_wait()
        fallback = self._driver.fall_back(job.sample, job.outcome == "failed")
        if job.start is not None:
            fallback = fallback._replace(modifiers=self._modifiers_at_start)
        self._send_old_plan(job.sample, fallback, "fallback")
        if self._background is not None and job.outcome != "skipped":
            self._background.after_feedback()

    def _note_wait(self) -> None:
        job = self.last_started
        if job is not None and job.start is not None:
            # A job that waited for more than a period worked on a later sample.
            self._driver.wait = job.release - job.sample * self.period + (job.start - job.release) % self.period

    def _send_old_plan(self, sample: int, fallback: Fallback, source: str) -> None:
        if fallback.send is None:
            self._last_due = fallback.due
            law = self._driver.law
            if fallback.modifiers is not None:
                law = law._replace(modifiers=fallback.modifiers)
            self._send(sample, law.fallback(self._driver.last_move, fallback.due, source))
            return
        self._driver.pending.append(fallback.send)
        self.clock.call(fallback.send, priority(Phase.FALL_BACK), partial(self._send_pending, sample, fallback, source))

    def _send_pending(self, sample: int, fallback: Fallback, source: str) -> None:
        self._driver.pending.remove(self.clock.now)
        # A plan that has arrived meanwhile may already have answered this sample.
        if sample > self._newest_solved:
            self._send_old_plan(sample, fallback._replace(send=None), source)

    def _send(self, sample: int, command: Command, seen: int | None = None) -> None:
        """``seen`` is as in `_FeedbackAnswer`, and None for a move of an old plan."""
        driver = self._driver
        values = dict(zip(self._labels, command.u.tolist()))
        decision = Decision(self._controller, sample * self.period, values, command.source, seen or 0)
        self._decisions.append(decision)
        if command.source == "held" and np.array_equal(command.u, driver.last_move):
            driver.inputs.hold()
        else:
            driver.inputs.send(command, None if seen is None else decision.acts, driver.law.lead)


def _describe(job: Job, plan: Plan) -> None:
    """Note how a job found its plan. The residual is computed only now, so that the input does not wait for it."""
    job.solver = plan.solver
    job.residual = plan.residual()
    job.message = plan.note
