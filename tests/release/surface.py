"""Describes the public surface of the installed cosim."""

import dataclasses
import importlib
import inspect

import typer

import cosim
from cosim.cli.app import app

CASES = (
    *("reactor_column", "series_cstr", "unstable_cstr", "williams_otto", "wood_berry", "zone_cstr"),
    *("hicks_ray", "quadruple_tank"),
)
# The manual declares the methods of these internal.
ESTIMATORS = {
    *("OutputDisturbance", "AugmentedObserver", "Kalman", "DisturbanceKalmanState", "Tatjewski", "MovingHorizon"),
    *("Broyden", "Regression", "ExactGradients", "RobustModifiers"),
}


def parameters(function):
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in found
        if not p.name.startswith("_")
    ]


def members(kind):
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    names = [] if kind.__name__ in ESTIMATORS else [name for name in dir(kind) if name not in dir(Exception)]
    for name in sorted(name for name in {*fields, *names} if not name.startswith("_")):
        yield name, [] if name in fields else parameters(getattr(kind, name))


def surface():
    """For each name, its parameters as [name, kind, default]."""
    found = {}
    for name in cosim.__all__:
        value = getattr(cosim, name)
        found[name] = parameters(value) if name != "SchemeName" else []
        if inspect.isclass(value):
            found |= {f"{name}.{member}": given for member, given in members(value)}
    found |= {f"math.{name}": [] for name in cosim.math.__all__}
    for case in CASES:
        module = importlib.import_module(f"cosim.models.{case}")
        for name, value in vars(module).items():
            if not name.startswith("_") and inspect.isfunction(value) and value.__module__ == module.__name__:
                found[f"models.{case}.{name}"] = parameters(value)
    for name, command in typer.main.get_command(app).commands.items():
        found[f"cosim {name}"] = [
            [flag, "KEYWORD_ONLY" if flag[0] == "-" else "POSITIONAL_ONLY", "required" if p.required else "optional"]
            for p in command.params
            for flag in (*p.opts, *p.secondary_opts)
        ]
    return found
