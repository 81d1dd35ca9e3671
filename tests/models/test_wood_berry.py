import numpy as np
import pytest
from scipy.linalg import block_diag, solve_discrete_are

import cosim
from cosim.dynamics.evaluation import Evaluator
from cosim.modeling.model import equations
from cosim.models import wood_berry

# Eq. 28, as printed.
A = np.diag([0.9609, 0.8714, 0.9765, 0.8703])
B = np.array([[0.4902, 0], [0.9342, 0], [0, 0.4941], [0, 1.8673]])
C = np.array([[0.5110, 0, -0.6, 0], [0, 1.8165, 0, -2.0208]])
# IAE of both outputs, in tracking and then against the disturbance, from an independent prototype on CasADi and IPOPT.
REFERENCE = {"dks": [26.1, 9.2, 9.0, 11.6], "tatjewski": [29.3, 12.8, 12.3, 15.8], "augmented": [27.9, 9.1, 16.9, 22.5]}


def matrices(model):
    return Evaluator(equations(model)).linearise(np.zeros(4), np.zeros(0), np.zeros(2), np.zeros(0))


def test_equation_26_discretises_to_equation_28():
    for ours, printed in zip(matrices(wood_berry.model), (A, B, C)):
        assert ours == pytest.approx(printed, abs=1e-4)
    channels = {
        "x_D": {"R": ([6.4], [25.05, 1]), "S": ([-12.6], [42, 1])},
        "x_B": {"R": ([13.2], [7.267, 1]), "S": ([-29.1], [7.2, 1])},
    }
    a, b, c, _ = matrices(cosim.transfer_functions(channels, period=1))
    assert np.sort(a.diagonal()) == pytest.approx(np.sort(A.diagonal()), abs=1e-4)
    assert c @ np.linalg.solve(np.eye(4) - a, b) == pytest.approx(C @ np.linalg.solve(np.eye(4) - A, B), rel=2e-3)


@pytest.fixture(scope="module")
def robust():
    return {method: wood_berry.scenario(method=method).run(solver="sqp") for method in REFERENCE}


def test_all_three_end_offset_free_close_to_the_reference_and_in_the_papers_order(robust):
    for method, run in robust.items():
        assert run.y.values[-1] == pytest.approx([1, 0.5], abs=1e-4)
        found = [*cosim.tracking_errors(run, 0, 500).iae.values, *cosim.tracking_errors(run, 500).iae.values]
        assert found == pytest.approx(REFERENCE[method], rel=0.02)
    overall = cosim.overall_error({method: cosim.tracking_errors(run, 500) for method, run in robust.items()}).oie
    assert (overall.diff("controller") > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "reference"), [("dks", [2.8, 1.0]), ("tatjewski", [8.3, 5.5]), ("augmented", [234, 636])]
)
def test_the_printed_tuning_rejects_the_disturbance_as_the_reference_does_without_dead_times(method, reference):
    run = wood_berry.scenario(method=method, tuning="printed", dead_time=False).run(solver="sqp")
    assert cosim.tracking_errors(run, 500).iae.values == pytest.approx(reference, rel=0.005, abs=0.05)


def spectral_radius(method, weight=20.0, dead_time=True):
    """Of the closed loop with the settled Kalman gain, built from the paper's equations without cosim."""
    a, b, c = (
        (block_diag(A, np.eye(2)), np.vstack((B, np.zeros((2, 2)))), np.hstack((C, np.eye(2))))
        if method == "augmented"
        else (A, B, C)
    )
    n = len(a)
    p = solve_discrete_are(a.T, c.T, 1e-6 * np.eye(n), 0.1 * np.eye(2))
    gain = p @ c.T @ np.linalg.inv(c @ p @ c.T + 0.1 * np.eye(2))
    gain = gain @ np.linalg.inv(c @ gain) if method == "dks" else gain
    gains = np.array([[12.8, -18.9], [6.6, -19.4]])
    lags = np.array([[16.7, 21], [10.9, 14.4]])
    delays = np.array([[1, 3], [7, 3]]) * dead_time
    decay = np.exp(-1 / lags)

    def predict(x, offset, moves):
        return np.concatenate([c @ (x := a @ x + b @ moves[min(k, 5)] + offset) for k in range(10)])

    response = np.column_stack([predict(np.zeros(n), 0, unit.reshape(6, 2)) for unit in np.eye(12)])
    weighted = response.T * np.repeat([6] + [1] * 9, 2)

    def step(state):
        channels = state[:4].reshape(2, 2)
        past = state[4:20].reshape(8, 2)
        predicted = state[20:]
        y = channels.sum(axis=1)
        x = predicted + gain @ (y - c @ predicted)
        free = predict(x, (x - predicted) * (method != "augmented"), np.zeros((6, 2)))
        free += np.tile(y - c @ x, 10) * (method == "tatjewski")
        u = np.linalg.solve(weighted @ response + weight * np.eye(12), weight * np.tile(past[0], 6) - weighted @ free)[
            :2
        ]
        past = np.vstack((u, past[:-1]))
        channels = decay * channels + gains * (1 - decay) * past[delays, [0, 1]]
        return np.concatenate((channels.ravel(), past.ravel(), a @ x + b @ u))

    return np.abs(np.linalg.eigvals(np.column_stack([step(unit) for unit in np.eye(20 + n)]))).max()


def test_the_printed_tuning_is_unstable_with_the_dead_times_and_stable_without():
    radii = [spectral_radius(method) for method in REFERENCE]
    assert min(radii[:2]) > 1.01
    assert 0.99 < radii[2] < 1
    assert max(spectral_radius(method, dead_time=False) for method in REFERENCE) < 1


@pytest.mark.parametrize("method", ["dks", "tatjewski"])
def test_a_loop_that_diverges_stops_with_its_data_and_grows_as_its_eigenvalues_say(method):
    with pytest.warns(RuntimeWarning, match="the loop has diverged"):
        run = wood_berry.scenario(method=method, tuning="printed").run(solver="sqp")
    assert (run.status, run.time_plant[-1]) == ("failed", run.time[-1])
    assert np.isfinite(run.y).all()
    envelope = np.maximum.accumulate(np.abs(run.y.values).max(axis=1))
    half = len(envelope) // 2
    assert np.polyfit(run.time[half:], np.log(envelope[half:]), 1)[0] == pytest.approx(
        np.log(spectral_radius(method)), rel=0.15
    )


def test_it_runs_on_gekko():
    ours, reference = (wood_berry.scenario(until=8).run(solver=solver) for solver in ("gekko", "sqp"))
    assert ours.u.values == pytest.approx(reference.u.values, abs=1e-7)
