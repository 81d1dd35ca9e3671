"""Finds the plan that violates an infeasible problem's constraints least, and says why a solve has failed.

`LeastViolation` builds an elastic version of the problem, in which slack variables absorb the violations, and
minimises those. The resulting `Violation` can describe itself to the user, and widen the original bounds so that the
problem becomes feasible. `diagnose` turns it, or other evidence, into a sentence. "Rows" are the constraints other
than the model equations, which are never relaxed.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from ...base.arrays import Array
from ...base.errors import NumericalError
from ...base.stopwatch import stopped
from ...problems.stage import Data, Iterate, Stage, StageProblem
from ..backend import Backend, Budget, IterationLimit
from ..integer.mixed_integer import MixedInteger
from ..ipopt import Ipopt
from ..kkt import Derivatives, Point

# A violation below this fraction of its constraint's scale is round-off.
ROUNDING = 1e-6
# One below this fraction is slight enough for a controller to carry on.
SLIGHT = 1e-2
# The weight of the largest violation, relative to the sum of all violations.
_PRIORITY = 1e4
# The weight of the distance from the guess, which only makes the solution unique.
_PROXIMITY = 1e-8
# A variable that exceeds its scale by this factor is reported as badly scaled.
_BADLY_SCALED = 1e5


class Violation(NamedTuple):
    """A plan of least violation for ``data``.

    ``rows`` has its constraints' values by stage, and ``elastic`` says which of the rows were allowed to be
    violated.
    """

    problem: StageProblem
    data: Data
    iterate: Iterate
    rows: Array
    elastic: Array

    @property
    def excess(self) -> Array:
        """The scaled violation of each row at each stage."""
        return np.maximum(np.maximum(self.data.lower - self.rows, self.rows - self.data.upper), 0.0)

    @property
    def size(self) -> float:
        """The largest scaled violation."""
        return float(self.excess.max(initial=0.0))

    def describe(self) -> str:
        """The largest violation in the user's names and units, where it first occurs."""
        stage, row = np.argwhere(self.excess >= self.size * (1 - 1e-6))[0]
        size = self.size * self.problem.row_scale[row]
        return f"{self.problem.row_labels[row]} is violated by {size:.4g}{self.problem.locate(stage, len(self.rows))}"

    def widened(self, margin: float) -> Data:
        """The data with the elastic rows' bounds moved so that this plan meets them, with a ``margin`` to spare.

        The margin grows with the violation. An equality that the plan meets stays an equality.
        """
        _, _, lower, upper = self.data
        movable = self.elastic & ((lower < upper) | (self.excess > margin))
        spare = margin * (1 + 100 * self.excess)
        return self.data._replace(
            lower=np.where(movable, np.minimum(lower, self.rows - spare), lower),
            upper=np.where(movable, np.maximum(upper, self.rows + spare), upper),
        )


