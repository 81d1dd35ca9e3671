"""Makes a `DataTable` of a NetCDF file, a Dataset or a DataArray. Only the requested variables are loaded.

Times and missing values follow the Climate and Forecast (CF) conventions. There, a date is stored as a number with
units such as "hours since 2026-01-01", and values may be *packed* into integers by a scale factor and an offset.
"""

from __future__ import annotations

import contextlib
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...base import errors, limits
from ...base.errors import InputError
from ...base.netcdf import opened_netcdf
from ...base.units import time_unit_in
from . import titles as column_titles
from .cells import may_number_rows
from .columns import DataTable, ReadOptions, could_be_time
from .frames import are_date_and_time_of_day, typed_table

_NETCDF_SIGNATURES = (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")
# A second dimension that is longer than this is a spatial grid, and not a list of series.
_MAX_LABELS = 100_000


def is_netcdf(path: str | os.PathLike[str]) -> bool:
    """Whether a file begins as a NetCDF file does, whatever its name."""
    file = Path(path).expanduser()
    with contextlib.suppress(OSError):
        if file.is_file():
            with file.open("rb") as stream:
                return stream.read(4) in _NETCDF_SIGNATURES
    return False


@contextlib.contextmanager
def open_netcdf(path: str | os.PathLike[str], whole: bool = False) -> Iterator[xr.Dataset]:
    """Opens a local file, whose variables are read when they are used. The caller adds the path to any error.

    Dates are decoded only for a caller that wants the ``whole`` file. Otherwise, one variable with invalid dates would
    keep the others from being read.
    """
    file = Path(path).expanduser()
    if not file.is_file():
        raise InputError("it is a folder." if file.is_dir() else "there is no such file.")
    try:
        with opened_netcdf(file) as opened:
            # xarray loads all coordinates on opening, so their size is checked first.
            if not whole:
                sizes = [variable.size for name, variable in opened.variables.items() if name in opened.dimensions]
                limits.TABLE_CELLS.check(sum(sizes), "its coordinates have")
            store = xr.backends.NetCDF4DataStore(opened)
            # xarray's warnings may be about variables that are not needed.
            with warnings.catch_warnings(action="ignore"):
                dataset = xr.open_dataset(store, engine="store", decode_times=whole, decode_timedelta=False)
            yield dataset
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"it is not a NetCDF file, or it is damaged ({reason}).") from None


def variable_table(dataset: xr.Dataset, name: str, options: ReadOptions) -> DataTable:
    """The table of one variable. Any other variable along the same dimension may hold its times."""
    errors.choice("variable", name, [str(title) for title in dataset.data_vars])
    others = [title for title, array in dataset.data_vars.items() if array.ndim == 1 and title != name]
    return array_table(dataset.set_coords(others)[name], options)


def array_table(array: Any, options: ReadOptions) -> DataTable:
    """The table of a DataArray along one dimension, or of a Series."""
    name = "values" if getattr(array, "name", None) is None else str(array.name)
    if isinstance(array, pd.Series) and array.index.nlevels == 1:
        titles = ["index" if array.index.name in (None, name) else str(array.index.name), name]
        table = typed_table(titles, [array.index, array], ["", ""], ReadOptions([name], options.time or titles[0]))
    else:
        if isinstance(array, xr.DataArray) and sum(size > 1 for size in array.shape) == 1:
            array = array.squeeze(drop=True)
        if not (isinstance(array, xr.DataArray) and array.ndim == 1):
            found = f"one with the dimensions {array.dims}" if isinstance(array, xr.DataArray) else type(array).__name__
            raise InputError(
                f"a signal needs a DataArray along one time coordinate, not {found}. Select the others first."
            )
        coordinates = array.coords.to_dataset()
        dimension = str(array.dims[0])
        if options.time is None and dimension in coordinates and not _numbers_the_rows(coordinates[dimension]):
            times = [dimension]
        else:
            times = _time_names(coordinates, options)
        name = "values" if name in times else name
        table = _table(coordinates, times, [name], [array.variable], ReadOptions([name]))
    table.units[-1] = str(array.attrs.get("units", ""))
    return table


