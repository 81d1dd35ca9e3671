"""The commands, whose docstrings are their help. Exit status: 0 done, 1 the run failed, 2 bad usage or input.

Each command imports what it needs, so that help comes without loading the numerical libraries.
"""

from __future__ import annotations

import json
import sys
import textwrap
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from ..base.errors import InputError
from .common import ControllerName, ScenarioName, Settings, SolverName, messages, pairs, save_picture, unused_name
from .fit import fit
from .tune import tune

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


def main() -> None:
    """Run the command line. This is the entry point of the ``cosim`` program."""
    # A name in Greek letters must not crash a console that cannot show it.
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    app(prog_name="cosim")


def _version(asked: bool) -> None:
    if asked:
        from ..results.recorder import versions

        typer.echo(f"cosim {versions()['cosim-mpc']}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Co-simulate predictive control on a plant that differs from its model, when computing takes time."""


@app.command("list")
def list_scenarios() -> None:
    """The scenarios, with their settings and defaults."""
    from ..study.catalog import REQUIRED, ScenarioFactory, bundled

    with messages():
        for name in bundled():
            factory = ScenarioFactory(name)
            first_line = (factory.function.__doc__ or "").strip().partition("\n")[0]
            typer.echo(f"{name}\n  {first_line}")
            for setting, default in factory.defaults.items():
                shown = setting if default is REQUIRED else f"{setting}={_as_typed(default)}"
                accepts = factory.describe(setting)
                typer.echo(
                    textwrap.fill(f"    {shown:<30} {accepts}", 110, subsequent_indent=" " * 35, break_on_hyphens=False)
                )
            typer.echo()


def _as_typed(value: Any) -> str:
    """Return a setting's default as a user would type it after ``--set``."""
    if isinstance(value, float):
        return f"{value:g}"
    if value is None or isinstance(value, bool):
        return str(value).lower()
    return str(value)


@app.command()
def run(
    scenario: ScenarioName,
    settings: Settings = None,
    solver: SolverName = None,
    seed: Annotated[int | None, typer.Option(metavar="N", help="Seeds every random source; 0 by default.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE.nc", help="By default, a new file in this folder.")] = None,
    earlier: Annotated[
        Path | None, typer.Option("--replay", metavar="FILE.nc", help="Take this run's latencies, settings and seed.")
    ] = None,
    plans: Annotated[bool, typer.Option("--plans", help="Store each MPC's plan at each sample too.")] = False,
) -> None:
    """Simulate a scenario, save it and summarise it."""
    from ..results import files
    from ..results.metrics import replay
    from ..results.schema import MPC_PROCESSES
    from ..results.summary import summary, table
    from ..solvers.solver import BACKENDS
    from ..study.catalog import ScenarioFactory

    with messages():
        factory = ScenarioFactory(scenario)
        given = pairs("--set", settings)
        options: dict[str, Any] = {}
        if earlier is not None:
            past = files.load(earlier)
            options = {"latency": replay(past), "seed": int(past.attrs["seed"])}
            # If the run names no single solver, as when its MPCs had different ones, the scenario's choice stands.
            if past.attrs["solver"] in BACKENDS:
                options["solver"] = past.attrs["solver"]
            if past.attrs["scenario"] not in ("", factory.name):
                raise InputError(f"{earlier} is a run of {past.attrs['scenario']}, not of {factory.name}.")
            given = json.loads(past.attrs["settings"]) | given
        options |= {name: value for name, value in (("solver", solver), ("seed", seed)) if value is not None}
        if plans:
            options["plans"] = True
        built = factory.build(factory.settings(given), options.get("seed", 0))
        if "latency" in options:
            # A setting may have changed the controllers, so only the tasks that still exist are replayed: those of
            # the MPCs, and the periodic controllers. A new task has the latency that the scenario gives it.
            mpc_tasks = [f"{mpc.name}.{process}" for mpc in built._mpcs if mpc.name for process in MPC_PROCESSES]
            tasks = [*MPC_PROCESSES, *mpc_tasks, *built._periodic]
            replayed = {task: value for task, value in options["latency"].items() if task in tasks}
            options["latency"] = dict(built.options.get("latency") or {}) | replayed
        out = out or unused_name(factory.name, ".nc")
        result = built.run(out=out, **options)
    typer.echo(f"{summary(result)}\n{table({'file': str(out)})}")
    raise typer.Exit(0 if result.attrs["status"] == "complete" else 1)


@app.command()
def sweep(
    scenario: ScenarioName,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The study's folder. Only missing runs are made.")],
    settings: Settings = None,
    grid: Annotated[
        list[str] | None, typer.Option(metavar="KEY=A,B,...", help="A swept setting. Repeat for more.")
    ] = None,
    seeds: Annotated[int, typer.Option(metavar="N", help="Run each case with the seeds 0 to N - 1.")] = 1,
    solver: SolverName = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to run on.")] = None,
    workers: Annotated[int | None, typer.Option(metavar="N", help="Local workers; one per core by default.")] = None,
    plans: Annotated[bool, typer.Option("--plans", help="Store the MPC's plans in each run too.")] = False,
) -> None:
    """Run a scenario over a grid of settings and seeds, in parallel."""
    from ..results.summary import summary, table
    from ..study.sweep import sweep as run_sweep

    with messages():
        axes = _axes("--grid", grid)
        fixed = pairs("--set", settings)
        where: dict[str, Any] = {"out": out, "scheduler": scheduler, "workers": workers}
        result = run_sweep(scenario, axes, settings=fixed, seeds=seeds, solver=solver, plans=plans, **where)
    typer.echo(f"{summary(result)}\n{table({'file': str(out / 'summary.nc')})}")
    raise typer.Exit(0 if (result["status"] == "complete").all() else 1)


@app.command()
def margin(
    scenario: ScenarioName,
    within: Annotated[
        float, typer.Option(metavar="X", help="How far the metric may exceed its value at zero latency: 0.1 is 10 %.")
    ],
    up_to: Annotated[float, typer.Option(metavar="LATENCY", help="The largest value to try.")],
    metric: Annotated[str, typer.Option(metavar="NAME", help="Such as iae, or iae[T].")] = "accumulated_cost",
    setting: Annotated[str, typer.Option(metavar="KEY", help="The latency, delay or loss to search.")] = "nlp_latency",
    absolute: Annotated[bool, typer.Option("--absolute", help="Take --within in the metric's own units.")] = False,
    settings: Settings = None,
    seeds: Annotated[int, typer.Option(metavar="N", help="Run each latency with the seeds 0 to N - 1.")] = 1,
    solver: SolverName = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The study's folder, to resume. By default, a new one.")
    ] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to run on.")] = None,
    workers: Annotated[int | None, typer.Option(metavar="N", help="Local workers; one per core by default.")] = None,
    higher_is_better: Annotated[
        bool, typer.Option("--higher-is-better", help="The metric is a profit, which may fall by --within.")
    ] = False,
    over: Annotated[
        list[str] | None, typer.Option(metavar="KEY=A,B,...", help="Find a margin for each value. Repeat for more.")
    ] = None,
) -> None:
    """Find the largest latency that keeps a metric within a bound, to an accuracy of 2 %."""
    from ..results.summary import summary, table
    from ..study.folder.manifest import MARGIN
    from ..study.margin.find import find_delay_margin

    out = out or unused_name(f"{Path(scenario).name}-margin", "")
    with messages():
        # The printed summary includes the search's warnings, so they need not be shown twice.
        warnings.filterwarnings("ignore", category=RuntimeWarning, module=__name__)
        result = find_delay_margin(
            scenario,
            within,
            up_to=up_to,
            metric=metric,
            setting=setting,
            relative=not absolute,
            settings=pairs("--set", settings),
            seeds=seeds,
            solver=solver,
            out=out,
            scheduler=scheduler,
            workers=workers,
            higher_is_better=higher_is_better,
            over=_axes("--over", over),
        )
    typer.echo(f"{summary(result)}\n{table({'file': str(out / MARGIN)})}")
    raise typer.Exit(1 if result.attrs["outcome"] in ("error", "no reference") else 0)


