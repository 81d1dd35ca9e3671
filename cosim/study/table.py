"""The summary of a sweep: each case's metrics, over the grid."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..base.errors import InputError
from ..results.metrics import Metrics, evaluate
from ..results.metrics import metrics as standard_metrics
from ..results.recorder import storable, text, versions
from ..results.schema import FORMAT_VERSION, NO_MPC
from .cases import RESERVED, coordinate


def case_row(result: xr.Dataset | str, extra: Metrics) -> dict[str, Any]:
    """``mistakes`` says why some of the ``extra`` metrics are missing."""
    if isinstance(result, str):
        return {"status": "failed", "message": result, "metrics": {}, "mistakes": []}
    found, mistakes = dict(standard_metrics(result).data_vars), []
    if result.attrs["status"] != "complete":
        # The cost of a run that ended early would look better than that of one that did not.
        found = {name: values * np.nan for name, values in found.items()}
    else:
        for name, function in extra.items():
            try:
                found[name] = evaluate(name, function, result)
            except InputError as error:
                # A stored metric of the same name must not stand in for it.
                found.pop(name, None)
                mistakes.append(str(error))
    about = {name: result.attrs[name] for name in ("status", "message", "solver")}
    return about | {"time_units": result.time.attrs["units"], "metrics": found, "mistakes": mistakes}


def summarise(
    rows: list[dict[str, Any]], axes: Mapping[str, list[Any]], about: Mapping[str, Any], time_units: str
) -> xr.Dataset:
    """``rows`` are in the order of the product of ``axes``.

    ``about`` has the ``scenario``, ``settings`` and ``solver``. ``time_units`` counts only if there is no run.
    """
    summary = _assemble(rows, axes)
    for axis in axes:
        if axis.endswith(("latency", "delay")) and summary[axis].dtype.kind in "iuf":
            summary[axis].attrs["units"] = next((row["time_units"] for row in rows if "time_units" in row), time_units)
    solvers = [about["solver"], *(row.get("solver", NO_MPC) for row in rows)]
    attributes = {
        "format_version": FORMAT_VERSION,
        "scenario": about["scenario"],
        "settings": {name: value for name, value in about["settings"].items() if name not in axes or name == "seed"},
        "solver": next((solver for solver in solvers if solver != NO_MPC), NO_MPC),
        "versions": versions(),
    }
    summary.attrs = storable(attributes)
    return summary


def _assemble(rows: list[dict[str, Any]], axes: Mapping[str, list[Any]]) -> xr.Dataset:
    dims, shape = tuple(axes), tuple(len(values) for values in axes.values())
    summary = xr.Dataset(coords={name: coordinate(values) for name, values in axes.items()})
    examples = {"accumulated_cost": xr.DataArray(np.nan)} | {n: v for row in rows for n, v in row["metrics"].items()}
    labels = _labels(rows)
    for name, example in examples.items():
        if name in (*dims, *RESERVED):
            raise InputError(
                f"The metric {name!r} has the name of a setting or of a part of the summary. The runs are kept."
            )
        example = example.reindex({dim: labels[dim] for dim in example.indexes})
        values = np.full((len(rows), *example.shape), np.nan)
        for i, row in enumerate(rows):
            if name in row["metrics"]:
                found = row["metrics"][name]
                found = found.reindex({dim: labels[dim] for dim in found.indexes})
                if found.shape == example.shape:
                    values[i] = found.values
        summary[name] = xr.DataArray(values.reshape(shape + example.shape), example.coords, dims + example.dims)
    for name in RESERVED[1:]:
        summary[name] = (dims, text([row[name] for row in rows]).reshape(shape))
    return summary


def _labels(rows: list[dict[str, Any]]) -> dict[Any, Any]:
    """All labels along each dimension of the metrics. Cases with other controllers have other outputs."""
    labels: dict[Any, Any] = {}
    for row in rows:
        for metric in row["metrics"].values():
            for dim, index in metric.indexes.items():
                known = labels.setdefault(dim, index)
                labels[dim] = known if known.equals(index) else known.union(index, sort=False)
    return labels
