"""Steps an estimator, with the one rule for its failures that a simulation, `MPC.step` and `estimate` all follow.

A step fails if it raises `NumericalError` or gives a state that is not finite. Its reading is then discarded, since it
would fail again, and the estimator predicts across it. `EstimatorRunner.filter_or_predict` does both at once. In a
simulation the failure ends a job, so the prediction is left to the next job.

A simulation and `estimate` stop when their `ConsecutiveFailures` reach a limit. `MPC.step` reports each failure and
leaves that decision to its caller.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from ..base.arrays import Array
from ..base.errors import NumericalError
from ..dynamics.prediction import Predictor, Stretch
from .estimator import Estimate, Estimator

# After so many failures in a row the estimate is a mere open-loop prediction, and it is better to stop.
_MAX_FAILURES = 10


class EstimatorRunner:
    """An estimator together with its model. The arguments of its methods are those of `Estimator.step`."""

    def __init__(self, estimator: Estimator, predictor: Predictor) -> None:
        self._estimator = estimator
        self._predictor = predictor

    def predict(self, estimate: Estimate, stretches: Sequence[Stretch]) -> Estimate:
        """Return the estimate at the end of the stretches, or raise `NumericalError`."""
        predicted = self._estimator.predict(self._predictor, estimate, stretches)
        self._predictor.require_finite(predicted.x)
        return predicted

    def from_reading(self, estimate: Estimate, y: Array) -> Estimate | None:
        """Return what `filter` would, if that depends on the reading alone. It saves finding the other arguments."""
        return self._estimator.from_reading(self._predictor, estimate, y)

    def filter(self, estimate: Estimate, stretches: Sequence[Stretch], y: Array, u: Array, p: Array) -> Estimate:
        """Return the estimate after the stretches and a reading at their end, or raise `NumericalError`."""
        filtered = self.from_reading(estimate, y) or self._estimator.step(self._predictor, estimate, stretches, y, u, p)
        self._predictor.require_finite(filtered.x)
        return filtered

    def filter_or_predict(
        self,
        estimate: Estimate,
        stretches: Sequence[Stretch],
        y: Array,
        u: Array,
        p: Array,
        on_failure: Callable[[NumericalError], None],
    ) -> Estimate:
        """Filter the reading. If that fails, pass the error to ``on_failure`` and predict, which may fail too."""
        try:
            return self.filter(estimate, stretches, y, u, p)
        except NumericalError as error:
            on_failure(error)
        return self.predict(estimate, stretches)


class ConsecutiveFailures:
    """Counts an estimator's failures since its last success."""

    def __init__(self) -> None:
        self.count = 0

    def add(self) -> None:
        self.count += 1

    def reset(self) -> None:
        self.count = 0

    @property
    def too_many(self) -> bool:
        return self.count >= _MAX_FAILURES
