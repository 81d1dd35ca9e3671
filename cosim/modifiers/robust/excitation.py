"""The acquisition step of Bayesian optimisation: whether to experiment near the optimum, and where.

`best_experiment` lays out a finite set of candidates: the surrogate's optimum, and points around it that may in truth
be better. Each candidate gives a trial, which is the same point backed off from the constraints. A trial is valued by
its knowledge gradient: how much lower the best candidate's predicted cost is expected to be after measuring there. It
is chosen if that saving, over the payback time, outweighs the extra cost of running the plant at the trial.

All inputs are scaled. In every array of candidates or trials, the first row is the surrogate's optimum.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.special import ndtri

from ...base.arrays import Array
from .surrogate import (
    MIN_SAVING,
    NEARLY_ACTIVE,
    CorrectedProblem,
    KKTConditions,
    Region,
    SurrogateProblem,
    std_from_first,
    weighted_sensitivities,
)

# The candidates' distances from the optimum. Every second one is left out if there would be more candidates than this.
_RADII = 0.3 / 1.8 ** np.arange(7)
_MAX_CANDIDATES = 320
# Candidates that agree to this many decimals are the same.
_DECIMALS = 4
# Equally probable values of a standard normal variable. An expectation is a mean over these.
_NORMAL_QUANTILES = ndtri((np.arange(48) + 0.5) / 48)
# An experiment is valued as if it lasted this many update periods. Under heavy noise, one alone would teach too little.
_EXPERIMENT_PERIODS = 4
# The variance of an experiment's outcome is inflated by this factor, so that even a noise-free one is not conclusive.
_VARIANCE_INFLATION = 1.1
# A trial is backed off from a constraint by this many standard deviations of the constraint's predicted change.
_BACK_OFF = 0.5
# A step follows the active constraints if the cosine of its angle with each normal is at most this.
_TANGENT_COSINE = 0.1
# Feedback is taken to hold a candidate on an active constraint only within this distance of the limit.
_ON_LIMIT = 0.02
# The finite-difference step for the cost's curvature in the outputs, in output scales.
_OUTPUT_STEP = 1e-3
# Added to a denominator that may be exactly zero.
_TINY = 1e-300


class _Candidates(NamedTuple):
    """The candidates, one to a row.

    Attributes
    ----------
    points, values, output_jacobians
        The inputs, and what `SurrogateProblem.evaluate` gives for them.
    costs
        The predicted cost, including the terms of the constraints that are active or violated.
    sensitivities
        The derivatives of that cost with respect to the outputs.
    max_decrease
        The most by which any change of the outputs could lower the cost. It is finite if the cost is convex in them.
        Without it, the linearisation of a squared error would promise a negative cost.
    """

    points: Array
    values: Array
    output_jacobians: Array
    costs: Array
    sensitivities: Array
    max_decrease: Array


def best_experiment(
    surrogate: SurrogateProblem,
    optimum: Array,
    current: Array,
    region: Region,
    samples: int,
    payback: float,
    budget: float,
) -> Array:
    """Return the input at which to spend the next update period. It is ``optimum`` if no experiment pays.

    Parameters
    ----------
    optimum, current, region
        The surrogate's optimum, the present input, and the trust region.
    samples
        The number of samples in an update period.
    payback
        The number of update periods in which an experiment must pay for itself.
    budget
        The most that a trial may cost beyond the optimum, as a multiple of the largest expected improvement.
    """
    kkt = surrogate.kkt_conditions(optimum)
    # Feedback would hold a point on the active constraints, so a distance from one costs its multiplier.
    # Violating any other constraint costs its penalty weight.
    constraint_weights = np.where(kkt.active, kkt.multipliers[1:], surrogate.model.penalties)
    points, on_constraints = _candidate_points(surrogate, optimum, kkt, region)
    candidates = _evaluate_candidates(surrogate, points, on_constraints, kkt.multipliers, constraint_weights)
    if not candidates.sensitivities.any() or (candidates.points[0] != optimum).any():
        # No measurement can change the costs, or the optimum itself has no steady state and was dropped.
        return optimum

    trials = _backed_off(surrogate, candidates, kkt, current, region)
    trial_values = candidates.values.copy()
    moved = np.flatnonzero((trials != candidates.points).any(axis=1))
    if moved.size:
        trial_values[moved] = surrogate.values_at(trials[moved])
        moved = moved[np.isfinite(trial_values[moved, 0])]
    trial_costs = trial_values[:, 0] + np.maximum(trial_values[:, 1:], 0.0) @ constraint_weights
    extra_costs = trial_costs - trial_costs[0]

    # The covariances cover the candidates, followed by those trials that differ from their candidate.
    covariances = surrogate.covariances(np.vstack((candidates.points, trials[moved])), candidates.sensitivities)
    trial_columns = np.arange(len(trials))
    trial_columns[moved] = len(trials) + np.arange(len(moved))
    noise_variances = surrogate.noise**2 / (_EXPERIMENT_PERIODS * samples)
    knowledge_gradients = _knowledge_gradients(candidates, covariances, trial_columns, noise_variances)

    net_costs = _EXPERIMENT_PERIODS * np.maximum(extra_costs, 0.0) - payback * knowledge_gradients
    affordable = extra_costs <= budget * _expected_improvements(candidates, covariances).max()
    net_costs = np.where(affordable, net_costs, np.inf)
    best = net_costs.argmin()
    if net_costs[best] < net_costs[0] - MIN_SAVING * surrogate.model.cost_scale:
        return trials[best]
    return optimum


def _knowledge_gradients(
    candidates: _Candidates, covariances: dict[int, Array], trial_columns: Array, noise_variances: Array
) -> Array:
    """Return, for each trial, by how much the best candidate is expected to beat the optimum after measuring there.

    A measurement at the trial t moves an output's posterior mean at the candidate c by Z Cov(c, t) / √(Var t + noise),
    where Z is standard normal. ``trial_columns`` says where each trial is in the ``covariances``, and
    ``noise_variances`` has each output's variance in the mean over an experiment.
    """
    n = len(candidates.points)
    cost_shifts = []
    for output, covariance in covariances.items():
        trial_variances = np.maximum(covariance.diagonal()[trial_columns], 0.0)
        outcome_std = np.sqrt(_VARIANCE_INFLATION * trial_variances + noise_variances[output] + _TINY)
        shift = candidates.sensitivities[:, output, None] * covariance[:n, trial_columns] / outcome_std
        cost_shifts.append(shift - shift[0])
    # A Latin hypercube sample of Z, with a row for each output. Its seed is fixed, so the estimator is deterministic.
    draws = np.random.default_rng(0).permuted(np.tile(_NORMAL_QUANTILES, (len(cost_shifts), 1)), axis=1)
    # The axes are candidate, trial and draw. All costs are relative to that of the optimum.
    cost_changes = np.tensordot(np.array(cost_shifts), draws, (0, 0))
    cost_changes = np.maximum(cost_changes, -candidates.max_decrease[:, None, None])
    gaps = candidates.costs - candidates.costs[0]
    return -(cost_changes + gaps[:, None, None]).min(axis=0).mean(axis=1)


def _expected_improvements(candidates: _Candidates, covariances: dict[int, Array]) -> Array:
    """Return each candidate's expected improvement on the optimum, E[max(optimum's cost − candidate's cost, 0)]."""
    std = std_from_first(covariances, candidates.sensitivities)
    decreases = np.minimum(np.outer(std, _NORMAL_QUANTILES), candidates.max_decrease[:, None])
    gaps = candidates.costs - candidates.costs[0]
    return np.maximum(decreases - gaps[:, None], 0.0).mean(axis=1)


