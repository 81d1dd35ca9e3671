"""The named values of one run: what is measured, what is written, and where each goes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..base import errors
from ..base.arrays import Array
from ..base.errors import InputError
from ..control.structure import THE_MPC, ControlStructure
from ..modeling.equations import Equations
from ..modeling.variables import Layout
from ..results.recorder import Recorder
from ..signals.written import WrittenSignal
from .clock import Clock
from .inputs import InputHistory
from .messages import Reading


class Names:
    """A run's ``inputs`` and ``outputs``: the model's first, then any others of the plant that a controller can use."""

    def __init__(self, plant: Equations, structure: ControlStructure) -> None:
        model = structure.model
        if model is not None:
            _match(plant, model)
        own = model or plant
        self.inputs = own.inputs.joined(plant.inputs)
        self.outputs = own.outputs.joined(plant.outputs, only_units=not structure.periodic)
        self.writers = structure.writers(plant.inputs, self.inputs, self.outputs)
        self.on_plant = [self.inputs.labels.index(label) for label in plant.inputs.labels]
        self.inputs.initial[self.on_plant] = plant.inputs.initial
        # The controllers that drive the plant itself.
        self.drivers = list(dict.fromkeys(self.writers[label] for label in plant.inputs.labels))
        self.mpc_drives_all = self.drivers == [THE_MPC] and len(self.inputs) == len(plant.inputs)


def _match(plant: Equations, model: Equations) -> None:
    if plant.time_units != model.time_units:
        raise InputError(f"The plant's time is in {plant.time_units!r}, but the model's in {model.time_units!r}.")
    for name in model.outputs.labels:
        if name not in plant.outputs.labels:
            raise InputError(
                f"The plant lacks an output of the model. {errors.unknown('output', name, plant.outputs.labels)}"
            )


class Network:
    """Holds the latest value of every name, and passes on each that is written.

    An input of the plant acts after the actuator's delay. Any other value is there for its readers at once.
    """

    def __init__(self, clock: Clock, names: Names, structure: ControlStructure, delay: int, recorder: Recorder) -> None:
        self._clock, self._names, self._recorder = clock, names, recorder
        inputs = names.inputs
        self.delays = [delay * (i in names.on_plant) for i in range(len(inputs))]
        self.inputs = InputHistory(inputs.initial, self.delays)
        self._columns = {label: i for i, label in enumerate(inputs.labels)}
        self._latest = dict.fromkeys([*names.outputs.labels, *names.writers], np.nan)
        self._latest |= {pid.input: pid.initial for pid in structure.pids if pid.initial is not None}
        self._latest |= {name: signal.nominal for name, signal in structure.signals.items() if name in names.writers}
        self._latest |= dict(zip(inputs.labels, inputs.initial.tolist()))
        units = {name: signal.units for name, signal in structure.signals.items()} | dict(
            zip(inputs.labels, inputs.units)
        )
        self.signals = {
            label: WrittenSignal(self._latest[label], units.get(label, ""))
            for label in names.writers
            if self._columns.get(label) not in names.on_plant
        }
        self._extra_readings: dict[str, dict[str, float]] = {}
        self._places = {label: i for i, label in enumerate(names.writers)}
        self._row: tuple[float, dict[str, Any]] = (-1.0, {})
        if structure.periodic:
            recorder.keep("time_written")
            recorder.label("written_name", list(names.writers), [units.get(label, "") for label in names.writers])

    def values(self, reader: str) -> dict[str, Any]:
        """What a controller sees: by label, and for a vector by its name too."""
        values: dict[str, Any] = self._latest | self._extra_readings.get(reader, {})
        layout: Layout
        for layout in (self._names.outputs, self._names.inputs):
            for name in layout.vectors:
                values[name] = np.array([values[label] for label in layout.labels[layout.slices[name]]])
        return values

    def receive(self, reading: Reading) -> None:
        for label, value in zip(self._names.outputs.labels, reading.y.tolist()):
            if value == value:
                self._latest[label] = value
                for extra in self._extra_readings.values():
                    extra.pop(label, None)

    def receive_extra(self, reader: str, reading: Reading) -> None:
        """Keep a reading that only one controller has asked for, until a regular one replaces it."""
        arrived = {label: y for label, y in zip(self._names.outputs.labels, reading.y.tolist()) if y == y}
        self._extra_readings.setdefault(reader, {}).update(arrived)

    def track(self, loops: Mapping[str, str], y: Array) -> None:
        """Until a loop's set-point is written, the cost takes it to be the output's initial value, from ``y``."""
        outputs = dict(zip(self._names.outputs.labels, y.tolist()))
        for setpoint, output in loops.items():
            if np.isnan(self._latest[setpoint]) and output in outputs and setpoint in self.signals:
                self.signals[setpoint].write(0.0, outputs[output])

    def columns(self, labels: Mapping[str, float]) -> dict[int, float]:
        """Those of some values that are inputs, by their place."""
        return {self._columns[label]: value for label, value in labels.items() if label in self._columns}

    def hold(self, labels: Iterable[str]) -> None:
        """Note a sample at which a controller leaves these values as they are."""
        self.inputs.hold(self._clock.now, (self._columns[label] for label in labels if label in self._columns))

    def write(self, values: Mapping[str, float]) -> None:
        if not values:
            return
        now, time = self._clock.now, self._clock.time(self._clock.now)
        self._latest |= values
        self.inputs.send(now, self.columns(values))
        # Late in a long run, neighbouring ticks round to one time.
        if self._row[0] != time:
            blank = np.full(len(self._places), np.nan)
            self._row = time, self._recorder.add("time_written", time_written=time, written=blank)
        for label, value in values.items():
            self._row[1]["written"][self._places[label]] = value
            if label in self.signals:
                self.signals[label].write(time, value)
