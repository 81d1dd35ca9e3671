"""Offset-free prediction without a disturbance model (Tuan et al. 2022; Tatjewski 2014).

Both methods run a Kalman filter on the nominal model. They take its correction of the state to be the effect of a
constant disturbance on the states, which the controller adds in every period of its horizon as `Estimate.state_offset`.
The papers treat one step of a discrete-time model. `_OnKalman` extends that to any interval between two readings.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np

from ..base import errors
from ..base.arrays import Array
from ..base.errors import InputError
from ..dynamics.prediction import Predictor, Stretch
from .estimator import Estimate, Estimator, Offsets
from .kalman import Kalman, KalmanMemory


class _StateDisturbanceMemory(NamedTuple):
    """The filter's memory, and a second prediction from the last corrected state.

    Unlike the filter's own prediction, ``x_with_offset`` includes the state offset. ``offset_sensitivity`` is its
    derivative with respect to that offset.
    """

    kalman: KalmanMemory
    x_with_offset: Array
    offset_sensitivity: Array


@dataclass(frozen=True, eq=False)
class _OnKalman(Estimator):
    """What both methods share: the filter's prediction, and the update of the state offset."""

    kalman: Kalman

    def check(self, predictor: Predictor) -> Offsets:
        errors.instance("The filter", self.kalman, Kalman, "a cosim.Kalman(...)")
        if self.kalman.Qd is not None:
            raise InputError(f"{type(self).__name__} needs no disturbance model: leave Qd out of its filter.")
        if self.kalman.estimated:
            raise InputError(
                f"{type(self).__name__} puts the whole mismatch into the state's correction, and leaves none for "
                "parameters. Use the filter by itself, with Qd for an offset."
            )
        self.kalman.check(predictor)
        return Offsets(state=True, output=False)

    def init(self, predictor: Predictor, solver: str, time_limit: float) -> Estimate:
        start = self.kalman.init(predictor, solver, time_limit)
        nx = len(start.x)
        return start._replace(memory=_StateDisturbanceMemory(start.memory, start.x, np.zeros((nx, nx))))

    def _nominal(self, estimate: Estimate) -> Estimate:
        """Return the estimate as the filter sees it, which is without the state offset."""
        return estimate._replace(state_offset=np.zeros(len(estimate.x)), memory=estimate.memory.kalman)

    def predict(self, predictor: Predictor, estimate: Estimate, stretches: Sequence[Stretch]) -> Estimate:
        _, x_with_offset, sensitivity = estimate.memory
        x_with_offset, _ = predictor.advance(x_with_offset, estimate.z, stretches, estimate.state_offset)
        for stretch in predictor.pieces(stretches):
            by_states, by_offset, _ = predictor.transition(estimate.x, estimate.z, stretch)
            sensitivity = by_states @ sensitivity + by_offset
        predicted = self.kalman.predict(predictor, self._nominal(estimate), stretches)
        memory = _StateDisturbanceMemory(predicted.memory, x_with_offset, sensitivity)
        return predicted._replace(state_offset=estimate.state_offset, memory=memory)

    def _corrected(self, estimate: Estimate, filtered: Estimate, x: Array, gain: float) -> Estimate:
        """Return the estimate with the corrected state ``x``, and with the covariance of the ``filtered`` estimate.

        The state offset moves, by the fraction ``gain``, to the value with which the prediction would have reached
        ``x``. After one step of a discrete-time model, that is simply ``x`` minus the nominal prediction.
        """
        _, x_with_offset, sensitivity = estimate.memory
        offset = estimate.state_offset + gain * np.linalg.lstsq(sensitivity, x - x_with_offset)[0]
        memory = _StateDisturbanceMemory(filtered.memory, x, np.zeros(sensitivity.shape))
        return estimate._replace(x=x, state_offset=offset, memory=memory)


