"""A controller's settings, checked against its model and turned into numbers."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from ..base import errors, limits
from ..base.arrays import Array
from ..base.errors import InputError
from ..dynamics.prediction import Predictor
from ..estimation.custom import CustomEstimator, as_estimator
from ..estimation.estimator import Estimator, StateFeedback
from ..modeling.model import Model, equations, freed
from ..modeling.parameters import set_free
from ..modifiers.custom import CustomModifiers, as_modifier_estimator
from ..modifiers.modifier import CostModifierTerm, ModifierEstimator
from ..problems.criteria import Criteria, Term
from ..problems.regularization import Regularization, RegularizationTerm
from ..problems.transcription import Collocation, Discretization, Euler, interval_variables
from ..problems.tree import count_edges
from ..sets.zone import Zone, ZoneTerm
from ..solvers.solver import BACKENDS
from .dead_time import DeadTimes
from .description import MPCDescription
from .earlier_moves import EarlierMoves
from .guess import Guess
from .integers import check_integers
from .outlook import outlook
from .terminal import TerminalConstraints
from .tracking import Tracking, TrackingTerm, setpoint_signals, target_weights
from .uncertainty import Uncertainty


class Settings:
    def __init__(self, mpc: MPCDescription) -> None:
        self.mpc = mpc
        self.model = equations(errors.instance("The model", mpc.model, Model, "a cosim.Model"))
        self._check_parts()
        self.estimator = as_estimator(mpc.estimator or StateFeedback())
        self.modifiers = as_modifier_estimator(mpc.modifiers)
        self.estimated = self.estimator.labels(mpc.model.parameters)
        self.uncertainty = uncertainty = Uncertainty(mpc, self.estimated)
        self.model = model = equations(freed(mpc.model, dict.fromkeys(self.estimated, ()) | uncertainty.in_model))
        self.period = self._period("period", mpc.period, model.period)
        if model.period not in (None, self.period):
            raise InputError(f"The period {self.period:g} differs from the step model's, {model.period:g}.")
        self.estimator_period = self._period("estimator_period", mpc.estimator_period, self.period)
        self.cost = _nothing if mpc.cost is None else mpc.cost
        summed = model.period is not None or isinstance(mpc.cost, Tracking) or not mpc.integrate_cost
        self.stage_length = 1.0 if summed else self.period
        weighs_target = isinstance(mpc.cost, Tracking) and target_weights(mpc.cost, model).any()
        self.needs_target = bool(mpc.terminal or mpc.modifiers or weighs_target)
        self.discretization = mpc.discretization or Collocation()
        self.edges = count_edges(uncertainty.ways, uncertainty.levels, mpc.horizon)
        self.check_size(self.edges * (len(model.states) + len(model.inputs)))
        self.moving = _moving(mpc)
        # The number of periods in a batch.
        self.batch = None if mpc.end is None else self._batch(mpc.end)

        self.parameters = dict(errors.mapping("parameters", mpc.parameters))
        tracking = mpc.cost if isinstance(mpc.cost, Tracking) else None
        self.parameters |= {} if tracking is None else setpoint_signals(tracking, model)
        self.integrates_cost = tracking is None
        aims = partial(outlook, mpc, self.period, self.stage_length)
        own = set_free(self.parameters, uncertainty.own)
        terminal = (mpc.terminal_cost, mpc.terminal_constraints)
        criteria = Criteria(model, self.cost, mpc.constraints, own, aims, transient=True, terminal=terminal)
        self.criteria = criteria
        self.model = model = criteria.model
        self.dead_times = DeadTimes(model, self.period)
        if model.delays:
            self.dead_times.check(mpc.horizon, mpc.terminal == "equality")
            limits.STATES.check(
                len(model.states) + self.dead_times.size,
                "The dead times take a state for each period, so the controller has",
                "lengthen the period",
            )
        per_interval = interval_variables(model, self.discretization, len(self.dead_times.shares))
        self.check_size(self.edges * (per_interval + self.dead_times.size))
        self.terms: list[Term] = []
        if tracking is not None:
            self.terms.append(TrackingTerm(tracking, criteria))
        if mpc.zone is not None:
            self.terms.append(ZoneTerm(mpc.zone, criteria, self.stage_length))
        if mpc.regularization is not None:
            self.terms.append(RegularizationTerm(mpc.regularization, model))
        if self.modifiers is not None and self.modifiers.modifies_cost:
            has_setpoints = tracking is not None or mpc.zone is not None
            self.terms.append(CostModifierTerm(self.stage_length, tracking=has_setpoints))
        self.terminal_constraints = None
        if mpc.terminal_constraints is not None:
            self.terminal_constraints = TerminalConstraints(mpc.terminal_constraints, criteria)
            self.terms.append(self.terminal_constraints)
        self.terminal_cost = (
            None if mpc.terminal_cost is None else criteria.function("terminal cost", mpc.terminal_cost)
        )
        self.move_penalty = model.inputs.vector("move_penalty", mpc.move_penalty, 0.0, errors.non_negative)
        self.rate_limit = model.inputs.vector("rate_limit", mpc.rate_limit, np.inf, errors.positive)
        check_integers(mpc, self.modifiers, model.inputs, self.rate_limit)
        self.weighs_moves = bool(self.move_penalty.any())
        self.limits_moves = bool(np.isfinite(self.rate_limit).any() or not self.moving.all())
        self.earlier_moves = self._earlier_moves()
        self.guess = None if mpc.guess is None else Guess(mpc.guess, model, self.period)
        # Missing the target by a tenth of a state's scale costs as much as a typical change in a stage's cost.
        default = 100 * self.stage_length * criteria.miss_weights()
        self.terminal_weight = model.states.vector("terminal_weight", mpc.terminal_weight, default, errors.non_negative)

        self.offsets = self.estimator.check(Predictor(model, self.period))
        if self.modifiers is not None:
            if not any(self.offsets):
                raise InputError(
                    "Modifiers correct the outputs' gradients, and rely on a disturbance estimate to correct "
                    "their values. Give the controller an estimator with one, such as cosim.OutputDisturbance(), "
                    "or a cosim.Kalman with Qd or with a drifting parameter for each output."
                )
            self.modifiers.check(model)

    def _check_parts(self) -> None:
        mpc = self.mpc
        for name, kind, example in (
            ("estimator", Estimator | CustomEstimator | None, "an estimator such as cosim.OutputDisturbance()"),
            (
                "modifiers",
                ModifierEstimator | CustomModifiers | None,
                "a modifier estimator such as cosim.Broyden(every=15)",
            ),
            ("regularization", Regularization | None, "the result of cosim.gershgorin(...)"),
            ("zone", Zone | None, "a cosim.Zone(...)"),
            ("discretization", Discretization | None, "cosim.Collocation(...) or cosim.Euler(...)"),
        ):
            if not isinstance(getattr(mpc, name), kind):
                raise InputError(f"{name} must be {example}, not {getattr(mpc, name)!r}.")
        errors.choice("solver", mpc.solver, BACKENDS)
        errors.choice("value of infeasible", mpc.infeasible, ("fallback", "relax"))
        errors.positive("time_limit", mpc.time_limit)
        if mpc.terminal is not None:
            errors.choice("terminal condition", mpc.terminal, ("target", "equality"))
        if mpc.terminal_weight is not None and mpc.terminal != "target":
            raise InputError("terminal_weight= weighs the distance to the target, so it needs terminal='target'.")
        if mpc.discretization is not None and self.model.period is not None:
            raise InputError("A step model is already discrete: leave out discretization=.")
        if mpc.cost is None and mpc.terminal_cost is None:
            raise InputError("A controller needs a cost, a terminal_cost or both.")
        for name in ("integrate_cost", "between_samples"):
            if not isinstance(getattr(mpc, name), bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {getattr(mpc, name)!r}.")
        if not mpc.integrate_cost and isinstance(mpc.cost, Tracking):
            raise InputError("A Tracking cost is summed at the ends of the intervals: leave out integrate_cost=.")
        if mpc.between_samples and (self.model.period is not None or isinstance(mpc.discretization, Euler)):
            raise InputError("between_samples=True needs an ode model and collocation, which know the states there.")

    def _batch(self, end: float) -> int:
        periods = errors.positive("end", end) / self.period
        if periods < 1 - 1e-9:
            raise InputError(f"end={end:g} leaves no room for one period of {self.period:g}.")
        return math.floor(periods + 1e-9)

    def _period(self, name: str, given: float | None, default: float | None) -> float:
        period = errors.positive(name, default if given is None else given)
        self.model.check_multiple(name, period)
        return period

    def _earlier_moves(self) -> EarlierMoves:
        depths = [int(self.weighs_moves or self.limits_moves)] * len(self.model.inputs)
        for i, age in self.criteria.earlier:
            depths[i] = max(depths[i], age)
        if self.criteria.earlier:
            limits.STATES.check(
                len(self.model.states) + self.dead_times.size + sum(depths),
                "previous() takes a state for each sample that it looks back, so the controller has",
                "lengthen the period",
            )
        return EarlierMoves(self.model.inputs, depths)

    def check_size(self, variables: int) -> None:
        limits.STATES.check(len(self.model.states), "The model has")
        scenarios = "use fewer scenarios, " if self.uncertainty.ways > 1 else ""
        advice = f"shorten the horizon, {scenarios}or lengthen the period"
        limits.VARIABLES.check(variables, "The horizon problem has at least", advice)


def _nothing(v: Any) -> float:
    return 0.0


def _moving(mpc: MPCDescription) -> Array:
    """By stage, whether the input may change."""
    stages, blocks = np.arange(mpc.horizon), mpc.move_blocks
    if blocks is None:
        moves = mpc.horizon if mpc.control_horizon is None else errors.count("control_horizon", mpc.control_horizon)
        if moves > mpc.horizon:
            raise InputError(f"control_horizon={moves} is longer than horizon={mpc.horizon}.")
        return stages < moves
    if mpc.control_horizon is not None:
        raise InputError("Give control_horizon= or move_blocks=, not both. The last block is held to the end anyway.")
    if not isinstance(blocks, list | tuple | np.ndarray) or not len(blocks):
        raise InputError(f"move_blocks must be a list of numbers of periods, such as [1, 1, 2, 4], not {blocks!r}.")
    ends = np.cumsum([errors.count("Each of move_blocks", block) for block in blocks])
    if ends[-1] > mpc.horizon:
        raise InputError(f"move_blocks covers {ends[-1]} periods, which is more than horizon={mpc.horizon}.")
    return np.isin(stages, [0, *ends[:-1]])
