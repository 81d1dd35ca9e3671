"""A resumed sweep notices that a plant without equations has changed, and resumes if it has not."""

import uuid

import numpy as np
import pytest
from distributed import Client
from fmus import lag_fmu, variable

import cosim
from cosim import InputError, Signal
from cosim.study.folder.identity import identify

HEATER = """
import numpy as np
LOSS = 1.0
def settled(power): return 8 * power
class Heater:
    area = 2.0
    def __init__(self): self.x, self.data = 0.0, {"table": np.array([1e-9, 2e-9]), "owner": self}
    def advance(self, duration, inputs): self.x += duration * (settled(inputs["u"]) - LOSS * self.area * self.x)
    def outputs(self): return {"x": self.x}
"""


@pytest.fixture(scope="module")
def client():
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with Client(n_workers=1, threads_per_worker=1, processes=False, protocol="tcp", **local) as client:
        yield client


def around(plant):
    model = cosim.Model(states={"x": 0.0}, inputs={"u": 0.0}, ode=lambda v: {"x": v.u - v.x})
    return cosim.Scenario(plant, cosim.MPC(model, lambda v: v.u**2, period=1, horizon=2, solver="sqp"), until=1)


def heater(source=HEATER):
    namespace = {"__name__": "heater"}
    exec(source, namespace)
    return namespace["Heater"]()


@pytest.fixture
def sweep(tmp_path, client):
    """Sweeps over two FMUs, and counts the runs that it wrote."""
    for name in "ab":
        lag_fmu(tmp_path / f"{name}.fmu", 3)

    def stamps():
        return {(file, file.stat().st_mtime_ns) for file in tmp_path.glob("out/runs/*.nc")}

    def run(**options):
        def scenario(name: str = "a"):
            return around(cosim.FMU(tmp_path / f"{name}.fmu", **options))

        before = stamps()
        cosim.sweep(scenario, {"name": ["a", "b"]}, out=tmp_path / "out", scheduler=client)
        return len(stamps() - before)

    return run


def test_a_change_to_any_swept_fmu_or_its_options_is_refused(sweep, tmp_path):
    parameters = {"gain": 2, "load": Signal([0, 0.5], [0, 1])}
    assert sweep(parameters=parameters) == 2
    pulse = Signal([0, 0.5, 0.7001, 0.7002], [0, 1, 9, 1])
    for changed in ({"gain": 3}, {"load": pulse}):
        with pytest.raises(InputError, match="the plant has changed in its parameters"):
            sweep(parameters=parameters | changed)
    with pytest.raises(InputError, match="in its time_units"):
        sweep(parameters=parameters, time_units="min")
    lag_fmu(tmp_path / "b.fmu", 3, gain=variable(2, "parameter", start=4))
    with pytest.raises(InputError, match="in its file, at name=b"):
        sweep(parameters=parameters)
    lag_fmu(tmp_path / "b.fmu", 3)
    assert sweep(parameters=parameters | {"gain": 2.0}) == 0


@pytest.mark.parametrize(
    "edit",
    [
        ("LOSS = 1.0", "LOSS = 1.1"),
        ("8 *", "9 *"),
        ("area = 2.0", "area = 3.0"),
        ("2e-9", "3e-9"),
        (") - LOSS", ") + LOSS"),
    ],
)
def test_an_edit_to_an_objects_data_or_code_shows(edit):
    assert identify(around(heater(HEATER.replace(*edit)))) != identify(around(heater()))


def test_comments_and_layout_do_not_show():
    edited = HEATER.replace("inputs): ", "inputs):\n        # Euler\n        ").replace("area = 2.0", "area = 2")
    assert identify(around(heater(edited))) == identify(around(heater()))


def test_an_objects_parameters_are_compared_but_not_what_differs_in_every_build(tmp_path, client):
    def run(area):
        def scenario():
            plant = heater()
            plant.area, plant.token, plant.random = area, uuid.uuid4().hex, np.random.default_rng()
            return around(plant)

        return cosim.sweep(scenario, out=tmp_path, scheduler=client).status.item()

    assert [run(3), run(3)] == ["complete"] * 2
    with pytest.raises(InputError, match="the plant has changed in its area"):
        run(4)


def test_an_object_may_say_what_identifies_it():
    plant = heater(HEATER + "    def fingerprint(self): return self.area\n")
    first = identify(around(plant))
    plant.x = 5.0
    assert identify(around(plant)) == first
    plant.area = 7.0
    assert identify(around(plant)) != first
