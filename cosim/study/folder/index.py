"""The index of a study's runs, which spares a reader the slow opening of each NetCDF file.

For each run, ``index/`` has a small entry with what the sweep knew when it stored the run: its variables and their
dimensions, the byte offsets of their numbers in the file, and its standard metrics. So a sweep resumes without loading
its runs, and `open_study` reads numbers straight from the files.

The index is only a cache. An entry counts only for the very bytes that it was made from, and for the cosim that made
it. A run without such an entry is read by the NetCDF library, and the next sweep writes its entry.

An entry is two lines of JSON, compressed by gzip, whose checksum reveals any damage. The first is the `RunLayout`,
which most runs of a study have in common. The second has all that is the run's own.
"""

from __future__ import annotations

import contextlib
import functools
import gzip
import json
import mmap
import os
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ...base.arrays import Array
from ...results import metrics
from ...results.files import is_plain
from ...results.recorder import to_json, versions

# The dtype of text. The metadata tell xarray that a lazy array holds strings, which it must know to save one.
TEXT = np.dtype(object, metadata={"element_type": str})
# Raise this with any change to the contents of an entry.
_VERSION = 1
# A file up to this size in bytes is always compared by its checksum. A larger one is not read for that while its
# `file_stamp` is the same, so that opening a large study does not read all its data.
SMALL_FILE = 2**21
# Copying a DataArray is several times faster than making one.
_SCALAR = xr.DataArray(np.nan)


class VariableHeader(NamedTuple):
    """What is known of a variable without reading its values."""

    dims: tuple[str, ...]
    dtype: np.dtype
    attrs: dict[str, Any]


class RunLayout(NamedTuple):
    """The ``headers`` of a run's variables, and the ``labels`` of its coordinates that are text, both by name."""

    headers: dict[str, VariableHeader]
    labels: dict[str, Array]


class IndexEntry(NamedTuple):
    """What the index knows of a run, for as long as its file has this ``stamp``.

    ``sizes`` are those of the dimensions. ``offsets`` has the position in the file of each variable that is not text.
    ``attrs`` are the run's attributes. ``metrics`` is for `decode_metrics`.
    """

    stamp: tuple[int, ...]
    layout: RunLayout
    sizes: dict[str, int]
    offsets: dict[str, int]
    attrs: dict[str, Any]
    metrics: dict[str, Any]


def file_stamp(file: str | Path | int) -> tuple[int, ...]:
    """Return what the operating system changes whenever a file, given by its path or descriptor, is written."""
    status = os.stat(file)
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino


def write_entry(file: Path, run: xr.Dataset, found: Mapping[str, xr.DataArray]) -> None:
    """Index the ``run`` that is stored in ``file``, with the standard metrics that were ``found`` for it.

    A run that cannot be indexed, or whose entry cannot be written, merely goes without.
    """
    if not is_plain(run):
        return
    variables = {str(name): variable for name, variable in run.variables.items()}
    texts = {name for name, variable in variables.items() if variable.dtype.kind in "OU"}
    headers = {
        name: [variable.dims, None if name in texts else variable.dtype.str, variable.attrs]
        for name, variable in variables.items()
    }
    labels = {name: variables[name].values for name in run.coords if name in texts}
    with contextlib.suppress(OSError, ValueError):
        stamp = file_stamp(file)
        with _mapped(file) as content:
            own = {
                "made_by": _made_by(),
                "stamp": stamp,
                "checksum": zlib.crc32(content),
                "sizes": dict(run.sizes),
                "offsets": _offsets(content, {name: variables[name].values for name in headers if name not in texts}),
                "attrs": run.attrs,
                "metrics": {name: _encode_metric(metric) for name, metric in found.items()},
            }
        target = _entry_file(file)
        target.parent.mkdir(exist_ok=True)
        target.write_bytes(gzip.compress(f"{to_json([headers, labels])}\n{to_json(own)}".encode()))


