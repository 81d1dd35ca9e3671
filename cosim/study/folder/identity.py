"""What identifies a scenario, so that a sweep resumes only its own runs.

A scenario is reduced to a record, which has a part for each argument of its plant, of its controllers and of
`simulate`. An argument at its default has no part. So an argument that a later version adds leaves stored records
valid, and still shows as a change once it is used.

Each part has up to four digests (hashes), and two records are compared by those that both have:

- of its data: numbers, names, signals and the arguments of the library's objects;
- of the values that its equations take at some test points;
- of the operations of those equations, which shows an edit that no test point reaches;
- of the code of its other functions, with the data that they use.

The last two are stored under the versions of the libraries and of Python, since only equal versions give equal digests.
"""

from __future__ import annotations

import dataclasses
import hashlib
import inspect
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any

import casadi as ca
import numpy as np

from ...base.errors import InputError
from ...control.mpc import MPC
from ...modeling.model import Model
from ...results.recorder import versions
from ...signals.signal import Signal
from ...timeline.simulate import simulate
from ..scenario import Scenario
from .digest import CODE, Digest, function_parts, is_library, is_ours, object_parts
from .expressions import SymbolicVariables

# Raise this with any change to the digests, and read the older records in `released`.
VERSION = 1
# Starts the name of each part of a plant that has no equations.
PLANT_OBJECT = "the plant object's "
# The arguments of `simulate` that the sweep sets, or that change no result.
NO_RESULT = ("attrs", "seed", "out", "progress")
# The arguments that are functions of ``v``. Any other function is compared by its code.
_TRACED = ("cost", "constraints", "terminal_cost", "terminal_constraints")
_OPERATIONS = "operations ({})".format(
    ", ".join(versions()[name] for name in ("cosim-mpc", "casadi", "numpy", "scipy"))
)

# For the name of each part, its digests by their kind.
Record = dict[str, dict[str, str]]


def identify(scenario: Scenario, solver: str | None = None) -> Record:
    """Return the scenario's record. ``solver``, if given, replaces that of each MPC.

    The parts have English names, which are both keys in ``study.json`` and the words of an error message.
    """
    controllers = scenario.controller if isinstance(scenario.controller, list | tuple) else [scenario.controller]
    mpcs = [controller for controller in controllers if isinstance(controller, MPC)]
    # A controller previews signals beyond the end of the run, and starts its plan later if it expects a latency.
    preview = max((2 * mpc.horizon * (mpc.period or mpc.model.period or 0) for mpc in mpcs), default=0)
    record: Record = {}

    def add(name: str, value: Any) -> None:
        # CODE includes the version of Python. It stays in the digest's kind, but must not be in the part's name.
        part = _PartDigest(scenario, scenario.options["until"] + preview)
        record[name.replace(CODE, "code")] = part.digests(_ComparedByCode(value) if CODE in name else value)

    if isinstance(scenario.plant, Model):
        for name, value in arguments(scenario.plant).items():
            add(f"the plant's {name}", value)
    else:
        for name, value in object_parts(scenario.plant).items():
            add(f"{PLANT_OBJECT}{name}", value)
    for number, controller in enumerate(controllers, 1):
        owner = f"controller {number} ({type(controller).__name__})"
        given = arguments(controller)
        if isinstance(controller, MPC):
            given["solver"] = solver or controller.solver
        if "function" in given:
            given |= {f"function's {name}": part for name, part in function_parts(given.pop("function")).items()}
        for name, value in given.items():
            add(f"the {name} of {owner}", value)
    defaults = {name: parameter.default for name, parameter in inspect.signature(simulate).parameters.items()}
    options = _without_defaults(scenario.options, defaults)
    models = [model for model in (*(mpc.model for mpc in mpcs), scenario.plant) if isinstance(model, Model)]
    for name, value in _with_traces(options, models, [mpc.parameters for mpc in mpcs]).items():
        if name not in NO_RESULT:
            add(f"{name}=", value)
    sharing = _links_by_bus(options.get("links"))
    if sharing:
        add("which links share a bus", sharing)
    return record


def _links_by_bus(links: Any) -> set[frozenset[Any]]:
    """Return the keys of the links on each bus. The links' own digests cannot tell one bus from two equal ones."""
    on_bus: dict[int, set[Any]] = {}
    for key, link in links.items() if isinstance(links, Mapping) else ():
        if getattr(link, "bus", None) is not None:
            on_bus.setdefault(id(link.bus), set()).add(key)
    return {frozenset(keys) for keys in on_bus.values()}


def changes(before: Record, build: Callable[[], Record]) -> tuple[list[str], Record]:
    """Return the names of the parts that differ from the record ``before``, and the present record.

    ``build`` builds the scenario and returns its record. If there is a difference, it is called a second time: a part
    that also differs between two builds, such as a time stamp or a temporary folder, is no evidence of an edit and is
    ignored. The data and equations of a `Model` plant or an MPC are never ignored, since unseeded random numbers there
    would hide any edit beside them.
    """
    now = build()
    changed = _differences(before, now)
    unrepeatable = _differences(now, build()) if changed else []
    ignored = [
        (name, kind)
        for name, kind in unrepeatable
        if kind == CODE or not (name.startswith("the plant's ") or name.endswith("(MPC)"))
    ]
    return list(dict.fromkeys(name for name, kind in changed if (name, kind) not in ignored)), now


