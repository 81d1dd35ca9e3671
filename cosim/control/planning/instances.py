"""Fills in the numerical data of the target and horizon problems for one sample.

The problems are symbolic, and are built once. A `Situation` holds what is known at a sample, and `Instances` turns it
into their `Data`: the initial state, and each stage's parameters and bounds.
"""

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
    """Everything that changes from one solve to the next, except the target. The horizon starts at ``time``.

    The outputs are corrected by ``modifier`` @ (u − ``anchor``), and ``cost_modifier`` corrects the cost's gradient.

    ``signals`` is indexed by instant, stage and signal. A stage's instants are its start, the value that is held during
    it, any points between the samples, and its end.

    ``past`` has the values that are still within the dead times, if the model has any. ``earlier`` has the moves that
    were sent, for the slots of `EarlierMoves`. If it is None, they all equal ``last_input``.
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
    """Makes the `Data` for each situation. ``fixed`` is the table of signals if they never change, and else None.

    Successive data share the arrays that have not changed, so an update can tell by identity what it need not correct.
    """

    def __init__(self, problem: ControlProblem, fixed: Array | None) -> None:
        self._problem = problem
        self._fixed = fixed
        self._dead_times = problem.dead_times
        self._horizon = problem.horizon
        self._blank = problem.blank_horizon(problem.stages)
        self._tree = problem.tree
        self._earlier_inputs = np.array(problem.earlier_moves.sources, int)
        self._shorter_blank = lru_cache(maxsize=8)(problem.blank_horizon)
        self._varies = not self._horizon.parameters.keys().isdisjoint(_VARYING)
        if fixed is not None:
            self._blank = self._horizon.changed(self._blank, self._blank.x0, _by_instant(fixed))
        if problem.target is not None and problem.uncontrollable is not None:
            self._uncontrollable_forecast = UncontrollableForecast(
                problem.model, problem.uncontrollable, problem.period
            )
            self._blank_target = problem.target.data(1, np.zeros(0), {})
            self._has_uncontrollable_modes = bool(problem.uncontrollable.replaced)

    def target(self, situation: Situation) -> Data:
        """The target problem's data. It takes the signals at the horizon's end, where the target is to be reached.

        Modes that no input can influence are fixed at their forecast for that time.
        """
        problem = self._problem.target
        estimate = situation.estimate
        parameters = _parameters(situation)
        assert problem is not None
        parameters["signals"] = situation.signals[-1, -1]
        if self._has_uncontrollable_modes:
            ahead = partial(self._dead_times.held, situation.past, situation.last_input, situation.signals[1])
            parameters["pinned"] = self._uncontrollable_forecast.after(
                estimate.x, estimate.z, ahead, estimate.state_offset
            )
        return problem.changed(self._blank_target, self._blank_target.x0, parameters)

    def horizon(
        self, situation: Situation, target: ProblemResult | None, skip: int = 0, stages: int | None = None
    ) -> Data:
        """The horizon problem's data.

        For a multi-step update, they are those of a plan with so many ``stages``, without its first ``skip``.
        """
        blank = self._blank
        signals = situation.signals
        x0 = situation.estimate.x
        parameters = _parameters(situation) if self._varies else {}
        if target is not None and self._varies:
            parameters["target"] = target["x"][0]
            parameters["target input"] = target["u"][0]
        stages = stages or situation.stages
        if stages != len(blank.p):
            blank = self._shorter_blank(stages)
        if skip:
            blank = self._problem.released(blank.tail(skip, blank.x0))
            signals = signals[:, : stages - skip]
            parameters["first"] = np.eye(len(blank.p), 1)
        if situation.signals is not self._fixed:
            parameters |= _by_instant(signals)
        past = situation.past
        if past is not None:
            x0 = np.concatenate((x0, past.register))
            if past.signals.size:
                parameters["delayed signals"] = past.signals[: len(blank.p)].reshape(len(blank.p), -1)
        if self._earlier_inputs.size:
            earlier = situation.last_input[self._earlier_inputs] if situation.earlier is None else situation.earlier
            x0 = np.concatenate((x0, earlier))
        data = self._horizon.changed(blank, x0, parameters)
        return data if self._tree is None else self._tree.data(data)

    def tail(self, whole: Point, skip: int) -> tuple[Iterate, Data]:
        """What is left of a solution of the horizon problem after ``skip`` stages.

        A scenario tree is re-rooted at its first scenario's state, so its tail is only a guess.
        """
        tree = self._tree
        x0 = whole.stages[skip, : self._horizon.nx]
        data = self._problem.released((whole.data if tree is None else tree.first_scenario(whole.data)).tail(skip, x0))
        if tree is not None:
            data = tree.data(data)
            return tree.shifted(whole.iterate, data, skip), data
        iterate = whole.iterate.take(slice(skip, None))
        influence = self._problem.influence
        if influence is not None:
            # A constraint that is no longer imposed has no multiplier.
            iterate = iterate._replace(mu=np.where(influence.too_early(len(data.p)), 0.0, iterate.mu))
        return iterate, data

    def first_guess(
        self, stage_problem: StageProblem, situation: Situation, data: Data, guess: Guess | None
    ) -> Iterate:
        """A cold start: the present state and input at every stage, except where the user's ``guess`` has others."""
        x = situation.estimate.x
        u = situation.last_input
        stages = situation.signals.shape[1]
        is_target = stage_problem is self._problem.target
        if guess is not None:
            x, u = guess.trajectory(x, u, situation.time, stages)
            if is_target:
                x = x[-1]
                u = u[-1]
        values = {"x": x, "interior": x, "u": u}
        values |= {"previous": u[..., self._earlier_inputs], "register": u[..., self._dead_times.sources]}
        values |= {name: situation.estimate.z for name in stage_problem.variables if name.startswith("algebraic")}
        if is_target:
            return stage_problem.start(1, values)
        single = self._horizon.start(stages, values)
        return single if self._tree is None else self._tree.spread(single, data.x0)


# The parameters that follow the situation or the target. `_parameters` relies on the order of the first five.
_VARYING = ("state offset", "output offset", "modifier", "anchor", "last input", "target", "target input")


def _parameters(situation: Situation) -> dict[str, Any]:
    """The situation's values that are the same at every stage, by the names of the problems' parameters."""
    estimate, modifier, anchor, last_input, *_ = situation
    values = dict(zip(_VARYING, (estimate.state_offset, estimate.output_offset, modifier.ravel(), anchor, last_input)))
    return values if situation.cost_modifier is None else values | situation.cost_modifier.parameters()


def _by_instant(signals: Array) -> dict[str, Array]:
    """The tables of `Situation.signals`, by the names of the horizon problem's parameters."""
    within = (f"signals within {i}" for i in range(len(signals) - 3))
    return dict(zip(("signals at start", "signals", *within, "signals at end"), signals))
