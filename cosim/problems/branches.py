"""The shape of a scenario tree, with its edges in a row."""

from __future__ import annotations

import numpy as np


class Branches:
    """A tree of ``stages`` levels whose first ``levels`` each split in ``ways``. Its edges are in depth-first order.

    So the first scenario's edges come first, and an edge continues the one before it unless it is a ``sibling``:
    a second or later way out of a node. Every array but ``paths`` has a row for each edge.

    ``paths`` holds each scenario's edges, and ``scenario`` is the first that an edge is part of. ``way`` is the
    realisation of the uncertainty along an edge, and ``weight`` the number of scenarios that share it.
    ``eldest`` is, for each of the ``levels``, the latest edge there that is no sibling, or −1.
    """

    def __init__(self, ways: int, levels: int, stages: int) -> None:
        scenario, depth = np.ogrid[: ways**levels, :stages]
        sharing = ways ** np.maximum(levels - 1 - depth, 0)
        new = scenario % sharing == 0
        self.scenario, self.depth = np.nonzero(new)
        self.paths = (new.cumsum().reshape(new.shape) - 1)[scenario - scenario % sharing, depth]
        self.weight = sharing[0, self.depth]
        self.way = self.scenario // self.weight % ways
        self.sibling = (self.depth < levels) & (self.way > 0)
        at_level = self.depth[:, None] == np.arange(levels)
        self.resumes, self.opens = at_level & self.sibling[:, None], at_level & ~self.sibling[:, None]
        self.eldest = np.maximum.accumulate(np.where(self.opens, np.arange(len(self))[:, None], -1))

    def __len__(self) -> int:
        return len(self.depth)


def count_edges(ways: int, levels: int, stages: int) -> int:
    """For a tree with no more ``levels`` than ``stages``."""
    return sum(ways ** (depth + 1) for depth in range(levels)) + (int(stages) - levels) * ways**levels
