"""FMUs against the FMI standard: time, units, types, arrays, steps and platforms."""

import contextlib

import fmpy
import fmpy.fmi2
import fmpy.fmi3
import numpy as np
import pytest
from fmus import ECHO, LONGEST, SHORTEST, SIZE, STORE, TIME, lag_fmu, variable
from toys import lag, regulator

import cosim
from cosim import InputError, Signal, Var
from cosim.dynamics.fmi.steps import FixedSteps
from cosim.dynamics.fmi.units import parse

STEPS = {"shortest": variable(SHORTEST, "output"), "longest": variable(LONGEST, "output")}
MINUTES = {"time": variable(TIME, "independent", unit="min")}


@pytest.fixture(params=[2, 3])
def make(request, tmp_path):
    return lambda **options: lag_fmu(tmp_path / "lag.fmu", request.param, **options)


def idle(plant, until=1, model=None, **options):
    """A run in minutes, with the input held at zero."""
    return cosim.simulate(plant, regulator(model, cost=lambda v: v.u**2), until=until, **options)


def echo(plant, **inputs):
    with contextlib.closing(plant):
        plant.reset({})
        plant.advance(1, inputs)
        return plant.outputs()["echo"]


@pytest.mark.parametrize(("unit", "elapsed"), [("min", 1), ("h", 1 / 60), ("shift", 0.5)])
def test_time_runs_in_the_declared_unit(make, unit, elapsed):
    plant = cosim.FMU(make(time=variable(TIME, "independent", unit=unit)), parameters={"load": 1})
    assert idle(plant).y[-1] == pytest.approx(1 - np.exp(-elapsed))


def test_a_stated_time_unit_overrules_the_declared_one_with_a_warning(make):
    with pytest.warns(RuntimeWarning, match="declares its time in 'min'"):
        assert cosim.FMU(make(**MINUTES), time_units="s").time_units == "s"
    assert cosim.FMU(make(**MINUTES), time_units="minutes").time_units == "minutes"
    with pytest.raises(InputError, match="'m', which is no known unit of time"):
        cosim.FMU(make(time=variable(TIME, "independent", unit="m")))


@pytest.mark.parametrize(
    ("declared", "units", "zero", "slope"),
    [
        ({"unit": "K"}, "°C", -273.15, 1),
        ({"declaredType": "Temperature"}, "degF", -459.67, 1.8),
        ({"unit": "K", "relativeQuantity": "true"}, "degF", 0, 1.8),
        ({"unit": "K"}, "Reaumur", -218.52, 0.8),
        ({"unit": "K"}, "", 0, 1),
    ],
)
def test_inputs_signals_and_outputs_are_converted(make, declared, units, zero, slope):
    flows = {"u": variable(0, "input", unit="kg/s"), "load": variable(3, "input", unit="kg/s")}
    path = make(x=variable(1, "output", **declared), **flows, **MINUTES)
    model = lag(states={"x": Var(zero, units=units)}, inputs={"u": Var(7.2, min=7.2, max=7.2, units="t/h")})
    run = idle(cosim.FMU(path, parameters={"load": Signal([0], [500], units="g/s")}), model=model)
    assert run.y[-1] == pytest.approx(zero + slope * 2.5 * (1 - np.exp(-1)))
    assert run.plant_state_units.item() == (units or "K")
    assert run.signal_units.sel(signal="load") == "g/s"


def test_units_that_cannot_be_converted_are_named(make):
    plant = cosim.FMU(make(x=variable(1, "output", unit="K")))
    with pytest.raises(InputError, match="'x' in 'K', but the model or signal has it in 'bar'"):
        idle(plant, model=lag(states={"x": Var(units="bar")}))
    with pytest.warns(RuntimeWarning, match="'warmth' is not a known unit"):
        idle(plant, model=lag(states={"x": Var(units="warmth")}))


@pytest.mark.parametrize(
    ("source", "target", "one"),
    [
        ("m³/h", "L/min", 1000 / 60),
        ("kJ/(kg·K)", "J.g-1.K-1", 1),
        ("mol/L", "kmol m^-3", 1),
        ("barg", "kPa", 201.325),
        ("psi", "Pa", 6894.757293),
        ("degC/min", "K/hr", 60),
        ("kWh", "MJ", 3.6),
        ("1", "%", 100),
        ("1/min", "Hz", 1 / 60),
        ("rpm", "deg/s", 6),
    ],
)
def test_units_are_read_from_text(source, target, one):
    assert parse(source).powers == parse(target).powers
    assert parse(source).to(parse(target)).forward(1) == pytest.approx(one)


@pytest.mark.parametrize("text", ["", "J/kg K", "Nm3/h", "1000 kg", "10 kg", "m12", "wt%", "kg/(h", "gal"])
def test_unclear_units_are_not_guessed(text):
    assert parse(text) is None


@pytest.mark.parametrize(
    ("kind", "pairs"),
    [
        ("Boolean", [(9e-10, 0), (-9e-10, 0), (0.4, 0), (1 - 1e-9, 1), (True, 1)]),
        ("Integer", [(3 - 1e-9, 3), (-2 + 1e-9, -2)]),
        ("Enumeration", [(5 - 1e-9, 5), ("low", 2)]),
    ],
)
def test_discrete_inputs_take_the_nearest_value(make, kind, pairs):
    plant = cosim.FMU(make(knob=variable(STORE, "input", kind), echo=variable(ECHO, "output", kind)))
    assert [echo(plant, knob=given) for given, _ in pairs] == [expected for _, expected in pairs]


