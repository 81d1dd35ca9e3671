"""When each output is measured, how well, and when the reading arrives."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..base import errors
from ..base.arrays import Array
from ..base.errors import InputError
from ..base.streams import stream
from ..modeling.variables import Layout
from .clock import Clock, Phase, priority
from .messages import Mailbox, Reading


@dataclass(frozen=True, kw_only=True)
class Sensor:
    """How one output is measured.

    Parameters
    ----------
    period
        The time between readings. By default, it is read whenever the estimator or a controller needs it.
    delay
        The time until a reading arrives. It is then used at the time it was taken.
    dropout
        The probability that a reading is lost.
    outages
        Pairs (start, end) between which every reading is lost.

    Examples
    --------
    >>> model = cosim.Model(states={"x": 0.0}, inputs={"u": 0.0}, ode=lambda v: {"x": v.u - v.x})
    >>> analyser = cosim.Sensor(period=2, delay=0.5, outages=[(3, 5)])
    >>> run = cosim.simulate(model, cosim.Schedule({"u": 1.0}, period=1), until=6, sensors={"x": analyser})
    >>> run.y_sensor.dropna("time_sensor").time_sensor.values.tolist()
    [0.0, 2.0, 6.0]
    """

    period: float | None = None
    delay: float = 0.0
    dropout: float = 0.0
    outages: Sequence[tuple[float, float]] = ()

    def __post_init__(self) -> None:
        if self.period is not None:
            errors.positive("A sensor's period", self.period)
        errors.non_negative("A sensor's delay", self.delay)
        if errors.non_negative("A sensor's dropout", self.dropout) > 1:
            raise InputError(f"A sensor's dropout is a probability, not {self.dropout!r}.")
        for outage in self.outages:
            if np.shape(outage) != (2,) or not outage[0] < outage[1]:
                raise InputError(f"An outage must be a pair (start, end) with start before end, not {outage!r}.")


def sensor_list(outputs: Layout, given: Mapping[str, Sensor] | None) -> list[Sensor]:
    sensors = [Sensor()] * len(outputs)
    for name, sensor in errors.mapping("sensors", given).items():
        place = outputs.place(name, "sensors")
        errors.instance(f"The sensor of {name!r}", sensor, Sensor, "a cosim.Sensor(...)")
        sensors[place] = [sensor] * (place.stop - place.start)
    return sensors


class Reader(NamedTuple):
    """A controller's demand for readings: once in each ``period``, of the outputs that it ``names``.

    A task may read any output, and then names None. An ``estimator`` is given only the readings of its own releases.
    A controller that ``writes`` nothing only watches, and must not change what the others read.
    """

    period: float
    names: Collection[str] | None
    writes: bool = True
    estimator: bool = False


class _Subscription(NamedTuple):
    """Who is sent the readings of some ``outputs``: all of them, or with a ``period`` those at its multiples."""

    mailbox: Mailbox[Reading]
    outputs: Collection[int]
    period: int | None


class Measurement(NamedTuple):
    """The readings of one instant, NaN where there is none: those for the run's record, and all that were taken."""

    recorded: Array
    taken: Array | None


