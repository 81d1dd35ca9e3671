"""Assembles the dataset of a finished search, or of one search for each combination of the settings in ``over``."""

from __future__ import annotations

import itertools
import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ...results.comparison import case_name
from ...results.plots.margin import CASE_ATTRIBUTES
from ...results.recorder import text
from ...results.schema import METRIC_PREFIX
from ..table import case_row, summarise
from .findings import NAMES, OUTCOMES, MarginFindings


def margin_result(
    searches: Sequence[MarginFindings],
    axes: Mapping[str, list[Any]],
    about: Mapping[str, Any],
    time_units: str,
    is_whole: bool,
) -> xr.Dataset:
    """Return the summary of the runs, with the variables and attributes that the ``searches`` have found.

    There is one search for each combination of ``axes``, which is empty without ``over``. ``about`` and ``time_units``
    are as for `summarise`, and ``is_whole`` says that the searched setting takes integers.
    """
    setting = searches[0].setting
    seeds = list(searches[0].seeds)
    tried = sorted({at for found in searches for at in found.tried})
    not_tried = case_row("") | {"status": "missing", "file": ""}
    rows = [
        found.rows[at, seed] if at in found.tried else not_tried
        for found, at, seed in itertools.product(searches, tried, seeds)
    ]
    result = summarise(rows, {**axes, setting: tried, "seed": seeds}, about, time_units)
    # A user's metric must not collide with the variables that are added next.
    added = (*NAMES, *CASE_ATTRIBUTES) if axes else NAMES
    result = result.rename({name: METRIC_PREFIX + name for name in added if name in result})
    if is_whole:
        # A setting in whole numbers may count samples, so it is not given the time units.
        result[setting].attrs.pop("units", None)
    units = result[setting].attrs.get("units", "")
    if not axes:
        return result.assign(searches[0].variables(units)).assign_attrs(searches[0].attributes())
    shape = [len(values) for values in axes.values()]
    parts = [xr.Dataset(found.variables(units), {setting: found.tried}) for found in searches]
    entries = list(dict.fromkeys(name for part in parts for name in part.indexes.get("entry", ())))
    if entries:
        result = result.assign_coords(entry=text(entries))
    parts = [part.reindex({setting: tried} | ({"entry": entries} if "entry" in part.dims else {})) for part in parts]
    # A search without a reference lacks some of the variables.
    for name, example in max(parts, key=len).items():
        values = np.array([part.get(name, example * np.nan).values for part in parts])
        result[name] = xr.Variable((*axes, *example.dims), values.reshape(*shape, *example.shape), example.attrs)
    columns = {name: [found.attributes()[name] for found in searches] for name in CASE_ATTRIBUTES}
    for name, column in columns.items():
        result[name] = (list(axes), (text(column) if isinstance(column[0], str) else np.array(column)).reshape(shape))
    return result.assign_attrs(
        {name: sum(columns[name]) for name in ("runs", "diverged_runs", "error_runs")},
        over=json.dumps(list(axes)),
        outcome=max(columns["outcome"], key=OUTCOMES.index),
        monotone=min(columns["monotone"]),
        remarks="\n".join(with_case_names([remarks.splitlines() for remarks in columns["remarks"]], axes)),
    )


def with_case_names(remarks: Sequence[Sequence[str]], axes: Mapping[str, list[Any]]) -> list[str]:
    """Join the ``remarks`` of each combination of ``axes`` into one list, each with its combination in front."""
    names = [case_name(dict(zip(axes, values))) for values in itertools.product(*axes.values())]
    return [f"With {name}: {remark}" if name else remark for name, some in zip(names, remarks) for remark in some]
