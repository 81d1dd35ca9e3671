"""Formats the rows of the benchmarks' table, and times cosim against a peer on the same closed loop."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from problems import Loop, closed_loop, noise_of

import cosim

Rows = Iterator[tuple[str, ...]]


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


def faster(what: str, ours: float, other: str, theirs: float, target: float) -> tuple[str, ...]:
    """Return a row whose target is to be at least ``target`` times as fast as the peer ``other``."""
    wanted = "no slower" if target == 1 else f"{target:g}× faster"
    met = theirs / ours >= target
    return what, duration(ours), f"{other}: {duration(theirs)}", f"{theirs / ours:.3g}× faster", wanted, verdict(met)


def within(what: str, larger: float, usual: float, target: float) -> tuple[str, ...]:
    """Return a row whose target is that a larger problem takes at most ``target`` times as long as the usual one."""
    ratio = larger / usual
    return what, duration(larger), duration(usual), f"{ratio:.3g}×", f"at most {target:g}×", verdict(ratio <= target)


def verdict(met: bool) -> str:
    return "yes" if met else "**no**"


def agree(what: str, ours: Any, theirs: Any, tolerance: float = 1e-5) -> None:
    """Exit unless two results agree to a relative tolerance, since a timing of different answers means nothing."""
    difference = np.abs(ours / theirs - 1).max()
    print(f"{what}: the inputs differ by at most {difference:.1e}, relatively", file=sys.stderr)
    if not difference <= tolerance:
        raise SystemExit(f"{what}: the answers disagree")


def race(
    what: str, scenario: cosim.Scenario, solver: str, peer: Callable[[Any], Loop], steps: int, repeats: int
) -> Any:
    """Time cosim and a peer in turn on the same noise, and return the median seconds per step of each."""
    seconds = []
    for _ in range(repeats):
        ours, run = closed_loop(scenario, solver, steps)
        theirs = peer(noise_of(run))
        seconds.append((ours.seconds, theirs.seconds))
    agree(what, ours.inputs, theirs.inputs)
    return np.median(seconds, axis=0)
