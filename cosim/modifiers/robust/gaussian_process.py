"""Gaussian-process (GP) regression of one output's mismatch between plant and model.

The mismatch is divided by the output's scale, and modelled as the sum of independent GPs:

- The steady-state mismatch, which is what we want to know. It is a constant, plus a smooth function of the scaled
  inputs with a squared-exponential kernel, plus a multiple of the model's own output.
- Nuisance terms, which keep other effects from being taken for a steady-state gradient: transients, drift, passing
  disturbances, past changes of the plant, and measurement noise.

The `Hyperparameters` of these terms lie on a small grid with a prior. `MarginalLikelihood` scores them against the data
and searches the grid. `MismatchPosterior` averages the GPs of the most probable ones (Bayesian model averaging), and
predicts the steady-state mismatch of the plant as it is now. The algebra is that of Algorithm 2.1 in Rasmussen and
Williams, Gaussian Processes for Machine Learning: K = L Lᵀ is the covariance matrix of the training targets t.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs
from scipy.spatial.distance import cdist

from ...base.arrays import Array
from .training_data import NOMINAL_FILTER, SLOW_FILTER, SLOWEST_FILTER, TrainingData


class Hyperparameters(NamedTuple):
    """The hyperparameters of one GP. Standard deviations are in units of the output's scale.

    Attributes
    ----------
    amplitude, length_scale
        The standard deviation of the squared-exponential kernel, and its length scale in scaled inputs.
    transient
        The standard deviation of the mismatch's linear response to a recent change of the scaled inputs. It is large if
        the plant's dynamics differ from the model's.
    transient_noise
        The same for the part of that response which the filters cannot describe, and which is treated as white noise.
    input_filter
        The index of the filter, among `TIME_CONSTANTS`, whose output is the input of the steady-state kernel.
    drift
        The standard deviation of a random walk over one settling time.
    disturbance
        The standard deviation of stationary disturbances, whose correlation time is one settling time.
    """

    amplitude: float = 1.0
    length_scale: float = 0.6
    transient: float = 0.3
    transient_noise: float = 0.2
    input_filter: int = NOMINAL_FILTER
    drift: float = 0.0
    disturbance: float = 0.0

    @property
    def model_factor_variance(self) -> float:
        """The prior variance of the factor c in the term c · y_model. With c = −1, the model's whole shape is wrong."""
        return min(2 * self.amplitude, 0.7) ** 2


# The grid: the values of each hyperparameter with their prior probabilities, in the order of the fields above.
_HYPERPRIOR: dict[str, dict[Any, float]] = {
    "amplitude": {0.02: 0.02, 0.1: 0.05, 0.3: 0.2, 1.0: 0.45, 2.5: 0.25, 8.0: 0.03},
    "length_scale": {0.35: 0.05, 0.6: 0.55, 1.0: 0.4},
    "transient": {0.05: 0.2, 0.3: 0.4, 1.5: 0.4},
    "transient_noise": {0.02: 0.2, 0.07: 0.3, 0.2: 0.4, 0.6: 0.1},
    "input_filter": {NOMINAL_FILTER: 0.75, SLOW_FILTER: 0.17, SLOWEST_FILTER: 0.08},
    "drift": {0.0: 0.6, 0.003: 0.2, 0.012: 0.15, 0.05: 0.05},
    "disturbance": {0.0: 0.8, 0.02: 0.13, 0.1: 0.07},
}

