"""Checks a scenario against the ``study.json`` of the releases 9989b6f and 1053e3e, which had no versioned record.

Both releases stored a ``fingerprint`` of one example case: its options as JSON, and the values of its equations at one
point. The second release added hashes, under ``details`` for the example case and under ``plants`` for other cases.
This module computes the same from a present scenario. Its English phrases are keys in those files, so they cannot be
reworded.

Some scenarios are built differently now, because a fault of the releases has been corrected. Their folders must resume
too. So if a scenario does not match, it is compared again with those corrections undone.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np

from ...base.errors import InputError
from ...modeling.equations import Equations
from ...modeling.linear.channels import ChannelModel, ReducedModel
from ...modeling.model import Model, equations
from ...problems.criteria import Criteria
from ...sets.polytope import Polytope
from ...signals.signal import Signals
from ..scenario import Scenario, TimingLatencies
from .digest import CODE, Digest, function_parts, is_ours, object_parts
from .identity import NO_RESULT, PLANT_OBJECT, arguments, changes

Build = Callable[[], Scenario]
# In an entry of ``plants``, this starts each key that is not about a plant object.
_CONTROL = "control: "
# All the arguments that a PID, a Schedule or a Task had in the releases. A controller that uses a newer one cannot be
# the stored one. For any other object, a newer argument shows in the fingerprint itself.
_PERIODIC_ARGUMENTS = {
    *("period", "name", "priority", "function", "writes", "values", "output", "input", "setpoint", "gain"),
    *("integral_time", "derivative_time", "derivative_filter", "limits", "initial"),
}


def has_fingerprint(stored: Mapping[str, Any], scenario: Scenario) -> bool:
    """Return whether the scenario has the ``stored`` fingerprint, up to round-off."""
    if any(set(arguments(controller)) - _PERIODIC_ARGUMENTS for controller in scenario._periodic.values()):
        return False
    now = _fingerprint(scenario)
    if stored["parts"] != now["parts"] or len(stored["numbers"]) != len(now["numbers"]):
        return False
    return np.allclose(stored["numbers"], now["numbers"], rtol=1e-6, atol=1e-9)


def variants(build: Build, is_first_release: bool) -> Iterator[tuple[Build, list[str]]]:
    """Yield ``build``, and then functions that build the scenario with more and more corrections undone.

    Each comes with the remarks that tell the user how the stored runs differ from new ones.
    """
    yield build, []
    reversals = {
        "their with_timing dropped a latency that it now keeps": _without_kept_latencies,
        "their linear models were sampled with a larger round-off error": _with_unbalanced_sampling,
        "their MPC's model lost its fitted dead times": _with_unfitted_dead_times,
    }
    if is_first_release:
        remark = "their transfer functions had no operating point or minimal realisation"
        reversals = {remark: _with_first_realisation} | reversals

    def undo(scenario: Scenario, remarks: tuple[str, ...]) -> Scenario:
        for remark in remarks:
            # If the older form is not valid now, the scenario stays as it is and simply fails to match.
            with contextlib.suppress(InputError):
                scenario = reversals[remark](scenario)
        return scenario

    example = build()
    relevant = [remark for remark in reversals if undo(example, (remark,)) is not example]
    for count in range(1, len(relevant) + 1):
        for remarks in itertools.combinations(relevant, count):
            yield functools.partial(lambda chosen: undo(build(), chosen), remarks), list(remarks)


def _without_kept_latencies(scenario: Scenario) -> Scenario:
    """In the releases, `Scenario.with_timing` set a latency that was not passed to zero."""
    latency = scenario.options.get("latency")
    if not isinstance(latency, TimingLatencies) or not latency.kept:
        return scenario
    return scenario._with(latency=latency | dict.fromkeys(latency.kept, 0.0))


def _with_unbalanced_sampling(scenario: Scenario) -> Scenario:
    """The releases sampled a linear model without balancing its matrix before taking the exponential."""

    def convert(model: Model) -> Model:
        resample = getattr(model.step, "without_balancing", None)
        return model if resample is None else dataclasses.replace(model, step=resample().step)

    return _with_models(scenario, convert)


def _with_unfitted_dead_times(scenario: Scenario) -> Scenario:
    """In the second release, an MPC that took a minimal realisation got the transfer functions' original dead times."""
    model = scenario._mpc and scenario._mpc.model
    if not isinstance(model, ReducedModel) or model.by_channel is None:
        return scenario
    delays = {name: model.by_channel.delays.get(name, delay) for name, delay in model.delays.items()}
    return scenario if delays == model.delays else _with_mpc_model(scenario, dataclasses.replace(model, delays=delays))


