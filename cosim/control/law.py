"""What a predictive controller remembers of its plans, and which move it sends.

`ControlLaw` is immutable, and serves a simulation and `MPC.step` alike. It chooses a move from a new plan, or falls
back on the last good one, and applies the rate limits. The result is a `Command`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..modifiers.modifier import Modifiers
from .planning.instances import Situation
from .planning.plan import Plan, Prepared


class Command(NamedTuple):
    """An input ``u`` to send, its ``source`` as recorded in ``u_source``, and the planned moves that follow it."""

    u: Array
    source: str
    following: Array


class Ready(NamedTuple):
    """A prepared plan, and the sample that it was solved for."""

    sample: int
    prepared: Prepared


class PlanOrigin(NamedTuple):
    """The ``sample`` that a plan answered, and the ``situation`` at the tick ``start`` that it was solved for.

    The plan assumes that each move takes ``lead`` ticks from being sent to reaching the plant.
    """

    sample: int
    start: int
    situation: Situation
    lead: int


class ControlLaw(NamedTuple):
    """A controller's plans and modifiers. Times are integer ticks, of which ``period`` make a sample.

    ``plan`` is the last good plan, whose first move was meant for the tick ``start``, and ``origin`` says what it was
    solved for. ``ready`` holds the plans that background jobs have prepared, oldest first. ``filtered_move`` is the
    first move of successive plans, low-pass filtered with the modifiers' time constant, if they have one.
    ``rate_limit`` is None if no input has one.
    """

    period: int
    rate_limit: Array | None
    modifiers: Modifiers | None = None
    plan: Plan | None = None
    start: int = 0
    ready: tuple[Ready, ...] = ()
    filtered_move: Array | None = None
    origin: PlanOrigin | None = None

    @classmethod
    def initial(cls, period: int, rate_limit: Array, modifiers: Modifiers | None = None) -> ControlLaw:
        """The law before the first plan. ``rate_limit`` is infinite for an input that has none."""
        return cls(period, rate_limit if np.isfinite(rate_limit).any() else None, modifiers)

    @property
    def lead(self) -> int:
        return 0 if self.origin is None else self.origin.lead

    @property
    def probe(self) -> Array | None:
        """The input that the modifier estimator applies in place of the plan's to excite the plant, if any."""
        return None if self.modifiers is None else self.modifiers.probe

    def age(self, tick: int) -> int:
        """The whole periods from the plan's start to ``tick``, to the nearest."""
        return max((2 * (tick - self.start) + self.period) // (2 * self.period), 0)

    def anchor(self, last: Array) -> Array:
        """The input u₀ in the modifiers' term Λ(u − u₀): the filtered move, the target, or ``last``."""
        if self.filtered_move is not None:
            return self.filtered_move
        return last if self.plan is None or self.plan.target is None else self.plan.target["u"][0]

    def adopt(self, plan: Plan, start: int, origin: PlanOrigin | None) -> ControlLaw:
        """Make ``plan``, whose first move is meant for the tick ``start``, the last good plan."""
        filtered_move = None
        if self.modifiers is not None:
            periods = max(start - self.start, 0) / self.period
            filtered_move = self.modifiers.filtered_anchor(self.filtered_move, plan.moves[0], periods)
        return ControlLaw(self.period, self.rate_limit, self.modifiers, plan, start, self.ready, filtered_move, origin)

    def command(self, last: Array, source: str, stage: int, probe: Array | None) -> Command:
        """The move at ``stage`` of the plan that has just been adopted. ``last`` is the input that was sent last."""
        assert self.plan is not None
        moves = self.plan.moves
        if stage:
            moves = moves[min(stage, len(moves) - 1) :]
        if self.plan.truncated:
            source = "truncated"
        elif self.plan.relaxed:
            source = "relaxed"
        return self._allowed(moves, last, source, probe)

    def fallback(self, last: Array, tick: int, source: str = "fallback") -> Command:
        """The last good plan's move for ``tick``. Without one, the input is held."""
        if self.plan is None or self.age(tick) >= len(self.plan.moves):
            return self._allowed(last[None], last, "held", self.probe)
        return self._allowed(self.plan.moves[self.age(tick) :], last, source, self.probe)

    def _allowed(self, moves: Array, last: Array, source: str, probe: Array | None) -> Command:
        """The first of the ``moves``, or else the ``probe``, clipped to the rate limits about the input ``last``."""
        if probe is not None:
            moves = probe[None]
            source = "probe"
        u = moves[0]
        limit = self.rate_limit
        allowed = u.copy() if limit is None else np.minimum(np.maximum(u, last - limit), last + limit)
        if self.plan is not None and self.plan.horizon.integers.size:
            whole = self.plan.horizon.integers
            # Adding zero, below, turns −0 into 0.
            before = np.rint(last[whole])
            most = np.inf if limit is None else np.floor(limit[whole])
            allowed[whole] = np.clip(np.rint(u[whole]), before - most, before + most) + 0.0
        return Command(allowed, source, moves[1:])

    def with_ready(self, new: Ready, sample: int) -> ControlLaw:
        """Add a prepared plan, and drop those that no update from ``sample`` on can need."""
        kept: list[Ready] = []
        for ready in self.ready:
            if ready.sample < new.sample:
                # A plan that is in use by now makes all older ones needless.
                kept = [ready] if ready.sample <= sample else [*kept, ready]
        return self._replace(ready=(*kept, new))

    def ready_for(self, sample: int) -> Ready | None:
        """The newest prepared plan that is not for a later sample."""
        for ready in reversed(self.ready):
            if ready.sample <= sample:
                return ready
        return None
