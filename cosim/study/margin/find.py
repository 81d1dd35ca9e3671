"""`find_delay_margin`: checks the arguments, runs the cases that `search` asks for, and assembles the result."""

from __future__ import annotations

import contextlib
import functools
import itertools
import tempfile
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import xarray as xr

from ...base import errors
from ...base.errors import InputError
from ...results import files
from ...results.plots.margin import CASE_ATTRIBUTES
from ...results.progress import bar
from ..cases import Case, check_axes, first_that_builds
from ..catalog import ScenarioFactory
from ..cluster.workers import Workers
from ..folder.folder import StudyFolder
from ..folder.manifest import MARGIN
from ..scenario import Scenario
from ..sweep import collect
from ..table import chosen_metric
from .criterion import MarginCriterion
from .findings import NAMES, MarginFindings
from .result import margin_result, with_case_names
from .search import SCAN, LatencyGrid, search

# For the progress bar only: the usual number of bisections.
_BISECTIONS = 6


def find_delay_margin(
    scenario: str | Callable[..., Scenario],
    within: float,
    *,
    up_to: float,
    metric: str | Callable[[xr.Dataset], Any] = "accumulated_cost",
    setting: str = "nlp_latency",
    relative: bool = True,
    settings: Mapping[str, Any] | None = None,
    seeds: int | Collection[int] = 1,
    solver: str | None = None,
    out: files.PathLike | None = None,
    scheduler: Any = None,
    workers: int | None = None,
    progress: bool | None = None,
    higher_is_better: bool = False,
    over: Mapping[str, Collection[Any]] | None = None,
) -> xr.Dataset:
    """Search, to 2 %, for the largest latency up to which a metric stays near its value at zero latency.

    As in `delay_margin`, the metric is the mean over seeds, and a failed run is out of bounds. Each seed has the same
    noise at every latency.

    Parameters
    ----------
    scenario : callable or str
        A function that returns a `Scenario`, the name of an installed one, or ``"file.py:function"``.
    within : float
        How far the metric may rise above its value at zero latency.
    up_to : float
        The largest value of the setting to try.
    metric : str or callable
        A name, or a function of the run. With ``"iae"`` every output must keep its bound, and with ``"iae[T]"`` one.
    setting : str
        The scenario's setting to search: the latency of any controller, a delay, or the loss of a link.
    relative : bool
        Whether ``within`` is a fraction of the metric's size at zero latency, or else in the metric's own units.
    settings : dict, optional
        The other settings that differ from their defaults.
    seeds : int or list of int
        How many, counting from zero; or the seeds themselves.
    solver : {"gekko", "ipopt", "sqp"}, optional
        A solver to use in place of each MPC's own.
    out : str or Path, optional
        A folder for the runs and ``margin.nc``. Another search there, with any bound, metric, range or seeds, makes
        only the runs that are missing. By default nothing is kept.
    scheduler : str or distributed.Client, optional
        Where the cases run, as for `sweep`.
    workers : int, optional
        How many local workers. By default, one for each core.
    progress : bool, optional
        Whether to show a progress bar. By default, on a terminal and in a notebook.
    higher_is_better : bool
        Whether the metric is a profit. ``within`` is then how far it may fall.
    over : dict, optional
        The values of other settings, such as ``{"scheme": ["plain", "advanced-step"]}``. Each combination gets its own
        search and margin, in the same folder.

    Returns
    -------
    xarray.Dataset
        The summary of a sweep over the latencies tried, with ``margin``, its 95 % confidence interval from
        ``margin_ci_low`` to ``margin_ci_high``, and the range of the seeds' own margins from ``margin_low`` to
        ``margin_high``. Its attribute ``outcome`` is ``"found"``, ``"beyond range"``, ``"below range"``, ``"error"`` or
        ``"no reference"``. Whatever makes the margin doubtful is in the attribute ``remarks``, and in a
        `RuntimeWarning`. With ``over``, all of these are variables along its settings.

    Raises
    ------
    InputError
        If an argument is invalid, the metric is not finite at zero latency, or the folder is in use or holds a
        different study.

    Examples
    --------
    >>> def level(latency: float = 0.0):
    ...     tank = cosim.Model(states={"h": cosim.Var(1.0)}, inputs={"q": cosim.Var(0.0)}, ode=lambda v: {"h": v.q})
    ...     law = cosim.Task(lambda time, values: {"q": -values["h"]}, period=1, writes=["q"], name="law")
    ...     return cosim.Scenario(tank, law, until=1, latency={"law": latency}, cost=lambda v: v.h)
    >>> found = cosim.find_delay_margin(level, 0.5, up_to=0.4, setting="latency", scheduler="synchronous")
    >>> found.outcome, float(found.margin)
    ('found', 0.29)
    """
    factory = ScenarioFactory(scenario)
    within = errors.non_negative("within", within)
    latencies = _latency_grid(factory, setting, up_to)
    # The search starts with a scan of evenly spaced latencies above zero, and then bisects.
    scan = latencies.spread(latencies.points[-1], SCAN)
    axes, seeds = check_axes(factory, {**_check_over(over, setting), setting: scan}, settings, seeds)
    del axes[setting]
    name, extra = chosen_metric(metric)
    # The settings of each search. Without ``over`` there is one.
    bases = [
        factory.settings(dict(settings or {}) | dict(zip(axes, values)) | {setting: 0})
        for values in itertools.product(*axes.values())
    ]
    # The example case identifies the study. Zero is tried last, since it would hide how the scenario uses the setting.
    example, built = first_that_builds(
        factory, [Case(base | {setting: at}, seeds[0]) for at in (*scan, latencies.points[0]) for base in bases]
    )
    searches: list[MarginFindings] = []
    with contextlib.ExitStack() as stack:
        cluster = stack.enter_context(Workers(factory, solver, scheduler, workers))
        path = stack.enter_context(tempfile.TemporaryDirectory()) if out is None else out
        folder = stack.enter_context(StudyFolder(path, factory, solver))
        _register(folder, example, built, axes, setting, seeds)
        show = stack.enter_context(bar("Searching", 1, progress))

        def run(base: dict[str, Any], rows: dict[Any, Any], wanted: Sequence[tuple[float, int]]) -> None:
            """Add to ``rows`` the result of each pair of a latency and a seed that is not there yet."""
            new = [case for case in wanted if case not in rows]
            done = len(rows)
            # The progress bar's total is a guess: zero, the scan and the bisections, with room for further ones.
            expected = max((1 + SCAN + 2 * _BISECTIONS) * len(seeds), done + 2 * len(new))
            folder.add_values(setting, [latency for latency, _ in new])
            cases = [Case(base | {setting: latency}, seed) for latency, seed in new]
            # A local cluster starts with the first batch, and needs enough workers for the scan that comes later.
            on_cluster = functools.partial(cluster.run, later=SCAN * len(seeds))

            def advance(count: float) -> None:
                show((len(searches) + (done + count) / expected) / len(bases))

            rows.update(zip(new, collect(folder, cases, on_cluster, extra, advance)))

        for base in bases:
            rows: dict[tuple[float, int], dict[str, Any]] = {}
            # The runs at zero latency come first, since they set the bound.
            criterion = None
            run(base, rows, [(latencies.points[0], seed) for seed in seeds])
            if all(row["status"] == "complete" for row in rows.values()):
                criterion = MarginCriterion(rows, seeds, name, within, relative, higher_is_better, setting)
                search(criterion, latencies, seeds, functools.partial(run, base, rows))
            searches.append(MarginFindings(rows, seeds, setting, criterion))
        about = {"scenario": factory.name, "settings": bases[0], "solver": solver or built._solver}
        result = margin_result(searches, axes, about, built._time_units, factory.numbers(setting) is int)
        asked = {
            "setting": setting,
            "metric": name,
            "within": within,
            "relative": int(bool(relative)),
            "higher_is_better": int(bool(higher_is_better)),
            "up_to": float(up_to),
        }
        result.attrs |= asked
        if out is None:
            result["file"] = xr.full_like(result["file"], "")
        else:
            files.save(result, folder.path / MARGIN)
    folder.warn_of_older_runs(row["file"] for found in searches for row in found.rows.values())
    doubts = with_case_names([found.warnings for found in searches], axes)
    if doubts:
        warnings.warn(" ".join(doubts), RuntimeWarning, stacklevel=2)
    return result


