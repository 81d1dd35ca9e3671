"""The command ``cosim tune``, and the parsing of its ranges and limits."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from ..base.errors import InputError
from .common import ScenarioName, Settings, SolverName, messages, pairs, unused_name


def tune(
    scenario: ScenarioName,
    ranges: Annotated[
        list[str] | None,
        typer.Option("--range", metavar="KEY=LOW:HIGH[:log]", help="A number to tune. Repeat for more."),
    ] = None,
    choices: Annotated[
        list[str] | None, typer.Option(metavar="KEY=A,B,...", help="A setting to choose. Repeat for more.")
    ] = None,
    metric: Annotated[str, typer.Option(metavar="NAME", help="Such as iae[T].")] = "accumulated_cost",
    higher_is_better: Annotated[bool, typer.Option("--higher-is-better", help="The metric is a profit.")] = False,
    limits: Annotated[
        list[str] | None,
        typer.Option("--limit", metavar="NAME=X", help="The largest mean of another metric. Repeat for more."),
    ] = None,
    trials: Annotated[int, typer.Option(metavar="N", help="How many settings to try.")] = 60,
    settings: Settings = None,
    seeds: Annotated[int, typer.Option(metavar="N", help="Run each trial with the seeds 0 to N - 1.")] = 1,
    solver: SolverName = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The study's folder, to resume. By default, a new one.")
    ] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to run on.")] = None,
    workers: Annotated[int | None, typer.Option(metavar="N", help="Local workers; one per core by default.")] = None,
) -> None:
    """Find the settings that give the best mean of a metric, and score them again on fresh seeds."""
    from ..results.summary import summary, table
    from ..study.folder.manifest import TUNING
    from ..study.tuning.tune import tune as run_tuning

    out = out or unused_name(f"{Path(scenario).name}-tuning", "")
    with messages():
        space = {key: _range(text) for key, text in pairs("--range", ranges).items()}
        for key, text in pairs("--choices", choices).items():
            if key in space:
                raise InputError(f"{key} has both a --range and --choices.")
            space[key] = [value.strip() for value in text.split(",")]
        if not space:
            raise InputError("Give a setting to tune, with --range KEY=LOW:HIGH or --choices KEY=A,B.")
        # The printed summary includes the tuning's warnings, so they need not be shown twice.
        warnings.filterwarnings("ignore", category=RuntimeWarning, module=__name__)
        result = run_tuning(
            scenario,
            space,
            metric=metric,
            higher_is_better=higher_is_better,
            limits={name: _number("--limit", text) for name, text in pairs("--limit", limits).items()},
            trials=trials,
            seeds=seeds,
            settings=pairs("--set", settings),
            solver=solver,
            out=out,
            scheduler=scheduler,
            workers=workers,
        )
    typer.echo(f"{summary(result)}\n{table({'file': str(out / TUNING)})}")
    raise typer.Exit(0 if result.attrs["outcome"] == "found" else 1)


def _range(text: str) -> Any:
    """Parse LOW:HIGH or LOW:HIGH:log into a `Range`."""
    from ..study.tuning.space import Range

    ends = text.removesuffix(":log").split(":")
    if len(ends) != 2:
        raise InputError(f"--range takes KEY=LOW:HIGH or KEY=LOW:HIGH:log, not {text!r}.")
    return Range(_number("--range", ends[0]), _number("--range", ends[1]), log=text.endswith(":log"))


def _number(option: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{option} needs a number, not {text!r}.") from None
