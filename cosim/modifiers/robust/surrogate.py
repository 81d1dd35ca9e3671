"""The steady-state economic optimisation problem, for the model corrected by an estimate of the mismatch.

`ScaledSteadyModel` solves the model's steady states. `CorrectedProblem` adds any mismatch function to their outputs,
and evaluates, differentiates and minimises the controller's cost and constraints there. `SurrogateProblem` is the one
whose mismatch is the mean of the Gaussian processes, and it also tells how uncertain its predictions are.

All inputs are scaled, and ``points`` has one input vector in each row. The "values" at a point are the cost followed by
the constraints. Each constraint is divided by its scale, and is met if it is ≤ 0.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize, nnls

from ...base.arrays import Array, column
from ...base.errors import NumericalError
from ..modifier import ModifierContext, Samples, input_ranges
from .gaussian_process import MismatchPosterior

# Maps points, and the model's steady outputs at them, to the mismatch of each output at each point.
MismatchFunction = Callable[[Array, Array], Array]
# The lower and upper bounds of a box of scaled inputs.
Region = tuple[Array, Array]

# The finite-difference steps for the values' Jacobian, for the mismatch's, and for Hessians.
_JACOBIAN_STEP = 1e-6
_MISMATCH_STEP = 1e-5
_HESSIAN_STEP = 0.01
# A constraint counts as active within this distance of zero, and an input's bound within the second.
_ACTIVE_CONSTRAINT = 1e-3
_ACTIVE_BOUND = 1e-9
# Within this distance, feedback is taken to hold a constraint at its limit when two points are compared.
_HELD_BY_FEEDBACK = 0.01
# Within this distance, a constraint may become active by chance.
NEARLY_ACTIVE = 0.1
# A smaller predicted saving, in scales of the cost, counts as none, so that round-off decides nothing.
MIN_SAVING = 1e-7
# The penalty weight of a hard constraint, and the cost of a point without a steady state, in scales of the cost.
_HARD_PENALTY = 100.0
_NO_STEADY_STATE_PENALTY = 1e3
# A trust region of this radius reaches from any input to both of its bounds.
_WHOLE_RANGE = 2.0


class KKTConditions(NamedTuple):
    """The first-order optimality conditions at a point, satisfied as nearly as possible.

    Attributes
    ----------
    jacobian : (values, inputs)
        The derivatives of the cost and the constraints.
    multipliers : (values,)
        The weight of each value in the Lagrangian: 1 for the cost, and then the constraints' Lagrange multipliers.
    active : (constraints,)
        Which constraints have a positive multiplier.
    bound_multipliers : (inputs,)
        The multipliers of the inputs' bounds: positive at an upper bound, negative at a lower one, and otherwise zero.
    """

    jacobian: Array
    multipliers: Array
    active: Array
    bound_multipliers: Array


class ScaledSteadyModel:
    """The model's steady states as a function of the scaled inputs, cached for the duration of one update.

    ``penalties`` are those of `penalty_weights`. ``lower`` and ``upper`` are the scaled inputs' bounds.
    """

    def __init__(self, context: ModifierContext, samples: Samples, penalties: Array) -> None:
        self.context = context
        self.penalties = penalties
        self.cost_scale = context.criteria.size
        self.ranges = input_ranges(context.model)
        self.lower = context.model.inputs.lower / self.ranges
        self.upper = context.model.inputs.upper / self.ranges
        self._signals = samples.signals
        self._guess = samples.x_model
        self._cache: dict[bytes, tuple[Array, ...] | None] = {}

    def steady_state(self, u: Array) -> tuple[Array, ...] | None:
        """Return the unscaled (x, z, u, p, y) at the scaled input ``u``, or None if no steady state is found."""
        key = u.tobytes()
        if key not in self._cache:
            unscaled = u * self.ranges
            try:
                x, z, y = self.context.equilibrium.solve(unscaled, self._signals, self._guess)
            except NumericalError:
                self._cache[key] = None
            else:
                self._guess = x
                self._cache[key] = (x, z, unscaled, self._signals, y)
        return self._cache[key]

    def outputs(self, points: Array) -> Array:
        """Return the steady outputs at each point, or NaN where there is no steady state."""
        outputs = np.full((len(points), len(self.context.model.outputs)), np.nan)
        for i, u in enumerate(points):
            steady = self.steady_state(u)
            if steady is not None:
                outputs[i] = steady[-1]
        return outputs

    def trust_region(self, centre: Array, radius: float) -> Region:
        """Return the box of this radius around ``centre``, cut to the inputs' bounds."""
        centre = np.clip(centre, self.lower, self.upper)
        return np.maximum(centre - radius, self.lower), np.minimum(centre + radius, self.upper)

    def difference_steps(self, u: Array, size: float) -> Array:
        """Return a finite-difference step for each input, one to a row. It goes backwards near an upper bound.

        There is room to take each step twice, as a second derivative needs.
        """
        return np.diag(np.where(u + 2 * size > self.upper, -size, size))


