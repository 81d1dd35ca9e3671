"""Solves a stage-wise problem with the IPOPT inside GEKKO. Where GEKKO cannot run, `Ipopt` takes over.

One stage is written out, and GEKKO's simultaneous dynamic mode repeats it over the horizon. GEKKO has no notation
for the previous stage's value. But with a time step of 1 and two collocation nodes, its derivative ``$x`` is the
backward difference, so ``x-$x`` is the previous stage's x.

In the model, the variables are named w0, w1, ..., the parameters c0, c1, ..., and copies of the previous state b0,
b1, .... Each solve has a folder of its own, so that no file of an earlier solve is ever read.
"""

from __future__ import annotations

import contextlib
from functools import cached_property
from typing import Any

import numpy as np

from ...base.arrays import Array
from ...base.errors import NumericalError
from ...base.stopwatch import stopped
from ...problems.stage import Data, Iterate
from ..backend import ACCEPTABLE, Backend, Budget, IterationLimit, Solution, SolverFailure
from ..ipopt import ConvexityTest, Ipopt
from ..kkt import Derivatives, Point
from ..qp.linearization import Linearization
from ..safeguards.redundancy import RedundantEqualities
from . import process as gekko_process
from .apm import translate
from .process import NO_IPOPT, GekkoNoSolution, GekkoUnavailable, shared_notice

# IPOPT's options for a cold start and for a warm one.
_COLD = ["compl_inf_tol 1e-10", "bound_relax_factor 1e-10"]
_WARM = [*_COLD, "mu_init 1e-6", "mu_strategy monotone", "bound_push 1e-7", "bound_frac 1e-7"]
# On a large problem nearly all the time goes into pivots that the linear solver delays for a zero on the diagonal.
# A slight regularisation of the constraints avoids them, and so does skipping the first estimate of the multipliers.
_LARGE = ["linear_solver ma27", "ma27_pivtol 1e-12", "perturb_always_cd yes", "constr_mult_init_max 0"]
# The number of variables from which a problem is large.
_LARGE_FROM = 2000
# The tolerances of the first attempt and of the second.
_TIGHT = 1e-9
_LOOSE = 1e-5
# The first attempt gives up early, since another always follows it.
_FIRST_ITERATIONS = 250
_LAST_ITERATIONS = 1000
# By default, GEKKO's mixed-integer solver APOPT stops within 1 % of the optimum, and accepts anything within 0.01 of a
# whole number as an integer.
_BRANCHING = ["minlp_gap_tol 1e-8", "minlp_integer_tol 1e-6"]
_BRANCHING += ["minlp_maximum_iterations 10000", "minlp_max_iter_with_int_sol 10000"]


class _FarFromFeasible(SolverFailure):
    """GEKKO stopped at a point that breaks the constraints by more than rounding explains."""


