"""Nonlinear branch and bound (Gupta and Ravindran 1985), for problems that are not linear.

Each node is a relaxation: the problem with continuous variables in place of the integers, and narrower bounds on them.
The search branches on the earliest fractional input, so that the later ones can make up for its rounding, and dives
into the nearer branch. It backtracks depth first until it has a plan, and then to the node with the lowest bound.

The plan is the global optimum if the relaxations are convex. Otherwise their costs are no true bounds.
"""

from __future__ import annotations

import heapq
import itertools
from typing import NamedTuple

import numpy as np

from ..backend import Backend, Budget, Solution, SolverFailure
from ..kkt import Point
from ..safeguards.second_order import minimise

NAME = "branch and bound"
# A value this close to a whole number counts as an integer.
_INTEGER_TOLERANCE = 1e-6
# A node is explored only if it may lower the scaled cost by more than this share.
_GAP = 1e-8


class _Branch(NamedTuple):
    """Bounds on one row of one stage, on top of those of the ``parent``."""

    parent: _Branch | None
    stage: int
    row: int
    lower: float
    upper: float


class _OpenNode(NamedTuple):
    """A relaxation that is still to be solved. ``bound`` is its parent's cost, and so a lower bound on its own.

    Nodes sort by that bound, and then by the ``order`` in which they were made.
    """

    bound: float
    order: int
    branch: _Branch


def branch_and_bound(backend: Backend, guess: Point, budget: Budget) -> Solution:
    """Return the best plan with whole integers. Its remark says why, if part of the tree was left unexplored.

    ``backend`` solves the relaxations. If no plan is found, this raises `SolverFailure`. After a time-out, the
    failure's ``point`` is the last relaxation that was branched on, which the caller can round.
    """
    root = minimise(backend, guess, False, budget).point
    point: Point | None = root
    latest = root
    best: Point | None = None
    cutoff = np.inf
    branch: _Branch | None = None
    open_nodes: list[_OpenNode] = []
    order = itertools.count()
    remark = ""
    while True:
        start = root
        # A node is pruned if its relaxation failed, or cannot improve on the best plan so far.
        if point is not None and not point.cost < cutoff:
            point = None
        children = None if point is None else _children(backend, point, branch)
        if point is not None and children is not None:
            branch, farther = children
            node = _OpenNode(point.cost, next(order), farther)
            # The open nodes are a stack until there is a plan, and a heap from then on.
            if best is None:
                open_nodes.append(node)
            else:
                heapq.heappush(open_nodes, node)
            start = latest = point
        else:
            if point is not None:
                best = point
                cutoff = best.cost - _GAP * (1 + abs(best.cost))
                open_nodes = sorted(node for node in open_nodes if node.bound < cutoff)
            if not open_nodes:
                break
            branch = (open_nodes.pop() if best is None else heapq.heappop(open_nodes)).branch
        try:
            point = _relaxation(backend, root, start, branch, budget)
        except SolverFailure as failure:
            point = None
            if failure.timed_out:
                if best is None:
                    raise budget.overdue(NAME, latest) from None
                remark = budget.reason
                break
            if not failure.infeasible:
                remark = f"a relaxation was not solved ({failure})"
    if best is None:
        raise SolverFailure(remark or "infeasible problem detected", NAME)
    return Solution(best, NAME, remark)


def _children(backend: Backend, point: Point, parent: _Branch | None) -> tuple[_Branch, _Branch] | None:
    """The nearer and the farther branch on the earliest fractional variable; None if all are whole."""
    rows = backend.problem.integer_rows
    # A large integer that oversteps its bound within the solver's tolerance would be branched on for ever.
    values = np.clip(point.rows[:, rows], point.data.lower[:, rows], point.data.upper[:, rows])
    fractional = np.argwhere(np.abs(values - np.rint(values)) > _INTEGER_TOLERANCE)
    if not fractional.size:
        return None
    stage, i = fractional[0]
    value = values[stage, i]
    down = _Branch(parent, stage, rows[i], -np.inf, np.floor(value))
    up = _Branch(parent, stage, rows[i], np.ceil(value), np.inf)
    return (down, up) if value - np.floor(value) <= 0.5 else (up, down)


def _relaxation(backend: Backend, root: Point, start: Point, branch: _Branch | None, budget: Budget) -> Point:
    """Solve the root's problem with the bounds of ``branch`` and all its ancestors, warm-started from ``start``."""
    budget.require_time(NAME)
    lower = root.data.lower.copy()
    upper = root.data.upper.copy()
    while branch is not None:
        place = branch.stage, branch.row
        lower[place] = max(lower[place], branch.lower)
        upper[place] = min(upper[place], branch.upper)
        branch = branch.parent
    guess = backend.derivatives.point(start.iterate, root.data._replace(lower=lower, upper=upper))
    return minimise(backend, guess, True, budget).point
