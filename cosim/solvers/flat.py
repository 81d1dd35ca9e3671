"""A stage-wise problem as one nonlinear program, in the form that CasADi's solvers take."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from ..base.arrays import Array
from ..problems.stage import Data, Iterate, StageProblem
from .kkt import Point

# Up to this many operations over the horizon, and this many stages, one flat expression graph is worth building.
_EXPAND_BELOW, _EXPAND_STAGES = 100_000, 200


class Flat:
    """``nlp`` and ``options`` are for `casadi.nlpsol`. Rows that ``template`` leaves unbounded are left out."""

    def __init__(self, problem: StageProblem, template: Data) -> None:
        n, simple, self._bounded = len(template.p), len(problem.bounded), problem.bounded
        self._used = np.isfinite(template.lower[:, simple:]) | np.isfinite(template.upper[:, simple:])

        w, x0 = ca.MX.sym("w", problem.width, n), ca.MX.sym("x0", problem.nx)
        p = ca.MX.sym("p", template.p.shape[1], n)
        before = ca.horzcat(x0, w[problem.width - problem.nx :, : n - 1]) if problem.nx else ca.MX(0, n)
        cost, defect, rows = problem.function.map(n)(ca.vertcat(before, w), p)
        general = [ca.vec(rows[simple:, :])[np.flatnonzero(self._used).tolist()]] if self._used.any() else []
        self.nlp = {
            "x": ca.vec(w),
            "p": ca.vertcat(x0, ca.vec(p)),
            "f": ca.sum2(cost),
            "g": ca.vertcat(ca.vec(defect), *general),
        }
        self.options: dict[str, Any] = {
            "print_time": False,
            "show_eval_warnings": False,
            "calc_lam_p": False,
            "no_nlp_grad": True,
            "expand": n <= _EXPAND_STAGES and n * problem.function.n_instructions() < _EXPAND_BELOW,
        }

    def arguments(self, guess: Point, p: Array | None = None) -> tuple[Array, ...]:
        """A solver's arguments, in CasADi's order. ``p`` replaces the guess's parameters."""
        (w, lam, mu), data, simple = guess.iterate, guess.data, len(self._bounded)

        def split(rows: Array, unbounded: float, defects: Array) -> tuple[Array, Array]:
            on_variables = np.full(w.shape, unbounded)
            on_variables[:, self._bounded] = rows[:, :simple]
            return on_variables.ravel(), np.concatenate((defects.ravel(), rows[:, simple:][self._used]))

        lbx, lbg = split(data.lower, -np.inf, 0 * lam)
        ubx, ubg = split(data.upper, np.inf, 0 * lam)
        parameters = np.concatenate((data.x0, (data.p if p is None else p).ravel()))
        return w.ravel(), parameters, lbx, ubx, lbg, ubg, *split(mu, 0.0, lam)

    def iterate(self, guess: Point, x: Array, lam_x: Array, lam_g: Array) -> Iterate:
        """A solver's results, by stage."""
        w, lam, _ = guess.iterate
        mu, simple = np.zeros(guess.iterate.mu.shape), len(self._bounded)
        mu[:, :simple] = lam_x.reshape(w.shape)[:, self._bounded]
        mu[:, simple:][self._used] = lam_g[lam.size :]
        return Iterate(x.reshape(w.shape), lam_g[: lam.size].reshape(lam.shape), mu)
