"""`RobustModifiers` against no modifiers, on a family of plants with wrong models."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from common import keep, markdown, options
from matplotlib.figure import Figure
from modifier_cases import FAMILY, Case

import cosim


class _Values(dict[str, Any]):
    """Numbers that can be read as attributes, so that a cost function can be evaluated on them."""

    __getattr__ = dict.__getitem__


def optimum(case: Case) -> cosim.SteadyState:
    """Return the plant's true optimal steady state."""
    plant = case.late_plant or case.plant
    return cosim.steady_optimum(plant, case.cost, constraints=lambda v: [g <= 0 for g in case.limits(v)], solver="sqp")


def controller(case: Case, robust: bool, solver: str = "sqp") -> cosim.MPC:
    """Return the case's offset-free economic MPC, with `RobustModifiers` or without modifiers."""

    def constraints(v: Any) -> list[Any]:
        return [g <= 0 if case.weight is None else cosim.Soft(g <= 0, case.weight) for g in case.limits(v)]

    return cosim.MPC(
        case.model,
        case.cost,
        constraints=constraints,
        period=case.period,
        horizon=case.horizon,
        terminal="target",
        move_penalty=case.moves,
        estimator=cosim.OutputDisturbance(gain=case.gain),
        modifiers=cosim.RobustModifiers(every=case.every, noise=case.stated * case.noise) if robust else None,
        solver=solver,
    )


def mean_cost(run: xr.Dataset, start: float) -> float:
    """Return the plant's true cost per unit of time, over the part of the run after the fraction ``start``."""
    time = run.time_plant.values
    cost = run.accumulated_cost.values
    return float((cost[-1] - np.interp(start * time[-1], time, cost)) / ((1 - start) * time[-1]))


def outcomes(case: Case, robust: bool, seeds: range, solver: str = "sqp") -> pd.DataFrame:
    """Simulate a case, and return a table with a row for each seed.

    "late" and "whole" are the loss against the optimum, in %, over the last third and over the whole run.
    "violation" is the mean constraint violation in the last third, in standard deviations of the noise. "failed" counts
    the jobs whose status is not "ok".
    """
    best = optimum(case).cost
    mpc = controller(case, robust, solver)
    rows = []
    for seed in seeds:
        until = case.samples * case.period
        run = cosim.simulate(case.plant, mpc, until=until, noise=case.noise, seed=seed, progress=False)
        late = run.sel(time_plant=slice(2 * until / 3, None))
        violation = float(late.violation.max("constraint").mean()) if "violation" in run else 0.0
        losses = [100 * (mean_cost(run, start) - best) / abs(best) for start in (2 / 3, 0)]
        rows.append((*losses, violation / case.noise, int((run.job_status != "ok").sum())))
    return pd.DataFrame(rows, seeds, ["late", "whole", "violation", "failed"])


def comparison_noise(case: Case, none: pd.DataFrame) -> float:
    """Return the standard deviation, in %, of the difference between two runs' late losses as sensors measure them.

    Each run has two sources of scatter: that between the seeds of ``none``, the outcomes without modifiers, and the
    error in the mean of the noisy measurements.
    """
    best = optimum(case)

    def cost(**changed: float) -> float:
        return case.cost(_Values({**best.inputs, **best.outputs, **changed}))

    by_sensor = [cost(**{name: y + case.noise}) - cost() for name, y in best.outputs.items()]
    reading = 100 * np.linalg.norm(by_sensor) / np.sqrt(case.samples / 3) / abs(best.cost)
    return float(np.sqrt(2 * (none.late.var(ddof=0) + reading**2)))


def row(case: Case, none: pd.DataFrame, robust: pd.DataFrame) -> dict[str, Any]:
    """Summarise a case. A seed is harmed if the modifiers raise its late loss by over twice the comparison noise."""
    excess = robust.late - none.late
    noise = comparison_noise(case, none)
    return {
        "inputs": len(case.moves),
        "none": f"{none.late.median():.2f}",
        "robust": f"{robust.late.median():.2f}",
        "robust, worst": f"{robust.late.max():.2f}",
        "worst excess": f"{excess.max():.2f}",
        "noise": f"{noise:.2f}",
        "seeds harmed": int((excess > 2 * noise).sum()),
        "whole run": f"{none.whole.median():.1f} → {robust.whole.median():.1f}",
        "violation": f"{none.violation.mean():.2f} → {robust.violation.mean():.2f}",
    }


def draw(runs: pd.DataFrame) -> Figure:
    """Plot each seed's late loss, with and without modifiers."""
    figure, ax = plt.subplots(figsize=(9, 6), layout="constrained")
    for name, losses in runs.late.groupby("modifiers"):
        ax.plot(losses, losses.index.get_level_values("plant"), "|" if name == "none" else ".", label=name, alpha=0.6)
    ax.set_xscale("symlog", linthresh=1)
    ax.set(xlabel="loss over the last third, in %")
    ax.invert_yaxis()
    figure.legend(loc="outside lower center", ncols=2)
    return figure


def main() -> None:
    chosen = options(__doc__, "modifier_family")
    seeds = range(1 if chosen.quick else 20)
    rows = []
    runs: dict[tuple[str, str], pd.DataFrame] = {}
    for group, cases in FAMILY.items():
        for name, case in list(cases.items())[-1:] if chosen.quick else cases.items():
            case = case._replace(samples=30) if chosen.quick else case
            none, robust = (outcomes(case, flag, seeds, chosen.solver) for flag in (False, True))
            runs |= {(name, "none"): none, (name, "robust"): robust}
            rows.append({"plant": name, "use": group} | row(case, none, robust))
    table = pd.concat(runs, names=["plant", "modifiers", "seed"])
    table.to_csv(chosen.out / "runs.csv")
    keep(draw(table), chosen.out / "losses.png")
    print(markdown(pd.DataFrame(rows)))


if __name__ == "__main__":
    main()
