"""An MPC's arguments, checked and transcribed into its two optimisation problems (Vaccari et al. 2021, Eq. 15–26).

The target problem finds the optimal steady state, and exists only if something refers to it. The horizon problem finds
the moves. Each is written as one symbolic `Stage`, which a solver repeats over the horizon. What differs from stage to
stage is therefore data: a parameter such as "last" switches a cost on, and infinite bounds switch a constraint off.
`blank_horizon` sets those, and `Instances` adds the rest at each sample.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from functools import cache, partial
from types import SimpleNamespace
from typing import Any

import casadi as ca
import numpy as np

from ...base import errors, limits
from ...base.arrays import Array, column
from ...base.errors import InputError
from ...dynamics.invariants import beyond_control
from ...dynamics.prediction import Predictor
from ...estimation.custom import CustomEstimator, as_estimator
from ...estimation.estimator import Estimator, StateFeedback
from ...modeling.model import Model, equations, freed
from ...modeling.parameters import set_free
from ...modeling.variables import Layout
from ...modifiers.custom import CustomModifiers, as_modifier_estimator
from ...modifiers.modifier import CostModifierTerm, ModifierEstimator
from ...problems.constraints import trace_constraints
from ...problems.criteria import Criteria, Instant, ScalingHints, Term
from ...problems.regularization import Regularization, RegularizationTerm
from ...problems.stage import Data, Stage, StageProblem
from ...problems.steady import steady_stage
from ...problems.transcription import Collocation, Discretization, Euler, Node, define_algebraics, interval_variables
from ...problems.tree import ScenarioTree, count_edges
from ...sets.polytope import Polytope
from ...sets.zone import Zone, ZoneTerm
from ..tracking import Tracking, TrackingTerm, setpoint_signals, target_weights
from .dead_time import DeadTimes, EarlierMoves, SplitInterval
from .guess import Guess
from .influence import Influence
from .terminal import TerminalConstraints
from .uncertainty import Uncertainty


class ControlProblem:
    """The checked and transcribed problem of an `MPC`. It knows nothing of schemes, solvers or runs.

    Attributes
    ----------
    given : SimpleNamespace
        The arguments of `MPC` that define the problem.
    snapshot : object
        What those held when the problem was built, for `reuse`.
    model : Equations
        The scaled model, in which the estimated and uncertain parameters are signals.
    criteria : Criteria
        The traced cost and constraints. ``terms`` has the optional parts, such as a zone.
    stages, edges : int
        The number of intervals in the horizon, and of those in the whole scenario tree.
    stage_length : float
        What a constant cost of 1 adds up to in one stage: the period if the cost is integrated, and else 1.
    moving : array of bool
        By stage, whether the input may change.
    batch : int or None
        The number of periods in a batch.
    estimated : list of str
        The parameters that the estimator estimates. ``offsets`` says which kinds of disturbance it estimates.
    uncontrollable : UncontrollableModes or None
        The modes that no input can influence, if there is a target problem.
    target, horizon : StageProblem
        The two problems. The target may be None.
    tree : ScenarioTree or None
        The horizon problem over the scenarios, if any parameter is uncertain.
    influence : Influence or None
        How soon a move reaches each constraint, if there are dead times or earlier moves.
    variables : int
        The size of the horizon problem, or of the tree.
    """

    def __init__(self, given: SimpleNamespace) -> None:
        self.given = given
        self.snapshot: object = None
        self._check(given)
        self._transcribe()

    def _check(self, given: SimpleNamespace) -> None:
        """Check the arguments, trace the user's functions, and turn the options into numbers."""
        self.model = equations(errors.instance("The model", given.model, Model, "a cosim.Model"))
        self._check_parts()
        self.estimator = as_estimator(given.estimator or StateFeedback())
        self.modifiers = as_modifier_estimator(given.modifiers)
        self.estimated = self.estimator.labels(given.model.parameters)
        self.uncertainty = uncertainty = Uncertainty(given, self.estimated)
        self.model = model = equations(freed(given.model, dict.fromkeys(self.estimated, ()) | uncertainty.in_model))
        self.period = self._period("period", given.period, model.period)
        if model.period not in (None, self.period):
            raise InputError(f"The period {self.period:g} differs from the step model's, {model.period:g}.")
        self.estimator_period = self._period("estimator_period", given.estimator_period, self.period)
        self.cost = _zero_cost if given.cost is None else given.cost
        summed = model.period is not None or isinstance(given.cost, Tracking) or not given.integrate_cost
        self.stage_length = 1.0 if summed else self.period
        weighs_target = isinstance(given.cost, Tracking) and target_weights(given.cost, model).any()
        self.needs_target = bool(given.terminal or given.modifiers or weighs_target)
        self.discretization = given.discretization or Collocation()
        self.stages: int = given.horizon
        self.edges = count_edges(uncertainty.ways, uncertainty.levels, given.horizon)
        self._check_size(self.edges * (len(model.states) + len(model.inputs)))
        self.moving = _moving(given)
        # The number of periods in a batch.
        self.batch = None if given.end is None else self._batch(given.end)

        self.parameters = dict(errors.mapping("parameters", given.parameters))
        tracking = given.cost if isinstance(given.cost, Tracking) else None
        self.parameters |= {} if tracking is None else setpoint_signals(tracking, model)
        self.integrates_cost = tracking is None
        hints = partial(_scaling_hints, given, self.period, self.stage_length)
        own = set_free(self.parameters, uncertainty.own)
        terminal = (given.terminal_cost, given.terminal_constraints)
        criteria = Criteria(model, self.cost, given.constraints, own, hints, transient=True, terminal=terminal)
        self.criteria = criteria
        self.model = model = criteria.model
        self.dead_times = DeadTimes(model, self.period)
        if model.delays:
            self.dead_times.check(given.horizon, given.terminal == "equality")
            limits.STATES.check(
                len(model.states) + self.dead_times.size,
                "The dead times take a state for each period, so the controller has",
                "lengthen the period",
            )
        per_interval = interval_variables(model, self.discretization, len(self.dead_times.shares))
        self._check_size(self.edges * (per_interval + self.dead_times.size))
        self.terms: list[Term] = []
        if tracking is not None:
            self.terms.append(TrackingTerm(tracking, criteria))
        if given.zone is not None:
            self.terms.append(ZoneTerm(given.zone, criteria, self.stage_length))
        if given.regularization is not None:
            self.terms.append(RegularizationTerm(given.regularization, model))
        if self.modifiers is not None and self.modifiers.modifies_cost:
            has_setpoints = tracking is not None or given.zone is not None
            self.terms.append(CostModifierTerm(self.stage_length, tracking=has_setpoints))
        self.terminal_constraints = None
        if given.terminal_constraints is not None:
            self.terminal_constraints = TerminalConstraints(given.terminal_constraints, criteria)
            self.terms.append(self.terminal_constraints)
        self.terminal_cost = (
            None if given.terminal_cost is None else criteria.function("terminal cost", given.terminal_cost)
        )
        self.move_penalty = model.inputs.vector("move_penalty", given.move_penalty, 0.0, errors.non_negative)
        self.rate_limit = model.inputs.vector("rate_limit", given.rate_limit, np.inf, errors.positive)
        _check_integers(given, self.modifiers, model.inputs, self.rate_limit)
        self.weighs_moves = bool(self.move_penalty.any())
        self.limits_moves = bool(np.isfinite(self.rate_limit).any() or not self.moving.all())
        self.earlier_moves = self._earlier_moves()
        self.guess = None if given.guess is None else Guess(given.guess, model, self.period)
        # Missing the target by a tenth of a state's scale costs as much as a typical change in a stage's cost.
        default = 100 * self.stage_length * criteria.miss_weights()
        self.terminal_weight = model.states.vector(
            "terminal_weight", given.terminal_weight, default, errors.non_negative
        )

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
        """Refuse arguments of the wrong type, and combinations that contradict each other."""
        given = self.given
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
            if not isinstance(getattr(given, name), kind):
                raise InputError(f"{name} must be {example}, not {getattr(given, name)!r}.")
        if given.terminal is not None:
            errors.choice("terminal condition", given.terminal, ("target", "equality"))
        if given.terminal_weight is not None and given.terminal != "target":
            raise InputError("terminal_weight= weighs the distance to the target, so it needs terminal='target'.")
        if given.discretization is not None and self.model.period is not None:
            raise InputError("A step model is already discrete: leave out discretization=.")
        if given.cost is None and given.terminal_cost is None:
            raise InputError("A controller needs a cost, a terminal_cost or both.")
        for name in ("integrate_cost", "between_samples"):
            if not isinstance(getattr(given, name), bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {getattr(given, name)!r}.")
        if not given.integrate_cost and isinstance(given.cost, Tracking):
            raise InputError("A Tracking cost is summed at the ends of the intervals: leave out integrate_cost=.")
        if given.between_samples and (self.model.period is not None or isinstance(given.discretization, Euler)):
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
        """The past moves to keep as states: one for a move penalty or limit, and more if `previous` needs them."""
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

    def _check_size(self, variables: int) -> None:
        limits.STATES.check(len(self.model.states), "The model has")
        scenarios = "use fewer scenarios, " if self.uncertainty.ways > 1 else ""
        advice = f"shorten the horizon, {scenarios}or lengthen the period"
        limits.VARIABLES.check(variables, "The horizon problem has at least", advice)

    def _transcribe(self) -> None:
        """Build the target problem, the horizon problem and the scenario tree."""
        self._corrected = self.offsets.output or self.given.modifiers is not None
        self.uncontrollable = beyond_control(self.model) if self.needs_target else None
        self.target = None if self.uncontrollable is None else self._target()
        self.influence: Influence | None = None
        # The fractions of a period at which the parameters "signals within 0", 1... are read.
        self.times_within: list[float] = []
        self.horizon = self._horizon()
        self.tree = self._tree() if self.uncertainty.labels else None
        self.variables = (self.horizon if self.tree is None else self.tree.problem).size(self.edges)
        self._check_size(self.variables)

    def warn_if_out_of_reach(self) -> None:
        """Warn of a constraint that no move can affect within the horizon."""
        horizon = self.stages
        if self.influence is None or self.influence.waits.max() < horizon:
            return
        row = self.influence.waits.argmax()
        warnings.warn(
            f"No move can affect {self.horizon.row_labels[row]} within horizon={horizon}, so it is not imposed. "
            f"That takes a horizon of at least {self.influence.waits[row] + 1:.0f}.",
            RuntimeWarning,
            stacklevel=2,
        )

    def _correct(self, stage: Stage, y: ca.SX, u: ca.SX) -> ca.SX:
        """The corrected output: y + output disturbance + modifier × (u − anchor), as in Eq. 17 and 23."""
        ny = y.numel()
        nu = u.numel()
        if self.offsets.output:
            y = y + stage.parameter("output offset", ny)
        if self.given.modifiers is not None:
            y = y + ca.reshape(stage.parameter("modifier", ny * nu), nu, ny).T @ (u - stage.parameter("anchor", nu))
        return y

    def _cost_at(self, stage: Stage, cost: ca.Function, at: Instant) -> ca.SX:
        """The value of a stage cost or terminal cost at an instant, with slack variables in place of its kinks."""
        return self.criteria.charge(stage, cost, at, self._correct(stage, ca.SX.zeros(at.y.numel()), at.u))

    def _drift(self, stage: Stage) -> ca.SX | float:
        """The estimated state disturbance, as a term of the model's right-hand side."""
        model = self.model
        if not self.offsets.state:
            return 0.0
        return stage.parameter("state offset", len(model.states)) * model.drift(self.period)

    def _target(self) -> StageProblem:
        stage = Stage()
        correct = (lambda y, u: self._correct(stage, y, u)) if self._corrected else None
        instant = steady_stage(stage, self.criteria, correct, self._drift(stage), pins=self.uncontrollable)
        for term in self.terms:
            term.add_to_target(stage, instant)
        return stage.finish(self.criteria.cost_scale(1.0))

    def _horizon(self) -> StageProblem:
        """One stage of the horizon problem: its variables, dynamics, constraints and cost."""
        stage = Stage()
        model = self.model
        criteria = self.criteria
        states = model.states
        inputs = model.inputs
        u = stage.free("u", inputs.scale, inputs.initial)
        x, following = stage.state("x", states.scale, states.initial)
        p = stage.parameter("signals", len(criteria.signals))
        (at_start, *pieces, at_end), latest = self.dead_times.add_to(stage, u)
        earlier = self.earlier_moves.add_to(stage, u)

        def model_parameters(p: ca.SX, delayed: ca.SX) -> ca.SX:
            return column([*(p[i] for i in range(len(model.signals))), delayed])

        # The interval is split into pieces wherever a delayed value changes.
        ps = [model_parameters(p, delayed) for delayed in pieces]
        shares = self.dead_times.shares
        interval = SplitInterval(
            stage, model, self.discretization, self.period, x, following, u, ps, shares, self._drift(stage)
        )

        def at(node: Node, p: ca.SX = p) -> Instant:
            y = model.output(node.x, node.z, u, node.p)
            return Instant(node.x, node.z, u, criteria.with_past(u, p, node.p, earlier), self._correct(stage, y, u))

        def at_sample(side: str, state: ca.SX, node: Callable[[], Node]) -> Instant:
            """The instant at the stage's "start" or "end", with the signals' values at that sample.

            Algebraic variables that depend on a signal follow it at once, so they are solved for again there.
            """
            p = stage.parameter(f"signals at {side}", len(criteria.signals))
            there = model_parameters(p, at_start if side == "start" else at_end)
            if not model.residual.jac_sparsity(0, 3).nnz():
                return at(node()._replace(p=there), p)
            return at(Node(state, define_algebraics(stage, model, side, state, u, there), there), p)

        def between(time: float, node: Node) -> Instant:
            """The instant at a fraction ``time`` of the period, with its own values of the signals."""
            p = stage.parameter(f"signals within {len(self.times_within)}", len(criteria.signals))
            self.times_within.append(time)
            return at(node._replace(p=model_parameters(p, column(ca.vertsplit(node.p)[len(model.signals) :]))), p)

        end = at_sample("end", following, interval.last)
        stage.make_integer("u", inputs.integer)
        stage.bound("u", [f"the bound of {name!r}" for name in inputs.labels], *criteria.input_range, every=True)
        criteria.bound_states(stage, "x", end, self._corrected)
        within = [between(*point) for point in interval.within()] if self.given.between_samples else []
        for instant in within[:-1]:
            criteria.bound_states(stage, None, instant, self._corrected)
        # The instant at the start may add variables to the stage, so it is made only if something needs it.
        start = cache(lambda: at_sample("start", x, interval.first))
        criteria.impose(stage, start, end, self.stage_length, within)
        if not self.given.integrate_cost:
            stage.cost += self._cost_at(stage, criteria.cost, start())
        elif self.integrates_cost:
            stage.cost += interval.integral(lambda node: self._cost_at(stage, criteria.cost, at(node)))
        for term in self.terms:
            term.add_to_horizon(stage, end)
        if self.weighs_moves or self.limits_moves:
            self._add_moves(stage, u - column(earlier[i, 1] for i in range(len(inputs))))
        self._add_terminal(stage, end)
        cost_scale = criteria.cost_scale(self.stage_length)
        if self.dead_times.size or criteria.earlier:
            self.influence = Influence(stage.finish(), dead_time=self.dead_times.size > 0)
            # A move that arrives after the horizon's end, and costs nothing, could be anything. This term makes it
            # repeat the one before, and is zero at the solution.
            for i, before in latest.items():
                if self.influence.idle[i]:
                    change = (u[i] - before) / inputs.scale[i]
                    stage.cost += cost_scale * stage.parameter("idle", len(inputs))[i] * change**2
        return stage.finish(cost_scale)

    def _tree(self) -> ScenarioTree:
        """The scenario tree, which overwrites the uncertain parameters in each of the stage's tables of signals."""
        uncertainty = self.uncertainty
        signals = list(self.criteria.signals)
        starts = [place.start for name, place in self.horizon.parameters.items() if name.startswith("signals")]
        columns = np.add.outer(starts, [signals.index(label) for label in uncertainty.labels])
        return ScenarioTree(self.horizon, uncertainty.labels, columns, uncertainty.values, uncertainty.levels)

    def _add_moves(self, stage: Stage, change: ca.SX) -> None:
        """Add the move penalty, and rows for the ``change`` of the inputs that `blank_horizon` will bound."""
        inputs = self.model.inputs
        stage.cost += ca.dot(self.move_penalty, change**2)
        if self.limits_moves:
            labels = [f"the rate limit of {name!r}" for name in inputs.labels]
            stage.constrain("moves", labels, change, -np.inf, np.inf, inputs.scale)

    def _add_terminal(self, stage: Stage, end: Instant) -> None:
        """Add the terminal costs, and rows for the terminal equality that `blank_horizon` will bound."""
        states = self.model.states
        if self.terminal_cost is not None:
            stage.cost += stage.parameter("last") * self._cost_at(stage, self.terminal_cost, end)
        if self.given.terminal == "target":
            miss = end.x - stage.parameter("target", len(states))
            stage.cost += stage.parameter("last") * ca.dot(self.terminal_weight, miss**2)
        elif self.given.terminal == "equality":
            labels = [f"the terminal equality of {name!r}" for name in states.labels]
            miss = end.x - stage.parameter("target", len(states))
            stage.constrain("terminal", labels, miss, -np.inf, np.inf, states.scale)
            if self.dead_times.size:
                inputs = self.model.inputs
                labels = [f"the terminal equality of {name!r}" for name in inputs.labels]
                miss = end.u - stage.parameter("target input", len(inputs))
                stage.constrain("in transit", labels, miss, -np.inf, np.inf, inputs.scale)

    def blank_horizon(self, stages: int) -> Data:
        """The data of a horizon of so many ``stages``, with only the bounds and the parameters that never change."""
        stage = np.arange(stages)[:, None]
        last = stage == stages - 1
        moving = self.moving[:stages, None]
        bounds = {} if self.terminal_constraints is None else self.terminal_constraints.bounds(last)
        if self.limits_moves:
            limit = np.where(moving, self.rate_limit, 0.0)
            bounds["moves"] = (-limit, limit)
            # A held input needs no bounds of its own, which would only repeat those of the last move.
            bounds["u"] = self._bounds_where(moving)
        if self.given.terminal == "equality":
            assert self.uncontrollable is not None
            # An equality that no input can influence would be either redundant or impossible.
            held = last & ~np.isin(np.arange(len(self.model.states)), self.uncontrollable.replaced)
            bounds["terminal"] = (np.where(held, 0.0, -np.inf), np.where(held, 0.0, np.inf))
            if self.dead_times.size:
                bounds |= self._in_transit(stage, moving)
        parameters = {"first": stage == 0, "last": last, "moving": moving}
        if self.influence is not None:
            parameters["idle"] = stage + self.influence.idle >= stages
        data = self.horizon.data(len(stage), np.zeros(self.horizon.nx), parameters, bounds)
        return self.released(data)

    def _bounds_where(self, free: Array) -> tuple[Array, Array]:
        """The inputs' bounds at the stages where ``free`` is true, and no bounds at the others."""
        lower, upper = self.criteria.input_range
        return np.where(free, lower, -np.inf), np.where(free, upper, np.inf)

    def _in_transit(self, stage: Array, moving: Array) -> dict[str, tuple[Array, Array]]:
        """Bounds that fix the last moves at the target input, for a terminal equality with dead times.

        Those moves act after the horizon's end, and would otherwise drive the state away from the target.
        """
        first = np.maximum(len(stage) - np.array(self.dead_times.depths), 0)
        fixed = (stage == first) | ((stage > first) & moving)
        free = moving & (stage < first)
        return {
            "in transit": (np.where(fixed, 0.0, -np.inf), np.where(fixed, 0.0, np.inf)),
            "u": self._bounds_where(free),
        }

    def released(self, data: Data) -> Data:
        """The data without bounds on those constraints that no move can affect in time."""
        return data if self.influence is None else self.influence.released(data)


def _zero_cost(v: Any) -> float:
    return 0.0


def _moving(given: SimpleNamespace) -> Array:
    """By stage, whether the input may change."""
    stages = np.arange(given.horizon)
    blocks = given.move_blocks
    if blocks is None:
        moves = (
            given.horizon if given.control_horizon is None else errors.count("control_horizon", given.control_horizon)
        )
        if moves > given.horizon:
            raise InputError(f"control_horizon={moves} is longer than horizon={given.horizon}.")
        return stages < moves
    if given.control_horizon is not None:
        raise InputError("Give control_horizon= or move_blocks=, not both. The last block is held to the end anyway.")
    if not isinstance(blocks, list | tuple | np.ndarray) or not len(blocks):
        raise InputError(f"move_blocks must be a list of numbers of periods, such as [1, 1, 2, 4], not {blocks!r}.")
    ends = np.cumsum([errors.count("Each of move_blocks", block) for block in blocks])
    if ends[-1] > given.horizon:
        raise InputError(f"move_blocks covers {ends[-1]} periods, which is more than horizon={given.horizon}.")
    return np.isin(stages, [0, *ends[:-1]])


def _check_integers(
    given: SimpleNamespace, modifiers: ModifierEstimator | None, inputs: Layout, rate_limit: Array
) -> None:
    """Refuse the options that cannot work with an integer input."""
    for i in np.flatnonzero(inputs.integer):
        name = inputs.labels[i]
        if modifiers is not None and not modifiers.reads_plant:
            raise InputError(
                f"{type(given.modifiers).__name__} estimates the plant's gradients from small steps in every input, "
                f"which the integer input {name!r} cannot take. Leave out modifiers=."
            )
        if rate_limit[i] < 1:
            raise InputError(
                f"The rate limit of the integer input {name!r} is {rate_limit[i]:g}, so it could never move. "
                "Give it a limit of 1 or more, or none."
            )


def _scaling_hints(
    given: SimpleNamespace, period: float, stage_length: float, criteria: Criteria, at: Instant
) -> ScalingHints:
    """The weights, terminal conditions and zone as expressions of ``at``, for the automatic scaling to consider."""
    states = criteria.model.states
    inputs = criteria.model.inputs
    cost = ca.SX(0)
    rows = []
    weights = inputs.vector("move_penalty", given.move_penalty, 0.0, errors.non_negative)
    tracking = given.cost
    if isinstance(tracking, Tracking):
        cost += criteria.function("cost", lambda v: tracking.squares(v, tracking.first_weights, 0.0))(*at)
        weights += inputs.vector("input_weights", tracking.input_weights, 0.0, errors.non_negative)
        weights += target_weights(tracking, criteria.model)
    if given.terminal_cost is not None:
        cost += criteria.function("terminal cost", given.terminal_cost)(*at)
    rows += [constraint.residual for constraint in trace_constraints(given.terminal_constraints, criteria.values)]
    if given.regularization is not None:
        cost += RegularizationTerm(given.regularization, criteria.model).cost(at)
    terminal = states.vector("terminal_weight", given.terminal_weight, 0.0, errors.non_negative)
    effort = ca.dot(weights, (at.u - inputs.initial) ** 2)
    penalty = ca.dot(terminal, (at.x - states.initial) ** 2)
    zone = given.zone
    if zone is not None:
        for region in (zone.target, zone.region):
            assert isinstance(region, Polytope)
            values = criteria.lookup(region.names, "the zone")
            rows.append(ca.sparsify(ca.DM(region.normals)) @ values(*at) - region.offsets)
        distance = values(*at) - np.nan_to_num(criteria.initial_value(values))
        penalty += stage_length * (zone.l2 * ca.sumsqr(distance) + zone.l1 * ca.sum1(distance))
    times = (period, period * given.horizon)
    return ScalingHints(times, cost / stage_length, column(rows), effort / stage_length, penalty / stage_length)
