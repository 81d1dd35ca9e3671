"""Runs a controller's modifier estimator, in a simulation and in `MPC.step` alike.

The `Adapter` holds the settings, and maps one `Adaptation`, which is the state, to the next. It simulates the nominal
model beside the plant, pairs each reading with that model's output, and hands these samples to the estimator, which
is called the method here.

The method gets each sample once, after the last of its readings can have arrived. If the samples do not suffice, the
update waits and they are kept for the next one. The wait has a timeout, because while the method applies a probe (an
experimental input), the plant is without feedback.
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
from ..modifiers.modifier import ModifierContext, ModifierEstimator, Modifiers, Samples
from ..problems.criteria import Criteria
from ..results.failures import NO_MEASUREMENT, WAITING


class Observation(NamedTuple):
    """A reading ``y``, with NaN for the outputs that were not read.

    ``stretches`` are the intervals of constant input from the start of the control period to the reading. ``u`` and
    ``p`` are the model's inputs and time-varying parameters at the reading.
    """

    stretches: Sequence[Stretch]
    y: Array
    u: Array
    p: Array


class _SampleRow(NamedTuple):
    """One sample, with the fields that `Samples` has for each."""

    u: Array
    y: Array
    y_model: Array
    age: int


class Adaptation(NamedTuple):
    """The state of modifier adaptation. Samples are counted from the start of the run.

    Attributes
    ----------
    modifiers
        The result of the latest update.
    sample, x, z
        The last sample that has been processed, and the nominal model's states and algebraic variables there.
    last_read, gaps
        For each output, the sample of its latest reading, and the number of samples between its last two readings.
    decided, in_force
        The sample at which the modifiers were computed, and that from which the controller has had them. The second is
        later if the computation took time.
    window
        The samples that the method has not used yet.
    """

    modifiers: Modifiers
    sample: int
    x: Array
    z: Array
    last_read: Array
    gaps: Array
    decided: int = 0
    in_force: int = 0
    window: tuple[_SampleRow, ...] = ()


class Adapter:
    """Turns readings into `Samples`, and decides whether the method updates, waits or gives up.

    ``criteria`` and ``plant_gain`` go into the method's `ModifierContext`. ``predictor`` simulates the nominal model.
    ``estimator`` is the controller's state estimator, whose speed the method may take into account.
    """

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
        self._context = ModifierContext(criteria, plant_gain, _observer_lag(estimator))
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
            in_force=min(method.first - method.every, 0),
        )

    def due_after(self, sample: int) -> int:
        """Return the first sample after this one at which the modifiers are to be updated."""
        first = self._method.first
        every = self._method.every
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
        """Return the state after the update that is due at ``sample``.

        ``periods`` are the control periods after ``adaptation.sample`` for which no reading can still arrive. Each has
        its readings, oldest first, and ends with the one at its sample. ``signals`` and ``anchor`` are as in `Samples`,
        and ``estimate`` is the state estimator's latest.
        """
        for readings in periods:
            adaptation = self._with_period(adaptation, readings)
        old = adaptation.modifiers
        window = adaptation.window
        if window and adaptation.sample == sample and window[-1].age:
            # As in the paper, the update's own sample counts as settled, however long the last job took.
            window = (*window[:-1], window[-1]._replace(age=sample - adaptation.decided))
        ny, nu = old.matrix.shape
        samples = Samples(
            u=np.reshape([row.u for row in window], (len(window), nu)),
            y=np.reshape([row.y for row in window], (len(window), ny)),
            y_model=np.reshape([row.y_model for row in window], (len(window), ny)),
            x_model=adaptation.x,
            signals=signals,
            anchor=anchor,
            age=np.array([row.age for row in window], int),
        )
        if self._method.can_update(samples):
            try:
                new = self._call_method(old, samples, estimate)
            except np.linalg.LinAlgError as error:
                raise NumericalError(f"the modifiers met a singular matrix ({error})") from None
            return adaptation._replace(modifiers=new, decided=sample, in_force=sample, window=())
        if np.count_nonzero(samples.age) > self._timeout(adaptation):
            return self._give_up(adaptation, sample, NO_MEASUREMENT)._replace(window=())
        return adaptation._replace(modifiers=old.skipped(NO_MEASUREMENT if old.note == NO_MEASUREMENT else WAITING))

    def missed(self, adaptation: Adaptation, sample: int) -> Adaptation:
        """Return the state after an update has failed or was aborted. A probe ends if it has timed out."""
        if adaptation.modifiers.probe is None or sample - adaptation.in_force <= self._timeout(adaptation):
            return adaptation
        return self._give_up(adaptation, sample, "no update ended the probe")

    def _timeout(self, adaptation: Adaptation) -> int:
        """Return the most samples to wait for. Twice the slowest sensor's interval allows for one lost reading."""
        return max(self._method.every, 2 * int(adaptation.gaps.max()))

    def _give_up(self, adaptation: Adaptation, sample: int, note: str) -> Adaptation:
        """Record why there is no update, and return the inputs to the controller if a probe has them."""
        modifiers = adaptation.modifiers.skipped(note)
        if modifiers.probe is None:
            return adaptation._replace(modifiers=modifiers)
        return adaptation._replace(
            modifiers=self._method.abandon_probe(modifiers), decided=sample, in_force=sample, window=()
        )

    def _with_period(self, adaptation: Adaptation, readings: Sequence[Observation]) -> Adaptation:
        """Add one period's sample. An output that was not read at the sample takes its latest earlier reading."""
        predictor = self._predictor
        *earlier, last = readings
        # The state estimate absorbs part of the mismatch, so the nominal model is simulated separately, open loop
        # (Vaccari et al. 2021, Eq. 37).
        x, z = predictor.advance(adaptation.x, adaptation.z, last.stretches)
        y = last.y
        y_model = predictor.output(x, z, last.u, last.p)
        for reading in reversed(earlier):
            substituted = np.isfinite(reading.y) & ~np.isfinite(y)
            if substituted.any():
                x_then, z_then = predictor.advance(adaptation.x, adaptation.z, reading.stretches)
                y = np.where(substituted, reading.y, y)
                y_model_then = predictor.output(x_then, z_then, reading.u, reading.p)
                y_model = np.where(substituted, y_model_then, y_model)
        sample = adaptation.sample + 1
        age = max(sample - adaptation.in_force, 0)
        read = np.isfinite(y)
        return adaptation._replace(
            sample=sample,
            x=x,
            z=z,
            last_read=np.where(read, sample, adaptation.last_read),
            gaps=np.where(read, sample - adaptation.last_read, adaptation.gaps),
            window=(*adaptation.window, _SampleRow(last.stretches[-1].u, y, y_model, age)),
        )

    def _call_method(self, old: Modifiers, samples: Samples, estimate: Estimate) -> Modifiers:
        """Let the method update the modifiers, allowing for any parameters that the state estimator adapts.

        Estimated parameters absorb the mismatch, and would hide its gradient. So the method works with Λ relative to
        the nominal model. The controller predicts with the estimated parameters, so its Λ is the method's minus the
        gain that these have already added.
        """
        context = self._context
        if not estimate.parameters.size:
            return self._method.update(context, old, samples)
        adapted = samples._replace(signals=estimate.insert_parameters(samples.signals), x_model=estimate.x)
        added = context.model_gain(adapted) - context.model_gain(samples)
        new = self._method.update(context, old._replace(matrix=old.matrix + added, raw=old.raw + added), samples)
        return new._replace(matrix=new.matrix - added, raw=new.raw - added)


def _observer_lag(estimator: Estimator | None) -> float:
    """Return the mean delay of the disturbance estimate, in samples.

    A first-order filter with the gain Kd has the mean delay 1 / Kd − 1, which is limited to 49 here. An estimator
    without a fixed gain is treated as if it had a gain of 0.5.
    """
    if not isinstance(estimator, AugmentedObserver):
        return 1.0
    gain = float(np.linalg.norm(np.atleast_2d(np.asarray(estimator.Kd, float)), 2))
    return 1 / min(max(gain, 0.02), 1.0) - 1
