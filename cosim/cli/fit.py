"""The command ``cosim fit``, which turns its options into the arguments of `cosim.fit`."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from ..base import errors
from ..base.errors import InputError
from .common import Settings, SolverName, messages, pairs, save_picture

_GUESS = "NAME[=GUESS[,MIN,MAX]]"


def fit(
    model: Annotated[
        str, typer.Argument(metavar="MODEL", help="A name from 'cosim list', or file.py:name of a model or scenario.")
    ],
    data: Annotated[list[Path], typer.Argument(metavar="DATA...", help="A NetCDF, CSV or .xlsx file per experiment.")],
    parameters: Annotated[
        list[str], typer.Option("--parameter", "-p", metavar=_GUESS, help="A parameter to fit. Repeat for more.")
    ],
    initial: Annotated[
        list[str] | None,
        typer.Option(metavar="STATE=VALUE", help="A known initial state, or 'model' for all. Others are estimated."),
    ] = None,
    noise: Annotated[
        list[str] | None,
        typer.Option(metavar="OUTPUT=SD", help="A known noise, or one number, or 'equal'. Others are estimated."),
    ] = None,
    loss: Annotated[str, typer.Option(metavar="NAME", help="squares, or huber or cauchy for outliers.")] = "squares",
    columns: Annotated[
        list[str] | None, typer.Option("--column", metavar="NAME=TITLE", help="The data's name for a variable.")
    ] = None,
    reading: Annotated[
        list[str] | None, typer.Option(metavar="KEY=VALUE", help="Such as time=Zeit, dayfirst=true or where=batch=7.")
    ] = None,
    settings: Settings = None,
    plant: Annotated[bool, typer.Option("--plant", help="Fit a scenario's plant, not its controller's model.")] = False,
    solver: SolverName = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE.nc", help="Save the result.")] = None,
    picture: Annotated[Path | None, typer.Option("--plot", metavar="FILE.png", help="Save the picture.")] = None,
) -> None:
    """Fit a model's parameters to recorded data."""
    import matplotlib

    from ..fitting.fit import fit as fit_model
    from ..results import files

    matplotlib.use("agg")
    with messages():
        # The printed report includes the fit's warnings, so they need not be shown twice.
        warnings.filterwarnings("ignore", category=RuntimeWarning, module=__name__)
        for path in filter(None, (out, picture)):
            if any(path.exists() and source.exists() and path.samefile(source) for source in data):
                raise InputError(f"{path} holds the data. Write the result to another file.")
            files.check_writable(path)
        options: dict[str, Any] = {
            "initial": _by_name("--initial", initial),
            "noise": _by_name("--noise", noise),
            "loss": loss,
            "columns": pairs("--column", columns),
            "reading": _reading(pairs("--reading", reading)),
            "solver": solver or "gekko",
        }
        chosen = _model(model, pairs("--set", settings), plant)
        result = fit_model(chosen, data, _parameters(chosen, parameters), **options)
        typer.echo(result)
        if out is not None:
            files.save(result.dataset, out)
        if picture is not None:
            save_picture(result.plot(), picture)


def _model(source: str, settings: dict[str, str], plant: bool) -> Any:
    """Return the model to fit: the one that ``source`` names, or a scenario's MPC model or ``plant``."""
    from ..modeling.model import Model
    from ..study.catalog import ScenarioFactory
    from ..study.scenario import Scenario

    factory = ScenarioFactory(source)
    found = factory.call(factory.settings(settings))
    if isinstance(found, Scenario):
        if len(found._mpcs) > 1 and not plant:
            raise InputError(f"{factory.name} has several MPCs. Give --plant, or a function that returns one model.")
        found = found.plant if plant or found._mpc is None else found._mpc.model
    if not isinstance(found, Model):
        raise InputError(f"{factory.name} gives no cosim.Model to fit, but a {type(found).__name__}.")
    return found


def _parameters(model: Any, given: list[str]) -> dict[str, Any]:
    """Parse each NAME[=GUESS[,MIN,MAX]] into a `Var`. The guess is by default the model's own value."""
    from ..fitting.unknowns import own_value
    from ..modeling.variables import Var

    found = {}
    for name, text in pairs("--parameter", [item if "=" in item else f"{item}=" for item in given]).items():
        parts = [_number(f"--parameter {name}", part) if part.strip() else None for part in text.split(",")]
        if len(parts) > 3:
            raise InputError(f"--parameter takes {_GUESS}, not {f'{name}={text}'!r}.")
        guess, low, high = [*parts, None, None][:3]
        found[name] = Var(own_value(model, name, low, high) if guess is None else guess, min=low, max=high)
    return found


def _by_name(option: str, given: list[str] | None) -> Any:
    """Parse ``--initial`` or ``--noise``: a keyword, one number for all, or NAME=NUMBER for each name."""
    if not given:
        return "estimate"
    if len(given) == 1 and "=" not in given[0]:
        return given[0] if given[0].isalpha() else _number(option, given[0])
    return {name: _number(f"{option} {name}", text) for name, text in pairs(option, given).items()}


def _number(what: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{what} takes a number, not {text!r}.") from None


def _reading(given: dict[str, str]) -> dict[str, Any]:
    """Convert the texts of ``--reading`` into the options with which the data files are read."""
    options: dict[str, Any] = dict(given)
    if "dayfirst" in given:
        errors.choice("value of dayfirst", given["dayfirst"].lower(), ("true", "false"))
        options["dayfirst"] = given["dayfirst"].lower() == "true"
    if "where" in given:
        options["where"] = pairs("--reading where", [given["where"]])
    return options
