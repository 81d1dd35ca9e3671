"""Plants that are hard to integrate, against closed forms and SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import cosim
from cosim import Var
from cosim.base.errors import NumericalError
from cosim.dynamics.prediction import Predictor, Stretch
from cosim.math import maximum, sqrt, where
from cosim.modeling.model import equations
from cosim.timeline.plant.growth import GrowthWatch

NONE = np.zeros(0)


def model(start, rates, **more):
    return cosim.Model(states={"x": Var(start)}, inputs={"u": Var()}, ode=lambda v: {"x": rates(v)}, **more)


def predict(plant, duration, pieces=4):
    e = equations(plant)
    stretches = [Stretch(duration / pieces, np.zeros(1), NONE)] * pieces
    return Predictor(e, 1.0).advance(e.states.initial, e.algebraics.initial, stretches)[0]


@pytest.mark.parametrize("exponent", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("feed", [0, 1e-7])
def test_a_tank_runs_empty(exponent, feed):
    tank = model(1.0, lambda v: feed - maximum(v.x, 0) ** exponent)
    assert predict(tank, 12) == pytest.approx(feed ** (1 / exponent), abs=1e-4 if exponent < 0.5 and feed else 1e-7)


@pytest.mark.parametrize("algebraic", [False, True])
def test_dry_friction_stops_a_mass_and_holds_it(algebraic):
    # Each half swing loses twice the friction: from 1 to -0.4, and to -0.2, where the spring is too weak.
    force = {"algebraics": {"f": Var()}, "residuals": lambda v: {"f": v.f - 0.3 * np.sign(v.x[1])}} if algebraic else {}
    mass = model([1.0, 0.0], lambda v: [v.x[1], -v.x[0] - (v.f if algebraic else 0.3 * np.sign(v.x[1]))], **force)
    assert predict(mass, 8, 8) == pytest.approx([-0.2, 0], abs=1e-4)


def test_a_relay_slides_at_the_duty_that_holds_the_temperature_next_to_a_stiff_sensor():
    def rates(v):
        heat = where(v.x[0] < 1, 4, 0)
        return [heat - v.x[0], heat, 1e4 * (v.x[0] - v.x[2])]

    reached = np.log(4 / 3)
    assert predict(model([0.0] * 3, rates), 2) == pytest.approx([1, 4 * reached + 2 - reached, 1], abs=2e-4)


@pytest.mark.parametrize("size", [1e-20, 1e-12, 1e15, 1e30])
def test_the_size_of_a_state_does_not_matter(size):
    plant = model([0.0, 0.0], lambda v: [v.x[1], size - v.x[0]])
    assert predict(plant, 10) / size == pytest.approx([1 - np.cos(10), np.sin(10)], abs=1e-6)


def test_a_dae_restarts_anywhere():
    def system(x):
        c, s = np.cos(x[0] - x[1]), np.sin(x[0] - x[1])
        forces = [-(x[3] ** 2) * s - 200 * np.sin(x[0]), x[2] ** 2 * s - 100 * np.sin(x[1])]
        return np.array([[2, c], [c, 1]]), np.array(forces)

    start = [2.0, 2.5, 0.0, 0.0]
    pendulum = model(
        start,
        lambda v: [*v.x[2:], *v.a],
        algebraics={"a": Var([0.0, 0.0])},
        residuals=lambda v: {"a": system(v.x)[0] @ v.a - system(v.x)[1]},
    )
    right = solve_ivp(lambda t, x: [*x[2:], *np.linalg.solve(*system(x))], (0, 1), start, rtol=1e-11, atol=1e-12)
    assert predict(pendulum, 1, 25) == pytest.approx(right.y[:, -1], rel=1e-4)


@pytest.mark.slow
def test_a_failure_after_sliding_is_still_named():
    with pytest.raises(NumericalError, match=r"the equation of 'x\[2\]' gives NaN") as caught:
        predict(model([0.1, 0.7, 0.0], lambda v: [0.5 - np.sign(v.x[0]), -1, sqrt(v.x[1])]), 1, 1)
    assert caught.value.elapsed == pytest.approx(0.7, abs=2e-3)


def test_a_run_with_an_empty_tank_dry_friction_and_a_kalman_filter_is_complete():
    plant = model([0.2, 0.1], lambda v: [-sqrt(maximum(v.x[0], 0)), 0.5 + 0 * v.u - np.sign(v.x[1])])
    belief = model([0.2, 0.1], lambda v: [-sqrt(maximum(v.x[0] - 0.3, 0)), v.u - v.x[1]])
    controller = cosim.MPC(
        belief, lambda v: v.u**2, period=1, horizon=1, solver="sqp", estimator=cosim.Kalman(Q=1e-4, R=1e-2)
    )
    run = cosim.simulate(plant, controller, until=3, cost=lambda v: abs(v.x[1]))
    assert run.status == "complete"
    assert run.y.values[-1] == pytest.approx(0, abs=1e-4)
    assert run.accumulated_cost[-1] == pytest.approx(0.01, abs=1e-4)


def watch(course, **bounds):
    states = equations(
        cosim.Model(states={"x": Var(0, scale=1, **bounds)}, inputs={"u": Var()}, ode=lambda v: {"x": 0})
    )
    growth = GrowthWatch(states.states)
    for t in np.arange(300.0):
        growth.check(t, np.array([course(t)]))


@pytest.mark.parametrize(
    ("course", "diverges"),
    [
        *((lambda t, k=k, n=n: k * t**n, False) for k in (1, 300, 1e15) for n in (1, 3, 8)),
        (lambda t: 1e15 * (1 - np.exp(-t / 20)), False),
        (lambda t: 20 * t + 1e12 * (t > 100), False),
        (lambda t: 1.1**t, True),
        (lambda t: (-50) ** t, True),
        (lambda t: 1.1**t * np.sin(t / 3), True),
    ],
)
def test_only_exponential_growth_is_divergence(course, diverges):
    if diverges:
        with pytest.raises(NumericalError, match="has diverged"):
            watch(course)
    else:
        watch(course)


def test_growth_within_the_bounds_is_intended():
    watch(lambda t: 1e9 / (1 + 1e9 * np.exp(-t)), max=1e10)
