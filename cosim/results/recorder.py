"""Makes the dataset of a run from its records.

`schema.py` says which variables there are. They come in tables, each of which has one dimension of its own, such as
``time`` or ``job``. A `DatasetBuilder` is given the labels of the other dimensions, and then whole variables or lists
of records.
"""

from __future__ import annotations

import functools
import json
from collections.abc import Collection, Mapping, Sequence
from importlib import metadata
from typing import Any

import numpy as np
import xarray as xr

from ..base.arrays import Array
from ..base.readable import stored_text
from .schema import FORMAT_VERSION, TABLES, VARIABLES

# Fixed-width strings are all as long as the longest, so longer ones are stored with a variable width.
_LONGEST_FIXED_WIDTH = 40


class DatasetBuilder:
    """Collects variables by their names in the schema. One along a dimension that has no labels is left out."""

    def __init__(self, time_units: str) -> None:
        self.time_units = time_units
        self._sizes: dict[str, int] = {}
        self._complete_tables: set[str] = set()
        self._coordinates: dict[str, Any] = {}
        self._values: dict[str, Array] = {}
        self._included: dict[str, Any] = {}

    def label(self, dimension: str, labels: Sequence[str], units: Sequence[str] | None = None) -> None:
        """Name the entries of a dimension."""
        if labels:
            self._sizes[dimension] = len(labels)
            self._coordinates[dimension] = ((dimension,), text(labels))
            if units is not None:
                self._coordinates[f"{dimension}_units"] = ((dimension,), text(units))

    def number(self, dimension: str, size: int) -> None:
        """Give a dimension the entries 0, 1, 2 and so on."""
        self._sizes[dimension] = size
        self._coordinates[dimension] = ((dimension,), np.arange(size))

    def scalar(self, name: str, time: float, meaning: str) -> None:
        """Add a time that belongs to no table."""
        self._included[name] = ((), float(time), {"long_name": meaning, "units": self.time_units})

    def describe(self, dimension: str, name: str, values: Array, meaning: str) -> None:
        """Add a coordinate along a dimension, if that has labels."""
        if dimension in self._sizes:
            self._coordinates[name] = ((dimension,), values, {"long_name": meaning})

    def table(self, table: str, length: int) -> None:
        """Have every variable of a table that is not optional. What no record fills in is missing."""
        self._sizes[table] = length
        self._complete_tables.add(table)

    def add(self, **variables: Any) -> None:
        """Add whole variables."""
        for name, values in variables.items():
            is_text = isinstance(VARIABLES[name][1].missing, str)
            self._values[name] = np.array(values, object) if is_text else np.asarray(values)

    def fill(self, records: Sequence[Any], rows: Sequence[int] | None = None, omit: Collection[str] = ()) -> None:
        """Fill rows of a `table` from named tuples, whose fields have the names of its variables.

        By default, there is a record for each row. A value that is shorter than its dimension fills the first entries.
        """
        places = slice(None) if rows is None else np.array(rows, int)
        for name, values in zip(records[0]._fields if records else (), zip(*records)):
            if name in VARIABLES and name not in omit and self._is_labelled(name):
                column = self._column(name)
                given = np.array(values, column.dtype)
                column[(places, *(slice(size) for size in given.shape[1:]))] = given

    def include(self, other: DatasetBuilder, prefix: str) -> None:
        """Add all of another builder's variables and dimensions, with a prefix. Only ``time_plant`` is shared."""

        def renamed(entries: Mapping[str, Any]) -> dict[str, Any]:
            return {
                prefix + name: (tuple(dim if dim == "time_plant" else prefix + dim for dim in dims), *rest)
                for name, (dims, *rest) in entries.items()
            }

        self._included |= renamed(other._variables())
        for name, entry in renamed(other._coordinates).items():
            # A file lists the coordinates that are no dimensions with spaces between them, so these can have none.
            is_storable = " " not in name or entry[0] == (name,)
            (self._coordinates if is_storable else self._included)[name] = entry

    def dataset(self, attributes: Mapping[str, Any]) -> xr.Dataset:
        base = {"format_version": FORMAT_VERSION, "scenario": "", "settings": {}, "versions": versions()}
        variables = self._variables() | self._included
        times = {name: variables.pop(name) for name in ("packet_sent",) if name in variables}
        return xr.Dataset(variables, self._coordinates | times, storable(base | dict(attributes)))

    def _is_labelled(self, name: str) -> bool:
        return all(dim in self._sizes for dim in VARIABLES[name][1].dims)

    def _column(self, name: str) -> Array:
        if name not in self._values:
            table, variable = VARIABLES[name]
            shape = [self._sizes[dim] for dim in (table, *variable.dims)]
            self._values[name] = np.full(shape, variable.missing, object if isinstance(variable.missing, str) else None)
        return self._values[name]

    def _variables(self) -> dict[str, Any]:
        variables = {}
        for table, entries in TABLES.items():
            if table != "time_plant" and table not in self._sizes:
                continue
            for name, variable in entries.items():
                is_wanted = name in self._values or (table in self._complete_tables and not variable.optional)
                if not is_wanted or not self._is_labelled(name):
                    continue
                values = self._column(name)
                about = {"long_name": variable.meaning}
                if variable.is_time:
                    about["units"] = self.time_units
                stored = text(values.tolist()) if values.dtype == object else values
                variables[name] = ((table, *variable.dims), stored, about)
        return variables


def text(values: Sequence[str]) -> Array:
    """Strings as NetCDF stores them."""
    longest = max(map(len, values), default=0)
    return np.array(values, object if longest > _LONGEST_FIXED_WIDTH else str)


def storable(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """NetCDF attributes are text or numbers. Anything else is stored as JSON."""

    def plain(value: Any) -> bool:
        return isinstance(value, str | float) or (type(value) is int and abs(value) < 2**63)

    return {name: value if plain(value) else to_json(value) for name, value in attributes.items()}


def to_json(value: Any) -> str:
    return json.dumps(value, default=lambda item: item.tolist() if hasattr(item, "tolist") else stored_text(item))


@functools.cache
def versions() -> dict[str, str]:
    """The versions of the packages that a result depends on."""
    found = {}
    for package in ("cosim-mpc", "casadi", "gekko", "numba", "numpy", "piqp", "scipy", "simpy", "xarray"):
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            found[package] = "unknown"
    return found
