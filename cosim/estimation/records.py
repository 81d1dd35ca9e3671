"""Recorded data, matched by name to a model and put on its time axis."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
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

# The share of a step model's period by which the time stamp of a reading may be off.
_JITTER = 0.2


def read_record(
    model: Equations, data: Any, columns: Mapping[str, str] | None = None, reading: Mapping[str, Any] | None = None
) -> RecordedData:
    """A record from a run, a Dataset, a DataFrame, or a NetCDF, CSV or .xlsx file.

    ``columns`` gives the data's name for each variable that it calls otherwise. ``reading`` has options of
    `Signal.from_csv`, such as ``time``, ``time_units`` or ``decimal``. Numeric times keep their zero, and date-times
    count from the first.
    """
    names = {name: name for name in (*model.inputs.labels, *model.outputs.labels, *model.signals)}
    for name, title in errors.mapping("columns", columns).items():
        errors.choice("input, output or signal", name, names)
        names[name] = errors.label("a column", title)
    data, reading = opened(data), errors.mapping("reading", reading)
    if not _is_run(data):
        return _from_table(model, data, names, ReadOptions.checked(reading, list(dict.fromkeys(names.values()))))
    if reading:
        raise InputError(f"A run needs no options for reading. Leave out {errors.listing(reading)}.")
    return _from_run(model, data, names)


def opened(data: Any) -> Any:
    """The run that a NetCDF file holds. Anything else is returned as it is, to be read in part."""
    if not (isinstance(data, str | os.PathLike) and is_netcdf(data)):
        return data
    with naming_source(data), open_netcdf(data) as dataset:
        whole = _is_run(dataset)
    return read_netcdf(data) if whole else data


def on_steps(
    record: RecordedData, period: float, origin: float, limit: SizeLimit, slack: float = 1e-9
) -> tuple[RecordedData, Array]:
    """A step model has a state at its own steps only: the record with such times made exact, and their rows.

    The steps are a ``period`` apart, and one is at the ``origin``. A row without readings may lie between them, where
    an input changes. It is moved to a step only if it is about as near to one as the readings are, or within
    ``slack`` periods.
    """
    limit.check((record.times[-1] - origin) / period, "The data span", "check the unit of the times")
    steps = (record.times - origin) / period
    offsets = np.abs(steps - np.rint(steps))
    read = np.isfinite(record.y).any(axis=1)
    if (lost := read & (offsets > _JITTER)).any():
        raise InputError(
            f"The reading at time {record.times[lost.argmax()]:.10g} lies between two steps of the model, which are "
            f"{period:g} apart from {origin:.10g} on. Leave out such readings, or check the unit of the times."
        )
    rounding = slack + 8 * np.spacing(np.abs(record.times).max()) / period
    near = offsets <= np.clip(2 * offsets[read].max(initial=0.0), rounding, _JITTER)
    times = np.where(near, origin + period * np.rint(steps), record.times)
    return record._replace(times=times), np.flatnonzero(near)


def _is_run(data: Any) -> bool:
    return isinstance(data, xr.Dataset) and "u_plant" in data and "y" in data


def _from_table(model: Equations, data: Any, names: dict[str, str], options: ReadOptions) -> RecordedData:
    held = [names[name] for name in (*model.inputs.labels, *model.signals)]
    table = read_columns(data, options, held, model.time_units)
    times = units.converted_times(table.times, table.time_units, model.time_units)
    found = _in_model_units(model, names, _matched(model, names, table.values, table.titles), table.units)
    # Historians store a value when it changes, so a gap in an input means that it stayed.
    u = pd.DataFrame(_stacked(found, model.inputs.labels, len(times))).ffill().bfill().to_numpy()
    u = np.where(np.isnan(u), model.inputs.initial, u)
    y = _stacked(found, model.outputs.labels, len(times))
    read = times[np.isfinite(y).any(axis=1)]
    for name in (name for name in model.inputs.labels if name in found):
        first = times[np.isfinite(found[name]).argmax()]
        if first > read[0]:
            warnings.warn(
                f"The input {name!r} has no value until time {first:.10g}. Until then, that value is assumed.",
                RuntimeWarning,
                stacklevel=2,
            )
    return RecordedData(times, u, y, u, u[0], _signals(model, times, found))


def _from_run(model: Equations, run: xr.Dataset, names: dict[str, str]) -> RecordedData:
    if run.y.dims != ("time", "output") or run.u_plant.dims != ("time_plant", "input"):
        raise InputError(f"Select one whole run: y has the dimensions {run.y.dims}, and u_plant {run.u_plant.dims}.")
    if not run.time.size or not run.time_plant.size:
        raise InputError("The run has no samples.")
    readings = run.y.to_pandas()
    if "y_sensor" in run:
        # Only ``time`` is cut when a part of a run is selected, and ``y`` is what a user would edit.
        between = run.y_sensor.to_pandas().drop(readings.index, errors="ignore")
        within = (between.index > readings.index[0]) & (between.index < readings.index[-1] + run.attrs.get("period", 0))
        readings = pd.concat((readings, between[within])).sort_index()
    path = run.u_plant.to_pandas().dropna(how="all")
    if readings.index[0] < path.index[0] or readings.index[-1] > path.index[-1]:
        readings = readings.loc[path.index[0] : path.index[-1]]
    changes = path.index[(path != path.shift()).any(axis=1)]
    times = readings.index.union(changes[(changes > readings.index[0]) & (changes < readings.index[-1])])
    signals = run.signals.to_pandas().loc[path.index] if "signals" in run else pd.DataFrame()
    series = {
        title: frame[title].to_numpy(float)
        for frame in (signals, path.reindex(times, method="ffill"), readings.reindex(times))
        for title in frame
    }
    written = {
        title: str(unit)
        for kind in ("signal", "input", "output")
        if f"{kind}_units" in run.variables
        for title, unit in zip(run[kind].values.tolist(), run[f"{kind}_units"].values.tolist())
    }
    found = _matched(model, names, series, list(series))
    scales = _in_model_units(model, names, dict.fromkeys(found, np.ones(1)), written)
    factor = units.converted_times(1.0, run.time.attrs.get("units"), model.time_units)
    u = _stacked(found, model.inputs.labels, len(times))
    u = np.where(np.isnan(u), model.inputs.initial, u)
    earlier = path[path.index < times[0]]
    before = np.array(
        [
            earlier[names[label]].iloc[-1] if len(earlier) and names[label] in earlier else initial
            for label, initial in zip(model.inputs.labels, model.inputs.initial)
        ]
    )
    answered = np.transpose([_answered(run, times, names[name], u[:, i]) for i, name in enumerate(model.inputs.labels)])
    answered = answered.reshape(u.shape)
    # Only now, since the inputs were compared with the run's own.
    found = {name: values * scales[name] for name, values in found.items()}
    scale = np.array([scales[label][0] if label in scales else 1.0 for label in model.inputs.labels])
    before = np.where([len(earlier) > 0] * len(scale), before * scale, before)
    u_read = np.where(answered, np.vstack((before, u[:-1] * scale)), u * scale)
    u = u * scale
    y = _stacked(found, model.outputs.labels, len(times))
    y[~np.isfinite(y)] = np.nan
    on_plant = {name: values for name, values in found.items() if names[name] in signals}
    own = _signals(model, signals.index.to_numpy(float) * factor, on_plant)
    return RecordedData(times.to_numpy(float) * factor, u, y, u_read, before, own)


def _answered(run: xr.Dataset, times: pd.Index, name: str, acting: Array) -> Array:
    """Whether the input that acts from each time was computed, in no time, after that time's readings were taken."""
    if name not in run.input or "job_end" not in run:
        return np.zeros(len(times), bool)
    start, end = run.job_start.to_numpy(), run.job_end.to_numpy()
    instant = (start == end) & ~np.isin(run.job_task, ("estimator", "modifiers"))
    if "written" in run and name in run.written_name:
        sent = run.written.sel(written_name=name).to_pandas()
    else:
        sent = run.u.sel(input=name).where(~(run.feedback_delay > 0)).to_pandas()
    return np.isin(times, end[instant]) & (sent.reindex(times).to_numpy() == acting)


