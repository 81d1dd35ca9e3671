"""The Kalman filter, extended to nonlinear models, with or without integrating disturbances and parameters."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from ..base import errors
from ..base.arrays import Array
from ..dynamics.prediction import Predictor, Stretch
from .augmented import check_detectable, covariance, disturbance_covariance, disturbance_model, padded, transition
from .estimator import Estimate, Estimator, Offsets
from .identifiability import check_identifiable
from .parameters import Parameters, estimated_parameters, projected


class Statistics(NamedTuple):
    """The disturbance model, the noise covariances, and the covariance of the estimate of (x, d, parameters).

    ``elapsed`` is the time whose process noise has yet to be added to ``error``.
    """

    bd: Array
    cd: Array
    process: Array
    measurement: Array
    error: Array
    parameters: Parameters
    elapsed: float = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Kalman(Estimator):
    """The Kalman filter. A nonlinear model is linearised at the estimate, which makes it the extended filter.

    Each covariance is one variance for all, a dict of variances by name, or a matrix. An output that is
    missing is left out of the correction, and the others still count.

    Parameters
    ----------
    Q, R
        The covariance of the process noise over one control period, and of the measurement noise.
    Qd
        The same for the integrating disturbances. Without it, there are none.
    Bd, Cd
        How the disturbances enter the state and the outputs, with a column for each. There are at most as many
        as outputs. By default, one adds to each output.
    P0, Pd0
        The covariances of the initial state and disturbances. By default, ``Q`` and ``Qd``.
    parameters
        The model's parameters to estimate, each with the variance of its random walk over one period. A name may be
        that of an array, or of one entry, as in ``"k[0]"``. The first guess is the model's value.
    Pp0
        The covariance of those first guesses. By default, the variances in ``parameters``. For a constant, give a
        variance of zero there, and its uncertainty here.
    bounds
        ``(min, max)`` for some of the parameters, with None for no bound.

    Examples
    --------
    The controller learns that the plant's gain is 1.5, and not 1.

    >>> model = cosim.Model(
    ...     states={"x": 0.0}, inputs={"u": 0.0}, parameters={"gain": 1.0}, ode=lambda v: {"x": v.gain * v.u - v.x}
    ... )
    >>> kalman = cosim.Kalman(Q=1e-6, R=1e-4, parameters={"gain": 0.1}, bounds={"gain": (0, None)})
    >>> controller = cosim.MPC(model, cosim.Tracking({"x": 1.0}), period=1, horizon=3, estimator=kalman, solver="sqp")
    >>> run = cosim.simulate(model.with_parameters(gain=1.5), controller, until=10)
    >>> round(run.p_hat.sel(parameter="gain")[-1].item(), 3)
    1.5
    """

    Q: Any
    R: Any
    Qd: Any = None
    Bd: ArrayLike = 0.0
    Cd: ArrayLike = 1.0
    P0: Any = None
    Pd0: Any = None
    parameters: Mapping[str, Any] | None = None
    Pp0: Any = None
    bounds: Mapping[str, tuple[Any, Any]] | None = None

    @property
    def estimated(self) -> tuple[str, ...]:
        return tuple(errors.mapping("parameters", self.parameters))

    def statistics(self, predictor: Predictor) -> Statistics:
        states, outputs = predictor.model.states, predictor.model.outputs
        bd, cd = disturbance_model(predictor.model, self.Bd, self.Cd)
        process = [covariance("Q", self.Q, states)]
        error = [process[0] if self.P0 is None else covariance("P0", self.P0, states)]
        if self.Qd is None:
            bd, cd = bd[:, :0], cd[:, :0]
        else:
            process.append(disturbance_covariance("Qd", self.Qd, outputs, bd.shape[1]))
            initial = self.Qd if self.Pd0 is None else self.Pd0
            error.append(disturbance_covariance("Pd0", initial, outputs, bd.shape[1]))
        measurement = covariance("R", self.R, outputs, definite=True)
        free = estimated_parameters(predictor.model, self.parameters, self.Pp0, self.bounds)
        return Statistics(bd, cd, block_diag(*process, free.drift), measurement, block_diag(*error, free.error), free)

    def check(self, predictor: Predictor) -> Offsets:
        known = self.statistics(predictor)
        free = known.parameters
        check_detectable(predictor, known.bd, known.cd)
        if free.labels:
            check_identifiable(predictor, known.bd, known.cd, free)
        if fixed := [repr(label) for label, spread in zip(free.labels, np.diag(free.drift + free.error)) if not spread]:
            advice = "For a constant, give the variance of its first guess as Pp0=."
            message = f"The estimate of {errors.listing(fixed)} cannot move, as its variance is zero. {advice}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        drifting = int(np.count_nonzero(free.drift.diagonal()))
        return Offsets(bool(known.bd.any()), bool(known.cd.any()), drifting >= len(known.cd))

    def init(self, predictor: Predictor, solver: str, time_limit: float) -> Estimate:
        start, known = super().init(predictor, solver, time_limit), self.statistics(predictor)
        start = start._replace(parameters=known.parameters.initial, places=known.parameters.places)
        return unstacked(start, known, stacked(start, known))._replace(memory=known)

    def predict(self, predictor: Predictor, estimate: Estimate, stretches: Sequence[Stretch]) -> Estimate:
        x, z, known = estimate.x, estimate.z, estimate.memory
        error = known.error
        elapsed = known.elapsed
        for stretch in predictor.pieces(estimate.applied(stretches)):
            following, z = predictor.advance(x, z, [stretch], estimate.state_offset)
            # The middle of a continuous stretch represents it better than its start.
            middle = x if predictor.model.period else (x + following) / 2
            a = transition(predictor, middle, z, stretch, known.bd, estimate.places)
            x = following
            error = a @ error @ a.T
            elapsed += stretch.duration
            if not stretch.continued:
                error = error + known.process * elapsed / predictor.period
                elapsed = 0.0
        return estimate._replace(x=x, z=z, memory=known._replace(error=error, elapsed=elapsed))

    def correct(self, predictor: Predictor, estimate: Estimate, y: Array, u: Array, p: Array) -> Estimate:
        known, seen = estimate.memory, np.isfinite(y)
        gain, c, innovation = self.innovation(predictor, estimate, y, u, p)
        # Joseph's form keeps the covariance symmetric and positive.
        rest = np.eye(len(gain)) - gain @ c
        error = rest @ known.error @ rest.T + gain @ known.measurement[np.ix_(seen, seen)] @ gain.T
        values = stacked(estimate, known) + gain @ innovation
        if self.bounds:
            values = projected(values, error, known.parameters)
        return unstacked(estimate, known, values)._replace(memory=known._replace(error=error))

    def innovation(
        self, predictor: Predictor, estimate: Estimate, y: Array, u: Array, p: Array
    ) -> tuple[Array, Array, Array]:
        """The gain K, the output matrix C and the prediction error, for the outputs that were measured."""
        known, seen, evaluator, p = estimate.memory, np.isfinite(y), predictor.evaluator, estimate.inserted(p)
        point = (estimate.x, evaluator.algebraics(estimate.x, estimate.z, u, p), u, p)
        by_states, by_parameters = evaluator.linearise_in(estimate.places, *point)[2:]
        c = np.hstack((by_states, known.cd, by_parameters))[seen]
        spread = c @ known.error @ c.T + known.measurement[np.ix_(seen, seen)]
        gain = np.linalg.solve(spread, c @ known.error).T
        return gain, c, (y - evaluator.output(*point) - known.cd @ estimate.d[: known.cd.shape[1]])[seen]


def stacked(estimate: Estimate, known: Statistics) -> Array:
    return np.concatenate((estimate.x, estimate.d[: known.bd.shape[1]], estimate.parameters))


def unstacked(estimate: Estimate, known: Statistics, values: Array) -> Estimate:
    x, d, parameters = np.split(values, [len(estimate.x), len(estimate.x) + known.bd.shape[1]])
    estimate = estimate._replace(x=x, parameters=parameters)
    if not d.size:
        return estimate
    return estimate._replace(d=padded(d, len(known.cd)), state_offset=known.bd @ d, output_offset=known.cd @ d)
