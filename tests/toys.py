"""Small systems with known answers, and helpers, shared by the tests."""

import numpy as np

import cosim
from cosim import Var

SOLVERS = ["gekko", "ipopt", "sqp"]


def lag(start=0.0, **changes):
    """dx/dt = gain·u − x + load."""
    arguments = {
        "states": {"x": Var(start)},
        "inputs": {"u": Var(0.0, min=-5, max=5)},
        "parameters": {"gain": 1.0, "load": 0.0},
        "ode": lambda v: {"x": v.gain * v.u - v.x + v.load},
        "time_units": "min",
    }
    return cosim.Model(**arguments | changes)


def regulator(model=None, **changes):
    arguments = {"cost": lambda v: (v.x - 1) ** 2 + 0.1 * v.u**2, "period": 1.0, "horizon": 6, "solver": "sqp"}
    return cosim.MPC(model or lag(), **arguments | changes)


def lag_response(times, switches, start=0.0):
    """The closed-form x of `lag` when the input jumps to each value at its time, from zero."""
    times = np.asarray(times, float)
    x, level = start * np.exp(-times), 0.0
    for time, value in switches:
        x = x + (value - level) * (1 - np.exp(-np.maximum(times - time, 0.0)))
        level = value
    return x


def planner(controller):
    """A controller's planner, and its situation at the start."""
    result = controller._planner()
    return result, result.situation(result.initial, 0.0, 0.0, result.model.inputs.initial)


def first_plan(controller):
    result, situation = planner(controller)
    return result.solve(situation, None, 0)


def moved(situation, **changes):
    return situation._replace(estimate=situation.estimate._replace(**changes))


def jobs(run, task):
    return run.isel(job=run.job_task.values == task)


def signals_of(run):
    """Everything in a run that must repeat exactly."""
    return run.drop_vars("job_wall_seconds")