def read_entry(file: Path) -> IndexEntry | None:
    """Return the entry of the run in ``file``, or None unless there is one for what that file holds now."""
    try:
        layout, line = gzip.decompress(_entry_file(file).read_bytes()).split(b"\n")
        own = json.loads(line)
        stamp = file_stamp(file)
        if own["made_by"] != _made_by() or stamp[0] != own["stamp"][0]:
            return None
        if stamp[0] <= SMALL_FILE or list(stamp) != own["stamp"]:
            with _mapped(file) as content:
                if zlib.crc32(content) != own["checksum"]:
                    return None
        return IndexEntry(stamp, _layout(layout), own["sizes"], own["offsets"], own["attrs"], own["metrics"])
    except (OSError, EOFError, zlib.error, ValueError, KeyError, TypeError):
        return None


def decode_metrics(entry: IndexEntry) -> dict[str, xr.DataArray]:
    """Return the run's standard metrics by name."""
    return {name: _decode_metric(stored) for name, stored in entry.metrics.items()}


def _entry_file(file: Path) -> Path:
    return file.parent.with_name("index") / f"{file.stem}.json.gz"


@functools.cache
def _made_by() -> list[Any]:
    """Identify the code that makes an entry. The metrics may change between releases, so their code counts too."""
    code = b"".join(file.read_bytes() for file in sorted(Path(metrics.__file__).parent.glob("*.py")))
    return [_VERSION, versions()["cosim-mpc"], zlib.crc32(code)]


@contextlib.contextmanager
def _mapped(file: Path) -> Iterator[mmap.mmap]:
    with file.open("rb") as opened, mmap.mmap(opened.fileno(), 0, access=mmap.ACCESS_READ) as content:
        yield content


def _offsets(content: mmap.mmap, arrays: Mapping[str, Array]) -> dict[str, int]:
    """Return where each array's bytes are in a file. Raises ValueError if they are not there, as in a compressed file.

    The NetCDF library does not tell, so they are searched for. If they occur twice, either place gives the same values.
    """
    offsets = {}
    start = 0
    for name, values in arrays.items():
        wanted = values.tobytes()
        # The variables are stored in order, so each is usually right after the last.
        offset = content.find(wanted, start)
        if offset < 0:
            offset = content.find(wanted, 0)
        if offset < 0:
            raise ValueError(f"The file does not hold the values of {name} as they are.")
        offsets[name] = offset
        start = offset + len(wanted)
    return offsets


@functools.lru_cache(maxsize=16)
def _layout(line: bytes) -> RunLayout:
    """Decode the first line of an entry. Runs with the same line share the result."""
    headers, labels = json.loads(line)
    return RunLayout(
        {
            name: VariableHeader(tuple(dims), TEXT if dtype is None else np.dtype(dtype), attrs)
            for name, (dims, dtype, attrs) in headers.items()
        },
        {name: np.array(values, TEXT) for name, values in labels.items()},
    )


def _encode_metric(metric: xr.DataArray) -> Any:
    """Return a metric in a form that JSON can hold: a number, or else its variable and its coordinates."""
    if not metric.dims and not metric.coords:
        return float(metric.values)

    def encode(array: xr.DataArray) -> list[Any]:
        return [array.dims, array.values, array.dtype.str, array.shape, array.attrs]

    return [encode(metric), {name: encode(values) for name, values in metric.coords.items()}]


def _decode_metric(stored: Any) -> xr.DataArray:
    if isinstance(stored, float):
        return _SCALAR.copy(deep=False, data=np.array(stored))

    def decode(dims: list[str], values: Any, dtype: str, shape: list[int], attrs: dict[str, Any]) -> xr.Variable:
        return xr.Variable(dims, np.array(values, dtype).reshape(shape), attrs)

    variable, coordinates = stored
    return xr.DataArray(decode(*variable), {name: decode(*values) for name, values in coordinates.items()})
