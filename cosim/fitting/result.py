"""What a fit returns."""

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
from ..results.plots.style import COLOURS, STYLE, literal
from ..results.recorder import storable, text, versions
from ..results.schema import FORMAT_VERSION
from .findings import correlations
from .local import Candidate
from .noise import Noise

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `fit`. Printing it gives a table.

    Attributes
    ----------
    parameters, standard_errors
        A number or an array for each name. A standard error is infinite if the data do not determine the parameter.
    intervals
        The low and the high end of each 95 % confidence interval, within the bounds.
    model
        The model with the fitted parameters.
    initial_states
        For each experiment, the state at the first time that was fitted.
    noise
        The standard deviation of each output, as given or estimated.
    warnings
        The reasons for doubt.
    dataset
        All the numbers, with the correlations, the readings and the fitted outputs. `save` writes it.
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
        """Draw the readings, the fitted outputs, the residuals and the inputs. ``names`` selects outputs and inputs."""
        return picture(self.dataset, names)

    def __repr__(self) -> str:
        return report(self.dataset)


def result(found: Candidate, noise: Noise, solver: str, notes: list[str]) -> Fit:
    problem, w, information = found.problem, found.descent.w, found.information
    unknowns, mesh, (theta, x, _) = problem.unknowns, problem.mesh, problem.path(w)
    model, layout, spread = unknowns.model, unknowns.layout, information.errors
    # Student's t allows for the doubt in an estimated noise.
    half = stdtrit(noise.degrees(information.spent, information.shares), 0.975) * spread
    low, high = np.maximum(theta - half, layout.lower), np.minimum(theta + half, layout.upper)
    deviations = np.where(noise.read, found.noise, np.nan)
    variables = {
        "value": ("parameter", theta, "fitted value"),
        "standard_error": ("parameter", spread, "standard error"),
        "low": ("parameter", low, "low end of the 95 % interval"),
        "high": ("parameter", high, "high end of the 95 % interval"),
        "correlation": (("parameter", "other_parameter"), correlations(found), "correlation of the estimates"),
        "noise": ("output", deviations, "standard deviation of the noise"),
        "y": (("step", "output"), mesh.y, "reading"),
        "y_fit": (("step", "output"), problem.value(w, "y"), "fitted output"),
        "x_fit": (("step", "state"), x, "fitted state"),
        "u": (("step", "input"), np.where(mesh.duration[:, None] > 0, mesh.u, mesh.u_read), "input up to this time"),
        "restart": ("step", mesh.restarts, "whether the state is estimated anew"),
    }
    coordinates: dict[str, Any] = {
        "time": ("step", mesh.time, {"units": model.time_units}),
        "experiment": ("step", mesh.owner),
        "other_parameter": text(layout.labels),
    }
    for name, group in (
        ("parameter", layout),
        ("output", model.outputs),
        ("input", model.inputs),
        ("state", model.states),
    ):
        coordinates |= {name: text(group.labels), f"{name}_units": (name, text(group.units))}
    about = {"format_version": FORMAT_VERSION, "solver": solver, "warnings": notes, "versions": versions()}
    contents = {name: (dims, values, {"long_name": meaning}) for name, (dims, values, meaning) in variables.items()}
    lows, highs = unknowns.named(low), unknowns.named(high)
    return Fit(
        unknowns.named(theta),
        unknowns.named(spread),
        {name: (lows[name], highs[name]) for name in lows},
        unknowns.fitted(theta),
        [model.states.named(row) for row in x[mesh.opens]],
        model.outputs.named(deviations),
        notes,
        xr.Dataset(contents, coordinates, storable(about)),
    )


