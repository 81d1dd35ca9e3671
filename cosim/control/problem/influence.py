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
    """``waits`` holds, for each constraint row, the number of first stages in which no move can change it.

    ``idle`` holds, for each input, the number of last stages in which its move affects no cost, state or constraint
    other than its own limits. Without ``dead_time``, only the rows that name an earlier move have to wait.
    """

    def __init__(self, problem: StageProblem, dead_time: bool) -> None:
        nx = problem.nx
        nu = problem.nu
        size = problem.nx + problem.width
        cost, defects, rows = (_pattern(problem, i) for i in range(3))
        # Match each dependent variable and next state with the equation that determines it. It then depends on every
        # variable in that equation, which gives the graph's edges.
        determines = csgraph.maximum_bipartite_matching(defects[:, nx + nu :])
        users, used = defects[determines].nonzero()
        # An edge to the next stage has length one. Those within a stage are so short that a path's rounded length is
        # the number of stages that it crosses.
        lengths = np.append(np.full(len(used), 0.25 / size), np.ones(nx))
        edges = np.append(used, np.arange(size - nx, size)), np.append(users + nx + nu, np.arange(nx))
        graph = csr_array((lengths, tuple(side.astype(np.int32) for side in edges)), shape=(size, size))
        lags = np.round(csgraph.dijkstra(graph, indices=np.arange(nx, nx + nu)))

        soonest = lags.min(axis=0)
        waits = np.full(len(problem.lower), np.inf)
        # A modifier adds the input to an output at once, but no move reaches the plant's output any sooner for that.
        row, variable = _pattern(problem, 2, without="modifier").nonzero()
        np.minimum.at(waits, row, soonest[variable])
        # A row that no move ever reaches has nothing to do with dead time.
        self.waits = np.where(np.isfinite(waits), waits, 0)
        if not dead_time:
            self.waits[np.setdiff1d(np.arange(len(waits)), row[np.isin(variable, problem.earlier_moves)])] = 0

        row, variable = rows.nonzero()
        # An input counts if it reaches the cost, a state, or a row other than its own bounds and rate limits.
        own = np.concatenate([problem.rows.get(name, []) for name in ("u", "moves")])
        counts = [*cost.nonzero()[1], *variable[~np.isin(row, own)], *(nx + np.r_[problem.variables["x"]])]
        self.idle = lags[problem.variables["u"]][:, counts].min(axis=1)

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
