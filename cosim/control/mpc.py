"""`MPC`, the user's description of a predictive controller.

It checks the options of a run itself, and hands all other arguments to a `ControlProblem`. Its methods for stepping
from a user's own loop are carried out in `manual`.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from functools import cached_property
from typing import Any, Literal

from ..base import errors
from ..base.errors import InputError
from ..base.readable import Readable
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
class MPC(Readable):
    """A model predictive controller. It holds no state, so it can be used for any number of runs.

    Most controllers need only the first group of arguments.

    Parameters
    ----------
    model : Model
        The prediction model. It is matched to a plant by the names of its inputs and outputs.
    cost : callable or Tracking, optional
        The stage cost, a function of ``v``. It is integrated over each interval for an ``ode`` model, and summed per
        step for a ``step`` model. In it, an output's name means the corrected output: the model's, plus the estimated
        disturbance and the modifiers. It may be left out if there is a ``terminal_cost``.
    horizon : int
        The number of intervals that are predicted.
    period : float, optional
        The sampling period. A step model brings its own.
    constraints : callable, optional
        Returns a dict or list of comparisons such as ``v.T <= 350``, each of which may be `Soft`.
        Constraints and costs may name earlier moves, with `cosim.math.previous`.
    parameters : dict, optional
        Numbers or signals, such as prices, that the cost or the constraints use and the model does not.

    Other Parameters
    ----------------
    move_penalty : float or dict, optional
        By input, the weight on the square of each change, in the user's units.
    rate_limit : float or dict, optional
        By input, the largest change per move, not per unit time. It counts from the input that was really applied.
    control_horizon : int, optional
        The input is held after so many moves.
    move_blocks : list of int, optional
        For each move, the number of periods for which it is held. The last is held to the horizon's end.
    terminal : {"target", "equality"}, optional
        Penalise the distance of the last state from the optimal steady state, or demand that it is zero.
    terminal_weight : float or dict, optional
        The weight of that penalty, for all states or by state.
    terminal_cost : callable, optional
        A cost at the horizon's end, written as ``cost`` is.
    terminal_constraints : callable, optional
        Constraints at the horizon's end, written as ``constraints`` are.
    end : float, optional
        The end of a batch. The horizon shrinks so that it never passes this time.
    zone : Zone, optional
        A region that the states or outputs should stay in.
    regularization : Regularization, optional
        A quadratic term about a steady state, usually from `gershgorin`.
    estimator : estimator, optional
        A state estimator, such as `Kalman` or a `CustomEstimator`. By default the states are measured.
    estimator_period : float, optional
        The estimator's period, by default that of the controller.
    modifiers : modifier estimator, optional
        Estimates how the plant's steady-state gradients differ from the model's, as `Broyden` does.
    uncertain : dict, optional
        The values that some parameters may have. The plan is then a scenario tree, which meets the constraints for
        every combination and minimises their mean cost.
    branching : int
        The combination may change in each of so many first intervals, and then stays: the robust horizon.
    discretization : Collocation or Euler, optional
        How an ``ode`` model is transcribed. The default is Radau collocation of degree 3.
    integrate_cost : bool
        If false, the cost of an ``ode`` model is summed at the start of each interval.
    between_samples : bool
        If true, state bounds and constraints hold at the collocation points within the intervals too.
    guess : dict, optional
        Where the first solve starts: a number or a `Signal` for any of the inputs and states. The others start at
        their present values. Where there are several local optima, this chooses among them.
    scheme : Plain, Compensated, AdvancedStep or RealTimeIteration
        When the controller computes, relative to its samples. The default is `Plain`.
    solver : {"gekko", "ipopt", "sqp"}
        The solver of the nonlinear programs.
    time_limit : float
        The wall-clock seconds for a whole solve, with its retries.
    max_iterations : int, optional
        Stop the horizon problem's solve after so many iterations, over all its attempts. The iterate's move is sent,
        within the input's bounds, and the iterate is the next warm start. Such a plan may violate the other
        constraints, and ``u_source`` calls it ``"truncated"``. Not with integer inputs.
    infeasible : {"fallback", "relax"}
        If no plan meets the constraints, ``"relax"`` sends the move of the one that violates them least.
        ``"fallback"`` does so only if the violation is slight, and otherwise keeps to the last good plan.
    trigger : dict, optional
        For event-triggered MPC: by state or output, how far the estimate may be from the plan without a new solve.
    name : str, optional
        Goes in front of the names of its processes and variables. Each of several MPCs in a run needs one.
    priority : int
        On a shared processor, a higher priority pre-empts a lower.
    shares : dict, optional
        By state, output or input, the name under which its planned trajectory is written for other controllers.

    Raises
    ------
    InputError
        If an argument is invalid or contradicts another, a function cannot be traced, or the problem is too large.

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
        """Set up the solvers for one run. The arguments are those of `Planner`."""
        return Planner(
            self._problem, self.solver, self.time_limit, self.infeasible == "relax", self.max_iterations, seed, written
        )

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the problem when pickling. It is built again when it is first needed."""
        return {name: value for name, value in vars(self).items() if name != "_problem"}

    def __deepcopy__(self, memo: Any) -> MPC:
        """Return the controller itself: it is immutable, and each `ControllerState` must go on belonging to it."""
        return self

    def start(self) -> ControllerState:
        """Begin to step the controller from a loop of your own.

        Returns
        -------
        ControllerState
            The state before the first sample, with the model's initial inputs.

        Raises
        ------
        InputError
            If the controller has an ``estimator_period`` of its own, or uses `ExactGradients`.

        Examples
        --------
        >>> store = cosim.Model(states={"x": 0.0}, inputs={"u": 0.0}, step=lambda v: {"x": v.x + v.u}, period=1)
        >>> controller = cosim.MPC(store, cosim.Tracking({"x": 5}), horizon=3, solver="sqp")
        >>> controller.start().inputs
        {'u': 0.0}
        """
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
        """Take one sample's measurements, and compute the inputs to apply.

        Parameters
        ----------
        state : ControllerState
            The result of the last `step` or `prepare`, or of `start`.
        outputs : dict
            The measurements by name. One that is left out, None, NaN or masked is missing.
        applied : dict, optional
            The inputs that really acted since the last sample, if not those that were asked for.
        signals : dict, optional
            Present values that replace the named signals from now on.
        time : float, optional
            The sample's time, at which signals are read. By default the first is 0, and each is one period after the
            last. Across a gap, the estimator predicts with the held input.

        Returns
        -------
        ControllerState
            The next state. A failed solve raises nothing, and shows in its ``status``.

        Raises
        ------
        InputError
            If a name is unknown, the time does not advance, or the state is another controller's.

        Examples
        --------
        >>> store = cosim.Model(states={"x": 0.0}, inputs={"u": 0.0}, step=lambda v: {"x": v.x + v.u}, period=1)
        >>> controller = cosim.MPC(store, cosim.Tracking({"x": 5}), horizon=3, solver="sqp")
        >>> state = controller.step(controller.start(), {"x": 2.0})
        >>> round(state.inputs["u"], 3)
        3.0
        """
        return manual.step(self._own(state), outputs, applied, signals, time)

    def prepare(self, state: ControllerState, *, applied: Mapping[str, Any] | None = None) -> ControllerState:
        """Do the background work of the next step now, so that `step` has only the update left.

        There is such work under `AdvancedStep` and `RealTimeIteration`.

        Parameters
        ----------
        state : ControllerState
            The result of the last `step`, or of `start`.
        applied : dict, optional
            The inputs that really act until the next sample, if not those that were asked for.

        Returns
        -------
        ControllerState
            The state to pass to the next `step`.

        Examples
        --------
        >>> store = cosim.Model(states={"x": 0.0}, inputs={"u": 0.0}, step=lambda v: {"x": v.x + v.u}, period=1)
        >>> scheme = cosim.AdvancedStep()
        >>> controller = cosim.MPC(store, cosim.Tracking({"x": 5}), horizon=3, solver="sqp", scheme=scheme)
        >>> state = controller.prepare(controller.start())
        >>> round(controller.step(state, {"x": 2.0}).inputs["u"], 3)
        3.0
        """
        return manual.prepare(self._own(state), applied)

    def _own(self, state: ControllerState) -> ControllerState:
        if not isinstance(state, ControllerState) or not manual.belongs(state, self):
            raise InputError("The state must come from this controller's start() or step().")
        return state
