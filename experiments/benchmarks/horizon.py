"""A battery that trades on quarter-hour prices, with most of its bounds active.

    python experiments/benchmarks/horizon.py SOLVER SCHEME hard|soft HORIZON...

For each horizon it prints a run's processor seconds, with set-up, and the process's peak memory in bytes so far.
GEKKO's executable is another process, so on GEKKO these are cosim's share.
"""

from __future__ import annotations

import resource
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

import cosim
from cosim import Signal, Var

SCHEMES: dict[str, Any] = {
    "plain": cosim.Plain,
    "compensated": cosim.Compensated,
    "advanced-step": cosim.AdvancedStep,
    "rti": cosim.RealTimeIteration,
}


def run(solver: str, scheme: str, bounds: str, horizon: int) -> None:
    """Simulate a few samples. ``bounds`` says whether the limits on the stored energy are "hard" or "soft"."""
    hours = np.arange(1000) / 4
    soft = bounds == "soft"
    noise = np.random.default_rng(0).normal(0, 8, hours.size)
    price = 80 + 50 * np.sin(2 * np.pi * hours / 24) + 20 * np.sin(2 * np.pi * hours / 12 + 1) + noise
    battery = cosim.Model(
        states={"E": Var(5.0) if soft else Var(5.0, min=1, max=10)},
        inputs={"charge": Var(0.0, min=0, max=3), "discharge": Var(0.0, min=0, max=3)},
        ode=lambda v: {"E": 0.95 * v.charge - v.discharge / 0.95},
        time_units="h",
    )
    controller = cosim.MPC(
        battery,
        lambda v: v.price * (v.charge - v.discharge),
        constraints=(lambda v: [cosim.Soft(v.E >= 1, 1e3), cosim.Soft(v.E <= 10, 1e3)]) if soft else None,
        parameters={"price": Signal(hours, price, known="ahead")},
        period=0.25,
        horizon=horizon,
        solver=solver,
        scheme=SCHEMES[scheme](),
    )
    result = cosim.simulate(battery, controller, until=1.25, progress=False)
    if (result.job_status == "failed").any():
        raise SystemExit(f"a job failed: {result.job_message.values[result.job_status == 'failed'][0]}")


def peak_bytes() -> int:
    """Return this process's peak resident memory so far."""
    # On Linux, the peak that getrusage reports includes the parent's size at the time of the fork.
    if sys.platform == "linux":
        return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main(solver: str, scheme: str, bounds: str, *horizons: str) -> None:
    for horizon in horizons:
        began = time.process_time()
        run(solver, scheme, bounds, int(horizon))
        print(time.process_time() - began, peak_bytes(), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
