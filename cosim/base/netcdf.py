"""Opens a NetCDF file for reading, safely even if the same process has it open elsewhere."""

from __future__ import annotations

import contextlib
import mmap
import os
from collections.abc import Iterator
from typing import Any

_HDF5_SIGNATURE = b"\x89HDF"


@contextlib.contextmanager
def opened_netcdf(path: str | os.PathLike[str]) -> Iterator[Any]:
    """Yield the file as a ``netCDF4.Dataset``, whose variables are read when they are used.

    NetCDF-4 files are read by the HDF5 library, which shares its state among all handles to one file. If the file holds
    variable-length text, closing one handle frees memory that the others still use, and the process may crash. So HDF5
    is given a memory map of the file, which it takes for a separate file.
    """
    import netCDF4

    with contextlib.ExitStack() as stack:
        file = stack.enter_context(open(path, "rb"))
        image = None
        if file.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE:
            # The map is released with its last reference. It cannot be closed here, since netCDF4 keeps a reference to
            # it if opening fails. A file that is too large to map is opened by its path.
            with contextlib.suppress(OSError):
                image = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
        yield stack.enter_context(netCDF4.Dataset(os.path.abspath(path), memory=image, keepweakref=True))
