"""What a fit estimates: the parameters θ that all experiments share, and the initial state of each experiment.

This module reads the arguments ``parameters`` and ``initial`` of `fit`. A *name* is a key that the user gave, and may
stand for an array. A *label*, such as ``k[0]``, stands for one scalar.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..base import errors
from ..base.arrays import Array
from ..base.errors import InputError
from ..modeling.equations import Equations
from ..modeling.model import Model, equations, freed, with_values
from ..modeling.parameters import entries
from ..modeling.variables import Layout, Var
from ..signals.signal import Signal


class InitialState(NamedTuple):
    """The initial state of an experiment. Each field has an entry for each state.

    ``value`` is fixed where it is ``known``. Elsewhere it is estimated between ``lower`` and ``upper``, and ``value``
    is the user's guess where it is ``guessed``, or else the model's initial value.
    """

    value: Array
    known: Array
    guessed: Array
    lower: Array
    upper: Array

    def within(self, states: Layout) -> InitialState:
        """With the states' own bounds where the user has given none."""
        lower = np.where(np.isfinite(self.lower), self.lower, states.lower)
        return self._replace(lower=lower, upper=np.where(np.isfinite(self.upper), self.upper, states.upper))


class Unknowns:
    """The vector θ. Each entry is a parameter of the model, a dead time, or a shared initial state.

    Attributes
    ----------
    layout, labels
        The guesses, bounds, scales and labels of θ.
    model
        The model's equations, in which the fitted parameters are no longer constants but entries of p. That is the
        argument of the equations which holds the signals, followed by the delayed values.
    in_p, in_x
        Map an index of p, or of the state x, to the index of θ that gives its value.
    delays
        Maps the name of each fitted dead time to its index in θ.
    """

    def __init__(self, model: Model, given: Any) -> None:
        if isinstance(given, list | tuple):
            given = {errors.label("a parameter", name): own_value(model, name) for name in given}
        if not errors.mapping("parameters", given):
            raise InputError("Name at least one parameter to fit, as in parameters={'k': cosim.Var(1.0, min=0)}.")
        self._original = model
        states = equations(model).states
        self._labels_and_shapes: dict[str, tuple[list[str], tuple[int, ...]]] = {}
        variables: dict[str, Var] = {}
        for name, var in given.items():
            present, shape = _model_values(model, name)
            twice = variables.keys() & present.keys()
            if twice:
                raise InputError(f"The parameter {min(twice)!r} is named twice.")
            self._labels_and_shapes[name] = (list(present), shape)
            if name in model.delays:
                var = _checked_dead_time(model, name, var)
            variables |= _scalar_variables(name, var, present, shape)
        self.layout = layout = Layout("parameter", variables)
        self.labels = layout.labels
        ordinary = [label for label in self.labels if label not in (*states.labels, *model.delays)]
        self.model = equations(freed(model, ordinary))
        self.in_p = {list(self.model.signals).index(label): self.labels.index(label) for label in ordinary}
        self.in_x = {states.labels.index(label): i for i, label in enumerate(self.labels) if label in states.labels}
        self.delays = {label: i for i, label in enumerate(self.labels) if label in model.delays}

    def named(self, vector: Array) -> dict[str, Any]:
        """A vector that is ordered as θ is, as a number or an array under each name that the user gave."""
        values = dict(zip(self.labels, vector.tolist()))
        return {
            name: np.reshape([values[label] for label in labels], shape) if shape else values[labels[0]]
            for name, (labels, shape) in self._labels_and_shapes.items()
        }

    def fitted(self, theta: Array) -> Model:
        """The user's model with these values."""
        model = with_values(self._original, {self.labels[i]: float(theta[i]) for i in self.in_p.values()})
        if self.delays:
            model = replace(model, delays=self._delays(model.delays, theta))
        states = self.model.states
        x = self.model.states.initial.copy()
        x[list(self.in_x)] = theta[list(self.in_x.values())]
        return model.with_initial(**states.named(x)) if self.in_x else model

    def with_dead_times(self, theta: Array) -> Equations:
        """The equations with the dead times of ``theta``."""
        model = copy.copy(self.model)
        model.delays = self._delays(model.delays, theta)
        return model

    def _delays(self, delays: Mapping[str, Any], theta: Array) -> dict[str, Any]:
        """A model's ``delays``, which are pairs (source, dead time), with the dead times of ``theta``."""
        return {**delays, **{name: (delays[name][0], float(theta[i])) for name, i in self.delays.items()}}

    def with_theta(self, p: Array, theta: Array) -> Array:
        """A copy of p, or of rows of p, with the fitted parameters filled in."""
        p = p.copy()
        p[..., list(self.in_p)] = theta[list(self.in_p.values())]
        return p

    def initial_states(self, initial: Any, count: int) -> list[InitialState]:
        """One for each of ``count`` experiments, from the argument ``initial`` of `fit`."""
        if not isinstance(initial, list | tuple):
            return [self._initial_state(initial)] * count
        if len(initial) != count:
            raise InputError(f"initial has {len(initial)} entries for {count} experiments.")
        return [self._initial_state(item) for item in initial]

    def _initial_state(self, initial: Any) -> InitialState:
        states = self.model.states
        start = InitialState(
            value=states.initial.copy(),
            known=np.zeros(len(states), bool),
            guessed=np.zeros(len(states), bool),
            lower=np.full(len(states), -np.inf),
            upper=np.full(len(states), np.inf),
        )
        if isinstance(initial, str):
            errors.choice("value of initial", initial, ("estimate", "model"))
            start.known[:] = initial == "model"
            initial = {}
        if not isinstance(initial, Mapping):
            raise InputError(f"initial must be 'estimate', 'model' or a dict of states, not {initial!r}.")
        for name, given in initial.items():
            place = states.place(name, "initial")
            if self.in_x.keys() & range(place.start, place.stop):
                raise InputError(f"The state {name!r} is in both parameters and initial. Leave out one.")
            entry = Layout("initial state", {name: given})
            if len(entry) not in (1, place.stop - place.start):
                raise InputError(f"initial[{name!r}] has {len(entry)} values for {place.stop - place.start}.")
            start.value[place] = np.clip(entry.initial, entry.lower, entry.upper)
            start.lower[place] = entry.lower
            start.upper[place] = entry.upper
            # A Var is a guess, unless its bounds fix it. A plain number is known.
            start.guessed[place] = isinstance(given, Var) & (entry.lower < entry.upper)
            start.known[place] = ~start.guessed[place]
        # A state that is part of θ is not estimated again for each experiment.
        start.known[list(self.in_x)] = True
        return start


