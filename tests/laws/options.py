"""The table of options from which random systems are drawn.

A system takes one option from each group, and the first of a group is the ordinary one. An option is a function that
fills in a part of a `System`, here ``s``. It gives times in periods of the main controller through ``s.time``. Costs
and constraints are written in base units, and any other number is converted with the factors ``s.x_unit`` and
``s.u_unit``.

To add an option, add its line. It is then paired with every other, except as `REFUSED` and `MEANINGLESS` say.
"""

import numpy as np
import scipy.stats

import cosim
from cosim import Kalman, Link, Processor, Sensor, Signal
from cosim.math import interp, maximum, sin


def nothing(s):
    pass


def attributes(**values):
    return lambda s: vars(s).update(values)


def mpc(**arguments):
    """Arguments of the MPC. One that is a function is called with the system."""
    return lambda s: s.mpc.update({name: value(s) if callable(value) else value for name, value in arguments.items()})


def conditions(**arguments):
    """Arguments of `simulate`, given likewise."""
    return lambda s: s.run.update({name: value(s) if callable(value) else value for name, value in arguments.items()})


def together(*options):
    def apply(s):
        for option in options:
            option(s)

    return apply


def dead_time(periods):
    return lambda s: s.delays.update(late=("u", s.time(periods)))


def load(make):
    return lambda s: s.parameters.update(load=make(s))


def table(s, low, high, **arguments):
    """It jumps or bends once at a sample, where the instant of reading matters most, and once between two."""
    return Signal([0, s.time(2), s.time(3.37)], s.random.uniform(low, high, 3), **arguments)


def flow_loop(s, setpoint):
    s.has_flow = True
    s.others.append(cosim.PID("flow", "valve", setpoint=setpoint, gain=0.8, integral_time=s.period, period=s.time(0.5)))


def level_loop(s, writes):
    times = {"integral_time": s.time(2), "derivative_time": s.time(0.2), "period": s.period}
    s.others.append(cosim.PID("x1", writes, setpoint=s.goal, gain=0.7, limits=(-1, 2), name="level", **times))


def cascade(s):
    s.flow_drives = True
    flow_loop(s, "u")


def planner(s):
    name = "x1 setpoint" if s.tracking is not None else "goal"
    period = s.period
    s.others.append(cosim.Task(lambda time, _: {name: 1 - 0.1 * time / period}, period=s.time(1.5), writes=[name]))


def flow_mpc(s):
    """A second MPC, which tells the first what flow it plans."""
    s.has_flow = True
    s.own_parameters["flow_plan"] = 0.0
    s.costs.append(lambda v: 0.1 * v.flow_plan * v.x2)
    s.others.append(s.lag_mpc("flow", "valve", s.period, name="second", shares={"flow": "flow_plan"}))


def schedule(s, name):
    s.has_flow = name == "valve"
    s.others.append(cosim.Schedule({name: table(s, 0, 1)}, period=s.time(0.75)))


def feedback_task(s):
    def control(time, values):
        return {"u": 0.5 - 0.6 * np.nan_to_num(values["x1"])}

    s.others.append(cosim.Task(control, period=s.period, writes=["u"]))


def cost(term):
    return lambda s: s.costs.append(term)


def hard(sides):
    """``sides`` returns the left and the right side of ``left <= right``, which the system spells in several ways."""
    return lambda s: s.hard.append(sides)


def soft(sides, weight):
    return lambda s: s.soft.append((sides, weight))


def covariances(s, **variances):
    return {name: value * s.x_unit**2 for name, value in ({"Q": 0.01, "R": 0.02} | variances).items()}


def disturbance_filter(s):
    return Kalman(**covariances(s, Qd=0.05))


def parameter_filter(s):
    return Kalman(**covariances(s), parameters={"gain": 0.01, "feed": 0.01}, bounds={"gain": (0.9, 2)})


def observer(s):
    identity = np.eye(2, len(s.outputs))
    return cosim.AugmentedObserver(Bd=identity, Cd=0, Kx=0.8 * identity, Kd=0.3)


