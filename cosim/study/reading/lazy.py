"""All runs of a study as one dataset, which reads a variable only when it is needed."""

from __future__ import annotations

import collections
import functools
import uuid
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ...base.arrays import Array
from ...base.errors import InputError, listing
from ...results.files import PathLike
from ...results.recorder import text
from ...results.schema import FORMAT_VERSION
from .load import listed_cases
from .run_file import PLANT_TIME, TEXT, RunFile, common_grid, on_grid, open_run

_PADDING = {"O": "", "b": False, "f": np.nan}


def open_study(folder: PathLike, *, times: ArrayLike | None = None) -> xr.Dataset:
    """All runs of a sweep or a margin search as one Dask-backed dataset, over the swept settings and ``seed``.

    Only coordinates are read now. A variable is read when it is computed, from the selected runs alone. Whatever a
    run lacks is NaN, empty text or False, and ``status`` and ``message`` say how each run ended.

    Parameters
    ----------
    folder
        What was given as ``out``. Nothing is written there.
    times
        The grid ``time_plant``. By default it has every run's samples, and four points per period. Between a run's
        own points, inputs and whatever else is held are held, and the rest is interpolated linearly.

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

    path, grid = Path(folder).expanduser().resolve(), _check_times(times)
    cases = listed_cases(path)
    survey, study = _survey(path, cases)
    coordinates = survey.coordinates(grid)
    taken = {*survey.variables, *coordinates}
    study = study.rename({name: f"setting_{name}" for name in study.dims if name in taken})
    paths = np.array([name and str(path / name) for name in study["file"].values.ravel().tolist()], object)
    # One run is one chunk, so that a selection reads only its own files.
    runs = dask.array.from_array(paths.reshape(study["file"].shape), chunks=1, name=f"runs-{uuid.uuid4().hex}")
    variables = {}
    for name, column in survey.variables.items():
        if name not in survey.misfits:
            entries = {dim: coordinates[dim].values for dim in column.dims}
            values = runs.map_blocks(
                functools.partial(_read, name=name, column=column, entries=entries),
                new_axis=list(range(runs.ndim, runs.ndim + len(entries))),
                chunks=(*runs.chunks, *((len(labels),) for labels in entries.values())),
                meta=np.empty((0,) * (runs.ndim + len(entries)), column.dtype),
                name=f"read-{uuid.uuid4().hex}",
            )
            variables[name] = xr.Variable((*study["file"].dims, *column.dims), values, column.attrs)
    study = study.assign_coords(coordinates).assign(variables)
    _warn_of_differences(survey, study)
    return study


def _survey(folder: Path, cases: xr.Dataset) -> tuple[Survey, xr.Dataset]:
    """What the runs hold, and ``cases`` with the outcome of each run that can be read."""
    survey = Survey()
    about = {name: cases[name].values.ravel().tolist() for name in ("status", "message", "file")}
    for i, name in enumerate(about["file"]):
        about["file"][i], version = "", FORMAT_VERSION
        if not (folder / name).exists():
            continue
        try:
            with open_run(str(folder / name)) as run:
                attrs = run.attrs()
                if (version := attrs["format_version"]) <= FORMAT_VERSION:
                    survey.add(run, attrs)
                    about["status"][i], about["message"][i], about["file"][i] = attrs["status"], attrs["message"], name
        except (InputError, KeyError) as error:
            cause = str(error) if isinstance(error, InputError) else f"{folder / name} is not a run."
            about["status"][i], about["message"][i] = "missing", cause
            warnings.warn(f"{cause} The run counts as missing.", RuntimeWarning, stacklevel=3)
        if version > FORMAT_VERSION:
            raise InputError(f"{folder / name} has format version {version}. Upgrade cosim-mpc to open the study.")
    outcomes = {name: cases[name].copy(data=text(found).reshape(cases[name].shape)) for name, found in about.items()}
    return survey, xr.Dataset(outcomes, attrs=cases.attrs)


def _read(paths: Array, *, name: str, column: Column, entries: Mapping[str, Array]) -> Array:
    """One variable of one run, among the ``entries`` of the whole study."""
    result = np.full([len(labels) for labels in entries.values()], _PADDING[column.dtype.kind], column.dtype)
    if path := paths.item():
        with open_run(path) as run:
            if name in run and result.size:
                values, own = run[name], {dim: run.labels(dim) for dim in column.dims}
                if PLANT_TIME in own:
                    values, own[PLANT_TIME] = on_grid(run, name, entries[PLANT_TIME]), entries[PLANT_TIME]
                places = [_places(own[dim], labels, path) for dim, labels in entries.items()]
                result[np.ix_(*places)] = values if places else values[()]
    return result.reshape(paths.shape + result.shape)


def _places(own: Array, labels: Array, path: str) -> Array:
    places = np.arange(len(own)) if np.array_equal(own, labels[: len(own)]) else pd.Index(labels).get_indexer(own)
    if (places < 0).any():
        raise InputError(f"{path} has changed since the study was opened. Open it again.")
    return places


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


def _warn_of_differences(survey: Survey, study: xr.Dataset) -> None:
    if survey.misfits:
        message = f"The dimensions of {listing(sorted(survey.misfits))} differ between runs, so that is left out."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    if len(survey.time_units) > 1:
        units = " or ".join(survey.time_units)
        warnings.warn(f"The runs' times are in {units}, and are not converted.", RuntimeWarning, stacklevel=3)
        for name, variable in study.variables.items():
            if name not in study["file"].dims and variable.attrs.get("units") in survey.time_units:
                variable.attrs["units"] = units


class Column(NamedTuple):
    dims: tuple[str, ...]
    dtype: np.dtype
    attrs: dict[str, Any]


class Survey:
    """Runs may differ in their variables, and in the entries along every dimension."""

    def __init__(self) -> None:
        self.variables: dict[str, Column] = {}
        # The variables whose dimensions differ between runs, and the units that do.
        self.misfits: set[str] = set()
        self.time_units: dict[str, None] = {}
        self._attrs: dict[str, dict[str, Any]] = {}
        # Most runs have the same entries, so each distinct list is kept once.
        self._labels: dict[str, dict[Any, Array]] = collections.defaultdict(dict)
        self._units: dict[str, dict[str, dict[str, None]]] = collections.defaultdict(dict)
        self._ends: dict[float, float] = {}
        self._instants: set[float] = set()

    def add(self, run: RunFile, attrs: dict[str, Any]) -> None:
        dims = dict.fromkeys(dim for name in run.names for dim in run.dims(name))
        # All is read first, so that a damaged file leaves no trace.
        labels = {dim: run.labels(dim) for dim in dims}
        units = {dim: run[f"{dim}_units"] for dim in dims if f"{dim}_units" in run}
        end = float(labels.pop(PLANT_TIME)[-1])
        self._ends[attrs["period"]] = max(end, self._ends.get(attrs["period"], end))
        self._instants |= {end} if attrs["status"] == "complete" else set()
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
            self.variables[name] = Column(run.dims(name), dtype, run.attrs(name))
        elif self.variables[name].dims != run.dims(name):
            self.misfits.add(name)

    def coordinates(self, times: Array | None) -> dict[str, xr.Variable]:
        """Names in the order in which they appear, and numbers sorted. ``times`` replaces the plant's own grid."""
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
    if any(found.dtype == TEXT for found in lists):
        return text(list(dict.fromkeys(label for found in lists for label in found)))
    return np.unique(np.concatenate(lists))
