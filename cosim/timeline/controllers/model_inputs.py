"""What an MPC believes to drive the plant, and the way of its moves to the network.

Its estimator and its predictions need the inputs over time. Without a link, or over one that is not acknowledged, the
controller assumes that each move acts after the expected delay. Over an acknowledged link, it learns of each input when
that acts. For the future alone, it then counts on the moves that are still on their way.
"""

from __future__ import annotations

import statistics
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from operator import itemgetter

import numpy as np

from ...base.arrays import Array
from ...control.history import History, InputLog
from ...control.law import Command
from ...control.planning.planner import Planner
from ...dynamics.prediction import Stretch
from ..network.inputs import InputHistory, MoveLog
from ..network.links import LinkRoute
from ..network.network import Network
from ..network.receiver import Message, PlannedMoves
from ..scheduling.clock import Clock, Phase, priority

# Moves that have not been sent yet, each with the tick from which it will act.
FutureMoves = Sequence[tuple[int, Array]]


class _InputPath:
    """The way of some ``columns`` of the input to the plant: a ``link`` or none, and then the ``actuator_delay``.

    ``unconfirmed`` has the moves that have not been acknowledged, each with the tick at which it was sent.
    """

    def __init__(self, link: LinkRoute | None, actuator_delay: int, is_plant_input: bool) -> None:
        self.columns: list[int] = []
        self.actuator_delay = actuator_delay
        self.is_plant_input = is_plant_input
        self.is_acknowledged = link is not None and bool(link.link.acknowledged)
        self.unconfirmed: deque[tuple[int, dict[int, float]]] = deque()
        self.learnt_delays: deque[int] = deque(maxlen=5)
        self._known_delay = actuator_delay + (0 if link is None else link.fixed_delay)
        self._varies = link is not None and not link.is_fixed

    def expected_delay(self) -> int:
        if self._varies and self.learnt_delays:
            return statistics.median_high(self.learnt_delays)
        return self._known_delay


