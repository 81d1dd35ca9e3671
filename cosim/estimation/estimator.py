"""The interface of state estimators, and the simplest of them, `StateFeedback`.

An `Estimator` holds only settings. All that changes is in an immutable `Estimate`, so a run can return to an earlier
one when a reading arrives late. ``predict`` carries an estimate through time, and ``correct`` uses a reading.

Time is given as a sequence of stretches: each `Stretch` is an interval in which the inputs u and the vector p are
constant. p holds the model's time-varying parameters (signals), followed by its delayed values. The `Predictor`
integrates and linearises the model over a stretch.
"""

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
from ..base.readable import Readable
from ..dynamics.prediction import Predictor, Stretch
from ..modeling.equations import Equations
from ..modeling.parameters import entries


class Estimate(NamedTuple):
    """The estimated state, and the corrections with which a controller predicts from it.

    The corrections are those of offset-free MPC, whose disturbance model is x⁺ = f(x, u) + Bd d, y = h(x, u) + Cd d.

    Attributes
    ----------
    x, z
        The states, and a starting guess for the algebraic variables.
    d
        The estimated disturbances, for a run's results. If there are fewer disturbances than outputs, the array is
        padded with NaN to the number of outputs.
    state_offset
        What is added to the states over each control period, such as Bd d.
    output_offset
        What is added to the outputs, such as Cd d.
    memory
        Whatever else the estimator needs at its next step, such as a covariance.
    parameters, parameter_indices
        The estimated parameters, in the order of `Estimator.labels`, and the index of each in the model's vector p.
    """

    x: Array
    z: Array
    d: Array
    state_offset: Array
    output_offset: Array
    memory: Any = None
    parameters: Array = np.zeros(0)
    parameter_indices: Array = np.zeros(0, int)

    def insert_parameters(self, p: Array) -> Array:
        """Return the model's vector p, with the estimated parameters in place of their nominal values."""
        if not self.parameter_indices.size:
            return p
        p = p.copy()
        p[self.parameter_indices] = self.parameters
        return p

    def insert_parameters_in(self, stretches: Sequence[Stretch]) -> Sequence[Stretch]:
        """Return the stretches, with the estimated parameters in the p of each."""
        if not self.parameter_indices.size:
            return stretches
        return [stretch._replace(p=self.insert_parameters(stretch.p)) for stretch in stretches]


class Offsets(NamedTuple):
    """Which corrections an estimator makes, so that the controller's problems can provide for them.

    ``state`` and ``output`` say whether `Estimate.state_offset` and `Estimate.output_offset` can be nonzero.
    ``parameters`` says that the estimator tracks at least as many drifting (random-walk) parameters as there are
    outputs. They then act as integrating disturbances, and can remove a steady-state error without either offset.
    """

    state: bool
    output: bool
    parameters: bool = False


class Estimator(Readable, ABC):
    """The base class of the built-in estimators. A subclass writes `check` and `correct`, and may replace the rest."""

    @property
    def estimated(self) -> tuple[str, ...]:
        """The names of the parameters to estimate.

        The caller turns these constants of the model into entries of p before it builds the `Predictor`.
        """
        return ()

    def labels(self, parameters: Mapping[str, Any]) -> list[str]:
        """Name each entry of `Estimate.parameters`, given the model's. An array gives ``k[0]``, ``k[1]`` and so on."""
        return [label for name in self.estimated for label in entries(parameters, name)]

    @abstractmethod
    def check(self, predictor: Predictor) -> Offsets:
        """Refuse a model that this estimator cannot work with, and say which corrections it will make."""

    def init(self, predictor: Predictor, solver: str, time_limit: float) -> Estimate:
        """Return the estimate before the first reading. ``solver`` and ``time_limit`` serve one that optimises."""
        model = predictor.model
        no_disturbance = np.zeros(len(model.outputs))
        return Estimate(
            x=model.states.initial,
            z=model.algebraics.initial,
            d=no_disturbance,
            state_offset=np.zeros(len(model.states)),
            output_offset=no_disturbance,
        )

    def predict(self, predictor: Predictor, estimate: Estimate, stretches: Sequence[Stretch]) -> Estimate:
        """Return the estimate at the end of the stretches (the time update)."""
        return forecast(predictor, estimate, stretches)

    @abstractmethod
    def correct(self, predictor: Predictor, estimate: Estimate, y: Array, u: Array, p: Array) -> Estimate:
        """Use the reading ``y``, taken under ``u`` and ``p`` (the measurement update). NaN marks a missing output."""

    def from_reading(self, predictor: Predictor, estimate: Estimate, y: Array) -> Estimate | None:
        """Return the next estimate if the reading alone determines it, so that no `step` is needed, and else None."""
        return None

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
    """Simulate the model from an estimate, with its state offset and parameters. The memory is left as it is."""
    x, z = predictor.advance(estimate.x, estimate.z, estimate.insert_parameters_in(stretches), estimate.state_offset)
    return Estimate(x, z, *estimate[2:])


def measured_states(model: Equations) -> Mapping[int, int]:
    """Map the index of each output that is simply a state to the index of that state."""
    return model.measured[0]


@dataclass(frozen=True)
class StateFeedback(Estimator):
    """The default estimator, which takes each state from its reading, or from the prediction if that is missing."""

    def check(self, predictor: Predictor) -> Offsets:
        model = predictor.model
        measured = measured_states(model).values()
        unmeasured = [name for state, name in enumerate(model.states.labels) if state not in measured]
        if unmeasured:
            raise InputError(
                f"State feedback needs every state as an output, but {errors.listing(unmeasured)} "
                f"{'is' if len(unmeasured) == 1 else 'are'} not. Give the controller an estimator, such as "
                "cosim.OutputDisturbance() or cosim.Kalman(...)."
            )
        return Offsets(state=False, output=False)

    def correct(self, predictor: Predictor, estimate: Estimate, y: Array, u: Array, p: Array) -> Estimate:
        return _with_measured_states(predictor.model, estimate, y.tolist())

    def from_reading(self, predictor: Predictor, estimate: Estimate, y: Array) -> Estimate | None:
        readings = y.tolist()
        is_complete = math.isfinite(sum(readings))
        return _with_measured_states(predictor.model, estimate, readings) if is_complete else None


def _with_measured_states(model: Equations, estimate: Estimate, readings: list[float]) -> Estimate:
    """Return the estimate with each state replaced by its reading, unless that is missing."""
    x = estimate.x.copy()
    for output, state in measured_states(model).items():
        if not math.isnan(readings[output]):
            x[state] = readings[output]
    return Estimate(x, *estimate[1:])
