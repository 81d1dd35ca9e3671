"""The back end ``"ipopt"``: the interior-point solver IPOPT, called in this process through CasADi.

`FlatNLP` writes the stages as the single nonlinear program that IPOPT takes. `Ipopt` tries a warm start and then a
cold one, and `ConvexityTest` recognises the problems on which a warm start is hardly worth trying.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np

from ..base.arrays import Array, BufferedFunction, compile_dense, largest
from ..base.stopwatch import stopped
from ..problems.stage import Data, Iterate, StageProblem
from .backend import ACCEPTABLE, TOLERANCE, Backend, Budget, Solution, SolverFailure
from .kkt import Derivatives, Point
from .safeguards.redundancy import RedundantEqualities

# Expanding all stages into one scalar expression graph makes evaluation quicker, but takes time to build. It pays up to
# this many operations over the horizon, and this many stages.
_EXPAND_BELOW = 100_000
_EXPAND_STAGES = 200

# A warm start must keep IPOPT from pushing the guess away from its bounds, and begin with a small barrier parameter.
_PUSHES = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
_WARM = {"warm_start_init_point": "yes", "mu_init": 1e-6} | {f"warm_start_{name}": 1e-9 for name in _PUSHES}
# A warm start that needs more iterations than this is stuck at a bound, and a cold start will finish sooner.
_WARM["max_iter"] = 50
# A convex QP is solved so quickly from cold that a warm start pays only if it ends within a few iterations.
# Mehrotra's variant would be quicker still, but it has no safeguards and can crash the process.
_VARIANTS: dict[str, dict[str, Any]] = {
    "cold": {"max_iter": 1000},
    "warm": _WARM,
    "warm_briefly": _WARM | {"max_iter": 8},
}
# IPOPT's time limit is fixed when the solver is built. To keep to a deadline, the remaining time is rounded up to one
# of this many fractions of the whole limit, and a solver is built for each fraction that occurs.
_PARTS = 20


class FlatNLP:
    """A stage-wise problem as one nonlinear program, with the ``nlp`` and ``options`` that `casadi.nlpsol` takes.

    The variables are (u, z, x⁺) of each stage in turn. A stage's first rows are simple bounds, and become bounds on
    the variables. The constraints are all stages' model equations, and then the remaining rows, except those that
    have no finite bound in ``template``.
    """

    def __init__(self, problem: StageProblem, template: Data) -> None:
        n = len(template.p)
        n_simple_bounds = len(problem.bounded)
        self._bounded = problem.bounded
        self._used = np.isfinite(template.lower[:, n_simple_bounds:]) | np.isfinite(template.upper[:, n_simple_bounds:])

        w = ca.MX.sym("w", problem.width, n)
        x0 = ca.MX.sym("x0", problem.nx)
        p = ca.MX.sym("p", template.p.shape[1], n)
        before = ca.horzcat(x0, w[problem.width - problem.nx :, : n - 1]) if problem.nx else ca.MX(0, n)
        cost, defect, rows = problem.function.map(n)(ca.vertcat(before, w), p)
        general = [ca.vec(rows[n_simple_bounds:, :])[np.flatnonzero(self._used).tolist()]] if self._used.any() else []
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
        """The solver's arguments (x0, p, lbx, ubx, lbg, ubg, lam_x0, lam_g0). ``p`` replaces the guess's parameters."""
        w, lam, mu = guess.iterate
        data = guess.data
        n_simple_bounds = len(self._bounded)

        def split(rows: Array, unbounded: float, defects: Array) -> tuple[Array, Array]:
            """Arrange values by row as CasADi's two vectors: one for the variables, and one for the constraints."""
            on_variables = np.full(w.shape, unbounded)
            on_variables[:, self._bounded] = rows[:, :n_simple_bounds]
            return on_variables.ravel(), np.concatenate((defects.ravel(), rows[:, n_simple_bounds:][self._used]))

        lbx, lbg = split(data.lower, -np.inf, 0 * lam)
        ubx, ubg = split(data.upper, np.inf, 0 * lam)
        parameters = np.concatenate((data.x0, (data.p if p is None else p).ravel()))
        return w.ravel(), parameters, lbx, ubx, lbg, ubg, *split(mu, 0.0, lam)

    def iterate(self, guess: Point, x: Array, lam_x: Array, lam_g: Array) -> Iterate:
        """Arrange the solver's results by stage, in the shapes of ``guess``."""
        w, lam, _ = guess.iterate
        mu = np.zeros(guess.iterate.mu.shape)
        n_simple_bounds = len(self._bounded)
        mu[:, :n_simple_bounds] = lam_x.reshape(w.shape)[:, self._bounded]
        mu[:, n_simple_bounds:][self._used] = lam_g[lam.size :]
        return Iterate(x.reshape(w.shape), lam_g[: lam.size].reshape(lam.shape), mu)


