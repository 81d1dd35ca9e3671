"""The cases of a sweep."""

from __future__ import annotations

import math
import threading
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..base import errors, limits
from ..base.errors import InputError
from .catalog import Recipe
from .folder.manifest import run_file
from .scenario import Scenario

# CasADi is not safe across threads, so a worker with several still runs one case at a time.
ONE_AT_A_TIME = threading.Lock()
_SEED_BITS = 512
# Names in the summary, which no swept setting may have.
RESERVED = ("seed", "status", "message", "file")


class Case(NamedTuple):
    settings: dict[str, Any]
    seed: int
    plans: bool = False


def check_axes(
    recipe: Recipe, grid: Any, settings: Mapping[str, Any] | None, seeds: int | Collection[int]
) -> tuple[dict[str, list[Any]], list[int]]:
    grid = errors.mapping("grid", grid)
    if not isinstance(seeds, Collection):
        limits.SWEEP_CASES.check(errors.count("seeds", seeds), "The seeds alone make")
        seeds = range(seeds)
    for name, values in {**grid, "seeds": seeds}.items():
        if isinstance(values, str) or not isinstance(values, Collection) or not len(values):
            raise InputError(f"The values of {name} must be a non-empty list, not {values!r}.")
    total = math.prod(len(values) for values in (*grid.values(), seeds))
    limits.SWEEP_CASES.check(total, "The sweep has")
    axes = {
        name: [recipe.convert(name, np.asarray(v).item() if isinstance(v, np.generic) else v) for v in values]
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


def first_that_builds(recipe: Recipe, cases: list[Case]) -> tuple[Case, Scenario]:
    """One bad case must not stop a sweep, but a mistake that all share is refused before any work."""
    mistakes = []
    for case in cases:
        try:
            return case, recipe.build(case.settings, case.seed)
        except InputError as error:
            mistakes.append(error)
    raise mistakes[0]


def coordinate(values: list[Any]) -> Any:
    """Numbers or booleans if all values are, and otherwise text. So are whole numbers too wide for NetCDF."""
    kinds = {type(value) for value in values}
    if kinds <= {int, float} or kinds == {bool}:
        numbers = np.array(values)
        if numbers.dtype != object and (kinds != {int} or numbers.dtype.kind in "iu"):
            return numbers
    return np.array(
        ["none" if value is None else f"{value:g}" if type(value) is float else str(value) for value in values]
    )
