"""Short runs that the release of commit 1053e3e has computed, and that every later version must compute alike.

They stay clear of the results that have been corrected since. So no Kalman filter here sees an input change within a
period, no late job follows an estimator with a latency, and only runs with one controller have noise or dropouts.
An edit here needs the stored results made again, with that release: see ``store.py``.
"""

from functools import partial

import numpy as np
import xarray as xr

import cosim
from cosim import PID, Schedule, Sensor, Signal, Soft, Task, Var

SCHEMES = {
    "plain": cosim.Plain(),
    "compensated": cosim.Compensated(),
    "advanced-step": cosim.AdvancedStep(),
    "rti": cosim.RealTimeIteration(),
}
SETPOINT = Signal([0, 3], [1.0, 1.4], known="ahead")
KALMAN = cosim.Kalman(Q=1e-3, R=1e-3, Qd=1e-2)
# The second solve overruns by less than a period, and the fourth by more.
OVERRUNS = [0.3, 1.4, 0.2, 2.3, 0.4]


def tanks(**changes):
    """Two tanks in series, with a nonlinear outflow."""
    arguments = {
        "states": {"a": Var(0.5), "b": Var(0.4)},
        "inputs": {"q": Var(0.5, min=0, max=2)},
        "parameters": {"k": 1.0, "load": 0.0},
        "ode": lambda v: {"a": v.q - v.k * v.a + v.load, "b": v.k * v.a - 0.6 * v.b - 0.2 * v.b**2},
    }
    return cosim.Model(**arguments | changes)


def with_pipe(dead_time):
    return tanks(delays={"late": ("q", dead_time)}, ode=lambda v: {"a": v.late - v.a, "b": v.a - 0.8 * v.b})


MODEL = tanks()
PLANT = MODEL.with_parameters(k=1.2, load=Signal([0, 2.5], [0.0, 0.15], known="hidden"))


def mpc(scheme_name="plain", model=MODEL, **changes):
    arguments = {
        "cost": cosim.Tracking({"b": SETPOINT}),
        "period": 1,
        "horizon": 4,
        "move_penalty": 0.1,
        "estimator": cosim.OutputDisturbance(0.7),
        "scheme": SCHEMES[scheme_name],
        "solver": "sqp",
    }
    return cosim.MPC(model, **arguments | changes)


def loop(scheme="plain", design=None, plant=PLANT, **conditions):
    """A function that runs one MPC, whose arguments differ from the usual ones by ``design``."""
    return lambda: cosim.simulate(plant, mpc(scheme, **design or {}), **{"until": 6, "seed": 3} | conditions)


def economic(modifiers):
    return {"cost": lambda v: 0.5 * v.q**2 - v.b, "terminal": "target", "modifiers": modifiers}


def structure(controllers, plant=PLANT, **conditions):
    """A function that runs the result of ``controllers()``."""
    return lambda: cosim.simulate(plant, controllers(), **{"until": 5, "seed": 3} | conditions)


def several(controllers, **conditions):
    """Without ``y_sensor``: the release read every sensor for every controller, and not only for those that use it."""
    return lambda: structure(controllers, **conditions)().drop_dims("time_sensor")


def level_loop(**changes):
    return PID("b", "q", **{"setpoint": SETPOINT, "gain": 1.5, "integral_time": 2, "period": 0.5} | changes)


def inner_loop(**changes):
    return PID("a", "q", **{"setpoint": "a_sp", "gain": 2, "integral_time": 1, "period": 0.25} | changes)


def outer_loop():
    return PID("b", "a_sp", setpoint=1, gain=1, integral_time=2, limits=(0, 1.2), period=1)


def supervisor(scheme="plain"):
    model = cosim.Model(states={"b": 0.4}, inputs={"a_sp": Var(0.5, min=0, max=2)}, ode=lambda v: {"b": v.a_sp - v.b})
    return mpc(scheme, model)


def proportional(time, values):
    if time == 2:
        raise ValueError("no answer")
    return {"q": 1.8 - values["b"]}


