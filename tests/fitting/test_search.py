"""Models of every kind, and guesses that are far off."""

import numpy as np
import pandas as pd
import pytest
from recordings import (
    GUESS,
    LAG,
    assert_recovers,
    errors,
    fit,
    integrated,
    lag_data,
    lag_path,
    noisy,
    reference,
    steps,
    values,
)
from scipy.signal import lfilter

import cosim
from cosim import Signal, Var
from cosim.solvers.backend import SolverFailure
from cosim.solvers.solver import Solver

slow = pytest.mark.slow


@pytest.mark.parametrize(("gain", "tau"), [(0.0, 1.0), (1e-3, 1e3), (-50.0, 0.01), (2e3, 3e3)])
def test_poor_guesses_lead_to_the_same_fit(gain, tau):
    data = lag_data()
    best, _ = reference(lambda p: lag_path(*p, data.time, data.u) - data.x, [2, 3, 0])
    np.testing.assert_allclose(values(fit(LAG, data, {"gain": gain, "tau": Var(tau, min=0)})), best[:2], rtol=1e-5)


@pytest.mark.parametrize(("time", "size"), [(1e-6, 1e-9), (1e5, 1e8)])
def test_units_do_not_matter(time, size):
    data = lag_data()
    best, _ = reference(lambda p: lag_path(*p, data.time, data.u) - data.x, [2, 3, 0])
    found = fit(LAG, data.assign(time=data.time * time, x=data.x * size), {"gain": 0.0, "tau": time})
    np.testing.assert_allclose(values(found), best[:2] * [size, time], rtol=1e-5)


def test_long_gaps_do_not_pass_as_a_parameter():
    """Each gap holds more than a whole oscillation."""
    model = cosim.Model(
        states={"x": Var(1.0), "v": Var(0.0)},
        inputs={"u": Var(0.0)},
        parameters={"k": 99.0, "c": 0.1},
        ode=lambda v: {"x": v.v, "v": -v.k * v.x - v.c * v.v},
        outputs=["x"],
    )
    times = np.cumsum(np.random.default_rng(0).uniform(0.7, 1.3, 22))
    omega = np.sqrt(100 - 0.1**2)
    x = np.exp(-0.1 * times) * (np.cos(omega * times) + 0.1 / omega * np.sin(omega * times))
    found = fit(model, {"time": times, "x": x}, ["k", "c"], initial="model")
    np.testing.assert_allclose(values(found), [100, 0.2], rtol=1e-5)


@pytest.mark.parametrize("guess", [pytest.param(1.0, marks=slow), pytest.param(100.0, marks=slow), 9.0])
def test_an_oscillation_is_found_from_a_wrong_frequency(guess):
    model = cosim.Model(
        states={"x": Var(0.0), "v": Var(0.0)},
        inputs={"u": Var(0.0)},
        parameters={"k": guess, "c": 0.5},
        ode=lambda v: {"x": v.v, "v": -v.k * v.x - v.c * v.v},
        outputs=["x"],
    )
    times = np.arange(0, 20, 0.1)
    x = noisy(np.exp(-0.05 * times) * np.cos(np.sqrt(25 - 0.05**2) * times + 1), 0.05)
    assert_recovers(fit(model, {"time": times, "x": x}, ["k", "c"]), [25, 0.1])


@slow
def test_predator_and_prey_from_far_off():
    times, truth = np.linspace(0, 30, 150), [1.5, 1.0, 3.0, 0.8]
    x = integrated(lambda t, x, u: [1.5 * x[0] - x[0] * x[1], 0.8 * x[0] * x[1] - 3 * x[1]], [1, 1], times)
    model = cosim.Model(
        states={"n": Var([1.0, 1.0])},
        inputs={"u": Var(0.0)},
        parameters={"k": [0.3] * 4},
        ode=lambda v: {"n": [v.k[0] * v.n[0] - v.k[1] * v.n[0] * v.n[1], v.k[3] * v.n[0] * v.n[1] - v.k[2] * v.n[1]]},
    )
    data = pd.DataFrame(noisy(x, 0.2), times, ["n[0]", "n[1]"])
    assert_recovers(fit(model, data, {"k": Var(0.3, min=0)}), truth)


