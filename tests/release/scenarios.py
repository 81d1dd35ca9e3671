"""Scenarios of a user's own, whose sweeps the releases have stored in ``COMMIT/folders/``.

An edit here makes those folders a different study.
"""

from dataclasses import replace

import numpy as np

import cosim
from cosim import Signal, Var


def tank(limit: float = 0.8, scheme: cosim.SchemeName = "plain"):
    """Starts at zero, without scales or bounds that tell a size."""
    model = cosim.Model(
        states={"h": Var(0.0), "energy": Var(0.0), "c": Var(0.0, min=0)},
        inputs={"q": Var(0.0, min=0, max=2), "heat": Var(0.0)},
        parameters={"leak": Signal([0, 2], [0.2, 0.3], known="ahead")},
        ode=lambda v: {"h": v.q - v.leak * v.h, "energy": 5e3 + v.heat, "c": 1e-4 * v.q - v.c},
        time_units="min",
    )
    controller = cosim.MPC(
        model,
        lambda v: (v.h - 1) ** 2 + 0.1 * v.q**2 + v.heat**2,
        constraints=lambda v: {"level": v.h <= limit, "dose": cosim.Soft(v.c <= 1e-4, 10)},
        period=1,
        horizon=4,
        move_penalty={"q": 0.1},
        solver="sqp",
    )
    return cosim.Scenario(model, controller, until=3, noise={"h": 0.001}).with_timing(scheme, 0.25, 0.01)


def shared_pole(weight: float = 1.0):
    """Two channels with one denominator, which a minimal realisation writes with one state."""
    channels = {"T": {"steam": ([2.0], [5, 1]), "water": ([-1.0], [5, 1], 1.0)}}
    inputs = {"steam": Var(0.0, min=-3, max=3), "water": Var(0.0, min=-3, max=3)}
    controller = cosim.MPC(
        cosim.transfer_functions(channels, inputs=inputs, period=1),
        cosim.Tracking({"T": Signal([0, 2], [0.0, 1.0], known="ahead")}, input_weights=weight),
        horizon=5,
        estimator=cosim.Kalman(Q=1e-2, R=1e-2, Qd=1e-2),
        solver="sqp",
    )
    return cosim.Scenario(cosim.transfer_functions(channels, inputs=inputs), controller, until=4)


def valve():
    """Its input starts at 50, from where the release let the output drift. The plant has two integrators."""
    inputs = {"feed": Var(50.0, min=0, max=100), "drain": Var(0.0, min=0, max=100)}
    model = cosim.transfer_functions({"L": {"feed": ([1], [50, 1]), "drain": ([-1], [50, 1])}}, inputs=inputs, period=1)
    plant = cosim.transfer_functions({"L": {"feed": ([0.02], [1, 0]), "drain": ([-0.02], [1, 0])}}, inputs=inputs)
    cost = cosim.Tracking({"L": 1.0}, input_weights=1)
    return cosim.Scenario(
        plant, cosim.MPC(model, cost, horizon=3, estimator=cosim.OutputDisturbance(), solver="sqp"), until=2
    )


class Lag:
    """A plant without equations."""

    def __init__(self, rate):
        self.rate = rate
        self.x = 0.0

    def advance(self, duration, inputs):
        self.x += duration * self.rate * (inputs["u"] - self.x)

    def outputs(self):
        return {"x": self.x}


def object_plant(rate: float = 0.5, gain: float = 1.0):
    loop = cosim.PID("x", "u", setpoint=Signal([0, 1], [0.0, 1.0]), gain=gain, integral_time=2, period=0.5)
    return cosim.Scenario(Lag(rate), loop, until=2, noise=0.01, latency={"pid_u": "uniform:0:0.1"})


def delayed(samples: int = 0):
    scenario = object_plant()
    return cosim.Scenario(scenario.plant, scenario.controller, until=2, actuator_delay=0.5 * samples)


def seeded(seed: int = 0):
    plant = cosim.Model(states={"x": 0.0}, inputs={"u": 0.0}, ode=lambda v: {"x": v.u / (2 + seed)})
    metrics = {"reached": lambda run: run.y.values[-1, 0]}
    return cosim.Scenario(plant, cosim.Schedule({"u": 1.0}, period=1), until=1, metrics=metrics)


