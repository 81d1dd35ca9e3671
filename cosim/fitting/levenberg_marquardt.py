"""The Levenberg-Marquardt method for a fit, with steps from the solvers' own QP.

It is a feasible-path method. Each damped Gauss-Newton step is followed by a feasibility restoration, which solves the
model's equations again, and is accepted only if the cost has then fallen. That converges more slowly than Newton's
method, but it does not jump from a poor guess to a worse one. `minimize` is the iteration. `solve_each_step` and
`close_gaps` turn any trajectory into the feasible point that it needs to start from.

Gauss-Newton leaves out the model's curvature, which is weighted by the residuals. Where the data hardly determine some
combination of the parameters, that term is the larger one, and the steps overshoot the minimum again and again. So when
steps near a minimum are rejected, the iteration changes to the exact Hessian, or back, as NL2SOL changes between its
two models (Dennis, Gay and Welsch, 1981).

``w`` stands for the problem's scaled variables, and the *defects* are the residuals of its equality constraints.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, largest
from ..base.errors import NumericalError
from ..problems.stage import Iterate
from ..solvers.kkt import Point
from ..solvers.qp.linearization import Linearization
from .problem import CostWeights, FitProblem, MeshTrajectory

# Minimum damping per step of the mesh, so that round-off cannot move poorly determined parameters.
_MIN_DAMPING = 1e-13
_MAX_DAMPING = 1e10
# The largest scaled defect of a feasible point.
_FEASIBILITY_TOLERANCE = 1e-10
_MAX_NEWTON_ITERATIONS = 12
# A Newton iteration has diverged if it changes a variable by this many times its size.
_DIVERGED = 1e8
# With less damping than this, summed over the steps of the mesh, a short step shows convergence.
_SLIGHT_DAMPING = 1e-3
# A minimum is near if a step promises less than this share of the cost.
_NEAR_MINIMUM = 0.05

# Takes the residuals. Returns their weights, and the standard deviation of a weighted residual that is pure noise.
WeightRule = Callable[[Array], tuple[Array, float]]


class DampingScales(NamedTuple):
    """The sizes against which a step is measured.

    ``state_range`` is how far each initial state may plausibly be from its guess. A parameter's change is measured
    relative to its own value, or to its ``parameter_floor`` if that is larger.
    """

    state_range: Array
    parameter_floor: Array


class DescentResult(NamedTuple):
    """The last iterate of a minimisation, and the weights of the cost there."""

    w: Array
    weights: CostWeights
    converged: bool


@np.errstate(all="ignore")
def minimize(
    problem: FitProblem,
    w: Array,
    weight_rule: WeightRule,
    scales: DampingScales,
    tolerance: float,
    max_trials: int,
    gap_penalty: Array | None = None,
) -> DescentResult:
    """Descend from the feasible point ``w``, until a step is shorter than ``tolerance`` standard errors.

    The residuals are weighted anew after every accepted step, as in iteratively reweighted least squares.
    ``max_trials`` counts the rejected steps too. ``gap_penalty`` is that of `CostWeights`.
    """
    steps = len(w)
    nx = problem.nx
    start = problem.state(w)

    def reweighted(w: Array) -> tuple[CostWeights, float]:
        residual_weights, noise = weight_rule(problem.residuals(w))
        # A weak prior keeps an unobservable initial state from drifting away. Every call of `minimize` centres it on
        # the latest estimate, so it leaves no bias in what the data do determine.
        prior = np.zeros(start.shape)
        prior[:, :nx] = problem.unknown[:, :nx] * np.square(noise * problem.scale[:nx] / scales.state_range)
        return CostWeights(residual_weights, start, prior, gap_penalty), noise

    weights, noise = reweighted(w)
    cost = problem.cost(w, weights)
    converged = False
    # The damping is relative to the cost.
    damping = 1.0
    exact_hessian = False
    multipliers = None
    overshoots = 0
    for _ in range(max_trials):
        damped = _damped(problem, w, weights, scales, damping * cost)
        is_near = False
        try:
            if exact_hessian and multipliers is None:
                multipliers = _qp_step(problem, problem.point(w, damped, frozen=True)).lam
            point = problem.point(w, damped, lam=multipliers if exact_hessian else None)
            step = _qp_step(problem, point, must_be_convex=exact_hessian)
            # Costs are compared as Lagrangians, which cancels the first-order effect of the remaining defects.
            lagrangian = cost + float((step.lam * point.defect).sum())
            predicted = abs(lagrangian - problem.cost(step.w, weights))
            if exact_hessian:
                predicted = _newton_reduction(problem, w, step.w, weights, damped)
            is_near = predicted < _NEAR_MINIMUM * cost
            # Below this reduction, round-off decides which of two costs is lower, so the step is accepted.
            round_off = 10 * _FEASIBILITY_TOLERANCE * np.sqrt(cost * steps) + 1e-20 * steps
            negligible = predicted < round_off
            # A large reduction shows even with a looser restoration.
            accuracy = _FEASIBILITY_TOLERANCE * (100 if predicted > cost / 1000 else 1)
            # The restoration's Gauss-Newton steps in the parameters would undo what the exact Hessian has gained.
            free_theta = 0 if exact_hessian else 2
            restored, defect_cost = _restore(problem, step, damped, accuracy, free_theta, free_states=3)
            trial = restored.w
            achieved = lagrangian - problem.cost(trial, weights) - defect_cost
            # Where the Jacobian is singular, the restoration can carry even a negligible step far uphill.
            tolerated_rise = 100 * round_off + 1e-6 * cost if negligible else 0.0
            accepted = achieved > -tolerated_rise
        except NumericalError:
            accepted = False
        if not accepted:
            # One overshoot is no reason to change: Gauss-Newton's long steps are what leads off a plateau.
            overshoots += is_near
            exact_hessian = not exact_hessian and is_near and overshoots > 1
            damping = max(8 * damping, 1e-4 / steps)
            if damping > _MAX_DAMPING:
                break
            continue

        output_change = np.square(weights.residual * (problem.value(trial, "y") - problem.value(w, "y"))).sum()
        is_short = output_change <= (tolerance * max(noise, 1e-6)) ** 2
        w = trial
        multipliers = restored.lam
        weights, noise = reweighted(w)
        cost = problem.cost(w, weights)
        # A step shows convergence only if it is not the damping that made it short.
        converged = is_short and damping * steps <= _SLIGHT_DAMPING
        if converged:
            break
        if is_short:
            damping *= 0.01
        elif negligible or achieved > 0.6 * predicted:
            damping *= 0.15
        elif achieved > 0.25 * predicted:
            damping *= 0.6
        else:
            damping *= 2.0
    return DescentResult(w, _damped(problem, w, weights, scales, 0.0), converged)


def _newton_reduction(problem: FitProblem, w: Array, end: Array, weights: CostWeights, damped: CostWeights) -> float:
    """The fall of the cost that a damped Newton step d, from ``w`` to ``end``, predicts.

    With the gradient g and the damping term ½ dᵀDd, it is −½ gᵀd + ½ dᵀDd. The cost is quadratic in the variables, so
    three of its values give gᵀd exactly.
    """
    at_end = problem.cost(end, weights)
    slope = 4 * problem.cost((w + end) / 2, weights) - 3 * problem.cost(w, weights) - at_end
    damping_term = problem.cost(end, damped) - problem.cost(w, damped) - (at_end - problem.cost(w, weights))
    return abs(damping_term - slope / 2)


def solve_each_step(problem: FitProblem, trajectory: MeshTrajectory) -> Array:
    """Variables with which each step solves the model's equations from the trajectory's state at its start.

    As in multiple shooting, there may be a gap between the end of one step and the start of the next.
    """
    w = problem.initial_guess(trajectory)
    weights = problem.feasibility_weights(w)._replace(gap_penalty=np.zeros(len(w)))
    return _restore(problem, _without_multipliers(w), weights)[0].w


def close_gaps(problem: FitProblem, w: Array, weight_rule: WeightRule, scales: DampingScales) -> Array:
    """Variables without gaps between the steps, for the same parameters.

    Unknown initial states may move. Otherwise the trajectory of an unstable model could not stay near the data.
    """
    weights = CostWeights(weight_rule(problem.residuals(w))[0], problem.state(w), np.zeros(problem.unknown.shape))
    damped = _damped(problem, w, weights, scales, problem.cost(w, weights))
    return _restore(problem, _without_multipliers(w), damped, free_states=8)[0].w


@np.errstate(all="ignore")
def _restore(
    problem: FitProblem,
    start: Iterate,
    weights: CostWeights,
    tolerance: float = _FEASIBILITY_TOLERANCE,
    free_theta: int = 0,
    free_states: int = 0,
) -> tuple[Iterate, float]:
    """Feasibility restoration by Newton's method. Returns the iterate, and λᵀd for the defects d that remain.

    The parameters are still optimised in the first ``free_theta`` iterations, and the decided states in the first
    ``free_states``. After that they are frozen. This bends a straight step back into a curved valley of the cost,
    such as that between the two constants of an Arrhenius law.
    """
    w, lam, _ = start
    previous = None
    change = np.inf
    is_parameter = np.arange(len(problem.scale)) >= problem.nx
    frozen_from = np.where(is_parameter, free_theta, free_states)
    for iteration in range(max(free_theta, free_states) + _MAX_NEWTON_ITERATIONS):
        point = problem.point(w, weights, frozen=iteration >= frozen_from)
        if not np.isfinite(point.residual):
            # The model is not defined here, so halve the last step.
            if previous is None:
                break
            w = (w + previous) / 2
            continue
        # In a stiff model, tiny errors in the variables leave large defects, so a small step counts as convergence too.
        if largest(point.defect) <= tolerance or change <= 10 * tolerance:
            return start._replace(w=w, lam=lam), float((lam * point.defect).sum())
        previous = point.iterate.w
        w, lam, _ = _qp_step(problem, point)
        change = largest((w - previous) / (1 + np.abs(previous)))
        if change > _DIVERGED:
            break
    raise NumericalError("the model's equations cannot be solved along the data")


def with_multipliers(problem: FitProblem, point: Point) -> Point:
    """The same variables with the multipliers of the QP at that point, as a warm start for a solver."""
    iterate = _qp_step(problem, point)._replace(w=point.iterate.w)
    return problem.fit_stage.derivatives.point(iterate, point.data)


def _without_multipliers(w: Array) -> Iterate:
    return Iterate(w, np.zeros(1), np.zeros(0))


def _qp_step(problem: FitProblem, point: Point, must_be_convex: bool = False) -> Iterate:
    """The iterate after one full SQP step. If the point's multipliers are zero, it is a Gauss-Newton step."""
    step = Linearization(problem.fit_stage.derivatives, point).step(point.data)
    if must_be_convex and not step.exact:
        # The QP has shifted its Hessian. That shortens the step, which could then pass for convergence.
        raise NumericalError("the Hessian is indefinite")
    return step.iterate


def _damped(problem: FitProblem, w: Array, weights: CostWeights, scales: DampingScales, damping: float) -> CostWeights:
    """The cost plus the damping term: ``damping`` times the squared relative change of (x, θ) from ``w``."""
    state = problem.state(w)
    theta = state[0, problem.nx :]
    size = np.concatenate((scales.state_range, np.maximum(np.abs(theta), scales.parameter_floor)))
    # With a gap penalty the states of all steps are decided. Together they are damped as much as one unknown.
    share = np.where(problem.unknown, 1, 1 / len(w))
    return weights.regularized(max(damping, _MIN_DAMPING * len(w)) * np.square(problem.scale / size) * share, state)