@pytest.mark.parametrize("solver", ["sqp", pytest.param("gekko", marks=slow)])
def test_an_unstable_plant_under_feedback(solver):
    """An error grows by e⁹⁰ over the data."""
    model = cosim.Model(
        states={"x": Var(0.0)},
        inputs={"u": Var(0.0)},
        parameters={"a": 0.3, "b": 0.5},
        ode=lambda v: {"x": v.a * v.x + v.b * v.u},
    )
    x, u, growth = [0.1], [], np.exp(1.5 * 0.2)
    for setpoint in steps(300, 15):
        u.append(2 * (setpoint - x[-1]))
        x.append(growth * x[-1] + (growth - 1) / 1.5 * 2 * u[-1])
    found = fit(model, {"time": 0.2 * np.arange(300), "u": u, "x": noisy(x[:-1], 0.02)}, ["a", "b"], solver=solver)
    assert_recovers(found, [1.5, 2], 0.02)
    assert found.dataset.restart.sum() == 90 // np.log(1e5)


@slow
def test_a_chaotic_model():
    def rates(x, k):
        return [k[0] * (x[1] - x[0]), x[0] * (k[1] - x[2]) - x[1], x[0] * x[1] - k[2] * x[2]]

    times, truth = np.arange(0, 30, 0.05), [10, 28, 8 / 3]
    x = integrated(lambda t, x, u: rates(x, truth), [1, 3, 15], times)
    model = cosim.Model(
        states={"x": Var([1.0] * 3)},
        inputs={"u": Var()},
        parameters={"k": [5, 15, 1]},
        ode=lambda v: {"x": rates(v.x, v.k)},
    )
    assert_recovers(fit(model, pd.DataFrame(noisy(x, 0.5), times, ["x[0]", "x[1]", "x[2]"]), ["k"]), truth, 0.01)


@pytest.mark.parametrize("solver", ["sqp", "gekko", "ipopt"])
@slow
def test_a_reactor_with_an_algebraic_rate_and_parameters_of_very_different_sizes(solver):
    def rates(t, x, u):
        rate = 7.2e10 * np.exp(-8750 / x[1]) * x[0]
        return [1 - x[0] - rate, 350 - x[1] + 209 * rate + 2.09 * (u - x[1])]

    model = cosim.Model(
        states={"c": Var(0.9), "T": Var(320.0)},
        algebraics={"rate": Var(0.1)},
        inputs={"Tc": Var(295.0)},
        parameters={"k0": 1e10, "E": 8300.0, "UA": 1.5},
        ode=lambda v: {"c": 1 - v.c - v.rate, "T": 350 - v.T + 209 * v.rate + v.UA * (v.Tc - v.T)},
        residuals=lambda v: {"rate": v.rate - v.k0 * cosim.math.exp(-v.E / v.T) * v.c},
    )
    times, u = np.arange(120) / 4, 292 + 10 * steps(120, 10)
    c, temperature = noisy(integrated(rates, [0.85, 325], times, u), np.array([0.002, 0.05])).T
    data = {"time": times, "Tc": u, "T": temperature, "c": np.where(np.arange(120) % 5, np.nan, c)}
    found = fit(model, data, {name: Var(value, min=0) for name, value in model.parameters.items()}, solver=solver)
    assert_recovers(found, [7.2e10, 8750, 2.09], 0.3)
    assert found.noise == pytest.approx({"c": 0.002, "T": 0.05}, rel=0.3)


