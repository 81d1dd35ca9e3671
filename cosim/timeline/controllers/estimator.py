"""The estimator's process, and the readings and estimates that the other processes of its MPC share.

Each reading is used at the time it was taken. So the estimator keeps its recent estimates as checkpoints, and a late
reading sends it back to the last checkpoint before that time, from which it filters forward again.
"""

from __future__ import annotations

from bisect import bisect_left, bisect_right, insort
from collections.abc import Callable, Collection, Sequence
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...control.planning.planner import Planner
from ...estimation.estimator import Estimate, forecast
from ...estimation.runner import ConsecutiveFailures
from ..network.links import Route
from ..scheduling.clock import RunFailure, Steps
from ..scheduling.jobs import Job, Process
from .base import RunContext
from .model_inputs import FutureMoves, ModelInputs

_TICK = itemgetter(0)


class Estimates:
    """The published estimates. ``checkpoints`` holds the recent ones with their ticks, oldest first."""

    def __init__(self, planner: Planner, inputs: ModelInputs) -> None:
        self._predictor = planner.predictor
        self._inputs = inputs
        # The initial guess stands just before time zero, so that the first reading corrects it.
        self.checkpoints = [(-1, planner.initial)]

    @property
    def tick(self) -> int:
        """The instant that the latest estimate is for."""
        return self.checkpoints[-1][0]

    def at(self, tick: int, future: FutureMoves = ()) -> Estimate:
        """What the estimates say of an instant, which may lie ahead."""
        since, estimate = self.checkpoints[-1]
        if since == tick:
            return estimate
        if since > tick:
            since, estimate = self.checkpoints[max(bisect_right(self.checkpoints, tick, key=_TICK) - 1, 0)]
        since = max(since, 0)
        if since >= tick:
            return estimate
        return forecast(self._predictor, estimate, self._inputs.stretches(since, tick, future))


class Readings:
    """The readings that have arrived. ``y`` has the model's outputs by the tick at which they were taken, or NaN.

    ``outputs`` gives the place of each of the model's outputs among those of the run. The readings come by the
    ``routes``.
    """

    def __init__(self, outputs: Sequence[int], routes: Collection[Route]) -> None:
        self.outputs = outputs
        self._routes = routes
        self.y: dict[int, Array] = {}
        self._places = {output: i for i, output in enumerate(outputs)}
        self._ticks: list[int] = []
        self._nothing = np.full(len(outputs), np.nan)

    def add(self, tick: int, values: dict[int, float]) -> None:
        if tick not in self.y:
            insort(self._ticks, tick)
        y = self.y.get(tick, self._nothing).copy()
        for output, value in values.items():
            y[self._places[output]] = value
        self.y[tick] = y

    def settled(self) -> int:
        """The tick up to which every reading has arrived or has been lost."""
        return min([route.settled() for route in self._routes])

    def between(self, after: int, until: int) -> list[int]:
        """The ticks of the readings that were taken later than ``after``, and no later than ``until``."""
        return self._ticks[bisect_right(self._ticks, after) : bisect_right(self._ticks, until)]


class _FilterPass(NamedTuple):
    """New checkpoints, which use the readings up to the tick ``goal`` among the first so many ``arrivals``."""

    checkpoints: list[tuple[int, Estimate]]
    goal: int
    arrivals: int


