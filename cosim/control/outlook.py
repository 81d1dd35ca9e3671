"""What a controller wants besides its stage cost, as far as it tells the sizes of the problem."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ..base import errors
from ..base.arrays import column
from ..problems.constraints import trace_constraints
from ..problems.criteria import Criteria, Instant, ScalingHints
from ..problems.regularization import RegularizationTerm
from ..sets.polytope import Polytope
from .description import MPCDescription
from .tracking import Tracking, target_weights


def outlook(mpc: MPCDescription, period: float, stage_length: float, criteria: Criteria, at: Instant) -> ScalingHints:
    states, inputs = criteria.model.states, criteria.model.inputs
    cost, rows = ca.SX(0), []
    weights = inputs.vector("move_penalty", mpc.move_penalty, 0.0, errors.non_negative)
    if isinstance(tracking := mpc.cost, Tracking):
        cost += criteria.function("cost", lambda v: tracking.squares(v, tracking.first_weights, 0.0))(*at)
        weights += inputs.vector("input_weights", tracking.input_weights, 0.0, errors.non_negative)
        weights += target_weights(tracking, criteria.model)
    if mpc.terminal_cost is not None:
        cost += criteria.function("terminal cost", mpc.terminal_cost)(*at)
    rows += [constraint.residual for constraint in trace_constraints(mpc.terminal_constraints, criteria.values)]
    if mpc.regularization is not None:
        cost += RegularizationTerm(mpc.regularization, criteria.model).cost(at)
    terminal = states.vector("terminal_weight", mpc.terminal_weight, 0.0, errors.non_negative)
    effort = ca.dot(weights, (at.u - inputs.initial) ** 2)
    penalty = ca.dot(terminal, (at.x - states.initial) ** 2)
    if (zone := mpc.zone) is not None:
        for region in (zone.target, zone.region):
            assert isinstance(region, Polytope)
            values = criteria.lookup(region.names, "the zone")
            rows.append(ca.sparsify(ca.DM(region.normals)) @ values(*at) - region.offsets)
        way = values(*at) - np.nan_to_num(criteria.initial_value(values))
        penalty += stage_length * (zone.l2 * ca.sumsqr(way) + zone.l1 * ca.sum1(way))
    times = (period, period * mpc.horizon)
    return ScalingHints(times, cost / stage_length, column(rows), effort / stage_length, penalty / stage_length)