def dataset_table(dataset: xr.Dataset, options: ReadOptions) -> DataTable:
    """The table of a Dataset, with a column for each requested variable along the time.

    A variable with a second dimension offers a column for each entry. Its title is the entry's label if that is text,
    and ``name[i]`` otherwise.
    """
    times = _time_names(dataset, options)
    time = dataset[times[0]]
    time_dimension = time.dims[0]
    titles: list[str] = []
    # For each title, its variable and the indices that select the series from it.
    sources: list[tuple[xr.Variable, dict[Any, int]]] = []
    for name, array in dataset.data_vars.items():
        if name in times or not array.ndim:
            continue
        others = [dim for dim in array.dims if dim != time_dimension]
        if time_dimension in array.dims and len(others) == 1 and array.sizes[others[0]] <= _MAX_LABELS:
            for i, label in enumerate(array[others[0]].to_numpy().tolist()):
                titles.append(label if isinstance(label, str) else f"{name}[{i}]")
                sources.append((array.variable, {others[0]: i}))
        elif time_dimension in array.dims and array.size == time.size:
            titles.append(str(name))
            sources.append((array.variable, dict.fromkeys(others, 0)))
        elif name in options.names or (time_dimension in array.dims and _has_label(array, options)):
            raise InputError(
                f"{name!r} has the dimensions {array.dims}, and the times have {time_dimension!r}. "
                "Select one experiment first."
            )
    asked = [*options.names, *options.where_titles()]
    read = sorted(set(column_titles.places(titles, asked).values()))
    variables = [sources[i][0].isel(sources[i][1]) for i in read]
    table = _table(dataset, times, [titles[i] for i in read], variables, options)
    table.unread = [title for title in titles if title not in table.titles]
    return table


def _has_label(array: xr.DataArray, options: ReadOptions) -> bool:
    """Whether a requested name is among the text labels of one of the array's dimensions."""
    return any(index.dtype.kind == "O" and index.isin(options.names).any() for index in array.indexes.values())


def _time_names(dataset: xr.Dataset, options: ReadOptions) -> list[str]:
    """The variable that holds the times, or the two that hold the date and the time of day.

    It is the one given, one with a usual title, or the requested series' only index unless that numbers the rows.
    """
    axes = [str(name) for name, variable in dataset.variables.items() if variable.ndim == 1]
    given = options.time_titles()
    if given:
        for name in given:
            errors.choice("coordinate", name, axes)
        if len({dataset[name].dims for name in given}) > 1:
            raise InputError(f"the parts of the time, {errors.listing(given)}, lie along different dimensions.")
        return given
    named = [axes[i] for i in column_titles.named_time_columns(axes, options.names)]
    if len(named) == 2 and dataset[named[0]].dims == dataset[named[1]].dims and dataset[named[0]].size:
        dates, clocks = (dataset[name] for name in named)
        if clocks.dtype.kind in "OU" and are_date_and_time_of_day(pd.Series(_times(dates)), pd.Series(_times(clocks))):
            return named
    used = {dim for name in options.names if name in dataset for dim in dataset[name].dims}
    indexes = [str(name) for name in dataset.indexes if name in used or not used]
    # Weather services call the temperature t, beside a coordinate such as valid_time.
    if named == ["t"] and "t" in dataset.data_vars:
        named = [name for name in indexes if column_titles.is_time_like(name)][:1] or named
    if named and column_titles.is_usual_time_title(named[-1]):
        return named[-1:]
    along = [name for name in axes if name not in options.names and (not used or dataset[name].dims[0] in used)]
    named = named or [name for name in along if column_titles.is_only_time(name)][:1]
    if len(indexes) == 1:
        index = dataset[indexes[0]]
        is_anonymous = column_titles.ROW_NUMBER.fullmatch(column_titles.words(indexes[0]))
        if not (named and is_anonymous and _numbers_the_rows(index) and dataset[named[-1]].dims == index.dims):
            return indexes
    if not named:
        raise InputError(
            f"it needs a coordinate called time. There are: {errors.listing(axes) or 'none'}. Name one with time=."
        )
    return named[-1:]


def _numbers_the_rows(index: xr.DataArray) -> bool:
    """Whether a coordinate is whole numbers, with nothing in its name or its units to say that they are times."""
    is_time = column_titles.is_time_like(str(index.name)) or _units(index)
    return not is_time and index.dtype.kind in "iuf" and may_number_rows(pd.Series(index.to_numpy()))


def _units(array: xr.DataArray) -> str:
    return str(array.attrs.get("units") or array.encoding.get("units") or "")


def _times(time: xr.DataArray) -> Any:
    """The values of a variable of times, as dates if its units say so."""
    is_encoded = " since " in _units(time) and time.dtype.kind in "iuf"
    return _dates(time, _units(time)) if is_encoded else _masked_values(time.variable)


