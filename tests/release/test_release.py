"""Programs written against the releases still run, their files still open, and their sweeps still resume."""

import functools
import json
import shutil
from pathlib import Path

import pytest
import xarray as xr
from release.scenarios import CORRECTED, SEARCH, SWEEPS, UNFINISHED, Lag, delayed, object_plant, seeded, valve
from release.surface import surface

import cosim

HERE = Path(__file__).parent
IN_PROCESS = {"scheduler": "synchronous", "progress": False}


@pytest.mark.parametrize("release", SWEEPS)
def test_every_released_name_takes_the_calls_that_it_took(release):
    names = json.loads((HERE / release / "surface.json").read_text(encoding="utf-8"))
    now = surface()
    assert set(names) <= set(now)
    for name, released in names.items():
        present = {parameter: (i, kind, default) for i, (parameter, kind, default) in enumerate(now[name])}
        for position, (parameter, kind, default) in enumerate(released):
            assert parameter in present, (name, parameter)
            place, kind_now, default_now = present.pop(parameter)
            assert kind_now in (kind, "POSITIONAL_OR_KEYWORD"), (name, parameter)
            assert place == position or not kind.startswith("POSITIONAL"), (name, parameter)
            assert default in (default_now, "required"), (name, parameter)
        added = [new for new, (_, kind, default) in present.items() if default == "required" and "VAR" not in kind]
        assert not (released and added), (name, added)


@pytest.mark.parametrize("kind", ["run", "estimates", "fit", "set"])
def test_a_released_file_opens_whole(kind):
    file = HERE / "1053e3e" / "files" / f"{kind}.nc"
    assert cosim.load(file).identical(xr.load_dataset(file))


def test_released_files_can_be_analysed():
    files = HERE / "1053e3e" / "files"
    run = cosim.load(files / "run.nc")
    assert cosim.metrics(run).feedback_delay_max == pytest.approx(0.05 + 0.4 + 0.15)
    assert cosim.replay(run)["nlp"] == 0.4
    for name in ("run", "estimates"):
        assert cosim.plot(cosim.load(files / f"{name}.nc")).axes
    assert "complete" in cosim.summary(run)
    assert cosim.InvariantSet.from_dataset(cosim.load(files / "set.nc")).contains([0.0])


def copy(release, name, tmp_path):
    return shutil.copytree(HERE / release / "folders" / name, tmp_path / name)


@pytest.mark.parametrize(("release", "name"), [(release, name) for release in SWEEPS for name in SWEEPS[release]])
# The tank's sweep is over the limit in its MPC's constraint, which earns a second warning.
@pytest.mark.filterwarnings("ignore:The constraints that score the runs change with limit,")
def test_a_released_sweep_resumes_and_keeps_its_runs(release, name, tmp_path):
    folder = copy(release, name, tmp_path)
    scenario, arguments = SWEEPS[release][name]
    before = {file: file.read_bytes() for file in folder.glob("runs/*.nc")}
    stored = cosim.load(folder / "summary.nc")
    # The second call finds the study as the first has left it.
    for _ in range(2):
        with pytest.warns(RuntimeWarning, match=f"An earlier cosim made {len(before)} of these runs") as caught:
            summary = cosim.sweep(scenario, out=folder, seeds=2, **IN_PROCESS, **arguments)
        assert len(caught) == (2 if name == "tank" else 1)
    assert (summary["status"] == "complete").all()
    assert summary.accumulated_cost.sel(seed=[0]).equals(stored.accumulated_cost)
    assert before and all(file.read_bytes() == content for file, content in before.items())
    assert len(list(folder.glob("runs/*.nc"))) == 2 * len(before)


def test_a_released_sweep_of_transfer_functions_that_now_start_at_rest_resumes_with_a_warning(tmp_path):
    folder = copy("9989b6f", "valve", tmp_path)
    stored = cosim.load(folder / "summary.nc")
    with pytest.warns(RuntimeWarning, match="are kept, but their transfer functions had no operating point"):
        summary = cosim.sweep(valve, out=folder, seeds=2, **IN_PROCESS)
    assert (summary["status"] == "complete").all()
    assert summary.accumulated_cost.sel(seed=[0]).equals(stored.accumulated_cost)


