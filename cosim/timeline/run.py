"""One run: its clock, its record and its processes."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import simpy
import xarray as xr

from ..base.arrays import Array, column
from ..base.errors import InputError
from ..control.periodic.fresh import FreshStart
from ..control.structure import THE_MPC, ControlStructure
from ..dynamics.external import External
from ..modeling.equations import Equations
from ..modeling.parameters import entries
from ..results.recorder import Recorder, text
from ..results.schema import THE_MPC_WRITES
from .clock import Clock
from .conditions import Conditions
from .jobs import Scheduler
from .latency import latency
from .limits import Limits, input_bounds, zone_limits
from .network import Names, Network
from .objective import objective
from .plant_cost import PlantCost
from .processes.plant import PlantProcess
from .sensors import Reader, Sensor, SensorBank, sensor_list
from .size import check_size
from .wiring import Ports, start_mpc, start_tasks


class Run:
    """``period`` is that of its samples: the MPC's, or else the shortest of a controller that drives the plant."""

    def __init__(self, given: Equations | External, structure: ControlStructure, conditions: Conditions) -> None:
        plant, external = (given.model, given) if isinstance(given, External) else (given, None)
        self._structure, self._conditions, self._names = structure, conditions, (names := Names(plant, structure))
        self._check(external)
        self.period = min(map(structure.period, [THE_MPC] if structure.settings else names.drivers))
        sensors = sensor_list(names.outputs, conditions.sensors)
        readers = self._readers(sensors)
        periods = [self.period, *(reader.period for reader in readers), *(sensor.period for sensor in sensors)]
        self.clock = clock = Clock(dict.fromkeys(filter(None, [*periods, plant.period])))
        self.scheduler = scheduler = self._scheduler(plant)
        bank = SensorBank(names.outputs, sensors, conditions.noise, readers, self.period, clock, conditions.seed)
        check_size(plant, structure, names, conditions, scheduler, bank, self.period)
        network = Network(clock, names, structure, clock.ticks(conditions.actuator_delay), scheduler.recorder)
        self.objective = objective(structure, network.signals, conditions.cost)

        cost = PlantCost(plant, self.objective, input_bounds(plant, names.inputs, structure.pids))
        self._limits, period = cost.limits, clock.ticks(self.period)
        self._estimated = structure.settings.estimated if structure.settings else []
        self.plant = PlantProcess(
            scheduler, plant, external, names, period, network.inputs, cost, bank, conditions.seed
        )
        scheduler.recorder.label("signal", self.plant.signals.names, self.plant.signals.units)
        scheduler.recorder.label("constraint", cost.constraints)
        scheduler.recorder.label("bounded", cost.limits.fixed)
        scheduler.recorder.label("moving_bounded", cost.limits.moving)
        zone = structure.settings.mpc.zone if structure.settings else None
        self._zone = Limits(plant, {}, zone_limits(zone), column([]))
        scheduler.recorder.label("zoned", self._zone.fixed)
        units = [structure.signals[label].units for label in self._estimated]
        scheduler.recorder.label("parameter", self._estimated, units)
        ports = Ports(self.plant, bank, network, names, conditions.seed)
        if structure.formulation is not None:
            start_mpc(scheduler, structure.formulation, ports, conditions.plans)
        self._fresh = FreshStart(external and external.plant)
        start_tasks(scheduler, structure, ports, period, self._fresh)

    def _check(self, external: External | None) -> None:
        method = None if self._structure.settings is None else self._structure.settings.modifiers
        reads_plant = method is not None and method.reads_plant
        if external and (self._conditions.optimum or reads_plant):
            raise InputError(
                "optimum=True and ExactGradients need the plant's equations, which this plant does not show."
            )
        if reads_plant and not self._names.mpc_drives_all:
            raise InputError("ExactGradients reads the plant's gains, so the MPC's inputs must be those of the plant.")

    def _readers(self, sensors: list[Sensor]) -> list[Reader]:
        structure, settings = self._structure, self._structure.settings
        readers = [Reader(item.period, item._read, bool(item._written)) for item in structure.periodic.values()]
        if settings is not None:
            readers.append(Reader(settings.estimator_period, settings.model.outputs.labels, estimator=True))
            for sensor in sensors[: len(settings.model.outputs)]:
                if sensor.period:
                    settings.model.check_multiple("A sensor's period", sensor.period)
        return readers

    def _scheduler(self, plant: Equations) -> Scheduler:
        structure, settings, conditions, clock = self._structure, self._structure.settings, self._conditions, self.clock
        state_disturbance = settings is not None and settings.offsets.state
        recorder = Recorder(plant, structure.model, self._names.inputs, self._names.outputs, state_disturbance)
        estimates_apart = settings is not None and settings.estimator_period != settings.period
        if conditions.sensors or estimates_apart or structure.periodic:
            recorder.keep("time_sensor")
        if estimates_apart:
            recorder.keep("time_estimator")
        given = conditions.latencies(structure.tasks)
        latencies = {task: latency(task, given[task], clock, plant.time_units, conditions.seed) for task in given}
        until, policies = clock.ticks(conditions.until), conditions.policies(structure.tasks)
        instant = {task for task, model in latencies.items() if model.fixed == 0}
        order = structure.process_order(self._names.writers, instant, self._names.drivers)
        return Scheduler(clock, until, latencies, policies, conditions.processors, order, structure.urgency(), recorder)

    def execute(self, watch: Callable[[float], None]) -> None:
        """Run to the end, calling ``watch`` with the time reached whenever an instant is over.

        Jobs that are under way at the end are allowed to finish, so the last sample gets its input too.
        """
        clock, environment = self.clock, self.clock.environment
        self._fresh.begin()
        try:
            while (following := environment.peek()) < simpy.core.Infinity:
                if following > clock.now:
                    watch(clock.time(min(clock.now, self.scheduler.until)))
                environment.step()
        finally:
            self._fresh.end()

    def dataset(self, attributes: Mapping[str, Any]) -> xr.Dataset:
        table: dict[str, Any] = self.plant.table()
        table |= self._limits.table(table["signals"])
        table["zone_min"], table["zone_max"] = self._zone.table(table["signals"]).values()
        table["p_plant"] = _true_values(self.plant.model, self._estimated, table["signals"])
        if self._structure.settings and self._structure.periodic:
            writers = [self._names.writers[label] for label in self._names.inputs.labels]
            table["input_controller"] = text([THE_MPC_WRITES if name == THE_MPC else name for name in writers])
        table["signal_held"] = np.array(self.plant.signals.each_held, bool)
        table |= self.scheduler.job_table()
        steps = {} if self.plant.model.period is None else {"plant_period": float(self.plant.model.period)}
        return self.scheduler.recorder.dataset(table, {**attributes, **steps})


def _true_values(plant: Equations, labels: Sequence[str], signals: Array) -> Array:
    """The plant's parameters of these names over time, or NaN. ``signals`` begin with the plant's own."""
    values = np.full((len(signals), len(labels)), np.nan)
    for i, label in enumerate(labels):
        if label in plant.signals:
            values[:, i] = signals[:, list(plant.signals).index(label)]
        else:
            with contextlib.suppress(InputError):
                values[:, i] = entries(plant.constants, label).get(label, np.nan)
    return values