def _table(
    dataset: xr.Dataset, time_names: list[str], titles: list[str], variables: list[xr.Variable], options: ReadOptions
) -> DataTable:
    """The table of some variables, along the times that the Dataset has under ``time_names``."""
    time = dataset[time_names[0]]
    limits.TABLE_CELLS.check(time.size * (1 + len(variables)), "the series have")
    time_units = _units(time)
    has_dates = " since " in time_units
    times = _times(time)
    # CF dates are in UTC, and so is a start= without a zone. But if the units end in a nonzero offset, such a start
    # could mean either zone. The times are then marked as UTC one by one, which makes start= need a zone of its own.
    has_offset = has_dates and re.search(r":[\d.]+ ?[-+]0*:?0*[1-9][\d:]*$", time_units)
    if has_offset and times.dtype.kind == "M":
        times = pd.DatetimeIndex(times, tz="UTC")
    units = [""] * len(time_names) + [str(variable.attrs.get("units", "")) for variable in variables]
    columns = [times, *(_times(dataset[name]) for name in time_names[1:]), *map(_masked_values, variables)]
    table = typed_table([*time_names, *titles], columns, units, options._replace(time=time_names))
    for name, other in dataset.variables.items():
        if other.dims == time.dims and name not in table.titles:
            first = other[0].to_numpy().item() if other.dtype.kind in "OU" else None
            has_dates_too = other.dtype.kind == "M" or " since " in str(other.attrs.get("units"))
            if has_dates_too or could_be_time(str(name), first):
                table.unread_times.append(str(name))
    table.time_units = None if has_dates else time_unit_in(time_units) or time_units or None
    table.timezone = "UTC" if has_dates and not has_offset else None
    return table


def _dates(time: xr.DataArray, time_units: str) -> Any:
    """The dates that numbers with units such as "hours since 2026-01-01" stand for."""
    counts = _masked_values(time.variable)
    if not np.isfinite(counts).all():
        raise InputError(f"the time of row {np.isfinite(counts).argmin()} is missing.")
    attributes = {"units": time_units, "calendar": time.attrs.get("calendar", "standard")}
    try:
        # xarray warns when it turns to the dates of cftime, which serve as well here.
        with warnings.catch_warnings(action="ignore"):
            return xr.decode_cf(xr.Dataset({"dates": ("row", counts, attributes)})).dates.to_numpy()
    except (ValueError, OverflowError):
        raise InputError(
            f"the times are in {time_units!r}, which gives no dates in the calendar {attributes['calendar']!r}."
        ) from None


def _masked_values(variable: xr.Variable) -> Any:
    """A variable's unpacked values, with NaN for all that the conventions call missing.

    xarray itself masks only a declared fill value. This adds NetCDF's default fill value, and values outside the valid
    range.
    """
    from netCDF4 import default_fillvals

    if variable.dtype.kind not in "iuf":
        return variable.data if isinstance(variable.dtype, pd.DatetimeTZDtype) else variable.to_numpy()
    # A Dataset may have been opened without decoding.
    alone = xr.Dataset({"series": xr.Variable("row", variable.to_numpy(), variable.attrs)})
    decoded = xr.decode_cf(alone, decode_times=False, decode_timedelta=False, decode_coords=False).series
    values = decoded.to_numpy()
    storage = decoded.encoding | variable.encoding
    stored = np.dtype(storage.get("dtype", values.dtype))
    packed = (values.astype(float) - storage.get("add_offset", 0)) / storage.get("scale_factor", 1)
    packed = np.rint(packed) if stored.kind in "iu" else packed

    missing = np.zeros(len(values), bool)
    # Bytes have no default fill value, since all their values may be needed.
    if storage.get("_FillValue") is None and stored.itemsize > 1 and stored.str[1:] in default_fillvals:
        fill = default_fillvals[stored.str[1:]]
        missing |= np.isclose(packed, fill, rtol=1e-6 if stored.kind == "f" else 0, atol=0)
    invalid = np.zeros(len(values), bool)
    comparisons: dict[str, list[np.ufunc]] = {
        "valid_range": [np.less, np.greater],
        "valid_min": [np.less],
        "valid_max": [np.greater],
    }
    for name, sides in comparisons.items():
        bounds = np.ravel(variable.attrs.get(name, []))
        if bounds.dtype.kind == "i" and str(storage.get("_Unsigned")).lower() == "true":
            bounds = bounds.view(f"u{bounds.itemsize}")
        if bounds.dtype.kind in "iuf":
            # Bounds are packed as the values are, unless their type shows otherwise.
            compared = values if bounds.dtype.kind == "f" and stored.kind != "f" else packed
            for beyond, bound in zip(sides, bounds.astype(stored) if stored.kind == "f" else bounds):
                invalid |= beyond(compared, bound)
    # Arithmetic on a DataArray, as from kelvin to Celsius, drops its encoding but keeps a range that no longer applies.
    # So without an encoding, a range that excludes most values is ignored.
    if "dtype" in variable.encoding or 2 * invalid.sum() <= len(values):
        missing |= invalid
    return np.where(missing, np.nan, values) if missing.any() else values
