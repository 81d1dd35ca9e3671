"""The training data of the Gaussian processes: samples of the mismatch y − y_model, and the inputs that caused them.

A sample taken during a transient belongs to past inputs rather than to the present one, and the plant's time constant
is known only roughly. So a `FilterBank` passes the input through several first-order low-pass filters, and each point
of `TrainingData` keeps the outputs of all of them. The regression later chooses the filter that explains the data best.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import pdist, squareform

from ...base.arrays import Array

# The filters' time constants, as fractions of the settling time that the user has stated. The first does not filter.
TIME_CONSTANTS = np.array([0.0, 0.05, 0.14, 0.35, 1.0])
# Indices into these: the plant's most likely time constant, the longest with which it still settles in the stated time,
# and one for a plant that is slower than stated.
NOMINAL_FILTER = 2
SLOW_FILTER = 3
SLOWEST_FILTER = 4

# The weights of the scaled inputs, the logarithm of the age and the regime in the distance between two points.
# The last is so large that points of different regimes are merged only when no others are left.
_INPUT_WEIGHT = 0.5
_AGE_WEIGHT = 0.04
_REGIME_WEIGHT = 1e3

# The median magnitude of the third difference of Gaussian white noise with unit variance. That difference has the
# variance 1 + 9 + 9 + 1, and the median magnitude of a standard normal variable is 0.6745.
_MEDIAN_THIRD_DIFFERENCE = 0.6745 * np.sqrt(20)
# The fewest differences from which the noise is estimated.
_MIN_DIFFERENCES = 5


class TrainingData(NamedTuple):
    """Training points, oldest first. Each is one sample, or the mean of several similar ones.

    Attributes
    ----------
    u : (points, filters, inputs)
        The scaled input after each filter.
    free_response : (points, filters)
        How much is left, under each time constant, of a transient that the inputs did not cause. It is 1 at the start
        of the run, decays, and is raised when the plant changes.
    time : (points,)
        The time, in settling times.
    y_model : (points, filters, outputs)
        The model's output after each filter.
    mismatch : (points, outputs)
        The mean of y − y_model, or zero where there is no reading.
    counts : (points, outputs)
        The number of readings in that mean.
    regime : (points,)
        The number of changes of the plant that had been detected by then.
    """

    u: Array
    free_response: Array
    time: Array
    y_model: Array
    mismatch: Array
    counts: Array
    regime: Array

    def take(self, rows: Array | slice) -> TrainingData:
        return TrainingData(*(values[rows] for values in self))

    def join(self, later: TrainingData) -> TrainingData:
        return TrainingData(*map(np.concatenate, zip(self, later)))

    def merged(self, max_points: int) -> TrainingData:
        """Reduce the data to ``max_points``, by repeatedly replacing the two nearest points with their weighted mean.

        Nearness is mostly that of the inputs. Averaging consecutive samples would be simpler, but feedback correlates
        an input with the noise just before it, so such means would show a false gradient.
        """
        data = TrainingData(*(values.astype(float) for values in self))
        size = len(data.time)
        log_age = np.log(2 + data.time.max() - data.time)
        features = np.column_stack(
            (
                _INPUT_WEIGHT * data.u.reshape(size, -1),
                data.free_response[:, SLOW_FILTER],
                _AGE_WEIGHT * log_age,
                _REGIME_WEIGHT * data.regime,
            )
        )
        distance = squareform(pdist(features))
        np.fill_diagonal(distance, np.inf)
        kept = np.ones(size, bool)
        for _ in range(size - max_points):
            # The mean takes the place of the newer point. The tiny terms allow for points without any reading.
            older, newer = sorted(divmod(int(distance.argmin()), size))
            pair = [newer, older]
            counts = data.counts[pair]
            older_share = (data.counts[older].sum() + 1e-9) / (counts.sum() + 2e-9)
            for values in (data.u, data.free_response, data.time, data.y_model, features):
                values[newer] += older_share * (values[older] - values[newer])
            data.mismatch[newer] = (counts * data.mismatch[pair]).sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
            data.counts[newer] = counts.sum(axis=0)
            kept[older] = False

            to_mean = np.where(kept, np.linalg.norm(features - features[newer], axis=1), np.inf)
            to_mean[newer] = np.inf
            distance[newer] = distance[:, newer] = to_mean
            distance[older] = distance[:, older] = np.inf
        return data.take(kept)


class FilterBank(NamedTuple):
    """The state of the low-pass filters at one sample. The fields mean what they do for one point of `TrainingData`."""

    u: Array
    free_response: Array
    time: float
    y_model: Array

    @staticmethod
    def start(u: Array, y_model: Array) -> FilterBank:
        """Return the filters at rest at a scaled input and a model output."""
        count = len(TIME_CONSTANTS)
        # Plant and model may start from very different states, so the free response starts at its full size.
        return FilterBank(np.tile(u, (count, 1)), np.ones(count), 0.0, np.tile(y_model, (count, 1)))

    def process(
        self, u: Array, y: Array, y_model: Array, settling: int, regime: int
    ) -> tuple[TrainingData, FilterBank]:
        """Filter consecutive samples, and return a training point for each and the filters' new state.

        ``u``, which is scaled, ``y`` and ``y_model`` have a row for each sample. ``settling`` is in samples.
        """
        poles = np.exp(-1 / (TIME_CONSTANTS[:, None] * settling + 1e-9))
        state = self
        states = []
        for u_now, y_model_now in zip(u, y_model):
            state = FilterBank(
                u=u_now + poles * (state.u - u_now),
                free_response=state.free_response * poles[:, 0],
                time=state.time + 1 / settling,
                y_model=y_model_now + poles * (state.y_model - y_model_now),
            )
            states.append(state)
        measured = np.isfinite(y - y_model)
        data = TrainingData(
            u=np.array([each.u for each in states]),
            free_response=np.array([each.free_response for each in states]),
            time=np.array([each.time for each in states]),
            y_model=np.array([each.y_model for each in states]),
            mismatch=np.where(measured, y - y_model, 0.0),
            counts=measured.astype(float),
            regime=np.full(len(u), regime),
        )
        return data, state


def estimate_noise(mismatch: Array) -> Array:
    """Estimate the standard deviation of the noise in each column of consecutive samples. Too few samples give zero.

    Third differences remove the smooth part of the signal, and their median ignores the few large ones after a step.
    """
    noise = np.zeros(mismatch.shape[1])
    for output, column in enumerate(mismatch.T):
        differences = np.diff(column[np.isfinite(column)], 3)
        if len(differences) >= _MIN_DIFFERENCES:
            noise[output] = np.median(np.abs(differences)) / _MEDIAN_THIRD_DIFFERENCE
    return noise
