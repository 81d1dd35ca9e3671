"""Sweeps on a real scheduler and real workers, all on the loopback address, some of which are killed."""

import contextlib
import json
import subprocess
import sys
import time

import pytest
import xarray as xr

CASES = 12
SCENARIO = """
import os, time
from neighbour import base

def slow(case: int = 0, log: str = ""):
    from distributed import get_worker
    try:
        get_worker()
    except ValueError:
        return base()
    with open(log, "a") as file:
        print(case, os.getpid(), file=file)
    time.sleep(0.5)
    return base()
"""


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)


@pytest.fixture
def start():
    with contextlib.ExitStack() as stack:

        def launch(folder, *arguments):
            folder.mkdir(exist_ok=True)
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            process = stack.enter_context(
                subprocess.Popen([sys.executable, "-m", *map(str, arguments)], cwd=folder, **quiet)
            )
            stack.callback(process.kill)
            return process

        yield launch


@pytest.mark.slow
def test_killing_a_worker_and_then_the_sweep_loses_nothing_and_repeats_nothing(start, tmp_path):
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    card, log, user = tmp_path / "scheduler.json", tmp_path / "log", tmp_path / "user"
    start(tmp_path / "scheduler", "dask", "scheduler", *local, "--port", 0, "--scheduler-file", card)
    wait_for(lambda: card.exists() and card.read_text().rstrip().endswith("}"))
    address = json.loads(card.read_text())["address"]
    # The workers' folders hold neither the user's code nor the results.
    workers = [
        start(tmp_path / name, "dask", "worker", address, *local, "--nthreads", 1, "--no-nanny") for name in "ab"
    ]
    user.mkdir()
    (user / "study.py").write_text(SCENARIO)
    (user / "neighbour.py").write_text(
        "from cosim.models import unstable_cstr\ndef base():\n    return unstable_cstr.scenario(until=0.3)\n"
    )
    log.touch()
    grid = "case=" + ",".join(map(str, range(CASES)))
    command = ["cosim", "sweep", "study.py:slow", "--grid", grid, "--set", f"log={log}", "--solver", "sqp"]
    command += ["--scheduler", address, "--out", "out"]

    def started():
        return [tuple(map(int, line.split())) for line in log.read_text().splitlines()]

    def finished():
        return {json.loads(xr.load_dataset(file).settings)["case"] for file in user.glob("out/runs/*.nc")}

    sweep = start(user, *command)
    wait_for(lambda: workers[0].pid in [pid for _, pid in started()])
    workers[0].kill()
    orphan = [case for case, pid in started() if pid == workers[0].pid][-1]
    # The same sweep hands the killed worker's case to the other worker.
    wait_for(lambda: (orphan, workers[1].pid) in started())
    assert sweep.wait(120) == 0
    assert finished() == set(range(CASES))

    command[-1] = "again"
    sweep = start(user, *command)
    wait_for(lambda: len(list(user.glob("again/runs/*.nc"))) >= 3)
    sweep.kill()
    sweep.wait()
    done = {json.loads(xr.load_dataset(file).settings)["case"] for file in user.glob("again/runs/*.nc")}
    assert len(done) < CASES
    log.write_text("")
    assert start(user, *command).wait(120) == 0
    assert not done & {case for case, _ in started()}
    assert [xr.load_dataset(file).status for file in (user / "again" / "runs").iterdir()] == ["complete"] * CASES
    xr.testing.assert_equal(*(xr.load_dataset(user / name / "summary.nc") for name in ("out", "again")))
