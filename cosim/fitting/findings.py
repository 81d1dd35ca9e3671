"""What a user should know before trusting a fit."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..base import errors
from ..base.arrays import Array
from ..modeling.variables import Layout
from .local import DISCRETISATION, Candidate
from .noise import Noise, persistence, robust_spread

# How many times less well than by itself a parameter must be known, for the others to take the blame.
_INFLATED = 10.0
_WILD = 7.0
_CONVINCING = 20


def findings(found: Candidate, noise: Noise) -> list[str]:
    problem = found.problem
    theta, layout = problem.path(found.descent.w).theta, problem.unknowns.layout
    return [
        *_numerics(found),
        *_left_out(found, layout),
        *_determination(found, layout, theta),
        *_bounds(found, layout, theta),
        *_residuals(found, noise),
    ]


def _numerics(found: Candidate) -> Iterator[str]:
    if not found.descent.converged:
        yield "The fit has not converged. Give better guesses, bounds, or the initial states that are known."
    if found.error * DISCRETISATION > 0.1:
        yield (
            f"Even {len(found.problem.mesh)} steps do not follow the model accurately, so the parameters may be off by "
            "more than their standard errors say. The model may jump, or be much faster than the data."
        )


def _left_out(found: Candidate, layout: Layout) -> Iterator[str]:
    """The readings at the start of an experiment that the fit could not use."""
    experiments = found.problem.mesh.experiments
    if early := sum(experiment.before_zero for experiment in experiments):
        yield (
            f"A known initial state is that of time zero, so the {early} rows of readings before then are left out. "
            "To use them, count the times from the first row."
        )
    is_dead_time = np.isin(np.arange(len(layout)), list(found.problem.unknowns.delays.values()))
    unseen = is_dead_time & ~(found.information.errors < (layout.upper - layout.lower) / 4)
    if unseen.any() and not all(experiment.start.known.any() for experiment in experiments):
        yield (
            "With unknown initial states, the fit starts after the longest dead time, and sees "
            f"{_names(layout, unseen)} only in later changes of the input. For a step test from rest, give "
            "initial='model', or a dict of states."
        )


def _determination(found: Candidate, layout: Layout, theta: Array) -> Iterator[str]:
    information = found.information
    spread, inert = information.errors, ~information.acts
    tangled = ~inert & (spread > np.abs(theta)) & (spread > _INFLATED * information.alone)
    vague = ~inert & ~tangled & (layout.initial != 0) & (spread > np.maximum(np.abs(theta), np.abs(layout.initial)))
    if inert.any():
        yield f"The data say nothing about {_names(layout, inert)}: no reading depends on it here."
    if vague.any():
        yield f"The data hardly determine {_names(layout, vague)}: the standard error exceeds the value."
    by_start = tangled & (information.started < spread / _INFLATED)
    if by_start.any():
        yield (
            f"The data cannot tell {_names(layout, by_start)} apart from the unknown initial states. If those are "
            "known, give them with initial=, as a dict or as 'model'."
        )
    links = (np.abs(information.null.T @ information.null) > 1e-4) | (np.abs(correlations(found)) > 0.9)
    groups = connected_components(links & ~np.logical_or.outer(inert, inert))[1]
    for group in np.unique(groups[tangled & ~by_start]):
        members = groups == group
        others = "" if members.sum() > 1 else " from the other unknowns"
        yield (
            f"The data cannot tell {_names(layout, members)} apart{others}: different values fit about as well. "
            "Fix one of them, or add an experiment or a measurement."
        )


def correlations(found: Candidate) -> Array:
    """NaN for the parameters that are not determined."""
    spread = found.information.errors
    spread = np.where(np.isfinite(spread), spread, np.nan)
    return found.information.covariance / np.outer(spread, spread)


def _bounds(found: Candidate, layout: Layout, theta: Array) -> Iterator[str]:
    near = 1e-3 * np.minimum(found.information.alone, np.minimum(layout.upper - layout.lower, layout.scale))
    for side, bounds in (("lower", layout.lower), ("upper", layout.upper)):
        for i in np.flatnonzero(np.abs(theta - bounds) <= near):
            yield (
                f"{layout.labels[i]!r} is at its {side} bound, {bounds[i]:g}. The standard errors are those without "
                "the bound, and do not include the bias that it causes if it is wrong."
            )


def _residuals(found: Candidate, noise: Noise) -> Iterator[str]:
    residuals, outputs = found.problem.residuals(found.descent.w), found.problem.unknowns.model.outputs
    patterned, wild, louder = np.zeros((3, len(outputs)), bool)
    for j in np.flatnonzero(noise.counts >= _CONVINCING):
        r = residuals[np.isfinite(residuals[:, j]), j]
        spread = robust_spread(r, max(len(r) - found.information.spent[j], 1.0))
        # Residuals this small are rounding errors.
        least = max(1e-5 * noise.sizes[j], found.noise[j] / 100)
        patterned[j] = spread > least and persistence(r) > max(0.5, 3.5 / np.sqrt(len(r)))
        wild[j] = not (noise.robust or patterned[j]) and np.abs(r).max() > _WILD * max(spread, least)
        louder[j] = spread > (1.5 + 3 / np.sqrt(len(r))) * noise.given[j]
    if patterned.any():
        yield (
            f"The residuals of {_names(outputs, patterned)} follow a pattern: the model misses something, or this is "
            "a local minimum. The standard errors assume independent noise, so they are too small."
        )
    if wild.any():
        yield f"The readings of {_names(outputs, wild)} have outliers. Consider loss='huber' or loss='cauchy'."
    if louder.any():
        yield f"The residuals of {_names(outputs, louder)} exceed the given noise, so the errors are understated."


def _names(layout: Layout, chosen: Array) -> str:
    *others, last = (repr(layout.labels[i]) for i in np.flatnonzero(chosen))
    return f"{errors.listing(others)} and {last}" if others else last
