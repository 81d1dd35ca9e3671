"""Named variables, and their places in a flat vector."""

from __future__ import annotations

import copy
from collections.abc import Callable, Collection, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ..base import errors, limits
from ..base.arrays import Array, column
from ..base.errors import InputError
from .tracing.symbols import unwrap, wrap


@dataclass(frozen=True, eq=False)
class Var:
    """A state, an input or an algebraic variable.

    Parameters
    ----------
    value
        The initial value. A sequence makes a vector, whose entries are labelled ``name[0]``, ``name[1]``...
    min, max
        Bounds that a controller keeps. A plant is free to cross them.
    units
        Text for files and plots.
    scale
        The typical size, for the solvers. By default it is worked out from the value, the bounds and the problem.
    integer
        An input that takes whole values only. With ``min=0, max=1`` it is on or off.

    Examples
    --------
    >>> tanks = cosim.Model(
    ...     states={"h": cosim.Var([1.0, 0.5], min=0, units="m")},
    ...     inputs={"feed": cosim.Var(0.0, min=0, max=2)},
    ...     ode=lambda v: {"h": v.feed - v.h},
    ... )
    >>> fullest = cosim.steady_optimum(tanks, lambda v: -v.h.sum(), solver="sqp")
    >>> fullest.states["h"].round(3).tolist()
    [2.0, 2.0]
    """

    value: ArrayLike = 0.0
    _: KW_ONLY
    min: ArrayLike | None = None
    max: ArrayLike | None = None
    units: str = ""
    scale: ArrayLike | None = None
    integer: bool = False


class Layout:
    """Variables in order, with one entry of each array for every scalar.

    ``declared`` is the scale that was ``given``, or that the value and the bounds suggest. Stored sweeps depend on
    its rule. ``scale`` is the one to compute with.
    """

    def __init__(self, kind: str, variables: Mapping[str, Any] | None) -> None:
        self.kind = kind
        self.slices: dict[str, slice] = {}
        self.vectors: set[str] = set()
        self.labels: list[str] = []
        self.units: list[str] = []
        # Whether nothing is known of an entry's size, so that its scale of 1 is only a guess.
        self.unsized: list[bool] = []
        self.given: list[bool] = []
        rows, integer = [np.zeros((4, 0))], []
        for name, given in errors.mapping(f"The {kind}s", variables).items():
            errors.label(f"a {kind}", name)
            var = given if isinstance(given, Var) else Var(given)
            listed = isinstance(var.value, list | tuple | range)
            count = len(self.labels) + (len(var.value) if listed else np.size(var.value))  # type: ignore[arg-type]
            limits.MODEL_VARIABLES.check(count, f"The {kind}s have at least")
            rows.append(_numbers(f"{kind} {name!r}", var))
            if not isinstance(var.integer, bool | np.bool_):
                raise InputError(f"integer= of the {kind} {name!r} must be True or False, not {var.integer!r}.")
            if var.integer:
                rows[-1] = _whole(kind, name, var, rows[-1])
            size = rows[-1].shape[1]
            integer += [var.integer] * size
            self.slices[name] = slice(len(self.labels), len(self.labels) + size)
            known = np.nan_to_num(rows[-1][:3], posinf=0, neginf=0)
            self.unsized += [var.scale is None and not (var.integer or entry.any()) for entry in known.T]
            self.given += [var.scale is not None or bool(var.integer)] * size
            if np.ndim(var.value):
                self.vectors.add(name)
            self.labels += [f"{name}[{i}]" for i in range(size)] if name in self.vectors else [name]
            self.units += [errors.instance(f"The units of {name!r}", var.units, str, "text")] * size
        self.initial, self.lower, self.upper, self.declared = np.hstack(rows)
        self.scale, self.integer = self.declared, np.array(integer, bool)
        if len(set(self.labels)) < len(self.labels):
            twice = next(name for name in self.labels if self.labels.count(name) > 1)
            raise InputError(f"{twice!r} names both a {kind} and an entry of a vector.")

    def __len__(self) -> int:
        return len(self.labels)

    def joined(self, other: Layout, only_units: bool = False) -> Layout:
        """These variables, with the other's units where they have none; then the other's that are not among them."""
        units = dict(zip(other.labels, other.units))
        variables = {}
        for name, place in self.slices.items():
            variables[name] = self._var(name, place, self.units[place.start] or units.get(self.labels[place.start], ""))
        for name, place in {} if only_units else other.slices.items():
            new = [i for i in range(place.start, place.stop) if other.labels[i] not in self.labels]
            parts = (
                {name: place}
                if len(new) == place.stop - place.start
                else {other.labels[i]: slice(i, i + 1) for i in new}
            )
            variables |= {key: other._var(key, part, other.units[part.start]) for key, part in parts.items()}
        return Layout(self.kind, variables)

    def _var(self, name: str, place: slice, units: str) -> Var:
        where = place if name in self.vectors else place.start
        low, high, integer = self.lower[where], self.upper[where], self.integer[place.start]
        return Var(self.initial[where], min=low, max=high, units=units, integer=integer)

    def resized(self, scale: Array) -> Layout:
        other = copy.copy(self)
        other.scale = np.where(self.integer, 1.0, scale)
        return other

    def symbols(self, vector: ca.SX) -> dict[str, Any]:
        return {name: wrap(vector[place], name in self.vectors) for name, place in self.slices.items()}

    def named(self, vector: Array) -> dict[str, Any]:
        """A number, or an array for a vector, under each name."""
        return {
            name: vector[place].copy() if name in self.vectors else float(vector[place][0])
            for name, place in self.slices.items()
        }

    def place(self, name: str, context: str) -> slice:
        """Where a variable, or one entry of a vector, is."""
        if name in self.slices:
            return self.slices[name]
        if name in self.labels:
            return slice(self.labels.index(name), self.labels.index(name) + 1)
        raise InputError(f"In {context}: {errors.unknown(self.kind, name, self.slices)}")

    def vector(
        self,
        what: str,
        given: Mapping[str, Any] | float | None,
        default: Array | float,
        check: Callable[[str, Any], float] = errors.finite,
    ) -> Array:
        """Values keyed by name, or one number for all, as a flat vector."""
        result = np.zeros(len(self)) + default
        if isinstance(given, Collection) and not isinstance(given, Mapping | str):
            raise InputError(f"{what} must be one number for all, or {self.dict_form()}, not {given!r}.")
        if given is not None and not isinstance(given, Mapping):
            result[:] = check(what, given)
            return result
        for name, value in errors.mapping(what, given).items():
            place = self.place(name, what)
            values = [check(f"{what}[{name!r}]", item) for item in np.ravel(np.array(value, object))]
            if len(values) not in (1, place.stop - place.start):
                raise InputError(f"{what}[{name!r}] has {len(values)} values for {place.stop - place.start}.")
            result[place] = values
        return result

    def dict_form(self) -> str:
        """How values are given by name, for a message."""
        entries = ", ".join(f"{name!r}: ..." for name in list(self.slices)[:3])
        return f"a dict by {self.kind} such as {{{entries}}}"

    def equations(self, what: str, returned: Any) -> ca.SX:
        """One expression for each variable, from the dict that a user's function returned."""
        if not isinstance(returned, Mapping):
            raise InputError(f"{what} must return a dict with one entry per {self.kind}, not {returned!r}.")
        for name in returned:
            if name not in self.slices:
                raise InputError(f"In {what}: {errors.unknown(self.kind, name, self.slices)}")
        for name in self.slices:
            if name not in returned:
                raise InputError(f"{what} returns no equation for the {self.kind} {name!r}.")
        return column(
            unwrap(f"The equation of {name!r}", returned[name], place.stop - place.start)
            for name, place in self.slices.items()
        )


