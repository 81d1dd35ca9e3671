"""NetCDF files, Datasets and DataArrays as tables, by the CF conventions. Only what is asked for is loaded."""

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
from .columns import Request, Table
from .frames import typed_table

_MARKS = (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")
# A longer dimension is that of a field, and not a list of series.
_MOST_LABELS = 100_000


def is_netcdf(path: str | os.PathLike[str]) -> bool:
    file = Path(path).expanduser()
    with contextlib.suppress(OSError):
        if file.is_file():
            with file.open("rb") as stream:
                return stream.read(4) in _MARKS
    return False


@contextlib.contextmanager
def open_netcdf(path: str | os.PathLike[str], whole: bool = False) -> Iterator[xr.Dataset]:
    """A local file, whose variables are read when they are used. Errors do not name the path.

    Dates are decoded only for a caller that wants the ``whole`` file, since any variable's may be undecodable.
    """
    file = Path(path).expanduser()
    if not file.is_file():
        raise InputError("it is a folder." if file.is_dir() else "there is no such file.")
    try:
        with opened_netcdf(file) as opened:
            # xarray reads the coordinates at once.
            if not whole:
                sizes = [variable.size for name, variable in opened.variables.items() if name in opened.dimensions]
                limits.TABLE_CELLS.check(sum(sizes), "its coordinates have")
            store = xr.backends.NetCDF4DataStore(opened)
            # What xarray warns of may be in any variable, needed or not.
            with warnings.catch_warnings(action="ignore"):
                dataset = xr.open_dataset(store, engine="store", decode_times=whole, decode_timedelta=False)
            yield dataset
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"it is not a NetCDF file, or it is damaged ({reason}).") from None


def array_table(array: Any, request: Request) -> Table:
    """The table of a DataArray along one coordinate, or of a Series."""
    name = "values" if getattr(array, "name", None) is None else str(array.name)
    if isinstance(array, pd.Series) and array.index.nlevels == 1:
        titles = ["index" if array.index.name in (None, name) else str(array.index.name), name]
        table = typed_table(titles, [array.index, array], ["", ""], request._replace(names=[name], time=titles[0]))
    else:
        if isinstance(array, xr.DataArray) and sum(size > 1 for size in array.shape) == 1:
            array = array.squeeze(drop=True)
        if not (isinstance(array, xr.DataArray) and array.ndim == 1 and array.dims[0] in array.coords):
            found = f"one with the dimensions {array.dims}" if isinstance(array, xr.DataArray) else type(array).__name__
            raise InputError(
                f"a signal needs a DataArray along one time coordinate, not {found}. Select the others first."
            )
        name = "values" if name == array.dims[0] else name
        table = _table(array[array.dims[0]], [name], [array.variable], request._replace(names=[name]))
    table.units[1] = str(array.attrs.get("units", ""))
    return table


def dataset_table(dataset: xr.Dataset, request: Request) -> Table:
    """A column for each variable along the time. A second dimension gives one for each label, or else ``name[i]``."""
    clock = dataset[_clock_name(dataset, request)]
    along = clock.dims[0]
    titles: list[str] = []
    sources: list[tuple[xr.Variable, dict[Any, int]]] = []
    for name, array in dataset.data_vars.items():
        if name == clock.name or not array.ndim:
            continue
        others = [dim for dim in array.dims if dim != along]
        if along in array.dims and len(others) == 1 and array.sizes[others[0]] <= _MOST_LABELS:
            for i, label in enumerate(array[others[0]].to_numpy().tolist()):
                titles.append(label if isinstance(label, str) else f"{name}[{i}]")
                sources.append((array.variable, {others[0]: i}))
        elif along in array.dims and array.size == clock.size:
            titles.append(str(name))
            sources.append((array.variable, dict.fromkeys(others, 0)))
        elif name in request.names or (along in array.dims and _has_label(array, request)):
            raise InputError(
                f"{name!r} has the dimensions {array.dims}, and the times have {along!r}. Select one experiment first."
            )
    asked = [*request.names, *map(str, errors.mapping("where", request.where))]
    read = sorted(set(column_titles.places(titles, asked).values()))
    variables = [sources[i][0].isel(sources[i][1]) for i in read]
    table = _table(clock, [titles[i] for i in read], variables, request)
    table.unread = [title for title in titles if title not in table.titles]
    return table


