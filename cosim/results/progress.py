"""A progress bar, and an early warning of how long a slow run will take."""

from __future__ import annotations

import contextlib
import logging
import sys
from collections.abc import Callable, Iterator
from time import monotonic

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

# A run that is expected to take longer than this many seconds gets a warning.
_LONG_RUN = 180.0
# From this many variables on, GEKKO is so slow that the warning comes before the first solve.
_LARGE = 2000
# The time of one solve, measured on the scenario reactor-column. It is only used for that first guess.
_GEKKO_SECONDS_PER_VARIABLE = 1.2e-3
_log = logging.getLogger("cosim")


@contextlib.contextmanager
def bar(title: str, total: float, shown: bool | None) -> Iterator[Callable[[float], None]]:
    """Show a progress bar, and yield a function that takes the amount done out of ``total``.

    If ``shown`` is None, the bar is shown on a terminal only.
    """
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
def run_progress(
    until: float, period: float, solver: str, variables: int, shown: bool | None, gekko_works: Callable[[], bool]
) -> Iterator[Callable[[float], None]]:
    """Show the progress of one run, and yield a function that takes the simulated time reached.

    ``variables`` is the size of the MPC's optimisation problem. ``gekko_works`` tells whether GEKKO will really do the
    solves, since IPOPT replaces it on some platforms. With ``shown=False`` there is no warning either.
    """
    began = monotonic()
    has_estimated = shown is False
    if solver == "gekko" and variables >= _LARGE and not has_estimated and gekko_works():
        guess = _GEKKO_SECONDS_PER_VARIABLE * variables * (until / period + 1)
        _warn_if_long(f"With {variables:,} variables on GEKKO, this run will take roughly", guess, solver)

    with bar("Simulating", until, shown) as show:

        def update(reached: float) -> None:
            nonlocal has_estimated
            show(reached)
            if has_estimated:
                return
            elapsed = monotonic() - began
            # The first solves start cold, so the pace is judged only after a few samples and seconds.
            if elapsed > 3 and reached >= 2 * period:
                has_estimated = True
                expected = elapsed * (until + period) / (reached + period)
                _warn_if_long("At this pace the run will take about", expected, solver)

        yield update


def _warn_if_long(opening: str, seconds: float, solver: str) -> None:
    if seconds > _LONG_RUN:
        advice = "" if solver in ("sqp", "none") else ' --solver sqp (in Python, solver="sqp") is much faster.'
        _log.warning("%s %.0f minutes.%s", opening, seconds / 60, advice)
