"""All runs of a study as one dataset, which reads a variable only when it is needed.

`open_study` first takes a `RunInventory` of the files' headers, to learn which variables and coordinates occur in any
run. Each variable then becomes a Dask array with one chunk for each run. `_read` computes a chunk: it places the run's
values within the study's coordinates and pads the rest.
"""

from __future__ import annotations

import collections
import dataclasses
import functools
import json
import uuid
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ...base.arrays import Array
from ...base.errors import InputError, listing
from ...results.files import PathLike
from ...results.recorder import text
from ...results.schema import FORMAT_VERSION
from ..folder.index import TEXT, IndexEntry, VariableHeader, read_entry
from .load import listed_cases
from .run_file import PLANT_TIME, RunFile, common_grid, on_grid, open_run

# What stands for a missing value, by NumPy's kind of the data: text, boolean or float.
_PADDING = {"O": "", "b": False, "f": np.nan}


@dataclasses.dataclass(frozen=True)
class StoredRun:
    """The ``path`` of a run's file, and its ``entry`` in the study's index if it has one."""

    path: str
    entry: IndexEntry | None


def open_study(folder: PathLike, *, times: ArrayLike | None = None) -> xr.Dataset:
    """All runs of a sweep or a margin search as one Dask-backed dataset, over the swept settings and ``seed``.

    Only coordinates are read now. A variable is read when it is computed, from the selected runs alone. Whatever a
    run lacks is NaN, empty text or False, and ``status`` and ``message`` say how each run ended.

    Parameters
    ----------
    folder : str or Path
        What was given as ``out``. Nothing is written there.
    times : array_like, optional
        The grid ``time_plant``. By default it has every run's samples, and four points per period. Between a run's
        own points, inputs and other piecewise constant values are held, and the rest is interpolated linearly.

    Returns
    -------
    xarray.Dataset
        Every variable of the runs, with the swept settings and ``seed`` as its first dimensions.

    Raises
    ------
    InputError
        If the folder is not a study's or is from a newer version, or ``times`` is not increasing.

    Examples
    --------
    >>> options = {"settings": {"scheme": "plain", "until": 0.2}, "solver": "sqp", "scheduler": "synchronous"}
    >>> summary = cosim.sweep("unstable-cstr", {"nlp_latency": [0.0, 0.06]}, out="study", **options)
    >>> study = cosim.open_study("study")
    >>> study.u_plant.dims
    ('nlp_latency', 'seed', 'time_plant', 'input')
    >>> study.u_plant.sel(nlp_latency=0.06, seed=0, input="T_c", time_plant=[0, 0.025, 0.05]).values.tolist()
    [300.0, 300.0, 300.0]
    """
    import dask.array

    path = Path(folder).expanduser().resolve()
    grid = _check_times(times)
    cases = listed_cases(path)
    inventory, study, stored = _take_inventory(path, cases)
    coordinates = inventory.coordinates(grid)
    taken = {*inventory.variables, *coordinates}
    study = study.rename({name: f"setting_{name}" for name in study.dims if name in taken})
    # One run is one chunk, so that a selection reads only its own files.
    runs = dask.array.from_array(stored.reshape(study["file"].shape), chunks=1, name=f"runs-{uuid.uuid4().hex}")
    axes = study["file"].dims
    variables = {}
    for name, header in inventory.variables.items():
        if name not in inventory.inconsistent:
            entries = {dim: coordinates[dim].values for dim in header.dims}
            values = dask.array.blockwise(
                functools.partial(_read, name=name, header=header, entries=entries),
                (*axes, *header.dims),
                runs,
                axes,
                new_axes={dim: len(labels) for dim, labels in entries.items()},
                align_arrays=False,
                meta=np.empty((0,) * (runs.ndim + len(entries)), header.dtype),
                name=f"read-{uuid.uuid4().hex}",
            )
            variables[name] = xr.Variable((*axes, *header.dims), values, header.attrs)
    study = study.assign_coords(coordinates).assign(variables)
    _warn_of_differences(inventory, study)
    return study


