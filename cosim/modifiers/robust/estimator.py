"""`RobustModifiers`, which runs the steps that the package's docstring lists.

`RobustModifiers._learn` updates the Gaussian processes from the new samples. `RobustModifiers.update` then chooses the
input to steer to, or switches the modifiers off.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...base import errors
from ...base.arrays import Array
from ...base.errors import NumericalError
from ...modeling.equations import Equations
from ..modifier import ModifierContext, ModifierEstimator, Modifiers, Samples, input_ranges
from .excitation import best_experiment
from .gaussian_process import Hyperparameters, MismatchPosterior
from .steering import modifiers_for_goal
from .surrogate import MIN_SAVING, ScaledSteadyModel, SurrogateProblem, penalty_weights
from .training_data import NOMINAL_FILTER, TIME_CONSTANTS, FilterBank, TrainingData, estimate_noise
from .watchdog import CostWatchdog, PeriodMean

_PLANT_CHANGED = "the plant has changed"
_NO_MEASUREMENT = "no measurement"

# Limits on the training data, which bound the time that an update takes.
_MAX_POINTS = 100
_MAX_REGIMES = 6

# The noise is estimated from so many recent samples, and replaces the stated noise if it is this many times larger.
_NOISE_WINDOW = 100
_NOISE_UNDERSTATED = 1.5

# New samples that miss their prediction by this many standard deviations mean that the plant has changed.
_CHANGE_THRESHOLD = 5.0
# A change sets off a transient. These sizes are added to the free responses of the filter bank, which affects all later
# samples, and to those of the samples in which the change was detected.
_TRANSIENT_AFTER_CHANGE = 0.03
_TRANSIENT_DURING_CHANGE = 0.1

# Once exploration has ended, modifiers are used only if they are predicted to save this many standard deviations.
_SIGNIFICANT_SAVING = 0.6

# For ``excitation=1``: the number of update periods in which an experiment must pay for itself while exploring, and the
# most that it may cost, as a multiple of the expected improvement.
_PAYBACK_PERIODS = 1000.0
_EXPERIMENT_BUDGET = 8.0
# What is learned early pays for longest. So exploration lasts for this many settling times, and one more for each
# input. The payback time then falls steeply, to this fraction.
_EXPLORATION_LENGTH = 5
_FINAL_EXPLORATION = 0.012


class _RobustMemory(NamedTuple):
    """What `RobustModifiers` carries from one update to the next.

    Attributes
    ----------
    filters
        The state of the filters that turn samples into training points.
    output_scales
        How much each of the model's outputs varies over the inputs' ranges.
    penalties
        The cost of violating each constraint by its scale.
    recent_mismatch
        The latest samples of y − y_model, one to a row, from which the noise is estimated.
    baseline
        An estimate of the scaled input at which the controller would settle without modifiers.
    data, posteriors
        The training points, and the posterior of each output's mismatch.
    regime
        The number of changes of the plant that have been detected.
    updates
        The number of updates so far. A change of the plant may set it back, so that exploration resumes.
    """

    filters: FilterBank
    output_scales: Array
    penalties: Array
    recent_mismatch: Array
    baseline: Array | None = None
    data: TrainingData | None = None
    posteriors: tuple[MismatchPosterior, ...] = ()
    watchdog: CostWatchdog = CostWatchdog()
    regime: int = 0
    updates: int = 0


@dataclass(frozen=True, eq=False, kw_only=True)
class RobustModifiers(ModifierEstimator):
    """Estimates Λ from noisy measurements by Gaussian-process regression, and excites the plant only where that pays.

    It never takes the inputs from the controller. It acts through Λ and a term in the cost, so feedback and constraints
    stay in force. Where it predicts no saving, or measures a loss, it switches both off. It measures distances as
    fractions of each input's range, so give the inputs bounds.

    Parameters
    ----------
    every : int
        The number of samples between updates, M.
    noise : float or dict of str to float
        The standard deviation of the measurement noise, for all outputs or by name. If the samples show over 1.5
        times as much, the noise that is estimated from them is used.
    settling : int, optional
        The number of samples that the plant takes to settle, which is also the sample of the first update. By default,
        ``every``.
    trust : float, default 0.3
        The radius of the trust region: the largest move of each target input in one update, as a fraction of its range.
    excitation : float, default 0.5
        Scales what an experiment may cost, and how long it may take to pay for itself. Zero turns experiments off.

    Raises
    ------
    InputError
        If a setting is out of range. ``noise`` is checked when the controller is built.

    Examples
    --------
    The model puts the best feed at 1, and the plant has it at 1.5.

    >>> def tank(best):
    ...     inputs = {"feed": cosim.Var(1.0, min=0, max=3)}
    ...     return cosim.Model(states={"y": 1.0}, inputs=inputs, ode=lambda v: {"y": 1 - (v.feed - best) ** 2 - v.y})
    >>> controller = cosim.MPC(
    ...     tank(1.0), lambda v: -v.y, period=1, horizon=5, terminal="target", solver="sqp",
    ...     estimator=cosim.OutputDisturbance(), modifiers=cosim.RobustModifiers(every=6, noise=0.002),
    ... )
    >>> run = cosim.simulate(tank(1.5), controller, until=72, noise=0.002, progress=False)
    >>> round(run.u[-1].item(), 1)
    1.5
    """

    every: int
    noise: Mapping[str, Any] | float
    settling: int | None = None
    trust: float = 0.3
    excitation: float = 0.5
    modifies_cost = True

    def __post_init__(self) -> None:
        errors.count("every", self.every)
        errors.count("settling", self.first)
        errors.positive("trust", self.trust)
        errors.non_negative("excitation", self.excitation)

    @property
    def first(self) -> int:
        """The sample of the first update, which is one settling time after the start."""
        return self.every if self.settling is None else self.settling

    @property
    def _updates_per_settling_time(self) -> int:
        return math.ceil(self.first / self.every)

    def _exploration_updates(self, inputs: int) -> int:
        """Return the number of updates for which exploration lasts, for a model with so many inputs."""
        return (_EXPLORATION_LENGTH + inputs) * self._updates_per_settling_time

    def check(self, model: Equations) -> None:
        self._stated_noise(model)

    def _stated_noise(self, model: Equations) -> Array:
        return model.outputs.vector("noise", self.noise, 0.0, errors.non_negative)

    def init(self, context: ModifierContext) -> Modifiers:
        # The disturbance estimate already holds the mismatch at past inputs, and Λ must add only what has changed
        # since. So the anchor lags behind the input by as much as the plant and the observer together do.
        plant_lag = TIME_CONSTANTS[NOMINAL_FILTER] * self.first
        return super().init(context)._replace(anchor_lag=plant_lag + context.observer_lag)

    def can_update(self, samples: Samples) -> bool:
        return len(samples.u) > 0

    def update(self, context: ModifierContext, state: Modifiers, samples: Samples) -> Modifiers:
        memory, note = self._learn(context, state.memory or _initial_memory(context, samples), samples)
        if note == _NO_MEASUREMENT:
            return state.skipped(note)._replace(memory=memory)

        model = ScaledSteadyModel(context, samples, memory.penalties)
        surrogate = SurrogateProblem(model, memory.posteriors)
        current = np.clip(memory.filters.u[NOMINAL_FILTER], model.lower, model.upper)
        if model.steady_state(current) is None:
            return _switched_off(state._replace(memory=memory), "the model has no steady state")
        assert memory.data is not None
        if _needs_unmeasured_output(surrogate, memory.data, current):
            # A run warns if most updates have this note.
            note = note or "no complete measurement"

        region = model.trust_region(current, self.trust)
        baseline = surrogate.optimum_without_modifiers(current if memory.baseline is None else memory.baseline)
        optimum = surrogate.optimum(current, region)

        watchdog = memory.watchdog
        if note == _PLANT_CHANGED:
            watchdog = watchdog.after_plant_change(surrogate)
        elif (memory.updates - 1) % self._updates_per_settling_time == 0:
            # The measured cost is judged only once in a settling time, since it means little before the plant settles.
            period = PeriodMean.of(samples.u / model.ranges, samples.y - samples.y_model)
            modified = state.cost_modifier is not None
            multipliers = surrogate.kkt_conditions(optimum).multipliers
            watchdog = watchdog.after_period(period, modified, model, multipliers, surrogate.noise)
        # Each update makes one step of a fixed-point iteration for the baseline, and averaging damps that iteration.
        damped_baseline = baseline if memory.baseline is None else (baseline + memory.baseline) / 2
        state = state._replace(memory=memory._replace(baseline=damped_baseline, watchdog=watchdog))
        if watchdog.suspension:
            return _switched_off(state, "the measured cost was higher than without modifiers")

        # This weight stays near 1 while exploration lasts, and then falls steeply.
        progress = memory.updates / self._exploration_updates(len(current))
        exploration = max(1 / (1 + progress**6), _FINAL_EXPLORATION)
        goal = optimum
        if self.excitation:
            payback = self.excitation * _PAYBACK_PERIODS * exploration
            budget = self.excitation * _EXPERIMENT_BUDGET
            goal = best_experiment(surrogate, optimum, current, region, self.every, payback, budget)
        if (goal != optimum).any():
            note = note or "exciting"
        else:
            saving, saving_std = surrogate.saving(baseline, optimum)
            if saving <= _SIGNIFICANT_SAVING * (1 - exploration) * saving_std + MIN_SAVING * model.cost_scale:
                return _switched_off(state, note or "no significant gain")
        gradient, matrix, cost_modifier = modifiers_for_goal(surrogate, goal, self.trust)
        return state._replace(matrix=matrix, raw=gradient, accepted=True, note=note, cost_modifier=cost_modifier)

    def _learn(self, context: ModifierContext, memory: _RobustMemory, samples: Samples) -> tuple[_RobustMemory, str]:
        """Add the samples to the training data and refit the posteriors.

        Returns the new memory, and a note if there was no measurement or the plant has changed.
        """
        model = context.model
        inputs = samples.u / input_ranges(model)
        new, filters = memory.filters.process(inputs, samples.y, samples.y_model, self.first, memory.regime)
        recent_mismatch = np.vstack((memory.recent_mismatch, samples.y - samples.y_model))[-_NOISE_WINDOW:]
        memory = memory._replace(filters=filters, recent_mismatch=recent_mismatch)
        if not new.counts.any():
            return memory, _NO_MEASUREMENT

        stated_noise = self._stated_noise(model)
        estimated_noise = estimate_noise(recent_mismatch)
        noise = np.where(estimated_noise > _NOISE_UNDERSTATED * stated_noise, estimated_noise, stated_noise)

        note = ""
        if any(posterior.change_statistic(new) > _CHANGE_THRESHOLD for posterior in memory.posteriors):
            note = _PLANT_CHANGED
            memory, new = self._begin_regime(memory, new)
        data = new if memory.data is None else memory.data.join(new)
        data = data.take(data.regime > memory.regime - _MAX_REGIMES).merged(_MAX_POINTS)
        starts = [posterior.hyperparameters for posterior in memory.posteriors] or [Hyperparameters()] * len(noise)
        posteriors = tuple(
            MismatchPosterior(data, output, noise[output], memory.output_scales[output], start)
            for output, start in enumerate(starts)
        )
        return memory._replace(data=data, posteriors=posteriors, updates=memory.updates + 1), note

    def _begin_regime(self, memory: _RobustMemory, new: TrainingData) -> tuple[_RobustMemory, TrainingData]:
        """Return the memory and the ``new`` points, after these have shown that the plant has changed."""
        # Exploration resumes only if it ended long ago, so that a plant that keeps changing is not explored for ever.
        exploration_updates = self._exploration_updates(new.u.shape[-1])
        updates = exploration_updates if memory.updates > 2 * exploration_updates else memory.updates
        filters = memory.filters._replace(free_response=memory.filters.free_response + _TRANSIENT_AFTER_CHANGE)
        memory = memory._replace(filters=filters, regime=memory.regime + 1, updates=updates)
        # The change may have come at any time since the last update, so only the last third of the points is kept.
        new = new._replace(regime=new.regime + 1, free_response=new.free_response + _TRANSIENT_DURING_CHANGE)
        return memory, new.take(slice(2 * len(new.u) // 3, None))


def _switched_off(state: Modifiers, note: str) -> Modifiers:
    """Return modifiers with which the controller behaves as if it had none."""
    return state.skipped(note)._replace(matrix=np.zeros(state.matrix.shape), cost_modifier=None)


def _needs_unmeasured_output(surrogate: SurrogateProblem, data: TrainingData, u: Array) -> bool:
    """Say whether the cost or a constraint depends, at ``u``, on an output of which the data have no reading."""
    unmeasured = ~data.counts.any(axis=0)
    if not unmeasured.any():
        return False
    _, output_jacobians = surrogate.evaluate(u[None])
    return bool(output_jacobians[0][:, unmeasured].any())


def _initial_memory(context: ModifierContext, samples: Samples) -> _RobustMemory:
    filters = FilterBank.start(samples.u[0] / input_ranges(context.model), samples.y_model[0])
    no_samples = samples.y[:0]
    return _RobustMemory(filters, _output_scales(context, samples), penalty_weights(context), no_samples)


def _output_scales(context: ModifierContext, samples: Samples) -> Array:
    """Estimate how much each of the model's steady outputs varies over the inputs' ranges.

    It is the larger of two measures: the spread when each input moves by half its range either way, and the change
    that the local gain predicts for a whole range.
    """
    model = context.model
    ranges = input_ranges(model)
    outputs = [samples.y_model[-1]]
    for step in np.vstack((np.diag(ranges), -np.diag(ranges))):
        u = np.clip(samples.u[-1] + step / 2, model.inputs.lower, model.inputs.upper)
        with contextlib.suppress(NumericalError):
            _, _, y = context.equilibrium.solve(u, samples.signals, samples.x_model)
            outputs.append(y)
    scales = np.maximum(np.ptp(outputs, axis=0), np.linalg.norm(context.model_gain(samples) * ranges, axis=1))
    return np.where(scales > 0, scales, model.outputs.scale)
