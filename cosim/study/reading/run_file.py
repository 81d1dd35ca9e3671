"""Reads single variables of a stored run, and resamples the plant's trajectories onto a common time grid.

A `RunFile` reads by the NetCDF library, and an `IndexedRun` by the study's index, which is much faster. Both work from
any thread.

Each run records its plant at its own times, which depend on when its
inputs changed. So `common_grid` chooses one grid for all runs, and `on_grid` resamples a variable onto it, by a
zero-order hold or by linear interpolation as suits the variable.
"""

from __future__ import annotations

import collections
import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import Any, BinaryIO

import numpy as np

from ...base.arrays import Array
from ...base.errors import InputError
from ...base.netcdf import opened_netcdf
from ..folder.index import SMALL_FILE, TEXT, IndexEntry, file_stamp

PLANT_TIME = "time_plant"
# The common grid is as fine as the one on which a run records a continuous plant.
_POINTS_PER_PERIOD = 4
# Times this close, relative to their size, are one instant: 3 × 0.1 has reached an input that changes at 0.3.
_ROUNDING = 1e-12
# A change this much steeper than those before and after it is a jump.
_STEEP = 4.0
# The small files that were read last stay open, by path and stamp, since their other variables are often wanted next.
# Each is a copy in memory, so the file itself is not held.
_MOST_OPEN = 16
_open_files: collections.OrderedDict[tuple[str, tuple[int, ...]], Any] = collections.OrderedDict()


class RunFile:
    """An open NetCDF file of a run, whose variables are read by name as NumPy arrays.

    xarray would decode every variable of the run to give one, which takes several times as long.
    """

    def __init__(self, file: Any) -> None:
        self._file = file
        self._cache: dict[str, Array] = {}
        self.names: list[str] = list(file.variables)

    def __contains__(self, name: str) -> bool:
        return name in self._file.variables

    def __getitem__(self, name: str) -> Array:
        if name not in self._cache:
            self._cache[name] = np.asarray(self._file.variables[name][...], self.dtype(name))
        return self._cache[name]

    def dims(self, name: str) -> tuple[str, ...]:
        return self._file.variables[name].dimensions

    def dtype(self, name: str) -> np.dtype:
        variable = self._file.variables[name]
        if variable.dtype is str:
            return TEXT
        # xarray stores booleans as bytes with an attribute "dtype".
        return np.dtype(bool) if variable.dtype == np.int8 and "dtype" in variable.ncattrs() else variable.dtype

    def labels(self, dim: str) -> Array:
        """Return the coordinate of a dimension, or 0, 1, 2, ... if it has none."""
        return self[dim] if dim in self else np.arange(len(self._file.dimensions[dim]))

    def attrs(self, name: str | None = None) -> dict[str, Any]:
        """Return the attributes of the variable ``name``, or else of the run, without those that only encode it."""
        owner = self._file if name is None else self._file.variables[name]
        return {
            key: owner.getncattr(key) for key in owner.ncattrs() if key not in ("_FillValue", "coordinates", "dtype")
        }


class IndexedRun(RunFile):
    """A run whose numbers are read straight from its open ``file``, at the offsets that its index ``entry`` gives."""

    def __init__(self, file: BinaryIO, entry: IndexEntry) -> None:
        self._file = file
        self._entry = entry
        self._cache = dict(entry.layout.labels)
        self._headers = entry.layout.headers
        self.names = list(self._headers)

    def __contains__(self, name: str) -> bool:
        return name in self._headers

    def __getitem__(self, name: str) -> Array:
        if name not in self._cache:
            self._cache[name] = self._read(name)
        return self._cache[name]

    def _read(self, name: str) -> Array:
        if name not in self._entry.offsets:
            # Text is scattered over the file.
            with open_run(self._file.name, keep_open=True) as run:
                return run[name]
        dims, dtype, _ = self._headers[name]
        shape = [self._entry.sizes[dim] for dim in dims]
        self._file.seek(self._entry.offsets[name])
        return np.frombuffer(self._file.read(math.prod(shape) * dtype.itemsize), dtype).reshape(shape)

    def dims(self, name: str) -> tuple[str, ...]:
        return self._headers[name].dims

    def dtype(self, name: str) -> np.dtype:
        return self._headers[name].dtype

    def labels(self, dim: str) -> Array:
        return self[dim] if dim in self else np.arange(self._entry.sizes[dim])

    def attrs(self, name: str | None = None) -> dict[str, Any]:
        return dict(self._entry.attrs if name is None else self._headers[name].attrs)


@contextlib.contextmanager
def open_run(path: str, entry: IndexEntry | None = None, keep_open: bool = False) -> Iterator[RunFile]:
    """Open a run for reading: by its index ``entry`` if the file is still the one that it describes, or else as NetCDF.

    The latter holds xarray's HDF5 lock meanwhile, since HDF5 is not safe across threads. Sharing that lock lets xarray
    save a study while Dask threads read its runs. ``keep_open`` says that the file may soon be read again.
    """
    from xarray.backends.locks import HDF5_LOCK

    try:
        with contextlib.ExitStack() as stack:
            raw = stack.enter_context(open(path, "rb"))
            stamp = file_stamp(raw.fileno())
            if entry is not None and entry.stamp == stamp:
                yield IndexedRun(raw, entry)
                return
            stack.enter_context(HDF5_LOCK)
            is_kept = keep_open and 0 < stamp[0] <= SMALL_FILE
            file = _kept_open(raw, stamp) if is_kept else stack.enter_context(opened_netcdf(path))
            file.set_auto_maskandscale(False)
            yield RunFile(file)
    except (OSError, RuntimeError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}.") from None


