"""The measurement noise of a fit, and the weights of the residuals that follow from it.

Each residual is divided by the standard deviation of its output's noise, which is either given or estimated from the
residuals themselves. A robust loss (an M-estimator) also lowers the weight of each large residual, as in iteratively
reweighted least squares. Residuals have a row for each step and a column for each output, with NaN where nothing was
measured. ``dof_used`` is the number of degrees of freedom that the fit has taken from the residuals.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..base import errors
from ..base.arrays import Array
from ..modeling.variables import Layout

# With these thresholds, a loss is 95 % as efficient as least squares when the noise is normal.
_HUBER = 1.345
_CAUCHY = 2.385
# With these factors, the median absolute value and the bisquare M-scale of normal noise equal its standard deviation.
_MEDIAN_TO_DEVIATION = 1.4826
_BISQUARE = 1.5476
# An output's relative noise is its standard deviation divided by its size. Where that is estimated, it is at least
# _MIN_NOISE, and at least _MIN_NOISE_RATIO times the largest relative noise, so that no weight becomes infinite.
_MIN_NOISE = 1e-7
_MIN_NOISE_RATIO = 1e-4
# An output with fewer degrees of freedom than this cannot estimate its noise alone.
_MIN_DOF = 2.0
# With a robust loss, an output's size ignores this share of its lowest and of its highest values.
_TRIMMED = 0.05


class RobustLoss(NamedTuple):
    """Two functions of a residual r in standard deviations. With ψ the derivative of the loss: ψ(r)/r, and ψ′(r)."""

    weight: Callable[[Array], Array]
    curvature: Callable[[Array], Array]


_LOSSES = {
    "squares": RobustLoss(np.ones_like, np.ones_like),
    "huber": RobustLoss(lambda r: _HUBER / np.maximum(np.abs(r), _HUBER), lambda r: 1.0 * (np.abs(r) <= _HUBER)),
    "cauchy": RobustLoss(
        lambda r: 1 / (1 + (r / _CAUCHY) ** 2), lambda r: (1 - (r / _CAUCHY) ** 2) / (1 + (r / _CAUCHY) ** 2) ** 2
    ),
}


class NoiseModel:
    """The noise of the measurements ``y``, for the arguments ``noise`` and ``loss`` of `fit`.

    The argument ``given`` is `fit`'s ``noise``: known standard deviations, ``"estimate"`` to estimate one for each
    output, or ``"equal"`` to estimate one that all outputs have in common.

    For each output, ``given`` has the user's standard deviation or NaN, ``counts`` the number of measurements, and
    ``sizes`` their `typical_size`. ``measured`` marks the outputs that have any, and ``estimated`` those among them
    whose noise is not given.
    """

    def __init__(self, outputs: Layout, y: Array, given: Any, loss: str) -> None:
        errors.choice("loss", loss, _LOSSES)
        self.robust = loss != "squares"
        self._loss = _LOSSES[loss]
        self._equal = False
        if isinstance(given, str):
            errors.choice("value of noise", given, ("estimate", "equal"))
            self._equal = given == "equal"
            given = None
        self.given = outputs.vector("noise", given, np.nan, errors.positive)
        self.counts = np.isfinite(y).sum(axis=0)
        self.measured = self.counts > 0
        self.estimated = self.measured & np.isnan(self.given)
        self.sizes = np.array([typical_size(series, _TRIMMED if self.robust else 0.0) or 1.0 for series in y.T])
        # Until there are residuals, an unknown noise is assumed to be the same share of its output as the given ones.
        shares = (self.given / self.sizes)[self.measured & ~self.estimated]
        share = np.median(shares) if shares.size else 1.0
        self._proportions = np.where(np.isnan(self.given), 1.0 if self._equal else self.sizes * share, self.given)

    def pooled(self, residuals: Array, dof_used: float = 0.0) -> Array:
        """The outputs' standard deviations in their assumed proportions, with one factor estimated from all of them."""
        least = _MIN_NOISE * (self.sizes / self._proportions)[self.measured].min()
        return self._proportions * max(self._deviation((residuals / self._proportions).ravel(), dof_used), least)

    def per_output(self, residuals: Array, dof_used: Array) -> Array:
        """The standard deviation of each output, from its own residuals unless it is given."""
        pooled = self.pooled(residuals, dof_used.sum())
        if self._equal:
            return pooled
        own = np.array([self._deviation(series, used) for series, used in zip(residuals.T, dof_used)])
        # An output that the fit can match exactly would get infinite weight, so it is blended with the pooled value.
        share = np.clip((self.counts - dof_used) / _MIN_DOF, 0.0, 1.0)
        noise = np.where(np.isnan(self.given), np.sqrt(share * own**2 + (1 - share) * pooled**2), self.given)
        least = max(_MIN_NOISE, _MIN_NOISE_RATIO * (noise / self.sizes)[self.measured].max())
        return np.where(np.isnan(self.given), np.maximum(noise, least * self.sizes), self.given)

    def weights(self, residuals: Array, noise: Array) -> tuple[Array, float]:
        """The weights with which a sum of squares has the loss's gradient at these residuals, and their scale factor.

        The factor makes an error of an output's own size cost at most one, which suits the solvers' tolerances. It is
        also the standard deviation of a weighted residual that is pure noise.
        """
        factor = float((noise / self.sizes)[self.measured].min())
        robustness = np.where(np.isfinite(residuals), self._loss.weight(np.nan_to_num(residuals / noise)), 0.0)
        return np.sqrt(robustness) * factor / noise, factor

    def effective(self, residuals: Array, noise: Array, dof_used: Array) -> Array:
        """The noise with which least squares would have the standard errors of this loss: σ √E[ψ²] / E[ψ′]."""
        result = noise.copy()
        for j in np.flatnonzero(self.measured & self.robust):
            r = residuals[np.isfinite(residuals[:, j]), j] / noise[j]
            mean_square = np.square(r * self._loss.weight(r)).sum() / max(len(r) - dof_used[j], 1.0)
            # With many outliers, the mean of ψ′ can be zero or negative. The floor keeps the factor finite.
            factor = np.sqrt(mean_square) / max(self._loss.curvature(r).mean(), 0.1)
            # Small residuals must not lower a noise that was given, or that is at its lower limit.
            may_fall = self.estimated[j] and noise[j] > _MIN_NOISE * self.sizes[j]
            result[j] *= factor if may_fall else max(factor, 1.0)
        return result

    def degrees_of_freedom(self, dof_used: Array, variance_shares: Array) -> Array:
        """The degrees of freedom of each parameter's estimated variance, by the Welch-Satterthwaite formula.

        ``variance_shares`` has the share of each output (row) in the variance of each parameter (column). A noise that
        is given is known exactly, so it counts as having infinitely many degrees of freedom.
        """
        remaining = self.counts - dof_used
        if self._equal:
            return np.full(variance_shares.shape[1], max(remaining.sum(), 1.0))
        return 1 / np.maximum((self.estimated / np.maximum(remaining, 1.0)) @ variance_shares**2, 1e-12)

    def misfit(self, residuals: Array, noise: Array) -> float:
        """The negative log-likelihood up to a constant, by which two fits with different noise can be compared.

        An output whose noise is estimated adds n log σ. Any other adds half its weighted sum of squares.
        """
        r = np.nan_to_num(residuals / noise)[:, ~self.estimated]
        return float((self.counts * np.log(noise))[self.estimated].sum() + (r**2 * self._loss.weight(r)).sum() / 2)

    def _deviation(self, residuals: Array, dof_used: float) -> float:
        """The standard deviation of the noise in these residuals. With a robust loss, outliers hardly affect it."""
        r = residuals[np.isfinite(residuals)]
        # The floor avoids a division by zero when the fit has used up all the degrees of freedom.
        dof = max(len(r) - dof_used, 0.5)
        return robust_deviation(r, dof) if self.robust else float(np.sqrt(r @ r / dof))


