"""Tests whether the outputs can reveal each estimated parameter, given inputs that excite the plant.

A rank test at one operating point would be too strict. It would refuse a gain whose input starts at zero, and any model
with more parameters than outputs. So `check_identifiable` simulates trial runs with random inputs and signals, and
computes the outputs' sensitivities to the initial state, the disturbances and the parameters. A parameter is
unidentifiable if a combination of the other sensitivities reproduces its own in all of the runs. What the runs cannot
decide, such as a parameter that acts only beyond a threshold, is accepted.
"""

from __future__ import annotations

from collections.abc import Iterator

import casadi as ca
import numpy as np

from ..base import errors
from ..base.arrays import Array, column, largest
from ..base.errors import InputError, NumericalError
from ..dynamics.prediction import Predictor
from ..modeling.equations import Equations
from .augmented import disturbance_names
from .parameters import EstimatedParameters

# How far each trial run's initial state and inputs may be from the model's initial values, in their scales.
_AMPLITUDES = (0.3, 0.03, 1.0, 0.3, 3.0, 0.003)
# Normalised sensitivities count as linearly dependent below this singular value. Those that truly are reach round-off.
_RANK_TOLERANCE = 1e-10
# An unknown takes part in a dependency if its component in the null space exceeds this.
_INVOLVED = 1e-4
# The singular value below which a direction of the initial state has no effect on the outputs.
_NO_EFFECT = 1e-13
# No more than so many modes can be told apart in floating point, so further states do not lengthen a run.
_RESOLVABLE_MODES = 30
# The limit on Newton iterations in a step of implicit Euler, and their relative tolerance.
_NEWTON_ITERATIONS = 30
_NEWTON_TOLERANCE = 1e-13
# A run is dropped if its sensitivity to the scaled initial state grows beyond this.
_DIVERGED = 1e6


def check_identifiable(predictor: Predictor, bd: Array, cd: Array, parameters: EstimatedParameters) -> None:
    """Raise `InputError`, with the names of those involved, if there are parameters that no input can reveal."""
    model = predictor.model
    labels = [repr(label) for label in parameters.labels]
    connected = _connected_to_outputs(model, parameters.indices)
    unconnected = [label for label, is_connected in zip(labels, connected) if not is_connected]
    if unconnected:
        if len(unconnected) == 1:
            problem = f"The parameter {unconnected[0]} is not observable: no output depends on it."
        else:
            problem = f"The parameters {errors.listing(unconnected)} are not observable: no output depends on them."
        raise InputError(f"{problem} Measure more, or estimate less.")

    nd = bd.shape[1]
    runs: list[tuple[Array, Array]] = []
    confounded = None
    for run in _trial_runs(predictor, bd, cd, parameters):
        runs.append(run)
        # The run is tried alone too, since an earlier one with huge sensitivities could swamp it.
        for chosen in ([run], runs):
            sensitivities, residuals = map(np.vstack, zip(*chosen))
            confounded = _confounded(sensitivities, residuals)
            if not confounded[nd:].any():
                return
    if confounded is None:
        # No run could be completed, so nothing speaks against the parameters.
        return
    names = [*disturbance_names(model, nd), *(f"the parameter {label}" for label in labels)]
    involved = [name for name, is_confounded in zip(names, confounded) if is_confounded][::-1]
    cause = (
        "cannot be told apart, whatever the inputs do" if len(involved) > 1 else "acts as another initial state does"
    )
    unknowns = "parameters or disturbances" if nd else "parameters"
    raise InputError(
        f"The augmented model is not observable: {errors.listing(involved)} {cause}. Measure more, or estimate "
        f"fewer {unknowns}."
    )


def _connected_to_outputs(model: Equations, parameter_indices: Array) -> list[bool]:
    """Say for each parameter whether a chain of equations leads from it to an output (structural observability)."""
    x, z, _, p = model.arguments
    nx = x.numel()
    n = nx + z.numel()
    # The incidence matrix has rows for the state equations, the algebraic equations and the outputs. Its columns are
    # the states, the algebraic variables and the parameters.
    equations = column(function(*model.arguments) for function in (model.rhs, model.residual, model.output))
    variables = column([x, z, *(p[i] for i in parameter_indices.tolist())])
    incidence = ca.DM(ca.jacobian_sparsity(equations, variables), 1).full() > 0
    # A state is determined by its own equation, and an algebraic variable by any algebraic equation that contains it.
    is_algebraic = np.arange(n) >= nx
    determines = np.vstack((np.eye(nx, n, dtype=bool), incidence[nx:n, :n] & is_algebraic))

    # Search backwards from the variables that appear in the outputs.
    connected = incidence[n:].any(axis=0)
    while True:
        relevant_equations = determines[:, connected[:n]].any(axis=1)
        found = incidence[:n][relevant_equations].any(axis=0) & ~connected
        if not found.any():
            return connected[n:].tolist()
        connected |= found


