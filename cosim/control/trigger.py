"""Event-triggered MPC: whether the last plan is still good enough to be followed without a new solve."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ..base import errors
from ..base.arrays import Array
from ..base.errors import InputError
from ..modeling.equations import Equations
from .planning.instances import Situation
from .planning.plan import Plan
from .planning.planner import Planner


class EventTrigger:
    """The largest deviations from the plan that need no solve, from ``MPC(trigger=)``.

    A name that is an output means the corrected output, so that a disturbance estimate can fire the trigger too.
    """

    def __init__(self, thresholds: Mapping[str, Any], model: Equations) -> None:
        outputs = [*model.outputs.slices, *model.outputs.labels]
        states = [*model.states.slices, *model.states.labels]
        if not errors.mapping("trigger", thresholds):
            raise InputError("trigger needs a threshold for at least one state or output, such as {'T': 0.2}.")
        for name in thresholds:
            if name not in outputs and name not in states:
                raise InputError(
                    f"In trigger: {errors.unknown('state or output', name, dict.fromkeys(states + outputs))}"
                )
        of_outputs = {name: value for name, value in thresholds.items() if name in outputs}
        of_states = {name: value for name, value in thresholds.items() if name not in outputs}
        self._output_thresholds = model.outputs.vector("trigger", of_outputs, np.inf, errors.non_negative)
        self._state_thresholds = model.states.vector("trigger", of_states, np.inf, errors.non_negative)

    def fires(
        self, planner: Planner, plan: Plan, assumed: Situation, stage: int, actual: Situation, written: Collection[str]
    ) -> bool:
        """Whether the ``actual`` situation differs from a ``stage`` of the plan that was made for the ``assumed`` one.

        ``written`` names the signals that other controllers write.
        """
        model = planner.model
        # Any other signal of the model is a measured disturbance, which counts through its effect on the estimate.
        watched = [i for i, name in enumerate(planner.signals.names) if name in written or name not in model.signals]
        overlap = min(assumed.stages - stage, actual.stages)
        before = assumed.signals[:, stage : stage + overlap, watched]
        if not np.allclose(actual.signals[:, :overlap, watched], before, rtol=1e-9, atol=0):
            return True
        planned = plan.states[stage]
        if (np.abs(actual.estimate.x - planned) > self._state_thresholds).any():
            return True
        u = plan.moves[stage]

        def output(x: Array, situation: Situation, stage: int) -> Array:
            p = model.settled(u, model.nominal).copy()
            p[: len(model.signals)] = situation.signals[0, stage, : len(model.signals)]
            return planner.predictor.output(x, actual.estimate.z, u, p) + situation.estimate.output_offset

        deviation = output(actual.estimate.x, actual, 0) - output(planned, assumed, stage)
        return bool((np.abs(deviation) > self._output_thresholds).any())