class EstimatorProcess(Process):
    """Brings the ``estimates`` up to the latest multiple of its period. Its ``sample`` counts those multiples.

    ``on_estimate`` is called with the tick of each estimate, that estimate, and whether it is the first for that tick.
    ``on_end`` is called with each job that has published or has failed.
    """

    def __init__(
        self,
        run: RunContext,
        name: str,
        planner: Planner,
        inputs: ModelInputs,
        readings: Readings,
        estimates: Estimates,
        on_estimate: Callable[[int, Estimate, bool], None],
        on_end: Callable[[Job], None],
    ) -> None:
        super().__init__(run.scheduler, name, run.record.jobs)
        self._planner = planner
        self._inputs = inputs
        self._readings = readings
        self._estimates = estimates
        self._on_estimate = on_estimate
        self._on_end = on_end
        self._sample_period = self.clock.ticks(planner.period)
        # Each arrival that no published estimate has used: the tick of its reading, and a serial number.
        self._unused: list[tuple[int, int]] = []
        self._arrivals = 0
        self._rejected: set[int] = set()
        self._failures = ConsecutiveFailures()
        run.network.subscribe(readings.outputs, self.period, self._receive)
        if self.timing.released_by is None:
            self.clock.environment.process(self._periodic_releases())
        else:
            run.network.on_arrival(self.timing.released_by, name, self._on_arrival)

    def _receive(self, tick: int, values: dict[int, float]) -> None:
        self._readings.add(tick, values)
        self._arrivals += 1
        self._unused.append((tick, self._arrivals))

    def _periodic_releases(self) -> Steps:
        for sample, tick in enumerate(range(0, self.until + 1, self.period)):
            yield self.clock.at(tick + self.timing.offset, self.release_priority)
            self.release(sample)

    def _on_arrival(self) -> None:
        sample = min(self.clock.now, self.until) // self.period
        self.clock.call(self.clock.now, self.release_priority, lambda: self.release(sample))

    def compute(self, job: Job) -> _FilterPass:
        goal = min(self.clock.now, self.until) // self.period * self.period
        oldest_new = min(self._unused)[0] if self._unused else goal + 1
        checkpoints = self._estimates.checkpoints
        checkpoints = checkpoints[: bisect_left(checkpoints, oldest_new, key=_TICK)]
        since, estimate = checkpoints[-1]
        read = set(self._readings.between(since, goal)) - self._rejected
        estimator = self._planner.estimator
        # A filter adds process noise at each step, so it stops at every release, even one whose job was skipped.
        for tick in sorted(read.union(range(goal, since, -self.period))):
            if tick in read:
                y = self._readings.y[tick]
                estimate = estimator.from_reading(estimate, y) or self._filter(estimate, since, tick, y)
            else:
                estimate = estimator.predict(estimate, self._inputs.stretches(max(since, 0), tick))
            checkpoints.append((tick, estimate))
            since = tick
        return _FilterPass(checkpoints, goal, self._arrivals)

    def _filter(self, estimate: Estimate, since: int, tick: int, y: Array) -> Estimate:
        """Carry the estimate of the tick ``since`` to ``tick``, and correct it with the reading taken then."""
        stretches = self._inputs.stretches(max(since, 0), tick)
        u = self._inputs.when_measured(tick)
        return self._planner.estimator.filter(estimate, stretches, y, u, self._inputs.parameters(tick, u))

    def publish(self, job: Job, result: _FilterPass) -> None:
        checkpoints, goal, arrivals = result
        self._unused = [(taken, number) for taken, number in self._unused if taken > goal or number > arrivals]
        self._failures.reset()
        tick, estimate = checkpoints[-1]
        is_for_new_instant = tick > self._estimates.tick
        # Keep a checkpoint before every reading that may still be used, and before the latest sample.
        lateness = self.clock.now - self._readings.settled()
        needed = min(tick - lateness, min(self._unused)[0]) if self._unused else tick - lateness
        first_kept = max(bisect_left(checkpoints, needed - self._sample_period, key=_TICK) - 1, 0)
        self._estimates.checkpoints = checkpoints[first_kept:]
        self._on_estimate(tick, estimate, is_for_new_instant)
        self._on_end(job)

    def missed(self, job: Job) -> None:
        if job.outcome != "failed":
            return
        assert job.start is not None
        # Trying the same readings again would fail again, so the next job predicts across them.
        self._rejected |= {tick for tick, _ in self._unused if tick <= job.start // self.period * self.period}
        self._unused = [arrival for arrival in self._unused if arrival[0] not in self._rejected]
        self._failures.add()
        if self._failures.too_many:
            raise RunFailure(f"The {self.name} failed {self._failures.count} times in a row. {job.message}")
        self._on_end(job)
