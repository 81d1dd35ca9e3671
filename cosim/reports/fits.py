"""The report of a fit: the parameters with their intervals, and the readings, fitted outputs, residuals and inputs."""

from __future__ import annotations

import json
from collections.abc import Sequence

import numpy as np
import xarray as xr

from ..base import errors
from ..fitting import result
from ..results.plots.style import run_colour
from .charts import Chart, dots, line, thin_signals, with_units
from .page import Page, ReportTable, counted, settings_tables
from .runs import THINNED

_MOST_PANELS = 6


def fit_page(fit: xr.Dataset, names: Sequence[str]) -> Page:
    """Return the report of a fit's dataset, with charts of the outputs and inputs ``names``, or else the first few."""
    columns = ("parameter", "value", "standard_error", "low", "high", "parameter_units")
    header = ["parameter", "value", "standard error", "95 % interval from", "to", "units"]
    rows = list(zip(*(fit[name].values.tolist() for name in columns)))
    experiments = np.unique(fit.experiment).tolist()
    warnings = json.loads(fit.attrs["warnings"])
    values = [f"{name} = {value:.6g} ± {error:.2g} {units}".strip() for name, value, error, _, _, units in rows]
    sentences = [
        f"The fit of {counted(len(rows), 'parameter')} to {counted(int(fit.y.count()), 'reading')} from "
        f"{counted(len(experiments), 'experiment')} gives {errors.listing(values, 6)}, with one standard error.",
        *(f"Warning: {warning}" for warning in warnings),
    ]
    charts = _charts(fit, names, experiments)
    return Page(
        title="Fit",
        sentences=sentences,
        tables=[ReportTable("Parameters", header, rows)],
        charts=charts,
        settings=settings_tables({"": fit}),
        summaries={"": result.report(fit)},
        chart_note=THINNED if thin_signals(charts) else "",
    )


def _charts(fit: xr.Dataset, names: Sequence[str], experiments: list[int]) -> list[Chart]:
    outputs = fit.output.values.tolist()
    inputs = fit.input.values.tolist()
    for name in names:
        errors.choice("output or input", name, [*outputs, *inputs])
    if not names:
        read = [name for name in outputs if fit.y.sel(output=name).count()]
        names = [*read[:_MOST_PANELS], *inputs[:_MOST_PANELS]]
    x_label = with_units("time", fit.time.attrs["units"])
    charts: dict[str, Chart] = {}
    for index in experiments:
        part = fit.isel(step=fit.experiment.values == index)
        colour = run_colour(index)
        suffix = f", experiment {index}" if len(experiments) > 1 else ""
        for name in names:
            if name in outputs:
                series = part.sel(output=name)
                title = with_units(name, series.output_units.item())
                traces = [
                    (title, dots(f"reading{suffix}", part.time, series.y, colour, size=4) | {"opacity": 0.6}),
                    (title, line(f"fit{suffix}", part.time, series.y_fit, colour)),
                    (
                        f"residual of {title}",
                        dots(f"residual{suffix}", part.time, series.y - series.y_fit, colour, size=4),
                    ),
                ]
            else:
                series = part.sel(input=name)
                title = with_units(name, series.input_units.item())
                traces = [(title, line(f"input{suffix}", part.time, series.u, colour, shape="vh"))]
            for title, trace in traces:
                charts.setdefault(title, Chart(title, x_label, on_time_axis=True)).traces.append(trace)
    start = float(fit.time.min())
    end = float(fit.time.max())
    for chart in charts.values():
        chart.x_axis["range"] = [start - 0.01 * (end - start), end + 0.01 * (end - start)]
    return list(charts.values())
