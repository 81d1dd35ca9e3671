"""Runs GEKKO's executable, interprets its failures, and warns when it cannot be used.

`local_model` makes an empty model, and `solve` runs the executable on it under a deadline. GEKKO reports most
failures alike, so `_cause` reads its output to tell a problem without a solution (`GekkoNoSolution`) from an
executable that does not work here (`GekkoUnavailable`). In the second case the back end falls back on IPOPT, and a
`FallbackNotice` tells the user once.
"""

from __future__ import annotations

import contextlib
import io
import os
import platform
import re
import shutil
import subprocess
import sys
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from ...base.stopwatch import stopped
from ..backend import Budget

# The values of GEKKO's option SOLVER.
APOPT = 1
_IPOPT = 3
_OTHER_SOLVERS = ("APOPT Solver", "BPOPT Solver")
_VIOLATION = re.compile(r"Constraint violation\.+: +(\d\.\d+e[-+]\d+)")
_ITERATIONS = re.compile(r"Number of Iterations\.+: +(\d+)")
# Phrases in GEKKO's errors which mean that it could not read the model.
_CANNOT_READ = ("max equation length", "model expression", "equation definition", "insufficient memory")
NO_IPOPT = "it has no IPOPT on this platform, and its other solvers are not dependable"

_current: ContextVar[FallbackNotice] = ContextVar("notice")


class GekkoUnavailable(Exception):
    """GEKKO did not get as far as a verdict on the problem, so another solver should be asked."""


class GekkoNoSolution(Exception):
    """GEKKO ran, and found no solution. ``violation`` is the constraint violation where it stopped, or NaN."""

    def __init__(self, reason: str, violation: float) -> None:
        super().__init__(reason)
        self.violation = violation


def ships_with_ipopt() -> bool:
    """Only the executables for Windows and for Linux on x86-64 contain IPOPT."""
    system: str = sys.platform
    # GEKKO chooses its Linux executable by os.uname()[4], the processor type, so that must say x86-64 too.
    return system == "win32" or (system == "linux" and platform.machine() == os.uname()[4] == "x86_64")


@contextlib.contextmanager
def local_model(solver: int = _IPOPT) -> Iterator[Any]:
    """An empty GEKKO model that solves on this machine. Its temporary folder is deleted after the block."""
    with stopped():
        from gekko import GEKKO

    try:
        m = GEKKO(remote=False)
    except OSError as error:
        raise GekkoUnavailable(f"it has no folder to work in ({error})") from None
    try:
        m.options.SOLVER = solver
        m.options.WEB = 0
        # On a WSL kernel GEKKO would pick the Windows executable, which a container cannot run.
        m.options.WSL_EXE = 0
        # GEKKO's use of NumPy warns, which must not fail a solve in a program that turns warnings into errors.
        with warnings.catch_warnings(action="ignore"):
            yield m
    finally:
        m.cleanup()


def solve(m: Any, budget: Budget) -> str:
    """Solve the model ``m`` and return the log. The child process has always ended when this returns.

    Raises `GekkoUnavailable`, `GekkoNoSolution` or `TimeoutError`.
    """
    seconds = budget.left
    if not seconds:
        raise TimeoutError
    m.options.MAX_TIME = seconds
    process = _PopenProxy(int(m.options.SOLVER))
    try:
        with process.in_gekko(), contextlib.redirect_stdout(io.StringIO()):
            m.solve(disp=False)
    # GEKKO signals most failures with a bare Exception.
    except Exception as error:
        raise _cause(error, process) from None
    finally:
        budget.iterations += sum(map(int, _ITERATIONS.findall(process.output)))
    # An executable without IPOPT takes another solver instead.
    if int(m.options.SOLVER) != process.solver or process.used_another_solver():
        raise GekkoUnavailable(NO_IPOPT)
    return process.output


def is_usable() -> bool:
    """Whether GEKKO has IPOPT on this platform, and its executable does not fail on a trivial problem."""
    return ships_with_ipopt() and not start_error()


def start_error() -> str:
    """Solve a trivial problem, and return the error if GEKKO's executable fails on it, or else "".

    A lack of IPOPT or a time-out also gives "": neither shows that the executable is unable to start.
    """
    try:
        with local_model() as m:
            m.Obj((m.Var() - 1) ** 2)
            solve(m, Budget(5.0))
    except (GekkoUnavailable, GekkoNoSolution, TimeoutError) as error:
        return "" if str(error) == NO_IPOPT else str(error)
    return ""


