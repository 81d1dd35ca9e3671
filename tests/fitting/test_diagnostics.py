import numpy as np
import pytest
from recordings import GUESS, LAG, errors, fit, lag_data, lag_path, quiet_fit, reference

import cosim
from cosim import Var
from cosim.fitting import local


def model(rate, **options):
    parameters = {"a": 1.0, "b": 1.0, "tau": 1.0, "idle": 1.0}
    return cosim.Model(
        states={"x": Var(0.0)}, inputs={"u": Var()}, parameters=parameters, ode=lambda v: {"x": rate(v)}, **options
    )


@pytest.mark.parametrize("solver", ["sqp", "gekko"])
@pytest.mark.parametrize("noise", [0.05, 0.0])
def test_parameters_that_only_act_together_are_named_and_the_others_keep_their_errors(noise, solver):
    data = lag_data(noise=noise)
    best, spread = reference(lambda p: lag_path(*p, data.time, data.u) - data.x, [2, 3, 0])
    with pytest.warns(RuntimeWarning) as caught:
        found = fit(model(lambda v: (v.a * v.b * v.u - v.x) / v.tau), data, ["a", "b", "tau", "idle"], solver=solver)
    assert [str(warning.message) for warning in caught] == found.warnings
    idle, product = found.warnings
    assert "say nothing about 'idle'" in idle
    assert "cannot tell 'a' and 'b' apart" in product
    assert found.parameters["a"] * found.parameters["b"] == pytest.approx(best[0], rel=1e-5)
    assert found.parameters["idle"] == pytest.approx(1)
    np.testing.assert_allclose(errors(found), [np.inf, np.inf, spread[1], np.inf], rtol=1e-4, atol=1e-6)


def test_inputs_that_move_almost_together():
    twin = model(lambda v: (v.a * v.u + v.b * (v.u + 1e-3 * v.u**2) - v.x) / v.tau)
    with pytest.warns(RuntimeWarning, match="cannot tell 'a' and 'b' apart"):
        found = fit(twin, lag_data(), ["a", "b", "tau"])
    assert np.isfinite(errors(found)).all()
    assert found.dataset.correlation[0, 1] < -0.999


def test_a_parameter_that_an_initial_state_can_stand_in_for():
    decay, times = (
        model(lambda v: -v.x / v.tau, outputs={"y": lambda v: v.a * v.x}).with_initial(x=1),
        np.arange(25) / 4,
    )
    data = {"time": times, "y": 2 * np.exp(-times / 3)}
    with pytest.warns(RuntimeWarning, match="'a' apart from the unknown initial states"):
        assert fit(decay, data, ["a", "tau"]).standard_errors["a"] == np.inf
    assert fit(decay, data, ["a", "tau"], initial="model").parameters == pytest.approx({"a": 2, "tau": 3})


@pytest.mark.slow
def test_data_at_rest_say_little_of_a_time_constant():
    data = lag_data().assign(u=1.0, x=2 + 0.05 * np.random.default_rng(0).normal(size=60))
    assert any("'tau'" in warning for warning in quiet_fit(LAG, data, GUESS).warnings)


@pytest.mark.parametrize("solver", ["sqp", "gekko"])
def test_at_a_bound_the_error_is_not_zero(solver):
    data = lag_data()
    best, _ = reference(lambda p: lag_path(p[0], 2.9, p[1], data.time, data.u) - data.x, [2, 0])
    _, spread = reference(lambda p: lag_path(*p, data.time, data.u) - data.x, [2, 3, 0])
    with pytest.warns(RuntimeWarning, match=r"'tau' is at its upper bound, 2\.9"):
        found = fit(LAG, data, {"gain": Var(1.0), "tau": Var(1.0, min=0.1, max=2.9)}, solver=solver)
    assert found.parameters == pytest.approx({"gain": best[0], "tau": 2.9}, rel=1e-5)
    np.testing.assert_allclose(errors(found), spread[:2], rtol=0.15)
    assert found.intervals["tau"][0] < found.parameters["tau"] <= found.intervals["tau"][1] == 2.9


def test_a_wrong_model_outliers_and_a_wrong_noise_are_noticed():
    data = lag_data()
    with pytest.warns(RuntimeWarning, match="follow a pattern"):
        fit(LAG, data, ["gain"])
    with pytest.warns(RuntimeWarning, match="have outliers"):
        fit(LAG, data.assign(x=data.x + (data.index == 20)), GUESS)
    with pytest.warns(RuntimeWarning, match="exceed the given noise"):
        fit(LAG, data, GUESS, noise=0.01)


@pytest.mark.slow
def test_steps_that_stay_too_long_are_reported(monkeypatch):
    monkeypatch.setattr(local, "_MAX_ROUNDS", 1)
    times, u = np.arange(100) * 15.0, np.random.default_rng(0).normal(size=100)
    data = {"time": times, "u": u, "x": lag_path(2, 3, 0, times, u)}
    with pytest.warns(RuntimeWarning, match="do not follow the model accurately"):
        assert fit(LAG, data, GUESS).parameters["tau"] != pytest.approx(3, rel=1e-3)
    monkeypatch.undo()
    assert fit(LAG, data, GUESS).parameters["tau"] == pytest.approx(3, rel=1e-5)
