"""Estimates the magnitudes of a model's states and algebraic variables, to correct their scales.

Solvers and integrators work on variables divided by their scales. The default scale comes from a variable's initial
value and bounds, which say little if it starts at zero. So the magnitude, or size, is estimated from how far the
variable moves when each input steps, when each signal goes to its extremes, and when the model drifts from its initial
point. `response` computes those step responses, and defines the "push" that causes each.

A default scale is replaced only if it is wrong by orders of magnitude. A size of zero means that there is no estimate.
"""

from __future__ import annotations

import contextlib
from collections.abc import Mapping

import casadi as ca
import numpy as np

from ..base.arrays import Array
from ..base.errors import NumericalError
from ..signals.signal import Signal, Signals
from .equations import Equations
from .parameters import Free
from .response import Response, finite

# A scale within this factor of the estimated size serves the solvers as well as the size itself, and is kept.
LEEWAY = 300.0
# A bound of this magnitude or more stands for "no limit", in any units.
NO_LIMIT = 1e19


def gathered(model: Equations, what: str) -> Array:
    """The `Layout` attribute named ``what``, such as "lower", for all of (x, z, u) as one vector."""
    return np.concatenate([getattr(layout, what) for layout in model.layouts if len(layout)])


def revised(scale: Array, least: Array, most: Array) -> Array:
    """The scales, corrected by a low and a high estimate of the size.

    A scale that is far below ``least`` becomes ``least``, and one that is far above ``most`` becomes ``most``.
    """
    return np.where(least > LEEWAY * scale, least, np.where((most > 0) & (LEEWAY * most < scale), most, scale))


@np.errstate(all="ignore")
def own_scales(model: Equations) -> Array:
    """The scales of (x, z, u) for a model by itself, without a controller.

    They are only ever reduced from the declared ones. It is not known yet whether the inputs will use their whole
    range, and a scale that is too large makes the integrator's absolute tolerance too loose.
    """
    scale = gathered(model, "declared")
    # A default scale is doubtful if it is far above the initial value, as it is for a variable that starts at zero.
    doubtful = ~gathered(model, "given") & (LEEWAY * np.abs(gathered(model, "initial")) < scale)
    if not doubtful[: -len(model.inputs)].any():
        return scale
    response = Response(model)
    # The response of an unstable model, or of pure integrators, has no size to settle at.
    if not response.modes.size or (response.modes.real > 1e-9 * np.abs(response.modes)).any():
        return scale
    signals = extremes(model.signals, model.time_units, response.own_times[1], previewed=False)
    moves = model.inputs.declared
    size = reach(response, moves, signals, significant_drift(response), response.own_times)[1]
    return np.where(doubtful, revised(scale, 0 * scale, np.concatenate((size, moves))), scale)


def extremes(signals: Mapping[str, Signal], time_units: str, time: float, previewed: bool = True) -> Array:
    """Rows of signal values: first the nominal ones, then each signal in turn at its lowest and at its highest.

    The signals are sampled at their breakpoints, and from zero to 100 times ``time``. ``previewed`` says whether a
    controller looks ``time`` ahead on the signals that are known in advance.
    """
    table = Signals(signals, time_units)
    rows = [table.nominal]
    for i, (name, signal) in enumerate(signals.items()):
        alone = Signals({name: signal}, time_units)
        times = time * np.append(0, np.geomspace(0.01, 100, 25))
        if alone.curved:
            # The signal is a user's function, which is called only for times at which the controller would read it
            # anyway.
            times = times[times <= (time if previewed and signal.known == "ahead" else 0.0)]
        # A periodic signal has breakpoints without end, so it is only sampled.
        if np.isinf(alone.shortest_period()):
            times = np.append(times, alone.breaks(0, 0.0, np.inf))
        values = [table.nominal[i], *(signal.others if isinstance(signal, Free) else ())]
        for part in np.array_split(times, len(times) if alone.curved else 1):
            # A function need not be defined beyond the run.
            with contextlib.suppress(NumericalError):
                values += alone.actual(part).ravel().tolist()
        for value in sorted({min(values), max(values)} - {table.nominal[i]}):
            rows.append(np.where(np.arange(len(signals)) == i, value, table.nominal))
    return np.array(rows)