def _matched(model: Equations, names: dict[str, str], series: dict[str, Array], titles: list[str]) -> dict[str, Array]:
    """The series by the model's names. Every input that matters must be among them, and an output too."""
    found = {name: series[title] for name, title in names.items() if np.isfinite(series.get(title, np.nan)).any()}
    there = f"The data have: {errors.listing(titles)}. Match other names with columns={{name: title}}."
    for name, title in names.items():
        if title != name and title not in series:
            raise InputError(f"In columns: {errors.unknown('column', title, titles)}")
    arguments, inputs = model.arguments, model.inputs
    everything = ca.vertcat(*(function(*arguments) for function in (model.rhs, model.residual, model.output)))
    delayed = {source for source, _ in model.delays.values()}
    for i, label in enumerate(inputs.labels):
        matters = i in delayed or ca.depends_on(everything, arguments[2][i])
        if label not in found and matters and inputs.lower[i] < inputs.upper[i]:
            if names[label] in series:
                raise InputError(f"There are no values of the input {label!r}: its column has only gaps.")
            raise InputError(f"There are no values of the input {label!r}. {there}")
    if not found.keys() & set(model.outputs.labels):
        if any(names[label] in series for label in model.outputs.labels):
            there = "Their columns have only gaps."
        raise InputError(f"There are no readings of any output: {errors.listing(model.outputs.labels)}. {there}")
    return found


def _stacked(found: dict[str, Array], labels: list[str], rows: int) -> Array:
    return np.column_stack([np.empty((rows, 0)), *(found.get(label, np.full(rows, np.nan)) for label in labels)])


def _signals(model: Equations, times: Array, found: dict[str, Array]) -> dict[str, Signal]:
    """Recorded values are held or joined by lines, as the model's own signal is."""
    signals = {}
    for name in (name for name in model.signals if name in found):
        own, series = model.signals[name], pd.Series(found[name], times).dropna()
        series = series[~series.index.duplicated(keep="last")]
        if own._source.held:
            series = series[series != series.shift()]
        signals[name] = Signal(
            series.index,
            series,
            interpolation="hold" if own._source.held else "linear",
            nominal=own.nominal,
            units=own.units,
        )
    return signals


def _in_model_units(
    model: Equations, names: dict[str, str], found: dict[str, Array], written: dict[str, str]
) -> dict[str, Array]:
    """The series, converted from the units that are ``written`` for their titles to those that the model declares."""
    declared = {name: signal.units for name, signal in model.signals.items()}
    for layout in (model.inputs, model.outputs):
        declared |= dict(zip(layout.labels, layout.units))
    converted = {}
    for name, values in found.items():
        unit = written.get(names[name])
        factor = units.factor(unit, declared[name]) if unit and declared[name] else 1.0
        if factor is None:
            warnings.warn(
                f"The data have {names[name]!r} in {unit!r}, but the model has {name!r} in {declared[name]!r}. The "
                "values are used as they are. Convert them, or spell the units alike if they are the same.",
                RuntimeWarning,
                stacklevel=2,
            )
        converted[name] = values * (factor or 1.0)
    return converted
