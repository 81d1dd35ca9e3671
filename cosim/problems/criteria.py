"""A user's cost and constraints, traced once and imposed wherever a problem needs them."""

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
from .scaling.functions import CostSize, changes, sensitivity
from .scaling.variables import Aim, infer
from .stage import Stage


class Instant(NamedTuple):
    """The arguments of a cost: states, algebraic variables, inputs, signals and corrected outputs."""

    x: ca.SX
    z: ca.SX
    u: ca.SX
    p: ca.SX
    y: ca.SX


class Term:
    def add_to_horizon(self, stage: Stage, end: Instant) -> None:
        """Add to one interval, given its input and the values at its end."""

    def add_to_target(self, stage: Stage, steady: Instant) -> None:
        """Add to the steady-state problem."""


class ScalingHints(NamedTuple):
    """What else a problem holds that tells its sizes, as expressions of an `Instant`.

    ``times`` are the period and the length of the horizon. ``cost`` and ``rows``, which are to be ≤ 0, ask for a
    move. ``effort`` is the price of moving the inputs, and ``penalty`` that of any other change.
    """

    times: tuple[float, float] | None
    cost: ca.SX
    rows: ca.SX
    effort: ca.SX
    penalty: ca.SX


class Criteria:
    """A cost and constraints as functions of an `Instant`. Its p holds the model's signals, then the extra ones.

    ``model`` has the scales that suit this problem.

    With ``transient``, p ends with lags: how far each delayed value is from its source, and then how far each earlier
    move is from the present one. As signals these are zero, as at a steady state, and `with_past` fills them in.
    ``earlier`` lists the earlier moves that are named, each as an input's index and a number of samples. Those of
    the ``terminal`` cost and constraints count too.
    """

    def __init__(
        self,
        model: Equations,
        cost: Callable[[Any], Any],
        constraints: Callable[[Any], Any] | None = None,
        parameters: Mapping[str, Any] | None = None,
        outlook: Callable[[Criteria, Instant], ScalingHints] | None = None,
        transient: bool = False,
        terminal: tuple[Callable[[Any], Any] | None, Callable[[Any], Any] | None] = (None, None),
    ) -> None:
        if not len(model.inputs):
            raise InputError("There is nothing to optimise: the model needs at least one input.")
        self.model = model
        constants, extra = split_parameters(parameters or {})
        self.named_signals = model.signals | extra
        delays = model.delays if transient else {}
        x, z, u, _ = model.arguments
        y = ca.SX.sym("y", len(model.outputs))
        p = ca.SX.sym("p", len(self.named_signals) + len(delays))
        own = model.own(u, p)
        for i in range(-len(delays), 0):
            own[i] += p[i]
        self._outputs = model.output(x, z, u, own)
        move_lags: dict[tuple[int, int], ca.SX] = {}

        def earlier_move(label: str, age: int) -> ca.SX:
            i = model.inputs.labels.index(label)
            return u[i] + move_lags.setdefault((i, age), ca.SX.sym("lag")) if transient else u[i]

        self.values = model.namespace(x, z, u, own, y) | as_moves(model.inputs.symbols(u), earlier_move)
        for name in [*constants, *extra]:
            if name in self.values:
                raise InputError(f"The controller's parameter {name!r} is already a name in the model.")
        self.values |= with_symbols(constants, {name: Symbol(p[i]) for i, name in enumerate(self.named_signals)})

        # Only tracing every function tells which earlier moves there are, and so how long p is.
        stage_cost = self._trace("cost", cost)
        self.constraints = trace_constraints(constraints, self.values)
        if terminal[0] is not None:
            self._trace("terminal cost", terminal[0])
        trace_constraints(terminal[1], self.values)
        self.earlier = list(move_lags)
        p = column([p, *move_lags.values()])
        self._instant = Instant(x, z, u, p, y)
        lagging = [*map(repr, delays), *(f"previous({model.inputs.labels[i]!r}, {age})" for i, age in self.earlier)]
        self.signals = self.named_signals | {f"the lag of {name}": as_signal(name, 0.0) for name in lagging}
        self.nominal = Signals(self.signals, model.time_units).nominal
        # The lags that the moves decide, by their place in p, each with its input. Any other is that of a signal.
        sources = [*(source for source, _ in delays.values()), *(i for i, _ in self.earlier)]
        self._input_lags = {
            place: source for place, source in enumerate(sources, len(self.named_signals)) if source < u.numel()
        }

        self.cost = compile_dense("scalar", list(self._instant), [stage_cost])
        self._epigraphs: dict[Hashable, tuple[Epigraph, tuple[Array, Array]] | None] = {}
        residuals = column(constraint.residual for constraint in self.constraints)
        self._residuals = compile_dense("constraints", list(self._instant), [residuals])
        self._resize(
            outlook(self, self._instant) if outlook else ScalingHints(None, ca.SX(0), column([]), ca.SX(0), ca.SX(0))
        )
        self.input_range = smooth_range(self.model)
        # In a difference such as u - previous(u), the input cancels and only the lag is left. An output that is such a
        # difference counts too, since at the end of an interval it may be zero whatever the moves are.
        moves = column([u, *(p[place] for place in self._input_lags)])
        differences = self._size_if_difference(self._residuals(*self._uncorrected())) > 0
        self._names_input = [
            bool(is_difference) or ca.depends_on(constraint.residual, moves)
            for constraint, is_difference in zip(self.constraints, differences)
        ]

    def with_past(self, u: ca.SX, p: ca.SX, own: ca.SX, moves: Mapping[tuple[int, int], ca.SX]) -> ca.SX:
        """The p of an `Instant` at which the model's own p is ``own``, and the ``earlier`` moves are ``moves``."""
        lags = own - self.model.own(u, p)
        named = (p[i] for i in range(len(self.named_signals)))
        delay_lags = (lags[i] for i in range(len(self.model.signals), lags.numel()))
        return column([*named, *delay_lags, *(moves[i, age] - u[i] for i, age in self.earlier)])

    def at_rest(self, p: ca.SX) -> ca.SX:
        """The p of an `Instant` before which the inputs have never changed."""
        return _zeroed(p, self._input_lags)

    def function(self, what: str, function: Callable[[Any], Any]) -> ca.Function:
        """A user's scalar function, traced."""
        return compile_dense("scalar", list(self._instant), [self._trace(what, function)])

    def _trace(self, what: str, function: Callable[[Any], Any]) -> ca.SX:
        return unwrap(f"The {what}", call(f"the {what}", function, self.values), 1)

    def compile(self, expression: ca.SX) -> ca.Function:
        """An expression of ``values`` as a function of an `Instant`."""
        return compile_dense("expression", list(self._instant), [expression])

    def charge(self, stage: Stage, function: ca.Function, at: Instant, correction: ca.SX) -> ca.SX:
        """The stage cost or the terminal cost at an instant of a stage, which gains a slack for each convex kink.

        ``correction`` is what ``at.y`` adds to the model's outputs. They are written out, so that their kinks count.
        """
        corrected = not correction.is_zero()
        # Where a lag is zero, a kink in it vanishes. Its slack would only have two identical rows.
        resting = tuple(place for place in self._input_lags if at.p[place].is_zero())
        key = (function, corrected, resting)
        if key not in self._epigraphs:
            x, z, u, p, y = self._instant
            prices = column(p[i] for i, signal in enumerate(self.signals.values()) if never_negative(signal))
            outputs = ca.substitute(self._outputs, p, _zeroed(p, resting)) if resting else self._outputs
            cost = function(x, z, u, _zeroed(p, resting), outputs + y if corrected else outputs)
            lags = column(p[place] for place in self._input_lags)
            epigraph = Epigraph(cost, ca.vertcat(x, z, u, y), p, prices, lags)
            self._epigraphs[key] = (epigraph, self._slack_sizes(epigraph)) if epigraph.kinks else None
        if (found := self._epigraphs[key]) is None:
            return function(*at)
        counts = ca.SX(1) if function is self.cost else stage.parameter("last")
        return found[0].add(stage, [at.x, at.z, at.u, correction, at.p], found[1], self.size, counts)

    def lookup(self, names: list[str], context: str) -> ca.Function:
        """The named states, outputs or algebraic variables, or entries of them."""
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
        """The typical size of a change in each result of a function of an `Instant`."""
        return self._sensitivity(function(*self._uncorrected()))

    def initial_value(self, function: ca.Function) -> Array:
        """A function of an `Instant` at the model's initial values."""
        model = self.model
        point = (model.states.initial, model.algebraics.initial, model.inputs.initial)
        return function(*point, self.nominal, model.output(*point, model.nominal)).full().ravel()

    def cost_scale(self, duration: float) -> float:
        """The divisor that brings a stage's cost to a size that suits the solvers' tolerances."""
        return self._cost_size.divisor(duration)

    def miss_weights(self) -> Array:
        """The weights with which missing a state by its scale costs as much as a typical change in the cost."""
        return self.size / self._cost_size.state_sizes**2

    def bound_states(self, stage: Stage, block: str | None, at: Instant, corrected: bool) -> None:
        """The bounds of states and algebraic variables. Those of a measured one hold for its corrected output.

        ``block`` names the stage's variables that are the states, if there are such.
        """
        model = self.model
        for layout, values, measured in ((model.states, at.x, 0), (model.algebraics, at.z, 1)):
            moved = {j: i for i, j in model.measured[measured].items()} if corrected else {}
            labels = [f"the bound of {name!r}" for name in layout.labels]
            simple = np.array(
                [bool(block) and layout is model.states and j not in moved for j in range(len(layout))], bool
            )
            if block and layout is model.states:
                stage.bound(
                    block,
                    labels,
                    np.where(simple, layout.lower, -np.inf),
                    np.where(simple, layout.upper, np.inf),
                )
            rest = np.flatnonzero(~simple & (np.isfinite(layout.lower) | np.isfinite(layout.upper)))
            rows = column(at.y[moved[j]] if j in moved else values[j] for j in rest.tolist())
            stage.constrain(
                "bounds",
                [labels[j] for j in rest],
                rows,
                layout.lower[rest],
                layout.upper[rest],
                layout.scale[rest],
            )

    def impose(
        self, stage: Stage, start: Callable[[], Instant], end: Instant, duration: float, within: Sequence[Instant] = ()
    ) -> None:
        """The constraints. One that names an input holds where that input starts, any other at the end.

        All hold at the instants ``within`` too, of which the last is just before the end. That one would only repeat
        the end for a constraint without inputs or signals. A soft one is charged for its largest violation.
        """
        instants = {False: end, True: start() if any(self._names_input) else end}
        residuals = {early: self._residuals(*instant) for early, instant in instants.items()}
        smooth = {early: stage.smooth(values) for early, values in residuals.items()}
        inner = [stage.smooth(self._residuals(*instant)) for instant in within]
        for i, (constraint, scale) in enumerate(zip(self.constraints, self._residual_scale)):
            early = self._names_input[i]
            if early and _always_holds(residuals[early][i], constraint.equality):
                # A limit on a change of input says nothing at a steady state.
                continue
            jumps = early or ca.depends_on(constraint.residual, self._instant.p)
            # The moves cannot keep an equality at more points than there are moves.
            places = (smooth[early], *(inner if jumps else inner[:-1]))
            residual = residuals[early][i] if constraint.equality else column(row for at in places for row in at[i])
            labels = [f"the constraint {constraint.name!r}"] * residual.numel()
            if constraint.weight is None:
                stage.constrain("constraints", labels, residual, 0.0 if constraint.equality else -np.inf, 0.0, scale)
                stage.written_as(residuals[early][i], constraint.equality)
                continue
            slack = stage.free(f"slack {i}", np.array([scale]), np.zeros(1))
            stage.cost += duration * constraint.weight * slack
            if constraint.equality:
                stage.constrain("constraints", labels, -residual - slack, -np.inf, 0.0, scale)
            else:
                stage.bound(f"slack {i}", labels, 0.0, np.inf)
            stage.constrain("constraints", labels, residual - slack, -np.inf, 0.0, scale)

    def economics(self, declared: bool = False) -> BufferedFunction:
        """From an `Instant`: the cost followed by every bound and constraint, scaled and ≤ 0; and their slopes in y.

        With ``declared``, the scales follow the fixed rule that stored sweeps depend on.
        """
        model, scales = self.model, self._residual_scale
        if declared:
            model, rows = model.resized(gathered(model, "declared")), self._residuals(*self._uncorrected())
            scales = changes(model, rows, self._instant.p, self.nominal, [0.0])[0]
            scales = np.where(scales > 1e-30, scales, 1.0)
        x, z, _, _, y = self._instant
        rows = [self.cost(*self._instant)]
        for constraint, scale in zip(self.constraints, scales):
            rows += [sign * constraint.residual / scale for sign in (1, -1)[: 1 + constraint.equality]]
        for layout, vector, measured in zip((model.states, model.algebraics), (x, z), model.measured):
            outputs = {j: y[i] for i, j in measured.items()}
            for sign, limits in ((-1, layout.lower), (1, layout.upper)):
                limited = np.flatnonzero(np.isfinite(limits)).tolist()
                rows += [sign * (outputs.get(j, vector[j]) - limits[j]) / layout.scale[j] for j in limited]
        values = column(rows)
        return BufferedFunction(compile_dense("economics", list(self._instant), [values, ca.jacobian(values, y).T]))

    def _uncorrected(self) -> Instant:
        x, z, u, p, _ = self._instant
        return Instant(x, z, u, p, self._outputs)

    def _sensitivity(self, expression: ca.SX) -> Array:
        size = self._size_if_difference(expression)
        return np.where(size > 0, size, sensitivity(self.model, expression, self._instant.p, self.nominal))

    def _size_if_difference(self, expression: ca.SX) -> Array:
        """The typical change of each entry that depends only on how the inputs change, and zero for any other."""
        if not self._input_lags:
            return np.zeros(expression.numel())
        resting, moving = (
            np.max(changes(self.model, variant, self._instant.p, self.nominal, (0.0, 0.3)), axis=0)
            for variant in (expression, self._moving(expression))
        )
        # The shares of a mean, as in u - (a + b + c) / 3, cancel only up to round-off.
        is_flat = resting <= 1e-12 * moving
        return np.where(is_flat, moving, 0.0)

    def _moving(self, expression: ca.SX) -> ca.SX:
        """An expression while the inputs are leaving their initial values. At rest, a change of input has no size.

        Each lag is another share of the way, so that a difference of two earlier moves does not stay zero either.
        """
        _, _, u, p, _ = self._instant
        lagging = ca.SX(p)
        for count, (place, i) in enumerate(self._input_lags.items(), 1):
            lagging[place] = (self.model.inputs.initial[i] - u[i]) / np.sqrt(count)
        return ca.substitute(expression, p, lagging) if self._input_lags else expression

    def _slack_sizes(self, epigraph: Epigraph) -> tuple[Array, Array]:
        *_, p, correction = self._instant
        written_out = ca.substitute(epigraph.branches, correction, ca.SX.zeros(correction.numel()))
        variants = [written_out, self._moving(written_out)] if self._input_lags else [written_out]
        slopes = [changes(self.model, some, p, values, (0.0, 0.3)) for values in self._extremes for some in variants]
        return epigraph.sizes(np.max(slopes, axis=(0, 1)), self.initial_value(self.compile(written_out)))

    def _resize(self, outlook: ScalingHints) -> None:
        """Give the model the scales that this problem reveals, and measure the cost and the constraints in them."""
        x, z, _, p, y = self._instant
        soft = np.array([constraint.weight or 0.0 for constraint in self.constraints])
        cost, rows = self.cost(*self._instant), self._residuals(*self._instant)
        equalities = [-constraint.residual for constraint in self.constraints if constraint.equality]
        limits, named = column([rows, *equalities, outlook.rows]), ca.vertcat(x, z, y)
        used = ca.jacobian_sparsity(ca.vertcat(cost + outlook.cost, limits), named).get_col()
        watched = column(named[i] for i in sorted(set(used)))
        parts = [cost, outlook.cost, outlook.effort, outlook.penalty, rows, limits, watched]
        written_out = ca.Function("parts", list(self._instant), parts)(*self._uncorrected())
        cost, more, effort, penalty, rows, limits, watched = written_out
        if self._input_lags:
            effort += self._moving(cost) - cost
            # At rest, all that is left of a difference is round-off, whose slope would suggest enormous moves.
            cost, limits = (part * ca.DM(1.0 * (self._size_if_difference(part) == 0)) for part in (cost, limits))
        # Effort only slows an input down, but not so little that any distance is within reach.
        aim = cost + more + effort / 1e4
        signals = extremes(self.signals, self.model.time_units, outlook.times[1] if outlook.times else 0.0)
        self._extremes = signals
        sizes = infer(self.model, Aim(aim, limits, watched, p, signals), outlook.times)
        self.model = self.model.resized(sizes.scale)
        self._residual_scale = self._sensitivity(rows)
        violations = float((soft * self._residual_scale).max(initial=0.0))
        self._cost_size = CostSize(self.model, cost, (more, effort + penalty), violations, p, signals, sizes.changes)
        self.size = self._cost_size.size


def _zeroed(p: ca.SX, places: Collection[int]) -> ca.SX:
    return column(ca.SX(0) if i in places else p[i] for i in range(p.numel()))


def _always_holds(residual: ca.SX, equality: bool) -> bool:
    return residual.is_constant() and (float(residual) == 0 if equality else float(residual) <= 0)
