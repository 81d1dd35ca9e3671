"""Johansson's quadruple tank (2000) on three time scales: flow loops, level control and a production plan.

Two pumps feed four tanks. Pump 1 feeds the lower tank 1 and the upper tank 4, and pump 2 feeds the lower tank 2 and the
upper tank 3. Tank 3 drains into tank 1, and tank 4 into tank 2. A planner sets the set-points of the lower levels. An
MPC or two PI loops turn those into flow set-points, and two faster PI loops turn these into pump voltages.
"""

from __future__ import annotations

from typing import Any, Literal

import numpy as np

import cosim
from cosim import Var

# Johansson's minimum-phase setting, in cm, s and V. AREAS and OUTLETS are the cross-sections of the tanks and of
# their outlets. SPLITS holds the fraction of each pump's flow that goes to its lower tank.
AREAS = (28.0, 32.0, 28.0, 32.0)
OUTLETS = (0.071, 0.057, 0.071, 0.057)
SPLITS = (0.70, 0.60)
PUMP_GAINS = (3.33, 3.35)
VOLTAGE = 3.0
GRAVITY = 981.0

# The pumps' time constant in s, and the highest flow set-point in cm³/s.
PUMP_LAG = 4.0
MOST_FLOW = 20.0
FLOW_PERIOD = 1.0
LEVEL_PERIOD = 10.0
PLAN_PERIOD = 200.0
# What each lower tank must deliver in each period of the plan, as a multiple of its outflow at the start.
PLAN = ((1.0, 1.0), (1.06, 1.0), (1.0, 1.05), (1.0, 1.0))

# The initial steady state: the flows of the pumps, the flows into the upper tanks, and the outflows of all four.
FLOWS = tuple(gain * VOLTAGE for gain in PUMP_GAINS)
_UPPER = ((1 - SPLITS[1]) * FLOWS[1], (1 - SPLITS[0]) * FLOWS[0])
_OUTFLOWS = (SPLITS[0] * FLOWS[0] + _UPPER[0], SPLITS[1] * FLOWS[1] + _UPPER[1], *_UPPER)


def steady_level(tank: int, outflow: float) -> float:
    """Return the level at which a tank, counted from 0, has this outflow, by Torricelli's law."""
    return (outflow / OUTLETS[tank]) ** 2 / (2 * GRAVITY)


LEVELS = tuple(steady_level(tank, outflow) for tank, outflow in enumerate(_OUTFLOWS))
_TANKS = {f"h_{tank + 1}": Var(level, units="cm") for tank, level in enumerate(LEVELS)}


def level_rates(v: Any, flow_1: Any, flow_2: Any, splits: tuple[float, float] = SPLITS) -> dict[str, Any]:
    """Return the time derivatives of the four levels, for the given pump flows and setting of the valves."""
    out = [outlet * np.sqrt(2 * GRAVITY * np.maximum(v[name], 1e-6)) for name, outlet in zip(_TANKS, OUTLETS)]
    into = (
        splits[0] * flow_1 + out[2],
        splits[1] * flow_2 + out[3],
        (1 - splits[1]) * flow_2,
        (1 - splits[0]) * flow_1,
    )
    return {name: (into[tank] - out[tank]) / AREAS[tank] for tank, name in enumerate(_TANKS)}


def _balances(v: Any) -> dict[str, Any]:
    """Return the plant's time derivatives: those of the levels, and a first-order lag for each pump."""
    return level_rates(v, v.F_1, v.F_2) | {
        "F_1": (v.efficiency * PUMP_GAINS[0] * v.v_1 - v.F_1) / PUMP_LAG,
        "F_2": (PUMP_GAINS[1] * v.v_2 - v.F_2) / PUMP_LAG,
    }


plant = cosim.Model(
    states=_TANKS | {f"F_{i}": Var(flow, units="cm³/s") for i, flow in enumerate(FLOWS, 1)},
    inputs={f"v_{i}": Var(VOLTAGE, min=0.0, max=10.0, units="V") for i in (1, 2)},
    outputs=["h_1", "h_2", "F_1", "F_2"],
    # Pump 1 loses a fifth of its gain at 320 s, which the controllers are not told.
    parameters={"efficiency": cosim.Signal([0, 320], [1.0, 0.8])},
    ode=_balances,
    time_units="s",
)

# The MPC's model assumes that the flows follow their set-points at once.
model = cosim.Model(
    states=_TANKS,
    inputs={f"F_{i}_sp": Var(flow, min=0.0, max=MOST_FLOW, units="cm³/s") for i, flow in enumerate(FLOWS, 1)},
    outputs=["h_1", "h_2"],
    ode=lambda v: level_rates(v, v.F_1_sp, v.F_2_sp),
    time_units="s",
)


