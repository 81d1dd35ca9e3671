"""Moving-horizon estimation (MHE), on the controller's own transcription and solvers.

`MovingHorizon` keeps a window of the latest readings. At each new one, `_WindowProblem` finds the most probable
trajectory of the augmented state, which is (x, d, parameters), over that window and within the bounds. A Kalman filter
runs alongside. It predicts between the readings, and its covariance weights the arrival cost: the penalty on the
difference between the window's first state and the estimate that was made for that time.
"""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..base import errors, limits
from ..base.arrays import Array, column
from ..base.errors import InputError, NumericalError
from ..dynamics.prediction import Predictor, Stretch
from ..modeling.equations import Equations
from ..modeling.response import finite
from ..modeling.sizes import gathered, revised
from ..problems.scaling.functions import sensitivity
from ..problems.stage import Data, Iterate, Stage
from ..problems.transcription import Collocation, Discretization, Interval, define_algebraics, interval_variables
from ..solvers.backend import SolverFailure
from ..solvers.solver import Solver
from .augmented import disturbance_scales
from .estimator import Estimate, Estimator, Offsets, measured_states
from .kalman import Kalman, KalmanMemory, augmented_state, with_augmented_state
from .matrices import square_root

# A reading this many standard deviations beyond a state's bound shows that the plant does not keep that bound.
_BEYOND_BOUND = 6
# The cost is divided by a factor of at most the second number, so that no scaled output's weight exceeds the first.
_LARGEST_WEIGHT = 1e4
_LARGEST_COST_SCALE = 1e6


class _WindowEntry(NamedTuple):
    """One reading ``y``, taken under ``u`` and ``p``, and the ``stretches`` of time since the reading before it.

    ``prior`` and ``prior_covariance`` are the estimate of the augmented state at the start of those stretches.
    """

    prior: Array
    prior_covariance: Array
    stretches: tuple[Stretch, ...]
    y: Array
    u: Array
    p: Array


class _HorizonMemory(NamedTuple):
    """The compiled problem, the filter's memory, and the readings in the ``window``, oldest first.

    ``prior`` and ``prior_covariance`` are the estimate at the latest reading, and ``stretches`` have passed since.
    """

    problem: _WindowProblem
    kalman: KalmanMemory
    prior: Array
    prior_covariance: Array
    stretches: tuple[Stretch, ...] = ()
    window: tuple[_WindowEntry, ...] = ()


