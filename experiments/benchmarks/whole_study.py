"""The mean of one variable over a study's runs: with `open_study`, and by loading every run. Also, resuming.

    python experiments/benchmarks/whole_study.py

One run is simulated, and is copied for every seed. Each method runs in a new process. After a warm-up on a study of one
run, its processor time and the growth of its peak memory are measured.
"""

from __future__ import annotations

import json
import shutil
import subprocess
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path

import numpy as np
from horizon import peak_bytes
from report import Rows, verdict, within

import cosim
from cosim import Var

SIZES = (100, 1000)


def scenario() -> cosim.Scenario:
    """Twelve lags in series under a PI loop, for 200 samples."""
    names = ["u", *(f"x{i}" for i in range(12))]
    plant = cosim.Model(
        states={name: Var(0.0) for name in names[1:]},
        inputs={"u": Var(0.0)},
        ode=lambda v: {name: v[before] - v[name] for before, name in pairwise(names)},
    )
    pid = cosim.PID("x11", "u", setpoint=1.0, gain=0.3, integral_time=6, period=1)
    return cosim.Scenario(plant, pid, until=200, latency={"pid_u": 0.3}, noise=0.01)


def multiplied(single: Path, count: int) -> Path:
    """Copy the folder of a study with one run into a study with ``count`` seeds, which all have that run."""
    folder = Path(shutil.copytree(single, single.with_name(str(count))))
    (run,) = folder.glob("runs/*.nc")
    (entry,) = folder.glob("index/*")
    for seed in range(1, count):
        for file in (run, entry):
            shutil.copy(file, file.with_name(file.name.replace("seed0", f"seed{seed}")))
    study = json.loads((folder / "study.json").read_text(encoding="utf-8"))
    (folder / "study.json").write_text(json.dumps(study | {"seeds": list(range(count))}), encoding="utf-8")
    return folder


def lazily(folder: Path) -> float:
    return float(cosim.open_study(folder).u_plant.sel(time_plant=100).mean())


def eagerly(folder: Path) -> float:
    runs = [cosim.load(file) for file in folder.glob("runs/*.nc")]
    return float(np.mean([run.u_plant.sel(time_plant=100) for run in runs]))


def resuming(folder: Path) -> float:
    seeds = len(list(folder.glob("runs/*.nc")))
    return float(cosim.sweep(scenario, seeds=seeds, out=folder, scheduler="synchronous", progress=False).iae.mean())


def measure(side: str, single: str, folder: str) -> None:
    """Print the processor seconds, the added peak memory in MB and the result of one side, after a warm-up."""
    action = {"lazily": lazily, "eagerly": eagerly, "resuming": resuming}[side]
    action(Path(single))
    began = time.process_time()
    before = peak_bytes()
    value = action(Path(folder))
    print(time.process_time() - began, (peak_bytes() - before) / 1e6, value)


def whole_study() -> Rows:
    """Compare `open_study`, and resuming the sweep, with loading every run, for each of the `SIZES`."""

    def child(side: str, single: Path, folder: Path) -> list[float]:
        command = [sys.executable, __file__, side, str(single), str(folder)]
        return [float(word) for word in subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout.split()]

    def row(what: str, ours: float, other: float, against: str, units: str, most: float) -> tuple[str, ...]:
        figures = f"{ours:.3g} {units}", f"{against}: {other:.3g} {units}", f"{ours / other:.3g}×"
        return what, *figures, f"at most {most:g}×", verdict(ours <= most * other)

    with tempfile.TemporaryDirectory() as root:
        single = Path(root) / "single"
        seconds = []
        cosim.sweep(scenario, out=single, scheduler="synchronous", progress=False)
        for count in SIZES:
            folder = multiplied(single, count)
            lazy, eager = (child(side, single, folder) for side in ("lazily", "eagerly"))
            if not np.isclose(lazy[2], eager[2], rtol=1e-12):
                raise SystemExit(f"whole study: the two sides disagree, {lazy[2]} and {eager[2]}")
            what = f"one variable of {count:,} runs"
            yield row(f"{what}, with opening", lazy[0], eager[0], "loading all", "s", 0.2)
            yield row(f"{what}, added memory", lazy[1], eager[1], "loading all", "MB", 0.25)
            resumed = child("resuming", single, folder)
            yield row(f"resuming a finished sweep of {count:,} runs", resumed[0], eager[0], "loading all", "s", 0.2)
            seconds.append(lazy[0])
        yield within("one variable of ten times the runs", seconds[1], seconds[0], 12)


if __name__ == "__main__":
    if sys.argv[1:]:
        measure(*sys.argv[1:])
    else:
        for cells in whole_study():
            print(f"| {' | '.join(cells)} |", flush=True)
