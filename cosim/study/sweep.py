"""Runs a scenario over a grid of settings and seeds.

`sweep` lists the cases and registers the study in its folder. `collect` then reads the runs that are stored there and
has the rest made. The search for a delay margin uses `collect` too.
"""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..base.errors import InputError
from ..results import files
from ..results.metrics import Metrics, check_metrics
from ..results.progress import bar
from ..results.schema import NO_MPC
from .cases import Case, check_axes, first_that_builds
from .catalog import ScenarioFactory
from .cluster.workers import Workers
from .folder.folder import StudyFolder
from .folder.index import read_entry, write_entry
from .folder.manifest import SUMMARY
from .scenario import Scenario
from .table import add_extra_metrics, case_row, indexed_row, summarise
from .yardstick import yardstick_warnings


def sweep(
    scenario: str | Callable[..., Scenario],
    grid: Mapping[str, Collection[Any]] | None = None,
    *,
    out: files.PathLike,
    settings: Mapping[str, Any] | None = None,
    seeds: int | Collection[int] = 1,
    solver: str | None = None,
    metrics: Metrics | None = None,
    scheduler: Any = None,
    workers: int | None = None,
    progress: bool | None = None,
    plans: bool = False,
) -> xr.Dataset:
    """Run a scenario for every combination of settings and seeds, in parallel, and return the metrics.

    Each run is saved in ``out/runs`` when it ends, and the result as ``out/summary.nc``. Calling again runs only what
    is missing, and may add values and seeds or leave some out. A folder takes one sweep at a time. There is a
    `RuntimeWarning` if a swept setting changes the cost or the constraints by which the runs are scored.

    Parameters
    ----------
    scenario : callable or str
        A function that returns a `Scenario`, the name of an installed one, or ``"file.py:function"``.
    grid : dict, optional
        The values of each swept setting, that is, of each argument of the scenario function to vary.
    out : str or Path
        The study's folder.
    settings : dict, optional
        The other settings that differ from their defaults.
    seeds : int or list of int
        How many, counting from zero; or the seeds themselves. If the scenario has an argument ``seed`` that
        ``settings`` does not set, it gets each run's seed.
    solver : {"gekko", "ipopt", "sqp"}, optional
        A solver to use in place of each MPC's own.
    metrics : dict, optional
        More metrics: for each name, a function of the run. They can be added without running anything again.
    scheduler : str or distributed.Client, optional
        The address of a Dask scheduler, or a client. By default, worker processes on this machine. ``"synchronous"``
        runs the cases in turn in this process, for debugging or a small study.
    workers : int, optional
        How many local workers. By default, one for each core.
    progress : bool, optional
        Whether to show a progress bar. By default, on a terminal and in a notebook.
    plans : bool
        Store the MPC's plans in each run, as `simulate` does. Stored runs that lack them are made again.

    Returns
    -------
    xarray.Dataset
        The metrics, ``status``, ``message`` and ``file`` of each case, over the grid's keys and ``seed``. A failed case
        has NaN metrics, and its cause in ``message``.

    Raises
    ------
    InputError
        If an argument is invalid, no case can be built, or the folder is in use or holds a different study.
    OSError
        If a file cannot be written or the cluster fails. The finished runs are kept.

    Examples
    --------
    >>> options = {"settings": {"scheme": "plain", "until": 0.2}, "solver": "sqp", "scheduler": "synchronous"}
    >>> summary = cosim.sweep("unstable-cstr", {"nlp_latency": [0.0, 0.05]}, out="study", **options)
    >>> summary.feedback_delay_max.sel(seed=0).values.round(3).tolist()
    [0.0, 0.05]
    """
    factory = ScenarioFactory(scenario)
    extra = check_metrics(metrics)
    axes, seeds = check_axes(factory, grid, settings, seeds)
    cluster = Workers(factory, solver, scheduler, workers)
    base = factory.settings(dict(settings or {}) | {name: values[0] for name, values in axes.items()})
    cases = [Case(base | dict(zip(axes, values)), seed) for *values, seed in itertools.product(*axes.values(), seeds)]
    cases_of_first_seed = cases[:: len(seeds)]
    example, built = first_that_builds(factory, cases_of_first_seed)
    if not isinstance(plans, bool | np.bool_):
        raise InputError(f"plans must be True or False, not {plans!r}.")
    cases = [case._replace(plans=bool(plans)) for case in cases]
    with StudyFolder(out, factory, solver) as folder:
        folder.register(example, built, axes, seeds)
        with cluster, bar("Sweeping", len(cases), progress) as show:
            rows = collect(folder, cases, cluster.run, extra, show)
        about = {"scenario": factory.name, "settings": base, "solver": solver or built._solver}
        summary = summarise(rows, axes | {"seed": seeds}, about, built._time_units)
        files.save(summary, folder.path / SUMMARY)
    folder.warn_of_older_runs(row["file"] for row in rows)
    mistakes = dict.fromkeys(mistake for row in rows for mistake in row["mistakes"])
    with_runs = [case for case, row in zip(cases, rows) if row["file"]]
    for message in (*mistakes, *yardstick_warnings(factory, with_runs, axes)):
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return summary


def collect(
    folder: StudyFolder,
    cases: list[Case],
    run: Callable[[list[Case], Callable[[Case, xr.Dataset | str], None]], None],
    extra: Metrics,
    show: Callable[[float], None],
) -> list[dict[str, Any]]:
    """Return a row of the summary for each case: from its stored run, or else from a new one, which is stored.

    ``run(cases, finished)`` makes runs, and calls ``finished`` with each case and its run or error message. ``extra``
    are the user's metrics. ``show`` is told how many cases are done.
    """
    rows: dict[Path, dict[str, Any]] = {}

    def add_row(file: Path, row: dict[str, Any]) -> None:
        rows[file] = {"file": f"runs/{file.name}"} | row
        show(len(rows))

    def add_run(file: Path, result: xr.Dataset, is_indexed: bool) -> None:
        row = case_row(result)
        if not is_indexed:
            write_entry(file, result, row["metrics"])
        add_extra_metrics(row, result, extra)
        add_row(file, row)

    def finished(case: Case, result: xr.Dataset | str) -> None:
        file = folder.file(case)
        if isinstance(result, str):
            add_row(file, case_row(result) | {"file": ""})
            return
        folder.record_run(case, is_new=True)
        files.save(result, file)
        add_run(file, result, is_indexed=False)

    missing = []
    for case in cases:
        file = folder.file(case)
        entry = read_entry(file)
        # The user's metrics are functions of the whole run.
        if entry is not None and not extra and not _lacks_plans(case, entry.layout.headers, entry.attrs):
            folder.record_run(case, is_new=False)
            add_row(file, indexed_row(entry))
            continue
        try:
            stored = files.load(file)
        except InputError:
            stored = None
        if stored is None or _lacks_plans(case, stored.variables, stored.attrs):
            missing.append(case)
        else:
            folder.record_run(case, is_new=False)
            add_run(file, stored, is_indexed=entry is not None)
    if missing:
        run(missing, finished)
    return [rows[folder.file(case)] for case in cases]


def _lacks_plans(case: Case, variables: Collection[Any], attrs: Mapping[str, Any]) -> bool:
    """Return whether a case asks for plans that its stored run, with these ``variables`` and ``attrs``, should have."""
    return case.plans and "u_plan" not in variables and attrs["scheme"] != NO_MPC
