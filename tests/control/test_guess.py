"""The start of the first solve chooses among local optima."""

import pytest

import cosim
from cosim import InputError, Signal

LAG = cosim.Model(
    states={"x": 0.8}, inputs={"u": 0.8}, parameters={"k": 1.0}, step=lambda v: {"x": v.k * v.u}, period=1
)


def wells(name, guess, **options):
    """The cost is zero at −1 and at 1, and the model starts near 1."""
    return cosim.MPC(LAG, lambda v: (v[name] ** 2 - 1) ** 2, horizon=4, guess=guess, **{"solver": "sqp"} | options)


@pytest.mark.parametrize("solver", ["gekko", "ipopt", "sqp"])
@pytest.mark.parametrize(
    ("guess", "moves"), [(None, [1] * 4), ({"u": -0.9}, [-1] * 4), ({"u": Signal([0, 2], [-0.9, 0.9])}, [-1, -1, 1, 1])]
)
def test_a_guess_of_the_inputs_chooses_the_well(guess, moves, solver):
    assert cosim.optimal_plan(wells("u", guess, solver=solver)).u.values[:, 0] == pytest.approx(moves, abs=1e-5)


@pytest.mark.parametrize(
    "options", [{"terminal": "target"}, {"scheme": cosim.RealTimeIteration()}, {"uncertain": {"k": [0.999, 1.001]}}]
)
def test_the_loop_stays_in_the_well_of_the_guessed_state(options):
    run = cosim.simulate(LAG, wells("x", {"x": -0.9, "u": -0.9}, move_penalty=1e-4, **options), until=3)
    assert run.u.values[:, 0] == pytest.approx([-1] * 4, abs=1e-3)


@pytest.mark.parametrize(
    ("guess", "message"),
    [
        ({"k": 1}, "In guess.*input or state"),
        ({"u": [1, 2]}, "2 values for 1"),
        ({"u": "a"}, "guess of 'u'"),
        (1, "guess"),
    ],
)
def test_a_bad_guess_is_refused(guess, message):
    with pytest.raises(InputError, match=message):
        wells("u", guess)
