"""The advanced step: solve ahead in the background, and correct the solution when the estimate arrives.

The method is that of Zavala and Biegler (2009). While a solve takes several samples, the remaining part of the last
plan is corrected instead, as in the multi-step variant of Yang and Biegler (2013). `PreparedInBackground` has the
timing, which the real-time iteration shares. `AdvancedStep` says how a plan is made.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, field

from ...base import errors
from ...solvers.path_following import PathFollowing
from ..law import ControlLaw, Ready
from ..planning.instances import Situation
from ..planning.plan import Plan, Prepared
from ..planning.planner import Planner
from .base import Driver, Fallback, FeedbackResult, NoPreparedPlan, Scheme


class PreparedInBackground(Scheme):
    """The ``nlp`` process prepares a plan for a later sample, and the ``update`` process corrects it."""

    feedback_process = "update"
    background_process = "nlp"

    @abstractmethod
    def _plan(self, planner: Planner, predicted: Situation, previous: Plan | None, age: int, samples: int) -> Prepared:
        """A plan for a predicted situation, ready for the updates of so many ``samples``.

        The ``previous`` plan, which is ``age`` periods old by then, is the warm start.
        """

    def _prepare(self, driver: Driver) -> Ready:
        period = driver.period
        periods_needed = -(-(driver.now + driver.expected_latency("nlp")) // period)
        if driver.sample < 0:
            # The first plan is made before the clock starts. It must last until the first job has ended.
            sample = 0
            serves = max(periods_needed, 1)
        else:
            # The plan is for the first sample that it is expected to be in time for.
            sample = min(max(periods_needed, driver.sample + 1), driver.last_sample)
            serves = sample - driver.sample
        tick = sample * period
        moves_at = range(0)
        if sample > driver.sample + 1:
            # The samples until then get their moves from the last plan.
            update_latency = driver.expected_latency("update")
            moves_at = range((driver.sample + 1) * period + update_latency, tick + update_latency, period)
        predicted = driver.situation(tick, moves_at)
        return Ready(sample, self._plan(driver.planner, predicted, driver.law.plan, driver.law.age(tick), serves))

    def _solve(self, driver: Driver) -> FeedbackResult:
        sample = min(driver.sample, driver.last_sample)
        ready = driver.law.ready_for(sample)
        if ready is None:
            raise NoPreparedPlan("there is no plan to update")
        tick = sample * driver.period
        situation = driver.situation(tick)
        stages_passed = sample - ready.sample
        stages_left = len(ready.prepared.plan.moves) - stages_passed
        # The horizon of a batch shrinks, and a plan must not end after the batch does.
        fits = stages_left == situation.stages if stages_passed == 0 else 0 < stages_left <= situation.stages
        if not fits:
            raise NoPreparedPlan("the last plan has run out")
        plan = driver.planner.update(ready.prepared, situation, stages_passed)
        source = "multi-step" if stages_passed else "update"
        return FeedbackResult(plan, situation, sample, start=tick, due=tick, source=source)

    def _fall_back(self, driver: Driver, sample: int, failed: bool) -> tuple[ControlLaw, Fallback]:
        # Without its update, the prepared plan is the best there is.
        law = driver.law
        ready = law.ready_for(driver.sample)
        if ready is not None and (law.plan is None or ready.sample * driver.period > law.start):
            law = law.adopt(ready.prepared.plan, ready.sample * driver.period, law.origin)
        if failed and law.plan is not None:
            law = law._replace(plan=law.plan.as_broken())
        return law, Fallback(due=driver.sample * driver.period)


@dataclass(frozen=True)
class AdvancedStep(PreparedInBackground):
    """Solve in the background for a predicted sample, and correct that solution when the estimate arrives.

    While a solve takes several samples, the remaining part of the last plan is corrected instead.

    Parameters
    ----------
    update : PathFollowing
        How the solution is corrected. By default, with one predictor-corrector QP.

    Raises
    ------
    InputError
        If ``update`` is no `PathFollowing`.

    Examples
    --------
    Each solve takes 0.8 of a sample, but the input waits only for the update.

    >>> lag = cosim.Model(states={"x": 0.0}, inputs={"u": 0.0}, ode=lambda v: {"x": v.u - v.x})
    >>> cost = cosim.Tracking({"x": 1})
    >>> controller = cosim.MPC(lag, cost, period=1, horizon=3, scheme=cosim.AdvancedStep(), solver="sqp")
    >>> run = cosim.simulate(lag, controller, until=3, latency={"nlp": 0.8, "update": 0.01})
    >>> run.feedback_delay.round(3).values.tolist()
    [0.01, 0.01, 0.01, 0.01]
    """

    update: PathFollowing = field(default_factory=PathFollowing)

    def __post_init__(self) -> None:
        errors.instance("update", self.update, PathFollowing, "a cosim.PathFollowing(...)")

    def _check_truncation(self) -> None:
        if self.update.method != "predictor-corrector":
            raise errors.InputError(
                f"max_iterations can leave a plan unconverged, but AdvancedStep's update method {self.update.method!r} "
                "is valid only at a solution. Use the 'predictor-corrector'."
            )

    def _plan(self, planner: Planner, predicted: Situation, previous: Plan | None, age: int, samples: int) -> Prepared:
        return planner.prepare(planner.solve(predicted, previous, age), samples, self.update)
