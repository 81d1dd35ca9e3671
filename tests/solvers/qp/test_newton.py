"""The compiled SQP loop takes the steps that `Linearization` takes, which are tested against dense algebra."""

import numpy as np
import pytest
from toys import lag, moved, planner, regulator

from cosim import Var
from cosim.math import sin
from cosim.solvers.qp.linearization import Linearization
from cosim.solvers.qp.newton import NewtonLoop

BENT = lag(states={"x": Var(0.2, max=0.9)}, ode=lambda v: {"x": v.u - sin(v.x)})
PROBLEMS = {
    "convex, with an active bound": regulator(BENT),
    "with equalities that repeat": regulator(BENT, control_horizon=2, constraints=lambda v: [v.u == 0.3]),
    "convex only with its bounds held": regulator(lag(ode=BENT.ode), cost=lambda v: -((v.u + 1) ** 2) + 0.01 * v.x**2),
}


def disturbed(controller):
    """The solution for one first state, with the data of another."""
    maker, situation = planner(controller)
    result = maker.solve(situation, None, 0).horizon
    data = maker.instances.horizon(moved(situation, x=situation.estimate.x + 0.05), None)
    return result._solver.derivatives, result._solver.derivatives.point(result.iterate, data)


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_loop_repeats_the_step_of_a_linearisation(name):
    derivatives, point = disturbed(PROBLEMS[name])
    before = point.arguments.copy()
    steps = NewtonLoop(derivatives, len(point.stages)).run(point, 1e-10, 25)
    assert steps.taken >= 2 and steps.point.residual <= 1e-10 and np.array_equal(point.arguments, before)
    assert steps.convex == (name != "convex only with its bounds held")
    for _ in range(steps.taken):
        point = derivatives.point(Linearization(derivatives, point).step(point.data).iterate, point.data)
    assert steps.point.iterate.w == pytest.approx(point.iterate.w, abs=1e-12)
    assert steps.point.iterate.lam == pytest.approx(point.iterate.lam, abs=1e-9)


def test_a_hessian_that_needs_a_shift_is_left_alone():
    derivatives, point = disturbed(PROBLEMS["convex only with its bounds held"])
    inside = derivatives.point(derivatives.problem.start(len(point.stages)), point.data)
    assert NewtonLoop(derivatives, len(point.stages)).run(inside, 1e-10, 25) is None
