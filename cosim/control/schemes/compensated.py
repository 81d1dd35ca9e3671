"""Delay compensation: the problem is solved for the predicted state at the time its input will act.

The plan therefore has a time grid of its own, which is shifted from the samples by the expected delay.
"""

from __future__ import annotations

from dataclasses import dataclass

from ...base.errors import InputError, NumericalError
from ...base.limits import PREDICTED_PERIODS
from ..law import ControlLaw, PlanOrigin
from ..problem.control_problem import ControlProblem
from .base import Driver, Fallback, FeedbackResult, Scheme


@dataclass(frozen=True)
class Compensated(Scheme):
    """Solve at the sample, for the state predicted at the time the input is expected to reach the plant.

    Examples
    --------
    The example of `Plain`, without its overshoot.

    >>> tank = cosim.Model(states={"h": 0.0}, inputs={"q": 0.0}, ode=lambda v: {"h": v.q})
    >>> cost = cosim.Tracking({"h": 1})
    >>> controller = cosim.MPC(tank, cost, period=1, horizon=3, scheme=cosim.Compensated(), solver="sqp")
    >>> run = cosim.simulate(tank, controller, until=3, latency={"nlp": 0.5})
    >>> run.y.sel(output="h").round(3).values.tolist()
    [0.0, 0.5, 1.0, 1.0]
    """

    def _check(self, problem: ControlProblem) -> None:
        if problem.batch is not None:
            raise InputError(
                "A Compensated plan starts a latency after its sample, so none of its intervals ends at end=. "
                "Use AdvancedStep, which keeps to the samples."
            )

    def _check_delay(self, periods: float) -> None:
        PREDICTED_PERIODS.check(periods, "Compensated would have to predict across a delay of")

    def _solve(self, driver: Driver) -> FeedbackResult:
        due = driver.now + driver.expected_latency(self.feedback_process)
        start = due + driver.expected_delay()
        if start - driver.now > PREDICTED_PERIODS.largest * driver.period:
            raise NumericalError(f"the delay to compensate is over {PREDICTED_PERIODS.largest:,} periods")
        situation = driver.situation(start, [tick for tick in driver.pending if tick < due])
        plan = driver.planner.solve(situation, driver.law.plan, driver.law.age(due))
        return FeedbackResult(plan, situation, driver.sample, start, due, source="solve")

    def _adopt(self, driver: Driver, solution: FeedbackResult, origin: PlanOrigin) -> tuple[ControlLaw, int]:
        # A plan that is later than expected sends the move for the present time, which may not be its first.
        law = driver.law.adopt(solution.plan, solution.due, origin)
        return law, law.age(driver.now)

    def _fall_back(self, driver: Driver, sample: int, failed: bool) -> tuple[ControlLaw, Fallback]:
        # The move is sent when the sample's own input would have been.
        usual = sample * driver.period + driver.wait + driver.expected_latency(self.feedback_process)
        due = max(driver.now, usual)
        return driver.law, Fallback(send=due, due=due)
