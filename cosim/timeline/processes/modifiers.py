"""The modifier process: every M samples, updates the gradient correction."""

from __future__ import annotations

from itertools import takewhile

import numpy as np

from ...base.arrays import Array
from ...control.adaptation import Adaptation, Adapter, Observation
from ..actuator import ControllerMemory
from ..estimates import Estimates
from ..inputs import ModelInputs
from ..jobs import Job, Process, Scheduler
from ..messages import Due, Mailbox


class ModifierProcess(Process):
    def __init__(
        self,
        scheduler: Scheduler,
        adapter: Adapter,
        memory: ControllerMemory,
        estimates: Estimates,
        inputs: ModelInputs,
        longest_delay: int,
        inbox: Mailbox[Due],
    ) -> None:
        super().__init__(scheduler, "modifiers", adapter.every * memory.law.period)
        self._adapter, self._memory, self._estimates, self._inputs = adapter, memory, estimates, inputs
        self._latest, self._due, self._period = adapter.initial, adapter.due_after(-1), memory.law.period
        self._longest_delay = longest_delay
        inbox.serve(self._on_sample)

    def _on_sample(self, due: Due) -> None:
        if due.sample >= self._due and not due.lapse:
            self._due = self._adapter.due_after(due.sample)
            self.release_in_turn(due.sample)

    def read(self, job: Job) -> Array:
        return self._memory.law.anchor(self._inputs.sent.latest)

    def compute(self, job: Job) -> Adaptation:
        # A reading of a later sample may still be on its way.
        settled = min(job.sample, (self.clock.now - self._longest_delay) // self._period)
        periods = [self._observe(sample * self._period) for sample in range(self._latest.sample + 1, settled + 1)]
        tick = job.sample * self._period
        signals = self._inputs.all_signals(tick)
        return self._adapter.update(self._latest, periods, job.sample, signals, job.inputs, self._estimates.at(tick))

    def _observe(self, end: int) -> list[Observation]:
        """The reading at the tick ``end``. If it is incomplete, the others of its period come before it."""
        start = end - self._period
        readings = self._estimates.readings
        ticks = [end]
        if end not in readings or not np.isfinite(readings[end].y).all():
            # The readings are in the order of their arrival, so none before such an old one is of this period.
            recent = takewhile(lambda tick: tick + self._longest_delay > start, reversed(readings))
            ticks = [*sorted(tick for tick in recent if start < tick < end), end]
        observations = []
        for tick in ticks:
            stretches = self._inputs.stretches(start, tick)
            y = readings[tick].y if tick in readings else np.full(len(self._latest.modifiers.matrix), np.nan)
            u = readings[tick].u if tick in readings else stretches[-1].u
            observations.append(Observation(stretches, y, u, self._inputs.parameters(tick, u)))
        return observations

    def missed(self, job: Job) -> None:
        # A job that is skipped leaves the probe to the one that is still running.
        if job.outcome == "failed" or self._overrun == "abort":
            after = self._adapter.missed(self._latest, self.clock.now // self._period)
            if after is not self._latest:
                self._adopt(job, after)

    def publish(self, job: Job, result: Adaptation) -> None:
        if result.decided == job.sample:
            # After a job that took time, the controller has the new modifiers from the next sample on.
            whole, rest = divmod(self.clock.now, self._period)
            result = result._replace(in_force=whole + (rest > 0 and self.clock.now != job.start))
        self._adopt(job, result)

    def _adopt(self, job: Job, result: Adaptation) -> None:
        self._latest = result
        modifiers = result.modifiers
        self._memory.law = self._memory.law._replace(modifiers=modifiers)
        self.recorder.add(
            "time_modifier",
            time_modifier=self.clock.time(job.sample * self._period),
            modifier=modifiers.matrix,
            modifier_raw=modifiers.raw,
            modifier_accepted=modifiers.accepted,
            modifier_note=modifiers.note,
        )