def own_value(model: Model, name: str, low: float | None = None, high: float | None = None) -> Array:
    """The model's own value of a parameter, dead time or initial state, clipped to the bounds ``low`` and ``high``."""
    present, shape = _model_values(model, name)
    values = np.reshape([*present.values()], shape)
    return np.clip(values, -np.inf if low is None else low, np.inf if high is None else high)


def _model_values(model: Model, name: str) -> tuple[dict[str, float], tuple[int, ...]]:
    """The model's own value for each label that a name stands for, and the shape of the whole."""
    states = equations(model).states
    if name in states.slices or name in states.labels:
        place = states.place(name, "parameters")
        values = dict(zip(states.labels[place], states.initial[place].tolist()))
        return values, (len(values),) if name in states.vectors else ()
    if name in model.delays:
        return {name: float(model.delays[name][1])}, ()
    return entries(model.parameters, name), np.shape(model.parameters.get(name, 0.0))


def _scalar_variables(name: str, given: Any, present: dict[str, float], shape: tuple[int, ...]) -> dict[str, Var]:
    """A scalar `Var` for each label, from the user's guess or `Var` for a name. ``present`` has the model's values."""
    var = given if isinstance(given, Var) else Var(given)
    try:
        fields = {
            field: np.broadcast_to(np.asarray(getattr(var, field), float), shape).ravel().tolist()
            for field in ("value", "min", "max", "scale")
            if getattr(var, field) is not None
        }
    except (TypeError, ValueError):
        kind = f"numbers, or arrays of the shape {shape}" if shape else "numbers"
        raise InputError(f"The value, min, max and scale of the parameter {name!r} must be {kind}.") from None
    scalars = {}
    for i, label in enumerate(present):
        one = replace(var, **{field: numbers[i] for field, numbers in fields.items()})
        layout = Layout("parameter", {label: one})
        value = layout.initial[0]
        low = layout.lower[0]
        high = layout.upper[0]
        if low == high:
            raise InputError(f"The bounds of {label!r} leave nothing to fit. Set it with model.with_parameters.")
        if value and not low <= value <= high:
            raise InputError(f"The parameter {label!r} starts at {value:g}, outside its bounds {low:g} to {high:g}.")
        # A Var that was given only bounds has the value zero. If they exclude zero, the model's value is the guess.
        scalars[label] = one if low <= value <= high else replace(one, value=np.clip(present[label], low, high))
    return scalars


def _checked_dead_time(model: Model, name: str, given: Any) -> Var:
    """The user's `Var` for a dead time, with a lower bound, a scale and units."""
    source = model.parameters.get(model.delays[name][0])
    if isinstance(source, Signal) and not source._source.held:
        raise InputError(f"The dead time {name!r} can be fitted only for an input or a held signal.")
    if not isinstance(given, Var) or given.max is None:
        raise InputError(f"The dead time {name!r} needs an upper bound, as in cosim.Var(1.0, max=5).")
    low = errors.non_negative(f"The min of the dead time {name!r}", 0.0 if given.min is None else given.min)
    high = errors.positive(f"The max of the dead time {name!r}", given.max)
    return replace(given, min=low, scale=high / 10, units=model.time_units)
