"""The search space of a tuning: for each tuned setting, a `Range` of numbers or a list of choices."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from ...base import errors
from ...base.errors import InputError
from ...base.readable import Readable
from ..catalog import ScenarioFactory

# The significant digits of a value that is tried, if its range is wide.
_DIGITS = 4


@dataclass(frozen=True)
class Range(Readable):
    """The numbers that `tune` may try for a setting. They are whole numbers if the setting is annotated ``int``.

    Parameters
    ----------
    low, high : float
        The ends of the range, which belong to it.
    log : bool
        Whether to search on a logarithmic scale, as suits a gain or a weight that may span decades.

    Raises
    ------
    InputError
        If the ends are not finite and in increasing order, or a logarithmic range is not positive.

    Examples
    --------
    >>> cosim.Range(0.1, 10, log=True)
    Range(low=0.1, high=10, log=True)
    """

    low: float
    high: float
    log: bool = False

    def __post_init__(self) -> None:
        if errors.finite("The low end of a Range", self.low) >= errors.finite("The high end of a Range", self.high):
            raise InputError(f"A Range needs low < high, not {self.low!r} and {self.high!r}.")
        errors.finite("The width of a Range", self.high - self.low)
        if self.log not in (True, False):
            raise InputError(f"log must be True or False, not {self.log!r}.")
        if self.log and self.low <= 0:
            raise InputError(f"A logarithmic Range must be positive, but starts at {self.low!r}.")


# In a checked space, the ends of a range are of the type int if it has whole numbers, and otherwise of the type float.
Space = Mapping[str, Range | list[Any]]


def listed_values(space: Any) -> dict[str, Any]:
    """Return each setting's choices, or the ends of its range. They can be checked as the grid of a sweep is."""
    if not errors.mapping("The search space", space):
        raise InputError('Give at least one setting to tune, as in {"gain": cosim.Range(0.1, 10)}.')
    for name, values in space.items():
        # A pair such as (0.1, 10) is more often meant as a range than as two choices, and a set has no order.
        if isinstance(values, str | tuple | set | frozenset) or not isinstance(values, Range | Collection):
            raise InputError(f"The setting {name} needs a cosim.Range(low, high) or a list of choices, not {values!r}.")
    return {name: [given.low, given.high] if isinstance(given, Range) else given for name, given in space.items()}


def check_space(factory: ScenarioFactory, space: Mapping[str, Any], choices: Mapping[str, list[Any]]) -> Space:
    """Return the space with its ranges in each setting's own type, and with the converted ``choices``."""
    return {
        name: _typed_range(factory, name, given) if isinstance(given, Range) else choices[name]
        for name, given in space.items()
    }


def _typed_range(factory: ScenarioFactory, name: str, given: Range) -> Range:
    kind = factory.numbers(name)
    if kind is None:
        raise InputError(f"The setting {name} takes {factory.describe(name)}, so it needs a list and not a Range.")
    if kind is float:
        return Range(float(given.low), float(given.high), bool(given.log))
    low = math.ceil(given.low)
    high = math.floor(given.high)
    if low >= high:
        raise InputError(f"The setting {name} takes whole numbers, and {given} has fewer than two.")
    return Range(low, high, bool(given.log))


def rounded(value: float, within: Range) -> float:
    """Round a value to a few digits, so that the setting that is printed is exactly the one that was run."""
    if isinstance(within.low, int):
        return int(value)
    # A range such as 300 to 301 spends its first digits on what all its values share.
    shared = math.log10(max(abs(within.low), abs(within.high)) / (within.high - within.low))
    short = float(f"{value:.{_DIGITS + max(0, round(shared))}g}")
    return min(max(short, within.low), within.high)