def secant(method, **arguments):
    """The default steps follow the scales, and so the units."""

    def make(s):
        scales = dict.fromkeys(s.inputs, s.u_unit)
        return method(every=1, start=1, steps=dict.fromkeys(s.inputs, 0.2 * s.u_unit), scales=scales, **arguments)

    return mpc(modifiers=make)


def latency(processes, make):
    def apply(s):
        names = s.other_names() if processes == "others" else [name for name in processes if s.has_process(name)]
        s.run["latency"].update({name: make(s) for name in names})

    return apply


def between(low, high):
    return lambda s: s.time(s.random.uniform(low, high))


def trace(s):
    return [s.time(periods) for periods in s.random.permutation([0, 0.23, 0.61, 1.42])]


def release_on_arrival(s):
    """A bare "estimator" would also name that of a second MPC, which does not read x1."""
    s.run["release"] = {"main.estimator" if s.is_named else s.first_process(): "x1"}


def sensor(make):
    return lambda s: s.run["sensors"].update(x1=make(s))


def reading_link(make):
    return lambda s: s.run["links"].update(x1=make(s))


def command_link(make):
    return lambda s: s.run["links"].update({s.plant_inputs()[0]: make(s)})


def bus(s):
    shared = cosim.Bus(s.time(0.11))
    s.run["links"].update({name: Link(bus=shared, priority=i) for i, name in enumerate(s.plant_inputs())})


def zone(s, region, l1=0.0, l2=0.0):
    return cosim.Zone(region, l1=l1 / s.x_unit, l2=l2 / s.x_unit**2)


PLANT = {
    "time": {"ode": nothing, "step": attributes(discrete=True)},
    "dynamics": {
        "linear": nothing,
        "sine": attributes(outflow=lambda x: x + 0.2 * sin(2 * x)),
        "table": attributes(valve=lambda u: interp(u, [-1, 0, 1, 2], [-1.1, 0, 1, 1.8])),
        "algebraic": attributes(algebraic=True),
    },
    "dead time": {"none": nothing, "fraction": dead_time(0.4), "whole": dead_time(1), "longer": dead_time(1.3)},
    "mismatch": {
        "none": nothing,
        "gain": lambda s: s.plant_parameters.update(gain=s.random.uniform(0.8, 1.2)),
        "hidden load": lambda s: s.plant_parameters.update(feed=Signal.uniform(-0.1, 0.1, period=s.time(0.7))),
        "initial state": attributes(initial_error=0.15),
    },
    "load": {
        "constant": nothing,
        "known ahead": load(lambda s: table(s, -1, 1, known="ahead")),
        "known now": load(lambda s: table(s, -1, 1)),
        "ramps": load(lambda s: table(s, -1, 1, known="ahead", interpolation="linear")),
        "delayed": together(
            load(lambda s: table(s, -1, 1, known="ahead")), lambda s: s.delays.update(late_load=("load", s.time(0.7)))
        ),
    },
}

