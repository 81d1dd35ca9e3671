"""Checks a scenario against the ``study.json`` of the releases 9989b6f and 1053e3e, which had no versioned record.

They stored a ``fingerprint``: the settings, and the equations' values at one point. The second added digests in
``details`` and ``plants``. The phrases here are keys in those files, so they cannot be reworded.
"""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from ...base.errors import InputError
from ...control.mpc import formulation
from ...modeling.equations import Equations
from ...modeling.linear.channels import ChannelModel
from ...modeling.model import Model, equations
from ...problems.criteria import Criteria
from ...sets.polytope import Polytope
from ...signals.signal import Signals
from ..scenario import Scenario
from .digest import CODE, Digest, function_parts, is_ours, object_parts
from .identity import NO_RESULT, PLANT_OBJECT, arguments, changes

_CONTROL = "control: "
# All the arguments that a PID, a Schedule or a Task had. The fingerprint itself shows a later one of any other object.
_PERIODIC_ARGUMENTS = {
    *("period", "name", "priority", "function", "writes", "values", "output", "input", "setpoint", "gain"),
    *("integral_time", "derivative_time", "derivative_filter", "limits", "initial"),
}


def has_fingerprint(stored: Mapping[str, Any], scenario: Scenario) -> bool:
    if any(set(arguments(controller)) - _PERIODIC_ARGUMENTS for controller in scenario._periodic.values()):
        return False
    now = _fingerprint(scenario)
    if stored["parts"] != now["parts"] or len(stored["numbers"]) != len(now["numbers"]):
        return False
    return np.allclose(stored["numbers"], now["numbers"], rtol=1e-6, atol=1e-9)


def as_first_realised(scenario: Scenario) -> Scenario:
    """With its transfer functions as the first release realised them: by channel, and with no operating point."""

    def literal(model: Any) -> Any:
        return model.in_form_of(model.literal) if isinstance(model, ChannelModel) and model.literal else model

    with contextlib.suppress(InputError):
        if scenario._mpc is not None:
            scenario = scenario._with_mpc(model=literal(scenario._mpc.model))
    return Scenario(literal(scenario.plant), scenario.controller, **scenario.options)


def changed_digests(stored: Mapping[str, str], build: Callable[[], Scenario], of_case: bool) -> list[str]:
    """Which of the ``details``, or of the parts of one of the ``plants``, have changed. A missing one has not."""

    def record() -> dict[str, dict[str, str]]:
        scenario = build()
        parts = _case_parts(scenario) if of_case else _details(scenario)
        if "class" in stored:
            # An object has given way to a model with equations.
            parts.setdefault("class", "Model")
        return {name: _digest(scenario, parts[name]) if name in parts else {} for name in stored}

    changed = changes({name: {"digest": digest} for name, digest in stored.items()}, record)[0] if stored else []
    return [
        name.removeprefix(_CONTROL) if name.startswith(_CONTROL) or not of_case else PLANT_OBJECT + name
        for name in changed
    ]


def _criteria(scenario: Scenario) -> Criteria | None:
    return None if scenario._mpc is None else formulation(scenario._mpc).settings.criteria


def _fingerprint(scenario: Scenario) -> dict[str, Any]:
    mpc = scenario._mpc
    until = scenario.options["until"]
    criteria = _criteria(scenario)
    numbers: list[Any] = [[]]
    parts: dict[str, Any] = {}
    if mpc is not None and criteria is not None:
        inputs = equations(mpc.model).inputs
        numbers.append(inputs.vector("move_penalty", mpc.move_penalty, 0.0))
        numbers.append(inputs.vector("rate_limit", mpc.rate_limit, np.inf))
        numbers.append([constraint.weight or 0.0 for constraint in criteria.constraints])
        numbers += _evaluate(equations(mpc.model), until, criteria)
        parts = {name: value for name, value in _describe(mpc).items() if name not in ("model", "solver")}
    if isinstance(scenario.plant, Model):
        is_model = mpc is not None and scenario.plant is mpc.model
        numbers += _evaluate(equations(scenario.plant), until, criteria if is_model else None)
    if periodic := scenario._periodic:
        parts["controllers"] = {name: type(item).__name__ for name, item in periodic.items()}
    parts |= {name: _describe(value) for name, value in scenario.options.items() if name not in NO_RESULT}
    flat = np.concatenate([np.ravel(np.array(part)) for part in numbers])
    return {"numbers": np.nan_to_num(flat).tolist(), "parts": parts}


