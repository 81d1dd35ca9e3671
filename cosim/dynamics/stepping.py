"""Advancing a discrete-time plant through time in pieces of any length."""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca
import numpy as np

from ..base.arrays import Array, BufferedFunction
from ..base.errors import NumericalError
from .evaluation import Evaluator
from .integration import IntegrationError


class Stepper:
    """Has the interface of `Integrator`, for pieces that never cross a step.

    The state moves when a step is complete, with the time-weighted mean of the inputs during it. So a small
    latency has a small effect, and does not cost a whole step. Signals are read at the start of the step.
    The last ``earlier`` entries of p are earlier moves for the cost, and are averaged as the inputs are.
    """

    def __init__(
        self, evaluator: Evaluator, cost: ca.Function, earlier: int = 0, following: Callable[..., Array] | None = None
    ) -> None:
        self._evaluator, self._cost, self._following = evaluator, BufferedFunction(cost), following or evaluator.rhs
        self._earlier = earlier
        self._pieces: list[tuple[float, Array, Array]] = []

    def advance(
        self,
        x: Array,
        z: Array,
        u: Array,
        p: Array,
        duration: float,
        points: int = 1,
        change: Array | None = None,
    ) -> tuple[Array, Array, Array]:
        evaluator, model = self._evaluator, self._evaluator.equations
        assert model.period is not None
        self._pieces.append((duration, u, p))
        durations, inputs, signals = zip(*self._pieces)
        if sum(durations) < model.period * (1 - 1e-12):
            return x[None], z[None], np.zeros(1)
        self._pieces = []
        own = len(model.signals) + len(model.delays)
        u, p = np.average(inputs, 0, durations), signals[0].copy()
        mean = np.average(signals, 0, durations)
        for moves in (slice(len(model.signals), own), slice(len(p) - self._earlier, None)):
            p[moves] = mean[moves]
        try:
            z = evaluator.algebraics(x, z, u, p[:own])
            evaluator.check(x, z, u, p[:own])
        except NumericalError as error:
            raise IntegrationError(str(error)) from None
        return self._following(x, z, u, p[:own])[None], z[None], self._cost(x, z, u, p)[0]
