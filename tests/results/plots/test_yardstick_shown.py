"""The figure and the summary of a run judge it as the metrics do, and a panel shows all that has its name."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from toys import lag, regulator

import cosim


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def decay(size=1.0, limit=0.5, **options):
    """x = size·exp(−t), which is above its limit until t = −ln(limit)."""
    return cosim.simulate(
        lag(size),
        cosim.Schedule({"u": 0.0}, period=0.05),
        until=2,
        cost=lambda v: v.x,
        constraints=lambda v: {"quality": v.x <= limit * size},
        **options,
    )


def figures_in(run, title):
    (line,) = [line for line in cosim.summary(run).splitlines() if line.startswith(title)]
    return [float(number) for number in re.findall(r"\d[\d.e+-]*", line)]


def legend(figure):
    return {text.get_text() for text in figure.legends[0].texts}


def test_the_summary_counts_from_the_warm_up():
    run = decay(warm_up=0.25)
    assert figures_in(run, "cost")[0] == pytest.approx(np.exp(-0.25) - np.exp(-2), rel=1e-4)
    expected = [np.exp(-0.25) - 0.5, 100 * (np.log(2) - 0.25) / 1.75]
    assert figures_in(run, "violation") == pytest.approx(expected, rel=1e-2)
    assert "at most" not in cosim.summary(decay(warm_up=1))


def test_the_plot_has_the_warm_up_and_the_specification():
    figure = cosim.plot(decay(warm_up=0.25), ["x"])
    assert {"warm-up", "bound", "violation"} <= legend(figure)
    (span,) = figure.axes[0].patches
    assert span.get_window_extent().transformed(figure.axes[0].transData.inverted()).x1 == pytest.approx(0.25)
    assert any(set(line.get_ydata()) == {0.5} for line in figure.axes[0].lines)


@pytest.mark.parametrize(("scale", "is_shown"), [(1e-8, True), (1.0, True), (1e8, False)])
def test_round_off_is_relative_to_the_constraints_scale(scale, is_shown):
    run = decay()
    run = run.assign(violation=run.violation * min(scale, 1)).assign_coords(constraint_scale=("constraint", [scale]))
    assert ("at most" in cosim.summary(run)) == is_shown
    figure = cosim.plot(run)
    assert any("violations" in ax.get_title("left") for ax in figure.axes) == is_shown
    assert ("violation" in legend(figure)) == is_shown


def test_a_state_is_drawn_from_each_run_whether_or_not_it_is_measured():
    def run(outputs):
        ode = lambda v: {"x": v.u - v.x, "wall": v.x - v.wall}  # noqa: E731
        plant = lag(states={"x": 0.0, "wall": 0.0}, ode=ode, outputs=outputs)
        return cosim.simulate(plant, cosim.PID(outputs[0], "u", setpoint=1, gain=1, period=1), until=2)

    figure = cosim.plot({"measured": run(["x"]), "not": run(["wall"])}, ["x", "wall"])
    for ax in figure.axes[:2]:
        assert len({line.get_color() for line in ax.lines if line.get_linestyle() == "-"}) == 2


@pytest.mark.parametrize("names", [(), ["load"]])
def test_a_plants_state_that_is_estimated_as_a_parameter_is_drawn_with_its_estimate(names):
    ode = lambda v: {"x": v.u + v.load - v.x, "load": -0.1 * v.load}  # noqa: E731
    plant = lag(states={"x": 0.0, "load": 1.0}, parameters={}, ode=ode, outputs=["x"])
    kalman = cosim.Kalman(Q=1e-6, R=1e-4, parameters={"load": 1e-2})
    figure = cosim.plot(cosim.simulate(plant, regulator(estimator=kalman), until=3), names)
    (panel,) = [ax for ax in figure.axes if ax.get_ylabel() == "load"]
    assert [line.get_ydata()[0] for line in panel.lines] == pytest.approx([1, 0])
    assert "estimate" in legend(figure)
