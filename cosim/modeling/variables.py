"""Named variables, and their places in a flat vector.

A user describes each variable with a `Var`, which may be a scalar or a vector. A `Layout` checks a dict of them, stacks
them into one vector, and converts between that vector and values by name.
"""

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
from ..base.readable import Readable
from .tracing.symbols import unwrap, wrap


@dataclass(frozen=True, eq=False)
class Var(Readable):
    """A state, an input or an algebraic variable.

    Its arguments are checked when a `Model` is built from it.

    Parameters
    ----------
    value : float or sequence of float, default 0
        The initial value. A sequence makes a vector, whose entries are labelled ``name[0]``, ``name[1]``...
    min, max : float or sequence of float, optional
        Bounds that a controller keeps. A plant is free to cross them.
    units : str, optional
        Text for files and plots.
    scale : float or sequence of float, optional
        The typical size, for the solvers. By default it is worked out from the value, the bounds and the problem.
    integer : bool, default False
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
    """The variables of one ``kind``, such as "state", stacked into a flat vector.

    ``slices`` has each variable's place in the vector, and ``vectors`` the names of those that are not scalars. The
    other attributes have one entry for each scalar.

    Attributes
    ----------
    labels, units : list of str
        The label is the variable's name, or "h[0]" for an entry of a vector.
    initial, lower, upper, integer : array
        The arguments ``value``, ``min``, ``max`` and ``integer`` of `Var`.
    declared : array
        The scale that the user gave, or else the one that the value and the bounds suggest. Stored sweeps are
        identified with its help, so its rule must not change.
    scale : array
        The scale to compute with. It is the declared one, until `resized` replaces it.
    given : list of bool
        Whether the scale is fixed: the user gave it, or the variable is an integer.
    unsized : list of bool
        Whether neither the value nor a bound hints at the size, so that the scale of 1 is only a guess.
    """

    def __init__(self, kind: str, variables: Mapping[str, Any] | None) -> None:
        self.kind = kind
        self.slices: dict[str, slice] = {}
        self.vectors: set[str] = set()
        self.labels: list[str] = []
        self.units: list[str] = []
        self.unsized: list[bool] = []
        self.given: list[bool] = []
        rows = [np.zeros((4, 0))]
        integer = []
        for name, given in errors.mapping(f"The {kind}s", variables).items():
            errors.label(f"a {kind}", name)
            var = given if isinstance(given, Var) else Var(given)
            listed = isinstance(var.value, list | tuple | range)
            count = len(self.labels) + (len(var.value) if listed else np.size(var.value))  # type: ignore[arg-type]
            limits.MODEL_VARIABLES.check(count, f"The {kind}s have at least")
            rows.append(_as_rows(f"{kind} {name!r}", var))
            if not isinstance(var.integer, bool | np.bool_):
                raise InputError(f"integer= of the {kind} {name!r} must be True or False, not {var.integer!r}.")
            if var.integer:
                rows[-1] = _integer_rows(kind, name, var, rows[-1])
            size = rows[-1].shape[1]
            integer += [var.integer] * size
            self.slices[name] = slice(len(self.labels), len(self.labels) + size)
            # The value and the bounds, with zero for an infinite bound.
            known = np.nan_to_num(rows[-1][:3], posinf=0, neginf=0)
            self.unsized += [var.scale is None and not (var.integer or entry.any()) for entry in known.T]
            self.given += [var.scale is not None or bool(var.integer)] * size
            if np.ndim(var.value):
                self.vectors.add(name)
            self.labels += [f"{name}[{i}]" for i in range(size)] if name in self.vectors else [name]
            self.units += [errors.instance(f"The units of {name!r}", var.units, str, "text")] * size
        self.initial, self.lower, self.upper, self.declared = np.hstack(rows)
        self.scale = self.declared
        self.integer = np.array(integer, bool)
        if len(set(self.labels)) < len(self.labels):
            twice = next(name for name in self.labels if self.labels.count(name) > 1)
            raise InputError(f"{twice!r} names both a {kind} and an entry of a vector.")

    def __len__(self) -> int:
        return len(self.labels)

    def joined(self, *others: Layout, only_units: bool = False) -> Layout:
        """These variables, followed by those of the ``others`` that are not among them yet.

        A variable takes the first units that it has in any of them. With ``only_units``, no variables are added.
        """
        units = {label: text for item in (self, *others)[::-1] for label, text in zip(item.labels, item.units) if text}
        variables = {}
        present: set[str] = set()
        for layout in (self,) if only_units else (self, *others):
            for name, place in layout.slices.items():
                new = [i for i in range(place.start, place.stop) if layout.labels[i] not in present]
                if len(new) == place.stop - place.start:
                    parts = {name: place}
                else:
                    # Some entries of the vector are here already, so the others are added as scalars.
                    parts = {layout.labels[i]: slice(i, i + 1) for i in new}
                for key, part in parts.items():
                    variables[key] = layout._var(key, part, units.get(layout.labels[part.start], ""))
            present.update(layout.labels)
        return Layout(self.kind, variables)

    def _var(self, name: str, place: slice, units: str) -> Var:
        """The `Var` that describes this place of the vector."""
        where = place if name in self.vectors else place.start
        low = self.lower[where]
        high = self.upper[where]
        integer = self.integer[place.start]
        return Var(self.initial[where], min=low, max=high, units=units, integer=integer)

    def resized(self, scale: Array) -> Layout:
        """A copy with another ``scale``. That of an integer stays 1."""
        other = copy.copy(self)
        other.scale = np.where(self.integer, 1.0, scale)
        return other

    def symbols(self, vector: ca.SX) -> dict[str, Any]:
        """Split a symbolic vector into the symbols that a user's function sees, by name."""
        return {name: wrap(vector[place], name in self.vectors) for name, place in self.slices.items()}

    def named(self, vector: Array) -> dict[str, Any]:
        """Split a vector of numbers into a float or an array for each name."""
        return {
            name: vector[place].copy() if name in self.vectors else float(vector[place.start])
            for name, place in self.slices.items()
        }

    def place(self, name: str, context: str) -> slice:
        """The place of a variable, or of one entry such as "h[0]". ``context`` names the argument in an error."""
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
        """A user's values, given by name or as one number for all, as a flat vector.

        ``default`` fills the other entries, ``check`` validates each number, and ``what`` names the argument in an
        error.
        """
        result = np.empty(len(self))
        result[:] = default
        if given is not None and not isinstance(given, Mapping):
            if isinstance(given, Collection) and not isinstance(given, str):
                raise InputError(f"{what} must be one number for all, or {self.dict_form()}, not {given!r}.")
            result[:] = check(what, given)
            return result
        for name, value in errors.mapping(what, given).items():
            place = self.place(name, what)
            if isinstance(value, float):
                result[place] = check(f"{what}[{name!r}]", value)
                continue
            values = [check(f"{what}[{name!r}]", item) for item in np.ravel(np.array(value, object))]
            if len(values) not in (1, place.stop - place.start):
                raise InputError(f"{what}[{name!r}] has {len(values)} values for {place.stop - place.start}.")
            result[place] = values
        return result

    def dict_form(self) -> str:
        """A phrase for an error message, which shows how to give values by name."""
        entries = ", ".join(f"{name!r}: ..." for name in list(self.slices)[:3])
        return f"a dict by {self.kind} such as {{{entries}}}"

    def equations(self, what: str, returned: Any) -> ca.SX:
        """Stack the dict of expressions that the user's function ``what`` returned, in the order of the variables."""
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


