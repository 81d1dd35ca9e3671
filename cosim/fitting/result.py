"""The result of a fit: the class `Fit`, its dataset, and the table and the plot that show it.

`report` and `picture` need only the dataset, so they serve a fit that was saved to a file too.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from ..base import errors
from ..modeling.model import Model
from ..results.plots.style import COLOURS, literal, new_figure
from ..results.recorder import storable, text, versions
from ..results.schema import FORMAT_VERSION
from .diagnostics import correlations
from .local import LocalMinimum
from .noise import NoiseModel

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# How many a plot shows unless they are named, and how many parameters its title lists.
_MAX_OUTPUTS = 6
_MAX_INPUTS = 4
_MAX_PARAMETERS = 8


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `fit`. Printing it gives a table.

    Attributes
    ----------
    parameters : dict
        The fitted number or array for each name.
    standard_errors : dict
        Their standard errors. One is infinite if the data do not determine the parameter.
    intervals : dict
        The low and the high end of each 95 % confidence interval, within the bounds.
    model : Model
        The model with the fitted parameters.
    initial_states : list of dict
        For each experiment, the state at the first time that was fitted.
    noise : dict
        The standard deviation of each output's noise, as given or estimated.
    warnings : list of str
        The reasons for doubt.
    dataset : xarray.Dataset
        All the numbers, with the correlations, the readings and the fitted outputs. `save` writes it.

    Examples
    --------
    >>> decay = cosim.Model(states={"c": 1.0}, inputs={}, parameters={"k": 1.0}, ode=lambda v: {"c": -v.k * v.c})
    >>> data = {"time": [0, 1, 2, 3], "c": [1.0, 0.61, 0.36, 0.22]}
    >>> found = cosim.fit(decay, data, ["k"], solver="sqp")
    >>> low, high = found.intervals["k"]
    >>> low < 0.5 < high, found.warnings
    (True, [])
    """

    parameters: dict[str, Any]
    standard_errors: dict[str, Any]
    intervals: dict[str, tuple[Any, Any]]
    model: Model
    initial_states: list[dict[str, Any]]
    noise: dict[str, Any]
    warnings: list[str]
    dataset: xr.Dataset

    def plot(self, names: tuple[str, ...] | list[str] = ()) -> Figure:
        """Draw the readings, the fitted outputs, the residuals and the inputs.

        Parameters
        ----------
        names : list of str, optional
            The outputs and inputs to draw. By default, the first six outputs that were read and four inputs that moved.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, with a colour for each experiment.

        Raises
        ------
        InputError
            If a name is not that of an output or an input.

        Examples
        --------
        >>> decay = cosim.Model(states={"c": 1.0}, inputs={}, parameters={"k": 1.0}, ode=lambda v: {"c": -v.k * v.c})
        >>> data = {"time": [0, 1, 2, 3], "c": [1.0, 0.61, 0.36, 0.22]}
        >>> figure = cosim.fit(decay, data, ["k"], solver="sqp").plot(["c"])
        >>> figure.axes[0].get_ylabel()
        'c'
        """
        return picture(self.dataset, names)

    def __repr__(self) -> str:
        return report(self.dataset)


