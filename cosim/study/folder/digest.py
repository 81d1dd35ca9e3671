"""Digests (hashes) of arbitrary Python objects, from their data and their bytecode.

They let a sweep notice that a user's plant object or function has been edited. The object is never run for this, since
it may crash, take hours or drive equipment. `Digest` hashes a value recursively. `object_parts` and `function_parts`
first split a value into named parts, so that a message can say which part has changed.

Stored studies hold these digests, so the rules here cannot change.
"""

from __future__ import annotations

import collections
import contextlib
import dis
import enum
import functools
import hashlib
import sys
import types
from collections.abc import Mapping
from numbers import Real
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from ...base.errors import NumericalError
from ...signals.signal import Signal, Signals
from ..scenario import Scenario

# Values that are nested more deeply than this are left out of a digest.
_MAX_DEPTH = 12
# This label is in the name of each part that may contain bytecode. It includes the version of Python, since the
# bytecode of two versions cannot be compared.
CODE = f"code ({sys.implementation.cache_tag})"


def object_parts(value: Any) -> dict[Any, Any]:
    """Return an object's parts by name: what its ``fingerprint()`` gives, or else its attributes and class."""
    own = _own_fingerprint(value)
    if own is None:
        parts = _attributes(value) | {CODE: type(value)}
    else:
        parts = dict(own) if isinstance(own, Mapping) else {"fingerprint()": own}
    return parts | {"class": type(value).__name__}


def function_parts(function: Any) -> dict[Any, Any]:
    """Return a callable's parts by name: its code, and the data that it has captured.

    A sweep ignores a part that differs each time the scenario is built, such as a time stamp. So the parts are hashed
    separately, and an edit to the others is still noticed. A captured value may be data or another function, so its
    part is named "<variable> or code". The part "data or code" is the whole function, with its defaults and globals.
    """
    if isinstance(function, types.MethodType):
        return object_parts(function.__self__) | {"method": function.__name__}
    if isinstance(function, types.FunctionType):
        parts = {CODE: function.__code__, f"data or {CODE}": function}
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):
            # A captured variable that has no value yet raises ValueError.
            with contextlib.suppress(ValueError):
                parts[f"{name} or {CODE}"] = cell.cell_contents
        return parts
    if isinstance(function, functools.partial):
        return function_parts(function.func) | {f"arguments or {CODE}": [function.args, function.keywords]}
    return object_parts(function)


def is_ours(value: Any) -> bool:
    """Return whether the value is an instance of one of cosim's classes."""
    return type(value).__module__.startswith("cosim.")


def _own_fingerprint(value: Any) -> Any:
    """Return the result of the object's ``fingerprint()`` method, or None if its class has none."""
    return value.fingerprint() if isinstance(getattr(type(value), "fingerprint", None), types.FunctionType) else None


def _attributes(value: Any) -> dict[str, Any]:
    """Return an object's attributes by name, from both its slots and its ``__dict__``."""
    slots = (n for kind in type(value).__mro__ for n, v in vars(kind).items() if type(v) is types.MemberDescriptorType)
    return {name: getattr(value, name, None) for name in slots if name[:2] != "__"} | getattr(value, "__dict__", {})


def is_library(module: str | None) -> bool:
    """Return whether the named module belongs to Python, cosim or an installed package, and not to the user."""
    file = getattr(sys.modules.get(module or ""), "__file__", None) or ""
    return (
        _is_standard(module)
        or (module or "").startswith("cosim.")
        or bool({"site-packages", "dist-packages"} & set(Path(file).parts))
    )


def _is_standard(module: str | None) -> bool:
    return (module or "").partition(".")[0] in sys.stdlib_module_names


