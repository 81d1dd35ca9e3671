"""Transfer functions as matrices: first with states for each channel, then with no more than are needed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse.csgraph import connected_components

from ...base import limits
from ...base.arrays import Array
from ..model import Model, equations
from . import realisation, systems
from .realisation import Poles, Realisation, without_unreached, without_unseen
from .systems import System

# A rate below this, relative to the system's typical one, is rounding error.
_STILL = 1e-11


@dataclass(frozen=True, eq=False, kw_only=True)
class ChannelModel(Model):
    """A model from transfer functions. ``literal`` has states for each channel and no operating point.

    That is the form by which the sweep folders of the first release identify it. ``for_control`` has fewer states,
    if this one suits only a plant.
    """

    literal: Model | None = field(default=None, repr=False)
    for_control: Model | None = field(default=None, repr=False)

    def in_form_of(self, other: Model) -> Model:
        """Another realisation, with this model's parameters, dead times and initial values."""
        states = {name: self.states.get(name, var) for name, var in other.states.items()}
        delays = {name: self.delays.get(name, delay) for name, delay in other.delays.items()}
        return replace(other, states=states, inputs=self.inputs, parameters=self.parameters, delays=delays)


def for_control(model: Model) -> Model:
    """The realisation that a controller takes. A state that starts from a value of its own cannot be dropped."""
    if not isinstance(model, ChannelModel) or (smaller := model.for_control) is None:
        return model
    states = equations(model).states
    dropped = [name not in smaller.states for name in states.labels]
    return model if states.initial[dropped].any() else model.in_form_of(smaller)


@dataclass(frozen=True, eq=False, kw_only=True)
class ReducedModel(ChannelModel):
    """A model that has fewer states than ``by_channel``, its realisation with states for each channel."""

    by_channel: Model = field(repr=False)

    def with_initial(self, /, **values: Any) -> Model:
        """A channel needs a state of its own to start from a value of its own."""
        if any(name in self.by_channel.states and name not in self.states for name in values):
            return self.in_form_of(self.by_channel).with_initial(**values)
        return super().with_initial(**values)


def canonical(top: Array, bottom: Array) -> tuple[Array, ...]:
    """The observable canonical form, whose first state is in the output's own units."""
    n = len(bottom) - 1
    limits.DENSE_STATES.check(n, "A transfer function has")
    top, bottom = np.pad(top, (n + 1 - len(top), 0)) / bottom[0], bottom / bottom[0]
    a, b = np.eye(n, k=1) - np.outer(bottom[1:], np.eye(1, n)), top[1:] - top[0] * bottom[1:]
    return a, np.where(np.abs(b) > 1e-15 * np.abs(top[1:]), b, 0.0)[:, None], np.eye(1, n), top[None, :1]


def side_by_side(blocks: Sequence[tuple[Array, ...]]) -> tuple[Array, ...]:
    """The matrices A, B, C and D of several channels as one system, with an input and an output for each channel."""
    limits.DENSE_STATES.check(sum(len(block[0]) for block in blocks), "The transfer functions have")
    return tuple(block_diag(*matrices) for matrices in zip(*blocks))


def model(system: System, period: float | None, discrete: bool, minimal: bool | None) -> Model:
    """By default the channels keep their states, unless a hidden mode would make the model unusable."""

    def build(system: System, shared: Poles | None = None) -> Model:
        if period is None:
            return systems.continuous(system)
        return systems.sampled(system, period, discrete, shared)

    by_channel = build(system)
    if minimal is False or not len(system.a):
        return by_channel
    columns = list(dict.fromkeys(system.columns))
    merge = np.array([[column == other for other in columns] for column in system.columns], float)
    b, d = system.b @ merge, system.d @ merge
    x, u, y, rate = realisation.scales(system.a, b, system.c)
    whole = realisation.scaled(Realisation(system.a, b, system.c, np.arange(len(b))), x, u, y, rate)
    poles = realisation.distinct(np.linalg.eigvals(system.a).astype(complex))
    growth = np.abs(poles) - 1 if discrete else poles.real / rate
    # A hidden integrator does no harm in a plant, which a continuous model with dead times is until an MPC takes it.
    plant = period is None and any(delay for _, delay in columns)
    shared = poles[growth > _STILL]
    if minimal or _is_unusable(whole, poles[(growth > -_STILL) & (not plant)] / rate, shared / rate):
        smallest = without_unseen(without_unreached(whole, poles / rate), poles / rate)
        a, b, c, kept = realisation.scaled(smallest, 1 / x, 1 / u, 1 / y, 1 / rate)
        states = {name: var for i, (name, var) in enumerate(system.states.items()) if i in kept}
        system = system._replace(a=a, b=b, c=c, d=d, columns=columns, states=states)
        # A mode that dies out within the dead time cannot be traced back through it.
        shared = poles[poles.real * max(delay for _, delay in columns) > -7]
    elif plant and _is_unusable(whole, poles[growth > -_STILL] / rate, shared / rate):
        return ChannelModel(**_arguments(by_channel), for_control=model(system, period, discrete, True))
    elif not len(shared):
        return by_channel
    staggered = len(columns) > len({name for name, _ in columns}) and len(system.a) > 1
    reduced = build(system, shared if staggered else None)
    if len(reduced.states) == len(by_channel.states) or not reduced.states:
        return by_channel
    return ReducedModel(**_arguments(reduced), by_channel=by_channel, literal=by_channel)


def at_rest(system: System, period: float | None, minimal: bool | None) -> Model:
    """The model about an operating point that the user did not state."""
    result = model(system, period, False, minimal)
    if not any(system.point.values()):
        return result
    literal = model(system._replace(point=dict.fromkeys(system.point, 0.0)), period, False, False)
    if isinstance(result, ChannelModel):
        return replace(result, literal=literal)
    return ChannelModel(**_arguments(result), literal=literal)


def _arguments(model: Model) -> dict[str, Any]:
    return {item.name: getattr(model, item.name) for item in fields(Model)}


def _is_unusable(system: Realisation, lasting: Poles, growing: Poles) -> bool:
    """Whether no estimator could follow it, or no controller hold it.

    An integrator that several outputs repeat is neither: each copy is measured, and carries its own output's level.
    """
    count, channel = connected_components(system.a != 0)
    alone = system._replace(b=system.b.sum(axis=1)[:, None] * (channel[:, None] == np.arange(count)))
    tests = (
        without_unseen(system, np.concatenate((lasting, growing))),
        without_unreached(alone, lasting),
        without_unreached(system, growing),
    )
    return any(len(test.a) < len(system.a) for test in tests)