@dataclass(frozen=True, eq=False)
class MovingHorizon(Estimator):
    """Finds the most probable trajectory over the latest readings, within the bounds of the states and parameters.

    It uses the controller's solver. On a linear model with no active bound, it gives the Kalman filter's estimates.

    Parameters
    ----------
    kalman : Kalman
        Gives the noise covariances, any disturbances, and any parameters with their bounds. It also runs alongside, and
        its covariance weights the estimate with which the window begins (the arrival cost).
    window : int
        The number of readings in the window.
    discretization : Collocation or Euler, optional
        How an ``ode`` model is discretised between the readings. By default, ``Collocation()``.

    Raises
    ------
    InputError
        When the controller is built, if an argument is of the wrong kind, the window is too large, or the filter is
        refused.

    Examples
    --------
    The plant's gain is 3, but the estimate may not pass 2.

    >>> model = cosim.Model(
    ...     states={"x": 0.0}, inputs={"u": 0.0}, parameters={"gain": 1.0}, ode=lambda v: {"x": v.gain * v.u - v.x}
    ... )
    >>> kalman = cosim.Kalman(Q=1e-2, R=1e-4, parameters={"gain": 0.1}, bounds={"gain": (0.5, 2)})
    >>> cost = cosim.Tracking({"x": 1.0})
    >>> estimator = cosim.MovingHorizon(kalman, window=3)
    >>> controller = cosim.MPC(model, cost, period=1, horizon=3, estimator=estimator, solver="sqp")
    >>> run = cosim.simulate(model.with_parameters(gain=3.0), controller, until=5)
    >>> round(run.p_hat.max().item(), 3)
    2.0
    """

    kalman: Kalman
    _: KW_ONLY
    window: int
    discretization: Discretization | None = None

    @property
    def estimated(self) -> tuple[str, ...]:
        return errors.instance("The filter", self.kalman, Kalman, "a cosim.Kalman(...)").estimated

    def check(self, predictor: Predictor) -> Offsets:
        limits.WINDOW.check(errors.count("window", self.window), "The window has")
        if not isinstance(self.discretization, Discretization | None):
            raise InputError(
                f"discretization must be cosim.Collocation(...) or cosim.Euler(...), not {self.discretization!r}."
            )
        return self.kalman.check(predictor)

    def init(self, predictor: Predictor, solver: str, time_limit: float) -> Estimate:
        start = self.kalman.init(predictor, solver, time_limit)
        kalman = start.memory
        discretization = self.discretization or Collocation()
        problem = _WindowProblem(predictor, kalman, self.window, discretization, solver, time_limit)
        return start._replace(memory=_HorizonMemory(problem, kalman, augmented_state(start, kalman), kalman.covariance))

    def predict(self, predictor: Predictor, estimate: Estimate, stretches: Sequence[Stretch]) -> Estimate:
        memory: _HorizonMemory = estimate.memory
        predicted = self.kalman.predict(predictor, estimate._replace(memory=memory.kalman), stretches)
        since_reading = (*memory.stretches, *predictor.pieces(stretches))
        return predicted._replace(memory=memory._replace(kalman=predicted.memory, stretches=since_reading))

    def correct(self, predictor: Predictor, estimate: Estimate, y: Array, u: Array, p: Array) -> Estimate:
        memory: _HorizonMemory = estimate.memory
        if not np.isfinite(y).any():
            return estimate
        filtered = self.kalman.correct(predictor, estimate._replace(memory=memory.kalman), y, u, p)
        kalman = filtered.memory
        if estimate.parameters.size and not kalman.cd.any():
            _warn_if_beyond_bounds(predictor.model, y, kalman.measurement_noise)

        # Each stretch takes up one stage of the problem, whose first stage is the arrival cost's.
        capacity = memory.problem.stages - 1
        no_time = (Stretch(0.0, u, p),)
        if len(memory.stretches) > capacity:
            # The time since the last reading does not fit, so the window restarts from the filter's prediction for now.
            entry = _WindowEntry(augmented_state(estimate, kalman), memory.kalman.covariance, no_time, y, u, p)
            window: tuple[_WindowEntry, ...] = (entry,)
        else:
            entry = _WindowEntry(memory.prior, memory.prior_covariance, memory.stretches or no_time, y, u, p)
            window = (*memory.window, entry)[-self.window :]
        while sum(len(kept.stretches) for kept in window) > capacity:
            window = window[1:]

        state = memory.problem.solve(window, augmented_state(filtered, kalman), estimate.z)
        memory = _HorizonMemory(memory.problem, kalman, state, kalman.covariance, (), window)
        return with_augmented_state(estimate, kalman, state)._replace(memory=memory)


def _warn_if_beyond_bounds(model: Equations, y: Array, measurement_noise: Array) -> None:
    """Warn of a state that is measured outside its bounds, since the parameters would be distorted to explain it."""
    states = model.states
    for output, state in measured_states(model).items():
        violation = max(states.lower[state] - y[output], y[output] - states.upper[state])
        if violation > _BEYOND_BOUND * np.sqrt(measurement_noise[output, output]):
            warnings.warn(
                f"{states.labels[state]!r} was measured beyond the bound of its Var, which MovingHorizon takes as a "
                "fact, so the estimated parameters may be far off. Give an operating limit in constraints= instead.",
                RuntimeWarning,
                stacklevel=2,
            )