def _evaluate(model: Equations, until: float, criteria: Criteria | None) -> list[Any]:
    layouts = (model.states, model.algebraics, model.inputs)
    point = [layout.initial + 0.01 * layout.declared for layout in layouts]
    numbers = [function(*point, model.nominal) for function in (model.rhs, model.residual, model.output)]
    numbers += [side for layout in layouts for side in (layout.initial, layout.lower, layout.upper)]
    numbers.append(np.flatnonzero(model.inputs.integer))
    if criteria is not None:
        outputs = model.output(*point, model.nominal).full().ravel()
        numbers.append(criteria.economics(declared=True)(*point, criteria.nominal, outputs)[0])
    signals = model.signals if criteria is None else criteria.signals
    return [*numbers, Signals(signals, model.time_units).actual(np.linspace(0, until, 50))]


def _describe(value: Any) -> Any:
    """Settings as JSON. Defaults are left out, so that an option added in a later version changes nothing."""
    if dataclasses.is_dataclass(value):
        given = ((field, getattr(value, field.name)) for field in dataclasses.fields(value) if field.init)
        return {"type": type(value).__name__} | {
            field.name: _describe(item) for field, item in given if _describe(item) != _describe(field.default)
        }
    if isinstance(value, Polytope):
        return _describe([value.names, value.normals, value.offsets])
    if isinstance(value, Mapping):
        return {str(name): _describe(item) for name, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_describe(item) for item in (value.ravel() if isinstance(value, np.ndarray) else value)]
    if isinstance(value, Real):
        return f"{round(float(value), 12):.6g}"
    return value if value is None or isinstance(value, str) else type(value).__name__


def _details(scenario: Scenario) -> dict[str, Any]:
    options = scenario.options
    mpc = scenario._mpc
    parts: dict[str, Any] = {f"the {CODE} of cost=": options.get("cost")}
    for name, function in (options.get("metrics") or {}).items():
        parts[f"the {CODE} of the metric {name}"] = function
    for task, given in (options.get("latency") or {}).items():
        if hasattr(given, "ppf"):
            parts[f"the distribution of the latency of {task}"] = given.ppf([0.05, 0.3, 0.5, 0.7, 0.95])
    signals = {}
    for owner, model in (("plant", scenario.plant), ("model", mpc and mpc.model)):
        if isinstance(model, Model):
            own = equations(model)
            parts[f"the {owner}'s dead times or step"] = [list(own.delays.values()), own.period]
            signals[owner] = own.signals
    if mpc is not None and (criteria := _criteria(scenario)) is not None:
        signals["controller"] = criteria.signals
        parts |= {f"the {CODE} of {name}=": getattr(mpc, name) for name in ("terminal_cost", "terminal_constraints")}
        kalman = getattr(mpc.estimator, "kalman", mpc.estimator)
        for name in ("Q", "R", "Qd", "P0", "Pd0", "parameters", "Pp0"):
            parts[f"the filter's {name}"] = getattr(kalman, name, None)
    for owner, some in signals.items():
        parts |= {f"the {owner}'s signal {name}": [one, one.known, one.nominal] for name, one in some.items()}
    return parts


def _case_parts(scenario: Scenario) -> dict[str, Any]:
    whole = _fingerprint(scenario)
    control: dict[str, Any] = {
        "the structure or conditions": whole["parts"],
        "the equations": [f"{round(number, 9) + 0.0:.6g}" for number in whole["numbers"]],
        f"the cost's {CODE}": scenario.options.get("cost"),
    }
    for name, controller in scenario._periodic.items():
        own = {field.name: getattr(controller, field.name) for field in dataclasses.fields(controller)}
        if "function" in own:
            own |= {f"function's {key}": part for key, part in function_parts(own.pop("function")).items()}
        control |= {f"the {key} of {name!r}": part for key, part in own.items()}
    plant = {} if isinstance(scenario.plant, Model) else object_parts(scenario.plant)
    return {str(name): part for name, part in plant.items()} | {_CONTROL + name: part for name, part in control.items()}


class _ReleasedDigest(Digest):
    """Notes whether it met one of the library's objects, whose attributes are no longer those of the release."""

    comparable = True

    def _object(self, value: Any) -> str | bytes | list[Any]:
        if is_ours(value) and not hasattr(value, "fingerprint"):
            self.comparable = False
        return super()._object(value)


def _digest(scenario: Scenario, part: Any) -> dict[str, str]:
    reader = _ReleasedDigest(scenario, scenario.options["until"])
    digest = reader.of(part)
    return {"digest": digest} if reader.comparable else {}