def stepped(scheme, prepare=False, **design):
    """`MPC.step` on given readings, with a missing one, an input that was not applied and a replaced signal."""
    controller = mpc(scheme, **design)
    state = controller.start()
    inputs = []
    statuses = []
    for sample in range(7):
        outputs = {"a": 0.5 + 0.1 * sample, "b": None if sample == 2 else 0.4 + 0.12 * sample}
        applied = {"q": 0.9} if sample == 4 else None
        if prepare and sample:
            state = controller.prepare(state, applied=applied)
        signals = {"b setpoint": 0.8} if sample == 5 and "cost" not in design else None
        state = controller.step(state, outputs, applied=applied, signals=signals)
        inputs.append(state.inputs["q"])
        statuses.append(state.status)
    return xr.Dataset({"u": ("sample", np.array(inputs)), "status": ("sample", statuses)})


RUNS = {}
for name in SCHEMES:
    latency = {"estimator": 0.05, "nlp": 0.4} | ({"update": 0.02} if name in ("advanced-step", "rti") else {})
    RUNS[name] = loop(name, noise=0.01, plans=True)
    RUNS[f"{name} latency"] = loop(name, latency=latency, actuator_delay=0.15, noise=0.01, plans=True)
    RUNS[f"{name} one processor"] = loop(name, {"estimator_period": 0.25}, latency=latency, processors=1)
    RUNS[f"{name} dead time"] = loop(name, {"model": with_pipe(1.0)}, with_pipe(1.3), latency={"nlp": 0.3})
    RUNS[f"{name} stepped"] = partial(stepped, name, prepare=name == "rti")
    for policy in ("skip", "queue", "abort"):
        RUNS[f"{name} {policy}"] = loop(name, latency={"nlp": OVERRUNS}, overrun=policy, until=8)

