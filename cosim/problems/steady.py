"""The steady-state optimisation problem, which gives a controller's target and a model's economic optimum.

::

    minimise    cost(x, z, u)
    subject to  dx/dt = 0, or x⁺ = x for a discrete-time model
                the algebraic equations, the bounds and the user's constraints

x holds the states, z the algebraic variables and u the inputs. The problem is built as a single `Stage`.
"""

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
    """Add a steady state with its cost and constraints to a stage, as the free variables "x" and "u".

    Parameters
    ----------
    stage : Stage
        The problem that is being built.
    criteria : Criteria
        The cost and the constraints, with their model.
    correct : callable, optional
        Maps the model's outputs and the inputs to the corrected outputs, which include the estimated output
        disturbances and the modifiers.
    drift : expression or float
        An estimated disturbance that is added to the model's right-hand side.
    balances : callable, optional
        The user's own steady-state equations, which replace those of the model.
    pins : optional
        The uncontrollable modes: linear combinations of states that the steady-state equations leave undetermined.
        Each is set equal to an entry of the stage's parameter "pinned", in place of one state's equation.

    Returns
    -------
    Instant
        The symbols of the steady state, for further terms.
    """
    model = criteria.model
    states = model.states
    inputs = model.inputs
    u = stage.free("u", inputs.scale, inputs.initial)
    x = stage.free("x", states.scale, states.initial)
    p = criteria.at_rest(stage.parameter("signals", len(criteria.signals)))
    model_p = model.own(u, p)
    z = define_algebraics(stage, model, "steady", x, u, model_p)

    *_, p_symbols = model.arguments
    balance = model.rhs(x, z, u, model_p) + drift
    if balances is not None:
        written = states.equations("balances", call("balances", balances, model.namespace(*model.arguments)))
        balance = ca.Function("balances", model.arguments, [written])(x, z, u, model_p)
        scale = sensitivity(model, written, p_symbols, model.nominal)
    elif model.period is not None:
        balance = balance - x
        scale = states.scale
    else:
        scale = sensitivity(model, model.rhs(*model.arguments), p_symbols, model.nominal)
    if pins is not None and pins.replaced:
        scale = np.array(scale)
        balance[pins.replaced] = ca.sparsify(ca.DM(pins.matrix)) @ x - stage.parameter("pinned", len(pins.replaced))
        scale[pins.replaced] = np.abs(pins.matrix * states.scale).max(axis=1)
    stage.constrain("balances", [f"the steady state of {name!r}" for name in states.labels], balance, 0.0, 0.0, scale)

    y = model.output(x, z, u, model_p)
    instant = Instant(x, z, u, p, y if correct is None else correct(y, u))
    stage.make_integer("u", inputs.integer)
    stage.bound("u", [f"the bound of {name!r}" for name in inputs.labels], *criteria.input_range, every=True)
    criteria.bound_states(stage, "x", instant, corrected=correct is not None)
    criteria.impose(stage, lambda: instant, instant, duration=1.0)
    zero = ca.SX.zeros(y.numel())
    # The correction is additive, so correcting zero outputs gives the correction itself.
    correction = zero if correct is None else correct(zero, u)
    stage.cost += criteria.charge(stage, criteria.cost, instant, correction)
    return instant
