"""The estimator process: predicts with the inputs actually applied, and uses each reading at its own time."""

from __future__ import annotations

from bisect import bisect_right, insort
from typing import NamedTuple

import numpy as np

from ...control.planner import Planner
from ...estimation.estimator import MOST_FAILURES, Estimate
from ..clock import RunFailure, Steps
from ..estimates import Estimates
from ..inputs import ModelInputs
from ..jobs import Job, Process, Scheduler
from ..messages import Estimated, Mailbox, Reading


class _Pass(NamedTuple):
    """Estimates by tick, oldest first, and the arrivals that they take into account."""

    checkpoints: list[tuple[int, Estimate]]
    used: list[tuple[int, int]]


class EstimatorProcess(Process):
    def __init__(
        self,
        scheduler: Scheduler,
        planner: Planner,
        estimates: Estimates,
        inputs: ModelInputs,
        period: int,
        longest_delay: int,
        inbox: Mailbox[Reading],
        outbox: Mailbox[Estimated],
    ) -> None:
        super().__init__(scheduler, "estimator", period)
        self._planner, self._estimates, self._inputs, self._outbox = planner, estimates, inputs, outbox
        self._sample_period, self._memory = self.clock.ticks(planner.period), longest_delay
        self._ticks: list[int] = []
        self._unused: list[tuple[int, int]] = []
        self._arrivals = self._failures = 0
        inbox.serve(self._receive)
        self.clock.environment.process(self._releases())

    def _receive(self, reading: Reading) -> None:
        tick, readings = reading.tick, self._estimates.readings
        reading = reading._replace(u=reading.u[: len(self._planner.model.inputs)])
        if tick in readings:
            reading = reading._replace(y=np.fmax(reading.y, readings[tick].y))
        else:
            insort(self._ticks, tick)
        readings[tick] = reading
        self._arrivals += 1
        self._unused.append((tick, self._arrivals))

    def _releases(self) -> Steps:
        for tick in range(0, self.until + 1, self.period):
            yield self.clock.at(tick, self._release_priority)
            self.release(tick // self._sample_period)

    def compute(self, job: Job) -> _Pass:
        goal = min(self.clock.now, self.until) // self.period * self.period
        used = [arrival for arrival in self._unused if arrival[0] <= goal]
        # A late reading sends the estimator back to just before the time it was taken.
        rewind = min((tick for tick, _ in used), default=goal + 1)
        checkpoints = [checkpoint for checkpoint in self._estimates.checkpoints if checkpoint[0] < rewind]
        since, estimate = checkpoints[-1]
        due = set(self._ticks[bisect_right(self._ticks, since) : bisect_right(self._ticks, goal)])
        # A filter adds process noise at each step, so it stops at every release, even one whose job was skipped.
        for tick in sorted({*due, *range(goal, since, -self.period)}):
            stretches = self._inputs.stretches(max(since, 0), tick)
            if tick in due:
                _, y, u = self._estimates.readings[tick]
                estimate = self._planner.filter(estimate, stretches, y, u, self._inputs.parameters(tick, u))
            else:
                estimate = self._planner.predict(estimate, stretches)
            checkpoints.append((since := tick, estimate))
        return _Pass(checkpoints, used)

    def publish(self, job: Job, result: _Pass) -> None:
        used, (tick, estimate) = set(result.used), result.checkpoints[-1]
        self._unused = [arrival for arrival in self._unused if arrival not in used]
        horizon = tick - self._memory - self._sample_period
        keep = max(sum(earlier < horizon for earlier, _ in result.checkpoints) - 1, 0)
        fresh = tick > self._estimates.tick
        self._estimates.checkpoints, self._failures = result.checkpoints[keep:], 0
        if fresh and self.recorder.keeps("time_estimator"):
            row = self.recorder.add("time_estimator", time_estimator=self.clock.time(tick))
            row.update(x_estimator=estimate.x, d_estimator=estimate.d, p_estimator=estimate.parameters)
        self._outbox.send(Estimated(job.release))

    def missed(self, job: Job) -> None:
        if job.outcome == "failed":
            assert job.start is not None
            # Trying the same readings again would fail again, so the next job predicts across them.
            spoilt = {tick for tick, _ in self._unused if tick <= job.start // self.period * self.period}
            self._ticks = [tick for tick in self._ticks if tick not in spoilt]
            self._unused = [arrival for arrival in self._unused if arrival[0] not in spoilt]
            self._failures += 1
            if self._failures >= MOST_FAILURES:
                raise RunFailure(f"The estimator failed {self._failures} times in a row. {job.message}")
            self._outbox.send(Estimated(job.release))
