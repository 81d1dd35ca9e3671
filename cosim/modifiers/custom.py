"""A user's own modifier estimator.

The user derives from the public class `CustomModifiers`, whose methods get a `GainModel` and an `OperatingPoint`.
`_CustomModifierRunner` adapts that class to the internal interface, `ModifierEstimator`, and checks what it returns.
"""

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
from ..base.readable import Readable
from ..base.user_methods import State, call, checked, initial_state
from .modifier import ModifierContext, ModifierEstimator, Modifiers, Samples


class CustomModifiers(Readable, ABC):
    """The base class for a modifier estimator of your own, for ``MPC(modifiers=)``.

    Set ``every`` and write `update`, which gets one steady operating point at a time and returns the method's state.
    The state is a dict, in which two entries have a fixed meaning and the others are yours:

    ``"modifier"``
        Λ, the plant's steady-state gain minus the model's, with a row for each output and a column for each input.
        The controller uses it as it is, so any filtering is yours to do.
    ``"probe"``, optional
        An input to apply in place of the controller's until the next update. It is kept within the inputs' bounds and
        rate limits, but output constraints are not enforced meanwhile.

    Keep all that changes in the state and nothing in ``self``, because a job may be aborted and its result dropped.

    If the readings stop during a probe, or the updates keep failing, the controller gets its inputs back. The method
    then goes on from its last state that had no probe, but with the latest Λ. An exception, or a modifier or probe
    that is not finite, makes the job fail. A wrong shape or a change of ``self`` raises `InputError`.

    Attributes
    ----------
    every : int
        The number of samples between updates, M. The plant should nearly settle in this time.

    Notes
    -----
    The argument ``model`` has these members. Vectors are one-dimensional arrays in the model's order.

    ``inputs``, ``outputs``
        The names.
    ``u_min``, ``u_max``
        The bounds of the inputs, which are infinite where there is none.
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
        model : object
            The controller's model, as the class describes it.

        Returns
        -------
        dict
            The state. It may have a first ``"modifier"``, but no ``"probe"``.

        Examples
        --------
        >>> class Counting(cosim.CustomModifiers):
        ...     every = 8
        ...     def initial(self, model):
        ...         return {"updates": 0}
        ...     def update(self, model, state, point):
        ...         return state | {"updates": state["updates"] + 1}
        """
        return {}

    @abstractmethod
    def update(self, model: Any, state: State, point: Any) -> State:
        """Use one operating point.

        An update is put off until every output has a reading from more than M/2 samples after the previous update.

        Parameters
        ----------
        model : object
            The controller's model.
        state : dict
            A copy of the last state, with the ``"modifier"`` in force and without a ``"probe"``.
        point : object
            The operating point, as three vectors without NaN. ``point.u`` is the input that was applied, which a
            bound or a rate limit may have kept from reaching a probe. ``point.y`` has the readings. ``point.y_model``
            has the outputs of the model, run open loop on the same inputs, so Λ is the gradient of ``y - y_model``.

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
    """The argument ``model`` of `CustomModifiers`. ``guess`` starts the search for a steady state."""

    def __init__(self, context: ModifierContext, signals: Array, guess: Array) -> None:
        model = context.model
        self.inputs = tuple(model.inputs.labels)
        self.outputs = tuple(model.outputs.labels)
        self.u_min = model.inputs.lower.copy()
        self.u_max = model.inputs.upper.copy()
        self._equilibrium = context.equilibrium
        self._signals = signals
        self._guess = guess

    def gain(self, u: ArrayLike) -> Array:
        u = checked("The u of model.gain", u, self._equilibrium.model.inputs.initial.shape)
        return self._equilibrium.gain(u, self._signals, self._guess).copy()


class _CustomModifierMemory(NamedTuple):
    """The user's latest state, and the latest one that had no probe."""

    state: State
    before_probe: State


class _CustomModifierRunner(ModifierEstimator):
    """Runs a `CustomModifiers` as a `ModifierEstimator`.

    It wraps the user's class in place of being its base, so that no name in that class can override an internal one.
    """

    def __init__(self, custom: CustomModifiers) -> None:
        self._custom = custom
        self._name = type(custom).__name__
        self.every = errors.count(f"{self._name}.every", getattr(custom, "every", None))

    def init(self, context: ModifierContext) -> Modifiers:
        start = super().init(context)
        view = GainModel(context, context.criteria.nominal, context.model.states.initial)
        state = initial_state(self._custom, {"modifier": start.matrix.shape}, view)
        if "probe" in state:
            raise InputError(f"The state from {self._name}.initial cannot have a 'probe'. Start one in update.")
        return start._replace(matrix=state.get("modifier", start.matrix), memory=_CustomModifierMemory(state, state))

    def abandon_probe(self, state: Modifiers) -> Modifiers:
        return state._replace(probe=None, memory=state.memory._replace(state=state.memory.before_probe))

    def update(self, context: ModifierContext, state: Modifiers, samples: Samples) -> Modifiers:
        inputs = context.model.inputs
        point = samples.steady_point(self.every)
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
            return state._replace(probe=None, memory=_CustomModifierMemory(new, new))
        probe = np.clip(probe, inputs.lower, inputs.upper)
        return state._replace(probe=probe, memory=state.memory._replace(state=new))


def as_modifier_estimator(given: ModifierEstimator | CustomModifiers | None) -> ModifierEstimator | None:
    """Wrap a user's method in the internal interface. Anything else is returned as it is."""
    return _CustomModifierRunner(given) if isinstance(given, CustomModifiers) else given
