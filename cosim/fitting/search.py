"""A multi-start search for the best fit, which goes on until the residuals look like noise.

The starting trajectories are, in this order: a simulation with the user's guess, a trajectory through the measurements,
and simulations with up to six other guesses. `LocalFit` takes each of them to a local minimum.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.ndimage import median_filter

from ..base.arrays import Array
from ..base.errors import NumericalError
from .local import ApproximateMinimum, LocalFit, LocalMinimum
from .noise import autocorrelation, typical_size
from .problem import MeshTrajectory

_FAILURES = (NumericalError, np.linalg.LinAlgError)
# Two starts whose noise levels differ by less than this share have found the same minimum, or a symmetric one.
_SAME_LEVEL = 1e-3
# A difference of log-likelihoods that is within a solver's tolerance.
SAME_MISFIT = 0.01
# Fewer measurements than this cannot show whether the residuals follow a pattern.
ENOUGH_MEASUREMENTS = 20
# The factor by which the penalty on gaps between the steps rises from one round to the next.
_PENALTY_GROWTH = 50.0
_OTHER_GUESSES = 6
# A simulation has diverged once a state is this many times its usual size.
_DIVERGED = 1e12


class MultiStart:
    """One search, on the present mesh of ``local``."""

    def __init__(self, local: LocalFit) -> None:
        self._local = local
        self._unknowns = local.unknowns
        self._mesh = local.mesh
        self._measured_states = self._states_from_measurements()
        self._best: LocalMinimum | None = None
        self._lowest_level = np.inf
        self._failures: list[Exception] = []

    def best(self) -> LocalMinimum:
        """The best local minimum that the starts lead to. Raises `NumericalError` if they all fail."""
        unconverged = []
        for start in self._starts():
            try:
                approximate = self._local.approach(self._mesh, start())
            except _FAILURES as error:
                self._failures.append(error)
                continue
            found_twice = abs(approximate.noise_level / self._lowest_level - 1) <= _SAME_LEVEL
            if approximate.descent.converged:
                self._finish_if_better(approximate)
            else:
                # It is put off, since another start may reach the same minimum sooner.
                unconverged.append(approximate)
            if self._best is not None and self._is_good_enough(self._best, found_twice):
                break
        for approximate in sorted(unconverged, key=lambda item: item.noise_level):
            self._finish_if_better(approximate)
        if self._best is None:
            advice = "Give other guesses or bounds, for the parameters or, with initial=, for the initial states."
            raise NumericalError(f"The fit cannot start: {self._failures[0]}. {advice}")
        return self._best

    def _finish_if_better(self, approximate: ApproximateMinimum) -> None:
        if approximate.noise_level > (1 - _SAME_LEVEL) * self._lowest_level:
            return
        try:
            found = self._local.finish(approximate)
        except _FAILURES as error:
            self._failures.append(error)
            return
        self._lowest_level = approximate.noise_level
        if self._best is None or found.misfit < self._best.misfit - SAME_MISFIT:
            self._best = found

    def _is_good_enough(self, found: LocalMinimum, found_twice: bool) -> bool:
        """Whether the search can stop: the residuals are white noise, or a second start has done no better."""
        noise = self._local.noise
        residuals = found.residuals
        outputs = np.flatnonzero(noise.measured)
        relative_errors = np.nanmedian(np.abs(residuals[:, outputs]), axis=0) / noise.sizes[outputs]
        # A model that explains nothing can leave white residuals too, and many starts lead to such a model.
        explains_an_output = (relative_errors < 0.1).any()
        # Several series of half the length that one would need can show a pattern together.
        is_long = noise.counts.max() >= ENOUGH_MEASUREMENTS
        together = noise.counts[noise.counts >= ENOUGH_MEASUREMENTS / 2].sum()
        if not (found.descent.converged and explains_an_output and together >= ENOUGH_MEASUREMENTS):
            return False
        # Round-off is not tested.
        tested = outputs[relative_errors > 1e-6]
        if found_twice or not tested.size:
            return True
        counts = noise.counts[tested]
        correlations = np.array([autocorrelation(residuals[:, j]) for j in tested])
        if not is_long and _is_pattern(np.average(correlations, weights=counts), counts.sum()):
            return False
        return not any(map(_is_pattern, correlations, counts))

    def _starts(self) -> Iterator[Callable[[], MeshTrajectory]]:
        """A function for each starting trajectory, so that the caller can catch its failure and go on."""
        guess = self._unknowns.layout.initial
        yield partial(self.simulated, guess)
        yield partial(self._through_measurements, guess)
        if self._failures:
            # The model may not be defined at the first measurement.
            yield partial(self.simulated, guess, from_measurements=False)
        for theta in self._other_guesses():
            yield partial(self.simulated, theta)

    def _other_guesses(self) -> Iterator[Array]:
        """Parameters that are up to thirty times larger or smaller than the user's guess, and the same in every fit."""
        layout = self._unknowns.layout
        random = np.random.default_rng(0)
        instead_of_zero = np.where(layout.upper > 0, 10, -10) * self._local.parameter_floor
        guess = np.where(layout.initial != 0, layout.initial, instead_of_zero)
        # First all are ten times smaller, and then all ten times larger, as a guess often has the wrong unit of time.
        common_powers = [-1.0, 1.0]
        for _ in range(_OTHER_GUESSES):
            powers = common_powers.pop(0) if common_powers else random.uniform(-1.5, 1.5, len(guess))
            theta = guess * 10.0**powers
            # A value beyond a bound is replaced by a random one between that bound and the guess.
            share = random.uniform(0.1, 0.9, len(guess))
            clipped = np.clip(theta, layout.lower, layout.upper)
            yield np.where(clipped == theta, theta, clipped + share * (guess - clipped))

    def simulated(self, theta: Array, from_measurements: bool = True) -> MeshTrajectory:
        """A simulation of every experiment with the parameters ``theta``."""
        trajectory = self._local.simulator.simulate(self._mesh, theta, self._initial_states(theta, from_measurements))
        usual = np.fmax(np.abs(self._measured_states).max(axis=0), self._unknowns.model.states.scale)
        if (np.abs(trajectory.x) > _DIVERGED * usual).any():
            raise NumericalError("the model diverges")
        return trajectory

    def _through_measurements(self, theta: Array) -> MeshTrajectory:
        """Starts on the measurements, with gaps between the steps that a rising penalty then closes.

        As in multiple shooting, errors do not build up along the data, as they do when an oscillating or unstable
        model is simulated.
        """
        mesh = self._mesh
        unmeasured = np.isnan(self._measured_states)
        initial = self._initial_states(theta)
        # States that are not measured come from a simulation, unless it fails or strays. Then they stay constant.
        x = initial
        if unmeasured.any():
            with contextlib.suppress(NumericalError):
                simulated = self.simulated(theta).x
                if (np.abs(simulated - initial) < 100 * self._unknowns.model.states.scale).all():
                    x = simulated
        x = np.where(mesh.is_first[:, None], initial, np.where(unmeasured, x, self._measured_states))
        trajectory = self._local.simulator.with_algebraics(mesh, theta, x)
        # Gaps are weighted as process noise would be, whose variance grows with the length of the step.
        relative_length = mesh.duration / (mesh.duration.mean() or 1.0)
        weights = (mesh.duration > 0) / np.maximum(relative_length, 1e-3)
        # With a penalty of n², the trajectory follows the model over about n steps. The last one spans the whole mesh.
        rounds = np.ceil(2 * np.log(len(mesh)) / np.log(_PENALTY_GROWTH)) + 1
        for penalty in _PENALTY_GROWTH ** np.arange(rounds):
            trajectory = self._local.improve_with_gaps(trajectory, penalty * weights)
        return trajectory

    def _initial_states(self, theta: Array, from_measurements: bool = True) -> Array:
        """For each step, its experiment's initial state: the user's value, else the measured one, else the model's."""
        mesh = self._mesh
        x = mesh.start.value.copy()
        if from_measurements:
            measured = self._measured_states[mesh.is_first][mesh.experiment]
            x = np.where(mesh.start.known | mesh.start.guessed | np.isnan(measured), x, measured)
        in_x = self._unknowns.in_x
        x[:, list(in_x)] = theta[list(in_x.values())]
        return x

    def _states_from_measurements(self) -> Array:
        """For each step, the states that are measured directly, interpolated in time. The other states are NaN."""
        mesh = self._mesh
        model = self._unknowns.model
        x = np.full(mesh.start.value.shape, np.nan)
        state_of_output = model.measured[0]
        for output, state in state_of_output.items():
            x[:, state] = mesh.y[:, output]
            if not self._local.noise.robust:
                continue
            # A robust loss means that outliers are expected. A median filter keeps them out of the start.
            for i in range(len(mesh.experiments)):
                steps = (mesh.experiment == i) & np.isfinite(x[:, state])
                if steps.sum() > 10:
                    x[steps, state] = median_filter(x[steps, state], 5, mode="mirror")
        # Noise can take a measurement past a bound of the state, where the model may not be defined.
        states = model.states
        margin = np.minimum([typical_size(series) for series in x.T], states.upper - states.lower) / 1000
        return mesh.interpolated(mesh, np.clip(x, states.lower + margin, states.upper - margin))


def _is_pattern(correlation: float, count: int) -> bool:
    """Whether an autocorrelation is too large for white noise, where it has the standard deviation 1/√count."""
    return bool(correlation > max(0.2, 2 / np.sqrt(count)))