def _numbers(what: str, var: Var) -> Array:
    """Rows of initial values, lower bounds, upper bounds and scales."""
    try:
        value = np.atleast_1d(np.asarray(var.value, float))
        lower, upper, scale = (
            np.broadcast_to(np.asarray(default if given is None else given, float), value.shape)
            for given, default in ((var.min, -np.inf), (var.max, np.inf), (var.scale, 1.0))
        )
    except (TypeError, ValueError):
        raise InputError(f"The value, min, max and scale of {what} must be numbers of one length.") from None
    if value.ndim > 1 or not value.size or not np.isfinite(value).all():
        raise InputError(f"The value of {what} must be a finite number or a flat sequence of them.")
    if np.isnan([lower, upper]).any():
        raise InputError(f"A bound of {what} is NaN. Leave it out for no bound.")
    crossed = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    if crossed.any():
        i = crossed.argmax()
        raise InputError(f"The bounds of {what} are crossed: min={lower[i]:g} is not below max={upper[i]:g}.")
    if not ((scale > 0) & np.isfinite(scale)).all():
        raise InputError(f"The scale of {what} must be positive, not {var.scale!r}.")
    return np.array([value, lower, upper, _typical(value, lower, upper) if var.scale is None else scale])


def _whole(kind: str, name: str, var: Var, numbers: Array) -> Array:
    """The `_numbers` of an integer variable, whose scale is 1 so that a solver's whole numbers are the user's."""
    value, lower, upper, scale = numbers
    if kind != "input":
        reason = "is followed along its derivatives" if kind == "variable" else "is determined by its equation"
        raise InputError(f"The {kind} {name!r} {reason}, so it cannot be integer. Only a model's inputs can.")
    if (value != np.rint(value)).any():
        raise InputError(f"The input {name!r} is integer, so its value must be whole, not {var.value!r}.")
    if var.scale is not None and (scale != 1).any():
        raise InputError(f"The input {name!r} is integer, so its scale is 1. Leave out scale=.")
    lower, upper = np.ceil(lower - 1e-9) + 0.0, np.floor(upper + 1e-9)
    if (lower > upper).any():
        raise InputError(f"The input {name!r} is integer, but no whole number lies between its min and max.")
    return np.array([value, lower, upper, np.ones(len(value))])


def _typical(value: Array, lower: Array, upper: Array) -> Array:
    span = np.where(upper > lower, upper - lower, np.inf)
    bound = np.nan_to_num(np.abs([lower, upper]), posinf=0.0).max(axis=0)
    # A value near zero says little about the size; bounds may, unless they stand for "no limit".
    floor = np.where(np.isfinite(span), np.minimum(span / 100, 1.0), 0.0)
    at_zero = np.where((bound > 0) & (bound < 1e9), bound, 1.0)
    return np.minimum(np.where(value != 0, np.maximum(np.abs(value), floor), at_zero), span)