# The variance of the constant term. It is large, so that an offset need not be explained by the smooth term.
_CONSTANT_VARIANCE = 4.0
# A change of the plant shifts the mismatch by a constant of unit variance, and by a smooth function of this amplitude.
_CHANGE_AMPLITUDE = 0.3
# The variance of the factor on each delayed copy of the model's output, for a plant that responds later than the model.
_DELAYED_RESPONSE_VARIANCE = 0.5
# The variance of the slope of a linear trend in time, relative to that of the random walk.
_TREND_VARIANCE = 0.1
# A large steady-state mismatch comes with transients of at least this fraction of its amplitude.
_TRANSIENT_PER_AMPLITUDE = 0.2
# The fraction of a free response that is treated as white noise.
_FREE_RESPONSE_NOISE = 0.3
# The least noise variance, and the variance of the placeholder point of an output that was never measured.
_MIN_NOISE_VARIANCE = 1e-8
_UNMEASURED_VARIANCE = 1e6
# The relative jitter on the diagonal of K. It outweighs round-off, so that the Cholesky factorisation cannot fail.
_JITTER = 1e-11
# The probability that the mean mismatch says nothing about the amplitude, as when a sensor is biased.
_BIAS_PROBABILITY = 0.1
# The least standard deviation with which the mean mismatch is taken to be known.
_MIN_MEAN_STD = 0.03
# The posterior has at most so many GPs, each with more than this probability.
_MAX_COMPONENTS = 5
_MIN_COMPONENT_PROBABILITY = 0.002


class FittedProcess(NamedTuple):
    """One GP, conditioned on the training data.

    ``negative_log_posterior`` is that of the hyperparameters, up to a constant. ``cholesky`` is L, and ``whitened`` is
    L⁻¹ t: each target's error of prediction from those before it, in standard deviations.
    """

    negative_log_posterior: float
    hyperparameters: Hyperparameters
    cholesky: Array
    whitened: Array


