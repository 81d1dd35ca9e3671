"""IPOPT in process, through CasADi."""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import casadi as ca

from ..base.arrays import BufferedFunction
from ..base.stopwatch import stopped
from ..problems.stage import Data
from .backend import TOLERANCE, Backend, Budget, Solution, SolverFailure
from .convexity import Convexity
from .flat import Flat
from .kkt import Derivatives, Point
from .redundancy import Redundancy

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
