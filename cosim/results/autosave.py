"""Saves a run to its file at intervals while it goes on, and again when it ends, even by an exception."""

from __future__ import annotations

import logging
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import xarray as xr

from ..base.errors import InputError
from .files import PathLike, check_writable, save

# The shortest wall-clock time between two checkpoints, in seconds.
INTERVAL = 5.0
_log = logging.getLogger("cosim")


class Autosave:
    """Saves one run to ``path``. If that is None, nothing is written.

    A file that already exists is replaced only by a finished run. Until then, checkpoints go to NAME.partial.nc.
    """

    def __init__(self, path: PathLike | None) -> None:
        self._path = self._partial = None if path is None else check_writable(path)
        if self._path is not None and self._path.exists() and self._path.stat().st_size:
            self._partial = self._path.with_name(f"{self._path.stem}.partial{self._path.suffix}")
        self._next_checkpoint = time.monotonic() + INTERVAL
        self._saved = False
        self._warned = False

    def checkpoint(self, snapshot: Callable[[], xr.Dataset]) -> None:
        """Save the run so far, which ``snapshot`` returns, if a checkpoint is due. A failure to save is only logged."""
        if self._partial is None or (began := time.monotonic()) < self._next_checkpoint:
            return
        try:
            save(snapshot(), self._partial)
            self._saved = True
        except (OSError, InputError) as error:
            if not self._warned:
                _log.warning("%s The run goes on.", error)
            self._warned = True
        # However large the run grows, saving takes at most a twentieth of the time.
        self._next_checkpoint = time.monotonic() + max(INTERVAL, 20 * (time.monotonic() - began))

    def rescue(self, dataset: xr.Dataset, cause: BaseException) -> None:
        """Save a run that the exception ``cause`` has ended. The exception gets the run, and a note of its file."""
        cause.run = dataset  # type: ignore[attr-defined]
        if self._partial is not None:
            try:
                _save_somewhere(dataset, self._partial)
                cause.add_note(f"The run so far is in {self._partial}.")
            except OSError as error:
                cause.add_note(str(error))

    def finish(self, dataset: xr.Dataset) -> None:
        """Save the finished run, and remove its partial file."""
        if self._path is None or self._partial is None:
            return
        _save_somewhere(dataset, self._path)
        if self._saved and self._partial != self._path:
            self._partial.unlink(missing_ok=True)


def _save_somewhere(dataset: xr.Dataset, path: Path) -> None:
    """Save to ``path``, or else under a dated name beside it or in the temporary folder.

    If ``path`` cannot be written, an OSError is raised. It says where the run is, and has it as the attribute ``run``.
    """
    try:
        save(dataset, path)
    except (OSError, InputError) as error:
        message = str(error)
        name = f"{path.stem}-{time.strftime('%Y%m%d-%H%M%S')}{path.suffix}"
        for other in (path.with_name(name), Path(tempfile.gettempdir(), name)):
            try:
                save(dataset, other)
            except (OSError, InputError):
                continue
            message += f" The run is saved as {other} instead."
            break
        failure = OSError(message)
        failure.run = dataset  # type: ignore[attr-defined]
        raise failure from error
