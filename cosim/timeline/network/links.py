"""Links and buses: how a user describes them, and how they carry packets.

A packet on a bus first waits for its turn, and then occupies the bus for one frame time. After that, or at once if
there is no bus, it travels for the link's delay. It then arrives, unless it is lost. A `Route` carries packets without
knowing what is in them.
"""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...base import errors
from ...base.errors import InputError
from ...base.readable import Readable
from ...base.streams import stream
from ..scheduling.clock import Clock, Phase, priority
from ..scheduling.latency import Latency, latency

Action = Callable[[], None]


@dataclass(frozen=True, eq=False)
class Bus(Readable):
    """A medium that several links share, like CAN. It carries one frame at a time, and never interrupts one.

    Of the frames that are waiting, the one whose link has the highest ``priority`` goes next, and among equals the
    oldest. A frame that is queued just as the bus becomes free takes part. Links share a bus by naming the same object.

    Parameters
    ----------
    frame_time : float
        How long each packet occupies the bus.

    Raises
    ------
    InputError
        If the frame time is not positive.

    Examples
    --------
    The reading and the command each take one frame.

    >>> lag = cosim.Model(states={"x": 0.0}, inputs={"u": 0.0}, ode=lambda v: {"x": v.u - v.x})
    >>> pid = cosim.PID("x", "u", setpoint=1, gain=1, period=1, name="pid")
    >>> can = cosim.Bus(0.1)
    >>> links = {"x": cosim.Link(bus=can), "u": cosim.Link(bus=can)}
    >>> run = cosim.simulate(lag, pid, until=2, links=links, release={"pid": "x"})
    >>> run.feedback_delay[0].item()
    0.2
    """

    frame_time: float

    def __post_init__(self) -> None:
        errors.positive("frame_time", self.frame_time)


@dataclass(frozen=True, eq=False, kw_only=True)
class Link(Readable):
    """The way of a reading, a plant input or a written name to all who read it, for ``simulate(links=)``.

    Packets may overtake each other. A receiver keeps the one that was sent last, and an estimator uses every reading
    at the time it was taken.

    Parameters
    ----------
    delay : float, list, str or SciPy distribution
        The time that a packet travels: fixed, a trace that is used in turn, or random, as for a latency.
    loss : float or list of bool
        The probability that a packet is lost, or a list that is used in turn, in which True means lost.
    burst : float, optional
        The mean length of a run of losses, in Gilbert's two-state model. By default, losses are independent.
    missing : "hold", "plan" or float
        What the actuator of a plant input does without a packet. ``"hold"`` keeps the last value. A number is applied
        when a lost packet would have arrived. With ``"plan"``, each packet carries the MPC's whole plan, and the
        actuator plays the newest one until it runs out.
    acknowledged : bool
        Whether an MPC learns of each input when it acts. Otherwise it believes that all that it sent has acted.
    bus : Bus, optional
        A bus that each packet has to cross before its delay begins.
    priority : int
        On the bus, the higher goes first.

    Raises
    ------
    InputError
        If a setting is impossible.

    Examples
    --------
    Every second command is lost, and the actuator then applies zero.

    >>> store = cosim.Model(states={"x": 0.0}, inputs={"u": 0.0}, step=lambda v: {"x": v.x + v.u}, period=1)
    >>> links = {"u": cosim.Link(loss=[False, True], missing=0)}
    >>> cosim.simulate(store, cosim.Schedule({"u": 1}, period=1), until=4, links=links).y.values.ravel().tolist()
    [0.0, 1.0, 1.0, 2.0, 2.0]
    """

    delay: Any = 0.0
    loss: float | Sequence[bool] = 0.0
    burst: float | None = None
    missing: str | float = "hold"
    acknowledged: bool = True
    bus: Bus | None = None
    priority: int = 0

    def __post_init__(self) -> None:
        if latency("A link's delay", self.delay, Clock([1.0]), "s", stream(0)).effort is not None:
            raise InputError(f"A link's delay is a number, a trace or a distribution, not {self.delay!r}.")
        if isinstance(self.loss, list | tuple | np.ndarray):
            object.__setattr__(self, "loss", _loss_pattern(self.loss))
        elif errors.non_negative("A link's loss", self.loss) > 1:
            raise InputError(f"A link's loss is a probability, not {self.loss!r}.")
        if self.burst is not None:
            _check_burst(self.loss, self.burst)
        if isinstance(self.missing, str):
            errors.choice("value of missing", self.missing, ("hold", "plan"))
        else:
            errors.finite("missing, if it is not 'hold' or 'plan',", self.missing)
        if not isinstance(self.acknowledged, bool | np.bool_):
            raise InputError(f"acknowledged must be True or False, not {self.acknowledged!r}.")
        if self.bus is not None:
            errors.instance("bus", self.bus, Bus, "a cosim.Bus(...)")
        errors.count("priority", self.priority, -(10**9))


def _loss_pattern(given: Any) -> tuple[bool, ...]:
    pattern = np.ravel(np.array(given, object)).tolist()
    if not pattern or any(entry not in (False, True) for entry in pattern):
        raise InputError(f"A link's loss is a probability, or a non-empty list of True and False; not {given!r:.80}.")
    return tuple(map(bool, pattern))


