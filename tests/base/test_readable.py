"""Every public object describes itself briefly, and no sweep is identified by that description."""

import dataclasses
import hashlib
import inspect
import json
import re
from pathlib import Path

import numpy as np
import pytest
from fmus import lag_fmu
from toys import lag, regulator

import cosim
from cosim import Signal, Var
from cosim.study.cases import coordinate
from cosim.study.folder.manifest import run_file

API = (Path(__file__).parents[2] / "docs" / "api.md").read_text(encoding="utf-8")
NAMES = {name for row in API.splitlines() if row.startswith("|") for name in re.findall(r"`(\w+)`", row)}
CLASSES = sorted(name for name in NAMES & set(cosim.__all__) if inspect.isclass(getattr(cosim, name)))
KALMAN = cosim.Kalman(Q=np.eye(40), R=0.1)


def subclass(kind):
    """A user's class, with an argument."""

    def __init__(self, gain):
        self.gain = gain

    return type("Own", (kind,), dict.fromkeys(kind.__abstractmethods__) | {"__init__": __init__})(0.5)


def invariant_set():
    model = cosim.Model(states={"x": 0.0}, inputs={"u": Var(min=-1, max=1)}, step=lambda v: {"x": v.u}, period=1)
    return cosim.invariant_set(model, {"x": (-1, 1)}, cells=4)


def fit():
    decay = cosim.Model(states={"c": 1.0}, inputs={}, parameters={"k": 1.0}, ode=lambda v: {"c": -v.k * v.c})
    return cosim.fit(decay, {"time": [0, 1, 2, 3], "c": [1.0, 0.61, 0.36, 0.22]}, ["k"], solver="sqp")


def controller_state():
    controller = regulator()
    return controller.step(controller.start(), {"x": 0.0})


# A class that is not listed here is made without arguments.
EXAMPLES = {
    "AugmentedObserver": lambda: cosim.AugmentedObserver(Bd=0.0, Cd=1.0, Kx=0.0, Kd=0.5),
    "Broyden": lambda: cosim.Broyden(every=3),
    "Bus": lambda: cosim.Bus(frame_time=0.1),
    "ControllerState": controller_state,
    "CustomEstimator": lambda: subclass(cosim.CustomEstimator),
    "CustomModifiers": lambda: subclass(cosim.CustomModifiers),
    "DisturbanceKalmanState": lambda: cosim.DisturbanceKalmanState(KALMAN),
    "Fit": fit,
    "InvariantSet": invariant_set,
    "Kalman": lambda: KALMAN,
    "MPC": regulator,
    "Model": lag,
    "MovingHorizon": lambda: cosim.MovingHorizon(KALMAN, window=5),
    "PID": lambda: cosim.PID("x", "u", setpoint=Signal([0, 1], [0, 1]), gain=2, period=1),
    "ParametricNLP": lambda: cosim.ParametricNLP(
        variables={"x": Var()}, parameters={"p": 1.0}, cost=lambda v: (v.x - v.p) ** 2, solver="sqp"
    ),
    "Polytope": lambda: cosim.Polytope(["a", "b"], [[np.cos(i), np.sin(i)] for i in range(50)], np.ones(50)),
    "Range": lambda: cosim.Range(0.1, 10),
    "Regression": lambda: cosim.Regression(every=3),
    "Regularization": lambda: cosim.Regularization({"x": 1.0}, {"x": 2.0}),
    "RobustModifiers": lambda: cosim.RobustModifiers(every=3, noise=0.1),
    "Scenario": lambda: cosim.Scenario(lag(), regulator(), until=5, latency={"nlp": [0.1] * 1000}),
    "Schedule": lambda: cosim.Schedule({"u": Signal.from_function(lambda t: t)}, period=1),
    "Signal": lambda: Signal(np.arange(100_000), np.sin(np.arange(100_000))),
    "Soft": lambda: cosim.Soft(True, 10.0),
    "SteadyState": lambda: cosim.SteadyState({"x": 1.0}, {"u": 1.0}, {"x": 1.0}, 0.0),
    "Task": lambda: cosim.Task(lambda t, v: {"u": 0.0}, period=1, writes=["u"]),
    "Tatjewski": lambda: cosim.Tatjewski(KALMAN),
    "Tracking": lambda: cosim.Tracking({f"x{i}": Signal([0], [i]) for i in range(200)}),
    "Zone": lambda: cosim.Zone({"x": (0, 1)}, l1=1.0),
}


@pytest.mark.parametrize("name", CLASSES)
def test_every_public_class_has_a_short_repr(name, tmp_path):
    if name == "FMU":
        pytest.importorskip("fmpy")
        value = cosim.FMU(lag_fmu(tmp_path / "lag.fmu", 2))
    else:
        value = EXAMPLES.get(name, getattr(cosim, name))()
    text = repr(value)
    print(text)
    assert " at 0x" not in text and "=None" not in text
    assert len(text.splitlines()) <= 10
    assert max(map(len, text.splitlines())) <= 100


def test_a_repr_is_the_call_without_its_defaults():
    assert repr(Var(1.5, max=2)) == "Var(value=1.5, max=2)"
    assert repr(cosim.AdvancedStep()) == "AdvancedStep()"
    assert repr(cosim.OutputDisturbance(0.5)) == "OutputDisturbance(gain=0.5)"
    assert repr(KALMAN) == "Kalman(Q=<40×40 array>, R=0.1)"
    assert repr(subclass(cosim.CustomEstimator)) == "Own(gain=0.5)"
    assert repr(Signal([0, 5], [1, 2], known="ahead")) == "Signal(times=[0, 5], values=[1, 2], known='ahead')"
    assert repr(Signal.uniform(0, 1, period=2)) == "Signal.uniform(low=0, high=1, period=2)"
    assert repr(Signal.normal(0, 1, period=2)) == "Signal.normal(mean=0, sd=1, period=2)"
    assert repr(Signal.normal(0, 1, period=2, correlation_time=7)).endswith("correlation_time=7)")


def test_a_users_own_repr_is_inherited():
    class Parent(cosim.CustomEstimator):
        def __repr__(self):
            return "mine"

    assert repr(subclass(Parent)) == "mine"


@dataclasses.dataclass
class Design:
    sensor: cosim.Sensor


def test_a_sweep_names_objects_in_full_as_the_releases_did():
    design = Design(cosim.Sensor(delay=0.10000001))
    text = "Design(sensor=Sensor(period=None, delay=0.10000001, dropout=0.0, outages=()))"
    assert repr(design) == "Design(sensor=Sensor(delay=0.1))"
    assert coordinate([design]).tolist() == [text]
    digest = hashlib.sha256(json.dumps([text]).encode()).hexdigest()[:16]
    assert run_file({"design": design}, 0) == f"runs/{digest}-seed0.nc"