def _confounded(sensitivities: Array, residuals: Array) -> Array:
    """Mark the disturbances and parameters that can change together without any effect on the outputs.

    The arguments are as `_trial_runs` yields them. An unknown that had no effect at all is undecided, and not marked.
    """
    norms = np.linalg.norm(sensitivities, axis=0)
    _, singular_values, directions = np.linalg.svd(residuals / np.where(norms > 0, norms, 1.0), full_matrices=False)
    null_space = directions[singular_values < _RANK_TOLERANCE]
    return (np.linalg.norm(null_space, axis=0) > _INVOLVED) & (norms > 0)


def _trial_runs(
    predictor: Predictor, bd: Array, cd: Array, parameters: EstimatedParameters
) -> Iterator[tuple[Array, Array]]:
    """Yield two matrices for each trial run that succeeds, with a column for each disturbance and parameter.

    The first has the sensitivities of the scaled outputs, with a row for each output at each step. The second has their
    residuals: the part that no change of the run's initial state, which is unknown too, could imitate.
    """
    random = np.random.default_rng(0)
    nx, nd = bd.shape
    # The parameters are moved off their first guesses. At a guess such as zero, one parameter could hide another.
    std = np.sqrt((parameters.initial_covariance + parameters.process_noise).diagonal())
    shift = np.where(parameters.initial != 0, 0.01 * np.abs(parameters.initial), 0.1 * std)
    sign = np.where(parameters.initial + shift > parameters.upper, -1, 1)
    values = parameters.initial + shift * (random.uniform(0.5, 1, len(shift)) * sign)
    # Outputs may duplicate each other, so there are enough steps for any one output to determine all the unknowns.
    steps = 10 + 2 * (min(nx, _RESOLVABLE_MODES) + nd + len(values))

    for number, amplitude in enumerate(_AMPLITUDES):
        run = _TrialRun(predictor, parameters.indices, values, random, amplitude)
        try:
            with np.errstate(all="ignore"):
                sensitivities = run.output_sensitivities(bd, cd, steps, all_time_scales=number % 2 == 0)
        except (NumericalError, np.linalg.LinAlgError):
            continue
        # Each output is scaled by its largest sensitivity to the initial state, or to anything if that is zero.
        to_state = np.abs(sensitivities[..., :nx]).max(axis=(0, 2))
        to_any = np.abs(sensitivities).max(axis=(0, 2))
        output_scales = np.where(to_state > 0, to_state, np.where(to_any > 0, to_any, 1.0))
        stacked = (sensitivities / output_scales[:, None]).reshape(-1, sensitivities.shape[2])
        to_initial_state, to_unknowns = np.split(stacked, [nx], axis=1)

        normalised = to_initial_state / np.maximum(np.linalg.norm(to_initial_state, axis=0), 1e-300)
        basis, singular_values, _ = np.linalg.svd(normalised, full_matrices=False)
        basis = basis[:, singular_values > _NO_EFFECT]
        # With as many columns as steps, a dependency could be due to the shortness of the run.
        if basis.shape[1] + to_unknowns.shape[1] < steps:
            yield to_unknowns, to_unknowns - basis @ (basis.T @ to_unknowns)


