"""Decides whether the runs at a latency keep a metric within its bound, by the same rule as `delay_margin`.

The bound is the metric's mean over seeds at zero latency, plus an allowed rise. This module also detects a metric that
is not monotone in the latency, for which bisection may miss the first crossing of the bound.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...base import errors
from ...base.arrays import Array
from ...base.errors import InputError

# The summary's row for each latency and seed.
CaseRows = Mapping[tuple[float, int], dict[str, Any]]
# A fall of the metric is ignored below this fraction of the allowed rise, or of the rise so far if that is larger.
_NEGLIGIBLE_FALL = 0.05
# A metric is near its bound until it has risen by this many times the allowed rise. A fall beyond that, as in a limit
# cycle, casts no doubt on the margin.
_NEAR = 3


def entries(row: Mapping[str, Any]) -> dict[str, dict[str, float]]:
    """Return, for each name by which a metric can be chosen, the scalar entries that it stands for.

    For example, ``"iae"`` gives ``{"iae[T]": 1.0, "iae[c]": 2.0}``, and ``"iae[T]"`` gives ``{"iae[T]": 1.0}``.
    """
    found: dict[str, dict[str, float]] = {}
    for name, metric in row["metrics"].items():
        labels = [metric[dim].values for dim in metric.dims]
        found[name] = {}
        for index, value in np.ndenumerate(metric.values):
            key = f"{name}[{', '.join(str(some[i]) for some, i in zip(labels, index))}]" if index else name
            found[name][key] = float(value)
            found[key] = {key: float(value)}
    return found


class MarginCriterion:
    """Compares a metric's mean over some seeds with their mean at zero latency.

    ``rows`` is shared with the search, and grows as that goes on. ``within`` is the allowed rise, as a fraction of the
    mean at zero if ``relative``. A metric may have several entries, such as one for each output. ``names`` lists those
    that are finite at zero latency, and every array here has one element for each.

    A run that ended early, as by diverging, counts as infinitely bad. A case without a result counts as NaN: it is out
    of bounds too, but shows nothing about the loop.

    Lower is better in every array here. The metric is multiplied by ``sign``, which is −1 if ``higher_is_better``.
    ``setting`` is the name of what is searched, for the messages.
    """

    def __init__(
        self,
        rows: CaseRows,
        seeds: Sequence[int],
        metric: str,
        within: float,
        relative: bool,
        higher_is_better: bool = False,
        setting: str = "latency",
    ) -> None:
        self.sign = -1 if higher_is_better else 1
        self._rows = rows
        self._metric = metric
        self._within = within
        self._relative = relative
        self._values: dict[tuple[float, int], Array] = {}
        mistakes = [mistake for seed in seeds for mistake in rows[0, seed]["mistakes"]]
        if mistakes:
            raise InputError(f"At zero {setting}: {mistakes[0]}")
        at_zero = [entries(rows[0, seed]) for seed in seeds]
        for found in at_zero:
            errors.choice("metric", metric, found)
        self.names = [
            name for name in at_zero[0][metric] if np.isfinite([e[metric].get(name, np.nan) for e in at_zero]).all()
        ]
        if not self.names:
            advice = "Give the scenario cost=, or choose" if metric == "accumulated_cost" else "Choose"
            raise InputError(f"The metric {metric} is not a finite number at zero {setting}. {advice} another metric.")

    def mean(self, latency: float, seeds: Sequence[int]) -> Array:
        """Return the metric's mean over ``seeds`` at a latency."""
        values = np.array([self._of_run(latency, seed) for seed in seeds])
        # One run that diverges settles the matter, whatever became of the others.
        return np.where(np.isposinf(values).any(axis=0), np.inf, values.mean(axis=0))

    def allowance(self, seeds: Sequence[int]) -> Array:
        """Return by how much the mean may rise above its value at zero latency."""
        return self._within * (np.abs(self.mean(0, seeds)) if self._relative else np.ones(len(self.names)))

    def beyond(self, latency: float, seeds: Sequence[int]) -> Array:
        """Return, for each entry, whether its mean is out of bounds at this latency."""
        return ~(self.mean(latency, seeds) - self.mean(0, seeds) <= self.allowance(seeds))

    def excess(self, latency: float, seeds: Sequence[int]) -> Array:
        """Return, by seed and entry, the rise from zero latency less that seed's share of the allowance.

        The mean over the seeds is positive where the metric is `beyond` its bound.
        """
        at_zero = np.array([self._of_run(0, seed) for seed in seeds])
        allowed = self._within * (np.sign(at_zero.mean(axis=0)) * at_zero if self._relative else 1.0)
        return np.array([self._of_run(latency, seed) for seed in seeds]) - at_zero - allowed

    def unknown(self, latency: float, seeds: Sequence[int]) -> bool:
        """Return whether the latency is out of bounds only because a result is missing."""
        beyond = self.beyond(latency, seeds)
        return bool(beyond.any() and np.isnan(self.mean(latency, seeds)[beyond]).all())

    def tried(self, seeds: Sequence[int]) -> list[float]:
        """Return, in increasing order, the latencies that have been run with all of these seeds."""
        latencies = {latency for latency, _ in self._rows}
        return sorted(latency for latency in latencies if all((latency, seed) in self._rows for seed in seeds))

    def verdicts(self, seeds: Sequence[int]) -> dict[float, bool]:
        """Return, for each latency tried with all of these seeds, whether every entry is within its bound."""
        return {latency: not self.beyond(latency, seeds).any() for latency in self.tried(seeds)}

    def reentry(self, seeds: Sequence[int]) -> tuple[float, float] | None:
        """Return the first latency that is out of bounds and a larger one that is within them again, or None."""
        verdicts = self.verdicts(seeds)
        first = next((at for at, good in verdicts.items() if not good and not self.unknown(at, seeds)), np.inf)
        return next(((first, at) for at, good in verdicts.items() if good and at > first), None)

    def fall(self, seeds: Sequence[int], near: bool = True) -> tuple[str, float, float, float, float] | None:
        """Return the first place where the metric falls noticeably as the latency grows, or None.

        The result is (entry's name, latency at the peak, value there, larger latency, lower value there). With
        ``near``, only a fall that ends near or within the bound counts.
        """
        latencies = self.tried(seeds)
        allowance = self.allowance(seeds)
        means = np.array([self.mean(latency, seeds) for latency in latencies])
        for name, values, allowed in zip(self.names, means.T, allowance):
            peak = 0
            for i in np.flatnonzero(np.isfinite(values)).tolist():
                round_off = 1e-6 * abs(values[peak]) + 1e-12
                negligible = _NEGLIGIBLE_FALL * max(allowed, values[peak] - values[0]) + round_off
                if values[peak] - values[i] > negligible and not (near and values[i] - values[0] > _NEAR * allowed):
                    return name, latencies[peak], values[peak], latencies[i], values[i]
                peak = i if values[i] > values[peak] else peak
        return None

    def _of_run(self, latency: float, seed: int) -> Array:
        if (latency, seed) not in self._values:
            row = self._rows[latency, seed]
            found = entries(row).get(self._metric, {})
            values = [np.inf if ended_early(row) else self.sign * found.get(name, np.nan) for name in self.names]
            self._values[latency, seed] = np.array(values)
        return self._values[latency, seed]


def ended_early(row: Mapping[str, Any]) -> bool:
    """Return whether the case has a stored run that failed. A failure without a run is an error of the scenario
    function or of a worker, and says nothing about the loop.
    """
    return row["status"] != "complete" and bool(row["file"])
