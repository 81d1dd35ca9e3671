"""The user's initial guess for a controller's first solve."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...base import errors
from ...base.arrays import Array
from ...base.errors import InputError
from ...modeling.equations import Equations
from ...signals.signal import Signal, Signals, as_signal


class Guess:
    """The argument ``guess=`` of an `MPC`, checked, as a signal for each scalar that it names."""

    def __init__(self, given: Mapping[str, Any], model: Equations, period: float) -> None:
        self._model = model
        self._period = period
        layouts = {name: layout for layout in (model.states, model.inputs) for name in (*layout.slices, *layout.labels)}
        self.signals: dict[str, Signal] = {}
        for name, value in errors.mapping("guess", given).items():
            if name not in layouts:
                raise InputError(f"In guess: {errors.unknown('input or state', name, layouts)}")
            labels = layouts[name].labels[layouts[name].place(name, "guess")]
            is_list = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)
            values = list(value) if is_list else [value] * len(labels)
            if len(values) != len(labels):
                raise InputError(
                    f"guess[{name!r}] has {len(values)} values for {len(labels)}. To vary in time, give a Signal."
                )
            self.signals |= {label: as_signal(f"The guess of {label!r}", item) for label, item in zip(labels, values)}

    def trajectory(self, x: Array, u: Array, time: float, stages: int) -> tuple[Array, Array]:
        """The guessed states at the end of each stage, and inputs during it, for a horizon that starts at ``time``.

        Those that the guess does not name stay at the present values ``x`` and ``u``.
        """
        model = self._model
        values = Signals(self.signals, model.time_units).actual(time + self._period * np.arange(stages + 1))
        states = np.tile(x, (stages, 1))
        inputs = np.tile(u, (stages, 1))
        for label, course in zip(self.signals, values.T):
            if label in model.states.labels:
                states[:, model.states.labels.index(label)] = course[1:]
            else:
                inputs[:, model.inputs.labels.index(label)] = course[:-1]
        return states, np.clip(inputs, model.inputs.lower, model.inputs.upper)