app.command()(tune)
app.command()(fit)


def _axes(option: str, given: list[str] | None) -> dict[str, list[str]]:
    """Parse the KEY=A,B,... texts of a repeated ``option``."""
    return {key: [value.strip() for value in values.split(",")] for key, values in pairs(option, given).items()}


def _load(path: Path, controller: str | None) -> Any:
    """Return a stored result, or with a ``controller`` that MPC's part of a stored run."""
    from ..results.controllers import select_controller
    from ..study.reading.load import load

    return load(path) if controller is None else select_controller(load(path), controller)


@app.command()
def show(file: Annotated[Path, typer.Argument(metavar="FILE.nc|DIR")], controller: ControllerName = None) -> None:
    """Summarise a saved run, sweep, margin, tuning, fit or set of estimates. A folder may be unfinished."""
    from ..fitting.result import report
    from ..results.summary import summary, table

    with messages():
        dataset = _load(file, controller)
        # Only a fit has the variable "y_fit".
        text = report(dataset) if "y_fit" in dataset else summary(dataset)
        typer.echo(f"{text}\n{table({'file': str(file)})}")


@app.command()
def plot(
    paths: Annotated[list[Path], typer.Argument(metavar="FILE.nc...")],
    out: Annotated[Path | None, typer.Option(metavar="FILE.png", help="By default, a new file in this folder.")] = None,
    names: Annotated[
        list[str] | None, typer.Option("--only", metavar="NAME", help="Draw this signal. Repeat for more.")
    ] = None,
    metric: Annotated[str, typer.Option(metavar="NAME", help="For a sweep: the metric to draw.")] = "accumulated_cost",
    against: Annotated[
        str | None, typer.Option("--x", metavar="KEY", help="For a sweep: the setting to draw against.")
    ] = None,
    second: Annotated[
        str | None, typer.Option("--y", metavar="KEY", help="For a sweep: the second setting of a map.")
    ] = None,
    controller: ControllerName = None,
) -> None:
    """Draw runs on top of each other, with their jobs; or a sweep, tuning, fit, estimates or invariant sets."""
    import matplotlib.pyplot

    from ..fitting.result import picture
    from ..results.kinds import is_comparison, is_tuning
    from ..results.plots.run import plot as plot_runs
    from ..results.plots.style import literal
    from ..results.plots.sweep import plot_sweep
    from ..sets.cells import InvariantSet

    matplotlib.use("agg")
    with messages():
        stems = [path.stem for path in paths]
        datasets = {path.stem if stems.count(path.stem) == 1 else str(path): _load(path, controller) for path in paths}
        out = out or unused_name(paths[0].stem, ".png")
        figure: Any
        # An invariant set is known by its variable "inside", a fit by "y_fit", and a sweep by the dimension "seed".
        if all("inside" in dataset for dataset in datasets.values()):
            figure, ax = matplotlib.pyplot.subplots(layout="constrained")
            for i, (label, dataset) in enumerate(datasets.items()):
                InvariantSet.from_dataset(dataset).plot(ax, names or (), color=f"C{i}", label=literal(label))
            ax.legend()
        elif any("y_fit" in dataset for dataset in datasets.values()):
            if len(datasets) > 1:
                raise InputError("A fit is drawn on its own, without other files.")
            figure = picture(datasets.popitem()[1], names or ())
        elif len(datasets) == 1 and is_tuning(*datasets.values()):
            figure = plot_runs(datasets.popitem()[1])
        elif not any("seed" in dataset.dims or is_comparison(dataset) for dataset in datasets.values()):
            figure = plot_runs(datasets, names or ())
        elif len(datasets) == 1:
            figure = plot_sweep(next(iter(datasets.values())), metric, against, second)
        else:
            raise InputError("A sweep's summary is drawn on its own, without other files.")
        save_picture(figure, out)
    typer.echo(out)


@app.command("report")
def write_report(
    sources: Annotated[list[Path], typer.Argument(metavar="FILE.nc...|DIR")],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="By default, a new file in this folder.")
    ] = None,
    names: Annotated[
        list[str] | None,
        typer.Option("--only", metavar="NAME", help="Show this signal, or a study's metric. Repeat for more."),
    ] = None,
) -> None:
    """Write runs, a study, a comparison, a margin, a tuning or a fit as one HTML file that opens offline."""
    from ..reports.report import report

    with messages():
        written = report(sources, out or unused_name(sources[0].resolve().stem, ".html"), names or ())
    typer.echo(f"The report is in {written.resolve()}")
