"""Releases the modifier and control jobs of each sample, once its estimate has arrived."""

from __future__ import annotations

import contextlib

from ..modeling.errors import NumericalError
from .clock import Phase, Steps
from .command import Commander
from .estimator import EstimatorProcess
from .modifiers import ModifierProcess
from .worker import Job, Worker
from .world import World


class Trigger:
    """A sample that coincides with an estimator release waits for the next estimate. Any other does not."""

    def __init__(
        self,
        world: World,
        estimator: EstimatorProcess,
        modifiers: ModifierProcess | None,
        commander: Commander,
        control: Worker,
    ) -> None:
        self._world, self._clock, self._estimator = world, world.clock, estimator
        self._modifiers, self._commander, self._control = modifiers, commander, control
        self._waiting: int | None = None
        self._answered = -1
        estimator.listener = self._on_estimate
        world.clock.environment.process(self._samples())

    def _samples(self) -> Steps:
        for sample, tick in enumerate(range(0, self._world.until + 1, self._world.period)):
            yield self._clock.at(tick, Phase.MODIFIERS - 2)
            self._commander.sample = sample
            if self._waiting is not None:
                self._record(self._waiting)
                self._control.skip(self._waiting, "its estimate had not arrived by the next sample")
            self._waiting = sample
            if tick % self._estimator.period or self._answered == tick:
                self._fire()

    def _on_estimate(self, job: Job) -> None:
        # An estimate that ends just as the next sample is taken still serves the sample that waits for it.
        if self._waiting is not None:
            self._fire()
        else:
            self._answered = job.deadline - self._estimator.period

    def _fire(self) -> None:
        sample, self._waiting, clock = self._waiting, None, self._clock
        assert sample is not None
        self._record(sample)
        if (modifiers := self._modifiers) is not None:
            clock.call(clock.now, Phase.MODIFIERS, lambda: modifiers.offer(sample))
        clock.call(clock.now, Phase.CONTROL, lambda: self._control.release(sample, (sample + 1) * self._world.period))

    def _record(self, sample: int) -> None:
        with contextlib.suppress(NumericalError):
            estimate = self._estimator.estimate(sample * self._world.period)
            self._world.recorder.row("time", sample).update(
                x_hat=estimate.x, d_hat=estimate.d, d_state=estimate.state_offset
            )
