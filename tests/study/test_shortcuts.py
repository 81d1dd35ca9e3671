"""What makes a study fast must not change what it returns: the index, the shared scenario and the quick writer."""

import os
import shutil
import sys

import numpy as np
import pytest
import xarray as xr
from toys import lag, regulator, signals_of

import cosim
from cosim import Signal

HERE = {"scheduler": "synchronous"}


def loop(gain: float = 1.0):
    pid = cosim.PID("x", "u", setpoint=1, gain=gain, period=1)
    return cosim.Scenario(lag(), pid, until=3, noise=0.1, metrics={"course": lambda run: run.y})


def runs_of(summary, folder):
    return [cosim.load(folder / file) for file in summary.file.values.ravel()]


@pytest.mark.parametrize("fate", ["deleted", "damaged"])
def test_a_study_is_the_same_without_its_index(tmp_path, fate):
    summary = cosim.sweep(loop, {"gain": [0.5, 1.0]}, out=tmp_path, **HERE)
    study = cosim.open_study(tmp_path).compute()
    xr.testing.assert_identical(cosim.sweep(loop, {"gain": [0.5, 1.0]}, out=tmp_path, **HERE), summary)
    entries = list(tmp_path.glob("index/*"))
    assert len(entries) == 2
    for entry in entries:
        entry.unlink() if fate == "deleted" else entry.write_bytes(entry.read_bytes()[:-9])
    xr.testing.assert_identical(cosim.open_study(tmp_path).compute(), study)
    xr.testing.assert_identical(cosim.sweep(loop, {"gain": [0.5, 1.0]}, out=tmp_path, **HERE), summary)


def test_a_run_that_is_replaced_deleted_or_damaged_is_noticed(tmp_path):
    summary = cosim.sweep(loop, seeds=4, out=tmp_path, **HERE)
    source, replaced, deleted, damaged = (tmp_path / file for file in summary.file.values)
    opened_before = cosim.open_study(tmp_path)
    before = replaced.stat()
    shutil.copyfile(source, replaced)
    os.utime(replaced, ns=(before.st_atime_ns, before.st_mtime_ns))
    deleted.unlink()
    damaged.write_bytes(bytes(damaged.stat().st_size))
    with pytest.warns(RuntimeWarning, match="counts as missing"):
        study = cosim.open_study(tmp_path)
    assert study.status.values.tolist() == ["complete", "complete", "missing", "missing"]
    for opened in (study, opened_before):
        np.testing.assert_array_equal(opened.y.sel(seed=1), cosim.load(source).y)
    resumed = cosim.sweep(loop, seeds=4, out=tmp_path, **HERE)
    np.testing.assert_array_equal(resumed.iae, summary.iae[[0, 0, 2, 3]])


def test_seeds_share_a_scenario_and_each_run_is_as_it_would_be_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "builds", 0, raising=False)

    def scenario():
        sys.builds += 1
        price = Signal.uniform(0.1, 0.3, period=1)
        mpc = regulator(cost=lambda v: (v.x - 1) ** 2 + v.price * v.u**2, parameters={"price": price})
        return cosim.Scenario(lag(), mpc, until=3, noise=0.1).with_timing("rti", 0.2)

    summary = cosim.sweep(scenario, seeds=6, out=tmp_path, **HERE)
    assert sys.builds < 6
    for seed, run in enumerate(runs_of(summary, tmp_path)):
        xr.testing.assert_equal(signals_of(run), signals_of(scenario().run(seed=seed)))


def test_a_scenario_with_a_state_or_a_seed_is_built_for_each_run(tmp_path):
    def counting():
        calls = []
        task = cosim.Task(lambda time, values: calls.append(time) or {"u": len(calls)}, period=1, writes=["u"])
        return cosim.Scenario(lag(), task, until=1)

    def seeded(seed=0):
        return cosim.Scenario(lag(), cosim.Schedule({"u": seed // 3}, period=1), until=1)

    for scenario, expected in ((counting, [1, 1, 1, 1]), (seeded, [0, 0, 0, 1])):
        folder = tmp_path / scenario.__name__
        summary = cosim.sweep(scenario, seeds=4, out=folder, **HERE)
        assert [run.u.values[0, 0] for run in runs_of(summary, folder)] == expected


def test_a_run_is_saved_as_xarray_would_save_it(tmp_path):
    run = cosim.simulate(lag(), regulator(), until=2, plans=True, attrs={"site": "Orléans"})
    run = run.assign(flag=run.u > 0).assign_coords(note="é", alone=("unused", [1.0]))
    cosim.save(run, tmp_path / "ours.nc")
    run.to_netcdf(tmp_path / "theirs.nc", engine="netcdf4")
    ours, theirs = (xr.load_dataset(tmp_path / name, decode_cf=False) for name in ("ours.nc", "theirs.nc"))
    for dataset in (ours, theirs):
        for item in (dataset, *dataset.variables.values()):
            item.attrs["coordinates"] = sorted(item.attrs.get("coordinates", "").split())
    xr.testing.assert_identical(ours, theirs)
    assert ours.dtypes == theirs.dtypes
