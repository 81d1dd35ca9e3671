"""Suwartadi, Kungurtsev and Jäschke (2017): Tables 3 to 5 and Figures 3 to 7, on the reactor and column."""

from __future__ import annotations

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from common import keep, options, report
from dask.system import CPU_COUNT
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import cosim
from cosim.models import reactor_column

VARIANTS: dict[str, dict[str, Any]] = {"ideal": {"scheme": "ideal"}} | {
    f"{update} x{steps}": {"update": update, "steps": steps}
    for update in ("predictor", "predictor-corrector")
    for steps in (1, 4)
}
STATES = {
    "x[40]": "top fraction of A",
    "x[0]": "bottom fraction of A",
    "x[41]": "reactor fraction",
    "M[41]": "reactor holdup",
}


def closed_loop(variant: str, noise: float, until: float, solver: str) -> xr.Dataset:
    """Simulate the reactor and column with one of the `VARIANTS` of the update."""
    scenario = reactor_column.scenario(noise=noise, until=until, **VARIANTS[variant])
    return scenario.run(solver=solver, progress=False)


def plans(variant: str, ideal: xr.Dataset, solver: str, from_truth: bool = False) -> xr.Dataset:
    """Return the plans that a variant computes from the ideal run's measurements and inputs.

    All variants get the same data, so their plans differ only through the update. A real controller predicts from its
    last noisy measurement, so its update must correct for the noise of two samples. With ``from_truth`` it predicts
    from the true state, which leaves the noise of one.
    """
    controller = replace(reactor_column.scenario(**VARIANTS[variant]).controller, solver=solver)
    state = controller.start()
    found = []
    names = ideal.output.values
    applied = [None, *(dict(zip(ideal.input.values, u)) for u in ideal.u.values)]
    with threadpool_limits(1):
        for y, truth, u in zip(ideal.y.values, ideal.y_plant.sel(time_plant=ideal.time.values).values, applied):
            prepared = controller.prepare(state, applied=u)
            state = controller.step(prepared, dict(zip(names, y)))
            if state.status != "ok" or state.plan is None:
                raise RuntimeError(state.message)
            found.append(state.plan)
            if from_truth:
                state = controller.step(prepared, dict(zip(names, truth)))
    return xr.concat(found, "sample")


def one_norm(difference: xr.Dataset) -> float:
    """Return the 1-norm of the difference between two plans, averaged over the samples."""
    return float(sum(np.abs(values).sum() for values in difference.data_vars.values())) / difference.sizes["sample"]


def panels(lines: dict[str, xr.DataArray], dimension: str, titles: dict[str, str], title: str) -> Figure:
    """Plot one panel for each entry of ``dimension`` that ``titles`` names, with a line for each variant."""
    figure, axes = plt.subplots(len(titles), figsize=(9, 1.9 * len(titles) + 1), sharex=True, layout="constrained")
    for ax, (name, label) in zip(axes, titles.items()):
        for (variant, values), style in zip(lines.items(), ("-", "--", "-.", (0, (5, 5)), ":")):
            values.sel({dimension: name}).plot.line(ax=ax, label=variant, linestyle=style)
        ax.set(title="", ylabel=label)
        ax.label_outer()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.suptitle(title)
    return figure


def main() -> None:
    chosen = options(__doc__, "path_following")
    results: dict[str, Any] = {}
    until = 2 if chosen.quick else 150
    with ProcessPoolExecutor(mp_context=get_context("spawn"), max_workers=min(2, CPU_COUNT)) as pool:
        for noise, name, number in ((0.0, "without noise", 4), (0.01, "with noise", 6)):
            runs = dict(
                zip(VARIANTS, pool.map(partial(closed_loop, noise=noise, until=until, solver=chosen.solver), VARIANTS))
            )
            results |= {f"accumulated cost {name} ({key})": run.accumulated_cost[-1] for key, run in runs.items()}
            states = {key: run.x_plant for key, run in runs.items()}
            keep(
                panels(states, "plant_state", STATES, f"Figure {number}: states {name}"),
                chosen.out / f"figure-{number}.png",
            )
            inputs = {key: run.u for key, run in runs.items()}
            titles = {u: u for u in reactor_column.model.inputs}
            keep(
                panels(inputs, "input", titles, f"Figure {number + 1}: inputs {name}"),
                chosen.out / f"figure-{number + 1}.png",
            )
        cosim.save(runs["ideal"], chosen.out / "ideal.nc")
        once = pool.submit(plans, "predictor-corrector x1", runs["ideal"], chosen.solver, from_truth=True)
        solved, *updated = pool.map(partial(plans, ideal=runs["ideal"], solver=chosen.solver), VARIANTS)
    errors = {key: plan - solved for key, plan in zip(list(VARIANTS)[1:], updated)}
    results |= {f"mean one-norm error ({key})": one_norm(error) for key, error in errors.items()}
    results["mean one-norm error (predictor-corrector x1; predicted from the true state)"] = one_norm(
        once.result() - solved
    )
    second = {key: np.abs(error.x.isel(sample=1)) for key, error in errors.items()}
    figure = panels(
        second, "state", STATES, "Figure 3: error of the predicted states against the full solve, second sample"
    )
    for ax in figure.axes:
        ax.set_yscale("symlog", linthresh=1e-12)
        ax.set_yticks([0, 1e-9, 1e-6, 1e-3])
    keep(figure, chosen.out / "figure-3.png")

    start = reactor_column.steady_state(0.29).inputs
    results |= {f"steady {name} (F0=0.29)": start[name] for name in ("L_T", "V_B")}
    results["steady cost (F0=0.3)"] = reactor_column.steady_state(0.3).cost
    results["variables"] = solved.sizes["state"] + sum(values[0].size for values in solved.data_vars.values())
    report({"reactor-column": results}, chosen.out)


if __name__ == "__main__":
    main()