class ConvexityTest:
    """Recognises whether a problem of n stages is a linear program or a convex quadratic one."""

    def __init__(self, derivatives: Derivatives, n: int) -> None:
        self._linear = False
        self._hessian = None
        if not derivatives.quadratic:
            return
        function = derivatives.problem.function
        s, p = (ca.SX.sym(name, function.numel_in(i)) for i, name in enumerate("sp"))
        hessian = ca.hessian(function(s, p)[0], s)[0]
        # Only the variables that appear in the Hessian are tested. One stage is enough, unless the Hessian depends on
        # the parameters.
        involved = sorted(set(hessian.row()))
        self._linear = hessian.is_zero()
        self._size = len(involved)
        self._stages = n if ca.depends_on(hessian, p) else 1
        if not self._linear:
            blocks = compile_dense("hessian", [s, p], [hessian[involved, involved]])
            self._hessian = BufferedFunction(blocks, self._stages)

    def is_convex_qp(self, p: Array) -> bool:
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

    def defeats_warm_start(self, guess: Point) -> bool:
        """Whether a warm start would stall: the solution of a linear program jumps from one vertex to another."""
        return self._linear and guess.residual > ACCEPTABLE


class Ipopt(Backend):
    """Solves with IPOPT. The variants of its options share one set of derivative functions."""

    @stopped()
    def __init__(self, derivatives: Derivatives, template: Data, time_limit: float) -> None:
        super().__init__(derivatives, template, time_limit)
        self._flat = flat = FlatNLP(self.problem, template)
        ipopt = {
            "print_level": 0,
            "sb": "yes",
            # Otherwise it reads ipopt.opt from the working folder.
            "option_file_name": "",
            "tol": TOLERANCE / 10,
            # A poor first guess makes IPOPT scale the cost down, which would loosen the barrier's end point.
            "compl_inf_tol": TOLERANCE / 10,
            **_VARIANTS["cold"],
            "max_wall_time": time_limit,
            "bound_relax_factor": 1e-10,
        }
        cold = ca.nlpsol("cold", "ipopt", flat.nlp, flat.options | {"ipopt": ipopt})
        shared = {name: cold.get_function(f"nlp_{name}") for name in ("grad_f", "jac_g")}
        shared["hess_lag"] = cold.get_function("nlp_hess_l")

        @lru_cache(maxsize=64)
        @stopped()
        def nlp_solver(name: str, parts: int, iterations: int) -> BufferedFunction:
            """IPOPT with one of the `_VARIANTS`, ``parts`` / `_PARTS` of the time limit, and an iteration limit."""
            if name == "cold" and parts == _PARTS and iterations == ipopt["max_iter"]:
                return BufferedFunction(cold)
            options = ipopt | _VARIANTS[name] | {"max_wall_time": time_limit * parts / _PARTS, "max_iter": iterations}
            settings = flat.options | shared | {"ipopt": options, "expand": False}
            return BufferedFunction(ca.nlpsol(name, "ipopt", cold.oracle(), settings))

        self._nlp_solver = nlp_solver
        self._convexity = ConvexityTest(derivatives, len(template.p))
        # Build the usual variant now, so that the first solve does not have to.
        usual = self._warm_variant(template)
        nlp_solver(usual, _PARTS, _VARIANTS[usual]["max_iter"])
        self._redundancy = RedundantEqualities(derivatives)

    def solve(self, guess: Point, warm: bool, budget: Budget) -> Solution:
        return self._redundancy.solve(lambda start: self._solve(start, warm, budget), guess, budget)

    def _warm_variant(self, data: Data) -> str:
        return "warm_briefly" if self._convexity.is_convex_qp(data.p) else "warm"

    def _solve(self, guess: Point, warm: bool, budget: Budget) -> Solution:
        if not warm or self._convexity.defeats_warm_start(guess):
            return self._attempt(guess, "cold", budget)
        variant = self._warm_variant(guess.data)

        def from_cold(failure: SolverFailure) -> Solution | None:
            # A full warm start's verdict of infeasibility stands, since IPOPT's restoration phase would do the same
            # from a cold start.
            return None if variant == "warm" and failure.infeasible else self._attempt(guess, "cold", budget)

        return budget.first_success(lambda: self._attempt(guess, variant, budget), from_cold)

    def _attempt(self, guess: Point, variant: str, budget: Budget) -> Solution:
        """Run IPOPT once, and return its checked solution or raise `SolverFailure`."""
        budget.require_time("ipopt")
        budget.require_iterations(guess, "ipopt")
        iterations = min(_VARIANTS[variant]["max_iter"], budget.iterations_left)
        parts_left = math.ceil(_PARTS * budget.left / self.time_limit)
        nlp_solver = self._nlp_solver(variant, min(max(parts_left, 1), _PARTS), iterations)
        data = guess.data
        try:
            x, _, _, lam_x, lam_g, _ = nlp_solver(*self._flat.arguments(guess))
        except RuntimeError as error:
            raise SolverFailure(str(error).splitlines()[-1], "ipopt") from None
        iterate = self._flat.iterate(guess, x, lam_x, lam_g)
        status = nlp_solver.statistics()
        # If IPOPT stops before its first iterate, the count is not that of this call.
        if "iterations" in status:
            budget.iterations += status["iter_count"]
        # If the step became too small, round-off prevents further progress, and the KKT check decides.
        if not status["success"] and status["return_status"] != "Search_Direction_Becomes_Too_Small":
            reason = status["return_status"].replace("_", " ").lower()
            if "time" in reason:
                raise budget.overdue("ipopt")
            point = self.derivatives.point(iterate, data)
            if "maximum iterations" in reason:
                budget.require_iterations(point, "ipopt")
            raise SolverFailure(reason, "ipopt", point=point)
        return self.checked(iterate, data, "ipopt")
