"""Says why a problem could not be solved, in the user's names and units."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ..modeling.errors import NumericalError
from .ipopt import Ipopt
from .kkt import Derivatives, Point
from .problem import Data, Iterate, Stage, StageProblem


class Diagnosis:
    """Finds the smallest violation of the constraints that the inputs, within their own bounds, allow."""

    def __init__(self, problem: StageProblem, time_limit: float) -> None:
        self._problem, self._time_limit = problem, time_limit
        # Bounds on inputs and slacks can always be met, so they stay as they are.
        self._firm = np.setdiff1d(np.flatnonzero(problem.bounded < problem.nu), problem.rows.get("x", []))
        self._elastic = np.setdiff1d(np.arange(len(problem.lower)), self._firm)
        # A model's own balances give way only if nothing else can.
        self._give = np.where(np.isin(self._elastic, problem.rows.get("balances", [])), 1e-3, 1.0)
        self._solver: Ipopt | None = None

    def explain(self, guess: Point) -> str:
        """A sentence on the cause, or nothing if none is found."""
        problem = self._problem
        for labels, values in ((problem.defect_labels, guess.defect), (problem.row_labels, guess.rows)):
            if not np.isfinite(values).all():
                stage, i = np.argwhere(~np.isfinite(values))[0]
                return f"{_capital(labels[i])} is NaN{_at(stage, guess)}."
        if not np.isfinite(guess.cost):
            return "The cost is NaN."
        if not np.isfinite(guess.gradient).all():
            return "A derivative is not finite at the first guess, as that of sqrt(x) at zero."
        try:
            violation = self._least_violation(guess) if self._elastic.size else np.zeros((1, 1))
        except NumericalError:
            violation = np.zeros((1, 1))
        if violation.max() < 1e-6:
            size = np.abs(guess.stages).max()
            return f"A variable has reached {size:.1e} times its scale: give its Var a scale=." * bool(size > 1e5)
        stage, i = np.unravel_index(violation.argmax(), violation.shape)
        row = self._elastic[i]
        size = violation[stage, i] * problem.row_scale[row]
        label = problem.row_labels[row]
        return f"The problem is infeasible: at best, {label} is violated by {size:.4g}{_at(stage, guess)}."

    def _least_violation(self, guess: Point) -> np.ndarray:
        problem, n = self._problem, len(guess.stages)
        order = np.concatenate((self._firm, self._elastic))
        data = guess.data._replace(lower=guess.data.lower[:, order], upper=guess.data.upper[:, order])
        data = Data(data.x0, np.hstack((data.p, guess.iterate.w[:, : problem.nu])), data.lower, data.upper)
        if self._solver is None:
            self._solver = Ipopt(Derivatives(self._relaxed()), data, self._time_limit)
        w = np.insert(guess.iterate.w, [problem.nu] * len(self._elastic), 0.0, axis=1)
        start = Iterate(w, 0 * guess.iterate.lam, np.zeros((n, len(order))))
        found = self._solver.solve(self._solver.derivatives.point(start, data), warm=False)
        return np.abs(self._solver.problem.value(found.point.iterate, "slack")) * self._give

    def _relaxed(self) -> StageProblem:
        problem, stage = self._problem, Stage()
        nx, nu, ns = problem.nx, problem.nu, len(self._elastic)
        x, following = stage.state("x", np.ones(nx), np.zeros(nx))
        u, slack = stage.free("u", np.ones(nu), np.zeros(nu)), stage.free("slack", np.ones(ns), np.zeros(ns))
        nz = problem.width - nx - nu
        z = stage.dependent("z", np.ones(nz), np.zeros(nz))
        p = stage.parameter("p", problem.function.numel_in(1))
        _, defect, rows = problem.function(ca.vertcat(x, u, z, following), p)
        stage.define(problem.defect_labels, defect, np.ones(nx + nz))
        firm = np.isin(np.arange(nu), problem.bounded[self._firm])
        stage.bound("u", [""] * nu, np.where(firm, 0.0, -np.inf), np.inf)
        stage.constrain("rows", [""] * ns, rows[self._elastic.tolist()] - slack * self._give, 0.0, 0.0, 1.0)
        # The faint second term settles the variables that no constraint involves.
        stage.cost = 1e4 * ca.sumsqr(slack) + 1e-8 * ca.sumsqr(u - stage.parameter("near", nu))
        return stage.finish()


def _at(stage: int | np.integer, guess: Point) -> str:
    return f" in stage {stage + 1} of {len(guess.stages)}" if len(guess.stages) > 1 else ""


def _capital(text: str) -> str:
    return text[:1].upper() + text[1:]
