"""A modifier estimator for noisy measurements. It is cosim's own, and is described in docs/modifiers.md."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..base import errors
from ..base.arrays import Array
from ..base.errors import NumericalError
from ..modeling.equations import Equations
from .belief import Belief
from .economics import SteadyModel, violation_prices
from .evidence import EXPECTED, LAGS, Lags, Points, scatter
from .excitation import best_experiment
from .kernel import Kernel
from .modifier import Context, ModifierEstimator, Modifiers, Samples
from .probing import input_range
from .steering import steer
from .surface import Surface
from .watchdog import Reading, Watchdog

_CHANGE, _SILENCE = "the plant has changed", "no measurement"
_MOST_POINTS = 100
_MOST_EPOCHS = 6
_RECENT_SAMPLES = 100
# New points this many standard deviations off mean that the plant has changed.
_CHANGED = 5.0
# The controller is steered only for a gain of this many standard deviations.
_SIGNIFICANT = 0.6
# An experiment must pay for itself within so many periods, for an excitation of 1. What is learned early pays for
# longest, so after so many updates, and one more for each input, that falls steeply to a lasting share.
_PAYBACK, _PATIENCE, _LASTING = 1000.0, 5, 0.012
# What an experiment may cost, in expected losses from uncertainty, for an excitation of 1.
_BUDGET = 8.0


class _Memory(NamedTuple):
    """``recent`` holds the latest samples of the mismatch, and ``updates`` is set back when the plant changes.

    ``unaided`` is the scaled input at which the controller would settle without modifiers.
    """

    lags: Lags
    sizes: Array
    prices: Array
    recent: Array
    unaided: Array | None = None
    points: Points | None = None
    surfaces: tuple[Surface, ...] = ()
    watchdog: Watchdog = Watchdog()
    epoch: int = 0
    updates: int = 0


@dataclass(frozen=True, eq=False, kw_only=True)
class RobustModifiers(ModifierEstimator):
    """Learns the mismatch from all past samples, and excites the plant only where that pays.

    It never takes the inputs from the controller: it steers through Λ and a term in the cost, so feedback and
    constraints stay in force. Where it sees no gain, or measures a loss, it leaves the controller alone.
    Distances are fractions of each input's range between its bounds.

    Parameters
    ----------
    every
        The samples between updates, M.
    noise
        The standard deviation of the measurements: one number, or one for each output. If they scatter much more,
        their own scatter is used.
    settling
        The samples that the plant takes to settle, and the first update. By default, ``every``.
    trust
        The largest move of the target in one update.
    excitation
        Scales what an experiment may cost, and how long it may take to pay for itself. Zero turns experiments off.

    Examples
    --------
    The model puts the best feed at 1, and the plant has it at 1.5.

    >>> def tank(best):
    ...     inputs = {"feed": cosim.Var(1.0, min=0, max=3)}
    ...     return cosim.Model(states={"y": 1.0}, inputs=inputs, ode=lambda v: {"y": 1 - (v.feed - best) ** 2 - v.y})
    >>> controller = cosim.MPC(
    ...     tank(1.0), lambda v: -v.y, period=1, horizon=5, terminal="target", solver="sqp",
    ...     estimator=cosim.OutputDisturbance(), modifiers=cosim.RobustModifiers(every=6, noise=0.002),
    ... )
    >>> run = cosim.simulate(tank(1.5), controller, until=72, noise=0.002, progress=False)
    >>> round(run.u[-1].item(), 1)
    1.5
    """

    every: int
    noise: Mapping[str, Any] | float
    settling: int | None = None
    trust: float = 0.3
    excitation: float = 0.5
    pulls = True

    def __post_init__(self) -> None:
        errors.count("every", self.every)
        errors.count("settling", self.first)
        errors.positive("trust", self.trust)
        errors.non_negative("excitation", self.excitation)

    @property
    def first(self) -> int:
        return self.every if self.settling is None else self.settling

    @property
    def _stride(self) -> int:
        """The updates in a settling time. Nothing is judged sooner."""
        return math.ceil(self.first / self.every)

    def _patience(self, inputs: int) -> int:
        return (_PATIENCE + inputs) * self._stride

    def check(self, model: Equations) -> None:
        self._noise(model)

    def _noise(self, model: Equations) -> Array:
        return model.outputs.vector("noise", self.noise, 0.0, errors.non_negative)

    def init(self, context: Context) -> Modifiers:
        # The disturbance estimate holds the mismatch of past inputs, and Λ must add only what has changed since.
        return super().init(context)._replace(lag=LAGS[EXPECTED] * self.first + context.observer_lag)

    def ready(self, samples: Samples) -> bool:
        return len(samples.u) > 0

    def update(self, context: Context, state: Modifiers, samples: Samples) -> Modifiers:
        memory, note = self._learn(context, state.memory or _begin(context, samples), samples)
        if note == _SILENCE:
            return state.skipped(note)._replace(memory=memory)
        model = SteadyModel(context, samples, memory.prices)
        belief, here = Belief(model, memory.surfaces), np.clip(memory.lags.u[EXPECTED], model.lower, model.upper)
        if model.point(here) is None:
            return _left_alone(state._replace(memory=memory), "the model has no steady state")
        assert memory.points is not None
        unread = ~memory.points.measured.any(axis=0)
        if unread.any() and belief.evaluate(here[None])[1][0][:, unread].any():
            # The cost or a constraint depends on an output that is never read, of which a run should warn.
            note = note or "no complete measurement"
        region = model.region(here, self.trust)
        unaided = belief.without_modifiers(here if memory.unaided is None else memory.unaided)
        goal = best = belief.optimum(here, region)
        watchdog = memory.watchdog
        if note == _CHANGE:
            watchdog = watchdog.changed(belief)
        elif (memory.updates - 1) % self._stride == 0:
            reading = Reading.of(samples.u / model.range, samples.y - samples.y_model)
            multipliers = belief.stationarity(best).weights
            watchdog = watchdog.after(reading, state.pull is not None, model, multipliers, belief.noise)
        halfway = unaided if memory.unaided is None else (unaided + memory.unaided) / 2
        state = state._replace(memory=memory._replace(unaided=halfway, watchdog=watchdog))
        if watchdog.rest:
            return _left_alone(state, "the measured cost was higher than without modifiers")
        curiosity = max(1 / (1 + (memory.updates / self._patience(len(here))) ** 6), _LASTING)
        if self.excitation:
            payback, budget = self.excitation * _PAYBACK * curiosity, self.excitation * _BUDGET
            goal = best_experiment(belief, best, here, region, self.every, payback, budget)
        if (goal != best).any():
            note = note or "exciting"
        else:
            gain, doubt = belief.gain(unaided, best)
            if gain <= _SIGNIFICANT * (1 - curiosity) * doubt:
                return _left_alone(state, note or "no significant gain")
        gradient, matrix, pull = steer(belief, goal, self.trust)
        return state._replace(matrix=matrix, raw=gradient, accepted=True, note=note, pull=pull)

    def _learn(self, context: Context, memory: _Memory, samples: Samples) -> tuple[_Memory, str]:
        """The memory with these samples in it, and what was unusual about them."""
        model, note = context.model.model, ""
        inputs = samples.u / input_range(model)
        new, lags = memory.lags.points(inputs, samples.y, samples.y_model, self.first, memory.epoch)
        recent = np.vstack((memory.recent, samples.y - samples.y_model))[-_RECENT_SAMPLES:]
        memory = memory._replace(lags=lags, recent=recent)
        if not new.measured.any():
            return memory, _SILENCE
        stated, seen = self._noise(model), scatter(recent)
        noise = np.where(seen > 1.5 * stated, seen, stated)
        if any(surface.surprise(new) > _CHANGED for surface in memory.surfaces):
            # The change may have come at any time in this period, and has set off a transient of its own.
            note, lags = _CHANGE, lags._replace(upset=lags.upset + 0.03)
            # A plant that keeps changing is not explored anew each time.
            patience = self._patience(len(model.inputs))
            updates = patience if memory.updates > 2 * patience else memory.updates
            memory = memory._replace(lags=lags, epoch=memory.epoch + 1, updates=updates)
            new = new._replace(epoch=new.epoch + 1, upset=new.upset + 0.1).take(slice(2 * len(new.u) // 3, None))
        points = new if memory.points is None else memory.points.join(new)
        points = points.take(points.epoch > memory.epoch - _MOST_EPOCHS).thinned(_MOST_POINTS)
        kernels = [surface.kernel for surface in memory.surfaces] or [Kernel()] * len(noise)
        surfaces = tuple(Surface(points, i, *each) for i, each in enumerate(zip(noise, memory.sizes, kernels)))
        return memory._replace(points=points, surfaces=surfaces, updates=memory.updates + 1), note


def _left_alone(state: Modifiers, note: str) -> Modifiers:
    """The controller as it is without modifiers."""
    return state.skipped(note)._replace(matrix=np.zeros(state.matrix.shape), pull=None)


def _begin(context: Context, samples: Samples) -> _Memory:
    """The mismatch is measured against how much the model's own outputs vary."""
    model, u = context.model.model, samples.u[-1]
    ranges, outputs = input_range(model), [samples.y_model[-1]]
    for step in np.vstack((np.diag(ranges), -np.diag(ranges))):
        with contextlib.suppress(NumericalError):
            moved = np.clip(u + step / 2, model.inputs.lower, model.inputs.upper)
            outputs.append(context.model.solve(moved, samples.signals, samples.x_model)[2])
    sizes = np.maximum(np.ptp(outputs, axis=0), np.linalg.norm(context.model_gain(samples) * ranges, axis=1))
    sizes = np.where(sizes > 0, sizes, model.outputs.scale)
    lags = Lags.start(samples.u[0] / ranges, samples.y_model[0])
    return _Memory(lags, sizes, violation_prices(context), samples.y[:0])
