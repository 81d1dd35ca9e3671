"""What does an economic MPC earn over PI loops, at equal time off specification?

The process is the forced-circulation evaporator of Newell and Lee (1989), with its level under perfect control. The
prices, the disturbances and the analyser are ours. The product must hold 25 % of solids, and any more is given away.
Each controller stays above that by a back-off, which is swept. The smallest back-off that keeps the mean time off
specification within a limit is chosen for each, and the two are then compared on fresh seeds.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import xarray as xr
from common import keep, options

import cosim
from cosim import Signal, Var

SPECIFICATION = 25.0
# A higher pressure saves cooling water, so both controllers aim at the same one, safely below its limit.
PRESSURE = 50.5
HIGHEST_PRESSURE = 53.0
PERIOD = 2.0
WARM_UP = 60.0
BACK_OFFS = [0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 1.0]
ALLOWED_TIME_OFF = 0.05
TUNING_SEEDS = range(5)
FRESH_SEEDS = range(100, 116)


def flows(v: Any) -> dict[str, Any]:
    """Return the flows of steam, vapour, condensate and product in kg/min."""
    liquid_temperature = 0.5616 * v.P2 + 0.3126 * v.X2 + 48.43
    vapour_temperature = 0.507 * v.P2 + 55.0
    steam_temperature = 0.1538 * v.P100 + 90.0
    heating = 0.16 * (v.F1 + 50.0) * (steam_temperature - liquid_temperature)
    cooling = 6.84 * (vapour_temperature - 25.0) / (1 + 6.84 / (0.14 * v.F200))
    vapour = (heating - 0.07 * v.F1 * (liquid_temperature - 40.0)) / 38.5
    return {"steam": heating / 36.6, "vapour": vapour, "condensate": cooling / 38.5, "product": v.F1 - vapour}


def balances(v: Any) -> dict[str, Any]:
    """Return the rates of the product's concentration X2 (%) and of the pressure P2 (kPa)."""
    flow = flows(v)
    return {"X2": (v.F1 * v.X1 - flow["product"] * v.X2) / 20, "P2": (flow["vapour"] - flow["condensate"]) / 4}


def cost(v: Any) -> Any:
    """Return the cost of steam and cooling water less the product's value, in $/min."""
    flow = flows(v)
    return 0.03 * flow["steam"] + 0.0003 * v.F200 - 1.0 * flow["product"]


# The inputs are the steam's pressure and the cooling water's flow. The parameters are the feed's flow and solids.
MODEL = cosim.Model(
    states={"X2": Var(25.0, scale=5), "P2": Var(50.5, scale=20)},
    inputs={"P100": Var(194.7, min=100, max=400), "F200": Var(208.0, min=50, max=400)},
    parameters={"F1": 10.0, "X1": 5.0},
    ode=balances,
    time_units="min",
)


def controllers(control: str, target: float) -> list[Any]:
    """Return two PI loops that hold the concentration at ``target``, or an MPC that keeps it above."""
    if control == "pi":
        return [
            cosim.PID("X2", "P100", setpoint=target, gain=3.0, integral_time=20, period=PERIOD),
            cosim.PID("P2", "F200", setpoint=PRESSURE, gain=-20.0, integral_time=20, period=PERIOD),
        ]

    def limits(v: Any) -> list[Any]:
        solids = v.X2
        pressure = v.P2
        return [cosim.Soft(solids >= target, weight=1), cosim.Soft(pressure <= PRESSURE, weight=1)]

    estimator = cosim.Kalman(Q=1e-4, R=0.01, P0=0.01, parameters={"F1": 1e-3, "X1": 1e-3})
    return [
        cosim.MPC(
            MODEL,
            cost,
            period=PERIOD,
            horizon=15,
            constraints=limits,
            move_penalty=1e-4,
            estimator=estimator,
        )
    ]


def evaporator(control: str = "mpc", back_off: float = 1.0, until: float = 400.0) -> cosim.Scenario:
    """The evaporator with a wandering feed, and an analyser that reports every 6 minutes, 6 minutes late."""
    plant = MODEL.with_parameters(
        F1=Signal.normal(10.0, 0.1, period=PERIOD, correlation_time=60),
        X1=Signal.normal(5.0, 0.15, period=PERIOD, correlation_time=60),
    )

    def profit(run: xr.Dataset) -> Any:
        return -60 * (run.accumulated_cost[-1] - run.accumulated_cost.interp(time_plant=WARM_UP)) / (until - WARM_UP)

    return cosim.Scenario(
        plant,
        controllers(control, SPECIFICATION + back_off),
        until=until,
        noise=0.1,
        sensors={"X2": cosim.Sensor(period=6, delay=6)},
        cost=cost,
        constraints=lambda v: {"solids": v.X2 >= SPECIFICATION, "pressure": v.P2 <= HIGHEST_PRESSURE},
        warm_up=WARM_UP,
        metrics={"profit": profit},
    )


def main() -> None:
    chosen = options(__doc__, "evaporator_profit")
    sweep = partial(cosim.sweep, solver=chosen.solver, scheduler="synchronous")
    settings = {"until": 80.0} if chosen.quick else {}
    grid: dict[str, Any] = {"control": ["pi", "mpc"], "back_off": [1.0, 4.0] if chosen.quick else BACK_OFFS}
    seeds = 2 if chosen.quick else TUNING_SEEDS
    curves = sweep(evaporator, grid, settings=settings, seeds=seeds, out=chosen.out / "back-off")
    figure = cosim.plot_sweep(curves, "profit", versus="time_in_violation")
    figure.axes[0].set(xlabel="share of the time off specification", ylabel="profit ($/h)")
    keep(figure, chosen.out / "evaporator.png")

    time_off = curves.time_in_violation.mean("seed", skipna=False)
    print(time_off.to_pandas().round(3))
    if not (time_off <= ALLOWED_TIME_OFF).any("back_off").all():
        raise SystemExit("A controller is off specification too often at every back-off. Add larger ones.")
    back_offs = curves.back_off.where(time_off <= ALLOWED_TIME_OFF).min("back_off").to_series().to_dict()
    print(f"The back-offs for at most {ALLOWED_TIME_OFF:.0%} of the time off specification: {back_offs}\n")

    def backed_off(control: str = "mpc") -> cosim.Scenario:
        return evaporator(control, back_offs[control], **settings)

    seeds = FRESH_SEEDS[:2] if chosen.quick else FRESH_SEEDS
    fresh = sweep(backed_off, {"control": grid["control"]}, seeds=seeds, out=chosen.out / "fresh")
    print(fresh[["profit", "time_in_violation"]].mean("seed", skipna=False).to_pandas(), "\n")
    for metric in ("profit", "time_in_violation"):
        print(cosim.summary(cosim.compare(fresh, metric, against={"control": "pi"}, relative=False)))


if __name__ == "__main__":
    main()
