"""Tuan et al. (2022): Figures 3 and 4 and Tables 2 and 3, on the Wood–Berry column, for each tuning."""

from __future__ import annotations

import matplotlib.pyplot as plt
import numpy as np
from common import keep, options, report

import cosim
from cosim.models import wood_berry

METHODS = ["dks", "tatjewski", "augmented"]
# For each title: the controllers' tuning, and whether the plant has its dead times.
TUNINGS = {"robust": ("robust", True), "printed": ("printed", True), "printed without dead times": ("printed", False)}


def main() -> None:
    chosen = options(__doc__, "offset_free_linear")
    results = {}
    # Set-point tracking is scored before the split, and disturbance rejection after it.
    until, split = (6, 3) if chosen.quick else (1400, 500)

    figure, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
    time = np.arange(1401)
    for output, row in wood_berry.CHANNELS.items():
        gain, lag, delay = row["D"]
        on, off = (1 - np.exp(-np.maximum(time - start - delay, 0) / lag) for start in (500, 950))
        ax.plot(time, 0.25 * gain * (on - off), label=output)
    ax.set(title="Figure 3: the feed disturbance's effect on the outputs", xlabel="time (min)")
    ax.legend()
    keep(figure, chosen.out / "figure-3.png")

    for title, (tuning, dead_time) in TUNINGS.items():
        folder = chosen.out / title.replace(" ", "-")
        settings = {"tuning": tuning, "dead_time": dead_time, "until": until}
        summary = cosim.sweep("wood-berry", {"method": METHODS}, settings=settings, solver=chosen.solver, out=folder)
        runs = {method: cosim.load(folder / summary.file.sel({"method": method}).item()) for method in METHODS}
        figure = cosim.plot(runs)
        figure.suptitle(f"Figure 4: tuning {title}")
        stable = {method: run for method, run in runs.items() if run.status == "complete"}
        for method in runs.keys() - stable.keys():
            print(f"{title}, {method}: {runs[method].message}")
            results[f"{title}: diverges at ({method})"] = runs[method].time[-1]
            # A diverging run needs logarithmic axes. Only the first four panels have negative values.
            for ax, lowest in zip(figure.axes, [-1e7] * 4 + [0] * 2):
                ax.set_yscale("symlog")
                ax.set(yticks=[-1e6, -1e3, 0, 1e3, 1e6, 1e9, 1e12], ylim=(lowest, -lowest or 1e14))
        keep(figure, folder.with_name(f"figure-4-{folder.name}.png"))

        for number, (phase, window) in enumerate({"tracking": (0, split), "disturbance": (split, np.inf)}.items(), 2):
            errors = {method: cosim.tracking_errors(run, *window) for method, run in stable.items()}
            relative = cosim.overall_error(errors)
            table = relative.to_dataframe().unstack("output").round(4)
            print(f"\nTable {number}, {phase}, tuning {title}\n{table.to_string()}")
            for method, output in ((m, o) for m in stable for o in ("x_D", "x_B")):
                results[f"{title}: {phase} IAE of {output} ({method})"] = errors[method].iae.sel(output=output)
                if len(stable) == len(METHODS):
                    results[f"{title}: {phase} OIE of {output} ({method})"] = relative.oie.sel(
                        controller=method, output=output
                    )
    report({"wood-berry": results}, chosen.out)


if __name__ == "__main__":
    main()
