"""The cases of a study: one for each combination of the swept settings' values and a seed."""

from __future__ import annotations

import math
import threading
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..base import errors, limits
from ..base.errors import InputError
from ..base.readable import stored_text
from .catalog import ScenarioFactory
from .folder.manifest import run_file
from .scenario import Scenario

# CasADi is not safe across threads, so a worker with several still runs one case at a time.
CASADI_LOCK = threading.Lock()
# A seed is part of a file's name, whose length is limited.
_SEED_BITS = 512
# Names in the summary, which no swept setting may have.
RESERVED = ("seed", "status", "message", "file")


class Case(NamedTuple):
    """One run to make: all the settings of the scenario function, the seed, and whether to store the MPC's plans."""

    settings: dict[str, Any]
    seed: int
    plans: bool = False


def check_axes(
    factory: ScenarioFactory, grid: Any, settings: Mapping[str, Any] | None, seeds: int | Collection[int]
) -> tuple[dict[str, list[Any]], list[int]]:
    """Check the ``grid`` and ``seeds`` of a sweep against the scenario function and its fixed ``settings``.

    Returns the values of each swept setting, converted to the setting's type, and the list of seeds.
    """
    grid = errors.mapping("grid", grid)
    if not isinstance(seeds, Collection):
        limits.SWEEP_CASES.check(errors.count("seeds", seeds), "The seeds alone make")
        seeds = range(seeds)
    for name, values in {**grid, "seeds": seeds}.items():
        if isinstance(values, str) or not isinstance(values, Collection) or not _length(values):
            raise InputError(f"The values of {name} must be a non-empty list, not {values!r}.")
    total = math.prod(_length(values) for values in (*grid.values(), seeds))
    limits.SWEEP_CASES.check(total, "The sweep has")
    axes = {
        name: [factory.convert(name, np.asarray(v).item() if isinstance(v, np.generic) else v) for v in values]
        for name, values in grid.items()
    }
    for name in axes:
        if name in errors.mapping("settings", settings):
            raise InputError(f"{name} is both set and swept.")
        if name in RESERVED:
            raise InputError(f"A setting called {name!r} cannot be swept: the summary uses that name.")
    chosen = [errors.count("A seed", seed, 0) for seed in seeds]
    if max(chosen).bit_length() > _SEED_BITS:
        raise InputError(f"A sweep's seed names a file, so it may have at most {_SEED_BITS} bits.")
    for name, values in (axes | {"seed": chosen}).items():
        if len(set(coordinate(values).tolist())) < len(values):
            raise InputError(f"The values of {name} repeat.")
        if name in axes and len({run_file({name: value}, 0) for value in values}) < len(values):
            raise InputError(f"The values of {name} repeat, when they are stored as floating-point numbers or text.")
    return axes, chosen


def _length(values: Collection[Any]) -> int:
    """Return ``len(values)``, also for a range that is too long for `len`."""
    if isinstance(values, range) and values:
        return (values[-1] - values[0]) // values.step + 1
    return len(values)


def first_that_builds(factory: ScenarioFactory, cases: list[Case]) -> tuple[Case, Scenario]:
    """Return the first case whose scenario can be built, and that scenario.

    One bad case must not stop a sweep. But if no case can be built, the first error is raised before any work is done.
    """
    mistakes = []
    for case in cases:
        try:
            return case, factory.build(case.settings, case.seed)
        except InputError as error:
            mistakes.append(error)
    raise mistakes[0]


def coordinate(values: list[Any]) -> Any:
    """Return a setting's values as an array that NetCDF can hold.

    It has numbers or booleans if all the values are such. Anything else becomes text, and so do integers beyond 64
    bits.
    """
    kinds = {type(value) for value in values}
    if kinds <= {int, float} or kinds == {bool}:
        numbers = np.array(values)
        if numbers.dtype != object and (kinds != {int} or numbers.dtype.kind in "iu"):
            return numbers
    return np.array(
        ["none" if value is None else f"{value:g}" if type(value) is float else stored_text(value) for value in values]
    )
