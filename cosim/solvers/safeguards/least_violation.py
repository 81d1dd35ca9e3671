"""The plan that breaks an infeasible problem's constraints least."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from ...base.arrays import Array
from ...base.errors import NumericalError
from ...base.stopwatch import stopped
from ...problems.stage import Data, Iterate, Stage, StageProblem
from ..backend import Backend, Budget
from ..integer.mixed_integer import MixedInteger
from ..ipopt import Ipopt
from ..kkt import Derivatives, Point

# Violations, as shares of a constraint's scale: one that only rounding explains, and one that is slight.
ROUNDING = 1e-6
SLIGHT = 1e-2
# Lowering the largest violation comes first, and lowering their sum second.
_PRIORITY = 1e4


class Violation(NamedTuple):
    """A least-violating plan for ``data``: its variables, and the values of its rows."""

    problem: StageProblem
    data: Data
    iterate: Iterate
    rows: Array
    elastic: Array

    @property
    def excess(self) -> Array:
        return np.maximum(np.maximum(self.data.lower - self.rows, self.rows - self.data.upper), 0.0)

    @property
    def size(self) -> float:
        return float(self.excess.max(initial=0.0))

    def describe(self) -> str:
        """The largest violation in the user's names and units, where it first occurs."""
        stage, row = np.argwhere(self.excess >= self.size * (1 - 1e-6))[0]
        size = self.size * self.problem.row_scale[row]
        return f"{self.problem.row_labels[row]} is violated by {size:.4g}{self.problem.locate(stage, len(self.rows))}"

    def widened(self, room: float) -> Data:
        """The data with bounds that this plan meets, with a little to spare so that a solver can move."""
        _, _, lower, upper = self.data
        movable = self.elastic & ((lower < upper) | (self.excess > room))
        spare = room * (1 + 100 * self.excess)
        return self.data._replace(
            lower=np.where(movable, np.minimum(lower, self.rows - spare), lower),
            upper=np.where(movable, np.maximum(upper, self.rows + spare), upper),
        )