def _with_first_realisation(scenario: Scenario) -> Scenario:
    """The first release realised transfer functions channel by channel, and with no operating point."""

    def convert(model: Model) -> Model:
        return model.in_form_of(model.literal) if isinstance(model, ChannelModel) and model.literal else model

    return _with_models(scenario, convert)


def _with_models(scenario: Scenario, convert: Callable[[Model], Model]) -> Scenario:
    """Convert the plant and the MPC's model. If they are one object they stay so, since the fingerprint shows that."""
    plant = convert(scenario.plant) if isinstance(scenario.plant, Model) else scenario.plant
    if scenario._mpc is not None:
        model = plant if scenario._mpc.model is scenario.plant else convert(scenario._mpc.model)
        if model is not scenario._mpc.model:
            with contextlib.suppress(InputError):
                scenario = _with_mpc_model(scenario, model)
    return scenario if plant is scenario.plant else Scenario(plant, scenario.controller, **scenario.options)


def _with_mpc_model(scenario: Scenario, model: Model) -> Scenario:
    return scenario._with_mpcs(lambda mpc: dataclasses.replace(mpc, model=model))


def changed_digests(stored: Mapping[str, str], build: Build, of_case: bool) -> list[str]:
    """Return the names of the ``stored`` hashes that the scenario no longer matches.

    ``stored`` is an entry of ``plants`` if ``of_case`` is true, and otherwise the ``details``. What the release did not
    store is not compared.
    """

    def record() -> dict[str, dict[str, str]]:
        scenario = build()
        parts = _case_parts(scenario) if of_case else _details(scenario)
        if "class" in stored:
            # The stored plant was a Python object. If it is a Model now, that must show as a change of class.
            parts.setdefault("class", "Model")
        return {name: _digest(scenario, parts[name]) if name in parts else {} for name in stored}

    changed = changes({name: {"digest": digest} for name, digest in stored.items()}, record)[0] if stored else []
    return [
        name.removeprefix(_CONTROL) if name.startswith(_CONTROL) or not of_case else PLANT_OBJECT + name
        for name in changed
    ]


def _criteria(scenario: Scenario) -> Criteria | None:
    """Return the traced cost and constraints of the scenario's MPC, or None if it has no MPC."""
    return None if scenario._mpc is None else scenario._mpc._problem.criteria


def _fingerprint(scenario: Scenario) -> dict[str, Any]:
    """Return the releases' fingerprint: ``numbers`` from the equations and bounds, and ``parts`` from the options."""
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
    """Return the equations and the cost at a point near the initial one, the bounds, and samples of the signals."""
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
    """Return an option as JSON. Defaults are left out, so that an option added in a later version changes nothing."""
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
    """Return the values whose hashes the second release stored under ``details``, by their keys there."""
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
    criteria = _criteria(scenario)
    if mpc is not None and criteria is not None:
        signals["controller"] = criteria.signals
        parts |= {f"the {CODE} of {name}=": getattr(mpc, name) for name in ("terminal_cost", "terminal_constraints")}
        kalman = getattr(mpc.estimator, "kalman", mpc.estimator)
        for name in ("Q", "R", "Qd", "P0", "Pd0", "parameters", "Pp0"):
            parts[f"the filter's {name}"] = getattr(kalman, name, None)
    for owner, some in signals.items():
        parts |= {f"the {owner}'s signal {name}": [one, one.known, one.nominal] for name, one in some.items()}
    return parts


def _case_parts(scenario: Scenario) -> dict[str, Any]:
    """Return the values whose hashes the second release stored in an entry of ``plants``, by their keys there."""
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
    """A digest that notes whether it is comparable with a release's.

    It is not if it includes one of the library's own objects, whose attributes have changed since.
    """

    comparable = True

    def _object(self, value: Any) -> str | bytes | list[Any]:
        if is_ours(value) and not hasattr(value, "fingerprint"):
            self.comparable = False
        return super()._object(value)


def _digest(scenario: Scenario, part: Any) -> dict[str, str]:
    """Return the hash of a part, or nothing if it cannot be compared with the stored one."""
    reader = _ReleasedDigest(scenario, scenario.options["until"])
    digest = reader.of(part)
    return {"digest": digest} if reader.comparable else {}
