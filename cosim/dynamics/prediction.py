"""Predicts a model's state under piecewise constant inputs, for estimators and controllers.

Latencies and dead times make an input change at any time, not only at a sample. So what drives the model is a list of
`Stretch`, each an interval with constant values. `Predictor` simulates the model over such a list, and linearises it
over one stretch. The kernel `exponentials` discretises that linearisation.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.errors import NumericalError
from ..base.jit import kernel, warm_up
from ..modeling.equations import Equations
from .evaluation import Evaluator
from .integration import Integrator


class Stretch(NamedTuple):
    """An interval of time over which the inputs u and the vector p (signals, then delayed values) are constant.

    ``continued`` is True if it ends merely because an input or a delayed value changes. A Kalman filter adds no process
    noise at such an end, so that its gain does not depend on when the inputs change.
    """

    duration: float
    u: Array
    p: Array
    continued: bool = False


_NO_PLACES = np.zeros(0, int)


class Predictor:
    """Simulates and linearises a controller's model. ``period`` is the controller's sampling period.

    x holds the states, and z is a guess of the algebraic variables. An ``offset`` is an additive disturbance on the
    states, given as their change per period.
    """

    def __init__(self, model: Equations, period: float) -> None:
        self.model = model
        self.period = period
        self.evaluator = Evaluator(model)
        self._integrator = Integrator(self.evaluator)
        self._no_drift = np.zeros(len(model.states))
        self._drift_factor = np.full(len(model.states), model.drift(period))
        self._identity = np.eye(len(model.states))

    def advance(
        self, x: Array, z: Array, stretches: Sequence[Stretch], offset: Array | None = None
    ) -> tuple[Array, Array]:
        """The states and the algebraic variables at the end of the stretches."""
        drift = self._no_drift if offset is None else offset * self._drift_factor
        self._integrator.drift = drift
        if self.model.period is None:
            for duration, u, p, _ in stretches:
                states, algebraics, _ = self._integrator.advance(x, z, u, p, duration)
                x = states[0]
                z = algebraics[0]
            return x, z
        for duration, u, p, _ in self.pieces(stretches):
            z = self.evaluator.algebraics(x, z, u, p)
            self.evaluator.check(x, z, u, p)
            # Part of a step moves the state by that fraction of the whole step's change.
            x = x + duration / self.period * (self.evaluator.rhs(x, z, u, p) + drift - x)
        return x, z

    def output(self, x: Array, z: Array, u: Array, p: Array) -> Array:
        """The outputs, after solving for the algebraic variables."""
        return self.evaluator.output(x, self.evaluator.algebraics(x, z, u, p), u, p)

    def within(self, duration: float) -> float:
        """The time into an interval at which to read a signal that is then held over it.

        That is the middle for a continuous-time model, and the start for a discrete-time one.
        """
        return duration / 2 if self.model.period is None else 0.0

    def require_finite(self, x: Array) -> None:
        """Raise a `NumericalError` that names the first state whose estimate is not finite."""
        if not all(map(math.isfinite, x.tolist())):
            raise NumericalError(f"the estimate of {self.model.states.labels[np.isfinite(x).argmin()]!r} is NaN")

    def transition(
        self, x: Array, z: Array, stretch: Stretch, places: Array = _NO_PLACES
    ) -> tuple[Array, Array, Array]:
        """The Jacobians of the state after a stretch: in the state before it, in the offset, and in p[places].

        The model is linearised at ``x``, and that linear model is discretised exactly.
        """
        z = self.evaluator.algebraics(x, z, stretch.u, stretch.p)
        a, b = self.evaluator.linearise_in(places, x, z, stretch.u, stretch.p)[:2]
        fraction = stretch.duration / self.period
        identity = self._identity
        if self.model.period is not None:
            return identity + fraction * (a - identity), fraction * identity, fraction * b
        after, mean_after = exponentials(a * stretch.duration)
        return after, fraction * mean_after, stretch.duration * mean_after @ b

    def pieces(self, stretches: Sequence[Stretch]) -> Iterator[Stretch]:
        """The stretches as the model takes them. A discrete-time model gets one per step, with its mean input."""
        if self.model.period is None:
            yield from stretches
            return
        # The parts of the present step so far, and the time that is left in it.
        step: list[Stretch] = []
        room = self.period
        for duration, u, p, _ in stretches:
            while duration > 1e-12 * self.period:
                step.append(Stretch(min(duration, room), u, p))
                duration = duration - step[-1].duration
                room = room - step[-1].duration
                if room <= 1e-12 * self.period:
                    yield self._mean(step)
                    step = []
                    room = self.period
        if step:
            yield self._mean(step)

    def _mean(self, stretches: Sequence[Stretch]) -> Stretch:
        """One stretch with the time-weighted mean input and delayed values, and the signals of the start."""
        if len(stretches) == 1:
            return stretches[0]
        total = sum(stretch.duration for stretch in stretches)
        own = len(self.model.signals)
        u = np.sum([s.duration * s.u for s in stretches], axis=0) / total
        delayed = np.sum([s.duration * s.p[own:] for s in stretches], axis=0) / total
        return Stretch(total, u, np.concatenate((stretches[0].p[:own], delayed)))


# This many terms reach double precision for a matrix whose norm is at most 1/2.
_TAYLOR_TERMS = 13


@kernel
def exponentials(a: Array) -> tuple[Array, Array]:
    """e^A and φ(A) = ∫₀¹ e^(At) dt, by scaling and squaring.

    Taylor's series gives φ(X) for X = A / 2^s, and s doublings of X lead back to A. They work on D = e^X − I and not on
    e^X, so that a slow mode next to a fast one is not rounded away: φ(2X) = φ + Dφ/2 and D(2X) = 2D + D².
    """
    n = len(a)
    norm = 0.0
    for i in range(n):
        total = 0.0
        for j in range(n):
            total += abs(a[i, j])
        norm = max(norm, total)
    fraction = 1.0
    doublings = 0
    while 0.5 < norm * fraction < np.inf:
        fraction = fraction / 2
        doublings = doublings + 1
    identity = np.empty((n, n))
    for i in range(n):
        for j in range(n):
            identity[i, j] = i == j
    phi = identity
    for k in range(_TAYLOR_TERMS + 1, 1, -1):
        phi = _multiply_add(1.0, identity, fraction / k, a, phi)
    d = _multiply_add(0.0, identity, fraction, a, phi)
    for _ in range(doublings):
        phi = _multiply_add(1.0, phi, 0.5, d, phi)
        d = _multiply_add(2.0, d, 1.0, d, d)
    return _multiply_add(1.0, d, 1.0, identity, identity), phi


@kernel(no_cpython_wrapper=True)
def _multiply_add(gamma: float, c: Array, alpha: float, a: Array, b: Array) -> Array:
    """γC + αAB, skipping the zeros of A."""
    n = len(a)
    result = np.empty((n, n))
    for i in range(n):
        for j in range(n):
            result[i, j] = gamma * c[i, j]
        for k in range(n):
            factor = alpha * a[i, k]
            if factor != 0.0:
                for j in range(n):
                    result[i, j] += factor * b[k, j]
    return result


@warm_up
def _warm_up() -> None:
    exponentials(np.zeros((1, 1)))