def penalty_weights(context: ModifierContext) -> Array:
    """Return the weight of each constraint in the exact (ℓ1) penalty function, per unit of its scaled violation.

    A soft constraint has the user's weight. The order is that of ``context.economics``: the controller's constraints,
    with two rows for an equality, and then the finite bounds of the states and the algebraic variables.
    """
    criteria = context.criteria
    hard = _HARD_PENALTY * criteria.size
    weights = []
    if criteria.constraints:
        residuals = criteria.compile(column(constraint.residual for constraint in criteria.constraints))
        for constraint, scale in zip(criteria.constraints, criteria.scale_of(residuals)):
            weight = hard if constraint.weight is None else min(constraint.weight * scale, hard)
            weights += [weight, weight] if constraint.equality else [weight]
    layouts = (criteria.model.states, criteria.model.algebraics)
    bounds = sum(np.isfinite(layout.lower).sum() + np.isfinite(layout.upper).sum() for layout in layouts)
    return np.append(weights, np.full(bounds, hard))


class CorrectedProblem:
    """The controller's cost and constraints at the model's steady states, with ``mismatch`` added to the outputs."""

    def __init__(self, model: ScaledSteadyModel, mismatch: MismatchFunction) -> None:
        self.model = model
        self.mismatch = mismatch

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        """Return the values, of shape (points, values), and their Jacobians in y, of shape (points, values, outputs).

        Where there is no steady state, the values are NaN and the Jacobian is zero.
        """
        y_model = self.model.outputs(points)
        corrected = y_model + self.mismatch(points, y_model)
        values = np.full((len(points), 1 + len(self.model.penalties)), np.nan)
        output_jacobians = np.zeros((*values.shape, y_model.shape[1]))
        for i, (u, y) in enumerate(zip(points, corrected)):
            steady = self.model.steady_state(u)
            if steady is not None:
                values[i], output_jacobians[i].flat = self.model.context.economics(*steady[:-1], y)
        return values, output_jacobians

    def values_at(self, points: Array) -> Array:
        """Return the values at each of several points."""
        return self.evaluate(points)[0]

    def values(self, u: Array) -> Array:
        """Return the values at one point."""
        return self.values_at(u[None])[0]

    def mismatch_at(self, points: Array) -> Array:
        """Return the mismatch of each output at each point."""
        return self.mismatch(points, self.model.outputs(points))

    def jacobian(self, u: Array) -> Array:
        """Return the derivatives of the values with respect to the inputs, by finite differences."""
        steps = self.model.difference_steps(u, _JACOBIAN_STEP)
        values = self.values_at(np.vstack((u, u + steps)))
        return (values[1:] - values[0]).T / steps.diagonal()

    def lagrangian_hessian(self, u: Array, multipliers: Array) -> Array:
        """Return the Hessian of multipliers · values with respect to the inputs, by finite differences."""
        nu = len(u)
        steps = self.model.difference_steps(u, _HESSIAN_STEP)
        pairs = list(itertools.combinations_with_replacement(range(nu), 2))
        points = np.vstack((u, u + steps, [u + steps[i] + steps[j] for i, j in pairs]))
        at_u, after_one_step, after_two_steps = np.split(self.values_at(points) @ multipliers, [1, 1 + nu])
        hessian = np.zeros((nu, nu))
        for (i, j), after_both in zip(pairs, after_two_steps):
            second_difference = after_both - after_one_step[i] - after_one_step[j] + at_u[0]
            hessian[i, j] = hessian[j, i] = second_difference / (steps[i, i] * steps[j, j])
        return np.nan_to_num(hessian)

    def _penalty_function(self, values: Array) -> Array:
        return values[0] + np.maximum(values[1:], 0.0) @ self.model.penalties

    def optimum(self, start: Array, region: Region) -> Array:
        """Minimise the cost plus the penalties for violations within ``region``. Return ``start`` if none is better.

        The variables are the inputs, followed by slacks. Each constraint that is soft, or is active or violated at the
        start, has a slack, so the start is always feasible.
        """
        start = np.clip(start, *region)
        start_values = self.values(start)
        if not np.isfinite(start_values).all():
            return start
        nu = len(start)
        cost_scale = self.model.cost_scale
        penalties = self.model.penalties
        soft = penalties < _HARD_PENALTY * cost_scale
        relaxed = np.flatnonzero(soft | (start_values[1:] > -_ACTIVE_CONSTRAINT))
        slack_matrix = np.eye(len(penalties))[:, relaxed]
        slack_costs = penalties[relaxed] / cost_scale
        prohibitive = start_values[0] + _NO_STEADY_STATE_PENALTY * cost_scale
        cache: dict[tuple[str, bytes], Array] = {}

        def cached(function: Callable[[Array], Array], variables: Array) -> Array:
            # SLSQP asks for the cost and for the constraints separately, and one evaluation gives both.
            u = variables[:nu]
            key = (function.__name__, u.tobytes())
            if key not in cache:
                cache[key] = np.nan_to_num(function(np.clip(u, *region)), nan=prohibitive)
            return cache[key]

        constraints = {
            "type": "ineq",
            "fun": lambda variables: slack_matrix @ variables[nu:] - cached(self.values, variables)[1:],
            "jac": lambda variables: np.hstack((-cached(self.jacobian, variables)[1:], slack_matrix)),
        }

        def objective(variables: Array) -> Array:
            return (cached(self.values, variables)[0] - start_values[0]) / cost_scale + slack_costs @ variables[nu:]

        result = minimize(
            objective,
            np.append(start, np.maximum(start_values[1:][relaxed], 0.0)),
            jac=lambda variables: np.append(cached(self.jacobian, variables)[0] / cost_scale, slack_costs),
            method="SLSQP",
            bounds=[*zip(*region), *[(0.0, None)] * len(relaxed)],
            constraints=[constraints] if len(penalties) else [],
            options={"ftol": 1e-9, "maxiter": 30},
        )
        found = np.clip(np.nan_to_num(result.x[:nu]), *region)
        improved = self._penalty_function(self.values(found)) <= self._penalty_function(start_values)
        return found if improved else start

    def kkt_conditions(self, u: Array) -> KKTConditions:
        """Estimate the multipliers at ``u``, by non-negative least squares on the gradient of the Lagrangian.

        A constraint's multiplier is capped at its penalty weight, beyond which it would give way.
        """
        model = self.model
        jacobian = np.nan_to_num(self.jacobian(u))
        active = self.values(u)[1:] >= -_ACTIVE_CONSTRAINT
        identity = np.eye(len(u))
        at_upper = u >= model.upper - _ACTIVE_BOUND
        at_lower = u <= model.lower + _ACTIVE_BOUND
        bound_normals = np.vstack((identity[at_upper], -identity[at_lower]))
        normals = np.vstack((jacobian[1:][active], bound_normals))
        solution = nnls(normals.T, -jacobian[0])[0] if len(normals) else np.zeros(0)
        of_constraints, of_bounds = np.split(solution, [active.sum()])
        multipliers = np.zeros(len(active))
        multipliers[active] = np.minimum(of_constraints, model.penalties[active])
        return KKTConditions(jacobian, np.append(1.0, multipliers), multipliers > 0, of_bounds @ bound_normals)


