"""Computes the modifiers that make a chosen input, the goal, the optimum of the controller's own target problem.

Λ is the gradient of the learned mismatch, changed where that would make the feedback on a constraint too aggressive.
A `CostModifier` does the rest. Its gradient makes the goal a KKT point, even if the goal is an experiment or lies on
the edge of the trust region. Its Hessian makes that point a strict minimum, even if the controller's model is linear.
"""

from __future__ import annotations

import numpy as np

from ...base.arrays import Array
from ..modifier import CostModifier
from .surrogate import NEARLY_ACTIVE, CorrectedProblem, KKTConditions, SurrogateProblem

# The least curvature of the controller's Lagrangian in any direction, as a fraction of the greatest.
_MIN_RELATIVE_CURVATURE = 0.3
# The largest factor by which a constraint's gradient is scaled up.
_MAX_STEEPENING = 6.0
# The uncertainty of a gradient is that of a central difference with this step in the scaled inputs.
_DIFFERENCE_STEP = 0.05


def modifiers_for_goal(surrogate: SurrogateProblem, goal: Array, trust: float) -> tuple[Array, Array, CostModifier]:
    """Return the mismatch's gradient at ``goal``, the Λ to use there, and the cost modifier.

    ``goal`` and the trust region's radius ``trust`` are in scaled inputs. The results are in the inputs' own units.
    """
    model = surrogate.model
    kkt = surrogate.kkt_conditions(goal)
    mismatch_gradient = surrogate.mismatch_gradient(goal)
    modifier, multipliers = _steepen_constraints(surrogate, goal, kkt, mismatch_gradient)

    # At the goal, the controller will see its model plus the disturbance estimate plus the linear term of Λ.
    # The cost modifier's gradient cancels that of the controller's Lagrangian.
    disturbance = surrogate.mismatch_at(goal[None])
    controller = CorrectedProblem(model, lambda u, _: disturbance + (u - goal) @ modifier.T)
    gradient = -multipliers @ np.nan_to_num(controller.jacobian(goal)) - kkt.bound_multipliers

    # Its Hessian adds whatever the controller's lacks of the surrogate's, convexified and with a margin. The third
    # measure of curvature, at which the gradient moves the optimum by the trust radius, serves if both are zero.
    controller_hessian = controller.lagrangian_hessian(goal, multipliers)
    surrogate_hessian = surrogate.lagrangian_hessian(goal, kkt.multipliers)
    curvature = max(
        np.linalg.norm(controller_hessian, 2), np.linalg.norm(surrogate_hessian, 2), np.linalg.norm(gradient) / trust
    )
    wanted = _positive_semidefinite(surrogate_hessian) + _MIN_RELATIVE_CURVATURE * curvature * np.eye(len(goal))
    hessian = _positive_semidefinite(wanted - controller_hessian)

    ranges = model.ranges
    cost_modifier = CostModifier(goal * ranges, gradient / ranges, hessian / np.outer(ranges, ranges))
    return mismatch_gradient / ranges, modifier / ranges, cost_modifier


def _positive_semidefinite(matrix: Array) -> Array:
    """Return a symmetric matrix with its negative eigenvalues set to zero."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    return (eigenvectors * np.maximum(eigenvalues, 0.0)) @ eigenvectors.T


def _steepen_constraints(
    surrogate: SurrogateProblem, goal: Array, kkt: KKTConditions, mismatch_gradient: Array
) -> tuple[Array, Array]:
    """Return a Λ that scales up the gradient of each nearly active constraint, and multipliers scaled down to match.

    There are two reasons. The controller answers a violation with a move that is inversely proportional to the
    constraint's gradient, so an underestimated gradient amplifies noise. And Λ acts at once while the model responds
    slowly, so a Λ that opposes the model's gain predicts an inverse response. Scaling a constraint's gradient by a
    positive factor does not move the optimum.
    """
    modifier = mismatch_gradient.copy()
    multipliers = kkt.multipliers.copy()
    # Feedback uses the inputs that are off their bounds, or any input if all are on one.
    free = kkt.bound_multipliers == 0
    if not free.any():
        free = ~free
    (values,), (output_jacobian,) = surrogate.evaluate(goal[None])
    nearly_active = values[1:] > -NEARLY_ACTIVE
    depends_on_outputs = output_jacobian[1:].any(axis=1)
    # Constraints on the same combination of outputs, such as the two sides of an equality, share one factor.
    factors: dict[bytes, float] = {}
    for row in 1 + np.flatnonzero(nearly_active & depends_on_outputs):
        normal = kkt.jacobian[row]
        sensitivity = output_jacobian[row]
        combination = np.abs(sensitivity / np.linalg.norm(sensitivity)).round(6).tobytes()
        if combination not in factors and (normal * free).any():
            factor = _steepening_factor(surrogate, goal, normal * free, sensitivity, mismatch_gradient)
            # This is the least change of Λ that multiplies the constraint's gradient by the factor.
            modifier += (factor - 1) * np.outer(sensitivity, normal) / (sensitivity @ sensitivity)
            factors[combination] = factor
        multipliers[row] /= factors.get(combination, 1.0)
    return modifier, multipliers


def _steepening_factor(
    surrogate: SurrogateProblem, goal: Array, normal: Array, sensitivity: Array, mismatch_gradient: Array
) -> float:
    """Return the factor for a constraint whose gradient is ``normal`` in the inputs and ``sensitivity`` in the outputs.

    It makes the slope at least that of the uncorrected model. It is also at least 1 + (std / slope)², as in cautious
    control, where that gives the move with the least expected squared error for an uncertain gain.
    """
    slope = np.linalg.norm(normal)
    direction = normal / slope
    ends = goal + _DIFFERENCE_STEP * np.array([direction, -direction])
    ends = np.clip(ends, surrogate.model.lower, surrogate.model.upper)
    difference_std = surrogate.std_from_first(ends, np.array([sensitivity, sensitivity]))[1]
    slope_std = difference_std / (np.linalg.norm(ends[0] - ends[1]) + 1e-12)
    model_slope = slope - sensitivity @ mismatch_gradient @ direction
    return float(min(np.fmax(1 + (slope_std / slope) ** 2, model_slope / slope), _MAX_STEEPENING))
