"""Chooses the state-space realisation of a matrix of transfer functions.

A channel is the transfer function from one input to one output. Giving each channel its own states is simple, and the
states have clear names, but the result is not minimal. That is harmless if the uncontrollable and unobservable modes
are stable. If they are not, as when two flows feed the same integrating level, no estimator or controller can work, and
the minimal realisation is used. The subclasses of `Model` here remember the other realisations of the same system.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse.csgraph import connected_components

from ...base import limits
from ...base.arrays import Array
from ..model import Model, equations
from . import realisation, systems
from .realisation import Poles, Realisation, without_uncontrollable, without_unobservable
from .systems import System

# A pole this close to the stability boundary, relative to the system's typical rate, is on it.
_MARGINAL = 1e-11
# A mode that decays by more than e to this power within a dead time cannot be traced back through it.
_MAX_DECAY = 7


@dataclass(frozen=True, eq=False, kw_only=True)
class ChannelModel(Model):
    """A model from transfer functions, with other realisations of the same system where it needs them.

    ``literal`` has states for each channel and no operating point. The sweep folders of the first release identify the
    model by that form. ``for_control`` is the minimal realisation, if this one suits only a plant.
    """

    literal: Model | None = field(default=None, repr=False)
    for_control: Model | None = field(default=None, repr=False)
    _built_with: tuple[Any, ...] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        outputs = dict(self.outputs) if isinstance(self.outputs, Mapping) else self.outputs
        functions = (self.ode, self.step, self.period, self.residuals, outputs)
        if self._built_with is None:
            object.__setattr__(self, "_built_with", functions)
        elif functions != self._built_with:
            # After `dataclasses.replace` has changed the equations, the other realisations are of another system.
            for name in ("literal", "for_control", "by_channel"):
                if hasattr(self, name):
                    object.__setattr__(self, name, None)

    def in_form_of(self, other: Model) -> Model:
        """The realisation ``other``, with this model's inputs, parameters, dead times, initial values and time unit."""
        states = {name: self.states.get(name, var) for name, var in other.states.items()}
        return replace(
            other,
            states=states,
            inputs=self.inputs,
            parameters=self.parameters,
            delays={**other.delays, **self.delays},
            time_units=self.time_units,
        )


def for_control(model: Model) -> Model:
    """The realisation that a controller uses. It keeps any state that the user gave an initial value or a bound."""
    if not isinstance(model, ChannelModel) or model.for_control is None:
        return model
    states = equations(model).states
    dropped = [name not in model.for_control.states for name in states.labels]
    is_needed = (states.initial != 0) | np.isfinite(states.lower) | np.isfinite(states.upper)
    return model if is_needed[dropped].any() else model.in_form_of(model.for_control)


@dataclass(frozen=True, eq=False, kw_only=True)
class ReducedModel(ChannelModel):
    """A model that has fewer states than ``by_channel``, its realisation with states for each channel."""

    by_channel: Model | None = field(repr=False)

    def with_initial(self, /, **values: Any) -> Model:
        """As for any model. Setting a state that the reduction removed returns to the realisation by channel."""
        larger = self.by_channel
        if larger is not None and any(name in larger.states and name not in self.states for name in values):
            return self.in_form_of(larger).with_initial(**values)
        return super().with_initial(**values)


def canonical(numerator: Array, denominator: Array) -> tuple[Array, ...]:
    """The matrices A, B, C and D of one transfer function, whose coefficients are in falling powers.

    They are in observable canonical form, so the first state is in the output's own units.
    """
    n = len(denominator) - 1
    limits.DENSE_STATES.check(n, "A transfer function has")
    numerator = np.pad(numerator, (n + 1 - len(numerator), 0)) / denominator[0]
    denominator = denominator / denominator[0]
    a = np.eye(n, k=1) - np.outer(denominator[1:], np.eye(1, n))
    b = numerator[1:] - numerator[0] * denominator[1:]
    # An entry that cancels to round-off is exactly zero.
    b = np.where(np.abs(b) > 1e-15 * np.abs(numerator[1:]), b, 0.0)
    return a, b[:, None], np.eye(1, n), numerator[None, :1]


def side_by_side(blocks: Sequence[tuple[Array, ...]]) -> tuple[Array, ...]:
    """The matrices A, B, C and D of several channels as one system, with an input and an output for each channel."""
    limits.DENSE_STATES.check(sum(len(block[0]) for block in blocks), "The transfer functions have")
    return tuple(block_diag(*matrices) for matrices in zip(*blocks))