def _check_burst(loss: Any, burst: float) -> None:
    if isinstance(loss, tuple):
        raise InputError("A list of losses already says how long their runs are: leave out burst=.")
    if errors.positive("burst", burst) < 1:
        raise InputError(f"burst is the mean number of losses in a row, so it is at least 1, not {burst!r}.")
    # At least one packet arrives between two runs of losses.
    if burst / (burst + 1) < loss < 1:
        raise InputError(
            f"A loss of {loss:g} needs runs of at least {loss / (1 - loss):g} losses, not burst={burst:g}."
        )


def _losses(link: Link, random: np.random.Generator) -> Iterator[bool]:
    """For each packet in turn, whether it is lost."""
    if isinstance(link.loss, Sequence):
        yield from itertools.cycle(link.loss)
        return
    after_loss = link.loss
    after_arrival = link.loss
    if link.burst is not None and link.loss < 1:
        # These two conditional probabilities give the stated mean loss and mean length of a run.
        after_loss = 1 - 1 / link.burst
        after_arrival = link.loss / (link.burst * (1 - link.loss))
    chance = link.loss
    while True:
        lost = random.random() < chance
        yield lost
        chance = after_loss if lost else after_arrival


@dataclass(eq=False, slots=True)
class Packet:
    """One packet's record, in ticks. It gets the bus at ``start``. A ``lost`` one would have arrived at ``end``."""

    link: str
    sent: int
    lost: bool
    start: int | None = None
    end: int | None = None


class BusArbiter:
    """A bus during a run."""

    def __init__(self, bus: Bus, clock: Clock) -> None:
        self.frame_time = clock.ticks(bus.frame_time)
        self._clock = clock
        self._waiting: list[tuple[int, int, Packet, Action]] = []
        self._queued = itertools.count()
        self._is_idle = True

    def queue(self, packet: Packet, frame_priority: int, transmitted: Action) -> None:
        """Have ``transmitted`` called when the packet has crossed the bus."""
        heapq.heappush(self._waiting, (-frame_priority, next(self._queued), packet, transmitted))
        if self._is_idle:
            self._is_idle = False
            self._clock.call(self._clock.now, priority(Phase.ARBITRATE), self._arbitrate)

    def _arbitrate(self) -> None:
        if not self._waiting:
            self._is_idle = True
            return
        *_, packet, transmitted = heapq.heappop(self._waiting)
        packet.start = self._clock.now
        free = self._clock.now + self.frame_time
        self._clock.call(free, priority(Phase.ARRIVE), transmitted)
        self._clock.call(free, priority(Phase.ARBITRATE), self._arbitrate)


class Route:
    """A way that takes a ``fixed_delay`` in ticks, and loses nothing."""

    def __init__(self, clock: Clock, fixed_delay: int) -> None:
        self.fixed_delay = fixed_delay
        self._clock = clock

    def send(self, arrive: Action, lose: Action | None = None) -> None:
        """Send a packet now. When its time has come, either ``arrive`` or ``lose`` is called."""
        self._after(self.fixed_delay, arrive)

    def settled(self) -> int:
        """The tick up to which every packet that was sent has arrived or has been lost."""
        return self._clock.now - self.fixed_delay

    def _after(self, delay: int, action: Action) -> None:
        if delay:
            self._clock.call(self._clock.now + delay, priority(Phase.ARRIVE), action)
        else:
            action()


class LinkRoute(Route):
    """A link during a run, which carries the scalars ``labels`` and adds each of its packets to ``packets``.

    Its ``fixed_delay`` is the part of the delay that is known beforehand. ``is_fixed`` says that there is no other.
    """

    def __init__(
        self,
        name: str,
        labels: Sequence[str],
        link: Link,
        bus: BusArbiter | None,
        clock: Clock,
        seed: int,
        packets: list[Packet],
    ) -> None:
        self.name = name
        self.labels = labels
        self.link = link
        self.bus = bus
        self._delay: Latency = latency("A link's delay", link.delay, clock, "s", stream(seed, "link delay", name))
        self._losses = _losses(link, stream(seed, "link loss", name))
        self._packets = packets
        # A dict keeps the packets in the order in which they were sent.
        self._in_flight: dict[Packet, None] = {}
        self.is_fixed = self._delay.fixed is not None and bus is None
        super().__init__(clock, (self._delay.fixed or 0) + (bus.frame_time if bus else 0))

    def send(self, arrive: Action, lose: Action | None = None) -> None:
        packet = Packet(self.name, self._clock.now, next(self._losses))
        self._packets.append(packet)
        self._in_flight[packet] = None
        travel = partial(self._after, self._delay.take(), partial(self._end, packet, lose if packet.lost else arrive))
        if self.bus is None:
            packet.start = packet.sent
            travel()
        else:
            self.bus.queue(packet, self.link.priority, travel)

    def settled(self) -> int:
        if self.is_fixed:
            # A receiver that knows the delay goes by that, as for a sensor's. It cannot see what is in flight.
            return super().settled()
        return next(iter(self._in_flight)).sent - 1 if self._in_flight else self._clock.now

    def _end(self, packet: Packet, action: Action | None) -> None:
        packet.end = self._clock.now
        del self._in_flight[packet]
        if action is not None:
            action()
