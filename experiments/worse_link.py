"""Which control structure suffers most from a bad link? The quadruple tank, at two stations.

One central MPC, two decentralised MPCs and two that swap plans are compared at both settings of the valves. Each
structure first gets the input weight that suits it best over an ideal link. It keeps that weight while the link's
delay, and then its loss, is raised.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import xarray as xr
from common import keep, options
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

import cosim

VALVES = ["minimum-phase", "non-minimum-phase"]
COLOURS = {"central": "#0072B2", "decentralised": "#D55E00", "distributed": "#009E73"}
INPUT_WEIGHTS = [0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0]
# The values of each of the link's two settings. While one is raised, the other stays at zero.
LINKS = {"delay": [0.0, 10.0, 30.0, 60.0], "loss": [0.0, 0.2, 0.5, 0.8]}
LABELS = {"delay": "the link's delay (s)", "loss": "the probability that a packet is lost"}
SEEDS = 4
# The weights are chosen on a seed that the comparison does not use.
TUNING_SEED = 5


def study(valves: str, structure: str, chosen: Any) -> xr.Dataset:
    """Tune one structure, and return its ``input_weight`` and its costs by seed, ``by_delay`` and ``by_loss``."""
    weights = INPUT_WEIGHTS
    links = LINKS
    seeds = SEEDS
    settings: dict[str, Any] = {"valves": valves, "structure": structure}
    if chosen.quick:
        weights = [0.1]
        links = {name: values[:2] for name, values in LINKS.items()}
        seeds = 1
        settings["until"] = 150.0
    # Each sweep is so small that starting worker processes for it would not pay.
    sweep = partial(cosim.sweep, "networked-tanks", solver=chosen.solver, scheduler="synchronous")
    folder = chosen.out / valves / structure

    tuning = sweep({"input_weight": weights}, settings=settings, seeds=[TUNING_SEED], out=folder / "tuning")
    settings["input_weight"] = tuning.accumulated_cost.squeeze("seed").idxmin("input_weight").item()

    found = xr.Dataset({"input_weight": settings["input_weight"]})
    for name, values in links.items():
        # The decentralised MPCs use no link, so their cost at its first value holds at all the others.
        swept = values[:1] if structure == "decentralised" else values
        # Both sweeps use one folder, so the runs with an ideal link are made only once.
        grid = {"delay": [0.0], "loss": [0.0]} | {name: swept}
        costs = sweep(grid, settings=settings, seeds=seeds, out=folder / "link").accumulated_cost
        (other,) = set(links) - {name}
        found[f"by_{name}"] = costs.squeeze(other, drop=True).reindex({name: values}, method="ffill")
    return found


def draw(results: dict[tuple[str, str], xr.Dataset]) -> Figure:
    """Plot the cost against the delay and against the loss: the mean and the range over the seeds."""
    figure, axes = plt.subplots(2, 2, figsize=(9, 6.5), sharex="col", sharey="row", layout="constrained")
    for (valves, structure), found in results.items():
        for ax, name in zip(axes[VALVES.index(valves)], LINKS):
            costs = found[f"by_{name}"]
            colour = COLOURS[structure]
            style = "--" if structure == "decentralised" else "o-"
            ax.plot(costs[name], costs.mean("seed", skipna=False), style, color=colour, markersize=4, label=structure)
            ax.fill_between(costs[name], costs.min("seed"), costs.max("seed"), color=colour, alpha=0.2, linewidth=0)
            ax.set(title=valves, xlabel=LABELS[name], ylabel="cost (cm² s)", yscale="log")
            ax.yaxis.set_major_formatter("{x:g}")
            ax.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.5)))
            ax.grid(alpha=0.25, which="both")
            ax.label_outer()
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return figure


def main() -> None:
    chosen = options(__doc__, "worse_link")
    results = {(valves, structure): study(valves, structure, chosen) for valves in VALVES for structure in COLOURS}
    for (valves, structure), found in results.items():
        print(f"\nThe cost in cm² s of {structure} control, {valves}, with input_weight={found.input_weight.item()}")
        for name in LINKS:
            costs = found[f"by_{name}"].transpose("seed", name).to_pandas()
            print(costs.agg(["min", "mean", "max"]).to_string(float_format="{:.1f}".format))
    keep(draw(results), chosen.out / "networked-tanks.png")


if __name__ == "__main__":
    main()
