"""A controller's target problem and horizon problem (Vaccari et al. 2021, Eq. 15–26)."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cache

import casadi as ca
import numpy as np

from ..base.arrays import Array, column
from ..dynamics.invariants import beyond_control
from ..problems.criteria import Instant
from ..problems.stage import Data, Stage, StageProblem
from ..problems.steady import steady_stage
from ..problems.transcription import Node, define_algebraics
from ..problems.tree import ScenarioTree
from .dead_time import SplitInterval
from .influence import Influence
from .settings import Settings


class Formulation:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._corrected = settings.offsets.output or settings.mpc.modifiers is not None
        self.pins = beyond_control(settings.model) if settings.needs_target else None
        self.target = None if self.pins is None else self._target()
        self.influence: Influence | None = None
        # The shares of a period at which the parameters "signals within 0", 1... are read.
        self.times_within: list[float] = []
        self.horizon = self._horizon()
        self.tree = self._tree() if settings.uncertainty.labels else None
        self.variables = (self.horizon if self.tree is None else self.tree.problem).size(settings.edges)
        settings.check_size(self.variables)
        self._warn_if_out_of_reach()

    def _warn_if_out_of_reach(self) -> None:
        horizon = self.settings.mpc.horizon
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
        """Eq. 17 and 23."""
        ny, nu = y.numel(), u.numel()
        if self.settings.offsets.output:
            y = y + stage.parameter("output offset", ny)
        if self.settings.mpc.modifiers is not None:
            y = y + ca.reshape(stage.parameter("modifier", ny * nu), nu, ny).T @ (u - stage.parameter("anchor", nu))
        return y

    def _charge(self, stage: Stage, cost: ca.Function, at: Instant) -> ca.SX:
        return self.settings.criteria.charge(stage, cost, at, self._correct(stage, ca.SX.zeros(at.y.numel()), at.u))

    def _drift(self, stage: Stage) -> ca.SX | float:
        model = self.settings.model
        if not self.settings.offsets.state:
            return 0.0
        return stage.parameter("state offset", len(model.states)) * model.drift(self.settings.period)

    def _target(self) -> StageProblem:
        settings, stage = self.settings, Stage()
        correct = (lambda y, u: self._correct(stage, y, u)) if self._corrected else None
        instant = steady_stage(stage, settings.criteria, correct, self._drift(stage), pins=self.pins)
        for term in settings.terms:
            term.add_to_target(stage, instant)
        return stage.finish(settings.criteria.cost_scale(1.0))

    def _horizon(self) -> StageProblem:
        settings, stage = self.settings, Stage()
        model, criteria = settings.model, settings.criteria
        states, inputs = model.states, model.inputs
        u = stage.free("u", inputs.scale, inputs.initial)
        x, following = stage.state("x", states.scale, states.initial)
        p = stage.parameter("signals", len(criteria.signals))
        (at_start, *pieces, at_end), latest = settings.dead_times.add_to(stage, u)
        earlier = settings.earlier_moves.add_to(stage, u)

        def own(p: ca.SX, delayed: ca.SX) -> ca.SX:
            return column([*(p[i] for i in range(len(model.signals))), delayed])

        ps, shares = [own(p, delayed) for delayed in pieces], settings.dead_times.shares
        interval = SplitInterval(
            stage, model, settings.discretization, settings.period, x, following, u, ps, shares, self._drift(stage)
        )

        def at(node: Node, p: ca.SX = p) -> Instant:
            y = model.output(node.x, node.z, u, node.p)
            return Instant(node.x, node.z, u, criteria.with_past(u, p, node.p, earlier), self._correct(stage, y, u))

        def at_sample(side: str, state: ca.SX, node: Callable[[], Node]) -> Instant:
            """Outputs and algebraic variables follow a signal at once, so they take its value at the sample."""
            p = stage.parameter(f"signals at {side}", len(criteria.signals))
            there = own(p, at_start if side == "start" else at_end)
            if not model.residual.jac_sparsity(0, 3).nnz():
                return at(node()._replace(p=there), p)
            return at(Node(state, define_algebraics(stage, model, side, state, u, there), there), p)

        def between(time: float, node: Node) -> Instant:
            p = stage.parameter(f"signals within {len(self.times_within)}", len(criteria.signals))
            self.times_within.append(time)
            return at(node._replace(p=own(p, column(ca.vertsplit(node.p)[len(model.signals) :]))), p)

        end = at_sample("end", following, interval.last)
        stage.make_integer("u", inputs.integer)
        stage.bound("u", [f"the bound of {name!r}" for name in inputs.labels], *criteria.input_range, every=True)
        criteria.bound_states(stage, "x", end, self._corrected)
        within = [between(*point) for point in interval.within()] if settings.mpc.between_samples else []
        for instant in within[:-1]:
            criteria.bound_states(stage, None, instant, self._corrected)
        start = cache(lambda: at_sample("start", x, interval.first))
        criteria.impose(stage, start, end, settings.stage_length, within)
        if not settings.mpc.integrate_cost:
            stage.cost += self._charge(stage, criteria.cost, start())
        elif settings.integrates_cost:
            stage.cost += interval.integral(lambda node: self._charge(stage, criteria.cost, at(node)))
        for term in settings.terms:
            term.add_to_horizon(stage, end)
        if settings.weighs_moves or settings.limits_moves:
            self._add_moves(stage, u - column(earlier[i, 1] for i in range(len(inputs))))
        self._add_terminal(stage, end)
        cost_scale = criteria.cost_scale(settings.stage_length)
        if settings.dead_times.size or criteria.earlier:
            self.influence = Influence(stage.finish(), dead_time=settings.dead_times.size > 0)
            # A move that arrives after the horizon's end, and costs nothing, could be anything. This term makes it
            # repeat the one before, and is zero at the solution.
            for i, before in latest.items():
                if self.influence.idle[i]:
                    change = (u[i] - before) / inputs.scale[i]
                    stage.cost += cost_scale * stage.parameter("idle", len(inputs))[i] * change**2
        return stage.finish(cost_scale)

    def _tree(self) -> ScenarioTree:
        uncertainty, signals = self.settings.uncertainty, list(self.settings.criteria.signals)
        starts = [place.start for name, place in self.horizon.parameters.items() if name.startswith("signals")]
        columns = np.add.outer(starts, [signals.index(label) for label in uncertainty.labels])
        return ScenarioTree(self.horizon, uncertainty.labels, columns, uncertainty.values, uncertainty.levels)

    def _add_moves(self, stage: Stage, change: ca.SX) -> None:
        inputs = self.settings.model.inputs
        stage.cost += ca.dot(self.settings.move_penalty, change**2)
        if self.settings.limits_moves:
            labels = [f"the rate limit of {name!r}" for name in inputs.labels]
            stage.constrain("moves", labels, change, -np.inf, np.inf, inputs.scale)

    def _add_terminal(self, stage: Stage, end: Instant) -> None:
        settings, states = self.settings, self.settings.model.states
        if settings.terminal_cost is not None:
            stage.cost += stage.parameter("last") * self._charge(stage, settings.terminal_cost, end)
        if settings.mpc.terminal == "target":
            miss = end.x - stage.parameter("target", len(states))
            stage.cost += stage.parameter("last") * ca.dot(settings.terminal_weight, miss**2)
        elif settings.mpc.terminal == "equality":
            labels = [f"the terminal equality of {name!r}" for name in states.labels]
            miss = end.x - stage.parameter("target", len(states))
            stage.constrain("terminal", labels, miss, -np.inf, np.inf, states.scale)
            if settings.dead_times.size:
                inputs = settings.model.inputs
                labels = [f"the terminal equality of {name!r}" for name in inputs.labels]
                miss = end.u - stage.parameter("target input", len(inputs))
                stage.constrain("in transit", labels, miss, -np.inf, np.inf, inputs.scale)

    def blank_horizon(self, stages: int) -> Data:
        """The bounds, and the parameters that depend on the stage alone."""
        settings, stage = self.settings, np.arange(stages)[:, None]
        last, moving = stage == stages - 1, settings.moving[:stages, None]
        bounds = {} if settings.terminal_constraints is None else settings.terminal_constraints.bounds(last)
        if settings.limits_moves:
            limit = np.where(moving, settings.rate_limit, 0.0)
            bounds["moves"] = (-limit, limit)
            # A held input needs no bounds of its own, which would only repeat those of the last move.
            bounds["u"] = self._bounds_where(moving)
        if settings.mpc.terminal == "equality":
            assert self.pins is not None
            # An equality that no input can influence would be either redundant or impossible.
            held = last & ~np.isin(np.arange(len(settings.model.states)), self.pins.replaced)
            bounds["terminal"] = (np.where(held, 0.0, -np.inf), np.where(held, 0.0, np.inf))
            if settings.dead_times.size:
                bounds |= self._in_transit(stage, moving)
        parameters = {"first": stage == 0, "last": last, "moving": moving}
        if self.influence is not None:
            parameters["idle"] = stage + self.influence.idle >= stages
        data = self.horizon.data(len(stage), np.zeros(self.horizon.nx), parameters, bounds)
        return self.released(data)

    def _bounds_where(self, free: Array) -> tuple[Array, Array]:
        lower, upper = self.settings.criteria.input_range
        return np.where(free, lower, -np.inf), np.where(free, upper, np.inf)

    def _in_transit(self, stage: Array, moving: Array) -> dict[str, tuple[Array, Array]]:
        """The state stays at the target only if the inputs that are still on their way are the target's too."""
        first = np.maximum(len(stage) - np.array(self.settings.dead_times.depths), 0)
        fixed = (stage == first) | ((stage > first) & moving)
        free = moving & (stage < first)
        return {
            "in transit": (np.where(fixed, 0.0, -np.inf), np.where(fixed, 0.0, np.inf)),
            "u": self._bounds_where(free),
        }

    def released(self, data: Data) -> Data:
        """A horizon or its tail, without the constraints that the past has put beyond the reach of its moves."""
        return data if self.influence is None else self.influence.released(data)
