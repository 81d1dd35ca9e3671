"""The picture of one or several runs: signals, cost, violations, and each process's jobs."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ...base import errors
from ...base.errors import InputError
from ..kinds import is_estimates, is_run, refuse_study
from ..metrics import processes
from ..schema import NEGLIGIBLE_VIOLATION
from .estimates import plot_estimates
from .panel import choose_panels, draw_panel
from .style import AMBER, COLOURS, GREY, RED, REFERENCE, STYLE, Legend, add_legend, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_TROUBLE = {"late": AMBER, "failed": RED, "skipped": GREY}
MOST_VIOLATED = 4


def plot(runs: xr.Dataset | Mapping[str, xr.Dataset], names: Sequence[str] = ()) -> Figure:
    """Draw a run, or several by their labels, on top of each other.

    ``names`` selects inputs, outputs, plant states, estimated parameters, signals or written values. By default,
    the first five each of the inputs, the outputs, the other variables with a set-point, and the parameters.

    A panel shows the bounds that are near, marks violations and inputs that were fallbacks or relaxed, and has the
    controller's plans if the run was made with ``plans=True``. Results of `estimate` are drawn too.

    Examples
    --------
    >>> model = cosim.Model(states={"x": 0.0}, inputs={"u": cosim.Var(0.0, max=2)}, ode=lambda v: {"x": v.u - v.x})
    >>> controller = cosim.MPC(model, cosim.Tracking({"x": 1.0}), period=0.5, horizon=4, solver="sqp")
    >>> figure = cosim.plot(cosim.simulate(model, controller, until=3, plans=True), ["u", "x"])
    >>> [ax.get_ylabel() for ax in figure.axes[:2]]
    ['u', 'x']
    """
    import matplotlib.pyplot as plt

    labelled, names = _labelled(runs), [names] if isinstance(names, str) else names
    every = list(labelled.values())
    units = {run.time.attrs["units"] for run in every}
    if len(units) > 1:
        raise InputError(f"The runs have different time units: {errors.listing(sorted(units))}.")
    if is_estimates(every[0]):
        return plot_estimates(labelled, names)
    panels, peaks = choose_panels(every, names), violated(every)
    tasks = list(dict.fromkeys(task for run in every for task in processes(run)))
    scored = any(run.stage_cost.notnull().any() for run in every)
    rows = len(panels) // 2 + 1 if scored else (len(panels) + 1) // 2
    strips = [0.2 + 0.25 * min(len(peaks), MOST_VIOLATED)] if peaks else []
    strips += [0.5 + max(len(tasks), 2) * (0.1 + 0.1125 * len(every))] * 2
    with plt.rc_context(STYLE):
        figure = plt.figure(figsize=(11, 1.9 * rows + sum(strips) + 0.7 + 0.4 * bool(peaks)), layout="constrained")
        grid = figure.add_gridspec(rows + len(strips), 2, height_ratios=[1.9] * rows + strips)
        costs = ["stage_cost", "accumulated_cost"][: 2 * rows - len(panels)] if scored else []
        # Two costs share the bottom row, under the inputs on the left and the outputs on the right.
        depth = rows - 1 if len(costs) == 2 else rows
        axes = [figure.add_subplot(grid[i % depth, i // depth]) for i in range(len(panels))]
        axes += [figure.add_subplot(grid[rows - 1, 2 - len(costs) + i]) for i in range(len(costs))]
        *above, whole, detail = (figure.add_subplot(grid[rows + i, :]) for i in range(len(strips)))
        end = max(max(float(run.time_plant[-1]), run.attrs["period"]) for run in every)
        for ax in [*axes, *above, whole]:
            ax.set_xlim(0, end)
        legend: Legend = {}
        for ax, panel in zip(axes, panels):
            draw_panel(ax, every, panel, legend)
        for ax, cost in zip(axes[len(panels) :], costs):
            _cost(ax, every, cost, legend)
        for ax in above:
            draw_violations(ax, every, peaks)
        draw_jobs(whole, detail, every, tasks, legend)
        detail.set_xlabel(literal(f"time ({units.pop()})"))
        add_legend(figure, list(labelled), legend)
        if len(titles := {run.attrs["scenario"] for run in every}) == 1 and "" not in titles:
            figure.suptitle(literal(titles.pop()))
    return figure


def _labelled(given: Any) -> dict[str, xr.Dataset]:
    labelled: dict[str, xr.Dataset] = {}
    with contextlib.suppress(TypeError, ValueError):
        labelled = {"": given} if isinstance(given, xr.Dataset) else dict(given)
    for result in labelled.values():
        refuse_study(result)
    if not labelled or not any(all(map(kind, labelled.values())) for kind in (is_run, is_estimates)):
        raise InputError(
            "Only runs can be drawn this way: give the result of simulate, or a dict of several, with all their "
            "variables. The same goes for results of estimate. A sweep's summary is drawn by plot_sweep."
        )
    return labelled


def _cost(ax: Axes, runs: Sequence[xr.Dataset], cost: str, legend: Legend) -> None:
    for index, run in enumerate(runs):
        ax.plot(run.time_plant, run[cost], color=COLOURS[index % len(COLOURS)], linewidth=1.2)
        if cost == "stage_cost" and "cost_optimum" in run:
            (legend["the plant's optimum"],) = ax.plot(run.time, run.cost_optimum, **REFERENCE)
    ax.set_ylabel(cost.replace("_", " "))


def draw_jobs(whole: Axes, detail: Axes, runs: Sequence[xr.Dataset], tasks: list[str], legend: Legend) -> None:
    """All jobs, and a stretch of them enlarged."""
    from matplotlib.patches import Patch

    for index, run in enumerate(runs):
        for ax in (whole, detail):
            _jobs(ax, run, tasks, COLOURS[index % len(COLOURS)], index, len(runs), solid=ax is detail)
    _zoom(detail, whole, max(runs, key=lambda run: run.attrs["period"]))
    for status, shade in _TROUBLE.items():
        if any((run.job_status.values == status).any() for run in runs):
            legend[f"{status} job"] = Patch(color=shade)


def violated(runs: Sequence[xr.Dataset]) -> dict[str, float]:
    """The largest violation of each constraint that has any, the worst first."""
    peaks: dict[str, float] = {}
    for run in (run for run in runs if "violation" in run):
        for name, peak in zip(run.constraint.values.tolist(), np.fmax.reduce(run.violation.values).tolist()):
            if peak > peaks.get(name, NEGLIGIBLE_VIOLATION):
                peaks[name] = peak
    return dict(sorted(peaks.items(), key=lambda item: -item[1]))


def draw_violations(ax: Axes, runs: Sequence[xr.Dataset], peaks: dict[str, float]) -> None:
    """Each violation fills its lane at its largest."""
    names = list(peaks)[:MOST_VIOLATED]
    for index, run in enumerate(runs):
        colour = RED if len(runs) == 1 else COLOURS[index % len(COLOURS)]
        for lane, name in enumerate(names):
            if "violation" in run and name in run.constraint.values:
                share = run.violation.sel(constraint=name).values / peaks[name]
                # The outline keeps a short violation visible in a long run.
                around = np.convolve(share > 1e-3, np.ones(3))[1:-1] > 0
                base = lane + 0.4
                ax.fill_between(run.time_plant, base, base - 0.8 * share, around, color=colour, alpha=0.6, lw=0.7)
    # A long label would squeeze every panel.
    short = [name if len(name) <= 20 else f"{name[:12]}…{name[-7:]}" for name in names]
    ax.set_yticks(range(len(names)), [literal(f"{label}: {peaks[name]:.2g}") for label, name in zip(short, names)])
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.grid(False)
    which = f"the {len(names)} largest of {len(peaks)} violations" if len(peaks) > len(names) else "violations"
    ax.set_title(f"{which}, each scaled to its peak", loc="left", fontsize="medium")


def _jobs(ax: Axes, run: xr.Dataset, tasks: list[str], colour: str, index: int, count: int, solid: bool) -> None:
    """A bar from each job's start to its end. Its edge keeps a job of no length visible."""
    height = 0.8 / count
    start = run.job_start.fillna(run.job_release).values
    length = np.nan_to_num(run.job_end.values - start)
    for lane, task in enumerate(tasks):
        for status, shade in ({"ok": colour} | _TROUBLE).items():
            chosen = (run.job_task.values == task) & (run.job_status.values == status)
            bars = list(zip(start[chosen], length[chosen]))
            edge = 1.5 if solid else 0.5
            ax.broken_barh(
                bars,
                (lane - 0.4 + index * height, 0.9 * height),
                facecolor=shade,
                edgecolor=shade,
                linewidth=edge,
            )
    ax.set_yticks(range(len(tasks)), [literal(task) for task in tasks])
    ax.set_ylim(len(tasks) - 0.5, -0.5)
    ax.grid(False)


def _zoom(detail: Axes, whole: Axes, run: xr.Dataset) -> None:
    """Show eight samples around the first trouble, or else around the first modifier job."""
    period, end = run.attrs["period"], whole.get_xlim()[1]
    notable = [run.job_status.values != "ok", run.job_task.values == "modifiers"]
    centre = next((run.job_release.values[chosen][0] for chosen in notable if chosen.any()), 0.0)
    left = max((centre // period - 2) * period, 0.0) - period / 10
    right = min(left + 8 * period, end + period)
    detail.set_xlim(left, right)
    for sample in np.arange(np.ceil(left / period), right / period):
        detail.axvline(sample * period, color="black", alpha=0.2, linewidth=0.7, zorder=0)
    whole.axvspan(left, right, color="black", alpha=0.12, linewidth=0, zorder=0)
    whole.set_title("jobs", loc="left", fontsize="medium")
    detail.set_title("jobs in the shaded stretch; thin lines mark the samples", loc="left", fontsize="medium")