class SensorBank:
    """The sensors of one run.

    The *regular* readings of an output are at its sensor's period, or else at the periods of the controllers that
    name it. They draw noise and dropouts in sequence, used or not. A task or the record may ask for an *extra* reading
    at another time. Its random numbers depend on that time alone, and it goes only to whoever asked, so watching a
    loop does not change it.
    """

    def __init__(
        self,
        outputs: Layout,
        sensors: list[Sensor],
        noise: Any,
        readers: Sequence[Reader],
        sample_period: float,
        clock: Clock,
        seed: int,
    ) -> None:
        self._labels = outputs.labels
        self._sensors = sensors
        self._clock = clock
        self._seed = seed
        self._noise = outputs.vector("noise", noise, 0.0, errors.non_negative).tolist()
        self._sample_period = clock.ticks(sample_period)
        self.regular = [
            {clock.ticks(period) for period in _regular_periods(label, sensor, readers, sample_period)}
            for label, sensor in zip(outputs.labels, sensors)
        ]
        self.periods = {period for some in self.regular for period in some}
        self._on_demand = [i for i, sensor in enumerate(sensors) if sensor.period is None]
        estimated = {name for reader in readers if reader.estimator for name in reader.names or ()}
        self._for_record = [i for i in self._on_demand if outputs.labels[i] not in estimated]
        self._delays = [clock.ticks(sensor.delay) for sensor in sensors]
        self._outages = [[(clock.ticks(a), clock.ticks(min(b, 1e18))) for a, b in s.outages] for s in sensors]
        self._streams = [(stream(seed, "noise", name), stream(seed, "dropout", name)) for name in outputs.labels]
        self._nothing = np.full(len(sensors), np.nan)
        self._regular_subscriptions: list[_Subscription] = []
        self._extra_subscriptions: list[_Subscription] = []

    def subscribe(self, period: int | None = None, outputs: int | None = None) -> tuple[Mailbox[Reading], int]:
        """A mailbox for the regular readings of the first ``outputs``, and their longest delay.

        With a ``period``, a sensor that has no period of its own sends only the readings at its multiples.
        """
        mailbox = Mailbox[Reading](self._clock)
        self._regular_subscriptions.append(_Subscription(mailbox, range(outputs or len(self._sensors)), period))
        return mailbox, max(self._delays[:outputs])

    def subscribe_extra(self, period: int) -> Mailbox[Reading]:
        """A mailbox for extra readings, at those multiples of ``period`` at which an output has no regular one."""
        mailbox = Mailbox[Reading](self._clock)
        if self._on_demand:
            self._extra_subscriptions.append(_Subscription(mailbox, self._on_demand, period))
            self.periods.add(period)
        return mailbox

    def read(self, tick: int, y: Array, u: Array) -> Measurement:
        """Take the readings that are due of the true outputs ``y``, and send them on their way."""
        regular = {i for i, periods in enumerate(self.regular) if 0 in [tick % period for period in periods]}
        recorded = self._nothing.copy()
        for i in regular:
            recorded[i] = self._reading(i, tick, y[i], *self._streams[i])
        for mailbox, outputs, period in self._regular_subscriptions:
            is_due = period is None or tick % period == 0
            chosen = [i for i in outputs if i in regular and (is_due or self._sensors[i].period)]
            self._send(mailbox, Reading(tick, recorded[: len(outputs)], u), chosen)

        askers = [mailbox for mailbox, _, period in self._extra_subscriptions if period and tick % period == 0]
        for_record = [i for i in self._for_record if i not in regular] if tick % self._sample_period == 0 else []
        extra = [i for i in self._on_demand if i not in regular] if askers else for_record
        if not extra:
            return Measurement(recorded, recorded if regular else None)
        taken = recorded.copy()
        for i in extra:
            taken[i] = self._extra_reading(i, tick, y[i])
        recorded[for_record] = taken[for_record]
        for mailbox in askers:
            self._send(mailbox, Reading(tick, taken, u), extra)
        return Measurement(recorded, taken)

    def _reading(self, i: int, tick: int, true: float, noise: Any, dropout: Any) -> float:
        sensor = self._sensors[i]
        value = true + self._noise[i] * noise.standard_normal() if self._noise[i] else true
        if sensor.dropout and dropout.random() < sensor.dropout:
            return np.nan
        if self._outages[i] and any(start <= tick < end for start, end in self._outages[i]):
            return np.nan
        return value

    def _extra_reading(self, i: int, tick: int, true: float) -> float:
        random = None
        if self._noise[i] or self._sensors[i].dropout:
            random = stream(self._seed, "extra reading", self._labels[i], f"{self._clock.time(tick):.12g}")
        return self._reading(i, tick, true, random, random)

    def _send(self, mailbox: Mailbox[Reading], reading: Reading, outputs: Sequence[int]) -> None:
        """Send the given outputs of a reading, each after its sensor's delay."""
        by_delay: dict[int, Array] = {}
        for i in outputs:
            delay = self._delays[i]
            if delay not in by_delay:
                by_delay[delay] = self._nothing[: len(reading.y)].copy()
            by_delay[delay][i] = reading.y[i]
        for delay, values in by_delay.items():
            arrive = partial(mailbox.send, Reading(reading.tick, values, reading.u))
            if delay:
                self._clock.call(reading.tick + delay, priority(Phase.ARRIVE), arrive)
            else:
                arrive()


def _regular_periods(output: str, sensor: Sensor, readers: Sequence[Reader], sample_period: float) -> list[float]:
    if sensor.period:
        return [sensor.period]
    naming = [reader.period for reader in readers if reader.writes and output in (reader.names or ())]
    return naming or [sample_period, *(reader.period for reader in readers if reader.writes and reader.names is None)]
