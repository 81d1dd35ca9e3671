"""Which parameters the outputs can tell is known by hand for each of these models."""

import numpy as np
import pytest

import cosim
from cosim import InputError, Kalman, Var
from cosim.dynamics.prediction import Predictor
from cosim.modeling.model import equations, freed

exp, fmax = cosim.math.exp, cosim.math.maximum


def check(ode, names="ab", states=None, period=1.0, kalman=None, values=None, **changes):
    model = cosim.Model(
        states=states or {"x": 0.0},
        inputs={"u": Var(0.0, min=0, max=2)},
        parameters={"a": 1.0, "b": 2.0} | (values or {}),
        **({"ode": ode} if ode else {}) | changes,
        **({} if ode else {"period": period}),
    )
    estimator = Kalman(Q=1e-4, R=1e-2, parameters=dict.fromkeys(names, 1e-2), **kalman or {})
    estimator.check(Predictor(equations(freed(model, names)), period))


TWO = {"x": 0.0, "h": 0.0}
OBSERVABLE = {
    "a gain whose input starts at zero": {"ode": lambda v: {"x": v.a * v.u - v.x}, "names": "a"},
    "more parameters than outputs": {"ode": lambda v: {"x": v.a * v.u - v.b * v.x}},
    "a gain beside a disturbance": {"ode": lambda v: {"x": v.a * v.u - v.b * v.x}, "kalman": {"Qd": 1}},
    "a very slow plant": {"ode": lambda v: {"x": 1e-7 * (v.a * v.u - v.b * v.x)}, "kalman": {"Qd": 1}},
    "a very fast plant": {"ode": lambda v: {"x": 1e5 * (v.a * v.u - v.b * v.x)}},
    "an unstable plant": {"ode": lambda v: {"x": v.a * v.u + 5 * v.b * v.x}},
    "an integrator": {"ode": lambda v: {"x": v.a * v.u + v.b}},
    "only beyond a threshold": {"ode": lambda v: {"x": v.a * v.u - v.x - v.b * fmax(v.x - 1e4, 0)}},
    "a signal that starts at zero": {
        "ode": lambda v: {"x": v.a * v.s + v.b - v.x},
        "values": {"s": cosim.Signal([0, 5], [0, 1])},
    },
    "first guesses of zero": {"ode": lambda v: {"x": v.a * (v.u + v.b) - v.x}, "values": {"a": 0.0, "b": 0.0}},
    "Arrhenius": {
        "ode": lambda v: {"x": 1 - v.x - v.a * exp(-v.b / (350 + v.u)) * v.x},
        "values": {"a": 7e10, "b": 8750.0},
    },
    "an input and its delayed value": {
        "ode": lambda v: {"x": v.a * v.u + v.b * v.late - v.x},
        "delays": {"late": ("u", 2.0)},
    },
    "a step model": {"ode": None, "step": lambda v: {"x": 0.4 * v.b * v.x + v.a * v.u}},
    "through an algebraic variable": {
        "ode": lambda v: {"x": v.z - v.x},
        "algebraics": {"z": 0.0, "w": 0.0},
        "residuals": lambda v: {"w": v.z - v.w - v.b, "z": v.w**3 + v.w - v.a * v.u},
    },
    "the end of a long chain": {
        "ode": lambda v: {"x": np.concatenate(([v.a * v.u + v.b], v.x[:-1])) - v.x},
        "states": {"x": Var(np.zeros(20))},
        "outputs": {"y": lambda v: v.x[-1]},
    },
}


@pytest.mark.parametrize("case", OBSERVABLE)
def test_what_a_moving_plant_reveals_is_accepted(case):
    check(**OBSERVABLE[case])


APART = "the parameter 'b', the parameter 'a' cannot be told apart"
HIDDEN = {
    "unused": ({"ode": lambda v: {"x": v.a * v.u - v.x}}, "The parameter 'b' is not observable"),
    "downstream of the sensor": (
        {"ode": lambda v: {"x": v.a * v.u - v.x, "h": v.x - v.b * v.h}, "states": TWO, "outputs": ["x"]},
        "The parameter 'b' is not observable",
    ),
    "a product": ({"ode": lambda v: {"x": v.a * v.b * v.u - v.x**3 - v.x}}, APART),
    "a product, in odd units": (
        {"ode": lambda v: {"x": v.a * v.b * v.u - v.x}, "values": {"a": 1e-9, "b": 1e12}},
        APART,
    ),
    "a sum in a step model": ({"ode": None, "step": lambda v: {"x": 0.5 * v.x + v.u + v.a + v.b}}, APART),
    "the unit of a hidden state": (
        {"ode": lambda v: {"x": v.a * v.u - v.x}, "outputs": {"y": lambda v: v.b * v.x}},
        APART,
    ),
    "only the guilty": (
        {"ode": lambda v: {"x": v.a * v.b * v.u - v.c * v.x}, "names": "abc", "values": {"c": 1.0}},
        f"observable: {APART}",
    ),
    "a load and a disturbance": (
        {"ode": lambda v: {"x": v.u - v.x + v.a}, "names": "a", "kalman": {"Qd": 1}},
        "the parameter 'a', the disturbance of 'x' cannot be told apart",
    ),
    "the bias of an integrator's sensor": (
        {"ode": lambda v: {"x": v.u}, "names": "a", "outputs": {"y": lambda v: v.x + v.a}},
        "the parameter 'a' acts as another initial state",
    ),
}


@pytest.mark.parametrize("case", HIDDEN)
def test_what_no_input_reveals_is_named(case):
    arguments, message = HIDDEN[case]
    with pytest.raises(InputError, match=message):
        check(**arguments)
