"""A user's own modifier estimator: the public base class, what it sees, and the `ModifierEstimator` that runs it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from copy import deepcopy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..base import errors
from ..base.arrays import Array
from ..base.errors import InputError
from ..base.user_methods import State, call, checked, initial_state
from .modifier import Context, ModifierEstimator, Modifiers, Samples


class CustomModifiers(ABC):
    """The base class for a modifier estimator of your own, for ``MPC(modifiers=)``.

    Set ``every`` and write `update`, which gets one steady operating point at a time. It returns the method's state,
    a dict. Its entry ``"modifier"`` is Λ, the plant's steady-state gain minus the model's, with a row for each output
    and a column for each input. An entry ``"probe"`` is an input to hold, in place of the controller's, until the next
    update. The other entries are yours. Keep all that changes in the state and nothing in ``self``, because a job may
    be aborted.

    If the readings stop during a probe, or the updates keep failing, the controller gets its inputs back. The method
    then goes on from its last state that had no probe. An exception, or a modifier or probe that is not finite, makes
    the job fail. A wrong shape or a change of ``self`` raises `InputError`.

    Attributes
    ----------
    every
        The samples between updates, M. The plant should nearly settle in this time.

    Notes
    -----
    The argument ``model`` has these members. Vectors are one-dimensional arrays in the model's order.

    ``inputs``, ``outputs``
        The names.
    ``u_min``, ``u_max``
        The bounds of the inputs. A probe is clipped to them.
    ``gain(u)``
        The model's steady-state gain at an input, in the shape of Λ.

    Examples
    --------
    The plant's yield is known to be proportional to the feed, so one point gives its gain. The best feed is 2.

    >>> class Proportional(cosim.CustomModifiers):
    ...     every = 8
    ...     def update(self, model, state, point):
    ...         return {"modifier": point.y / point.u - model.gain(point.u)}
    >>> def tank(slope):
    ...     inputs = {"feed": cosim.Var(1.0, min=0, max=3)}
    ...     return cosim.Model(states={"y": 1.0}, inputs=inputs, ode=lambda v: {"y": slope * v.feed - v.y})
    >>> controller = cosim.MPC(
    ...     tank(1), lambda v: v.feed**2 / 2 - v.y, period=1, horizon=5, terminal="target", solver="sqp",
    ...     estimator=cosim.OutputDisturbance(), modifiers=Proportional(),
    ... )
    >>> round(cosim.simulate(tank(2), controller, until=30).u[-1].item(), 1)
    2.0
    """

    every: int

    def initial(self, model: Any) -> State:
        """Give the state before the first update. By default it is empty, and Λ starts at zero.

        Parameters
        ----------
        model
            The controller's model, as the class describes it.

        Returns
        -------
        dict
            The state. It may have a first ``"modifier"``, but no ``"probe"``.
        """
        return {}

    @abstractmethod
    def update(self, model: Any, state: State, point: Any) -> State:
        """Use one operating point. The call waits until each output was read more than M/2 samples after the last.

        Parameters
        ----------
        model
            The controller's model.
        state
            A copy of the last state, with the ``"modifier"`` in force and without a ``"probe"``.
        point
            Has the applied input ``u``, the readings ``y``, and the output ``y_model`` of the model run open loop on
            the same inputs. None of them holds a NaN.

        Returns
        -------
        dict
            The new state, which must have ``"modifier"``.
        """


@dataclass(frozen=True)
class OperatingPoint:
    """The argument ``point`` of `CustomModifiers.update`."""

    u: Array
    y: Array
    y_model: Array


class GainModel:
    """The argument ``model`` of `CustomModifiers`. A steady state is sought from the state ``guess``."""

    def __init__(self, context: Context, signals: Array, guess: Array) -> None:
        model = context.model.model
        self.inputs = tuple(model.inputs.labels)
        self.outputs = tuple(model.outputs.labels)
        self.u_min = model.inputs.lower.copy()
        self.u_max = model.inputs.upper.copy()
        self._equilibrium = context.model
        self._signals = signals
        self._guess = guess

    def gain(self, u: ArrayLike) -> Array:
        u = checked("The u of model.gain", u, self._equilibrium.model.inputs.initial.shape)
        return self._equilibrium.gain(u, self._signals, self._guess).copy()


class _Memory(NamedTuple):
    """The user's latest state, and the latest one that had no probe."""

    state: State
    unprobed: State


class _CustomModifierRunner(ModifierEstimator):
    """The user's class does not derive from `ModifierEstimator`, so that no name in it can replace an internal one."""

    def __init__(self, custom: CustomModifiers) -> None:
        self._custom = custom
        self._name = type(custom).__name__
        self.every = errors.count(f"{self._name}.every", getattr(custom, "every", None))

    def init(self, context: Context) -> Modifiers:
        start = super().init(context)
        view = GainModel(context, context.criteria.nominal, context.model.model.states.initial)
        state = initial_state(self._custom, {"modifier": start.matrix.shape}, view)
        if "probe" in state:
            raise InputError(f"The state from {self._name}.initial cannot have a 'probe'. Start one in update.")
        return start._replace(matrix=state.get("modifier", start.matrix), memory=_Memory(state, state))

    def released(self, state: Modifiers) -> Modifiers:
        return state._replace(hold=None, memory=state.memory._replace(state=state.memory.unprobed))

    def update(self, context: Context, state: Modifiers, samples: Samples) -> Modifiers:
        inputs = context.model.model.inputs
        point = samples.steady(self.every)
        assert point is not None
        new = call(
            self._custom,
            "update",
            {"modifier": state.matrix.shape, "probe": (len(inputs),)},
            GainModel(context, samples.signals, samples.x_model),
            deepcopy(state.memory.state | {"modifier": state.matrix}),
            OperatingPoint(*deepcopy(point)),
        )
        if "modifier" not in new:
            raise InputError(f"The state from {self._name}.update needs Λ, as 'modifier'.")
        probe = new.pop("probe", None)
        if np.array_equal(new["modifier"], state.matrix):
            state = state.skipped("unchanged" if probe is None else "probing")
        else:
            state = state.filtered(new["modifier"], 1.0)
        if probe is None:
            return state._replace(hold=None, memory=_Memory(new, new))
        return state._replace(hold=np.clip(probe, inputs.lower, inputs.upper), memory=state.memory._replace(state=new))


def as_modifier_estimator(given: ModifierEstimator | CustomModifiers | None) -> ModifierEstimator | None:
    return _CustomModifierRunner(given) if isinstance(given, CustomModifiers) else given