def _has_label(array: xr.DataArray, request: Request) -> bool:
    return any(index.dtype.kind == "O" and index.isin(request.names).any() for index in array.indexes.values())


def _clock_name(dataset: xr.Dataset, request: Request) -> str:
    axes = [str(name) for name, variable in dataset.variables.items() if variable.ndim == 1]
    if request.time is not None:
        errors.choice("coordinate", request.time, axes)
        return str(request.time)
    named = [axes[i] for i in column_titles.named_clock(axes, request.names)]
    used = {dim for name in request.names if name in dataset for dim in dataset[name].dims}
    indexes = [str(name) for name in dataset.indexes if name in used or not used]
    # Weather services call the temperature t, beside a coordinate such as valid_time.
    if named == ["t"] and "t" in dataset.data_vars:
        named = [name for name in indexes if column_titles.is_time_like(name)][:1] or named
    if named and column_titles.is_usual_clock(named[-1]):
        return named[-1]
    if len(indexes) != 1 and not named:
        raise InputError("the Dataset needs a coordinate called time. Name another with time=.")
    return indexes[0] if len(indexes) == 1 else named[-1]


def _table(clock: xr.DataArray, titles: list[str], variables: list[xr.Variable], request: Request) -> Table:
    limits.TABLE_CELLS.check(clock.size * (1 + len(variables)), "the series have")
    written = str(clock.attrs.get("units") or clock.encoding.get("units") or "")
    dated = " since " in written
    times = _dates(clock, written) if dated and clock.dtype.kind in "iuf" else _values(clock.variable)
    # CF times are in UTC. Where the file is written in another zone, a start without one could mean either.
    shifted = dated and re.search(r":[\d.]+ ?[-+]0*:?0*[1-9][\d:]*$", written)
    if shifted and times.dtype.kind == "M":
        times = pd.DatetimeIndex(times, tz="UTC")
    units = ["", *(str(variable.attrs.get("units", "")) for variable in variables)]
    columns = [times, *map(_values, variables)]
    table = typed_table([str(clock.name), *titles], columns, units, request._replace(time=str(clock.name)))
    table.time_units = None if dated else time_unit_in(written) or written or None
    table.timezone = "UTC" if dated and not shifted else None
    return table


def _dates(clock: xr.DataArray, written: str) -> Any:
    counts = _values(clock.variable)
    if not np.isfinite(counts).all():
        raise InputError(f"the time of row {np.isfinite(counts).argmin()} is missing.")
    attributes = {"units": written, "calendar": clock.attrs.get("calendar", "standard")}
    try:
        # xarray warns when it turns to the dates of cftime, which serve as well here.
        with warnings.catch_warnings(action="ignore"):
            return xr.decode_cf(xr.Dataset({"dates": ("row", counts, attributes)})).dates.to_numpy()
    except (ValueError, OverflowError):
        raise InputError(
            f"the times are in {written!r}, which gives no dates in the calendar {attributes['calendar']!r}."
        ) from None


def _values(variable: xr.Variable) -> Any:
    """With NaN for all that the conventions call missing. xarray itself knows only a declared fill value."""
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
    for name, sides in (("valid_range", (np.less, np.greater)), ("valid_min", [np.less]), ("valid_max", [np.greater])):
        bounds = np.ravel(variable.attrs.get(name, []))
        if bounds.dtype.kind == "i" and str(storage.get("_Unsigned")).lower() == "true":
            bounds = bounds.view(f"u{bounds.itemsize}")
        if bounds.dtype.kind in "iuf":
            # Bounds are packed as the values are, unless their type shows otherwise.
            compared = values if bounds.dtype.kind == "f" and stored.kind != "f" else packed
            for beyond, bound in zip(sides, bounds.astype(stored) if stored.kind == "f" else bounds):
                invalid |= beyond(compared, bound)
    # Arithmetic on a DataArray drops its encoding, but keeps a range that no longer applies, as from kelvin to Celsius.
    if "dtype" in variable.encoding or 2 * invalid.sum() <= len(values):
        missing |= invalid
    return np.where(missing, np.nan, values) if missing.any() else values