def robust_deviation(r: Array, dof: float) -> float:
    """The standard deviation of normal noise, even if nearly half of the residuals ``r`` are outliers.

    This is the M-scale: the σ at which Tukey's bisquare loss of r/σ sums to ``dof``/2, found by fixed-point iteration.
    """
    deviation = _MEDIAN_TO_DEVIATION * float(np.median(np.abs(r))) if r.size else 0.0
    if not deviation:
        return 0.0
    for _ in range(100):
        loss = 1 - (1 - np.minimum(np.abs(r) / (_BISQUARE * deviation), 1.0) ** 2) ** 3
        factor = float(np.sqrt(2 * loss.sum() / dof))
        deviation *= factor
        if abs(factor - 1) < 1e-7:
            break
    return deviation


def typical_size(series: Array, trimmed: float = 0.0) -> float:
    """The range of a series, or a hundredth of its magnitude if that is more.

    The share ``trimmed`` of the values is ignored at each end, unless only zeros would remain.
    """
    values = series[np.isfinite(series)]
    if not values.size:
        return 0.0
    low, high = np.quantile(values, [trimmed, 1 - trimmed])
    size = float(max(high - low, abs(low) / 100, abs(high) / 100))
    return typical_size(values) if trimmed and not size else size


def autocorrelation(residuals: Array) -> float:
    """The correlation of each residual with the next: near zero for white noise. It uses ranks, to ignore outliers."""
    values = residuals[np.isfinite(residuals)]
    ranks = values.argsort().argsort() - (len(values) - 1) / 2
    return float(ranks[1:] @ ranks[:-1] / (ranks @ ranks)) if len(ranks) > 1 else 0.0
