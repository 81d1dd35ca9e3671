"""The figure of one or several runs.

At the top are two columns of panels, for the variables (see `panel`) and the cost. Below them are strips of full width,
each divided into horizontal lanes. One strip has a lane for each violated constraint. Two more are Gantt charts with a
lane for each process: the jobs of the whole run, and those of a few samples enlarged.
"""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ...base import errors
from ...base.errors import InputError
from ..controllers import processes
from ..kinds import is_estimates, is_run, refuse_study
from ..schema import NEGLIGIBLE_VIOLATION
from .estimates import plot_estimates
from .panel import choose_panels, draw_panel
from .style import AMBER, GREY, RED, REFERENCE, STYLE, Legend, add_legend, literal, run_colour

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_STATUS_COLOURS = {"late": AMBER, "failed": RED, "skipped": GREY}
_MOST_VIOLATED = 4
# In inches.
_PANEL_HEIGHT = 1.9


def plot(runs: xr.Dataset | Mapping[str, xr.Dataset], names: Sequence[str] = ()) -> Figure:
    """Draw a run, or several on top of each other: variables, cost, violations and each process's jobs.

    A variable's panel shows the bounds that are near, marks violations and inputs that were fallbacks or relaxed, and
    has the controller's plans if the run was made with ``plans=True``.

    Parameters
    ----------
    runs : xarray.Dataset or dict
        A result of `simulate`, or several by their labels. Results of `estimate` are drawn too.
    names : list of str, optional
        The inputs, outputs, plant states, estimated parameters, signals or written values to draw. By default, the
        first five each of the inputs, the outputs, the other variables with a set-point, and the parameters.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, which is neither shown nor saved.

    Raises
    ------
    InputError
        If a dataset is not a whole run, a name is unknown, or the runs have different time units.

    Examples
    --------
    >>> model = cosim.Model(states={"x": 0.0}, inputs={"u": cosim.Var(0.0, max=2)}, ode=lambda v: {"x": v.u - v.x})
    >>> controller = cosim.MPC(model, cosim.Tracking({"x": 1.0}), period=0.5, horizon=4, solver="sqp")
    >>> figure = cosim.plot(cosim.simulate(model, controller, until=3, plans=True), ["u", "x"])
    >>> [ax.get_ylabel() for ax in figure.axes[:2]]
    ['u', 'x']
    """
    import matplotlib.pyplot as plt

    labelled = _labelled(runs)
    names = [names] if isinstance(names, str) else names
    every = list(labelled.values())
    units = {run.time.attrs["units"] for run in every}
    if len(units) > 1:
        raise InputError(f"The runs have different time units: {errors.listing(sorted(units))}.")
    if is_estimates(every[0]):
        return plot_estimates(labelled, names)
    panels = choose_panels(every, names)
    peaks = _peak_violations(every)
    tasks = list(dict.fromkeys(task for run in every for task in processes(run)))
    has_cost = any(run.stage_cost.notnull().any() for run in every)
    rows = len(panels) // 2 + 1 if has_cost else (len(panels) + 1) // 2
    # The heights of the strips in inches, which grow with their lanes: the violations, then the two charts of jobs.
    strips = [0.2 + 0.25 * min(len(peaks), _MOST_VIOLATED)] if peaks else []
    strips += [0.5 + max(len(tasks), 2) * (0.1 + 0.1125 * len(every))] * 2
    with plt.rc_context(STYLE):
        titles_height = 1.1 if peaks else 0.7
        figure = plt.figure(figsize=(11, _PANEL_HEIGHT * rows + sum(strips) + titles_height), layout="constrained")
        grid = figure.add_gridspec(rows + len(strips), 2, height_ratios=[_PANEL_HEIGHT] * rows + strips)
        # The costs fill the one or two cells that the variables leave free.
        costs = ["stage_cost", "accumulated_cost"][: 2 * rows - len(panels)] if has_cost else []
        # Two costs share the bottom row, under the inputs on the left and the outputs on the right.
        depth = rows - 1 if len(costs) == 2 else rows
        axes = [figure.add_subplot(grid[i % depth, i // depth]) for i in range(len(panels))]
        axes += [figure.add_subplot(grid[rows - 1, 2 - len(costs) + i]) for i in range(len(costs))]
        *violation_strip, whole, detail = (figure.add_subplot(grid[rows + i, :]) for i in range(len(strips)))
        end = max(max(float(run.time_plant[-1]), run.attrs["period"]) for run in every)
        for ax in [*axes, *violation_strip, whole]:
            ax.set_xlim(0, end)
        legend: Legend = {}
        for ax, panel in zip(axes, panels):
            draw_panel(ax, every, panel, legend)
        for ax, cost in zip(axes[len(panels) :], costs):
            _draw_cost(ax, every, cost, legend)
        for ax in violation_strip:
            _draw_violations(ax, every, peaks)
        _draw_job_charts(whole, detail, every, tasks, legend)
        detail.set_xlabel(literal(f"time ({units.pop()})"))
        add_legend(figure, list(labelled), legend)
        titles = {run.attrs["scenario"] for run in every}
        if len(titles) == 1 and "" not in titles:
            figure.suptitle(literal(titles.pop()))
    return figure


def _labelled(given: Any) -> dict[str, xr.Dataset]:
    """Return the results by label, after checking that all are runs or all are estimates."""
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


def _draw_cost(ax: Axes, runs: Sequence[xr.Dataset], cost: str, legend: Legend) -> None:
    for index, run in enumerate(runs):
        ax.plot(run.time_plant, run[cost], color=run_colour(index), linewidth=1.2)
        if cost == "stage_cost" and "cost_optimum" in run:
            (legend["the plant's optimum"],) = ax.plot(run.time, run.cost_optimum, **REFERENCE)
    ax.set_ylabel(cost.replace("_", " "))


def _draw_job_charts(whole: Axes, detail: Axes, runs: Sequence[xr.Dataset], tasks: list[str], legend: Legend) -> None:
    """Draw the jobs of the processes ``tasks`` twice: all of them in ``whole``, and a few samples in ``detail``."""
    from matplotlib.patches import Patch

    for index, run in enumerate(runs):
        for ax in (whole, detail):
            _draw_jobs(ax, run, tasks, run_colour(index), index, len(runs), solid=ax is detail)
    _zoom(detail, whole, max(runs, key=lambda run: run.attrs["period"]))
    for status, shade in _STATUS_COLOURS.items():
        if any((run.job_status.values == status).any() for run in runs):
            legend[f"{status} job"] = Patch(color=shade)


def _peak_violations(runs: Sequence[xr.Dataset]) -> dict[str, float]:
    """Return the largest violation of each violated constraint over all runs, the worst first."""
    peaks: dict[str, float] = {}
    for run in (run for run in runs if "violation" in run):
        for name, peak in zip(run.constraint.values.tolist(), np.fmax.reduce(run.violation.values).tolist()):
            if peak > peaks.get(name, NEGLIGIBLE_VIOLATION):
                peaks[name] = peak
    return dict(sorted(peaks.items(), key=lambda item: -item[1]))


def _draw_violations(ax: Axes, runs: Sequence[xr.Dataset], peaks: dict[str, float]) -> None:
    """Draw the violation of each of the worst constraints over time, scaled so that its peak fills its lane."""
    names = list(peaks)[:_MOST_VIOLATED]
    for index, run in enumerate(runs):
        colour = RED if len(runs) == 1 else run_colour(index)
        for lane, name in enumerate(names):
            if "violation" in run and name in run.constraint.values:
                fraction = run.violation.sel(constraint=name).values / peaks[name]
                # The outline keeps a short violation visible in a long run.
                around = np.convolve(fraction > 1e-3, np.ones(3))[1:-1] > 0
                base = lane + 0.4
                ax.fill_between(run.time_plant, base, base - 0.8 * fraction, around, color=colour, alpha=0.6, lw=0.7)
    # A long label would squeeze every panel.
    short = [name if len(name) <= 20 else f"{name[:12]}…{name[-7:]}" for name in names]
    ax.set_yticks(range(len(names)), [literal(f"{label}: {peaks[name]:.2g}") for label, name in zip(short, names)])
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.grid(False)
    which = f"the {len(names)} largest of {len(peaks)} violations" if len(peaks) > len(names) else "violations"
    ax.set_title(f"{which}, each scaled to its peak", loc="left", fontsize="medium")


def _draw_jobs(ax: Axes, run: xr.Dataset, tasks: list[str], colour: str, index: int, count: int, solid: bool) -> None:
    """Draw the jobs of run number ``index`` out of ``count`` as bars from start to end, coloured by status.

    The runs share each lane's height. A bar's edge, which is thicker if ``solid``, keeps a job of zero length visible.
    """
    height = 0.8 / count
    start = run.job_start.fillna(run.job_release).values
    length = np.nan_to_num(run.job_end.values - start)
    for lane, task in enumerate(tasks):
        for status, shade in ({"ok": colour} | _STATUS_COLOURS).items():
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
    """Limit ``detail`` to eight samples, and shade them in ``whole``.

    They lie around the first late, failed or skipped job, or else around the first modifier job, or else at the start.
    """
    period = run.attrs["period"]
    end = whole.get_xlim()[1]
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
