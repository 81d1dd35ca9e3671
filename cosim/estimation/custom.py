"""A user's own state estimator.

The user derives from the public class `CustomEstimator`, whose methods get an `InstantModel` or an `IntervalModel`.
`_CustomEstimatorRunner` adapts that class to the internal interface, `Estimator`, and checks what it returns.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Array
from ..base.errors import InputError
from ..base.readable import Readable
from ..base.user_methods import State, call, checked, initial_state
from ..dynamics.prediction import Predictor, Stretch
from .estimator import Estimate, Estimator, Offsets, forecast


class CustomEstimator(Readable, ABC):
    """The base class for a state estimator of your own, for ``MPC(estimator=)`` and `estimate`.

    Write `initial`, `predict` and `correct`. Each returns the estimator's state. That is a dict, in which two entries
    have a fixed meaning and the others, such as a covariance, are yours:

    ``"x"``
        The estimate of the model's states.
    ``"d"``, optional
        A disturbance on each output, which the controller adds to its predicted outputs.

    Keep all that changes in the state and nothing in ``self``, because a late reading sends the estimator back to an
    earlier state. The calls need not alternate: a reading at the start is corrected for without a prediction, and an
    interval without a reading is followed by the next `predict`.

    An exception, or an ``"x"`` or ``"d"`` that is not finite, makes the job fail. A wrong shape or a change of ``self``
    raises `InputError`.

    Notes
    -----
    The argument ``model`` has these members. Vectors are one-dimensional arrays in the model's order.

    ``states``, ``outputs``
        The names.
    ``x0``
        The model's initial state.
    ``output(x)``
        The outputs at a state, without ``"d"``. In `predict`, the inputs and signals are those at the interval's end.
    ``advance(x)``
        The state at the end of the interval, from ``x`` at its start, under the inputs and signals that acted in it.
    ``periods``
        The length of the interval, in control periods. Scale a process noise's covariance by it.

    The last two exist only in `predict`.

    Examples
    --------
    The model runs open loop, and half of each prediction error is added to a disturbance.

    >>> class Bias(cosim.CustomEstimator):
    ...     def initial(self, model):
    ...         return {"x": model.x0, "d": [0.0]}
    ...     def predict(self, model, state):
    ...         return state | {"x": model.advance(state["x"])}
    ...     def correct(self, model, state, y):
    ...         return state | {"d": (state["d"] + y - model.output(state["x"])) / 2}
    >>> model = cosim.Model(
    ...     states={"x": 0.0}, inputs={"u": 0.0}, parameters={"load": 0.0}, ode=lambda v: {"x": v.u - v.x + v.load}
    ... )
    >>> controller = cosim.MPC(model, cosim.Tracking({"x": 1.0}), period=1, horizon=3, estimator=Bias(), solver="sqp")
    >>> run = cosim.simulate(model.with_parameters(load=0.3), controller, until=15)
    >>> round(run.y[-1].item(), 3), round(run.d_hat[-1].item(), 3)
    (1.0, 0.3)
    """

    @abstractmethod
    def initial(self, model: Any) -> State:
        """Give the state before the first reading.

        Parameters
        ----------
        model : object
            The controller's model, as the class describes it.

        Returns
        -------
        dict
            The state. If it has ``"d"``, every later state must have it too, and otherwise none may.
        """

    @abstractmethod
    def predict(self, model: Any, state: State) -> State:
        """Carry the state across one interval of time.

        An interval ends at a sample, a reading, or a time at which the estimator is due to run. It does not end where
        an input merely changes.

        Parameters
        ----------
        model : object
            The controller's model over that interval.
        state : dict
            A copy of the state at its start.

        Returns
        -------
        dict
            The state at its end.
        """

    @abstractmethod
    def correct(self, model: Any, state: State, y: Array) -> State:
        """Use the readings of one instant.

        Parameters
        ----------
        model : object
            The controller's model at that instant.
        state : dict
            A copy of the state that was predicted for it.
        y : numpy.ndarray
            A value for each output. It is NaN where there is no reading, but never everywhere.

        Returns
        -------
        dict
            The corrected state.
        """


class InstantModel:
    """The argument ``model`` of `CustomEstimator.initial` and ``correct``: the model under given ``u`` and ``p``.

    ``z`` is a starting guess for the algebraic variables.
    """

    def __init__(self, predictor: Predictor, z: Array, u: Array, p: Array) -> None:
        self.states = tuple(predictor.model.states.labels)
        self.outputs = tuple(predictor.model.outputs.labels)
        self.x0 = predictor.model.states.initial.copy()
        self._predictor = predictor
        self._z = z
        self._u = u
        self._p = p

    def output(self, x: ArrayLike) -> Array:
        x = checked("The x of model.output", x, self._predictor.model.states.initial.shape)
        return self._predictor.output(x, self._z, self._u, self._p).copy()


class IntervalModel(InstantModel):
    """The argument ``model`` of `CustomEstimator.predict`: the model over an interval that consists of stretches."""

    def __init__(self, predictor: Predictor, z: Array, stretches: Sequence[Stretch]) -> None:
        super().__init__(predictor, z, stretches[-1].u, stretches[-1].p)
        self.periods = sum(stretch.duration for stretch in stretches) / predictor.period
        self._stretches = stretches

    def advance(self, x: ArrayLike) -> Array:
        x = checked("The x of model.advance", x, self._predictor.model.states.initial.shape)
        return self._predictor.advance(x, self._z, self._stretches)[0].copy()


class _CustomEstimatorMemory(NamedTuple):
    """The user's state, and the stretches since then that belong to an interval which has not ended yet."""

    state: State
    pending: tuple[Stretch, ...] = ()