def model(system: System, period: float | None, discrete: bool, minimal: bool | None) -> Model:
    """The `Model` of a system that has separate states for each channel.

    With a ``period`` it is in discrete time, and ``discrete`` says that the matrices already are. ``minimal`` says
    whether to reduce it. With None, it is reduced only if an uncontrollable or unobservable mode makes it unusable.
    """

    def build(system: System, shared: Poles | None = None) -> Model:
        if period is None:
            return systems.continuous(system)
        return systems.sampled(system, period, discrete, shared)

    by_channel = build(system)
    if minimal is False or not len(system.a):
        return by_channel
    # Channels with the same input and the same dead time share one column of B and D.
    columns = list(dict.fromkeys(system.columns))
    merge = np.array([[column == other for other in columns] for column in system.columns], float)
    b = system.b @ merge
    d = system.d @ merge
    x, u, y, rate = realisation.scales(system.a, b, system.c)
    scaled = realisation.scaled(Realisation(system.a, b, system.c, np.arange(len(b))), x, u, y, rate)
    poles = realisation.distinct(np.linalg.eigvals(system.a).astype(complex))
    # This is positive for an unstable pole, and zero for an integrator.
    growth = np.abs(poles) - 1 if discrete else poles.real / rate
    # A hidden integrator does no harm in a plant. So a continuous-time model with dead times keeps it, and an MPC
    # takes the minimal realisation from `for_control`.
    may_be_plant = period is None and any(delay for _, delay in columns)
    # These are the poles at which outputs with different dead times are to share their states.
    shared = poles[growth > _MARGINAL]
    if minimal or _is_unusable(scaled, poles[(growth > -_MARGINAL) & (not may_be_plant)] / rate, shared / rate):
        smallest = without_unobservable(without_uncontrollable(scaled, poles / rate), poles / rate)
        a, b, c, kept = realisation.scaled(smallest, 1 / x, 1 / u, 1 / y, 1 / rate)
        states = {name: var for i, (name, var) in enumerate(system.states.items()) if i in kept}
        system = system._replace(a=a, b=b, c=c, d=d, columns=columns, states=states)
        shared = poles[poles.real * max(delay for _, delay in columns) > -_MAX_DECAY]
    elif may_be_plant and _is_unusable(scaled, poles[growth > -_MARGINAL] / rate, shared / rate):
        return ChannelModel(**_arguments(by_channel), for_control=model(system, period, discrete, True))
    elif not len(shared):
        return by_channel
    # The system is staggered if one input acts through several different dead times.
    staggered = len(columns) > len({name for name, _ in columns}) and len(system.a) > 1
    reduced = build(system, shared if staggered else None)
    if len(reduced.states) == len(by_channel.states) or not reduced.states:
        return by_channel
    return ReducedModel(**_arguments(reduced), by_channel=by_channel, literal=by_channel)


def at_rest(system: System, period: float | None, minimal: bool | None) -> Model:
    """As `model`, when the user stated no operating point, so that it is the inputs' initial values."""
    result = model(system, period, False, minimal)
    if not any(system.point.values()):
        return result
    literal = model(system._replace(point=dict.fromkeys(system.point, 0.0)), period, False, False)
    if isinstance(result, ChannelModel):
        return replace(result, literal=literal)
    return ChannelModel(**_arguments(result), literal=literal)


def _arguments(model: Model) -> dict[str, Any]:
    """The arguments with which `Model` would build this model."""
    return {item.name: getattr(model, item.name) for item in fields(Model)}


def _is_unusable(system: Realisation, not_decaying: Poles, growing: Poles) -> bool:
    """Whether the system is not detectable or not stabilisable, tested at its marginal and its unstable poles.

    ``not_decaying`` has both kinds, and ``growing`` the unstable ones. An integrator that several outputs repeat does
    not count: each copy is measured, and carries the level of its own output. So at marginal poles, controllability is
    tested as if each channel had an input of its own.
    """
    count, channel = connected_components(system.a != 0)
    alone = system._replace(b=system.b.sum(axis=1)[:, None] * (channel[:, None] == np.arange(count)))
    tests = (
        without_unobservable(system, np.concatenate((not_decaying, growing))),
        without_uncontrollable(alone, not_decaying),
        without_uncontrollable(system, growing),
    )
    return any(len(test.a) < len(system.a) for test in tests)
