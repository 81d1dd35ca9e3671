"""Sequential quadratic programming: the sensitivity update's step, repeated until it converges."""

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
from .qp.newton import Newton, Steps

_MOST_ITERATIONS = 25
_PATIENCE = 5
_NEAR = 1e-3
# Above this size an iteration dwarfs Python's share, and returning after each lets Ctrl-C and the time limit act.
_COMPILED_UP_TO = 300_000


class Sqp(Backend):
    """Takes full Newton steps, which is fast near a solution. IPOPT takes over when they do not converge."""

    def solve(self, guess: Point, warm: bool, budget: Budget) -> Solution:
        def on_ipopt(failure: SolverFailure) -> Solution | None:
            return None if failure.infeasible else self._safety_net.solve(guess, warm, budget)

        return budget.first_success(lambda: self._iterate(guess, warm, budget), on_ipopt)

    def _iterate(self, guess: Point, warm: bool, budget: Budget) -> Solution:
        point, best, stalled, is_minimum, left = guess, float("inf"), 0, False, _MOST_ITERATIONS
        compiled = guess.arguments.size * (self.problem.nx + self.problem.nu) <= _COMPILED_UP_TO
        try:
            while left:
                if point.residual <= TOLERANCE and (warm or point is not guess):
                    return (Minimum if is_minimum else Solution)(point, "sqp")
                best, stalled = (point.residual, 0) if point.residual < best / 2 else (best, stalled + 1)
                if stalled > _PATIENCE or not budget.left:
                    break
                # A stalled iteration goes step by step, so that each of its steps is counted.
                steps = self._newton.run(point, TOLERANCE, 1 if stalled else left) if compiled else None
                exact = compiled = steps is not None
                if steps is None:
                    qp = Linearization(self.derivatives, point)
                    step = qp.step(guess.data, budget.left)
                    if not (exact := step.exact) and not warm:
                        # Far from a solution and without curvature, a full step picks an arbitrary local optimum.
                        break
                    steps = Steps(self.derivatives.point(step.iterate, guess.data), 1, point.residual, qp.convex)
                point, left, best = steps.point, left - steps.taken, steps.before if steps.taken > 1 else best
                budget.iterations += steps.taken
                # The QP's curvature holds at the new point if it is constant, or if Newton's method has settled.
                settled = 100 * point.residual < steps.before < _NEAR
                is_minimum = exact and (settled or (steps.convex and self.derivatives.quadratic))
        except TimeoutError:
            raise budget.overdue("sqp") from None
        except NumericalError as error:
            # Linear constraints are their own linearisation, so IPOPT could only say the same.
            if isinstance(error, InfeasibleQP) and warm and self.derivatives.quadratic:
                raise SolverFailure("infeasible problem detected", "sqp") from None
        budget.require_time("sqp")
        raise SolverFailure("Newton's method does not converge", "sqp")

    @cached_property
    @stopwatch.stopped()
    def _newton(self) -> Newton:
        return Newton(self.derivatives, len(self.template.p))

    @cached_property
    def _safety_net(self) -> Ipopt:
        return Ipopt(self.derivatives, self.template, self.time_limit)


@warm_up
def step_on_a_concave_problem() -> None:
    """The maximum of u² is at a bound, which has to be held."""
    stage, one = Stage(), np.ones(1)
    u = stage.free("u", one, one)
    stage.cost = -stage.parameter("p") * u**2
    stage.bound("u", ["u"], -1.0, 1.0)
    problem = stage.finish()
    derivatives, start = Derivatives(problem), problem.start(1)._replace(mu=np.ones((1, 1)))
    data, goal = (problem.data(1, np.zeros(0), {"p": p}) for p in (1.0, 2.0))
    _ = Linearization(derivatives, derivatives.point(start, data)).step(goal).iterate
    Newton(derivatives, 1).run(derivatives.point(start, goal), 0.0, 1)
