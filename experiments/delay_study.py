"""How slow may the solver be, and which scheme should be used?

The unstable reactor is run under all five schemes, with a solver latency from 0 to 3 sampling periods τ.
Each scheme's delay margin is then found by `cosim.find_delay_margin`.
"""

from __future__ import annotations

import math
from typing import Any

from common import keep, options, report

import cosim

PERIOD = 0.1
# The relative increase in the RMS error that defines the delay margin.
WITHIN = 0.15
SCHEMES = ["ideal", "plain", "compensated", "advanced-step", "rti"]
# In sampling periods.
LATENCIES = [0, 0.25, 0.5, 0.75, 0.9, 1, 1.5, 2, 2.5, 3]


def main() -> None:
    chosen = options(__doc__, "delay_study")
    latencies = [0, 1.5] if chosen.quick else LATENCIES
    swept = [round(PERIOD * latency, 6) for latency in latencies]
    settings = {"until": 0.5 if chosen.quick else 20.0}
    shared: dict[str, Any] = {"seeds": 1 if chosen.quick else 4, "solver": chosen.solver}
    grid: dict[str, Any] = {"scheme": SCHEMES, "nlp_latency": swept}
    summary = cosim.sweep("unstable-cstr", grid, settings=settings, out=chosen.out / "sweep", **shared)
    figure = cosim.plot_sweep(summary, "rms_error")
    figure.axes[0].set(ylabel="RMS of T − 350 (K)", title="An unstable reactor, sampled every 0.1 min")
    keep(figure, chosen.out / "unstable-cstr.png")

    error = summary.rms_error.mean("seed", skipna=False).assign_coords(nlp_latency=latencies)
    print(f"Mean RMS error in K, by latency / τ\n{error.to_pandas().round(3).to_string()}\n")
    results: dict[str, Any] = {}
    for scheme, passed in cosim.delay_margin(summary, WITHIN, metric="rms_error").to_series()[SCHEMES[1:]].items():
        # The sweep brackets the margin, unless it lies beyond all the latencies.
        margin = math.inf
        failed = [latency for latency in swept if latency > passed]
        if failed:
            search: dict[str, Any] = {"settings": settings | {"scheme": scheme}, "out": chosen.out / f"margin-{scheme}"}
            found = cosim.find_delay_margin(
                "unstable-cstr", WITHIN, up_to=failed[0], metric="rms_error", **search, **shared
            )
            margin = found.margin.item()
        results[f"delay margin in τ ({scheme})"] = margin / PERIOD
    for latency in sorted({0, 0.5, 0.9, 1.5, 2.5} & set(latencies)):
        results |= {f"RMS error at {latency} τ ({s})": error.sel(scheme=s, nlp_latency=latency) for s in SCHEMES[1:]}
    report({"unstable-cstr": results}, chosen.out)


if __name__ == "__main__":
    main()
