"""Reads and overwrites the mutable state of a Python object, so that `fresh` can undo a run's changes to it.

`contents` gives a shallow snapshot as a dict, `unchanged` compares an entry of two snapshots, and `put` writes an entry
back in place. The state of a function is its global variables, its closure and its attributes.
"""

from __future__ import annotations

import contextlib
import dis
import sys
from collections import deque
from collections.abc import Iterator
from functools import cache
from types import CodeType, FunctionType, MemberDescriptorType
from typing import Any

import numpy as np

# Stands for a key that is not there. It is still itself after pickling.
ABSENT = Ellipsis
# The only key of an object that is saved and restored as a whole.
_WHOLE = ""


@cache
def is_library(module: str) -> bool:
    """Whether a module belongs to cosim, the standard library or an installed package, and so is not the user's."""
    package = module.partition(".")[0]
    if package == "cosim" or package in sys.stdlib_module_names:
        return True
    return module != "__main__" and "-packages" in (getattr(sys.modules.get(module), "__file__", None) or "")


def contents(owner: Any) -> dict[Any, Any]:
    """A shallow snapshot of an object's state. A sequence, an array or a random generator has a single entry."""
    if isinstance(owner, dict):
        return dict(owner)
    if isinstance(owner, list | deque | set):
        return {_WHOLE: tuple(owner)}
    if isinstance(owner, np.ndarray):
        return {_WHOLE: owner.copy()} if owner.flags.writeable else {}
    if isinstance(owner, np.random.Generator):
        return {_WHOLE: tuple(owner.bit_generator.state.items())}
    if isinstance(owner, FunctionType):
        return _variables(owner)
    slots = [n for c in type(owner).__mro__ for n, slot in vars(c).items() if isinstance(slot, MemberDescriptorType)]
    return {name: getattr(owner, name, ABSENT) for name in slots if name[:2] != "__"} | getattr(owner, "__dict__", {})


def put(owner: Any, key: Any, value: Any) -> None:
    """Set an entry of `contents` in ``owner`` itself, or delete it if the value is `ABSENT`."""
    if isinstance(owner, dict):
        if value is ABSENT:
            del owner[key]
        else:
            owner[key] = value
    elif isinstance(owner, set):
        owner.clear()
        owner.update(value)
    elif isinstance(owner, list | deque):
        owner.clear()
        owner.extend(value)
    elif isinstance(owner, np.ndarray):
        owner[...] = value
    elif isinstance(owner, np.random.Generator):
        owner.bit_generator.state = dict(value)
    elif isinstance(owner, FunctionType) and isinstance(key, str):
        put(vars(owner) if key[0] == "." else owner.__globals__, key.lstrip("."), value)
    elif isinstance(owner, FunctionType):
        _put_attribute((owner.__closure__ or ())[key], "cell_contents", value)
    else:
        _put_attribute(owner, key, value)


def _put_attribute(owner: Any, name: str, value: Any) -> None:
    if value is ABSENT:
        object.__delattr__(owner, name)
    else:
        object.__setattr__(owner, name, value)


def same(a: Any, b: Any) -> bool:
    """Compare numbers and strings by value, since pickling does not keep their identity, and all else by identity."""
    if a is b or type(a) is not type(b):
        return a is b
    if isinstance(a, tuple):
        return len(a) == len(b) and all(map(same, a, b))
    return isinstance(a, int | float | complex | str | bytes | np.generic) and bool(a == b or (a != a and b != b))


def unchanged(owner: Any, a: Any, b: Any) -> bool:
    """Whether two readings of one of ``owner``'s entries agree."""
    if isinstance(owner, np.ndarray):
        return a is not ABSENT and b is not ABSENT and a.tobytes() == b.tobytes()
    return repr(a) == repr(b) if isinstance(owner, np.random.Generator) else same(a, b)


def _variables(function: FunctionType) -> dict[Any, Any]:
    """A function's state: its globals by name, its attributes by ``.name``, and its closure's cells by index."""
    found: dict[Any, Any] = {name: function.__globals__.get(name, ABSENT) for name in _globals(function.__code__)}
    for place, cell in enumerate(function.__closure__ or ()):
        with contextlib.suppress(ValueError):
            found[place] = cell.cell_contents
    return found | {f".{name}": value for name, value in vars(function).items()}


def _globals(code: CodeType) -> Iterator[str]:
    """The global names that this code, or any function defined within it, refers to."""
    yield from (step.argval for step in dis.get_instructions(code) if step.opname.endswith("_GLOBAL"))
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _globals(inner)