def _as_rows(what: str, var: Var) -> Array:
    """Check a variable, and return four rows: its initial values, lower bounds, upper bounds and scales."""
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
    return np.array([value, lower, upper, _default_scale(value, lower, upper) if var.scale is None else scale])


def _integer_rows(kind: str, name: str, var: Var, numbers: Array) -> Array:
    """The four rows of an integer variable. Its scale is 1, so that the scaled variable is an integer too."""
    value, lower, upper, scale = numbers
    if kind != "input":
        reason = "is followed along its derivatives" if kind == "variable" else "is determined by its equation"
        raise InputError(f"The {kind} {name!r} {reason}, so it cannot be integer. Only a model's inputs can.")
    if (value != np.rint(value)).any():
        raise InputError(f"The input {name!r} is integer, so its value must be whole, not {var.value!r}.")
    if var.scale is not None and (scale != 1).any():
        raise InputError(f"The input {name!r} is integer, so its scale is 1. Leave out scale=.")
    # The bounds are rounded inwards, allowing for round-off. Adding 0.0 turns −0.0 into 0.0.
    lower = np.ceil(lower - 1e-9) + 0.0
    upper = np.floor(upper + 1e-9)
    if (lower > upper).any():
        raise InputError(f"The input {name!r} is integer, but no whole number lies between its min and max.")
    return np.array([value, lower, upper, np.ones(len(value))])


def _default_scale(value: Array, lower: Array, upper: Array) -> Array:
    """The magnitude of the initial value, or of the larger bound if that value is zero; at most the bounds' span."""
    span = np.where(upper > lower, upper - lower, np.inf)
    bound = np.nan_to_num(np.abs([lower, upper]), posinf=0.0).max(axis=0)
    # A value near zero says little about the size, so the scale is at least 1 % of the span, or 1 if that is less.
    floor = np.where(np.isfinite(span), np.minimum(span / 100, 1.0), 0.0)
    # A bound of 1e9 or more is taken to mean "no limit".
    at_zero = np.where((bound > 0) & (bound < 1e9), bound, 1.0)
    return np.minimum(np.where(value != 0, np.maximum(np.abs(value), floor), at_zero), span)