class Gekko(Backend):
    """Translates the problem once, and writes a new GEKKO model for each attempt."""

    def __init__(self, derivatives: Derivatives, template: Data, time_limit: float) -> None:
        super().__init__(derivatives, template, time_limit)
        problem = self.problem
        self._dynamic = problem.nx > 0
        # GEKKO treats a variable as an integer if its name starts with "int". Only APOPT heeds that.
        self._names = variables = [f"int_w{i}" if i in problem.integers else f"w{i}" for i in range(problem.width)]
        before = [f"({name}-${name})" for name in variables[problem.width - problem.nx :]]
        # An objective may not contain a derivative. So each previous state that the cost needs is copied to a variable.
        self._copies = {i: before[i] for i in problem.function.jac_sparsity(0, 0).get_col() if i < problem.nx}
        before = [f"b{i}" if i in self._copies else text for i, text in enumerate(before)]
        parameters = [f"c{i}" for i in range(template.p.shape[1])]
        self._text = translate(problem.function, [before + variables, parameters])
        derivatives.compile()
        self._notice = shared_notice()
        self._redundancy = RedundantEqualities(derivatives)
        self._convexity = ConvexityTest(derivatives, len(template.p))
        self._has_worked = self._given_up = False

    def solve(self, guess: Point, warm: bool, budget: Budget) -> Solution:
        if not self._given_up:
            try:
                solution = self._on_gekko(guess, warm, budget)
            except GekkoUnavailable as error:
                self._notice.give(str(error))
                # If GEKKO has worked before, this was a crash, and the next solve tries it again.
                self._given_up = not self._has_worked
            else:
                self._has_worked = True
                return solution
        return self._in_process.solve(guess, warm, budget)

    @cached_property
    def _in_process(self) -> Ipopt:
        return Ipopt(self.derivatives, self.template, self.time_limit)

    def propose_integers(self, guess: Point, budget: Budget) -> Solution | None:
        """APOPT's solution of the mixed-integer problem, unchecked, or None if it finds none."""
        if self._given_up or not gekko_process.ships_with_ipopt():
            return None
        try:
            with gekko_process.local_model(gekko_process.APOPT) as m:
                variables = self._write(m, guess)
                m.options.SCALING = 0
                m.solver_options = list(_BRANCHING)
                gekko_process.solve(m, budget)
                w = self._read(variables)
                return Solution(self.derivatives.point(guess.iterate._replace(w=w), guess.data), "gekko (apopt)")
        except (GekkoUnavailable, GekkoNoSolution, TimeoutError, TypeError, ValueError):
            return None

    def _on_gekko(self, guess: Point, warm: bool, budget: Budget) -> Solution:
        """Solve with GEKKO, or raise `GekkoUnavailable` if it cannot be used."""
        if not gekko_process.ships_with_ipopt():
            with stopped():
                error = "" if self._notice.given else gekko_process.start_error()
            raise GekkoUnavailable(f"{NO_IPOPT}; besides, {error}" if error else NO_IPOPT)
        return self._redundancy.solve(lambda start: self._solve(start, warm, budget), guess, budget)

    def _solve(self, guess: Point, warm: bool, budget: Budget) -> Solution:
        warm = warm and not self._convexity.defeats_warm_start(guess)
        options = (_WARM if warm else _COLD) + (_LARGE if guess.iterate.w.size >= _LARGE_FROM else [])

        def retry(failure: SolverFailure) -> Solution | None:
            if not isinstance(failure, _FarFromFeasible):
                # Rounding can put a tight tolerance out of reach. The answer has to pass the same check either way.
                return self._attempt(guess, [], _LOOSE, _LAST_ITERATIONS, budget)
            # No tolerance helps here. A fresh start may, and takes far less time in process.
            with contextlib.suppress(SolverFailure):
                return self._in_process.solve(guess, False, budget)
            budget.require_time("gekko")
            return None

        return budget.first_success(lambda: self._attempt(guess, options, _TIGHT, _FIRST_ITERATIONS, budget), retry)

    def _attempt(self, guess: Point, options: list[str], tolerance: float, iterations: int, budget: Budget) -> Solution:
        """Run GEKKO once, and return its checked solution or raise `SolverFailure`."""
        budget.require_time("gekko")
        solver = "gekko (ipopt)"
        budget.require_iterations(guess, solver)
        with gekko_process.local_model() as m:
            variables = self._write(m, guess)
            m.options.MAX_ITER = min(iterations, budget.iterations_left)
            m.options.RTOL = m.options.OTOL = tolerance
            m.options.SCALING = 0
            m.solver_options = list(options)
            try:
                gekko_process.solve(m, budget)
                w = self._read(variables)
            except TimeoutError:
                raise budget.overdue("gekko") from None
            except GekkoNoSolution as error:
                if "maximum number of iterations" in str(error) and not budget.iterations_left:
                    raise IterationLimit(self._last_iterate(m, variables, guess), solver) from None
                kind = _FarFromFeasible if error.violation > ACCEPTABLE else SolverFailure
                raise kind(str(error), "gekko") from None
            except (TypeError, ValueError) as error:
                raise SolverFailure(f"its answer cannot be read ({error})", "gekko") from None
        try:
            iterate = self._with_multipliers(w, guess)
        except (NumericalError, ValueError) as error:
            raise SolverFailure(f"its answer is no solution: {error}", solver) from None
        return self.checked(iterate, guess.data, solver)

    def _write(self, m: Any, guess: Point) -> list[Any]:
        """Declare the problem in the GEKKO model ``m``, and return its variables (u, z, x⁺)."""
        problem = self.problem
        data = guess.data
        first_state = problem.width - problem.nx
        initial = np.concatenate((np.full(first_state, np.nan), data.x0))
        bound_rows = self._variable_bounds(data, initial)
        variables = []
        for i, values in enumerate(map(self._series, guess.iterate.w.T)):
            if i >= first_state:
                values[0] = initial[i]
            low = _finite(data.lower[0, bound_rows[i]]) if i in bound_rows else None
            high = _finite(data.upper[0, bound_rows[i]]) if i in bound_rows else None
            variables.append(m.Var(values, lb=low, ub=high, name=self._names[i]))
        for i, text in self._copies.items():
            copy = m.Var(self._series(guess.stages[:, i]), name=f"b{i}")
            m.Equation(f"{copy.name}={text}")
        for i, values in enumerate(data.p.T):
            m.Param(self._series(values), name=f"c{i}")
        for i, text in enumerate(self._text.intermediates, 1):
            m.Intermediate(text, name=f"i{i}")
        (cost,), defects, rows = self._text.results
        m.Obj(cost)
        m.Equations([f"{text}=0" for text in defects])
        for row in sorted(set(range(len(rows))) - set(bound_rows.values())):
            self._write_constraint(m, rows[row], data.lower[:, row], data.upper[:, row], guess.rows[:, row])
        if self._dynamic:
            m.time = np.arange(len(data.p) + 1.0)
            # Simultaneous dynamic optimisation on two nodes, which starts from the whole guess and does not shift it.
            m.options.IMODE = 6
            m.options.NODES = 2
            m.options.TIME_SHIFT = 0
            m.options.CSV_READ = 2
        return variables

    def _variable_bounds(self, data: Data, initial: Array) -> dict[int, int]:
        """Map each variable whose bounds GEKKO can take as simple bounds to the constraint row that has them.

        They must be the same at every stage. The ``initial`` value, which is NaN except for a state, must also be
        strictly within them, because GEKKO would move it. All other bounds are written as constraints.
        """
        bounded = self.problem.bounded
        constant = ((data.lower == data.lower[0]) & (data.upper == data.upper[0]) & (data.lower < data.upper)).all(0)
        too_low = initial[bounded] <= data.lower[0, : len(bounded)]
        too_high = initial[bounded] >= data.upper[0, : len(bounded)]
        return {int(i): row for row, i in enumerate(bounded) if constant[row] and not (too_low[row] or too_high[row])}

    def _write_constraint(self, m: Any, expression: str, low: Array, high: Array, value: Array) -> None:
        """Declare low ≤ expression ≤ high. The bounds and the guessed ``value`` have an entry for each stage.

        GEKKO applies each equation at every stage, but a bound may be finite or an equality at only some. So the
        equality (sign 0), the lower bound (1) and the upper bound (−1) each get an equation with a slack variable.
        At a stage where one does not apply, its coefficients reduce the equation to slack = 1.
        """
        equal = low == high
        if equal.all():
            m.Equation(f"{expression}={self._coefficient(m, low)}")
            return
        sides = ((0, low, equal), (1, low, ~equal & (low > -np.inf)), (-1, high, ~equal & (high < np.inf)))
        for sign, bound, applies in sides:
            if not applies.any():
                continue
            level = np.where(applies, bound, 0.0)
            off = self._coefficient(m, 1.0 - applies)
            start = np.where(applies, np.maximum(sign * (value - level), 0.0), 1.0)
            slack = m.Var(self._series(np.nan_to_num(start)), lb=0 if sign else None).name
            factor = self._coefficient(m, applies * (sign or 1.0))
            gap = f"{factor}*({expression}-{self._coefficient(m, level)})+{off}"
            if sign:
                m.Equation(f"{gap}={slack}")
            else:
                m.Equation(f"{gap}={off}*{slack}")
                # Where the equality applies, its slack is in no equation, so the cost has to determine it.
                m.Obj(f"(1-{off})*{slack}^2")

    def _series(self, values: Array) -> Any:
        """Values by stage as GEKKO takes them. Its first point in time holds only the initial state."""
        return np.concatenate((values[:1], values)) if self._dynamic else float(values[0])

    def _coefficient(self, m: Any, values: Array) -> str:
        """The text for values by stage: a number if all are equal, and otherwise the name of a new parameter."""
        return f"({float(values[0])!r})" if (values == values[0]).all() else m.Param(self._series(values)).name

    def _read(self, variables: list[Any]) -> Array:
        """The variables' values by stage. In dynamic mode, the first point in time is no stage."""
        w = np.array([list(variable.value) for variable in variables], float).T
        return w[1:] if self._dynamic else w

    def _last_iterate(self, m: Any, variables: list[Any], guess: Point) -> Point:
        """The point at which GEKKO stopped without a solution. It writes that, but loads only a solution."""
        try:
            m.load_results()
            w = self._read(variables)
        except (OSError, KeyError, TypeError, ValueError) as error:
            raise SolverFailure(f"its last iterate cannot be read ({error})", "gekko") from None
        iterate = guess.iterate._replace(w=w)
        with contextlib.suppress(NumericalError, ValueError):
            iterate = self._with_multipliers(w, guess)
        return self.derivatives.point(iterate, guess.data)

    def _with_multipliers(self, w: Array, guess: Point) -> Iterate:
        """Add multipliers to GEKKO's solution, which has none. They follow from the KKT conditions there."""
        point = self.derivatives.point(Iterate(w, 0 * guess.iterate.lam, 0 * guess.iterate.mu), guess.data)
        return Linearization(self.derivatives, point, curvature=False).step(guess.data).iterate._replace(w=w)


def _finite(bound: float) -> float | None:
    return float(bound) if np.isfinite(bound) else None
