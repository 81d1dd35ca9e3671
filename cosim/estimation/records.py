"""Reads recorded data for a model: `read_record` gives the `RecordedData` that `fit` and `estimate` work on.

The data are either a table, which the reader in ``signals`` parses, or a *run*: the Dataset that `simulate` returns. In
both cases their series are matched by name to the model's inputs, outputs and signals, and converted to the model's
units. Throughout, ``titles`` maps each of the model's names to the data's own name for it.
"""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd
import xarray as xr

from ..base import errors, units
from ..base.arrays import Array
from ..base.errors import InputError
from ..base.limits import SizeLimit
from ..dynamics.playback import RecordedData
from ..modeling.equations import Equations
from ..signals.series import naming_source, read_columns, read_netcdf
from ..signals.signal import Signal
from ..signals.tables.columns import ReadOptions
from ..signals.tables.datasets import is_netcdf, open_netcdf

# The share of a discrete-time model's period by which the time stamp of a measurement may be off.
_JITTER = 0.2


def read_record(
    model: Equations, data: Any, columns: Mapping[str, str] | None = None, reading: Mapping[str, Any] | None = None
) -> RecordedData:
    """The data of a run, a Dataset, a DataFrame, or a NetCDF, CSV or .xlsx file.

    ``columns`` gives the data's name for each variable where it differs from the model's. ``reading`` has options of
    `Signal.from_csv`, such as ``time`` or ``decimal``. Numeric times keep their zero, and date-times count from the
    first.
    """
    titles = {name: name for name in (*model.inputs.labels, *model.outputs.labels, *model.signals)}
    for name, title in errors.mapping("columns", columns).items():
        errors.choice("input, output or signal", name, titles)
        titles[name] = errors.label("a column", title)
    data = loaded_if_run(data)
    reading = errors.mapping("reading", reading)
    if not _is_run(data):
        return _from_table(model, data, titles, ReadOptions.checked(reading, list(dict.fromkeys(titles.values()))))
    if reading:
        raise InputError(f"A run needs no options for reading. Leave out {errors.listing(reading)}.")
    return _from_run(model, data, titles)


def loaded_if_run(data: Any) -> Any:
    """The path of a saved run becomes that run. Anything else is returned as it is, since only a part may be needed."""
    if not (isinstance(data, str | os.PathLike) and is_netcdf(data)):
        return data
    with naming_source(data), open_netcdf(data) as dataset:
        is_run = _is_run(dataset)
    return read_netcdf(data) if is_run else data


def on_steps(
    record: RecordedData, period: float, origin: float, limit: SizeLimit, slack: float = 1e-9
) -> tuple[RecordedData, Array]:
    """Round the data's times to the steps of a discrete-time model. Returns the data, and the rows that are on a step.

    The steps are a ``period`` apart, one is at the ``origin``, and ``limit`` bounds their number. The model has a state
    only at its steps, so every measurement must be near one. A row that only changes an input may stay between two
    steps. It is rounded if it is off by at most twice the measurements' jitter, or by ``slack`` periods.
    """
    limit.check((record.times[-1] - origin) / period, "The data span", "check the unit of the times")
    steps = (record.times - origin) / period
    offsets = np.abs(steps - np.rint(steps))
    measured = np.isfinite(record.y).any(axis=1)
    between = measured & (offsets > _JITTER)
    if between.any():
        raise InputError(
            f"The reading at time {record.times[between.argmax()]:.10g} lies between two steps of the model, which are "
            f"{period:g} apart from {origin:.10g} on. Leave out such readings, or check the unit of the times."
        )
    rounding = slack + 8 * np.spacing(np.abs(record.times).max()) / period
    near = offsets <= np.clip(2 * offsets[measured].max(initial=0.0), rounding, _JITTER)
    times = np.where(near, origin + period * np.rint(steps), record.times)
    return record._replace(times=times), np.flatnonzero(near)


def _is_run(data: Any) -> bool:
    return isinstance(data, xr.Dataset) and "u_plant" in data and "y" in data