class SurrogateProblem(CorrectedProblem):
    """The problem whose mismatch is the posterior mean. ``noise`` and ``output_scales`` have an entry for each output.

    Its uncertainty is propagated to first order: a quantity is described at each point by its ``sensitivities``, which
    are its derivatives with respect to the outputs, of shape (points, outputs).
    """

    def __init__(self, model: ScaledSteadyModel, posteriors: Sequence[MismatchPosterior]) -> None:
        super().__init__(model, self._posterior_mean)
        self._posteriors = posteriors
        self.noise = np.array([posterior.noise for posterior in posteriors])
        self.output_scales = np.array([posterior.scale for posterior in posteriors])

    def _posterior_mean(self, points: Array, y_model: Array) -> Array:
        return np.column_stack([posterior.mean(points, y) for posterior, y in zip(self._posteriors, y_model.T)])

    def mismatch_gradient(self, u: Array) -> Array:
        """Return the derivatives of the mean mismatch, of shape (outputs, inputs). This is Λ for the scaled inputs."""
        steps = self.model.difference_steps(u, _MISMATCH_STEP)
        mismatch = self.mismatch_at(np.vstack((u, u + steps)))
        return np.nan_to_num((mismatch[1:] - mismatch[0]).T / steps.diagonal())

    def covariances(self, points: Array, sensitivities: Array) -> dict[int, Array]:
        """Return the mismatch's posterior covariance among the points, for each output with a nonzero sensitivity."""
        y_model = self.model.outputs(points)
        outputs = np.flatnonzero(sensitivities.any(axis=0)).tolist()
        return {output: self._posteriors[output].covariance(points, y_model[:, output]) for output in outputs}

    def std_from_first(self, points: Array, sensitivities: Array) -> Array:
        """Return the standard deviation of a quantity's difference between each point and the first."""
        return std_from_first(self.covariances(points, sensitivities), sensitivities)

    def optimum_without_modifiers(self, guess: Array) -> Array:
        """Take one fixed-point step towards the input at which the controller would settle without modifiers.

        Such a controller corrects its model by a constant disturbance, which is the mismatch at its present input. So
        the step goes to the optimum of the model with the mismatch at ``guess`` as that constant.
        """
        disturbance = np.nan_to_num(self.mismatch_at(guess[None]))
        problem = CorrectedProblem(self.model, lambda *_: disturbance)
        return problem.optimum(guess, self.model.trust_region(guess, _WHOLE_RANGE))

    def saving(self, before: Array, after: Array) -> tuple[float, float]:
        """Return how much less the input ``after`` costs than ``before``, and the standard deviation of that.

        Feedback holds an active constraint at its true limit, wherever the surrogate puts that. So Lagrangians are
        compared, with the multipliers of ``after``. At ``before``, only the constraints near their limit count.
        """
        points = np.array([after, before])
        values, output_jacobians = self.evaluate(points)
        multipliers = self.kkt_conditions(after).multipliers
        if not np.isfinite(values).all():
            return np.inf, 0.0
        counts_before = np.append(True, values[1, 1:] > -_HELD_BY_FEEDBACK)
        weights = np.array([multipliers, np.where(counts_before, multipliers, 0.0)])
        cost_after, cost_before = (weights * values).sum(axis=1)
        sensitivities = weighted_sensitivities(weights, output_jacobians)
        return cost_before - cost_after, self.std_from_first(points, sensitivities)[1]


def weighted_sensitivities(weights: Array, output_jacobians: Array) -> Array:
    """Return the derivatives of weights · values with respect to the outputs. Each point has a row of ``weights``."""
    return np.einsum("pv,pvo->po", weights, output_jacobians)


def std_from_first(covariances: Mapping[int, Array], sensitivities: Array) -> Array:
    """Compute `SurrogateProblem.std_from_first` from given covariances, by Var(a − b) = Var a − 2 Cov(a, b) + Var b.

    The outputs are independent. The covariances may include further points at the end, which are ignored.
    """
    n = len(sensitivities)
    variance = np.zeros(n)
    for output, covariance in covariances.items():
        weighted = np.outer(sensitivities[:, output], sensitivities[:, output]) * covariance[:n, :n]
        variance += weighted.diagonal() - 2 * weighted[0] + weighted[0, 0]
    return np.sqrt(np.maximum(variance, 0.0))
