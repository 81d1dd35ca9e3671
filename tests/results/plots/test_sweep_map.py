import numpy as np
import pytest
import xarray as xr

import cosim


def summary(**grid):
    """The cost is the sum of the numeric settings and the seed."""
    axes = xr.Dataset(coords=grid | {"seed": [0, 2]})
    parts = xr.broadcast(*(axes[dim] if axes[dim].dtype.kind in "if" else 0 * axes[dim].isnull() for dim in axes.dims))
    cost = 1.0 * sum(parts)
    return xr.Dataset({"accumulated_cost": cost, "status": xr.full_like(cost, "complete", object)})


def ticks(labels):
    return [label.get_text() for label in labels]


def test_two_latencies_give_a_map_for_each_value_of_a_third_setting_on_one_scale():
    swept = summary(gain=[10, 20], pid_latency=[5, 0], sensor_delay=[0, 100, 0.5])
    case = {"gain": 20, "pid_latency": 5, "sensor_delay": 0, "seed": 2}
    swept["status"].loc[case], swept["accumulated_cost"].loc[case] = "failed", np.nan
    first, second, _ = cosim.plot_sweep(swept).axes
    assert (first.get_xlabel(), first.get_ylabel(), second.get_title()) == ("sensor_delay", "pid_latency", "gain=20")
    assert (ticks(first.get_xticklabels()), ticks(first.get_yticklabels())) == (["0", "0.5", "100"], ["0", "5"])
    assert first.collections[0].get_array().tolist() == [[11, 11.5, 111], [16, 16.5, 116]]
    assert second.collections[0].get_array().tolist() == [[21, 21.5, 121], [None, 26.5, 126]]
    assert first.collections[0].get_clim() == second.collections[0].get_clim() == (11, 126)
    assert (len(first.lines), second.lines[0].get_xydata().tolist()) == (0, [[0, 1]])


@pytest.mark.parametrize(
    ("grid", "arguments", "labels"),
    [
        ({"nlp_latency": [0, 1], "update_latency": [0, 1]}, {"x": "update_latency"}, ("update_latency", None)),
        ({"nlp_latency": [0, 1], "update_latency": [0]}, {}, ("nlp_latency", None)),
        ({"nlp_latency": [0, 1], "gain": [0, 1, 2]}, {}, ("gain", None)),
        ({"nlp_latency": ["0", "uniform:0:1"], "update_latency": [0, 1]}, {}, ("update_latency", "nlp_latency")),
        ({"lag": [0, 1], "$mode": ["$a^", "b"]}, {"y": "$mode"}, ("lag", r"\$mode")),
    ],
)
def test_the_arguments_and_the_grid_choose_between_lines_and_a_map(grid, arguments, labels):
    ax = cosim.plot_sweep(summary(**grid), **arguments).axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel()) == (labels[0], labels[1] or "accumulated_cost")


def test_a_sweep_in_which_every_run_failed_is_all_crosses():
    swept = summary(nlp_latency=[0, 1], update_latency=[0, 1])
    swept["status"][:], swept["accumulated_cost"][:] = "failed", np.nan
    figure = cosim.plot_sweep(swept)
    figure.canvas.draw()
    assert len(figure.axes[0].lines[0].get_xydata()) == 4


def test_what_makes_no_map_is_refused():
    swept = summary(nlp_latency=[0, 1], update_latency=[0, 1], gain=list(range(30)))
    for arguments, message in [({}, "30 maps"), ({"x": "gain", "y": "gain"}, "both 'gain'"), ({"y": "gian"}, "'gain'")]:
        with pytest.raises(cosim.InputError, match=message):
            cosim.plot_sweep(swept, **arguments)
