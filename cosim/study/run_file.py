"""Reading single variables of a stored run, from any thread."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from ..base.netcdf import opened_netcdf

# Text, in the form that tells xarray so when it saves an array that it has not seen.
TEXT = np.dtype(object, metadata={"element_type": str})


class RunFile:
    """xarray would decode every variable of a run to give one, which takes several times as long."""

    def __init__(self, file: Any) -> None:
        self._file, self._read = file, dict[str, Array]()
        self.names: list[str] = list(file.variables)

    def __contains__(self, name: str) -> bool:
        return name in self._file.variables

    def __getitem__(self, name: str) -> Array:
        if name not in self._read:
            self._read[name] = np.asarray(self._file.variables[name][...], self.dtype(name))
        return self._read[name]

    def dims(self, name: str) -> tuple[str, ...]:
        return self._file.variables[name].dimensions

    def dtype(self, name: str) -> np.dtype:
        variable = self._file.variables[name]
        if variable.dtype is str:
            return TEXT
        return np.dtype(bool) if variable.dtype == np.int8 and "dtype" in variable.ncattrs() else variable.dtype

    def labels(self, dim: str) -> Array:
        return self[dim] if dim in self else np.arange(len(self._file.dimensions[dim]))

    def attrs(self, name: str | None = None) -> dict[str, Any]:
        """Those of a variable, or else of the run."""
        owner = self._file if name is None else self._file.variables[name]
        return {
            key: owner.getncattr(key) for key in owner.ncattrs() if key not in ("_FillValue", "coordinates", "dtype")
        }


@contextlib.contextmanager
def open_run(path: str) -> Iterator[RunFile]:
    """HDF5 is not safe across threads. With xarray's own lock, a study can be saved while it is being read."""
    from xarray.backends.locks import HDF5_LOCK

    try:
        with HDF5_LOCK, opened_netcdf(path) as file:
            file.set_auto_maskandscale(False)
            yield RunFile(file)
    except (OSError, RuntimeError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}.") from None
