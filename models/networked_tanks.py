"""Johansson's quadruple tank (2000) at two stations, which are joined by a link that delays and loses packets.

Station 1 measures the level of tank 1, and station 2 that of tank 2. Each station drives one of the two pumps. The
case compares three control structures, which differ in what has to cross the link:

- One central MPC, at station 1, receives the reading of station 2 and sends back the command for its pump.
- Two decentralised MPCs, one at each station, send nothing. Each takes the other's pump to be at its nominal flow.
- Two distributed MPCs send each other their planned flows, once per sample. Each minimises only its own cost.

The mass balances are those of `quadruple_tank`. The inputs here are the pumps' flows, so there are no flow loops.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import cosim
from cosim import Var

from .quadruple_tank import MOST_FLOW, level_rates, steady_level

# Every MPC's sampling period in s, and its horizon in periods, which is over twice the slowest time constant.
PERIOD = 10.0
HORIZON = 20
# The size of every set-point step, in cm.
STEP = 1.0


@dataclass(frozen=True)
class OperatingPoint:
    """A setting of the two valves, and the steady state at which a run starts.

    ``splits`` holds the fraction of each pump's flow that goes to its lower tank, and ``flows`` each pump's nominal
    flow in cm³/s. ``pumps`` names the input that each station drives: the pump that gives its tank most of its water.
    ``step_times`` lists when each level's set-point steps, in s: first up, then back, and so on.
    """

    splits: tuple[float, float]
    flows: dict[str, float]
    pumps: tuple[str, str]
    step_times: dict[str, tuple[float, ...]]

    @property
    def levels(self) -> dict[str, float]:
        """The four steady levels in cm, at which each tank's outflow equals its inflow."""
        into_3 = (1 - self.splits[1]) * self.flows["F_2"]
        into_4 = (1 - self.splits[0]) * self.flows["F_1"]
        into_1 = self.splits[0] * self.flows["F_1"] + into_3
        into_2 = self.splits[1] * self.flows["F_2"] + into_4
        return {f"h_{tank + 1}": steady_level(tank, flow) for tank, flow in enumerate((into_1, into_2, into_3, into_4))}


# Johansson's two operating points. Each flow is the pump's gain in cm³/(V s) times its voltage. The steps are ours, and
# are far enough apart for the levels to settle, which takes much longer at the second point.
OPERATING_POINTS = {
    "minimum-phase": OperatingPoint(
        splits=(0.70, 0.60),
        flows={"F_1": 3.33 * 3.0, "F_2": 3.35 * 3.0},
        pumps=("F_1", "F_2"),
        step_times={"h_1": (50.0, 350.0, 650.0), "h_2": (200.0, 500.0, 800.0)},
    ),
    "non-minimum-phase": OperatingPoint(
        splits=(0.43, 0.34),
        flows={"F_1": 3.14 * 3.15, "F_2": 3.29 * 3.15},
        pumps=("F_2", "F_1"),
        step_times={"h_1": (50.0,), "h_2": (500.0,)},
    ),
}


def whole_model(point: OperatingPoint) -> cosim.Model:
    """Return the model of all four tanks. It is both the plant and the central MPC's model."""
    return cosim.Model(
        states={name: Var(level, units="cm") for name, level in point.levels.items()},
        inputs={name: Var(flow, min=0.0, max=MOST_FLOW, units="cm³/s") for name, flow in point.flows.items()},
        outputs=["h_1", "h_2"],
        ode=lambda v: level_rates(v, v.F_1, v.F_2, point.splits),
        time_units="s",
    )


def station_model(point: OperatingPoint, station: int) -> cosim.Model:
    """Return the model of station 1 or 2: its lower tank, and the upper tank that drains into it.

    The other station's flow is a parameter, ``F_1_plan`` or ``F_2_plan``. It stays nominal unless a plan arrives.
    """
    own_tanks = (f"h_{station}", f"h_{station + 2}")
    own_pump = point.pumps[station - 1]
    (other_pump,) = set(point.pumps) - {own_pump}

    def rates(v: Any) -> dict[str, Any]:
        # The other station's levels do not enter these two balances, so their nominal values can stand in for them.
        levels = point.levels | {name: v[name] for name in own_tanks}
        flows = {own_pump: v[own_pump], other_pump: v[f"{other_pump}_plan"]}
        all_rates = level_rates(levels, flows["F_1"], flows["F_2"], point.splits)
        return {name: all_rates[name] for name in own_tanks}

    return cosim.Model(
        states={name: Var(point.levels[name], units="cm") for name in own_tanks},
        inputs={own_pump: Var(point.flows[own_pump], min=0.0, max=MOST_FLOW, units="cm³/s")},
        outputs=[f"h_{station}"],
        parameters={f"{other_pump}_plan": point.flows[other_pump]},
        ode=rates,
        time_units="s",
    )


