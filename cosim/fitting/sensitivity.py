"""How the fitted outputs depend on the unknowns, and so how well the data determine them.

`FitSensitivities` linearises the problem along a trajectory. `FitStatistics` applies the theory of linear least squares
to the resulting Jacobian, and gives the covariance of the parameters θ. A *segment* is a range of steps that follows
from one initial state: an experiment, or a part of one between two restarts of the mesh.
"""

from __future__ import annotations

import numpy as np

from ..base.arrays import Array
from ..solvers.qp.elimination import Elimination
from .problem import FitProblem

# A segment ends once it has amplified an error in the state by this factor. The normal equations square the factor,
# and that square must stay well below the reciprocal of the machine precision.
_MAX_GROWTH = 1e5
# With the Jacobian's columns scaled to unit length, a singular value below this counts as zero.
_RANK_TOLERANCE = 1e-6
# A parameter has no effect if changing it by its own size changes the outputs by less than this share of theirs.
_NO_EFFECT = 1e-10
_TINY = 1e-300


class FitSensitivities:
    """The problem linearised at the variables ``w``.

    With the scaled augmented state s = (x, θ) before step k, and the step's scaled free variable v,

        Δs[k+1] = A[k] Δs[k] + B[k] Δv[k],    Δy[k] = C[k] Δs[k] + D[k] Δv[k].

    ``transition`` is A. The free variable acts only where it sets an unknown: θ, or a segment's initial state.
    """

    def __init__(self, problem: FitProblem, w: Array) -> None:
        self.problem = problem
        self._w = w
        reduced = Elimination(problem.fit_stage.derivatives, problem.point(w, problem.feasibility_weights(w)))
        size = len(problem.scale)
        self.transition, self._b = np.split(reduced.dynamics, [size], axis=2)
        self._c, self._d = np.split(reduced.rows[:, problem.stage.rows["y"]], [size], axis=2)
        self._output_scale = problem.fit_stage.scales.y[:, None]

    def jacobian(self) -> Array:
        """For each step, the derivatives of the outputs in the scaled (initial state of its segment, θ)."""
        state = np.zeros(self.transition.shape)
        for k in range(len(state) - 1):
            state[k + 1] = self.transition[k] @ state[k] + self._b[k]
        return (self._c @ state + self._d) * self._output_scale

    def output_matrices(self) -> Array:
        """For each step, the derivatives of the outputs in the scaled state x at the end of that step."""
        problem = self.problem
        # With a restart at every step, the free variable is that state, so D holds these derivatives.
        restarted = FitProblem(problem.fit_stage, problem.mesh.with_restarts(~problem.mesh.is_first))
        return FitSensitivities(restarted, self._w)._d[:, :, : problem.nx] * self._output_scale

    def needed_restarts(self) -> Array:
        """Marks the steps at which an unstable trajectory must be cut. The mesh must have no restarts yet."""
        nx = self.problem.nx
        is_first = self.problem.mesh.is_first
        magnitudes = np.abs(self.problem.state(self._w)[:, :nx]) / self.problem.scale[:nx]
        restarts = np.zeros(len(is_first), bool)
        # The product of the segment's transitions, and its accumulated round-off in units of the machine precision.
        product = np.eye(nx)
        round_off = np.zeros(nx)
        for k, transition in enumerate(self.transition[:, :nx, :nx]):
            product = np.eye(nx) if is_first[k] else transition @ product
            round_off = transition @ round_off + magnitudes[k]
            # The growth is the spectral radius, which does not depend on the units. The trace is a cheap first test.
            growth = np.abs(np.linalg.eigvals(product)).max() if abs(product.trace()) > _MAX_GROWTH else 0.0
            # A state that grows from almost zero, as a cell culture does, has tiny round-off and can be cut later.
            if growth > _MAX_GROWTH and (np.abs(round_off).max() > _MAX_GROWTH / 100 or growth > 1000 * _MAX_GROWTH):
                restarts[k] = True
                product = np.eye(nx)
                round_off = magnitudes[k]
        return restarts