def build_fit(found: LocalMinimum, noise: NoiseModel, solver: str, notes: list[str]) -> Fit:
    """The user's view of a minimum. ``solver`` is the one that ran, and ``notes`` are the warnings.

    The dataset's dimension "step" runs over the integration steps of all experiments, which ``mesh`` lists.
    """
    problem = found.problem
    solution = found.descent.w
    statistics = found.statistics
    unknowns = problem.unknowns
    mesh = problem.mesh
    estimates, x, _ = found.trajectory
    model = unknowns.model
    # The labels, units and bounds of the fitted parameters.
    layout = unknowns.layout
    standard_errors = statistics.errors
    # The quantile is that of Student's t, since the noise may be an estimate itself.
    degrees_of_freedom = noise.degrees_of_freedom(statistics.dof_used, statistics.variance_shares)
    half_width = stdtrit(degrees_of_freedom, 0.975) * standard_errors
    low = np.maximum(estimates - half_width, layout.lower)
    high = np.minimum(estimates + half_width, layout.upper)
    noise_std = np.where(noise.measured, found.noise, np.nan)
    # A step of no length, such as an experiment's first, has no input over it, and shows the input at its reading.
    inputs = np.where(mesh.duration[:, None] > 0, mesh.u, mesh.u_read)
    variables = {
        "value": ("parameter", estimates, "fitted value"),
        "standard_error": ("parameter", standard_errors, "standard error"),
        "low": ("parameter", low, "low end of the 95 % interval"),
        "high": ("parameter", high, "high end of the 95 % interval"),
        "correlation": (("parameter", "other_parameter"), correlations(found), "correlation of the estimates"),
        "noise": ("output", noise_std, "standard deviation of the noise"),
        "y": (("step", "output"), mesh.y, "reading"),
        "y_fit": (("step", "output"), problem.value(solution, "y"), "fitted output"),
        "x_fit": (("step", "state"), x, "fitted state"),
        "u": (("step", "input"), inputs, "input up to this time"),
        "restart": ("step", mesh.restarts, "whether the state is estimated anew"),
    }
    coordinates: dict[str, Any] = {
        "time": ("step", mesh.time, {"units": model.time_units}),
        "experiment": ("step", mesh.experiment),
        "other_parameter": text(layout.labels),
    }
    groups = {"parameter": layout, "output": model.outputs, "input": model.inputs, "state": model.states}
    for name, group in groups.items():
        coordinates |= {name: text(group.labels), f"{name}_units": (name, text(group.units))}
    about = {"format_version": FORMAT_VERSION, "solver": solver, "warnings": notes, "versions": versions()}
    contents = {name: (dims, values, {"long_name": meaning}) for name, (dims, values, meaning) in variables.items()}
    lows = unknowns.named(low)
    highs = unknowns.named(high)
    return Fit(
        unknowns.named(estimates),
        unknowns.named(standard_errors),
        {name: (lows[name], highs[name]) for name in lows},
        unknowns.fitted(estimates),
        [model.states.named(row) for row in x[mesh.is_first]],
        model.outputs.named(noise_std),
        notes,
        xr.Dataset(contents, coordinates, storable(about)),
    )


def report(dataset: xr.Dataset) -> str:
    """A fit as text: the parameters, the noise of the outputs that were read, the solver and the warnings."""
    parameters = [("parameter", "value", "standard error", "95 % interval", "")]
    keys = ("parameter", "value", "standard_error", "low", "high", "parameter_units")
    for name, value, error, low, high, units in zip(*(dataset[key].values.tolist() for key in keys)):
        # The value is shown down to the second significant digit of its standard error.
        digits = int(np.clip(np.log10(abs(value) / error) + 3, 4, 10)) if value and 0 < error < np.inf else 4
        interval = f"{low:.{digits}g} to {high:.{digits}g}"
        parameters.append((name, f"{value:.{digits}g}", f"{error:.2g}", interval, units))
    outputs = [("output", "readings", "noise", "")]
    columns = (dataset.output, dataset.y.count("step"), dataset.noise, dataset.output_units)
    for name, count, noise, units in zip(*(column.values for column in columns)):
        if count:
            outputs.append((str(name), str(count), f"{noise:.3g}", str(units)))
    warnings = [f"Warning: {warning}" for warning in json.loads(dataset.attrs["warnings"])]
    return "\n\n".join([_aligned(parameters), _aligned(outputs), f"Solved by {dataset.attrs['solver']}.", *warnings])


