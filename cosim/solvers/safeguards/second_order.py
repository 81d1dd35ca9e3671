"""Makes any back end return a local minimum, and not just a point that meets the first-order KKT conditions.

A solver stays wherever the gradient vanishes, even at a maximum or a saddle point: for example at zero current, if
the heat is its square. `minimise` therefore passes each solution to `descents`, which looks for a direction of
negative curvature. If there is one, the solver is restarted from a point along it.

The test is that of Nocedal and Wright (2006), Theorems 12.5 and 12.6. At a minimum, the Hessian of the Lagrangian is
positive semidefinite on the critical cone. That is the set of directions that keep the strongly active constraints
at their bounds, and the weakly active ones feasible.

A "row" is a constraint other than the model equations. A direction q holds each stage's step of the state and of the
free variables (such as the inputs), as in `qp.elimination`.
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
from ..qp.active_set import STRONGLY_ACTIVE_ROWS, ActiveSetQP, QPSolution, WorkingSetOverflow, augment_hessian, classify
from ..qp.elimination import Elimination, LinearTerms
from ..qp.loops import contiguous
from ..qp.riccati import factorise, forward_sweep, optimum

# How many saddle points one solve may leave behind.
_MOST_ESCAPES = 10
# If a constraint's gradient vanishes at the guess, the scaled free variables are moved by up to this much.
_PERTURBATION = 0.05
# A quantity below this fraction of the one that it is compared with counts as zero.
_NEGLIGIBLE = 1e-6

# The scaled curvature above which a point is certainly a minimum, and that below which it is round-off.
_CURVED = 1e-3
_FLAT = 1e-8
# A row with less scaled slack than this counts as active.
_ACTIVE_SLACK = 1e-3
# The relative penalty that keeps a direction from moving the strongly active rows.
_PENALTY = 1e5
# The shifts of the Hessian that are tried, to find the smallest that makes it positive definite.
_SHIFTS = tuple(_FLAT * 4.0**i for i in range(40))
# The scaled lengths of the trial steps along a direction.
_LENGTHS = (0.1, 0.01, 0.001)
# Inverse iteration stops after this many steps, or when no entry of the direction changes by more than the tolerance.
_MOST_ITERATIONS = 8
_DIRECTION_TOLERANCE = 0.01


def minimise(backend: Backend, guess: Point, warm: bool, budget: Budget) -> Solution:
    """Return a local minimum for ``guess.data``, or raise `SolverFailure`."""

    def from_nearby(_: SolverFailure) -> Solution | None:
        start = _perturbed_guess(backend.derivatives, guess)
        return None if start is None else backend.solve(start, False, budget)

    solution = budget.first_success(lambda: backend.solve(guess, warm, budget), from_nearby)
    for _ in range(_MOST_ESCAPES):
        starts = [] if isinstance(solution, Minimum) else descents(backend.derivatives, solution.point)
        better = _escape(backend, solution, starts, budget) if starts else None
        if better is None:
            return solution
        solution = better
    raise SolverFailure("it found only saddle points", solution.solver)


def _escape(backend: Backend, solution: Solution, starts: list[DescentPoint], budget: Budget) -> Solution | None:
    """Restart the solver from each of the ``starts``, and return the best solution if it improves on ``solution``.

    Returns None if none does. Raises `SolverFailure` if every restart fails.
    """
    solved = False
    # A cold start comes first, since it may reach a better region. If it gains nothing, a warm one searches nearby.
    for warm in (False, True):
        best = None
        # An improvement must be at least a tenth of what the trial steps have already shown.
        cost_to_beat = solution.point.cost - min(start.drop for start in starts) / 10
        for start in starts:
            try:
                found = backend.solve(start.point, warm, budget)
            except SolverFailure as failure:
                if failure.timed_out:
                    raise
                continue
            solved = True
            if found.point.cost < cost_to_beat:
                # A later solution must be clearly better, so that round-off does not choose between two symmetric
                # minima.
                best = found
                cost_to_beat = found.point.cost - _NEGLIGIBLE * (solution.point.cost - found.point.cost)
        if best is not None:
            return best
    if not solved:
        raise SolverFailure("it stopped at a maximum or a saddle point, and found no minimum below", solution.solver)
    return None


def _perturbed_guess(derivatives: Derivatives, guess: Point) -> Point | None:
    """A perturbed guess, if an entry of the constraints' Jacobian vanishes at the guess but not nearby. Else None.

    With a zero gradient to follow, a solver can mistake a feasible problem for an infeasible one.
    """
    problem = derivatives.problem
    data = guess.data
    w = guess.iterate.w.copy()
    if derivatives.quadratic or not np.isfinite(guess.residual):
        return None
    lower = np.full(w.shape, -np.inf)
    upper = np.full(w.shape, np.inf)
    for side, given in ((lower, data.lower), (upper, data.upper)):
        side[:, problem.bounded] = given[:, : len(problem.bounded)]
    perturbation = _PERTURBATION * np.random.default_rng(0).uniform(0.5, 1.0, w.shape[1])
    perturbed = w + np.where(w + perturbation > upper, -perturbation, perturbation)
    w[:, : problem.nu] = np.clip(perturbed, lower, upper)[:, : problem.nu]
    start = derivatives.point(guess.iterate._replace(w=w), data)

    def jacobian_magnitudes(point: Point) -> Array:
        matrices = derivatives.matrices(point)
        return np.abs(np.concatenate((matrices.independent.ravel(), matrices.rows.ravel())))

    return start if (jacobian_magnitudes(guess) < _NEGLIGIBLE * jacobian_magnitudes(start)).any() else None


class DescentPoint(NamedTuple):
    """A point near a stationary one, and the ``drop`` of the Lagrangian from there to here."""

    point: Point
    drop: float


def descents(derivatives: Derivatives, point: Point) -> list[DescentPoint]:
    """Return up to two nearby points with a lower Lagrangian than a stationary point, or none if it is a minimum.

    A strict minimum costs only one factorisation. Otherwise the direction of least curvature is found, and the
    Lagrangian is evaluated along it. That distinguishes a flat minimum from the maximum of −u⁴ or the inflection of
    u³, all of which have zero curvature.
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
    shift = next((shift for shift in _SHIFTS if cone.factor(shift) is not None), None)
    if shift is None:
        return []
    shifted_qp = cone.shifted_qp(shift)
    # The first direction is nearly the same in every stage, so that the whole plan leaves a symmetric point to the same
    # side.
    random = np.random.default_rng(0)
    n = len(point.stages)
    nu = derivatives.problem.nu
    seed = random.uniform(0.5, 1.0, nu) * random.uniform(0.9, 1.0, (n, nu))
    found = []
    for sign in (1, -1):
        direction = cone.least_curvature_direction(shifted_qp, sign * seed)
        descent = None if direction is None else cone.probe(shifted_qp, direction)
        if descent is not None:
            found.append(descent)
    return found