@dataclass(frozen=True, eq=False)
class _CustomEstimatorRunner(Estimator):
    """Runs a `CustomEstimator` as an `Estimator`.

    It wraps the user's class in place of being its base, so that no name in that class can override an internal one.
    """

    custom: CustomEstimator

    def check(self, predictor: Predictor) -> Offsets:
        return Offsets(state=False, output="d" in self._initial(predictor))

    def init(self, predictor: Predictor, solver: str, time_limit: float) -> Estimate:
        return _with_state(super().init(predictor, solver, time_limit), self._initial(predictor))

    def _initial(self, predictor: Predictor) -> State:
        model = predictor.model
        view = InstantModel(predictor, model.algebraics.initial, model.inputs.initial, model.nominal)
        state = initial_state(self.custom, _shapes(predictor), view)
        if "x" not in state:
            raise InputError(f"The state from {type(self.custom).__name__}.initial needs the estimate, as 'x'.")
        return state

    def predict(self, predictor: Predictor, estimate: Estimate, stretches: Sequence[Stretch]) -> Estimate:
        for stretch in predictor.pieces(stretches):
            interval = (*estimate.memory.pending, stretch)
            if stretch.continued:
                # Only an input changes here. The model alone gives an interim estimate, until the interval ends.
                estimate = forecast(predictor, estimate, [stretch])
                estimate = estimate._replace(memory=estimate.memory._replace(pending=interval))
            else:
                view = IntervalModel(predictor, estimate.z, interval)
                estimate = self._call_user(predictor, estimate, "predict", view)
                estimate = estimate._replace(
                    z=predictor.evaluator.algebraics(estimate.x, estimate.z, stretch.u, stretch.p)
                )
        return estimate

    def correct(self, predictor: Predictor, estimate: Estimate, y: Array, u: Array, p: Array) -> Estimate:
        if not np.isfinite(y).any():
            return estimate
        return self._call_user(predictor, estimate, "correct", InstantModel(predictor, estimate.z, u, p), y.copy())

    def _call_user(
        self, predictor: Predictor, estimate: Estimate, method: str, view: InstantModel, *y: Array
    ) -> Estimate:
        """Call the user's ``method`` on a copy of the state, and return the estimate with its result."""
        old = estimate.memory.state
        new = call(self.custom, method, _shapes(predictor), view, deepcopy(old), *y)
        for key in ("x", "d"):
            if (key in new) != (key in old):
                raise InputError(
                    f"The state from {type(self.custom).__name__}.{method} must have {key!r} if, and only if, "
                    "the initial state has."
                )
        return _with_state(estimate, new)


def _shapes(predictor: Predictor) -> dict[str, tuple[int, ...]]:
    return {"x": (len(predictor.model.states),), "d": (len(predictor.model.outputs),)}


def _with_state(estimate: Estimate, state: State) -> Estimate:
    d = state.get("d", estimate.d)
    return estimate._replace(x=state["x"], d=d, output_offset=d, memory=_CustomEstimatorMemory(state))


def as_estimator(given: Estimator | CustomEstimator) -> Estimator:
    """Wrap a user's estimator in the internal interface. A built-in one is returned as it is."""
    return _CustomEstimatorRunner(given) if isinstance(given, CustomEstimator) else given
