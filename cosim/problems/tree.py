"""The scenario tree of multi-stage MPC (Lucia, Finkler and Engell 2013), as a stage-wise problem.

The solvers handle only a chain of stages, so each edge of the tree becomes one stage, in depth-first order. Most edges
then start where the stage before them ends. The exception is a *sibling*: the second or a later edge out of a node.

To serve the siblings, the state is extended by one *register* for each level of the tree that branches. The first edge
out of a node stores the node's state and its own input in that level's register. Each sibling takes both from there,
and ignores its own state and input. Sharing the input is the paper's non-anticipativity constraint. The stage stays
nearly as small as that of a single scenario, so the work grows linearly with the number of scenarios.

The terms are those of `StageProblem`. A stage's variables w end with its next state, to which the tree appends the
registers. Its *defects* are the discretised model equations, with the multipliers ``lam``. Its *rows* are all other
constraints, with the multipliers ``mu``, which are positive at an upper bound and negative at a lower one.

`Branches` holds the shape of the tree. `ScenarioTree` builds the problem, and converts data and guesses to it.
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
    """The shape of a tree, with its edges numbered in depth-first order. The first scenario's edges come first.

    Parameters
    ----------
    ways : int
        The number of realisations of the uncertainty, which is the number of edges out of a node that branches.
    levels : int
        The number of levels that branch: the robust horizon.
    stages : int
        The depth of the tree: the prediction horizon.

    Attributes
    ----------
    paths : array, shape (scenarios, stages)
        The edges of each scenario.
    scenario, depth, way, weight : array, shape (edges,)
        For each edge: the first scenario that contains it, its time step, the index of its realisation, and the
        number of scenarios that share it.
    sibling : array of bool, shape (edges,)
        Whether an edge is the second or a later one out of its node.
    writes_register, reads_register : array of bool, shape (edges, levels)
        Whether an edge writes, or reads, the register of each level.
    last_writer : array, shape (edges, levels)
        The latest edge, up to and including this one, that wrote each register, or −1 if none has.
    """

    def __init__(self, ways: int, levels: int, stages: int) -> None:
        scenario, depth = np.ogrid[: ways**levels, :stages]
        # At each depth, this many consecutive scenarios share an edge, which is numbered with the first of them.
        sharing = ways ** np.maximum(levels - 1 - depth, 0)
        is_new_edge = scenario % sharing == 0
        edge_numbers = is_new_edge.cumsum().reshape(is_new_edge.shape) - 1
        self.paths = edge_numbers[scenario - scenario % sharing, depth]
        self.scenario, self.depth = np.nonzero(is_new_edge)
        self.weight = sharing[0, self.depth]
        self.way = self.scenario // self.weight % ways
        self.sibling = (self.depth < levels) & (self.way > 0)
        at_level = self.depth[:, None] == np.arange(levels)
        self.reads_register = at_level & self.sibling[:, None]
        self.writes_register = at_level & ~self.sibling[:, None]
        self.last_writer = np.maximum.accumulate(np.where(self.writes_register, np.arange(len(self))[:, None], -1))

    def __len__(self) -> int:
        return len(self.depth)


def count_edges(ways: int, levels: int, stages: int) -> int:
    """Return ``len(Branches(ways, levels, stages))`` without building the tree. It needs ``levels`` ≤ ``stages``."""
    return sum(ways ** (depth + 1) for depth in range(levels)) + (int(stages) - levels) * ways**levels


class ScenarioTree:
    """The problem of minimising the mean cost of all scenarios, subject to the constraints of each.

    Parameters
    ----------
    single : StageProblem
        The problem of a single scenario.
    names : list of str
        The names of the uncertain parameters.
    columns : array of int, shape (copies, uncertain parameters)
        Their indices in the parameter vector of ``single``, which may hold several copies of each.
    values : array, shape (realisations, uncertain parameters)
        The realisations of the uncertain parameters.
    levels : int
        The number of levels that branch.

    Attributes
    ----------
    problem : StageProblem
        The problem of the tree, which has one stage for each edge.
    branches : callable
        Returns the `Branches` for a given prediction horizon.
    """

    def __init__(self, single: StageProblem, names: list[str], columns: Array, values: Array, levels: int) -> None:
        self.single = single
        self.names = names
        self.values = values
        self._columns = columns
        self._levels = levels
        self._u = single.variables["u"]
        # A sibling's own input variables act on nothing, and are kept at this value.
        self._unused_input = _interior_input(single)
        self._shared_rows = _rows_shared_by_siblings(single, columns)
        self.branches = lru_cache(maxsize=16)(lambda stages: Branches(len(values), levels, stages))
        self._parameters_by_edge = _LastCallCache(self._expand_parameters)
        self._lower_by_edge = _LastCallCache(lambda lower: self._expand_bounds(lower, -np.inf))
        self._upper_by_edge = _LastCallCache(lambda upper: self._expand_bounds(upper, np.inf))
        register_states = levels * (single.nx + len(self._unused_input))
        self._empty_registers = np.zeros(register_states)
        function, as_written = self._edge_functions()
        self.problem = replace(
            single,
            function=function,
            as_written=as_written,
            nx=single.nx + register_states,
            scale=np.append(single.scale, np.ones(register_states)),
            guess=np.append(single.guess, self._empty_registers),
            # The solver minimises the sum of the scenarios' scaled costs. That sum times this scale is their mean cost.
            cost_scale=single.cost_scale / len(values) ** levels,
            # The last parameter weights the cost of the unused inputs. `StageProblem.tie_weights` finds it by name.
            parameters=single.parameters | {"sibling": slice(-1, None)},
            # The registers hide which rows depend on the inputs alone, so the single scenario's answer is passed on.
            rows=single.rows | {"on inputs": single.rows_on_inputs()},
            defect_scale=np.append(single.defect_scale, np.ones(register_states)),
            defect_labels=single.defect_labels + ["the start of a scenario"] * register_states,
            locate=self._locate,
        )

    def stages(self, edges: int) -> int:
        """Return the prediction horizon of the tree that has this number of edges."""
        ways = len(self.values)
        stages = 0
        while edges > 0 and stages < self._levels:
            stages += 1
            edges -= ways**stages
        return stages + edges // ways**self._levels

    def data(self, single: Data) -> Data:
        """Convert an instance of the single scenario's problem to an instance of the tree's."""
        return Data(
            np.concatenate((single.x0, self._empty_registers)),
            self._parameters_by_edge(single.p),
            self._lower_by_edge(single.lower),
            self._upper_by_edge(single.upper),
        )

    def first_scenario(self, data: Data) -> Data:
        """Return the first scenario of an instance of the tree's problem, from which `data` can build it again."""
        stages = self.stages(len(data.p))
        p = data.p[:stages, : self.single.function.numel_in(1)]
        return Data(data.x0[: self.single.nx], p, data.lower[:stages], data.upper[:stages])

    def spread(self, single: Iterate, x0: Array) -> Iterate:
        """Return a guess in which every scenario follows ``single``, from the scaled initial state ``x0``."""
        branches = self.branches(len(single.w))
        w, lam, mu = single.take(branches.depth)
        registers = np.zeros((len(w), len(self._empty_registers)))
        return self._fill_registers(branches, Iterate(np.hstack((w, registers)), np.hstack((lam, registers)), mu), x0)

    def shifted(self, iterate: Iterate, data: Data, by: int) -> Iterate:
        """Return a warm start for ``data``: each scenario shifted ``by`` time steps, with its last step repeated."""
        old = self.branches(self.stages(len(iterate.w)))
        new = self.branches(self.stages(len(data.p)))
        source = old.paths[new.scenario, np.minimum(new.depth + by, old.paths.shape[1] - 1)]
        w, lam, mu = iterate.take(source)
        w[:, self._u] = self.inputs(iterate)[source]
        # An edge's multipliers are proportional to the weight of its cost.
        weight_ratio = (new.weight / old.weight[source])[:, None]
        # A multiplier is dropped if its bound, the upper one for a positive sign, is absent at the new edge.
        has_bound = np.isfinite(np.where(mu > 0, data.upper, data.lower))
        mu = np.where(has_bound, weight_ratio * mu, 0.0)
        return self._fill_registers(new, Iterate(w, weight_ratio * lam, mu), data.x0)

    def inputs(self, iterate: Iterate) -> Array:
        """Return the scaled input that acts along each edge. A sibling's is that of the first edge out of its node."""
        branches = self.branches(self.stages(len(iterate.w)))
        first_edge = (branches.last_writer * branches.reads_register).sum(axis=1)
        source = np.where(branches.sibling, first_edge, np.arange(len(branches)))
        return iterate.w[source, self._u]

    def _fill_registers(self, branches: Branches, iterate: Iterate, x0: Array) -> Iterate:
        """Set the registers and the siblings' unused inputs of a guess, in place, to agree with its other variables."""
        w = iterate.w
        nx = self.single.nx
        width = self.single.width
        w[branches.sibling, self._u] = self._unused_input
        # An edge that writes a register is no sibling, so it starts at the end state of the stage before it.
        start_states = np.vstack((x0[:nx], w[:-1, width - nx : width]))
        stored = np.hstack((start_states, w[:, self._u]))
        is_written = branches.last_writer[:, :, None] >= 0
        w[:, width:] = np.where(is_written, stored[branches.last_writer], 0.0).reshape(len(w), -1)
        return iterate

    def _expand_parameters(self, single: Array) -> Array:
        """Return each edge's parameters: those of its time step and realisation, and then its role in the tree."""
        branches = self.branches(len(single))
        role = (branches.weight[:, None], branches.writes_register, branches.reads_register, branches.sibling[:, None])
        p = np.hstack((single[branches.depth], *role))
        p[:, self._columns] = self.values[branches.way, None]
        return p

    def _expand_bounds(self, single: Array, no_bound: float) -> Array:
        """Return each edge's bounds on one side. A sibling drops the rows that would repeat its node's first edge."""
        branches = self.branches(len(single))
        return np.where(branches.sibling[:, None] & self._shared_rows, no_bound, single[branches.depth])

    def _edge_functions(self) -> tuple[ca.Function, AsWritten | None]:
        """Return the stage function of one edge, which gives its cost, defects and rows.

        The second result has the user's hard constraints in their original form, for checking a solution. It takes
        the same arguments.
        """
        single = self.single
        x = ca.SX.sym("x", single.nx)
        w = ca.SX.sym("w", single.width)
        p = ca.SX.sym("p", single.function.numel_in(1))
        # The registers at the start and at the end of the stage, with a column for each level.
        registers = ca.SX.sym("register", single.nx + len(self._unused_input), self._levels)
        next_registers = ca.SX.sym("register", *registers.shape)
        weight = ca.SX.sym("weight")
        writes = ca.SX.sym("writes", self._levels)
        reads = ca.SX.sym("reads", self._levels)
        sibling = ca.SX.sym("sibling")

        # The state and the input that act along the edge are its own, unless it reads a register.
        own = ca.vertcat(x, w[self._u])
        acting = (1 - ca.sum1(reads)) * own + registers @ reads
        acting_w = ca.SX(w)
        acting_w[self._u] = acting[single.nx :]
        edge = ca.vertcat(acting[: single.nx], acting_w)
        cost, defects, rows = single.function(edge, p)
        # The solvers treat the first rows as simple bounds, so they must remain the variables themselves.
        for row, variable in enumerate(single.bounded.tolist()):
            rows[row] = w[variable]
        stored = registers @ ca.diag(1 - writes) + own @ writes.T
        defects = ca.vertcat(defects, ca.vec(next_registers - stored))
        # The last term determines a sibling's unused input, and is zero at the solution.
        cost = weight * cost + sibling * ca.sumsqr(w[self._u] - self._unused_input)

        arguments = [
            ca.vertcat(x, ca.vec(registers), w, ca.vec(next_registers)),
            ca.vertcat(p, weight, writes, reads, sibling),
        ]
        written = single.as_written
        if written is not None:
            written = written._replace(function=compile_dense("written", arguments, [written.function(edge, p)]))
        return compile_dense("stage", arguments, [cost, defects, rows]), written

    def _locate(self, edge: int, edges: int) -> str:
        """Return the phrase by which a message names an edge: its time step and its realisation."""
        stages = self.stages(edges)
        branches = self.branches(stages)
        values = ", ".join(f"{name} = {value:g}" for name, value in zip(self.names, self.values[branches.way[edge]]))
        return f" in stage {branches.depth[edge] + 1} of {stages}, with {values}"