def test_a_released_sweep_that_was_interrupted_opens_and_is_finished(tmp_path):
    folder = copy("1053e3e", "unfinished", tmp_path)
    (first,) = folder.glob("runs/*.nc")
    content = first.read_bytes()
    assert cosim.open_study(folder).status.values.tolist() == [["complete", "missing"], ["missing", "missing"]]
    with pytest.warns(RuntimeWarning, match="An earlier cosim made 1 of these runs"):
        summary = cosim.sweep(object_plant, out=folder, **UNFINISHED, **IN_PROCESS)
    assert (summary["status"] == "complete").all()
    assert first.read_bytes() == content
    # Once the older run is made again, there is nothing to warn of.
    first.unlink()
    cosim.sweep(object_plant, out=folder, **UNFINISHED, **IN_PROCESS)


def test_a_released_sweep_refuses_an_edited_plant(tmp_path, monkeypatch):
    monkeypatch.setattr(Lag, "outputs", lambda self: {"x": 2 * self.x})
    with pytest.raises(cosim.InputError, match="the plant has changed in its code"):
        cosim.sweep(object_plant, out=copy("1053e3e", "unfinished", tmp_path), **UNFINISHED, **IN_PROCESS)


def test_a_released_sweep_whose_scenario_never_got_its_seed_resumes_and_says_so(tmp_path):
    with pytest.warns(RuntimeWarning, match="made 2 of these runs.*got its default seed") as caught:
        summary = cosim.sweep(seeded, out=copy("1053e3e", "seeded", tmp_path), seeds=3, **IN_PROCESS)
    assert len(caught) == 1
    # The plant's rate is 1 / (2 + seed). The released runs both had the seed 0, and the new one has 2.
    assert summary.reached.values.tolist() == pytest.approx([1 / 2, 1 / 2, 1 / 4])


@pytest.mark.parametrize("name", CORRECTED)
def test_a_released_sweep_of_a_scenario_that_is_built_differently_now_resumes_and_says_how(name, tmp_path):
    scenario, remark = CORRECTED[name]
    folder = copy("1053e3e", name, tmp_path)
    (file,) = folder.glob("runs/*.nc")
    content = file.read_bytes()
    for _ in range(2):
        with pytest.warns(RuntimeWarning, match=f"made 1 of these runs.*{remark}") as caught:
            summary = cosim.sweep(scenario, out=folder, seeds=2, **IN_PROCESS)
        assert len(caught) == 1
    assert (summary["status"] == "complete").all()
    assert file.read_bytes() == content


@pytest.mark.parametrize(
    ("name", "edit"),
    [
        ("retimed", lambda scenario: scenario().with_timing("compensated", 0.25, 0.02)),
        ("slow-chain", lambda scenario: scenario(lag=1.1e7)),
        ("refitted", lambda scenario: scenario(dead_time=1.5)),
    ],
)
def test_an_edit_to_such_a_scenario_is_still_refused(name, edit, tmp_path):
    scenario, _ = CORRECTED[name]
    edited = functools.wraps(scenario)(lambda **settings: edit(scenario))
    with pytest.raises(cosim.InputError, match="controller or conditions have changed"):
        cosim.sweep(edited, out=copy("1053e3e", name, tmp_path), **IN_PROCESS)


def test_a_released_search_is_repeated_from_its_runs(tmp_path):
    folder = copy("1053e3e", "search", tmp_path)
    before = {file: file.read_bytes() for file in folder.glob("runs/*.nc")}
    stored = cosim.load(folder / "margin.nc")
    with pytest.warns(RuntimeWarning):
        found = cosim.find_delay_margin(delayed, out=folder, **SEARCH, **IN_PROCESS)
    assert found.margin.equals(stored.margin)
    assert before == {file: file.read_bytes() for file in folder.glob("runs/*.nc")}
