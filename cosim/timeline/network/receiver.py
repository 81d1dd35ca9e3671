"""The far end of a link that carries written values. For a plant input, it is the actuator's logic."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

from ...base.arrays import Array
from ..scheduling.clock import Clock, Phase, priority
from .links import LinkRoute


class PlannedMoves(NamedTuple):
    """The moves that follow a command, by input: the k-th is for the tick ``start`` + k × ``period``."""

    following: Mapping[str, Array]
    start: int
    period: int


class Message(NamedTuple):
    """Values that were written together at the tick ``sent``.

    ``on_acting`` is called with the tick from which the inputs among the values act. A value that the receiver makes
    up, or takes from its buffer, was not sent, and so has None for both ``sent`` and ``on_acting``.
    """

    values: Mapping[str, Any]
    sent: int | None
    plan: PlannedMoves | None = None
    on_acting: Callable[[int], None] | None = None


class Receiver:
    """Passes on the newest value of each name to ``deliver``, and fills in for packets that are missing.

    ``hold`` is called with the names that keep their values for want of a new one.
    """

    def __init__(
        self,
        route: LinkRoute,
        clock: Clock,
        until: int,
        deliver: Callable[[Message], None],
        hold: Callable[[Iterable[str]], None],
    ) -> None:
        self.route = route
        self._clock = clock
        self._until = until
        self._deliver = deliver
        self._hold = hold
        self._sent_count = 0
        self._newest = dict.fromkeys(route.labels, 0)
        self._buffered: Message | None = None

    def send(self, message: Message) -> None:
        self._sent_count += 1
        count = self._sent_count
        self.route.send(partial(self._arrive, count, message), partial(self._lose, count, message))

    def _arrive(self, count: int, message: Message) -> None:
        values = {label: value for label, value in message.values.items() if self._newest[label] < count}
        if not values:
            return
        self._newest |= dict.fromkeys(values, count)
        message = message._replace(values=values)
        if self.route.link.missing == "plan":
            self._buffered = message
            self._play(message, has_just_arrived=True)
        else:
            self._deliver(message)

    def _lose(self, count: int, message: Message) -> None:
        substitute = self.route.link.missing
        if not isinstance(substitute, str):
            self._arrive(count, Message(dict.fromkeys(message.values, float(substitute)), None))
        elif substitute == "hold":
            self._hold(label for label in message.values if self._newest[label] < count)

    def _play(self, message: Message, has_just_arrived: bool = False) -> None:
        """Apply the move that the buffered plan has for the present time, and wait for the time of the next."""
        plan = message.plan
        if message is not self._buffered or plan is None:
            return
        stage = max((self._clock.now - plan.start) // plan.period, 0)
        move = message if has_just_arrived else message._replace(sent=None, on_acting=None)
        if stage == 0:
            self._deliver(move)
        elif stage <= len(next(iter(plan.following.values()))):
            values = {label: float(plan.following[label][stage - 1]) for label in message.values}
            self._deliver(move._replace(values=values))
        else:
            self._hold(message.values)
        following = plan.start + (stage + 1) * plan.period
        if following <= self._until:
            # A packet that is sent and arrives at that very instant goes first, and replaces this plan.
            self._clock.call(following, priority(Phase.END), partial(self._play, message))