def test_a_step_model_with_a_dead_time_from_a_run_with_latency_and_a_slow_sensor():
    model = cosim.Model(
        states={"x": Var(0.0)},
        inputs={"u": Var(0.0)},
        parameters={"k": [0.5, 1.0, 7.0]},
        delays={"late": ("u", 0.25)},
        step=lambda v: {"x": v.k[0] * v.x + v.k[1] * v.late},
        period=0.1,
    )
    schedule = cosim.Schedule({"u": Signal(np.arange(20) * 0.4, steps(20, 1))}, period=0.2)
    options = {"actuator_delay": 0.03, "sensors": {"x": cosim.Sensor(period=0.3)}}
    run = cosim.simulate(model.with_parameters(k=[0.9, 0.3, 7.0]), schedule, until=8, **options)
    found = fit(model, run, {"k[1]": Var(1.0), "k[0]": Var(min=0.1, max=1)})
    np.testing.assert_allclose(found.model.parameters["k"], [0.9, 0.3, 7.0], rtol=1e-7)
    with pytest.raises(cosim.InputError, match=r"0\.25 lies between two steps"):
        fit(model, {"time": [0, 0.101, 0.25], "u": [1] * 3, "x": [1] * 3}, ["k[0]"])


@pytest.mark.parametrize("kind", ["function", "lines", "recorded lines"])
def test_signals_that_move_between_the_rows(kind):
    times = np.arange(25.0)
    course = np.sin if kind == "function" else lambda t: np.interp(t, times, np.sin(times))
    x = integrated(lambda t, x, u: (2 * course(t) - x) / 3, [0.5], times)[:, 0]
    signal = (
        Signal.from_function(np.sin) if kind == "function" else Signal(times, np.sin(times), interpolation="linear")
    )
    model = cosim.Model(
        states={"x": Var(0.0)},
        inputs={"u": Var(0.0)},
        parameters={
            "gain": 1.0,
            "tau": 1.0,
            "s": Signal([0], [0], interpolation="linear") if "rec" in kind else signal,
        },
        ode=lambda v: {"x": (v.gain * v.s - v.x) / v.tau},
    )
    data = {"time": times, "x": x} | ({"s": np.sin(times)} if "rec" in kind else {})
    np.testing.assert_allclose(values(fit(model, data, GUESS)), [2, 3], rtol=2e-6)


@slow
def test_stiff_kinetics_over_nine_decades_of_time():
    """Robertson's reactions."""

    def rates(c, k):
        flows = k[0] * c[0], k[1] * c[1] ** 2, k[2] * c[1] * c[2]
        return [flows[2] - flows[0], flows[0] - flows[1] - flows[2], flows[1]]

    times, truth = np.append(0, np.geomspace(1e-4, 1e5, 40)), [0.04, 3e7, 1e4]
    c = noisy(integrated(lambda t, c, u: rates(c, truth), [1, 0, 0], times, method="BDF"), np.array([1e-3, 1e-7, 1e-3]))
    model = cosim.Model(
        states={"c": Var([1, 0, 0])},
        inputs={"u": Var()},
        parameters={"k": [0.1, 1e7, 1e3]},
        ode=lambda v: {"c": rates(v.c, v.k)},
    )
    data = pd.DataFrame(c, times, ["c[0]", "c[1]", "c[2]"])
    assert_recovers(fit(model, data, {"k": Var([0.1, 1e7, 1e3], min=0)}, initial="model"), truth, 0.02)


@pytest.mark.parametrize(
    ("level", "start", "initial"),
    [(Var(0.0), 0, "model"), (Var(0.0, min=0), 0, "estimate"), (Var(1.0), 0.08, "estimate")],
)
@slow
def test_a_tank_that_starts_empty_and_overflows(level, start, initial):
    """The root has no slope at zero, and no value at the first reading, which noise has made negative."""

    def rate(h, u, k):
        return u - k * np.sqrt(h) - 5 * np.maximum(h - 2, 0)

    times, u = np.arange(80) / 2, 0.8 + 0.6 * steps(80, 10)
    h = noisy(integrated(lambda t, h, u: rate(h, u, 0.5), [start], times, u)[:, 0], 0.02)
    h[0] = -0.02
    model = cosim.Model(
        states={"h": level}, inputs={"u": Var()}, parameters={"k": 1.0}, ode=lambda v: {"h": rate(v.h, v.u, v.k)}
    )
    assert_recovers(fit(model, {"time": times, "u": u, "h": h}, ["k"], initial=initial), [0.5], 0.02)


