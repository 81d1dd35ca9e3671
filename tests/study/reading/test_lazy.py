import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from toys import lag, lag_response, regulator

import cosim
from cosim import InputError, Signal, Var
from cosim.study.reading import lazy

RELEASED = Path(__file__).parents[2] / "release" / "9989b6f" / "folders"
HERE = {"scheduler": "synchronous"}


def varied(kind: str = "mpc", nlp_latency: float = 0.3, horizon: int = 3):
    """Runs that differ in their period, length, labels, variables and outcome."""
    if kind == "error" and nlp_latency:
        raise RuntimeError("no such loop")
    if kind == "pid":
        plant = lag(states={"w": Var(0.0), "x": Var(0.0)}, ode=lambda v: {"w": v.u - v.w, "x": v.w - v.x})
        pid = cosim.PID("x", "u", setpoint=Signal([0, 0.9], [0, 1]), gain=1, period=0.4, name="é/$x$")
        return cosim.Scenario(plant, pid, until=2.1, latency={"é/$x$": "uniform:0:0.2"}, noise=0.1)
    plant = lag(1.0, ode=lambda v: {"x": v.x**2 + 1}) if kind == "blows up" else lag()
    metrics = {"peak": lambda run: run.u.max(), "course": lambda run: run.y_plant.T}
    scenario = cosim.Scenario(plant, regulator(horizon=horizon), until=3, noise=0.1, metrics=metrics)
    return scenario.with_timing("advanced-step" if horizon > 3 else "plain", nlp_latency)


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    grid = {"kind": ["pid", "mpc", "blows up", "error"], "horizon": [3, 5]}
    with pytest.warns(RuntimeWarning, match="changes with kind"):
        return folder, cosim.sweep(varied, grid, out=folder, plans=True, **HERE)


def assert_holds(case, run):
    """Each value of a run is in the study, and the rest is padding."""
    case = case.compute()
    shared = np.intersect1d(case.time_plant, run.time_plant)
    assert set(run.time.values) <= set(shared)
    for name, values in run.sel(time_plant=shared).data_vars.items():
        found = case[name].sel({dim: values[dim].values for dim in values.dims})
        assert found.dims == values.dims and found.attrs == values.attrs
        np.testing.assert_array_equal(found.values, values.values, name)
    for name, values in case.drop_vars(["status", "message", "file"]).data_vars.items():
        if "time_plant" not in values.dims:
            assert filled(values) == (filled(run[name]) if name in run else 0), name
    assert case.u_plant.where(case.time_plant > run.time_plant[-1]).isnull().all()
    assert (case.status, case.message) == (run.status, run.message)


def filled(values):
    return int((values.notnull() if values.dtype.kind in "fi" else values.astype(bool)).sum())


def test_every_run_is_in_the_study_whatever_it_holds(mixed):
    folder, summary = mixed
    study = cosim.open_study(folder)
    xr.align(study, summary, join="exact", exclude=["output", "time_plant"])
    xr.testing.assert_equal(study[["status", "message", "file"]], summary[["status", "message", "file"]])
    assert study.u_plan.dims == ("kind", "horizon", "seed", "time", "stage", "input") and study.horizon.dtype == int
    assert study.plant_state.values.tolist() == ["w", "x"] and study.time_plant.units == "min"
    for kind, horizon in [("pid", 5), ("mpc", 3), ("blows up", 5)]:
        case = study.sel(kind=kind, horizon=horizon, seed=0)
        assert_holds(case, cosim.load(folder / case.file.item()))
    assert study.x_plant.sel(kind="error").isnull().all()


def test_inputs_are_held_and_states_interpolated(mixed):
    folder, summary = mixed
    run = cosim.load(folder / summary.file.sel(kind="mpc", horizon=3, seed=0).item())
    times = np.round(np.arange(-0.1, 3.2, 0.1), 9)
    case = cosim.open_study(folder, times=times).sel(kind="mpc", horizon=3, seed=0, input="u", plant_state="x")
    switches = list(zip(run.time.values + 0.3, run.u.values[:, 0]))
    inside = (times >= 0) & (times <= 3)
    expected = [next((u for at, u in switches[::-1] if at <= time + 1e-9), 0.0) for time in times[inside]]
    assert case.u_plant.values[inside].tolist() == expected and np.isnan(case.u_plant.values[~inside]).all()
    np.testing.assert_allclose(case.x_plant.values[inside], lag_response(times[inside], switches), atol=0.012)


