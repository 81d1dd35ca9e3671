"""Notices when a swept or tuned setting changes the yardstick: the cost or the constraints that score the runs.

Unless a scenario gives ``cost=`` and ``constraints=``, its runs are scored by the controllers' own. A smaller weight or
a wider bound then looks better merely because it is scored more leniently.

The scenario is built with one setting changed at a time. Its cost and constraints are traced, and evaluated at test
points that depend on the variables' names alone. So two ways of writing the same yardstick agree, whatever the plant's
dynamics and the controllers are.
"""

from __future__ import annotations

import warnings
import zlib
from collections.abc import Iterable, Mapping
from typing import Any

import casadi as ca
import numpy as np

from ..base.arrays import column
from ..base.errors import InputError, listing
from ..control.tracking import Tracking, setpoint_signals
from ..modeling.model import Model, equations
from ..modeling.parameters import split_parameters
from ..modeling.tracing.moves import as_moves
from ..modeling.tracing.symbols import Symbol, unwrap
from ..modeling.tracing.trace import call
from ..problems.constraints import trace_constraints
from ..timeline.scoring.limits import state_bounds
from ..timeline.scoring.objective import Objective, run_objective
from .cases import CASADI_LOCK, Case
from .catalog import ScenarioFactory
from .folder.digest import Digest
from .folder.manifest import run_file
from .scenario import Scenario

# Building a scenario takes time, so at most this many values of each setting are compared.
_MOST_VALUES = 12
# The sizes of the variables at the test points. Only the second half has negative values, which a logarithm refuses.
_SIZES = np.tile(np.logspace(-3, 6, 64), 2)
_WARNINGS = {
    "cost": (
        "The cost that scores the runs changes with {}, so their costs cannot be compared. "
        "Give the scenario one cost= for all of them."
    ),
    "constraints": (
        "The constraints that score the runs change with {}, so their violations cannot be compared. "
        "Give the scenario one constraints= for all of them."
    ),
}


def yardstick_warnings(factory: ScenarioFactory, cases: list[Case], varied: Iterable[str]) -> list[str]:
    """Return a warning for the cost, and one for the constraints, if any of the ``varied`` settings changes them.

    ``cases`` are those that have a run, since building any other might crash this process.
    """
    causes: dict[str, dict[str, None]] = {part: {} for part in _WARNINGS}
    with CASADI_LOCK, warnings.catch_warnings(action="ignore"):
        for name in varied:
            values = list({run_file({name: case.settings[name]}, 0): case.settings[name] for case in cases}.values())
            if len(values) < 2:
                continue
            if len(values) > _MOST_VALUES:
                values = [values[round(i)] for i in np.linspace(0, len(values) - 1, _MOST_VALUES)]
            # A setting may matter only for some values of the others, so it is varied from both ends of the study.
            ends = [cases[0].settings, cases[-1].settings]
            for settings in {run_file(end | {name: None}, 0): end for end in ends}.values():
                for part in _changed_parts(factory, [settings | {name: value} for value in values], cases[0].seed):
                    causes[part][name] = None
    return [_WARNINGS[part].format(listing(names)) for part, names in causes.items() if names]


def _changed_parts(factory: ScenarioFactory, variants: list[dict[str, Any]], seed: int) -> list[str]:
    """Return which of "cost" and "constraints" differ between these ``variants`` of the settings."""
    built = []
    for settings in variants:
        try:
            built.append((settings, factory.build(settings, seed)))
        except InputError:
            continue
    if len(built) < 2:
        return []
    until = min(scenario.options["until"] for _, scenario in built)
    found = [_yardstick(scenario, until) for _, scenario in built]
    changed = [part for part in _WARNINGS if len({one[part] for one in found if part in one}) > 1]
    if not changed:
        return []
    # What differs between two builds with the same settings, as by unseeded random numbers, is not the setting's doing.
    again = _yardstick(factory.build(built[0][0], seed), until)
    return [part for part in changed if again.get(part) == found[0].get(part)]


def _yardstick(scenario: Scenario, until: float) -> dict[str, Any]:
    """Return a fingerprint of the "cost" and of the "constraints". One that cannot be traced is left out."""
    found: dict[str, Any] = {}
    try:
        objective = _objective(scenario)
        values = _NamedSymbols(scenario, objective, until)
        rate = 0.0 if objective.cost is None else call("the cost", objective.cost, values)
        found["cost"] = values.fingerprint(unwrap("The cost", rate, 1))
        residuals = [
            ca.fabs(constraint.residual) if constraint.equality else constraint.residual
            for constraint in trace_constraints(objective.constraints, values)
        ]
        found["constraints"] = frozenset(map(values.fingerprint, residuals + values.bound_residuals))
    except InputError:
        # The runs themselves report a cost or a constraint that does not fit the plant.
        pass
    return found