class _WindowProblem:
    """The least-squares problem over a window, compiled once with a fixed number of identical stages.

    A stage integrates the model over one stretch, adds the noise S w to the augmented state, and compares the outputs
    with a reading. Its cost is ‖w‖² + ‖W (y − ŷ)‖², where S Sᵀ is the noise's covariance and Wᵀ W = R⁻¹. The duration,
    S and W are parameters of each stage, so the same stage also serves for the special cases:

    - The first stage has no duration, and its S is that of the prior. This gives the arrival cost.
    - A stage without a reading has W = 0.
    - A stretch that ends merely because an input changes has S = 0, as in the Kalman filter. Its bounds are lifted too,
      since without noise they might be infeasible.
    - Spare stages at the end have no duration, and S = W = 0.
    """

    def __init__(
        self,
        predictor: Predictor,
        kalman: KalmanMemory,
        window: int,
        discretization: Discretization,
        solver: str,
        time_limit: float,
    ) -> None:
        self._predictor = predictor
        self._kalman = kalman
        self._process_noise_root = square_root(kalman.process_noise)
        model = _rescaled_by_noise(predictor.model, kalman)
        ny = len(model.outputs)

        self.stages = 1 + window * _stretches_per_reading(model)
        advice = "shorten the window"
        variables = self.stages * interval_variables(model, discretization)
        limits.VARIABLES.check(variables, "The window has at least", advice)
        limits.WINDOW_COVARIANCES.check(self.stages * (kalman.covariance.size + ny**2), "The window holds", advice)

        output_scales = sensitivity(model, model.output(*model.arguments), model.arguments[3], model.nominal)
        start = np.concatenate((model.states.initial, np.zeros(kalman.bd.shape[1]), kalman.parameters.initial))
        stage = self._stage(model, discretization, _augmented_scales(predictor, model, kalman, output_scales), start)
        # A precise sensor has a huge weight, which would put the solvers' tolerances out of reach.
        largest_weight = (output_scales**2 / kalman.measurement_noise.diagonal()).max()
        self._problem = stage.finish(float(np.clip(largest_weight / _LARGEST_WEIGHT, 1.0, _LARGEST_COST_SCALE)))

        no_time = Stretch(0.0, model.inputs.initial, model.nominal)
        example = _WindowEntry(start, kalman.covariance, (no_time,), np.zeros(ny), no_time.u, no_time.p)
        example_data, _ = self._data((example,))
        self._solver = Solver(self._problem, example_data, solver, time_limit)

    def _stage(self, model: Equations, discretization: Discretization, scale: Array, start: Array) -> Stage:
        """Write the stage symbolically. ``scale`` and ``start`` are the augmented state's scales and initial values."""
        kalman = self._kalman
        parameters = kalman.parameters
        nx, nd = kalman.bd.shape
        nu = len(model.inputs)
        ny = len(model.outputs)
        n = len(scale)
        stage = Stage()
        before, after = stage.state("x", scale, start)
        noise = stage.free("noise", np.ones(n), np.zeros(n))

        def declare_p(name: str, state: ca.SX) -> ca.SX:
            """Declare the model's vector p as data, but take the estimated entries from the augmented ``state``."""
            given = stage.parameter(name, len(model.nominal))
            estimates = {index: state[nx + nd + i] for i, index in enumerate(parameters.indices.tolist())}
            return column(estimates.get(index, given[index]) for index in range(len(model.nominal)))

        # The dynamics lead from the state before to the state "reached", and the noise from there to the state after.
        reached = stage.dependent("reached", model.states.scale, model.states.initial)
        u = stage.parameter("u", nu)
        p = declare_p("p", before)
        disturbance = ca.DM(kalman.bd) @ before[nx : nx + nd, 0] * model.drift(self._predictor.period)
        Interval(stage, model, discretization, stage.parameter("duration"), before[:nx], reached, u, p, disturbance)
        noise_root = ca.reshape(stage.parameter("noise root", n * n), n, n).T
        disturbance_labels = model.outputs.labels if nd == ny else [f"d[{i}]" for i in range(nd)]
        labels = [*model.states.labels, *disturbance_labels, *parameters.labels]
        jump = after - ca.vertcat(reached, before[nx:, 0])
        stage.define([f"the estimate of {label!r}" for label in labels], jump - noise_root @ noise, scale)

        lower = np.concatenate((model.states.lower, np.full(nd, -np.inf), parameters.lower))
        upper = np.concatenate((model.states.upper, np.full(nd, np.inf), parameters.upper))
        if kalman.cd.any():
            # The bounds of a measured state then apply to the state plus its disturbance, and not to the state alone.
            measured = list(measured_states(model).values())
            lower[measured] = -np.inf
            upper[measured] = np.inf
        stage.bound("x", [f"the bound of {label!r}" for label in labels], lower, upper)

        u = stage.parameter("measured u", nu)
        p = declare_p("measured p", after)
        z = define_algebraics(stage, model, "measured", after[:nx], u, p)
        error = stage.parameter("y", ny) - model.output(after[:nx], z, u, p) - ca.DM(kalman.cd) @ after[nx : nx + nd, 0]
        weight = ca.reshape(stage.parameter("weight", ny * ny), ny, ny).T
        stage.cost = ca.sumsqr(noise) + ca.sumsqr(weight @ error)
        return stage

    def _data(self, window: tuple[_WindowEntry, ...]) -> tuple[Data, list[int]]:
        """Return the problem's data for a window, and the index of the entry that each stage belongs to."""
        r = self._kalman.measurement_noise
        stages: list[dict[str, Any]] = []
        entry_indices = []

        def add_stage(index: int, stretch: Stretch, noise_root: Array, has_reading: bool = False) -> None:
            entry = window[index]
            measured = np.isfinite(entry.y) & has_reading
            block = np.ix_(measured, measured)
            weight = np.zeros(r.shape)
            weight[block] = np.linalg.inv(np.linalg.cholesky(r[block]))
            reading = {"y": np.nan_to_num(entry.y), "measured u": entry.u, "measured p": entry.p}
            stages.append(stretch._asdict() | {"noise root": noise_root.ravel(), "weight": weight.ravel()} | reading)
            entry_indices.append(index)

        no_time = window[0].stretches[0]._replace(duration=0.0, continued=False)
        no_noise = np.zeros(self._process_noise_root.shape)
        add_stage(0, no_time, square_root(window[0].prior_covariance))
        for index, entry in enumerate(window):
            noise_pending = 0.0
            for number, stretch in enumerate(entry.stretches, 1):
                noise_pending += stretch.duration
                if stretch.continued:
                    add_stage(index, stretch, no_noise)
                else:
                    noise_root = np.sqrt(noise_pending / self._predictor.period) * self._process_noise_root
                    add_stage(index, stretch, noise_root, has_reading=number == len(entry.stretches))
                    noise_pending = 0.0
        while len(stages) < self.stages:
            add_stage(len(window) - 1, no_time, no_noise)

        parameters = {name: np.array([np.atleast_1d(stage[name]) for stage in stages]) for name in stages[0]}
        data = self._problem.data(self.stages, window[0].prior, parameters)
        lifted = np.ix_(parameters["continued"].ravel(), self._problem.rows["x"])
        data.lower[lifted] = -np.inf
        data.upper[lifted] = np.inf
        return data, entry_indices

    def solve(self, window: tuple[_WindowEntry, ...], filtered: Array, z: Array) -> Array:
        """Return the estimate of the augmented state at the end of the window.

        The initial guess for each entry's stages is the estimate that was made at its reading. For the newest, that is
        the Kalman filter's, ``filtered``. ``z`` is the guess for all algebraic variables.
        """
        problem = self._problem
        data, entry_indices = self._data(window)
        nx = len(self._predictor.model.states)
        algebraics = {name: z for name in problem.variables if "algebraic" in name}
        estimates = [*(entry.prior for entry in window[1:]), filtered]
        guesses = [
            problem.start(1, {"x": estimate, "reached": estimate[:nx], "interior": estimate[:nx]} | algebraics)
            for estimate in estimates
        ]
        guess = Iterate(*map(np.vstack, zip(*guesses))).take(entry_indices)
        try:
            solution = self._solver.solve(self._solver.derivatives.point(guess, data))
        except SolverFailure as failure:
            failure.args = (f"in the estimation problem, {failure}",)
            raise
        state = problem.value(solution.point.iterate, "x")[-1]
        # A solver may violate a bound by its tolerance, and the model may not be defined there.
        parameters = self._kalman.parameters
        first = len(state) - len(parameters.labels)
        state[first:] = np.clip(state[first:], parameters.lower, parameters.upper)
        return state


