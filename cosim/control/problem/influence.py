"""How many stages it takes a move to reach a constraint or the cost, going by which variables each equation names."""

from __future__ import annotations

import casadi as ca
import numpy as np
from scipy.sparse import csgraph, csr_array

from ...base.arrays import Array
from ...problems.stage import Data, StageProblem


class Influence:
    """``waits`` holds, for each row, the number of first stages in which no free variable can change it.

    ``idle`` holds, for each input, the number of last stages in which its move changes nothing that counts.
    Without ``dead_time``, only the rows that name an earlier move wait.
    """

    def __init__(self, problem: StageProblem, dead_time: bool) -> None:
        nx, nu, size = problem.nx, problem.nu, problem.nx + problem.width
        cost, defects, rows = (_pattern(problem, i) for i in range(3))
        # Each dependent variable and next state follows from all that is in the equation which determines it.
        determines = csgraph.maximum_bipartite_matching(defects[:, nx + nu :])
        users, used = defects[determines].nonzero()
        # A step to the next stage has the length one. All the steps within stages add up to less than half.
        lengths = np.append(np.full(len(used), 0.25 / size), np.ones(nx))
        edges = np.append(used, np.arange(size - nx, size)), np.append(users + nx + nu, np.arange(nx))
        graph = csr_array((lengths, tuple(side.astype(np.int32) for side in edges)), shape=(size, size))
        lags = np.round(csgraph.dijkstra(graph, indices=np.arange(nx, nx + nu)))

        soonest, waits = lags.min(axis=0), np.full(len(problem.lower), np.inf)
        # A modifier adds the input to an output at once, but no move reaches the plant's output any sooner for that.
        row, variable = _pattern(problem, 2, without="modifier").nonzero()
        np.minimum.at(waits, row, soonest[variable])
        # A row that no move ever reaches has nothing to do with dead time.
        self.waits = np.where(np.isfinite(waits), waits, 0)
        if not dead_time:
            self.waits[np.setdiff1d(np.arange(len(waits)), row[np.isin(variable, problem.earlier_moves)])] = 0

        row, variable = rows.nonzero()
        own = np.concatenate([problem.rows.get(name, []) for name in ("u", "moves")])
        counts = [*cost.nonzero()[1], *variable[~np.isin(row, own)], *(nx + np.r_[problem.variables["x"]])]
        self.idle = lags[problem.variables["u"]][:, counts].min(axis=1)

    def released(self, data: Data) -> Data:
        """The data without the bounds that no move can help to meet."""
        early = self.too_early(len(data.p))
        return data._replace(lower=np.where(early, -np.inf, data.lower), upper=np.where(early, np.inf, data.upper))

    def too_early(self, stages: int) -> Array:
        return np.arange(stages)[:, None] < self.waits


def _pattern(problem: StageProblem, output: int, without: str = "") -> csr_array:
    """Which variables each entry of one of the stage's outputs names, with the parameter ``without`` set to zero."""
    function = problem.function
    if without in problem.parameters:
        variables, parameters = function.sx_in()
        known = ca.SX(parameters)
        known[problem.parameters[without]] = 0
        function = ca.Function("without", [variables, parameters], function(variables, known))
    sparsity = function.jac_sparsity(output, 0)
    places = tuple(np.array(side, np.int32) for side in sparsity.get_triplet())
    return csr_array((np.ones(sparsity.nnz()), places), shape=(sparsity.size1(), problem.nx + problem.width))
