"""Collects the rows of a run, and makes the dataset."""

from __future__ import annotations

import functools
import json
from collections.abc import Mapping, Sequence
from importlib import metadata
from typing import Any

import numpy as np
import xarray as xr

from ..base.arrays import Array
from ..modeling.equations import Equations
from ..modeling.variables import Layout
from .schema import FORMAT_VERSION, TABLES, Variable


class Recorder:
    def __init__(
        self, plant: Equations, model: Equations | None, inputs: Layout, outputs: Layout, state_disturbance: bool
    ) -> None:
        """The model's inputs and outputs are the first of those of the run."""
        self._tables: dict[str, list[dict[str, Any]]] = {"time": [], "time_modifier": []}
        self._labels: dict[str, Sequence[str | int]] = {}
        self._coordinates: dict[str, Any] = {}
        self._time_units, self._absent = plant.time_units, () if state_disturbance else ("d_state",)
        for dimension, layout in (
            ("input", inputs),
            ("output", outputs),
            ("state", Layout("state", {}) if model is None else model.states),
            ("plant_state", plant.states),
            ("plant_algebraic", plant.algebraics),
        ):
            self.label(dimension, layout.labels, layout.units)

    def label(self, dimension: str, labels: Sequence[str], units: Sequence[str] | None = None) -> None:
        """Name a dimension's entries. Variables along an empty dimension are left out."""
        if labels:
            self._labels[dimension] = labels
            self._coordinates[dimension] = text(labels)
            if units is not None:
                self._coordinates[f"{dimension}_units"] = (dimension, text(units))

    def number(self, dimension: str, size: int) -> None:
        """Give a dimension the entries 0, 1, 2 and so on."""
        self._labels[dimension], self._coordinates[dimension] = range(size), np.arange(size)

    def keep(self, table: str) -> None:
        """Record an optional table."""
        self._tables[table] = []

    def keeps(self, table: str) -> bool:
        return table in self._tables

    def add(self, table: str, **values: Any) -> dict[str, Any]:
        """A new row, to which values can still be added."""
        self._tables[table].append(values)
        return values

    def row(self, table: str, index: int) -> dict[str, Any]:
        return self._tables[table][index]

    def dataset(self, plant: Mapping[str, Array], attributes: Mapping[str, Any]) -> xr.Dataset:
        """``plant`` has the variables of the tables that are not collected row by row."""
        variables = {}
        for table in (table for table in TABLES if table in ("time_plant", "job", *self._labels, *self._tables)):
            for name, variable in TABLES[table].items():
                if name in self._absent or any(dim not in self._labels for dim in variable.dims):
                    continue
                if not self.keeps(table) and name not in plant:
                    continue
                values = self._column(table, name, variable) if self.keeps(table) else plant[name]
                if table == "job":
                    values = text(values) if isinstance(variable.missing, str) else np.array(values, float)
                about = {"long_name": variable.meaning} | ({"units": self._time_units} if variable.is_time else {})
                variables[name] = ((table, *variable.dims), values, about)
        coordinates = self._coordinates | {"job": np.arange(len(plant["job_task"]))}
        base: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "scenario": "",
            "settings": {},
            "versions": versions(),
        }
        return xr.Dataset(variables, coordinates, storable(base | dict(attributes)))

    def _column(self, table: str, name: str, variable: Variable) -> Array:
        rows, shape = self._tables[table], tuple(len(self._labels[dim]) for dim in variable.dims)
        if isinstance(variable.missing, str):
            return text([row.get(name, variable.missing) for row in rows])
        values = np.full((len(rows), *shape), variable.missing)
        present = [i for i, row in enumerate(rows) if name in row]
        if present:
            given = np.array([rows[i][name] for i in present])
            values[(slice(None), *(slice(size) for size in given.shape[1:]))][present] = given
        return values


def text(values: Sequence[str]) -> Array:
    """Strings as NetCDF stores them. Fixed-width strings would all be as long as the longest message."""
    longest = max(map(len, values), default=0)
    return np.array(values, object if longest > 40 else str)


def storable(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """NetCDF attributes are text or numbers. Anything else is stored as JSON."""

    def plain(value: Any) -> bool:
        return isinstance(value, str | float) or (type(value) is int and abs(value) < 2**63)

    return {name: value if plain(value) else to_json(value) for name, value in attributes.items()}


def to_json(value: Any) -> str:
    return json.dumps(value, default=lambda item: item.tolist() if hasattr(item, "tolist") else str(item))


@functools.cache
def versions() -> dict[str, str]:
    found = {}
    for package in ("cosim-mpc", "casadi", "gekko", "numba", "numpy", "piqp", "scipy", "simpy", "xarray"):
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            found[package] = "unknown"
    return found
