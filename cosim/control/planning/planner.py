"""The solvers of one MPC in one run.

A `Planner` makes a `Plan` in three ways. `solve` solves the target problem and then the horizon problem. `shift` only
moves an old plan forward in time. `update` corrects a plan for a new situation with a few QPs, which `prepare` has
factorised beforehand. The planner keeps no plan itself: its caller passes the previous one as the warm start.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ...base.arrays import Array, largest
from ...base.errors import NumericalError
from ...dynamics.prediction import Predictor
from ...estimation.estimator import Estimate
from ...estimation.runner import EstimatorRunner
from ...modifiers.modifier import Modifiers
from ...problems.stage import Data
from ...signals.signal import Signal, Signals
from ...solvers.backend import Budget, SolverFailure, having_spent
from ...solvers.kkt import Point
from ...solvers.path_following import PathFollowing
from ...solvers.qp.linearization import Linearization
from ...solvers.safeguards.least_violation import SLIGHT
from ...solvers.safeguards.refinement import refined
from ...solvers.solver import Solver, TreeSolver
from ..problem.control_problem import ControlProblem
from ..problem.dead_time import Known, Past
from .checks import AccuracyCheck, ConstraintCheck, ScaleCheck
from .instances import Instances, Situation
from .plan import Lineariser, Plan, Prepared, ProblemResult, moves

# A warm start whose scaled residuals exceed this may be a worse guess than holding the present state and input.
_POOR_WARM_START = 10.0
# The name in ``job_solver`` for a plan that was only shifted.
_SHIFTED = "linearisation"
_ONE_STEP = PathFollowing()


class Planner:
    def __init__(
        self,
        problem: ControlProblem,
        solver: str,
        time_limit: float,
        relax: bool,
        max_iterations: int | None,
        seed: int = 0,
        written: Mapping[str, Signal] | None = None,
    ) -> None:
        """``relax`` says that any violation of an infeasible problem's constraints is tolerated, not only a slight one.

        ``seed`` is that of random signals. ``written`` replaces those signals that other controllers write. The other
        arguments are as in `MPC`.
        """
        self.problem = problem
        self._time_limit = time_limit
        self._max_iterations = max_iterations
        self.model = problem.model
        self.period = problem.period
        self.predictor = Predictor(problem.model, problem.period)
        self.estimator = EstimatorRunner(problem.estimator, self.predictor)
        self.signals = Signals(
            {name: (written or {}).get(name, own) for name, own in problem.criteria.signals.items()},
            problem.model.time_units,
            seed,
        )
        self.initial = problem.estimator.init(self.predictor, solver, time_limit)
        self._tolerated = np.inf if relax else SLIGHT
        self._accuracy = AccuracyCheck(self.predictor, problem.horizon, problem.discretization, problem.dead_times)
        # The states that have the default scale of 1, since nothing tells their size.
        self._unsized = np.flatnonzero(self.model.states.unsized & (self.model.states.scale == 1))
        self._scale_check = ScaleCheck(self.model.states, self._unsized)
        # The times from the horizon's start at which signals are read, arranged as `Situation.signals` is.
        offsets = np.array([0.0, self.predictor.within(1.0), *problem.times_within, 1.0])[:, None] * self.period
        self._reading_times = offsets + problem.period * np.arange(problem.stages)
        self._no_modifier = np.zeros((len(self.model.outputs), len(self.model.inputs)))
        self.batch = problem.batch
        self._estimated = [self.signals.names.index(label) for label in problem.estimated]
        varies = self.signals.followed or self.batch or self._estimated
        # Signals that never change are tabulated once.
        self._fixed = None if varies else self.signals.seen(0.0, self._reading_times, 0.0)
        self.instances = Instances(problem, self._fixed)
        start = self.situation(self.initial, 0.0, 0.0, problem.model.inputs.initial)
        self._target = None
        if problem.target is not None:
            self._target = Solver(problem.target, self.instances.target(start), solver, time_limit)
        data = self.instances.horizon(start, None)
        self._tree = problem.tree
        options = (data, solver, time_limit)
        self._horizon = Solver(problem.horizon, *options) if self._tree is None else TreeSolver(self._tree, *options)
        self._constraint_check = ConstraintCheck(self._horizon.problem, len(data.p))
        inputs = problem.model.inputs
        self._input_ranges = np.array([problem.horizon.scale[: len(inputs)], inputs.lower, inputs.upper])

    def situation(
        self,
        estimate: Estimate,
        time: float,
        now: float,
        last_input: Array,
        modifiers: Modifiers | None = None,
        anchor: Array | None = None,
        register: Array | None = None,
        known: Known | None = None,
        earlier: Array | None = None,
    ) -> Situation:
        """The `Situation` for a horizon that starts at ``time``, with the signals as they are known ``now``.

        For a model with dead times, ``register`` has the past inputs, which by default all equal ``last_input``, and
        ``known`` gives the past signals, by default the model's own. The other arguments are as in `Situation`.
        """
        signals = self.signals.seen(time, self._reading_times, now) if self._fixed is None else self._fixed
        if self._estimated:
            signals[..., self._estimated] = estimate.parameters
        if self.batch is not None:
            signals = signals[:, : max(self.batch - round(time / self.period), 1)]
        modifier = self._no_modifier if modifiers is None else modifiers.matrix
        past = None
        dead_times = self.problem.dead_times
        if self.model.delays:
            delayed = dead_times.signals(known or self.signals.known, time, now, signals.shape[1])
            past = Past(last_input[dead_times.sources] if register is None else register, delayed)
        anchor = last_input if anchor is None else anchor
        cost_modifier = None if modifiers is None else modifiers.cost_modifier
        return Situation(estimate, modifier, anchor, last_input, signals, past, cost_modifier, earlier, time)

    def has_ended(self, sample: int) -> bool:
        """Whether a batch has no period left to plan. Its last input is then held."""
        return self.batch is not None and sample >= self.batch

    def solve(self, situation: Situation, previous: Plan | None, elapsed: int, use_sqp: bool = False) -> Plan:
        """Solve the target problem and then the horizon problem, under one time limit.

        The warm start is the ``previous`` plan, which is ``elapsed`` periods old. ``use_sqp`` overrides the chosen
        solver.
        """
        budget = Budget(self._time_limit)
        target = None
        solvers = []
        if self._target is not None:
            data = self.instances.target(situation)
            old = None if previous is None else previous.target
            # A job's iterations are those of the horizon problem alone.
            with having_spent(0):
                target, solver = self._solve(self._target, situation, data, old, 0, use_sqp, budget)
            solvers.append(solver)
        data = self.instances.horizon(situation, target)
        old = None if previous is None else previous.horizon
        horizon, solver = self._solve(self._horizon, situation, data, old, elapsed, use_sqp, budget)
        solvers.append(solver)
        with having_spent(horizon.iterations):
            if not horizon.truncated:
                self._check(situation, horizon)
            return self._plan(target, horizon, " + ".join(dict.fromkeys(solvers)))

    def _solve(
        self,
        solver: Solver,
        situation: Situation,
        data: Data,
        old: ProblemResult | None,
        elapsed: int,
        use_sqp: bool,
        budget: Budget,
    ) -> tuple[ProblemResult, str]:
        """Solve one of the two problems from its ``old`` result. Also returns the name of the back end that did."""
        is_target = solver is self._target
        warm_start = None if old is None else solver.advance(old.point, data, elapsed)
        guess = warm_start
        if guess is None or (guess.residual > _POOR_WARM_START and _model_error(guess) > _POOR_WARM_START):
            users_guess = self.problem.guess if old is None else None
            first_guess = self.instances.first_guess(solver.problem, situation, data, users_guess)
            cold_start = solver.derivatives.point(first_guess, data)
            if guess is None or _model_error(cold_start) < _model_error(guess):
                guess = cold_start
        was_relaxed = old is not None and old.relaxed is not None
        limit = None if is_target else self._max_iterations
        try:
            answer = solver.solve(guess, guess is warm_start, self._tolerated, was_relaxed, use_sqp, budget, limit)
        except SolverFailure as failure:
            failure.args = (f"in the {'target' if is_target else 'horizon'} problem, {failure}",)
            raise
        point = answer.point
        if self._unsized.size and not answer.truncated:
            first_state = solver.problem.nx + solver.problem.variables["x"].start
            point = refined(solver.derivatives, point, guess.iterate, first_state + self._unsized, budget)
        result = ProblemResult(
            solver,
            point.data,
            point,
            answer.relaxed,
            remark=answer.remark,
            iterations=answer.iterations,
            truncated=answer.truncated,
        )
        return result, answer.solver

    def _check(self, situation: Situation, horizon: ProblemResult) -> None:
        """Check a converged solution against the constraints as written, the states' scales and the model."""
        if not horizon.relaxed:
            horizon.relaxed = self._constraint_check.check(horizon.point, self._tolerated) or horizon.relaxed
        if self._unsized.size:
            self._scale_check.check(horizon.point)
        self._accuracy.check(situation, horizon.point)

    def shift(self, situation: Situation, previous: Plan, elapsed: int) -> Plan:
        """A plan ``elapsed`` periods old, moved forward to the situation without being solved again."""
        target = None
        if self._target is not None and previous.target is not None:
            data = self.instances.target(situation)
            target = ProblemResult(self._target, data, self._target.advance(previous.target.point, data, 0))
        data = self.instances.horizon(situation, target)
        horizon = ProblemResult(self._horizon, data, self._horizon.advance(previous.horizon.point, data, elapsed))
        return self._plan(target, horizon, _SHIFTED)

    def prepare(
        self, plan: Plan, samples: int = 1, options: PathFollowing | None = None, linearise: Lineariser | None = None
    ) -> Prepared:
        """Linearise and factorise a plan for the updates of the next ``samples``, before their measurements arrive.

        The updates will follow the ``options``. ``linearise`` replaces the linearisation that their method would
        choose.
        """
        options = options or _ONE_STEP
        target = None
        with having_spent(plan.horizon.iterations):
            if self._target is not None and plan.target is not None:
                target = _linearised(self._target, plan.target.point, options, linearise)
            prepared = Prepared(plan, target, {}, options, linearise)
            for skip in range(min(samples, len(plan.moves))):
                prepared.tails[skip] = self._tail(prepared, skip)
        return prepared

    def update(self, prepared: Prepared, situation: Situation, skip: int = 0) -> Plan:
        """Correct a prepared plan, of which ``skip`` stages have passed, for the present situation."""
        plan = prepared.plan
        options = prepared.options
        budget = None
        target = None
        exact = True
        if self._target is not None and prepared.target is not None:
            # The two problems share one deadline.
            budget = Budget(self._time_limit)
            data = self.instances.target(situation)
            with having_spent(0):
                path, relaxed = self._target.follow(options, prepared.target, data, self._tolerated, budget)
            target = ProblemResult(self._target, path.data, path.end, relaxed, prepared.target.point)
            exact = path.exact
        data = self.instances.horizon(situation, target, skip, len(plan.moves))
        start = prepared.tails.get(skip) or self._tail(prepared, skip)
        path, relaxed = self._horizon.follow(options, start, data, self._tolerated, budget)
        horizon = ProblemResult(self._horizon, path.data, path.end, relaxed, start.point, iterations=path.solves)
        # An update that has met a tolerance has converged, wherever it started.
        if plan.truncated and options.tolerance is None:
            horizon.truncated = True
            horizon.remark = plan.horizon.remark
        remark = "" if exact and path.exact else "the QP was not convex, and was regularised"
        try:
            return self._plan(target, horizon, options.method, remark)
        except NumericalError as error:
            error.iterations = path.solves
            raise

    def _tail(self, prepared: Prepared, skip: int) -> Linearization:
        """The linearisation of what is left of a prepared plan after ``skip`` stages."""
        derivatives = self._horizon.derivatives
        point = prepared.plan.horizon.point
        if skip:
            point = derivatives.point(*self.instances.tail(point, skip))
            if self._tree is not None and prepared.linearise is None:
                # The shifted tree is not a KKT point, and only the predictor-corrector makes up for that.
                return Linearization(derivatives, point).prefetch()
        return _linearised(self._horizon, point, prepared.options, prepared.linearise)

    def _plan(self, target: ProblemResult | None, horizon: ProblemResult, solver: str, remark: str = "") -> Plan:
        free = horizon.free if self._tree is None else horizon.free[: self._tree.stages(len(horizon.free))]
        return Plan(moves(free, self._input_ranges), target, horizon, solver, remark)


def _linearised(solver: Solver, point: Point, options: PathFollowing, linearise: Lineariser | None) -> Linearization:
    if linearise is not None:
        return linearise(solver.derivatives, point).prefetch()
    return Linearization(solver.derivatives, point, options.method).prefetch()


def _model_error(point: Point) -> float:
    """The largest scaled residual of the model's equations at a guess."""
    return largest(point.defect) if np.isfinite(point.residual) else np.inf