# The load lifts the first level so far that no input brings it back within a period.
UPSET = MODEL.with_parameters(load=Signal([0, 2, 3], [0.0, 6.0, 0.0], known="hidden"))
LIMITED = {"constraints": lambda v: {"full": v.a <= 1.2}, "estimator": None}
SLOW_SENSORS = {"a": Sensor(dropout=0.3, outages=[(1.5, 3.5)]), "b": Sensor(period=2, delay=1.3)}
LEAK = cosim.Kalman(Q=1e-4, R=1e-3, parameters={"load": 1e-2})
OBSERVER = cosim.AugmentedObserver(Bd=0, Cd=1, Kx=0.2, Kd=0.5)
SAMPLED = cosim.state_space(
    [[-1, 0], [1, -0.8]], [[1], [0]], states=["a", "b"], inputs={"q": Var(0.0, min=0, max=2)}, period=1
)
PROBING = {"every": 3, "steps": {"q": 0.1}}
RUNS |= {
    "random latency": loop(latency={"nlp": "uniform:0.1:1.6"}),
    "random latency compensated": loop("compensated", latency={"nlp": "lognormal:0.3:0.3"}),
    "random latency in both jobs": loop("advanced-step", latency={"nlp": "exponential:0.5", "update": [0.01, 0.1]}),
    "slow estimator": loop(latency={"estimator": [0.2, 1.3, 0.1]}),
    "path following": loop("advanced-step", {"scheme": cosim.AdvancedStep(cosim.PathFollowing(steps=3))}),
    "infeasible fallback": loop("plain", LIMITED, UPSET, latency={"nlp": 0.2}),
    "infeasible relaxed": loop("plain", LIMITED | {"infeasible": "relax"}, UPSET),
    "soft limit": loop("plain", LIMITED | {"constraints": lambda v: [Soft(v.a <= 1.2, 10)]}, UPSET),
    "rate limit and blocks": loop("compensated", {"rate_limit": 0.3, "move_blocks": [1, 3]}, latency={"nlp": 0.5}),
    "batch": loop("plain", {"end": 4, "terminal_cost": lambda v: (v.b - 1) ** 2}),
    "zone": loop("plain", {"cost": lambda v: v.q**2, "zone": cosim.Zone({"b": (0.9, 1.1)}, l2=20)}),
    "scenario tree": loop("plain", {"uncertain": {"k": [0.8, 1.2]}}, plans=True),
    "long actuator delay": loop("compensated", actuator_delay=1.5),
    "sampled model": loop("plain", {"model": SAMPLED}, latency={"nlp": 0.3}, noise=0.01),
    "slow sensors": loop(sensors=SLOW_SENSORS, noise=0.01, latency={"nlp": 0.2}),
    "state feedback": loop("plain", {"estimator": None}, noise={"a": 0.02}),
    "observer": loop("plain", {"estimator": OBSERVER}, noise=0.01, latency={"nlp": 0.2}),
    "kalman": loop("plain", {"estimator": KALMAN}, noise=0.01),
    "kalman slow sensors": loop("plain", {"estimator": KALMAN}, sensors=SLOW_SENSORS, noise=0.01),
    "kalman fast": loop("advanced-step", {"estimator": KALMAN, "estimator_period": 0.5}, noise=0.01),
    "kalman parameter": loop("plain", {"estimator": LEAK}, noise=0.01),
    "kalman stepped": partial(stepped, "plain", estimator=KALMAN),
    "moving horizon": loop("plain", {"estimator": cosim.MovingHorizon(KALMAN, window=3)}, noise=0.01),
    "disturbance kalman state": loop(
        "plain", {"model": SAMPLED, "estimator": cosim.DisturbanceKalmanState(cosim.Kalman(Q=1e-2, R=1e-2))}
    ),
    "tatjewski": loop("plain", {"model": SAMPLED, "estimator": cosim.Tatjewski(cosim.Kalman(Q=1e-2, R=1e-2))}),
    "broyden": loop("plain", economic(cosim.Broyden(**PROBING)), until=12, latency={"modifiers": 0.5, "nlp": 0.2}),
    "regression": loop("advanced-step", economic(cosim.Regression(**PROBING)), until=12, latency={"nlp": 0.4}),
    "exact gradients": loop("plain", economic(cosim.ExactGradients(every=2)), optimum=True),
    "robust modifiers": loop("plain", economic(cosim.RobustModifiers(every=3, noise=0.01)), until=12, noise=0.01),
    "broyden stepped": partial(stepped, "plain", **economic(cosim.Broyden(every=2, steps={"q": 0.1}))),
    "pid": structure(partial(level_loop, derivative_time=0.3), noise=0.01, latency={"pid_q": 0.1}, actuator_delay=0.2),
    "pid slow sensor": structure(level_loop, sensors={"b": Sensor(delay=0.7, dropout=0.3)}, noise=0.01),
    "pid abort": structure(level_loop, latency={"pid_q": [0.1, 0.7]}, overrun="abort"),
    "schedule": structure(lambda: Schedule({"q": Signal.uniform(0, 1, period=1)}, period=0.5), noise=0.01),
    "task": structure(lambda: Task(proportional, period=1, writes=["q"]), latency={"task": [0.2, 0.1, 0.1, 1.2]}),
    "task queue": structure(
        lambda: Task(proportional, period=1, writes=["q"]), latency={"task": [1.6, 0.1]}, overrun="queue", noise=0.01
    ),
    "cascade": several(lambda: [inner_loop(), outer_loop()], latency={"pid_q": 0.02}),
    "mpc above a pid": several(lambda: [inner_loop(), supervisor("advanced-step")], latency={"nlp": 0.35}),
    "pid pre-empts the mpc": several(
        lambda: [inner_loop(), supervisor()], latency={"nlp": 0.35, "pid_q": 0.05}, processors=1
    ),
    "task above an mpc": several(
        lambda: [mpc(), Task(lambda time, values: {"b setpoint": 1 + time / 10}, period=2, writes=["b setpoint"])]
    ),
    "ipopt": loop("compensated", {"solver": "ipopt"}, latency={"nlp": 0.4}, until=3),
    "ipopt advanced-step": loop("advanced-step", {"solver": "ipopt"}, latency={"nlp": 0.4}, until=3),
    "gekko": loop("plain", {"solver": "gekko"}, latency={"nlp": 0.4}, until=2),
    "gekko advanced-step": loop("advanced-step", {"solver": "gekko"}, latency={"nlp": 0.4}, until=2),
}
