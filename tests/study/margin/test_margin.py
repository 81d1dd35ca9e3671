import subprocess
import sys
import time

import control
import numpy as np
import pytest
import scipy.stats
import xarray as xr
from scipy.optimize import brentq
from toys import lag, regulator
from typer.testing import CliRunner

import cosim
from cosim import InputError, Signal, Var
from cosim.cli.app import app
from cosim.study.cases import Case
from cosim.study.catalog import ScenarioFactory
from cosim.study.cluster import workers as cluster
from cosim.study.folder.folder import StudyFolder

HERE = {"setting": "latency", "scheduler": "synchronous"}
TANK = cosim.Model(states={"h": Var(1.0)}, inputs={"q": Var(0.0)}, ode=lambda v: {"h": v.q})


def level(latency: float = 0.0, gain: float = 1.6, until: float = 6.0, noise: float = 0.0, kind: str = "task"):
    """h(k + 1) = h(k) − gain·((1 − latency)·h(k) + latency·h(k − 1)), which is stable up to latency = 1 / gain."""
    if kind == "fragile" and latency > 0.3:
        raise ValueError("too slow")
    law = cosim.Task(lambda time, values: {"q": -gain * values["h"]}, period=1, writes=["q"], name="law")
    return cosim.Scenario(TANK, law, until=until, latency={"law": latency}, noise=noise, cost=lambda v: v.h**2)


def exact_cost(latency, gain=1.6, until=6):
    h, q, cost = 1.0, 0.0, 0.0
    for _ in range(until):
        for duration, rate in ((latency, q), (1 - latency, q := -gain * h)):
            cost += duration * (h**2 + h * rate * duration + (rate * duration) ** 2 / 3)
            h += rate * duration
    return cost


def stamps(folder):
    return {file.name: file.stat().st_mtime_ns for file in folder.glob("runs/*")}


