"""Mixed-integer linear programs, which are solved by HiGHS through `scipy.optimize.milp`.

`is_linear` recognises such a problem, and `Highs` extracts its coefficients and runs the search. A controller may
add tiny quadratic terms to its cost, only to break ties between equally good plans. Those are left out here.

HiGHS cannot be interrupted. So it gets only a second in this process, which is enough for most problems. A longer
search starts again in a child process, which Ctrl-C or the deadline can end. Both give the same plan.
"""

from __future__ import annotations

import pickle
import subprocess
import sys
import time
from typing import Any

import casadi as ca
import numpy as np

from ...base.arrays import Array, BufferedFunction, compile_dense
from ...base.stopwatch import stopped
from ...problems.stage import Data, StageProblem
from ..backend import Budget, Solution, SolverFailure
from ..ipopt import FlatNLP
from ..kkt import Derivatives, Point

NAME = "highs"
# The seconds of search in this process.
_IN_PROCESS = 1.0
# With fewer seconds left than this, a child process is not worth starting, since it has to load SciPy.
_START_UP = 2.0
# HiGHS looks at the clock only now and then. A child that runs over by this share of its time is ended.
_GRACE = 0.15
# The statuses of `scipy.optimize.milp`.
_OPTIMAL, _STOPPED, _INFEASIBLE, _UNBOUNDED = range(4)
# A coefficient below this fraction of the largest in its row is round-off.
_ROUND_OFF = 1e-14
# No coefficient exceeds this after scaling.
_LARGEST = 1e7
# The child's program. HiGHS may print whatever its options say, so the standard output is redirected, and the result
# goes through a duplicate of the original.
_CHILD = """
import os, pickle, signal, sys, time
signal.signal(signal.SIGINT, signal.SIG_IGN)
answer = os.fdopen(os.dup(1), "wb")
os.dup2(2, 1)
from scipy.optimize import milp
program, deadline = pickle.load(sys.stdin.buffer)
with answer:
    pickle.dump(milp(**program, options={"mip_rel_gap": 0, "time_limit": max(deadline - time.time(), 0)}), answer)
"""


def is_linear(problem: StageProblem) -> bool:
    """Whether the cost and all constraints are affine in the variables, apart from the terms that only break ties.

    Second derivatives would not tell, since those of a step are zero too.
    """
    s = ca.SX.sym("s", problem.function.numel_in(0))
    p = ca.SX.sym("p", problem.function.numel_in(1))
    weights = ca.SX(p)
    weights[problem.tie_weights.tolist()] = 0
    function = ca.Function("stage", [s, p], problem.function(s, weights))
    # Walk the function's instructions, and track which intermediate results depend on the variables.
    varies = [False] * function.sz_w()
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        if operation == ca.OP_OUTPUT:
            continue
        if operation == ca.OP_INPUT:
            result = function.instruction_input(k)[0] == 0
        else:
            arguments = [varies[i] for i in function.instruction_input(k)]
            result = any(arguments)
            if result and not _is_affine(operation, arguments):
                return False
        for i in function.instruction_output(k):
            if i >= 0:
                varies[i] = result
    return True


def _is_affine(operation: int, varies: list[bool]) -> bool:
    """Whether an operation is affine in those of its arguments that vary."""
    if operation == ca.OP_MUL:
        return not all(varies)
    if operation == ca.OP_DIV:
        return not varies[1]
    if operation == ca.OP_IF_ELSE_ZERO:
        return not varies[0]
    return operation in (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE, ca.OP_ASSIGN)