def _candidate_points(
    surrogate: SurrogateProblem, optimum: Array, kkt: KKTConditions, region: Region
) -> tuple[Array, Array]:
    """Return the optimum and points around it, and whether each of them lies on the active constraints."""
    identity = np.eye(len(optimum))
    normals = kkt.jacobian[1:][kkt.active]
    free = kkt.bound_multipliers == 0
    # This maps a change of the active constraints to the least change of the inputs off their bounds that causes it.
    normals_inverse = np.linalg.pinv(normals * free)

    # Two kinds of direction keep the constraints active. The first are the eigenvectors of the reduced Hessian. The
    # second move one input each, while the free inputs compensate for its effect on the constraints.
    basis = null_space(np.vstack((normals, identity[~free])))
    reduced_hessian = basis.T @ surrogate.lagrangian_hessian(optimum, kkt.multipliers) @ basis
    eigenvectors = (basis @ np.linalg.eigh(reduced_hessian)[1]).T
    compensated = identity - (normals_inverse @ normals).T
    directions = []
    for direction in np.vstack((eigenvectors, compensated)):
        length = np.linalg.norm(direction)
        if length > 1e-6:
            directions.append((direction / length, True))
    if len(normals):
        # A constraint may in truth be inactive, so each input also moves alone, towards the feasible side.
        directions += [(direction, False) for direction in identity]

    radii = _RADII if 2 * len(directions) * len(_RADII) <= _MAX_CANDIDATES else _RADII[::2]
    found: dict[bytes, tuple[Array, bool]] = {optimum.round(_DECIMALS).tobytes(): (optimum, True)}
    for radius in radii:
        for direction, is_tangent in directions:
            for step in (radius * direction, -radius * direction):
                u = np.clip(optimum + step, *region)
                change = normals @ (u - optimum)
                if is_tangent or (change < 0).any():
                    # Clipping to the trust region may have turned a tangent step away from the constraints.
                    follows = (np.abs(change) <= _TANGENT_COSINE * radius * np.linalg.norm(normals, axis=1)).all()
                    found.setdefault(u.round(_DECIMALS).tobytes(), (u, bool(is_tangent and follows)))
    points, on_constraints = map(np.array, zip(*found.values()))

    rows = np.flatnonzero(on_constraints)[1:]
    if len(normals) and rows.size:
        # The constraints are curved, so a second-order correction brings each tangent step back onto them.
        residuals = np.nan_to_num(surrogate.values_at(points[rows])[:, 1:][:, kkt.active])
        points[rows] = np.clip(points[rows] - residuals @ normals_inverse.T, *region)
    return points, on_constraints


