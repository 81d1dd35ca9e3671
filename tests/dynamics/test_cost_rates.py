"""Every way to advance a plant accumulates one cost for each rate. The plants are dx/dt = −x from x = 1."""

import casadi as ca
import numpy as np
import pytest

import cosim
from cosim.dynamics.evaluation import Evaluator
from cosim.dynamics.external import External, Interface
from cosim.dynamics.integration import Integrator
from cosim.dynamics.stepping import Stepper
from cosim.modeling.model import equations

X, U, NONE = np.ones(1), np.array([3.0]), np.zeros(0)


def rates(model, count=3):
    x, _, u, _ = model.arguments
    return ca.Function("cost", model.arguments, [ca.vertcat(x, x**2, u)[:count]]) if count else None


def integrals(times):
    return np.column_stack((1 - np.exp(-times), (1 - np.exp(-2 * times)) / 2, 3 * times))


class Decay:
    def __init__(self, period=None):
        self.period = period
        self.x = 1.0

    def advance(self, duration, inputs):
        self.x *= np.exp(-duration)

    def outputs(self):
        return {"x": self.x}


def external(period=None):
    plant = External(Decay(period), Interface({"u": cosim.Var()}, {}, None), seed=0)
    return plant.mover(Evaluator(plant.model), rates(plant.model), 0)


def stepper():
    step = equations(cosim.Model(states={"x": 1.0}, inputs={"u": 0.0}, step=lambda v: {"x": v.x / np.e}, period=1))
    return Stepper(Evaluator(step), rates(step))


@pytest.mark.parametrize("count", [0, 1, 3])
@pytest.mark.parametrize("method", ["explicit", "cvodes", "idas", "fallbacks"])
def test_each_integrator_gives_a_column_for_each_rate(method, count, monkeypatch):
    parts = {"ode": lambda v: {"x": -v.x}}
    if method == "idas":
        parts = {"ode": lambda v: {"x": v.w}, "algebraics": {"w": 0.0}, "residuals": lambda v: {"w": v.w + v.x}}
    model = equations(cosim.Model(states={"x": 1.0}, inputs={"u": 0.0}, **parts))
    integrator = Integrator(Evaluator(model), rates(model, count))
    if method != "explicit":
        monkeypatch.setattr(integrator, "_explicit", None)
    if method in ("explicit", "fallbacks"):
        monkeypatch.setattr(integrator, "_by_sundials", lambda *_: None)
    states, _, costs = integrator.advance(X, model.algebraics.initial, U, NONE, 2.0, 4)
    times = np.linspace(0.5, 2, 4)
    assert states[:, 0] == pytest.approx(np.exp(-times), rel=1e-7)
    assert costs.shape == (4, count)
    assert costs == pytest.approx(integrals(times)[:, :count], rel=1e-7)


def test_a_plant_object_gives_a_column_for_each_rate():
    _, _, costs = external().advance(X, NONE, U, NONE, 1.0, 100, NONE)
    # The trapezoidal rule's relative error is (2h)² / 12 for the fastest term.
    assert costs == pytest.approx(integrals(np.linspace(0.01, 1, 100)), rel=4e-5)


@pytest.mark.parametrize("build", [stepper, lambda: external(period=1)], ids=["model", "object"])
def test_a_discrete_plant_charges_every_cost_when_its_step_is_complete(build):
    mover = build()
    assert mover.advance(2 * X, NONE, U, NONE, 0.5)[2].tolist() == [[0, 0, 0]]
    assert mover.advance(2 * X, NONE, 2 * U, NONE, 0.5)[2].tolist() == [[2, 4, 4.5]]