def _aligned(rows: list[Any]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows)]
    return "\n".join("   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def picture(fit: xr.Dataset, names: Sequence[str] = ()) -> Figure:
    """A fit as a figure: outputs on the left, their residuals on the right, and the inputs beneath, two in a row."""
    outputs = fit.output.values.tolist()
    inputs = fit.input.values.tolist()
    names = [names] if isinstance(names, str) else names
    for name in names:
        errors.choice("output or input", name, [*outputs, *inputs])
    if names:
        outputs, inputs = ([name for name in names if name in group] for group in (outputs, inputs))
    else:
        outputs = [name for name in outputs if fit.y.sel(output=name).count()][:_MAX_OUTPUTS]
        inputs = [name for name in inputs if np.ptp(fit.u.sel(input=name).values)][:_MAX_INPUTS]
    experiments = [fit.isel(step=fit.experiment.values == i) for i in np.unique(fit.experiment)]
    heights = [2.0] * len(outputs) + [1.2] * ((len(inputs) + 1) // 2)
    with new_figure(11, sum(heights) + 1.0) as figure:
        axes = figure.subplots(len(heights), 2, sharex=True, squeeze=False, height_ratios=heights)
        for i, part in enumerate(experiments):
            colour = COLOURS[i % len(COLOURS)]
            for (left, right), name in zip(axes, outputs):
                _plot_output(left, right, part.sel(output=name), colour, f"experiment {i}")
            for ax, name in zip(axes[len(outputs) :].flat, inputs):
                series = part.sel(input=name)
                ax.plot(series.time, series.u, color=colour, linewidth=1.2, drawstyle="steps-pre")
                ax.set_ylabel(_axis_label(series, "input"))
        for ax in axes[-1]:
            ax.set_xlabel(literal(f"time ({fit.time.attrs['units']})"))
        if len(inputs) % 2:
            # The last panel is empty. The one above it, if there is one, takes over its time axis.
            axes[-1, 1].remove()
            for ax in axes[-2:-1, 1]:
                ax.tick_params(labelbottom=True)
                ax.set_xlabel(axes[-1, 0].get_xlabel())
        if outputs:
            axes[0, 0].set_title("readings and fit", loc="left", fontsize="medium")
            axes[0, 1].set_title("residuals, with twice the noise shaded", loc="left", fontsize="medium")
        if outputs and 1 < len(experiments) <= len(COLOURS):
            handles = axes[0, 0].get_legend_handles_labels()
            figure.legend(*handles, loc="outside lower center", ncols=len(experiments), frameon=False)
        figure.suptitle(_title(fit), fontsize="medium", wrap=True)
    return figure


def _plot_output(left: Axes, right: Axes, series: xr.Dataset, colour: str, label: str) -> None:
    """One output of one experiment. A dotted line marks each time at which the state was estimated anew."""
    size = 5 if series.y.count() < 60 else 2.5
    left.plot(series.time, series.y, ".", color=colour, markersize=size, alpha=0.5)
    left.plot(series.time, series.y_fit, color=colour, linewidth=1.2, label=label)
    left.set_ylabel(_axis_label(series, "output"))
    noise = float(series.noise)
    # All experiments share the noise, so only the first draws its band.
    if not right.lines and np.isfinite(noise):
        right.axhspan(-2 * noise, 2 * noise, color="black", alpha=0.08, linewidth=0)
    right.plot(series.time, series.y - series.y_fit, ".", color=colour, markersize=size)
    if (np.abs(series.y - series.y_fit) > 20 * series.noise).any():
        # Outliers would flatten the other residuals.
        right.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(2 * noise)))
    for time in series.time.values[series.restart.values]:
        left.axvline(time, color=colour, linewidth=0.6, linestyle=":")


def _axis_label(series: xr.Dataset, dimension: str) -> str:
    name = series[dimension].item()
    units = series[f"{dimension}_units"].item()
    return literal(f"{name} ({units})" if units else name)


def _title(fit: xr.Dataset) -> str:
    """The parameters with their standard errors. No-break spaces keep each on one line when the title wraps."""
    rows = list(zip(fit.parameter.values, fit.value.values, fit.standard_error.values))
    parts = [f"{name} = {value:.4g} ± {error:.2g}".replace(" ", "\u00a0") for name, value, error in rows]
    if len(parts) > _MAX_PARAMETERS:
        parts = [*parts[:_MAX_PARAMETERS], "…"]
    return literal(",   ".join(parts))
