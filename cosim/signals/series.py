"""The one reader of recorded data, for `Signal`, `fit` and `estimate`.

Each kind of source first becomes a `Table`: a text file or a workbook in ``tables/reader.py``, a frame in
``tables/frames.py``, and a NetCDF file or a Dataset in ``tables/datasets.py``. From there on all are treated alike:
``tables/times.py`` has the rule for times, and ``tables/values.py`` that for numbers, gaps and words.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from ..base import errors
from ..base.arrays import Array
from ..base.errors import InputError
from .tables import datasets
from .tables.cells import decimal_mark, is_text, read_values
from .tables.columns import Request, Table
from .tables.datasets import open_netcdf
from .tables.frames import frame_table
from .tables.reader import read_table
from .tables.times import has_numeric_times, read_times

PathLike = str | os.PathLike[str]


class Reading(NamedTuple):
    """How to read a table. `Signal.from_csv` explains each option."""

    time: str | Sequence[str] | None = None
    start: Any = None
    time_units: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    encoding: str | None = None
    missing: str | None = None
    where: Mapping[str, Any] | None = None
    sheet: str | None = None
    timezone: str | None = None

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> Reading:
        for name in options:
            errors.choice("option for reading", name, cls._fields)
        reading = cls(**options)
        if reading.decimal is not None:
            errors.choice("decimal mark", reading.decimal, (".", ","))
        if reading.missing is not None:
            errors.choice("value of missing", reading.missing, ("error", "skip"))
        if reading.dayfirst not in (None, True, False):
            raise InputError(f"dayfirst must be True or False, not {reading.dayfirst!r}.")
        return reading


class TimeSeries(NamedTuple):
    """The ``values`` and ``units`` of the series that were found, with NaN for gaps. ``titles`` has all columns."""

    times: Array
    time_units: str | None
    values: dict[str, Array]
    units: dict[str, str]
    titles: list[str]


def read_columns(
    data: Any, names: Sequence[str], held: Collection[str], reading: Reading, model_time_units: str
) -> TimeSeries:
    """Those of the named series that the data have. Times may repeat. The ``held`` ones keep their value in a gap."""
    with _naming(data):
        table = _table(data, Request(names, reading.time, reading.where), reading)
        # A model may count its time in anything, such as samples.
        if table.clock().units == model_time_units:
            table.time_units = table.time_units or model_time_units
        return _series(table, reading, held, repeats=True)


def read_column(path: str | os.PathLike[str], name: str | None, reading: Reading) -> TimeSeries:
    """One series of a file, or its only one, at times that increase."""
    with _naming(path):
        table = _table(Path(path), Request([] if name is None else [name], reading.time, reading.where), reading)
        if name is not None and not table.wanted:
            raise errors.unknown("column", name, [*table.titles, *table.unread])
        if len(table.wanted) != 1:
            raise InputError(f"name the column to read. There are: {errors.listing([*table.titles, *table.unread])}.")
        return _single(table, reading)


def read_variable(path: str | os.PathLike[str], name: str, reading: Reading) -> TimeSeries:
    """One variable of a NetCDF file, along its own coordinate."""
    with _naming(path):
        with datasets.open_netcdf(path) as dataset:
            errors.choice("variable", name, [str(title) for title in dataset.data_vars])
            table = datasets.array_table(dataset[name], Request())
        return _single(table, reading)


def read_array(array: Any, reading: Reading) -> TimeSeries:
    """A DataArray along its coordinate, or a Series along its index."""
    with _naming(None):
        return _single(datasets.array_table(array, Request()), reading)


@contextlib.contextmanager
def _naming(data: Any) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        source = f"read {data}" if isinstance(data, str | os.PathLike) else "use the data"
        raise InputError(f"Cannot {source}: {error}") from None


def _table(data: Any, request: Request, reading: Reading) -> Table:
    is_path = isinstance(data, str | os.PathLike)
    if is_path and not datasets.is_netcdf(data):
        return read_table(Path(data).expanduser(), request, reading.sheet, reading.encoding)
    if reading.sheet is not None or reading.encoding is not None:
        raise InputError("sheet= and encoding= are for workbooks and text files only.")
    if is_path:
        with datasets.open_netcdf(data) as dataset:
            return datasets.dataset_table(dataset, request)
    if isinstance(data, xr.Dataset):
        return datasets.dataset_table(data, request)
    if isinstance(data, pd.DataFrame | Mapping):
        return frame_table(data, request)
    raise InputError(f"it must be a run, a Dataset, a DataFrame or the path of a file, not {type(data).__name__}.")


def _single(table: Table, reading: Reading) -> TimeSeries:
    """The table's one series, without its gaps."""
    series = _series(table, reading, table.wanted, repeats=False)
    [(name, values)] = series.values.items()
    known = pd.notna(values)
    if not known.any():
        raise InputError(f"the column {name!r} has no numbers.")
    return series._replace(times=series.times[known], values={name: values[known]})


def _series(table: Table, reading: Reading, held: Collection[str], repeats: bool) -> TimeSeries:
    columns = {name: table.column(index) for name, index in table.wanted.items()}
    numeric = [column.cells for column in columns.values()]
    if has_numeric_times(table, reading.start):
        numeric.append(table.clock().cells)
    texts = [cells for cells in numeric if is_text(cells)]
    decimal = reading.decimal or (decimal_mark(pd.concat(texts), table.delimiter or ",") if texts else ".")
    times = read_times(table, reading.start, reading.dayfirst, reading.timezone, decimal, reading.time_units, repeats)
    rows = times.elapsed.index
    values = {}
    for name, column in columns.items():
        timed = column._replace(cells=column.cells[column.cells.index.isin(rows)])
        values[name] = read_values(timed, decimal, reading.missing, name in held).loc[rows].to_numpy(float)
    units = {name: column.units for name, column in columns.items()}
    return TimeSeries(times.elapsed.to_numpy(float), times.units, values, units, [*table.titles, *table.unread])


def read_netcdf(path: PathLike) -> xr.Dataset:
    """A local file, read into memory and closed."""
    try:
        with open_netcdf(path, whole=True) as dataset:
            return dataset.load()
    except InputError as error:
        raise InputError(f"Cannot read {path}: {error}") from None
