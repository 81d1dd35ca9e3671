"""The arguments of `simulate` that shape a run, and their checks."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base import errors
from ..base.errors import InputError
from .network.links import Bus, BusArbiter, Link, LinkRoute, Packet
from .network.network import Wiring
from .network.sensors import Sensor
from .scheduling.clock import Clock
from .scheduling.timing import TimingOptions


@dataclass(frozen=True)
class Conditions:
    """`simulate` explains each field. ``timing`` has its options for the processes."""

    until: float
    seed: int
    timing: TimingOptions
    noise: Mapping[str, Any] | float | None
    sensors: Mapping[str, Sensor] | None
    links: Mapping[str | tuple[str, ...], Link] | None
    actuator_delay: float
    cost: Callable[[Any], Any] | None
    constraints: Callable[[Any], Any] | None
    warm_up: float
    optimum: bool
    plans: bool

    def __post_init__(self) -> None:
        errors.count("seed", self.seed, 0)
        errors.positive("until", self.until)
        if errors.non_negative("warm_up", self.warm_up) >= self.until:
            raise InputError(f"warm_up={self.warm_up:g} leaves nothing of a run that ends at until={self.until:g}.")
        errors.non_negative("actuator_delay", self.actuator_delay)
        if not isinstance(self.plans, bool | np.bool_):
            raise InputError(f"plans must be True or False, not {self.plans!r}.")

    def link_routes(
        self, wiring: Wiring, sensors: Sequence[Sensor], planners: Collection[str], clock: Clock, packets: list[Packet]
    ) -> list[LinkRoute]:
        """The links of a run, checked against its names. ``planners`` are the controllers that can send a plan."""
        arbiters: dict[Bus, BusArbiter] = {}
        linked: set[str] = set()
        routes = []
        for key, link in errors.mapping("links", self.links).items():
            errors.instance(f"The link of {key!r}", link, Link, "a cosim.Link(...)")
            names = key if isinstance(key, tuple) and key else (key,)
            labels = [label for name in names for label in _scalars(name, wiring)]
            for label in labels:
                if label in linked:
                    raise InputError(f"{label!r} has two links.")
                linked.add(label)
                _check_link(label, link, wiring, sensors, planners)
            if len({wiring.writers.get(label) for label in labels}) > 1:
                raise InputError(
                    f"{key!r} cannot travel in one packet. They must all be readings, or all have the same writer."
                )
            bus = None if link.bus is None else arbiters.setdefault(link.bus, BusArbiter(link.bus, clock))
            routes.append(LinkRoute(", ".join(map(str, names)), labels, link, bus, clock, self.seed, packets))
        return routes


def _scalars(name: Any, wiring: Wiring) -> list[str]:
    labels = wiring.labels(name)
    if labels[0] not in wiring.writers and labels[0] not in wiring.outputs.labels:
        known = [*wiring.outputs.labels, *wiring.writers]
        raise InputError(f"In links: {errors.unknown('output or written name', name, known)}")
    return labels


def _check_link(label: str, link: Link, wiring: Wiring, sensors: Sequence[Sensor], planners: Collection[str]) -> None:
    if label not in wiring.writers:
        sensor = sensors[wiring.outputs.labels.index(label)]
        if sensor.delay or sensor.dropout:
            raise InputError(
                f"{label!r} has a link, so its sensor may have no delay or dropout. "
                "Give them as the link's delay and loss."
            )
    is_plant_input = label in wiring.inputs.labels and wiring.inputs.labels.index(label) in wiring.on_plant
    if link.missing != "hold" and not is_plant_input:
        raise InputError(f"missing= says what an actuator does, but {label!r} is not an input of the plant.")
    if link.missing == "plan" and wiring.writers[label] not in planners:
        raise InputError(f"missing='plan' needs an MPC, but {label!r} is written by {wiring.writers[label]!r}.")
