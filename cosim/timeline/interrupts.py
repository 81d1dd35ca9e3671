"""Turns Ctrl-C and SIGTERM into exceptions that a run cannot miss."""

from __future__ import annotations

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType
from typing import Any


@contextlib.contextmanager
def interruptible() -> Iterator[list[BaseException]]:
    """Yields a list that holds the interrupt once there is one: CasADi swallows one that comes during a solve.

    Only the first signal raises, so that a second cannot break the saving of the run. Handlers that the
    program has installed itself are left alone.
    """
    pending: list[BaseException] = []

    def handle(number: int, frame: FrameType | None) -> None:
        if not pending:
            pending.append(KeyboardInterrupt() if number == signal.SIGINT else SystemExit(128 + number))
            raise pending[0]

    defaults: dict[int, Any] = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
    in_main = threading.current_thread() is threading.main_thread()
    ours = [number for number, default in defaults.items() if in_main and signal.getsignal(number) == default]
    for number in ours:
        signal.signal(number, handle)
    try:
        yield pending
    finally:
        for number in ours:
            signal.signal(number, defaults[number])