class _TrialRun:
    """A simulation by implicit Euler from a random state, with new random inputs and signals at every step.

    The estimated parameters, at the ``indices`` of p, have the given ``values``. The random values are at most
    ``amplitude`` scales from the model's initial ones.
    """

    def __init__(
        self, predictor: Predictor, indices: Array, values: Array, random: np.random.Generator, amplitude: float
    ) -> None:
        self._model = predictor.model
        self._evaluator = predictor.evaluator
        self._period = predictor.period
        self._indices = indices
        self._values = values
        self._random = random
        self._amplitude = amplitude

    def output_sensitivities(self, bd: Array, cd: Array, steps: int, all_time_scales: bool) -> Array:
        """Return the outputs' derivatives with respect to (scaled initial state, d, parameters) after each step.

        The shape is (steps, outputs, unknowns). The derivatives are exact for the steps that were taken, so effects
        that cancel in the model cancel here to round-off. Raises `NumericalError` if the run fails.
        """
        model = self._model
        states = model.states
        nx = len(states)
        identity = np.eye(nx)
        signals = len(model.signals)
        has_dead_time = [dead_time > 0 for _, dead_time in model.delays.values()]
        x = self._draw(states.initial, states.scale, states.lower, states.upper)
        z = model.algebraics.initial
        state_sensitivities = np.eye(nx, nx + bd.shape[1] + len(self._indices))
        results = []
        for length in self._step_lengths(x, z, steps, all_time_scales):
            u, p = self._draw_inputs()
            # A delayed value comes from another time, so it is drawn independently of its source.
            _, earlier_p = self._draw_inputs()
            p[signals:] = np.where(has_dead_time, earlier_p[signals:], p[signals:])

            x_before = x
            for _ in range(_NEWTON_ITERATIONS):
                z, rate, a, rate_by_parameters, c, output_by_parameters = self._linearise(x, z, u, p)
                change = np.linalg.solve(identity - length * a, (x_before + length * rate - x) / states.scale)
                if largest(change) < _NEWTON_TOLERANCE * (1 + largest(x / states.scale)):
                    break
                x = x + change * states.scale
            else:
                raise NumericalError("a step did not converge")

            # Differentiating the step gives (I − h A) S⁺ = S + h ∂f/∂(initial state, d, parameters).
            forcing = np.hstack((np.zeros((nx, nx)), bd / self._period, rate_by_parameters)) / states.scale[:, None]
            state_sensitivities = np.linalg.solve(identity - length * a, state_sensitivities + length * forcing)
            if largest(state_sensitivities[:, :nx]) > _DIVERGED:
                raise NumericalError("the run has diverged")
            direct = np.hstack((np.zeros(c.shape), cd, output_by_parameters))
            results.append((c * states.scale) @ state_sensitivities + direct)
        return np.array(results)

    def _step_lengths(self, x: Array, z: Array, steps: int, all_time_scales: bool) -> Array:
        """Return steps of one control period, or steps that grow from the shortest time constant to the longest."""
        _, _, a, *_ = self._linearise(x, z, *self._draw_inputs())
        eigenvalues = np.linalg.eigvals(a) * self._period
        if all_time_scales:
            # The rates are per control period, which is itself included. An integrator has no time constant.
            rates = np.abs(eigenvalues)
            rates = np.append(rates[rates > 1e-9 * largest(eigenvalues)], 1.0).clip(1e-6, 1e6)
            lengths = np.geomspace(0.3 / rates.max(), 5 / rates.min(), steps)
        else:
            lengths = np.ones(steps)
        # An unstable mode may grow by about e⁴ over the run, so that it does not swamp the others.
        growth_rate = max(eigenvalues.real.max(), 1e-300)
        return self._period * np.minimum(lengths, 4 / steps / growth_rate)

    def _draw(
        self, centre: Array, scale: Array, lower: Array | float = -np.inf, upper: Array | float = np.inf
    ) -> Array:
        """Draw a uniform random vector around ``centre``, within the bounds."""
        # The model may be undefined for a negative value, so a positive entry stays above a quarter of its centre,
        # and one at zero does not become negative.
        lower = np.where(centre >= 0, np.maximum(lower, centre / 4), lower)
        radius = self._amplitude * scale
        high = np.minimum(centre + radius, upper)
        low = np.maximum(centre - radius, lower)
        # Even a variable whose bounds are equal varies a little.
        return self._random.uniform(np.minimum(low, high - 1e-3 * self._amplitude * scale), high)

    def _draw_inputs(self) -> tuple[Array, Array]:
        """Draw the inputs u and the signals in p. The delayed values in p equal their sources."""
        model = self._model
        u = self._draw(model.inputs.initial, model.inputs.scale, model.inputs.lower, model.inputs.upper)
        signals = model.nominal[: len(model.signals)]
        p = model.settled(u, self._draw(signals, np.where(signals != 0, np.abs(signals), 1.0)))
        p[self._indices] = self._values
        return u, p

    def _linearise(self, x: Array, z: Array, u: Array, p: Array) -> tuple[Array, ...]:
        """Return z, the rate f = dx/dt, ∂f/∂x for the scaled states, ∂f/∂parameters, ∂y/∂x and ∂y/∂parameters.

        The rate of a discrete-time model is its change in one step, divided by its period.
        """
        model = self._model
        z = self._evaluator.algebraics(x, z, u, p)
        rate = self._evaluator.rhs(x, z, u, p)
        a, rate_by_parameters, c, output_by_parameters = self._evaluator.linearise_in(self._indices, x, z, u, p)
        if model.period is not None:
            rate = (rate - x) / model.period
            a = (a - np.eye(len(x))) / model.period
            rate_by_parameters = rate_by_parameters / model.period
        if not np.isfinite(rate.sum() + a.sum() + rate_by_parameters.sum() + c.sum() + output_by_parameters.sum()):
            raise NumericalError("the model is not defined there")
        scale = model.states.scale
        return z, rate, a * scale / scale[:, None], rate_by_parameters, c, output_by_parameters