def level_mpc(model: cosim.Model, setpoints: dict[str, cosim.Signal], input_weight: float, **options: Any) -> cosim.MPC:
    """Return an offset-free MPC of the given levels, with the settings that all three structures share."""
    return cosim.MPC(
        model,
        cosim.Tracking(setpoints, input_weights=input_weight),
        period=PERIOD,
        horizon=HORIZON,
        estimator=cosim.OutputDisturbance(),
        scheme=cosim.Compensated(),
        **options,
    )


def scenario(
    *,
    structure: Literal["central", "decentralised", "distributed"] = "central",
    valves: Literal["minimum-phase", "non-minimum-phase"] = "non-minimum-phase",
    delay: float = 0.0,
    loss: float = 0.0,
    input_weight: float = 0.1,
    noise: float = 0.02,
    until: float = 950.0,
) -> cosim.Scenario:
    """Four coupled tanks at two stations: one central MPC or one for each station, over a slow and lossy link.

    Parameters
    ----------
    structure : {"central", "decentralised", "distributed"}
        One MPC at station 1, two MPCs that do not communicate, or two MPCs that swap their plans.
    valves : {"minimum-phase", "non-minimum-phase"}
        Which of Johansson's two operating points to use.
    delay : float
        The time that a packet takes from one station to the other, in seconds.
    loss : float
        The probability that a packet is lost, independently of all others.
    input_weight : float
        Each MPC's weight on the squared distance of a planned flow from the present one. A level's error has weight 1.
    noise : float
        The standard deviation of each level's measurement noise, in cm.
    until : float
        The length of the run, in seconds.

    Returns
    -------
    Scenario
        The plant, the controllers and the options of the run. Its cost is the integral of both levels' squared errors.

    Raises
    ------
    InputError
        If a setting is invalid.

    Examples
    --------
    >>> from cosim.models import networked_tanks
    >>> [controller.name for controller in networked_tanks.scenario(structure="distributed").controller]
    ['station_1', 'station_2']
    """
    if valves not in OPERATING_POINTS:
        raise cosim.InputError(f"valves must be 'minimum-phase' or 'non-minimum-phase', not {valves!r}.")
    point = OPERATING_POINTS[valves]
    plant = whole_model(point)
    setpoints = {}
    for name, times in point.step_times.items():
        values = [point.levels[name] + STEP * (steps % 2) for steps in range(len(times) + 1)]
        setpoints[name] = cosim.Signal([0, *times], values)

    def station_mpc(station: int, **options: Any) -> cosim.MPC:
        own_setpoint = {f"h_{station}": setpoints[f"h_{station}"]}
        return level_mpc(
            station_model(point, station), own_setpoint, input_weight, name=f"station_{station}", **options
        )

    if structure == "central":
        controllers = [level_mpc(plant, setpoints, input_weight)]
        local_pump, remote_pump = point.pumps
        links = {
            "h_2": cosim.Link(delay=delay, loss=loss),
            # The remote pump plays the newest plan that has reached it. The MPC is not told which packets were lost.
            remote_pump: cosim.Link(delay=delay, loss=loss, missing="plan", acknowledged=False),
            # The plan starts when the remote pump can follow it, so station 1 holds its own move back until then.
            local_pump: cosim.Link(delay=delay),
        }
    elif structure == "decentralised":
        controllers = [station_mpc(1), station_mpc(2)]
        links = {}
    elif structure == "distributed":
        controllers = [station_mpc(i, shares={pump: f"{pump}_plan"}) for i, pump in enumerate(point.pumps, 1)]
        links = {f"{pump}_plan": cosim.Link(delay=delay, loss=loss) for pump in point.pumps}
    else:
        raise cosim.InputError(f"structure must be 'central', 'decentralised' or 'distributed', not {structure!r}.")
    return cosim.Scenario(plant, controllers, until=until, noise=noise, links=links, cost=cosim.Tracking(setpoints))
