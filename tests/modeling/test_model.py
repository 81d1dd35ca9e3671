import casadi
import numpy as np
import pytest
from toys import lag, regulator

import cosim
from cosim import InputError, Var
from cosim.dynamics.evaluation import Evaluator
from cosim.modeling.model import equations

NONE = np.zeros(0)


def rate(model, x, u=0.0):
    return Evaluator(equations(model)).rhs(np.atleast_1d(x), NONE, np.atleast_1d(u), NONE)


def test_with_parameters_leaves_the_original_alone():
    model = lag()
    assert rate(model.with_parameters(gain=3.0), 1.0, 2.0) == 5.0
    assert rate(model, 1.0, 2.0) == 1.0


def test_with_initial_keeps_the_bounds():
    inputs = equations(lag().with_initial(u=2.0)).inputs
    assert (inputs.initial, inputs.upper) == (2.0, 5.0)


def test_numpy_and_casadi_functions_trace_without_warnings():
    model = lag(ode=lambda v: {"x": np.exp(v.x) + np.float64(2) * casadi.sin(v.u) + abs(v.x)})
    assert rate(model, -0.5, 0.3) == pytest.approx(np.exp(-0.5) + 2 * np.sin(0.3) + 0.5)


def test_outputs_are_all_states_or_a_list_or_functions():
    assert equations(lag()).outputs.labels == ["x"]
    model = equations(lag(outputs={"twice": lambda v: 2 * v.x + v.u}))
    assert Evaluator(model).output(np.array([3.0]), NONE, np.array([1.0]), NONE) == 7.0


def test_spelt_out_time_units_are_shortened_so_that_xarray_keeps_numbers():
    assert equations(lag(time_units="Minutes")).time_units == "min"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ode": lambda v: {"x": v.gian}}, "In ode: Unknown name 'gian'. Did you mean 'gain'"),
        ({"ode": lambda v: {"X": v.u}}, "Unknown state 'X'. Did you mean 'x'"),
        ({"states": {"x": Var(), "level": Var()}}, "no equation for the state 'level'"),
        ({"ode": lambda v: [v.u]}, "must return a dict"),
        ({"ode": lambda v: {"x": "u"}}, "equation of 'x' must be a number"),
        ({"ode": lambda v: {"x": 1 / 0}}, "In ode: ZeroDivisionError"),
        ({"inputs": {"u": Var(1, min=2, max=0)}}, "bounds of input 'u' are crossed"),
        ({"inputs": {"u": Var(3, min=0, max=2)}}, "'u' starts at 3, outside"),
        ({"states": {"x": Var(float("nan"))}}, "value of state 'x' must be a finite"),
        ({"states": {"x": Var("warm")}}, "must be numbers"),
        ({"states": {}}, "at least one state"),
        ({"parameters": {"gain": 1, "load": 0, "u": 2}}, "'u' is used twice"),
        ({"parameters": {"gain": "1", "load": 0}}, "parameter 'gain'"),
        ({"outputs": ["y"]}, "Unknown state 'y'"),
        ({"outputs": "x"}, "non-empty list"),
        ({"ode": None}, "either ode="),
        ({"ode": None, "step": lambda v: {"x": v.u}}, "period of a step model"),
        ({"ode": None, "step": lambda v: {"x": v.u}, "period": -1}, "must be positive"),
        ({"period": 1.0}, "belongs to a step model"),
        ({"time_units": "days since 2000"}, "plain unit"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        lag(**changes)


def test_a_misspelt_parameter_gets_the_nearest_name():
    with pytest.raises(InputError, match=r"Unknown parameter 'lod'. Did you mean 'load'"):
        lag().with_parameters(lod=1)


def test_every_public_name_exists():
    assert all(hasattr(cosim, name) for name in cosim.__all__)


def test_none_stands_for_no_parameters_algebraic_variables_or_dead_times():
    nothing = dict.fromkeys(("parameters", "algebraics", "delays"))
    model = cosim.Model(states={"x": 0.0}, inputs={"u": 0.0}, ode=lambda v: {"x": v.u}, **nothing)
    assert model.parameters == model.algebraics == model.delays == {}


@pytest.mark.parametrize(("source", "kind"), [("x", "state"), ("y", "output"), ("k", "constant parameter")])
def test_a_dead_time_on_what_cannot_be_delayed_says_so(source, kind):
    with pytest.raises(InputError, match=f"the {kind} '{source}', but only inputs and signals can be delayed"):
        cosim.Model(
            states={"x": 0.0},
            inputs={"u": 0.0},
            parameters={"k": 1.0},
            outputs={"y": lambda v: v.x},
            delays={"old": (source, 1)},
            ode=lambda v: {"x": v.old},
        )


@pytest.mark.parametrize(
    "options", [{"move_penalty": [1.0]}, {"rate_limit": np.ones(1)}, {"estimator": cosim.Kalman(Q=[1, 2], R=1)}]
)
def test_a_list_in_place_of_values_by_name_is_shown_the_dict_form(options):
    with pytest.raises(InputError, match=r"a dict by \w+ such as \{'[ux]': ...\}"):
        regulator(**options)


def test_variance_and_standard_deviation_are_traced():
    model = cosim.Model(
        states={"x": [1.0, 5.0]}, inputs={"u": 0.0}, ode=lambda v: {"x": [np.var(v.x) + v.x.var(ddof=1), v.x.std()]}
    )
    assert rate(model, [1.0, 5.0]) == pytest.approx([4 + 8, 2])
