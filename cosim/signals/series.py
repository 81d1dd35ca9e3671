"""The reader of recorded time series, which `Signal`, `fit` and `estimate` share.

Each function here turns its source into a `DataTable`, and converts that to a `TimeSeries`. So the same rules for
times, numbers and gaps apply to every format. The package ``tables`` has those rules.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from ..base import errors
from ..base.arrays import Array
from ..base.errors import InputError
from .tables import datasets
from .tables.cells import decimal_mark, is_text, read_values
from .tables.columns import DataTable, ReadOptions
from .tables.files import file_table
from .tables.frames import frame_table
from .tables.times import has_numeric_times, read_times

PathLike = str | os.PathLike[str]


class TimeSeries(NamedTuple):
    """Series on one time axis, oldest first.

    ``values`` and ``units`` are keyed by the requested names, and a gap is NaN. ``time_units`` is None if neither the
    data nor the user say what it is. ``titles`` lists all the source's columns, for messages.
    """

    times: Array
    time_units: str | None
    values: dict[str, Array]
    units: dict[str, str]
    titles: list[str]


def read_columns(data: Any, options: ReadOptions, held: Collection[str], model_time_units: str) -> TimeSeries:
    """Those of the requested series that the data have. Times may repeat.

    ``held`` names the series that will keep their last value across a gap, as inputs do.
    """
    with naming_source(data):
        table = _table(data, options)
        table.model_time_units = model_time_units
        # A model may count its time in anything, such as samples. A column in that very unit needs no conversion.
        if table.time_column().units == model_time_units:
            table.time_units = table.time_units or model_time_units
        return _converted(table, options, held, allow_repeats=True)


def read_column(path: PathLike, options: ReadOptions) -> TimeSeries:
    """The one requested series of a file, or the file's only series if none is requested."""
    with naming_source(path):
        table = _table(Path(path), options)
        titles = [*table.titles, *table.unread]
        if options.names and not table.wanted:
            raise errors.unknown("column", options.names[0], titles)
        if len(table.wanted) != 1:
            raise InputError(f"name the column to read. There are: {errors.listing(titles)}.")
        return _single_series(table, options)


def read_variable(path: PathLike, name: str, options: ReadOptions) -> TimeSeries:
    """One variable of a NetCDF file."""
    with naming_source(path), datasets.open_netcdf(path) as dataset:
        table = datasets.variable_table(dataset, name, options)
    # The file is closed first, so that an error in the values is not reported as a damaged file.
    with naming_source(path):
        return _single_series(table, options)


def read_array(array: Any, options: ReadOptions) -> TimeSeries:
    """A DataArray along its coordinate, or a Series along its index."""
    with naming_source(array):
        return _single_series(datasets.array_table(array, options), options)


def read_netcdf(path: PathLike) -> xr.Dataset:
    """A whole NetCDF file, such as a saved run, read into memory and closed."""
    with naming_source(path), datasets.open_netcdf(path, whole=True) as dataset:
        return dataset.load()


@contextlib.contextmanager
def naming_source(data: Any) -> Iterator[None]:
    """Begins the message of an `InputError` from within with the file that it is about."""
    try:
        yield
    except InputError as error:
        action = f"read {data}" if isinstance(data, str | os.PathLike) else "use the data"
        raise InputError(f"Cannot {action}: {error}") from None


def _table(data: Any, options: ReadOptions) -> DataTable:
    is_path = isinstance(data, str | os.PathLike)
    if is_path and not datasets.is_netcdf(data):
        return file_table(Path(data).expanduser(), options)
    if options.sheet is not None or options.encoding is not None:
        raise InputError("sheet= and encoding= are for workbooks and text files only.")
    if is_path:
        with datasets.open_netcdf(data) as dataset:
            return datasets.dataset_table(dataset, options)
    if isinstance(data, xr.Dataset):
        return datasets.dataset_table(data, options)
    if isinstance(data, pd.DataFrame | Mapping):
        return frame_table(data, options)
    raise InputError(f"it must be a run, a Dataset, a DataFrame or the path of a file, not {type(data).__name__}.")


def _single_series(table: DataTable, options: ReadOptions) -> TimeSeries:
    """The table's one wanted series as a `Signal` needs it: without gaps, and at times that strictly increase."""
    series = _converted(table, options, held=table.wanted, allow_repeats=False)
    [(name, values)] = series.values.items()
    known = pd.notna(values)
    if not known.any():
        raise InputError(f"the column {name!r} has no numbers.")
    return series._replace(times=series.times[known], values={name: values[known]})


def _converted(table: DataTable, options: ReadOptions, held: Collection[str], allow_repeats: bool) -> TimeSeries:
    """The table's times and wanted columns as numbers."""
    columns = {name: table.column(index) for name, index in table.wanted.items()}
    # All numbers that are written as text decide together which mark is the decimal one.
    numeric = [column.cells for column in columns.values()]
    if has_numeric_times(table, options.start):
        numeric.append(table.time_column().cells)
    texts = [cells for cells in numeric if is_text(cells)]
    decimal = options.decimal or (decimal_mark(pd.concat(texts), table.delimiter or ",") if texts else ".")

    times, time_units = read_times(table, options, decimal, allow_repeats)
    values = {}
    for name, column in columns.items():
        # The times may have dropped some rows, and reordered the rest.
        kept = column._replace(cells=column.cells[column.cells.index.isin(times.index)])
        values[name] = read_values(kept, decimal, options.missing, name in held).loc[times.index].to_numpy(float)
    units = {name: column.units for name, column in columns.items()}
    return TimeSeries(times.to_numpy(float), time_units, values, units, [*table.titles, *table.unread])
