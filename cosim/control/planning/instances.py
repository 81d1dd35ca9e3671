"""Turns a controller's situation into the data of its target and horizon problems."""

from __future__ import annotations

from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array
from ...dynamics.invariants import UncontrollableForecast
from ...estimation.estimator import Estimate
from ...modifiers.modifier import CostModifier
from ...problems.stage import Data, Iterate, StageProblem
from ...solvers.kkt import Point
from ..problem.control_problem import ControlProblem
from ..problem.dead_time import Past
from ..problem.guess import Guess
from .plan import ProblemResult


class Situation(NamedTuple):
    """Everything that changes from one solve to the next, but for the target.

    ``anchor`` is the previous target input, about which the modifier acts. ``signals`` holds tables with a row
    per stage: the values at its start, those that are held during it, those at any points between the samples, and
    those at its end. A model with dead times has a ``past``. ``earlier`` has the moves that were sent, for the slots
    of `EarlierMoves`; without it, ``last_input`` has always been sent. The horizon starts at ``time``.
    """

    estimate: Estimate
    modifier: Array
    anchor: Array
    last_input: Array
    signals: Array
    past: Past | None = None
    cost_modifier: CostModifier | None = None
    earlier: Array | None = None
    time: float = 0.0

    @property
    def stages(self) -> int:
        """The length of the horizon, which shrinks towards the end of a batch."""
        return int(self.signals.shape[1])


class Instances:
    """``fixed`` is the table of signals that every situation will have, if they never change.

    Data share whatever has not changed, which lets an update see at a glance that it has nothing to correct.
    """

    def __init__(self, problem: ControlProblem, fixed: Array | None) -> None:
        self._problem, self._fixed, self._dead_times = problem, fixed, problem.dead_times
        self._horizon, self._blank = problem.horizon, problem.blank_horizon(problem.stages)
        self._tree = problem.tree
        self._remembered = np.array(problem.earlier_moves.sources, int)
        self._shorter = lru_cache(maxsize=8)(problem.blank_horizon)
        self._varies = not self._horizon.parameters.keys().isdisjoint(_VARYING)
        if fixed is not None:
            self._blank = self._horizon.changed(self._blank, self._blank.x0, _by_instant(fixed))
        if problem.target is not None and problem.pins is not None:
            self._pinned = UncontrollableForecast(problem.model, problem.pins, problem.period)
            self._blank_target = problem.target.data(1, np.zeros(0), {})
            self._has_pins = bool(problem.pins.replaced)

    def target(self, situation: Situation) -> Data:
        """The target is for the horizon's end, where it is to be reached."""
        problem, (x, z, _, offset, *_), parameters = (
            self._problem.target,
            situation.estimate,
            _parameters(situation),
        )
        assert problem is not None
        parameters["signals"] = situation.signals[-1, -1]
        if self._has_pins:
            ahead = partial(self._dead_times.held, situation.past, situation.last_input, situation.signals[1])
            parameters["pinned"] = self._pinned.after(x, z, ahead, offset)
        return problem.changed(self._blank_target, self._blank_target.x0, parameters)

    def horizon(
        self, situation: Situation, target: ProblemResult | None, skip: int = 0, stages: int | None = None
    ) -> Data:
        """The horizon problem, or what is left of one of so many ``stages`` without its first ``skip``."""
        blank, signals, x0 = self._blank, situation.signals, situation.estimate.x
        parameters = _parameters(situation) if self._varies else {}
        if target is not None and self._varies:
            parameters["target"], parameters["target input"] = target["x"][0], target["u"][0]
        if (stages := stages or signals.shape[1]) != len(blank.p):
            blank = self._shorter(stages)
        if skip:
            blank, signals = self._problem.released(blank.tail(skip, blank.x0)), signals[:, : stages - skip]
            parameters["first"] = np.eye(len(blank.p), 1)
        if situation.signals is not self._fixed:
            parameters |= _by_instant(signals)
        if (past := situation.past) is not None:
            x0 = np.concatenate((x0, past.register))
            if past.signals.size:
                parameters["delayed signals"] = past.signals[: len(blank.p)].reshape(len(blank.p), -1)
        if self._remembered.size:
            earlier = situation.last_input[self._remembered] if situation.earlier is None else situation.earlier
            x0 = np.concatenate((x0, earlier))
        data = self._horizon.changed(blank, x0, parameters)
        return data if self._tree is None else self._tree.data(data)

    def tail(self, whole: Point, skip: int) -> tuple[Iterate, Data]:
        """What is left of a solution of the horizon problem after ``skip`` stages.

        A tree is planted anew where its first scenario has got to, so its tail is only a guess.
        """
        tree, x0 = self._tree, whole.stages[skip, : self._horizon.nx]
        data = self._problem.released((whole.data if tree is None else tree.first_scenario(whole.data)).tail(skip, x0))
        if tree is not None:
            return tree.shifted(whole.iterate, data := tree.data(data), skip), data
        iterate = whole.iterate.take(slice(skip, None))
        if (influence := self._problem.influence) is not None:
            iterate = iterate._replace(mu=np.where(influence.too_early(len(data.p)), 0.0, iterate.mu))
        return iterate, data

    def first_guess(
        self, stage_problem: StageProblem, situation: Situation, data: Data, guess: Guess | None
    ) -> Iterate:
        """The present state and input, held, but for what the user's ``guess`` says."""
        x, u = situation.estimate.x, situation.last_input
        stages = situation.signals.shape[1]
        is_target = stage_problem is self._problem.target
        if guess is not None:
            x, u = guess.trajectory(x, u, situation.time, stages)
            if is_target:
                x, u = x[-1], u[-1]
        values = {"x": x, "interior": x, "u": u}
        values |= {"previous": u[..., self._remembered], "register": u[..., self._dead_times.sources]}
        values |= {name: situation.estimate.z for name in stage_problem.variables if name.startswith("algebraic")}
        if is_target:
            return stage_problem.start(1, values)
        single = self._horizon.start(stages, values)
        return single if self._tree is None else self._tree.spread(single, data.x0)


_VARYING = ("state offset", "output offset", "modifier", "anchor", "last input", "target", "target input")


def _parameters(situation: Situation) -> dict[str, Any]:
    estimate, modifier, anchor, last_input, *_ = situation
    values = dict(zip(_VARYING, (estimate.state_offset, estimate.output_offset, modifier.ravel(), anchor, last_input)))
    return values if situation.cost_modifier is None else values | situation.cost_modifier.parameters()


def _by_instant(signals: Array) -> dict[str, Array]:
    within = (f"signals within {i}" for i in range(len(signals) - 3))
    return dict(zip(("signals at start", "signals", *within, "signals at end"), signals))