class _LastCallCache:
    """Wraps a function of an array, and returns the same result object while it is given the same array object.

    The sensitivity update compares arrays by identity to see that the parameters or the bounds have not changed.
    """

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self._function = function
        self._last_call = (np.zeros(0), np.zeros(0))

    def __call__(self, argument: Array) -> Array:
        last_argument, result = self._last_call
        if last_argument is not argument:
            result = self._function(argument)
            self._last_call = (argument, result)
        return result


def _interior_input(single: StageProblem) -> Array:
    """Return a scaled input near the default guess that is within its bounds, and off them where that is possible.

    An unused input is held there, so that its bounds do not become active constraints.
    """
    rows = single.rows["u"]
    inputs = single.indices("u")
    lower = single.lower[rows] / single.row_scale[rows]
    upper = single.upper[rows] / single.row_scale[rows]
    margin = np.minimum((upper - lower) / 2, 1.0)
    u = np.clip(single.guess[inputs] / single.scale[inputs], lower + margin, upper - margin)
    return np.where(np.isin(inputs, single.integers), np.rint(u), u)


def _rows_shared_by_siblings(single: StageProblem, uncertain: Array) -> Array:
    """Return a mask of the rows that are identical on every edge out of a node, such as rate limits.

    They depend only on the node's state and input, and on no ``uncertain`` parameter. Simple bounds are not among them.
    """
    state_and_input = np.append(np.arange(single.nx), single.nx + single.indices("u"))
    shared = np.arange(len(single.lower)) >= len(single.bounded)
    # The nonzeros of the rows' Jacobians show what they depend on: first among (x, w), then among the parameters.
    rows, variables = single.row_sparsity(argument=0)
    shared[rows[~np.isin(variables, state_and_input)]] = False
    rows, parameters = single.row_sparsity(argument=1)
    shared[rows[np.isin(parameters, uncertain)]] = False
    return shared
