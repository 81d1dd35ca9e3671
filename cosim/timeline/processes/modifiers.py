"""The modifier process: every M samples, updates the gradient correction."""

from __future__ import annotations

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
        inbox: Mailbox[Due],
    ) -> None:
        super().__init__(scheduler, "modifiers", adapter.every * memory.law.period)
        self._adapter, self._memory, self._estimates, self._inputs = adapter, memory, estimates, inputs
        self._latest, self._due, self._period = adapter.initial, adapter.due_after(-1), memory.law.period
        inbox.serve(self._on_sample)

    def _on_sample(self, due: Due) -> None:
        if due.sample >= self._due and not due.lapse:
            self._due = self._adapter.due_after(due.sample)
            self.release_in_turn(due.sample)

    def read(self, job: Job) -> Array:
        return self._memory.law.anchor(self._inputs.sent.latest)

    def compute(self, job: Job) -> Adaptation:
        periods = [self._observe(sample * self._period) for sample in range(self._latest.sample + 1, job.sample + 1)]
        tick, anchor = job.sample * self._period, job.inputs
        signals, estimate = self._inputs.all_signals(tick), self._estimates.at(tick)
        return self._adapter.update(self._latest, periods, signals, anchor, self.clock.time(tick), estimate)

    def _observe(self, tick: int) -> Observation:
        stretches, reading = self._inputs.stretches(tick - self._period, tick), self._estimates.readings.get(tick)
        if reading is None:
            y, u = np.full(len(self._latest.modifiers.matrix), np.nan), stretches[-1].u
        else:
            y, u = reading.y, reading.u
        return Observation(stretches, y, u, self._inputs.parameters(tick, u))

    def publish(self, job: Job, result: Adaptation) -> None:
        self._latest, modifiers = result, result.modifiers
        self._memory.law = self._memory.law._replace(modifiers=modifiers)
        self.recorder.add(
            "time_modifier",
            time_modifier=self.clock.time(result.sample * self._period),
            modifier=modifiers.matrix,
            modifier_raw=modifiers.raw,
            modifier_accepted=modifiers.accepted,
            modifier_note=modifiers.note,
        )
