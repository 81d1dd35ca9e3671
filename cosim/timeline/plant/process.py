"""The plant's process: it integrates up to each instant at which the plant is measured, and takes the readings.

Between two such instants the plant needs no events. The inputs that arrived meanwhile are in the network's history,
each with the tick from which it acts, so the integration is cut there afterwards.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...base.arrays import Array, index
from ...base.errors import NumericalError
from ...dynamics.equilibrium import Equilibrium
from ...dynamics.evaluation import Evaluator
from ...dynamics.external import External
from ...dynamics.integration import IntegrationError, Integrator
from ...dynamics.stepping import Stepper
from ...modeling.equations import Equations
from ...signals.signal import Signals
from ..network.network import Network, Wiring
from ..network.sensors import SensorBank
from ..record import ReadingRecord, RunRecord, SampleRecord
from ..scheduling.clock import Phase, RunFailure, Steps, priority
from ..scheduling.timing import Scheduler
from ..scoring.plant_cost import PlantCost
from .drive import Drive
from .growth import GrowthWatch
from .trajectory import PlantTrajectory

# The trajectory of a continuous plant is stored at least this often in each period.
POINTS_PER_PERIOD = 4


class PlantProcess:
    """Has the ``sensors`` read when they are due, and records a sample every ``period`` ticks.

    An ``external`` plant is an object or an FMU, for which ``plant`` is only a description. ``y`` holds the true
    outputs at the latest measurement.
    """

    def __init__(
        self,
        scheduler: Scheduler,
        plant: Equations,
        external: External | None,
        wiring: Wiring,
        period: int,
        network: Network,
        plant_cost: PlantCost,
        sensors: SensorBank,
        record: RunRecord,
        seed: int,
        warm_up: int,
    ) -> None:
        self.model = plant
        self.is_external = external is not None
        self.signals = Signals(plant.signals | plant_cost.extra, plant.time_units, seed)
        self._clock = scheduler.clock
        self._until = scheduler.until
        self._period = period
        self._network = network
        self._inputs = network.inputs
        self._plant_cost = plant_cost
        self._sensors = sensors
        self._record = record
        self._evaluator = Evaluator(plant)
        if external or plant.period is not None:
            mover = external.mover if external else Stepper
            self._mover: Any = mover(self._evaluator, plant_cost.cost, len(plant_cost.earlier))
        else:
            self._mover = Integrator(self._evaluator, plant_cost.cost)
        # The plant's equations take this many of the first entries of a row p.
        self._own = len(plant.signals) + len(plant.delays)
        self._grid = period // POINTS_PER_PERIOD
        earlier = [(network.move_log(label), age) for label, age in plant_cost.earlier]
        self._drive = Drive(
            self._clock, plant, self.signals, self._inputs, wiring.on_plant, period, self._grid, earlier, warm_up
        )
        self._to_plant = index(wiring.on_plant)
        outputs = [plant.outputs.labels.index(name) for name in wiring.outputs.labels]
        self._outputs = index(outputs)
        # Outputs that are simply states need no evaluation.
        state_of = plant.measured[0]
        self._measured_states = index([state_of[i] for i in outputs]) if state_of.keys() >= set(outputs) else None
        self._equilibrium = Equilibrium(plant)
        self._trajectory = PlantTrajectory(len(plant_cost.scored))

        self._tick = 0
        self._x = plant.states.initial
        self._z = plant.algebraics.initial
        self.y = np.full(len(outputs), np.nan)
        self._clock.environment.process(self._run())

    def _run(self) -> Steps:
        clock = self._clock
        periods = self._sensors.periods
        tick = 0
        growth = GrowthWatch(self.model.states)
        sampling = priority(Phase.SAMPLE)
        while True:
            yield clock.at(tick, sampling)
            try:
                self._advance(tick)
                time = clock.time(tick)
                self._measure(tick, time)
                growth.check(time, self._x)
            except NumericalError as error:
                time = clock.time(self._tick) + (error.elapsed if isinstance(error, IntegrationError) else 0.0)
                raise RunFailure(f"The plant failed at time {time:.6g} {self.model.time_units}: {error}.") from None
            if tick == self._until:
                return
            following = self._until
            for period in periods:
                following = min(following, (tick // period + 1) * period)
            tick = following

    def _measure(self, tick: int, time: float) -> None:
        applied = self._inputs.at(tick)
        if self._measured_states is None or self._z.size:
            u = applied[self._to_plant]
            p = self._drive.parameters(tick, time)[: self._own]
            self._z = self._evaluator.algebraics(self._x, self._z, u, p)
            self.y = self._evaluator.output(self._x, self._z, u, p)[self._outputs]
        else:
            self.y = self._x[self._measured_states]
        measurement = self._sensors.read(tick, self.y)
        if measurement.taken is not None:
            self._record.readings.append(ReadingRecord(time, measurement.taken))
        if tick % self._period == 0:
            self._record.samples.append(SampleRecord(time, measurement.recorded, applied))
        self._network.send_readings(measurement)

    def gain(self, inputs: Sequence[str], outputs: Sequence[str], values: Array) -> Array:
        """The true steady-state gradient of some outputs at these values of some inputs. The others stay as now."""
        columns = [self.model.inputs.labels.index(label) for label in inputs]
        rows = [self.model.outputs.labels.index(label) for label in outputs]
        u = self._inputs.at(self._clock.now)[self._to_plant].copy()
        u[columns] = values
        signals = self.signals.now(self._clock.time(self._clock.now))
        return self._equilibrium.gain(u, signals, self._x)[np.ix_(rows, columns)]

    def _advance(self, until: int) -> None:
        solve_algebraics = self._evaluator.algebraics
        own = self._own
        for end, time, duration, inputs, p, line, change in self._drive.pieces(self._tick, until):
            x = self._x
            z = self._z
            u = inputs[self._to_plant]
            if z.size:
                z = self._z = solve_algebraics(x, z, u, p[:own])
            points = 1 if self.model.period else -((self._tick - end) // self._grid)
            states, algebraics, costs = self._mover.advance(x, z, u, line, duration, points, change)
            if z.size:
                for i in range(points - 1):
                    p_then = line + (i + 1) / points * change
                    algebraics[i] = solve_algebraics(states[i], algebraics[i], u, p_then[:own])
                self._z = algebraics[-1]
            self._trajectory.add(time, duration, x, z, inputs, p, line, change, states, algebraics, costs)
            self._tick = end
            self._x = states[-1]

    def table(self) -> tuple[dict[str, Array], dict[str, dict[str, Array]]]:
        """The variables of the trajectory up to the present state, and those of each controller's part of the cost."""
        model = self.model
        time = self._clock.time(self._tick)
        inputs = self._inputs.at(self._tick)
        p = np.full(self._plant_cost.cost.numel_in(3), np.nan)
        z = np.nan * self._z
        with contextlib.suppress(NumericalError):
            p = self._drive.parameters(self._tick, time)
            z = self._evaluator.algebraics(self._x, self._z, inputs[self._to_plant], p[: self._own])
        cost, times, x, z, inputs, p = self._trajectory.rows(time, self._x, z, inputs, p)
        y, rate, violation, term_sizes = self._plant_cost.rows(x, z, inputs[:, self._to_plant], p)
        rate = np.where(self._plant_cost.scored, rate, np.nan)
        cost = np.where(self._plant_cost.scored, cost, np.nan)
        parts = {
            name: {"stage_cost": rate[:, i], "accumulated_cost": cost[:, i]}
            for i, name in enumerate(self._plant_cost.parts)
        }
        whole = {
            "time_plant": times,
            "x_plant": x,
            "z_plant": z,
            "y_plant": y[:, self._outputs],
            "u_plant": inputs,
            "signals": np.delete(p, np.s_[len(model.signals) : self._own], axis=1)[:, : len(self.signals.names)],
            "stage_cost": rate.sum(axis=1),
            "accumulated_cost": cost.sum(axis=1),
            "violation": violation,
            "constraint_scale": np.nan_to_num(term_sizes, posinf=0.0).max(axis=0),
        }
        return whole, parts
