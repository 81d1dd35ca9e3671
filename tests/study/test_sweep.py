import itertools
import json
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from toys import lag, regulator, signals_of
from typer.testing import CliRunner

import cosim
from cosim import InputError
from cosim.cli.app import app


def loop(gain: float = 1.0, scheme: cosim.SchemeName = "plain", nlp_latency: float = 0.0, note: str = ""):
    if gain == 0:
        raise RuntimeError("no gain")
    plant = lag(1.0, ode=lambda v: {"x": v.x**2 + 1}) if gain < 0 else lag().with_parameters(gain=gain)
    return cosim.Scenario(plant, regulator(), until=4, noise=0.1).with_timing(scheme, nlp_latency)


@pytest.fixture(scope="module")
def client():
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster, Client(cluster) as connected:
        yield connected


def stamps(folder):
    return {file.name: file.stat().st_mtime_ns for file in folder.glob("runs/*")}


def test_a_sweep_equals_the_same_runs_made_one_by_one(client, tmp_path):
    grid = {"scheme": ["plain", "advanced-step"], "nlp_latency": np.array([0.2, 1.5])}
    extra = {"last": lambda run: run.y[-1]}
    summary = cosim.sweep(loop, grid, seeds=2, out=tmp_path, scheduler=client, metrics=extra)
    xr.testing.assert_identical(summary, xr.load_dataset(tmp_path / "summary.nc"))
    assert summary.accumulated_cost.dims == ("scheme", "nlp_latency", "seed")
    for scheme, latency, seed in itertools.product(*grid.values(), range(2)):
        alone = loop(scheme=scheme, nlp_latency=latency).run(seed=seed)
        case = summary.sel(scheme=scheme, nlp_latency=latency, seed=seed)
        xr.testing.assert_equal(signals_of(cosim.load(tmp_path / case.file.item())), signals_of(alone))
        assert (case.accumulated_cost, case["last"].sel(output="x")) == (alone.accumulated_cost[-1], alone.y[-1, 0])


def test_a_failed_case_is_recorded_and_stops_nothing(client, tmp_path):
    summary = cosim.sweep(loop, {"gain": [0, -1, 1]}, out=tmp_path, scheduler=client).sel(seed=0)
    assert summary.status.values.tolist() == ["failed", "failed", "complete"]
    assert "no gain" in summary.message.values[0]
    assert "The plant failed at time 0.785" in summary.message.values[1]
    assert np.isnan(summary.accumulated_cost).values.tolist() == [True, True, False]


def test_a_rerun_does_only_what_is_missing_or_broken(client, tmp_path):
    first = cosim.sweep(loop, {"gain": [1, 2, 3]}, out=tmp_path, scheduler=client)
    before = stamps(tmp_path)
    gone, broken, kept = (tmp_path / name for name in first.file.values.ravel())
    gone.unlink()
    broken.write_bytes(broken.read_bytes()[:500])
    again = cosim.sweep(loop, {"gain": ["3", 1.0, 2, 4]}, seeds=2, out=tmp_path, scheduler=client)
    assert {name for name, stamp in stamps(tmp_path).items() if before.get(name) == stamp} == {kept.name}
    xr.testing.assert_equal(again.accumulated_cost.sel(gain=[1, 2, 3], seed=[0]), first.accumulated_cost)


def test_a_different_study_is_refused_and_left_alone(client, tmp_path):
    study = {"scenario": loop, "grid": {"gain": [1, 2]}, "out": tmp_path, "scheduler": client}
    cosim.sweep(**study)
    before = stamps(tmp_path)

    def edited(gain: float = 1.0, scheme: cosim.SchemeName = "plain", nlp_latency: float = 0.0, note: str = ""):
        base = loop(gain, scheme, nlp_latency)
        return cosim.Scenario(base.plant, regulator(cost=lambda v: v.x**2), **base.options)

    edited.__name__ = "loop"
    for changes, reason in [
        ({"settings": {"nlp_latency": 0.5}}, "its nlp_latency is 0.0, not 0.5"),
        ({"solver": "ipopt"}, "its solver is sqp"),
        ({"grid": {"nlp_latency": [1, 2]}}, "it sweeps gain"),
        ({"grid": {"gain": [1, 3]}}, "it also has gain=2"),
        ({"scenario": edited}, "the scenario's plant, controller or conditions have changed"),
    ]:
        with pytest.raises(InputError, match=f"holds a different study: {reason}"):
            cosim.sweep(**study | changes)
    assert stamps(tmp_path) == before


