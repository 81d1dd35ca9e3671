"""The record of what a predictive controller expected, each time that it sent a move of a new plan."""

from __future__ import annotations

import contextlib
import math

import numpy as np

from ..base.arrays import Array
from ..base.errors import NumericalError
from ..control.formulation import Formulation
from ..control.instances import Situation
from ..control.plan import Plan
from ..dynamics.evaluation import Evaluator
from ..results.recorder import Recorder
from .clock import Clock


class PlanRecord:
    """Adds plans to the rows of their samples. It is used once a job has ended, so it counts in no latency."""

    def __init__(self, recorder: Recorder, clock: Clock, formulation: Formulation) -> None:
        settings = formulation.settings
        self._recorder, self._clock, self._period = recorder, clock, clock.ticks(settings.period)
        self._model, self._evaluator, self._stages = settings.model, Evaluator(settings.model), settings.mpc.horizon + 1
        self._slots = settings.dead_times.slots
        self._ages = [(source, clock.ticks(delay) / self._period) for source, delay in self._model.delays.values()]
        # Of a scenario tree, a plan shows the first scenario.
        first = {label: values[0] for label, values in settings.uncertainty.in_model.items()}
        self._scenario = {i: first[label] for i, label in enumerate(self._model.signals) if label in first}
        recorder.number("stage", self._stages)

    def add(self, sample: int, plan: Plan, situation: Situation, start: int) -> None:
        """``plan`` answers the ``situation``, which is that of the tick ``start``."""
        states = plan.states
        times = np.array([self._clock.time(start + stage * self._period) for stage in range(len(states))])
        self._recorder.row("time", sample).update(
            plan_time=self._padded(times),
            u_plan=self._padded(plan.moves),
            x_plan=self._padded(states),
            y_plan=self._padded(self._outputs(states, plan.moves, situation)),
        )

    def _padded(self, values: Array) -> Array:
        padded = np.full((self._stages, *values.shape[1:]), np.nan)
        padded[: len(values)] = values
        return padded

    @np.errstate(all="ignore")
    def _outputs(self, states: Array, moves: Array, situation: Situation) -> Array:
        """The corrected outputs. Like a reading, each is taken just before the move of its stage."""
        inputs, estimate = np.vstack((situation.last_input, moves)), situation.estimate
        outputs, z = np.full((len(states), len(self._model.outputs)), np.nan), estimate.z
        for stage, (x, u, p) in enumerate(zip(states, inputs, self._parameters(inputs, situation))):
            with contextlib.suppress(NumericalError):
                z = self._evaluator.algebraics(x, z, u, p)
                outputs[stage] = self._evaluator.output(x, z, u, p)
        return outputs + estimate.output_offset + (inputs - situation.anchor) @ situation.modifier.T

    def _parameters(self, inputs: Array, situation: Situation) -> Array:
        """The model's p at each stage's start. ``inputs`` begin with the one before the plan."""
        stages = len(inputs)
        starts, *_, ends = situation.signals
        columns = list(np.vstack((starts[0], ends))[:stages, : len(self._model.signals)].T)
        for i, value in self._scenario.items():
            columns[i] = np.full(stages, value)
        if (past := situation.past) is not None:
            signals = iter(np.vstack((past.signals[0, 0], past.signals[:, -1]))[:stages].T)
            for source, periods in self._ages:
                if source >= inputs.shape[1]:
                    columns.append(next(signals))
                    continue
                # The register has each input's past, newest first.
                earlier = [value for (i, _), value in zip(self._slots, past.register) if i == source][::-1]
                course = np.concatenate((earlier or inputs[:1, source], inputs[1:, source]))
                first = max(len(earlier), 1) - max(math.ceil(round(periods, 8)), 1)
                columns.append(course[first : first + stages])
        return np.reshape(columns, (-1, stages)).T.copy()
