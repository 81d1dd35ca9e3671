from pathlib import Path

import numpy as np
import pytest
from toys import lag, regulator

import cosim
from cosim import Signal, Var


@pytest.fixture(scope="module")
def run():
    """A hidden load takes x beyond its bound from time 3 on, further than any input can bring it back."""
    plant = lag(parameters={"gain": 1.0, "load": Signal([0, 3, 4], [0, 30, 0])})
    controller = regulator(lag(states={"x": Var(0.0, min=-1000, max=2)}), infeasible="relax")
    return cosim.simulate(plant, controller, until=9, latency={"nlp": [0.2] * 7 + [1.5]}, plans=True)


@pytest.fixture(scope="module")
def figure(run):
    return cosim.plot(run)


def legend(figure):
    return {text.get_text() for shown in figure.legends for text in shown.texts}


def marked(ax, marker):
    return [line.get_xydata() for line in ax.lines if line.get_marker() == marker]


def test_each_plan_is_drawn_at_its_times_and_its_moves_are_held(run, figure):
    moves, outputs = (ax.collections[0].get_segments() for ax in figure.axes[:2])
    assert [line[0, 0] for line in outputs] == [0, 1, 2, 3, 4, 5, 6, 7, 9]
    np.testing.assert_array_equal(outputs[1].T, [np.arange(1, 8), run.y_plan[1, :, 0]])
    first, second = run.u_plan[1, :2, 0].values
    assert moves[1][:4].tolist() == [[1, first], [2, first], [2, second], [3, second]]
    assert moves[1][-1, 0] == 7


def test_a_near_bound_is_drawn_and_a_far_one_leaves_the_scale_alone(run, figure):
    ax = figure.axes[1]
    assert [line.get_ydata().tolist() for line in ax.lines if len(line.get_ydata()) == 2] == [[2, 2]]
    assert np.ptp(ax.get_ylim()) < 1.5 * np.ptp(run.y_plant.values)


def test_violations_fallbacks_and_relaxed_moves_are_marked_where_they_act(run, figure):
    (beyond,), (fallback,), (relaxed,) = (
        marked(figure.axes[i], marker) for i, marker in ((1, "o"), (0, "x"), (0, "^"))
    )
    np.testing.assert_array_equal(np.isfinite(beyond[:, 1]), run.y_plant[:, 0] > 2.02)
    assert fallback.tolist() == [[8, run.u[8].item()]]
    np.testing.assert_allclose(relaxed, [[4.2, -5]], atol=1e-6)
    assert {"plans", "bound", "violation", "fallback input", "relaxed input"} <= legend(figure)
    assert [label.get_text() for label in figure.axes[-3].get_yticklabels()] == [f"x: {run.y_plant.max() - 2:.2g}"]


def test_a_file_without_bounds_or_plans_still_shows_its_violations(run):
    found = legend(cosim.plot(run.drop_dims(["bounded", "stage"])))
    assert "violation" in found and not {"plans", "bound"} & found


def test_runs_that_differ_in_a_bound_each_get_theirs(run):
    figure = cosim.plot({"a": run, "b": run.assign(bound_max=run.bound_max + 1)}, ["x"])
    assert [line.get_ydata()[0] for line in figure.axes[0].lines if len(line.get_ydata()) == 2] == [2, 3]


def test_a_long_runs_plans_are_thinned_and_the_models_state_is_told_from_the_plants():
    model = lag(outputs={"y": lambda v: 2 * v.x})
    controller = regulator(model, estimator=cosim.OutputDisturbance(), horizon=2)
    run = cosim.simulate(model.with_parameters(gain=1.5), controller, until=310, plans=True)
    figure = cosim.plot(run, ["x"])
    plans = figure.axes[0].collections[0].get_segments()
    assert 100 <= len(plans) <= 150 and "the model's state" in legend(figure)
    assert plans[-1][0, 1] == pytest.approx(run.x_plant[-1].item() / 1.5)


def test_the_mpcs_fallbacks_are_not_marked_on_another_controllers_input():
    plant, others = lag(inputs={"u": Var(0.0), "w": Var(0.0)}), cosim.Schedule({"w": 1.0}, period=1.0, name="hand")
    run = cosim.simulate(plant, [regulator(), others], until=2, latency={"nlp": 1.5})
    assert run.input_controller.values.tolist() == ["nlp", "hand"]
    assert [len(marked(ax, "x")) for ax in cosim.plot(run, ["u", "w"]).axes[:2]] == [1, 0]


@pytest.mark.slow
@pytest.mark.parametrize("file", sorted(Path(__file__).parents[2].glob("release/9989b6f/folders/*/runs/*.nc")))
def test_released_runs_are_drawn(file):
    run = cosim.load(file)
    np.testing.assert_array_equal(cosim.plot(run).axes[0].lines[0].get_ydata(), run.u_plant[:, 0])


def test_rounding_errors_are_not_magnified(run):
    flat = run.drop_dims(["bounded", "stage"]).assign(
        u_plant=3 + 1e-13 * run.u_plant, u_source=("time", ["solve"] * 10)
    )
    assert np.ptp(cosim.plot(flat, ["u"]).axes[0].get_ylim()) > 0.01
