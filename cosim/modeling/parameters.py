"""The parameters of a model or a controller: constants, signals, and free parameters.

A constant is a number or an array, and is built into the traced equations. A signal varies in time, so it is a symbol
in the equations. A free parameter is a constant that is to be estimated or varied between scenarios. It needs a symbol
too, so it is replaced by `Free`, a signal with one constant value.

Each scalar has a label: the parameter's name, or "k[0]" and "A[1,2]" for the entries of an array.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..base import errors, limits
from ..base.errors import InputError
from ..signals.signal import Signal
from .tracing.symbols import Symbol, Vector


class Free(Signal):
    """Stands in for a parameter whose value is set by an estimator, a fit or a scenario.

    ``value`` is its nominal value. ``others`` are further values that it is known to take, which help to estimate
    scales.
    """

    def __init__(self, value: float, others: Iterable[float] = (), units: str = "") -> None:
        super().__init__([0], [value], units=units)
        self.others = tuple(others)


def split_parameters(parameters: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Signal]]:
    """Check the parameters, and return the constants and the signals, each by name.

    An array with `Free` entries stays among the constants, and each such entry is also a signal under its label.
    """
    constants: dict[str, Any] = {}
    signals = {}
    for name, value in errors.mapping("parameters", parameters).items():
        errors.label("a parameter", name)
        if isinstance(value, Signal):
            signals[name] = value
        elif isinstance(value, list | tuple | np.ndarray):
            size = value.size if isinstance(value, np.ndarray) else len(value)
            limits.PARAMETER_ENTRIES.check(size, f"The parameter {name!r} has")
            array = np.array(value, object)
            for item in array.flat:
                if not isinstance(item, Free):
                    errors.finite(f"Every entry of the parameter {name!r}", item)
            free = {_label(name, index): item for index, item in np.ndenumerate(array) if isinstance(item, Free)}
            constants[name] = array if free else np.array(value, float)
            signals |= free
        else:
            if not isinstance(value, bool):
                errors.finite(f"The parameter {name!r}, if it is not a cosim.Signal,", value)
            constants[name] = value
    return constants, signals


def with_symbols(constants: Mapping[str, Any], symbols: Mapping[str, Symbol]) -> dict[str, Any]:
    """The parameters as a user's function sees them. ``symbols`` has the symbol of each signal, by label."""
    values = {**constants, **symbols}
    for name, array in constants.items():
        if isinstance(array, np.ndarray) and array.dtype == object:
            values[name] = array.copy().view(Vector)
            for index, item in np.ndenumerate(array):
                values[name][index] = symbols[_label(name, index)] if isinstance(item, Free) else float(item)
    return values


def entries(parameters: Mapping[str, Any], name: str) -> dict[str, float]:
    """The value of each scalar that ``name`` stands for, by label. It may name a number, an array or one entry."""
    return {label: _number(label, _item(parameters[key], index)) for label, key, index in _places(parameters, name)}


def replaced(parameters: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of the parameters with new ``values``, given by label."""
    result = dict(parameters)
    for label, value in values.items():
        ((_, key, index),) = _places(parameters, label)
        if index:
            array = np.array(result[key], object)
            array[index] = value
            value = array if any(isinstance(item, Free) for item in array.flat) else array.astype(float)
        result[key] = value
    return result


def set_free(parameters: Mapping[str, Any], names: Iterable[str] | Mapping[str, Iterable[float]]) -> dict[str, Any]:
    """A copy of the parameters with `Free` for the named ones. A dict of names gives the other values of each."""
    free = {}
    for name in names:
        for label, value in entries(parameters, name).items():
            others = names[name] if isinstance(names, Mapping) else ()
            free[label] = Free(value, others, getattr(parameters.get(label), "units", ""))
    return replaced(parameters, free)


def _places(parameters: Mapping[str, Any], name: str) -> list[tuple[str, str, tuple[int, ...]]]:
    """For each scalar that ``name`` stands for: its label, its parameter's name, and its index in that parameter."""
    errors.label("a parameter", name)
    key = name if name in parameters else name.rpartition("[")[0]
    if key not in parameters:
        raise errors.unknown("parameter", name, parameters)
    shape = np.shape(parameters[key])
    places = [(_label(key, index), key, index) for index in np.ndindex(shape)]
    if name == key:
        return places
    found = [place for place in places if place[0].replace(" ", "") == name.replace(" ", "")]
    if not found:
        raise InputError(f"{name!r} is not an entry of the parameter {key!r}, whose shape is {shape}.")
    return found


def _item(value: Any, index: tuple[int, ...]) -> Any:
    return np.array(value, object)[index] if index else value


def _number(label: str, value: Any) -> float:
    """A scalar parameter's value, or the nominal value of a signal."""
    if isinstance(value, bool):
        raise InputError(f"The parameter {label!r} is True or False, so it cannot take other numbers.")
    return float(value.nominal if isinstance(value, Signal) else value)


def _label(name: str, index: tuple[int, ...]) -> str:
    return f"{name}[{','.join(map(str, index))}]" if index else name
