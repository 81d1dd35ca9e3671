"""Constants become entries of p, and the equations stay what they were."""

import math

import numpy as np
import pytest

import cosim
from cosim.modeling.model import equations, freed, with_values
from cosim.modeling.parameters import entries

MODEL = cosim.Model(
    states={"x": cosim.Var([1.0, 2.0])},
    inputs={"u": 0.5},
    parameters={"A": [[-1.0, 2.0], [0.0, -3.0]], "b": 4.0, "d": cosim.Signal([0, 1], [7.0, 8.0]), "on": True},
    ode=lambda v: {"x": v.A @ v.x + v.b * v.u + v.d},
)


def test_numbers_entries_and_signals_are_set_free():
    free = equations(freed(MODEL, ["A[0, 1]", "b", "d"]))
    assert dict(zip(free.signals, free.nominal)) == {"A[0,1]": 2.0, "b": 4.0, "d": 7.0}
    np.testing.assert_allclose(free.rhs([1, 2], [], 0.5, [10, 20, 30]).full().ravel(), [59, 34])


def test_a_whole_array_stands_for_its_entries_and_values_go_back():
    assert entries(MODEL.parameters, "A") == {"A[0,0]": -1, "A[0,1]": 2, "A[1,0]": 0, "A[1,1]": -3}
    assert len(equations(freed(MODEL, ["A"])).signals) == 5
    changed = with_values(MODEL, {"A[1,0]": 5.0, "b": 6.0}).parameters
    assert changed["A"].tolist() == [[-1, 2], [5, -3]]
    assert changed["b"] == 6
    assert MODEL.parameters["A"][1][0] == 0


@pytest.mark.parametrize(("name", "cause"), [("c", "Unknown parameter"), ("A[2,0]", "shape"), ("on", "True or False")])
def test_a_bad_name_is_refused(name, cause):
    with pytest.raises(cosim.InputError, match=f"(?i){cause}"):
        freed(MODEL, [name])


def test_a_parameter_that_is_used_as_a_plain_number_is_named():
    model = cosim.Model(states={"x": 1}, inputs={"u": 0}, parameters={"k": 1}, ode=lambda v: {"x": -math.exp(v.k)})
    with pytest.raises(cosim.InputError, match="'k' must be used as a variable"):
        freed(model, ["k"])