def simc(gain: float, lag: float, delay: float) -> dict[str, Any]:
    """Return the PI tuning by Skogestad's SIMC rule (2003), with the closed-loop time constant equal to the delay.

    The process is of first order, with the static ``gain``, the time constant ``lag`` and the dead time ``delay``.
    """
    return {"gain": lag / (2 * gain * delay), "integral_time": min(lag, 8 * delay)}


def flow_loop(i: int) -> cosim.PID:
    """Return the PI flow controller of pump ``i``, which is 1 or 2. Sampling acts as a delay of half a period."""
    tuning = simc(PUMP_GAINS[i - 1], PUMP_LAG, FLOW_PERIOD / 2)
    return cosim.PID(f"F_{i}", f"v_{i}", setpoint=f"F_{i}_sp", period=FLOW_PERIOD, name=f"flow_{i}", **tuning)


def level_loop(i: int) -> cosim.PID:
    """Return the PI level controller of the lower tank ``i``, which is 1 or 2.

    It is tuned on the linearised tank. The effective delay is half its own period, plus the delay and the time constant
    of the closed flow loop, which are half a flow period each.
    """
    lag = AREAS[i - 1] / OUTLETS[i - 1] * (2 * LEVELS[i - 1] / GRAVITY) ** 0.5
    return cosim.PID(
        f"h_{i}",
        f"F_{i}_sp",
        setpoint=f"h_{i} setpoint",
        limits=(0.0, MOST_FLOW),
        initial=FLOWS[i - 1],
        period=LEVEL_PERIOD,
        name=f"level_{i}",
        **simc(SPLITS[i - 1] * lag / AREAS[i - 1], lag, LEVEL_PERIOD / 2 + FLOW_PERIOD),
    )


def planner(time: float, values: dict[str, Any]) -> dict[str, float]:
    """Return the level set-points at which the lower tanks deliver what the plan asks for. The plan repeats."""
    wanted = PLAN[round(time / PLAN_PERIOD) % len(PLAN)]
    return {f"h_{tank + 1} setpoint": steady_level(tank, wanted[tank] * _OUTFLOWS[tank]) for tank in (0, 1)}


def flow_travel(run: Any) -> float:
    """Return the total variation of both flows over a run, in cm³/s."""
    return float(abs(run.y_plant.sel(output=["F_1", "F_2"]).diff("time_plant")).sum())


def scenario(
    *,
    structure: Literal["mpc", "pi"] = "mpc",
    scheme: cosim.SchemeName = "advanced-step",
    nlp_latency: float | str = 4.0,
    update_latency: float | str = 0.01,
    pi_latency: float | str = 0.01,
    until: float = 590.0,
) -> cosim.Scenario:
    """Four coupled tanks: an MPC or PI loops on the levels, above flow loops and below a planner.

    Parameters
    ----------
    structure : {"mpc", "pi"}
        Whether one MPC or two PI loops control the levels.
    pi_latency : float or str
        The computing time of each PI loop, in seconds.
    scheme : str
        How the controller handles its computing delay: one of the names in `cosim.SchemeName`.
    nlp_latency, update_latency : float or str
        The time that a full solve and a feedback update take, in seconds, or any other latency that `cosim.simulate`
        accepts. The scheme ``"ideal"`` ignores them.
    until : float
        The length of the run, in seconds.

    Returns
    -------
    Scenario
        The plant, the controller and the options of the run.

    Raises
    ------
    InputError
        If a setting is invalid.

    Examples
    --------
    >>> from cosim.models import quadruple_tank
    >>> [controller.name for controller in quadruple_tank.scenario(structure="pi").controller]
    ['planner', 'level_1', 'level_2', 'flow_1', 'flow_2']
    """
    cost = cosim.Tracking({"h_1": LEVELS[0], "h_2": LEVELS[1]}, input_weights=0.01)
    controllers: list[Any] = [
        cosim.Task(planner, writes=["h_1 setpoint", "h_2 setpoint"], period=PLAN_PERIOD, name="planner")
    ]
    if structure == "mpc":
        controllers.append(cosim.MPC(model, cost, period=LEVEL_PERIOD, horizon=12, estimator=cosim.OutputDisturbance()))
    else:
        controllers += [level_loop(1), level_loop(2)]
    controllers += [flow_loop(1), flow_loop(2)]
    latency = {item.name: pi_latency for item in controllers if isinstance(item, cosim.PID)}
    base = cosim.Scenario(
        plant, controllers, until=until, cost=cost, latency=latency, metrics={"flow_travel": flow_travel}
    )
    return base.with_timing(scheme, nlp_latency, update_latency)
