"""What the commands share: common options, the reporting of errors, and the naming and saving of files."""

from __future__ import annotations

import contextlib
import itertools
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from ..base import errors
from ..base.errors import InputError, NumericalError

ScenarioName = Annotated[str, typer.Argument(metavar="SCENARIO", help="A name from 'cosim list', or file.py:function.")]
Settings = Annotated[list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="A setting. Repeat for more.")]
ControllerName = Annotated[str | None, typer.Option(metavar="NAME", help="For a run: only the part of this MPC.")]
SolverName = Annotated[str | None, typer.Option(metavar="NAME", help="gekko (the default), ipopt or sqp.")]


@contextlib.contextmanager
def messages() -> Iterator[None]:
    """Print warnings and expected errors as plain messages, with an exit status and no traceback.

    The status is 2 for bad input, 1 for a numerical failure or one such as a full disk, and 130 after Ctrl-C.
    """

    def leave(message: str, status: int, error: BaseException) -> typer.Exit:
        typer.echo("\n".join([message, *getattr(error, "__notes__", ())]), err=True)
        return typer.Exit(status)

    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: typer.echo(f"Warning: {message}", err=True)
        try:
            yield
        except InputError as error:
            raise leave(f"Error: {error}", 2, error) from None
        except (OSError, NumericalError) as error:
            raise leave(f"Error: {error}", 1, error) from None
        except KeyboardInterrupt as error:
            raise leave("Interrupted.", 130, error) from None
        except SystemExit as error:
            raise leave("Terminated.", error.code if isinstance(error.code, int) else 1, error) from None


def pairs(option: str, given: list[str] | None) -> dict[str, str]:
    """Parse the KEY=VALUE texts of a repeated command-line ``option`` into a dict."""
    found: dict[str, str] = {}
    for text in given or ():
        key, equals, value = (part.strip() for part in text.partition("="))
        if not equals or not key:
            raise InputError(f"{option} takes KEY=VALUE, not {text!r}.")
        if key in found:
            raise InputError(f"{option} gives {key} twice.")
        found[key] = value
    return found


def unused_name(stem: str, suffix: str) -> Path:
    """Return a file name in the current folder that does not exist yet, numbered if need be."""
    stem = re.sub(r"[^\w-]+", "-", stem.replace(".py:", "-"))
    names = (Path(f"{stem}{'' if n == 1 else f'-{n}'}{suffix}") for n in itertools.count(1))
    return next(name for name in names if not name.exists())


def save_picture(figure: Any, out: Path) -> None:
    """Save a Matplotlib figure in the format that the suffix of ``out`` names, by default PNG."""
    from ..results import files

    kind = out.suffix.lower().lstrip(".") or "png"
    errors.choice("picture format", kind, figure.canvas.get_supported_filetypes())
    files.write_atomically(files.check_writable(out), lambda file: figure.savefig(file, format=kind, dpi=110))
