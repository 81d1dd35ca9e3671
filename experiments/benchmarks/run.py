"""Measures cosim's speed against its peers and prints the table of docs/performance.md.

    pip install -e ".[benchmarks]"
    python experiments/benchmarks/run.py [NAME...]

Each figure is a median over repeats that alternate between the two sides. The command fails if two sides
that should solve the same problem disagree.
"""

from __future__ import annotations

import cProfile
import importlib.util
import pstats
import subprocess
import sys
import tempfile
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import fit_rows
import horizon
import numpy as np
import peers
from control_systems import control_systems
from problems import column, reactor, timed
from report import Rows, agree, duration, faster, race, verdict, within
from scheduling import heat_pump
from stiff_fits import stiff_fits
from threadpoolctl import threadpool_limits
from tree import tree_step
from whole_study import whole_study

import cosim
from cosim.models import reactor_column, williams_otto, zone_cstr


def wall(run: Any, task: str) -> float:
    """Return the median wall-clock seconds of one task's jobs in a run."""
    return float(np.median(run.job_wall_seconds.values[run.job_task.values == task]))


def feedback() -> Rows:
    """Time the column's sensitivity update against a warm-started full solve."""
    fast = reactor_column.scenario(until=15).run(solver="sqp", progress=False)
    full = column().run(solver="ipopt", until=15, progress=False)
    agree("column feedback", fast.u.values, full.u.values, 1e-2)
    yield faster("column feedback, one step", wall(fast, "update"), "warm IPOPT", wall(full, "nlp"), 200)


def column_step() -> Rows:
    """Time a closed-loop step of the column against do-mpc."""
    what = "column closed-loop step, `sqp`"
    ours, theirs = race(what, column(), "sqp", peers.do_mpc_loop(column()), 6, 3)
    yield faster(what, ours, "do-mpc", theirs, 3)


def reactor_step() -> Rows:
    """Time a closed-loop step of the Williams–Otto reactor against do-mpc."""
    scenario = reactor(cosim.Collocation(2))
    peer = peers.do_mpc_loop(scenario)
    for solver, target in (("sqp", 3), ("ipopt", 1)):
        what = f"Williams–Otto closed-loop step, `{solver}`"
        ours, theirs = race(what, scenario, solver, peer, 150, 5)
        yield faster(what, ours, "do-mpc", theirs, target)


def gekko_step() -> Rows:
    """Time a closed-loop step on the GEKKO back end against a loop written in GEKKO itself."""
    what = "Williams–Otto closed-loop step, `gekko`"
    ours, theirs = race(what, reactor(cosim.Euler()), "gekko", peers.gekko_loop, 30, 3)
    yield faster(what, ours, "a GEKKO loop", theirs, 1)


def overhead() -> Rows:
    """Measure the share of a run that goes into event handling and recording.

    Those are all Python code, which the profiler slows down, so the share is overestimated.
    """
    profile = cProfile.Profile()
    profile.runcall(williams_otto.scenario().run, solver="ipopt", progress=False)
    stats = pstats.Stats(profile).stats  # type: ignore[attr-defined]

    def entry(file: str, name: str) -> Any:
        """Return the profiler's key for a function. One that has moved is an error, and does not count as zero."""
        found = [key for key in stats if key[2] == name and Path(key[0]).as_posix().endswith(f"cosim/{file}")]
        if len(found) != 1:
            raise LookupError(f"The profile has {len(found)} functions {name} in cosim/{file}.")
        return found[0]

    def inside(file: str, name: str) -> float:
        """Return the cumulative seconds in a function."""
        return stats[entry(file, name)][3]

    total = inside("timeline/simulate.py", "simulate")
    computing = inside("timeline/scheduling/jobs.py", "_timed_result")
    computing += inside("timeline/controllers/control.py", "_start_up")
    computing += inside("control/planning/plan.py", "residual")
    computing += inside("control/planning/planner.py", "__init__")
    computing += inside("timeline/scoring/steady_loss.py", "annotate")
    # The jobs integrate too, so only the plant's calls are added.
    callers = stats[entry("dynamics/integration.py", "advance")][4]
    computing += callers[entry("timeline/plant/process.py", "_advance")][3]
    share = 1 - computing / total
    yield (
        "events and recording",
        duration(share * total),
        f"the whole run: {duration(total)}",
        f"{share:.1%}",
        "under 10 %",
        verdict(share < 0.1),
    )


def scaling() -> Rows:
    """Measure how the time grows with the length of the run and with the horizon."""

    def run(until: float) -> float:
        return timed(lambda: williams_otto.scenario(until=until, noise=0.001).run(solver="sqp", progress=False))[0]

    def preparation(stages: int) -> float:
        base = reactor_column.scenario(scheme="rti", until=8)
        longer = cosim.Scenario(base.plant, replace(base.controller, horizon=stages), **base.options)
        return wall(longer.run(solver="sqp", progress=False), "nlp")

    yield within("ten times the steps", run(3000), median(run(300) for _ in range(3)), 11)
    pairs = np.median([(preparation(120), preparation(30)) for _ in range(3)], axis=0)
    yield within("column preparation, four times the horizon", pairs[0], pairs[1], 5)


def idle_slacks() -> Rows:
    """Time a solve with six soft limits that it never nears against the same limits made hard."""
    tanks = cosim.Model(
        states={"a": cosim.Var(0.0), "b": cosim.Var(0.0), "c": cosim.Var(0.0)},
        inputs={"u": cosim.Var(0.0)},
        ode=lambda v: {"a": v.u - v.a - 0.1 * v.a**3, "b": v.a - v.b, "c": v.b - v.c},
    )

    def solve(kind: Any) -> float:
        controller = cosim.MPC(
            tanks,
            lambda v: (v.c - 1) ** 2 + 0.1 * v.u**2,
            constraints=lambda v: [kind(sign * level <= 5) for level in (v.a, v.b, v.c) for sign in (1, -1)],
            period=1,
            horizon=30,
            solver="sqp",
        )
        return wall(cosim.simulate(tanks, controller, until=100, noise=0.05, progress=False), "nlp")

    pairs = [(solve(partial(cosim.Soft, weight=10)), solve(lambda limit: limit)) for _ in range(3)]
    soft, hard = np.median(pairs, axis=0)
    yield within("a solve with six idle soft limits, against hard ones", soft, hard, 3)


