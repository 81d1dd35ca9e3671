"""What a fit looks for: the parameters that all experiments share, and the state from which each one starts."""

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


class Start(NamedTuple):
    """By state: its first value, whether that is ``known`` or was ``guessed`` by the user, and its bounds."""

    value: Array
    known: Array
    guessed: Array
    lower: Array
    upper: Array

    def within(self, states: Layout) -> Start:
        """With the states' own bounds where the user has given none."""
        lower = np.where(np.isfinite(self.lower), self.lower, states.lower)
        return self._replace(lower=lower, upper=np.where(np.isfinite(self.upper), self.upper, states.upper))


class Unknowns:
    """The vector θ of shared unknowns. Each is a parameter, a dead time, or a state's initial value.

    ``model`` has the parameters as entries of its p. ``in_p`` and ``in_x`` map places there to places in θ, and
    ``delays`` has the place in θ of each dead time.
    """

    def __init__(self, model: Model, given: Any) -> None:
        if isinstance(given, list | tuple):
            given = {errors.label("a parameter", name): own_value(model, name) for name in given}
        if not errors.mapping("parameters", given):
            raise InputError("Name at least one parameter to fit, as in parameters={'k': cosim.Var(1.0, min=0)}.")
        self._original, states = model, equations(model).states
        self._keys: dict[str, tuple[list[str], tuple[int, ...]]] = {}
        variables: dict[str, Var] = {}
        for name, var in given.items():
            present, shape = _present(model, name)
            if twice := variables.keys() & present.keys():
                raise InputError(f"The parameter {min(twice)!r} is named twice.")
            self._keys[name] = list(present), shape
            variables |= _scalars(name, _dead_time(model, name, var) if name in model.delays else var, present, shape)
        self.layout = layout = Layout("parameter", variables)
        self.labels = layout.labels
        own = [label for label in self.labels if label not in (*states.labels, *model.delays)]
        self.model = equations(freed(model, own))
        self.in_p = {list(self.model.signals).index(label): self.labels.index(label) for label in own}
        self.in_x = {states.labels.index(label): i for i, label in enumerate(self.labels) if label in states.labels}
        self.delays = {label: i for i, label in enumerate(self.labels) if label in model.delays}

    def named(self, vector: Array) -> dict[str, Any]:
        """A number or an array under each name that the user gave."""
        values = dict(zip(self.labels, vector.tolist()))
        return {
            name: np.reshape([values[label] for label in labels], shape) if shape else values[labels[0]]
            for name, (labels, shape) in self._keys.items()
        }

    def fitted(self, theta: Array) -> Model:
        """The user's model with these values."""
        model = with_values(self._original, {self.labels[i]: float(theta[i]) for i in self.in_p.values()})
        if self.delays:
            model = replace(model, delays=self._delays(model.delays, theta))
        states, x = self.model.states, self.model.states.initial.copy()
        x[list(self.in_x)] = theta[list(self.in_x.values())]
        return model.with_initial(**states.named(x)) if self.in_x else model

    def delayed(self, theta: Array) -> Equations:
        """The equations with these dead times."""
        model = copy.copy(self.model)
        model.delays = self._delays(model.delays, theta)
        return model

    def _delays(self, delays: Mapping[str, Any], theta: Array) -> dict[str, Any]:
        return {**delays, **{name: (delays[name][0], float(theta[i])) for name, i in self.delays.items()}}

    def with_theta(self, p: Array, theta: Array) -> Array:
        p = p.copy()
        p[..., list(self.in_p)] = theta[list(self.in_p.values())]
        return p

    def starts(self, initial: Any, count: int) -> list[Start]:
        """One for each of ``count`` experiments, from the argument ``initial`` of `fit`."""
        if not isinstance(initial, list | tuple):
            return [self._start(initial)] * count
        if len(initial) != count:
            raise InputError(f"initial has {len(initial)} entries for {count} experiments.")
        return [self._start(item) for item in initial]

    def _start(self, initial: Any) -> Start:
        states = self.model.states
        value, no, far = states.initial.copy(), np.zeros(len(states), bool), np.full(len(states), np.inf)
        start = Start(value, no.copy(), no.copy(), -far, far)
        if isinstance(initial, str):
            errors.choice("value of initial", initial, ("estimate", "model"))
            start.known[:] = initial == "model"
        elif not isinstance(initial, Mapping):
            raise InputError(f"initial must be 'estimate', 'model' or a dict of states, not {initial!r}.")
        for name, given in {} if isinstance(initial, str) else initial.items():
            place = states.place(name, "initial")
            if self.in_x.keys() & range(place.start, place.stop):
                raise InputError(f"The state {name!r} is in both parameters and initial. Leave out one.")
            one = Layout("initial state", {name: given})
            if len(one) not in (1, place.stop - place.start):
                raise InputError(f"initial[{name!r}] has {len(one)} values for {place.stop - place.start}.")
            start.value[place] = np.clip(one.initial, one.lower, one.upper)
            start.lower[place], start.upper[place] = one.lower, one.upper
            start.guessed[place] = isinstance(given, Var) & (one.lower < one.upper)
            start.known[place] = ~start.guessed[place]
        # A state among the parameters is known once they are.
        start.known[list(self.in_x)] = True
        return start


