"""The warnings of a fit: what a user should know before trusting it.

Each private function checks one subject, and yields a message for each problem that it finds. ``layout`` has the
labels, guesses and bounds of the parameters ``theta``.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..base import errors
from ..base.arrays import Array
from ..modeling.variables import Layout
from .local import DISCRETIZATION_TOLERANCE, LocalMinimum
from .noise import NoiseModel, autocorrelation, robust_deviation
from .search import ENOUGH_MEASUREMENTS

# A parameter is collinear with other unknowns if they inflate its standard error by more than this factor.
_COLLINEAR_INFLATION = 10.0
# A residual of more than this many standard deviations is an outlier.
_OUTLIER = 7.0


def diagnose(found: LocalMinimum, noise: NoiseModel) -> list[str]:
    """All the warnings about a finished fit."""
    theta = found.trajectory.theta
    layout = found.problem.unknowns.layout
    return [
        *_convergence(found),
        *_unused_data(found, layout),
        *_identifiability(found, layout, theta),
        *_active_bounds(found, layout, theta),
        *_residual_checks(found, noise),
    ]


def _convergence(found: LocalMinimum) -> Iterator[str]:
    if not found.descent.converged:
        yield "The fit has not converged. Give better guesses, bounds, or the initial states that are known."
    bias_in_standard_errors = found.discretization_error * DISCRETIZATION_TOLERANCE
    if bias_in_standard_errors > 0.1:
        yield (
            f"Even {len(found.problem.mesh)} steps do not follow the model accurately, so the parameters may be off by "
            "more than their standard errors say. The model may jump, or be much faster than the data."
        )


def _unused_data(found: LocalMinimum, layout: Layout) -> Iterator[str]:
    """The readings at the start of an experiment that the fit could not use."""
    experiments = found.problem.mesh.experiments
    early = sum(experiment.before_zero for experiment in experiments)
    if early:
        yield (
            f"A known initial state is that of time zero, so the {early} rows of readings before then are left out. "
            "To use them, count the times from the first row."
        )
    is_dead_time = np.isin(np.arange(len(layout)), list(found.problem.unknowns.delays.values()))
    # A standard error of a quarter of the range between the bounds says no more than the bounds do.
    unseen = is_dead_time & ~(found.statistics.errors < (layout.upper - layout.lower) / 4)
    if unseen.any() and not all(experiment.start.known.any() for experiment in experiments):
        yield (
            "With unknown initial states, the fit starts after the longest dead time, and sees "
            f"{_names(layout, unseen)} only in later changes of the input. For a step test from rest, give "
            "initial='model', or a dict of states."
        )


def _identifiability(found: LocalMinimum, layout: Layout, theta: Array) -> Iterator[str]:
    """The parameters whose standard error exceeds their value, grouped by the cause."""
    statistics = found.statistics
    no_effect = ~statistics.has_effect
    uncertain = statistics.has_effect & (statistics.errors > np.abs(theta))
    collinear = uncertain & (statistics.errors > _COLLINEAR_INFLATION * statistics.errors_given_all)
    # A parameter may truly be near zero, so its error must exceed a nonzero guess as well.
    weak = uncertain & ~collinear & (layout.initial != 0) & (statistics.errors > np.abs(layout.initial))
    if no_effect.any():
        yield f"The data say nothing about {_names(layout, no_effect)}: no reading depends on it here."
    if weak.any():
        yield f"The data hardly determine {_names(layout, weak)}: the standard error exceeds the value."
    with_states = collinear & (statistics.errors_given_states < statistics.errors / _COLLINEAR_INFLATION)
    if with_states.any():
        yield (
            f"The data cannot tell {_names(layout, with_states)} apart from the unknown initial states. If those are "
            "known, give them with initial=, as a dict or as 'model'."
        )
    # Two parameters are in one group if they share a direction of the null space, or are strongly correlated.
    linked = (np.abs(statistics.null_space.T @ statistics.null_space) > 1e-4) | (np.abs(correlations(found)) > 0.9)
    _, groups = connected_components(linked & ~np.logical_or.outer(no_effect, no_effect))
    for group in np.unique(groups[collinear & ~with_states]):
        members = groups == group
        others = "" if members.sum() > 1 else " from the other unknowns"
        yield (
            f"The data cannot tell {_names(layout, members)} apart{others}: different values fit about as well. "
            "Fix one of them, or add an experiment or a measurement."
        )


def correlations(found: LocalMinimum) -> Array:
    """The correlation matrix of the parameters, with NaN for those that the data do not determine."""
    standard_errors = np.where(np.isfinite(found.statistics.errors), found.statistics.errors, np.nan)
    return found.statistics.covariance / np.outer(standard_errors, standard_errors)


def _active_bounds(found: LocalMinimum, layout: Layout, theta: Array) -> Iterator[str]:
    # An interior-point solver never ends exactly on a bound.
    near = 1e-3 * np.minimum(found.statistics.errors_given_all, np.minimum(layout.upper - layout.lower, layout.scale))
    for side, bounds in (("lower", layout.lower), ("upper", layout.upper)):
        for i in np.flatnonzero(np.abs(theta - bounds) <= near):
            yield (
                f"{layout.labels[i]!r} is at its {side} bound, {bounds[i]:g}. The standard errors are those without "
                "the bound, and do not include the bias that it causes if it is wrong."
            )


def _residual_checks(found: LocalMinimum, noise: NoiseModel) -> Iterator[str]:
    """Tests each output's residuals for autocorrelation, for outliers, and against the noise that the user gave.

    The terms in 1/√n allow for the sampling error of n residuals.
    """
    residuals = found.residuals
    outputs = found.problem.unknowns.model.outputs
    correlated, has_outliers, exceeds_given = np.zeros((3, len(outputs)), bool)
    for j in np.flatnonzero(noise.counts >= ENOUGH_MEASUREMENTS):
        r = residuals[np.isfinite(residuals[:, j]), j]
        deviation = robust_deviation(r, max(len(r) - found.statistics.dof_used[j], 1.0))
        # Residuals below this are numerical errors, whose pattern says nothing about the model.
        least = max(1e-5 * noise.sizes[j], found.noise[j] / 100)
        correlated[j] = deviation > least and autocorrelation(r) > max(0.5, 3.5 / np.sqrt(len(r)))
        has_outliers[j] = not (noise.robust or correlated[j]) and np.abs(r).max() > _OUTLIER * max(deviation, least)
        exceeds_given[j] = deviation > (1.5 + 3 / np.sqrt(len(r))) * noise.given[j]
    if correlated.any():
        yield (
            f"The residuals of {_names(outputs, correlated)} follow a pattern: the model misses something, or this is "
            "a local minimum. The standard errors assume independent noise, so they are too small."
        )
    if has_outliers.any():
        yield f"The readings of {_names(outputs, has_outliers)} have outliers. Consider loss='huber' or loss='cauchy'."
    if exceeds_given.any():
        names = _names(outputs, exceeds_given)
        yield f"The residuals of {names} exceed the given noise, so the errors are understated."


def _names(layout: Layout, chosen: Array) -> str:
    """The labels that the mask ``chosen`` selects, as in "'a', 'b' and 'c'"."""
    *others, last = (repr(layout.labels[i]) for i in np.flatnonzero(chosen))
    return f"{errors.listing(others)} and {last}" if others else last
