"""The arguments of `simulate` that shape a run, and their checks."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base import errors
from ..base.errors import InputError
from .jobs import OVERRUN_POLICIES
from .sensors import Sensor

MOST_STEPS = 2_000_000


@dataclass(frozen=True)
class Conditions:
    until: float
    seed: int
    latency: Mapping[str, Any] | None
    overrun: Mapping[str, str] | str
    processors: int | None
    noise: Mapping[str, Any] | float | None
    sensors: Mapping[str, Sensor] | None
    actuator_delay: float
    cost: Callable[[Any], Any] | None
    optimum: bool
    plans: bool

    def __post_init__(self) -> None:
        errors.count("seed", self.seed, 0)
        errors.positive("until", self.until)
        errors.non_negative("actuator_delay", self.actuator_delay)
        if not isinstance(self.plans, bool | np.bool_):
            raise InputError(f"plans must be True or False, not {self.plans!r}.")
        if self.processors is not None:
            errors.count("processors", self.processors)

    def latencies(self, tasks: Collection[str]) -> dict[str, Any]:
        return _by_task("latency", self.latency, 0.0, tasks)

    def policies(self, tasks: Collection[str]) -> dict[str, str]:
        given = self.overrun
        policies = dict.fromkeys(tasks, given) if isinstance(given, str) else _by_task("overrun", given, "skip", tasks)
        for policy in policies.values():
            errors.choice("overrun policy", policy, OVERRUN_POLICIES)
        return policies


def _by_task(what: str, given: Mapping[str, Any] | None, default: Any, tasks: Collection[str]) -> dict[str, Any]:
    for task in errors.mapping(what, given):
        if task not in tasks:
            raise InputError(f"In {what}: {errors.unknown('process', task, tasks)}")
    return dict.fromkeys(tasks, default) | dict(given or {})