MPC = {
    "inputs": {
        "one": nothing,
        "two": attributes(inputs=("u", "w")),
        "integer": attributes(integer="u"),
        "mixed": attributes(inputs=("u", "w"), integer="w"),
    },
    "outputs": {"all states": nothing, "one state": attributes(outputs=("x1",))},
    "cost": {
        "quadratic": nothing,
        "economic": cost(lambda v: 0.3 * v.u * (1 + v.load) - 0.4 * v.x2),
        "tracking": attributes(tracking={"input_weights": 0.2}),
        "target weights": attributes(tracking={"target_weights": 0.2}),
    },
    "kink": {
        "none": nothing,
        "one-norm": cost(lambda v: 0.3 * abs(v.u - 0.4)),
        "threshold": cost(lambda v: 0.5 * maximum(v.x1 - 0.5, 0)),
        "one-norm of moves": cost(lambda v: 0.2 * abs(v.u - v.previous("u", 1))),
    },
    "quadrature": {"integrated": nothing, "summed": mpc(integrate_cost=False)},
    "hard constraint": {
        "none": nothing,
        "state bound": attributes(state_bound=0.6),
        "state": hard(lambda v: (v.x1 + 0.2 * v.x2, 0.7)),
        "moving": together(
            lambda s: s.own_parameters.update(ceiling=table(s, 0.5, 0.9, known="ahead")),
            hard(lambda v: (v.x1, v.ceiling)),
        ),
        "input and state": hard(lambda v: (v.u, 1.1 - 0.8 * v.x1)),
        "kinked": hard(lambda v: (abs(v.u - 0.2) + abs(v.x2), 1.2)),
        "earlier moves": hard(lambda v: (v.u + v.previous("u", 1), v.previous("u", 2) + 1.05)),
        "delayed input": together(
            lambda s: s.model_delays.update(before=("u", s.period)), hard(lambda v: (v.u, v.before + 0.3))
        ),
    },
    "soft constraint": {
        "none": nothing,
        "state": soft(lambda v: (v.x1, 0.5), 3.0),
        "input": soft(lambda v: (v.u + 0.3 * v.x2, 0.6), 0.4),
    },
    "infeasible": {"fallback": nothing, "relax": mpc(infeasible="relax")},
    "blocks": {"none": nothing, "control horizon": mpc(control_horizon=2), "move blocks": mpc(move_blocks=[2, 1])},
    "moves": {
        "free": nothing,
        "penalty": mpc(move_penalty=lambda s: 0.3 / s.u_unit**2),
        "rate limit": mpc(rate_limit=lambda s: 1 if s.integer else 0.35 * s.u_unit),
    },
    "terminal": {
        "none": nothing,
        "cost": mpc(terminal_cost=lambda s: s.in_base_units(lambda v: 2 * (v.x2 - 0.5) ** 2 + 0.2 * abs(v.x1 - 0.7))),
        "target": mpc(terminal="target", terminal_weight=lambda s: 2 / s.x_unit**2),
        "equality": mpc(terminal="equality"),
        "constraints": lambda s: s.terminal.append(lambda v: (v.x1, 0.45)),
        "soft constraints": lambda s: s.soft_terminal.append((lambda v: (v.x1, 0.45), 0.3)),
    },
    "batch": {"none": nothing, "batch": mpc(end=lambda s: s.time(4))},
    "term": {
        "none": nothing,
        "box zone": mpc(zone=lambda s: zone(s, {"x1": (0, 0.5 * s.x_unit)}, l2=5)),
        "polytope zone": mpc(zone=lambda s: zone(s, cosim.Polytope(["x1"], [[2]], [s.x_unit]), l1=1)),
        "regularization": mpc(
            regularization=lambda s: cosim.Regularization({"x2": 0.3 * s.x_unit}, {"x2": 0.5 / s.x_unit**2})
        ),
    },
    "tree": {
        "none": nothing,
        "one branching": mpc(uncertain={"decay": [1.0, 1.3]}),
        "two branchings": mpc(uncertain={"decay": [0.8, 1.1]}, branching=2),
    },
    "discretization": {
        "radau": nothing,
        "legendre": mpc(discretization=cosim.Collocation(2, "legendre", elements=2)),
        "implicit euler": mpc(discretization=cosim.Euler()),
        "explicit euler": mpc(discretization=cosim.Euler(implicit=False)),
    },
    "limits hold": {"at samples": nothing, "between samples": mpc(between_samples=True)},
    "estimator": {
        "state feedback": nothing,
        "output disturbance": mpc(estimator=cosim.OutputDisturbance(gain=0.7)),
        "observer": mpc(estimator=observer),
        "kalman": mpc(estimator=lambda s: Kalman(**covariances(s))),
        "disturbance kalman": mpc(estimator=disturbance_filter),
        "dks": mpc(estimator=lambda s: cosim.DisturbanceKalmanState(Kalman(**covariances(s)))),
        "tatjewski": mpc(estimator=lambda s: cosim.Tatjewski(Kalman(**covariances(s)))),
        "moving horizon": mpc(estimator=lambda s: cosim.MovingHorizon(disturbance_filter(s), window=2)),
        "parameters": mpc(estimator=parameter_filter),
        "moving horizon with parameters": mpc(estimator=lambda s: cosim.MovingHorizon(parameter_filter(s), window=2)),
    },
    "estimator period": {
        "same": nothing,
        "faster": mpc(estimator_period=lambda s: s.time(0.5)),
        "slower": mpc(estimator_period=lambda s: s.time(2)),
    },
    "modifiers": {
        "none": nothing,
        "exact": mpc(modifiers=cosim.ExactGradients()),
        "broyden": secant(cosim.Broyden, gain=0.2),
        "regression": secant(cosim.Regression, gain=0.2, estimate="gradient"),
        "robust": mpc(modifiers=lambda s: cosim.RobustModifiers(every=2, noise=0.02 * s.x_unit)),
    },
    "scheme": {
        "plain": nothing,
        "compensated": mpc(scheme=cosim.Compensated()),
        "advanced step": mpc(scheme=cosim.AdvancedStep()),
        "linear update": mpc(scheme=cosim.AdvancedStep(cosim.PathFollowing("linear"))),
        "rti": mpc(scheme=cosim.RealTimeIteration()),
    },
    "trigger": {"none": nothing, "trigger": mpc(trigger=lambda s: {"x1": 0.03 * s.x_unit})},
    "iterations": {"any": nothing, "capped": mpc(max_iterations=2)},
    "guess": {"none": nothing, "given": mpc(guess=lambda s: {"u": s.u_unit, "x2": table(s, 0, s.x_unit)})},
    "solver": {"sqp": nothing, "ipopt": mpc(solver="ipopt"), "gekko": mpc(solver="gekko")},
}