def long_horizon() -> Rows:
    """Measure how time and memory grow with a tenfold horizon. Each row reports the worst scheme."""

    def growth(solver: str, scheme: str, bounds: str) -> tuple[Any, Any]:
        """Return the seconds and the peak bytes at the horizons 96 and 960. A first, tiny run pays for imports."""
        repeats = 1 if solver == "gekko" else 3
        command = [sys.executable, horizon.__file__, solver, scheme, bounds, "4", *["96"] * repeats, *["960"] * repeats]
        lines = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout.splitlines()
        runs = np.loadtxt(lines)[1:].reshape(2, repeats, 2)
        return np.median(runs[:, :, 0], axis=1), runs[:, 0, 1]

    for solver, name in (("sqp", "`sqp`"), ("ipopt", "`ipopt`"), ("gekko", "our share on `gekko`")):
        peaks = []
        for bounds in ("hard", "soft"):
            found = {scheme: growth(solver, scheme, bounds) for scheme in horizon.SCHEMES}
            peaks += [peak for _, peak in found.values()]
            short, long = max((seconds for seconds, _ in found.values()), key=lambda pair: pair[1] / pair[0])
            yield within(f"ten times the horizon, {name}, {bounds} bounds", long, short, 15)
        short, long = max(peaks, key=lambda pair: pair[1] / pair[0]) / 1e6
        sizes = f"{long:.0f} MB", f"{short:.0f} MB", f"{long / short:.3g}×"
        yield f"ten times the horizon, {name}, peak memory", *sizes, "at most 15×", verdict(long <= 15 * short)


def parallel() -> Rows:
    """Time a sweep on two workers against one."""

    def sweep(workers: int) -> tuple[float, Any]:
        with tempfile.TemporaryDirectory() as folder:
            study: dict[str, Any] = {"settings": {"noise": 0.001}, "seeds": 48, "solver": "sqp", "progress": False}
            return timed(lambda: cosim.sweep("williams-otto", out=folder, workers=workers, **study))

    (alone, first) = sweep(1)
    (together, second) = sweep(2)
    agree("sweep", first.accumulated_cost.values, second.accumulated_cost.values, 0)
    yield faster("a sweep on two workers", together, "one worker", alone, 1.7)


def sets() -> Rows:
    """Time the computation of invariant sets with two and with three states."""

    def jacketed(v: Any) -> dict[str, Any]:
        assert zone_cstr.plant.step is not None
        return zone_cstr.plant.step(v) | {"T_c": v.T_c + 0.5 * (v.T_in - v.T_c)}

    three = replace(
        zone_cstr.plant,
        states={**zone_cstr.plant.states, **zone_cstr.plant.inputs},
        inputs={"T_in": cosim.Var(300.0, min=280, max=320)},
        step=jacketed,
    )
    for model, more, cells, limit in ((zone_cstr.plant, {}, 200, 5), (three, {"c_A": (0.3, 0.7)}, 80, 60)):
        seconds, found = timed(partial(cosim.invariant_set, model, zone_cstr.TARGET_ZONE | more, cells=cells))
        what = f"an invariant set on {' × '.join([str(cells)] * len(model.states))} cells"
        yield (
            what,
            duration(seconds),
            f"with a polytope of {len(found.polytope.offsets)} facets",
            "",
            f"within {limit} s",
            verdict(seconds < limit),
        )


def fitting() -> Rows:
    """Measure how the time of a fit grows with the number of rows."""
    for what, long, short in fit_rows.growth():
        yield within(what, long, short, 15)


def memory() -> Rows:
    """Measure the peak memory of the column's full run, in a new process."""
    script = (
        "import resource, sys; from cosim.models import reactor_column as c; c.scenario().run(solver='sqp');"
        "print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == 'darwin' else 1024))"
    )
    peak = float(subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout) / 1e6
    yield "column run, peak memory", f"{peak:.0f} MB", "", "", "under 1 GB", verdict(peak < 1000)


# Memory comes first: the peak that a child process reports includes its parent's size, which is still small.
BENCHMARKS = [
    memory,
    feedback,
    column_step,
    reactor_step,
    tree_step,
    heat_pump,
    gekko_step,
    overhead,
    scaling,
    control_systems,
    idle_slacks,
    long_horizon,
    parallel,
    sets,
    fitting,
    stiff_fits,
    whole_study,
]


def main(names: list[str]) -> None:
    warnings.filterwarnings("ignore", r"\s*casadi", FutureWarning)  # raised inside do-mpc
    known = {benchmark.__name__: benchmark for benchmark in BENCHMARKS}
    if set(names) - set(known):
        raise SystemExit(f"Choose from: {', '.join(known)}")
    reactor(cosim.Euler()).run(solver="sqp")  # The first run pays for imports.
    print("| what | cosim | against | ratio | target | met |\n|---|---|---|---|---|---|")
    for name in names or known:
        if name in ("column_step", "reactor_step", "tree_step") and importlib.util.find_spec("do_mpc") is None:
            print(f'{name} is skipped. It needs do-mpc: pip install -e ".[benchmarks]"', file=sys.stderr)
            continue
        with threadpool_limits(1):
            for row in known[name]():
                print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
