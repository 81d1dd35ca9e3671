"""How slow may the solver be, and which scheme should be used? All five schemes, with latency from 0 to 3 τ."""

from __future__ import annotations

from common import keep, options, report

import cosim

PERIOD = 0.1
SCHEMES = ["ideal", "plain", "compensated", "advanced-step", "rti"]
LATENCIES = [0, 0.25, 0.5, 0.75, 0.9, 1, 1.5, 2, 2.5, 3]


def main() -> None:
    chosen = options(__doc__, "delay_study")
    latencies = [0, 1.5] if chosen.quick else LATENCIES
    summary = cosim.sweep(
        "unstable-cstr",
        {"scheme": SCHEMES, "nlp_latency": [round(PERIOD * latency, 6) for latency in latencies]},
        settings={"until": 0.5 if chosen.quick else 20.0},
        seeds=1 if chosen.quick else 4,
        solver=chosen.solver,
        out=chosen.out / "sweep",
    )
    figure = cosim.plot_sweep(summary, "rms_error")
    figure.axes[0].set(ylabel="RMS of T − 350 (K)", title="An unstable reactor, sampled every 0.1 min")
    keep(figure, chosen.out / "delay-study.png")

    error = summary.rms_error.mean("seed", skipna=False).assign_coords(nlp_latency=latencies)
    print(f"Mean RMS error in K, by latency / τ\n{error.to_pandas().round(3).to_string()}\n")
    margin = cosim.delay_margin(summary, within=0.15, metric="rms_error") / PERIOD
    results = {f"delay margin in τ ({scheme})": margin.sel(scheme=scheme) for scheme in SCHEMES[1:]}
    results["RMS error (ideal)"] = error.sel(scheme="ideal", nlp_latency=0)
    for latency in sorted({0.5, 0.9, 1.5, 2.5} & set(latencies)):
        results |= {f"RMS error at {latency} τ ({s})": error.sel(scheme=s, nlp_latency=latency) for s in SCHEMES[1:]}
    report({"unstable-cstr": results}, chosen.out)


if __name__ == "__main__":
    main()
