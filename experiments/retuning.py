"""Does retuning for the delay recover what the advanced step wins? The reactor of Hicks and Ray.

A plain MPC has its solve as a dead time in the loop. The usual remedy is to detune it, here with a penalty on its
moves. Each scheme gets the penalty that suits it best at each latency, and is then compared on fresh seeds. The score
is the plant's cost, which the penalty is no part of.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from common import keep, options

import cosim
from cosim.models import hicks_ray

SCHEMES = ["plain", "advanced-step"]
# In seconds, of a period of 3 s. An update of two path-following steps takes an eighth of a solve.
LATENCIES = [0.6, 1.5]
UPDATE_SHARE = 1 / 8
PENALTIES = [0.0, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0]
TUNING_SEEDS = range(3)
FRESH_SEEDS = range(100, 110)


def reactor(
    scheme: cosim.SchemeName = "plain", nlp_latency: float = 0.0, move_penalty: float = 0.0, until: float = 240.0
) -> cosim.Scenario:
    """The scenario hicks-ray with two path-following steps, and with a move penalty."""
    wanted = hicks_ray.steady_state(np.array(list(hicks_ray.GRADES.values())))
    grades = {f"{name}_wanted": cosim.Signal(list(hicks_ray.GRADES), wanted[name], known="now") for name in wanted}
    controller = cosim.MPC(
        hicks_ray.model,
        hicks_ray.cost,
        period=hicks_ray.PERIOD,
        horizon=20,
        parameters=grades,
        constraints=lambda v: {"hottest": cosim.Soft(v.T <= hicks_ray.HOTTEST, weight=10)},
        scheme=cosim.AdvancedStep(cosim.PathFollowing(steps=2)),
        move_penalty=move_penalty,
    )
    scenario = cosim.Scenario(hicks_ray.scenario().plant, controller, until=until)
    return scenario.with_timing(scheme, nlp_latency, UPDATE_SHARE * nlp_latency)


def main() -> None:
    chosen = options(__doc__, "retuning")
    sweep = partial(cosim.sweep, solver=chosen.solver, scheduler="synchronous")
    until = 30.0 if chosen.quick else 240.0
    latencies = LATENCIES[:1] if chosen.quick else LATENCIES
    penalties = PENALTIES[:2] if chosen.quick else PENALTIES
    grid: dict[str, Any] = {"scheme": SCHEMES, "nlp_latency": latencies}
    seeds = 1 if chosen.quick else TUNING_SEEDS
    tuning = sweep(
        reactor, grid | {"move_penalty": penalties}, settings={"until": until}, seeds=seeds, out=chosen.out / "tuning"
    )
    costs = tuning.accumulated_cost.mean("seed", skipna=False)
    print(f"The mean cost on the seeds for tuning\n{costs.to_series().unstack().round(3).to_string()}\n")
    best = costs.idxmin("move_penalty").to_series().to_dict()
    print(f"The best move penalties: {best}\n")

    def tuned(scheme: cosim.SchemeName = "plain", nlp_latency: float = 0.0, retuned: bool = False) -> cosim.Scenario:
        return reactor(scheme, nlp_latency, best[scheme, nlp_latency] if retuned else 0.0, until)

    seeds = FRESH_SEEDS[:2] if chosen.quick else FRESH_SEEDS
    fresh = sweep(tuned, grid | {"retuned": [False, True]}, seeds=seeds, out=chosen.out / "fresh")
    comparison = cosim.compare(fresh, against={"scheme": "advanced-step", "retuned": False})
    print(cosim.summary(comparison))
    keep(cosim.plot_sweep(comparison), chosen.out / "retuning.png")


if __name__ == "__main__":
    main()
