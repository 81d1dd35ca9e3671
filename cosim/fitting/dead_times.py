"""Fits dead times, in an outer iteration around the fit of the other parameters.

A step of the mesh must end wherever a delayed input jumps, so a dead time cannot be an ordinary variable of the
problem. A coarse scan finds a first value. A trust-region Gauss-Newton iteration then improves it: the outputs are
linearised in the dead times, that problem is solved, and the mesh is built again for the new values.
"""

from __future__ import annotations

import contextlib

import numpy as np

from ..base.arrays import Array
from ..base.errors import NumericalError
from ..dynamics.evaluation import Evaluator
from .discretization import ErrorPropagation
from .local import LocalFit, LocalMinimum
from .mesh import NO_ROW, DeadTimeLinearization
from .problem import MeshTrajectory
from .search import MultiStart
from .sensitivity import FitSensitivities

_SCAN_POINTS = 12
_MAX_ITERATIONS = 40
_FINITE_DIFFERENCE = 1e-6


def fit_with_dead_times(local: LocalFit) -> LocalMinimum:
    """The best fit. Its problem is linearised at the final dead times, so that they get standard errors too."""
    layout = local.unknowns.layout
    places = list(local.unknowns.delays.values())
    span = (layout.upper - layout.lower)[places]
    dead_times = _scan(local)[places]
    found = MultiStart(local).best()
    radius = span / _SCAN_POINTS
    last_step = np.zeros(len(places))
    for _ in range(_MAX_ITERATIONS):
        start = found.trajectory
        start.theta[places] = dead_times
        mesh = found.problem.mesh.with_dead_times(DeadTimeLinearization(dead_times, _derivatives(found), radius))
        linearized = local.finish(local.approach(mesh, start))
        theta, x, z = linearized.trajectory
        step = theta[places] - dead_times
        uncertainty = np.minimum(linearized.statistics.errors[places], span / 100)
        if (np.abs(step) <= np.maximum(1e-3 * uncertainty, 1e-8 * span)).all():
            return linearized

        local.set_dead_times(theta)
        x, z = (local.mesh.interpolated(linearized.problem.mesh, values) for values in (x, z))
        trial = local.finish(local.approach(local.mesh, MeshTrajectory(theta, x, z)))
        # A step within the uncertainty is never rejected: the change of mesh affects the misfit more than it does.
        if trial.misfit > found.misfit and (np.abs(step) > uncertainty).any():
            radius = np.minimum(radius, np.abs(step / span).max() * span) / 4
            continue
        # The cost has a kink wherever a jump arrives exactly at a measurement. Steps would cross it back and forth for
        # ever, so a change of direction halves the step.
        radius = np.where(step * last_step < 0, np.maximum(np.abs(step) / 2, 1e-9 * span), radius)
        found = trial
        dead_times = theta[places]
        last_step = step
    raise NumericalError("The dead times do not settle. Give them closer bounds.")


def _scan(local: LocalFit) -> Array:
    """Tries evenly spaced values for one dead time after the other. Returns the best θ, and leaves ``local`` at it."""
    layout = local.unknowns.layout
    best = layout.initial
    lowest_level = np.inf
    for place in local.unknowns.delays.values():
        midpoints = np.linspace(layout.lower[place], layout.upper[place], 2 * _SCAN_POINTS + 1)[1::2]
        for value in (best[place], *midpoints):
            theta = best.copy()
            theta[place] = value
            local.set_dead_times(theta)
            with contextlib.suppress(NumericalError):
                level = local.approach(local.mesh, MultiStart(local).simulated(theta)).noise_level
                # The user's guess is tried first, and stays unless another value is clearly better.
                if level < 0.999 * lowest_level:
                    best = theta
                    lowest_level = level
    local.set_dead_times(best)
    return best


def _derivatives(found: LocalMinimum) -> Array:
    """The derivatives of the outputs in the dead times, indexed by dead time, measured step and output.

    If a dead time grows by δ, then at each jump of the delayed value the old value acts for δ longer. That adds
    δ (f(old) − f(new)) to the state there, where f is the model's right-hand side. These changes propagate to the
    outputs as local errors do. A discrete-time model takes the mean over a step, which moves by δ (old − new) / period.
    """
    problem = found.problem
    mesh = problem.mesh
    model = problem.unknowns.model
    nx = problem.nx
    theta, x, z = found.trajectory
    p = problem.unknowns.with_theta(mesh.p, theta)
    sensitivities = FitSensitivities(problem, found.descent.w)
    evaluator = Evaluator(model)

    def p_just_before(times: Array) -> Array:
        parts = [item.playback.just_before(times[mesh.experiment == i]) for i, item in enumerate(mesh.experiments)]
        return np.vstack(parts)

    def rhs(k: int, column: int, change: float) -> Array:
        """f at the start of step k, with ``change`` added to one entry of p."""
        changed = p[k].copy()
        changed[column] += change
        return evaluator.rhs(x[k - 1], evaluator.algebraics(x[k - 1], z[k - 1], mesh.u[k], changed), mesh.u[k], changed)

    old_minus_new = p_just_before(mesh.time - mesh.duration) - p_just_before(mesh.time)
    scale = problem.scale[:nx]
    derivatives = []
    for name in problem.unknowns.delays:
        # In p, the delayed values follow the signals.
        column = len(model.signals) + list(model.delays).index(name)
        jumps = old_minus_new[:, column]
        state_changes = np.zeros(x.shape)
        for k in np.flatnonzero((jumps != 0) & (mesh.duration > 0) & ~mesh.restarts).tolist():
            if model.period is None:
                at_start = (rhs(k, column, jumps[k]) - rhs(k, column, 0.0)) / scale
                state_changes[k] = scale * (sensitivities.transition[k, :nx, :nx] @ at_start)
            else:
                difference = rhs(k, column, _FINITE_DIFFERENCE * jumps[k]) - rhs(k, column, 0.0)
                state_changes[k] = difference / _FINITE_DIFFERENCE / model.period
        derivatives.append(ErrorPropagation(sensitivities, state_changes).outputs[mesh.row != NO_ROW])
    return np.array(derivatives)
