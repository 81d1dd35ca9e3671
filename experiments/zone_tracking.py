"""Decardi-Nelson and Liu: Figures 1 to 5 and Table 2, on the reactor with a temperature zone."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import xarray as xr
from common import keep, options, report
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

import cosim
from cosim.models import zone_cstr


def regions(title: str) -> tuple[Figure, Axes]:
    """Return a figure of the state plane, with the hard constraints and the target zone."""
    figure, ax = plt.subplots(layout="constrained")
    ax.add_patch(Rectangle((0, 345), 1, 10, fill=False, label="hard constraints"))
    ax.add_patch(Rectangle((0, 348), 1, 4, fill=False, linestyle="--", label="target zone"))
    ax.set(xlim=(-0.05, 1.05), ylim=(344, 356), xlabel="c_A (mol/L)", ylabel="T (K)", title=title)
    return figure, ax


def trajectories(runs: dict[str, xr.Dataset]) -> Figure:
    """Plot the states, the input and the cost of several runs."""
    figure, axes = plt.subplots(4, figsize=(9, 8), sharex=True, layout="constrained")
    for label, run in runs.items():
        series = (
            run.x_plant.sel(plant_state="c_A"),
            run.x_plant.sel(plant_state="T"),
            run.u_plant[:, 0],
            run.stage_cost,
        )
        for ax, values, name in zip(axes, series, ("c_A (mol/L)", "T (K)", "T_c (K)", "cost, Eq. 40")):
            values.plot.line(ax=ax, label=label, linewidth=0.7)
            ax.set(title="", ylabel=name)
            ax.label_outer()
    axes[1].axhline(352, color="black", linestyle="--", linewidth=0.9)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.suptitle("Figure 5: closed loops")
    return figure


def main() -> None:
    chosen = options(__doc__, "zone_tracking")
    risks = [10, 30] if chosen.quick else [5, 10, 15, 20, 25, 30, 35, 40, 45]

    def study(name: str, grid: dict[str, Any], **settings: Any) -> xr.Dataset:
        """Sweep the case into the folder ``name``, and record each run's final steady-state target as a metric."""
        settings["until"] = 0.5 if chosen.quick else 100
        steady = {f"steady_{n}": lambda run, n=n: run.x_target.sel(state=n)[-1] for n in ("c_A", "T")}
        extra: dict[str, Any] = {"metrics": steady, "seeds": 1 if chosen.quick else 3, "solver": chosen.solver}
        return cosim.sweep("zone-cstr", grid, settings=settings, out=chosen.out / name, **extra)

    swept = study("risks", {"risk": risks})
    table = {
        "conventional": study("conventional", {}, risk=None),
        "risk 10": swept.sel(risk=10),
        "risk 30 with the steady state of 10": study("remark-3", {}, risk=30.0, steady_risk=10.0),
    }

    titles = {
        1: "the operating region and the target zone",
        3: "economic zones",
        4: "the sets that the controller uses",
    }
    for number, shown in ((1, []), (3, [30, 20, 10]), (4, [30])):
        figure, ax = regions(f"Figure {number}: {titles[number]}")
        for i, risk in enumerate(shown):
            zone_cstr.economic_zone(risk).plot(ax, color=f"C{i}", label=f"δ = {risk}")
        if number == 4:
            ax.plot(
                swept.steady_c_A.sel(risk=10, seed=0), swept.steady_T.sel(risk=10, seed=0), "k*", label="steady state"
            )
        ax.legend(loc="lower left")
        keep(figure, chosen.out / f"figure-{number}.png")
    cosim.save(zone_cstr.economic_zone(10).to_dataset(), chosen.out / "economic-zone.nc")

    figure = cosim.plot_sweep(swept, "average_cost")
    figure.axes[0].plot(
        swept.risk, swept.steady_c_A.sel(seed=0), "s--", color="gray", label="best steady cost in the zone"
    )
    figure.axes[0].set(title="Figure 2: the average cost against the risk factor", xlabel="risk factor δ")
    figure.axes[0].legend()
    keep(figure, chosen.out / "figure-2.png")
    files = {"conventional": ("conventional", "conventional"), "economic zone": ("remark-3", list(table)[-1])}
    runs = {
        label: cosim.load(chosen.out / folder / table[key].file[0].item()) for label, (folder, key) in files.items()
    }
    keep(trajectories(runs), chosen.out / "figure-5.png")

    results = {f"average cost ({name})": case.average_cost.mean() for name, case in table.items()}
    results |= {f"steps outside the zone ({name})": case.steps_outside.mean() for name, case in table.items()}
    results |= {f"steady T ({name})": case.steady_T[0] for name, case in list(table.items())[:2]}
    results |= {f"average cost at risk {risk}": swept.average_cost.sel(risk=risk).mean() for risk in risks}
    results["risk of the lowest average cost"] = swept.average_cost.mean("seed").idxmin()
    report({"zone-cstr": results}, chosen.out)


if __name__ == "__main__":
    main()