CONTROLLERS = {
    "controllers": {
        "lone mpc": nothing,
        "mpc beside a pid": lambda s: flow_loop(s, 0.5),
        "mpc beside a schedule": lambda s: schedule(s, "valve"),
        "mpc beside an mpc": flow_mpc,
        "mpc over a pid": cascade,
        "task over an mpc": planner,
        "pid": lambda s: level_loop(s, "u"),
        "pid cascade": together(cascade, lambda s: level_loop(s, "u")),
        "schedule": lambda s: schedule(s, "u"),
        "task": feedback_task,
    },
}

MPC_TIMING = {
    "solve latency": {
        "none": nothing,
        "short": latency(["nlp"], between(0.05, 0.9)),
        "long": latency(["nlp"], between(1.05, 2.3)),
        "one period": latency(["nlp"], lambda s: s.period),
        "trace": latency(["nlp"], trace),
        "distribution": latency(["nlp"], lambda s: f"lognormal:{s.time(0.6)}:0.7"),
    },
    "feedback latency": {
        "none": nothing,
        "short": latency(["estimator", "update", "modifiers"], between(0.02, 0.3)),
        "trace": latency(["estimator", "update", "modifiers"], trace),
    },
}

TIMING = {
    "other latency": {
        "none": nothing,
        "short": latency("others", between(0.02, 0.4)),
        "distribution": latency("others", lambda s: scipy.stats.uniform(0, s.time(1.2))),
    },
    "overrun": {"skip": nothing, "queue": conditions(overrun="queue"), "abort": conditions(overrun="abort")},
    "processors": {
        "own": nothing,
        "one": conditions(processors=1),
        "two": conditions(processors=2),
        "earliest deadline": conditions(processors=Processor(policy="edf", speed=1.25)),
        "no pre-emption": conditions(processors=Processor(preemptive=False)),
    },
    "release": {
        "periodic": nothing,
        "offset": conditions(release=lambda s: {s.first_process(): s.time(0.17)}),
        "arrival": release_on_arrival,
    },
    "publish": {"end": nothing, "deadline": conditions(publish=lambda s: {s.last_process(): "deadline"})},
    "noise": {"none": nothing, "noise": lambda s: s.run["noise"].update(dict.fromkeys(s.outputs, 0.02 * s.x_unit))},
    "sensor": {
        "ideal": nothing,
        "slow": sensor(lambda s: Sensor(period=s.time(2))),
        "off the samples": sensor(lambda s: Sensor(period=s.time(0.7))),
        "delay": sensor(lambda s: Sensor(delay=between(0.1, 1.8)(s))),
        "dropout": sensor(lambda s: Sensor(dropout=0.35)),
        "outage": sensor(lambda s: Sensor(outages=[(s.time(0.5), s.time(2.5))])),
    },
    "actuator": {
        "none": nothing,
        "short": conditions(actuator_delay=between(0.05, 0.9)),
        "long": conditions(actuator_delay=between(1.05, 1.6)),
    },
    "reading link": {
        "none": nothing,
        "overtaking": reading_link(lambda s: Link(delay=trace(s))),
        "bursts": reading_link(lambda s: Link(loss=0.3, burst=2)),
    },
    "command link": {
        "none": nothing,
        "hold": command_link(lambda s: Link(delay=f"uniform:0:{s.time(1.5)}", loss=0.3)),
        "zero": command_link(lambda s: Link(loss=[False, True, False], missing=0)),
        "plan": command_link(lambda s: Link(delay=s.time(0.27), loss=[False, True, True], missing="plan")),
        "unacknowledged": command_link(lambda s: Link(delay=trace(s), loss=0.2, acknowledged=False)),
        "bus": bus,
    },
}

