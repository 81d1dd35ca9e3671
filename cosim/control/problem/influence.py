"""The relative degree of each constraint: how many stages a move takes to affect it.

Behind a dead time, the first stages' outputs are already decided by past inputs. A constraint on them could only make
the problem infeasible, so it is not imposed there. The analysis is structural: it finds shortest paths in the graph of
which variable appears in which equation.
"""

from __future__ import annotations

import casadi as ca
import numpy as np
from scipy.sparse import csgraph, csr_array

from ...base.arrays import Array
from ...problems.stage import Data, StageProblem


class Influence:
    """How many stages the moves of a problem take to reach its constraints and its cost.

    ``dead_time`` says whether the model has a dead time. If it has none, only constraints on the inputs of earlier
    samples are dropped from the first stages, and all others are imposed from the start.

    Attributes
    ----------
    waits : array
        For each constraint row, the number of stages at the start of the horizon in which no move can change it.
    idle : array
        For each input, the number of stages at the end of the horizon in which its move comes too late to affect the
        cost, the model's states, or any constraint other than its own limits.
    """

    def __init__(self, problem: StageProblem, dead_time: bool) -> None:
        nx = problem.nx
        nu = problem.nu
        # The graph has a node for each variable of a stage, in this order: the nx states, the nu free variables (inputs
        # and slacks), the dependent variables (collocation states and algebraic variables), and the nx next states.
        size = problem.nx + problem.width
        cost, defects, rows = (_pattern(problem, i) for i in range(3))
        # Match each dependent variable and next state with the equation that determines it. It then depends on every
        # variable in that equation, which gives the graph's edges.
        determines = csgraph.maximum_bipartite_matching(defects[:, nx + nu :])
        dependents, used = defects[determines].nonzero()
        # An edge of length one leads from each next state back to its state, and stands for the step to the next stage.
        # The other edges are so short that a path's rounded length is the number of stages that it crosses.
        lengths = np.append(np.full(len(used), 0.25 / size), np.ones(nx))
        edges = np.append(used, np.arange(size - nx, size)), np.append(dependents + nx + nu, np.arange(nx))
        graph = csr_array((lengths, tuple(side.astype(np.int32) for side in edges)), shape=(size, size))
        # lags[i, j] is the number of stages that free variable i takes to affect variable j, or infinity.
        lags = np.round(csgraph.dijkstra(graph, indices=np.arange(nx, nx + nu)))

        soonest = lags.min(axis=0)
        waits = np.full(len(problem.lower), np.inf)
        # Modifier adaptation corrects the outputs by a term that is linear in the present input. That is no real
        # feedthrough of the plant, so the term is left out here.
        row, variable = _pattern(problem, 2, without="modifier").nonzero()
        np.minimum.at(waits, row, soonest[variable])
        # A row that no move ever reaches has nothing to do with dead time.
        self.waits = np.where(np.isfinite(waits), waits, 0)
        if not dead_time:
            self.waits[np.setdiff1d(np.arange(len(waits)), row[np.isin(variable, problem.earlier_moves)])] = 0

        row, variable = rows.nonzero()
        # A move matters once it reaches a target: a variable in the cost, a variable in a row other than the inputs'
        # own bounds and rate limits, or one of the model's next states (the block "x").
        own = np.concatenate([problem.rows.get(name, []) for name in ("u", "moves")])
        targets = [*cost.nonzero()[1], *variable[~np.isin(row, own)], *(nx + np.r_[problem.variables["x"]])]
        self.idle = lags[problem.variables["u"]][:, targets].min(axis=1)

    def released(self, data: Data) -> Data:
        """The data without the bounds that no move can help to meet."""
        early = self.too_early(len(data.p))
        return data._replace(lower=np.where(early, -np.inf, data.lower), upper=np.where(early, np.inf, data.upper))

    def too_early(self, stages: int) -> Array:
        """By stage and row, whether no move can affect that constraint yet."""
        return np.arange(stages)[:, None] < self.waits


def _pattern(problem: StageProblem, output: int, without: str = "") -> csr_array:
    """The sparsity of the Jacobian of a stage's cost (``output`` 0), model equations (1) or constraint rows (2).

    The parameter named ``without`` is set to zero first.
    """
    function = problem.function
    if without in problem.parameters:
        variables, parameters = function.sx_in()
        known = ca.SX(parameters)
        known[problem.parameters[without]] = 0
        function = ca.Function("without", [variables, parameters], function(variables, known))
    sparsity = function.jac_sparsity(output, 0)
    places = tuple(np.array(side, np.int32) for side in sparsity.get_triplet())
    return csr_array((np.ones(sparsity.nnz()), places), shape=(sparsity.size1(), problem.nx + problem.width))
