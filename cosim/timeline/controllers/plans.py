"""An MPC's plan as trajectories over time, for the dataset and for other controllers.

They are computed once a job has ended, so they count in no latency.
"""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.errors import NumericalError
from ...control.planning.instances import Situation
from ...control.planning.planner import Planner
from ...control.schemes.base import FeedbackResult
from ...signals.written import Trajectory
from ..scheduling.clock import Clock


class PlanRecord(NamedTuple):
    """The plan that answered a ``sample``, with a row for each stage. Rows beyond its end are NaN."""

    sample: int
    plan_time: Array
    u_plan: Array
    x_plan: Array
    y_plan: Array


class PlanReader:
    """Reads the plans of one planner. Of a scenario tree, it shows the first scenario."""

    def __init__(self, clock: Clock, planner: Planner) -> None:
        problem = planner.problem
        self.stages = problem.stages + 1
        self._clock = clock
        self._period = clock.ticks(planner.period)
        self._model = planner.model
        self._evaluator = planner.predictor.evaluator
        self._dead_times = problem.dead_times
        first = {label: values[0] for label, values in problem.uncertainty.in_model.items()}
        self._scenario = {i: first[label] for i, label in enumerate(self._model.signals) if label in first}

    def record(self, sample: int, solution: FeedbackResult) -> PlanRecord:
        plan = solution.plan
        courses = (self._times(solution), plan.moves, plan.states, self._outputs(solution))
        return PlanRecord(sample, *map(self._padded, courses))

    def trajectory(self, solution: FeedbackResult, label: str) -> Trajectory:
        """The planned course of an input, an output or a state. An output is the corrected one."""
        model = self._model
        times = self._times(solution)
        if label in model.inputs.labels:
            return Trajectory(times[:-1], solution.plan.moves[:, model.inputs.labels.index(label)], held=True)
        if label in model.outputs.labels:
            values = self._outputs(solution)[:, model.outputs.labels.index(label)]
        else:
            values = solution.plan.states[:, model.states.labels.index(label)]
        return Trajectory(times, values, held=model.period is not None)

    def _times(self, solution: FeedbackResult) -> Array:
        stages = range(len(solution.plan.moves) + 1)
        return np.array([self._clock.time(solution.start + stage * self._period) for stage in stages])

    def _padded(self, values: Array) -> Array:
        padded = np.full((self.stages, *values.shape[1:]), np.nan)
        padded[: len(values)] = values
        return padded

    def _outputs(self, solution: FeedbackResult) -> Array:
        """The corrected outputs. Like a reading, each is taken just before the move of its stage."""
        situation = solution.situation
        states = solution.plan.states
        inputs = np.vstack((situation.last_input, solution.plan.moves))
        outputs = np.full((len(states), len(self._model.outputs)), np.nan)
        z = situation.estimate.z
        for stage, (x, u, p) in enumerate(zip(states, inputs, self._parameters(inputs, situation))):
            with contextlib.suppress(NumericalError):
                z = self._evaluator.algebraics(x, z, u, p)
                outputs[stage] = self._evaluator.output(x, z, u, p)
        return outputs + situation.estimate.output_offset + (inputs - situation.anchor) @ situation.modifier.T

    def _parameters(self, inputs: Array, situation: Situation) -> Array:
        """The model's p at each stage's start. ``inputs`` begin with the one before the plan."""
        stages = len(inputs)
        starts, *_, ends = situation.signals
        signals = np.vstack((starts[0], ends))[:stages, : len(self._model.signals)]
        for i, value in self._scenario.items():
            signals[:, i] = value
        if situation.past is None:
            return signals.copy()
        return np.hstack((signals, self._dead_times.before_moves(situation.past, inputs)))