class LeastViolation:
    """Minimises the largest scaled violation, and among such plans the sum of all violations.

    Bounds on inputs are kept, and integers stay whole. Rate limits, constraints on the inputs alone and a model's
    steady-state balances give way only if nothing else can.

    With ``linearised``, the problem is replaced by its tangent at the guess.
    """

    def __init__(self, problem: StageProblem, time_limit: float, linearised: bool = False) -> None:
        self._problem, self._time_limit, self._linearised = problem, time_limit, linearised
        self._firm = np.setdiff1d(np.flatnonzero(problem.bounded < problem.nu), problem.rows.get("x", []))
        self._other = np.setdiff1d(np.arange(len(problem.lower)), self._firm)
        self._solvers: dict[int, Backend] = {}

    def find(self, guess: Point, data: Data, budget: Budget) -> Violation:
        """Search from ``guess``, or raise `NumericalError`."""
        if not self._other.size:
            raise NumericalError("there is no constraint that could give way")
        willing = ~np.isin(self._other, self._reluctant)
        every = np.ones(len(willing), bool)
        if willing.all() or not willing.any():
            return self._search(guess, data, every, budget)
        return budget.first_success(
            lambda: self._search(guess, data, willing, budget), lambda _: self._search(guess, data, every, budget)
        )

    @cached_property
    def _reluctant(self) -> Array:
        problem = self._problem
        return np.concatenate(
            (problem.rows_on_inputs(), problem.rows.get("moves", []), problem.rows.get("balances", []))
        )

    def _search(self, guess: Point, data: Data, gives: Array, budget: Budget) -> Violation:
        problem, relaxed, n = self._problem, self._derivatives.problem, len(data.p)
        tangent = {"stages": guess.stages, "parameters": guess.data.p}
        parameters = {"p": data.p, "gives": gives, "near": guess.iterate.w[:, : problem.nu], "idle": 1e-8} | tangent
        bounds = {
            name: (data.lower[:, rows], data.upper[:, rows])
            for name, rows in (("u", self._firm), ("rows", self._other))
        }
        elastic = relaxed.data(n, np.append(data.x0, 0.0), parameters, bounds)
        if n not in self._solvers:
            ipopt = Ipopt(self._derivatives, elastic, self._time_limit)
            self._solvers[n] = MixedInteger(ipopt) if problem.integers.size else ipopt
        original = np.r_[tuple(relaxed.variables[name] for name in ("u", "z", "x"))]
        start = relaxed.start(n)
        start.w[:, original] = guess.iterate.w
        found = self._solvers[n].solve(self._derivatives.point(start, elastic), False, budget).point

        rows, may_give = np.empty(data.lower.shape), np.zeros(len(problem.lower), bool)
        over, under = (relaxed.value(found.iterate, name) for name in ("over", "under"))
        rows[:, self._firm] = found.rows[:, relaxed.rows["u"]] if self._firm.size else 0.0
        rows[:, self._other] = found.rows[:, relaxed.rows["rows"]] + gives * (over - under)
        may_give[self._other] = gives
        iterate = Iterate(found.iterate.w[:, original], np.zeros(guess.defect.shape), np.zeros(rows.shape))
        return Violation(problem, data, iterate, rows, may_give)

    @cached_property
    @stopped()
    def _derivatives(self) -> Derivatives:
        problem, stage = self._problem, Stage()
        nx, nu, ns = problem.nx, problem.nu, len(self._other)
        sizes = {"u": nu, "over": ns, "under": ns, "rise": 1}
        u, over, under, rise = (stage.free(name, np.ones(size), np.zeros(size)) for name, size in sizes.items())
        stage.make_integer("u", np.isin(np.arange(nu), problem.integers))
        z = stage.dependent("z", np.ones(problem.width - nx - nu), np.zeros(problem.width - nx - nu))
        x, following = stage.state("x", np.ones(nx), np.zeros(nx))
        before, worst = stage.state("worst", np.ones(1), np.zeros(1))
        defect, rows = self._equations(stage, ca.vertcat(x, u, z, following))
        stage.define(
            [*problem.defect_labels, ""], ca.vertcat(defect, worst - before - rise), np.ones(defect.numel() + 1)
        )
        stage.bound("u", [""] * nu, np.where(np.isin(np.arange(nu), problem.bounded[self._firm]), 0.0, -np.inf), np.inf)
        for name in ("over", "under", "rise"):
            stage.bound(name, [""] * sizes[name], 0.0, np.inf)
        shifted = rows[self._other.tolist()] - stage.parameter("gives", ns) * (over - under)
        stage.constrain("rows", [""] * ns, shifted, 0.0, 0.0, 1.0)
        stage.constrain("worst", [""] * ns, over + under - worst, -np.inf, 0.0, 1.0)
        # The faint last term settles the continuous variables that no constraint involves.
        distance = (u - stage.parameter("near", nu)) * np.where(np.isin(np.arange(nu), problem.integers), 0.0, 1.0)
        stage.cost = _PRIORITY * rise + ca.sum1(over + under) + stage.parameter("idle") * ca.sumsqr(distance)
        return Derivatives(stage.finish())

    def _equations(self, stage: Stage, s: ca.SX) -> list[ca.SX]:
        """The original defects and rows."""
        function = self._problem.function
        p = stage.parameter("p", function.numel_in(1))
        if not self._linearised:
            return list(function(s, p)[1:])
        s0, p0 = stage.parameter("stages", s.numel()), stage.parameter("parameters", p.numel())
        origin, way = ca.vertcat(s0, p0), ca.vertcat(s - s0, p - p0)
        return [value + ca.jtimes(value, origin, way) if value.numel() else value for value in function(s0, p0)[1:]]


def diagnose(problem: StageProblem, guess: Point, violation: Violation | None) -> str:
    """A sentence on the cause, or nothing if none is found."""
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
    return f"A variable has reached {size:.1e} times its scale: give its Var a scale=." * bool(size > 1e5)
