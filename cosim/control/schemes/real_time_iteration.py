"""The real-time iteration of Diehl, Bock and Schlöder (2005): one SQP iteration for each sample.

Its timing is that of the advanced step. The background job only shifts the last plan and linearises the problem there.
"""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...base.errors import InputError, NumericalError
from ...solvers.safeguards.real_time import convex_model
from ..planning.instances import Situation
from ..planning.plan import Plan, Prepared
from ..planning.planner import Planner
from ..problem.control_problem import ControlProblem
from .advanced_step import PreparedInBackground


@dataclass(frozen=True)
class RealTimeIteration(PreparedInBackground):
    """One SQP iteration for each sample: linearise in the background, solve the QP when the estimate arrives.

    Only the first plan is solved to convergence, by the controller's solver; and a new one by ``"sqp"`` if the
    iteration breaks down.

    Examples
    --------
    On a linear model with a quadratic cost, one iteration is exact.

    >>> store = cosim.Model(states={"x": 0.0}, inputs={"u": 0.0}, step=lambda v: {"x": v.x + v.u}, period=1)
    >>> cost = cosim.Tracking({"x": cosim.Signal([0, 2], [1, 3])})
    >>> controller = cosim.MPC(store, cost, horizon=3, scheme=cosim.RealTimeIteration(), solver="sqp")
    >>> cosim.simulate(store, controller, until=3).y.sel(output="x").round(3).values.tolist()
    [0.0, 1.0, 1.0, 3.0]
    """

    def _check(self, problem: ControlProblem) -> None:
        inputs = problem.model.inputs
        if inputs.integer.any():
            raise InputError(
                "The real-time iteration takes only Newton steps, which would never switch the integer input "
                f"{inputs.labels[np.argmax(inputs.integer)]!r}. Use cosim.AdvancedStep(), which searches the integers "
                "in the background."
            )

    def _plan(self, planner: Planner, predicted: Situation, previous: Plan | None, age: int, samples: int) -> Prepared:
        if previous is None:
            plan = planner.solve(predicted, None, age)
        else:
            with contextlib.suppress(NumericalError):
                if previous.worth_iterating():
                    shifted = planner.shift(predicted, previous, age)
                    return planner.prepare(shifted, samples, linearise=partial(convex_model, solved=False))
            # A restart follows a large change, when a long job would do most harm. So it uses the fastest solver.
            plan = planner.solve(predicted, previous, age, use_sqp=True)._replace(remark="restarted from a full solve")
        return planner.prepare(plan, samples, linearise=partial(convex_model, solved=not plan.truncated))
