"""What a fit and an estimate make of the start, the steps and the doubts of their data."""

import numpy as np
import pytest

import cosim
from cosim import Var

DECAY = cosim.Model(states={"c": 1.0}, inputs={}, parameters={"k": 1.0}, ode=lambda v: {"c": -v.k * v.c})
HALVING = cosim.Model(states={"c": 1.0}, inputs={}, parameters={"k": 1.0}, step=lambda v: {"c": v.k * v.c}, period=1)
LATE = cosim.Model(states={"x": 0.0}, inputs={"u": 0.0}, delays={"late": ("u", 1.0)}, ode=lambda v: {"x": v.late - v.x})


@pytest.mark.parametrize(("model", "k"), [(DECAY, np.log(2)), (HALVING, 0.5)])
def test_a_known_state_is_that_of_time_zero_even_between_the_rows(model, k):
    times = np.array([-2.0, -1, 1, 2, 3, 4])
    with pytest.warns(RuntimeWarning, match="2 rows of readings before then are left out"):
        found = cosim.fit(model, {"time": times, "c": 3 * 0.5**times}, ["k", "c"], noise=0.01, solver="sqp")
    assert found.parameters == pytest.approx({"k": k, "c": 3}, rel=1e-4)


def test_a_step_test_from_rest_asks_for_its_initial_state():
    times = np.arange(0, 8, 0.25)
    data = {"time": times, "u": 1 + 0 * times, "x": 1 - np.exp(-np.maximum(times - 1.6, 0))}
    options = {"parameters": {"late": Var(1.0, max=3)}, "noise": 0.01, "solver": "sqp"}
    with pytest.warns(RuntimeWarning) as caught:
        cosim.fit(LATE, data, **options)
    assert any("initial='model'" in str(warning.message) for warning in caught)
    assert cosim.fit(LATE, data, initial="model", **options).parameters["late"] == pytest.approx(1.6, abs=1e-3)


def test_an_estimate_puts_uneven_stamps_on_the_steps_and_keeps_a_row_without_readings():
    data = {"time": [0, 1.1, 1.88, 3.05], "c": [1, 0.5, np.nan, 0.125]}
    found = cosim.estimate(HALVING.with_parameters(k=0.5), cosim.Kalman(Q=0.1, R=0.1), data)
    np.testing.assert_allclose(found.x_hat.values.ravel(), [1, 0.5, 0.25, 0.125])


def test_a_fit_keeps_the_readers_warnings():
    data = {"time": [0, 1, 2, 3], "c": [1, 0.5, "spilt", 0.125]}
    with pytest.warns(RuntimeWarning, match="'spilt'"):
        assert "'spilt'" in cosim.fit(HALVING, data, ["k"], noise=0.01, solver="sqp").warnings[0]


def test_a_model_without_inputs_cannot_be_controlled():
    with pytest.raises(cosim.InputError, match="at least one input"):
        cosim.MPC(DECAY, lambda v: v.c**2, period=1, horizon=2)
    with pytest.raises(cosim.InputError, match="at least one input"):
        cosim.steady_optimum(DECAY, lambda v: v.c**2)
    with pytest.raises(cosim.InputError, match="at least one input"):
        cosim.simulate(DECAY, cosim.Task(lambda *_: {}, period=1, writes=[]), until=1)


def test_a_batch_reaction_whose_product_starts_at_zero():
    batch = cosim.Model(
        states={"A": 1.0, "B": 0.0}, inputs={}, parameters={"k": 1.0}, ode=lambda v: {"A": -v.k * v.A, "B": v.k * v.A}
    )
    data = {"time": np.arange(6.0), "B": 1 - np.exp(-0.4 * np.arange(6))}
    found = cosim.fit(batch, data, ["k"], initial="model", noise=0.01, solver="sqp")
    assert found.parameters["k"] == pytest.approx(0.4, rel=1e-4)
