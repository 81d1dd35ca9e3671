"""The compiled integrator, Newton's method and the exponential, against closed forms and SciPy."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import DOP853, solve_ivp
from scipy.linalg import expm

import cosim
from cosim import Var
from cosim.base.errors import NumericalError
from cosim.dynamics import runge_kutta
from cosim.dynamics.equilibrium import Equilibrium
from cosim.dynamics.evaluation import Evaluator
from cosim.dynamics.integration import Integrator
from cosim.dynamics.newton import eliminate
from cosim.dynamics.prediction import exponentials
from cosim.math import maximum, where
from cosim.modeling.model import equations

NONE, ZERO = np.zeros(0), np.zeros(1)


def system(start, rates, **more):
    return equations(cosim.Model(states={"x": Var(start)}, inputs={"u": Var()}, ode=lambda v: {"x": rates(v)}, **more))


def advance(integrator, duration, points=1):
    return integrator.advance(integrator._evaluator.equations.states.initial, NONE, ZERO, NONE, duration, points)[0]


def test_the_tableau_is_that_of_dop853():
    np.testing.assert_allclose(runge_kutta.WEIGHTS, np.vstack((DOP853.A, DOP853.B)), rtol=1e-15)
    np.testing.assert_allclose(runge_kutta.WEIGHTS.sum(axis=1), runge_kutta.NODES, atol=1e-14)
    np.testing.assert_allclose(runge_kutta.ERRORS, [DOP853.E5[:12], DOP853.E3[:12]], rtol=1e-15)


def test_a_ramp_a_drift_and_a_cost_at_even_points():
    model = system(1.0, lambda v: v.u + v.d - v.x, parameters={"d": cosim.Signal([0], [0.0])})
    x, z, u, _ = model.arguments
    p = ca.SX.sym("p", 2)
    integrator = Integrator(Evaluator(model), ca.Function("cost", [x, z, u, p], [p[1] * x]))
    integrator.drift = np.array([0.25])
    states, algebraics, cost = integrator.advance(
        np.ones(1), NONE, np.array([0.25]), np.array([0.5, 3.0]), 2.0, 5, np.array([2.0, 0.0])
    )
    t = np.linspace(0.4, 2, 5)
    assert states[:, 0] == pytest.approx(t + np.exp(-t), rel=1e-10)
    assert cost[:, 0] == pytest.approx(3 * (t**2 / 2 + 1 - np.exp(-t)), rel=1e-10)
    assert (algebraics.shape, integrator._solvers) == ((5, 0), {})


@pytest.mark.parametrize(
    ("start", "rates", "duration"),
    [
        ([2.0, 0.1], lambda x: [x[1], 3 * (1 - x[0] ** 2) * x[1] - x[0]], 10),
        ([1.0, 2.0, 20.0], lambda x: [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]], 2),
        ([1.0, 1e-3], lambda x: [-x[0] * np.exp(20 * x[1] / (2 + x[1])), x[0] * np.exp(x[1]) - x[1]], 0.1),
        ([1.0, 1.0], lambda x: [50 * x[1], -50 * x[0]], 5),
    ],
)
def test_smooth_models_agree_with_scipy_repeat_exactly_and_need_no_sundials(start, rates, duration):
    integrator = Integrator(Evaluator(system(start, lambda v: rates(v.x))))
    times = np.linspace(0, duration, 4)[1:]
    right = solve_ivp(lambda t, x: rates(x), (0, duration), start, "DOP853", times, rtol=1e-13, atol=1e-15).y.T
    first = advance(integrator, duration, 3)
    assert first == pytest.approx(right, rel=1e-8, abs=1e-8)
    assert integrator._explicit._program.compile()
    assert (advance(integrator, duration, 3) == first).all()
    assert not integrator._solvers


def test_a_stiff_model_goes_to_sundials_and_stays_there_except_for_short_pieces(monkeypatch):
    calls, integrate = [], runge_kutta.integrate
    monkeypatch.setattr(runge_kutta, "integrate", lambda *arguments: calls.append(1) or integrate(*arguments))
    matrix = np.array([[-1.0, 0.0], [1e6, -1e6]])
    integrator = Integrator(Evaluator(system([1.0, 2.0], lambda v: matrix @ v.x)))
    for duration, tried in ((1.0, 1), (1.0, 1), (2.0, 1), (1e-6, 2)):
        assert advance(integrator, duration)[0] == pytest.approx(expm(matrix * duration) @ [1, 2], rel=1e-8)
        assert len(calls) == tried


@pytest.mark.parametrize(
    ("rate", "area"),
    [(lambda s: where(s > 0, 1, 0), lambda s: s), (lambda s: maximum(s, 0), lambda s: s**2 / 2)],
)
def test_only_a_piece_that_crosses_a_jump_or_a_kink_goes_to_sundials(rate, area):
    integrator = Integrator(Evaluator(system([-1.0, 1.0], lambda v: [1, rate(v.x[0])])))
    assert advance(integrator, 0.9)[0] == pytest.approx([-0.1, 1], rel=1e-12)
    assert not integrator._solvers
    for beyond in np.linspace(0.01, 2, 9):
        assert advance(integrator, 1 + beyond)[0, 1] == pytest.approx(1 + area(beyond), rel=1e-8)
    assert integrator._solvers


def test_no_step_passes_over_a_blow_up():
    with pytest.raises(NumericalError) as caught:
        advance(Integrator(Evaluator(system(1.0, lambda v: v.x**2))), 2)
    assert caught.value.elapsed == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("n", [0, 1, 4, 7])
def test_elimination_solves_and_leaves_the_schur_complement(n):
    random = np.random.default_rng(n)
    matrix = random.normal(size=(7, 9)) * (random.random((7, 9)) < 0.8)
    matrix[0, 0] = n == 1
    solved, found = np.linalg.solve(matrix[:n, :n], matrix[:n, n:]), matrix.copy()
    assert eliminate(found, n)
    assert found[:, n:] == pytest.approx(np.vstack((solved, matrix[n:, n:] - matrix[n:, :n] @ solved)))
    assert not eliminate(np.ones((2, 3)), 2)


def test_the_equilibrium_and_gain_of_a_dae_on_which_full_newton_steps_diverge():
    parts = {"algebraics": {"w": Var(9.0)}, "residuals": lambda v: {"w": np.arctan(v.w - v.x**3)}}
    equilibrium = Equilibrium(system(1.0, lambda v: v.u - v.w, **parts))
    assert np.concatenate(equilibrium.solve(np.array([8.0]), NONE)) == pytest.approx([2, 8, 2], rel=1e-12)
    assert equilibrium.gain(np.array([8.0]), NONE) == pytest.approx(1 / 12, rel=1e-10)


def test_an_equilibrium_that_does_not_exist_is_named():
    with pytest.raises(NumericalError, match="no steady state"):
        Equilibrium(system(1.0, lambda v: 1 + v.x**2)).solve(ZERO, NONE)
    parts = {"algebraics": {"w": Var(1.0)}, "residuals": lambda v: {"w": v.w**2 + 1}}
    with pytest.raises(NumericalError, match="residual of 'w'"):
        Equilibrium(system(1.0, lambda v: v.w - v.x, **parts)).solve(ZERO, NONE)


@pytest.mark.parametrize("size", [0, 1e-9, 0.3, 20])
def test_the_exponentials_agree_with_scipy(size):
    a = size * np.random.default_rng(1).normal(size=(5, 5))
    right = expm(np.block([[a, np.eye(5)], [np.zeros((5, 10))]]))[:5]
    assert np.hstack(exponentials(a)) == pytest.approx(right, rel=1e-10, abs=1e-14)


def test_a_slow_mode_survives_next_to_a_fast_one():
    after, mean = exponentials(np.diag([-1e14, -1.0]))
    assert (after[1, 1], mean[1, 1], mean[0, 0] * 1e14) == pytest.approx([np.exp(-1), 1 - np.exp(-1), 1], rel=1e-13)


def test_terms_that_depend_on_the_input_alone_follow_it():
    def rates(x, u, larger=maximum):
        return [np.exp(-1 / u) * (2 - x[0]) - u * x[0] * x[1] / 3, larger(u, 1.0) - x[1] / u - x[0] * u**2, u, 0]

    model = system([1.0] * 4, lambda v: rates(v.x, v.u))
    integrator = Integrator(Evaluator(model))
    for u in (0.5, 1.5):
        right = solve_ivp(lambda t, x, u=u: rates(x, u, larger=max), (0, 1), [1.0] * 4, rtol=1e-12, atol=1e-14).y[:, -1]
        assert integrator.advance(np.ones(4), NONE, np.array([u]), NONE, 1.0)[0][0] == pytest.approx(right, rel=1e-9)
    assert not integrator._solvers