def test_a_model_that_cannot_be_evaluated_says_why():
    model = cosim.Model(
        states={"x": Var(1.0)},
        inputs={"u": Var()},
        parameters={"k": 1.0},
        ode=lambda v: {"x": v.k * cosim.math.log(v.u)},
    )
    with pytest.raises(cosim.NumericalError, match="cannot start: the equation of 'x' gives NaN"):
        fit(model, lag_data().assign(u=-1.0), ["k"])


@pytest.mark.parametrize("initial", ["model", "estimate"])
def test_growth_from_next_to_nothing_is_not_cut(initial):
    model = cosim.Model(
        states={"x": Var(1e-6)},
        inputs={"u": Var()},
        parameters={"mu": 0.2, "most": 0.5},
        ode=lambda v: {"x": v.mu * v.x * (1 - v.x / v.most)},
    )

    def logistic(mu, most, decades=-6):
        return most / (1 + (most / 10.0**decades - 1) * np.exp(-mu * np.arange(40)))

    x = noisy(logistic(0.6, 1), 0.01)
    best, spread = reference(lambda p: logistic(*p) - x, [0.6, 1, -6][: 2 + (initial == "estimate")])
    found = fit(model, {"time": np.arange(40), "x": x}, ["mu", "most"], initial=initial)
    np.testing.assert_allclose(values(found), best[:2], rtol=1e-4)
    np.testing.assert_allclose(errors(found), spread[:2], rtol=1e-3)


def test_a_minimum_at_which_the_jacobian_is_singular(monkeypatch):
    # The response of two lags is the same if they are exchanged. These data oscillate slightly, so the best two are
    # equal, and only the model's curvature keeps them together: Gauss-Newton steps overshoot.
    model = cosim.Model(
        states={"x": 0.0, "y": 0.0},
        inputs={"u": 1.0},
        parameters={"a": 1.0, "b": 1.0},
        ode=lambda v: {"x": v.a * (v.u - v.x), "y": v.b * (v.x - v.y)},
        outputs=["y"],
    )
    time = np.linspace(0, 10, 41)
    y = 1 - np.exp(-0.6 * time) * (np.cos(0.8 * time) + 0.75 * np.sin(0.8 * time))
    [rate], _ = reference(lambda p: 1 - (1 + p[0] * time) * np.exp(-p[0] * time) - y, [1.0])

    def fail(*_, **__):
        raise SolverFailure("the search must converge by itself", "sqp")

    monkeypatch.setattr(Solver, "solve", fail)
    with pytest.warns(RuntimeWarning) as caught:
        found = cosim.fit(model, {"time": time, "u": 1.0, "y": y}, {"a": 0.7, "b": 2.0}, initial="model", solver="sqp")
    assert not any("not converged" in str(warning.message) for warning in caught)
    assert values(found) == pytest.approx([rate, rate], rel=1e-4)


@slow
def test_a_log_that_is_too_long_for_a_solver_is_fitted_by_the_search():
    time = np.arange(70_000.0)
    u = time // 25 % 2
    pole = np.exp(-1 / 3)
    x = lfilter([0, 2 * (1 - pole)], [1, -pole], u) + np.random.default_rng(0).normal(0, 0.05, len(time))
    found = cosim.fit(LAG, {"time": time, "u": u, "x": x}, GUESS)
    assert found.dataset.attrs["solver"] == "the search alone"
    assert_recovers(found, [2, 3])
