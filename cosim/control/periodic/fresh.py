"""Restores the state of a task's function before each run, so that runs repeat.

A callable object is reset by its method ``reset()`` if it has one, and is otherwise deep-copied. The globals and
closure of a plain function are not copied, since the user may want to read them after the run, as with a log. Instead
`FreshStart` records what a run changes in them, and undoes that when the next run starts.
"""

from __future__ import annotations

import copy
import sys
from collections import deque
from collections.abc import Iterable
from functools import partial
from types import FunctionType, MethodType, SimpleNamespace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ...base.errors import InputError
from .contents import ABSENT, contents, is_library, put, unchanged

_CONTAINERS = (dict, list, deque, set, np.ndarray, np.random.Generator, SimpleNamespace)


class Change(NamedTuple):
    """One entry of ``owner``'s `contents` before and after a run.

    ``owner`` is None for the function itself, since a reference to it would keep it in `CHANGES` for ever.
    """

    owner: Any
    key: Any
    before: Any
    after: Any


# What the last run changed in the state of each function.
CHANGES: WeakKeyDictionary[FunctionType, list[Change]] = WeakKeyDictionary()


class FreshStart:
    """Serves all tasks of one run, so that those which share an object share its copy. The ``plant`` is left alone."""

    def __init__(self, plant: Any = None) -> None:
        self._in_place = {id(plant): plant}
        self._copies = dict(self._in_place)
        self._functions: list[Any] = []
        self._before: dict[FunctionType, list[tuple[Any, dict[Any, Any]]]] = {}

    def function(self, given: Any) -> Any:
        """The callable to use in this run: the ``given`` one after a reset, or a deep copy of it."""
        for part in _parts(given):
            if id(part) not in self._copies and not isinstance(part, type) and callable(getattr(part, "reset", None)):
                part.reset()
                self._copies[id(part)] = self._in_place[id(part)] = part
        try:
            self._functions.append(copy.deepcopy(given, self._copies))
        except Exception as error:
            raise InputError(
                f"The task {given!r:.80} cannot be copied to start afresh ({type(error).__name__}: {error}). "
                "Give its object a method reset(), which is then called before each run."
            ) from error
        return self._functions[-1]

    def begin(self) -> None:
        """Undo the last run's changes, except where the user has changed the entry since, and take a snapshot."""
        for function in _reached(self._functions, self._in_place):
            for owner, key, before, after in CHANGES.pop(function, ()):
                owner = function if owner is None else owner
                if unchanged(owner, contents(owner).get(key, ABSENT), after):
                    put(owner, key, before)
        self._before = _reached(self._functions, self._in_place)

    def end(self) -> None:
        """Record in `CHANGES` what differs from the snapshot that `begin` took."""
        for function, owners in self._before.items():
            CHANGES[function] = changes = []
            for owner, before in owners:
                after = contents(owner)
                for key in before | after:
                    old = before.get(key, ABSENT)
                    new = after.get(key, ABSENT)
                    if not unchanged(owner, old, new):
                        changes.append(Change(None if owner is function else owner, key, old, new))


def changes_to_pickle(given: Any) -> dict[FunctionType, list[Change]]:
    """The recorded changes that must be pickled with a task's function.

    A function that can be imported is pickled by name, without its state, and needs none.
    """
    return {
        function: CHANGES[function]
        for function in (_reached([given], ()) if CHANGES else ())
        if CHANGES.get(function) and not _importable(function)
    }


def _importable(function: FunctionType) -> bool:
    module = function.__module__
    return module != "__main__" and module in sys.modules and "<" not in function.__qualname__


def _parts(given: Any) -> list[Any]:
    """The objects that may hold a callable's state: a method's instance, or a partial's function and arguments."""
    if isinstance(given, partial):
        return [part for item in (given.func, *given.args, *given.keywords.values()) for part in _parts(item)]
    return [given.__self__ if isinstance(given, MethodType) else given]


def _reached(roots: list[Any], skip: Iterable[int]) -> dict[FunctionType, list[tuple[Any, dict[Any, Any]]]]:
    """Find the user's functions that can be reached from the ``roots``, except through the ids in ``skip``.

    For each, return the mutable objects that it can reach, paired with snapshots of their contents.
    """
    # A task's own module is the user's, even if it is installed.
    own = {getattr(_parts(root)[0], "__module__", None) for root in roots}

    def is_user_code(item: Any) -> bool:
        return item.__module__ in own or not is_library(item.__module__ or "__main__")

    found: dict[Any, list[tuple[Any, dict[Any, Any]]]] = {None: []}
    waiting: list[tuple[Any, Any]] = [(None, root) for root in roots]
    skipped = set(skip)
    seen = {}
    while waiting:
        function, item = waiting.pop()
        function = item if isinstance(item, FunctionType) else function
        if isinstance(item, int | float | str | type) or id(item) in skipped or (function, id(item)) in seen:
            continue
        seen[function, id(item)] = item
        inner: list[Any] = []
        if isinstance(item, tuple):
            inner = list(item)
        elif isinstance(item, MethodType):
            inner = [item.__self__, item.__func__]
        elif isinstance(item, partial):
            inner = [item.func, item.args, item.keywords]
        elif isinstance(item, _CONTAINERS) or is_user_code(item if item is function else type(item)):
            held = contents(item)
            found.setdefault(function, []).append((item, held))
            inner = [] if isinstance(item, np.ndarray | np.random.Generator) else list(held.values())
            if item is function:
                inner += [item.__defaults__, item.__kwdefaults__]
            classes = filter(is_user_code, type(item).__mro__)
            inner += [method for c in classes for method in vars(c).values() if isinstance(method, FunctionType)]
        waiting += [(function, value) for value in inner]
    del found[None]
    return found