def _from_table(model: Equations, data: Any, titles: dict[str, str], options: ReadOptions) -> RecordedData:
    held = [titles[name] for name in (*model.inputs.labels, *model.signals)]
    table = read_columns(data, options, held, model.time_units)
    times = units.converted_times(table.times, table.time_units, model.time_units)
    found = _matched(model, titles, table.values, table.titles)
    factors = _unit_factors(model, titles, found, table.units)
    found = {name: values * factors[name] for name, values in found.items()}
    # Historians store a value only when it changes, so a gap in an input means that it kept its value.
    u = pd.DataFrame(_stacked(found, model.inputs.labels, len(times))).ffill().bfill().to_numpy()
    u = np.where(np.isnan(u), model.inputs.initial, u)
    y = _stacked(found, model.outputs.labels, len(times))
    first_measurement = times[np.isfinite(y).any(axis=1)][0]
    for name in (name for name in model.inputs.labels if name in found):
        first = times[np.isfinite(found[name]).argmax()]
        if first > first_measurement:
            warnings.warn(
                f"The input {name!r} has no value until time {first:.10g}. Until then, that value is assumed.",
                RuntimeWarning,
                stacklevel=2,
            )
    return RecordedData(times, u, y, u_read=u, before=u[0], signals=_signals(model, times, found))


def _from_run(model: Equations, run: xr.Dataset, titles: dict[str, str]) -> RecordedData:
    """A row for each measurement of the run, and for each change of the input that really acted on the plant."""
    if run.y.dims != ("time", "output") or run.u_plant.dims != ("time_plant", "input"):
        raise InputError(f"Select one whole run: y has the dimensions {run.y.dims}, and u_plant {run.u_plant.dims}.")
    if not run.time.size or not run.time_plant.size:
        raise InputError("The run has no samples.")
    inputs = run.u_plant.to_pandas().dropna(how="all")
    outputs = _measurements(run).loc[inputs.index[0] : inputs.index[-1]]
    signals = run.signals.to_pandas().loc[inputs.index] if "signals" in run else pd.DataFrame()
    changes = inputs.index[(inputs != inputs.shift()).any(axis=1)]
    times = outputs.index.union(changes[(changes > outputs.index[0]) & (changes < outputs.index[-1])])
    # The inputs and outputs are put on these times. The signals keep the plant's own, finer time axis.
    frames = (signals, inputs.reindex(times, method="ffill"), outputs.reindex(times))
    series = {title: frame[title].to_numpy(float) for frame in frames for title in frame}
    found = _matched(model, titles, series, list(series))

    run_units = {
        title: str(unit)
        for kind in ("signal", "input", "output")
        if f"{kind}_units" in run.variables
        for title, unit in zip(run[kind].values.tolist(), run[f"{kind}_units"].values.tolist())
    }
    factors = _unit_factors(model, titles, found, run_units)
    time_factor = units.converted_times(1.0, run.time.attrs.get("units"), model.time_units)
    converted = {name: values * factors[name] for name, values in found.items()}

    u = _stacked(converted, model.inputs.labels, len(times))
    u = np.where(np.isnan(u), model.inputs.initial, u)
    before = model.inputs.initial.copy()
    u_read = u.copy()
    earlier = inputs[inputs.index < times[0]]
    for i, name in enumerate(model.inputs.labels):
        if name not in found:
            continue
        if len(earlier) and titles[name] in earlier:
            before[i] = earlier[titles[name]].iloc[-1] * factors[name]
        previous = np.append(before[i], u[:-1, i])
        u_read[:, i] = np.where(_set_after_measurement(run, times, titles[name], found[name]), previous, u[:, i])
    y = _stacked(converted, model.outputs.labels, len(times))
    y[~np.isfinite(y)] = np.nan
    signal_values = {name: values for name, values in converted.items() if titles[name] in signals}
    recorded_signals = _signals(model, signals.index.to_numpy(float) * time_factor, signal_values)
    return RecordedData(times.to_numpy(float) * time_factor, u, y, u_read, before, recorded_signals)


def _measurements(run: xr.Dataset) -> pd.DataFrame:
    """The outputs measured at the run's samples, and those that faster sensors took between the samples."""
    at_samples = run.y.to_pandas()
    if "y_sensor" not in run:
        return at_samples
    # Where both have a time, ``y`` counts, since it is what a user would edit.
    between = run.y_sensor.to_pandas().drop(at_samples.index, errors="ignore")
    # Selecting a part of a run cuts only the axis ``time``, so the sensors' axis is cut here to match.
    end = at_samples.index[-1] + run.attrs.get("period", 0)
    within = (between.index > at_samples.index[0]) & (between.index < end)
    return pd.concat((at_samples, between[within])).sort_index()


