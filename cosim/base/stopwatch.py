"""Clocks for computation times, which leave out one-off preparations.

A real controller would have compiled its code and built its solvers before it started. Here that happens on first use,
which may be inside a job whose latency is measured or whose solver has a time limit. So such work is wrapped in
`stopped`, and both clocks stand still meanwhile: the wall clock `seconds`, and `processor_time`.
"""

from __future__ import annotations

import contextlib
import gc
import sys
import time
from collections.abc import Callable, Iterator

if sys.platform == "win32":
    # On Windows a thread's processor time moves in steps of 16 ms, and leaves out child processes.
    _processor_clock = time.perf_counter
else:
    import resource
    from time import thread_time

    def _processor_clock() -> float:
        """The processor time of this thread, plus that of finished child processes such as GEKKO's solver."""
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        return thread_time() + children.ru_utime + children.ru_stime


# The total time for which each clock has been stopped.
_stopped = 0.0
_processor_stopped = 0.0


def seconds() -> float:
    """The wall clock, from an arbitrary origin, without the time that was spent in `stopped`."""
    return time.perf_counter() - _stopped


def _processor_seconds() -> float:
    return _processor_clock() - _processor_stopped


@contextlib.contextmanager
def processor_time() -> Iterator[Callable[[], float]]:
    """Yield a function that gives the processor seconds used since the block began.

    The garbage collector is off meanwhile: one pass over a run's records can take as long as many solves.
    """
    collecting = gc.isenabled()
    gc.disable()
    try:
        began = _processor_seconds()
        yield lambda: max(_processor_seconds() - began, 0.0)
    finally:
        if collecting:
            gc.enable()


@contextlib.contextmanager
def stopped() -> Iterator[None]:
    """Stop both clocks for the length of a block, or of a decorated function. It may be nested."""
    global _stopped, _processor_stopped
    reading = seconds()
    used = _processor_seconds()
    try:
        yield
    finally:
        _stopped = time.perf_counter() - reading
        _processor_stopped = _processor_clock() - used
