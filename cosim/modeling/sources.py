"""Time series from CSV files, NetCDF files and xarray, as plain arrays."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from . import csv_cells, errors, units
from .arrays import Array
from .csv_table import Column, read_table
from .errors import InputError

PathLike = str | os.PathLike[str]
# Spreadsheets count days, and computers seconds, from long ago.
_SERIAL_FROM = 20_000


class Series(NamedTuple):
    times: Array
    values: Array
    units: str
    time_units: str | None


def read_netcdf(path: PathLike) -> xr.Dataset:
    """A local file, read into memory and closed."""
    file = Path(path).expanduser()
    if not file.is_file():
        raise InputError(f"Cannot read {path}: {'it is a folder' if file.is_dir() else 'there is no such file'}.")
    try:
        return xr.load_dataset(file.resolve(), engine="netcdf4", decode_timedelta=False)
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path}: it is not a NetCDF file, or it is damaged ({reason}).") from None


def from_array(array: Any, start: Any) -> Series:
    if isinstance(array, pd.Series):
        times, attributes, time_units = array.index, array.attrs, None
    elif isinstance(array, xr.DataArray) and array.ndim == 1 and array.dims[0] in array.coords:
        coordinate = array[array.dims[0]]
        times, attributes, time_units = coordinate.to_index(), array.attrs, coordinate.attrs.get("units")
    else:
        found = f"one with the dimensions {array.dims}" if isinstance(array, xr.DataArray) else type(array).__name__
        raise InputError(f"A signal needs a DataArray along one time coordinate, not {found}. Select the others first.")
    elapsed, time_units = _elapsed(pd.Series(times), start, time_units)
    return Series(elapsed, np.asarray(array), str(attributes.get("units", "")), time_units)


def from_csv(
    path: PathLike,
    column: str | None,
    time: str | Sequence[str] | None,
    start: Any,
    decimal: str | None,
    dayfirst: bool | None,
    encoding: str | None,
    missing: str,
) -> Series:
    errors.choice("value of missing", missing, ("error", "skip"))
    if decimal is not None:
        errors.choice("decimal mark", decimal, (".", ","))
    try:
        clock, series, delimiter = read_table(Path(path).expanduser(), column, time, encoding)
        numeric = csv_cells.is_number(clock.cells).iloc[0]
        decimal = decimal or csv_cells.decimal_mark(pd.concat([series.cells, *[clock.cells] * int(numeric)]), delimiter)
        times = csv_cells.numbers(clock.cells, decimal) if numeric else csv_cells.moments(clock.cells, dayfirst)
        values = csv_cells.numbers(series.cells, decimal)
        _require(times.notna(), clock, "is not a time, or not of the same kind as the first")
        _require(values.notna() | (missing == "skip"), series, "is not a number. Mend it, or give missing='skip'")
        if values.isna().all():
            raise InputError(f"the column {series.title!r} has no numbers.")
        # Historians often list the newest row first.
        order = -1 if times.iloc[0] > times.iloc[-1] else 1
        steps = order * np.diff(_elapsed(times, None, None)[0])
        _require(pd.Series(np.append(True, steps > 0), times.index), clock, "repeats or is out of order")
        if numeric and start is None and times.min() > _SERIAL_FROM:
            _require(times < 0, clock, "looks like a date as a number. Give start=, and time_units= such as 'd'")
        time_units = clock.units if units.is_time_unit(clock.units) else None
        elapsed, time_units = _elapsed(times[::order], start, time_units)
    except InputError as error:
        raise InputError(f"Cannot read {path}: {error}") from None
    kept = values[::order].notna().to_numpy()
    return Series(elapsed[kept], values[::order].to_numpy()[kept], series.units, time_units)


def _require(good: pd.Series, column: Column, complaint: str) -> None:
    if not good.all():
        line = good.idxmin()
        raise InputError(f"line {line}: {column.cells[line]!r} in the column {column.title!r} {complaint}.")


def _elapsed(times: pd.Series, start: Any, time_units: str | None) -> tuple[Array, str | None]:
    """Times since ``start``, with their unit. Date-times count from the first, unless ``start`` is given."""
    try:
        if times.dtype.kind == "M":
            origin = times.iloc[0] if start is None else pd.Timestamp(start)
            if times.dt.tz is not None and origin.tz is None:
                raise InputError(f"the times have a time zone, so start={start!r} needs one too.")
            return (times - origin).dt.total_seconds().to_numpy(), "s"
        if times.dtype.kind == "m":
            return (times - pd.Timedelta(start or 0)).dt.total_seconds().to_numpy(), "s"
        return times.to_numpy(float) - float(start or 0.0), time_units
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(f"the times, of type {times.dtype}, cannot be counted from start={start!r}.") from None
