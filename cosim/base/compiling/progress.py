"""A bar that shows how many of the kernels have been compiled.

It is one line of text that is written over, since a notebook can show that without any widget.
"""

from __future__ import annotations

import multiprocessing
import sys

_WIDTH = 30


class CompilationBar:
    """Counts the compiled kernels. It is shown on a terminal and in a notebook, but not by the workers of a sweep."""

    def __init__(self, total: int) -> None:
        self._total = total
        self._done = 0
        self._line = ""
        self._stream = stream = sys.stderr
        watched = stream is not None and (type(stream).__module__.startswith("ipykernel") or stream.isatty())
        self._shown = watched and multiprocessing.parent_process() is None
        self._draw()

    def advance(self) -> None:
        """Count one more kernel."""
        self._done = min(self._done + 1, self._total)
        self._draw()

    def close(self) -> None:
        """Erase the line."""
        self._write(" " * len(self._line) + "\r")

    def _draw(self) -> None:
        bar = "#" * (_WIDTH * self._done // self._total)
        self._line = f"Compiling [{bar:<{_WIDTH}}] {self._done} of {self._total} kernels"
        self._write(self._line)

    def _write(self, text: str) -> None:
        if self._shown:
            print("\r" + text, end="", file=self._stream, flush=True)