def test_jumps_are_not_smeared_nor_ramps_made_into_steps(tmp_path):
    def scenario(steps: bool = False):
        ramp, step = Signal([0, 4], [0, 4], interpolation="linear"), Signal([0, 1.6], [0, 1])
        dynamics = {"step": lambda v: {"x": v.x + 0.1}, "period": 0.1} if steps else {"ode": lambda v: {"x": 1.0}}
        plant = cosim.Model(
            states={"x": Var(0.0)},
            inputs={"u": Var(0.0)},
            parameters={"ramp": ramp, "step": step},
            outputs={"smooth": lambda v: 2 * v.x, "direct": lambda v: v.u + v.step + 0.01 * v.x},
            **dynamics,
        )
        return cosim.Scenario(plant, cosim.Schedule({"u": Signal([0, 1, 2], [0, 1, 3])}, period=1), until=3)

    cosim.sweep(scenario, {"steps": [False, True]}, out=tmp_path, **HERE)
    t = np.arange(300) / 100
    study = cosim.open_study(tmp_path, times=t).sel(seed=0)[["signals", "y_plant", "x_plant"]].compute()
    continuous, direct = study.sel(steps=False), np.select([t < 1, t < 2], [0, 1], 3) + (t >= 1.6) + 0.01 * t
    np.testing.assert_allclose(continuous.signals.sel(signal=["ramp", "step"]), np.transpose([t, t >= 1.6]), atol=1e-9)
    np.testing.assert_allclose(continuous.y_plant.sel(output="smooth"), 2 * t, atol=1e-9)
    np.testing.assert_allclose(continuous.y_plant.sel(output="direct"), direct, atol=0.01 / 4)
    np.testing.assert_allclose(study.x_plant.sel(steps=True, plant_state="x"), np.arange(300) // 10 / 10, atol=1e-9)


def test_a_selection_reads_one_variable_of_its_own_runs(mixed, monkeypatch):
    read, original = [], lazy._read
    monkeypatch.setattr(lazy, "_read", lambda paths, **named: read.append(named["name"]) or original(paths, **named))
    study = cosim.open_study(mixed[0])
    assert not read and all(study[name].chunks for name in study if name not in ("status", "message", "file"))
    study.u.sel(kind="mpc").mean("horizon").compute()
    assert read == ["u", "u"]


@pytest.mark.slow
def test_a_study_is_saved_on_threads_and_opens_in_plain_xarray(mixed, tmp_path):
    study = cosim.open_study(mixed[0]).sel(horizon=[3])
    cosim.save(study, tmp_path / "all.nc")
    xr.testing.assert_equal(cosim.load(tmp_path / "all.nc"), study.compute(num_workers=8))


@pytest.mark.slow
def test_an_interrupted_extension_has_missing_runs_and_keeps_the_causes_of_errors(mixed, tmp_path):
    folder, summary = shutil.copytree(mixed[0], tmp_path / "study"), mixed[1]

    def stop(run):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        grid = {"horizon": [4, 5, 3], "kind": ["mpc", "error", "pid", "blows up"]}
        cosim.sweep(varied, grid, seeds=2, out=folder, metrics={"stop": stop}, **HERE)
    (folder / summary.file.sel(kind="pid", horizon=5).item()).write_bytes(b"damaged")
    with pytest.warns(RuntimeWarning, match="counts as missing"):
        study = cosim.open_study(folder)
    assert study.status.sel(horizon=5, seed=0).values.tolist() == ["complete", "failed", "missing", "failed"]
    assert "no such loop" in study.message.sel(horizon=3, kind="error", seed=0).item()
    assert (study.status.sel(horizon=4) == "missing").all() and study.u.sel(seed=1).isnull().all()


@pytest.mark.slow
def test_settings_keep_their_spelling_and_give_way_to_the_names_of_a_run(tmp_path):
    def scenario(u=0.0, blocks=(1,)):
        return cosim.Scenario(lag(), cosim.Schedule({"u": u}, period=1), until=1)

    summary = cosim.sweep(scenario, {"u": [1, 2.5], "blocks": [(1, 2), None]}, out=tmp_path, **HERE)
    study = cosim.open_study(tmp_path)
    assert study.blocks.equals(summary.blocks) and study.u.sel(setting_u=2.5, blocks="none").max() == 2.5


def test_runs_without_plans_are_made_again_when_plans_are_asked_for(tmp_path):
    plain = cosim.sweep(varied, out=tmp_path, **HERE)
    manifest = json.loads((tmp_path / "study.json").read_text())
    assert "u_plan" not in cosim.open_study(tmp_path)
    xr.testing.assert_equal(cosim.sweep(varied, out=tmp_path, plans=True, **HERE), plain)
    cosim.sweep(varied, out=tmp_path, **HERE)
    assert "u_plan" in cosim.open_study(tmp_path) and json.loads((tmp_path / "study.json").read_text()) == manifest


@pytest.mark.parametrize(
    "name", [pytest.param(f.name, marks=[pytest.mark.slow] * (f.name != "tank")) for f in sorted(RELEASED.iterdir())]
)
def test_a_released_folder_opens_and_is_left_as_it_was(name):
    def listing():
        return {file: file.stat().st_mtime_ns for file in (RELEASED / name, *(RELEASED / name).rglob("*"))}

    before, study = listing(), cosim.open_study(RELEASED / name)
    case = study.isel(dict.fromkeys(study.file.dims, -1))
    assert_holds(case, cosim.load(RELEASED / name / case.file.item()))
    assert listing() == before


def test_mistakes_are_named(mixed, tmp_path):
    for path, message in [(tmp_path / "a", "no such folder"), (tmp_path, "no study.json"), (__file__, "it is a file")]:
        with pytest.raises(InputError, match=message):
            cosim.open_study(path)
    for times in ([], [1, 0], ["a"], [[1]], [np.nan]):
        with pytest.raises(InputError, match="increasing numbers"):
            cosim.open_study(mixed[0], times=times)
    (tmp_path / "study.json").write_text("{")
    with pytest.raises(InputError, match="damaged"):
        cosim.open_study(tmp_path)
