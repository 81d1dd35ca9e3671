"""A progress bar, and an early warning of how long a slow run will take."""

from __future__ import annotations

import contextlib
import logging
import sys
from collections.abc import Callable, Iterator
from datetime import timedelta
from time import monotonic

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

# A run that is expected to take longer than this many seconds gets a warning.
_LONG_RUN = 180.0
# From this many variables on, GEKKO is so slow that the warning comes before the first solve.
_LARGE = 2000
# The time of one solve, measured on the scenario reactor-column. It is only used for that first guess.
_GEKKO_SECONDS_PER_VARIABLE = 1.2e-3
# A notebook's bar: its width in characters, and the seconds before it appears unasked and between two updates.
_NOTEBOOK_WIDTH = 30
_NOTEBOOK_DELAY = 1.0
_NOTEBOOK_INTERVAL = 0.25
_log = logging.getLogger("cosim")


@contextlib.contextmanager
def bar(title: str, total: float, shown: bool | None) -> Iterator[Callable[[float], None]]:
    """Show a progress bar, and yield a function that takes the amount done out of ``total``.

    If ``shown`` is None, the bar is shown on a terminal, and in a notebook once the work has taken a second.
    """
    if shown is not False and _in_notebook():
        with contextlib.closing(_NotebookBar(title, total, is_requested=bool(shown))) as notebook_bar:
            yield notebook_bar.update
            notebook_bar.update(total)
        return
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


def _in_notebook() -> bool:
    """Return whether this is a Jupyter kernel. IPython is loaded already if so, and is never imported otherwise."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


class _NotebookBar:
    """A line of text in a cell's output that is updated in place. Rich's bar would need the package ipywidgets.

    A bar that ``is_requested`` appears at once and stays. Any other appears late and is erased at the end, so that a
    loop of runs does not fill the notebook.
    """

    def __init__(self, title: str, total: float, is_requested: bool) -> None:
        self._title = title
        self._total = total
        self._is_requested = is_requested
        self._done = 0.0
        self._began = monotonic()
        self._next_drawing = self._began + (0.0 if is_requested else _NOTEBOOK_DELAY)
        self._output = sys.modules["IPython.display"].DisplayHandle()
        self._is_visible = False
        self.update(0.0)

    def update(self, done: float) -> None:
        self._done = done
        now = monotonic()
        if now >= self._next_drawing:
            self._next_drawing = now + _NOTEBOOK_INTERVAL
            remaining = (now - self._began) * max(self._total / done - 1, 0) if done else None
            self._draw("" if remaining is None else f"{timedelta(seconds=round(remaining))} remaining")

    def close(self) -> None:
        if self._is_requested:
            self._draw(f"in {timedelta(seconds=round(monotonic() - self._began))}")
        elif self._is_visible:
            self._output.update({"text/plain": ""}, raw=True)

    def _draw(self, remark: str) -> None:
        share = min(self._done / self._total, 1.0) if self._total else 1.0
        filled = "█" * round(_NOTEBOOK_WIDTH * share)
        line = f"{self._title} {filled:░<{_NOTEBOOK_WIDTH}} {share:4.0%} {remark}"
        show = self._output.update if self._is_visible else self._output.display
        show({"text/plain": line}, raw=True)
        self._is_visible = True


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
