"""The plain scheme, which solves at the sample and ignores its own delay."""

from __future__ import annotations

from dataclasses import dataclass

from ..law import ControlLaw, PlanOrigin
from .base import Driver, Fallback, FeedbackResult, Scheme


@dataclass(frozen=True)
class Plain(Scheme):
    """Solve at the sample, and apply the input when the solve ends. With no latency this is ideal MPC.

    Examples
    --------
    Each move would fill the tank in one period. It comes half a period late, so the level overshoots.

    >>> tank = cosim.Model(states={"h": 0.0}, inputs={"q": 0.0}, ode=lambda v: {"h": v.q})
    >>> cost = cosim.Tracking({"h": 1})
    >>> controller = cosim.MPC(tank, cost, period=1, horizon=3, scheme=cosim.Plain(), solver="sqp")
    >>> run = cosim.simulate(tank, controller, until=3, latency={"nlp": 0.5})
    >>> run.y.sel(output="h").round(3).values.tolist()
    [0.0, 0.5, 1.25, 1.375]
    """

    def _solve(self, driver: Driver) -> FeedbackResult:
        tick = driver.sample * driver.period
        situation = driver.situation(tick)
        plan = driver.planner.solve(situation, driver.law.plan, driver.law.age(tick))
        return FeedbackResult(plan, situation, driver.sample, start=tick, due=tick, source="solve")

    def _adopt(self, driver: Driver, solution: FeedbackResult, origin: PlanOrigin) -> tuple[ControlLaw, int]:
        # The controller does not know that it is late, so its plan counts from the period in which it arrives.
        arrival_period = (driver.now - 1) // driver.period * driver.period
        return driver.law.adopt(solution.plan, max(solution.due, arrival_period), origin), 0

    def _fall_back(self, driver: Driver, sample: int, failed: bool) -> tuple[ControlLaw, Fallback]:
        return driver.law, Fallback(due=driver.now // driver.period * driver.period)