class Digest:
    """Hashes values that belong to a scenario.

    A `Signal` is hashed by its values from time zero to ``until``. A reference to the scenario's plant is hashed as the
    word "plant", since the plant has digests of its own.
    """

    def __init__(self, scenario: Scenario, until: float) -> None:
        self._until = until
        self._time_units = scenario._time_units
        # The digests so far, by id(). Each value is kept alive too, so that Python cannot give its id to another.
        self._seen: dict[int, tuple[Any, str]] = {id(scenario.plant): (scenario.plant, "plant")}

    def of(self, value: Any, depth: int = 0) -> str:
        """Return the digest of a value, which lies ``depth`` levels inside the one that was first asked for."""
        if id(value) not in self._seen:
            if depth > _MAX_DEPTH:
                return ""
            self._seen[id(value)] = (value, "cycle")
            content = self._content(value)
            if isinstance(content, list):
                digests = [self.of(item, depth + 1) for item in content]
                content = " ".join(digests)
            data = content if isinstance(content, bytes) else content.encode(errors="backslashreplace")
            self._seen[id(value)] = (value, hashlib.sha256(data).hexdigest()[:16])
        return self._seen[id(value)][1]

    def _content(self, value: Any) -> str | bytes | list[Any]:
        """Return text or bytes that stand for a value, or a list of the values that it is made of."""
        if isinstance(value, bytes):
            return value
        if value is None or isinstance(value, str | PurePath | enum.Enum | complex | range | np.bool_):
            return str(value)
        if isinstance(value, Real):
            # Twelve digits leave out round-off, and adding zero turns -0.0 into 0.0.
            return f"{float(value) + 0.0:.12g}"
        if isinstance(value, Mapping):
            return [part for item in sorted(value.items(), key=lambda item: self.of(item[0])) for part in item]
        if isinstance(value, set | frozenset):
            return sorted(value, key=self.of)
        if isinstance(value, list | tuple | collections.deque):
            return list(value)
        if isinstance(value, Signal):
            return self._signal(value)
        if isinstance(value, type | types.FunctionType | types.CodeType):
            return _code(value)
        if isinstance(value, types.MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, staticmethod | classmethod):
            return [value.__func__]
        if isinstance(value, types.ModuleType | types.BuiltinFunctionType | np.ufunc):
            return value.__name__
        return self._object(value)

    def _object(self, value: Any) -> str | bytes | list[Any]:
        """Return the content of an array, or of an instance of any class that `_content` does not know."""
        kind = type(value)
        own = _own_fingerprint(value)
        if own is not None:
            return [own]
        if hasattr(kind, "__array__"):
            with contextlib.suppress(Exception):
                return _numbers(np.asarray(value))
        if kind.__module__ in ("datetime", "decimal"):
            return str(value)
        # Other objects of the standard library, such as locks and open files, count only by their class and by any
        # function that they wrap. The two namespaces are exceptions, since they hold the user's data.
        if _is_standard(kind.__module__) and kind.__name__ not in ("SimpleNamespace", "Namespace"):
            return [kind.__name__, getattr(value, "__wrapped__", None)]
        # A library's private attributes are caches and details that change with its version.
        hidden = "_" if is_library(kind.__module__) else "__"
        return [kind, {name: item for name, item in _attributes(value).items() if not name.startswith(hidden)}]

    def _signal(self, signal: Signal) -> str | list[Any]:
        """Return a signal's units, and its values on an even grid and at its breakpoints."""
        signals = Signals({"": signal}, self._time_units)
        # The first argument of `breaks` is the index of the signal, which is the only one here.
        times = np.append(np.linspace(0, self._until, 200), signals.breaks(0, 0, self._until))
        try:
            return [times, signals.actual(times), signal.units]
        except NumericalError as error:
            return str(error)


def _numbers(array: np.ndarray) -> bytes | list[Any]:
    """Return the content of an array: its shape and rounded numbers, or its elements if they are not numbers."""
    if array.dtype.kind not in "biuf":
        return array.ravel().tolist()
    # The last bits of a computed array differ between machines.
    fractions, exponents = np.frexp(array.astype(float))
    return str(array.shape).encode() + (np.ldexp(fractions.round(10), exponents) + 0.0).astype("<f8").tobytes()


def _code(value: Any) -> str | list[Any]:
    """Return the content of a function, a class or a code object.

    That is its bytecode, with the constants, globals and captured values that it uses. Comments and layout do not
    count, and a library's function or class counts by its name alone.
    """
    if isinstance(value, types.CodeType):
        steps = [step for step in dis.get_instructions(value) if step.opname not in ("NOP", "EXTENDED_ARG")]
        return [" ".join(step.opname for step in steps), [step.argval for step in steps]]
    if is_library(value.__module__):
        return value.__name__
    if isinstance(value, type):
        members = {
            n: v for n, v in vars(value).items() if not n.startswith(("__", "_abc")) or n in ("__init__", "__call__")
        }
        return [members, value.__bases__]
    names = _names(value.__code__)
    used = {name: value.__globals__[name] for name in names if name in value.__globals__}
    for name, module in list(used.items()):
        if isinstance(module, types.ModuleType) and not is_library(module.__name__):
            used[name] = {key: item for key, item in vars(module).items() if key in names}
    cells = []
    for cell in value.__closure__ or ():
        with contextlib.suppress(ValueError):
            cells.append(cell.cell_contents)
    return [value.__code__, value.__defaults__, value.__kwdefaults__, used, cells]


def _names(code: types.CodeType) -> set[str]:
    """Return the global and attribute names that the code uses, including those in nested functions."""
    inner = (_names(item) for item in code.co_consts if isinstance(item, types.CodeType))
    return {name for name in code.co_names if not name.startswith("__")}.union(*inner)
