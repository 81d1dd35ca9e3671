"""How the time and the file of a run grow with the number of its controllers and of its packets."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

from report import Rows, duration, verdict

import cosim

PERIODS = 30
REPEATS = 3
LARGEST_RATIO = 12


def lags(loops: range) -> cosim.Model:
    """Return a first-order lag for each loop."""
    return cosim.Model(
        states={f"x{i}": cosim.Var(0.0) for i in loops},
        inputs={f"u{i}": cosim.Var(0.0) for i in loops},
        ode=lambda v: {f"x{i}": v[f"u{i}"] - v[f"x{i}"] for i in loops},
    )


def controller(kind: str, i: int) -> Any:
    if kind == "PID":
        return cosim.PID(f"x{i}", f"u{i}", setpoint=1, gain=0.5, integral_time=2, period=1, name=f"loop{i}")
    cost = cosim.Tracking({f"x{i}": 1})
    return cosim.MPC(lags(range(i, i + 1)), cost, period=1, horizon=10, solver="sqp", name=f"loop{i}")


def loops(kind: str, count: int, shared: bool, linked: bool, periods: int = PERIODS) -> Any:
    """Build and run some loops. On a ``shared`` processor, each input changes at an instant of its own."""
    controllers = [controller(kind, i) for i in range(count)]
    processes = [item.name for item in controllers] if kind == "PID" else ["nlp"]
    link = cosim.Link(delay="uniform:0:0.3", loss=0.1)
    return cosim.simulate(
        lags(range(count)),
        controllers,
        until=periods,
        noise=0.01,
        latency=dict.fromkeys(processes, 0.01),
        processors=cosim.Processor() if shared else None,
        links={f"{name}{i}": link for name in "xu" for i in range(count)} if linked else None,
    )


def measure(simulate: Callable[[], Any]) -> tuple[float, float]:
    """Return the processor time of a run with its saving, and the megabytes of its file."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "run.nc"
        began = time.process_time()
        cosim.save(simulate(), path)
        return time.process_time() - began, path.stat().st_size / 1e6


def growth(what: str, small: Callable[[], Any], large: Callable[[], Any]) -> tuple[str, ...]:
    rounds = [(measure(small), measure(large)) for _ in range(REPEATS)]
    usual, larger = (median(seconds for seconds, _ in side) for side in zip(*rounds))
    (_, usual_size), (_, larger_size) = rounds[0]
    return (
        what,
        f"{duration(larger)}, {larger_size:.3g} MB",
        f"{duration(usual)}, {usual_size:.3g} MB",
        f"{larger / usual:.3g}×",
        f"at most {LARGEST_RATIO}×",
        verdict(larger <= LARGEST_RATIO * usual),
    )


def control_systems() -> Rows:
    """Measure 50 loops against 5, and ten times the packets in a longer run."""
    for kind in ("PID", "MPC"):
        for shared in (False, True):
            for linked in (False, True):
                what = f"ten times the {kind} loops, {'one processor' if shared else 'own processors'}"
                small, large = (partial(loops, kind, count, shared, linked) for count in (5, 50))
                yield growth(what + (", with links" if linked else ""), small, large)
        small, large = (partial(loops, kind, 2, True, True, periods) for periods in (5 * PERIODS, 50 * PERIODS))
        yield growth(f"ten times the packets of two {kind} loops", small, large)
