"""Scenarios, sweeps, margins and the command line, with several MPCs, links and processors."""

import json
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from typer.testing import CliRunner

import cosim
from cosim import Bus, Link, Processor, Scenario
from cosim.cli.app import app
from cosim.study.folder import identity


def lags(*names):
    inputs = {f"u{x}": 0.0 for x in names}
    return cosim.Model(
        states=dict.fromkeys(names, 0.0), inputs=inputs, ode=lambda v: {x: v[f"u{x}"] - v[x] for x in names}
    )


def mpc(x, period, solver="sqp"):
    return cosim.MPC(lags(x), cosim.Tracking({x: 1.0}), period=period, horizon=2, solver=solver, name=f"mpc {x}")


def system(link: str = "ua", second: str = "mpc", latency: float | str = 0.1):
    other = mpc("b", 0.7, "ipopt") if second == "mpc" else cosim.PID("b", "ub", setpoint=1, gain=1, period=1)
    links = {} if link == "none" else {link: Link(loss=[False, True], bus=Bus(0.1))}
    options = {"links": links, "latency": {"mpc a.nlp": latency}, "processors": Processor()}
    return Scenario(lags("a", "b"), [mpc("a", 0.5), other], until=2, **options)


def test_the_solver_and_the_timing_apply_to_every_mpc():
    scenario = system()
    run = scenario.with_timing("compensated", nlp_latency=0.2).run(solver="sqp")
    assert (run.scheme, run.solver) == ("Compensated", "sqp")
    assert {json.loads(run.latency)[f"mpc {x}.nlp"] for x in "ab"} == {"0.2"}
    assert scenario.with_timing("plain").options["latency"]["mpc a.nlp"] == 0.1


def test_a_sweep_whose_cases_differ_in_their_links_and_controllers(tmp_path):
    grid = {"link": ["none", "ua", "a"], "second": ["mpc", "pid"]}
    # Beside an MPC, the error of a PID is not part of the cost.
    with pytest.warns(RuntimeWarning, match="cost that scores the runs changes with second,"):
        summary = cosim.sweep(system, grid, solver="sqp", out=tmp_path, scheduler="synchronous")
    lost = summary.lost_packets.sel(seed=0, second="mpc", link_name=["ua", "a"])
    np.testing.assert_array_equal(lost, [[np.nan, np.nan], [2, np.nan], [np.nan, 2]])
    np.testing.assert_allclose(summary.processor_load, 4 * 0.1 / 2)
    assert cosim.load(tmp_path).age_mean.equals(summary.age_mean)

    figure = cosim.plot_sweep(summary, "age_mean", x="link")
    plt.close(figure)
    assert not any(len(line.get_xdata()) for line in figure.axes[0].lines if line.get_marker() == "x")

    case = {"second": "mpc", "seed": 0}
    run = cosim.load(tmp_path / summary["file"].sel(link="ua", **case).item())
    opened = cosim.open_study(tmp_path).sel(setting_link="ua", **case)
    np.testing.assert_array_equal(opened["mpc b_x_hat"], run["mpc b_x_hat"])
    np.testing.assert_array_equal(opened.packet_sent, run.packet_sent)
    samples = {"time_plant": run["mpc b_time"].values}
    np.testing.assert_array_equal(*(each["mpc b_accumulated_cost"].sel(samples) for each in (opened, run)))


def networked(**changes):
    bus = Bus(0.1)
    options = {
        "controller": [mpc("a", 0.5), mpc("b", 1)],
        "links": {"a": Link(bus=bus), "ua": Link(bus=bus)},
        "processors": Processor(),
        "release": {"mpc a.estimator": "a"},
        "publish": {"mpc b.nlp": "deadline"},
    }
    return identity.identify(Scenario(lags("a", "b"), until=2, **options | changes))


def test_the_identity_of_a_study_notices_each_change():
    def on_one_bus(frame_time=0.1, **options):
        bus = Bus(frame_time)
        return {"links": {"a": Link(bus=bus), "ua": Link(bus=bus, **options)}}

    edits = [
        {"links": {"a": Link(bus=Bus(0.1)), "ua": Link(bus=Bus(0.1))}},
        on_one_bus(0.2),
        on_one_bus(delay="uniform:0:1"),
        on_one_bus(loss=[False, True]),
        on_one_bus(missing=0),
        on_one_bus(acknowledged=False),
        {"processors": Processor(policy="edf")},
        {"processors": Processor(preemptive=False)},
        {"release": {"mpc a.estimator": 0.1}},
        {"publish": {"mpc a.nlp": "deadline"}},
        {"controller": [mpc("a", 0.5), replace(mpc("b", 1), cost=cosim.Tracking({"b": 2.0}))]},
        {"controller": [mpc("a", 0.5), replace(mpc("b", 1), trigger={"b": 0.1})]},
    ]
    before = networked()
    assert networked(**on_one_bus()) == before
    for edit in edits:
        assert networked(**edit) != before, edit


def integrator(delay: float = 0.0, loss: float = 0.0):
    """The state stays at 1 until the first command arrives, and then falls at the rate 1."""
    plant = cosim.Model(states={"x": 1.0}, inputs={"u": 0.0}, ode=lambda v: {"x": v.u})
    command = cosim.Schedule({"u": -1}, period=0.125)
    return Scenario(plant, command, until=1, links={"u": Link(delay=delay, loss=loss)}, cost=lambda v: v.x)


def test_the_margin_of_a_links_delay_and_loss():
    options = {"up_to": 1, "scheduler": "synchronous"}
    # The cost is 1 − (1 − delay)² / 2.
    found = cosim.find_delay_margin(integrator, 0.5, setting="delay", **options)
    assert found.margin <= 1 - 0.5**0.5 <= found.first_beyond
    found = cosim.find_delay_margin(integrator, 0.5, setting="loss", metric="lost_fraction", relative=False, **options)
    assert found.outcome == "found" and "units" not in found.margin.attrs
    lost = found.lost_fraction.squeeze(drop=True)
    assert lost.sel(loss=found.margin) <= 0.5 < lost.sel(loss=found.first_beyond)


def test_the_command_line_replays_shows_and_draws_several_mpcs(tmp_path, monkeypatch):
    def command(*arguments, status=0):
        result = CliRunner().invoke(app, arguments)
        assert result.exit_code == status, result.output
        return result.output

    monkeypatch.chdir(tmp_path)
    scenario = f"{__file__}:system"
    command("run", scenario, "--set", "latency=measured*10", "--out", "first.nc")
    command("run", scenario, "--replay", "first.nc", "--out", "second.nc")
    assert cosim.load("second.nc").solver == "sqp + ipopt"
    assert cosim.load("second.nc").u_plant.equals(cosim.load("first.nc").u_plant)
    assert "3 samples, Plain on ipopt" in command("show", "first.nc", "--controller", "mpc b")
    command("plot", "first.nc", "--controller", "mpc b", "--only", "b")
    assert "mpc a" in command("plot", "first.nc", "--controller", "boiler", status=2)