def supervised(delay: float = 0.0):
    """An MPC with many options, whose set-point a task writes."""
    model = cosim.Model(
        states={"x": Var(0.0, max=2)}, inputs={"u": 0.0}, ode=lambda v: {"x": v.late - v.x}, delays={"late": ("u", 1.0)}
    )
    controller = cosim.MPC(
        model,
        cosim.Tracking({"x": 1.0}),
        period=1,
        horizon=4,
        rate_limit=0.8,
        terminal_cost=lambda v: (v.x - 1) ** 2,
        estimator=cosim.MovingHorizon(cosim.Kalman(Q=1e-3, R=1e-3, Qd=1e-2), window=2),
        solver="sqp",
    )
    planner = cosim.Task(lambda time, values: {"x setpoint": 1 + time / 10}, period=2, writes=["x setpoint"])
    sensors = {"x": cosim.Sensor(delay=delay)}
    return cosim.Scenario(model, [controller, planner], until=3, sensors=sensors, cost=lambda v: (v.x - 1) ** 2)


def retimed(latency: float = 0.25):
    """The release's second call of ``with_timing`` set both latencies back to zero."""
    return tank().with_timing("plain", latency, 0.01).with_timing("compensated", update_latency=0.02)


def slow_chain(lag: float = 1e7):
    """Six lags of 10⁷ s, whose states differ so much in size that the release sampled them with a large error."""
    channel = ([1.0], (np.poly1d([lag, 1.0]) ** 6).c, 8e6)
    plant = cosim.transfer_functions({"y": {"u": channel}}, period=5e6)
    return cosim.Scenario(plant, cosim.Schedule({"u": 1.0}, period=5e6), until=2e7, cost=lambda v: v.y)


def refitted(dead_time: float = 2.0):
    """Its dead times are replaced, as by a fit. The release's MPC went back to the original ones."""
    plant = cosim.transfer_functions({"h": {"a": ([1], [1, 0], 0.5), "b": ([-1], [1, 0], 1.0)}})
    fitted = replace(plant, delays={name: (source, dead_time) for name, (source, _) in plant.delays.items()})
    controller = cosim.MPC(fitted, cosim.Tracking({"h": 1.0}, input_weights=1), period=0.5, horizon=8, solver="sqp")
    return cosim.Scenario(fitted, controller, until=1)


# For each folder: the scenario, and the other arguments of cosim.sweep.
FIRST_SWEEPS = {
    "tank": (tank, {"grid": {"limit": [0.8, 0.9], "scheme": ["advanced-step"]}}),
    "shared-pole": (shared_pole, {"grid": {"weight": [1.0]}}),
    "series-cstr": ("series-cstr", {"settings": {"until": 0.5}, "solver": "sqp"}),
    "unstable-cstr": ("unstable-cstr", {"settings": {"until": 0.2}, "solver": "sqp"}),
    "williams-otto": ("williams-otto", {"settings": {"until": 2}, "solver": "sqp"}),
    "wood-berry": ("wood-berry", {"settings": {"until": 2}, "solver": "sqp"}),
    "zone-cstr": ("zone-cstr", {"settings": {"until": 0.2}, "solver": "sqp"}),
}
SECOND_SWEEPS = {
    "tank": FIRST_SWEEPS["tank"],
    "valve": (valve, {}),
    "object-plant": (object_plant, {"grid": {"rate": [0.5, 1.0]}}),
    "supervised": (supervised, {"grid": {"delay": [0.5]}}),
    "hicks-ray": ("hicks-ray", {"settings": {"until": 6}, "solver": "sqp"}),
    "quadruple-tank": ("quadruple-tank", {"settings": {"until": 10}, "solver": "sqp"}),
}
SWEEPS = {"9989b6f": FIRST_SWEEPS, "1053e3e": SECOND_SWEEPS}
# Scenarios that are built differently now, with the words by which their warning says so.
CORRECTED = {
    "retimed": (retimed, "with_timing dropped a latency"),
    "slow-chain": (slow_chain, "sampled with a larger round-off error"),
    "refitted": (refitted, "lost its fitted dead times"),
}
# Ctrl-C ended this sweep after its first run.
UNFINISHED = {"grid": {"gain": [1.0, 2.0]}, "seeds": 2}
# The arguments of cosim.find_delay_margin.
SEARCH = {"within": 10, "up_to": 2, "setting": "samples", "metric": "iae"}
