"""Guarded expressions and NumPy's functions, against NumPy itself and finite differences."""

import casadi as ca
import numpy as np
import pytest
from scipy import special

import cosim
from cosim import InputError, Var
from cosim.math import maximum, minimum, sqrt, where
from cosim.modeling.tracing.symbols import Symbol, unwrap
from cosim.modeling.tracing.trace import call
from cosim.sets.intervals import Enclosure, IntervalArray
from cosim.solvers.gekko.apm import translate

SOLVERS = ["gekko", "ipopt", "sqp"]
GUARDED = [
    lambda x: where(x > 1, (x - 1) ** 1.5, 0),
    lambda x: where(x > 0, where(np.log(x) > 0, sqrt(np.log(x)), 1 / x), sqrt(-x)),
    lambda x: where(x > 1, root := sqrt(x), 0) + where(x > 0.2, root, 1),
    lambda x: where(x != 0, np.sin(x) / x, 1),
    lambda x: where((x > 0) & (np.log(x) < 0), x**x, 2) + where(x <= 0, 0, x**-0.3),
    lambda x: where(x < 0, np.exp(1e3 * x), 1) + where(abs(x) < 1, np.arctanh(x) + np.arccos(x), x),
    lambda x: sqrt(19.6 * maximum(x, 0)) + maximum(x, 0) ** 1.5 + (-minimum(x, 0)) ** 0.3,
    lambda x: sqrt(abs(x)) * np.sign(x),
    lambda x: np.arcsin(np.clip(x, -1, 1)) + np.clip(x, 0, 1) ** (2 + x**2),
    lambda x: minimum(1 / x**2, 10) + maximum(np.log(abs(x)), -3) + np.log(maximum(x, 1e-20)),
    lambda x: minimum(1 / (1 + 2 / x**2), 0.5),
    lambda x: np.select([x < 0, x < 1], [np.log(-x), sqrt(1 - x)], np.arccosh(x)),
]
ORDINARY = [
    lambda x: np.fabs(x) + np.log1p(x * x) + np.expm1(x) + np.log2(3 + x) + np.exp2(x) + np.square(x) + np.cbrt(x),
    lambda x: np.arctan2(x, -0.7) + np.arctan2(-0.4, x) + np.hypot(x, 2) + np.arcsinh(x) + np.power(3 + x, 1.2),
    lambda x: np.heaviside(x, 0.5) + np.fmax(x, 0.1) + np.minimum(0.3, x) + np.copysign(2, x) + np.deg2rad(x),
    lambda x: np.floor(x + 0.1) + np.ceil(x + 0.1) + (x + 0.1) % 0.75 + np.fmod(x + 0.1, 0.75) + np.round(x + 0.01, 1),
    lambda x: (x > 0) * x + 2 * (x <= 1) - (x > 1) * 1 + where((x < -1) | np.logical_not(x < 1), 3, 4),
    lambda x: np.where(np.logical_and(x > 0, x < 1), x, -x) + np.logaddexp(x, 0) + special.expit(x) + np.sinc(x),
    lambda x: np.sum(a := x * np.arange(1, 4)) + np.prod(a) + a.mean() + a.max() + np.min(a) + np.dot(a, a) + np.std(a),
    lambda x: np.linalg.norm(a := x - np.arange(3)) + np.linalg.norm(a, 1) + np.linalg.norm(a, np.inf) + a @ (a > 0),
    lambda x: np.sum(np.where(~((a := x + np.arange(3)) > 1) & (a != 7), a.clip(0, 0.8), 1)) + 2 * np.any(a < -1),
    lambda x: np.polyval([1, -2, 3], np.float64(0.5) * x) + np.max([x, 0.2]) + np.maximum(np.array([x, -x]), 0).sum(),
    lambda x: np.linalg.solve([[x, 1], [1, 0]], [1, x])[1] + np.linalg.solve([[2.0]], [x])[0],
    lambda x: np.linalg.det(a := np.array([[x, 1, 0], [4, x, 1], [0, 3, 9]])) + np.linalg.inv(a)[0, 1],
    lambda x: np.linalg.solve([[x, 1, 0, 2], [3, 0, x, 0], [0, 9, 0, x], [x, 0, 7, 1]], np.arange(4)) @ [1, 2, 3, 4],
]
CASES = GUARDED + ORDINARY
POINTS = [-1.7, -0.4, 0.0, 0.6, 1.0, 1.8]


def on_numbers(function, x):
    with np.errstate(all="ignore"):
        return float(function(np.float64(x)))


def traced(function):
    x = ca.SX.sym("x")
    return x, unwrap("f", call("f", lambda v: function(v.x), {"x": Symbol(x)}))


