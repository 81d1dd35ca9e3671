"""Makes any back end leave the stationary points that are no minima.

A solver that follows slopes stays wherever there is none, such as at zero current when heat is its square.
"""

from __future__ import annotations

import numpy as np

from ..base.arrays import Array
from .backend import Backend, Budget, Minimum, Solution, SolverFailure
from .curvature import Descent, descents
from .kkt import Derivatives, Point

_MOST_ESCAPES = 10
_NUDGE = 0.05


def minimise(backend: Backend, guess: Point, warm: bool, budget: Budget) -> Solution:
    """A local minimum for ``guess.data``, or a `SolverFailure`."""

    def from_nearby(_: SolverFailure) -> Solution | None:
        start = _with_slopes(backend.derivatives, guess)
        return None if start is None else backend.solve(start, False, budget)

    solution = budget.first_success(lambda: backend.solve(guess, warm, budget), from_nearby)
    for _ in range(_MOST_ESCAPES):
        ways = [] if isinstance(solution, Minimum) else descents(backend.derivatives, solution.point)
        lower = _escape(backend, solution, ways, budget) if ways else None
        if lower is None:
            return solution
        solution = lower
    raise SolverFailure("it found only saddle points", solution.solver)


def _escape(backend: Backend, solution: Solution, ways: list[Descent], budget: Budget) -> Solution | None:
    """The lowest solution that the ways down lead to; None if they lead to nothing lower."""
    solved = False
    # A cold start may leave the valley altogether, and a warm one stays near.
    for warm in (False, True):
        best, goal = None, solution.point.cost - min(way.drop for way in ways) / 10
        for way in ways:
            try:
                found = backend.solve(way.point, warm, budget)
            except SolverFailure as failure:
                if failure.timed_out:
                    raise
                continue
            solved = True
            if found.point.cost < goal:
                # Of two mirror images the first is kept, whatever the rounding.
                best, goal = found, found.point.cost - 1e-6 * (solution.point.cost - found.point.cost)
        if best is not None:
            return best
    if not solved:
        raise SolverFailure("it stopped at a maximum or a saddle point, and found no minimum below", solution.solver)
    return None


def _with_slopes(derivatives: Derivatives, guess: Point) -> Point | None:
    """A start near the guess, if there a free variable acts on a constraint on which it has no effect at the guess.

    Without a slope to follow, a solver takes a feasible problem for an infeasible one.
    """
    problem, data, w = derivatives.problem, guess.data, guess.iterate.w.copy()
    if derivatives.quadratic or not np.isfinite(guess.residual):
        return None
    lower, upper = np.full(w.shape, -np.inf), np.full(w.shape, np.inf)
    for side, given in ((lower, data.lower), (upper, data.upper)):
        side[:, problem.bounded] = given[:, : len(problem.bounded)]
    nudge = _NUDGE * np.random.default_rng(0).uniform(0.5, 1.0, w.shape[1])
    w[:, : problem.nu] = np.clip(w + np.where(w + nudge > upper, -nudge, nudge), lower, upper)[:, : problem.nu]
    start = derivatives.point(guess.iterate._replace(w=w), data)

    def slopes(point: Point) -> Array:
        matrices = derivatives.matrices(point)
        return np.abs(np.concatenate((matrices.independent.ravel(), matrices.rows.ravel())))

    return start if (slopes(guess) < 1e-6 * slopes(start)).any() else None
