"""Reads a result back: a single file, or the summary of the runs that a study's folder holds so far.

For a folder, `listed_cases` lists the cases that it should hold, and `load` adds the metrics of those that have a run.
"""

from __future__ import annotations

import contextlib
import itertools
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...base.arrays import Array
from ...base.errors import InputError
from ...results import files
from ...results.recorder import storable, text
from ...results.schema import FORMAT_VERSION
from ..cases import coordinate
from ..folder.index import read_entry
from ..folder.manifest import MANIFEST, MARGIN, SUMMARY, TUNING, read_manifest, run_file
from ..table import case_row, indexed_row, summarise
from .run_file import RunFile, open_run


def load(path: files.PathLike) -> xr.Dataset:
    """Read a file that cosim wrote into memory, or summarise the folder of a sweep.

    Parameters
    ----------
    path : str or Path
        A NetCDF file, or the ``out`` of a sweep or a margin search, which may be unfinished or still running.
        For the ``out`` of a tuning, the result is its ``tuning.nc``.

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
    if _checked_manifest(folder).get("tuning"):
        if not (folder / TUNING).is_file():
            raise InputError(f"The tuning in {folder} has no result yet. If it is not running, run it again to go on.")
        return files.load(folder / TUNING)
    cases = listed_cases(folder)
    columns = (cases[name].values.ravel().tolist() for name in ("file", "status", "message"))
    rows = [_row(folder, *case) for case in zip(*columns)]
    axes = {str(dim): cases[dim].values.tolist() for dim in cases["file"].dims}
    return summarise(rows, axes, cases.attrs | {"settings": json.loads(cases.attrs["settings"])}, "")


def _row(folder: Path, file: str, status: str, message: str) -> dict[str, Any]:
    """Return a case's row of the summary. ``status`` and ``message`` apply if it has no run file."""
    entry = read_entry(folder / file)
    if entry is not None:
        return indexed_row(entry) | {"file": file}
    if (folder / file).exists():
        try:
            return case_row(files.load(folder / file)) | {"file": file}
        except InputError as error:
            status = "missing"
            message = str(error)
    return case_row(message) | {"status": status, "file": ""}


def listed_cases(folder: Path) -> xr.Dataset:
    """Return ``file``, ``status`` and ``message`` over the swept settings and ``seed``, without opening any run.

    The cases come from ``study.json``. Each is "missing", unless a stored summary has the error that left it without a
    run. That summary may be out of date or absent. It is also used for the labels of the coordinates, since
    ``study.json`` does not tell 1 from 1.0.
    """
    study = _checked_manifest(folder)
    if study.get("tuning"):
        raise InputError(
            f"{folder} holds a tuning, whose runs form no grid. cosim.load the folder, "
            "and then any run that its variable 'file' names."
        )
    axes = study["grid"] | {"seed": study["seeds"]}
    names = [run_file(dict(zip(axes, values)), seed) for *values, seed in itertools.product(*axes.values())]
    shape = [len(values) for values in axes.values()]
    coordinates = {name: xr.Variable(name, coordinate(values)) for name, values in axes.items()}
    causes = np.full(shape, "", object)
    for name in (SUMMARY, MARGIN):
        with contextlib.suppress(InputError), open_run(str(folder / name)) as summary:
            if "message" in summary and "file" in summary and set(summary.dims("message")) == set(axes):
                coordinates = {dim: _labels_as_in_summary(summary, axes[dim], coordinates[dim]) for dim in axes}
                _add_causes(causes, coordinates, summary)
    columns = {
        "file": text(names).reshape(shape),
        "status": np.where(causes == "", "missing", "failed"),
        "message": np.where(causes == "", "The case has not been run.", causes),
    }
    about = {name: study[name] for name in ("scenario", "settings", "solver") if name in study}
    attrs = storable({"format_version": FORMAT_VERSION} | about)
    return xr.Dataset({name: (list(axes), values) for name, values in columns.items()}, coordinates, attrs)


def _checked_manifest(folder: Path) -> dict[str, Any]:
    """Return the contents of the folder's ``study.json``, or raise an `InputError` that says why it cannot be read."""
    if not folder.is_dir():
        reason = "it is a file. Give the folder of a sweep" if folder.exists() else "there is no such folder"
        raise InputError(f"Cannot open {folder}: {reason}.")
    if not (folder / MANIFEST).is_file():
        raise InputError(f"Cannot open {folder}: it has no {MANIFEST}. Give the folder that was a sweep's out=.")
    try:
        study = read_manifest(folder)
    except OSError as error:
        raise InputError(f"Cannot open {folder}: {error.strerror}.") from None
    if study is None:
        raise InputError(f"Cannot open {folder}: its {MANIFEST} is damaged, or from a newer cosim.")
    return study


def _labels_as_in_summary(summary: RunFile, values: list[Any], own: xr.Variable) -> xr.Variable:
    """Return the coordinate ``own``, made from the manifest's ``values``, with the labels that the summary uses."""
    dim = str(own.dims[0])
    summarised = summary.labels(dim)
    labels = own.values
    if summarised.dtype.kind == "i" and labels.dtype.kind == "f" and (labels == labels.round()).all():
        labels = labels.astype(summarised.dtype)
    elif labels.dtype.kind == "U" and summarised.dtype.kind == "O":
        # JSON has turned whole numbers into floats, and tuples into lists.
        known = set(summarised.tolist())
        spellings = [[own, *_other_spellings(value)] for own, value in zip(labels.tolist(), values)]
        labels = np.array([next((one for one in some if one in known), some[0]) for some in spellings])
    return xr.Variable(own.dims, labels, summary.attrs(dim) if dim in summary else {})


def _other_spellings(value: Any) -> list[str]:
    """Return the texts that a value may have had before it went through JSON."""
    if isinstance(value, float) and value.is_integer():
        return [str(int(value))]
    return [str(tuple(value))] if isinstance(value, list) else []


def _add_causes(causes: Array, coordinates: Mapping[str, xr.Variable], summary: RunFile) -> None:
    """Copy into ``causes``, over ``coordinates``, the summary's message for each case that an error left without a run.

    A case that had a run is left out: if its file is gone now, the case is missing and not failed.
    """
    order = [summary.dims("message").index(dim) for dim in coordinates]
    errors = np.where(summary["file"] == "", summary["message"], "").transpose(order)
    places = [pd.Index(labels.values).get_indexer(summary.labels(dim)) for dim, labels in coordinates.items()]
    for index in np.argwhere(errors != ""):
        place = tuple(some[i] for some, i in zip(places, index))
        if min(place) >= 0:
            causes[place] = str(errors[tuple(index)])
