"""When each output is measured, and how well.

A `Sensor` describes one measurement. The `SensorBank` of a run takes the readings that its controllers need, and hands
them to the network, which delays and delivers them.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...base import errors
from ...base.arrays import Array
from ...base.errors import InputError
from ...base.readable import Readable
from ...base.streams import stream
from ...modeling.variables import Layout
from ..scheduling.clock import Clock


@dataclass(frozen=True, kw_only=True)
class Sensor(Readable):
    """How one output is measured.

    Parameters
    ----------
    period : float, optional
        The time between readings. By default, it is read whenever the estimator or a controller needs it.
    delay : float
        The time until a reading arrives. An estimator then uses it at the time it was taken.
    dropout : float
        The probability that a reading is lost.
    outages : list of pairs
        Times (start, end) between which every reading is lost.

    Raises
    ------
    InputError
        If a setting is impossible.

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
    """A sensor for each output, from ``simulate(sensors=)``."""
    sensors = [Sensor()] * len(outputs)
    for name, sensor in errors.mapping("sensors", given).items():
        place = outputs.place(name, "sensors")
        errors.instance(f"The sensor of {name!r}", sensor, Sensor, "a cosim.Sensor(...)")
        sensors[place] = [sensor] * (place.stop - place.start)
    return sensors


class Reader(NamedTuple):
    """A ``controller``'s demand for readings: once in each ``period``, of the outputs that it ``names``.

    A task may read any output, and then names None. A controller that ``writes`` nothing only watches, and must not
    change what the others read.
    """

    controller: str
    period: float
    names: Collection[str] | None
    writes: bool = True
    is_estimator: bool = False


class Measurement(NamedTuple):
    """The readings of one instant. A lost one is NaN.

    ``regular`` has those for everybody, by the output's place, and ``extra`` those for single controllers.
    ``recorded`` is the run's ``y``, and ``taken`` has every reading, or is None if none was due.
    """

    regular: dict[int, float]
    extra: dict[str, dict[int, float]]
    recorded: Array
    taken: Array | None


class _DueReadings(NamedTuple):
    """The places of the outputs that are read at one instant.

    Beside the ``regular`` readings, some are ``asked`` for by single controllers and some are only ``for_record``.
    ``others`` has both of those kinds.
    """

    regular: list[int]
    asked: dict[str, list[int]]
    for_record: list[int]
    others: set[int]


class SensorBank:
    """The sensors of one run. ``periods`` holds every number of ticks at whose multiples a reading may be due.

    The *regular* readings of an output are at its sensor's period, or else at the periods of the controllers that
    name it. They draw noise and dropouts in sequence, used or not. A task or the record may ask for an *extra* reading
    at another time. Its random numbers depend on that time alone, and it goes only to whoever asked, so watching a
    loop does not change it. A ``linked`` output reaches the controllers by its link alone, so they get no extra ones.
    """

    def __init__(
        self,
        outputs: Layout,
        sensors: list[Sensor],
        noise: Any,
        readers: Sequence[Reader],
        linked: Collection[str],
        sample_period: float,
        clock: Clock,
        seed: int,
    ) -> None:
        labels = self._labels = outputs.labels
        self._sensors = sensors
        self._clock = clock
        self._seed = seed
        self._noise = outputs.vector("noise", noise, 0.0, errors.non_negative).tolist()
        self._outages = [[(clock.ticks(a), clock.ticks(min(b, 1e18))) for a, b in s.outages] for s in sensors]
        self._streams = [(stream(seed, "noise", name), stream(seed, "dropout", name)) for name in labels]
        self._nothing = np.full(len(sensors), np.nan)
        self._is_exact = [not (noise or s.dropout or len(s.outages)) for noise, s in zip(self._noise, sensors)]

        self._by_period: dict[int, list[int]] = {}
        for i, (label, sensor) in enumerate(zip(labels, sensors)):
            for period in {clock.ticks(period) for period in _regular_periods(label, sensor, readers, sample_period)}:
                self._by_period.setdefault(period, []).append(i)
        on_demand = [i for i, sensor in enumerate(sensors) if sensor.period is None]
        estimated = {name for reader in readers if reader.is_estimator for name in reader.names or ()}
        self._sample_period = clock.ticks(sample_period)
        self._for_record = [i for i in on_demand if labels[i] not in estimated]
        self._askers: list[tuple[str, int, list[int]]] = []
        for controller, own_period, names, writes, _ in readers:
            if names is None or not writes:
                wanted = [i for i in on_demand if labels[i] not in linked and (names is None or labels[i] in names)]
                if wanted:
                    self._askers.append((controller, clock.ticks(own_period), wanted))
        self.periods = {self._sample_period, *self._by_period, *(period for _, period, _ in self._askers)}
        self._common_period = math.lcm(*self.periods)
        self._due = functools.lru_cache(maxsize=256)(self._find_due)

    def read(self, tick: int, y: Array) -> Measurement:
        """Take the readings that are due of the true outputs ``y``."""
        # The same periods divide the tick and this divisor of it, and a run has only a few such divisors.
        due = self._due(math.gcd(tick, self._common_period))
        true = y.tolist()
        regular = {}
        recorded = self._nothing.copy()
        for i in due.regular:
            reading = true[i] if self._is_exact[i] else self._reading(i, tick, true[i], *self._streams[i])
            regular[i] = recorded[i] = reading
        if not due.others:
            return Measurement(regular, {}, recorded, recorded if regular else None)
        taken = recorded.copy()
        for i in due.others:
            taken[i] = self._extra_reading(i, tick, true[i])
        recorded[due.for_record] = taken[due.for_record]
        extra = {name: {i: float(taken[i]) for i in outputs} for name, outputs in due.asked.items() if outputs}
        return Measurement(regular, extra, recorded, taken)

    def _find_due(self, tick: int) -> _DueReadings:
        regular = {i for period, outputs in self._by_period.items() if tick % period == 0 for i in outputs}
        asked = {
            controller: [i for i in outputs if i not in regular]
            for controller, period, outputs in self._askers
            if tick % period == 0
        }
        for_record = [i for i in self._for_record if i not in regular] if tick % self._sample_period == 0 else []
        return _DueReadings(sorted(regular), asked, for_record, set(for_record).union(*asked.values()))

    def _reading(self, i: int, tick: int, true: float, noise: Any, dropout: Any) -> float:
        sensor = self._sensors[i]
        value = true + self._noise[i] * noise.standard_normal() if self._noise[i] else true
        if sensor.dropout and dropout.random() < sensor.dropout:
            return np.nan
        if self._outages[i] and any(start <= tick < end for start, end in self._outages[i]):
            return np.nan
        return float(value)

    def _extra_reading(self, i: int, tick: int, true: float) -> float:
        random = None
        if self._noise[i] or self._sensors[i].dropout:
            random = stream(self._seed, "extra reading", self._labels[i], f"{self._clock.time(tick):.12g}")
        return self._reading(i, tick, true, random, random)


def _regular_periods(output: str, sensor: Sensor, readers: Sequence[Reader], sample_period: float) -> list[float]:
    if sensor.period:
        return [sensor.period]
    naming = [reader.period for reader in readers if reader.writes and output in (reader.names or ())]
    return naming or [sample_period, *(reader.period for reader in readers if reader.writes and reader.names is None)]
