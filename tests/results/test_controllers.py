"""One MPC's part of a run, and the metrics and summary of a run with several."""

import functools

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import cosim
from cosim import Link, Var


def lags(*names, gain=1.0):
    return cosim.Model(
        states={x: Var(0.0, max=0.9) for x in names},
        inputs={f"u{x}": Var(0.0, min=-3, max=3) for x in names},
        parameters={f"k{x}": gain for x in names},
        ode=lambda v: {x: v[f"k{x}"] * v[f"u{x}"] - v[x] for x in names},
    )


def mpc(x, name):
    """The two loops differ in everything, but both have a constraint "cap" and a signal "top"."""
    options = {
        "a": {"period": 0.5, "estimator": cosim.OutputDisturbance()},
        "b": {
            "period": 0.75,
            "estimator": cosim.Kalman(Q=1e-4, R=1e-4, parameters={"kb": 1e-2}),
            "scheme": cosim.Compensated(),
        },
    }
    return cosim.MPC(
        lags(x),
        cosim.Tracking({x: 0.8}, input_weights=0.01),
        horizon=3,
        constraints=lambda v: {"cap": v[f"u{x}"] <= v.top},
        parameters={"top": cosim.Signal([0, 3], [2.0, 1.0 if x == "a" else 1.5])},
        solver="sqp",
        name=name,
        **options[x],
    )


LATENCY = {"a": 0.125, "b": 0.25}
LINKS = {"a": {"ua": Link(loss=[False, False, True])}, "b": {"b": Link(loss=[False, True], delay=0.0)}}
COMMON = {"until": 6, "noise": 0.01, "plans": True}


@functools.cache
def together():
    latency = {"east.nlp": LATENCY["a"], "west.nlp": LATENCY["b"]}
    processors = [cosim.Processor(runs=["east"]), cosim.Processor(runs=["west"])]
    options = {"latency": latency, "links": LINKS["a"] | LINKS["b"], "processors": processors}
    return cosim.simulate(lags("a", "b", gain=1.3), [mpc("a", "east"), mpc("b", "west")], **options, **COMMON)


@functools.cache
def alone(x, name=None):
    options = {"latency": {"nlp": LATENCY[x]}, "links": LINKS[x], "processors": cosim.Processor()}
    return cosim.simulate(lags(x, gain=1.3), mpc(x, name), **options, **COMMON)


@pytest.mark.parametrize(("x", "name"), [("a", "east"), ("b", "west")])
def test_the_part_of_an_unrelated_loop_is_what_the_loop_gives_alone(x, name, tmp_path):
    cosim.save(together(), tmp_path / "run.nc")
    part = cosim.select_controller(cosim.load(tmp_path / "run.nc"), name)
    expected = alone(x)
    assert part.attrs == expected.attrs
    assert set(part.variables) == set(expected.variables)
    # The plant's grid also has the other loop's instants.
    times = np.intersect1d(part.time_plant, expected.time_plant)
    varying = ["job_wall_seconds", "job_residual", "job_iterations"]
    found, wanted = (run.sel(time_plant=times).drop_vars(varying) for run in (part, expected))
    xr.testing.assert_allclose(found, wanted, atol=1e-5)
    on_the_grid = ["max_violation", "integrated_violation", "time_in_violation"]
    xr.testing.assert_allclose(*(cosim.metrics(run).drop_vars(on_the_grid) for run in (part, expected)), atol=1e-5)
    cosim.save(part, tmp_path / "part.nc")
    assert cosim.load(tmp_path / "part.nc").identical(part)


def test_a_single_mpc_gives_the_same_with_and_without_a_name():
    named = alone("a", "east")
    part = cosim.select_controller(named, "east")
    assert part.drop_vars("job_wall_seconds").identical(alone("a").drop_vars("job_wall_seconds"))
    assert cosim.select_controller(alone("a"), "nlp").identical(alone("a"))
    assert cosim.metrics(named).identical(cosim.metrics(alone("a")))
    assert cosim.summary(named) == cosim.summary(alone("a"))


def test_a_part_leaves_out_other_loops_and_what_it_shares_with_them():
    pid = cosim.PID("b", "ub", setpoint=0.5, gain=1, period=0.5, name="pid")
    bus = cosim.Bus(0.01)
    options = {"links": {"ua": Link(bus=bus), "ub": Link(bus=bus)}, "processors": cosim.Processor()}
    run = cosim.simulate(lags("a", "b"), [mpc("a", "east"), pid], until=1, latency={"nlp": 0.1, "pid": 0.1}, **options)
    found = cosim.metrics(cosim.select_controller(run, "east"))
    assert {dim: found[dim].values.tolist() for dim in found.dims} == {"output": ["a"], "link": ["ua"]}