class LeastViolation:
    """Minimises the largest scaled violation, and among such plans the sum of all violations.

    Bounds on the inputs are never relaxed, and integers stay whole. Rate limits, constraints on the inputs alone,
    and steady-state balances are relaxed only if relaxing the other constraints is not enough.

    With ``linearised``, the constraints are replaced by their linearisation at the guess.
    """

    def __init__(self, problem: StageProblem, time_limit: float, linearised: bool = False) -> None:
        self._problem = problem
        self._time_limit = time_limit
        self._linearised = linearised
        # The bounds on the free variables, except in a steady-state problem those on its state "x", which is free
        # there. All other rows get slack variables.
        self._hard_rows = np.setdiff1d(np.flatnonzero(problem.bounded < problem.nu), problem.rows.get("x", []))
        self._rows_with_slacks = np.setdiff1d(np.arange(len(problem.lower)), self._hard_rows)
        self._solvers: dict[int, Backend] = {}

    def find(self, guess: Point, data: Data, budget: Budget) -> Violation:
        """Find the least violation for ``data``, starting from ``guess``, or raise `NumericalError`."""
        if not self._rows_with_slacks.size:
            raise NumericalError("there is no constraint that could give way")
        preferred = ~np.isin(self._rows_with_slacks, self._last_resort_rows)
        every = np.ones(len(preferred), bool)
        if preferred.all() or not preferred.any():
            return self._search(guess, data, every, budget)
        return budget.first_success(
            lambda: self._search(guess, data, preferred, budget), lambda _: self._search(guess, data, every, budget)
        )

    @cached_property
    def _last_resort_rows(self) -> Array:
        """The indices of the rows that are relaxed only as a last resort."""
        problem = self._problem
        return np.concatenate(
            (problem.rows_on_inputs(), problem.rows.get("moves", []), problem.rows.get("balances", []))
        )

    def _search(self, guess: Point, data: Data, relaxable: Array, budget: Budget) -> Violation:
        """Solve the elastic problem. ``relaxable`` says which of the rows with slacks may be violated."""
        problem = self._problem
        relaxed = self._derivatives.problem
        n = len(data.p)
        linearisation_point = {"stages": guess.stages, "parameters": guess.data.p}
        parameters = {
            "p": data.p,
            "relaxable": relaxable,
            "near": guess.iterate.w[:, : problem.nu],
            "idle": _PROXIMITY,
        } | linearisation_point
        bounds = {
            name: (data.lower[:, rows], data.upper[:, rows])
            for name, rows in (("u", self._hard_rows), ("rows", self._rows_with_slacks))
        }
        elastic = relaxed.data(n, np.append(data.x0, 0.0), parameters, bounds)
        if n not in self._solvers:
            ipopt = Ipopt(self._derivatives, elastic, self._time_limit)
            self._solvers[n] = MixedInteger(ipopt) if problem.integers.size else ipopt
        # The columns of the elastic problem that hold the original problem's variables.
        original = np.r_[tuple(relaxed.variables[name] for name in ("u", "z", "x"))]
        start = relaxed.start(n)
        start.w[:, original] = guess.iterate.w
        try:
            found = self._solvers[n].solve(self._derivatives.point(start, elastic), False, budget).point
        except IterationLimit as stop:
            # The caller needs an iterate of the original problem.
            stop.iterate = guess.iterate._replace(w=stop.iterate.w[:, original])
            raise

        # Recover the original rows' values, by adding the slacks back.
        rows = np.empty(data.lower.shape)
        is_elastic = np.zeros(len(problem.lower), bool)
        over, under = (relaxed.value(found.iterate, name) for name in ("over", "under"))
        rows[:, self._hard_rows] = found.rows[:, relaxed.rows["u"]] if self._hard_rows.size else 0.0
        rows[:, self._rows_with_slacks] = found.rows[:, relaxed.rows["rows"]] + relaxable * (over - under)
        is_elastic[self._rows_with_slacks] = relaxable
        iterate = Iterate(found.iterate.w[:, original], np.zeros(guess.defect.shape), np.zeros(rows.shape))
        return Violation(problem, data, iterate, rows, is_elastic)

    @cached_property
    @stopped()
    def _derivatives(self) -> Derivatives:
        """The elastic problem, which is built when it is first needed.

        A row has the slacks ``over`` and ``under``, for its two bounds. The largest violation couples all
        stages, so it is carried as an extra state ``worst``, which bounds the slacks and grows by ``rise`` ≥ 0 in
        each stage. The sum of the rises is then the largest violation.
        """
        problem = self._problem
        stage = Stage()
        nx = problem.nx
        nu = problem.nu
        n_slacks = len(self._rows_with_slacks)
        sizes = {"u": nu, "over": n_slacks, "under": n_slacks, "rise": 1}
        u, over, under, rise = (stage.free(name, np.ones(size), np.zeros(size)) for name, size in sizes.items())
        stage.make_integer("u", np.isin(np.arange(nu), problem.integers))
        z = stage.dependent("z", np.ones(problem.width - nx - nu), np.zeros(problem.width - nx - nu))
        x, next_x = stage.state("x", np.ones(nx), np.zeros(nx))
        previous_worst, worst = stage.state("worst", np.ones(1), np.zeros(1))
        defect, rows = self._equations(stage, ca.vertcat(x, u, z, next_x))
        stage.define(
            [*problem.defect_labels, ""], ca.vertcat(defect, worst - previous_worst - rise), np.ones(defect.numel() + 1)
        )
        # A finite bound here only declares the row, as do the zeros of "rows" below. `_search` supplies the values.
        has_bounds = np.isin(np.arange(nu), problem.bounded[self._hard_rows])
        stage.bound("u", [""] * nu, np.where(has_bounds, 0.0, -np.inf), np.inf)
        for name in ("over", "under", "rise"):
            stage.bound(name, [""] * sizes[name], 0.0, np.inf)
        shifted = rows[self._rows_with_slacks.tolist()] - stage.parameter("relaxable", n_slacks) * (over - under)
        stage.constrain("rows", [""] * n_slacks, shifted, 0.0, 0.0, 1.0)
        stage.constrain("worst", [""] * n_slacks, over + under - worst, -np.inf, 0.0, 1.0)
        # A small proximity term determines the continuous variables that no constraint involves. Its weight has the
        # name "idle", by which `StageProblem.tie_weights` knows that it only breaks ties.
        distance = (u - stage.parameter("near", nu)) * np.where(np.isin(np.arange(nu), problem.integers), 0.0, 1.0)
        stage.cost = _PRIORITY * rise + ca.sum1(over + under) + stage.parameter("idle") * ca.sumsqr(distance)
        return Derivatives(stage.finish())

    def _equations(self, stage: Stage, s: ca.SX) -> list[ca.SX]:
        """The original problem's model equations and rows at the stage variables s, or their linearisation."""
        function = self._problem.function
        p = stage.parameter("p", function.numel_in(1))
        if not self._linearised:
            return list(function(s, p)[1:])
        s0 = stage.parameter("stages", s.numel())
        p0 = stage.parameter("parameters", p.numel())
        origin = ca.vertcat(s0, p0)
        step = ca.vertcat(s - s0, p - p0)
        return [value + ca.jtimes(value, origin, step) if value.numel() else value for value in function(s0, p0)[1:]]


def diagnose(problem: StageProblem, guess: Point, violation: Violation | None) -> str:
    """A sentence on why the solve from ``guess`` failed, in the user's names and units, or "" if no cause is found."""
    if violation is not None and violation.size > ROUNDING:
        return f"The problem is infeasible: at best, {violation.describe()}."
    for labels, values in ((problem.defect_labels, guess.defect), (problem.row_labels, guess.rows)):
        if not np.isfinite(values).all():
            stage, i = np.argwhere(~np.isfinite(values))[0]
            return f"{labels[i][:1].upper()}{labels[i][1:]} is NaN{problem.locate(stage, len(values))}."
    if not np.isfinite(guess.cost):
        return "The cost is NaN."
    if not np.isfinite(guess.gradient).all():
        return "A derivative is not finite at the first guess, as that of sqrt(x) at zero."
    size = np.abs(guess.stages).max()
    if size > _BADLY_SCALED:
        return f"A variable has reached {size:.1e} times its scale: give its Var a scale=."
    return ""
