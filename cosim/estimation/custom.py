"""A user's own state estimator: the public base class, the model as it sees it, and the `Estimator` that runs it."""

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
from ..base.user_methods import State, call, checked, initial_state
from ..dynamics.prediction import Predictor, Stretch
from .estimator import Estimate, Estimator, Offsets, forecast


class CustomEstimator(ABC):
    """The base class for a state estimator of your own, for ``MPC(estimator=)`` and `estimate`.

    Write `initial`, `predict` and `correct`. Each returns the estimator's state, a dict. Its entry ``"x"`` is the
    estimate of the model's states. If it has ``"d"``, that is a disturbance on each output, which the controller adds
    to its predictions. The other entries are yours. Keep all that changes in the state and nothing in ``self``,
    because a late reading sends the estimator back to an earlier state.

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
        The outputs at a state, without ``"d"``.
    ``advance(x)``
        In `predict`, the state at the end of the interval, under the inputs and signals that acted during it.
    ``periods``
        In `predict`, the length of the interval in control periods.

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
        model
            The controller's model, as the class describes it.

        Returns
        -------
        dict
            The state. If it has ``"d"``, every later state must have it too, and otherwise none may.
        """

    @abstractmethod
    def predict(self, model: Any, state: State) -> State:
        """Carry the state across one interval, which ends at a sample, a release of the estimator or a reading.

        Parameters
        ----------
        model
            The controller's model over that interval.
        state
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
        model
            The controller's model at that instant.
        state
            A copy of the state that was predicted for it.
        y
            A value for each output. It is NaN where there is no reading, but never everywhere.

        Returns
        -------
        dict
            The corrected state.
        """


class IntervalModel:
    """The argument ``model`` of a `CustomEstimator`: the ``stretches``, which end under ``u`` and ``p``."""

    def __init__(self, predictor: Predictor, z: Array, stretches: Sequence[Stretch], u: Array, p: Array) -> None:
        self.states = tuple(predictor.model.states.labels)
        self.outputs = tuple(predictor.model.outputs.labels)
        self.x0 = predictor.model.states.initial.copy()
        self.periods = sum(stretch.duration for stretch in stretches) / predictor.period
        self._predictor = predictor
        self._z = z
        self._stretches = stretches
        self._u = u
        self._p = p

    def advance(self, x: ArrayLike) -> Array:
        x = checked("The x of model.advance", x, self._predictor.model.states.initial.shape)
        return self._predictor.advance(x, self._z, self._stretches)[0].copy()

    def output(self, x: ArrayLike) -> Array:
        x = checked("The x of model.output", x, self._predictor.model.states.initial.shape)
        return self._predictor.output(x, self._z, self._u, self._p).copy()


class _Memory(NamedTuple):
    """The user's state, and the continued stretches since, which it will get as part of one interval."""

    state: State
    pending: tuple[Stretch, ...] = ()


@dataclass(frozen=True, eq=False)
class _CustomRunner(Estimator):
    """The user's class does not derive from `Estimator`, so that no name in it can replace an internal method."""

    custom: CustomEstimator

    def check(self, predictor: Predictor) -> Offsets:
        return Offsets(False, "d" in self._initial(predictor))

    def init(self, predictor: Predictor, solver: str, time_limit: float) -> Estimate:
        return _with_state(super().init(predictor, solver, time_limit), self._initial(predictor))

    def _initial(self, predictor: Predictor) -> State:
        model = predictor.model
        view = IntervalModel(predictor, model.algebraics.initial, (), model.inputs.initial, model.nominal)
        state = initial_state(self.custom, _shapes(predictor), view)
        if "x" not in state:
            raise InputError(f"The state from {type(self.custom).__name__}.initial needs the estimate, as 'x'.")
        return state

    def predict(self, predictor: Predictor, estimate: Estimate, stretches: Sequence[Stretch]) -> Estimate:
        for stretch in predictor.pieces(stretches):
            interval = (*estimate.memory.pending, stretch)
            if stretch.continued:
                estimate = forecast(predictor, estimate, [stretch])
                estimate = estimate._replace(memory=estimate.memory._replace(pending=interval))
            else:
                view = IntervalModel(predictor, estimate.z, interval, stretch.u, stretch.p)
                estimate = self._next(predictor, estimate, "predict", view)
                estimate = estimate._replace(
                    z=predictor.evaluator.algebraics(estimate.x, estimate.z, stretch.u, stretch.p)
                )
        return estimate

    def correct(self, predictor: Predictor, estimate: Estimate, y: Array, u: Array, p: Array) -> Estimate:
        if not np.isfinite(y).any():
            return estimate
        return self._next(predictor, estimate, "correct", IntervalModel(predictor, estimate.z, (), u, p), y.copy())

    def _next(self, predictor: Predictor, estimate: Estimate, method: str, view: IntervalModel, *y: Array) -> Estimate:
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
    return estimate._replace(x=state["x"], d=d, output_offset=d, memory=_Memory(state))


def as_estimator(given: Estimator | CustomEstimator) -> Estimator:
    return _CustomRunner(given) if isinstance(given, CustomEstimator) else given
