import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cosim.sets.intervals import Enclosure, IntervalArray

V = ca.SX.sym("v", 2)
X = V[0]
Y = V[1]
EXPRESSIONS = [
    X * Y - X**2 + 3 / (Y + 5),
    X**3 - Y**-2 + ca.fabs(X) ** 1.5 + 2**Y,
    ca.exp(-X) * ca.log(Y) + ca.sqrt(X + 2),
    ca.sin(3 * X) * ca.cos(X * Y) + ca.tan(Y),
    ca.asin(X / 3) + ca.acos(Y / 3) * ca.atan(X) + ca.erf(Y),
    ca.sinh(X) - ca.cosh(Y) + ca.tanh(X * Y),
    ca.fmin(X, Y**2) * ca.fmax(X, -Y),
    ca.if_else(X < Y, X + 5, -Y) + ca.if_else(X <= 0, 1, 0) + ca.sign(Y),
]


def bounds(expression, low, high):
    (found,) = Enclosure(expression, V)([IntervalArray(np.array(a), np.array(b)) for a, b in zip(low, high)])
    return float(found.low), float(found.high)


@pytest.mark.parametrize("expression", EXPRESSIONS, ids=range(len(EXPRESSIONS)))
@given(st.tuples(*[st.floats(-3, 3)] * 2), st.tuples(*[st.sampled_from([0, 1e-3, 0.3, 4])] * 2))
def test_every_value_lies_within_the_bounds(expression, corner, size):
    low, high = bounds(expression, corner, np.add(corner, size))
    points = corner + size * np.vstack((np.random.default_rng(0).uniform(size=(200, 2)), [[0, 0], [1, 1], [0, 1]]))
    values = ca.Function("f", [V], [expression])(points.T).full().ravel()
    assert np.isnan(low + high) or ((low <= values) & (values <= high)).all()


@pytest.mark.parametrize("expression", EXPRESSIONS, ids=range(len(EXPRESSIONS)))
def test_bounds_close_in_on_the_value(expression):
    value = float(ca.Function("f", [V], [expression])([0.4, 0.7]))
    assert bounds(expression, [0.4, 0.7], [0.4 + 1e-7, 0.7 + 1e-7]) == pytest.approx((value, value), abs=1e-5)


def test_the_mean_value_form_cancels_what_the_natural_one_cannot():
    # The natural form gives ±0.1 about 0.25.
    assert bounds(X * (1 - X), [0.4, 0], [0.6, 0]) == pytest.approx((0.23, 0.27))


def test_a_box_where_the_function_is_undefined_has_no_bounds():
    assert np.isnan(sum(bounds(1 / X + ca.sqrt(Y), [-1, 1], [2, 2])))
    assert np.isnan(sum(bounds(1 / X + ca.sqrt(Y), [1, -1], [2, 2])))
