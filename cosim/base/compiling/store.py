"""The kernel cache on disk: its folders, the reading and writing of entries, and the lock between processes.

An entry is a file that holds a SHA-256 checksum followed by the content. A missing, damaged or unwritable entry is
never an error: the kernel is then compiled again.
"""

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

# Seconds to wait for another process, which may have been suspended, before compiling without the lock.
_LOCK_TIMEOUT = 300.0
_CHECKSUM_BYTES = 32


def folders() -> Iterator[Path]:
    """The cache folders, best first. Kernels are read from any of them, and written to the first that allows it."""
    if chosen := os.environ.get("COSIM_CACHE_DIR"):
        yield Path(chosen)
    else:
        with contextlib.suppress(RuntimeError):
            yield _user_cache() / "cosim"
    with contextlib.suppress(OSError):
        if sys.platform == "win32":
            yield Path(tempfile.gettempdir(), "cosim-cache")
        else:
            # The entries are executed, so the folder is used only if no other user can write to it.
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
    """The first of the `folders` in which a file can be created, or None."""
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
    """The content of an entry, or None if it is missing or damaged."""
    for folder in folders():
        with contextlib.suppress(OSError):
            content = (folder / name).read_bytes()
            payload = content[_CHECKSUM_BYTES:]
            if hashlib.sha256(payload).digest() == content[:_CHECKSUM_BYTES]:
                return payload
    return None


def write(name: str, content: bytes) -> None:
    """Write an entry atomically, by renaming a finished file. On a full disk nothing is written."""
    if folder := writable_folder():
        part = folder / f"{uuid.uuid4().hex}.part"
        with contextlib.suppress(OSError):
            try:
                part.write_bytes(hashlib.sha256(content).digest() + content)
                part.replace(folder / name)
            finally:
                part.unlink(missing_ok=True)


@contextlib.contextmanager
def compilation_lock() -> Iterator[None]:
    """Wait until no other process of this installation compiles, and hold the lock for the length of the block.

    It is a file lock, so the operating system releases it if the process dies.
    """
    with contextlib.ExitStack() as stack:
        if folder := writable_folder():
            installation = hashlib.sha256(os.fsencode(Path(__file__).resolve())).hexdigest()[:16]
            # Where the file system has no locks, each process compiles for itself.
            with contextlib.suppress(OSError):
                file = stack.enter_context((folder / f"{installation}.lock").open("ab"))
                deadline = time.monotonic() + _LOCK_TIMEOUT
                while not _try_lock(file.fileno()) and time.monotonic() < deadline:
                    time.sleep(0.05)
        yield


def _try_lock(descriptor: int) -> bool:
    """Lock an open file without waiting. False if another process holds the lock."""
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
