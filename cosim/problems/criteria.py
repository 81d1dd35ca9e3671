"""A user's cost and constraints, traced once and added wherever a problem needs them.

`Criteria` calls the user's functions with symbols, which gives functions of an `Instant`: the model's values at one
point in time. It then chooses the scales of the variables, the constraints and the cost. The problems over the horizon
and at steady state each call `Criteria.charge` for the cost, `Criteria.impose` for the constraints and
`Criteria.bound_states` for the bounds. Optional parts, such as a zone, are subclasses of `Term`.

A cost or a constraint may use past values: a delayed variable, or an earlier input such as ``previous(v.u)``. Each is
written as the present value plus a *lag*, so that lag = past value − present value. The lags are entries of the
parameter vector p. They are zero at a steady state, so the same traced functions serve for both problems.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..base import errors
from ..base.arrays import Array, BufferedFunction, column, compile_dense
from ..base.errors import InputError
from ..modeling.edges import smooth_range
from ..modeling.equations import Equations
from ..modeling.parameters import split_parameters, with_symbols
from ..modeling.sizes import extremes, gathered
from ..modeling.tracing.moves import as_moves
from ..modeling.tracing.symbols import Symbol, unwrap
from ..modeling.tracing.trace import call
from ..signals.signal import Signals, as_signal
from .constraints import trace_constraints
from .epigraph import Epigraph, never_negative
from .scaling.functions import CostScaling, changes, sensitivity
from .scaling.variables import ControlGoals, variable_scales
from .stage import Stage

# The fractions of their scales by which the variables are moved to measure a slope. The second finds a slope where
# the initial point has none.
_SLOPE_OFFSETS = (0.0, 0.3)
# A slope at rest below this fraction of the slope in motion is round-off.
_ROUND_OFF = 1e-12
# When the size of the moves is estimated, the move penalty is divided by this. At its full weight it would hide how
# far an input travels over many samples, and without it any distance would seem to be within reach.
_EFFORT_DIVISOR = 1e4
# A slope below this counts as zero.
_ZERO_SLOPE = 1e-30


class Instant(NamedTuple):
    """The arguments of a cost or a constraint at one point in time.

    They are the states x, the algebraic variables z, the inputs u, the signals and lags p, and the corrected outputs y:
    the model's outputs plus the estimated output disturbances and the modifiers.
    """

    x: ca.SX
    z: ca.SX
    u: ca.SX
    p: ca.SX
    y: ca.SX


class Term:
    """An optional part of a controller's problems, such as a zone or a regularisation. By default it adds nothing."""

    def add_to_horizon(self, stage: Stage, end: Instant) -> None:
        """Add costs or constraints to one control interval, given its input and the values at its end."""

    def add_to_target(self, stage: Stage, steady: Instant) -> None:
        """Add costs or constraints to the steady-state target problem."""


class ScalingHints(NamedTuple):
    """The parts of a problem, other than its stage cost and constraints, that the automatic scaling should consider.

    ``times`` holds the sampling period and the length of the horizon in time, or None for a steady-state problem.
    The rest are expressions of an `Instant`. ``cost`` is a further cost and ``rows`` ≤ 0 are further constraints, such
    as the terminal ones, which can make the inputs move. ``effort`` is the penalty on moving the inputs. ``penalty``
    is any other penalty, and affects only the scale of the cost.
    """

    times: tuple[float, float] | None
    cost: ca.SX
    rows: ca.SX
    effort: ca.SX
    penalty: ca.SX