@dataclass(frozen=True, eq=False)
class DisturbanceKalmanState(_OnKalman):
    """Removes offset by repeating the Kalman correction (Tuan et al. 2022, Algorithms 1 and 2).

    The correction is repeated until the state reproduces the reading. The limit of that recursion is
    x + K(CK)⁻¹(y − Cx). The controller adds the whole correction to the state in every period of its horizon.

    Parameters
    ----------
    kalman : Kalman
        The filter, without ``Qd`` or ``parameters``.
    gain : float, default 1
        The constant of a first-order filter on that state disturbance, in (0, 1]. With 1, it follows all the noise.

    Raises
    ------
    InputError
        If ``gain`` is out of range or, when the controller is built, if the filter has disturbances or parameters.

    Examples
    --------
    The plant has a load that the model lacks, and still reaches its set-point.

    >>> model = cosim.Model(
    ...     states={"x": 0.0}, inputs={"u": 0.0}, parameters={"load": 0.0}, ode=lambda v: {"x": v.u - v.x + v.load}
    ... )
    >>> estimator = cosim.DisturbanceKalmanState(cosim.Kalman(Q=0.1, R=0.01))
    >>> cost = cosim.Tracking({"x": 1.0})
    >>> controller = cosim.MPC(model, cost, period=1, horizon=3, estimator=estimator, solver="sqp")
    >>> run = cosim.simulate(model.with_parameters(load=0.3), controller, until=15)
    >>> round(run.y[-1].item(), 3)
    1.0
    """

    _: KW_ONLY
    gain: float = 1.0

    def __post_init__(self) -> None:
        errors.fraction("gain", self.gain)

    def correct(self, predictor: Predictor, estimate: Estimate, y: Array, u: Array, p: Array) -> Estimate:
        if not np.isfinite(y).any():
            return estimate
        nominal = self._nominal(estimate)
        gain, c, innovation = self.kalman.gain_and_innovation(predictor, nominal, y, u, p)
        x = estimate.x + gain @ np.linalg.lstsq(c @ gain, innovation)[0]
        return self._corrected(estimate, self.kalman.correct(predictor, nominal, y, u, p), x, self.gain)


@dataclass(frozen=True, eq=False)
class Tatjewski(_OnKalman):
    """Removes offset by a state disturbance and an output bias (Tatjewski 2014; Tuan et al. 2022, Eq. 19–21).

    The controller adds the Kalman filter's last correction to the state in every period of its horizon. It adds the
    error that remains after the correction, y − Cx, to the predicted outputs.

    Parameters
    ----------
    kalman : Kalman
        The filter, without ``Qd`` or ``parameters``.

    Raises
    ------
    InputError
        When the controller is built, if the filter has disturbances or parameters.

    Examples
    --------
    The plant has a load that the model lacks, and still reaches its set-point.

    >>> model = cosim.Model(
    ...     states={"x": 0.0}, inputs={"u": 0.0}, parameters={"load": 0.0}, ode=lambda v: {"x": v.u - v.x + v.load}
    ... )
    >>> estimator = cosim.Tatjewski(cosim.Kalman(Q=0.1, R=0.01))
    >>> cost = cosim.Tracking({"x": 1.0})
    >>> controller = cosim.MPC(model, cost, period=1, horizon=3, estimator=estimator, solver="sqp")
    >>> run = cosim.simulate(model.with_parameters(load=0.3), controller, until=15)
    >>> round(run.y[-1].item(), 3)
    1.0
    """

    def check(self, predictor: Predictor) -> Offsets:
        return super().check(predictor)._replace(output=True)

    def correct(self, predictor: Predictor, estimate: Estimate, y: Array, u: Array, p: Array) -> Estimate:
        if not np.isfinite(y).any():
            return estimate
        filtered = self.kalman.correct(predictor, self._nominal(estimate), y, u, p)
        # An output that was not read keeps its bias.
        bias = np.where(np.isfinite(y), y - predictor.output(filtered.x, filtered.z, u, p), estimate.d)
        return self._corrected(estimate, filtered, filtered.x, gain=1.0)._replace(d=bias, output_offset=bias)
