"""Scores a trial, which is one choice of the tuned settings, from its runs with each seed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...base import errors
from ...base.errors import InputError
from ..margin.criterion import entries

Row = dict[str, Any]


class Trial(NamedTuple):
    """The ``values`` of the tuned settings, with the summary's ``rows`` and the metric's ``scores`` for each seed.

    ``limited`` has the mean of each metric that has a limit. ``excess`` sums how far they are above their limits, each
    relative to its limit unless that is zero. ``failure`` says why the trial has no score, and is otherwise empty.
    """

    values: dict[str, Any]
    rows: list[Row]
    scores: list[float]
    limited: dict[str, float]
    excess: float
    failure: str

    @property
    def score(self) -> float:
        """The metric's mean over the seeds, or NaN if the trial has failed."""
        return np.nan if self.failure else float(np.mean(self.scores))

    @property
    def is_feasible(self) -> bool:
        """Whether the trial has a score and meets the limits."""
        return not self.failure and self.excess == 0


class TuningGoal:
    """What a tuning aims at: the best mean of a ``metric``, with the means of other metrics within their ``limits``."""

    def __init__(self, metric: str, limits: Any, higher_is_better: bool) -> None:
        if higher_is_better not in (True, False):
            raise InputError(f"higher_is_better must be True or False, not {higher_is_better!r}.")
        self.metric = metric
        self.higher_is_better = bool(higher_is_better)
        self.limits = {
            name: errors.finite(f"The limit of {name}", limit)
            for name, limit in errors.mapping("limits", limits).items()
        }
        self._has_checked_names = False

    def check_names(self, rows: list[Row]) -> None:
        """Refuse a metric that the first complete runs do not have. Before any run, its name cannot be checked."""
        complete = [entries(row) for row in rows if row["status"] == "complete" and not row["mistakes"]]
        if self._has_checked_names or not complete:
            return
        self._has_checked_names = True
        for name in (self.metric, *self.limits):
            errors.choice("metric", name, dict.fromkeys(known for found in complete for known in found))
            if name == "accumulated_cost" and all(np.isnan(found[name][name]) for found in complete):
                raise InputError("The runs have no cost. Give the scenario cost=, or choose another metric.")

    def score(self, values: dict[str, Any], rows: list[Row]) -> Trial:
        """Return the trial that has these ``rows``. One failed run fails it, since the others' mean would flatter."""
        found = [entries(row) for row in rows]
        table = _by_seed(found, self.metric)
        if len(table.columns) > 1:
            raise InputError(
                f"The metric {self.metric} has several entries. Choose one: {errors.listing(list(table.columns))}."
            )
        scores = table.max(axis="columns").astype(float).tolist()
        # A limit on a metric with several entries holds for each of them.
        limited = {name: float(_by_seed(found, name).mean(skipna=False).max(skipna=False)) for name in self.limits}
        excess = sum(max(limited[name] - limit, 0) / (abs(limit) or 1) for name, limit in self.limits.items())
        causes = [row["message"] or "The run failed." for row in rows if row["status"] != "complete"]
        causes += [mistake for row in rows for mistake in row["mistakes"]]
        if not np.isfinite(scores).all():
            causes.append(f"The metric {self.metric} is not a finite number.")
        causes += [f"The metric {name} is not a number." for name, mean in limited.items() if np.isnan(mean)]
        return Trial(values, rows, scores, limited, excess, causes[0] if causes else "")

    def best(self, trials: list[Trial]) -> int | None:
        """Return the index of the first feasible trial with the best score, or None if there is none."""
        feasible = [index for index, trial in enumerate(trials) if trial.is_feasible]
        choose = max if self.higher_is_better else min
        return choose(feasible, key=lambda index: trials[index].score, default=None)


def _by_seed(found: Sequence[Mapping[str, dict[str, float]]], metric: str) -> pd.DataFrame:
    """Return a metric with a row for each seed and a column for each entry.

    An entry that is NaN throughout, such as the error of an output without a set-point, is left out.
    """
    table = pd.DataFrame([of_run.get(metric, {}) for of_run in found], index=range(len(found)), dtype=float)
    return table.dropna(axis="columns", how="all")