class Criteria:
    """A cost and constraints as functions of an `Instant`, with their scales.

    The p of an `Instant` holds, in order: the model's signals, the signals among ``parameters``, the lags of the
    delayed variables, and the lags of the earlier inputs.

    Parameters
    ----------
    model : Equations
        The traced model.
    cost, constraints : callable
        The user's functions.
    parameters : dict, optional
        Constants and signals that those functions use in addition to the model's.
    scaling_hints : callable, optional
        Returns the problem's `ScalingHints`, given this object and the symbols of an `Instant`.
    transient : bool
        Whether past values can differ from present ones. If not, p has no lags.
    terminal : tuple
        The user's terminal cost and terminal constraints, or None for either. They are traced here only to find the
        earlier inputs that they use.

    Attributes
    ----------
    model : Equations
        The model, with the scales that suit this problem.
    cost : casadi.Function
        The stage cost, as a function of an `Instant`.
    constraints : list of Constraint
        The user's constraints.
    values : dict
        The symbols that the user's functions see, by name.
    named_signals, signals : dict
        The signals in p by name: without the lags, and with each lag as a signal that is zero.
    nominal : array
        The nominal value of p.
    earlier : list of tuple
        The earlier inputs that are used, each as the input's index and its age in samples.
    input_range : tuple of arrays
        The lower and upper bounds of the inputs, moved slightly inwards where the model has a kink on the bound.
    size : float
        The typical change in the cost.
    """

    def __init__(
        self,
        model: Equations,
        cost: Callable[[Any], Any],
        constraints: Callable[[Any], Any] | None = None,
        parameters: Mapping[str, Any] | None = None,
        scaling_hints: Callable[[Criteria, Instant], ScalingHints] | None = None,
        transient: bool = False,
        terminal: tuple[Callable[[Any], Any] | None, Callable[[Any], Any] | None] = (None, None),
    ) -> None:
        if not len(model.inputs):
            raise InputError("There is nothing to optimise: the model needs at least one input.")
        self.model = model
        constants, extra_signals = split_parameters(parameters or {})
        self.named_signals = model.signals | extra_signals
        delays = model.delays if transient else {}
        x, z, u, _ = model.arguments
        y = ca.SX.sym("y", len(model.outputs))
        p = ca.SX.sym("p", len(self.named_signals) + len(delays))
        # The model's own parameter vector ends with the delayed values, and p ends with their lags.
        model_p = model.own(u, p)
        for i in range(-len(delays), 0):
            model_p[i] += p[i]
        self._outputs = model.output(x, z, u, model_p)
        move_lags: dict[tuple[int, int], ca.SX] = {}

        def earlier_move(label: str, age: int) -> ca.SX:
            i = model.inputs.labels.index(label)
            return u[i] + move_lags.setdefault((i, age), ca.SX.sym("lag")) if transient else u[i]

        self.values = model.namespace(x, z, u, model_p, y) | as_moves(model.inputs.symbols(u), earlier_move)
        for name in [*constants, *extra_signals]:
            if name in self.values:
                raise InputError(f"The controller's parameter {name!r} is already a name in the model.")
        self.values |= with_symbols(constants, {name: Symbol(p[i]) for i, name in enumerate(self.named_signals)})

        # The length of p is known only after every function has been traced, since any may use an earlier input.
        stage_cost = self._trace("cost", cost)
        self.constraints = trace_constraints(constraints, self.values)
        terminal_cost, terminal_constraints = terminal
        if terminal_cost is not None:
            self._trace("terminal cost", terminal_cost)
        trace_constraints(terminal_constraints, self.values)
        self.earlier = list(move_lags)
        p = column([p, *move_lags.values()])
        self._instant = Instant(x, z, u, p, y)
        lagged = [*map(repr, delays), *(f"previous({model.inputs.labels[i]!r}, {age})" for i, age in self.earlier)]
        self.signals = self.named_signals | {f"the lag of {name}": as_signal(name, 0.0) for name in lagged}
        self.nominal = Signals(self.signals, model.time_units).nominal
        # The source of a lag is an index among the inputs followed by the signals. Only the lags of inputs depend on
        # the decision variables. This maps the index in p of each such lag to the index of its input.
        sources = [*(source for source, _ in delays.values()), *(i for i, _ in self.earlier)]
        self._input_lags = {
            index: source for index, source in enumerate(sources, len(self.named_signals)) if source < u.numel()
        }

        self.cost = compile_dense("scalar", list(self._instant), [stage_cost])
        self._epigraphs: dict[Hashable, tuple[Epigraph, tuple[Array, Array]] | None] = {}
        residuals = column(constraint.residual for constraint in self.constraints)
        self._residuals = compile_dense("constraints", list(self._instant), [residuals])
        no_hints = ScalingHints(None, ca.SX(0), column([]), ca.SX(0), ca.SX(0))
        self._choose_scales(scaling_hints(self, self._instant) if scaling_hints else no_hints)
        self.input_range = smooth_range(self.model)
        self._is_input_constraint = self._find_input_constraints()

    def _find_input_constraints(self) -> list[bool]:
        """Return, for each constraint, whether it is written in terms of present or past inputs."""
        # In an input increment such as u - previous(u), the input cancels and only the lag is left. A constraint on
        # an output that is such an increment counts too: at the end of an interval it may be zero for any input.
        inputs_and_lags = column([self._instant.u, *(self._instant.p[index] for index in self._input_lags)])
        increments = self._increment_scale(self._residuals(*self._uncorrected())) > 0
        return [
            bool(is_increment) or ca.depends_on(constraint.residual, inputs_and_lags)
            for constraint, is_increment in zip(self.constraints, increments)
        ]

    def with_past(self, u: ca.SX, p: ca.SX, own: ca.SX, moves: Mapping[tuple[int, int], ca.SX]) -> ca.SX:
        """Return ``p`` with its lags filled in, for an `Instant` whose input is ``u``.

        ``own`` is the model's own parameter vector there, which holds the delayed values. ``moves`` holds the earlier
        inputs, keyed by the entries of ``earlier``.
        """
        lags = own - self.model.own(u, p)
        signals = (p[i] for i in range(len(self.named_signals)))
        delay_lags = (lags[i] for i in range(len(self.model.signals), lags.numel()))
        return column([*signals, *delay_lags, *(moves[i, age] - u[i] for i, age in self.earlier)])

    def at_rest(self, p: ca.SX) -> ca.SX:
        """Return ``p`` with the lags of the inputs set to zero, as they are when the inputs are constant."""
        return _zeroed(p, self._input_lags)

    def function(self, what: str, function: Callable[[Any], Any]) -> ca.Function:
        """Trace a user's scalar function into a function of an `Instant`. ``what`` names it in error messages."""
        return compile_dense("scalar", list(self._instant), [self._trace(what, function)])

    def _trace(self, what: str, function: Callable[[Any], Any]) -> ca.SX:
        return unwrap(f"The {what}", call(f"the {what}", function, self.values), 1)

    def compile(self, expression: ca.SX) -> ca.Function:
        """Turn an expression of the symbols in ``values`` into a function of an `Instant`."""
        return compile_dense("expression", list(self._instant), [expression])

    def charge(self, stage: Stage, function: ca.Function, at: Instant, correction: ca.SX) -> ca.SX:
        """Return the stage cost or the terminal cost ``function`` at one instant of a stage, in a smooth form.

        The stage gains a slack variable for each convex kink, such as an absolute value: see `Epigraph`.
        ``correction`` is ``at.y`` minus the model's outputs.
        """
        corrected = not correction.is_zero()
        # A kink in a lag vanishes where that lag is zero. Its slack would only have two identical constraints.
        zero_lags = tuple(index for index in self._input_lags if at.p[index].is_zero())
        key = (function, corrected, zero_lags)
        if key not in self._epigraphs:
            epigraph = self._epigraph(function, corrected, zero_lags)
            self._epigraphs[key] = (epigraph, self._slack_sizes(epigraph)) if epigraph.kinks else None
        cached = self._epigraphs[key]
        if cached is None:
            return function(*at)
        epigraph, slack_sizes = cached
        # A terminal cost applies only in the last stage.
        applies = ca.SX(1) if function is self.cost else stage.parameter("last")
        return epigraph.add(stage, [at.x, at.z, at.u, correction, at.p], slack_sizes, self.size, applies)

    def _epigraph(self, function: ca.Function, corrected: bool, zero_lags: tuple[int, ...]) -> Epigraph:
        """Return the epigraph form of a cost.

        The output equations are substituted into the cost, so that their kinks are found too. The symbol y is then
        free to stand for the correction of the outputs.
        """
        x, z, u, p, correction = self._instant
        non_negative = column(p[i] for i, signal in enumerate(self.signals.values()) if never_negative(signal))
        outputs = ca.substitute(self._outputs, p, _zeroed(p, zero_lags)) if zero_lags else self._outputs
        cost = function(x, z, u, _zeroed(p, zero_lags), outputs + correction if corrected else outputs)
        lags = column(p[index] for index in self._input_lags)
        return Epigraph(cost, ca.vertcat(x, z, u, correction), p, non_negative, lags)

    def lookup(self, names: list[str], context: str) -> ca.Function:
        """Return the named states, outputs or algebraic variables as a function of an `Instant`.

        A name may be that of one entry of a vector. ``context`` tells the user where an unknown name was found.
        """
        x, z, _, _, y = self._instant
        model = self.model
        known: dict[str, ca.SX] = {}
        for layout, vector in ((model.algebraics, z), (model.states, x), (model.outputs, y)):
            known |= {name: vector[i] for i, name in enumerate(layout.labels)}
        for name in names:
            if name not in known:
                raise InputError(f"In {context}: {errors.unknown('state or output', name, known)}")
        return compile_dense("lookup", list(self._instant), [column(known[name] for name in names)])

    def scale_of(self, function: ca.Function) -> Array:
        """Return the typical change in each result of a function of an `Instant`."""
        return self._expression_scale(function(*self._uncorrected()))

    def initial_value(self, function: ca.Function) -> Array:
        """Evaluate a function of an `Instant` at the model's initial values and the nominal signals."""
        model = self.model
        point = (model.states.initial, model.algebraics.initial, model.inputs.initial)
        return function(*point, self.nominal, model.output(*point, model.nominal)).full().ravel()

    def cost_scale(self, duration: float) -> float:
        """Return the number by which to divide the cost of a stage of this duration, for the solvers' tolerances."""
        return self._cost_scaling.divisor(duration)

    def miss_weights(self) -> Array:
        """Return default terminal weights: a state that is off by its scale costs a typical change in the cost."""
        return self.size / self._cost_scaling.state_scales**2

    def bound_states(self, stage: Stage, block: str | None, at: Instant, corrected: bool) -> None:
        """Impose the bounds of the states and the algebraic variables at one instant of a stage.

        With ``corrected``, the bounds of a measured variable apply to its corrected output instead. ``block`` names
        the stage's variables that are ``at.x``, which can then have simple bounds. It is None if ``at.x`` is an
        expression, whose bounds must be general constraints.
        """
        model = self.model
        for layout, values, measured in zip((model.states, model.algebraics), (at.x, at.z), model.measured):
            output_of = {variable: output for output, variable in measured.items()} if corrected else {}
            labels = [f"the bound of {name!r}" for name in layout.labels]
            is_simple = np.zeros(len(layout), bool)
            if block and layout is model.states:
                is_simple = np.array([j not in output_of for j in range(len(layout))], bool)
                lower = np.where(is_simple, layout.lower, -np.inf)
                upper = np.where(is_simple, layout.upper, np.inf)
                stage.bound(block, labels, lower, upper)
            general = np.flatnonzero(~is_simple & (np.isfinite(layout.lower) | np.isfinite(layout.upper)))
            stage.constrain(
                "bounds",
                [labels[j] for j in general],
                column(at.y[output_of[j]] if j in output_of else values[j] for j in general.tolist()),
                layout.lower[general],
                layout.upper[general],
                layout.scale[general],
            )

    def impose(
        self, stage: Stage, start: Callable[[], Instant], end: Instant, duration: float, within: Sequence[Instant] = ()
    ) -> None:
        """Impose the user's constraints on one interval.

        A constraint that involves an input holds at the start of the interval, where that input begins to act. Any
        other holds at the ``end``. ``start`` is a function, so that its variables are created only if they are needed.

        Inequalities also hold at the interior instants ``within``. The last of those is just before the end, where
        the inputs and signals have not yet jumped. A soft constraint costs ``duration`` × its weight × its largest
        violation at any of these instants.
        """
        at_start = self._residuals(*(start() if any(self._is_input_constraint) else end))
        at_end = self._residuals(*end)
        smooth_at_end = stage.smooth(at_end)
        smooth_at_start = stage.smooth(at_start)
        smooth_within = [stage.smooth(self._residuals(*instant)) for instant in within]
        for i, (constraint, scale) in enumerate(zip(self.constraints, self._residual_scale)):
            on_inputs = self._is_input_constraint[i]
            original = at_start[i] if on_inputs else at_end[i]
            if on_inputs and _always_holds(original, constraint.equality):
                # A limit on an input increment is trivially met at a steady state.
                continue
            if constraint.equality:
                # It is imposed once, since an input that is constant over the interval cannot meet it more often.
                residual = original
            else:
                # For a constraint without inputs or signals, the instant just before the end would repeat the end.
                can_jump = on_inputs or ca.depends_on(constraint.residual, self._instant.p)
                interior = smooth_within if can_jump else smooth_within[:-1]
                instants = [smooth_at_start if on_inputs else smooth_at_end, *interior]
                residual = column(row for rows in instants for row in rows[i])
            labels = [f"the constraint {constraint.name!r}"] * residual.numel()
            if constraint.weight is None:
                stage.constrain("constraints", labels, residual, 0.0 if constraint.equality else -np.inf, 0.0, scale)
                stage.written_as(original, constraint.equality)
                continue
            slack = stage.free(f"slack {i}", np.array([scale]), np.zeros(1))
            stage.cost += duration * constraint.weight * slack
            if constraint.equality:
                stage.constrain("constraints", labels, -residual - slack, -np.inf, 0.0, scale)
            else:
                stage.bound(f"slack {i}", labels, 0.0, np.inf)
            stage.constrain("constraints", labels, residual - slack, -np.inf, 0.0, scale)

    def economics(self, declared: bool = False) -> BufferedFunction:
        """Return a function of an `Instant` that gives the cost and constraints, and their gradients in the outputs.

        Its first result is a vector: the cost, and then the user's constraints and the bounds of the states and
        algebraic variables, each as a scaled residual that is to be ≤ 0. Its second result holds the derivatives of
        that vector with respect to y.

        With ``declared``, the scales come from the variables' declarations alone, without automatic scaling. The
        fingerprints in stored sweeps depend on that rule, so it must not change.
        """
        model = self.model
        scales = self._residual_scale
        if declared:
            model = model.resized(gathered(model, "declared"))
            scales = changes(model, self._residuals(*self._uncorrected()), self._instant.p, self.nominal, [0.0])[0]
            scales = np.where(scales > _ZERO_SLOPE, scales, 1.0)
        x, z, _, _, y = self._instant
        rows = [self.cost(*self._instant)]
        for constraint, scale in zip(self.constraints, scales):
            signs = (1, -1) if constraint.equality else (1,)
            rows += [sign * constraint.residual / scale for sign in signs]
        for layout, vector, measured in zip((model.states, model.algebraics), (x, z), model.measured):
            outputs = {variable: y[output] for output, variable in measured.items()}
            for sign, limits in ((-1, layout.lower), (1, layout.upper)):
                limited = np.flatnonzero(np.isfinite(limits)).tolist()
                rows += [sign * (outputs.get(j, vector[j]) - limits[j]) / layout.scale[j] for j in limited]
        values = column(rows)
        return BufferedFunction(compile_dense("economics", list(self._instant), [values, ca.jacobian(values, y).T]))

    def _uncorrected(self) -> Instant:
        """Return the symbolic `Instant` with the model's output equations in place of y."""
        return self._instant._replace(y=self._outputs)

    def _expression_scale(self, expression: ca.SX) -> Array:
        """Return the typical change in each entry of an expression of (x, z, u, p)."""
        scale = self._increment_scale(expression)
        return np.where(scale > 0, scale, sensitivity(self.model, expression, self._instant.p, self.nominal))

    def _increment_scale(self, expression: ca.SX) -> Array:
        """Return the typical change in each entry that depends on input increments alone, and zero for the others."""
        if not self._input_lags:
            return np.zeros(expression.numel())
        at_rest, in_motion = (
            np.max(changes(self.model, variant, self._instant.p, self.nominal, _SLOPE_OFFSETS), axis=0)
            for variant in (expression, self._in_motion(expression))
        )
        # At rest, the terms of an expression such as u - (u₁ + u₂ + u₃) / 3 cancel only up to round-off.
        return np.where(at_rest <= _ROUND_OFF * in_motion, in_motion, 0.0)

    def _in_motion(self, expression: ca.SX) -> ca.SX:
        """Return an expression with each past input placed between the initial input and the present one.

        An input increment then varies with u, so that its scale can be measured. Each past input is at a different
        fraction of the way, so that the difference of two past inputs is not zero either.
        """
        _, _, u, p, _ = self._instant
        with_lags = ca.SX(p)
        for count, (index, i) in enumerate(self._input_lags.items(), 1):
            with_lags[index] = (self.model.inputs.initial[i] - u[i]) / np.sqrt(count)
        return ca.substitute(expression, p, with_lags) if self._input_lags else expression

    def _slack_sizes(self, epigraph: Epigraph) -> tuple[Array, Array]:
        """Return the scales and guesses of an epigraph's slacks, from its branches with uncorrected outputs."""
        *_, p, correction = self._instant
        branches = ca.substitute(epigraph.branches, correction, ca.SX.zeros(correction.numel()))
        variants = [branches, self._in_motion(branches)] if self._input_lags else [branches]
        slopes = [
            changes(self.model, variant, p, signals, _SLOPE_OFFSETS)
            for signals in self._signal_extremes
            for variant in variants
        ]
        return epigraph.sizes(np.max(slopes, axis=(0, 1)), self.initial_value(self.compile(branches)))

    def _choose_scales(self, hints: ScalingHints) -> None:
        """Scale the model's variables for this problem, and then derive the scales of the constraints and the cost."""
        x, z, _, p, y = self._instant
        cost = self.cost(*self._instant)
        residuals = self._residuals(*self._instant)
        # An equality counts as two inequalities.
        reversed_equalities = [-constraint.residual for constraint in self.constraints if constraint.equality]
        inequalities = column([residuals, *reversed_equalities, hints.rows])
        variables = ca.vertcat(x, z, y)
        used = ca.jacobian_sparsity(ca.vertcat(cost + hints.cost, inequalities), variables).get_col()
        controlled = column(variables[i] for i in sorted(set(used)))

        # The scaling works on (x, z, u), so the output equations are substituted for y.
        parts = [cost, hints.cost, hints.effort, hints.penalty, residuals, inequalities, controlled]
        substituted = ca.Function("parts", list(self._instant), parts)(*self._uncorrected())
        cost, further_cost, effort, penalty, residuals, inequalities, controlled = substituted
        if self._input_lags:
            # The user's own penalties on input increments are control effort too.
            effort += self._in_motion(cost) - cost
            # At rest, all that is left of an increment is round-off, whose slope would suggest enormous moves.
            cost = cost * ca.DM(1.0 * (self._increment_scale(cost) == 0))
            inequalities = inequalities * ca.DM(1.0 * (self._increment_scale(inequalities) == 0))

        horizon_time = hints.times[1] if hints.times else 0.0
        self._signal_extremes = extremes(self.signals, self.model.time_units, horizon_time)
        total_cost = cost + further_cost + effort / _EFFORT_DIVISOR
        goals = ControlGoals(total_cost, inequalities, controlled, p, self._signal_extremes)
        scale, typical_moves = variable_scales(self.model, goals, hints.times)
        self.model = self.model.resized(scale)

        self._residual_scale = self._expression_scale(residuals)
        soft_weights = np.array([constraint.weight or 0.0 for constraint in self.constraints])
        violation_cost = float((soft_weights * self._residual_scale).max(initial=0.0))
        self._cost_scaling = CostScaling(
            self.model, cost, (further_cost, effort + penalty), violation_cost, p, self._signal_extremes, typical_moves
        )
        self.size = self._cost_scaling.typical_change


def _zeroed(p: ca.SX, indices: Collection[int]) -> ca.SX:
    return column(ca.SX(0) if i in indices else p[i] for i in range(p.numel()))


def _always_holds(residual: ca.SX, equality: bool) -> bool:
    return residual.is_constant() and (float(residual) == 0 if equality else float(residual) <= 0)