def _stretches_per_reading(model: Equations) -> int:
    """Return the number of stages to reserve for each reading.

    An input that changes between two readings splits their interval in two. Each distinct dead time, of an input or of
    a signal, splits it once more. A discrete-time model takes one step whatever happens within it.
    """
    if model.period is not None:
        return 1
    nu = len(model.inputs)
    dead_times = {(source < nu, dead_time) for source, dead_time in model.delays.values() if dead_time}
    return 2 + len(dead_times)


def _augmented_scales(predictor: Predictor, model: Equations, kalman: KalmanMemory, output_scales: Array) -> Array:
    """Return the scales by which the solver divides the augmented state.

    A disturbance or a parameter is scaled by its standard deviation, or by a smaller value if that already changes a
    state or an output by its whole scale. A parameter's scale is at least the magnitude of its first guess.
    """
    states = model.states
    parameters = kalman.parameters
    std = np.sqrt((kalman.covariance + kalman.process_noise).diagonal()[len(states) :])
    disturbance_std, parameter_std = np.split(std, [kalman.bd.shape[1]])

    largest = disturbance_scales(states.scale, output_scales, kalman.bd, kalman.cd)
    of_disturbances = np.where(disturbance_std > 0, np.minimum(disturbance_std, largest), largest)

    # The effect of a parameter is its largest scaled derivative of a state after one period, or of an output. It is
    # taken away from the initial point, where a gain on an input of zero would have none.
    effects = np.zeros(len(parameter_std))
    if effects.size:
        with np.errstate(all="ignore"), contextlib.suppress(NumericalError, np.linalg.LinAlgError):
            x = states.initial + 0.3 * states.scale
            u = model.inputs.initial + 0.3 * model.inputs.scale
            z = predictor.evaluator.algebraics(x, model.algebraics.initial, u, model.nominal)
            *_, on_states = predictor.transition(x, z, Stretch(predictor.period, u, model.nominal), parameters.indices)
            *_, on_outputs = predictor.evaluator.linearise_in(parameters.indices, x, z, u, model.nominal)
            scaled = np.vstack((on_states / states.scale[:, None], on_outputs / output_scales[:, None]))
            effects = finite(np.abs(scaled)).max(axis=0)
    variation = parameter_std / np.maximum(parameter_std * effects, 1.0)
    variation = np.minimum(variation, parameters.upper - parameters.lower)
    of_parameters = np.maximum(np.abs(parameters.initial), variation)
    return np.concatenate((states.scale, of_disturbances, np.where(of_parameters == 0, 1.0, of_parameters)))


def _rescaled_by_noise(model: Equations, kalman: KalmanMemory) -> Equations:
    """Return the model with its states' automatic scales revised in the light of the noise covariances.

    The automatic scales come from how far the inputs move each state. Here the noise moves it too, and for a state that
    no input moves, the covariances are the only clue to its unit. A scale that the user has given is kept.
    """
    states = model.states
    nx = len(states)
    noise_std = np.sqrt(kalman.process_noise.diagonal()[:nx])
    total_std = noise_std + np.sqrt(kalman.covariance.diagonal()[:nx])
    at_least = np.minimum(noise_std, states.upper - states.lower)
    at_most = np.where(total_std > 0, np.maximum(np.abs(states.initial), 1e3 * total_std), 0.0)
    scales = gathered(model, "scale")
    scales[:nx] = np.where(states.given, states.scale, revised(states.scale, at_least, at_most))
    return model.resized(scales)
