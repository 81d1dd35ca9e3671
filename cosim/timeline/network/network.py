"""The named values of one run: who writes each, how it travels, and who is told when it arrives.

Every value that crosses the boundary of a controller passes through the `Network`. Readings come in through
`send_readings`, and what a controller decides through `write`. A PID or a task looks up the latest `values`. An
estimator subscribes to the readings, since it needs the time at which each was taken. An MPC sees a written name as one
of its ``signals``. The plant finds its inputs in the history ``inputs``.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...modeling.variables import Layout
from ...signals.written import PreviewSignal, Trajectory, WrittenSignal
from ..scheduling.clock import Clock, Phase, priority
from .inputs import InputHistory, MoveLog
from .links import LinkRoute, Route
from .receiver import Message, PlannedMoves, Receiver
from .sensors import Measurement, Sensor


class Wiring(NamedTuple):
    """The names of a run.

    ``inputs`` and ``outputs`` have those of the controllers' models first, and then the plant's others. ``on_plant``
    has the place among ``inputs`` of each of the plant's own. ``writers`` gives the controller that writes each
    scalar, and ``initial`` and ``units`` describe those scalars. ``followed`` are the ones that a model or a cost may
    use as a signal, which is all but the plant's inputs. ``plans`` are those that are trajectories. ``estimates``
    gives, for each estimate that a task reads, the controller that makes it and its own name for it. ``loops`` gives
    the output that each written set-point is for.
    """

    inputs: Layout
    outputs: Layout
    on_plant: list[int]
    writers: dict[str, str]
    initial: dict[str, float]
    units: dict[str, str]
    followed: Collection[str]
    plans: Collection[str]
    estimates: dict[str, tuple[str, str]]
    loops: dict[str, str]

    def labels(self, name: str) -> list[str]:
        """The scalars that a name stands for: the entries of a vector, or else the name itself."""
        for layout in (self.inputs, self.outputs):
            if name in layout.slices:
                return layout.labels[layout.slices[name]]
        return [name]


class _Subscriber(NamedTuple):
    """An estimator. It takes its ``outputs`` at multiples of ``period``, and those of them ``with_period`` always.

    The latter have sensors with periods of their own.
    """

    period: int
    outputs: set[int]
    with_period: set[int]
    receive: Callable[[int, dict[int, float]], None]


class Network:
    """Holds the latest value of every name, and carries each new one to its readers.

    A name without a link arrives at once, except that a reading has its sensor's delay. A plant input acts
    ``actuator_delay`` ticks after it has arrived. Each write is added to ``writes``, with its tick.
    """

    def __init__(
        self,
        clock: Clock,
        until: int,
        wiring: Wiring,
        sensors: Sequence[Sensor],
        links: Sequence[LinkRoute],
        actuator_delay: int,
        writes: list[tuple[int, Mapping[str, Any]]],
    ) -> None:
        self._clock = clock
        self._wiring = wiring
        self._sensors = sensors
        self._writes = writes
        self.links = {label: route for route in links for label in route.labels}
        self.inputs = InputHistory(wiring.inputs.initial)
        self.columns = {label: i for i, label in enumerate(wiring.inputs.labels)}
        # By label, the time from an input's arrival until it acts.
        self.acting_delays = dict.fromkeys(self.columns, 0)
        self.plant_inputs = {wiring.inputs.labels[i] for i in wiring.on_plant}
        self.acting_delays |= dict.fromkeys(self.plant_inputs, actuator_delay)
        self.signals = {name: WrittenSignal(wiring.initial[name], wiring.units[name]) for name in wiring.followed}
        self.previews = {name: PreviewSignal(wiring.initial[name], wiring.units[name]) for name in wiring.plans}
        # The tick at which the plant was last measured.
        self.measured_at = -1

        self._latest: dict[str, Any] = dict.fromkeys(wiring.outputs.labels, np.nan) | wiring.initial
        self._estimates: dict[str, Any] = dict.fromkeys(wiring.estimates, np.nan)
        self._taken_at = [-1] * len(sensors)
        self._extra_readings: dict[str, dict[str, float]] = {}
        self._vectors = {name: wiring.labels(name) for name in sorted(wiring.outputs.vectors | wiring.inputs.vectors)}
        fixed = {delay: Route(clock, clock.ticks(delay)) for delay in {sensor.delay for sensor in sensors}}
        self._reading_routes = [
            self.links.get(label, fixed[s.delay]) for label, s in zip(wiring.outputs.labels, sensors)
        ]
        # Readings that all have the same delay, and no link, need not be sorted by route.
        is_one_route = len(fixed) == 1 and self.links.keys().isdisjoint(wiring.outputs.labels)
        self._common_route = self._reading_routes[0] if is_one_route else None
        self._subscribers: list[_Subscriber] = []
        self._receivers: dict[str, Receiver] = {}
        for route in links:
            if route.labels[0] in wiring.writers:
                self._receivers |= dict.fromkeys(
                    route.labels, Receiver(route, clock, until, self._deliver, self._log_hold)
                )
        self._logs: dict[str, MoveLog] = {}
        self._arrival_listeners: dict[str, list[tuple[str, Callable[[], None]]]] = {}
        self._acting_listeners: dict[str, Callable[[Message], None]] = {}

    def values(self, controller: str, names: Iterable[str] | None) -> dict[str, Any]:
        """The latest values of some names, or of all, as one controller sees them. A vector is there whole too."""
        extra = self._extra_readings.get(controller, {})

        def value(name: str) -> Any:
            if name in self._vectors:
                return np.array([value(label) for label in self._vectors[name]])
            if name in self._estimates:
                return np.copy(self._estimates[name])[()]
            return extra.get(name, self._latest[name])

        if names is None:
            return self._latest | extra | {name: value(name) for name in self._vectors}
        return {name: value(name) for name in names}

    def subscribe(self, outputs: Sequence[int], period: int, receive: Callable[[int, dict[int, float]], None]) -> None:
        """Have an estimator called with the tick of each reading of these outputs, and its values by output."""
        with_period = {i for i in outputs if self._sensors[i].period}
        self._subscribers.append(_Subscriber(period, set(outputs), with_period, receive))

    def reading_routes(self, outputs: Iterable[int]) -> set[Route]:
        """The routes by which the readings of these outputs travel."""
        return {self._reading_routes[i] for i in outputs}

    def on_arrival(self, name: str, controller: str, action: Callable[[], None]) -> None:
        """Have ``action`` called whenever a value of this name reaches the controller."""
        for label in self._wiring.labels(name):
            self._arrival_listeners.setdefault(label, []).append((controller, action))

    def on_acting(self, labels: Iterable[str], acknowledge: Callable[[Message], None]) -> None:
        """Have ``acknowledge`` called whenever new values of these inputs begin to act."""
        self._acting_listeners |= dict.fromkeys(labels, acknowledge)

    def move_log(self, label: str) -> MoveLog:
        """The log of an input's moves as they act. It is kept only if it is asked for before the first move."""
        return self._logs.setdefault(label, MoveLog(self._wiring.initial[label]))

    def send_readings(self, measurement: Measurement) -> None:
        """Put the readings that have just been taken on their way. Those with the same route travel together."""
        now = self.measured_at = self._clock.now
        self._send_readings(now, measurement.regular, None)
        for controller, readings in measurement.extra.items():
            self._send_readings(now, readings, controller)

    def offer_estimates(self, estimates: Mapping[str, Any]) -> None:
        """Make estimates available to the tasks that name them. They cross no link, and are not recorded here."""
        self._estimates |= estimates

    def write(
        self,
        values: Mapping[str, Any],
        on_acting: Callable[[int], None] | None = None,
        plan: PlannedMoves | None = None,
    ) -> None:
        """Send what a controller has decided. The other arguments are as in `Message`."""
        if not values:
            return
        now = self._clock.now
        self._writes.append((now, values))
        if not self._receivers:
            self._deliver(Message(values, now, plan, on_acting))
            return
        by_receiver: dict[Receiver | None, dict[str, Any]] = {}
        for label, value in values.items():
            by_receiver.setdefault(self._receivers.get(label), {})[label] = value
        for receiver, part in by_receiver.items():
            send = self._deliver if receiver is None else receiver.send
            send(Message(part, now, plan, on_acting))

    def hold(self, labels: Iterable[str]) -> None:
        """Note a sample at which a controller leaves these values as they are."""
        for label in self._logs.keys() & labels if self._logs else ():
            if label not in self.links:
                self._log_hold([label])
            elif self.links[label].link.missing != "plan":
                # No packet is sent, but the sample ends at the actuator when one would have arrived.
                Route(self._clock, self.links[label].fixed_delay).send(partial(self._log_hold, [label]))

    def _log_hold(self, labels: Iterable[str]) -> None:
        for label in self._logs.keys() & labels:
            self._logs[label].hold(self._clock.now + self.acting_delays[label])

    def _send_readings(self, tick: int, readings: dict[int, float], only_for: str | None) -> None:
        if readings and self._common_route is not None:
            self._common_route.send(partial(self._readings_arrive, tick, readings, only_for))
            return
        by_route: dict[Route, dict[int, float]] = {}
        for i, value in readings.items():
            route = self._reading_routes[i]
            # A sensor that has failed sends no packet.
            if value == value or not isinstance(route, LinkRoute):
                by_route.setdefault(route, {})[i] = value
        for route, values in by_route.items():
            route.send(partial(self._readings_arrive, tick, values, only_for))

    def _readings_arrive(self, tick: int, readings: dict[int, float], only_for: str | None) -> None:
        labels = self._wiring.outputs.labels
        arrived = [i for i, value in readings.items() if value == value]
        if only_for is not None:
            self._extra_readings.setdefault(only_for, {}).update({labels[i]: readings[i] for i in arrived})
        else:
            for i in arrived:
                if tick > self._taken_at[i]:
                    self._taken_at[i] = tick
                    self._latest[labels[i]] = readings[i]
                    for extra in self._extra_readings.values():
                        extra.pop(labels[i], None)
            for period, outputs, with_period, receive in self._subscribers:
                wanted = with_period if tick % period else outputs
                values = readings if wanted.issuperset(readings) else {i: readings[i] for i in wanted & readings.keys()}
                if values:
                    receive(tick, values)
        if self._arrival_listeners:
            self._announce([labels[i] for i in arrived], only_for)

    def _deliver(self, message: Message) -> None:
        """Written values have reached their readers. Those that are inputs act after their delay."""
        now = self._clock.now
        by_delay: dict[int, dict[str, float]] = {}
        for label, value in message.values.items():
            if isinstance(value, Trajectory):
                self.previews[label].write(value)
                value = float(value)
            self._latest[label] = value
            if label in self.signals:
                self.signals[label].write(self._clock.time(now), value)
            if label in self.columns:
                by_delay.setdefault(self.acting_delays[label], {})[label] = value
        for delay, inputs in by_delay.items():
            self._act(now + delay, inputs, message)
        if self._arrival_listeners:
            self._announce(message.values, None)

    def _act(self, tick: int, inputs: dict[str, float], message: Message) -> None:
        """Those values of a message that are the ``inputs`` act from ``tick`` on."""
        by_column = {}
        for label, value in inputs.items():
            by_column[self.columns[label]] = value
            if label in self._logs:
                self._logs[label].add(tick, value)
        self.inputs.set(tick, by_column)
        if message.on_acting is not None:
            message.on_acting(tick)
        acknowledge = self._acting_listeners.get(next(iter(inputs)))
        if acknowledge is None:
            return
        message = message._replace(values=inputs)
        if tick == self._clock.now:
            acknowledge(message)
        else:
            self._clock.call(tick, priority(Phase.ARRIVE), partial(acknowledge, message))

    def _announce(self, labels: Iterable[str], only_for: str | None) -> None:
        listeners = (listener for label in labels for listener in self._arrival_listeners.get(label, ()))
        # The entries of a vector that arrive together count as one arrival.
        for controller, action in dict.fromkeys(listeners):
            if only_for in (None, controller):
                action()