def _take_inventory(folder: Path, cases: xr.Dataset) -> tuple[RunInventory, xr.Dataset, Array]:
    """Return the inventory of the runs, and ``cases`` with the status and message of each run that can be read.

    The ``file`` of any other case is empty. The third result has the `StoredRun` of each case, or None.
    """
    inventory = RunInventory()
    about = {name: cases[name].values.ravel().tolist() for name in ("status", "message", "file")}
    stored = np.full(cases["file"].size, None)
    for i, name in enumerate(about["file"]):
        about["file"][i] = ""
        version = FORMAT_VERSION
        file = folder / name
        entry = read_entry(file)
        if entry is None and not file.exists():
            continue
        try:
            with open_run(str(file), entry) as run:
                attrs = run.attrs()
                version = attrs["format_version"]
                if version <= FORMAT_VERSION:
                    inventory.add(run, attrs)
                    about["status"][i] = attrs["status"]
                    about["message"][i] = attrs["message"]
                    about["file"][i] = name
                    # The metrics are not needed here, and would only take memory.
                    stored[i] = StoredRun(str(file), entry and entry._replace(metrics={}))
        except (InputError, KeyError) as error:
            cause = str(error) if isinstance(error, InputError) else f"{folder / name} is not a run."
            about["status"][i] = "missing"
            about["message"][i] = cause
            warnings.warn(f"{cause} The run counts as missing.", RuntimeWarning, stacklevel=3)
        if version > FORMAT_VERSION:
            raise InputError(f"{folder / name} has format version {version}. Upgrade cosim-mpc to open the study.")
    outcomes = {name: cases[name].copy(data=text(found).reshape(cases[name].shape)) for name, found in about.items()}
    return inventory, xr.Dataset(outcomes, attrs=cases.attrs), stored


def _read(chunk: Array, *, name: str, header: VariableHeader, entries: Mapping[str, Array]) -> Array:
    """Read the variable ``name`` of one run, padded to the ``entries`` that the study has along each dimension.

    ``chunk`` has one element: a `StoredRun`, or None for a case without a run.
    """
    result = np.full([len(labels) for labels in entries.values()], _PADDING[header.dtype.kind], header.dtype)
    stored = chunk.item()
    if stored is not None:
        with open_run(stored.path, stored.entry, keep_open=True) as run:
            if name in run and result.size:
                values = on_grid(run, name, entries[PLANT_TIME]) if PLANT_TIME in entries else run[name]
                own = {dim: entries[dim] if dim == PLANT_TIME else run.labels(dim) for dim in header.dims}
                positions = [_positions(own[dim], labels, stored.path) for dim, labels in entries.items()]
                result[np.ix_(*positions)] = values if positions else values[()]
    return result.reshape(chunk.shape + result.shape)


def _positions(own: Array, labels: Array, path: str) -> Array:
    """Return the index of each of a run's ``own`` labels among the study's ``labels``."""
    positions = np.arange(len(own)) if np.array_equal(own, labels[: len(own)]) else pd.Index(labels).get_indexer(own)
    if (positions < 0).any():
        raise InputError(f"{path} has changed since the study was opened. Open it again.")
    return positions


def _check_times(times: Any) -> Array | None:
    if times is None:
        return None
    try:
        grid = np.atleast_1d(np.array(times)).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        grid = np.empty(0)
    if grid.ndim != 1 or not grid.size or not np.isfinite(grid).all() or (np.diff(grid) <= 0).any():
        raise InputError(f"times must be a list of increasing numbers, not {times!r:.80}.")
    return grid


