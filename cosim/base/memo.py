"""What the runs of a sweep with the same settings need to set up only once.

A sweep's worker makes those runs within `SetUpMemo.in_use`. The code that sets up a run asks `active_memo` for what an
earlier run has left there. Outside a sweep there is no memo, and every run builds all that it needs.
"""

from __future__ import annotations

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

T = TypeVar("T")
_active: contextvars.ContextVar[SetUpMemo | None] = contextvars.ContextVar("memo", default=None)


class SetUpMemo:
    """``machine_code`` has compiled functions by a hash of their instructions, so it is valid for any run."""

    def __init__(self) -> None:
        self.machine_code: dict[bytes, Any] = {}
        self._parts: dict[str, Any] = {}
        self._is_shared = False
        self._asked: set[str] = set()

    @contextlib.contextmanager
    def in_use(self, is_shared: bool) -> Iterator[None]:
        """Be the active memo for one run. ``is_shared`` says that its scenario is the one that the seeds share."""
        self._is_shared = is_shared
        self._asked = set()
        token = _active.set(self)
        try:
            yield
        finally:
            _active.reset(token)


def active_memo() -> SetUpMemo | None:
    return _active.get()


def once_for_all_seeds(name: str, build: Callable[[], T]) -> T:
    """Return the named part of a run's set-up. It must not depend on the seed, and no run may change it."""
    memo = _active.get()
    # A second request in one run comes from another simulation, which a metric has started.
    if memo is None or not memo._is_shared or name in memo._asked:
        return build()
    memo._asked.add(name)
    if name not in memo._parts:
        memo._parts[name] = build()
    return memo._parts[name]
