"""Fitting dead times. They move the mesh, so they are scanned, and then improved one linearisation at a time."""

from __future__ import annotations

import contextlib

import numpy as np

from ..base.arrays import Array
from ..base.errors import NumericalError
from ..dynamics.evaluation import Evaluator
from .accuracy import Discrepancy
from .local import Candidate, LocalFit
from .mesh import Lag, Mesh
from .problem import Path
from .search import Search
from .sensitivity import Slopes

_SCANNED = 12
_MOST_STEPS = 40
_NUDGE = 1e-6


def with_dead_times(local: LocalFit) -> Candidate:
    """The best fit, on a mesh that is linearised in the dead times where they have settled."""
    layout, places = local.unknowns.layout, list(local.unknowns.delays.values())
    span, at = (layout.upper - layout.lower)[places], _scan(local)[places]
    found, radius, last = Search(local).best(), span / _SCANNED, 0 * span
    for _ in range(_MOST_STEPS):
        mesh, path = found.problem.mesh, found.problem.path(found.descent.w)
        path.theta[places] = at
        linear = _solved(local, mesh.with_lag(Lag(at, _slopes(found), radius)), path)
        theta, x, z = linear.problem.path(linear.descent.w)
        step, spread = theta[places] - at, np.minimum(linear.information.errors[places], span / 100)
        if (np.abs(step) <= np.maximum(1e-3 * spread, 1e-8 * span)).all():
            return linear
        local.move(theta)
        x, z = (local.mesh.interpolated(linear.problem.mesh, values) for values in (x, z))
        trial = _solved(local, local.mesh, Path(theta, x, z))
        # Within a standard error, the two meshes differ by more than the two fits do.
        if trial.misfit > found.misfit and (np.abs(step) > spread).any():
            radius = np.minimum(radius, np.abs(step / span).max() * span) / 4
            continue
        # The cost has a kink wherever a change arrives just at a reading, and steps would cross it for ever.
        radius = np.where(step * last < 0, np.maximum(np.abs(step) / 2, 1e-9 * span), radius)
        found, at, last = trial, theta[places], step
    raise NumericalError("The dead times do not settle. Give them closer bounds.")


def _solved(local: LocalFit, mesh: Mesh, path: Path) -> Candidate:
    return local.finish(local.approach(mesh, path))


def _scan(local: LocalFit) -> Array:
    """Moves to the best of some evenly spread values, for one dead time after the other."""
    layout = local.unknowns.layout
    best, least = layout.initial, np.inf
    for place in local.unknowns.delays.values():
        for value in (best[place], *np.linspace(layout.lower[place], layout.upper[place], 2 * _SCANNED + 1)[1::2]):
            theta = np.where(np.arange(len(best)) == place, value, best)
            local.move(theta)
            with contextlib.suppress(NumericalError):
                level = local.approach(local.mesh, Search(local).simulated(theta)).level
                best, least = (theta, level) if level < 0.999 * least else (best, least)
    local.move(best)
    return best


def _slopes(found: Candidate) -> Array:
    """For each dead time, the outputs' slopes in it. While a change is held back, the old value acts on the state."""
    problem, (theta, x, z) = found.problem, found.problem.path(found.descent.w)
    mesh, unknowns, slopes = problem.mesh, problem.unknowns, Slopes(problem, found.descent.w)
    model, evaluator, p = unknowns.model, Evaluator(unknowns.model), unknowns.with_theta(mesh.p, theta)
    old, new = (
        np.vstack([item.playback.just_before(times[mesh.owner == i]) for i, item in enumerate(mesh.experiments)])
        for times in (mesh.time - mesh.duration, mesh.time)
    )

    def rate(k: int, column: int, change: float) -> Array:
        changed = p[k] + change * (np.arange(p.shape[1]) == column)
        return evaluator.rhs(x[k - 1], evaluator.algebraics(x[k - 1], z[k - 1], mesh.u[k], changed), mesh.u[k], changed)

    result, scale = [], problem.scale[: problem.nx]
    for name in unknowns.delays:
        column, local = len(model.signals) + list(model.delays).index(name), np.zeros(x.shape)
        jumps = (old - new)[:, column]
        for k in np.flatnonzero((jumps != 0) & (mesh.duration > 0) & ~mesh.restarts).tolist():
            if model.period is None:
                push = (rate(k, column, jumps[k]) - rate(k, column, 0.0)) / scale
                local[k] = scale * (slopes.transition[k, : problem.nx, : problem.nx] @ push)
            else:
                local[k] = (rate(k, column, _NUDGE * jumps[k]) - rate(k, column, 0.0)) / _NUDGE / model.period
        result.append(Discrepancy(slopes, local).outputs[mesh.row >= 0])
    return np.array(result)
