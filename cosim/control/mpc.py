"""The predictive controller."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from functools import cached_property
from typing import Any, Literal

from ..base import errors
from ..base.errors import InputError
from ..estimation.custom import CustomEstimator
from ..estimation.estimator import Estimator
from ..modeling.linear.channels import for_control
from ..modeling.model import Model
from ..modifiers.custom import CustomModifiers
from ..modifiers.modifier import ModifierEstimator
from ..problems.regularization import Regularization
from ..problems.transcription import Discretization
from ..sets.zone import Zone
from ..signals.signal import Signal
from ..solvers.solver import BACKENDS, DEFAULT_TIME_LIMIT
from . import manual
from .manual import ControllerState
from .planning.planner import Planner
from .problem.control_problem import ControlProblem
from .problem.reuse import problem_for
from .schemes import Plain, Scheme
from .trigger import EventTrigger

# The arguments that say how a problem is solved in a run. All others define the problem.
_RUN_OPTIONS = (
    "scheme",
    "solver",
    "time_limit",
    "infeasible",
    "max_iterations",
    "name",
    "priority",
    "shares",
    "trigger",
)


@dataclass(frozen=True, eq=False)
class MPC:
    """A description of a predictive controller. It holds no state, so it can be used for any number of runs.

    Most controllers need only the first group of arguments.

    Parameters
    ----------
    model
        What the controller believes. It is matched to a plant by the names of its inputs and outputs.
    cost
        A function of ``v``, integrated over each interval for an ``ode`` model and summed per step for a
        ``step`` model. In it, an output's name means the corrected output. Or a `Tracking`. It may be left out
        if there is a ``terminal_cost``.
    horizon, period
        The number of intervals predicted, and the sampling period τ. A step model brings its own period.
    constraints
        Returns a dict or list of comparisons such as ``v.T <= 350``, each of which may be `Soft`.
        Constraints and costs may name earlier moves, with `cosim.math.previous`.
    parameters
        Numbers or signals, such as prices, that the cost or the constraints use and the model does not.

    Other Parameters
    ----------------
    move_penalty, rate_limit, control_horizon, move_blocks
        **Moves.** By input, the weight on the square of each change, in the user's units; and the largest change
        per move, not per unit time, counted from the input actually applied. The input is held after
        ``control_horizon`` moves; or each move is held for its number of periods in ``move_blocks``.
    terminal, terminal_weight, terminal_cost, terminal_constraints, end
        **The horizon's end.** ``terminal="target"`` penalises the distance of the last state from the best steady
        state, with ``terminal_weight`` (one number, or one for each state); ``"equality"`` demands that it is zero.
        ``terminal_cost`` and ``terminal_constraints`` are written as ``cost`` and ``constraints`` are. For a batch,
        the horizon shrinks so that it never passes the time ``end``.
    zone, regularization
        **More terms.** A region that the states or outputs should stay in; a quadratic term about a steady state,
        usually from `gershgorin`.
    estimator, estimator_period, modifiers
        **Feedback.** By default, state feedback at each sample. Modifiers estimate how the plant's steady-state
        gradients differ from the model's.
    uncertain, branching
        **A scenario tree.** The values that some parameters may have. The plan meets the constraints for every
        combination, and minimises their mean cost. The combination may change in each of the first ``branching``
        intervals, and then stays.
    discretization, integrate_cost, between_samples
        **Transcription** of an ``ode`` model: `Collocation` or `Euler`, by default Radau collocation of degree 3.
        ``integrate_cost=False`` sums the cost at the start of each interval. ``between_samples=True`` holds state
        bounds and constraints within the intervals too.
    scheme, solver, time_limit, infeasible
        **Computing.** When the controller computes; ``"gekko"``, ``"ipopt"`` or ``"sqp"``; and the wall-clock
        seconds for a whole solve, with its retries. If no plan meets the constraints, ``infeasible="relax"`` sends the
        move of the one that violates them least. ``"fallback"`` does so only if the violation is slight, and
        otherwise keeps to the last good plan.
    trigger
        **Event-triggered MPC.** By state or output, how far the estimate may be from the plan without a new solve.
    name, priority, shares
        **Among other controllers.** The name that goes in front of its processes and variables, which each of several
        MPCs needs; its priority on a shared processor; and for some states, outputs or inputs, the name under which
        their planned trajectory is written.
    guess
        Where the first solve starts: a number or a `Signal` for any of the inputs and states. The others start at
        their present values. Where there are several local optima, this chooses among them.

    Examples
    --------
    A tank is filled to a level of 2.5 as fast as the feed's bound allows.

    >>> tank = cosim.Model(states={"h": 0.0}, inputs={"feed": cosim.Var(min=0, max=1)}, ode=lambda v: {"h": v.feed})
    >>> controller = cosim.MPC(
    ...     tank, cost=lambda v: -v.h, constraints=lambda v: [v.h <= 2.5], period=1, horizon=5, solver="sqp"
    ... )
    >>> run = cosim.simulate(tank, controller, until=4)
    >>> run.y.sel(output="h").round(3).values.tolist()
    [0.0, 1.0, 2.0, 2.5, 2.5]
    """

    model: Model
    cost: Callable[[Any], Any] | None = None
    _: KW_ONLY
    horizon: int
    period: float | None = None
    control_horizon: int | None = None
    constraints: Callable[[Any], Any] | None = None
    parameters: Mapping[str, Any] | None = None
    move_penalty: Mapping[str, Any] | float | None = None
    rate_limit: Mapping[str, Any] | float | None = None
    terminal: Literal["target", "equality"] | None = None
    terminal_weight: Mapping[str, Any] | float | None = None
    terminal_cost: Callable[[Any], Any] | None = None
    zone: Zone | None = None
    regularization: Regularization | None = None
    estimator: Estimator | CustomEstimator | None = None
    estimator_period: float | None = None
    modifiers: ModifierEstimator | CustomModifiers | None = None
    discretization: Discretization | None = None
    solver: str = "gekko"
    time_limit: float = DEFAULT_TIME_LIMIT
    infeasible: Literal["fallback", "relax"] = "fallback"
    terminal_constraints: Callable[[Any], Any] | None = None
    end: float | None = None
    move_blocks: Sequence[int] | None = None
    integrate_cost: bool = True
    between_samples: bool = False
    uncertain: Mapping[str, Sequence[Any]] | None = None
    branching: int = 1
    guess: Mapping[str, Any] | None = None
    scheme: Scheme = field(default_factory=Plain)
    name: str | None = None
    priority: int = 0
    shares: Mapping[str, str] | None = None
    trigger: Mapping[str, Any] | None = None
    max_iterations: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.scheme, Scheme):
            raise InputError(f"scheme must be a scheme such as cosim.AdvancedStep(), not {self.scheme!r}.")
        errors.choice("solver", self.solver, BACKENDS)
        errors.choice("value of infeasible", self.infeasible, ("fallback", "relax"))
        errors.positive("time_limit", self.time_limit)
        object.__setattr__(self, "model", for_control(self.model))
        self._problem.warn_if_out_of_reach()
        self.scheme._check(self._problem)
        if self.max_iterations is not None:
            errors.count("max_iterations", self.max_iterations)
            self.scheme._check_truncation()
            inputs = self._problem.model.inputs
            if inputs.integer.any():
                raise InputError(
                    f"max_iterations cannot be used with the integer input {inputs.labels[inputs.integer.argmax()]!r}: "
                    "an unfinished iterate need not be a whole number. Use time_limit."
                )
        errors.count("priority", self.priority, -(10**9))
        # The name goes in front of the names of NetCDF variables, and before a dot in those of the processes.
        if self.name is not None and not (
            isinstance(self.name, str) and re.fullmatch(r"[^\W_]([\w -]{0,62}\w)?", self.name)
        ):
            raise InputError(
                f"An MPC's name has up to 64 letters, digits, spaces, hyphens or underscores; not {self.name!r}."
            )
        model = self._problem.model
        for label, name in errors.mapping("shares", self.shares).items():
            planned = dict.fromkeys([*model.states.labels, *model.outputs.labels, *model.inputs.labels])
            if label not in planned:
                raise InputError(f"In shares: {errors.unknown('state, output or input', label, planned)}")
            errors.label("a shared plan", name)
        if self._trigger is not None and self.scheme.background_process is not None:
            raise InputError(
                f"trigger= saves the solve at a sample, and {type(self.scheme).__name__} has none. "
                "Use Plain or Compensated."
            )

    @property
    def _trigger(self) -> EventTrigger | None:
        return None if self.trigger is None else EventTrigger(self.trigger, self._problem.model)

    @cached_property
    def _problem(self) -> ControlProblem:
        return problem_for(
            {item.name: getattr(self, item.name) for item in fields(MPC) if item.name not in _RUN_OPTIONS}
        )

    def _planner(self, seed: int = 0, written: Mapping[str, Signal] | None = None) -> Planner:
        """New solvers for one run. The arguments are those of `Planner`."""
        return Planner(
            self._problem, self.solver, self.time_limit, self.infeasible == "relax", self.max_iterations, seed, written
        )

    def __getstate__(self) -> dict[str, Any]:
        """A copy, or another process, gets the description and builds the problems anew."""
        return {name: value for name, value in vars(self).items() if name != "_problem"}

    def __deepcopy__(self, memo: Any) -> MPC:
        """It never changes, and its states must go on belonging to it."""
        return self

    def start(self) -> ControllerState:
        """The state before the first sample, for stepping the controller from a loop of your own."""
        return manual.start(self, self._planner(), self.scheme, self._trigger)

    def step(
        self,
        state: ControllerState,
        outputs: Mapping[str, Any],
        *,
        applied: Mapping[str, Any] | None = None,
        signals: Mapping[str, Any] | None = None,
        time: float | None = None,
    ) -> ControllerState:
        """Take one sample's measurements, and return the state whose ``inputs`` are to be applied.

        Parameters
        ----------
        outputs
            The measurements by name. One that is left out, None, NaN or masked is missing.
        applied
            The inputs that really acted since the last sample, if not those that were asked for.
        signals
            Present values that replace the named signals from now on.
        time
            The sample's time, at which signals are read. By default the first is 0, and each is one period after the
            last. Across a gap, the estimator predicts with the held input.
        """
        return manual.step(self._own(state), outputs, applied, signals, time)

    def prepare(self, state: ControllerState, *, applied: Mapping[str, Any] | None = None) -> ControllerState:
        """Do the background work of the next step now, so that `step` has only the update left."""
        return manual.prepare(self._own(state), applied)

    def _own(self, state: ControllerState) -> ControllerState:
        if not isinstance(state, ControllerState) or not manual.belongs(state, self):
            raise InputError("The state must come from this controller's start() or step().")
        return state
