"""The figure of one or several runs.

At the top are two columns of panels, for the variables (see `panel`) and the cost. Below them are strips of full width,
each divided into horizontal lanes. One strip has a lane for each violated constraint. Two more are the timing charts
of `lanes`: that of the whole run, and that of a few samples enlarged.
"""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ...base import errors
from ...base.errors import InputError
from ..kinds import is_comparison, is_estimates, is_run, is_tuning, refuse_study
from ..violation import significant_violation
from .comparison import plot_comparison
from .estimates import plot_estimates
from .lanes import choose_lanes, draw_timing
from .panel import choose_panels, draw_panel, with_mpc_parts
from .style import GREY, RED, REFERENCE, Legend, add_legend, literal, new_figure, run_colour, shortened
from .tuning import plot_tuning

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_MOST_VIOLATED = 4
# In inches.
_PANEL_HEIGHT = 1.9


def plot(runs: xr.Dataset | Mapping[str, xr.Dataset], names: Sequence[str] = ()) -> Figure:
    """Draw a run, or several on top of each other: variables, cost, violations, and the timing of jobs and packets.

    A variable's panel shows the bounds that are near, marks violations and inputs that were fallbacks or relaxed, and
    has the controller's plans if the run was made with ``plans=True``. Each process, processor, link and bus has a
    lane in the timing chart. The run's ``warm_up`` is hatched.

    Parameters
    ----------
    runs : xarray.Dataset or dict
        A result of `simulate`, or several by their labels. Results of `estimate`, and one of `tune` or
        `compare`, are drawn too.
    names : list of str, optional
        The inputs, outputs, plant states, estimated parameters, signals or written values to draw. By default, the
        first five each of the inputs, the outputs, the other variables with a set-point, and the parameters. An MPC's
        ``"disturbance of OUTPUT"`` and ``"modifier of OUTPUT by INPUT"`` can be named too. With several MPCs these are
        drawn by default, and each estimate has its MPC's name in front, as in ``"boiler.k"``.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, which is not saved. Only a notebook shows it without being asked.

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
    if isinstance(runs, xr.Dataset) and is_tuning(runs):
        return plot_tuning(runs)
    if isinstance(runs, xr.Dataset) and is_comparison(runs):
        return plot_comparison(runs)
    labelled = _labelled(runs)
    names = [names] if isinstance(names, str) else names
    every = list(labelled.values())
    units = {run.time.attrs["units"] for run in every}
    if len(units) > 1:
        raise InputError(f"The runs have different time units: {errors.listing(sorted(units))}.")
    if is_estimates(every[0]):
        return plot_estimates(labelled, names)
    plotted = [with_mpc_parts(run) for run in every]
    panels = choose_panels(plotted, names)
    peaks = peak_violations(every)
    lanes = choose_lanes(every)
    has_cost = any(run.stage_cost.notnull().any() for run in every)
    rows = len(panels) // 2 + 1 if has_cost else (len(panels) + 1) // 2
    # The heights of the strips in inches, which grow with their lanes: the violations, then the two timing charts.
    strips = [0.2 + 0.25 * min(len(peaks), _MOST_VIOLATED)] if peaks else []
    strips += [0.5 + max(len(lanes), 2) * (0.1 + 0.1125 * len(every))] * 2
    titles_height = 1.1 if peaks else 0.7
    with new_figure(11, _PANEL_HEIGHT * rows + sum(strips) + titles_height) as figure:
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
            draw_panel(ax, plotted, panel, legend)
        for ax, cost in zip(axes[len(panels) :], costs):
            _draw_cost(ax, every, cost, legend)
        for ax in violation_strip:
            _draw_violations(ax, every, peaks)
        _shade_warm_up([*axes, *violation_strip], every, legend)
        draw_timing(whole, detail, every, lanes, legend)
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


def _shade_warm_up(axes: Sequence[Axes], runs: Sequence[xr.Dataset], legend: Legend) -> None:
    """Hatch the time that the metrics leave out. If the runs differ in it, each one's is in its own colour."""
    ends = [run.warm_up.item() if "warm_up" in run else 0.0 for run in runs]
    spans = [(ends[0], GREY)] if len(set(ends)) == 1 else [(end, run_colour(i)) for i, end in enumerate(ends)]
    for ax in axes:
        for end, colour in spans:
            if end:
                # The hatching tells it from the plain grey beyond a bound.
                style: Any = {"facecolor": (colour, 0.07), "edgecolor": (colour, 0.35), "hatch": "//", "linewidth": 0}
                legend["warm-up"] = ax.axvspan(0, end, zorder=0.4, **style)


def peak_violations(runs: Sequence[xr.Dataset]) -> dict[str, float]:
    """Return the largest violation of each violated constraint over all runs, the worst first."""
    peaks: dict[str, float] = {}
    for run in (run for run in runs if "violation" in run):
        for name, peak in zip(run.constraint.values.tolist(), significant_violation(run).values.max(axis=0).tolist()):
            if peak > peaks.get(name, 0.0):
                peaks[name] = peak
    return dict(sorted(peaks.items(), key=lambda item: -item[1]))


def _draw_violations(ax: Axes, runs: Sequence[xr.Dataset], peaks: dict[str, float]) -> None:
    """Draw the violation of each of the worst constraints over time, scaled so that its peak fills its lane."""
    names = list(peaks)[:_MOST_VIOLATED]
    for index, run in enumerate(runs):
        colour = RED if len(runs) == 1 else run_colour(index)
        for lane, name in enumerate(names):
            if "violation" in run and name in run.constraint.values:
                fraction = significant_violation(run).sel(constraint=name).values / peaks[name]
                # The outline keeps a short violation visible in a long run.
                around = np.convolve(fraction > 0, np.ones(3))[1:-1] > 0
                base = lane + 0.4
                ax.fill_between(run.time_plant, base, base - 0.8 * fraction, around, color=colour, alpha=0.6, lw=0.7)
    short = [shortened(name, 20) for name in names]
    ax.set_yticks(range(len(names)), [literal(f"{label}: {peaks[name]:.2g}") for label, name in zip(short, names)])
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.grid(False)
    which = f"the {len(names)} largest of {len(peaks)} violations" if len(peaks) > len(names) else "violations"
    ax.set_title(f"{which}, each scaled to its peak", loc="left", fontsize="medium")
