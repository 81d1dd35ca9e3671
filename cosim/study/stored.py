"""Reading a result back: a file, or the summary of the runs that a study's folder holds so far."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import xarray as xr

from ..base.errors import InputError
from ..results import files
from .listing import listed_cases
from .manifest import MANIFEST
from .table import case_row, summarise


def load(path: files.PathLike) -> xr.Dataset:
    """Read a file that cosim wrote into memory, or summarise the folder of a sweep.

    Parameters
    ----------
    path
        A NetCDF file, or the ``out`` of a sweep or a margin search, which may be unfinished or still running.

    Returns
    -------
    xarray.Dataset
        For a folder, what `sweep` returns, from the runs that are stored now. A case without one has NaN metrics and
        the status ``"missing"``. Metrics that were given to `sweep`, and not to the scenario, are not there.

    Raises
    ------
    InputError
        If the file is damaged, is not cosim's, or is from a newer version.

    Examples
    --------
    >>> model = cosim.Model(states={"x": 0.0}, inputs={"u": 0.0}, ode=lambda v: {"x": v.u - v.x})
    >>> run = cosim.simulate(model, cosim.Schedule({"u": 1.0}, period=1), until=2, out="step.nc")
    >>> cosim.load("step.nc").identical(run)
    True
    """
    folder = Path(path).expanduser()
    if not (folder / MANIFEST).is_file():
        return files.load(path)
    cases = listed_cases(folder)
    columns = (cases[name].values.ravel().tolist() for name in ("file", "status", "message"))
    rows = [_row(folder, *case) for case in zip(*columns)]
    axes = {str(dim): cases[dim].values.tolist() for dim in cases["file"].dims}
    return summarise(rows, axes, cases.attrs | {"settings": json.loads(cases.attrs["settings"])}, "")


def _row(folder: Path, file: str, status: str, message: str) -> dict[str, Any]:
    if (folder / file).exists():
        try:
            return case_row(files.load(folder / file), {}) | {"file": file}
        except InputError as error:
            status = "missing"
            message = str(error)
    return case_row(message, {}) | {"status": status, "file": ""}
