"""How the time of a fit grows with the rows: a reactor with two states, three parameters and one noisy output.

    python experiments/benchmarks/fit_rows.py [SOLVER...]

Times are processor seconds. At both sizes, the default solver GEKKO leaves the problem to IPOPT in process.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.integrate import odeint

import cosim
from cosim import Var

TRUTH = {"k1": 1.0, "k2": 0.3, "feed": 2.0}
MODEL = cosim.Model(
    states={"a": Var(0.5), "b": Var(0.5)},
    inputs={"q": Var(1.0)},
    parameters={"k1": 0.5, "k2": 0.5, "feed": 1.5},
    ode=lambda v: {"a": v.q * (v.feed - v.a) - v.k1 * v.a**2, "b": v.k1 * v.a**2 - (v.k2 + v.q) * v.b},
    outputs=["b"],
)


def recorded(rows: int) -> pd.DataFrame:
    """Return noisy data from the true reactor, with a new random flow every 20 rows."""

    def rates(x: np.ndarray, _: float, q: float) -> list[float]:
        reacted = TRUTH["k1"] * x[0] ** 2
        return [q * (TRUTH["feed"] - x[0]) - reacted, reacted - (TRUTH["k2"] + q) * x[1]]

    random = np.random.default_rng(0)
    path = [np.array([1.0, 0.6])]
    flows = random.uniform(0.2, 3.0, rows // 20)
    for q in flows:
        path += list(odeint(rates, path[-1], 0.1 * np.arange(21), (q,), rtol=1e-9, atol=1e-11)[1:])
    b = np.array(path)[:-1, 1] + 0.01 * random.normal(size=rows)
    return pd.DataFrame({"time": 0.1 * np.arange(rows), "q": np.repeat(flows, 20), "b": b})


def seconds(rows: int, solver: str) -> float:
    """Return the processor time of one fit, with that of child processes. Exit if it misses the true parameters."""
    data = recorded(rows)
    began = sum(os.times()[:4])
    found = cosim.fit(MODEL, data, list(TRUTH), solver=solver)
    taken = sum(os.times()[:4]) - began
    if any(abs(found.parameters[name] - value) > 4 * found.standard_errors[name] for name, value in TRUTH.items()):
        raise SystemExit(f"The fit of {rows} rows misses the truth:\n{found}")
    return taken


def growth(solvers: tuple[str, ...] = ("gekko", "sqp")) -> Iterator[tuple[str, float, float]]:
    """Yield for each solver a description, and the seconds for 10,000 rows and for 1,000."""
    for solver in solvers:
        seconds(100, solver)  # The first fit pays for imports.
        name = "IPOPT in process, for GEKKO" if solver == "gekko" else solver
        yield f"a fit of ten times the rows, {name}", seconds(10_000, solver), seconds(1_000, solver)


if __name__ == "__main__":
    for what, long, short in growth(tuple(sys.argv[1:])) if sys.argv[1:] else growth():
        print(f"{what}: {long:.3g} s against {short:.3g} s, {long / short:.3g}×", flush=True)
