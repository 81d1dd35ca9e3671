"""What a control job reads when it starts."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..base.arrays import Array
from ..control.instances import Situation
from ..control.planner import Planner
from .actuator import ControllerMemory
from .clock import Clock
from .estimates import Estimates
from .inputs import ModelInputs


class Feedback:
    def __init__(
        self,
        clock: Clock,
        planner: Planner,
        memory: ControllerMemory,
        estimates: Estimates,
        inputs: ModelInputs,
        delay: int,
    ) -> None:
        self._clock, self._planner, self._memory = clock, planner, memory
        self._estimates, self._inputs, self._sent, self._delay = estimates, inputs, inputs.sent, delay
        register = planner.formulation.settings.earlier_moves
        # The last move alone is known without a log.
        self._slots = [(i, age, self._sent.log(i)) for i, age in register.slots if register.depth > 1]

    def situation(self, tick: int, moves_at: Sequence[int] = ()) -> Situation:
        """The situation at ``tick``, if the last good plan's moves are sent at the ticks ``moves_at``."""
        clock, law, planned, last = self._clock, self._memory.law, [], self._sent.latest
        for sent in moves_at:
            last = law.fallback(last, sent).u
            planned.append((sent + self._delay, last))
        estimate, anchor = self._estimates.at(tick, planned), law.anchor(self._sent.latest)
        time, now, register = clock.time(tick), clock.time(clock.now), self._inputs.register(tick, planned)
        earlier = self._earlier(planned) if self._slots else None
        return self._planner.situation(estimate, time, now, last, law.modifiers, anchor, register, earlier=earlier)

    def _earlier(self, planned: Sequence[tuple[int, Array]]) -> Array:
        """The moves before a horizon: those that have been sent, followed by the ``planned`` ones."""
        count = len(planned)
        return np.array(
            [planned[-age][1][i] if age <= count else log.before_next(age - count) for i, age, log in self._slots]
        )

    def seen(self, sample: int) -> int:
        """The instant from which the feedback delay of a job for ``sample`` counts, if it starts now."""
        period = self._memory.law.period
        return max(sample * period, min(self._estimates.tick, self._memory.sample * period))
