"""IPOPT in process, through CasADi."""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import casadi as ca
import numpy as np

from ..base.arrays import Array, BufferedFunction, compile_dense, largest
from ..base.stopwatch import stopped
from ..problems.stage import Data, Iterate, StageProblem
from .backend import ACCEPTABLE, TOLERANCE, Backend, Budget, Solution, SolverFailure
from .kkt import Derivatives, Point
from .safeguards.redundancy import Redundancy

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


class Convexity:
    """For a problem of ``n`` stages."""

    def __init__(self, derivatives: Derivatives, n: int) -> None:
        self._linear, self._hessian = False, None
        if not derivatives.quadratic:
            return
        function = derivatives.problem.function
        s, p = (ca.SX.sym(name, function.numel_in(i)) for i, name in enumerate("sp"))
        hessian = ca.hessian(function(s, p)[0], s)[0]
        involved, self._linear = sorted(set(hessian.row())), hessian.is_zero()
        self._size, self._stages = len(involved), n if ca.depends_on(hessian, p) else 1
        if not self._linear:
            blocks = compile_dense("hessian", [s, p], [hessian[involved, involved]])
            self._hessian = BufferedFunction(blocks, self._stages)

    def holds(self, p: Array) -> bool:
        """Whether the problem is a QP whose every stage is convex, with these parameters."""
        if self._hessian is None:
            return self._linear
        blocks = self._hessian(0.0, p[: self._stages])[0].reshape(-1, self._size, self._size)
        if not np.isfinite(blocks).all():
            return False
        try:
            np.linalg.cholesky(blocks + 1e-12 * (largest(blocks) or 1.0) * np.eye(self._size))
        except np.linalg.LinAlgError:
            return False
        return True

    def jams(self, guess: Point) -> bool:
        """The solution of an LP jumps from one vertex to another, which no warm start follows."""
        return self._linear and guess.residual > ACCEPTABLE


_PUSHES = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
_WARM = {"warm_start_init_point": "yes", "mu_init": 1e-6} | {f"warm_start_{name}": 1e-9 for name in _PUSHES}
# A warm start that needs more iterations is jammed against a bound, and a cold one ends sooner.
_WARM["max_iter"] = 50
# A convex QP is solved so quickly from cold that a warm start pays only if it ends within a few iterations.
# Mehrotra's variant would be quicker still, but it has no safeguards and can crash the process.
_VARIANTS: dict[str, dict[str, Any]] = {
    "cold": {},
    "warm": _WARM,
    "warm_briefly": _WARM | {"max_iter": 8},
}
# IPOPT's time limit is fixed when it is built. So it is built anew for each such part of the limit that has passed.
_PARTS = 20


class Ipopt(Backend):
    @stopped()
    def __init__(self, derivatives: Derivatives, template: Data, time_limit: float) -> None:
        super().__init__(derivatives, template, time_limit)
        self._flat = flat = Flat(self.problem, template)
        ipopt = {
            "print_level": 0,
            "sb": "yes",
            # Otherwise it reads ipopt.opt from the working folder.
            "option_file_name": "",
            "tol": TOLERANCE / 10,
            # A poor first guess makes IPOPT scale the cost down, which would loosen the barrier's end point.
            "compl_inf_tol": TOLERANCE / 10,
            "max_iter": 1000,
            "max_wall_time": time_limit,
            "bound_relax_factor": 1e-10,
        }
        cold = ca.nlpsol("cold", "ipopt", flat.nlp, flat.options | {"ipopt": ipopt})
        shared = {name: cold.get_function(f"nlp_{name}") for name in ("grad_f", "jac_g")}
        shared["hess_lag"] = cold.get_function("nlp_hess_l")

        @cache
        @stopped()
        def kernel(name: str, parts: int) -> BufferedFunction:
            if name == "cold" and parts == _PARTS:
                return BufferedFunction(cold)
            options = ipopt | _VARIANTS[name] | {"max_wall_time": time_limit * parts / _PARTS}
            settings = flat.options | shared | {"ipopt": options, "expand": False}
            return BufferedFunction(ca.nlpsol(name, "ipopt", cold.oracle(), settings))

        self._kernel = kernel
        self._convexity = Convexity(derivatives, len(template.p))
        kernel(self._warm_variant(template), _PARTS)
        self._redundancy = Redundancy(derivatives)

    def solve(self, guess: Point, warm: bool, budget: Budget) -> Solution:
        return self._redundancy.solve(lambda start: self._solve(start, warm, budget), guess, budget)

    def _warm_variant(self, data: Data) -> str:
        return "warm_briefly" if self._convexity.holds(data.p) else "warm"

    def _solve(self, guess: Point, warm: bool, budget: Budget) -> Solution:
        if not warm or self._convexity.jams(guess):
            return self._attempt(guess, "cold", budget)
        variant = self._warm_variant(guess.data)

        def from_cold(failure: SolverFailure) -> Solution | None:
            # The search for a feasible point is the same however it was started, so it is not repeated.
            return None if variant == "warm" and failure.infeasible else self._attempt(guess, "cold", budget)

        return budget.first_success(lambda: self._attempt(guess, variant, budget), from_cold)

    def _attempt(self, guess: Point, variant: str, budget: Budget) -> Solution:
        budget.require_time("ipopt")
        kernel = self._kernel(variant, min(max(math.ceil(_PARTS * budget.left / self.time_limit), 1), _PARTS))
        data = guess.data
        try:
            x, _, _, lam_x, lam_g, _ = kernel(*self._flat.arguments(guess))
        except RuntimeError as error:
            raise SolverFailure(str(error).splitlines()[-1], "ipopt") from None
        iterate = self._flat.iterate(guess, x, lam_x, lam_g)
        status = kernel.statistics()
        budget.iterations += status.get("iter_count", 0)
        # A step too small to represent means that rounding has the last word, and the check below decides.
        if not status["success"] and status["return_status"] != "Search_Direction_Becomes_Too_Small":
            reason = status["return_status"].replace("_", " ").lower()
            if "time" in reason:
                raise budget.overdue("ipopt")
            raise SolverFailure(reason, "ipopt", point=self.derivatives.point(iterate, data))
        return self.checked(iterate, data, "ipopt")
