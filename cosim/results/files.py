"""Writes files atomically, so that a failure never destroys an earlier one, and reads NetCDF results back."""

from __future__ import annotations

import contextlib
import os
import re
import shutil
import tempfile
import uuid
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..base.errors import InputError
from ..signals.series import PathLike, read_netcdf
from .schema import FORMAT_VERSION

# The pattern of the names of files that are still being written.
TEMPORARY = ".cosim-*.tmp"
_PLAIN_NAME = re.compile(r"[^\W_][\w .-]*")
# The attributes that tell xarray to convert a variable's values.
_ENCODING = ("coordinates", "dtype", "scale_factor", "add_offset", "missing_value", "bounds", "calendar")


def check_writable(path: PathLike) -> Path:
    """Return the path, or raise `InputError` if it cannot be written. Missing folders are made.

    This lets a caller find out before a long run, and not after it.
    """
    target = Path(path).expanduser()
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"Cannot write {target}: it is {'a folder' if target.is_dir() else 'not a regular file'}.")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"Cannot write {target}: it is read-only.")
        target.parent.mkdir(parents=True, exist_ok=True)
        probe = _temporary(target.resolve())
        probe.touch()
        probe.unlink()
    except OSError as error:
        reason = "part of its path is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"Cannot write {target}: {reason}.") from None
    return target


def write_atomically(path: Path, write: Callable[[Path], object]) -> None:
    """Call ``write`` with a temporary path, and then rename that file to ``path``.

    A reader sees the old file or the new one, never a part.
    """
    target = path.resolve()
    temporary = _temporary(target)
    try:
        write(temporary)
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except (OSError, RuntimeError) as error:
        # The NetCDF library reports a full disk as a RuntimeError that does not say so.
        full = target.parent.is_dir() and shutil.disk_usage(target.parent).free < 2**20
        reason = "the disk is full" if full else getattr(error, "strerror", None) or str(error)
        raise OSError(f"Cannot write {path}: {reason}. Any earlier file of that name is unchanged.") from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def save(dataset: xr.Dataset, path: PathLike) -> None:
    """Write a dataset as NetCDF-4. If that fails, an earlier file of that name is left as it was.

    Parameters
    ----------
    dataset : xarray.Dataset
        A run or any other result, or a selection from one.
    path : str or Path
        The file to write. Missing folders are made.

    Raises
    ------
    InputError
        If the path is a folder, is read-only or cannot be made.
    OSError
        If writing fails, as on a full disk.

    Examples
    --------
    >>> model = cosim.Model(states={"x": 0.0}, inputs={"u": 0.0}, ode=lambda v: {"x": v.u - v.x})
    >>> run = cosim.simulate(model, cosim.Schedule({"u": 1.0}, period=1), until=2)
    >>> cosim.save(run[["y", "u"]], "step.nc")
    >>> list(cosim.load("step.nc").data_vars)
    ['y', 'u']
    """
    write_atomically(check_writable(path), lambda file: _write_netcdf(dataset, file))


def is_plain(dataset: xr.Dataset) -> bool:
    """Return whether a dataset is in memory and NetCDF can hold it as it is, with no conversion. A run is."""

    def is_name(name: object) -> bool:
        return isinstance(name, str) and _PLAIN_NAME.fullmatch(name) is not None

    def are_plain(attrs: Mapping[Any, Any]) -> bool:
        return all(
            is_name(name) and name not in _ENCODING and type(value) in (str, int, float, np.int64, np.float64)
            for name, value in attrs.items()
        )

    def holds_plain_values(variable: xr.Variable) -> bool:
        if not isinstance(variable.data, np.ndarray):
            return False
        if variable.dtype == object:
            return variable.size > 0 and all(type(item) is str for item in variable.values.flat)
        return variable.dtype.kind == "U" or variable.dtype in (np.float64, np.int64, bool)

    return (
        are_plain(dataset.attrs)
        and all(is_name(name) for name in (*dataset.variables, *dataset.dims))
        # The attribute "coordinates" separates names by spaces.
        and not any(" " in str(name) for name in dataset.coords if name not in dataset.dims)
        and all(are_plain(item.attrs) and holds_plain_values(item) for item in dataset.variables.values())
    )


def _write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    """Write the file that xarray's ``to_netcdf`` would.

    xarray writes each variable as soon as it has defined it, and the NetCDF library then goes over all definitions
    again. For a short run, that takes longer than the simulation. So a plain dataset is defined whole first.
    """
    import netCDF4
    from xarray.backends.locks import HDF5_LOCK

    variables = {str(name): variable for name, variable in dataset.variables.items()}
    if dataset.encoding or any(variable.encoding for variable in variables.values()) or not is_plain(dataset):
        dataset.to_netcdf(path, engine="netcdf4")
        return
    # By the CF conventions, a variable names the coordinates that go with it, other than those of its dimensions.
    auxiliary = {str(name): set(variables[str(name)].dims) for name in dataset.coords if name not in dataset.dims}
    unnamed = set(auxiliary)
    with HDF5_LOCK, netCDF4.Dataset(path, "w") as file:
        for dim in dict.fromkeys(dim for variable in variables.values() for dim in variable.dims):
            file.createDimension(str(dim), dataset.sizes[dim])
        for name, variable in variables.items():
            kind = variable.dtype.kind
            dtype: Any = {"f": "f8", "i": "i8", "b": "i1"}.get(kind, str)
            attrs = dict(variable.attrs)
            coordinates = sorted(other for other, dims in auxiliary.items() if dims.issubset(variable.dims))
            if coordinates and name not in auxiliary and name not in dataset.dims:
                attrs["coordinates"] = " ".join(coordinates)
                unnamed.difference_update(coordinates)
            if kind == "b":
                attrs["dtype"] = "bool"
            fill_value = np.nan if kind == "f" else None
            file.createVariable(name, dtype, tuple(map(str, variable.dims)), fill_value=fill_value).setncatts(attrs)
        file.setncatts(dataset.attrs | ({"coordinates": " ".join(sorted(unnamed))} if unnamed else {}))
        file.set_auto_maskandscale(False)
        for name, variable in variables.items():
            if variable.size:
                file.variables[name][...] = variable.values.astype(
                    object if variable.dtype.kind == "U" else variable.dtype
                )


def load(path: PathLike) -> xr.Dataset:
    """Read a file that cosim wrote into memory, and check that this version understands it."""
    dataset = read_netcdf(path)
    version = dataset.attrs.get("format_version")
    if not str(version).isdigit():
        raise InputError(f"{path} is NetCDF, but was not written by cosim: it has no format_version.")
    if int(str(version)) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this cosim reads up to {FORMAT_VERSION}. "
            "Upgrade cosim-mpc, or open the file with xarray.open_dataset."
        )
    return dataset


def check_attribute(name: str, value: str | float) -> None:
    """Refuse an attribute that would not come back from a file. NetCDF, HDF5 and xarray each reserve some names."""
    dataset = xr.Dataset(attrs={name: value})
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        file = Path(folder, "attribute.nc")
        try:
            dataset.to_netcdf(file, engine="netcdf4")
            survives = read_netcdf(file).identical(dataset)
        except (AttributeError, TypeError, ValueError):
            survives = False
    if not survives:
        raise InputError(
            f"A NetCDF file cannot hold the attribute {name!r}: its name is reserved or too long, or its text has a "
            "character that cannot be stored. Give it a name such as site or test_id, and plain text."
        )


def _temporary(target: Path) -> Path:
    return target.with_name(TEMPORARY.replace("*", uuid.uuid4().hex[:12]))
