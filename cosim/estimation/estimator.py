"""What every estimator is: a description, stepped with an explicit estimate."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..base import errors
from ..base.arrays import Array
from ..base.errors import InputError
from ..dynamics.prediction import Predictor, Stretch
from ..modeling.parameters import entries

# After so many failures in a row, the estimates are only the model's own course.
MOST_FAILURES = 10


class Estimate(NamedTuple):
    """The model's state, and the corrections with which a controller predicts.

    ``state_offset`` is added to the state once per period and ``output_offset`` to the outputs. ``d`` is the
    disturbance that is recorded, padded with NaN to one value for each output. ``memory`` is the estimator's own.
    ``parameters`` has a value for each scalar that `Estimator.estimated` names, in that order, and ``places``
    says where each belongs in the model's p.
    """

    x: Array
    z: Array
    d: Array
    state_offset: Array
    output_offset: Array
    memory: Any = None
    parameters: Array = np.zeros(0)
    places: Array = np.zeros(0, int)

    def inserted(self, p: Array) -> Array:
        """The model's p, with the estimates in place of the first guesses."""
        if not self.places.size:
            return p
        p = p.copy()
        p[self.places] = self.parameters
        return p

    def applied(self, stretches: Sequence[Stretch]) -> Sequence[Stretch]:
        """The stretches with the estimated parameters."""
        if not self.places.size:
            return stretches
        return [stretch._replace(p=self.inserted(stretch.p)) for stretch in stretches]


class Offsets(NamedTuple):
    """Which corrections an estimator makes. ``parameters`` says that it has a drifting one for each output."""

    state: bool
    output: bool
    parameters: bool = False


class Estimator(ABC):
    @property
    def estimated(self) -> tuple[str, ...]:
        """The parameters that it estimates. Its model has them as signals, an array's by entry: see `freed`."""
        return ()

    def labels(self, parameters: Mapping[str, Any]) -> list[str]:
        """Of the scalars in `Estimate.parameters`, given the model's parameters."""
        return [label for name in self.estimated for label in entries(parameters, name)]

    @abstractmethod
    def check(self, predictor: Predictor) -> Offsets:
        """Refuse a model that this estimator cannot work with, and say which corrections it will make."""

    def init(self, predictor: Predictor, solver: str, time_limit: float) -> Estimate:
        model = predictor.model
        nothing = np.zeros(len(model.outputs))
        return Estimate(model.states.initial, model.algebraics.initial, nothing, 0 * model.states.initial, nothing)

    def predict(self, predictor: Predictor, estimate: Estimate, stretches: Sequence[Stretch]) -> Estimate:
        return forecast(predictor, estimate, stretches)

    @abstractmethod
    def correct(self, predictor: Predictor, estimate: Estimate, y: Array, u: Array, p: Array) -> Estimate:
        """Use a measurement, in which NaN marks an output that is missing."""

    def step(
        self,
        predictor: Predictor,
        estimate: Estimate,
        stretches: Sequence[Stretch],
        y: Array,
        u: Array,
        p: Array,
    ) -> Estimate:
        """Predict up to a measurement, and use it."""
        return self.correct(predictor, self.predict(predictor, estimate, stretches), y, u, p)


def forecast(predictor: Predictor, estimate: Estimate, stretches: Sequence[Stretch]) -> Estimate:
    """The estimate carried forward by the corrected model."""
    x, z = predictor.advance(estimate.x, estimate.z, estimate.applied(stretches), estimate.state_offset)
    return Estimate(x, z, *estimate[2:])


@dataclass(frozen=True)
class StateFeedback(Estimator):
    """Takes each state from its measurement. Where that is missing, the prediction stands."""

    def check(self, predictor: Predictor) -> Offsets:
        model = predictor.model
        unmeasured = [name for j, name in enumerate(model.states.labels) if j not in model.measured[0].values()]
        if unmeasured:
            raise InputError(
                f"State feedback needs every state as an output, but {errors.listing(unmeasured)} "
                f"{'is' if len(unmeasured) == 1 else 'are'} not. Give the controller an estimator, such as "
                "cosim.OutputDisturbance() or cosim.Kalman(...)."
            )
        return Offsets(False, False)

    def correct(self, predictor: Predictor, estimate: Estimate, y: Array, u: Array, p: Array) -> Estimate:
        x = estimate.x.copy()
        for output, state in predictor.model.measured[0].items():
            if not math.isnan(y[output]):
                x[state] = y[output]
        return Estimate(x, *estimate[1:])

    def step(
        self,
        predictor: Predictor,
        estimate: Estimate,
        stretches: Sequence[Stretch],
        y: Array,
        u: Array,
        p: Array,
    ) -> Estimate:
        # A complete measurement replaces the whole prediction, so none is made.
        prior = estimate if math.isfinite(y.sum()) else self.predict(predictor, estimate, stretches)
        return self.correct(predictor, prior, y, u, p)