def report(dataset: xr.Dataset) -> str:
    """The parameters, the noise of the outputs that were read, and the warnings."""
    parameters = [("parameter", "value", "standard error", "95 % interval", "")]
    for name, value, error, low, high, units in zip(
        *(
            dataset[key].values.tolist()
            for key in ("parameter", "value", "standard_error", "low", "high", "parameter_units")
        )
    ):
        # Enough digits to show the error's first two.
        digits = int(np.clip(np.log10(abs(value) / error) + 3, 4, 10)) if value and 0 < error < np.inf else 4
        parameters.append(
            (name, f"{value:.{digits}g}", f"{error:.2g}", f"{low:.{digits}g} to {high:.{digits}g}", units)
        )
    outputs = [("output", "readings", "noise", "")] + [
        (str(name), str(count), f"{noise:.3g}", str(units))
        for name, count, noise, units in zip(
            dataset.output.values, dataset.y.count("step").values, dataset.noise.values, dataset.output_units.values
        )
        if count
    ]
    warnings = [f"Warning: {warning}" for warning in json.loads(dataset.attrs["warnings"])]
    return "\n\n".join([_aligned(parameters), _aligned(outputs), f"Solved by {dataset.attrs['solver']}.", *warnings])


def _aligned(rows: list[Any]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows)]
    return "\n".join("   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


_MOST_OUTPUTS, _MOST_INPUTS, _MOST_PARAMETERS = 6, 4, 8


def picture(fit: xr.Dataset, names: Sequence[str] = ()) -> Figure:
    """Outputs on the left and their residuals on the right, in a colour for each experiment."""
    import matplotlib.pyplot as plt

    outputs, inputs = fit.output.values.tolist(), fit.input.values.tolist()
    names = [names] if isinstance(names, str) else names
    for name in names:
        errors.choice("output or input", name, [*outputs, *inputs])
    if names:
        outputs, inputs = ([name for name in names if name in group] for group in (outputs, inputs))
    else:
        outputs = [name for name in outputs if fit.y.sel(output=name).count()][:_MOST_OUTPUTS]
        inputs = [name for name in inputs if np.ptp(fit.u.sel(input=name).values)][:_MOST_INPUTS]
    experiments = [fit.isel(step=fit.experiment.values == i) for i in np.unique(fit.experiment)]
    heights = [2.0] * len(outputs) + [1.2] * ((len(inputs) + 1) // 2)
    with plt.rc_context(STYLE):
        figure = plt.figure(figsize=(11, sum(heights) + 1.0), layout="constrained")
        axes = figure.subplots(len(heights), 2, sharex=True, squeeze=False, height_ratios=heights)
        for i, part in enumerate(experiments):
            colour = COLOURS[i % len(COLOURS)]
            for (left, right), name in zip(axes, outputs):
                _output(left, right, part.sel(output=name), colour, f"experiment {i}")
            for ax, name in zip(axes[len(outputs) :].flat, inputs):
                one = part.sel(input=name)
                ax.plot(one.time, one.u, color=colour, linewidth=1.2, drawstyle="steps-pre")
                ax.set_ylabel(_label(one, "input"))
        for ax in axes[-1]:
            ax.set_xlabel(literal(f"time ({fit.time.attrs['units']})"))
        if len(inputs) % 2:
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


def _output(left: Axes, right: Axes, one: xr.Dataset, colour: str, label: str) -> None:
    size = 5 if one.y.count() < 60 else 2.5
    left.plot(one.time, one.y, ".", color=colour, markersize=size, alpha=0.5)
    left.plot(one.time, one.y_fit, color=colour, linewidth=1.2, label=label)
    left.set_ylabel(_label(one, "output"))
    if not right.lines and np.isfinite(noise := float(one.noise)):
        right.axhspan(-2 * noise, 2 * noise, color="black", alpha=0.08, linewidth=0)
    right.plot(one.time, one.y - one.y_fit, ".", color=colour, markersize=size)
    if (np.abs(one.y - one.y_fit) > 20 * one.noise).any():
        # Outliers would flatten the other residuals.
        right.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(2 * float(one.noise))))
    for time in one.time.values[one.restart.values]:
        left.axvline(time, color=colour, linewidth=0.6, linestyle=":")


def _label(one: xr.Dataset, dimension: str) -> str:
    name, units = one[dimension].item(), one[f"{dimension}_units"].item()
    return literal(f"{name} ({units})" if units else name)


def _title(fit: xr.Dataset) -> str:
    rows = list(zip(fit.parameter.values, fit.value.values, fit.standard_error.values))
    parts = [f"{name} = {value:.4g} ± {error:.2g}".replace(" ", "\u00a0") for name, value, error in rows]
    return literal(",   ".join(parts[:_MOST_PARAMETERS] + ["…"] * (len(parts) > _MOST_PARAMETERS)))
