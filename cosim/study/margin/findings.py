"""What a search for a delay margin has found, in numbers and in words."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ...base.errors import listing
from ...results.recorder import text
from .criterion import CaseRows, MarginCriterion, ended_early
from .search import bracket

MEANINGS = {
    "margin": "largest latency up to which the mean over seeds is within the bound",
    "first_beyond": "next latency tried, at which it is not",
    "margin_low": "smallest margin of any seed",
    "margin_high": "largest margin of any seed",
    "seed_margin": "margin of one seed alone",
}
# The names that the result adds to those of a sweep's summary.
NAMES = (*MEANINGS, "searched", "bound", "entry")


class MarginFindings:
    """``criterion`` is None if a run at zero latency has failed, so that there is nothing to compare with."""

    def __init__(self, rows: CaseRows, seeds: Sequence[int], setting: str, criterion: MarginCriterion | None) -> None:
        self._rows, self._seeds, self._setting = rows, seeds, setting
        self.margin, self._beyond, self._own = np.nan, np.nan, [np.nan] * len(seeds)
        if criterion is None:
            seed = next(seed for seed in seeds if rows[0, seed]["status"] != "complete")
            self.outcome, self.monotone = "no reference", True
            self.warnings = [f"There is no margin, as the run {self._case((0, seed))}"]
            self.notes: list[str] = []
            return
        self._criterion = criterion
        self.margin, high = bracket(criterion.verdicts(seeds))
        self._beyond = np.nan if high is None else high
        self._brackets = {seed: bracket(criterion.verdicts([seed])) for seed in seeds}
        self._own = [low for low, _ in self._brackets.values()]
        if high is None:
            self.outcome = "beyond range"
        elif criterion.unknown(high, seeds):
            self.outcome = "error"
        else:
            self.outcome = "found" if self.margin else "below range"
        turns = list(self._turns())
        remote = None if turns else criterion.fall(seeds, near=False)
        self.monotone = not (turns or remote)
        self.warnings = [*self._of_outcome(), *turns, *self._of_seeds(), *self._of_errors(), *self._of_jobs()]
        # That a loop diverges or is erratic beyond its margin is to be expected.
        self.notes = list(self._of_divergence())
        self.notes += [f"{self._of_fall(*remote)} That is far out of bounds."] if remote else []

    def variables(self, units: str) -> dict[str, xr.Variable]:
        # A metric that is not monotone can put the mean's margin outside those of the seeds.
        every = [self.margin, *self._own]
        values = [self.margin, self._beyond, np.min(every), np.max(every), self._own]
        about = {"units": units} if units else {}
        margins = {
            name: xr.Variable(("seed",) * np.ndim(value), np.array(value, float), {"long_name": meaning} | about)
            for (name, meaning), value in zip(MEANINGS.items(), values)
        }
        if self.outcome == "no reference":
            return margins
        criterion, seeds = self._criterion, self._seeds
        searched = np.array([[criterion.mean(at, [seed]) for seed in seeds] for at in criterion.tried(seeds)])
        return margins | {
            "entry": xr.Variable("entry", text(criterion.names)),
            "searched": xr.Variable(
                (self._setting, "seed", "entry"),
                np.where(np.isfinite(searched), searched, np.nan),
                {"long_name": "the metric that is searched"},
            ),
            "bound": xr.Variable(
                "entry",
                criterion.mean(0, seeds) + criterion.allowance(seeds),
                {"long_name": "its largest mean allowed"},
            ),
        }

    def attributes(self) -> dict[str, Any]:
        failed = [row for row in self._rows.values() if row["status"] != "complete"]
        diverged = sum(map(ended_early, failed))
        return {
            "outcome": self.outcome,
            "monotone": int(self.monotone),
            "runs": len(self._rows),
            "diverged_runs": diverged,
            "error_runs": len(failed) - diverged,
            "remarks": "\n".join(" ".join(remark.split()) for remark in self.warnings + self.notes),
        }

    def _of_outcome(self) -> Iterator[str]:
        criterion, seeds, setting = self._criterion, self._seeds, self._setting
        if self.outcome == "beyond range":
            yield f"The margin lies beyond the range: the bound still holds at {setting}={self.margin:g}."
            if all((criterion.mean(at, seeds) == criterion.mean(0, seeds)).all() for at in criterion.tried(seeds)):
                yield f"The metric is the same at every {setting}. Under the scheme ideal, no latency has any effect."
        elif self.outcome == "below range":
            yield f"The margin is below anything tried: the bound is broken even at {setting}={self._beyond:g}."
        elif self.outcome == "error":
            yield (
                f"The margin is only known to be at least {self.margin:g}: "
                f"an error at {setting}={self._beyond:g} hides what the loop does there."
            )

    def _turns(self) -> Iterator[str]:
        setting, caution = self._setting, "The margin ends at the first crossing found; a narrow one may be missed."
        if back := self._criterion.comeback(self._seeds):
            yield (
                f"The metric is not monotone: it is out of bounds at {setting}={back[0]:g}, "
                f"but within them again at {back[1]:g}. {caution}"
            )
        elif fall := self._criterion.fall(self._seeds):
            yield f"{self._of_fall(*fall)} {caution}"

    def _of_fall(self, name: str, first: float, higher: float, second: float, lower: float) -> str:
        return (
            f"The metric is not monotone: {name} falls from {higher:.6g} at {self._setting}={first:g} "
            f"to {lower:.6g} at {second:g}."
        )

    def _of_seeds(self) -> Iterator[str]:
        unbounded = [
            str(seed)
            for seed, (_, high) in self._brackets.items()
            if high is None or self._criterion.unknown(high, [seed])
        ]
        if unbounded and self.outcome in ("found", "below range"):
            yield f"The interval over seeds may reach higher: no end was found for seed {listing(unbounded, 8)}."

    def _of_errors(self) -> Iterator[str]:
        cases = [case for case in sorted(self._rows) if self._criterion.unknown(case[0], [case[1]])]
        if cases:
            yield f"An error left {self._share(cases)} without a result. The first {self._case(cases[0])}"

    def _of_divergence(self) -> Iterator[str]:
        if cases := [case for case in sorted(self._rows) if ended_early(self._rows[case])]:
            yield (
                f"The loop diverged or the plant failed in {self._share(cases)}, which are out of bounds. "
                f"The first {self._case(cases[0])}"
            )

    def _of_jobs(self) -> Iterator[str]:
        """Far beyond the margin, solves may fail because the plant has run away. Up to it, they may be the cause."""
        cases = [
            case
            for case, row in sorted(self._rows.items())
            if not case[0] > self._beyond and row["status"] == "complete" and row["metrics"]["failed_jobs"] > 0
        ]
        if cases:
            yield (
                f"Jobs failed in {self._share(cases)} up to the margin's end, first at {self._setting}={cases[0][0]:g}"
                f" with seed {cases[0][1]}. The margin is that of the controller with these failures."
            )

    def _share(self, cases: list[Any]) -> str:
        return f"{len(cases)} of {len(self._rows)} runs"

    def _case(self, case: tuple[float, int]) -> str:
        row = self._rows[case]
        message = row["message"] or next(iter(row["mistakes"]), "the metric is not a number.")
        return f"failed at {self._setting}={case[0]:g} with seed {case[1]}: {message}"
