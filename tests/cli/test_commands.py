import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr
from typer.testing import CliRunner

from cosim.cli.app import app

QUICK = ["series-cstr", "--set", "until=2", "--solver", "sqp"]
OWN = """
import cosim
from toys import lag, regulator

def mine(gain: float = 1.0, fast: bool = False, until=3):
    return cosim.Scenario(lag().with_parameters(gain=gain), regulator(), until=until)

def blows_up():
    return cosim.Scenario(lag(1.0, ode=lambda v: {"x": v.x**2 + 1}), regulator(), until=5)

def broken():
    return undefined

def wrong():
    return 3
"""


@pytest.fixture
def cosim_(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("own.py").write_text(OWN)
    return lambda *arguments: CliRunner().invoke(app, list(arguments), catch_exceptions=False)


def test_list_shows_settings_and_defaults(cosim_):
    result = cosim_("list")
    assert all(text in result.stdout for text in ("williams-otto", "series-cstr", "M=15", "scheme=advanced-step"))


def test_run_saves_and_show_repeats_the_summary(cosim_):
    result = cosim_("run", *QUICK, "--set", "noise=0.01", "--seed", "4", "--out", "new folder/a.nc")
    run = xr.load_dataset("new folder/a.nc")
    assert (result.exit_code, run.scenario, run.seed, run.solver) == (0, "series-cstr", 4, "sqp")
    assert json.loads(run.settings)["noise"] == 0.01
    for text in (f"{run.accumulated_cost[-1]:.6g}", f"q = {run.u[-1, 0]:.6g}", "0 late, 0 failed", "a.nc"):
        assert text in result.stdout
    assert cosim_("show", "new folder/a.nc").stdout == result.stdout


def test_a_default_file_name_replaces_nothing(cosim_):
    cosim_("run", *QUICK), cosim_("run", *QUICK)
    assert sorted(path.name for path in Path().glob("*.nc")) == ["series-cstr-2.nc", "series-cstr.nc"]


def test_plot_overlays_files(cosim_):
    cosim_("run", *QUICK, "--out", "a.nc")
    cosim_("run", *QUICK, "--set", "scheme=plain", "--set", "nlp_latency=0.3", "--out", "$b^.nc")
    assert cosim_("plot", "a.nc", "$b^.nc", "--out", "both.png").exit_code == 0
    assert Path("both.png").read_bytes().startswith(b"\x89PNG")


def test_a_scenario_in_the_users_file_gets_typed_settings(cosim_):
    assert cosim_("run", "own.py:mine", "--set", "gain=2", "--set", "fast=yes", "--set", "until=2.5").exit_code == 0
    assert json.loads(xr.load_dataset("own-mine.nc").settings) == {"gain": 2.0, "fast": True, "until": 2.5}


@pytest.mark.filterwarnings("default::RuntimeWarning")
def test_a_failed_run_exits_with_1_and_keeps_its_data(cosim_):
    result = cosim_("run", "own.py:blows_up", "--out", "a.nc")
    assert (result.exit_code, xr.load_dataset("a.nc").status) == (1, "failed")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "william-otto"], "Did you mean 'williams-otto'"),
        (["run", "series-cstr", "--set", "untill=3"], "Unknown setting 'untill'. Did you mean 'until'"),
        (["run", "series-cstr", "--set", "modifiers=broiden"], "Did you mean 'broyden'"),
        (["run", "series-cstr", "--set", "scheme=advanced"], "Did you mean 'advanced-step'"),
        (["run", "series-cstr", "--set", "M=many"], "M must be a whole number"),
        (["run", "series-cstr", "--set", "until=-1"], "until must be positive"),
        (["run", "series-cstr", "--set", "nlp_latency=-1"], "must not be negative"),
        (["run", "series-cstr", "--set", "until"], "KEY=VALUE"),
        (["run", "series-cstr", "--solver", "ipop"], "Did you mean 'ipopt'"),
        (["run", "series-cstr", "--out", "own.py/a.nc"], "Cannot write"),
        (["run", "own.py"], "file.py:function"),
        (["run", "gone.py:mine"], "no such file"),
        (["run", "own.py:min"], "Did you mean 'mine'"),
        (["run", "own.py:broken"], "NameError (line 12 of own.py)"),
        (["run", "own.py:wrong"], "must return cosim.Scenario"),
        (["show", "gone.nc"], "no such file"),
        (["show", "own.py"], "not a NetCDF file"),
        (["plot", "own.py"], "not a NetCDF file"),
    ],
)
def test_a_mistake_gets_a_message_and_status_2(cosim_, arguments, message):
    result = cosim_(*arguments)
    assert (result.exit_code, message in result.stderr) == (2, True), result.stderr
    assert not list(Path().glob("*.nc"))


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_terminal_shows_the_time_remaining(tmp_path):
    ours, theirs = os.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    command = [sys.executable, "-m", "cosim", "run", *QUICK]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.DEVNULL, stderr=theirs, env=environment) as process:
        os.close(theirs)
        shown = b""
        with pytest.raises((OSError, EOFError)):
            while chunk := os.read(ours, 4096):
                shown += chunk
            raise EOFError
    os.close(ours)
    assert process.returncode == 0
    assert b"Simulating" in shown and b"remaining" in shown
