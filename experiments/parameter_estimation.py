"""Williams–Otto: estimating the wrong model's rate constants leaves a loss, and modifiers remove it."""

from __future__ import annotations

from dataclasses import replace

import matplotlib.pyplot as plt
import xarray as xr
from common import keep, options, report
from matplotlib.figure import Figure

import cosim
from cosim.models import williams_otto

GUESSES = {name: williams_otto.model.parameters[name] for name in ("k10", "k20")}
# Two drifting parameters can match two outputs, so the filter needs no disturbances, even for the modifiers.
KALMAN = cosim.Kalman(
    Q=1e-8,
    R=1e-6,
    P0=0.1,
    parameters={name: (0.02 * value) ** 2 for name, value in GUESSES.items()},
    bounds={name: (value / 100, None) for name, value in GUESSES.items()},
)


def draw(runs: dict[str, xr.Dataset]) -> Figure:
    """Plot the loss, the estimated rate constants and the inputs of each run."""
    figure, axes = plt.subplots(2, 2, figsize=(10, 6.5), sharex=True, layout="constrained")
    loss, constants, *inputs = axes.flat
    for (label, run), colour in zip(runs.items(), ("grey", "C1", "C0")):
        loss.semilogy(run.time, (100 * run.loss).clip(min=1e-4), color=colour, label=label)
        for ax, name, unit in zip(inputs, run.input.values, run.input_units.values):
            ax.step(run.time, run.u.sel(input=name), where="post", color=colour)
            ax.set(xlabel="time (min)", ylabel=f"{name} ({unit})")
        for name, style in zip(GUESSES if "p_hat" in run else (), ("-", ":")):
            constants.plot(run.time, run.p_hat.sel(parameter=name) / GUESSES[name], style, color=colour, label=name)
    for ax, best in zip(inputs, run.u_optimum.values[-1]):
        ax.axhline(best, color="black", linestyle="--", linewidth=0.9)
        ax.annotate("optimum", (1, best), (-4, 3), ax.get_yaxis_transform(), "offset points", ha="right")
    loss.set(ylabel="steady-state loss (%)")
    constants.set(ylabel="estimate / first guess")
    constants.legend(constants.lines[:2], GUESSES)
    figure.legend(*loss.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.suptitle("Williams–Otto, with a model that lacks one reaction")
    return figure


def main() -> None:
    chosen = options(__doc__, "parameter_estimation")
    runs = {}
    results = {}
    for label, estimator, adapts in (
        ("disturbances", cosim.OutputDisturbance(), False),
        ("parameters", KALMAN, False),
        ("parameters and modifiers", KALMAN, True),
    ):
        base = williams_otto.scenario(modifiers="regression" if adapts else "none", scheme="ideal").controller
        runs[label] = run = cosim.simulate(
            williams_otto.plant,
            replace(base, estimator=estimator, solver=chosen.solver),
            until=10 if chosen.quick else 600,
            optimum=True,
            out=chosen.out / f"{label.replace(' ', '-')}.nc",
        )
        results[f"final loss in % ({label})"] = 100 * run.loss[-1]
        if label == "parameters":
            # The loss is not the filter's fault: at the final input, the fitted model gives the plant's outputs.
            fitted = williams_otto.model.with_parameters(**run.p_hat[-1].to_series())
            held = {name: cosim.Var(value, min=value, max=value) for name, value in run.u[-1].to_series().items()}
            steady = cosim.steady_optimum(replace(fitted, inputs=held), williams_otto.cost, solver=chosen.solver)
            errors = [steady.states[name] / value - 1 for name, value in run.y[-1].to_series().items()]
            results[f"largest error of the fitted steady outputs in % ({label})"] = 100 * max(map(abs, errors))
    keep(draw(runs), chosen.out / "parameter-estimation.png")
    report({"williams-otto": results}, chosen.out)


if __name__ == "__main__":
    main()
