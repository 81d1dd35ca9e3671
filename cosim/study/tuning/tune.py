"""`tune`: checks the arguments, runs the trials that the sampler proposes, and scores the best one on fresh seeds."""

from __future__ import annotations

import contextlib
import functools
import itertools
import tempfile
import warnings
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from ...base import errors
from ...base.errors import InputError
from ...base.limits import SWEEP_CASES
from ...results import files
from ...results.progress import bar
from ..cases import Case, check_axes, first_that_builds
from ..catalog import ScenarioFactory
from ..cluster.workers import Workers
from ..folder.folder import StudyFolder
from ..folder.manifest import TUNING
from ..scenario import Scenario
from ..sweep import collect
from ..table import chosen_metric
from ..yardstick import yardstick_warnings
from .dataset import NAMES, TuningRecord
from .sampler import BATCH, TrialSampler
from .space import Range, Space, check_space, listed_values
from .trials import Row, Trial, TuningGoal


def tune(
    scenario: str | Callable[..., Scenario],
    space: Mapping[str, Range | Collection[Any]],
    *,
    metric: str | Callable[[xr.Dataset], Any] = "accumulated_cost",
    higher_is_better: bool = False,
    limits: Mapping[str, float] | None = None,
    trials: int = 60,
    seeds: int | Collection[int] = 1,
    settings: Mapping[str, Any] | None = None,
    solver: str | None = None,
    out: files.PathLike | None = None,
    scheduler: Any = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Search for the settings of a scenario that give the best mean of a metric. This needs the extra ``tune``.

    Each trial runs one choice of the settings with the same seeds. A trial with a failed run ranks last, and the search
    goes on. The best trial's score is optimistic, since it was chosen on those seeds, so its setting is scored again on
    as many fresh ones. The result does not depend on the number of workers.

    Parameters
    ----------
    scenario : callable or str
        A function that returns a `Scenario`, the name of an installed one, or ``"file.py:function"``.
    space : dict
        For each setting to tune, a `Range` or a list of choices.
    metric : str or callable
        A name, such as ``"iae[T]"``, or a function of the run. It must give one number.
    higher_is_better : bool
        Whether the metric is a profit, to be maximised.
    limits : dict, optional
        The largest mean allowed of other metrics, by name. A limit on ``"iae"`` holds for every output.
    trials : int
        How many choices of the settings to try.
    seeds : int or list of int
        How many, counting from zero; or the seeds themselves. The fresh seeds follow the largest.
    settings : dict, optional
        The other settings that differ from their defaults.
    solver : {"gekko", "ipopt", "sqp"}, optional
        A solver to use in place of each MPC's own.
    out : str or Path, optional
        A folder for the runs and ``tuning.nc``. Calling again, after an interrupt or with more ``trials``, makes only
        the runs that are missing. By default nothing is kept.
    scheduler : str or distributed.Client, optional
        Where the cases run, as for `sweep`.
    workers : int, optional
        How many local workers. By default, one for each core.
    progress : bool, optional
        Whether to show a progress bar. By default, only on a terminal.

    Returns
    -------
    xarray.Dataset
        The summary of a sweep over ``trial`` and ``seed``, with each trial's settings, ``score`` and ``feasible``. The
        scalar ``best_NAME`` is the best value of each setting, and ``tuned_score`` and ``fresh_score`` are its scores.
        The attribute ``outcome`` is ``"found"``, ``"infeasible"`` if no trial meets the limits, or ``"failed"`` if
        every trial failed. In the last two cases the best values are NaN, or empty text. Whatever makes the result
        doubtful is in the attribute ``remarks``, and in a `RuntimeWarning`.

    Raises
    ------
    InputError
        If Optuna is missing, an argument is invalid, or the folder is in use or holds a different study.
    OSError
        If a file cannot be written or the cluster fails. The finished runs are kept.

    Examples
    --------
    >>> def level(gain: float = 1.0):
    ...     tank = cosim.Model(states={"h": cosim.Var(1.0)}, inputs={"q": cosim.Var(0.0)}, ode=lambda v: {"h": v.q})
    ...     law = cosim.Task(lambda time, values: {"q": -gain * values["h"]}, period=1, writes=["q"])
    ...     return cosim.Scenario(tank, law, until=3, cost=lambda v: v.h**2)
    >>> tuned = cosim.tune(level, {"gain": [0.2, 1.0, 2.5]}, trials=8, scheduler="synchronous")
    >>> tuned.outcome, float(tuned.best_gain)
    ('found', 1.0)
    """
    factory = ScenarioFactory(scenario)
    grid, seeds = check_axes(factory, listed_values(space), settings, seeds)
    checked = check_space(factory, space, grid)
    for name in checked:
        if name in NAMES or name in (f"best_{other}" for other in checked):
            raise InputError(f"A setting called {name!r} cannot be tuned: the result uses that name.")
    trials = errors.count("trials", trials)
    runs = (trials + 1) * len(seeds)
    SWEEP_CASES.check(runs, "The tuning has")
    metric_name, extra = chosen_metric(metric)
    goal = TuningGoal(metric_name, limits, higher_is_better)
    sampler = TrialSampler(checked, goal.higher_is_better)
    grid = listed_values(checked)
    base = factory.settings(dict(settings or {}) | {name: values[0] for name, values in grid.items()})
    example, built = first_that_builds(factory, _examples(base, checked, seeds[0]))
    fresh_seeds = [max(seeds) + 1 + i for i in range(len(seeds))]
    about = {"scenario": factory.name, "settings": base, "solver": solver or built._solver}
    record = TuningRecord(checked, goal, seeds, fresh_seeds, trials, about, built._time_units)
    rows: dict[Path, Row] = {}
    with contextlib.ExitStack() as stack:
        cluster = stack.enter_context(Workers(factory, solver, scheduler, workers))
        path = stack.enter_context(tempfile.TemporaryDirectory()) if out is None else out
        folder = stack.enter_context(StudyFolder(path, factory, solver, is_tuning=True))
        folder.register(example, built, grid, seeds)
        show = stack.enter_context(bar("Tuning", runs, progress))
        on_cluster = functools.partial(cluster.run, later=BATCH * len(seeds))

        def run(proposals: list[dict[str, Any]], with_seeds: list[int]) -> list[Trial]:
            """Return the trial of each proposal. A case that is proposed again is not run again."""
            cases = [[Case(base | values, seed) for seed in with_seeds] for values in proposals]
            new = {folder.file(case): case for case in itertools.chain(*cases) if folder.file(case) not in rows}
            done = len(record.trials) * len(seeds)
            found = collect(folder, list(new.values()), on_cluster, extra, lambda count: show(done + count))
            goal.check_names(found)
            rows.update(zip(new, found))
            return [
                goal.score(values, [rows[folder.file(case)] for case in of_trial])
                for values, of_trial in zip(proposals, cases)
            ]

        try:
            while len(record.trials) < trials:
                batch = run(sampler.propose(min(BATCH, trials - len(record.trials))), seeds)
                sampler.learn(batch)
                record.trials += batch
            best = goal.best(record.trials)
            if best is not None:
                (record.fresh,) = run([record.trials[best].values], fresh_seeds)
        except BaseException:
            # The trials so far can be looked at after an interrupt. A failure to save must not hide its cause.
            if out is not None and record.trials:
                with contextlib.suppress(OSError, InputError):
                    files.save(record.dataset(), folder.path / TUNING)
            raise
        with_runs = [Case(base | trial.values, seeds[0]) for trial in record.trials if trial.rows[0]["file"]]
        record.yardstick_remarks = yardstick_warnings(factory, with_runs, checked)
        result = record.dataset()
        if out is None:
            result["file"] = xr.full_like(result["file"], "")
        else:
            files.save(result, folder.path / TUNING)
    folder.warn_of_older_runs(row["file"] for row in rows.values())
    for remark in result.attrs["remarks"].splitlines():
        warnings.warn(remark, RuntimeWarning, stacklevel=2)
    return result


def _examples(base: dict[str, Any], space: Space, seed: int) -> list[Case]:
    """Return cases from all over the space, of which the first that can be built identifies the study.

    They come from a sampler of their own, so they are the cases of the first trials.
    """
    return [Case(base | values, seed) for values in TrialSampler(space, False).propose(8 * BATCH)]
