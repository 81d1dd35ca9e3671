"""Divides the durations that a run asks for into communication steps that an FMU accepts.

Both classes have a method ``cover``, which yields the steps for the next duration. Times are in the FMU's own unit.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from ...base.errors import InputError

# A step: its start time, its length, and the inputs to set before it. Those are empty if they are set already.
Step = tuple[float, float, Mapping[str, Any]]
_ROUNDING = 1e-9


class StepError(InputError):
    """The run asks for a step that the FMU may not be given."""


class VariableSteps:
    """For an FMU that accepts any step. A duration is divided into equal steps of at most ``longest``."""

    def __init__(self, longest: float | None) -> None:
        self._longest = longest or math.inf
        self._time = 0.0

    def cover(self, duration: float, inputs: Mapping[str, Any]) -> Iterator[Step]:
        count = max(math.ceil(duration / self._longest - _ROUNDING), 1)
        for i in range(count):
            yield self._time, duration / count, {} if i else inputs
            self._time += duration / count


class FixedSteps:
    """For an FMU whose steps must all have the same ``length``.

    A step is taken once the run has reached its end, with the mean of the inputs during it, so a small latency has a
    small effect. The ``discrete`` inputs have no mean, and take the value that held longest. Without a ``length``, the
    first duration becomes the length, and the others must be multiples of it.
    """

    def __init__(self, length: float | None, discrete: Collection[str]) -> None:
        self._length = length
        self._is_chosen = length is not None
        self._discrete = discrete
        self._taken = 0
        # The step under way, as fractions of it with their inputs.
        self._pieces: list[tuple[float, Mapping[str, Any]]] = []

    def cover(self, duration: float, inputs: Mapping[str, Any]) -> Iterator[Step]:
        length = self._length or duration
        self._length = length
        # What remains of the duration, counted in steps.
        left = duration / length
        if not self._is_chosen and not math.isclose(left, round(left), rel_tol=_ROUNDING):
            raise StepError(
                f"The FMU cannot vary its step (canHandleVariableCommunicationStepSize), but this run needs steps "
                f"of {length:g} and {duration:g}. Give max_step=, a step that divides the sampling period."
            )
        slack = _ROUNDING * max(left, 1.0)
        to_set = inputs
        # The fraction of the step under way that is still to come.
        missing = 1 - sum(share for share, _ in self._pieces)
        while left > missing - slack:
            if self._pieces:
                yield self._taken * length, length, self._mean([*self._pieces, (missing, inputs)])
            else:
                yield self._taken * length, length, to_set
                to_set = {}
            self._taken += 1
            self._pieces = []
            left -= missing
            missing = 1
        if left > slack:
            self._pieces.append((left, inputs))

    def _mean(self, pieces: list[tuple[float, Mapping[str, Any]]]) -> dict[str, Any]:
        """The value of each input for a step, from the fractions of the step and the inputs during each."""
        shares = np.array([share for share, _ in pieces])
        mean = {}
        for name in pieces[-1][1]:
            values = np.array([inputs[name] for _, inputs in pieces], float)
            if name in self._discrete:
                held = [shares @ [np.array_equal(other.round(), value.round()) for other in values] for value in values]
                mean[name] = values[np.argmax(held)]
            else:
                mean[name] = np.average(values, 0, shares)
        return mean