def _objective(scenario: Scenario) -> Objective:
    """Return what a run of the scenario is scored by, without setting up its controllers."""
    own = {}
    for mpc in scenario._mpcs:
        model = equations(mpc.model)
        setpoints = setpoint_signals(mpc.cost, model) if isinstance(mpc.cost, Tracking) else {}
        parameters = model.constants | model.signals | setpoints | dict(mpc.parameters or {})
        own[mpc.name or ""] = Objective(mpc.cost, False, mpc.constraints, parameters, [model], mpc.solver)
    loops = [item for law in scenario._periodic.values() for item in law._setpoints.items()]
    return run_objective(own, loops, {}, scenario.options.get("cost"), scenario.options.get("constraints"))


class _NamedSymbols(dict[str, Any]):
    """The ``v`` of a cost or a constraint, in which each scalar variable is a symbol that bears its label.

    A set-point, a price or a moving limit is part of the yardstick, so the symbol of such a signal bears a digest of
    its course up to ``until`` too. A signal that drives the plant is a variable like any other. A name that no model
    declares, such as an output of an FMU, is taken as a scalar. ``bound_residuals`` are positive beyond a bound.
    """

    def __init__(self, scenario: Scenario, objective: Objective, until: float) -> None:
        super().__init__()
        self._digest = Digest(scenario, until)
        plants = [equations(scenario.plant)] if isinstance(scenario.plant, Model) else []
        self._add_parameters(objective.parameters)
        # A name that a controller writes follows a schedule, or else is a variable whose course only a run can tell.
        for law in scenario._periodic.values():
            self.update({name: Symbol(ca.SX.sym(name)) for name in law._written})
            self._add_parameters({name: law._signals[name] for name in law._written if name in law._signals})
        # As in a run, the plant's meaning of a name comes before a controller's.
        for plant in plants:
            self._add_parameters(plant.constants | plant.signals)
            drivers = ca.vertcat(plant.rhs(*plant.arguments), plant.residual(*plant.arguments))
            for i, name in enumerate(plant.signals):
                if ca.depends_on(drivers, plant.arguments[3][i]):
                    self[name] = Symbol(ca.SX.sym(name))
        variables: dict[str, Any] = {}
        for model in (*objective.models, *plants):
            variables = {}
            for layout in (*model.layouts, model.outputs):
                variables |= layout.symbols(column(ca.SX.sym(label) for label in layout.labels))
            inputs = {name: variables[name] for name in model.inputs.slices}
            self.update(variables | as_moves(inputs, lambda label, age: ca.SX.sym(f"{label}, {age} samples ago")))
        models = [*plants, *objective.bounding_models]
        bounds = state_bounds(models[0], models[1:], variables).values() if models else ()
        self.bound_residuals = [low - value for value, low, _ in bounds if np.isfinite(low)]
        self.bound_residuals += [value - high for value, _, high in bounds if np.isfinite(high)]

    def __contains__(self, name: object) -> bool:
        return True

    def __missing__(self, name: str) -> Any:
        return Symbol(ca.SX.sym(name))

    def _add_parameters(self, parameters: Mapping[str, Any]) -> None:
        constants, signals = split_parameters(parameters)
        self.update(constants)
        for name, signal in signals.items():
            self[name] = Symbol(ca.SX.sym(f"signal {self._digest.of(signal)}"))

    def fingerprint(self, expression: ca.SX) -> str:
        """Return an expression's values at the test points, to eight digits so that round-off does not show."""
        symbols = ca.symvar(expression)
        points = np.empty((len(symbols), len(_SIZES)))
        for row, symbol in zip(points, symbols):
            random = np.random.default_rng(zlib.crc32(symbol.name().encode()))
            row[:] = _SIZES * random.uniform(0.5, 1.5, len(_SIZES))
            row[len(row) // 2 :] *= random.choice([-1, 1], len(row) // 2)
        function = ca.Function("yardstick", [column(symbols)], [ca.densify(expression)])
        try:
            values = function.map(len(_SIZES))(points).full().ravel()
        except RuntimeError:
            return "undefined"
        return " ".join(f"{value + 0.0:.8g}" for value in values)
