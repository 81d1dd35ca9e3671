"""One run: builds its parts from the controllers' declarations, advances SimPy, and makes the dataset."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..base.errors import InputError
from ..base.limits import RECORDED_VALUES, STEPS
from ..base.memo import once_for_all_seeds
from ..control.periodic.fresh import FreshStart
from ..dynamics.external import External
from ..modeling.equations import Equations
from ..results.recorder import DatasetBuilder
from ..results.schema import NO_MPC, TABLES, UNNAMED_MPC
from ..signals.signal import Signals
from .conditions import Conditions
from .controllers.base import RunContext
from .controllers.structure import ControlStructure
from .network.network import Network
from .network.sensors import SensorBank, sensor_list
from .plant.process import POINTS_PER_PERIOD, PlantProcess
from .record import RunRecord, add_jobs, add_packets, add_samples, add_writes
from .scheduling.clock import Clock, Phase, priority
from .scheduling.timing import Scheduler
from .scoring.limits import input_bounds
from .scoring.objective import run_objective
from .scoring.plant_cost import PlantCost


class Run:
    """A run that is ready to start. ``period`` is that of its samples."""

    def __init__(self, given: Equations | External, structure: ControlStructure, conditions: Conditions) -> None:
        external = given if isinstance(given, External) else None
        plant = given.model if isinstance(given, External) else given
        if external and conditions.optimum:
            raise InputError("Runs with optimum=True need the plant's equations, which this plant does not show.")
        controllers = structure.controllers
        self._structure = structure
        self._conditions = conditions
        record = self._record = RunRecord()
        wiring = self._wiring = structure.wire(plant)
        self._leaders = structure.leaders(wiring)
        self.period = min(controller.period for controller in self._leaders)

        sensors = sensor_list(wiring.outputs, conditions.sensors)
        readers = [controller.reader(wiring) for controller in controllers]
        periodic: list[Any] = [*controllers, *readers, *sensors, plant]
        periods = [self.period, *(item.period for item in periodic)]
        clock = self.clock = Clock(dict.fromkeys(period for period in periods if period))
        until = clock.ticks(conditions.until)
        specs = [spec for controller in controllers for spec in controller.processes]
        scheduler = self._scheduler = Scheduler(
            clock, until, specs, conditions.timing, plant.time_units, conditions.seed
        )
        structure.check_releases(scheduler, wiring)
        planners = [controller.name for controller in controllers if controller.sends_plans]
        self._links = conditions.link_routes(wiring, sensors, planners, clock, record.packets)
        delayed = {label for route in self._links if route.fixed_delay or not route.is_fixed for label in route.labels}
        scheduler.order = {name: rank for rank, name in enumerate(structure.process_order(scheduler, wiring, delayed))}

        actuator_delay = clock.ticks(conditions.actuator_delay)
        network = self._network = Network(clock, until, wiring, sensors, self._links, actuator_delay, record.writes)
        bank = SensorBank(
            wiring.outputs, sensors, conditions.noise, readers, network.links, self.period, clock, conditions.seed
        )
        self._check_size(plant, clock.time(min(bank.periods)))
        # The readings are stored apart from the samples if they may be taken, or may arrive, at other times.
        reads_at_samples = structure.is_single_loop and readers[0].period == self.period
        self._keeps_readings = bool(conditions.sensors or conditions.links) or not reads_at_samples

        written = network.signals
        objectives = {controller.name: controller.objective(written) for controller in controllers}
        own = {name: objective for name, objective in objectives.items() if objective is not None}
        setpoints = [item for controller in controllers for item in controller.setpoints.items()]
        self.objective = run_objective(own, setpoints, written, conditions.cost, conditions.constraints)
        limits = {label: pair for controller in controllers for label, pair in controller.limits.items()}
        limits = input_bounds(plant, wiring.inputs) | limits
        if self.objective.is_specification:
            limits = input_bounds(plant, plant.inputs)
        cost = once_for_all_seeds("plant cost", lambda: PlantCost(plant, self.objective, limits))
        self._cost = cost.with_signals_of(self.objective)
        self.plant = PlantProcess(
            scheduler,
            plant,
            external,
            wiring,
            clock.ticks(self.period),
            network,
            self._cost,
            bank,
            record,
            conditions.seed,
            clock.ticks(conditions.warm_up),
        )
        clock.call(0, priority(Phase.SAMPLE, 1), self._start_setpoints)
        self._fresh = FreshStart(external and external.plant)
        context = RunContext(conditions, wiring, sensors, scheduler, network, self.plant, record, self._fresh)
        first_turn = {
            item: min(scheduler.order.get(spec.name, np.inf) for spec in item.processes) for item in controllers
        }
        for controller in sorted(controllers, key=first_turn.__getitem__):
            controller.start(context)

    def _start_setpoints(self) -> None:
        """Until a loop's set-point is written, the cost takes it to be the output's initial value."""
        outputs = dict(zip(self._wiring.outputs.labels, self.plant.y.tolist()))
        for setpoint, output in self._wiring.loops.items():
            if np.isnan(self._wiring.initial[setpoint]) and output in outputs:
                self._network.signals[setpoint].write(0.0, outputs[output])

    def _check_size(self, plant: Equations, reading_period: float) -> None:
        """Refuse a run that would be too long or too large, by a rough count of what it would record."""
        until = self._conditions.until
        controllers = self._structure.controllers
        timings = [timing for timing in self._scheduler.timings.values() if timing.spec.period is not None]
        job_periods = [timing.spec.period or np.inf for timing in timings]
        signals = [plant.signals, *(controller.signals for controller in controllers)]
        jumps = min(Signals(each, plant.time_units).shortest_period() for each in signals)
        shortest = min(jumps, reading_period, plant.period or np.inf, *job_periods)
        STEPS.check(until / shortest, f"until={until:g}, with a shortest period of {shortest:g}, makes")

        # Jobs write at the same instants only if they have the same period and a latency that nothing can change.
        schedules = set()
        for timing, period in zip(timings, job_periods):
            is_predictable = timing.latency.fixed is not None and timing.cores is None and timing.released_by is None
            if timing.spec.writes:
                schedules.add((period, timing.offset, timing.latency.fixed if is_predictable else timing.spec.name))
        writes = sum(until / period for period, *_ in schedules)
        written = 0 if self._structure.is_single_loop else 1 + len(self._wiring.writers)
        inputs_and_outputs = len(self._wiring.inputs) + len(self._wiring.outputs)
        plant_rows = max(POINTS_PER_PERIOD * until / self.period, until / shortest) + writes
        values = (
            until / self.period * (3 + 2 * inputs_and_outputs)
            + sum(until / item.period * item.recorded_values(self._conditions.plans) for item in controllers)
            + plant_rows * (3 + len(plant.states) + len(plant.algebraics) + inputs_and_outputs + sum(map(len, signals)))
            + until / reading_period * (1 + len(self._wiring.outputs))
            + sum(until / period for period in job_periods) * len(TABLES["job"])
            + writes * written
            + until / shortest * len(self._links) * len(TABLES["packet"])
        )
        RECORDED_VALUES.check(values, f"until={until:g} would record about")

    def attributes(self) -> dict[str, Any]:
        """What the dataset says about the run's controllers and timing."""
        about = {controller.name: controller.about for controller in self._structure.controllers if controller.about}
        attributes: dict[str, Any] = {
            key: " + ".join(dict.fromkeys(each[key] for each in about.values())) or NO_MPC
            for key in ("scheme", "solver")
        }
        attributes |= {
            "period": float(self.period),
            "until": float(self._conditions.until),
            "seed": int(self._conditions.seed),
            "latency": {name: timing.latency.text for name, timing in self._scheduler.timings.items()},
        }
        if any(about):
            attributes["mpcs"] = about
        return attributes

    def execute(self, watch: Callable[[float], None]) -> None:
        """Run to the end, calling ``watch`` with the time reached whenever an instant is over.

        Jobs that are under way at the end are allowed to finish, so the last sample gets its input too.
        """
        clock = self.clock
        until = self._scheduler.until
        self._fresh.begin()
        try:
            # The jobs and the plant check their own results, and name what is not finite.
            with np.errstate(all="ignore"):
                clock.run(lambda: watch(clock.time(min(clock.now, until))))
        finally:
            self._fresh.end()

    def dataset(self, attributes: Mapping[str, Any]) -> xr.Dataset:
        """The run so far."""
        clock = self.clock
        record = self._record
        wiring = self._wiring
        structure = self._structure
        plant = self.plant.model
        builder = DatasetBuilder(plant.time_units)
        builder.label("input", wiring.inputs.labels, wiring.inputs.units)
        builder.label("output", wiring.outputs.labels, wiring.outputs.units)
        builder.label("plant_state", plant.states.labels, plant.states.units)
        builder.label("plant_algebraic", plant.algebraics.labels, plant.algebraics.units)
        builder.label("signal", self.plant.signals.names, self.plant.signals.units)
        builder.label("constraint", self._cost.constraints)
        builder.label("bounded", self._cost.limits.fixed)
        builder.label("moving_bounded", self._cost.limits.moving)
        trajectory, own_costs = self.plant.table()
        builder.describe("constraint", "constraint_scale", trajectory.pop("constraint_scale"), "size of its terms")
        if self._conditions.warm_up:
            builder.scalar("warm_up", self._conditions.warm_up, "time from which the metrics count")
        builder.add(**trajectory, **self._cost.limits.table(trajectory["signals"]))
        builder.add(signal_held=np.array(self.plant.signals.each_held, bool))

        leaders = {controller.name for controller in self._leaders}
        period = clock.ticks(self.period)
        add_samples(builder, clock, period, record.samples, wiring.inputs.labels, record.decisions, leaders)
        builder.table("time_modifier", 0)
        if self._keeps_readings:
            builder.table("time_sensor", len(record.readings))
            builder.fill(record.readings)
        if not structure.is_single_loop:
            add_writes(builder, clock, record, wiring.units)
            if structure.modelled:
                builder.add(input_controller=[wiring.writers[label] or UNNAMED_MPC for label in wiring.inputs.labels])
        is_plain_count = isinstance(self._conditions.timing.processors, int | np.integer)
        add_jobs(builder, self._scheduler, record.jobs, with_processors=not is_plain_count)
        if self._links:
            add_packets(builder, clock, self._links, record.packets)
        for controller in structure.controllers:
            own_cost = own_costs.get(controller.name, {})
            controller.add_to(builder, trajectory["signals"], own_cost, shares_samples=len(structure.modelled) == 1)
        steps = {} if plant.period is None else {"plant_period": float(plant.period)}
        return builder.dataset({**attributes, **steps})
