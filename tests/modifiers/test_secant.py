import numpy as np
import pytest

import cosim
from cosim import InputError, Var
from cosim.modeling.model import equations
from cosim.modifiers.modifier import ModifierContext, Samples
from cosim.problems.criteria import Criteria

MODEL = cosim.Model(
    states={"x": Var()},
    inputs={"a": Var(0.0, min=-10, max=10), "b": Var(0.0, min=-10, max=1)},
    ode=lambda v: {"x": v.a + 2 * v.b - v.x},
)
CONTEXT = ModifierContext(Criteria(equations(MODEL), lambda v: v.x))
STEPS = {"a": 1.0, "b": 0.5}


def feed(method, plant, inputs):
    """Update by hand at steady state. None stands for the input that the estimator asks for."""
    states = [method.init(CONTEXT)]
    for u in inputs:
        u = states[-1].probe if u is None else np.array(u, float)
        model = np.array([u[0] + 2 * u[1]])
        samples = Samples(u[None], np.array([[plant(u)]]), model[None], model, np.zeros(0), u, np.array([method.every]))
        states.append(method.update(CONTEXT, states[-1], samples))
    return states[1:]


def linear(u):
    return 3 * u[0] - u[1] + 7


@pytest.mark.parametrize("estimate", ["modifier", "gradient"])
@pytest.mark.parametrize("kind", [cosim.Broyden, cosim.Regression])
def test_initialisation_steps_each_input_inward_and_then_filters(kind, estimate):
    first, second, third, fourth = feed(
        kind(every=1, steps=STEPS, estimate=estimate), linear, [(2, 1), None, None, (0, 0)]
    )
    assert (first.probe.tolist(), second.probe.tolist(), third.probe) == ([3, 1], [2, 0.5], None)
    assert not second.matrix.any()
    assert third.raw.ravel() == pytest.approx([2, -3])
    assert third.matrix.ravel() == pytest.approx([1, -1.5])
    assert fourth.matrix.ravel() == pytest.approx([1.5, -2.25])


def test_broyden_meets_the_secant_condition_and_changes_nothing_across_it():
    def plant(u):
        return u[0] ** 2 + u[0] * u[1]

    *_, before, after = feed(
        cosim.Broyden(every=1, steps=STEPS, scales={"a": 1, "b": 1}), plant, [(0, 0), None, None, (2, -1)]
    )
    step = np.array([2, -1.5])
    assert after.raw @ step == pytest.approx((plant([2, -1]) - 0) - (plant([0, 0.5]) - 1))
    assert (after.raw - before.raw) @ [1.5, 2] == pytest.approx(0)


def test_regression_fits_the_differences_to_the_latest_points():
    def plant(u):
        return np.sin(u[0]) * u[1]

    visited = np.array([(2, -1), (3, -2), (1, 0), (4, 0.5), (2.5, -3)])
    last = feed(cosim.Regression(every=1, steps=STEPS), plant, [(0, 0), None, None, *visited])[-1]
    mismatch = np.array([plant(u) - u[0] - 2 * u[1] for u in visited])
    du, de = (visited[-1] - visited[:-1]).T, mismatch[-1] - mismatch[:-1]
    assert last.raw.ravel() == pytest.approx(de @ du.T @ np.linalg.inv(du @ du.T))


def test_too_small_a_move_changes_nothing():
    *_, before, after = feed(cosim.Broyden(every=1, steps=STEPS), linear, [(0, 0), None, None, (2, 0), (2.0001, 0)])
    assert (after.accepted, after.matrix.tolist()) == (False, before.matrix.tolist())
    assert "less than the threshold" in after.note


def test_a_return_to_the_last_probe_does_not_stall():
    assert feed(cosim.Broyden(every=1, steps=STEPS), linear, [(0, 0), None, None, (0, 0.5)])[-1].accepted


def test_points_in_a_line_are_not_fitted():
    last = feed(cosim.Regression(every=1, steps=STEPS), linear, [(0, 0), None, None, *((i, -i) for i in range(5))])[-1]
    assert not last.accepted
    assert "ill-conditioned" in last.note


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cosim.Broyden(every=0), "every must be a whole number"),
        (lambda: cosim.Broyden(every=1, gain=2), "gain must be at most 1"),
        (lambda: cosim.Broyden(every=1, steps={"A": 1}), "Unknown input 'A'. Did you mean 'a'"),
        (lambda: cosim.Broyden(every=1, steps={"a": 0}), "must be nonzero"),
        (lambda: cosim.Regression(every=1, points=1), "needs as many points"),
    ],
)
def test_bad_settings(make, message):
    with pytest.raises(InputError, match=message):
        make().check(equations(MODEL))
