"""The result of a tuning: a sweep's summary over ``trial`` and ``seed``, with the scores and the best setting."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ...results.recorder import text, to_json
from ...results.schema import METRIC_PREFIX
from ..cases import coordinate
from ..table import summarise
from .space import Range, Space
from .trials import Trial, TuningGoal

_MEANINGS = {
    "score": "mean of the metric over the seeds",
    "feasible": "whether the trial has a score and meets the limits",
    "failure": "why the trial has no score",
    "limit": "largest mean allowed",
    "limited_mean": "mean over the seeds of a metric that has a limit",
    "chosen_trial": "the best feasible trial",
    "tuned_score": "score of the best setting on the seeds that it was tuned on",
    "fresh_score": "score of the best setting on fresh seeds",
    "fresh_seed_score": "metric of the best setting on one fresh seed",
    "fresh_limited_mean": "mean over the fresh seeds of a metric that has a limit",
}
# The names that the result adds to those of a sweep's summary, besides NAME and best_NAME for each tuned setting.
NAMES = (*_MEANINGS, "trial", "limited", "fresh_seed")


@dataclasses.dataclass
class TuningRecord:
    """A tuning as far as it has got.

    ``about`` and ``time_units`` are as for `summarise`. ``planned`` is the number of trials asked for. ``fresh`` is the
    best setting's trial on the ``fresh_seeds``, once that has been run. ``yardstick_remarks`` name the settings that
    change the cost or the constraints.
    """

    space: Space
    goal: TuningGoal
    seeds: list[int]
    fresh_seeds: list[int]
    planned: int
    about: Mapping[str, Any]
    time_units: str
    trials: list[Trial] = dataclasses.field(default_factory=list)
    fresh: Trial | None = None
    yardstick_remarks: list[str] = dataclasses.field(default_factory=list)

    def dataset(self) -> xr.Dataset:
        """Return the result. It needs at least one trial."""
        rows = [row for trial in self.trials for row in trial.rows]
        fixed = {name: value for name, value in self.about["settings"].items() if name not in self.space}
        axes = {"trial": list(range(len(self.trials))), "seed": self.seeds}
        result = summarise(rows, axes, {**self.about, "settings": fixed}, self.time_units)
        added = self._settings() | self._scores()
        # A metric, or one of its dimensions, may have the name of a variable that is added.
        taken = [name for name in added if name in result.variables or name in result.dims]
        result = result.rename(
            {name: f"{name}_name" if name in result.dims else METRIC_PREFIX + name for name in taken}
        )
        space = {
            name: dataclasses.asdict(values) if isinstance(values, Range) else coordinate(values).tolist()
            for name, values in self.space.items()
        }
        return result.assign(added).assign_attrs(
            space=to_json(space),
            metric=self.goal.metric,
            higher_is_better=int(self.goal.higher_is_better),
            outcome=self._outcome(),
            remarks="\n".join(" ".join(remark.split()) for remark in self._remarks()),
        )

    def _settings(self) -> dict[str, Any]:
        """Return each tuned setting's value in every trial, and its best value."""
        best = self.goal.best(self.trials)
        variables: dict[str, Any] = {}
        for name, allowed in self.space.items():
            # With all the choices at hand, the type does not depend on which of them were tried.
            choices = [] if isinstance(allowed, Range) else allowed
            tried = coordinate([trial.values[name] for trial in self.trials] + choices)[: len(self.trials)]
            nothing = "" if tried.dtype.kind == "U" else np.nan
            variables[name] = ("trial", tried)
            variables[f"best_{name}"] = ((), nothing if best is None else tried[best])
        return variables

    def _scores(self) -> dict[str, Any]:
        trials = self.trials
        limits = self.goal.limits
        best = self.goal.best(trials)
        fresh = self.fresh
        variables: dict[str, Any] = {
            "score": ("trial", [trial.score for trial in trials]),
            "feasible": ("trial", [trial.is_feasible for trial in trials]),
            "failure": ("trial", text([trial.failure for trial in trials])),
            "chosen_trial": ((), np.nan if best is None else best),
            "tuned_score": ((), np.nan if best is None else trials[best].score),
            "fresh_score": ((), fresh.score if fresh else np.nan),
            "fresh_seed_score": ("fresh_seed", fresh.scores if fresh else [np.nan] * len(self.fresh_seeds)),
        }
        labels = {"fresh_seed": ("fresh_seed", coordinate(self.fresh_seeds))}
        if limits:
            labels["limited"] = ("limited", text(list(limits)))
            variables |= {
                "limit": ("limited", list(limits.values())),
                "limited_mean": (("trial", "limited"), [list(trial.limited.values()) for trial in trials]),
                "fresh_limited_mean": ("limited", [fresh.limited[name] if fresh else np.nan for name in limits]),
            }
        return labels | {name: (*variable, {"long_name": _MEANINGS[name]}) for name, variable in variables.items()}

    def _outcome(self) -> str:
        has_best = self.goal.best(self.trials) is not None
        if len(self.trials) < self.planned or (has_best and self.fresh is None):
            return "unfinished"
        if has_best:
            return "found"
        return "failed" if all(trial.failure for trial in self.trials) else "infeasible"

    def _remarks(self) -> Iterator[str]:
        """Yield whatever makes the result doubtful, in sentences."""
        yield from self.yardstick_remarks
        outcome = self._outcome()
        if outcome == "unfinished":
            yield f"The tuning is unfinished, after {len(self.trials)} of {self.planned} trials. Run it again to go on."
        elif outcome == "failed":
            yield f"Every trial failed, so there is no best setting. The first: {self.trials[0].failure}"
        elif outcome == "infeasible":
            nearest = min((trial for trial in self.trials if not trial.failure), key=lambda trial: trial.excess)
            where = " ".join(f"{name}={value}" for name, value in nearest.values.items())
            yield (
                "No trial meets the limits, so there is no best setting. "
                f"The nearest, {where}, has {self._exceeded(nearest)}."
            )
        elif self.fresh and self.fresh.failure:
            yield f"The best setting failed on a fresh seed: {self.fresh.failure}"
        elif self.fresh and not self.fresh.is_feasible:
            yield f"On the fresh seeds, the best setting has {self._exceeded(self.fresh)}."

    def _exceeded(self, trial: Trial) -> str:
        return " and ".join(
            f"{name} = {trial.limited[name]:.6g}, above its limit of {limit:g}"
            for name, limit in self.goal.limits.items()
            if trial.limited[name] > limit
        )
