"""Calls a user's function on symbols, and turns any failure into an error that says where it is and what to write."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Callable, Mapping
from typing import Any

from ...base.errors import InputError, unknown
from .numpy_functions import seeing_into_lists
from .symbols import INSTEAD


class Namespace:
    """The ``v`` of a user's function: ``v.name``, or ``v["any name"]``."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.__values = values

    def __getitem__(self, name: str) -> Any:
        if name not in self.__values:
            raise unknown("name", name, self.__values)
        return self.__values[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self[name]


def call(what: str, function: Callable[[Any], Any], values: Mapping[str, Any]) -> Any:
    """The result of ``function(v)``, where ``v`` holds the ``values`` by name. ``what`` names it in an error."""
    if not callable(function):
        raise InputError(f"{what} must be a function of one argument, v, not {function!r}.")
    # Wrapping NumPy's functions affects the whole process, so it is done only if the plain call fails.
    with contextlib.suppress(Exception):
        return function(Namespace(values))
    try:
        with seeing_into_lists():
            return function(Namespace(values))
    except Exception as error:
        # NumPy replaces the error of a failed conversion with its own, and keeps ours as the cause.
        cause = error.__cause__ if isinstance(error.__cause__, InputError) else error
        detail = str(cause) if isinstance(cause, InputError) else f"{type(cause).__name__}: {cause}"
        if not isinstance(cause, InputError) and re.search(r"Symbol|Relation|Condition|ufunc|'O'|object arr", detail):
            detail = f"this cannot be done with a model variable ({detail}). {INSTEAD}"
        raise InputError(f"In {what}: {detail}") from error
