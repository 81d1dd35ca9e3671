"""Reading single variables of a stored run, from any thread."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ...base.arrays import Array
from ...base.errors import InputError
from ...base.netcdf import opened_netcdf

# Text, in the form that tells xarray so when it saves an array that it has not seen.
TEXT = np.dtype(object, metadata={"element_type": str})
PLANT_TIME = "time_plant"
# As many as a run records.
_POINTS_PER_PERIOD = 4
# Times this close, relative to their size, are one instant: 3 × 0.1 has reached an input that changes at 0.3.
_ROUNDING = 1e-12
# A change this much steeper than those before and after it is a jump.
_STEEP = 4.0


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


def common_grid(instants: Array, ends: Mapping[float, float]) -> Array:
    """The ``instants``, and even steps through each period. ``ends`` has the last time of any run, by period."""
    grid = np.unique(instants)
    for period, end in sorted(ends.items()):
        step = period / _POINTS_PER_PERIOD
        times = np.array([float(f"{k * step:.14g}") for k in range(int(end / step * (1 + _ROUNDING)) + 1)])
        grid = np.union1d(grid, times[~_locate(grid, times)[1]] if grid.size else times)
    return grid


def on_grid(run: RunFile, name: str, grid: Array) -> Array:
    """The recorded value where there is one, a held or interpolated one between those, and NaN outside the run."""
    axis = run.dims(name).index(PLANT_TIME)
    times, values = run[PLANT_TIME], np.moveaxis(run[name], axis, 0)
    columns = values.reshape(len(times), -1)
    before, recorded = _locate(times, grid)
    result = np.full((len(grid), columns.shape[1]), np.nan)
    result[recorded] = columns[before[recorded]]
    if (between := ~recorded & (before >= 0) & (before < len(times) - 1)).any():
        i = before[between]
        share = (grid[between] - times[i]) / (times[i + 1] - times[i])
        with np.errstate(all="ignore"):
            line = columns[i] + share[:, None] * (columns[i + 1] - columns[i])
            held = np.broadcast_to(_held(run, name, columns), columns[1:].shape) | (columns[1:] == columns[:-1])
        result[between] = np.where(held[i], columns[i], line)
    return np.moveaxis(result.reshape(len(grid), *values.shape[1:]), 0, axis)


def _locate(times: Array, wanted: Array) -> tuple[Array, Array]:
    """For each wanted time, the last of ``times`` that it has reached, or -1; and whether it is that instant."""
    exact = np.searchsorted(times, wanted, "right") - 1
    near = np.searchsorted(times, wanted + _ROUNDING * np.abs(wanted), "right") - 1
    index = np.where(times[exact] == wanted, exact, near)
    return index, (index >= 0) & (np.abs(times[index] - wanted) <= 2 * _ROUNDING * np.abs(wanted))


def _held(run: RunFile, name: str, columns: Array) -> Array | bool:
    """Whether a value stands until the next is recorded: for all, by column, or by interval and column."""
    if name == "u_plant":
        return True
    if name == "signals":
        return _held_signals(run)
    if _moves_in_steps(run):
        return True
    if name in ("x_plant", "accumulated_cost"):
        return False
    # The rest may depend directly on inputs and signals. A run has the value after such a jump, but not before it.
    causes = np.hstack([run["u_plant"], *([run["signals"][:, _held_signals(run)]] if "signals" in run else [])])
    switches = (causes[1:] != causes[:-1]).any(axis=1, keepdims=True)
    slopes = np.abs(np.diff(columns, axis=0)) / np.diff(run[PLANT_TIME])[:, None]
    padded = np.pad(slopes, ((1, 1), (0, 0)))
    around = np.maximum(padded[:-2], padded[2:])
    jumps = (switches & (slopes > _STEEP * around)).any(axis=0)
    held = (switches & jumps) | (around == 0) | _among(columns, causes)
    return held & ~_among(columns, run["x_plant"])


def _held_signals(run: RunFile) -> Array:
    """A run of the first release does not say which are held. Holding all gives only values that they have had."""
    return run["signal_held"] if "signal_held" in run else np.ones(run["signals"].shape[1], bool)


def _moves_in_steps(run: RunFile) -> bool:
    """In a run of the first release, this shows only in that the plant has fewer points than a continuous one."""
    attrs, longest = run.attrs(), np.diff(run[PLANT_TIME]).max()
    return "plant_period" in attrs or longest > 1.001 * attrs["period"] / _POINTS_PER_PERIOD


def _among(columns: Array, others: Array) -> Array:
    known = {column.tobytes() for column in others.T}
    return np.array([column.tobytes() in known for column in columns.T])
