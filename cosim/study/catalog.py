"""Finds a scenario function, converts its settings from text, and calls it.

A scenario function takes settings as keyword arguments and returns a `Scenario`. On the command line every setting is
text, which is converted by the argument's type annotation or, without one, by the type of its default.
"""

from __future__ import annotations

import contextlib
import importlib.util
import inspect
import sys
import traceback
import types
import typing
from collections.abc import Callable, Iterator, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any, Literal, cast

from ..base import errors
from ..base.errors import InputError
from ..modeling.model import Model
from .scenario import Scenario

# The "default" of a setting that has none.
REQUIRED = inspect.Parameter.empty
_BOOLEANS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_TYPE_DESCRIPTIONS = {float: "a number", int: "a whole number", bool: "true or false", type(None): "none", str: "text"}


def bundled() -> dict[str, metadata.EntryPoint]:
    """Return the installed scenarios by name: cosim's own, and any that other packages register as entry points."""
    return {entry.name: entry for entry in sorted(metadata.entry_points(group="cosim.scenarios"), key=lambda e: e.name)}


class ScenarioFactory:
    """Builds scenarios from a scenario function.

    ``source`` is the function itself, its installed name, or ``"file.py:function"``. The attribute ``defaults`` has the
    default of each of the function's settings.
    """

    def __init__(self, source: str | Callable[..., Scenario]) -> None:
        if callable(source):
            self.function = source
            self.name = getattr(source, "__name__", type(source).__name__)
        elif not isinstance(source, str):
            raise InputError(
                "The scenario must be a function that returns a cosim.Scenario, the name of an installed one, or "
                f"'file.py:function', not a {type(source).__name__}. For a fixed scenario, write lambda: scenario."
            )
        elif ":" in source or source.endswith(".py"):
            self.function, self.name = _from_file(source)
        else:
            installed = bundled()
            errors.choice("scenario", source, installed)
            self.function = installed[source].load()
            self.name = source
        parameters = inspect.signature(self.function).parameters.values()
        named = [p for p in parameters if p.kind in (p.KEYWORD_ONLY, p.POSITIONAL_OR_KEYWORD)]
        self.defaults = {p.name: p.default for p in named}
        hints: dict[str, Any] = {}
        with contextlib.suppress(NameError, TypeError):
            hints = typing.get_type_hints(self.function)
        self._accepted_types = {p.name: _accepted_types(hints.get(p.name), p.default) for p in named}

    def describe(self, setting: str) -> str:
        """Return in words what a setting accepts, such as "a number or none"."""
        return " or ".join(
            ", ".join(map(str, typing.get_args(kind)))
            if typing.get_origin(kind) is Literal
            else _TYPE_DESCRIPTIONS.get(kind, "text")
            for kind in self._accepted_types[setting]
        )

    def numbers(self, setting: str) -> type | None:
        """Return ``float`` if a setting takes any number, ``int`` if only whole ones, and otherwise None."""
        errors.choice("setting", setting, self.defaults)
        kinds = self._accepted_types[setting]
        # A class that is not known here, such as Any, may well be a number.
        other = [
            kind
            for kind in kinds
            if kind not in _TYPE_DESCRIPTIONS and kind is not Path and not typing.get_origin(kind)
        ]
        return float if float in kinds or other else int if int in kinds else None

    def convert(self, setting: str, value: Any) -> Any:
        """Return a setting's value in its own type. Text is parsed, and anything else is taken as it is."""
        errors.choice("setting", setting, self.defaults)
        if not isinstance(value, str):
            return value
        for kind in self._accepted_types[setting]:
            with contextlib.suppress(ValueError, KeyError):
                return _parse(kind, value)
        choices = [
            str(c)
            for kind in self._accepted_types[setting]
            if typing.get_origin(kind) is Literal
            for c in typing.get_args(kind)
        ]
        if choices:
            raise errors.unknown(f"value of {setting}", value, choices)
        raise InputError(f"The setting {setting} must be {self.describe(setting)}, not {value!r}.")

    def settings(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return all the settings: those ``given``, converted, and the defaults of the rest.

        A setting ``seed`` that is not given is left out, so that each run can pass its own seed.
        """
        defaults = {name: value for name, value in self.defaults.items() if name != "seed"}
        settings = defaults | {name: self.convert(name, value) for name, value in given.items()}
        missing = [name for name, value in settings.items() if value is REQUIRED]
        if missing:
            raise InputError(f"The scenario {self.name} has no default for {errors.listing(missing)}: set a value.")
        return settings

    def takes_seed(self, settings: Mapping[str, Any]) -> bool:
        """Return whether the function has an argument ``seed`` that ``settings`` leave to each run."""
        return "seed" in self.defaults and "seed" not in settings

    def call(self, settings: Mapping[str, Any], seed: int = 0) -> Any:
        """Call the function and return its result unchecked. For ``cosim fit`` that may be a `Model`."""
        if self.takes_seed(settings):
            settings = {**settings, "seed": seed}
        with _users_code(f"The scenario {self.name}"):
            return self.function(**settings)

    def build(self, settings: Mapping[str, Any], seed: int = 0) -> Scenario:
        """Call the function, and return its `Scenario` with the name and settings among the run's attributes."""
        scenario = self.call(settings, seed)
        if not isinstance(scenario, Scenario):
            raise InputError(
                f"The scenario {self.name} must return cosim.Scenario(plant, controller, until=...), "
                f"not {type(scenario).__name__}."
            )
        attrs = {"scenario": self.name, "settings": dict(settings)} | dict(scenario.options.get("attrs") or {})
        return scenario._with(attrs=attrs)


def _accepted_types(hint: Any, default: Any) -> list[Any]:
    """Return the types that a setting accepts, in the order in which to try them, from its annotation
    or its default.
    """
    if hint is None:
        # A default of 1 without an annotation should not rule out 0.5.
        guesses: dict[type, list[Any]] = {bool: [bool], int: [int, float], float: [float, str], str: [str]}
        return guesses.get(type(default), [type(None), int, float, str])
    kinds = typing.get_args(hint) if typing.get_origin(hint) in (typing.Union, types.UnionType) else (hint,)
    # Text accepts anything, so it is tried last.
    return sorted(kinds, key=lambda kind: kind is str)


def _parse(kind: Any, text: str) -> Any:
    """Convert text to the type ``kind``. Raises ValueError or KeyError if it is not such a value."""
    if typing.get_origin(kind) is Literal:
        return {str(choice): choice for choice in typing.get_args(kind)}[text]
    if kind is bool:
        return _BOOLEANS[text.lower()]
    if kind is type(None):
        return {"none": None}[text.lower()]
    return kind(text) if kind in (int, float, Path) else text


def _from_file(source: str) -> tuple[Callable[..., Scenario], str]:
    """Import ``"file.py:function"``, and return the function and the scenario's name."""
    file, _, name = source.rpartition(":")
    if not file.endswith(".py") or not name:
        raise InputError(f"Give a scenario of your own as file.py:function, not as {source!r}.")
    path = Path(file).expanduser().resolve()
    if not path.is_file():
        raise InputError(f"Cannot read {file}: there is no such file.")
    spec = importlib.util.spec_from_file_location("_cosim_scenario", path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    # As for a script, the file's neighbours can be imported.
    if str(path.parent) not in sys.path:
        sys.path.insert(0, str(path.parent))
    with _users_code(file):
        spec.loader.exec_module(module)
    model = vars(module).get(name)
    if isinstance(model, Model):
        # 'cosim fit' may name a model in place of a function.
        return cast(Any, lambda: model), f"{path.name}:{name}"
    functions = {key: value for key, value in vars(module).items() if inspect.isfunction(value)}
    errors.choice(f"function in {path.name}", name, functions)
    return functions[name], f"{path.name}:{name}"


@contextlib.contextmanager
def _users_code(what: str) -> Iterator[None]:
    """Turn an exception in the user's code into an `InputError` that gives the file and the line."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        library = str(Path(__file__).parents[1])
        frames = traceback.extract_tb(error.__traceback__)
        frame = next(
            (f for f in frames if not f.filename.startswith((library, "<")) and "contextlib" not in f.filename),
            None,
        )
        where = f" (line {frame.lineno} of {Path(frame.filename).name})" if frame else ""
        raise InputError(f"{what} raised {type(error).__name__}{where}: {error}") from error
