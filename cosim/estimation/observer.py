"""Observers with fixed gains for the augmented model (Vaccari et al. 2021, Eq. 9–12)."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Array
from ..base.errors import InputError
from ..base.readable import ConstructorCall
from ..dynamics.prediction import Predictor
from .augmented import STABILITY_LIMIT, check_detectable, disturbance_model, linearisations, pad_disturbances
from .estimator import Estimate, Estimator, Offsets
from .matrices import read_matrix


@dataclass(frozen=True, eq=False, kw_only=True)
class AugmentedObserver(Estimator):
    """Estimates the states, and at most one disturbance for each output, with fixed gains.

    The model is x⁺ = f(x, u) + Bd d and y = h(x) + Cd d. The prediction error e, which is the reading minus the
    predicted output, moves x by Kx e and d by Kd e. Rows and columns follow the model's order, and a number stands for
    that multiple of the identity.

    Parameters
    ----------
    Bd : float or array_like, shape (states, disturbances)
        How the disturbances enter the states. An ``ode`` model receives Bd d evenly over each period.
    Cd : float or array_like, shape (outputs, disturbances)
        How they enter the outputs.
    Kx : float or array_like, shape (states, outputs)
        The gain of the states' correction.
    Kd : float or array_like, shape (disturbances, outputs)
        The gain of the disturbances' correction.

    Raises
    ------
    InputError
        When the controller is built, if a matrix has the wrong shape, if the augmented model is not detectable, or if
        the observer of a linear model is unstable. An unstable observer of a nonlinear model gets a warning.

    Examples
    --------
    The plant has a load that the model lacks, and still reaches its set-point.

    >>> model = cosim.Model(
    ...     states={"x": 0.0}, inputs={"u": 0.0}, parameters={"load": 0.0}, ode=lambda v: {"x": v.u - v.x + v.load}
    ... )
    >>> estimator = cosim.AugmentedObserver(Bd=1, Cd=0, Kx=1, Kd=1)
    >>> cost = cosim.Tracking({"x": 1.0})
    >>> controller = cosim.MPC(model, cost, period=1, horizon=3, estimator=estimator, solver="sqp")
    >>> run = cosim.simulate(model.with_parameters(load=0.3), controller, until=15)
    >>> round(run.y[-1].item(), 3)
    1.0
    """

    Bd: ArrayLike
    Cd: ArrayLike
    Kx: ArrayLike
    Kd: ArrayLike

    def _matrices(self, predictor: Predictor) -> list[Array]:
        """Return Bd, Cd, Kx and Kd as matrices. An estimate keeps them as its memory."""
        bd, cd = disturbance_model(predictor.model, self.Bd, self.Cd)
        nx, nd = bd.shape
        ny = len(cd)
        return [bd, cd, read_matrix("Kx", self.Kx, nx, ny), read_matrix("Kd", self.Kd, nd, ny)]

    def check(self, predictor: Predictor) -> Offsets:
        bd, cd, kx, kd = self._matrices(predictor)
        check_detectable(predictor, bd, cd)
        # The estimation error evolves by A − K C A. These are its spectral radii at a few points.
        gain = np.vstack((kx, kd))
        radii = [np.abs(np.linalg.eigvals(a - gain @ c @ a)).max() for a, c in linearisations(predictor, bd, cd)]
        if radii and min(radii) > STABILITY_LIMIT:
            message = (
                f"The observer's error does not decay at the initial state: it is multiplied by {radii[0]:.4g} "
                "each period. An unstable model needs a gain Kx, or cosim.Kalman, and Kd must have full rank."
            )
            is_linear = np.ptp(radii) < 1e-12
            if is_linear:
                raise InputError(message)
            # A nonlinear model may still be run where it is stable.
            warnings.warn(message, RuntimeWarning, stacklevel=5)
        return Offsets(state=bool(bd.any()), output=bool(cd.any()))

    def init(self, predictor: Predictor, solver: str, time_limit: float) -> Estimate:
        start = super().init(predictor, solver, time_limit)
        matrices = self._matrices(predictor)
        disturbances = matrices[0].shape[1]
        return start._replace(d=pad_disturbances(np.zeros(disturbances), len(start.d)), memory=matrices)

    def correct(self, predictor: Predictor, estimate: Estimate, y: Array, u: Array, p: Array) -> Estimate:
        bd, cd, kx, kd = estimate.memory
        predicted = predictor.output(estimate.x, estimate.z, u, p) + estimate.output_offset
        error = np.where(np.isfinite(y), y - predicted, 0.0)
        x = estimate.x + kx @ error
        d = estimate.d[: len(kd)] + kd @ error
        return estimate._replace(x=x, d=pad_disturbances(d, len(y)), state_offset=bd @ d, output_offset=cd @ d)


class OutputDisturbance(AugmentedObserver):
    """Runs the model open loop, and takes the whole prediction error as a disturbance on the outputs.

    This is the `AugmentedObserver` with Bd = 0, Cd = I and Kx = 0, so the model must be stable.

    Parameters
    ----------
    gain : float, default 1
        The fraction of each prediction error that is added to the disturbance, Kd. A gain of 1 gives the deadbeat
        observer, and a smaller one filters noise.

    Examples
    --------
    The plant has a load that the model lacks, and still reaches its set-point.

    >>> model = cosim.Model(
    ...     states={"x": 0.0}, inputs={"u": 0.0}, parameters={"load": 0.0}, ode=lambda v: {"x": v.u - v.x + v.load}
    ... )
    >>> cost = cosim.Tracking({"x": 1.0})
    >>> estimator = cosim.OutputDisturbance()
    >>> controller = cosim.MPC(model, cost, period=1, horizon=3, estimator=estimator, solver="sqp")
    >>> run = cosim.simulate(model.with_parameters(load=0.3), controller, until=15)
    >>> round(run.y[-1].item(), 3), round(run.d_hat[-1].item(), 3)
    (1.0, 0.3)
    """

    def __init__(self, gain: float = 1.0) -> None:
        super().__init__(Bd=0.0, Cd=1.0, Kx=0.0, Kd=gain)

    def _shown_as(self) -> ConstructorCall:
        return type(self), {"gain": self.Kd}