def _differences(first: Record, second: Record) -> list[tuple[str, str]]:
    """Return (part, kind of digest) for each part that only one record has, and each shared digest that differs."""
    found = [(name, "data") for name in first | second if name not in first or name not in second]
    for name, digests in first.items():
        found += [(name, kind) for kind, digest in digests.items() if second.get(name, {}).get(kind, digest) != digest]
    return found


@dataclasses.dataclass
class _ComparedByCode:
    """A value that is compared by its code."""

    value: Any


@dataclasses.dataclass
class TracedFunction:
    """A function as symbolic ``expressions`` of ``variables``, with ``labels`` that say what each stands for."""

    labels: Any
    expressions: ca.SX
    variables: SymbolicVariables


def arguments(value: Any) -> dict[str, Any]:
    """Return the constructor's arguments of one of the library's objects, without those at their defaults.

    The equations of a `Model`, and the costs and constraints of an `MPC`, are returned in traced form.
    """
    if not dataclasses.is_dataclass(value):
        parameters = inspect.signature(type(value)).parameters
        if not all(hasattr(value, name) for name in parameters):
            return {name: item for name, item in getattr(value, "__dict__", {}).items() if name[0] != "_"}
        given = {name: getattr(value, name) for name in parameters}
        return _without_defaults(given, {name: parameter.default for name, parameter in parameters.items()})
    # The subclasses of Model add only other realisations of the same system.
    fields = dataclasses.fields(Model if isinstance(value, Model) else value)
    defaults = {
        field.name: field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
        for field in fields
        if field.init and field.name[0] != "_"
    }
    given = _without_defaults({name: getattr(value, name) for name in defaults}, defaults)
    if isinstance(value, Model):
        variables = SymbolicVariables()
        given = {name: item for name, item in given.items() if name not in ("ode", "step", "residuals", "outputs")}
        return given | {"equations": TracedFunction(*variables.equations(value), variables)}
    return _with_traces(given, [value.model], [value.parameters]) if isinstance(value, MPC) else given


def _without_defaults(given: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Return the entries of ``given`` that differ from their ``defaults``."""

    def is_default(value: Any, default: Any) -> bool:
        if is_ours(default) and dataclasses.is_dataclass(default):
            return type(value) is type(default) and not arguments(value) and not arguments(default)
        if isinstance(value, tuple | list | dict):
            return isinstance(default, tuple | list | dict) and not value and not default
        return value is default or (isinstance(value, str | Real | np.bool_) and bool(value == default))

    return {name: value for name, value in given.items() if not is_default(value, defaults[name])}


def _with_traces(given: Mapping[str, Any], models: list[Model], parameters: Iterable[Any]) -> dict[str, Any]:
    """Return the arguments with each cost and constraint traced, in the variables of ``models`` and ``parameters``.

    A function that cannot be traced outside its own optimisation problem is left as it is, and is compared by its code.
    """
    result = dict(given)
    for name in _TRACED:
        if callable(given.get(name)) and not is_ours(given[name]):
            variables = SymbolicVariables()
            try:
                result[name] = TracedFunction(*variables.trace(given[name], models, parameters), variables)
            except InputError:
                continue
    return result


class _PartDigest(Digest):
    """Computes the digests of one part of a record.

    A first pass hashes the data. It puts a placeholder for each function and sets the function aside, to be hashed by
    its equations or its code afterwards.
    """

    def __init__(self, scenario: Scenario, until: float) -> None:
        super().__init__(scenario, until)
        self._equations: list[TracedFunction] = []
        self._code: list[Any] = []
        self._reading_code = False

    def digests(self, value: Any) -> dict[str, str]:
        found = {"data": self.of(value)}
        if self._code:
            self._reading_code = True
            self._seen = {key: entry for key, entry in self._seen.items() if entry[1] == "plant"}
            found[CODE] = self.of(self._code)
        if self._equations:
            values = [[item.labels, item.variables.at_test_points(item.expressions)] for item in self._equations]
            operations = "".join(item.variables.operations(item.expressions) for item in self._equations)
            found["values"] = self.of(values)
            found[_OPERATIONS] = hashlib.sha256(operations.encode()).hexdigest()[:16]
        return found

    def _content(self, value: Any) -> str | bytes | list[Any]:
        if isinstance(value, TracedFunction):
            self._equations.append(value)
            return "function"
        if not self._reading_code and (
            isinstance(value, _ComparedByCode) or inspect.isroutine(value) or inspect.isclass(value)
        ):
            self._code.append(value.value if isinstance(value, _ComparedByCode) else value)
            return "function"
        if isinstance(value, Signal):
            function = getattr(value._source, "function", None)
            return [self._signal(value), value.known, value.nominal, function]
        return super()._content(value)

    def _object(self, value: Any) -> str | bytes | list[Any]:
        if is_ours(value) and not hasattr(value, "fingerprint"):
            return ["Model" if isinstance(value, Model) else type(value).__name__, arguments(value)]
        if hasattr(value, "ppf") and is_library(type(value).__module__):
            try:
                return [value.ppf([0.001, 0.05, 0.3, 0.5, 0.7, 0.95, 0.999])]
            except TypeError:
                # A SciPy distribution is identified by its quantiles. One that is not frozen has none to give.
                pass
        return super()._object(value)
