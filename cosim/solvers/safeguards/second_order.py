"""Makes any back end leave the stationary points that are no minima.

A solver that follows slopes stays wherever there is none, such as at zero current when heat is its square.
"""

from __future__ import annotations

import contextlib
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, largest
from ...base.errors import NumericalError
from ..backend import Backend, Budget, Minimum, Solution, SolverFailure
from ..kkt import Derivatives, Point
from ..qp.active_set import ActiveSetQP, Crowded, QPSolution, classify, stiffen
from ..qp.elimination import Elimination, Terms
from ..qp.loops import plain
from ..qp.riccati import factorise, optimum, respond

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


# In scaled units: the curvature that proves a minimum, and the one that only rounding tells from none.
_CURVED, _FLAT = 1e-3, 1e-8
_NEAR = 1e-3
_STIFF = 1e5
_LENGTHS = (0.1, 0.01, 0.001)
_MOST_ITERATIONS = 8


class Descent(NamedTuple):
    """A point near a stationary one, and how much lower the Lagrangian is there."""

    point: Point
    drop: float


def descents(derivatives: Derivatives, point: Point) -> list[Descent]:
    """Up to two ways down from a stationary point. A minimum has none, and costs one factorisation if it is strict.

    The direction of least curvature is judged by the Lagrangian's values along it. That tells a flat valley from
    the top of −u⁴ or the inflection of u³.
    """
    try:
        cone = _CriticalCone(derivatives, point)
    except NumericalError:
        return []
    if derivatives.quadratic:
        if cone.factor(_FLAT) is not None:
            return []
    elif cone.factor(-_CURVED) is not None and not cone.has_idle_input():
        return []
    shift = next((shift for i in range(40) if cone.factor(shift := _FLAT * 4.0**i) is not None), None)
    if shift is None:
        return []
    face = cone.face(shift)
    # Nearly the same in every stage, so that a plan leaves a symmetric point to one side.
    random, (n, nu) = np.random.default_rng(0), (len(point.stages), derivatives.problem.nu)
    seed = random.uniform(0.5, 1.0, nu) * random.uniform(0.9, 1.0, (n, nu))
    directions = (cone.least_curved(face, sign * seed) for sign in (1, -1))
    return [found for q in directions if q is not None and (found := cone.probe(face, q)) is not None]


class _CriticalCone:
    def __init__(self, derivatives: Derivatives, point: Point) -> None:
        self._derivatives, self._point = derivatives, point
        self._reduced = Elimination(derivatives, point)
        (_, _, lower, upper), (_, lam, mu) = point.data, point.iterate
        marks = np.zeros((4, mu.size), np.int8)
        classify(point.values, lam.shape[1], plain(mu), plain(lower), plain(upper), marks)
        self._held = marks[1]

    @cached_property
    def _slacks(self) -> tuple[Array, Array]:
        """Up to the upper bounds, and down to the lower ones."""
        return self._point.data.upper - self._point.rows, self._point.rows - self._point.data.lower

    def _hessian(self, shift: float) -> Array:
        """With stiff held rows, and ``shift`` added to the curvature of each free variable."""
        reduced, hessian = self._reduced, self._reduced.hessian.copy()
        stiffen(hessian, reduced.rows, self._held, reduced.nx, _STIFF, shift, np.empty(reduced.rows.shape[:2]))
        return hessian

    def factor(self, shift: float) -> Array | None:
        """The factorisation, if the shift makes the Hessian positive."""
        return factorise(self._reduced.dynamics, self._hessian(shift))

    def face(self, shift: float) -> ActiveSetQP:
        return ActiveSetQP(self._reduced, self._hessian(shift), np.zeros(self._held.size, np.int8), self.factor(shift))

    def has_idle_input(self) -> bool:
        """Whether an input has lost its effect here. A slight penalty on it then makes a dimple, as in u²/100 − u³."""
        return bool(np.count_nonzero(np.abs(self._reduced.input_slopes()) < _FLAT))

    def least_curved(self, face: ActiveSetQP, seed: Array) -> Array | None:
        """Inverse iteration within the cone. Returns steps q whose largest free entry is one."""
        nx = self._reduced.nx
        above, below = self._slacks
        free = self._held.reshape(above.shape) == 0
        lower, upper = np.where((below < _NEAR) & free, 0.0, -np.inf), np.where((above < _NEAR) & free, 0.0, np.inf)
        q = np.hstack((np.zeros((len(seed), nx)), seed))
        for _ in range(_MOST_ITERATIONS):
            solution = self._pulled(face, q, lower, upper)
            if solution is None or (size := largest(solution.q[:, nx:])) < 1e-6:
                return None
            previous, q = q, solution.q / size
            if largest(q[:, nx:] - previous[:, nx:]) < 0.01:
                break
        return q

    def _pulled(self, face: ActiveSetQP, q: Array, lower: Array, upper: Array) -> QPSolution | None:
        """The response to a force along the free part of q, scaled so that the unbounded response has size one."""
        dynamics, nx = self._reduced.dynamics, self._reduced.nx
        slope, offset, free = -q, np.zeros((len(q), nx)), np.empty(q.shape)
        slope[:, :nx] = 0.0
        v = optimum(dynamics, face.riccati, slope, offset)
        respond(dynamics, face.riccati, offset[0], v, offset, free)
        size = largest(free[:, nx:])
        terms = Terms(slope / size, offset, np.zeros(lower.shape))
        try:
            return face.solve(terms, v / size, offset[0], lower, upper, face.held)
        except Crowded:
            with contextlib.suppress(NumericalError):
                return face.solve_sparse(terms, offset[0], lower, upper)
        return None

    def probe(self, face: ActiveSetQP, q: Array) -> Descent | None:
        """The longest of a few steps along q that lowers the Lagrangian."""
        point, step = self._point, self._reduced.direction(self._point, face.riccati, q)
        change = np.einsum("krq,kq->kr", self._reduced.rows, q)
        room = np.where(change > 0, *self._slacks)
        reach = 1 / max(largest(change[room >= _NEAR] / room[room >= _NEAR]) * _LENGTHS[0], largest(step), 1.0)
        for length in _LENGTHS:
            move = length * reach * step
            trial = self._derivatives.point(point.iterate._replace(w=point.iterate.w + move), point.data)
            # The slope that the solver's tolerance left is no curvature.
            drop = _lagrangian(point) + float((point.gradient * move).sum()) - _lagrangian(trial)
            if drop > 1e-9 + 1e-12 * abs(point.cost) and np.isfinite(trial.residual):
                return Descent(trial, drop)
        return None


def _lagrangian(point: Point) -> float:
    return point.cost + float((point.iterate.lam * point.defect).sum() + (point.iterate.mu * point.rows).sum())
