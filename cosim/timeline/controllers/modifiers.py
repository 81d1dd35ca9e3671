"""The modifier estimator's process: every M samples, it updates the correction of the model's gradients."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...control.adaptation import Adaptation, Adapter, Observation
from ..scheduling.jobs import Job, Process
from .base import RunContext
from .control import SimulatedDriver
from .estimator import Readings


class ModifierRecord(NamedTuple):
    time_modifier: float
    modifier: Array
    modifier_raw: Array
    modifier_accepted: bool
    modifier_note: str


class ModifierProcess(Process):
    """Gives the ``adapter`` the readings of each period, and the ``driver`` its result. ``records`` lists those."""

    def __init__(
        self, run: RunContext, name: str, adapter: Adapter, driver: SimulatedDriver, readings: Readings
    ) -> None:
        super().__init__(run.scheduler, name, run.record.jobs)
        self.records: list[ModifierRecord] = []
        self._adapter = adapter
        self._driver = driver
        self._readings = readings
        self._sample_period = driver.period
        self._latest = adapter.initial
        self._next_sample = adapter.due_after(-1)
        driver.law = driver.law._replace(modifiers=adapter.initial.modifiers)

    def on_sample(self, sample: int) -> None:
        """The estimate of a sample is there."""
        if sample >= self._next_sample:
            self._next_sample = self._adapter.due_after(sample)
            self.due(sample, sample * self._sample_period)

    def read(self, job: Job) -> Array:
        return self._driver.law.anchor(self._driver.last_move)

    def compute(self, job: Job) -> Adaptation:
        period = self._sample_period
        # A reading of a later sample may still be on its way.
        settled = min(job.sample, self._readings.settled() // period)
        periods = [self._observe(sample * period) for sample in range(self._latest.sample + 1, settled + 1)]
        signals = self._driver.inputs.all_signals(job.sample * period)
        estimate = self._driver.estimates.at(job.sample * period)
        return self._adapter.update(self._latest, periods, job.sample, signals, job.inputs, estimate)

    def _observe(self, end: int) -> list[Observation]:
        """The reading at the tick ``end``. If it is incomplete, the others of its period come before it."""
        start = end - self._sample_period
        inputs = self._driver.inputs
        readings = self._readings.y
        is_complete = end in readings and np.isfinite(readings[end]).all()
        observations = []
        for tick in [end] if is_complete else [*self._readings.between(start, end - 1), end]:
            stretches = inputs.stretches(start, tick)
            y = readings[tick] if tick in readings else np.full(len(self._readings.outputs), np.nan)
            u = inputs.when_measured(tick) if tick in readings else stretches[-1].u
            observations.append(Observation(stretches, y, u, inputs.parameters(tick, u)))
        return observations

    def missed(self, job: Job) -> None:
        # A job that is skipped leaves the probe to the one that is still running.
        if job.outcome == "failed" or self.timing.overrun == "abort":
            after = self._adapter.missed(self._latest, self.clock.now // self._sample_period)
            if after is not self._latest:
                self._adopt(job, after)

    def publish(self, job: Job, result: Adaptation) -> None:
        if result.decided == job.sample:
            # After a job that took time, the controller has the new modifiers from the next sample on.
            sample, since_sample = divmod(self.clock.now, self._sample_period)
            missed_sample = since_sample > 0 and self.clock.now != job.start
            result = result._replace(in_force=sample + 1 if missed_sample else sample)
        self._adopt(job, result)

    def _adopt(self, job: Job, result: Adaptation) -> None:
        self._latest = result
        new = result.modifiers
        self._driver.law = self._driver.law._replace(modifiers=new)
        time = self.clock.time(job.sample * self._sample_period)
        self.records.append(ModifierRecord(time, new.matrix, new.raw, new.accepted, new.note))