def test_a_value_never_becomes_a_path(client, tmp_path):
    summary = cosim.sweep(loop, {"note": ["../../up", "a/b", "A/B"]}, out=tmp_path / "study", scheduler=client)
    assert {file.parent for file in tmp_path.rglob("*-seed0.nc")} == {tmp_path / "study" / "runs"}
    assert [
        json.loads(cosim.load(tmp_path / "study" / f).settings)["note"] for f in summary.file.values.ravel()
    ] == summary.note.values.tolist()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"grid": {"gain": range(10**6), "nlp_latency": range(10**6)}},
            "1,000,000,000,000 cases. The limit is 100,000",
        ),
        ({"grid": {"gian": [1]}}, "Did you mean 'gain'"),
        ({"grid": {"scheme": ["plian"]}}, "Did you mean 'plain'"),
        ({"grid": {"gain": []}}, "non-empty list"),
        ({"grid": {"gain": [1, "1.0"]}}, "repeat"),
        ({"settings": {"gain": 2}}, "both set and swept"),
        ({"settings": {"nlp_latency": -1}}, "must not be negative"),
        ({"seeds": 0}, "whole number"),
        ({"solver": "sqb"}, "Did you mean 'sqp'"),
        ({"metrics": {"a b": len}}, "needs a name"),
    ],
)
def test_mistakes_are_refused_before_any_work(changes, message, tmp_path):
    with pytest.raises(InputError, match=message):
        cosim.sweep(**{"scenario": loop, "grid": {"gain": [1, 2]}, "out": tmp_path / "study"} | changes)
    assert not (tmp_path / "study").exists()


def test_the_commands_sweep_show_and_plot(client, tmp_path):
    def cosim_(*arguments):
        return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)

    grid = ["--grid", "scheme=ideal,plain", "--grid", "nlp_latency=0,0.05", "--set", "until=0.3", "--seeds", 2]
    result = cosim_(
        "sweep", "unstable-cstr", *grid, "--solver", "sqp", "--scheduler", client.scheduler.address, "--out", tmp_path
    )
    assert (result.exit_code, "8 (2 scheme × 2 nlp_latency × 2 seed): 0 failed" in result.stdout) == (0, True)
    assert cosim_("show", tmp_path / "summary.nc").stdout == result.stdout
    assert cosim_("plot", tmp_path / "summary.nc", "--metric", "rms_error", "--out", tmp_path / "a.png").exit_code == 0
    assert "Did you mean 'rms_error'" in cosim_("plot", tmp_path / "summary.nc", "--metric", "rms").stderr


def test_a_script_without_a_main_guard_runs_on_local_workers_with_one_blas_thread(tmp_path):
    (tmp_path / "script.py").write_text(
        "import cosim, threadpoolctl\n"
        "from cosim.models import unstable_cstr\n"
        "def scenario(until: float = 0.1):\n"
        "    threads = lambda run: max(pool['num_threads'] for pool in threadpoolctl.threadpool_info())\n"
        "    base = unstable_cstr.scenario()\n"
        "    return cosim.Scenario(base.plant, base.controller, until=until, metrics={'threads': threads})\n"
        "print(cosim.sweep(scenario, seeds=2, solver='sqp', out='study').threads.values)\n"
    )
    result = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=200)
    assert (result.stdout, result.stderr) == ("[1. 1.]\n", "")


@pytest.mark.parametrize("huge", [{"grid": {"until": range(10**30)}}, {"seeds": range(10**30, 0, -1)}])
def test_a_range_too_long_to_count_gets_the_limit(huge, tmp_path):
    with pytest.raises(cosim.InputError, match=r"1e\+30 cases. The limit is 100,000"):
        cosim.sweep("unstable-cstr", out=tmp_path, **huge)
