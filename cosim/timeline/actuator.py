"""The predictive controller's state between jobs, and its way to the plant."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..control.law import Command, ControlLaw
from .inputs import InputHistory
from .jobs import Scheduler
from .network import Network


@dataclass
class ControllerMemory:
    """What the controller's jobs read when they start, and replace when they end. ``sample`` is the latest one."""

    law: ControlLaw
    sample: int = 0
    start_up_failure: str = ""


class Actuator:
    """Sends the control law's commands, and records them. They act within ``delay`` ticks.

    ``sent`` is the controller's own record. If other controllers share the plant, the commands go to the
    ``network`` too, under the ``labels``.
    """

    def __init__(
        self,
        scheduler: Scheduler,
        memory: ControllerMemory,
        sent: InputHistory,
        delay: int,
        network: Network | None,
        labels: Sequence[str],
    ) -> None:
        self._clock, self._recorder, self._memory = scheduler.clock, scheduler.recorder, memory
        self._sent, self.delay, self._network, self._labels = sent, delay, network, labels

    def apply(self, sample: int, seen: int, source: str, stage: int = 0) -> None:
        """Send a move of the new plan, which answers the estimate of the tick ``seen``."""
        law, clock = self._memory.law, self._clock
        row = self._send(sample, law.command(self._sent.latest, source, stage))
        row["feedback_delay"] = clock.time(clock.now + self.delay - seen)
        if law.plan is not None and law.plan.target is not None:
            row.update(u_target=law.plan.target["u"][0], x_target=law.plan.target["x"][0])

    def fall_back(self, sample: int, tick: int) -> None:
        self._send(sample, self._memory.law.fallback(self._sent.latest, tick))

    def hold(self) -> None:
        """Let a sample pass without a new move."""
        self._sent.hold(self._clock.now, range(len(self._labels)))
        if self._network is not None:
            self._network.hold(self._labels)

    def _send(self, sample: int, command: Command) -> dict[str, Any]:
        if command.source != "held" or not np.array_equal(command.u, self._sent.latest):
            self._sent.send(self._clock.now, dict(enumerate(command.u.tolist())))
            if self._network is not None:
                self._network.write(dict(zip(self._labels, command.u.tolist())))
        else:
            self.hold()
        row = self._recorder.row("time", sample)
        row["u"][: len(command.u)], row["u_source"] = command.u, command.source
        return row
