"""The short `repr` that all public classes share.

An object is shown as the call that would make it, without the arguments that are at their defaults. If that does not
fit on a line, each argument gets a line of its own, and is abbreviated until it fits there. The text is for people: it
rounds numbers and leaves things out, so nothing may be identified by it. `stored_text` is for that.
"""

from __future__ import annotations

import contextvars
import dataclasses
import inspect
import itertools
import os
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

_WIDTH = 100
_LONGEST_TEXT = 70
# The levels of detail that are tried, the fullest first: the entries shown of each collection, and the levels opened.
_DETAILS = list(itertools.product((12, 8, 6, 4, 3, 2, 1), (4, 3, 2, 1)))
_is_storing = contextvars.ContextVar("is_storing", default=False)

# A class or one of its class methods, and the values of its arguments by name.
ConstructorCall = tuple[Callable[..., Any], Mapping[str, Any]]


class Readable:
    """A base class that gives the shared `repr`.

    A class that does not keep its arguments as attributes of the same names overrides `_shown_as`.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # `dataclass` writes its own `repr` unless the class itself has one. An inherited one does not count.
        cls.__repr__ = cls.__repr__  # type: ignore[method-assign]

    def _shown_as(self) -> ConstructorCall:
        return type(self), attributes_for(type(self), self)

    def _in_full(self) -> str:
        """The text for `stored_text`, which is the `repr` that Python would give the class."""
        if not dataclasses.is_dataclass(self):
            return object.__repr__(self)
        parts = [f"{field.name}={getattr(self, field.name)!r}" for field in dataclasses.fields(self) if field.repr]
        return f"{type(self).__qualname__}({', '.join(parts)})"

    def __repr__(self) -> str:
        if _is_storing.get():
            return self._in_full()
        line = _text(self, *_DETAILS[0])
        if len(line) <= _WIDTH and "…" not in line:
            return line
        name, arguments = _call(self)
        parts = [_fitted(f"{key}=", value) for key, value in arguments.items()]
        line = f"{name}({', '.join(parts)})"
        return line if len(line) <= _WIDTH else "\n".join([f"{name}(", *(f"    {part}," for part in parts), ")"])


def stored_text(value: object) -> str:
    """``str(value)``, but with every `Readable` in it written in full, at any depth.

    A sweep names its runs and labels its cases by this text when a setting is an object. So the text cannot change.
    """
    token = _is_storing.set(True)
    try:
        return str(value)
    finally:
        _is_storing.reset(token)


def attributes_for(kind: type, owner: object) -> dict[str, Any]:
    """The public attributes of ``owner`` that have the name of an argument of the class ``kind``."""
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    hidden = [field.name for field in fields if not field.repr]
    names = [name for name in inspect.signature(kind).parameters if name not in hidden and not name.startswith("_")]
    return {name: getattr(owner, name) for name in names if hasattr(owner, name)}


def _call(value: Readable) -> tuple[str, dict[str, Any]]:
    """The name of an object's constructor, and those of its arguments that are set."""
    constructor, arguments = value._shown_as()
    defaults = {name: parameter.default for name, parameter in inspect.signature(constructor).parameters.items()}
    for field in dataclasses.fields(constructor) if dataclasses.is_dataclass(constructor) else ():
        if field.default_factory is not dataclasses.MISSING:
            defaults[field.name] = field.default_factory()
    given = {name: item for name, item in arguments.items() if _is_set(item, defaults.get(name))}
    return constructor.__qualname__.rpartition("<locals>.")[2], given


def _is_set(value: Any, default: Any) -> bool:
    if value is None:
        return default is not None and default is not inspect.Parameter.empty
    if isinstance(value, list | tuple | dict) and not value:
        return default is inspect.Parameter.empty
    if isinstance(value, Real | str) and isinstance(default, Real | str):
        return bool(value != default)
    return type(value) is not type(default) or _text(value, *_DETAILS[0]) != _text(default, *_DETAILS[0])


def _fitted(start: str, value: Any) -> str:
    """``start``, followed by the value in as much detail as fits on an indented line."""
    for entries, levels in _DETAILS:
        line = start + _text(value, entries, levels)
        if len(f"    {line},") <= _WIDTH:
            break
    return line


def _text(value: Any, entries: int, levels: int) -> str:
    """A value on one line, with at most so many ``entries`` of each collection, down to so many ``levels``."""

    def joined(labelled: Iterable[tuple[str, Any]], count: int) -> str:
        # A dict that is not opened still shows its keys, since these are the names of variables.
        shown = itertools.islice(labelled, entries if levels or isinstance(value, dict) else 0)
        parts = [label + (_text(item, entries, levels - 1) if levels else "…") for label, item in shown]
        if len(parts) < count:
            parts.append(f"… {count - len(parts)} more" if parts else "…")
        return ", ".join(parts)

    if isinstance(value, Readable):
        name, arguments = _call(value)
        return f"{name}({joined(((f'{key}=', item) for key, item in arguments.items()), len(arguments))})"
    if isinstance(value, np.ndarray | np.generic):
        if value.ndim > 1 and (value.size > entries or levels < value.ndim):
            return f"<{'×'.join(map(str, value.shape))} array>"
        if not value.ndim:
            return _single(value.item())
    if isinstance(value, dict):
        return "{" + joined(((f"{_single(key)}: ", item) for key, item in value.items()), len(value)) + "}"
    if isinstance(value, list | tuple | np.ndarray):
        inside = joined((("", item) for item in value), len(value))
        return f"({inside})" if isinstance(value, tuple) and len(value) != 1 else f"[{inside}]"
    return _single(value)


def _single(value: Any) -> str:
    """A value that is not opened. One whose own `repr` is long, or has an address, is shown by its class alone."""
    if isinstance(value, Real) and not isinstance(value, Integral):
        return f"{float(value) + 0.0:.6g}"
    if isinstance(value, str | os.PathLike):
        text = str(value)
        return repr(text if len(text) <= _LONGEST_TEXT else f"{text[:30]}…{text[-30:]}")
    if inspect.isroutine(value):
        name = getattr(value, "__name__", "<lambda>")
        return "<function>" if name == "<lambda>" else f"<function {name}>"
    text = repr(value)
    is_readable = len(text) <= _LONGEST_TEXT and "\n" not in text and " at 0x" not in text
    return text if is_readable else f"<{type(value).__name__}>"
