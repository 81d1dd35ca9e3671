"""Checks ``MPC(uncertain=, branching=)``, and lists the combinations of values at which a scenario tree branches."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection
from types import SimpleNamespace
from typing import Any

import numpy as np

from ...base import errors, limits
from ...base.arrays import Array
from ...base.errors import InputError
from ...modeling.parameters import entries, split_parameters

_FEWER_SCENARIOS = "give uncertain= fewer parameters or values, or lower branching="


class Uncertainty:
    """The uncertain parameters of a multi-stage MPC, and all combinations of their values.

    ``mpc`` holds the arguments of `MPC`. ``estimated`` has the labels of the parameters that its estimator adapts.

    Attributes
    ----------
    labels
        The uncertain scalars: "k" for a number, or "k[0]" for an entry of an array.
    values
        A row for each combination, and a column for each label. The first row is the nearest to the nominal values,
        because the tree's first scenario is the one that a plan shows.
    ways, levels
        The number of combinations, and the number of stages at which the tree branches into them: the robust horizon.
    in_model, own
        The columns of ``values`` by label, for the parameters of the model and for those of ``MPC(parameters=)``.
    """

    def __init__(self, mpc: SimpleNamespace, estimated: Collection[str]) -> None:
        given = errors.mapping("uncertain", mpc.uncertain)
        own = errors.mapping("parameters", mpc.parameters)
        self.levels = errors.count("branching", mpc.branching)
        if self.levels > 1 and not given:
            raise InputError("branching= is the number of stages at which a scenario tree splits: give uncertain= too.")
        if self.levels > errors.count("horizon", mpc.horizon):
            raise InputError(f"branching={self.levels} is longer than horizon={mpc.horizon}.")
        # This call only checks ``MPC(parameters=)``, so that a bad value is refused before it is read as a number.
        split_parameters(own)
        self.labels: list[str] = []
        tables = []
        for name, listed in given.items():
            try:
                # The nominal value of each scalar that the name stands for, by label.
                nominal = entries({**mpc.model.parameters, **own}, name)
            except InputError as error:
                raise InputError(f"In uncertain: {error}") from None
            for label in nominal:
                if label in estimated:
                    raise InputError(f"{label!r} cannot be both estimated and uncertain: each would give it its value.")
                if label in self.labels:
                    raise InputError(f"uncertain gives {label!r} twice.")
            self.labels += nominal
            tables.append(_nearest_first(_table(name, listed, len(nominal)), np.array(list(nominal.values()))))
        self.ways = math.prod(map(len, tables))
        # A tree that never splits is the same at any depth.
        self.levels = self.levels if self.ways > 1 else 1
        # The exponent is capped to keep the power quick to compute. 1,000 levels are far past the limit anyway.
        limits.SCENARIOS.check(self.ways ** min(self.levels, 1_000), "The tree has", _FEWER_SCENARIOS)
        self.values = np.array([np.concatenate([[], *rows]) for rows in itertools.product(*tables)])
        columns = dict(zip(self.labels, self.values.T))
        # The label "k[0]" belongs to the parameter "k".
        self.own = {label: columns.pop(label) for label in self.labels if {label, label.rpartition("[")[0]} & set(own)}
        self.in_model = columns


def _table(name: str, listed: Any, size: int) -> Array:
    """The checked values of one parameter with ``size`` entries, as a row for each."""
    what = f"uncertain[{name!r}]"
    values = listed.tolist() if hasattr(listed, "tolist") else listed
    if not isinstance(values, list | tuple | range) or not values:
        raise InputError(f"{what} must list the values that it may have, such as [0.9, 1, 1.1], not {listed!r}.")
    limits.SCENARIOS.check(len(values), f"{what} alone makes", _FEWER_SCENARIOS)
    rows = [np.ravel(np.array(value, object)) for value in values]
    if any(len(row) != size for row in rows):
        raise InputError(f"Each value of {what} must be {'one number' if size == 1 else f'{size} numbers'}.")
    return np.array([[errors.finite(f"Each value of {what}", item) for item in row] for row in rows])


def _nearest_first(table: Array, nominal: Array) -> Array:
    """Sort the rows by their distance from ``nominal``, with each column measured in its own range."""
    spread = np.ptp(table, axis=0)
    distance = (np.abs(table - nominal) / np.where(spread > 0, spread, 1.0)).sum(axis=1)
    return table[np.argsort(distance, kind="stable")]