def own_value(model: Model, name: str, low: float | None = None, high: float | None = None) -> Array:
    """The model's value of what a name stands for, within some bounds."""
    present, shape = _present(model, name)
    values = np.reshape([*present.values()], shape)
    return np.clip(values, -np.inf if low is None else low, np.inf if high is None else high)


def _present(model: Model, name: str) -> tuple[dict[str, float], tuple[int, ...]]:
    """The model's own value of each scalar that a name stands for, and their shape."""
    states = equations(model).states
    if name in states.slices or name in states.labels:
        place = states.place(name, "parameters")
        values = dict(zip(states.labels[place], states.initial[place].tolist()))
        return values, (len(values),) if name in states.vectors else ()
    if name in model.delays:
        return {name: float(model.delays[name][1])}, ()
    return entries(model.parameters, name), np.shape(model.parameters.get(name, 0.0))


def _scalars(name: str, given: Any, present: dict[str, float], shape: tuple[int, ...]) -> dict[str, Var]:
    var = given if isinstance(given, Var) else Var(given)
    try:
        fields = {
            field: np.broadcast_to(np.asarray(numbers, float), shape).ravel().tolist()
            for field in ("value", "min", "max", "scale")
            if (numbers := getattr(var, field)) is not None
        }
    except (TypeError, ValueError):
        kind = f"numbers, or arrays of the shape {shape}" if shape else "numbers"
        raise InputError(f"The value, min, max and scale of the parameter {name!r} must be {kind}.") from None
    scalars = {}
    for i, label in enumerate(present):
        one = replace(var, **{field: numbers[i] for field, numbers in fields.items()})
        layout = Layout("parameter", {label: one})
        value, low, high = layout.initial[0], layout.lower[0], layout.upper[0]
        if low == high:
            raise InputError(f"The bounds of {label!r} leave nothing to fit. Set it with model.with_parameters.")
        if value and not low <= value <= high:
            raise InputError(f"The parameter {label!r} starts at {value:g}, outside its bounds {low:g} to {high:g}.")
        # Zero is also the value of a Var that has only bounds.
        scalars[label] = one if low <= value <= high else replace(one, value=np.clip(present[label], low, high))
    return scalars


def _dead_time(model: Model, name: str, given: Any) -> Var:
    source = model.parameters.get(model.delays[name][0])
    if isinstance(source, Signal) and not source._source.held:
        raise InputError(f"The dead time {name!r} can be fitted only for an input or a held signal.")
    if not isinstance(given, Var) or given.max is None:
        raise InputError(f"The dead time {name!r} needs an upper bound, as in cosim.Var(1.0, max=5).")
    low = errors.non_negative(f"The min of the dead time {name!r}", 0.0 if given.min is None else given.min)
    high = errors.positive(f"The max of the dead time {name!r}", given.max)
    return replace(given, min=low, scale=high / 10, units=model.time_units)
