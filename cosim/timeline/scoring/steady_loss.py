"""The plant's true steady-state optimum, which a run is measured against and a controller never sees.

After the run, the optimum is found for the signals of each sample. The *loss* of a sample is how much more the plant
would cost in the steady state under that sample's input, as a fraction of the optimal cost.
"""

from __future__ import annotations

import contextlib
import itertools
import warnings
from typing import Any

import numpy as np
import xarray as xr

from ...base.arrays import Array
from ...base.errors import InputError, NumericalError
from ...dynamics.equilibrium import Equilibrium
from ...modeling.equations import Equations
from ...problems.constraints import named_constraints
from ...problems.criteria import Criteria
from ...signals.signal import Signals
from ...solvers.steady_optimum import SteadyOptimizer
from .objective import Objective

# GEKKO starts a process for each solve. If more optima than this are needed, IPOPT finds them in process.
_MOST_GEKKO_SOLVES = 20
# The loss is undefined if the optimal cost is zero. Within the solver's tolerance, that is so if it is below this
# share of what it costs to move an input by 1 %.
_NEGLIGIBLE = 1e-4


class SteadyStateLoss:
    """The controller's cost, constraints and bounds, applied to the plant."""

    def __init__(self, plant: Equations, objective: Objective, seed: int) -> None:
        if objective.cost is None:
            raise InputError("optimum=True needs a cost. Give simulate(..., cost=).")
        self._plant = plant
        self._objective = objective
        taken = plant.namespace(*plant.arguments)
        try:
            self._criteria = Criteria(
                plant,
                objective.cost,
                self._constraints,
                {name: value for name, value in objective.parameters.items() if name not in taken},
            )
        except InputError as error:
            raise InputError(f"optimum=True needs the cost and constraints in the plant's names. {error}") from None
        self._signals = Signals(self._criteria.signals, plant.time_units, seed)
        self._equilibrium = Equilibrium(plant)
        self._economics = self._criteria.economics()

    def _constraints(self, v: Any) -> dict[str, Any]:
        """The controllers' constraints, and those bounds of their models that are tighter than the plant's."""
        plant = self._plant
        given = self._objective.constraints
        constraints = {} if given is None else named_constraints(given(v))
        pairs = [
            ((model.states, plant.states), (model.inputs, plant.inputs)) for model in self._objective.bounding_models
        ]
        for ours, theirs in itertools.chain(*pairs):
            for name, place in ours.slices.items():
                for i, label in enumerate(ours.labels[place], place.start):
                    if label in theirs.labels:
                        j = theirs.labels.index(label)
                        value = np.ravel(v[name])[i - place.start]
                        if ours.lower[i] > theirs.lower[j]:
                            constraints[f"min of {label}"] = value >= ours.lower[i]
                        if ours.upper[i] < theirs.upper[j]:
                            constraints[f"max of {label}"] = value <= ours.upper[i]
        return constraints

    def annotate(self, run: xr.Dataset) -> xr.Dataset:
        """The run with the optimum and the loss at each sample. Where no steady state is found, they are NaN."""
        labels = self._plant.inputs.labels
        applied = run.u.sel(input=labels).values
        signals = self._signals.actual(run.time.values)
        distinct, which = np.unique(signals, axis=0, return_inverse=True)
        best_cost, best_input, negligible = (values[which.ravel()] for values in self._optima(distinct, applied))
        held_cost = np.full(len(signals), np.nan)
        x = None
        for i, u in enumerate(applied):
            with contextlib.suppress(NumericalError):
                x, held_cost[i] = self._steady_cost(u, signals[i], x)
        _warn_if_mostly_missing(best_cost, "no steady state of the plant was found that meets the constraints")
        _warn_if_mostly_missing(
            held_cost,
            "the plant has no steady state under the input of the sample, as when it has an integrating state such as "
            "a level. Compare stage_cost with cost_optimum instead",
        )
        size = np.abs(best_cost)
        loss = (held_cost - best_cost) / np.where(size > negligible, size, np.nan)
        inputs = xr.DataArray(best_input, {"input": labels}, ("time", "input")).reindex(input=run.input.values)
        return run.assign(
            u_optimum=(("time", "input"), inputs.values, {"long_name": "the plant's best steady input"}),
            cost_optimum=("time", best_cost, {"long_name": "the plant's best steady cost"}),
            loss=("time", loss, {"long_name": "steady cost above the optimum, as a fraction of it"}),
        )

    def _optima(self, signals: Array, applied: Array) -> tuple[Array, Array, Array]:
        """For each row of signals: the optimal cost, the optimal input, and the size below which a cost is zero."""
        solver = self._objective.solver if len(signals) <= _MOST_GEKKO_SOLVES else "ipopt"
        optimizer = SteadyOptimizer(self._criteria, solver)
        costs = np.full(len(signals), np.nan)
        inputs = np.full((len(signals), len(self._plant.inputs)), np.nan)
        negligible = np.zeros(len(signals))
        for i, values in enumerate(signals):
            with contextlib.suppress(NumericalError):
                found = optimizer.solve(values)[0]
                costs[i] = found.cost
                inputs[i] = np.hstack(list(found.inputs.values()))
                negligible[i] = _NEGLIGIBLE * self._sensitivity(costs[i], inputs[i], values, applied)
        return costs, inputs, negligible

    def _sensitivity(self, cost: float, optimum: Array, signals: Array, applied: Array) -> float:
        """The most that the steady cost changes when one input moves from its optimum by 1 % of its size.

        An input's size is the largest value that it has in the run or at the optimum, or else its declared scale.
        """
        declared = self._plant.inputs.declared
        sizes = np.fmax.reduce(np.abs(np.vstack((optimum, applied))))
        changes = [0.0]
        x = None
        for u in optimum + 0.01 * np.diag(np.where(sizes > 1e-7 * declared, sizes, declared)):
            with contextlib.suppress(NumericalError):
                x, moved = self._steady_cost(u, signals, x)
                changes.append(abs(moved - cost))
        return float(np.fmax.reduce(changes))

    def _steady_cost(self, u: Array, signals: Array, guess: Array | None) -> tuple[Array, float]:
        """The plant's steady state under an input, and its cost."""
        x, z, y = self._equilibrium.solve(u, signals, guess)
        return x, float(np.ravel(self._economics(x, z, u, signals, y)[0])[0])


def _warn_if_mostly_missing(costs: Array, reason: str) -> None:
    missing = np.count_nonzero(np.isnan(costs))
    if 2 * missing > len(costs):
        warnings.warn(f"The loss is NaN at {missing} of {len(costs)} samples: {reason}.", RuntimeWarning, stacklevel=5)