def _warn_of_differences(inventory: RunInventory, study: xr.Dataset) -> None:
    """Warn of variables that were left out, and of mixed time units, which are then also named in the attributes."""
    if inventory.inconsistent:
        message = (
            f"The dimensions of {listing(sorted(inventory.inconsistent))} differ between runs, so that is left out."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    if len(inventory.time_units) > 1:
        units = " or ".join(inventory.time_units)
        warnings.warn(f"The runs' times are in {units}, and are not converted.", RuntimeWarning, stacklevel=3)
        for name, variable in study.variables.items():
            if name not in study["file"].dims and variable.attrs.get("units") in inventory.time_units:
                variable.attrs["units"] = units


class RunInventory:
    """The union of the runs' variables and coordinates.

    Runs may differ in their variables, and in the labels along every dimension.
    """

    def __init__(self) -> None:
        self.variables: dict[str, VariableHeader] = {}
        # The variables whose dimensions differ between runs.
        self.inconsistent: set[str] = set()
        # All the runs' time units. Here and below, a dict with None for values is a set that keeps its order.
        self.time_units: dict[str, None] = {}
        # The attributes of each coordinate.
        self._attrs: dict[str, dict[str, Any]] = {}
        # Most runs have the same entries, so each distinct list is kept once.
        self._labels: dict[str, dict[Any, Array]] = collections.defaultdict(dict)
        # For each dimension and label, the units that it has in any run.
        self._units: dict[str, dict[str, dict[str, None]]] = collections.defaultdict(dict)
        # For each sampling period, the latest time that a run with it reached.
        self._ends: dict[float, float] = {}
        # What the common time grid must include too: the ends of complete runs, and the samples of several MPCs.
        self._instants: set[float] = set()

    def add(self, run: RunFile, attrs: dict[str, Any]) -> None:
        """Add the variables and coordinates of a run, whose global attributes are ``attrs``."""
        dims = dict.fromkeys(dim for name in run.names for dim in run.dims(name))
        # All is read first, so that a damaged file leaves no trace.
        labels = {dim: run.labels(dim) for dim in dims}
        units = {dim: run[f"{dim}_units"] for dim in dims if f"{dim}_units" in run}
        end = float(labels.pop(PLANT_TIME)[-1])
        self._ends[attrs["period"]] = max(end, self._ends.get(attrs["period"], end))
        if attrs["status"] == "complete":
            self._instants.add(end)
        for mpc in json.loads(attrs.get("mpcs", "{}")):
            self._instants.update(labels.get(f"{mpc}_time", ()))
        self.time_units[run.attrs(PLANT_TIME).get("units", "")] = None
        for dim, found in labels.items():
            self._labels[dim][tuple(found) if found.dtype == TEXT else found.tobytes()] = found
        for dim, found in units.items():
            for label, unit in zip(labels[dim], found):
                self._units[dim].setdefault(label, {})[unit] = None
        for name in run.names:
            if name in dims:
                self._attrs[name] = self._attrs.get(name) or run.attrs(name)
            elif name.removesuffix("_units") not in units:
                self._add_variable(run, name)

    def _add_variable(self, run: RunFile, name: str) -> None:
        if name not in self.variables:
            # Whole numbers become floats, which can be padded.
            dtype = run.dtype(name) if run.dtype(name).kind in "Ob" else np.dtype(float)
            self.variables[name] = VariableHeader(run.dims(name), dtype, run.attrs(name))
        elif self.variables[name].dims != run.dims(name):
            self.inconsistent.add(name)

    def coordinates(self, times: Array | None) -> dict[str, xr.Variable]:
        """Return the study's coordinates. ``times``, if given, is used as ``time_plant``."""
        entries = {dim: _union(list(found.values())) for dim, found in self._labels.items()}
        if entries:
            instants = np.append(entries["time"], list(self._instants))
            entries[PLANT_TIME] = common_grid(instants, self._ends) if times is None else times
        coordinates = {dim: xr.Variable(dim, values, self._attrs.get(dim)) for dim, values in entries.items()}
        for dim, units in self._units.items():
            joined = [" or ".join(filter(None, units.get(label, ()))) for label in entries[dim].tolist()]
            coordinates[f"{dim}_units"] = xr.Variable(dim, text(joined))
        return coordinates


def _union(lists: list[Array]) -> Array:
    """Return all distinct labels: names in the order in which they first appear, and numbers sorted."""
    if any(found.dtype == TEXT for found in lists):
        return text(list(dict.fromkeys(label for found in lists for label in found)))
    return np.unique(np.concatenate(lists))