def test_text_is_set_but_not_recorded(make):
    text = {"table": variable(STORE, "parameter", "String"), "status": variable(STORE + 1, "output", "String")}
    path = make(**text, echo=variable(ECHO, "output"))
    run = idle(cosim.FMU(path, parameters={"table": "steam.csv"}))
    assert list(run.plant_state) == ["x", "echo"]
    assert run.x_plant[-1, 1] == len("steam.csv")
    with pytest.raises(InputError, match="'status' is a String"):
        cosim.FMU(path, outputs=["x", "status"])


def test_values_that_an_fmu_cannot_take_are_refused_at_once(make):
    path = make(mode=variable(STORE, "parameter", "Enumeration"), count=variable(STORE + 1, "input", "Integer"))
    for parameters, message in [
        ({"mode": 3}, r"no value 3, only 1 \(off\)"),
        ({"mode": "hihg"}, "Did you mean 'high'"),
        ({"count": 2**31}, "holds -2147483648 to 2147483647"),
        ({"x": 1}, "cannot be set"),
        ({"gain": "1"}, "must be a finite number"),
        ({"gain": [1, 2]}, "has the shape"),
        ({"gain": Signal([0], [1])}, "cannot follow a signal"),
    ]:
        with pytest.raises(InputError, match=message):
            cosim.FMU(path, parameters=parameters)


def test_a_structural_parameter_sizes_arrays_that_are_the_vectors_of_a_model(tmp_path):
    length = f'<Dimension valueReference="{SIZE}"/>'
    path = lag_fmu(
        tmp_path / "lag.fmu",
        3,
        n=variable(SIZE, "structuralParameter", "UInt64", start=2),
        flows=variable(STORE, "input", inside=length, start="0 0"),
        echo=variable(ECHO, "output", inside=length),
        blob=variable(STORE + 1, "output", "Binary"),
        tick=variable(STORE + 2, "output", "Clock", intervalVariability="triggered"),
    )
    model = lag(inputs={"u": Var(), "flows": Var([1, 2, 3], min=[1, 2, 3], max=[1, 2, 3])})
    run = idle(cosim.FMU(path, parameters={"n": 3}), model=model)
    assert list(run.plant_state) == ["x", "echo[0]", "echo[1]", "echo[2]"]
    np.testing.assert_allclose(run.x_plant[-1, 1:], [1, 2, 3])
    with pytest.raises(InputError, match=r"'flows' has the shape \(2,\), not \(3,\)"):
        idle(cosim.FMU(path), model=model)


@pytest.mark.parametrize(("declared", "given"), [(0.01, None), (0.5, 0.01)])
def test_an_fmu_that_cannot_vary_its_step_gets_one_length_and_the_same_loop(make, declared, given):
    options = {"until": 4, "latency": {"nlp": 0.1337}}
    free = cosim.simulate(cosim.FMU(make(**MINUTES)), regulator(), **options)
    plant = cosim.FMU(make(can_vary=False, step=declared, **STEPS, **MINUTES), max_step=given)
    run = cosim.simulate(plant, regulator(), **options)
    assert run.x_plant[-1, 1:].values.tolist() == [0.01, 0.01]
    # Averaging a jump of about 1 over one step is wrong by at most step**2 / 8.
    np.testing.assert_allclose(run.y, free.y, atol=3e-5)
    assert run.accumulated_cost[-1] == pytest.approx(free.accumulated_cost[-1].item(), rel=0.02)


def test_without_a_declared_step_a_run_must_need_only_one(make):
    plant = cosim.FMU(make(can_vary=False, **STEPS, **MINUTES), parameters={"load": 1})
    assert idle(plant, 2).y[-1] == pytest.approx(1 - np.exp(-2))
    with pytest.raises(InputError, match=r"cannot vary its step.*Give max_step="):
        cosim.simulate(plant, regulator(), until=2, latency={"nlp": 0.13})


def test_within_a_fixed_step_a_discrete_input_takes_the_value_that_held_longest():
    steps = FixedSteps(1.0, {"mode"})
    for share, value in [(0.3, 1), (0.3, 1)]:
        assert not list(steps.cover(share, {"mode": value, "u": value}))
    mixed, whole = steps.cover(1.4, {"mode": 5, "u": 5})
    assert mixed == (0, 1, {"mode": 1, "u": pytest.approx(2.6)})
    assert whole == (1, 1, {"mode": 5, "u": 5})


def test_code_is_looked_for_under_this_machines_own_name(make, monkeypatch):
    for module in (fmpy, fmpy.fmi3):
        monkeypatch.setattr(module, "platform_tuple", "aarch64-linux")
    assert idle(cosim.FMU(make(platform="aarch64-linux"))).status == "complete"
    with pytest.raises(InputError, match="only for: x86_64-linux"):
        cosim.FMU(make(platform="x86_64-linux"))


@pytest.mark.filterwarnings("ignore:The plant failed")
@pytest.mark.parametrize(("u", "allowed"), [(1, ["terminate", "freeInstance"]), (70, ["freeInstance"]), (-70, [])])
def test_an_fmu_gets_only_the_calls_that_its_last_status_allows(make, monkeypatch, u, allowed):
    calls = []
    for kind in (fmpy.fmi2.FMU2Slave, fmpy.fmi3.FMU3Slave):
        for name in ("terminate", "freeInstance"):
            monkeypatch.setattr(kind, name, lambda instance, name=name: calls.append(name))
    plant = cosim.FMU(make())
    run = cosim.simulate(plant, cosim.Schedule({"u": u}, period=1), until=3)
    assert calls == allowed
    assert run.attrs["status"] == ("complete" if u == 1 else "failed")
    assert cosim.simulate(plant, cosim.Schedule({"u": 1}, period=1), until=3).attrs["status"] == "complete"
