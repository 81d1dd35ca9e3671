"""Estimates the discretisation error of a fit, and says where the mesh must be refined.

`MeshSimulator` follows the model with the plant's adaptive integrator. Comparing it with the collocation gives the
local error of each step. `ErrorPropagation` carries these errors forward to the outputs, and then uses the adjoint to
find the steps that are responsible.

The model has states x, algebraic variables z, and a vector p of signals, delayed values and fitted parameters.
"""

from __future__ import annotations

import numpy as np

from ..base.arrays import Array
from ..dynamics.evaluation import Evaluator
from ..dynamics.integration import Integrator
from .mesh import Mesh
from .problem import ORDER, MeshTrajectory
from .sensitivity import FitSensitivities
from .unknowns import Unknowns

# One refinement divides a step into at most this many, and aims at an error that is this much smaller than needed.
_MAX_PIECES = 6
_SAFETY_FACTOR = 3
# Within one step, a signal that is a function of time is approximated by this many straight lines.
_CHORDS = 4


class MeshSimulator:
    """Simulates the model over the steps of a mesh. ``curved`` is whether some signal is a function of time."""

    def __init__(self, unknowns: Unknowns, curved: bool) -> None:
        self._unknowns = unknowns
        self._curved = curved
        self._evaluator = Evaluator(unknowns.model)
        self._integrator = Integrator(self._evaluator)

    def simulate(self, mesh: Mesh, theta: Array, x: Array) -> MeshTrajectory:
        """The trajectory for the parameters ``theta``. The row of ``x`` at an experiment's first step is its start."""
        x = x.copy()
        z = np.tile(self._unknowns.model.algebraics.initial, (len(x), 1))
        p = self._unknowns.with_theta(mesh.p, theta)
        for k in range(len(x)):
            if mesh.is_first[k]:
                z[k] = self._evaluator.algebraics(x[k], z[k], mesh.u[k], p[k])
            else:
                x[k], z[k] = self._advance(mesh, k, p[k], x[k - 1], z[k - 1])
        return MeshTrajectory(theta, x, z)

    def with_algebraics(self, mesh: Mesh, theta: Array, x: Array) -> MeshTrajectory:
        """The trajectory through the states ``x``, with consistent algebraic variables."""
        p = self._unknowns.with_theta(mesh.p, theta)
        z = [self._unknowns.model.algebraics.initial]
        for k in range(len(x)):
            z.append(self._evaluator.algebraics(x[k], z[-1], mesh.u[k], p[k]))
        return MeshTrajectory(theta, x, np.array(z[1:]))

    def local_errors(self, mesh: Mesh, trajectory: MeshTrajectory) -> Array:
        """For each step, the integrator's end state minus the trajectory's, when both start from the same state."""
        pieces = np.where(self._curved & (mesh.duration > 0), _CHORDS, 1)
        fine = mesh.split(pieces) if self._curved else mesh
        ends = np.cumsum(pieces).tolist()
        p = self._unknowns.with_theta(fine.p, trajectory.theta)
        errors = np.zeros(trajectory.x.shape)
        for k in np.flatnonzero((mesh.duration > 0) & ~mesh.restarts).tolist():
            x = trajectory.x[k - 1]
            z = trajectory.z[k - 1]
            for piece in range(ends[k - 1], ends[k]):
                x, z = self._advance(fine, piece, p[piece], x, z)
            errors[k] = x - trajectory.x[k]
        return errors

    def _advance(self, mesh: Mesh, k: int, p: Array, x: Array, z: Array) -> tuple[Array, Array]:
        """The states and algebraic variables after step k."""
        if not mesh.duration[k]:
            return x, z
        if self._unknowns.model.period is None:
            states, algebraics, _ = self._integrator.advance(x, z, mesh.u[k], p, mesh.duration[k], 1, mesh.p_change[k])
            return states[0], algebraics[0]
        z = self._evaluator.algebraics(x, z, mesh.u[k], p)
        self._evaluator.check(x, z, mesh.u[k], p)
        return self._evaluator.rhs(x, z, mesh.u[k], p), z


class ErrorPropagation:
    """The first-order effect of adding ``local_errors[k]`` to the state at the end of each step k.

    The state's error follows e[k] = A[k] e[k−1] + local_errors[k]. ``outputs`` has the resulting error of each measured
    output, and zero where nothing was measured.
    """

    def __init__(self, sensitivities: FitSensitivities, local_errors: Array) -> None:
        problem = sensitivities.problem
        nx = problem.nx
        self._local_errors = local_errors / problem.scale[:nx]
        self._transition = sensitivities.transition[:, :nx, :nx]
        self._output_matrices = sensitivities.output_matrices()
        states = self._local_errors.copy()
        for k in range(1, len(states)):
            states[k] += self._transition[k] @ states[k - 1]
        self.outputs = np.einsum("kyx,kx->ky", self._output_matrices, states) * np.isfinite(problem.mesh.y)

    def refinement(self, noise: Array, reduction: float) -> Array:
        """Into how many pieces to divide each step, so that the outputs' error falls by the factor ``reduction``."""
        # The adjoint is the gradient of ½ ‖outputs / noise‖² in the state at the end of each step.
        adjoint = np.einsum("kyx,ky->kx", self._output_matrices, self.outputs / noise**2)
        for k in range(len(adjoint) - 1, 0, -1):
            adjoint[k - 1] += adjoint[k] @ self._transition[k]
        contributions = np.abs(adjoint * self._local_errors).sum(axis=1)
        goal = contributions.sum() / (_SAFETY_FACTOR * reduction)
        # Dividing a step into n pieces divides its contribution c by n^ORDER. The fewest steps that meet the goal have
        # equal errors, which makes n proportional to c^(1 / (ORDER + 1)).
        density = contributions ** (1 / (ORDER + 1))
        return np.clip(np.ceil(density * (density.sum() / goal) ** (1 / ORDER)), 1, _MAX_PIECES)
