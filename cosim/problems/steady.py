"""A model's steady state, with its cost and constraints, as a stage."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from ..dynamics.invariants import UncontrollableModes
from ..modeling.tracing.trace import call
from .criteria import Criteria, Instant
from .scaling.functions import sensitivity
from .stage import Stage
from .transcription import define_algebraics

Correction = Callable[[ca.SX, ca.SX], ca.SX]


def steady_stage(
    stage: Stage,
    criteria: Criteria,
    correct: Correction | None = None,
    drift: ca.SX | float = 0.0,
    balances: Callable[[Any], Any] | None = None,
    pins: UncontrollableModes | None = None,
) -> Instant:
    """Add a steady state "x", "u" with its cost and constraints to a stage.

    ``correct`` turns outputs and inputs into corrected outputs. ``drift`` is added to the model's right-hand side.
    ``balances`` replaces the model's own steady-state equations. The quantities in ``pins`` equal the parameter
    "pinned", each in place of a balance.
    """
    model = criteria.model
    states, inputs = model.states, model.inputs
    u, x = stage.free("u", inputs.scale, inputs.initial), stage.free("x", states.scale, states.initial)
    p = criteria.at_rest(stage.parameter("signals", len(criteria.signals)))
    own = model.own(u, p)
    z = define_algebraics(stage, model, "steady", x, u, own)
    balance = model.rhs(x, z, u, own) + drift
    if balances is not None:
        written = states.equations("balances", call("balances", balances, model.namespace(*model.arguments)))
        balance = ca.Function("balances", model.arguments, [written])(x, z, u, own)
        size = sensitivity(model, written, model.arguments[3], model.nominal)
    elif model.period is not None:
        balance, size = balance - x, states.scale
    else:
        size = sensitivity(model, model.rhs(*model.arguments), model.arguments[3], model.nominal)
    if pins is not None and pins.replaced:
        size = np.array(size)
        balance[pins.replaced] = ca.sparsify(ca.DM(pins.matrix)) @ x - stage.parameter("pinned", len(pins.replaced))
        size[pins.replaced] = np.abs(pins.matrix * states.scale).max(axis=1)
    stage.constrain("balances", [f"the steady state of {name!r}" for name in states.labels], balance, 0.0, 0.0, size)
    y = model.output(x, z, u, own)
    instant = Instant(x, z, u, p, y if correct is None else correct(y, u))
    stage.make_integer("u", inputs.integer)
    stage.bound("u", [f"the bound of {name!r}" for name in inputs.labels], *criteria.input_range, every=True)
    criteria.bound_states(stage, "x", instant, corrected=correct is not None)
    criteria.impose(stage, lambda: instant, instant, 1.0)
    zero = ca.SX.zeros(y.numel())
    stage.cost += criteria.charge(stage, criteria.cost, instant, zero if correct is None else correct(zero, u))
    return instant