def command(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    folder = tmp_path_factory.mktemp("margin")
    return folder, cosim.find_delay_margin(level, 1.0, up_to=0.8, out=folder, **HERE)


def test_the_margin_of_a_sampled_loop_is_that_of_its_exact_cost(first):
    folder, found = first
    exact = brentq(lambda latency: exact_cost(latency) - 2 * exact_cost(0), 0.1, 0.8)
    assert found.outcome == "found" and found.margin <= exact < found.first_beyond <= 1.02 * found.margin
    assert found.bound.item() == pytest.approx(2 * exact_cost(0))
    assert cosim.delay_margin(found, 1.0, latency="latency") == found.margin
    xr.testing.assert_identical(found, xr.load_dataset(folder / "margin.nc"))


def test_a_profit_has_a_margin_for_each_value_of_another_setting(tmp_path):
    def profit(run):
        return -run.accumulated_cost[-1]

    options = {"metric": profit, "higher_is_better": True, "over": {"gain": [1.6, 1.3]}}
    found = cosim.find_delay_margin(level, 1.0, up_to=0.8, out=tmp_path, **options, **HERE)
    for gain in (1.6, 1.3):
        exact = brentq(lambda latency, gain: exact_cost(latency, gain) - 2 * exact_cost(0, gain), 0.1, 0.8, (gain,))
        case = found.sel(gain=gain)
        assert case.outcome == "found" and case.margin <= exact < case.first_beyond
        assert case.bound.item() == pytest.approx(-2 * exact_cost(0, gain))
        assert f"gain={gain}\nmargin        latency = {case.margin.item():g}" in cosim.summary(case)
    xr.testing.assert_identical(found, cosim.load(tmp_path / "margin.nc"))
    assert set(cosim.load(tmp_path).status.values.flat) == {"complete", "missing"}
    assert len(cosim.plot_sweep(found).axes) == 2
    before = stamps(tmp_path)
    xr.testing.assert_identical(found, cosim.find_delay_margin(level, 1.0, up_to=0.8, out=tmp_path, **options, **HERE))
    assert stamps(tmp_path) == before


def test_one_search_without_a_reference_leaves_the_others_their_margins(tmp_path):
    options = ["--setting", "latency", "--within", 1, "--up-to", 0.01, "--scheduler", "synchronous", "--out", tmp_path]
    result = command("margin", f"{__file__}:level", "--over", "until=-1,2", *options)
    assert result.exit_code == 1 and "beyond the range" in result.output
    assert cosim.load(tmp_path / "margin.nc").outcome.values.tolist() == ["no reference", "beyond range"]


def test_a_search_resumes_with_another_bound_and_metric_and_its_folder_opens(first, monkeypatch):
    folder, found = first
    before = stamps(folder)
    with monkeypatch.context() as patch:
        patch.setattr(cluster, "_client", None)
        xr.testing.assert_identical(cosim.find_delay_margin(level, 1, up_to=0.8, setting="latency", out=folder), found)
    other = cosim.find_delay_margin(
        level, 0.5, metric=lambda run: run.feedback_delay.max(), relative=False, up_to=0.8, out=folder, **HERE
    )
    assert other.margin == 0.5 and before.items() <= stamps(folder).items() and len(stamps(folder)) < len(before) + 5
    study = cosim.open_study(folder)
    assert (study.status == "complete").sum() == len(stamps(folder)) and study.indexes[
        "latency"
    ].is_monotonic_increasing
    assert study.accumulated_cost.sel(latency=0.4, seed=0)[-1].values == pytest.approx(exact_cost(0.4))


def test_a_margin_is_shown_and_drawn(first, tmp_path):
    folder, found = first
    assert f"latency = {found.margin.item():g} s; out of bounds at" in cosim.summary(found)
    assert "margin        latency = " in command("show", folder / "margin.nc").stdout
    lines = {line.get_label(): line for line in cosim.plot_sweep(found).axes[0].lines}
    assert lines["margin"].get_xdata()[0] == found.margin and lines["bound"].get_ydata()[0] == found.bound


@pytest.mark.slow
def test_the_command_fails_when_an_error_hides_the_margin(tmp_path):
    arguments = ["margin", f"{__file__}:level", "--within", 9, "--up-to", 0.32, "--setting", "latency"]
    result = command(*arguments, "--set", "kind=fragile", "--scheduler", "synchronous", "--out", tmp_path)
    assert result.exit_code == 1 and "latency ≥ 0.3 s, where an error ended the search" in result.stdout
    assert "ValueError" in result.stdout and "Warning" not in result.stderr
    assert "too slow" in cosim.open_study(tmp_path).message.sel(latency=0.32, seed=0).item()


def test_there_is_no_margin_if_the_loop_diverges_without_latency():
    with pytest.warns(RuntimeWarning, match="There is no margin.*diverged"):
        found = cosim.find_delay_margin(level, 1, up_to=1, settings={"gain": 5, "until": 30}, **HERE)
    assert found.outcome == "no reference" and found.margin.isnull() and found.file.item() == ""
    assert "none, as a run at zero latency failed" in cosim.plot_sweep(found).axes[0].get_title()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"setting": "latancy"}, "Did you mean 'latency'"),
        ({"setting": "kind"}, "needs numbers for kind"),
        ({"settings": {"latency": 1}}, "both set and swept"),
        ({"up_to": 0}, "up_to must be positive"),
        ({"within": -1}, "within must not be negative"),
        ({"metric": "cost"}, "Unknown metric 'cost'"),
        ({"metric": lambda run: run.nothing}, "At zero latency: .* gave no number: AttributeError"),
        ({"metric": 3}, "a name or a function"),
        ({"seeds": [1, 1]}, "repeat"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        cosim.find_delay_margin(level, **{"within": 1, "up_to": 1} | HERE | changes)


def test_a_metric_that_fails_is_not_replaced_by_the_standard_one_of_its_name(tmp_path):
    def accumulated_cost(run):
        return {True: 7.0}[bool(run.feedback_delay.max() < 1)]

    def scenario(latency: int = 0):
        return level(latency, until=3)

    with pytest.warns(RuntimeWarning, match="latency=1 with seed 0: The metric .* KeyError") as caught:
        found = cosim.find_delay_margin(scenario, 1, up_to=2, metric=accumulated_cost, out=tmp_path, **HERE)
    assert found.outcome == "error" and len(caught) == 1
    options = {"metrics": {"accumulated_cost": accumulated_cost}, "out": tmp_path, "scheduler": "synchronous"}
    with pytest.warns(RuntimeWarning, match="gave no number: KeyError") as caught:
        summary = cosim.sweep(scenario, {"latency": [0, 1, 2]}, **options)
    np.testing.assert_array_equal(summary.accumulated_cost.values.ravel(), [7, np.nan, np.nan])
    assert len(caught) == 1


def edited(factor=1, dead_time=0.5, weight=1, power=1, spread=0.1, pulse=1.0, end=1, drift=1, tiny=1):
    def scenario(latency: float = 0.0):
        parameters = {"load": Signal([0, 1.001, 1.002], [0, pulse, 0])}
        plant = lag(
            delays={"late": ("u", dead_time)}, parameters=parameters, ode=lambda v: {"x": v.late + v.load - v.x}
        )
        return cosim.Scenario(
            plant,
            regulator(
                terminal_cost=lambda v: end * v.x**2,
                estimator=cosim.Kalman(Q=1, R=1, parameters={"load": 1e-14 * drift}),
                uncertain={"gain": [1e-14 * tiny, 1]},
            ),
            until=2,
            latency={"nlp": factor * latency, "estimator": scipy.stats.uniform(0, spread)},
            cost=lambda v: weight * v.x**2,
            metrics={"own": lambda run: run.u.max() ** power},
        )

    return ScenarioFactory(scenario)


@pytest.mark.parametrize("edit", ["dead_time", "weight", "power", "spread", "pulse", "end", "drift", "tiny"])
def test_the_runs_of_an_edited_scenario_are_not_reused(edit, tmp_path):
    def claim(factory):
        StudyFolder(tmp_path, factory, None).register(
            Case({"latency": 0.1}, 0), factory.function(), {"latency": [0.1]}, [0]
        )

    claim(edited())
    (tmp_path / "runs").mkdir()
    (tmp_path / "runs" / "a.nc").touch()
    claim(edited())
    with pytest.raises(InputError, match="holds a different study"):
        claim(edited(**{edit: 2}))


def test_an_edit_that_does_not_show_at_zero_latency_is_noticed(tmp_path):
    with pytest.raises(InputError, match="Unknown metric"):
        cosim.find_delay_margin(edited().function, 1, up_to=1, metric="?", out=tmp_path, **HERE)
    with pytest.raises(InputError, match="holds a different study"):
        cosim.find_delay_margin(edited(factor=2).function, 1, up_to=1, out=tmp_path, **HERE)


def late_peak(run):
    return abs(run.y_plant.sel(time_plant=slice(0.9 * run.until, None))).max()


@pytest.mark.slow
def test_the_stability_limit_of_a_sampled_loop_is_found():
    settings = {"gain": 1.7, "until": 600}
    found = cosim.find_delay_margin(level, 1, metric=late_peak, relative=False, up_to=1, settings=settings, **HERE)
    assert found.margin.item() == pytest.approx(1 / 1.7, rel=0.02)
    assert found.outcome == "found" and found.diverged_runs and not found.error_runs


@pytest.mark.slow
def test_a_pi_loop_has_the_delay_margin_of_python_control():
    period, plant = 0.25, lag(1.0, parameters={}, ode=lambda v: {"x": (v.u - v.x) / 5}, inputs={"u": Var(0.0)})

    def loop(latency: float = 0.0):
        pid = cosim.PID("x", "u", setpoint=0.0, gain=3, integral_time=4, period=period)
        return cosim.Scenario(plant, pid, until=500, actuator_delay=latency)

    # The integral is summed by the forward rule.
    pi = 3 * (1 + control.tf([period / 4], [1, -1], period))
    _, phase, _, crossover = control.margin(pi * control.c2d(control.tf([1], [5, 1]), period))
    found = cosim.find_delay_margin(loop, 1, metric=late_peak, relative=False, up_to=3, **HERE)
    assert found.margin.item() == pytest.approx(np.radians(phase) / crossover, rel=0.02)


@pytest.mark.slow
def test_a_killed_search_goes_on_with_more_seeds_on_one_cluster_and_the_same_noise(tmp_path, monkeypatch):
    scenario, folder, settings = f"{__file__}:level", tmp_path / "killed", {"noise": 0.05}
    script = (
        f"import sys, cosim; sys.path[:] = {sys.path!r}; cosim.find_delay_margin({scenario!r}, 2, up_to=0.8, "
        f"settings={settings}, seeds=2, out={str(folder)!r}, **{HERE})"
    )
    with subprocess.Popen([sys.executable, "-c", script]) as process:
        while process.poll() is None and len(list(folder.glob("runs/*.nc"))) < 7:
            time.sleep(0.02)
        process.kill()
    kept = {name: stamp for name, stamp in stamps(folder).items() if name.endswith(".nc")}
    assert len(kept) >= 7 and not (folder / "margin.nc").exists()

    clusters, start = [], cluster._client
    monkeypatch.setattr(cluster, "_client", lambda *arguments: clusters.append(arguments) or start(*arguments))
    asked = {"within": 2, "up_to": 0.8, "setting": "latency", "settings": settings, "seeds": 3}
    resumed = cosim.find_delay_margin(scenario, out=folder, workers=1, **asked)
    assert len(clusters) == 1 and kept.items() <= stamps(folder).items()
    fresh = cosim.find_delay_margin(scenario, out=tmp_path / "fresh", scheduler="synchronous", **asked)
    xr.testing.assert_identical(resumed, fresh)
    assert resumed.margin_low < resumed.margin < resumed.margin_high

    study = cosim.open_study(folder).sel(latency=resumed.latency, output="h")
    noise = (study.y - study.y_plant.sel(time_plant=study.time)).compute()
    assert noise.std("latency").max() < 1e-12 and noise.std("seed").mean() > 0.01
