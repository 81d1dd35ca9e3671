"""The order in which the jobs of one instant start, computed from what they read and write.

A controller's work within an instant consists of one or more steps. A step that writes a value with no latency goes
before the steps that read it. Where that leaves a choice, the step with the smallest ``rank`` goes first. If those
rules form a loop, the weaker of them give way, and a loop of strict ones is refused.
"""

from __future__ import annotations

import graphlib
import heapq
from collections.abc import Collection, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ...base.errors import InputError


class Precedence(Enum):
    """How firmly a step follows the writers of what it reads."""

    STRICT = auto()  # A control law: a loop through it would be an algebraic loop.
    PREFERRED = auto()  # A user's task: within a loop, it reads the values of the instant before.
    WEAK = auto()  # An estimator: it also gives way to the tasks that read its estimates.


class ControllerStep(NamedTuple):
    """Some ``processes`` of one controller, which start one after the other. ``title`` names it in a message.

    ``writes`` are the names that it may write within the instant. ``offers`` are the names of estimates: their
    readers run between this step and the next one in the list, which is the same controller's.
    """

    title: str
    processes: Sequence[str]
    reads: Collection[str] = ()
    precedence: Precedence = Precedence.STRICT
    writes: Collection[str] = ()
    offers: Collection[str] | None = None
    rank: Any = ()


def order_within_instant(steps: Sequence[ControllerStep]) -> list[str]:
    """The processes of all steps, in the order in which they start."""
    writers = {name: i for i, step in enumerate(steps) for name in step.writes}
    estimators = {name: i for i, step in enumerate(steps) for name in step.offers or ()}
    # An edge (a, b) says that step a goes before step b.
    edges = {(i, i + 1) for i, step in enumerate(steps) if step.offers is not None}
    for reader, step in enumerate(steps):
        for estimator in {estimators[name] for name in step.reads if name in estimators}:
            edges |= {(estimator, reader), (reader, estimator + 1)}
    for precedence in Precedence:
        wanted = {
            (writers[name], reader)
            for reader, step in enumerate(steps)
            if step.precedence is precedence
            for name in step.reads
            if name in writers
        }
        edges |= wanted if precedence is Precedence.STRICT else _outside_loops(wanted, edges, len(steps))

    sorter = graphlib.TopologicalSorter[int](dict.fromkeys(range(len(steps)), ()))
    for before, after in edges:
        sorter.add(after, before)
    try:
        sorter.prepare()
    except graphlib.CycleError as error:
        loop = " → ".join(steps[i].title for i in error.args[1])
        raise InputError(f"These controllers form a loop of zero latency: {loop}. Give one a latency.") from None
    order: list[str] = []
    ready: list[tuple[Any, int]] = []
    while sorter.is_active():
        for i in sorter.get_ready():
            heapq.heappush(ready, (steps[i].rank, i))
        _, first = heapq.heappop(ready)
        order += steps[first].processes
        sorter.done(first)
    return order


def _outside_loops(new: set[tuple[int, int]], edges: set[tuple[int, int]], count: int) -> set[tuple[int, int]]:
    """Those of the ``new`` edges that would be part of no loop. A loop lies within a strongly connected component."""
    if not new:
        return new
    sources, targets = np.array([*new, *edges]).T
    graph = coo_array((np.ones(len(sources)), (sources, targets)), shape=(count, count))
    _, component = connected_components(graph, connection="strong")
    return {(before, after) for before, after in new if component[before] != component[after]}
