"""GEKKO, always on this machine. Where it cannot be used, IPOPT in process takes over.

The stage is written once and repeated by GEKKO's simultaneous dynamic mode: on a unit time grid with two
nodes, x minus its derivative is the previous stage's x. Each solve has a folder of its own, so that no file
of an earlier solve is ever read.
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
from ..backend import ACCEPTABLE, Backend, Budget, Solution, SolverFailure
from ..ipopt import Convexity, Ipopt
from ..kkt import Derivatives, Point
from ..qp.linearization import Linearization
from ..safeguards.redundancy import Redundancy
from . import process as gekko_process
from .apm import translate
from .process import NO_IPOPT, Unsolved, Unusable, shared_notice

_COLD = ["compl_inf_tol 1e-10", "bound_relax_factor 1e-10"]
_WARM = [*_COLD, "mu_init 1e-6", "mu_strategy monotone", "bound_push 1e-7", "bound_frac 1e-7"]
# On a large problem nearly all the time goes into pivots that the linear solver delays for a zero on the diagonal.
# A slight regularisation of the constraints avoids them, and so does skipping the first estimate of the multipliers.
_LARGE = ["linear_solver ma27", "ma27_pivtol 1e-12", "perturb_always_cd yes", "constr_mult_init_max 0"]
_LARGE_FROM = 2000
_TIGHT, _LOOSE = 1e-9, 1e-5
# The first attempt gives up early, since another always follows it.
_FIRST_ITERATIONS, _LAST_ITERATIONS = 250, 1000
# By default APOPT stops within 1 % of the optimum, and takes anything within 0.01 of a whole number for one.
_BRANCHING = ["minlp_gap_tol 1e-8", "minlp_integer_tol 1e-6"]
_BRANCHING += ["minlp_maximum_iterations 10000", "minlp_max_iter_with_int_sol 10000"]


class _FarFromFeasible(SolverFailure):
    """GEKKO stopped at a point that breaks the constraints by more than rounding explains."""


class Gekko(Backend):
    def __init__(self, derivatives: Derivatives, template: Data, time_limit: float) -> None:
        super().__init__(derivatives, template, time_limit)
        problem = self.problem
        self._dynamic = problem.nx > 0
        # GEKKO knows an integer by its name. IPOPT ignores that.
        self._names = variables = [f"int_w{i}" if i in problem.integers else f"w{i}" for i in range(problem.width)]
        before = [f"({name}-${name})" for name in variables[problem.width - problem.nx :]]
        # An objective may not contain a derivative, so the first states that it needs become variables.
        self._copies = {i: before[i] for i in problem.function.jac_sparsity(0, 0).get_col() if i < problem.nx}
        before = [f"b{i}" if i in self._copies else text for i, text in enumerate(before)]
        parameters = [f"c{i}" for i in range(template.p.shape[1])]
        self._text = translate(problem.function, [before + variables, parameters])
        derivatives.compile()
        self._notice = shared_notice()
        self._redundancy = Redundancy(derivatives)
        self._convexity = Convexity(derivatives, len(template.p))
        self._has_worked = self._given_up = False

    def solve(self, guess: Point, warm: bool, budget: Budget) -> Solution:
        if not self._given_up:
            try:
                solution = self._on_gekko(guess, warm, budget)
            except Unusable as error:
                self._notice.give(str(error))
                # After a mere crash, the next solve is GEKKO's again.
                self._given_up = not self._has_worked
            else:
                self._has_worked = True
                return solution
        return self._in_process.solve(guess, warm, budget)

    @cached_property
    def _in_process(self) -> Ipopt:
        return Ipopt(self.derivatives, self.template, self.time_limit)

    def propose_integers(self, guess: Point, budget: Budget) -> Solution | None:
        if self._given_up or not gekko_process.ships_with_ipopt():
            return None
        try:
            with gekko_process.local_model(gekko_process.APOPT) as m:
                variables = self._write(m, guess)
                m.options.SCALING, m.solver_options = 0, list(_BRANCHING)
                gekko_process.solve(m, budget)
                w = np.array([list(variable.value) for variable in variables], float).T[self._dynamic :]
                return Solution(self.derivatives.point(guess.iterate._replace(w=w), guess.data), "gekko (apopt)")
        except (Unusable, Unsolved, TimeoutError, TypeError, ValueError):
            return None

    def _on_gekko(self, guess: Point, warm: bool, budget: Budget) -> Solution:
        if not gekko_process.ships_with_ipopt():
            with stopped():
                error = "" if self._notice.given else gekko_process.start_error()
            raise Unusable(f"{NO_IPOPT}; besides, {error}" if error else NO_IPOPT)
        return self._redundancy.solve(lambda start: self._solve(start, warm, budget), guess, budget)

    def _solve(self, guess: Point, warm: bool, budget: Budget) -> Solution:
        warm = warm and not self._convexity.jams(guess)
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
        budget.require_time("gekko")
        with gekko_process.local_model() as m:
            variables = self._write(m, guess)
            m.options.MAX_ITER = iterations
            m.options.RTOL = m.options.OTOL = tolerance
            m.options.SCALING = 0
            m.solver_options = list(options)
            try:
                gekko_process.solve(m, budget)
                w = np.array([list(variable.value) for variable in variables], float).T
            except TimeoutError:
                raise budget.overdue("gekko") from None
            except Unsolved as error:
                kind = _FarFromFeasible if error.violation > ACCEPTABLE else SolverFailure
                raise kind(str(error), "gekko") from None
            except (TypeError, ValueError) as error:
                raise SolverFailure(f"its answer cannot be read ({error})", "gekko") from None
        solver = "gekko (ipopt)"
        try:
            iterate = self._with_multipliers(w[self._dynamic :], guess)
        except (NumericalError, ValueError) as error:
            raise SolverFailure(f"its answer is no solution: {error}", solver) from None
        return self.checked(iterate, guess.data, solver)

    def _write(self, m: Any, guess: Point) -> list[Any]:
        """Declare the problem in ``m``, and return the variables."""
        problem, data = self.problem, guess.data

        def series(values: Array) -> Any:
            # The first point in time holds only the initial state: no equation applies there.
            return np.concatenate((values[:1], values)) if self._dynamic else float(values[0])

        constant = ((data.lower == data.lower[0]) & (data.upper == data.upper[0]) & (data.lower < data.upper)).all(0)
        # GEKKO would move a first state that is outside its bounds, so such a bound is written as a constraint.
        first = np.concatenate((np.full(problem.width - problem.nx, np.nan), data.x0))
        outside = (first[problem.bounded] <= data.lower[0, : len(problem.bounded)]) | (
            first[problem.bounded] >= data.upper[0, : len(problem.bounded)]
        )
        bounds = {int(i): row for row, i in enumerate(problem.bounded) if constant[row] and not outside[row]}
        variables = []
        for i, values in enumerate(map(series, guess.iterate.w.T)):
            if i >= problem.width - problem.nx:
                values[0] = first[i]
            low, high = (data.lower[0, bounds[i]], data.upper[0, bounds[i]]) if i in bounds else (-np.inf, np.inf)
            variables.append(m.Var(values, lb=_finite(low), ub=_finite(high), name=self._names[i]))
        for i, text in self._copies.items():
            m.Equation(f"{m.Var(series(guess.stages[:, i]), name=f'b{i}').name}={text}")
        for i, values in enumerate(data.p.T):
            m.Param(series(values), name=f"c{i}")
        for i, text in enumerate(self._text.intermediates, 1):
            m.Intermediate(text, name=f"i{i}")
        (cost,), defects, rows = self._text.results
        m.Obj(cost)
        m.Equations([f"{text}=0" for text in defects])

        def coefficient(values: Array) -> str:
            return f"({float(values[0])!r})" if (values == values[0]).all() else m.Param(series(values)).name

        for row in sorted(set(range(len(rows))) - set(bounds.values())):
            low, high, value = data.lower[:, row], data.upper[:, row], guess.rows[:, row]
            equal = low == high
            if equal.all():
                m.Equation(f"{rows[row]}={coefficient(low)}")
                continue
            # At a stage where a side does not apply, its equation only fixes the spare variable at 1.
            for sign, bound, applies in ((0, low, equal), (1, low, low > -np.inf), (-1, high, high < np.inf)):
                on = applies & (equal == (sign == 0))
                if not on.any():
                    continue
                level, off = np.where(on, bound, 0.0), coefficient(1.0 - on)
                start = np.where(on, np.maximum(sign * (value - level), 0.0), 1.0)
                spare = m.Var(series(np.nan_to_num(start)), lb=0 if sign else None).name
                gap = f"{coefficient(on * (sign or 1.0))}*({rows[row]}-{coefficient(level)})+{off}"
                m.Equation(f"{gap}={spare}" if sign else f"{gap}={off}*{spare}")
                if not sign:
                    m.Obj(f"(1-{off})*{spare}^2")
        if self._dynamic:
            m.time = np.arange(len(data.p) + 1.0)
            m.options.IMODE, m.options.NODES, m.options.TIME_SHIFT, m.options.CSV_READ = 6, 2, 0, 2
        return variables

    def _with_multipliers(self, w: Array, guess: Point) -> Iterate:
        """GEKKO returns no multipliers. They follow from the KKT conditions at its solution."""
        point = self.derivatives.point(Iterate(w, 0 * guess.iterate.lam, 0 * guess.iterate.mu), guess.data)
        return Linearization(self.derivatives, point, curvature=False).step(guess.data).iterate._replace(w=w)


def _finite(bound: float) -> float | None:
    return float(bound) if np.isfinite(bound) else None