class MarginalLikelihood:
    """The training data of one ``output``, prepared for fitting GPs with many different hyperparameters.

    ``noise`` is the standard deviation of one reading, and ``scale`` the output's scale.

    Attributes
    ----------
    has_readings
        Whether the output has been measured at all.
    data
        The points that have a reading of it.
    mismatch_origin, y_model_origin
        The values at the newest point. They are subtracted before scaling.
    y_model
        The model's output at each point, shifted and scaled in that way.
    """

    def __init__(self, data: TrainingData, output: int, noise: float, scale: float) -> None:
        self.has_readings = bool(data.counts[:, output].any())
        if self.has_readings:
            data = data.take(data.counts[:, output] > 0)
            noise_variance = (noise / scale) ** 2 / data.counts[:, output]
        else:
            # One point with a huge variance leaves the prior as it is, and spares the algebra an empty case.
            data = data.take(slice(1))
            noise_variance = np.full(1, _UNMEASURED_VARIANCE)
        self.data = data
        free_response_variance = (_FREE_RESPONSE_NOISE * data.free_response[:, SLOW_FILTER]) ** 2
        self._noise_variance = noise_variance + free_response_variance + _MIN_NOISE_VARIANCE

        mismatch = data.mismatch[:, output]
        self.mismatch_origin = mismatch[-1]
        self._targets = (mismatch - self.mismatch_origin) / scale
        self._mean_mismatch = np.average(mismatch, weights=1 / self._noise_variance) / scale
        self._mean_mismatch_variance = 1 / (1 / self._noise_variance).sum() + _MIN_MEAN_STD**2

        unfiltered = data.y_model[:, 0, output]
        self.y_model_origin = unfiltered[-1]
        self.y_model = (unfiltered - self.y_model_origin) / scale
        self._model_kernel = np.outer(self.y_model, self.y_model)
        delayed = (data.y_model[:, 1:, output] - unfiltered[:, None]) / scale
        self._delayed_response_kernel = _DELAYED_RESPONSE_VARIANCE * delayed @ delayed.T

        # Drift and changes of the plant are counted backwards from the newest point. They vanish there, so the
        # steady-state term describes the plant as it is now.
        age = data.time.max() - data.time
        changes_since = data.regime.max() - data.regime
        self._drift_kernel = np.minimum.outer(age, age) + _TREND_VARIANCE * np.outer(age, age)
        self._change_kernel = np.minimum.outer(changes_since, changes_since)
        self._disturbance_kernel = np.exp(-np.abs(age[:, None] - age))
        self._cache: dict[tuple[int, float], tuple[Array, ...]] = {}

    def _kernel_matrices(self, input_filter: int, length_scale: float) -> tuple[Array, ...]:
        """Return the four parts of K that depend on these two hyperparameters alone.

        They are the unit kernels of the smooth steady-state term, of transients and of drift, and then the sum of the
        terms that have fixed variances.
        """
        key = (input_filter, length_scale)
        if key not in self._cache:
            u = self.data.u[:, input_filter]
            smooth = _squared_exponential(u, u, length_scale)
            # The filters agree at a steady state, so their differences measure how the input has moved recently.
            # Those up to one slower than the chosen filter are the regressors of a linear kernel.
            relevant = slice(input_filter + 2)
            movement = (self.data.u[:, relevant] - u[:, None]).reshape(len(u), -1)
            free_response = self.data.free_response[:, relevant]
            # The factor 1 + smooth lets a term have a part that is the same at all inputs, and a part that varies.
            transient = (1 + smooth) * (movement @ movement.T)
            drift = (1 + smooth) * self._drift_kernel
            changes = self._change_kernel * (1 + _CHANGE_AMPLITUDE**2 * smooth)
            fixed = free_response @ free_response.T + self._delayed_response_kernel + changes
            self._cache[key] = (smooth, transient, drift, fixed)
        return self._cache[key]

    def _prior(self, hyperparameters: Hyperparameters) -> float:
        """Return the hyperprior, times the likelihood of the mean mismatch.

        The constant term hides the mean from the GP, but the mean is evidence too: a good model shows little offset,
        and a mismatch tends to vary by about as much as its size. So the mean is taken to be normal with the amplitude
        as its standard deviation, or, with a small probability, to be a bias that is unrelated to the amplitude.
        """
        hyperprior = math.prod(_HYPERPRIOR[name][value] for name, value in zip(_HYPERPRIOR, hyperparameters))
        variance_without_bias = hyperparameters.amplitude**2 + self._mean_mismatch_variance
        variance_with_bias = 1 + self._mean_mismatch**2
        variances = np.array([variance_without_bias, variance_with_bias])
        densities = np.exp(-0.5 * self._mean_mismatch**2 / variances) / np.sqrt(variances)
        return hyperprior * (densities @ (1 - _BIAS_PROBABILITY, _BIAS_PROBABILITY))

    def fit(self, hyperparameters: Hyperparameters) -> FittedProcess:
        """Factorise K, and score the hyperparameters by ½ tᵀ K⁻¹ t + ½ log det K − log prior."""
        smooth, transient, drift, fixed = self._kernel_matrices(
            hyperparameters.input_filter, hyperparameters.length_scale
        )
        transient_variance = (_TRANSIENT_PER_AMPLITUDE * hyperparameters.amplitude) ** 2 + hyperparameters.transient**2
        covariance = _steady_state_kernel(hyperparameters, smooth, self._model_kernel)
        covariance += transient_variance * transient
        covariance += hyperparameters.drift**2 * drift
        covariance += fixed
        covariance += hyperparameters.disturbance**2 * self._disturbance_kernel
        # The factor 1 + smooth is 2 on the diagonal, so halving leaves the squared movement of the inputs.
        transient_noise = hyperparameters.transient_noise**2 * transient.diagonal() / 2
        diagonal = slice(None, None, len(covariance) + 1)
        covariance.flat[diagonal] += self._noise_variance + transient_noise + _JITTER * covariance.diagonal()

        # The transpose of the symmetric K is in Fortran order, which LAPACK factorises without a copy.
        cholesky = dpotrf(covariance.T, lower=True, overwrite_a=True)[0]
        whitened = dtrtrs(cholesky, self._targets, lower=True)[0]
        score = whitened @ whitened / 2 + np.log(cholesky.diagonal()).sum() - np.log(self._prior(hyperparameters))
        return FittedProcess(score, hyperparameters, cholesky, whitened)

    def search(self, start: Hyperparameters) -> list[FittedProcess]:
        """Climb to a local maximum of the posterior on the grid. Return every GP that was tried, most probable first.

        The climb begins at the best of ``start``, the defaults, and the defaults for a very slow plant.
        """
        fits: dict[Hyperparameters, FittedProcess] = {}
        candidates = [start, Hyperparameters(), Hyperparameters(input_filter=SLOWEST_FILTER)]
        best = None
        while True:
            for candidate in candidates:
                if candidate not in fits:
                    fits[candidate] = self.fit(candidate)
            ranking = sorted(fits.values(), key=lambda fit: fit.negative_log_posterior)
            if ranking[0].hyperparameters == best:
                return ranking
            best = ranking[0].hyperparameters
            candidates = _neighbours(best)


