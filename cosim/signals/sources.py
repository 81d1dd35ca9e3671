"""Paths, and whole NetCDF files such as the library's own."""

from __future__ import annotations

import os

import xarray as xr

from ..base.errors import InputError
from .tables.datasets import open_netcdf

PathLike = str | os.PathLike[str]


def read_netcdf(path: PathLike) -> xr.Dataset:
    """A local file, read into memory and closed."""
    try:
        with open_netcdf(path, whole=True) as dataset:
            return dataset.load()
    except InputError as error:
        raise InputError(f"Cannot read {path}: {error}") from None