def _evaluate_candidates(
    surrogate: SurrogateProblem, points: Array, on_constraints: Array, multipliers: Array, constraint_weights: Array
) -> _Candidates:
    """Evaluate the points, and drop those that have no steady state. ``multipliers`` are those at the optimum."""
    values, output_jacobians = surrogate.evaluate(points)
    held_active = on_constraints[:, None] & (multipliers[1:] > 0) & (values[:, 1:] > -_ON_LIMIT)
    violated = values[:, 1:] > 0
    weights = np.column_stack((np.ones(len(points)), np.where(held_active | violated, constraint_weights, 0.0)))
    costs = (weights * values).sum(axis=1)
    # The penalty of a constraint that is inactive at the optimum is only a deterrent. It is not what a change of the
    # outputs would really cost, so it is left out of the sensitivities.
    sensitivities = weighted_sensitivities(weights * (multipliers > 0), output_jacobians)

    # Take a small step of the outputs along the scaled gradient. A parabola with the slope g and the curvature h along
    # that step has its minimum g² / 2h below the present cost.
    step = sensitivities * surrogate.output_scales**2
    step *= _OUTPUT_STEP / (np.linalg.norm(step / surrogate.output_scales, axis=1, keepdims=True) + _TINY)
    shifted = CorrectedProblem(surrogate.model, lambda u, y_model: surrogate.mismatch(u, y_model) + step)
    _, shifted_jacobians = shifted.evaluate(points)
    slope = (sensitivities * step).sum(axis=1)
    curvature = ((shifted_jacobians - output_jacobians)[:, 0] * step).sum(axis=1)
    max_decrease = np.divide(slope**2, 2 * curvature, np.full(len(points), np.inf), where=curvature > 0)

    fields = (points, values, output_jacobians, costs, sensitivities, max_decrease)
    return _Candidates(*(field[np.isfinite(costs)] for field in fields))


def _backed_off(
    surrogate: SurrogateProblem, candidates: _Candidates, kkt: KKTConditions, current: Array, region: Region
) -> Array:
    """Return the trials: the candidates, moved back from each constraint that they might violate before feedback acts.

    The optimum is not moved. The uncertainty that matters is that of the change from the ``current`` input, where the
    constraint is being measured.
    """
    points = candidates.points
    values = candidates.values
    output_jacobians = candidates.output_jacobians
    nearly_active = values[:, 1:].max(axis=0) > -NEARLY_ACTIVE
    depends_on_outputs = output_jacobians[0, 1:].any(axis=1)
    trials = points.copy()
    for row in 1 + np.flatnonzero(nearly_active & depends_on_outputs):
        sensitivities = np.vstack((output_jacobians[0, row], output_jacobians[:, row]))
        std = surrogate.std_from_first(np.vstack((current, points)), sensitivities)[1:]
        excess = np.maximum(values[:, row] + _BACK_OFF * std, 0.0)
        # The shortest step that removes the excess, using only the inputs that the trust region lets move that way.
        normal = kkt.jacobian[row]
        direction = np.where(normal > 0, trials > region[0], trials < region[1]) * normal
        trials -= excess[:, None] * direction / ((direction**2).sum(axis=1, keepdims=True) + 1e-12)
    return np.vstack((points[0], np.clip(trials[1:], *region)))
