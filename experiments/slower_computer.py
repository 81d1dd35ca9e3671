"""Where does each scheme fail? Grade changes in the Hicks–Ray reactor, on ever slower computers.

Every job takes its own processor time, times the slowdown. So a scheme whose jobs are cheaper is delayed less.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from common import keep, options
from matplotlib.figure import Figure

import cosim
from cosim.models import hicks_ray

SLOWDOWNS = [25, 60, 120, 200, 300, 450, 700, 1000, 1500, 2200, 3300, 6400]
VARIANTS: dict[str, dict[str, Any]] = {
    "plain": {"scheme": "plain"},
    "compensated": {"scheme": "compensated"},
    "advanced-step, 1 step": {"scheme": "advanced-step"},
    "advanced-step, 2 steps": {"scheme": "advanced-step", "steps": 2},
    "advanced-step, 4 steps": {"scheme": "advanced-step", "steps": 4},
    "rti": {"scheme": "rti"},
}
# A scheme has failed when it costs this many per cent more than the ideal.
FAILED = 25


def median_latency(task: str, run: xr.Dataset) -> float:
    """Return the median latency of one task's jobs in a run."""
    return float(run.job_latency.where(run.job_task == task).to_series().median())


def scenario(slowdown: float = 0.0, variant: str = "plain", until: float = 240.0) -> cosim.Scenario:
    return hicks_ray.scenario(slowdown=slowdown, until=until, **VARIANTS[variant])


def study(slowdowns: list[int], settings: dict[str, Any], seeds: int, chosen: Any) -> xr.Dataset:
    """Return each run's cost above the ideal with the same noise, in %, and its jobs' median processor times in ms."""
    sweep = partial(cosim.sweep, scenario, settings=settings, seeds=seeds, solver=chosen.solver)
    medians = {task: partial(median_latency, task) for task in ("estimator", "nlp", "update")}
    # In one sweep the variants take turns, so a drift in the processor's speed favours none.
    runs = sweep({"slowdown": slowdowns, "variant": list(VARIANTS)}, metrics=medians, out=chosen.out / "sweep")
    excess = 100 * (runs.accumulated_cost / sweep(out=chosen.out / "ideal").accumulated_cost - 1)
    return (1000 * runs[list(medians)] / runs.slowdown).assign(excess=excess).transpose("variant", ...)


def first_failure(excess: np.ndarray, solves: np.ndarray) -> float:
    """Return the solve time at which the excess cost first passes `FAILED`, or NaN if that is outside the range.

    The result is interpolated on a logarithmic time axis.
    """
    i = int(np.argmax(excess > FAILED))
    return np.nan if i == 0 else np.exp(np.interp(FAILED, excess[i - 1 : i + 1], np.log(solves[i - 1 : i + 1])))


def draw(excess: xr.DataArray, samples_per_slowdown: float) -> Figure:
    """Plot each variant's excess cost against the time of a full solve: the mean and the range over the seeds."""
    figure, ax = plt.subplots(figsize=(9, 5), layout="constrained")
    colours = ["#D55E00", "#E69F00", "#0072B2", "#56B4E9", "#009E73", "#CC79A7"]
    for name, colour, marker in zip(VARIANTS, colours, "os^^^D"):
        seeds = excess.sel(variant=name)
        ax.plot(seeds.solve, seeds.mean("seed", skipna=False), color=colour, marker=marker, markersize=4, label=name)
        ax.fill_between(seeds.solve, seeds.min("seed"), seeds.max("seed"), color=colour, alpha=0.2, linewidth=0)
    ax.axhline(0, color="black", linewidth=1, label="ideal")
    ax.axhline(FAILED, color="grey", linewidth=1, linestyle=":", label=f"{FAILED} % above it")
    ax.set_xscale("log")
    ax.set_yscale("symlog", linthresh=10, linscale=0.7)
    ax.set_yticks([0, 5, 10, FAILED, 100, 300, 1000])
    ax.set_ylim(bottom=-3)
    ax.set(xlabel="the time of one full solve, in samples", ylabel="cost above the ideal (%)")
    there, back = (partial(np.multiply, factor) for factor in (1 / samples_per_slowdown, samples_per_slowdown))
    top = ax.secondary_xaxis("top", (there, back))
    top.set_xlabel("how many times slower the computer is")
    for axis in (ax.xaxis, ax.yaxis, top.xaxis):
        axis.set_major_formatter("{x:g}")
    ax.grid(alpha=0.25)
    figure.legend(loc="outside right center", frameon=False)
    return figure


def main() -> None:
    chosen = options(__doc__, "slower_computer", solver="ipopt")
    found = study([100, 1600], {"until": 18}, 1, chosen) if chosen.quick else study(SLOWDOWNS, {}, 5, chosen)

    # On the faster computers every scheme keeps control, so its jobs are typical.
    typical = found.drop_vars("excess").sel(slowdown=slice(200))
    full_solve = float(typical.nlp.sel(variant=["plain", "compensated"]).median())
    print(f"A full solve takes {full_solve:.2f} ms of processor time here.")
    samples_per_slowdown = full_solve / 1000 / hicks_ray.PERIOD
    excess = found.excess.assign_coords(solve=found.slowdown * samples_per_slowdown)
    keep(draw(excess, samples_per_slowdown), chosen.out / "delay-study.png")

    mean = excess.mean("seed", skipna=False).swap_dims(slowdown="solve")
    fails = xr.apply_ufunc(first_failure, excess, excess.solve, input_core_dims=[["slowdown"]] * 2, vectorize=True)
    tables = {
        "The median job, in milliseconds of processor time": typical.median(("slowdown", "seed")).to_pandas(),
        "The mean cost above the ideal in per cent, by the samples that a full solve takes": mean.to_pandas().T,
        f"The samples that a full solve takes where the cost is {FAILED} % above the ideal": fails.to_pandas().agg(
            ["min", "median", "max"], axis="columns"
        ),
    }
    for title, table in tables.items():
        print(f"\n{title}\n{table.to_string(float_format='{:.2f}'.format)}")


if __name__ == "__main__":
    main()
