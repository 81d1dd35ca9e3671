"""Predicting a model's state under inputs that change at any time."""

from __future__ import annotations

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
    """A length of time with constant inputs, and a constant p of signals and then delayed values.

    It is ``continued`` if it ends merely because an input or a delayed value changes. A filter adds no process noise
    there, so that its gain does not depend on when the inputs change.
    """

    duration: float
    u: Array
    p: Array
    continued: bool = False


_NO_PLACES = np.zeros(0, int)


class Predictor:
    """A controller's model with its sampling period."""

    def __init__(self, model: Equations, period: float) -> None:
        self.model, self.period = model, period
        self.evaluator = Evaluator(model)
        self._integrator = Integrator(self.evaluator)
        self._no_drift, self._identity = np.zeros(len(model.states)), np.eye(len(model.states))

    def advance(
        self, x: Array, z: Array, stretches: Sequence[Stretch], offset: Array | None = None
    ) -> tuple[Array, Array]:
        """The states and algebraic variables after the stretches. ``offset`` is added in each period."""
        drift = self._integrator.drift = self._no_drift if offset is None else offset * self.model.drift(self.period)
        if self.model.period is None:
            for duration, u, p, _ in stretches:
                states, algebraics, _ = self._integrator.advance(x, z, u, p, duration)
                x, z = states[0], algebraics[0]
            return x, z
        for duration, u, p, _ in self.pieces(stretches):
            z = self.evaluator.algebraics(x, z, u, p)
            self.evaluator.check(x, z, u, p)
            x = x + duration / self.period * (self.evaluator.rhs(x, z, u, p) + drift - x)
        return x, z

    def output(self, x: Array, z: Array, u: Array, p: Array) -> Array:
        return self.evaluator.output(x, self.evaluator.algebraics(x, z, u, p), u, p)

    def within(self, duration: float) -> float:
        """Where a held signal is read: at the start of a step, or in the middle of a continuous interval."""
        return duration / 2 if self.model.period is None else 0.0

    def require_finite(self, x: Array) -> None:
        if not np.isfinite(x).all():
            raise NumericalError(f"the estimate of {self.model.states.labels[np.isfinite(x).argmin()]!r} is NaN")

    def transition(
        self, x: Array, z: Array, stretch: Stretch, places: Array = _NO_PLACES
    ) -> tuple[Array, Array, Array]:
        """How the state after a stretch depends on the state before it, on the offset, and on the ``places`` of p.

        It is linearised at ``x``.
        """
        z = self.evaluator.algebraics(x, z, stretch.u, stretch.p)
        a, b = self.evaluator.linearise_in(places, x, z, stretch.u, stretch.p)[:2]
        share, identity = stretch.duration / self.period, self._identity
        if self.model.period is not None:
            return identity + share * (a - identity), share * identity, share * b
        after, mean_after = exponentials(a * stretch.duration)
        return after, share * mean_after, stretch.duration * mean_after @ b

    def pieces(self, stretches: Sequence[Stretch]) -> Iterator[Stretch]:
        """The stretches as the model takes them. A discrete-time model gets one per step, with the mean input."""
        if self.model.period is None:
            yield from stretches
            return
        step: list[Stretch] = []
        room = self.period
        for duration, u, p, _ in stretches:
            while duration > 1e-12 * self.period:
                step.append(Stretch(min(duration, room), u, p))
                duration, room = duration - step[-1].duration, room - step[-1].duration
                if room <= 1e-12 * self.period:
                    yield self._mean(step)
                    step, room = [], self.period
        if step:
            yield self._mean(step)

    def _mean(self, stretches: Sequence[Stretch]) -> Stretch:
        """One stretch with the time-weighted mean input and delayed values, and the signals of the start."""
        if len(stretches) == 1:
            return stretches[0]
        total, own = sum(stretch.duration for stretch in stretches), len(self.model.signals)
        u = np.sum([s.duration * s.u for s in stretches], axis=0) / total
        delayed = np.sum([s.duration * s.p[own:] for s in stretches], axis=0) / total
        return Stretch(total, u, np.concatenate((stretches[0].p[:own], delayed)))


# Enough for double precision once the norm is at most 1/2.
_TERMS = 13


@kernel
def exponentials(a: Array) -> tuple[Array, Array]:
    """e^A and φ(A) = ∫₀¹ e^(At) dt, by Taylor's series for X = A / 2^s, and then s doublings.

    The doublings carry D = e^X − I, so that a slow mode next to a fast one is not rounded away:
    φ(2X) = φ + Dφ/2 and D(2X) = 2D + D².
    """
    n, norm = len(a), 0.0
    for i in range(n):
        total = 0.0
        for j in range(n):
            total += abs(a[i, j])
        norm = max(norm, total)
    share, doublings = 1.0, 0
    while 0.5 < norm * share < np.inf:
        share, doublings = share / 2, doublings + 1
    identity = np.empty((n, n))
    for i in range(n):
        for j in range(n):
            identity[i, j] = i == j
    phi = identity
    for k in range(_TERMS + 1, 1, -1):
        phi = _multiply_add(1.0, identity, share / k, a, phi)
    d = _multiply_add(0.0, identity, share, a, phi)
    for _ in range(doublings):
        phi, d = _multiply_add(1.0, phi, 0.5, d, phi), _multiply_add(2.0, d, 1.0, d, d)
    return _multiply_add(1.0, d, 1.0, identity, identity), phi


@kernel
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
