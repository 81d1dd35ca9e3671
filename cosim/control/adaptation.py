"""Feeds a modifier estimator, for a simulation and for a user's own loop alike.

A method gets each sample once, when no reading of it can still arrive. If the samples do not suffice, it waits, and
they are kept for the next update. The wait is bounded, because the controller has no say while a probe is held.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.errors import NumericalError
from ..dynamics.prediction import Predictor, Stretch
from ..estimation.estimator import Estimate, Estimator
from ..estimation.observer import AugmentedObserver
from ..modifiers.modifier import Context, ModifierEstimator, Modifiers, Samples
from ..problems.criteria import Criteria
from ..results.failures import NO_MEASUREMENT, WAITING


class Observation(NamedTuple):
    """The stretches from the start of a period to a reading ``y``, and the input and signals in force at it."""

    stretches: Sequence[Stretch]
    y: Array
    u: Array
    p: Array


class _Row(NamedTuple):
    """One sample, with the fields that `Samples` has for each."""

    u: Array
    y: Array
    y_model: Array
    age: int


class Adaptation(NamedTuple):
    """The modifiers, with the nominal model's open-loop state at the last ``sample`` that has been read.

    The modifiers were ``decided`` at one sample, and the controller has had them since the sample ``in_force``.
    ``window`` holds the samples that the method has not used yet. For each output, ``last_read`` is the sample of its
    latest reading, and ``gaps`` the samples between that one and the one before.
    """

    modifiers: Modifiers
    sample: int
    x: Array
    z: Array
    last_read: Array
    gaps: Array
    decided: int = 0
    in_force: int = 0
    window: tuple[_Row, ...] = ()


class Adapter:
    """Turns readings into `Samples`, and decides whether the method updates, waits or gives up."""

    def __init__(
        self,
        method: ModifierEstimator,
        criteria: Criteria,
        predictor: Predictor,
        plant_gain: Callable[[Array], Array] | None = None,
        estimator: Estimator | None = None,
    ) -> None:
        self.every = method.every
        self._method = method
        self._predictor = predictor
        self._context = Context(criteria, plant_gain, _observer_lag(estimator))
        model = predictor.model
        never = np.zeros(len(model.outputs), int)
        self.initial = Adaptation(
            modifiers=method.init(self._context),
            sample=0,
            x=model.states.initial,
            z=model.algebraics.initial,
            last_read=never,
            gaps=never,
            # The plant counts as settled at the first update, however early that is.
            decided=min(method.first - method.every, 0),
        )

    def due_after(self, sample: int) -> int:
        """The next sample at which the modifiers are to be updated."""
        first, every = self._method.first, self._method.every
        return first + max((sample - first) // every + 1, 0) * every

    def update(
        self,
        adaptation: Adaptation,
        periods: Sequence[Sequence[Observation]],
        sample: int,
        signals: Array,
        anchor: Array,
        estimate: Estimate,
    ) -> Adaptation:
        """The update at ``sample``, from the ``periods`` that follow ``adaptation`` and whose readings are final.

        Each period lists its readings, oldest first, and ends with the one at its sample.
        """
        for readings in periods:
            adaptation = self._with_period(adaptation, readings)
        old = adaptation.modifiers
        window = adaptation.window
        ny, nu = old.matrix.shape
        samples = Samples(
            u=np.reshape([row.u for row in window], (len(window), nu)),
            y=np.reshape([row.y for row in window], (len(window), ny)),
            y_model=np.reshape([row.y_model for row in window], (len(window), ny)),
            x_model=adaptation.x,
            signals=signals,
            target=anchor,
            age=np.array([row.age for row in window], int),
        )
        if self._method.ready(samples):
            try:
                new = self._update(old, samples, estimate)
            except np.linalg.LinAlgError as error:
                raise NumericalError(f"the modifiers met a singular matrix ({error})") from None
            return adaptation._replace(modifiers=new, decided=sample, in_force=sample, window=())
        if np.count_nonzero(samples.age) > self._patience(adaptation):
            return self._give_up(adaptation, sample, NO_MEASUREMENT)._replace(window=())
        return adaptation._replace(modifiers=old.skipped(NO_MEASUREMENT if old.note == NO_MEASUREMENT else WAITING))

    def missed(self, adaptation: Adaptation, sample: int) -> Adaptation:
        """After an update has failed or was aborted. A probe is held no longer than it would be for a reading."""
        if adaptation.modifiers.hold is None or sample - adaptation.in_force <= self._patience(adaptation):
            return adaptation
        return self._give_up(adaptation, sample, "no update ended the probe")

    def _patience(self, adaptation: Adaptation) -> int:
        """The first update after so many samples gives up. Twice the gap allows for one lost reading."""
        return max(self._method.every, 2 * int(adaptation.gaps.max()))

    def _give_up(self, adaptation: Adaptation, sample: int, note: str) -> Adaptation:
        modifiers = adaptation.modifiers.skipped(note)
        if modifiers.hold is None:
            return adaptation._replace(modifiers=modifiers)
        return adaptation._replace(
            modifiers=self._method.released(modifiers), decided=sample, in_force=sample, window=()
        )

    def _with_period(self, adaptation: Adaptation, readings: Sequence[Observation]) -> Adaptation:
        """One sample later. An output that was not read at the sample takes its latest reading within the period."""
        predictor = self._predictor
        *earlier, last = readings
        # The estimator's own state absorbs part of the mismatch, so the nominal model runs beside it (Eq. 37).
        x, z = predictor.advance(adaptation.x, adaptation.z, last.stretches)
        y = last.y
        y_model = predictor.output(x, z, last.u, last.p)
        for reading in reversed(earlier):
            stands_in = np.isfinite(reading.y) & ~np.isfinite(y)
            if stands_in.any():
                then = predictor.advance(adaptation.x, adaptation.z, reading.stretches)
                y = np.where(stands_in, reading.y, y)
                y_model = np.where(stands_in, predictor.output(*then, reading.u, reading.p), y_model)
        sample = adaptation.sample + 1
        age = sample - adaptation.decided if sample > adaptation.in_force else 0
        read = np.isfinite(y)
        return adaptation._replace(
            sample=sample,
            x=x,
            z=z,
            last_read=np.where(read, sample, adaptation.last_read),
            gaps=np.where(read, sample - adaptation.last_read, adaptation.gaps),
            window=(*adaptation.window, _Row(last.stretches[-1].u, y, y_model, age)),
        )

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
