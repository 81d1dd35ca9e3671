import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from toys import lag, regulator

import cosim
from cosim import InputError

FIXTURES = Path(__file__).parent / "formats"
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")
LAUNCH = "import cosim.results.autosave as a; a.INTERVAL = 0.2; from cosim.cli.app import main; main()"


def command(solver, until=20_000):
    return [
        sys.executable,
        "-c",
        LAUNCH,
        "run",
        "unstable-cstr",
        "--set",
        f"until={until}",
        "--solver",
        solver,
        "--out",
        "run.nc",
    ]


def stop_once_saved(folder, solver, number, name="run.nc"):
    (folder / "temp").mkdir()
    environment = os.environ | {"TMPDIR": str(folder / "temp")}
    with subprocess.Popen(command(solver), cwd=folder, env=environment, stderr=subprocess.PIPE, text=True) as process:
        try:
            deadline = time.monotonic() + 120
            while not (folder / name).exists() and time.monotonic() < deadline:
                time.sleep(0.05)
            time.sleep(0.3)
            process.send_signal(number)
            errors = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    return process.returncode, errors, xr.load_dataset(folder / name)


@posix
@pytest.mark.parametrize(
    ("solver", "number", "status"),
    [
        ("gekko", signal.SIGINT, 130),
        ("ipopt", signal.SIGINT, 130),
        ("gekko", signal.SIGTERM, 143),
        ("sqp", signal.SIGTERM, 143),
    ],
)
def test_ctrl_c_and_sigterm_leave_the_run_so_far(tmp_path, solver, number, status):
    code, errors, run = stop_once_saved(tmp_path, solver, number)
    assert (code, run.status, "while running" in run.message) == (status, "interrupted", False)
    assert "The run so far is in run.nc" in errors
    assert "Traceback" not in errors
    assert np.isfinite(run.y).all() and run.sizes["time"] >= 1
    assert not list((tmp_path / "temp").iterdir())
    assert "interrupted" in cosim.summary(run)


@posix
def test_sigkill_loses_only_the_last_stretch_and_spares_an_earlier_result(tmp_path):
    earlier = cosim.simulate(lag(), regulator(), until=2, out=tmp_path / "run.nc")
    code, _, run = stop_once_saved(tmp_path, "sqp", signal.SIGKILL, "run.partial.nc")
    assert (code, run.status) == (-signal.SIGKILL, "interrupted")
    assert run.sizes["time"] > 1
    xr.testing.assert_identical(cosim.load(tmp_path / "run.nc"), earlier)


def test_a_finished_run_replaces_the_earlier_one_and_its_own_partial_file(tmp_path, monkeypatch):
    monkeypatch.setattr("cosim.results.autosave.INTERVAL", 0.0)
    for until in (1, 3):
        cosim.simulate(lag(), regulator(), until=until, out=tmp_path / "run.nc")
    assert [file.name for file in tmp_path.iterdir()] == ["run.nc"]
    assert cosim.load(tmp_path / "run.nc").until == 3


def test_without_a_file_the_exception_carries_the_run():
    def load(time):
        if time > 2:
            raise KeyboardInterrupt
        return 0.0

    with pytest.raises(KeyboardInterrupt) as caught:
        cosim.simulate(lag().with_parameters(load=cosim.Signal.from_function(load)), regulator(), until=9)
    assert (caught.value.run.status, caught.value.run.sizes["time"]) == ("interrupted", 3)


@posix
def test_a_write_that_runs_out_of_room_destroys_nothing(tmp_path):
    import resource

    def small_files():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    earlier = cosim.simulate(lag(), regulator(), until=2, out=tmp_path / "run.nc")
    environment = os.environ | {"TMPDIR": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
    result = subprocess.run(
        command("sqp", 1), cwd=tmp_path, env=environment, preexec_fn=small_files, capture_output=True, text=True
    )
    assert (result.returncode, "Traceback" in result.stderr) == (1, False), result.stderr
    assert "Any earlier file of that name is unchanged" in result.stderr
    assert [file.name for file in tmp_path.iterdir()] == ["run.nc"]
    xr.testing.assert_identical(cosim.load(tmp_path / "run.nc"), earlier)


@posix
def test_a_reader_that_has_the_file_open_keeps_the_old_run(tmp_path):
    cosim.simulate(lag(), regulator(), until=2, out=tmp_path / "run.nc")
    with xr.open_dataset(tmp_path / "run.nc") as reader:
        cosim.simulate(lag(), regulator(), until=4, out=tmp_path / "run.nc")
        assert reader.u.values.shape == (3, 1)
    assert cosim.load(tmp_path / "run.nc").until == 4


def test_a_locked_file_is_left_alone_and_the_run_is_saved_beside_it(tmp_path, monkeypatch):
    cosim.simulate(lag(), regulator(), until=2, out=tmp_path / "run.nc")
    replace = os.replace

    def as_on_windows(source, target):
        if target.name == "run.nc":
            raise PermissionError(13, "The file is being used by another process")
        replace(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    with pytest.raises(OSError, match=r"used by another process.*saved as .*run-\d+"):
        cosim.simulate(lag(), regulator(), until=4, out=tmp_path / "run.nc")
    assert sorted(cosim.load(file).until for file in tmp_path.iterdir()) == [2, 4]


@pytest.mark.parametrize(
    ("path", "reason"),
    [(".", "it is a folder"), ("file/run.nc", "part of its path is a file"), ("x" * 300 + ".nc", "too long")],
)
def test_an_unwritable_path_is_reported_before_the_run(tmp_path, path, reason, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr("cosim.timeline.simulate.Run", None)
    with pytest.raises(InputError, match=f"Cannot write .*{reason}"):
        cosim.simulate(lag(), regulator(), until=1, out=tmp_path / path)


def test_files_of_format_version_1_open_whole():
    run, sweep = cosim.load(FIXTURES / "1" / "run.nc"), cosim.load(FIXTURES / "1" / "summary.nc")
    assert (run.format_version, run.sizes["time"], run.modifier.shape) == (1, 19, (4, 2, 1))
    assert "series-cstr modifiers=broyden M=1" in cosim.summary(run)
    assert cosim.metrics(run).accumulated_cost == run.accumulated_cost[-1]
    assert cosim.replay(run)["nlp"] == 0.1
    assert len(cosim.plot(run).axes) == 6
    assert "4 (2 scheme × 2 nlp_latency × 1 seed)" in cosim.summary(sweep)
    with pytest.warns(RuntimeWarning, match="only a lower limit"):
        assert cosim.delay_margin(sweep, 10).values.tolist() == [0.05, 0.05]
    assert cosim.InvariantSet.from_dataset(cosim.load(FIXTURES / "1" / "set.nc")).polytope.contains([0.5, 350])


def test_a_newer_or_foreign_file_gets_a_clear_message(tmp_path):
    cosim.load(FIXTURES / "1" / "run.nc").assign_attrs(format_version=2).to_netcdf(tmp_path / "newer.nc")
    with pytest.raises(InputError, match=r"has format version 2, and this cosim reads up to 1\. Upgrade"):
        cosim.load(tmp_path / "newer.nc")
    xr.Dataset({"a": 1}).to_netcdf(tmp_path / "foreign.nc")
    with pytest.raises(InputError, match="was not written by cosim"):
        cosim.load(tmp_path / "foreign.nc")
