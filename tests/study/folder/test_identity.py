"""A scenario's record changes with whatever changes its runs, and with nothing else."""

import json
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
from release.scenarios import supervised, tank
from toys import lag, regulator

import cosim
from cosim import Scenario, Signal, Soft, Var
from cosim.math import maximum, previous, where
from cosim.study.folder.identity import changes, identify


def scenario(plant=None, options=None, **design):
    return Scenario(plant or lag(), regulator(**design), until=4, **options or {})


def changed(first, second):
    return changes(identify(first), lambda: identify(second))[0]


def bump(height):
    return lambda v: {"x": v.u - v.x + where((v.x > 0.7001) & (v.x < 0.7002), height, 0)}


def stepping(controller):
    return cosim.Task(lambda time, values: controller.start().inputs, period=1, writes=["u"])


EDITS = {
    "a narrow branch": lambda k: scenario(lag(ode=bump(k))),
    "the model's branch": lambda k: scenario(model=lag(ode=bump(k))),
    "a cost's branch": lambda k: scenario(cost=lambda v: v.u**2 + k * maximum(v.x - 1e4, 0)),
    "a constraint's kind": lambda k: scenario(constraints=lambda v: [v.u <= 1 if k == 1 else v.u == 1]),
    "a soft weight": lambda k: scenario(constraints=lambda v: [Soft(v.x <= 1, k)]),
    "an earlier move": lambda k: scenario(constraints=lambda v: [v.u - previous(v.u, k) <= 1]),
    "a scale": lambda k: scenario(model=lag(states={"x": Var(0.0, scale=k)})),
    "a preview past the end": lambda k: scenario(cost=cosim.Tracking({"x": Signal([0, 7], [0, k], known="ahead")})),
    "a signal's function": lambda k: scenario(
        lag().with_parameters(load=Signal.from_function(lambda t: k * (1.0001 < t < 1.0002)))
    ),
    "a first guess": lambda k: scenario(guess={"u": k / 10}),
    "a zone": lambda k: scenario(zone=cosim.Zone({"x": (0, k)}, l2=1)),
    "a scheme's option": lambda k: scenario(scheme=cosim.AdvancedStep(cosim.PathFollowing(steps=k))),
    "an observer's gain": lambda k: scenario(estimator=cosim.OutputDisturbance(1 / k)),
    "a sensor": lambda k: scenario(options={"sensors": {"x": cosim.Sensor(delay=k)}}),
    "a cost of a set-point": lambda k: scenario(options={"cost": lambda v: (v.x - k * v["x setpoint"]) ** 2}),
    "an MPC in a task": lambda k: Scenario(lag(), stepping(regulator(horizon=k)), until=4),
    "a matrix": lambda k: scenario(cosim.state_space([[-k]], [[1]], states=["x"], inputs=["u"])),
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_shows(edit):
    first = identify(EDITS[edit](1))
    assert identify(EDITS[edit](1)) == first
    assert changes(first, lambda: identify(EDITS[edit](2)))[0]


def test_a_model_that_differs_in_every_build_is_never_taken_for_the_same():
    loads = iter(range(3))

    def build():
        return identify(scenario(lag().with_parameters(load=next(loads))))

    assert "the plant's parameters" in changes(build(), build)[0]


@pytest.mark.parametrize("build", [supervised, tank])
def test_a_stored_record_of_this_version_still_matches(build):
    """A new argument at its default, or another structure inside an MPC, must not make a folder a different study."""
    stored = json.loads(Path(__file__).with_name("identity-1.json").read_text(encoding="utf-8"))
    assert not changes(stored[build.__name__], lambda: identify(build()))[0]


def test_rewritten_code_and_spelt_out_defaults_do_not_show():
    def balance(variables):
        inflow = variables.gain * variables.u
        return {"x": inflow - variables.x + variables.load}

    options = {"overrun": "skip", "actuator_delay": np.float64(0), "seed": 4}
    assert not changed(scenario(), scenario(lag(ode=balance), options, branching=1, scheme=cosim.Plain()))


def test_a_later_argument_shows_only_when_it_is_used():
    fields = {"__annotations__": {"jitter": float}, "jitter": 0.0, "__module__": cosim.Sensor.__module__}
    later = dataclass(frozen=True, kw_only=True)(type("Sensor", (cosim.Sensor,), fields))(delay=1)

    def sensing(sensor):
        return scenario(options={"sensors": {"x": sensor}})

    assert not changed(sensing(cosim.Sensor(delay=1)), sensing(later))
    assert changed(sensing(cosim.Sensor(delay=1)), sensing(replace(later, jitter=0.1))) == ["sensors="]


def test_the_equations_are_still_compared_after_an_upgrade_of_the_libraries():
    def overflow(weir):
        return scenario(lag(ode=lambda v: {"x": v.u - weir * maximum(v.x - 2, 0)}))

    lasting = {
        name: {kind: digest for kind, digest in part.items() if kind in ("data", "values")}
        for name, part in identify(overflow(1)).items()
    }
    assert not changes(lasting, lambda: identify(overflow(1)))[0]
    assert changes(lasting, lambda: identify(overflow(4)))[0] == ["the plant's equations"]