class FitStatistics:
    """The statistics of linear least squares at a solution.

    The covariance is (JᵀJ)⁺, where J is the Jacobian in θ of the outputs divided by their ``noise``. The unknown
    initial states are nuisance parameters: whatever they can explain is first projected out of J.
    ``parameter_sizes`` serve only to judge whether a parameter has any effect.

    Attributes
    ----------
    covariance
        That of θ, without the directions in ``null_space``.
    null_space
        A row for each combination of the parameters that the data do not determine.
    errors
        The standard errors of θ, which are infinite for a parameter that takes part in such a combination.
    errors_given_states, errors_given_all
        What they would be if the initial states were known, and if all the other unknowns were.
    has_effect
        Whether any measured output depends on each parameter.
    dof_used
        The degrees of freedom that the fit takes from each output: the sum of the leverages of its measurements.
    variance_shares
        The share of each output (row) in the variance of each parameter (column).
    """

    def __init__(self, sensitivities: FitSensitivities, noise: Array, parameter_sizes: Array) -> None:
        problem = sensitivities.problem
        nx = problem.nx
        self._measured = measured = np.isfinite(problem.mesh.y)
        self._noise = noise
        # The thresholds are relative to the signal-to-noise ratio of the noisiest output.
        signal_to_noise = (problem.fit_stage.scales.y / noise)[measured.any(axis=0)].min()
        jacobian = sensitivities.jacobian() / noise[:, None] * measured[:, :, None]
        in_theta = jacobian[:, :, nx:] / problem.scale[nx:]

        projected = in_theta.copy()
        leverage = np.zeros(measured.shape)
        for segment in problem.mesh.segments():
            basis, values, _ = np.linalg.svd(jacobian[segment, :, :nx].reshape(-1, nx), full_matrices=False)
            basis = basis[:, values > max(_RANK_TOLERANCE * signal_to_noise / 10, 1e-13 * values[0])]
            rows = in_theta[segment].reshape(len(basis), -1)
            projected[segment] = (rows - basis @ (basis.T @ rows)).reshape(in_theta[segment].shape)
            leverage[segment] = np.square(basis).sum(axis=1).reshape(-1, len(noise))

        column_norms = np.linalg.norm(in_theta[measured], axis=0)
        self.has_effect = column_norms * parameter_sizes > _NO_EFFECT * signal_to_noise * np.sqrt(measured.sum())
        self.errors_given_all = np.where(self.has_effect, 1 / np.maximum(column_norms, _TINY), np.inf)
        # The columns are scaled to unit length, so that the rank does not depend on the parameters' units.
        scaling = np.where(self.has_effect, self.errors_given_all, 0.0)
        self._basis, inverse, self.null_space = _decomposed(projected[measured] * scaling)
        self.covariance = inverse * np.outer(scaling, scaling)
        self.errors = self._standard_errors(inverse, self.null_space)
        self.errors_given_states = self._standard_errors(*_decomposed(in_theta[measured] * scaling)[1:])
        self.variance_shares = np.square(projected * scaling @ inverse).sum(axis=0)
        self.variance_shares /= np.maximum(self.variance_shares.sum(axis=0), _TINY)
        leverage[measured] += np.square(self._basis).sum(axis=1)
        self.dof_used = leverage.sum(axis=0)

    def parameter_shift(self, output_change: Array) -> float:
        """By how many standard errors θ would move at most, if the outputs at each step changed by this much."""
        return float(np.linalg.norm(self._basis.T @ (output_change / self._noise)[self._measured]))

    def _standard_errors(self, inverse: Array, null_space: Array) -> Array:
        undetermined = np.linalg.norm(null_space, axis=0) > 100 * _RANK_TOLERANCE
        variances = np.where(undetermined, np.inf, inverse.diagonal())
        return np.sqrt(variances) * self.errors_given_all


def _decomposed(jacobian: Array) -> tuple[Array, Array, Array]:
    """An orthonormal basis of the range of J, the pseudo-inverse of JᵀJ, and the null space of J as rows."""
    rows, columns = jacobian.shape
    # Zero rows make a wide matrix square, so that the reduced SVD has the whole null space.
    padded = np.pad(jacobian, ((0, max(columns - rows, 0)), (0, 0)))
    basis, values, directions = np.linalg.svd(padded, full_matrices=False)
    kept = values > _RANK_TOLERANCE
    factor = directions[kept] / values[kept, None]
    return basis[:rows, kept], factor.T @ factor, directions[~kept]
