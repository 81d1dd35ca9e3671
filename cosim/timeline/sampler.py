"""Says when the work for each sample can start: once its estimate has arrived."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

from ..base.errors import NumericalError
from .actuator import ControllerMemory
from .clock import Steps
from .estimates import Estimates
from .jobs import Process, Scheduler
from .messages import Due, Estimated, Mailbox


class Sampler:
    """A sample that coincides with an estimator release waits for the next estimate. Any other does not."""

    def __init__(
        self,
        scheduler: Scheduler,
        memory: ControllerMemory,
        estimates: Estimates,
        estimator: Process,
        inbox: Mailbox[Estimated],
        outboxes: Sequence[Mailbox[Due]],
    ) -> None:
        self._scheduler, self._memory, self._estimates = scheduler, memory, estimates
        self._period, self._estimator_period, self._outboxes = memory.law.period, estimator.period, outboxes
        self._priority = estimator.after_start
        self._waiting: int | None = None
        self._answered = -1
        inbox.serve(self._on_estimate)
        scheduler.clock.environment.process(self._samples())

    def _samples(self) -> Steps:
        for sample, tick in enumerate(range(0, self._scheduler.until + 1, self._period)):
            yield self._scheduler.clock.at(tick, self._priority)
            self._memory.sample = sample
            if self._waiting is not None:
                self._announce(Due(self._waiting, "its estimate had not arrived by the next sample"))
            self._waiting = sample
            if tick % self._estimator_period or self._answered == tick:
                self._announce(Due(sample))

    def _on_estimate(self, message: Estimated) -> None:
        # An estimate that ends just as the next sample is taken still serves the sample that waits for it.
        if self._waiting is not None:
            self._announce(Due(self._waiting))
        else:
            self._answered = message.tick

    def _announce(self, due: Due) -> None:
        self._waiting = None
        with contextlib.suppress(NumericalError):
            estimate = self._estimates.at(due.sample * self._period)
            row = self._scheduler.recorder.row("time", due.sample)
            row.update(x_hat=estimate.x, d_hat=estimate.d, d_state=estimate.state_offset, p_hat=estimate.parameters)
        for outbox in self._outboxes:
            outbox.send(due)
