"""What a search for a delay margin has found: the variables and attributes of its result, and its warnings."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ...base.errors import listing
from ...results.metrics import wrong_direction
from ...results.recorder import text
from .criterion import CaseRows, MarginCriterion, ended_early
from .interval import confidence_interval
from .search import bracket

MEANINGS = {
    "margin": "largest value up to which the mean over seeds is within the bound",
    "first_beyond": "next value tried, at which it is not",
    "margin_low": "smallest margin of any seed",
    "margin_high": "largest margin of any seed",
    "seed_margin": "margin of one seed alone",
    "margin_ci_low": "lower end of the margin's 95 % confidence interval",
    "margin_ci_high": "upper end of the margin's 95 % confidence interval",
}
# The names that the result adds to those of a sweep's summary.
NAMES = (*MEANINGS, "searched", "bound", "entry")
# From the most conclusive to the least.
OUTCOMES = ("found", "beyond range", "below range", "error", "no reference")


class MarginFindings:
    """The conclusions from the ``rows`` of a finished search over the named ``setting``.

    ``criterion`` is None if a run at zero latency has failed, so that there is nothing to compare with. ``warnings``
    are sentences that cast doubt on the margin, and ``notes`` only inform. ``outcome`` is one of:

    - "found": the margin is bracketed.
    - "beyond range": the bound holds at the largest latency.
    - "below range": the bound is broken at the smallest nonzero latency.
    - "error": the first latency beyond the margin has no result.
    - "no reference": a run at zero latency failed.
    """

    def __init__(self, rows: CaseRows, seeds: Sequence[int], setting: str, criterion: MarginCriterion | None) -> None:
        self.rows = rows
        self.seeds = seeds
        self.setting = setting
        self.margin = np.nan
        self._first_beyond = np.nan
        self._seed_margins = [np.nan] * len(seeds)
        self._interval = (np.nan, np.nan)
        self.tried = [latency for latency, _ in rows][:1] if criterion is None else criterion.tried(seeds)
        if criterion is None:
            seed = next(seed for seed in seeds if rows[0, seed]["status"] != "complete")
            self.outcome = "no reference"
            self.monotone = True
            self.warnings = [f"There is no margin, as the run {self._describe_failure((0, seed))}"]
            self.notes: list[str] = []
            return
        self._criterion = criterion
        self.margin, high = bracket(criterion.verdicts(seeds))
        self._first_beyond = np.nan if high is None else high
        self._interval = confidence_interval(criterion, seeds)
        self._brackets = {seed: bracket(criterion.verdicts([seed])) for seed in seeds}
        self._seed_margins = [low for low, _ in self._brackets.values()]
        if high is None:
            self.outcome = "beyond range"
        elif criterion.unknown(high, seeds):
            self.outcome = "error"
        else:
            self.outcome = "found" if self.margin else "below range"
        non_monotone = list(self._non_monotone_warnings())
        distant_fall = None if non_monotone else criterion.fall(seeds, near=False)
        self.monotone = not (non_monotone or distant_fall)
        self.warnings = [
            *self._outcome_warnings(),
            *non_monotone,
            *self._seed_warnings(),
            *self._error_warnings(),
            *self._failed_job_warnings(),
        ]
        # That a loop diverges or is erratic beyond its margin is to be expected.
        self.notes = list(self._divergence_notes())
        if distant_fall:
            self.notes.append(f"{self._describe_fall(*distant_fall)} That is far out of bounds.")

    def variables(self, units: str) -> dict[str, xr.Variable]:
        """Return the variables that the result adds to a sweep's summary. ``units`` are those of the latency."""
        # A metric that is not monotone can put the mean's margin outside those of the seeds.
        every = [self.margin, *self._seed_margins]
        values = [self.margin, self._first_beyond, np.min(every), np.max(every), self._seed_margins, *self._interval]
        about = {"units": units} if units else {}
        margins = {
            name: xr.Variable("seed" if np.ndim(value) else (), np.array(value, float), {"long_name": meaning} | about)
            for (name, meaning), value in zip(MEANINGS.items(), values)
        }
        if self.outcome == "no reference":
            return margins
        criterion = self._criterion
        seeds = self.seeds
        searched = np.array([[criterion.mean(at, [seed]) for seed in seeds] for at in criterion.tried(seeds)])
        return margins | {
            "entry": xr.Variable("entry", text(criterion.names)),
            "searched": xr.Variable(
                (self.setting, "seed", "entry"),
                np.where(np.isfinite(searched), criterion.sign * searched, np.nan),
                {"long_name": "the metric that is searched"},
            ),
            "bound": xr.Variable(
                "entry",
                criterion.sign * (criterion.mean(0, seeds) + criterion.allowance(seeds)),
                {"long_name": "its worst mean allowed"},
            ),
        }

    def attributes(self) -> dict[str, Any]:
        """Return the result's attributes: the outcome, the counts of runs, and the remarks, one to a line."""
        failed = [row for row in self.rows.values() if row["status"] != "complete"]
        diverged = sum(map(ended_early, failed))
        return {
            "outcome": self.outcome,
            "monotone": int(self.monotone),
            "runs": len(self.rows),
            "diverged_runs": diverged,
            "error_runs": len(failed) - diverged,
            "remarks": "\n".join(" ".join(remark.split()) for remark in self.warnings + self.notes),
        }

    def _outcome_warnings(self) -> Iterator[str]:
        criterion = self._criterion
        seeds = self.seeds
        setting = self.setting
        if self.outcome == "beyond range":
            yield f"The margin lies beyond the range: the bound still holds at {setting}={self.margin:g}."
            if all((criterion.mean(at, seeds) == criterion.mean(0, seeds)).all() for at in criterion.tried(seeds)):
                hint = " Under the scheme ideal, no latency has any effect." if "latency" in setting else ""
                yield f"The metric is the same at every {setting}.{hint}"
            elif (criterion.mean(0, seeds) - criterion.mean(self.margin, seeds) > criterion.allowance(seeds)).any():
                yield wrong_direction("The metric", setting, criterion.sign < 0)
        elif self.outcome == "below range":
            yield f"The margin is below anything tried: the bound is broken even at {setting}={self._first_beyond:g}."
        elif self.outcome == "error":
            yield (
                f"The margin is only known to be at least {self.margin:g}: "
                f"an error at {setting}={self._first_beyond:g} hides what the loop does there."
            )

    def _non_monotone_warnings(self) -> Iterator[str]:
        caution = "The margin ends at the first crossing found; a narrow one may be missed."
        reentry = self._criterion.reentry(self.seeds)
        fall = self._criterion.fall(self.seeds)
        if reentry:
            outside, inside = reentry
            yield (
                f"The metric is not monotone: it is out of bounds at {self.setting}={outside:g}, "
                f"but within them again at {inside:g}. {caution}"
            )
        elif fall:
            yield f"{self._describe_fall(*fall)} {caution}"

    def _describe_fall(self, name: str, first: float, higher: float, second: float, lower: float) -> str:
        sign = self._criterion.sign
        moves = "falls" if sign > 0 else "rises"
        return (
            f"The metric is not monotone: {name} {moves} from {sign * higher:.6g} at {self.setting}={first:g} "
            f"to {sign * lower:.6g} at {second:g}."
        )

    def _seed_warnings(self) -> Iterator[str]:
        """Warn of seeds whose own margin has no known upper end."""
        unbounded = [
            str(seed)
            for seed, (_, high) in self._brackets.items()
            if high is None or self._criterion.unknown(high, [seed])
        ]
        if unbounded and self.outcome in ("found", "below range"):
            yield f"The interval over seeds may reach higher: no end was found for seed {listing(unbounded, 8)}."

    def _error_warnings(self) -> Iterator[str]:
        cases = [case for case in sorted(self.rows) if self._criterion.unknown(case[0], [case[1]])]
        if cases:
            first = self._describe_failure(cases[0])
            yield f"An error left {self._describe_count(cases)} without a result. The first {first}"

    def _divergence_notes(self) -> Iterator[str]:
        cases = [case for case in sorted(self.rows) if ended_early(self.rows[case])]
        if cases:
            yield (
                f"The loop diverged or the plant failed in {self._describe_count(cases)}, which are out of bounds. "
                f"The first {self._describe_failure(cases[0])}"
            )

    def _failed_job_warnings(self) -> Iterator[str]:
        """Warn of failed jobs up to the first latency beyond the margin, since they may be what limits it.

        At larger latencies, solves may fail merely because the plant has run away.
        """
        cases = [
            case
            for case, row in sorted(self.rows.items())
            if not case[0] > self._first_beyond and row["status"] == "complete" and row["metrics"]["failed_jobs"] > 0
        ]
        if cases:
            latency, seed = cases[0]
            yield (
                f"Jobs failed in {self._describe_count(cases)} up to the margin's end, "
                f"first at {self.setting}={latency:g} with seed {seed}. "
                "The margin is that of the controller with these failures."
            )

    def _describe_count(self, cases: list[Any]) -> str:
        return f"{len(cases)} of {len(self.rows)} runs"

    def _describe_failure(self, case: tuple[float, int]) -> str:
        row = self.rows[case]
        message = row["message"] or next(iter(row["mistakes"]), "the metric is not a number.")
        return f"failed at {self.setting}={case[0]:g} with seed {case[1]}: {message}"
