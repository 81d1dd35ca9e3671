"""A safeguard that suspends the modifiers if the measured cost is higher than it was without them.

It compares measurements and not the predictions of the Gaussian processes, so it still works for a plant that these
cannot describe. A period here is the time between two updates. If the plant takes several to settle, the watchdog is
shown only one period in each settling time.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from .surrogate import CorrectedProblem, ScaledSteadyModel, weighted_sensitivities

# An alarm is raised if the mean cost of so many periods with modifiers is this many standard deviations too high.
_WINDOW = 4
_ALARM_THRESHOLD = 3.0
# The first alarm suspends the modifiers for this many periods. Each alarm that proves right doubles that time.
_FIRST_SUSPENSION = 2
# Added to the standard deviation, in scales of the cost, so that a negligible loss raises no alarm without noise.
_MIN_STD = 1e-4


class PeriodMean(NamedTuple):
    """The mean scaled input and mean mismatch over a period's second half, and each output's number of readings."""

    u: Array
    mismatch: Array
    counts: Array

    @staticmethod
    def of(inputs: Array, mismatch: Array) -> PeriodMean:
        """Average a period's samples, which are given one to a row, with NaN for a missing reading."""
        second_half = slice(len(inputs) // 2, None)
        counts = np.isfinite(mismatch[second_half]).sum(axis=0)
        mean_mismatch = np.nansum(mismatch[second_half], axis=0) / np.maximum(counts, 1)
        return PeriodMean(inputs[second_half].mean(axis=0), mean_mismatch, counts)


class CostWatchdog(NamedTuple):
    """The state of the safeguard.

    Attributes
    ----------
    baseline
        The latest period without modifiers in which every output was read.
    modified
        The latest periods with modifiers, oldest first.
    alarms
        The number of alarms so far, less those that proved false.
    suspension
        The length of the present suspension, in periods. It is zero while modifiers are allowed.
    suspended_for
        The number of periods without modifiers since the last alarm.
    """

    baseline: PeriodMean | None = None
    modified: tuple[PeriodMean, ...] = ()
    alarms: int = 0
    suspension: int = 0
    suspended_for: int = 0

    def after_period(
        self, period: PeriodMean, had_modifiers: bool, model: ScaledSteadyModel, multipliers: Array, noise: Array
    ) -> CostWatchdog:
        """Return the state after one more period.

        ``multipliers`` are the weights of the cost and the constraints in the Lagrangian, and ``noise`` is the standard
        deviation of each output's readings.
        """
        if had_modifiers:
            new = self._replace(modified=(*self.modified, period)[-_WINDOW:])
            if len(new.modified) == _WINDOW and new._excess_cost(model, multipliers, noise) > _ALARM_THRESHOLD:
                suspension = _FIRST_SUSPENSION * 2**new.alarms
                return new._replace(alarms=new.alarms + 1, suspension=suspension, suspended_for=0)
            return new

        baseline = period if period.counts.all() else self.baseline
        new = self._replace(baseline=baseline, suspended_for=self.suspended_for + 1)
        review_is_due = new.suspension > 0 and new.suspended_for == _FIRST_SUSPENSION
        if review_is_due and new._excess_cost(model, multipliers, noise) < 0:
            # The fresh baseline costs even more, so the alarm was false: the plant itself had become worse.
            new = new._replace(alarms=new.alarms - 1, suspension=0)
        if new.suspended_for < new.suspension:
            return new
        return new._replace(modified=(), suspension=0)

    def after_plant_change(self, problem: CorrectedProblem) -> CostWatchdog:
        """Start afresh, since the measurements are out of date. The baseline gets the mismatch now predicted there."""
        if self.baseline is None:
            return CostWatchdog()
        predicted = problem.mismatch_at(self.baseline.u[None])[0]
        return CostWatchdog(self.baseline._replace(mismatch=predicted))

    def _excess_cost(self, model: ScaledSteadyModel, multipliers: Array, noise: Array) -> float:
        """Return the mean cost of the periods with modifiers minus that of the baseline, in standard deviations.

        Each period's cost is computed from its measured mismatch, with the present values of signals such as prices.
        """
        periods = [period for period in self.modified if period.counts.all()]
        if self.baseline is None or not periods:
            return 0.0
        u, mismatch, counts = map(np.array, zip(self.baseline, *periods))
        values, output_jacobians = CorrectedProblem(model, lambda *_: mismatch).evaluate(u)
        # A violation is charged at its multiplier, which cancels what it saves. A margin to a limit earns nothing.
        weights = np.where(values > 0, multipliers, 0.0)
        weights[:, 0] = 1.0
        costs = (weights * values).sum(axis=1)
        variances = (weighted_sensitivities(weights, output_jacobians) ** 2 * noise**2 / counts).sum(axis=1)
        contrast = np.append(-1.0, np.full(len(periods), 1 / len(periods)))
        std = np.sqrt(contrast**2 @ variances) + _MIN_STD * model.cost_scale
        return float(np.nan_to_num(contrast @ costs / std))
