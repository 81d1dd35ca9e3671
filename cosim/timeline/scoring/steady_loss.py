"""The plant's true steady-state optimum, which a run is measured against and a controller never sees."""

from __future__ import annotations

import contextlib
import itertools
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

# GEKKO starts a process for each solve, so with more distinct optima than this IPOPT is used in process.
_FEW = 20
# An optimal cost under this share of what a 1 % move of an input costs is zero within the solver's tolerance.
_NEGLIGIBLE = 1e-4


class SteadyStateLoss:
    """The controller's cost, constraints and bounds, applied to the plant."""

    def __init__(self, plant: Equations, objective: Objective, seed: int) -> None:
        if objective.cost is None:
            raise InputError("optimum=True needs a cost. Give simulate(..., cost=).")
        self._plant, self._objective = plant, objective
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

    def _constraints(self, v: Any) -> dict[str, Any]:
        """The controllers' constraints, and those bounds of their models that are tighter than the plant's."""
        plant = self._plant
        given = self._objective.constraints
        constraints = {} if given is None else named_constraints(given(v))
        pairs = [((model.states, plant.states), (model.inputs, plant.inputs)) for model in self._objective.models]
        for ours, theirs in itertools.chain(*pairs):
            for name, place in ours.slices.items():
                for i, label in enumerate(ours.labels[place], place.start):
                    if label in theirs.labels:
                        j, value = theirs.labels.index(label), np.ravel(v[name])[i - place.start]
                        if ours.lower[i] > theirs.lower[j]:
                            constraints[f"min of {label}"] = value >= ours.lower[i]
                        if ours.upper[i] < theirs.upper[j]:
                            constraints[f"max of {label}"] = value <= ours.upper[i]
        return constraints

    def annotate(self, run: xr.Dataset) -> xr.Dataset:
        """Add the optimum at each sample, and the loss if the input of that sample were held for good."""
        plant, signals = self._plant, self._signals.actual(run.time.values)
        distinct, which = np.unique(signals, axis=0, return_inverse=True)
        optimizer = SteadyOptimizer(self._criteria, self._objective.solver if len(distinct) <= _FEW else "ipopt")
        best = np.full((len(distinct), 1 + len(plant.inputs)), np.nan)
        equilibrium, economics = Equilibrium(plant), self._criteria.economics()
        applied, negligible = run.u.sel(input=plant.inputs.labels).values, np.zeros(len(distinct))
        for i, values in enumerate(distinct):
            with contextlib.suppress(NumericalError):
                found = optimizer.solve(values)[0]
                best[i] = np.hstack((found.cost, *found.inputs.values()))
                negligible[i] = _NEGLIGIBLE * self._sensitivity(equilibrium, economics, best[i], values, applied)
        best, held = best[which.ravel()], np.full(len(signals), np.nan)
        x = None
        for i, u in enumerate(applied):
            with contextlib.suppress(NumericalError):
                x, z, y = equilibrium.solve(u, signals[i], x)
                held[i] = economics(x, z, u, signals[i], y)[0][0]
        inputs = xr.DataArray(best[:, 1:], {"input": plant.inputs.labels}, ("time", "input")).reindex(
            input=run.input.values
        )
        loss = (held - best[:, 0]) / np.where(
            np.abs(best[:, 0]) > negligible[which.ravel()], np.abs(best[:, 0]), np.nan
        )
        return run.assign(
            u_optimum=(("time", "input"), inputs.values, {"long_name": "the plant's best steady input"}),
            cost_optimum=("time", best[:, 0], {"long_name": "the plant's best steady cost"}),
            loss=("time", loss, {"long_name": "steady cost above the optimum, as a fraction of it"}),
        )

    def _sensitivity(self, equilibrium: Equilibrium, economics: Any, best: Array, p: Array, applied: Array) -> float:
        """The most that the steady cost changes when one input moves from its optimum by 1 % of its size."""
        cost, optimum, declared = best[0], best[1:], self._plant.inputs.declared
        sizes = np.fmax.reduce(np.abs(np.vstack((optimum, applied))))
        changes, x = [0.0], None
        for u in optimum + 0.01 * np.diag(np.where(sizes > 1e-7 * declared, sizes, declared)):
            with contextlib.suppress(NumericalError):
                x, z, y = equilibrium.solve(u, p, x)
                changes.append(abs(np.ravel(economics(x, z, u, p, y)[0])[0] - cost))
        return float(np.fmax.reduce(changes))
