"""The extended Kalman filter, with optional integrating disturbances and estimated parameters.

The filter works on the augmented state: the model's states x, then the disturbances d, then the parameters.
`augmented_state` and `with_augmented_state` convert between that vector and an `Estimate`, whose memory is a
`KalmanMemory` with the covariance.
"""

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
from ..modeling.equations import Equations
from .augmented import check_detectable, disturbance_covariance, disturbance_model, pad_disturbances, transition_matrix
from .estimator import Estimate, Estimator, Offsets
from .identifiability import check_identifiable
from .matrices import read_covariance
from .parameters import EstimatedParameters, project_onto_bounds, read_parameters


class KalmanMemory(NamedTuple):
    """The filter's matrices. Only ``covariance`` and ``noise_pending`` change during a run.

    Attributes
    ----------
    bd, cd
        The disturbance model. They have no columns if there are no disturbances.
    process_noise, measurement_noise
        Q, for the augmented state over one control period, and R.
    covariance
        P, the covariance of the augmented state's estimation error.
    parameters
        The description of the estimated parameters.
    noise_pending
        The length of time whose process noise has yet to be added to P.
    """

    bd: Array
    cd: Array
    process_noise: Array
    measurement_noise: Array
    covariance: Array
    parameters: EstimatedParameters
    noise_pending: float = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Kalman(Estimator):
    """The Kalman filter. A nonlinear model is linearised at the estimate, which makes it the extended filter.

    Each covariance is one variance for all, a dict of variances by name, or a matrix. An output that is
    missing is left out of the correction, and the others still count.

    Parameters
    ----------
    Q : float, dict or array_like
        The covariance of the states' process noise over one control period.
    R : float, dict or array_like
        The covariance of the measurement noise. It must be positive definite.
    Qd : float, dict or array_like, optional
        The covariance of the integrating disturbances' process noise over one period. Without it, there are none.
    Bd, Cd : float or array_like, default 0 and 1
        How the disturbances enter the states and the outputs, with a column for each. There are at most as many
        as outputs. A number stands for that multiple of the identity, so by default one adds to each output.
    P0, Pd0 : float, dict or array_like, optional
        The covariances of the initial states and disturbances. By default, ``Q`` and ``Qd``.
    parameters : dict of str to float, optional
        The model's parameters to estimate, each with the variance of its random walk over one period. A name may be
        that of an array, or of one entry, as in ``"k[0]"``. The first guess is the model's value.
    Pp0 : float, dict or array_like, optional
        The covariance of those first guesses. By default, the variances in ``parameters``. For a constant, give a
        variance of zero there, and its uncertainty here.
    bounds : dict of str to tuple, optional
        ``(min, max)`` for some of the parameters, with None for no bound.

    Raises
    ------
    InputError
        When the controller is built, if a matrix has the wrong shape or is no covariance, or if the outputs cannot
        reveal an unstable mode, a disturbance or a parameter.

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

    def _initial_memory(self, model: Equations) -> KalmanMemory:
        """Check the arguments, and assemble the block-diagonal matrices of the augmented state."""
        bd, cd = disturbance_model(model, self.Bd, self.Cd)
        q = read_covariance("Q", self.Q, model.states)
        p0 = q if self.P0 is None else read_covariance("P0", self.P0, model.states)
        if self.Qd is None:
            bd = bd[:, :0]
            cd = cd[:, :0]
            qd = pd0 = np.zeros((0, 0))
        else:
            qd = disturbance_covariance("Qd", self.Qd, model.outputs, bd.shape[1])
            pd0 = qd if self.Pd0 is None else disturbance_covariance("Pd0", self.Pd0, model.outputs, bd.shape[1])
        r = read_covariance("R", self.R, model.outputs, definite=True)
        parameters = read_parameters(model, self.parameters, self.Pp0, self.bounds)
        process_noise = block_diag(q, qd, parameters.process_noise)
        covariance = block_diag(p0, pd0, parameters.initial_covariance)
        return KalmanMemory(bd, cd, process_noise, r, covariance, parameters)

    def check(self, predictor: Predictor) -> Offsets:
        memory = self._initial_memory(predictor.model)
        parameters = memory.parameters
        check_detectable(predictor, memory.bd, memory.cd)
        if parameters.labels:
            check_identifiable(predictor, memory.bd, memory.cd, parameters)
        variances = np.diag(parameters.process_noise + parameters.initial_covariance)
        fixed = [repr(label) for label, variance in zip(parameters.labels, variances) if not variance]
        if fixed:
            advice = "For a constant, give the variance of its first guess as Pp0=."
            message = f"The estimate of {errors.listing(fixed)} cannot move, as its variance is zero. {advice}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        random_walks = int(np.count_nonzero(parameters.process_noise.diagonal()))
        return Offsets(
            state=bool(memory.bd.any()),
            output=bool(memory.cd.any()),
            parameters=random_walks >= len(predictor.model.outputs),
        )

    def init(self, predictor: Predictor, solver: str, time_limit: float) -> Estimate:
        memory = self._initial_memory(predictor.model)
        start = super().init(predictor, solver, time_limit)
        start = start._replace(parameters=memory.parameters.initial, parameter_indices=memory.parameters.indices)
        # The round trip marks the unused entries of d, if there are fewer disturbances than outputs.
        return with_augmented_state(start, memory, augmented_state(start, memory))._replace(memory=memory)

    def predict(self, predictor: Predictor, estimate: Estimate, stretches: Sequence[Stretch]) -> Estimate:
        memory: KalmanMemory = estimate.memory
        x = estimate.x
        z = estimate.z
        covariance = memory.covariance
        noise_pending = memory.noise_pending
        for stretch in predictor.pieces(estimate.insert_parameters_in(stretches)):
            x_next, z = predictor.advance(x, z, [stretch], estimate.state_offset)
            # A discrete-time model is linearised at the start of its step, and a continuous-time one halfway.
            linearisation_point = x if predictor.model.period else (x + x_next) / 2
            a = transition_matrix(predictor, linearisation_point, z, stretch, memory.bd, estimate.parameter_indices)
            x = x_next
            covariance = a @ covariance @ a.T
            noise_pending += stretch.duration
            # No noise is added where a stretch ends merely because an input changes. Otherwise the timing of the
            # inputs would change the filter's gain.
            if not stretch.continued:
                covariance = covariance + memory.process_noise * noise_pending / predictor.period
                noise_pending = 0.0
        return estimate._replace(x=x, z=z, memory=memory._replace(covariance=covariance, noise_pending=noise_pending))

    def correct(self, predictor: Predictor, estimate: Estimate, y: Array, u: Array, p: Array) -> Estimate:
        memory: KalmanMemory = estimate.memory
        measured = np.isfinite(y)
        r = memory.measurement_noise[np.ix_(measured, measured)]
        gain, c, innovation = self.gain_and_innovation(predictor, estimate, y, u, p)
        # Joseph's form, (I − KC) P (I − KC)ᵀ + K R Kᵀ, keeps the covariance symmetric and positive semidefinite.
        i_minus_kc = np.eye(len(gain)) - gain @ c
        covariance = i_minus_kc @ memory.covariance @ i_minus_kc.T + gain @ r @ gain.T
        state = augmented_state(estimate, memory) + gain @ innovation
        if self.bounds:
            state = project_onto_bounds(state, covariance, memory.parameters)
        return with_augmented_state(estimate, memory, state)._replace(memory=memory._replace(covariance=covariance))

    def gain_and_innovation(
        self, predictor: Predictor, estimate: Estimate, y: Array, u: Array, p: Array
    ) -> tuple[Array, Array, Array]:
        """Return the gain K, the output matrix C and the innovation y − ŷ, for the outputs that were measured."""
        memory: KalmanMemory = estimate.memory
        evaluator = predictor.evaluator
        measured = np.isfinite(y)
        p = estimate.insert_parameters(p)
        z = evaluator.algebraics(estimate.x, estimate.z, u, p)
        _, _, by_states, by_parameters = evaluator.linearise_in(estimate.parameter_indices, estimate.x, z, u, p)
        c = np.hstack((by_states, memory.cd, by_parameters))[measured]
        innovation_covariance = c @ memory.covariance @ c.T + memory.measurement_noise[np.ix_(measured, measured)]
        gain = np.linalg.solve(innovation_covariance, c @ memory.covariance).T
        innovation = y - evaluator.output(estimate.x, z, u, p) - memory.cd @ estimate.d[: memory.cd.shape[1]]
        return gain, c, innovation[measured]


def augmented_state(estimate: Estimate, memory: KalmanMemory) -> Array:
    """Return the vector (x, d, parameters) of an estimate."""
    return np.concatenate((estimate.x, estimate.d[: memory.bd.shape[1]], estimate.parameters))


def with_augmented_state(estimate: Estimate, memory: KalmanMemory, state: Array) -> Estimate:
    """Return the estimate with this vector (x, d, parameters), and with the offsets that follow from d."""
    nx, nd = memory.bd.shape
    x, d, parameters = np.split(state, [nx, nx + nd])
    estimate = estimate._replace(x=x, parameters=parameters)
    if not nd:
        return estimate
    padded = pad_disturbances(d, len(memory.cd))
    return estimate._replace(d=padded, state_offset=memory.bd @ d, output_offset=memory.cd @ d)
