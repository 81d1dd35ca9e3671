"""The estimator process: predicts with the inputs actually applied, and uses each reading at its own time."""

from __future__ import annotations

from bisect import bisect_right, insort
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..estimation.estimator import Estimate, forecast
from .clock import Phase, Steps
from .sensors import Reading
from .worker import Job, Worker
from .world import RunFailure, World

_MOST_FAILURES = 10


class _Pass(NamedTuple):
    """Estimates by tick, oldest first, and the arrivals that they take into account."""

    checkpoints: list[tuple[int, Estimate]]
    used: list[tuple[int, int]]


class EstimatorProcess(Worker):
    """``listener`` is told of each job that has ended, with or without a new estimate."""

    def __init__(self, world: World, period: int, longest_delay: int) -> None:
        super().__init__(world, "estimator", Phase.ESTIMATE)
        self.period, self._memory = period, longest_delay
        self.readings: dict[int, Reading] = {}
        self.listener: Callable[[Job], None] = lambda job: None
        self._ticks: list[int] = []
        self._unused: list[tuple[int, int]] = []
        self._arrivals = self._failures = 0
        # The guess stands just before time zero, so that the first reading corrects it.
        self._checkpoints = [(-1, world.planner.initial)]
        self.clock.environment.process(self._releases())

    @property
    def tick(self) -> int:
        """The instant that the latest published estimate is for."""
        return self._checkpoints[-1][0]

    def estimate(self, tick: int, planned: list[tuple[int, np.ndarray]] | None = None) -> Estimate:
        """What the published estimates say of an instant, which may lie ahead."""
        since, estimate = next((c for c in reversed(self._checkpoints) if c[0] <= tick), self._checkpoints[0])
        if max(since, 0) >= tick:
            return estimate
        return forecast(
            self.world.planner.predictor, estimate, self.world.stretches(max(since, 0), tick, planned or ())
        )

    def receive(self, tick: int, reading: Reading) -> None:
        if tick in self.readings:
            reading = reading._replace(y=np.fmax(reading.y, self.readings[tick].y))
        else:
            insort(self._ticks, tick)
        self.readings[tick] = reading
        self._arrivals += 1
        self._unused.append((tick, self._arrivals))

    def _releases(self) -> Steps:
        for tick in range(0, self.world.until + 1, self.period):
            yield self.clock.at(tick, Phase.ESTIMATE)
            self.release(tick // self.world.period, tick + self.period)

    def compute(self, job: Job) -> _Pass:
        world, planner = self.world, self.world.planner
        goal = min(self.clock.now, world.until) // self.period * self.period
        used = [arrival for arrival in self._unused if arrival[0] <= goal]
        # A late reading sends the estimator back to just before the time it was taken.
        rewind = min((tick for tick, _ in used), default=goal + 1)
        checkpoints = [checkpoint for checkpoint in self._checkpoints if checkpoint[0] < rewind]
        since, estimate = checkpoints[-1]
        due = set(self._ticks[bisect_right(self._ticks, since) : bisect_right(self._ticks, goal)])
        for tick in sorted({*due, goal} - {since}):
            stretches, estimator = world.stretches(max(since, 0), tick), planner.design.estimator
            if tick in due:
                y, u = self.readings[tick]
                estimate = estimator.step(planner.predictor, estimate, stretches, y, u, world.known_signals(tick))
            else:
                estimate = estimator.predict(planner.predictor, estimate, stretches)
            planner.predictor.require_finite(estimate.x)
            checkpoints.append((since := tick, estimate))
        return _Pass(checkpoints, used)

    def publish(self, job: Job, result: _Pass) -> None:
        used, (tick, estimate) = set(result.used), result.checkpoints[-1]
        self._unused = [arrival for arrival in self._unused if arrival not in used]
        horizon = tick - self._memory - self.world.period
        keep = max(sum(earlier < horizon for earlier, _ in result.checkpoints) - 1, 0)
        fresh = tick > self.tick
        self._checkpoints, self._failures = result.checkpoints[keep:], 0
        if fresh and self.world.recorder.keeps("time_estimator"):
            time = self.clock.time(tick)
            self.world.recorder.add(
                "time_estimator", time_estimator=time, x_estimator=estimate.x, d_estimator=estimate.d
            )
        self.listener(job)

    def missed(self, job: Job) -> None:
        if job.row["job_status"] == "failed":
            assert job.start is not None
            # Trying the same readings again would fail again, so the next job predicts across them.
            spoilt = {tick for tick, _ in self._unused if tick <= job.start // self.period * self.period}
            self._ticks = [tick for tick in self._ticks if tick not in spoilt]
            self._unused = [arrival for arrival in self._unused if arrival[0] not in spoilt]
            self._failures += 1
            if self._failures >= _MOST_FAILURES:
                raise RunFailure(f"The estimator failed {self._failures} times in a row. {job.row['job_message']}")
            self.listener(job)