def _cause(error: Exception, process: _PopenProxy) -> Exception:
    """The exception to raise in place of GEKKO's own ``error``, judged by what its process printed."""
    text = _line(str(error).replace("@error:", ""))
    if process.used_another_solver():
        return GekkoUnavailable(NO_IPOPT)
    if "time limit" in text.lower():
        return TimeoutError()
    if any(phrase in text.lower() for phrase in _CANNOT_READ):
        return GekkoUnavailable(f"it cannot read the problem ({text})")
    if process.child is None and (isinstance(error, OSError) or "not supported" in text):
        return GekkoUnavailable(f"it cannot start ({text})")
    if process.child is not None and "@error" not in process.output:
        said = _line(process.errors) or _line(process.output[-200:]) or text
        return GekkoUnavailable(f"its process ended with status {process.child.returncode} and no result ({said})")
    # GEKKO reports only that there is no solution. IPOPT's last line says why.
    verdict = process.output.partition("EXIT:")[2].partition("\n")[0]
    reason = _line(verdict).split(". ")[0].rstrip(".!") or text
    violation = _VIOLATION.search(process.output)
    return GekkoNoSolution(reason.lower(), float(violation[1] if violation else "nan"))


def _line(text: str) -> str:
    """The text on one line, cut to a length that suits a message."""
    return " ".join(text.split())[:300]


class _PopenProxy:
    """Stands in for the `subprocess.Popen` that GEKKO creates.

    GEKKO offers no way to configure its child process, to end it, or to read its output. This class does all three.
    """

    def __init__(self, solver: int) -> None:
        self.solver = solver
        self.child: subprocess.Popen[str] | None = None
        self.output = self.errors = ""

    @contextlib.contextmanager
    def in_gekko(self) -> Iterator[None]:
        """Make GEKKO start its executable through this object within the block, and kill the process afterwards."""
        names = vars(sys.modules["gekko.gekko"])
        original = names["subprocess"]
        names["subprocess"] = SimpleNamespace(**vars(subprocess) | {"Popen": self._start})
        try:
            yield
        finally:
            names["subprocess"] = original
            if self.child is not None and self.child.poll() is None:
                self.child.kill()
                self.child.communicate()

    def _start(self, command: list[str], **options: Any) -> _PopenProxy:
        executable, *arguments = command
        if os.path.isfile(executable) and not os.access(executable, os.X_OK):
            # The file lacks permission to execute. It belongs to another package, so a copy is made executable.
            with stopped():
                executable = str(shutil.copy(executable, options["cwd"]))
                Path(executable).chmod(0o700)
        # On Windows GEKKO asks for a shell. A time limit would end that, and leave the solver running.
        options |= {"shell": False, "creationflags": getattr(subprocess, "CREATE_NO_WINDOW", 0), "errors": "replace"}
        self.child = subprocess.Popen([executable, *arguments], **options)
        return self

    def communicate(self, timeout: float | None = None) -> tuple[str, str]:
        assert self.child is not None
        self.output, self.errors = self.child.communicate(timeout=timeout)
        return self.output, self.errors

    def kill(self) -> None:
        assert self.child is not None
        self.child.kill()

    def used_another_solver(self) -> bool:
        return self.solver == _IPOPT and any(banner in self.output for banner in _OTHER_SOLVERS)


class FallbackNotice:
    """The warning that IPOPT has taken over from GEKKO. Problems that share a notice warn only once between them.

    With ``whole_run``, problems that are built after the warning still share this notice.
    """

    def __init__(self, whole_run: bool = False) -> None:
        self.given = False
        self.whole_run = whole_run

    def give(self, reason: str) -> None:
        """Warn, unless that has been done."""
        if not self.given:
            self.given = True
            message = (
                f"GEKKO cannot be used: {reason}. IPOPT solves in process instead. "
                'Choose solver="ipopt" (--solver ipopt) to do so without this warning.'
            )
            warnings.warn(message, RuntimeWarning, stacklevel=2)


def shared_notice() -> FallbackNotice:
    """Return the notice that a newly built problem should use, so that the user is warned only once.

    Within a simulation (see `one_notice`), all problems get the same notice. Outside one, a notice is handed out until
    it has warned, and is then replaced. A controller builds all its problems before it solves any, so they warn once
    between them, and a controller that is built afterwards warns again.
    """
    notice = _current.get(None)
    if notice is None or (notice.given and not notice.whole_run):
        notice = FallbackNotice()
        _current.set(notice)
    return notice


@contextlib.contextmanager
def one_notice() -> Iterator[None]:
    """All problems that are built within the block share one notice."""
    token = _current.set(FallbackNotice(whole_run=True))
    try:
        yield
    finally:
        _current.reset(token)
