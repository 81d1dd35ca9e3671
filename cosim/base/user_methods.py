"""Calls the methods of a user's own estimator or modifier estimator, so that no mistake in them can corrupt a run.

Such a method takes the estimator's state, a dict, and returns the next one. A run returns to an earlier state when a
measurement arrives late, and drops the result of an aborted job. That works only if every state is a separate copy, and
if the method keeps nothing in the attributes of its object. Both are enforced here.
"""

from __future__ import annotations

import traceback
from collections import deque
from collections.abc import Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np

from .arrays import Array
from .errors import InputError, NumericalError

State = dict[str, Any]


def call(owner: object, method: str, shapes: Mapping[str, tuple[int, ...]], *arguments: Any) -> State:
    """Call ``owner.method(*arguments)``, and return a deep copy of the state that it returns.

    ``shapes`` has the required shape of some entries of the state, which are checked if they are present. A mistake
    that would recur at every call raises an `InputError`. Any other failure raises a `NumericalError`.
    """
    title = f"{type(owner).__name__}.{method}"
    before = _attributes(owner)
    try:
        state = deepcopy(getattr(owner, method)(*arguments))
    except InputError as error:
        raise InputError(f"In {title}: {error}") from error
    except Exception as error:
        raise NumericalError(f"{title} raised {type(error).__name__}{_location(error, method)}: {error}") from error
    after = _attributes(owner)
    changed = sorted(name for name in before | after if before.get(name) != after.get(name))
    if changed:
        raise InputError(
            f"{title} changed self.{changed[0]}. Keep all that changes in the state, which a run can go back to."
        )
    if not isinstance(state, dict):
        raise InputError(f"{title} must return the state as a dict, not {type(state).__name__}.")
    for key in shapes.keys() & state.keys():
        state[key] = checked(f"{key!r} from {title}", state[key], shapes[key])
    return state


def initial_state(owner: object, shapes: Mapping[str, tuple[int, ...]], model: object) -> State:
    """Call ``owner.initial(model)``. The run has not begun, so any failure is reported as an `InputError`."""
    try:
        return call(owner, "initial", shapes, model)
    except NumericalError as error:
        raise InputError(str(error)) from error


def checked(what: str, given: Any, shape: tuple[int, ...]) -> Array:
    """A copy of ``given`` as finite floats of this ``shape``. Compiled code will read it without checking its size."""
    try:
        value = np.asarray(given)
    except ValueError:
        value = np.asarray(None)
    if value.dtype.kind not in "iuf" or value.shape != shape:
        found = f"one of shape {value.shape}" if value.dtype.kind in "iuf" else repr(given)
        raise InputError(f"{what} must be a real array of shape {shape}, not {found}.")
    if not np.isfinite(value).all():
        raise NumericalError(f"{what} is not finite")
    return np.array(value, float, order="C")


def _location(error: Exception, method: str) -> str:
    """The file and line in the user's method at which the error arose, since a job's message has no traceback."""
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.name == method]
    return f" in line {frames[0].lineno} of {Path(frames[0].filename).name}" if frames else ""


def _attributes(owner: object) -> dict[str, Any]:
    """A snapshot of an object's attributes, detailed enough that comparing two shows the usual kinds of change."""

    def summary(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return value.tobytes()
        if isinstance(value, np.random.Generator):
            return str(value.bit_generator.state)
        if isinstance(value, dict):
            return [(key, summary(item)) for key, item in value.items()]
        if isinstance(value, list | set | deque):
            return [summary(item) for item in value]
        return repr(value) if isinstance(value, float | int | str) else id(value)

    slots = {name: getattr(owner, name, None) for name in getattr(owner, "__slots__", ())}
    return {name: summary(value) for name, value in (vars(owner) | slots).items()}