def _kept_open(raw: BinaryIO, stamp: tuple[int, ...]) -> Any:
    """Return a file as a ``netCDF4.Dataset`` that stays open until `_MOST_OPEN` others have been opened."""
    import netCDF4

    key = (raw.name, stamp)
    if key not in _open_files:
        if len(_open_files) >= _MOST_OPEN:
            _open_files.popitem(last=False)[1].close()
        _open_files[key] = netCDF4.Dataset(raw.name, memory=raw.read(), keepweakref=True)
    return _open_files[key]


def common_grid(instants: Array, ends: Mapping[float, float]) -> Array:
    """Return a time grid with the ``instants`` and with evenly spaced points in each sampling period.

    ``ends`` has, for each sampling period that occurs, the latest time that a run with it reached.
    """
    grid = np.unique(instants)
    for period, end in sorted(ends.items()):
        step = period / _POINTS_PER_PERIOD
        times = np.array([float(f"{k * step:.14g}") for k in range(int(end / step * (1 + _ROUNDING)) + 1)])
        grid = np.union1d(grid, times[~_locate(grid, times)[1]] if grid.size else times)
    return grid


def on_grid(run: RunFile, name: str, grid: Array) -> Array:
    """Resample the plant variable ``name`` onto ``grid``.

    The result is the recorded value where there is one, a held or interpolated one in between, and NaN outside the run.
    """
    axis = run.dims(name).index(PLANT_TIME)
    times = run[PLANT_TIME]
    values = np.moveaxis(run[name], axis, 0)
    columns = values.reshape(len(times), -1)
    before, recorded = _locate(times, grid)
    result = np.full((len(grid), columns.shape[1]), np.nan)
    result[recorded] = columns[before[recorded]]
    between = ~recorded & (before >= 0) & (before < len(times) - 1)
    if between.any():
        i = before[between]
        fraction = (grid[between] - times[i]) / (times[i + 1] - times[i])
        with np.errstate(all="ignore"):
            line = columns[i] + fraction[:, None] * (columns[i + 1] - columns[i])
            held = np.broadcast_to(_held(run, name, columns), columns[1:].shape) | (columns[1:] == columns[:-1])
        result[between] = np.where(held[i], columns[i], line)
    return np.moveaxis(result.reshape(len(grid), *values.shape[1:]), 0, axis)


def _locate(times: Array, wanted: Array) -> tuple[Array, Array]:
    """Return, for each ``wanted`` time, the index of the last of ``times`` at or before it, and whether they are equal.

    Both allow for round-off. The index is -1 before the first of ``times``.
    """
    exact = np.searchsorted(times, wanted, "right") - 1
    near = np.searchsorted(times, wanted + _ROUNDING * np.abs(wanted), "right") - 1
    index = np.where(times[exact] == wanted, exact, near)
    return index, (index >= 0) & (np.abs(times[index] - wanted) <= 2 * _ROUNDING * np.abs(wanted))


def _held(run: RunFile, name: str, columns: Array) -> Array | bool:
    """Return where a variable is to be held until its next recorded value, and not interpolated.

    ``columns`` has the variable's values, with shape (times, entries). The result broadcasts to (times - 1, entries).
    """
    if name == "u_plant":
        return True
    if name == "signals":
        return _held_signals(run)
    if _has_discrete_plant(run):
        return True
    if name == "x_plant" or name.endswith("accumulated_cost"):
        return False
    # Outputs, costs and the like may jump when an input or a held signal switches. A run records only the value after
    # the jump, so interpolation would smear it over the interval before. An entry that is seen to jump at any switch
    # is therefore held before every switch. So is a change between two flat intervals, and an entry that is a copy of
    # an input or held signal. A copy of a state is continuous.
    drivers = np.hstack([run["u_plant"], *([run["signals"][:, _held_signals(run)]] if "signals" in run else [])])
    switches = (drivers[1:] != drivers[:-1]).any(axis=1, keepdims=True)
    slopes = np.abs(np.diff(columns, axis=0)) / np.diff(run[PLANT_TIME])[:, None]
    padded = np.pad(slopes, ((1, 1), (0, 0)))
    neighbouring_slopes = np.maximum(padded[:-2], padded[2:])
    jumps = (switches & (slopes > _STEEP * neighbouring_slopes)).any(axis=0)
    held = (switches & jumps) | (neighbouring_slopes == 0) | _equals_any_column(columns, drivers)
    return held & ~_equals_any_column(columns, run["x_plant"])


def _held_signals(run: RunFile) -> Array:
    """Return which signals are piecewise constant.

    A run of the first release does not say. All its signals are held, which gives only values that they really had.
    """
    return run["signal_held"] if "signal_held" in run else np.ones(run["signals"].shape[1], bool)


def _has_discrete_plant(run: RunFile) -> bool:
    """Return whether the plant is in discrete time.

    In a run of the first release, this shows only in that the plant has fewer points than a continuous one would.
    """
    attrs = run.attrs()
    longest = np.diff(run[PLANT_TIME]).max()
    return "plant_period" in attrs or longest > 1.001 * attrs["period"] / _POINTS_PER_PERIOD


def _equals_any_column(columns: Array, others: Array) -> Array:
    """Return, for each of ``columns``, whether it is identical to a column of ``others``."""
    known = {column.tobytes() for column in others.T}
    return np.array([column.tobytes() in known for column in columns.T])
