"""The plant process: integrates between events with the input in force, and takes the measurements."""

from __future__ import annotations

import contextlib
from itertools import pairwise
from typing import Any

import numpy as np

from ...base.arrays import Array
from ...base.errors import NumericalError
from ...dynamics.equilibrium import Equilibrium
from ...dynamics.evaluation import Evaluator
from ...dynamics.external import External
from ...dynamics.integration import IntegrationError, Integrator
from ...dynamics.stepping import Stepper
from ...modeling.equations import Equations
from ...signals.signal import Signals
from ..clock import Phase, RunFailure, Steps, priority
from ..drive import Drive
from ..growth import GrowthWatch
from ..inputs import InputHistory
from ..jobs import Scheduler
from ..network import Names
from ..plant_cost import PlantCost
from ..sensors import SensorBank
from ..trajectory import Piece, Trajectory

POINTS_PER_PERIOD = 4


class PlantProcess:
    """Has the ``sensors`` read when they are due, and records a sample at every ``period``."""

    def __init__(
        self,
        scheduler: Scheduler,
        plant: Equations,
        external: External | None,
        names: Names,
        period: int,
        inputs: InputHistory,
        plant_cost: PlantCost,
        sensors: SensorBank,
        seed: int,
    ) -> None:
        self._clock, self._until, self._recorder = scheduler.clock, scheduler.until, scheduler.recorder
        self.model, self._period, self._inputs = plant, period, inputs
        self._plant_cost, self._sensors = plant_cost, sensors
        self._evaluator = Evaluator(plant)
        if external or plant.period is not None:
            mover = external.mover if external else Stepper
            self._mover: Any = mover(self._evaluator, plant_cost.cost, len(plant_cost.earlier))
        else:
            self._mover = Integrator(self._evaluator, plant_cost.cost)
        self.signals = Signals(plant.signals | plant_cost.extra, plant.time_units, seed)
        self._own = len(plant.signals) + len(plant.delays)
        self._grid = self._period // POINTS_PER_PERIOD
        earlier = [(names.inputs.labels.index(label), age) for label, age in plant_cost.earlier]
        self._drive = Drive(self._clock, plant, self.signals, inputs, names.on_plant, self._grid, earlier)

        self._to_plant = np.array(names.on_plant)
        self._outputs = np.array([plant.outputs.labels.index(name) for name in names.outputs.labels])
        self._tick, self._cost = 0, 0.0
        self._x, self._z = plant.states.initial, plant.algebraics.initial
        self.y = np.full(len(self._outputs), np.nan)
        self._equilibrium = Equilibrium(plant)
        self._trajectory = Trajectory()
        self._clock.environment.process(self._run())

    def _run(self) -> Steps:
        clock = self._clock
        periods, tick = {self._period, *self._sensors.periods}, 0
        growth = GrowthWatch(self.model.states)
        while True:
            yield clock.at(tick, priority(Phase.SAMPLE))
            try:
                self._advance(tick)
                self._measure(tick)
                growth.check(clock.time(tick), self._x)
            except NumericalError as error:
                time = clock.time(self._tick) + (error.elapsed if isinstance(error, IntegrationError) else 0.0)
                raise RunFailure(f"The plant failed at time {time:.6g} {self.model.time_units}: {error}.") from None
            if tick == self._until:
                return
            tick = min(self._until, *[(tick // period + 1) * period for period in periods])

    def _measure(self, tick: int) -> None:
        time, applied = self._clock.time(tick), self._inputs.at(tick).copy()
        u, p = applied[self._to_plant], self._drive.parameters(tick, time)[: self._own]
        self._z = self._evaluator.algebraics(self._x, self._z, u, p)
        self.y = y = self._evaluator.output(self._x, self._z, u, p)[self._outputs]
        recorded, taken = self._sensors.read(tick, y, applied)
        if taken is not None and self._recorder.keeps("time_sensor"):
            self._recorder.add("time_sensor", time_sensor=time, y_sensor=taken)
        if tick % self._period == 0:
            self._recorder.add("time", time=time, y=recorded, u=applied.copy())

    def gain(self, u: Array) -> Array:
        """The true steady-state gradient at an input, as the plant is now."""
        signals = self.signals.now(self._clock.time(self._clock.now))
        return self._equilibrium.gain(u[self._to_plant], signals, self._x)[self._outputs][:, np.argsort(self._to_plant)]

    def _advance(self, until: int) -> None:
        clock, consistent, own = self._clock, self._evaluator.algebraics, self._own
        for start, end in pairwise(self._drive.cuts(self._tick, until)):
            time, duration, inputs = clock.time(start), clock.time(end - start), self._inputs.at(start)
            u, (p, line, change) = inputs[self._to_plant], self._drive.line(start, time, duration)
            self._z = z = consistent(self._x, self._z, u, p[:own])
            points = 1 if self.model.period else -((start - end) // self._grid)
            states, algebraics, costs = path = self._mover.advance(self._x, z, u, line, duration, points, change)
            for i in range(points - 1 if z.size else 0):
                algebraics[i] = consistent(states[i], algebraics[i], u, (line + (i + 1) / points * change)[:own])
            self._trajectory.add(Piece(time, duration, self._cost, self._x, z, inputs, p, line, change, *path))
            self._tick, self._x, self._z, self._cost = end, states[-1], algebraics[-1], self._cost + costs[-1]

    def table(self) -> dict[str, Array]:
        """The trajectory so far, up to and including the present state."""
        model, time, inputs = self.model, self._clock.time(self._tick), self._inputs.at(self._tick)
        p, z = np.full(self._plant_cost.cost.numel_in(3), np.nan), np.nan * self._z
        with contextlib.suppress(NumericalError):
            p = self._drive.parameters(self._tick, time)
            z = self._evaluator.algebraics(self._x, self._z, inputs[self._to_plant], p[: self._own])
        times, cost, x, z, inputs, p = self._trajectory.rows(time, self._cost, self._x, z, inputs, p)
        y, rate, violation = self._plant_cost.rows(x, z, inputs[:, self._to_plant], p)
        blank = 0.0 if self._plant_cost.scored else np.nan
        return {
            "time_plant": times,
            "x_plant": x,
            "z_plant": z,
            "y_plant": y[:, self._outputs],
            "u_plant": inputs,
            "signals": np.delete(p, np.s_[len(model.signals) : self._own], axis=1)[:, : len(self.signals.names)],
            "stage_cost": rate[:, 0] + blank,
            "accumulated_cost": cost + blank,
            "violation": violation,
        }