def _set_after_measurement(run: xr.Dataset, times: pd.Index, title: str, values: Array) -> Array:
    """Marks the times at which a controller without latency set this input, just after the outputs were measured.

    ``values`` has the input that acts from each time on, in the run's own units.
    """
    if title not in run.input or "job_end" not in run:
        return np.zeros(len(times), bool)
    ends = run.job_end.to_numpy()
    # The processes of a named MPC are called "boiler.estimator" and so on.
    processes = [task.rpartition(".")[2] for task in run.job_task.to_numpy().tolist()]
    instant_control_jobs = (run.job_start.to_numpy() == ends) & ~np.isin(processes, ("estimator", "modifiers"))
    # ``written`` has what a PID, a schedule or a task sent, and ``u`` what the MPC sent.
    if "written" in run and title in run.written_name:
        sent = run.written.sel(written_name=title).to_pandas()
    else:
        sent = run.u.sel(input=title).where(~(run.feedback_delay > 0)).to_pandas()
    return np.isin(times, ends[instant_control_jobs]) & (sent.reindex(times).to_numpy() == values)


def _matched(
    model: Equations, titles: dict[str, str], series: dict[str, Array], present: list[str]
) -> dict[str, Array]:
    """The ``series`` that have any values, keyed by the model's names instead of by their titles.

    They must include an output, and each input that has an effect and is not fixed by its bounds. ``present`` lists all
    the data's titles, for messages.
    """
    found = {name: series[title] for name, title in titles.items() if np.isfinite(series.get(title, np.nan)).any()}
    advice = f"The data have: {errors.listing(present)}. Match other names with columns={{name: title}}."
    for name, title in titles.items():
        if title != name and title not in series:
            raise InputError(f"In columns: {errors.unknown('column', title, present)}")
    inputs = model.inputs
    _, _, u, _ = model.arguments
    expressions = ca.vertcat(*(function(*model.arguments) for function in (model.rhs, model.residual, model.output)))
    delayed = {source for source, _ in model.delays.values()}
    for i, name in enumerate(inputs.labels):
        has_effect = i in delayed or ca.depends_on(expressions, u[i])
        if name not in found and has_effect and inputs.lower[i] < inputs.upper[i]:
            if titles[name] in series:
                raise InputError(f"There are no values of the input {name!r}: its column has only gaps.")
            raise InputError(f"There are no values of the input {name!r}. {advice}")
    if not found.keys() & set(model.outputs.labels):
        if any(titles[name] in series for name in model.outputs.labels):
            advice = "Their columns have only gaps."
        raise InputError(f"There are no readings of any output: {errors.listing(model.outputs.labels)}. {advice}")
    return found


def _stacked(found: dict[str, Array], labels: list[str], rows: int) -> Array:
    """A matrix with a column for each label, which is NaN if the label was not found."""
    return np.column_stack([np.empty((rows, 0)), *(found.get(label, np.full(rows, np.nan)) for label in labels)])


def _signals(model: Equations, times: Array, found: dict[str, Array]) -> dict[str, Signal]:
    """The recorded signals. Each is held if the model's own signal is, and interpolated linearly otherwise."""
    signals = {}
    for name in (name for name in model.signals if name in found):
        own = model.signals[name]
        series = pd.Series(found[name], times).dropna()
        series = series[~series.index.duplicated(keep="last")]
        if own._source.held:
            # A row that repeats the value would only add a needless breakpoint.
            series = series[series != series.shift()]
        interpolation: Any = "hold" if own._source.held else "linear"
        signals[name] = Signal(series.index, series, interpolation=interpolation, nominal=own.nominal, units=own.units)
    return signals


def _unit_factors(
    model: Equations, titles: dict[str, str], names: Iterable[str], data_units: dict[str, str]
) -> dict[str, float]:
    """For each name, the factor from the data's units to the model's. It is 1, with a warning, if none is known."""
    model_units = {name: signal.units for name, signal in model.signals.items()}
    for layout in (model.inputs, model.outputs):
        model_units |= dict(zip(layout.labels, layout.units))
    factors = {}
    for name in names:
        unit = data_units.get(titles[name])
        factor = units.factor(unit, model_units[name]) if unit and model_units[name] else 1.0
        if factor is None:
            warnings.warn(
                f"The data have {titles[name]!r} in {unit!r}, but the model has {name!r} in {model_units[name]!r}. The "
                "values are used as they are. Convert them, or spell the units alike if they are the same.",
                RuntimeWarning,
                stacklevel=2,
            )
        factors[name] = factor or 1.0
    return factors
