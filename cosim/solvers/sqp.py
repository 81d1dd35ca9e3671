"""The back end ``"sqp"``: sequential quadratic programming with the exact Hessian and full steps.

Each iteration is the predictor-corrector step of the sensitivity update. The compiled `NewtonLoop` takes the
ordinary steps, and `Linearization` those that it cannot. There is no line search: if the KKT residual stops falling,
IPOPT solves the problem instead.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..base import stopwatch
from ..base.errors import NumericalError
from ..base.jit import warm_up
from ..problems.stage import Stage
from .backend import TOLERANCE, Backend, Budget, Minimum, Solution, SolverFailure
from .ipopt import Ipopt
from .kkt import Derivatives, Point
from .qp.linearization import InfeasibleQP, Linearization
from .qp.newton import NewtonLoop, NewtonResult

_MOST_ITERATIONS = 25
# The iteration is abandoned after more than this many steps in a row that fail to halve the best KKT residual.
_PATIENCE = 5
# Convergence counts as quadratic when a step starts below the first KKT residual and divides it by the second number.
_NEAR = 1e-3
_FAST_REDUCTION = 100
# The largest problem for the compiled loop, measured as a point's size times a stage's states and inputs. Beyond it,
# Python's overhead is negligible, and returning after each iteration lets Ctrl-C and the time limit take effect.
_COMPILED_UP_TO = 300_000


class Sqp(Backend):
    """Takes full Newton steps, which is fast near a solution. IPOPT takes over when they do not converge."""

    def solve(self, guess: Point, warm: bool, budget: Budget) -> Solution:
        def on_ipopt(failure: SolverFailure) -> Solution | None:
            return None if failure.infeasible else self._fallback.solve(guess, warm, budget)

        return budget.first_success(lambda: self._iterate(guess, warm, budget), on_ipopt)

    def _iterate(self, guess: Point, warm: bool, budget: Budget) -> Solution:
        """Take Newton steps from the guess until the KKT conditions hold, or raise `SolverFailure`."""
        point = guess
        best_residual = float("inf")
        stalled = 0
        is_minimum = False
        iterations_left = _MOST_ITERATIONS
        compiled = guess.arguments.size * (self.problem.nx + self.problem.nu) <= _COMPILED_UP_TO
        try:
            while iterations_left:
                # A cold guess takes at least one step, even if it happens to be stationary.
                if point.residual <= TOLERANCE and (warm or point is not guess):
                    return Minimum(point, "sqp") if is_minimum else Solution(point, "sqp")
                budget.require_iterations(point, "sqp")
                if point.residual < best_residual / 2:
                    best_residual = point.residual
                    stalled = 0
                else:
                    stalled += 1
                if stalled > _PATIENCE or not budget.left:
                    break
                # Once progress stalls, the compiled loop takes one step at a time, so that each counts as stalled.
                most = 1 if stalled else min(iterations_left, budget.iterations_left)
                steps = self._newton.run(point, TOLERANCE, most) if compiled else None
                exact = True
                if steps is None:
                    compiled = False
                    qp = Linearization(self.derivatives, point)
                    step = qp.step(guess.data, budget.left)
                    exact = step.exact
                    if not exact and not warm:
                        # Far from a solution, a full step with a regularised Hessian picks an arbitrary local optimum.
                        break
                    steps = NewtonResult(step.point(guess.data), 1, point.residual, qp.convex)
                point = steps.point
                iterations_left -= steps.taken
                budget.iterations += steps.taken
                if steps.taken > 1:
                    best_residual = steps.previous_residual
                # The last QP had positive curvature at the old point. That carries over to the new one if the Hessian
                # is constant, or if the convergence has become quadratic.
                converging = _FAST_REDUCTION * point.residual < steps.previous_residual < _NEAR
                is_minimum = exact and (converging or (steps.convex and self.derivatives.quadratic))
        except TimeoutError:
            raise budget.overdue("sqp") from None
        except NumericalError as error:
            # Linear constraints are their own linearisation, so IPOPT could only say the same.
            if isinstance(error, InfeasibleQP) and warm and self.derivatives.quadratic:
                raise SolverFailure("infeasible problem detected", "sqp") from None
        budget.require_time("sqp")
        budget.require_iterations(point, "sqp")
        raise SolverFailure("Newton's method does not converge", "sqp")

    @cached_property
    @stopwatch.stopped()
    def _newton(self) -> NewtonLoop:
        return NewtonLoop(self.derivatives, len(self.template.p))

    @cached_property
    def _fallback(self) -> Ipopt:
        return Ipopt(self.derivatives, self.template, self.time_limit)


@warm_up
def step_on_a_concave_problem() -> None:
    """Call each of the solver's kernels once, so that none is compiled or loaded in the middle of a run.

    The problem is to maximise u² within bounds. Its Hessian is negative, so the kernels that convexify a QP run too.
    """
    stage = Stage()
    one = np.ones(1)
    u = stage.free("u", one, one)
    stage.cost = -stage.parameter("p") * u**2
    stage.bound("u", ["u"], -1.0, 1.0)
    problem = stage.finish()
    derivatives = Derivatives(problem)
    start = problem.start(1)._replace(mu=np.ones((1, 1)))
    data, goal = (problem.data(1, np.zeros(0), {"p": p}) for p in (1.0, 2.0))
    qp = Linearization(derivatives, derivatives.point(start, data))
    _ = qp.step(goal).iterate
    Linearization(derivatives, derivatives.point(start._replace(w=-start.w, mu=0 * start.mu), data)).prefetch()
    guess = derivatives.point(start, goal)
    guess.has_finite_data()
    NewtonLoop(derivatives, 1).run(guess, 0.0, 1)