class MismatchPosterior:
    """The posterior of one output's steady-state mismatch: a mixture of GPs, weighted by their probabilities.

    The arguments are those of `MarginalLikelihood`, and the hyperparameters from which to ``start`` the search. The
    attribute ``hyperparameters`` has the most probable ones. `mean` and `covariance` take scaled inputs ``u``, one
    point to a row, and the model's steady output ``y_model`` at each. Their results are in the output's own unit.
    """

    def __init__(
        self, data: TrainingData, output: int, noise: float, scale: float, start: Hyperparameters | None = None
    ) -> None:
        self.noise = noise
        self.scale = scale
        self._output = output
        self._training = MarginalLikelihood(data, output, noise, scale)
        fits = self._training.search(start or Hyperparameters())
        self.hyperparameters = fits[0].hyperparameters
        self._components, self._probabilities = _mixture(fits)

        # The mean of each GP is k(u)ᵀ α, with α = K⁻¹ t. The optimiser evaluates the mixture's mean often, so the
        # coefficients of the kernel's three terms are summed over the components here.
        self._constant = self._training.mismatch_origin
        self._model_factor = 0.0
        self._smooth_weights: dict[tuple[int, float], Array] = {}
        for (_, hyperparameters, cholesky, whitened), probability in zip(self._components, self._probabilities):
            alpha = scale * probability * dtrtrs(cholesky, whitened, lower=True, trans=1)[0]
            self._constant += _CONSTANT_VARIANCE * alpha.sum()
            self._model_factor += hyperparameters.model_factor_variance * (self._training.y_model @ alpha) / scale
            key = (hyperparameters.input_filter, hyperparameters.length_scale)
            self._smooth_weights[key] = self._smooth_weights.get(key, 0.0) + hyperparameters.amplitude**2 * alpha

    def mean(self, u: Array, y_model: Array) -> Array:
        """Return the posterior mean of the mismatch at each point."""
        training_u = self._training.data.u
        smooth = sum(
            _squared_exponential(u, training_u[:, input_filter], length_scale) @ weights
            for (input_filter, length_scale), weights in self._smooth_weights.items()
        )
        return self._constant + self._model_factor * (y_model - self._training.y_model_origin) + smooth

    def covariance(self, u: Array, y_model: Array) -> Array:
        """Return the covariance among the points: the mean of the GPs' covariances plus that of their means."""
        training = self._training
        n = len(u)
        # Each kernel matrix has a row for each point, and columns for the points followed by the training points.
        scaled_y_model = (y_model - training.y_model_origin) / self.scale
        model_kernel = np.outer(scaled_y_model, np.append(scaled_y_model, training.y_model))
        smooth_kernels = {}
        for input_filter, length_scale in self._smooth_weights:
            columns = np.vstack((u, training.data.u[:, input_filter]))
            smooth_kernels[input_filter, length_scale] = _squared_exponential(u, columns, length_scale)

        within = np.zeros((n, n))
        means = []
        for (_, hyperparameters, cholesky, whitened), probability in zip(self._components, self._probabilities):
            smooth = smooth_kernels[hyperparameters.input_filter, hyperparameters.length_scale]
            prior = _steady_state_kernel(hyperparameters, smooth, model_kernel)
            explained = dtrtrs(cholesky, prior[:, n:].T, lower=True)[0]
            within += probability * (prior[:, :n] - explained.T @ explained)
            means.append(whitened @ explained)
        deviations = np.array(means) - self._probabilities @ means
        between = (deviations.T * self._probabilities) @ deviations
        return self.scale**2 * (within + between)

    def change_statistic(self, new: TrainingData) -> float:
        """Return by how many standard deviations the ``new`` points together miss their prediction, beyond chance.

        The prediction uses permissive hyperparameters, so that a mismatch that is merely larger or rougher than the
        data had shown so far is not taken for a change of the plant.
        """
        if not self._training.has_readings:
            return 0.0
        old = self._training.data
        permissive = self.hyperparameters._replace(
            amplitude=max(self.hyperparameters.amplitude, 1.0),
            length_scale=min(_HYPERPRIOR["length_scale"]),
            transient=max(_HYPERPRIOR["transient"]),
            transient_noise=max(_HYPERPRIOR["transient_noise"]),
        )
        fit = MarginalLikelihood(old.join(new), self._output, self.noise, self.scale).fit(permissive)
        errors = fit.whitened[len(old.u) :]
        # Without a change, the sum of n squared errors is χ², with the mean n and the standard deviation √(2n).
        excess = errors @ errors - errors.size - 3 * np.sqrt(2 * errors.size)
        return float(np.sqrt(max(excess, 0.0)))