def _check_over(over: Any, setting: str) -> Mapping[str, Any]:
    for name in errors.mapping("over", over):
        if name == setting:
            raise InputError(f"{setting} is the setting that is searched, so it cannot be in over too.")
        if name in (*NAMES, *CASE_ATTRIBUTES):
            raise InputError(f"A setting called {name!r} cannot be in over: the result uses that name.")
    return over or {}


def _latency_grid(factory: ScenarioFactory, setting: str, up_to: float) -> LatencyGrid:
    kind = factory.numbers(setting)
    if kind is None:
        raise InputError(f"A delay margin needs numbers for {setting}, which takes {factory.describe(setting)}.")
    if setting in NAMES:
        raise InputError(f"A setting called {setting!r} cannot be searched: the result uses that name.")
    if errors.positive("up_to", up_to) < 1 and kind is int:
        raise InputError(f"The setting {setting} takes whole numbers, so up_to must be at least 1, not {up_to!r}.")
    return LatencyGrid(up_to, kind is int)


def _register(
    folder: StudyFolder, example: Case, built: Scenario, axes: Mapping[str, list[Any]], setting: str, seeds: list[int]
) -> None:
    """Register the search as a sweep over all the latencies and seeds that any search in this folder has tried."""
    grid, earlier_seeds = folder.earlier_axes()
    kind = type(example.settings[setting])
    # The manifest has every number as a float, but the setting may take integers.
    earlier = [kind(v) if isinstance(v, float) and kind(v) == v else v for v in grid.get(setting, [])]
    values = earlier or [example.settings[setting]]
    folder.register(example, built, {**axes, setting: values}, list(dict.fromkeys(earlier_seeds + seeds)))
