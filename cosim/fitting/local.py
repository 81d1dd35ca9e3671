"""Finds the local minimum near a starting trajectory, in two phases.

`LocalFit.approach` is the cheap one, which is run from every start. It minimises to a loose tolerance, with the
outputs' noise in fixed proportions. `LocalFit.finish` then repeats three things until none changes the others: it
minimises to a tight tolerance, estimates the noise of each output, and refines the mesh.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array, largest
from ..base.jit import compile_kernels
from ..signals.signal import Signals
from .discretization import ErrorPropagation, MeshSimulator
from .levenberg_marquardt import DampingScales, DescentResult, close_gaps, minimize, solve_each_step
from .mesh import Experiment, Mesh
from .noise import NoiseModel, typical_size
from .problem import FitProblem, FitScales, FitStage, MeshTrajectory
from .sensitivity import FitSensitivities, FitStatistics
from .unknowns import Unknowns

_MAX_ROUNDS = 12
_MAX_TRIALS = 100
# In standard errors: the last step of each phase, and how far the discretisation may move the parameters.
_LOOSE_TOLERANCE = 0.03
_TIGHT_TOLERANCE = 1e-4
DISCRETIZATION_TOLERANCE = 1e-3
# The relative accuracy of the outputs that is enough even for data without noise.
_OUTPUT_ACCURACY = 1e-7
# A stage that was built before is used again if its scales are right within this factor.
_SCALE_LEEWAY = 30.0


class LocalMinimum(NamedTuple):
    """A finished fit from one start.

    ``noise`` has each output's standard deviation, and ``misfit`` is the negative log-likelihood.
    ``discretization_error`` is a multiple of its tolerance, so the mesh is fine enough if it is at most one.
    """

    problem: FitProblem
    descent: DescentResult
    noise: Array
    statistics: FitStatistics
    discretization_error: float
    misfit: float

    @property
    def trajectory(self) -> MeshTrajectory:
        return self.problem.trajectory(self.descent.w)

    @property
    def residuals(self) -> Array:
        return self.problem.residuals(self.descent.w)


class ApproximateMinimum(NamedTuple):
    """The result of the first phase.

    ``dof_used`` has the degrees of freedom that the fit takes from each output. ``noise_level`` is the estimated noise
    of the first output. The others' is proportional to it, so of two starts, the one with the lower level fits better.
    """

    problem: FitProblem
    descent: DescentResult
    dof_used: Array
    noise_level: float


class LocalFit:
    """What all starts of one fit share: the coarsest ``mesh``, the ``noise`` model and the stages built so far.

    ``parameter_floor`` has the smallest magnitude by which each parameter is scaled, for when its value is near zero.
    """

    def __init__(self, unknowns: Unknowns, experiments: Sequence[Experiment], noise: Any, loss: str) -> None:
        compile_kernels()
        model = unknowns.model
        layout = unknowns.layout
        self.unknowns = unknowns
        self.mesh = Mesh.coarsest(experiments, continuous=model.period is None)
        self.noise = NoiseModel(model.outputs, self.mesh.y, noise, loss)
        self._has_ramps = any(item.playback.has_ramps for item in experiments)
        self.simulator = MeshSimulator(unknowns, self._has_ramps and Signals(model.signals, model.time_units).curved)
        # ``layout.given`` marks the parameters for which the user gave a scale.
        self.parameter_floor = np.where(
            layout.given | (layout.initial == 0), layout.scale, np.abs(layout.initial) / 100
        )
        self._size_unknown = ~np.array(layout.given) & (layout.initial == 0)
        self._stages: list[FitStage] = []

    def set_dead_times(self, theta: Array) -> None:
        """Build the coarsest mesh again, for the dead times in ``theta``."""
        model = self.unknowns.with_dead_times(theta)
        experiments = [item.with_model(model) for item in self.mesh.experiments]
        self.mesh = Mesh.coarsest(experiments, continuous=model.period is None)

    def improve_with_gaps(self, trajectory: MeshTrajectory, gap_penalty: Array) -> MeshTrajectory:
        """A few iterations on the problem in which gaps between the steps are penalised instead of forbidden."""
        problem = self._problem(self.mesh, trajectory)
        w = solve_each_step(problem, trajectory)
        scales = self._damping_scales(problem)
        descent = minimize(
            problem, w, self._pooled_weights, scales, tolerance=1, max_trials=20, gap_penalty=gap_penalty
        )
        return problem.trajectory(descent.w)

    def approach(self, mesh: Mesh, trajectory: MeshTrajectory) -> ApproximateMinimum:
        """The first phase, from a trajectory on this mesh."""
        problem = self._problem(self._with_restarts(mesh, trajectory), trajectory)
        w = self._feasible_point(problem, trajectory)
        scales = self._damping_scales(problem)
        descent = minimize(problem, w, self._pooled_weights, scales, _LOOSE_TOLERANCE, _MAX_TRIALS // 2)
        residuals = problem.residuals(descent.w)
        dof_used = self._statistics(FitSensitivities(problem, descent.w), self.noise.pooled(residuals)).dof_used
        return ApproximateMinimum(problem, descent, dof_used, float(self.noise.pooled(residuals, dof_used.sum())[0]))

    def finish(self, approximate: ApproximateMinimum) -> LocalMinimum:
        """The second phase."""
        problem, descent, dof_used, _ = approximate
        trajectory = problem.trajectory(descent.w)
        mesh = self._with_restarts(problem.mesh, trajectory)
        max_steps = 20 * len(self.mesh) + 5000
        for round_number in range(_MAX_ROUNDS):
            previous = problem
            problem = self._problem(mesh, trajectory)
            unchanged = previous.mesh is mesh and previous.fit_stage is problem.fit_stage
            w = descent.w if unchanged else self._feasible_point(problem, trajectory)
            weight_rule = partial(self._per_output_weights, dof_used)
            descent = minimize(problem, w, weight_rule, self._damping_scales(problem), _TIGHT_TOLERANCE, _MAX_TRIALS)
            found, pieces = self.assess(problem, descent, dof_used)
            trajectory = found.trajectory
            dof_change = found.statistics.dof_used - dof_used
            dof_used = found.statistics.dof_used

            if found.discretization_error > 1 and len(mesh) < pieces.sum() <= max_steps:
                finer = mesh.split(pieces)
                theta, x, z = trajectory
                trajectory = MeshTrajectory(theta, finer.interpolated(mesh, x), finer.interpolated(mesh, z))
                mesh = self._with_restarts(finer, trajectory)
            elif descent.converged:
                # The noise, and so the weights, depend on the degrees of freedom, which must have settled too.
                if largest(dof_change / np.maximum(self.noise.counts - dof_used, 1)) < 1e-3:
                    break
            elif round_number > 0:
                # Only the first round gets a second chance to converge.
                break
        return found

    def assess(self, problem: FitProblem, descent: DescentResult, dof_used: Array) -> tuple[LocalMinimum, Array]:
        """A minimum with its statistics, and the number of pieces into which each of its steps should be divided."""
        residuals = problem.residuals(descent.w)
        sensitivities = FitSensitivities(problem, descent.w)
        noise = self.noise.per_output(residuals, dof_used)
        statistics = self._statistics(sensitivities, self.noise.effective(residuals, noise, dof_used))
        error = 0.0
        pieces = np.ones(len(problem.mesh))
        if self.unknowns.model.period is None:
            local_errors = self.simulator.local_errors(problem.mesh, problem.trajectory(descent.w))
            propagation = ErrorPropagation(sensitivities, local_errors)
            root_count = np.sqrt(self.noise.counts.sum())
            # An error that moves no parameter still distorts the residuals. It is allowed to be 20 times larger.
            rms_error = np.linalg.norm(propagation.outputs / noise) / root_count
            size = max(statistics.parameter_shift(propagation.outputs), rms_error / 20)
            _, relative_noise = self.noise.weights(residuals, noise)
            error = size / max(DISCRETIZATION_TOLERANCE, _OUTPUT_ACCURACY * root_count / relative_noise)
            if error > 1:
                pieces = propagation.refinement(noise, error)
        return LocalMinimum(problem, descent, noise, statistics, error, self.noise.misfit(residuals, noise)), pieces

    def _problem(self, mesh: Mesh, trajectory: MeshTrajectory) -> FitProblem:
        """The problem on a mesh, scaled by how much each variable varies along the trajectory."""
        model = self.unknowns.model
        scales = FitScales(
            _column_sizes(trajectory.x, model.states.scale),
            _column_sizes(trajectory.z, model.algebraics.scale),
            np.maximum(np.abs(trajectory.theta), self.parameter_floor),
            self.noise.sizes,
        )
        for stage in self._stages:
            if largest(np.log(np.concatenate(stage.scales) / np.concatenate(scales))) < np.log(_SCALE_LEEWAY):
                return FitProblem(stage, mesh)
        starts = [item.start for item in mesh.experiments]
        self._stages.append(FitStage(self.unknowns, starts, scales, self._has_ramps))
        return FitProblem(self._stages[-1], mesh)

    def _feasible_point(self, problem: FitProblem, trajectory: MeshTrajectory) -> Array:
        w = solve_each_step(problem, trajectory)
        return close_gaps(problem, w, self._pooled_weights, self._damping_scales(problem))

    def _with_restarts(self, mesh: Mesh, trajectory: MeshTrajectory) -> Mesh:
        """The mesh, cut wherever this trajectory is too unstable. Its sensitivities also size the parameters."""
        problem = self._problem(mesh.with_restarts(np.zeros(len(mesh), bool)), trajectory)
        sensitivities = FitSensitivities(problem, solve_each_step(problem, trajectory))
        restarts = sensitivities.needed_restarts()
        if self._size_unknown.any() and not restarts.any():
            self._size_zero_guesses(sensitivities)
        return mesh if (restarts == mesh.restarts).all() else mesh.with_restarts(restarts)

    def _size_zero_guesses(self, sensitivities: FitSensitivities) -> None:
        """A guess of zero does not tell a parameter's size. Take the change that moves an output by its own size."""
        problem = sensitivities.problem
        relative = sensitivities.jacobian()[:, :, problem.nx :] / self.noise.sizes[:, None]
        effect = np.abs(relative)[np.isfinite(problem.mesh.y)].max(axis=0)
        sized = self._size_unknown & (effect > 1e-12)
        self.parameter_floor[sized] = problem.scale[problem.nx :][sized] / effect[sized]
        self._size_unknown &= ~sized

    def _damping_scales(self, problem: FitProblem) -> DampingScales:
        state_range = np.maximum(10 * problem.scale[: problem.nx], self.unknowns.model.states.scale)
        return DampingScales(state_range, self.parameter_floor)

    def _statistics(self, sensitivities: FitSensitivities, noise: Array) -> FitStatistics:
        parameter_sizes = np.maximum(sensitivities.problem.fit_stage.scales.theta, 100 * self.parameter_floor)
        return FitStatistics(sensitivities, noise, parameter_sizes)

    def _pooled_weights(self, residuals: Array) -> tuple[Array, float]:
        return self.noise.weights(residuals, self.noise.pooled(residuals))

    def _per_output_weights(self, dof_used: Array, residuals: Array) -> tuple[Array, float]:
        return self.noise.weights(residuals, self.noise.per_output(residuals, dof_used))


def _column_sizes(values: Array, declared: Array) -> Array:
    """The typical size of each column. One that stays at zero keeps its ``declared`` scale."""
    sizes = np.array([typical_size(series) for series in values.T])
    return np.where(sizes > 1e-12 * declared, sizes, declared)