class Highs:
    """Searches the instances of a problem that `is_linear`. The terms that only break ties are left out."""

    @stopped()
    def __init__(self, derivatives: Derivatives, template: Data) -> None:
        # Loading it takes longer than most searches, and problems without integers do not need it.
        from scipy.optimize import milp

        self._milp = milp
        self._derivatives = derivatives
        problem = derivatives.problem
        self._flat = FlatNLP(problem, template)
        x, p, cost, rows = (self._flat.nlp[name] for name in "xpfg")
        self._coefficients = ca.Function("coefficients", [x, p], [ca.gradient(cost, x), ca.jacobian(rows, x), rows])
        self._integrality = np.tile(np.isin(np.arange(problem.width), problem.integers), len(template.p))

        s = ca.SX.sym("s", problem.function.numel_in(0))
        p = ca.SX.sym("p", problem.function.numel_in(1))
        curvature = ca.diag(ca.hessian(problem.function(s, p)[0], s)[0])[(problem.nx + problem.integers).tolist()]
        self._curvature = BufferedFunction(compile_dense("curvature", [s, p], [curvature]), len(template.p))

    def tied(self, data: Data) -> Array:
        """Mark, by stage, the integer variables that have a tie-breaking term. The search leaves those arbitrary."""
        return self._curvature.first(0.0, data.p) != 0

    def search(self, guess: Point, budget: Budget) -> Solution:
        """The best plan found, without multipliers. It has a remark if the search was cut short."""
        budget.require_time(NAME)
        program = self._program(guess)
        result = self._milp(**program, options={"mip_rel_gap": 0, "time_limit": min(budget.left, _IN_PROCESS)})
        reason = budget.reason
        if result.status == _STOPPED and budget.left > 0:
            try:
                longer = self._search_longer(program, budget)
                if longer.status != _STOPPED or _cost(longer) < _cost(result):
                    result = longer
            except subprocess.TimeoutExpired:
                pass
            except (OSError, subprocess.CalledProcessError):
                reason = "the process for a longer search failed"
        budget.iterations += result.mip_node_count or 0
        if result.status not in (_OPTIMAL, _STOPPED):
            reasons = {_INFEASIBLE: "infeasible problem detected", _UNBOUNDED: "the problem is unbounded"}
            raise SolverFailure(reasons.get(result.status, "it found no optimum"), NAME)
        if result.x is None:
            raise SolverFailure(reason, NAME, timed_out=True)
        iterate = self._derivatives.problem.start(len(guess.data.p))._replace(w=result.x.reshape(guess.iterate.w.shape))
        return Solution(self._derivatives.point(iterate, guess.data), NAME, reason if result.status == _STOPPED else "")

    def _search_longer(self, program: dict[str, Any], budget: Budget) -> Any:
        """Search again with all the remaining time, in a child process if there is time to start one."""
        if budget.left < _START_UP:
            return self._milp(**program, options={"mip_rel_gap": 0, "time_limit": budget.left})
        child = subprocess.run(
            # With -P, no module is imported from the working folder.
            [sys.executable, "-P", "-c", _CHILD],
            input=pickle.dumps((program, time.time() + budget.left)),
            capture_output=True,
            timeout=(1 + _GRACE) * budget.left,
            check=True,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
        return pickle.loads(child.stdout)

    def _program(self, guess: Point) -> dict[str, Any]:
        """The arguments of `milp`, scaled: HiGHS's tolerances are absolute, and it drops small coefficients."""
        p = guess.data.p.copy()
        p[:, self._derivatives.problem.tie_weights] = 0.0
        x, parameters, lower, upper, row_lower, row_upper, *_ = self._flat.arguments(guess, p)
        gradient, jacobian, offset = self._coefficients(np.zeros(len(x)), parameters)
        if not (gradient.is_regular() and jacobian.is_regular() and offset.is_regular()):
            raise SolverFailure("a coefficient is not finite", NAME)
        cost = gradient.full().ravel()
        offset = offset.full().ravel()
        matrix = jacobian.sparse().tocsr()
        rows = np.split(matrix.data, matrix.indptr[1:-1]) if len(offset) else []
        # The rows are already in the units in which violations are judged, so none is loosened without need.
        divisors = np.array([_divisor(row, at_most=1.0) for row in rows])
        matrix.data /= np.repeat(divisors, np.diff(matrix.indptr))
        return {
            "c": cost / _divisor(cost),
            "integrality": self._integrality,
            "bounds": (lower, upper),
            "constraints": (matrix, (row_lower - offset) / divisors, (row_upper - offset) / divisors),
        }


def _divisor(coefficients: Array, at_most: float = np.inf) -> float:
    """The number by which to divide a row of coefficients, so that their magnitudes are centred on 1.

    It is the geometric mean of the smallest and the largest, capped by ``at_most`` unless that leaves one above
    `_LARGEST`.
    """
    sizes = np.abs(coefficients)
    largest = sizes.max(initial=0.0)
    if largest == 0:
        return 1.0
    smallest = sizes[sizes > _ROUND_OFF * largest].min()
    return float(max(min(np.sqrt(smallest * largest), at_most), largest / _LARGEST))


def _cost(result: Any) -> float:
    return np.inf if result.x is None else float(result.fun)
