"""Vaccari et al.: Figures 3 to 6 of the 2021 paper, Figures 2 and 3 of the 2020 paper, and a study of noise."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from common import keep, options, report
from matplotlib.figure import Figure

import cosim

# The modifier estimators that the papers compare.
PAPERS = ["exact", "broyden-gradient", "regression-gradient", "broyden", "regression"]
NOISES = [0.001, 0.0316]


def settling_time(run: xr.Dataset) -> float:
    """Return the time from which the loss stays under 0.2 %, or NaN if it never does."""
    above = np.flatnonzero(~(run.loss.values < 0.002))
    return float(np.append(run.time.values, np.nan)[above[-1] + 1 if above.size else 0])


def compare(runs: dict[str, xr.Dataset], title: str, until: float, outputs: bool = False) -> Figure:
    """Plot the inputs of several runs, with their profit or, if ``outputs`` is true, their outputs."""
    first = next(iter(runs.values()))
    rows = [("u_plant", {"input": name}) for name in first.input.values]
    rows += [("y_plant", {"output": name}) for name in first.output.values] if outputs else [("stage_cost", {})]
    figure, axes = plt.subplots(len(rows), figsize=(9, 2.2 * len(rows) + 1), sharex=True, layout="constrained")
    for ax, (variable, which) in zip(axes, rows):
        sign = -1 if variable == "stage_cost" else 1
        for label, run in runs.items():
            values = sign * run[variable].sel(which).sel(time_plant=slice(until))
            values.plot.step(ax=ax, where="post", label=label, linewidth=1.2)
        if variable != "y_plant":
            best = first.u_optimum.sel(which)[-1] if which else -first.cost_optimum[-1]
            ax.axhline(float(best), color="black", linestyle="--", linewidth=0.9, label="optimum")
        ax.set(title="", ylabel=next(iter(which.values()), "profit"))
        ax.label_outer()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.suptitle(title)
    return figure


def main() -> None:
    chosen = options(__doc__, "modifier_adaptation")

    def study(name: str, case: str, grid: dict[str, Any], seeds: int = 1, **settings: Any) -> xr.Dataset:
        """Sweep a case into the folder ``name``, and return the summary with the full path of each run's file."""
        settings |= {"until": 2} if chosen.quick else {}
        extra: dict[str, Any] = {"metrics": {"settling": settling_time}, "seeds": 1 if chosen.quick else seeds}
        summary = cosim.sweep(case, grid, settings=settings, solver=chosen.solver, out=chosen.out / name, **extra)
        return summary.assign(file=f"{chosen.out / name}/" + summary.file.astype(object))

    def draw(name: str, title: str, cases: xr.Dataset, until: float, outputs: bool = False) -> None:
        """Save a figure that compares the first seed's runs in a part of a sweep's summary."""
        files = cases.file.sel(seed=0).to_series()
        runs = {f"{files.index.name}={key}": cosim.load(file) for key, file in files.items()}
        keep(compare(runs, title, until, outputs), chosen.out / f"{name}.png")

    methods = ["none", *PAPERS, "robust"]
    ideal: dict[str, Any] = {"scheme": "ideal", "until": 600}
    series = study("series", "series-cstr", {"modifiers": methods, "M": [15, 5]})
    otto = study("otto", "williams-otto", {"modifiers": methods}, **ideal)
    periods = study("periods", "williams-otto", {"M": [3, 5, 10, 15]}, modifiers="broyden", **ideal)
    noisy = study(
        "noise", "williams-otto", {"modifiers": ["broyden", "regression", "robust"], "noise": NOISES}, 20, **ideal
    )
    delayed = study("delayed", "williams-otto", {"noise": NOISES}, 20, modifiers="robust", until=600)

    draw("2021-figure-3", "Series reactor, M = 15", series.sel(M=15, modifiers=PAPERS), 80)
    draw("2021-figure-4", "Series reactor, M = 5", series.sel(M=5, modifiers=PAPERS), 80)
    draw("2021-figure-5", "Williams–Otto without noise", otto.sel(modifiers=PAPERS), 600)
    for noise in NOISES:
        draw(f"2021-figure-6-noise-{noise}", f"Williams–Otto, noise {noise}", noisy.sel(noise=noise), 600)
    draw("2020-figure-2", "Williams–Otto", otto.sel(modifiers=["none", "exact", "broyden"]), 300, outputs=True)
    draw("2020-figure-3", "Williams–Otto with Broyden's update", periods, 300, outputs=True)
    keep(cosim.plot_sweep(noisy, "mean_loss", "modifiers"), chosen.out / "noise-study.png")

    best = cosim.load(otto.file.values.flat[0]).isel(time=-1)
    results = {f"optimal {name}": best.u_optimum.sel(input=name) for name in best.input.values}
    results["optimal profit"] = -best.cost_optimum
    for name in methods:
        results[f"final loss in % ({name})"] = 100 * otto.final_loss.sel(modifiers=name, seed=0)
        results[f"settling time in min ({name})"] = otto.settling.sel(modifiers=name, seed=0)
    losses = {name: noisy.mean_loss.sel(modifiers=name) for name in noisy.modifiers.values}
    for name, loss in (losses | {"robust, advanced step": delayed.mean_loss}).items():
        for noise in NOISES:
            results[f"median late loss in % at noise {noise} ({name})"] = 100 * loss.sel(noise=noise).median()
            results[f"worst late loss in % at noise {noise} ({name})"] = 100 * loss.sel(noise=noise).max(skipna=False)
    best = cosim.load(series.file.sel(modifiers="none", M=15).item()).isel(time=-1)
    others = {"optimal q": best.u_optimum[0], "optimal profit": -best.cost_optimum, "final q (none)": best.u[0]}
    others["final loss in % (none)"] = 100 * best.loss
    for every in (15, 5):
        settling = series.settling.sel(M=every, seed=0)
        others |= {f"settling time in min ({name}, M={every})": settling.sel(modifiers=name) for name in methods[2:]}
        others[f"mean settling time in min (M={every})"] = settling.sel(modifiers=PAPERS[1:]).mean(skipna=False)
    report({"williams-otto": results, "series-cstr": others}, chosen.out)


if __name__ == "__main__":
    main()
