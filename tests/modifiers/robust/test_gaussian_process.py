import numpy as np
import pytest

from cosim.modifiers.robust.gaussian_process import MismatchPosterior
from cosim.modifiers.robust.training_data import TIME_CONSTANTS, FilterBank, TrainingData, estimate_noise


def points(u, mismatch, time=0.0):
    """Steady points, from a model whose output is zero."""
    n, lags = len(u), len(TIME_CONSTANTS)
    lagged, zeros = np.repeat(u[:, None], lags, axis=1), np.zeros(n)
    return TrainingData(
        lagged, np.zeros((n, lags)), zeros + time, np.zeros((n, lags, 1)), mismatch[:, None], np.ones((n, 1)), zeros
    )


def slope(posterior, u, direction):
    ahead, behind = posterior.mean(np.array(u) + 1e-4 * np.outer([1, -1], direction), np.zeros(2))
    return (ahead - behind) / 2e-4


def test_the_posterior_recovers_a_quadratics_gradient():
    u = np.random.default_rng(0).uniform(size=(40, 2))
    posterior = MismatchPosterior(points(u, u[:, 0] ** 2 - u[:, 0] * u[:, 1]), 0, 0.0, 1.0)
    assert [slope(posterior, [0.5, 0.4], axis) for axis in np.eye(2)] == pytest.approx([0.6, -0.5], abs=2e-3)


def test_noise_alone_gives_far_less_slope_than_least_squares_does():
    rng, ours, fitted = np.random.default_rng(0), [], []
    for _ in range(10):
        u, noise = rng.uniform(0.45, 0.55, (60, 1)), rng.normal(0, 0.05, 60)
        ours.append(slope(MismatchPosterior(points(u, noise), 0, 0.05, 1.0), [0.5], [1]))
        fitted.append(np.polyfit(u[:, 0], noise, 1)[0])
    assert np.median(np.abs(ours)) < np.median(np.abs(fitted)) / 2


def test_drift_is_not_taken_for_a_slope():
    time = np.arange(60) / 2
    u = (0.02 * time + 0.05 * (-1) ** np.arange(60))[:, None]
    mismatch = 0.03 * time + np.random.default_rng(0).normal(0, 0.005, 60)
    assert np.polyfit(u[:, 0], mismatch, 1)[0] > 1.3
    assert abs(slope(MismatchPosterior(points(u, mismatch, time), 0, 0.005, 1.0), u[-1], [1])) < 0.1


def test_a_plant_that_is_only_slower_than_its_model_has_no_steady_mismatch():
    u = np.repeat([0.5, 0.7, 0.4, 0.6, 0.3, 0.5], 10)[:, None]
    plant = [u[0]]
    for value in u:
        plant.append(value + np.exp(-1 / 8) * (plant[-1] - value))
    seen = FilterBank.start(u[0], u[0]).process(u, np.array(plant[1:]), u, 10, 0)[0]
    ends = np.array([[0.4], [0.6]])
    # The differences between the ends of the periods suggest a slope of about -0.5.
    assert abs(np.diff(MismatchPosterior(seen, 0, 0.002, 1.0).mean(ends, ends[:, 0])).item() / 0.2) < 0.05


def test_merging_keeps_every_measurement_and_the_far_points():
    u = np.concatenate((np.random.default_rng(0).normal(0, 0.01, 50), [0.5, 1.0]))[:, None]
    merged = points(u, 3 * u[:, 0]).merged(5)
    assert (len(merged.u), merged.counts.sum(), merged.u[-2:, 0, 0].tolist()) == (5, 52, [0.5, 1.0])
    assert merged.mismatch == pytest.approx(3 * merged.u[:, 0])


def test_the_noise_estimate_ignores_steps_trends_and_gaps():
    time = np.arange(400)
    values = np.sin(time / 30) + time // 100 + np.random.default_rng(0).normal(0, 0.02, 400)
    values[50] = np.nan
    assert estimate_noise(np.column_stack((values, np.full(400, np.nan)))) == pytest.approx([0.02, 0], rel=0.15)