def test_a_wrong_name_or_dataset_is_refused():
    with pytest.raises(cosim.InputError, match="west"):
        cosim.select_controller(together(), "wets")
    with pytest.raises(cosim.InputError, match="whole run"):
        cosim.select_controller(together()[["y"]], "west")
    with pytest.raises(cosim.InputError, match="has none"):
        cosim.select_controller(cosim.simulate(lags("a"), cosim.Schedule({"ua": 1}, period=1), until=1), "schedule")


def test_the_metrics_count_the_samples_of_every_mpc():
    """West's solves take longer than its period, so every second one is skipped, mostly between the run's samples."""
    run = cosim.simulate(lags("a", "b"), [mpc("a", "east"), mpc("b", "west")], until=3, latency={"west.nlp": 1})
    found = cosim.metrics(run)
    assert found.fallback_inputs == found.skipped_jobs == 2
    assert found.feedback_delay_max == 1
    assert "2 fallback inputs" in cosim.summary(run)


def test_the_summary_has_each_mpc_link_and_load():
    text = cosim.summary(together())
    for words in ("under east, west", "west: Compensated on sqp, 9 samples", "estimated kb", "ua: 4 of 13 packets"):
        assert words in text
    # Twelve solves of 0.125 and eight of 0.25, in a run of 6.
    assert "processor 0: 25.0 %, processor 1: 33.3 %" in text


def test_the_warning_names_the_mpc_whose_solves_failed():
    impossible = cosim.MPC(
        lags("b"), lambda v: v.ub**2, period=1, horizon=2, constraints=lambda v: [v.ub >= 5], solver="sqp", name="west"
    )
    with pytest.warns(RuntimeWarning, match="Most solves of 'west' failed"):
        cosim.simulate(lags("a", "b"), [mpc("a", "east"), impossible], until=1)


def test_several_mpcs_are_replayed():
    def run(latency):
        links = {"ua": Link(delay="uniform:0:0.3")}
        options = {"latency": latency, "links": links, "processors": cosim.Processor(speed=2)}
        return cosim.simulate(lags("a", "b"), [mpc("a", "east"), mpc("b", "west")], until=2, **options)

    first = run({"east.nlp": "iterations:0.05:0.1", "west.nlp": "measured*20"})
    assert run(cosim.replay(first)).x_plant.equals(first.x_plant)


@pytest.mark.parametrize(("x", "name"), [("a", "east"), ("b", "west")])
def test_estimate_repeats_a_part_whose_link_lost_packets(x, name):
    part = cosim.select_controller(together(), name)
    found = cosim.estimate(lags(x), mpc(x, name).estimator, part)
    np.testing.assert_allclose(found.x_hat, part.x_hat, atol=1e-8)


def test_estimate_takes_a_written_parameter_from_its_arrival():
    writer = cosim.Task(lambda time, values: {"ka": 1 + time / 5}, period=1, writes=["ka"])
    links = {"ka": Link(delay=[0.25, 1.75, 0.25], loss=[False, False, False, True])}
    run = cosim.simulate(lags("a"), [mpc("a", None), writer], until=5, links=links)
    found = cosim.estimate(lags("a").with_parameters(ka=cosim.Signal([0], [1.0])), cosim.OutputDisturbance(), run)
    np.testing.assert_allclose(found.x_hat, run.x_hat, atol=1e-6)


def test_the_plot_has_each_mpcs_estimates_and_plans_and_a_lane_for_everything():
    figure = cosim.plot(together())
    plt.close(figure)
    assert {"west.kb", "east.disturbance\nof a"} <= {ax.get_ylabel() for ax in figure.axes}
    assert {"plans of east", "plans of west", "lost packet"} <= {text.get_text() for text in figure.legends[0].texts}
    chart = figure.axes[-2]
    lanes = [label.get_text() for label in chart.get_yticklabels()]
    processes = ["east.estimator", "east.nlp", "west.estimator", "west.nlp"]
    assert lanes == [*processes, "processor 0", "processor 1", "link ua", "link b"]
    crosses = [line.get_xdata().tolist() for line in chart.lines if line.get_marker() == "x"]
    assert crosses == [[1.125, 2.625, 4.125, 5.625], [0.75, 2.25, 3.75, 5.25]]