def _neighbours(centre: Hyperparameters) -> list[Hyperparameters]:
    """List the grid points that differ in one hyperparameter: by one step, or by any number for the amplitude."""
    neighbours = []
    for name, present in zip(_HYPERPRIOR, centre):
        values = list(_HYPERPRIOR[name])
        if name != "amplitude":
            index = values.index(present)
            values = values[max(index - 1, 0) : index + 2]
        neighbours += [centre._replace(**{name: value}) for value in values]
    return neighbours


def _mixture(fits: list[FittedProcess]) -> tuple[list[FittedProcess], Array]:
    """Choose the mixture's components and their probabilities, from GPs that are sorted with the most probable first.

    The best GP of each amplitude stands for all of that amplitude. Taking just the best few GPs could leave out an
    improbable large amplitude, which may account for most of the variance.
    """
    scores = np.array([fit.negative_log_posterior for fit in fits])
    odds = np.exp(scores[0] - scores)
    best: dict[float, FittedProcess] = {}
    totals: dict[float, float] = {}
    for fit, probability in zip(fits, odds / odds.sum()):
        amplitude = fit.hyperparameters.amplitude
        best.setdefault(amplitude, fit)
        totals[amplitude] = totals.get(amplitude, 0.0) + probability
    amplitudes = [amplitude for amplitude in best if totals[amplitude] > _MIN_COMPONENT_PROBABILITY][:_MAX_COMPONENTS]
    probabilities = np.array([totals[amplitude] for amplitude in amplitudes])
    return [best[amplitude] for amplitude in amplitudes], probabilities / probabilities.sum()


def _squared_exponential(a: Array, b: Array, length_scale: float) -> Array:
    """Return exp(−‖aᵢ − bⱼ‖² / (2 length_scale²)) for all rows of ``a`` and ``b``."""
    return np.exp(cdist(a, b, "sqeuclidean") * (-0.5 / length_scale**2))


def _steady_state_kernel(hyperparameters: Hyperparameters, smooth: Array, model_kernel: Array) -> Array:
    """Return the prior covariance of the steady-state mismatch, from the unit kernels of its two varying terms."""
    return (
        _CONSTANT_VARIANCE
        + hyperparameters.amplitude**2 * smooth
        + hyperparameters.model_factor_variance * model_kernel
    )
