"""Stores what the installed cosim computes, for later versions to be tested against.

With a release installed, run ``python -m release.store release/COMMIT`` in ``tests/``.
"""

import contextlib
import gzip
import json
import sys
import warnings
from pathlib import Path

from release import runs, scenarios
from release.surface import surface

import cosim


def interrupt(run):
    raise KeyboardInterrupt


def store_folders(folder):
    here = {"scheduler": "synchronous"}
    for name, (scenario, arguments) in scenarios.SECOND_SWEEPS.items():
        cosim.sweep(scenario, out=folder / name, **arguments, **here)
    for name, (scenario, _) in scenarios.CORRECTED.items():
        cosim.sweep(scenario, out=folder / name, **here)
    cosim.sweep(scenarios.seeded, out=folder / "seeded", seeds=2, **here)
    with contextlib.suppress(KeyboardInterrupt):
        stopping = {"metrics": {"stop": interrupt}}
        cosim.sweep(scenarios.object_plant, out=folder / "unfinished", **scenarios.UNFINISHED, **stopping, **here)
    cosim.find_delay_margin(scenarios.delayed, out=folder / "search", **scenarios.SEARCH, **here)


def store_files(folder):
    run = runs.RUNS["plain latency"]()
    lag = cosim.Model(
        states={"x": cosim.Var(0.0, min=-1, max=1)},
        inputs={"u": cosim.Var(0.0, min=-0.5, max=0.5)},
        step=lambda v: {"x": 1.5 * v.x + v.u},
        period=1,
    )
    datasets = {
        "run": run,
        "estimates": cosim.estimate(runs.MODEL, runs.LEAK, run),
        "fit": cosim.fit(runs.MODEL, run, ["k"], solver="sqp").dataset,
        "set": cosim.invariant_set(lag, cells=10).to_dataset(),
    }
    for name, dataset in datasets.items():
        cosim.save(dataset, folder / f"{name}.nc")


def store_runs(file):
    """As JSON, since a NetCDF file for each would take twenty times the space."""
    results = {name: compute().to_dict() for name, compute in runs.RUNS.items()}
    file.write_bytes(gzip.compress(json.dumps(results).encode(), mtime=0))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    release = Path(sys.argv[1])
    lines = [f"{json.dumps(name)}: {json.dumps(given)}" for name, given in surface().items()]
    (release / "surface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
    store_runs(release / "runs.json.gz")
    store_files(release / "files")
    store_folders(release / "folders")
