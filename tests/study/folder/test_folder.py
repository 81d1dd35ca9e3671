"""A sweep's folder: one writer, no stale runs, and an unfinished study."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from toys import lag, regulator
from typer.testing import CliRunner

import cosim
from cosim import InputError
from cosim.cli.app import app

HERE = {"scheduler": "synchronous"}


def ramp(rate: float = 1.0, start: float = 0.0):
    """Its cost is the integral of x = start + rate × t up to 1."""
    plant = cosim.Model(states={"x": start}, inputs={"u": 0.0}, ode=lambda v: {"x": v.u})
    return cosim.Scenario(plant, cosim.Schedule({"u": rate}, period=1), until=1, cost=lambda v: v.x)


def seeded(seed: int = 7):
    return ramp(rate=seed % 10)


def stamps(folder):
    return {file.name: file.stat().st_mtime_ns for file in folder.glob("runs/*")}


def interrupted(folder, grid, after):
    seen = []

    def stop(run):
        seen.append(run)
        if len(seen) == after:
            raise KeyboardInterrupt
        return 0.0

    with pytest.raises(KeyboardInterrupt):
        cosim.sweep(ramp, grid, out=folder, metrics={"stop": stop}, **HERE)


def test_a_folder_has_one_writer_until_that_is_killed(tmp_path):
    script = (
        "import sys, cosim\n"
        "def wait(run):\n"
        "    print('writing', flush=True)\n"
        "    sys.stdin.read()\n"
        f"cosim.sweep({__file__ + ':ramp'!r}, out='.', seeds=2, metrics={{'wait': wait}}, scheduler='synchronous')"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path, env=environment, **pipes) as first:
        try:
            assert first.stdout.readline() == "writing\n"
            with pytest.raises(InputError, match="Another sweep or search is writing"):
                cosim.sweep(ramp, out=tmp_path, **HERE)
            with pytest.raises(InputError, match="Another sweep or search is writing"):
                cosim.find_delay_margin(ramp, 1, up_to=1, setting="rate", out=tmp_path, **HERE)
            assert cosim.load(tmp_path).status.values.tolist() == ["complete", "missing"]
        finally:
            first.kill()
    assert (cosim.sweep(f"{__file__}:ramp", out=tmp_path, seeds=2, **HERE).status == "complete").all()


def test_an_edit_to_one_combination_is_noticed_even_by_a_sweep_that_leaves_it_out(tmp_path):
    def study(extra):
        return lambda rate=1.0, start=0.0: ramp(rate + extra * (rate == 2 and start == 1), start)

    grid = {"rate": [1.0, 2.0], "start": [0.0, 1.0]}
    cosim.sweep(study(0), grid, out=tmp_path, **HERE)
    for asked in (grid, grid | {"rate": [1.0]}):
        with pytest.raises(InputError, match=r"a change in the values of .*, at rate=2.0, at start=1.0"):
            cosim.sweep(study(1), asked, out=tmp_path, **HERE)


def test_an_unfinished_sweep_is_summarised(tmp_path):
    interrupted(tmp_path, {"rate": [1, 2, 3]}, after=2)
    summary = cosim.load(tmp_path).sel(seed=0)
    np.testing.assert_allclose(summary.accumulated_cost, [0.5, 1.0, np.nan])
    assert summary.status.values.tolist() == ["complete", "complete", "missing"]
    assert "0 failed, 1 not run" in CliRunner().invoke(app, ["show", str(tmp_path)]).stdout
    assert CliRunner().invoke(app, ["plot", str(tmp_path), "--out", str(tmp_path / "a.png")]).exit_code == 0


def test_a_narrowed_sweep_keeps_the_other_runs_and_forgets_values_without_one(tmp_path):
    interrupted(tmp_path, {"rate": [1, 2, 3]}, after=2)
    before = stamps(tmp_path)
    assert cosim.sweep(ramp, {"rate": [2]}, out=tmp_path, **HERE).accumulated_cost.item() == pytest.approx(1.0)
    assert cosim.sweep(ramp, settings={"rate": 1}, out=tmp_path, **HERE).accumulated_cost.item() == pytest.approx(0.5)
    assert stamps(tmp_path) == before
    assert cosim.open_study(tmp_path).status.to_series().to_dict() == {(1, 0): "complete", (2, 0): "complete"}


def test_a_folder_of_a_later_revision_is_refused(tmp_path):
    cosim.sweep(ramp, out=tmp_path, **HERE)
    study = json.loads((tmp_path / "study.json").read_text())
    (tmp_path / "study.json").write_text(json.dumps(study | {"revision": study["revision"] + 1}))
    with pytest.raises(InputError, match="from a newer cosim"):
        cosim.sweep(ramp, out=tmp_path, **HERE)


def test_a_scenario_gets_each_runs_seed_unless_that_is_set(tmp_path):
    each = cosim.sweep(seeded, seeds=[2, 4], out=tmp_path / "each", **HERE)
    np.testing.assert_allclose(each.accumulated_cost, [1, 2])
    fixed = cosim.sweep(seeded, seeds=[2, 4], settings={"seed": 6}, out=tmp_path / "fixed", **HERE)
    np.testing.assert_allclose(fixed.accumulated_cost, [3, 3])
    with pytest.raises(InputError, match="its seed is each run's, not 7"):
        cosim.sweep(seeded, seeds=[2, 4], settings={"seed": 7}, out=tmp_path / "each", **HERE)
    command = ["run", f"{__file__}:seeded", "--out"]
    CliRunner().invoke(app, [*command, str(tmp_path / "a.nc"), "--seed", "8"])
    CliRunner().invoke(app, [*command, str(tmp_path / "b.nc"), "--replay", str(tmp_path / "a.nc")])
    assert cosim.load(tmp_path / "b.nc").accumulated_cost[-1] == pytest.approx(4)


@pytest.mark.parametrize("wide", [2**63 + 1, 2**127 + 1])
def test_wide_seeds_are_kept_exactly(wide, tmp_path):
    summary = cosim.sweep(seeded, seeds=[2, wide], out=tmp_path, **HERE)
    for result in (summary, cosim.load(tmp_path), cosim.open_study(tmp_path)):
        assert [int(seed) for seed in result.seed.values] == [2, wide]
        assert (result.status == "complete").all()
    np.testing.assert_allclose(summary.accumulated_cost, [1, 4.5])


def test_a_scenario_in_place_of_its_function_is_refused(tmp_path):
    with pytest.raises(InputError, match="must be a function that returns"):
        cosim.sweep(ramp(), out=tmp_path)


def test_with_timing_keeps_the_latencies_that_it_is_not_given():
    base = cosim.Scenario(lag(), regulator(), until=1, latency={"nlp": 0.2, "update": 0.3})
    assert base.with_timing("plain").run().feedback_delay[0] == pytest.approx(0.2)
    assert base.with_timing("rti", 0.1).run().feedback_delay[0] == pytest.approx(0.3)
    assert base.with_timing("rti", 0.1, 0.0).run().feedback_delay[0] == 0


@pytest.mark.parametrize("attrs", [{"CLASS": "a"}, {"coordinates": "x y"}, {"n" * 300: 1}, {"site": "a\0b"}, {3: 1}])
def test_an_attribute_that_a_file_would_lose_is_refused_before_the_run(attrs):
    with pytest.raises(InputError, match="attribute"):
        ramp().run(attrs=attrs)


def test_other_attributes_come_back(tmp_path):
    attrs = {"name": "Kessel Ⅱ", "empty": "", "level": np.nan, "count": 3, "tags": ["a", "b"]}
    assert ramp().run(attrs=attrs, out=tmp_path / "run.nc").identical(cosim.load(tmp_path / "run.nc"))


def test_a_run_that_is_open_in_xarray_can_be_read_again_and_again(tmp_path):
    file = cosim.sweep(ramp, out=tmp_path, **HERE).file.item()
    script = (
        "import cosim, xarray\n"
        f"held = xarray.open_dataset({file!r})\n"
        "for _ in range(4):\n"
        f"    cosim.load({file!r}), cosim.open_study('.').job_task.values\n"
        f"    cosim.Signal.from_netcdf({file!r}, 'stage_cost')"
    )
    # The C library then overwrites the memory that is freed, so that using it does crash.
    subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=os.environ | {"MALLOC_PERTURB_": "165"}, check=True
    )


def test_a_changed_first_guess_stops_a_resume(tmp_path):
    def sweep(guess):
        def guessed():
            return cosim.Scenario(lag(), regulator(guess=guess), until=1)

        return cosim.sweep(guessed, out=tmp_path, **HERE)

    sweep({"u": 0.1})
    for other in ({"u": 0.2}, None):
        with pytest.raises(cosim.InputError, match="a change in the guess of controller 1"):
            sweep(other)
    assert sweep({"u": 0.1}).status == "complete"
