"""A scenario tree (Lucia, Finkler and Engell 2013) as a stage-wise problem with a stage for each edge.

The edges stand in a row, depth first. For each level that branches, a register among the states remembers the state
and the input at the latest node there, and the node's other edges start from it. Sharing the input is the paper's
non-anticipativity. The stage stays nearly as small as one scenario's, so the cost is linear in the scenarios.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import casadi as ca
import numpy as np

from ..base.arrays import Array, compile_dense
from .stage import AsWritten, Data, Iterate, StageProblem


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


class ScenarioTree:
    """The mean cost of a ``single`` scenario's problem, with the constraints of all.

    Each row of ``values`` is a realisation of the uncertain parameters, and each row of ``columns`` their places among
    the stage's parameters. ``names`` says which is which.
    """

    def __init__(self, single: StageProblem, names: list[str], columns: Array, values: Array, levels: int) -> None:
        self.single, self.names, self.values, self._columns, self._levels = single, names, values, columns, levels
        self._u = single.variables["u"]
        self._idle = _inside(single)
        self._repeated = _set_by_the_node(single, columns)
        self.branches = lru_cache(maxsize=16)(lambda stages: Branches(len(values), levels, stages))
        self._spread = [_Latest(spread) for spread in (self._parameters, self._lower, self._upper)]
        extra = levels * (single.nx + len(self._idle))
        self._empty = np.zeros(extra)
        function, as_written = self._functions()
        self.problem = replace(
            single,
            function=function,
            as_written=as_written,
            nx=single.nx + extra,
            scale=np.append(single.scale, np.ones(extra)),
            guess=np.append(single.guess, self._empty),
            cost_scale=single.cost_scale / len(values) ** levels,
            parameters=single.parameters | {"sibling": slice(-1, None)},
            rows=single.rows | {"on inputs": single.rows_on_inputs()},
            defect_scale=np.append(single.defect_scale, np.ones(extra)),
            defect_labels=single.defect_labels + ["the start of a scenario"] * extra,
            locate=self._locate,
        )

    def stages(self, edges: int) -> int:
        """The length of the horizon of a tree with so many edges."""
        ways, stages = len(self.values), 0
        while edges > 0 and stages < self._levels:
            stages += 1
            edges -= ways**stages
        return stages + edges // ways**self._levels

    def data(self, single: Data) -> Data:
        x0, *tables = single
        return Data(np.concatenate((x0, self._empty)), *(spread(rows) for spread, rows in zip(self._spread, tables)))

    def first_scenario(self, data: Data) -> Data:
        """The inverse of `data`."""
        n, width = self.stages(len(data.p)), self.single.function.numel_in(1)
        return Data(data.x0[: self.single.nx], data.p[:n, :width], data.lower[:n], data.upper[:n])

    def spread(self, single: Iterate, x0: Array) -> Iterate:
        """A guess in which every scenario follows one plan. ``x0`` is scaled."""
        branches = self.branches(len(single.w))
        w, lam, mu = single.take(branches.depth)
        none = np.zeros((len(w), len(self._empty)))
        return self._joined(branches, Iterate(np.hstack((w, none)), np.hstack((lam, none)), mu), x0)

    def shifted(self, iterate: Iterate, data: Data, by: int) -> Iterate:
        """A guess for ``data`` in which each scenario is ``by`` stages further on."""
        old, new = (self.branches(self.stages(len(rows))) for rows in (iterate.w, data.p))
        source = old.paths[new.scenario, np.minimum(new.depth + by, old.paths.shape[1] - 1)]
        w, lam, mu = iterate.take(source)
        w[:, self._u] = self.inputs(iterate)[source]
        share = (new.weight / old.weight[source])[:, None]
        mu = np.where(np.isfinite(np.where(mu > 0, data.upper, data.lower)), share * mu, 0.0)
        return self._joined(new, Iterate(w, share * lam, mu), data.x0)

    def inputs(self, iterate: Iterate) -> Array:
        """The scaled input that acts along each edge."""
        branches = self.branches(self.stages(len(iterate.w)))
        source = np.where(branches.sibling, (branches.eldest * branches.resumes).sum(axis=1), np.arange(len(branches)))
        return iterate.w[source, self._u]

    def _joined(self, branches: Branches, iterate: Iterate, x0: Array) -> Iterate:
        """Fills in the registers and the inputs that are not used."""
        w, nx, width = iterate.w, self.single.nx, self.single.width
        w[branches.sibling, self._u] = self._idle
        nodes = np.hstack((np.vstack((x0[:nx], w[:-1, width - nx : width])), w[:, self._u]))
        w[:, width:] = np.where(branches.eldest[:, :, None] >= 0, nodes[branches.eldest], 0.0).reshape(len(w), -1)
        return iterate

    def _parameters(self, single: Array) -> Array:
        branches = self.branches(len(single))
        shape = (branches.weight[:, None], branches.opens, branches.resumes, branches.sibling[:, None])
        p = np.hstack((single[branches.depth], *shape))
        p[:, self._columns] = self.values[branches.way, None]
        return p

    def _lower(self, single: Array) -> Array:
        branches = self.branches(len(single))
        return np.where(branches.sibling[:, None] & self._repeated, -np.inf, single[branches.depth])

    def _upper(self, single: Array) -> Array:
        return -self._lower(-single)

    def _functions(self) -> tuple[ca.Function, AsWritten | None]:
        single, levels, nu = self.single, self._levels, len(self._idle)
        x, w, p = (ca.SX.sym("s", n) for n in (single.nx, single.width, single.function.numel_in(1)))
        before, after = (ca.SX.sym("register", single.nx + nu, levels) for _ in range(2))
        weight, opens, resumes, sibling = (ca.SX.sym("p", n) for n in (1, levels, levels, 1))
        own = ca.vertcat(x, w[self._u])
        node, used = (1 - ca.sum1(resumes)) * own + before @ resumes, ca.SX(w)
        used[self._u] = node[single.nx :]
        edge = ca.vertcat(node[: single.nx], used)
        cost, defect, rows = single.function(edge, p)
        # The first rows must remain the variables themselves.
        for row, variable in enumerate(single.bounded.tolist()):
            rows[row] = w[variable]
        kept = before @ ca.diag(1 - opens) + own @ opens.T
        # A sibling's own input acts on nothing. The last term determines it, and is zero at the solution.
        results = [
            weight * cost + sibling * ca.sumsqr(w[self._u] - self._idle),
            ca.vertcat(defect, ca.vec(after - kept)),
        ]
        arguments = [ca.vertcat(x, ca.vec(before), w, ca.vec(after)), ca.vertcat(p, weight, opens, resumes, sibling)]
        if (written := single.as_written) is not None:
            written = written._replace(function=compile_dense("written", arguments, [written.function(edge, p)]))
        return compile_dense("stage", arguments, [*results, rows]), written

    def _locate(self, edge: int, edges: int) -> str:
        branches = self.branches(stages := self.stages(edges))
        values = ", ".join(f"{name} = {value:g}" for name, value in zip(self.names, self.values[branches.way[edge]]))
        return f" in stage {branches.depth[edge] + 1} of {stages}, with {values}"


class _Latest:
    """Gives the very same result for the very same array, by which an update sees that nothing has changed."""

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self._function, self._known = function, (np.zeros(0), np.zeros(0))

    def __call__(self, argument: Array) -> Array:
        if (known := self._known)[0] is not argument:
            known = self._known = (argument, self._function(argument))
        return known[1]


def _inside(single: StageProblem) -> Array:
    """A scaled input that is allowed, and off its bounds where it can be."""
    rows, place = single.rows["u"], single.variables["u"]
    low, high = single.lower[rows] / single.row_scale[rows], single.upper[rows] / single.row_scale[rows]
    margin = np.minimum((high - low) / 2, 1.0)
    u = np.clip(single.guess[place] / single.scale[place], low + margin, high - margin)
    return np.where(np.isin(np.arange(single.width)[place], single.integers), np.rint(u), u)


def _set_by_the_node(single: StageProblem, uncertain: Array) -> Array:
    """The constraints that are the same along every edge from a node, such as rate limits."""
    shared = np.r_[: single.nx, single.nx + np.arange(single.width)[single.variables["u"]]]
    repeated = np.arange(len(single.lower)) >= len(single.bounded)
    for argument, differs in enumerate((lambda at: ~np.isin(at, shared), lambda at: np.isin(at, uncertain))):
        rows, places = (np.array(side, int) for side in single.function.jac_sparsity(2, argument).get_triplet())
        repeated[rows[differs(places)]] = False
    return repeated