@pytest.mark.parametrize("function", CASES, ids=range(len(CASES)))
def test_values_and_derivatives_are_those_of_numpy(function):
    x, y = traced(function)
    modes = [lambda e: ca.jtimes(e, x, ca.SX(1)), lambda e: ca.gradient(e, x)]
    f = ca.Function("f", [x], [ca.vertcat(y, *(d(y) for d in modes), *(d(e(y)) for d in modes for e in modes))])
    for point in POINTS:
        found = f(point).full().ravel()
        before, here, after = (on_numbers(function, point + h) for h in (-1e-4, 0, 1e-4))
        assert np.isfinite(found).all()
        assert found[0] == pytest.approx(here, rel=1e-12, abs=1e-14)
        if point not in (0, 1):
            assert found[1:3] == pytest.approx((after - before) / 2e-4, rel=1e-5, abs=1e-6)
            assert found[3:] == pytest.approx((after - 2 * here + before) / 1e-8, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("point", [-1.7, 0.0, pytest.param(0.6, marks=pytest.mark.slow)])
def test_every_solver_takes_them(solver, point):
    model = cosim.Model(
        states={"x": Var(point)}, inputs={"u": Var(np.zeros(len(CASES)))}, step=lambda v: {"x": v.x}, period=1
    )
    controller = cosim.MPC(
        model, lambda v: sum((u - f(v.x)) ** 2 for u, f in zip(v.u, CASES)), period=1, horizon=1, solver=solver
    )
    move = controller.step(controller.start(), {"x": point})
    assert move.inputs["u"] == pytest.approx([on_numbers(f, point) for f in CASES], abs=1e-6)


@pytest.mark.parametrize("function", CASES, ids=range(len(CASES)))
def test_intervals_enclose_them(function):
    x, y = traced(function)
    low = np.array([-1.71, -0.41, 0.59, 1.79, -0.3, 0.9])
    high = low + np.array([1e-3] * 4 + [0.5] * 2)
    (bound,) = Enclosure(y, x)([IntervalArray(low, high)])
    values = np.array([[on_numbers(function, point) for point in row] for row in np.linspace(low, high, 11)])
    assert not ((values < bound.low - 1e-12) | (values > bound.high + 1e-12)).any()
    assert (bound.high - bound.low)[:4].max() < 0.2


@pytest.mark.parametrize("weir", [GUARDED[0], lambda h: maximum(h - 1, 0) ** 1.5])
def test_intervals_are_tight_across_a_guard(weir):
    x, y = traced(weir)
    (bound,) = Enclosure(y, x)([IntervalArray(np.array(0.9), np.array(1.25))])
    assert tuple(bound) == pytest.approx((0, 0.125))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: where(x < 1, sqrt(x), 0),
        lambda x: where(x < 1, 1 / (x + 1), 0),
        lambda x: where(x > 0, 0, np.log(x)),
        lambda x: sqrt(minimum(x, 0)),
    ],
)
def test_a_branch_that_is_taken_is_still_undefined(function):
    x, y = traced(function)
    assert np.isnan(float(ca.Function("f", [x], [y])(-1)))


def test_a_comparison_as_a_factor_and_a_constraint_are_guarded_too():
    x = ca.SX.sym("x")
    residual = ((Symbol(x) > 1) * sqrt(Symbol(x) - 1) <= 2).residual
    assert ca.Function("f", [x], [ca.vertcat(residual, *ca.hessian(residual, x))])(0).elements() == [-2, 0, 0]


def test_an_expression_without_guards_is_left_alone():
    x = ca.SX.sym("x")
    y = ca.sqrt(x) / ca.log(x)
    assert ca.is_equal(unwrap("f", Symbol(y)), y)


def test_no_line_is_too_long_for_gekko():
    def net(x, shift):
        return sum(np.tanh(k / 7 * x + shift / 3) / 3 for k in range(1, 60))

    x, y = traced(lambda x: np.arctan2(maximum(net(x, 1), net(x, 2)), np.floor(net(x, 4))))
    text = translate(ca.Function("f", [x], [y]), [["w0"]])
    assert max(map(len, text.intermediates + text.results[0])) < 10_000


@pytest.mark.parametrize(
    ("function", "advice"),
    [
        (lambda x: np.digitize(x, [0, 1]), "table cannot be looked up"),
        (lambda x: special.gamma(x), "gamma cannot be applied.*cosim.math"),
        (lambda x: np.linalg.eigvals([[x]]), "cosim.math"),
        (lambda x: where(x > 0 & x, 1, 0), "in brackets"),
        (lambda x: np.linalg.solve([[x, 0], [1, 0]], [1, 1]), "singular"),
    ],
)
def test_what_cannot_be_traced_says_what_to_write(function, advice):
    with pytest.raises(InputError, match=advice):
        traced(function)
    assert isinstance(np.maximum, np.ufunc)


def test_joined_conditions_are_no_constraint():
    model = cosim.Model(states={"x": Var()}, inputs={"u": Var()}, ode=lambda v: {"x": v.u})
    with pytest.raises(InputError, match="a constraint of its own"):
        cosim.MPC(model, lambda v: v.u**2, period=1, horizon=2, constraints=lambda v: {"c": (v.x > 0) & (v.x < 1)})