class _CriticalCone:
    """The Hessian of the Lagrangian at a KKT point, restricted to the critical cone."""

    def __init__(self, derivatives: Derivatives, point: Point) -> None:
        self._derivatives = derivatives
        self._point = point
        self._reduced = Elimination(derivatives, point)
        _, _, lower, upper = point.data
        flags = np.zeros((4, lower.size), np.int8)
        classify(point.arguments, point.values, derivatives.columns.nd, contiguous(lower), contiguous(upper), flags)
        self._held = flags[STRONGLY_ACTIVE_ROWS]

    @cached_property
    def _slacks(self) -> tuple[Array, Array]:
        """Each row's distance to its upper bound, and to its lower bound."""
        return self._point.data.upper - self._point.rows, self._point.rows - self._point.data.lower

    def _hessian(self, shift: float) -> Array:
        """The Hessian with a large penalty on the strongly active rows, and ``shift`` on each free variable."""
        reduced = self._reduced
        hessian = self._reduced.hessian.copy()
        augment_hessian(
            hessian, reduced.rows, self._held, reduced.nx, _PENALTY, shift, np.empty(reduced.rows.shape[:2])
        )
        return hessian

    def factor(self, shift: float) -> Array | None:
        """The Riccati factors, or None if the shifted Hessian is not positive definite.

        A negative shift tests whether the least curvature exceeds its magnitude.
        """
        return factorise(self._reduced.dynamics, self._hessian(shift))

    def shifted_qp(self, shift: float) -> ActiveSetQP:
        """The QP with the shifted Hessian. Only the penalty keeps the strongly active rows at their bounds."""
        return ActiveSetQP(self._reduced, self._hessian(shift), np.zeros(self._held.size, np.int8), self.factor(shift))

    def has_idle_input(self) -> bool:
        """Whether an input has no first-order effect on a model equation that it appears in.

        A small penalty on such an input makes a shallow local minimum, as in u²/100 − u³, which is worth leaving.
        """
        return bool(np.count_nonzero(np.abs(self._reduced.input_jacobian()) < _FLAT))

    def least_curvature_direction(self, shifted_qp: ActiveSetQP, seed: Array) -> Array | None:
        """Find the direction of least curvature in the cone by inverse iteration, from the free variables' ``seed``.

        Returns q, scaled so that its largest free entry is 1, or None if the cone has no direction on this side.
        """
        nx = self._reduced.nx
        above, below = self._slacks
        free = self._held.reshape(above.shape) == 0
        lower = np.where((below < _ACTIVE_SLACK) & free, 0.0, -np.inf)
        upper = np.where((above < _ACTIVE_SLACK) & free, 0.0, np.inf)
        q = np.hstack((np.zeros((len(seed), nx)), seed))
        for _ in range(_MOST_ITERATIONS):
            solution = self._inverse_step(shifted_qp, q, lower, upper)
            if solution is None:
                return None
            size = largest(solution.q[:, nx:])
            if size < _NEGLIGIBLE:
                return None
            previous = q
            q = solution.q / size
            if largest(q[:, nx:] - previous[:, nx:]) < _DIRECTION_TOLERANCE:
                break
        return q

    def _inverse_step(self, shifted_qp: ActiveSetQP, q: Array, lower: Array, upper: Array) -> QPSolution | None:
        """One step of inverse iteration: solve the QP whose gradient is minus the free part of q, within the cone.

        The gradient is scaled so that the unconstrained solution has size 1.
        """
        dynamics = self._reduced.dynamics
        nx = self._reduced.nx
        gradient = -q
        offset = np.zeros((len(q), nx))
        unconstrained = np.empty(q.shape)
        gradient[:, :nx] = 0.0
        v = optimum(dynamics, shifted_qp.riccati, gradient, offset)
        forward_sweep(dynamics, shifted_qp.riccati, offset[0], v, offset, unconstrained)
        size = largest(unconstrained[:, nx:])
        terms = LinearTerms(gradient / size, offset, np.zeros(lower.shape))
        try:
            return shifted_qp.solve(terms, v / size, offset[0], lower, upper, shifted_qp.held)
        except WorkingSetOverflow:
            with contextlib.suppress(NumericalError):
                return shifted_qp.solve_sparse(terms, offset[0], lower, upper)
        return None

    def probe(self, shifted_qp: ActiveSetQP, q: Array) -> DescentPoint | None:
        """The longest of a few trial steps along q that lowers the Lagrangian, or None if none does."""
        point = self._point
        step = self._reduced.direction(self._point, shifted_qp.riccati, q)
        change = np.einsum("krq,kq->kr", self._reduced.rows, q)
        room = np.where(change > 0, *self._slacks)
        inactive = room >= _ACTIVE_SLACK
        # Scale the direction so that no entry exceeds 1, and the longest trial crosses no inactive bound.
        reach = 1 / max(largest(change[inactive] / room[inactive]) * _LENGTHS[0], largest(step), 1.0)
        for length in _LENGTHS:
            move = length * reach * step
            trial = self._derivatives.point(point.iterate._replace(w=point.iterate.w + move), point.data)
            # The gradient is zero only to the solver's tolerance. Its first-order effect is taken out, so that it does
            # not pass for curvature.
            drop = _lagrangian(point) + float((point.gradient * move).sum()) - _lagrangian(trial)
            # The drop must exceed the round-off in the Lagrangian.
            if drop > 1e-9 + 1e-12 * abs(point.cost) and np.isfinite(trial.residual):
                return DescentPoint(trial, drop)
        return None


def _lagrangian(point: Point) -> float:
    return point.cost + float((point.iterate.lam * point.defect).sum() + (point.iterate.mu * point.rows).sum())