# Options are applied in this order, so a later one may use what an earlier one has set.
OPTIONS = PLANT | MPC | CONTROLLERS | MPC_TIMING | TIMING
WITH_MPC = [name for name in OPTIONS["controllers"] if "mpc" in name]
TRACKING = ["tracking", "target weights"]
INTEGERS = ["integer", "mixed"]
MODIFIERS = list(OPTIONS["modifiers"])[1:]

# How often a group departs from its first option, if not in `USUAL_CHANCE` of the draws. Costly options are rare.
USUAL_CHANCE = 0.4
CHANCES = {"estimator": 0.85, "scheme": 0.7, "solve latency": 0.7, "solver": 0.08}
CHANCES |= dict.fromkeys(["tree", "batch", "quadrature", "limits hold", "guess"], 0.2)
CHANCES |= dict.fromkeys(["trigger", "release", "publish", "reading link", "iterations"], 0.2)
RARE = {("inputs", "integer"), ("inputs", "mixed"), ("solver", "gekko"), ("modifiers", "robust")}

# Pairs that the manual rules out, each with words that the refusal must contain.
REFUSED = [
    ("time", ["step"], "discretization", ["legendre", "implicit euler", "explicit euler"], "discretization"),
    ("time", ["step"], "limits hold", ["between samples"], "between_samples"),
    ("discretization", ["implicit euler", "explicit euler"], "limits hold", ["between samples"], "between_samples"),
    ("cost", TRACKING, "quadrature", ["summed"], "summed at the ends"),
    ("time", ["step"], "estimator period", ["faster"], "estimator_period"),
    ("outputs", ["one state"], "estimator", ["state feedback"], "estimator"),
    ("estimator", ["state feedback", "kalman"], "modifiers", MODIFIERS, "rely on a disturbance estimate"),
    ("inputs", INTEGERS, "modifiers", ["broyden", "regression", "robust"], "integer"),
    ("inputs", INTEGERS, "scheme", ["rti"], "AdvancedStep"),
    ("modifiers", ["exact"], "controllers", ["mpc over a pid"], "Exact"),
    ("batch", ["batch"], "scheme", ["compensated"], "AdvancedStep"),
    ("time", ["step"], "sensor", ["off the samples"], "sensor's period"),
    ("inputs", INTEGERS, "iterations", ["capped"], "max_iterations"),
    ("iterations", ["capped"], "scheme", ["linear update"], "max_iterations"),
    ("trigger", ["trigger"], "scheme", ["advanced step", "linear update", "rti"], "Plain or Compensated"),
    ("sensor", ["delay", "dropout"], "reading link", ["overtaking", "bursts"], "has a link"),
    ("controllers", ["mpc over a pid", "pid", "pid cascade", "schedule", "task"], "command link", ["plan"], "an MPC"),
]
# Pairs in which one option has nothing to act on.
MEANINGLESS = [
    ("controllers", ["lone mpc", "mpc beside an mpc"], "other latency", ["short", "distribution"]),
    ("cost", TRACKING, "kink", list(MPC["kink"])[1:]),
] + [
    ("controllers", [name for name in OPTIONS["controllers"] if name not in WITH_MPC], group, list(choices)[1:])
    for group, choices in (MPC | MPC_TIMING).items()
]
