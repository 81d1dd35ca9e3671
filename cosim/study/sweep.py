"""A scenario run over a grid of settings and seeds."""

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
from .folder.manifest import SUMMARY
from .scenario import Scenario
from .table import case_row, summarise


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
    """Run every combination on Dask, and return the metrics over the grid's keys and ``seed``.

    Each run is saved in ``out/runs`` when it ends, and the result as ``out/summary.nc``. Calling again runs
    only what is missing, and may add values and seeds or leave some out. A folder takes one sweep at a time.
    A failed case has NaN metrics, and its cause in ``message``.

    Parameters
    ----------
    scenario
        A scenario function, the name of an installed one, or ``"file.py:function"``.
    grid, settings
        The values of each swept setting, and the other settings that differ from their defaults.
    seeds
        How many, counting from zero; or the seeds themselves. If the scenario has an argument ``seed`` that
        ``settings`` does not set, it gets each run's seed.
    metrics
        More metrics: for each name, a function of the run. They can be added without running anything again.
    scheduler
        The address of a Dask scheduler, or a ``Client``. By default, worker processes on this machine.
        ``"synchronous"`` runs the cases in turn in this process, for debugging or a small study.
    workers
        How many local workers. By default, one for each core.
    plans
        Store the MPC's plans in each run, as `simulate` does. Stored runs that lack them are made again.

    Examples
    --------
    >>> options = {"settings": {"scheme": "plain", "until": 0.2}, "solver": "sqp", "scheduler": "synchronous"}
    >>> summary = cosim.sweep("unstable-cstr", {"nlp_latency": [0.0, 0.05]}, out="study", **options)
    >>> summary.feedback_delay_max.sel(seed=0).values.round(3).tolist()
    [0.0, 0.05]
    """
    factory, extra = ScenarioFactory(scenario), check_metrics(metrics)
    axes, seeds = check_axes(factory, grid, settings, seeds)
    cluster = Workers(factory, solver, scheduler, workers)
    base = factory.settings(dict(settings or {}) | {name: values[0] for name, values in axes.items()})
    cases = [Case(base | dict(zip(axes, values)), seed) for *values, seed in itertools.product(*axes.values(), seeds)]
    example, built = first_that_builds(factory, cases[:: len(seeds)])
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
    for mistake in dict.fromkeys(mistake for row in rows for mistake in row["mistakes"]):
        warnings.warn(mistake, RuntimeWarning, stacklevel=2)
    return summary


def collect(
    folder: StudyFolder,
    cases: list[Case],
    run: Callable[[list[Case], Callable[[Case, xr.Dataset | str], None]], None],
    extra: Metrics,
    show: Callable[[float], None],
) -> list[dict[str, Any]]:
    """A row of the summary for each case: from its stored run, or else from a new one."""
    rows: dict[Path, dict[str, Any]] = {}

    def note(case: Case, result: xr.Dataset | str) -> None:
        file, stored = folder.file(case), not isinstance(result, str)
        rows[file] = case_row(result, extra) | {"file": f"runs/{file.name}" * stored}
        show(len(rows))

    def finished(case: Case, result: xr.Dataset | str) -> None:
        if not isinstance(result, str):
            folder.record_run(case, is_new=True)
            files.save(result, folder.file(case))
        note(case, result)

    missing = []
    for case in cases:
        try:
            stored = files.load(folder.file(case))
        except InputError:
            missing.append(case)
        else:
            if case.plans and "u_plan" not in stored and stored.attrs["scheme"] != NO_MPC:
                missing.append(case)
            else:
                folder.record_run(case, is_new=False)
                note(case, stored)
    if missing:
        run(missing, finished)
    return [rows[folder.file(case)] for case in cases]
