"""A progress bar, and an early word on how long a slow run will take."""

from __future__ import annotations

import contextlib
import logging
import sys
from collections.abc import Callable, Iterator
from time import monotonic

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

LONG_RUN = 180.0
_log = logging.getLogger("cosim")


@contextlib.contextmanager
def bar(title: str, total: float, shown: bool | None) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes the amount done. By default the bar is shown on a terminal only."""
    if not (sys.stderr.isatty() if shown is None else shown):
        yield lambda done: None
        return
    columns = (
        TextColumn(title),
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
        TextColumn("remaining"),
    )
    # Solves redirect the standard streams for a moment, so the bar holds on to the real one.
    with Progress(*columns, console=Console(file=sys.stderr), transient=True, speed_estimate_period=600) as progress:
        task = progress.add_task(title, total=total)
        yield lambda done: progress.update(task, completed=done)


@contextlib.contextmanager
def progress_bar(until: float, period: float, solver: str, shown: bool | None) -> Iterator[Callable[[float], None]]:
    """The bar of one run. Its function takes the simulated time reached."""
    began, told = monotonic(), shown is False

    with bar("Simulating", until, shown) as show:

        def update(reached: float) -> None:
            nonlocal told
            show(reached)
            elapsed = monotonic() - began
            # The first solves start cold, so a guess is made only once a few seconds have passed.
            if not told and elapsed > 3:
                told, total = True, elapsed * (until + period) / (reached + period)
                if total > LONG_RUN:
                    advice = "" if solver == "sqp" else ' --solver sqp (in Python, solver="sqp") is much faster.'
                    _log.warning("At this pace the run will take about %.0f minutes.%s", total / 60, advice)

        yield update
