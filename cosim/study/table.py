"""The summary of a sweep: the metrics of every case, as a dataset over the swept settings and the seed.

`case_row` reduces one run to a row, so that the runs need not stay in memory. `summarise` joins the rows.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..base.errors import InputError
from ..results.metrics import Metrics, check_metrics, evaluate
from ..results.metrics import metrics as standard_metrics
from ..results.recorder import storable, text, versions
from ..results.schema import FORMAT_VERSION, NO_MPC
from .cases import RESERVED, coordinate
from .folder.index import IndexEntry, decode_metrics


def chosen_metric(metric: Any) -> tuple[str, Metrics]:
    """Return the name of a search's ``metric``, and the extra metrics to compute: itself, if it is a function."""
    if isinstance(metric, str):
        return metric, {}
    if not callable(metric):
        raise InputError(f"metric must be a name or a function of the run, not {metric!r}.")
    name = getattr(metric, "__name__", "")
    name = name if name.isidentifier() else "metric"
    return name, check_metrics({name: metric})


def case_row(result: xr.Dataset | str) -> dict[str, Any]:
    """Return a case's row. ``result`` is its run, or the message of the error that left it without one.

    The row has the ``status`` and ``message``, and the standard ``metrics`` by name. Its ``mistakes`` are the messages
    of `add_extra_metrics`. A row of a run also has its ``solver`` and ``time_units``.
    """
    if isinstance(result, str):
        return {"status": "failed", "message": result, "metrics": {}, "mistakes": []}
    found = dict(standard_metrics(result).data_vars)
    if result.attrs["status"] != "complete":
        # The cost of a run that ended early would look better than that of one that did not.
        found = {name: values * np.nan for name, values in found.items()}
    return _run_row(result.attrs, result.time.attrs["units"], found)


def indexed_row(entry: IndexEntry) -> dict[str, Any]:
    """Return the `case_row` of a stored run from its entry in the index, without loading it."""
    return _run_row(entry.attrs, entry.layout.headers["time"].attrs["units"], decode_metrics(entry))


def _run_row(attrs: Mapping[str, Any], time_units: str, found: Mapping[Any, xr.DataArray]) -> dict[str, Any]:
    about = {name: attrs[name] for name in ("status", "message", "solver")}
    return about | {"time_units": time_units, "metrics": found, "mistakes": []}


def add_extra_metrics(row: dict[str, Any], run: xr.Dataset, extra: Metrics) -> None:
    """Add the user's ``extra`` metrics to the ``row`` of a run, if that is complete."""
    if row["status"] != "complete":
        return
    for name, function in extra.items():
        try:
            row["metrics"][name] = evaluate(name, function, run)
        except InputError as error:
            # A stored metric of the same name must not stand in for it.
            row["metrics"].pop(name, None)
            row["mistakes"].append(str(error))


def summarise(
    rows: list[dict[str, Any]], axes: Mapping[str, list[Any]], about: Mapping[str, Any], time_units: str
) -> xr.Dataset:
    """Join the cases' ``rows``, which are in the order of the product of ``axes``, into the summary.

    Each row also names its ``file``. ``about`` has the ``scenario``, ``settings`` and ``solver``, for the attributes.
    Swept latencies get the time units of the runs, or ``time_units`` if there is no run.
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
    """Return the summary's variables. A metric is NaN wherever a case lacks it."""
    dims = tuple(axes)
    shape = tuple(len(values) for values in axes.values())
    variables: dict[str, Any] = {}
    # One example of each metric gives its dimensions. The cost is there even if every case has failed.
    examples = {"accumulated_cost": xr.DataArray(np.nan)} | {n: v for row in rows for n, v in row["metrics"].items()}
    labels = _labels(rows)
    for name, example in examples.items():
        if name in (*dims, *RESERVED):
            raise InputError(
                f"The metric {name!r} has the name of a setting or of a part of the summary. The runs are kept."
            )
        example = _with_labels(example, labels)
        values = np.full((len(rows), *example.shape), np.nan)
        for i, row in enumerate(rows):
            if name in row["metrics"]:
                found = _with_labels(row["metrics"][name], labels)
                if found.shape == example.shape:
                    values[i] = found.values
        # A swept setting may be called "link" or "processor" too, and keeps its name.
        example = example.rename({dim: f"{dim}_name" for dim in example.dims if dim in dims})
        variables[name] = xr.DataArray(values.reshape(shape + example.shape), example.coords, dims + example.dims)
    for name in ("status", "message", "file"):
        variables[name] = (dims, text([row[name] for row in rows]).reshape(shape))
    return xr.Dataset(coords={name: coordinate(values) for name, values in axes.items()}).assign(variables)


def _with_labels(metric: xr.DataArray, labels: Mapping[Any, Any]) -> xr.DataArray:
    """Return a metric over all the ``labels`` of its dimensions. Most need no reindexing, which is slow."""
    if not metric.dims or all(index.equals(labels[dim]) for dim, index in metric.indexes.items()):
        return metric
    return metric.reindex({dim: labels[dim] for dim in metric.indexes})


def _labels(rows: list[dict[str, Any]]) -> dict[Any, Any]:
    """Return all labels along each dimension of the metrics, since cases may differ in their outputs or links."""
    labels: dict[Any, Any] = {}
    for row in rows:
        for metric in row["metrics"].values():
            for dim, index in metric.indexes.items() if metric.dims else ():
                known = labels.setdefault(dim, index)
                labels[dim] = known if known.equals(index) else known.union(index, sort=False)
    return labels