class ModelInputs:
    """The inputs and signals of one controller's model, over time. ``last_move`` is the input that was sent last."""

    def __init__(self, clock: Clock, planner: Planner, network: Network) -> None:
        problem = planner.problem
        self._clock = clock
        self._network = network
        self._signals = planner.signals
        self._has_register = bool(problem.dead_times.slots)
        self._period = clock.ticks(planner.period)
        self._labels = planner.model.inputs.labels
        self.last_move = network.inputs.at(0)[[network.columns[label] for label in self._labels]]
        self._acting = InputHistory(self.last_move)
        # The inputs under which the plant was measured at a tick, if a move of that very tick has changed them since.
        self._when_measured: dict[int, Array] = {}
        self._history = History(planner.predictor, clock.ticks, clock.time, problem.dead_times.slots)
        # The last move alone is known without a log.
        self._earlier_slots = problem.earlier_moves.slots if problem.earlier_moves.depth > 1 else []
        self._logs = {i: MoveLog(self.last_move[i]) for i, _ in self._earlier_slots}
        paths: dict[tuple[LinkRoute | None, int, bool], _InputPath] = {}
        for i, label in enumerate(self._labels):
            way = (network.links.get(label), network.acting_delays[label], label in network.plant_inputs)
            paths.setdefault(way, _InputPath(*way)).columns.append(i)
        self._paths = list(paths.values())
        for path in self._paths:
            if path.is_acknowledged:
                network.on_acting([self._labels[i] for i in path.columns], partial(self._acknowledge, path))
        # With a delay that varies, the difference would vary too, and the moves that are held back could change places.
        links = [link for link, *_ in paths if link is not None]
        self._has_unequal_links = len(paths) > 1 and bool(links) and all(link.is_fixed for link in links)
        self._buffered = [i for i, label in enumerate(self._labels) if _plays_plans(network.links.get(label))]

    def expected_delay(self) -> int:
        """How long a move will probably take from being sent until all of it acts."""
        return max(path.expected_delay() for path in self._paths)

    def send(self, command: Command, on_acting: Callable[[int], None] | None, lead: int) -> None:
        """Send a move. It is meant to act ``lead`` ticks from now, and the later moves of its plan a period apart."""
        now = self._clock.now
        u = command.u.tolist()
        self.last_move = command.u
        for i, log in self._logs.items():
            log.add(now, u[i])
        values = dict(zip(self._labels, u))
        for path in self._paths:
            move = {i: u[i] for i in path.columns}
            # A plan is for one instant. So a plant input whose way is shorter is held back by the difference.
            wait = max(lead - path.expected_delay(), 0) if self._has_unequal_links and path.is_plant_input else 0
            sent = now + wait
            if wait:
                later = {self._labels[i]: values.pop(self._labels[i]) for i in path.columns}
                write = partial(self._network.write, later, on_acting, self._planned_moves(command, lead))
                self._clock.call(sent, priority(Phase.PUBLISH), write)
            if not path.is_acknowledged:
                self._set(sent + path.expected_delay(), move)
                continue
            while path.unconfirmed and path.unconfirmed[0][0] + path.expected_delay() <= now:
                path.unconfirmed.popleft()
            path.unconfirmed.append((sent, move))
        self._network.write(values, on_acting, self._planned_moves(command, lead))

    def _planned_moves(self, command: Command, lead: int) -> PlannedMoves | None:
        """The rest of the plan, for the actuators that buffer it."""
        if not self._buffered:
            return None
        following = {self._labels[i]: command.following[:, i] for i in self._buffered}
        # The buffer comes before the actuator's own delay.
        actuator_delay = max(path.actuator_delay for path in self._paths)
        return PlannedMoves(following, self._clock.now + max(lead - actuator_delay, 0), self._period)

    def hold(self) -> None:
        """Let a sample pass without a new move."""
        for log in self._logs.values():
            log.hold(self._clock.now)
        self._network.hold(self._labels)

    def when_measured(self, tick: int) -> Array:
        """The inputs under which a reading was taken."""
        return self._when_measured[tick] if tick in self._when_measured else self._acting.at(tick).copy()

    def all_signals(self, tick: int) -> Array:
        """The controller's signals at a past or present instant."""
        time = self._clock.time(tick)
        return self._signals.known(time, time)

    def parameters(self, tick: int, u: Array) -> Array:
        """The model's signals and delayed values for a reading that was taken under the input ``u``."""
        return self._history.parameters(self._record(), tick, u)

    def stretches(self, start: int, end: int, future: FutureMoves = ()) -> list[Stretch]:
        """The inputs and signals between two ticks."""
        return self._history.stretches(self._record(future), start, end)

    def register(self, tick: int, future: FutureMoves) -> Array | None:
        """The inputs that are on their way through the model's dead times, if it has any."""
        return self._history.register(self._record(future), tick) if self._has_register else None

    def earlier_moves(self, future: FutureMoves) -> Array | None:
        """The moves before a horizon, for `cosim.math.previous`: those sent, followed by the ``future`` ones."""
        if not self._earlier_slots:
            return None
        count = len(future)
        return np.array(
            [
                future[-age][1][i] if age <= count else self._logs[i].before_next(age - count)
                for i, age in self._earlier_slots
            ]
        )

    def _set(self, tick: int, move: Mapping[int, float]) -> None:
        if tick == self._network.measured_at and tick not in self._when_measured:
            self._when_measured[tick] = self._acting.at(tick).copy()
        self._acting.set(tick, move)

    def _acknowledge(self, path: _InputPath, message: Message) -> None:
        now = self._clock.now
        self._set(now, {i: message.values[self._labels[i]] for i in path.columns})
        if message.sent is not None:
            path.learnt_delays.append(now - message.sent)
            while path.unconfirmed and path.unconfirmed[0][0] <= message.sent:
                path.unconfirmed.popleft()

    def _record(self, future: FutureMoves = ()) -> InputLog:
        now = self._clock.now
        acting = self._acting
        expected = [(tick, dict(enumerate(u))) for tick, u in future] if future else []
        for path in self._paths:
            if path.unconfirmed:
                delay = path.expected_delay()
                expected += [(sent + delay, move) for sent, move in path.unconfirmed if sent + delay > now]
        if not expected:
            return InputLog(acting.at, acting.changes, self._signals.known, now, self._signals.always_known)
        expected.sort(key=itemgetter(0))

        def inputs(tick: int) -> Array:
            u = acting.at(tick).copy()
            for since, move in expected:
                if since <= tick:
                    u[list(move)] = list(move.values())
            return u

        def changes(start: int, end: int) -> list[int]:
            return [*acting.changes(start, end), *(tick for tick, _ in expected if start < tick < end)]

        return InputLog(inputs, changes, self._signals.known, now, self._signals.always_known)


def _plays_plans(route: LinkRoute | None) -> bool:
    return route is not None and route.link.missing == "plan"
