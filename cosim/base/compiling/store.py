"""Compiled kernels on disk: where they are kept, and how processes take turns to write them."""

from __future__ import annotations

import contextlib
import hashlib
import os
import sys
import tempfile
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

# Seconds to wait for another process, which may have been suspended, before doing its work too.
_PATIENCE = 300.0


def folders() -> Iterator[Path]:
    """Kernels are read from any of these, and written to the first that allows it."""
    if chosen := os.environ.get("COSIM_CACHE_DIR"):
        yield Path(chosen)
    else:
        with contextlib.suppress(RuntimeError):
            yield _user_cache() / "cosim"
    with contextlib.suppress(OSError):
        if sys.platform == "win32":
            yield Path(tempfile.gettempdir(), "cosim-cache")
        else:
            # What is kept here gets executed, so nobody else may be able to put it here.
            folder = Path(tempfile.gettempdir(), f"cosim-cache-{os.getuid()}")
            folder.mkdir(0o700, exist_ok=True)
            status = folder.lstat()
            if status.st_uid == os.getuid() and not status.st_mode & 0o022 and not folder.is_symlink():
                yield folder


def _user_cache() -> Path:
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local")
    if sys.platform == "darwin":
        return Path.home() / "Library" / "Caches"
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")


def writable_folder() -> Path | None:
    # A folder that the user names may be filled for other users, who may read it but not write to it.
    mode = 0o755 if os.environ.get("COSIM_CACHE_DIR") else 0o700
    for folder in folders():
        with contextlib.suppress(OSError):
            folder.mkdir(mode, parents=True, exist_ok=True)
            probe = folder / f"{uuid.uuid4().hex}.part"
            probe.touch()
            probe.unlink()
            return folder
    return None


def read(name: str) -> bytes | None:
    """None if the entry is missing or damaged."""
    for folder in folders():
        with contextlib.suppress(OSError):
            content = (folder / name).read_bytes()
            if hashlib.sha256(content[32:]).digest() == content[:32]:
                return content[32:]
    return None


def write(name: str, content: bytes) -> None:
    """An entry appears whole or not at all. On a full disk it is left out."""
    if folder := writable_folder():
        part = folder / f"{uuid.uuid4().hex}.part"
        with contextlib.suppress(OSError):
            try:
                part.write_bytes(hashlib.sha256(content).digest() + content)
                part.replace(folder / name)
            finally:
                part.unlink(missing_ok=True)


@contextlib.contextmanager
def turn() -> Iterator[None]:
    """Waits until no other process of this installation compiles. The system frees the lock of one that dies."""
    with contextlib.ExitStack() as stack:
        if folder := writable_folder():
            installation = hashlib.sha256(os.fsencode(Path(__file__).resolve())).hexdigest()[:16]
            # Where the file system has no locks, each process compiles for itself.
            with contextlib.suppress(OSError):
                file = stack.enter_context((folder / f"{installation}.lock").open("ab"))
                deadline = time.monotonic() + _PATIENCE
                while not _lock(file.fileno()) and time.monotonic() < deadline:
                    time.sleep(0.05)
        yield


def _lock(descriptor: int) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True