def reach(
    response: Response, moves: Array, signals: Array, drift: Array, times: tuple[float, float]
) -> tuple[Array, Array]:
    """A low and a high estimate of the size of each state and algebraic variable.

    The model is pushed by its ``drift``, by each row of ``signals``, and by a step of ``moves[j]`` in each input j. The
    size is the largest change over the range of ``times``, but at least the initial value and at most the span of the
    bounds. The low estimate is from the linearised model, and the high one includes its nonlinear terms.
    """
    model = response.model
    n = response.n
    inputs = model.inputs
    pushes = [drift[None], response.push_of_signals(signals[:, : len(response.p)])]
    changes = []
    for j, move in enumerate(moves):
        up = inputs.upper[j] - inputs.initial[j]
        down = inputs.initial[j] - inputs.lower[j]
        # The input steps up, unless its bounds allow a larger step down.
        changes.append(min(move, up) if up >= min(move, down) else -min(move, down))
        pushes.append(finite(response.push_of_input(j, changes[-1] * np.array([0.25, 0.5, 1.0]))[-1:]))
    moved = np.vstack((np.zeros((1 + len(signals), len(moves))), np.diag(changes)))
    # One more row applies all pushes at once, to reveal products of two inputs or of their effects. Unequal weights
    # keep them from cancelling.
    shares = 1 / np.sqrt(1 + np.arange(len(moved)))
    push, moved = (np.vstack((rows, shares @ rows)) for rows in (np.vstack(pushes), moved))
    sizes = []
    late = _late_arrivals(response, push, times[1])
    span = (gathered(model, "upper") - gathered(model, "lower"))[:n]
    for nonlinear in (False, True):
        rows = [response.change(push, moved, time, nonlinear)[:, :n] for time in np.geomspace(*times, 3).tolist()]
        size = np.maximum(np.abs(finite(np.vstack(rows))).max(axis=0), np.abs(response.start[:n]))
        if nonlinear:
            size = np.maximum(size, late)
        sizes.append(np.minimum(size, span))
    return sizes[0], sizes[1]


def _late_arrivals(response: Response, push: Array, time: float) -> Array:
    """The sizes of the variables at the far end of a long chain of lags, and zero for the others.

    Such a variable has hardly moved by ``time``, and grows 200-fold or more over the next decade of time. Its size is
    taken at the first decade in which it grows less than 20-fold.
    """
    sizes = response.over_time(push, time * np.logspace(0, 1, 2))
    late = sizes[1] >= 200 * sizes[0]
    if not late.any():
        return np.zeros(response.n)
    sizes = response.over_time(push, time * np.logspace(0, 8, 9))
    arrived = sizes[1:] < 20 * sizes[:-1]
    return np.where(late & arrived.any(axis=0), sizes[arrived.argmax(axis=0), np.arange(response.n)], 0.0)


def by_effect(response: Response, size: Array, time: float) -> Array:
    """Fill in the sizes that are zero, each with the smallest value that would matter to a state of known size.

    Variable j matters to state i when J[i, j] times its size equals that state's own term, (|J[i, i]| + 1 / time) times
    the state's size. This is repeated, since a new size may lead to further ones.
    """
    slopes = abs(response.jacobian).tocoo()
    size = size.copy()
    own_rate = np.where(np.arange(response.n) < response.nx, np.abs(response.jacobian.diagonal()) + 1 / time, 0.0)
    while True:
        matters = (size * own_rate)[slopes.row] / slopes.data
        useful = (size[slopes.col] == 0) & (matters > 0) & np.isfinite(matters)
        if not useful.any():
            return size
        size[slopes.col[useful]] = np.inf
        np.minimum.at(size, slopes.col[useful], matters[useful])


def significant_drift(response: Response) -> Array:
    """The initial rates of change, with zero for those that are the small remainder of terms that nearly cancel.

    Such a remainder shows how many digits of a steady state the user typed, and says nothing about a size.
    """
    if not response.drift.any():
        return response.drift
    return np.where(np.abs(response.drift) > 1e-3 * _largest_terms(response), response.drift, 0.0)


def _largest_terms(response: Response) -> Array:
    """The magnitude of the largest term in each equation at the initial point.

    The equations are evaluated instruction by instruction. Each register holds a value and its largest term.
    """
    function = response.function
    arguments = (response.start, response.p)
    work = [(0.0, 0.0)] * function.sz_w()
    terms = np.zeros(function.nnz_out(0))
    for k in range(function.n_instructions()):
        code = function.instruction_id(k)
        sources = function.instruction_input(k)
        places = function.instruction_output(k)
        if code == ca.OP_OUTPUT:
            terms[places[1]] = work[sources[0]][1]
        elif code in (ca.OP_CONST, ca.OP_INPUT):
            value = function.instruction_constant(k) if code == ca.OP_CONST else arguments[sources[0]][sources[1]]
            work[places[0]] = float(value), abs(float(value))
        else:
            work[places[0]] = _propagate(code, *(work[i] for i in sources))
    return ca.DM(function.sparsity_out(0), finite(terms)).full().ravel()


def _propagate(code: int, *operands: tuple[float, float]) -> tuple[float, float]:
    """The value and the largest term of one operation's result, from the same pair for each operand.

    A sum has the larger term of its operands. Any other operation multiplies the term by its derivative.
    """
    a, term_a = operands[0]
    b, term_b = operands[-1]
    if code in (ca.OP_ADD, ca.OP_SUB):
        return (a + b if code == ca.OP_ADD else a - b), max(term_a, term_b)
    if code == ca.OP_MUL:
        return a * b, max(term_a * abs(b), term_b * abs(a))
    if code == ca.OP_DIV and b:
        return a / b, term_a / abs(b)
    near = ca.DM([a, a + 1e-6 * term_a])
    value, moved = (ca.DM.unary(code, near) if len(operands) == 1 else ca.DM.binary(code, near, ca.DM(b))).nonzeros()
    return value, max(abs(value), 1e6 * abs(moved - value))
