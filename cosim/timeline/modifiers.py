"""The modifier process: every M samples, updates the gradient correction."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..modeling.arrays import Array
from ..modifiers.modifier import Context, ModifierEstimator, Modifiers, Samples
from .clock import Phase
from .estimator import EstimatorProcess
from .worker import Job, Worker
from .world import World


class _Update(NamedTuple):
    """A new state, with the nominal model's open-loop state at the last sample used."""

    state: Modifiers
    sample: int
    x: Array
    z: Array


class ModifierProcess(Worker):
    """``target`` gives the controller's latest target input."""

    def __init__(
        self,
        world: World,
        method: ModifierEstimator,
        estimator: EstimatorProcess,
        plant_gain: Callable[[Array], Array] | None,
    ) -> None:
        super().__init__(world, "modifiers", Phase.MODIFIERS)
        design = world.planner.design
        self._method, self._estimator, self._due = method, estimator, method.first
        self._context = Context(design.criteria, plant_gain)
        self._latest = _Update(
            method.init(self._context), 0, design.model.states.initial, design.model.algebraics.initial
        )
        self.target: Callable[[], Array] = lambda: world.inputs.latest

    @property
    def state(self) -> Modifiers:
        return self._latest.state

    def offer(self, sample: int) -> None:
        """The estimate of a sample has arrived."""
        if sample >= self._due:
            self._due += ((sample - self._due) // self._method.every + 1) * self._method.every
            self.release(sample, self._due * self.world.period)

    def compute(self, job: Job) -> _Update:
        world, predictor, (state, last, x, z) = self.world, self.world.planner.predictor, self._latest
        inputs, measured, modelled = [], [], []
        # The estimator's own state absorbs part of the mismatch, so the nominal model runs beside it (Eq. 37).
        for tick in range((last + 1) * world.period, job.sample * world.period + 1, world.period):
            x, z = predictor.advance(x, z, world.stretches(tick - world.period, tick))
            reading = self._estimator.readings.get(tick)
            inputs.append(world.inputs.at(tick - 1))
            modelled.append(predictor.output(x, z, reading.u if reading else inputs[-1], world.known_signals(tick)))
            measured.append(reading.y if reading else np.nan * modelled[-1])
        time = self.clock.time(job.sample * world.period)
        signals = world.planner.signals.seen(np.array([time]), time)[0]
        samples = Samples(np.array(inputs), np.array(measured), np.array(modelled), x, signals, self.target(), time)
        return _Update(self._method.update(self._context, state, samples), job.sample, x, z)

    def publish(self, job: Job, result: _Update) -> None:
        self._latest, state = result, result.state
        self.world.recorder.add(
            "time_modifier",
            time_modifier=self.clock.time(result.sample * self.world.period),
            modifier=state.matrix,
            modifier_raw=state.raw,
            modifier_accepted=state.accepted,
            modifier_note=state.note,
        )
