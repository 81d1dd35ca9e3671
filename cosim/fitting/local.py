"""From a path to the minimum near it, on a mesh that is fine enough and with the noise that the residuals show."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array, largest
from ..base.jit import compile_kernels
from ..signals.signal import Signals
from .accuracy import Discrepancy, Follower
from .descent import Descent, Sizes, descend, joined, tied
from .experiment import Experiment
from .guesses import scales_of
from .mesh import Mesh
from .noise import Noise
from .problem import Path, Problem
from .sensitivity import Information, Slopes
from .transcription import Transcription
from .unknowns import Unknowns

_MOST_ROUNDS, _MOST_TRIALS = 12, 100
# In standard errors: the last step of a descent, and what the discretisation may move the parameters by.
_ROUGH, _FINE, DISCRETISATION = 0.03, 1e-4, 1e-3
# A scale within this factor of the size serves as well, and saves building the problem again.
_LEEWAY = 30.0


class Candidate(NamedTuple):
    """A local minimum. ``error`` is how far the discretisation has moved it, as a multiple of what is allowed."""

    problem: Problem
    descent: Descent
    noise: Array
    information: Information
    error: float
    misfit: float


class Rough(NamedTuple):
    """Near a minimum for outputs whose noise is in the assumed proportions. ``level`` is that of the first."""

    problem: Problem
    descent: Descent
    spent: Array
    level: float


class LocalFit:
    """``floor`` has the least size of each parameter."""

    def __init__(self, unknowns: Unknowns, experiments: Sequence[Experiment], noise: Any, loss: str) -> None:
        compile_kernels()
        self.unknowns, model, layout = unknowns, unknowns.model, unknowns.layout
        self.mesh = Mesh.first(experiments, model.period is None)
        self.noise = Noise(model.outputs, self.mesh.y, noise, loss)
        self._sloped = any(item.playback.has_ramps for item in experiments)
        self.follower = Follower(unknowns, self._sloped and Signals(model.signals, model.time_units).curved)
        self.floor = np.where(layout.given | (layout.initial == 0), layout.scale, np.abs(layout.initial) / 100)
        self._unsized = ~np.array(layout.given) & (layout.initial == 0)
        self._built: list[Transcription] = []

    def move(self, theta: Array) -> None:
        """Lays the first mesh out anew, for other dead times."""
        model = self.unknowns.delayed(theta)
        self.mesh = Mesh.first([item.with_model(model) for item in self.mesh.experiments], model.period is None)

    def relaxed(self, path: Path, tie: Array) -> Path:
        """A better path, which may have gaps between its steps at the cost ``tie``."""
        problem = self._problem(self.mesh, path)
        return problem.path(descend(problem, tied(problem, path), self._in_common, self._sizes(problem), 1, 20, tie).w)

    def approach(self, mesh: Mesh, path: Path) -> Rough:
        problem, w = self._enter(self._restarted(mesh, path), path)
        descent = descend(problem, w, self._in_common, self._sizes(problem), _ROUGH, _MOST_TRIALS // 2)
        residuals = problem.residuals(descent.w)
        spent = self._information(Slopes(problem, descent.w), self.noise.common(residuals)).spent
        return Rough(problem, descent, spent, float(self.noise.common(residuals, spent.sum())[0]))

    def finish(self, rough: Rough) -> Candidate:
        """Descends, weighs and refines in turn, until none of them changes the others."""
        problem, descent, spent, _ = rough
        path = problem.path(descent.w)
        mesh = self._restarted(problem.mesh, path)
        for attempt in range(_MOST_ROUNDS):
            problem, w = self._enter(mesh, path, (problem, descent.w))
            descent = descend(problem, w, partial(self._by_output, spent), self._sizes(problem), _FINE, _MOST_TRIALS)
            path, before = problem.path(descent.w), spent
            found, pieces = self.judge(problem, descent, spent)
            spent = found.information.spent
            if found.error > 1 and len(mesh) < pieces.sum() <= 20 * len(self.mesh) + 5000:
                finer = mesh.split(pieces)
                path = Path(path.theta, finer.interpolated(mesh, path.x), finer.interpolated(mesh, path.z))
                mesh = self._restarted(finer, path)
                continue
            settled = largest((spent - before) / np.maximum(self.noise.counts - spent, 1)) < 1e-3
            if settled if descent.converged else attempt > 0:
                break
        return found

    def judge(self, problem: Problem, descent: Descent, spent: Array) -> tuple[Candidate, Array]:
        """A minimum with its statistics, and the pieces into which its steps should be divided."""
        residuals, slopes, mesh = problem.residuals(descent.w), Slopes(problem, descent.w), problem.mesh
        noise = self.noise.each(residuals, spent)
        information = self._information(slopes, self.noise.effective(residuals, noise, spent))
        error, pieces = 0.0, np.ones(len(mesh))
        if self.unknowns.model.period is None:
            discrepancy = Discrepancy(slopes, self.follower.local_errors(mesh, problem.path(descent.w)))
            root, unit = np.sqrt(self.noise.counts.sum()), self.noise.weights(residuals, noise)[1]
            size = max(information.shift(discrepancy.outputs), np.linalg.norm(discrepancy.outputs / noise) / root / 20)
            # Data without noise ask for no more than seven digits.
            error = size / max(DISCRETISATION, 1e-7 * root / unit)
            pieces = discrepancy.pieces(noise, error) if error > 1 else pieces
        return Candidate(problem, descent, noise, information, error, self.noise.misfit(residuals, noise)), pieces

    def _problem(self, mesh: Mesh, path: Path) -> Problem:
        scales = scales_of(self.unknowns, path, self.noise.sizes, self.floor)
        for built in self._built:
            if largest(np.log(np.concatenate(built.scales) / np.concatenate(scales))) < np.log(_LEEWAY):
                return Problem(built, mesh)
        self._built.append(
            Transcription(self.unknowns, [item.start for item in mesh.experiments], scales, self._sloped)
        )
        return Problem(self._built[-1], mesh)

    def _enter(self, mesh: Mesh, path: Path, last: tuple[Problem, Array] | None = None) -> tuple[Problem, Array]:
        problem = self._problem(mesh, path)
        if last is not None and last[0].mesh is mesh and last[0].transcription is problem.transcription:
            return last
        return problem, joined(problem, tied(problem, path), self._in_common, self._sizes(problem))

    def _restarted(self, mesh: Mesh, path: Path) -> Mesh:
        """The mesh with the restarts that this path needs."""
        problem = self._problem(mesh.with_restarts(np.zeros(len(mesh), bool)), path)
        slopes = Slopes(problem, tied(problem, path))
        restarts = slopes.restarts()
        if self._unsized.any() and not restarts.any():
            self._size_zeros(slopes)
        return mesh if (restarts == mesh.restarts).all() else mesh.with_restarts(restarts)

    def _size_zeros(self, slopes: Slopes) -> None:
        """A guess of zero says nothing of a parameter's size, but its effect on the outputs does."""
        nx, read = slopes.problem.nx, np.isfinite(slopes.problem.mesh.y)
        effect = np.abs(slopes.jacobian()[:, :, nx:] / self.noise.sizes[:, None])[read].max(axis=0)
        found = self._unsized & (effect > 1e-12)
        self.floor[found] = slopes.problem.scale[nx:][found] / effect[found]
        self._unsized &= ~found

    def _sizes(self, problem: Problem) -> Sizes:
        return Sizes(np.maximum(10 * problem.scale[: problem.nx], self.unknowns.model.states.scale), self.floor)

    def _information(self, slopes: Slopes, noise: Array) -> Information:
        return Information(slopes, noise, np.maximum(slopes.problem.scale[slopes.problem.nx :], 100 * self.floor))

    def _in_common(self, residuals: Array) -> tuple[Array, float]:
        return self.noise.weights(residuals, self.noise.common(residuals))

    def _by_output(self, spent: Array, residuals: Array) -> tuple[Array, float]:
        return self.noise.weights(residuals, self.noise.each(residuals, spent))
