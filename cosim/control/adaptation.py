"""Feeds a modifier estimator, for a simulation and for a user's own loop alike."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..dynamics.prediction import Predictor, Stretch
from ..estimation.estimator import Estimate, Estimator
from ..estimation.observer import AugmentedObserver
from ..modifiers.modifier import Context, ModifierEstimator, Modifiers, Samples
from ..problems.criteria import Criteria


class Observation(NamedTuple):
    """One period: its inputs and signals, and the reading ``y`` at its end, with the input and signals in force."""

    stretches: Sequence[Stretch]
    y: Array
    u: Array
    p: Array


class Adaptation(NamedTuple):
    """The modifiers, with the nominal model's open-loop state at the last ``sample`` that they have used."""

    modifiers: Modifiers
    sample: int
    x: Array
    z: Array


class Adapter:
    def __init__(
        self,
        method: ModifierEstimator,
        criteria: Criteria,
        predictor: Predictor,
        plant_gain: Callable[[Array], Array] | None = None,
        estimator: Estimator | None = None,
    ) -> None:
        self._method, self._predictor = method, predictor
        self.every = method.every
        self._context = Context(criteria, plant_gain, _observer_lag(estimator))
        model = predictor.model
        self.initial = Adaptation(method.init(self._context), 0, model.states.initial, model.algebraics.initial)

    def due_after(self, sample: int) -> int:
        """The next sample at which the modifiers are to be updated."""
        first, every = self._method.first, self._method.every
        return first + max((sample - first) // every + 1, 0) * every

    def update(
        self,
        adaptation: Adaptation,
        periods: Sequence[Observation],
        signals: Array,
        anchor: Array,
        time: float,
        estimate: Estimate,
    ) -> Adaptation:
        """Use the periods that have passed since ``adaptation``."""
        x, z, modelled = adaptation.x, adaptation.z, []
        # The estimator's own state absorbs part of the mismatch, so the nominal model runs beside it (Eq. 37).
        for stretches, _, u, p in periods:
            x, z = self._predictor.advance(x, z, stretches)
            modelled.append(self._predictor.output(x, z, u, p))
        inputs, measured = [period.stretches[-1].u for period in periods], [period.y for period in periods]
        samples = Samples(np.array(inputs), np.array(measured), np.array(modelled), x, signals, anchor, time)
        modifiers = self._update(adaptation.modifiers, samples, estimate)
        return Adaptation(modifiers, adaptation.sample + len(periods), x, z)

    def _update(self, old: Modifiers, samples: Samples, estimate: Estimate) -> Modifiers:
        """Estimated parameters absorb the mismatch, and would hide its slope. So the method learns against the
        nominal model, and the slope that the parameters have already added is taken off."""
        context = self._context
        if not estimate.parameters.size:
            return self._method.update(context, old, samples)
        adapted = samples._replace(signals=estimate.inserted(samples.signals), x_model=estimate.x)
        added = context.model_gain(adapted) - context.model_gain(samples)
        new = self._method.update(context, old._replace(matrix=old.matrix + added, raw=old.raw + added), samples)
        return new._replace(matrix=new.matrix - added, raw=new.raw - added)


def _observer_lag(estimator: Estimator | None) -> float:
    """The mean delay of the disturbance estimate, in samples. Where no fixed gain tells it, that of a gain of 0.5."""
    if not isinstance(estimator, AugmentedObserver):
        return 1.0
    gain = float(np.linalg.norm(np.atleast_2d(np.asarray(estimator.Kd, float)), 2))
    return 1 / min(max(gain, 0.02), 1.0) - 1
