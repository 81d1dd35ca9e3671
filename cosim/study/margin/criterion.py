"""Whether runs keep a metric within its bound, by the rule of `delay_margin`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...base import errors
from ...base.arrays import Array
from ...base.errors import InputError

# The summary's row for each latency and seed.
CaseRows = Mapping[tuple[float, int], dict[str, Any]]
# A smaller fall, as a share of the allowed or of the reached rise, is not worth a warning.
_RIPPLE = 0.05
# In allowed rises. Beyond that, as in a limit cycle, a fall casts no doubt on the margin.
_NEAR = 3


def entries(row: Mapping[str, Any]) -> dict[str, dict[str, float]]:
    """The numbers that each name stands for: ``iae`` for those of all outputs, and ``iae[T]`` for one."""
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
    """Compares the mean over some seeds with their mean at zero latency. ``rows`` grows as the search goes on.

    A run that the plant ended, as by diverging, counts as infinitely bad. One that gave no result counts as NaN:
    it is out of bounds too, but shows nothing about the loop.
    """

    def __init__(self, rows: CaseRows, seeds: Sequence[int], metric: str, within: float, relative: bool) -> None:
        self._rows, self._metric, self._within, self._relative = rows, metric, within, relative
        self._values: dict[tuple[float, int], Array] = {}
        if mistakes := [mistake for seed in seeds for mistake in rows[0, seed]["mistakes"]]:
            raise InputError(f"At zero latency: {mistakes[0]}")
        at_zero = [entries(rows[0, seed]) for seed in seeds]
        for found in at_zero:
            errors.choice("metric", metric, found)
        self.names = [
            name for name in at_zero[0][metric] if np.isfinite([e[metric].get(name, np.nan) for e in at_zero]).all()
        ]
        if not self.names:
            advice = "Give the scenario cost=, or choose" if metric == "accumulated_cost" else "Choose"
            raise InputError(f"The metric {metric} is not a finite number at zero latency. {advice} another metric.")

    def mean(self, latency: float, seeds: Sequence[int]) -> Array:
        values = np.array([self._of_run(latency, seed) for seed in seeds])
        # One run that diverges settles the matter, whatever became of the others.
        return np.where(np.isposinf(values).any(axis=0), np.inf, values.mean(axis=0))

    def allowance(self, seeds: Sequence[int]) -> Array:
        return self._within * (np.abs(self.mean(0, seeds)) if self._relative else np.ones(len(self.names)))

    def beyond(self, latency: float, seeds: Sequence[int]) -> Array:
        """For each of ``names``, whether it is out of bounds."""
        return ~(self.mean(latency, seeds) - self.mean(0, seeds) <= self.allowance(seeds))

    def unknown(self, latency: float, seeds: Sequence[int]) -> bool:
        """Whether it is out of bounds only for the lack of a result."""
        beyond = self.beyond(latency, seeds)
        return bool(beyond.any() and np.isnan(self.mean(latency, seeds)[beyond]).all())

    def tried(self, seeds: Sequence[int]) -> list[float]:
        latencies = {latency for latency, _ in self._rows}
        return sorted(latency for latency in latencies if all((latency, seed) in self._rows for seed in seeds))

    def verdicts(self, seeds: Sequence[int]) -> dict[float, bool]:
        """For each latency that all these seeds have run, whether it is within the bound."""
        return {latency: not self.beyond(latency, seeds).any() for latency in self.tried(seeds)}

    def comeback(self, seeds: Sequence[int]) -> tuple[float, float] | None:
        """A latency that is out of bounds, and a larger one that is within."""
        verdicts = self.verdicts(seeds)
        first = next((at for at, good in verdicts.items() if not good and not self.unknown(at, seeds)), np.inf)
        return next(((first, at) for at, good in verdicts.items() if good and at > first), None)

    def fall(self, seeds: Sequence[int], near: bool = True) -> tuple[str, float, float, float, float] | None:
        """The first real fall of the metric: its name, a latency and its value there, and a larger one with its.

        With ``near``, only a fall that ends near or within the bound counts.
        """
        latencies, allowance = self.tried(seeds), self.allowance(seeds)
        means = np.array([self.mean(latency, seeds) for latency in latencies])
        for name, values, allowed in zip(self.names, means.T, allowance):
            peak = 0
            for i in np.flatnonzero(np.isfinite(values)).tolist():
                ripple = _RIPPLE * max(allowed, values[peak] - values[0]) + 1e-6 * abs(values[peak]) + 1e-12
                if values[peak] - values[i] > ripple and not (near and values[i] - values[0] > _NEAR * allowed):
                    return name, latencies[peak], values[peak], latencies[i], values[i]
                peak = i if values[i] > values[peak] else peak
        return None

    def _of_run(self, latency: float, seed: int) -> Array:
        if (latency, seed) not in self._values:
            row = self._rows[latency, seed]
            found = entries(row).get(self._metric, {})
            values = [np.inf if ended_early(row) else found.get(name, np.nan) for name in self.names]
            self._values[latency, seed] = np.array(values)
        return self._values[latency, seed]


def ended_early(row: Mapping[str, Any]) -> bool:
    """Whether the case has a run, which failed. Without a run, its failure is an error of the scenario or a worker."""
    return row["status"] != "complete" and bool(row["file"])
