"""Makes sure that Ctrl-C and SIGTERM are not lost in compiled code.

Python's handler raises `KeyboardInterrupt` wherever the program happens to be. CasADi's solvers and LLVM's callbacks
discard that exception, or turn it into an error of their own. So the handler here also records it, and the caller
raises it again at its next opportunity.
"""

from __future__ import annotations

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType
from typing import Any

_DEFAULT_HANDLERS: dict[int, Any] = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
# By the shell's convention, a process that a signal ends has this exit status plus the signal's number.
_SIGNAL_EXIT_STATUS = 128


@contextlib.contextmanager
def interruptible() -> Iterator[list[BaseException]]:
    """Yield a list that is empty until a signal arrives, and then holds its `KeyboardInterrupt` or `SystemExit`.

    Only the first signal raises, so that a second cannot break the clean-up, such as the saving of a run. A handler
    that is already installed, by the user's program or by an enclosing block, is left alone.
    """
    pending: list[BaseException] = []

    def handle(number: int, frame: FrameType | None) -> None:
        if not pending:
            pending.append(KeyboardInterrupt() if number == signal.SIGINT else SystemExit(_SIGNAL_EXIT_STATUS + number))
            raise pending[0]

    replaced = []
    # Python lets only the main thread install a handler.
    if threading.current_thread() is threading.main_thread():
        replaced = [number for number, default in _DEFAULT_HANDLERS.items() if signal.getsignal(number) == default]
    for number in replaced:
        signal.signal(number, handle)
    try:
        yield pending
    finally:
        for number in replaced:
            signal.signal(number, _DEFAULT_HANDLERS[number])
