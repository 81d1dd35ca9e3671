"""A modifier of the controller's cost, which draws the inputs to a point and leaves the outputs' slopes alone."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca

from ..base.arrays import Array
from ..problems.criteria import Instant, Term
from ..problems.stage import Stage


class Pull(NamedTuple):
    """The cost slope·(u − goal) + ½ (u − goal)ᵀ curvature (u − goal)."""

    goal: Array
    slope: Array
    curvature: Array

    def parameters(self) -> dict[str, Array]:
        return {"pull goal": self.goal, "pull slope": self.slope, "pull curvature": self.curvature.ravel()}


class PullTerm(Term):
    """Adds a `Pull` to the target's cost, and to that of each stage of this ``duration``.

    Set-points and zones ask for inputs that the goal takes no account of. A term that ``yields`` to them is centred
    on the recent input, so that its curvature damps the moves and leaves no offset.
    """

    def __init__(self, duration: float, yields: bool) -> None:
        self._duration, self._centre = duration, "anchor" if yields else "pull goal"

    def _cost(self, stage: Stage, u: ca.SX) -> ca.SX:
        n = u.numel()
        away, curvature = u - stage.parameter(self._centre, n), stage.parameter("pull curvature", n * n)
        return ca.dot(stage.parameter("pull slope", n) + ca.reshape(curvature, n, n) @ away / 2, away)

    def add_to_horizon(self, stage: Stage, end: Instant) -> None:
        stage.cost += self._duration * self._cost(stage, end.u)

    def add_to_target(self, stage: Stage, steady: Instant) -> None:
        stage.cost += self._cost(stage, steady.u)
