"""Advances a discrete-time plant through a simulation whose events may fall between its steps."""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca
import numpy as np

from ..base.arrays import Array, BufferedFunction
from ..base.errors import NumericalError
from .evaluation import Evaluator
from .integration import IntegrationError


class Stepper:
    """Has the ``advance`` method of `Integrator`, for intervals that never cross the end of a step.

    The state moves when a step is complete, with the time-weighted mean of the inputs during it. So a small latency has
    a small effect, and does not cost a whole step. Signals are read at the start of the step.

    ``cost`` is as for `Integrator`, but gives each cost per step. The last ``earlier`` entries of its p are earlier
    moves, which are averaged as the inputs are. ``following(x, z, u, p)`` gives the next state, in place of the model's
    own equations.
    """

    def __init__(
        self, evaluator: Evaluator, cost: ca.Function, earlier: int = 0, following: Callable[..., Array] | None = None
    ) -> None:
        self._evaluator = evaluator
        self._cost = BufferedFunction(cost)
        self._following = following or evaluator.rhs
        self._cost_count = cost.numel_out(0)
        self._earlier = earlier
        # The duration, u and p of each interval of the step that is under way.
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
        """One row each of states, algebraic variables and costs. Before the step is complete, nothing changes.

        ``points`` and ``change`` are ignored.
        """
        evaluator = self._evaluator
        model = self._evaluator.equations
        assert model.period is not None
        self._pieces.append((duration, u, p))
        durations, inputs, signals = zip(*self._pieces)
        if sum(durations) < model.period * (1 - 1e-12):
            return x[None], z[None], np.zeros((1, self._cost_count))
        self._pieces = []
        own = len(model.signals) + len(model.delays)
        u = np.average(inputs, 0, durations)
        p = signals[0].copy()
        mean = np.average(signals, 0, durations)
        delayed_values = slice(len(model.signals), own)
        earlier_moves = slice(len(p) - self._earlier, None)
        p[delayed_values] = mean[delayed_values]
        p[earlier_moves] = mean[earlier_moves]
        try:
            z = evaluator.algebraics(x, z, u, p[:own])
            evaluator.check(x, z, u, p[:own])
        except NumericalError as error:
            raise IntegrationError(str(error)) from None
        return self._following(x, z, u, p[:own])[None], z[None], self._cost.first(x, z, u, p)[None]
