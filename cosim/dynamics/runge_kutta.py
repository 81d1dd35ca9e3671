"""The explicit Runge–Kutta method of Dormand and Prince of order 8 (DOP853), compiled, with step-size control.

For a small model it is much faster than a call of SUNDIALS. It suits only equations that are smooth and not stiff, so
it watches for both and gives up if it meets a kink, a discontinuity or stiffness. The caller then takes another method.

The module has the Butcher tableau, then `ExplicitRungeKutta`, which prepares a model's equations, and then the kernels.
The tableau is that of Hairer, Nørsett and Wanner, as in `scipy.integrate.DOP853`.
"""

from __future__ import annotations

import math

import casadi as ca
import numpy as np

from ..base.arrays import Array, column, compile_dense
from ..base.jit import helper_kernel, kernel, warm_up
from ..base.program import Program, evaluate, result_count
from ..modeling.equations import Equations
from ..modeling.tracing.graph import JUMPS, nodes
from .evaluation import DIVERGED

# fmt: off
_ROWS: list[list[float]] = [
    [],
    [0.05260015195876773],
    [0.0197250569845379, 0.0591751709536137],
    [0.02958758547680685, 0.0, 0.08876275643042054],
    [0.2413651341592667, 0.0, -0.8845494793282861, 0.924834003261792],
    [0.037037037037037035, 0.0, 0.0, 0.17082860872947386, 0.12546768756682242],
    [0.037109375, 0.0, 0.0, 0.17025221101954405, 0.06021653898045596, -0.017578125],
    [0.03709200011850479, 0.0, 0.0, 0.17038392571223998, 0.10726203044637328, -0.015319437748624402,
     0.008273789163814023],
    [0.6241109587160757, 0.0, 0.0, -3.3608926294469414, -0.868219346841726, 27.59209969944671, 20.154067550477894,
     -43.48988418106996],
    [0.47766253643826434, 0.0, 0.0, -2.4881146199716677, -0.590290826836843, 21.230051448181193, 15.279233632882423,
     -33.28821096898486, -0.020331201708508627],
    [-0.9371424300859873, 0.0, 0.0, 5.186372428844064, 1.0914373489967295, -8.149787010746927, -18.52006565999696,
     22.739487099350505, 2.4936055526796523, -3.0467644718982196],
    [2.273310147516538, 0.0, 0.0, -10.53449546673725, -2.0008720582248625, -17.9589318631188, 27.94888452941996,
     -2.8589982771350235, -8.87285693353063, 12.360567175794303, 0.6433927460157636],
    [0.054293734116568765, 0.0, 0.0, 0.0, 0.0, 4.450312892752409, 1.8915178993145003, -5.801203960010585,
     0.3111643669578199, -0.1521609496625161, 0.20136540080403034, 0.04471061572777259],
]
# The times of the stages, as fractions of a step.
NODES = np.array(
    [0.0, 0.05260015195876773, 0.0789002279381516, 0.1183503419072274, 0.2816496580927726, 0.3333333333333333, 0.25,
     0.3076923076923077, 0.6512820512820513, 0.6, 0.8571428571428571, 1.0, 1.0]
)
# The weights of the error estimates of fifth and of third order.
ERRORS = np.array([
    [0.01312004499419488, 0.0, 0.0, 0.0, 0.0, -1.2251564463762044, -0.4957589496572502, 1.6643771824549864,
     -0.35032884874997366, 0.3341791187130175, 0.08192320648511571, -0.022355307863886294],
    [-0.18980075407240762, 0.0, 0.0, 0.0, 0.0, 4.450312892752409, 1.8915178993145003, -5.801203960010585,
     -0.4226823213237919, -0.1521609496625161, 0.20136540080403034, 0.02265179219836082],
])
# fmt: on
# Row i weights the slopes that lead to stage i. The last row gives the end of the step.
WEIGHTS = np.array([row + [0.0] * (12 - len(row)) for row in _ROWS])


_KINKS = frozenset({ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX, ca.OP_COPYSIGN, ca.OP_FMOD, ca.OP_REMAINDER, ca.OP_ATAN2})
# A model that was stiff is tried again on every this many intervals, since its stiffness may have passed.
_RETRY_EVERY = 200
# Subexpressions with fewer operations than this in all are cheaper to repeat than to put in a program of their own.
_WORTH_EXTRACTING = 30


class ExplicitRungeKutta:
    """Integrates an ODE model and its cost rates with the kernel `integrate`. The arguments are as for `Integrator`.

    Time is scaled to run from 0 to 1. The kernel's ``point`` is (t, x, costs, given, derived). The given part is
    constant over an interval: u, p at the start, the change of p, the drift and the duration.
    """

    def __init__(self, model: Equations, cost: ca.Function | None) -> None:
        x, z, u, own = model.arguments
        size = own.numel() if cost is None else cost.numel_in(3)
        time = ca.SX.sym("t")
        duration = ca.SX.sym("duration")
        start = ca.SX.sym("p", size)
        change = ca.SX.sym("change", size)
        drift = ca.SX.sym("drift", x.numel())
        p = start + time * change
        cost_rates = column([]) if cost is None else cost(x, z, u, p)
        costs = ca.SX.sym("cost", cost_rates.numel())
        rates = duration * ca.vertcat(model.rhs(x, z, u, p[: own.numel(), 0]) + drift, cost_rates)
        indicators = _branch_indicators(rates)
        given = ca.vertcat(u, start, change, drift, duration)
        # Subexpressions that depend only on the given part, such as a rate constant at a given temperature, are the
        # derived part. They are computed once per interval.
        whole = ca.densify(ca.vertcat(rates, indicators))
        results, names, constants = ca.extract_parametric(whole, given)
        if ca.n_nodes(column(constants)) < _WORTH_EXTRACTING:
            results = whole
            names = constants = []
        self._constants = Program(compile_dense("constants", [given], [column(constants)]))
        self._program = Program(compile_dense("rates", [time, x, costs, given, column(names)], [results]))
        self._point = np.zeros(self._program.n_arguments)
        self._indicator_count = indicators.numel()
        self._duration_index = x.numel() + costs.numel() + given.numel()
        self._given = self._point[1 : self._duration_index]
        self._no_change = np.zeros(size)
        self._initial_costs = np.zeros(costs.numel())
        self._cost_scale = np.ones(costs.numel())
        self._scale = np.append(model.states.scale, self._cost_scale)
        # Intervals at least this long have proved stiff, and are declined without trying.
        self._stiff_from = np.inf
        self._declined = 0

    def advance(
        self,
        x: Array,
        u: Array,
        p: Array,
        change: Array | None,
        drift: Array,
        duration: float,
        points: int,
        sizes: Array | None = None,
    ) -> tuple[Array, Array, Array] | None:
        """As `Integrator.advance`, or None if the method does not suit. ``sizes`` replace the scales of the states."""
        if duration >= self._stiff_from:
            self._declined += 1
            if self._declined % _RETRY_EVERY:
                return None
            self._stiff_from = np.inf
        point = self._point
        rows = np.empty((points, len(self._scale)))
        change = self._no_change if change is None else change
        np.concatenate((x, self._initial_costs, u, p, change, drift), out=self._given)
        point[0] = 0.0
        point[self._duration_index] = duration
        scale = self._scale if sizes is None else np.append(sizes, self._cost_scale)
        nx = len(x)
        outcome = integrate(self._constants.handle, self._program.handle, point, nx, self._indicator_count, scale, rows)
        if outcome == DONE:
            return rows[:, :nx], rows[:, :0], rows[:, nx:]
        if outcome == STIFF and sizes is None:
            # The margin covers later intervals of nearly the same length.
            self._stiff_from = 0.9 * duration
        return None


def _branch_indicators(rates: ca.SX) -> ca.SX:
    """Expressions that are constant while the rates are smooth, and change at each of their kinks and jumps.

    A method of high order underestimates its error on a step across such a point.
    """
    graph, _ = nodes(rates, JUMPS | _KINKS)
    found = []
    for op, inputs, result in graph:
        if op in JUMPS:
            found.append(result)
        elif op in _KINKS:
            a = graph[inputs[0]].sx
            b = graph[inputs[-1]].sx
            if op in (ca.OP_FMIN, ca.OP_FMAX):
                found.append(a < b)
            elif op in (ca.OP_FMOD, ca.OP_REMAINDER):
                found.append(ca.floor((a - result) / b + 0.5))
            else:
                found += [a < 0, b < 0]
    return column(found)


# The relative tolerance of every integrator. The absolute one is a hundredth of it, times the variable's scale.
TOLERANCE = 1e-10
# The outcomes of `integrate`. ROUGH stands for a kink, a jump, a singularity or a NaN.
DONE, STIFF, ROUGH = range(3)

_STAGES = 12
_MAX_STEPS = 20_000
# The step-size controller's safety factor, and its limits on the ratio of one step to the last.
_SAFETY = 0.9
_MIN_FACTOR = 0.1
_MAX_FACTOR = 6.0
_MIN_STEP = 1e-12
# A model counts as stiff once stability, and not accuracy, has limited this many steps.
_STIFF_EVIDENCE = 8
# With more steps than this still to go, an implicit method is faster on a stiff model.
_STIFF_STEPS = 100


@kernel
def integrate(
    constants: Array, handle: Array, point: Array, nx: int, indicators: int, scale: Array, rows: Array
) -> int:
    """Integrate dy/dt = f(t, y) from t = 0 to 1, and fill ``rows`` with y at equal steps. Returns one of the outcomes.

    y holds the ``nx`` states and then the costs, and ``scale`` has their scales. ``point`` is (t, y, given, derived).
    The program ``constants`` maps the given part to the derived one. The program ``handle`` maps the whole point to f,
    followed by a number of ``indicators`` that stay constant while f is smooth.

    No step size is kept from one call to the next, so equal calls give equal results.
    """
    points, n = rows.shape
    slopes = np.empty((_STAGES + 1, n + indicators))
    y = np.empty(n)
    for i in range(n):
        y[i] = point[1 + i]
    derived = len(point) - result_count(constants)
    if derived < len(point):
        evaluate(constants, point[1 + n : derived], point[derived:])
    evaluate(handle, point, slopes[0])
    t = 0.0
    h = 1.0 / points
    row = 0
    stiff_steps = 0
    growth = _MAX_FACTOR
    for _ in range(_MAX_STEPS + points):
        # The step is adjusted so that equal steps reach the next output time, without a tiny last one.
        end = (row + 1) / points
        steps = np.ceil((end - t) / h - 0.01)
        h = (end - t) / max(steps, 1.0)
        _step(handle, point, y, slopes, t, h)
        error = _error(point, y, slopes, scale, h)
        # The error is proportional to the eighth power of the step.
        factor = _SAFETY / math.sqrt(math.sqrt(math.sqrt(error)))
        if not error <= 1.0:
            # The step is rejected, and the one after its retry may not grow.
            h *= factor if factor > _MIN_FACTOR else _MIN_FACTOR
            growth = 1.0
            if h < _MIN_STEP:
                return ROUGH
            continue
        if _switched(slopes, n):
            return ROUGH
        # Accuracy alone would keep h|λ| well below 1, so a larger value shows that stability limits the step.
        stiff_steps = stiff_steps + 1 if _stiffness(slopes, scale, nx) > 1.0 else max(stiff_steps - 1, 0)
        # If the output times themselves force such short steps, an implicit method would gain nothing.
        if stiff_steps >= _STIFF_EVIDENCE and 1.0 - t > _STIFF_STEPS * h and points * h < 0.5:
            return STIFF
        for i in range(n):
            y[i] = rows[row, i] = point[1 + i]
            slopes[0, i] = slopes[_STAGES, i]
        if steps <= 1.0:
            t = end
            row += 1
        else:
            t += h
        if row == points:
            return DONE
        h = h * min(factor, growth)
        growth = _MAX_FACTOR
    return STIFF


@helper_kernel()
def _step(handle: Array, point: Array, y: Array, slopes: Array, t: float, h: float) -> None:
    """One step: k_s = f(t + c_s h, y + h Σ_j a_sj k_j) for each stage s, stored as the rows of ``slopes``.

    The last stage is the end of the step, so ``point`` is left with the new y.
    """
    for stage in range(1, _STAGES + 1):
        point[0] = t + NODES[stage] * h
        for i in range(len(y)):
            total = 0.0
            for j in range(stage):
                total += WEIGHTS[stage, j] * slopes[j, i]
            point[1 + i] = y[i] + h * total
        evaluate(handle, point, slopes[stage])


@helper_kernel()
def _error(point: Array, y: Array, slopes: Array, scale: Array, h: float) -> float:
    """The step's error estimate divided by the tolerance, for the worst component. Infinite if the step is not finite.

    DOP853 combines its estimates of fifth and third order as e₅² / √(e₅² + e₃²/100).
    """
    worst = 0.0
    for i in range(len(y)):
        fifth = third = 0.0
        for j in range(_STAGES):
            fifth += ERRORS[0, j] * slopes[j, i]
            third += ERRORS[1, j] * slopes[j, i]
        weight = h / (TOLERANCE * (max(abs(y[i]), abs(point[1 + i])) + scale[i] / 100))
        fifth = (fifth * weight) ** 2
        third = (third * weight) ** 2
        if not (abs(point[1 + i]) <= DIVERGED and math.isfinite(fifth + third + slopes[_STAGES, i])):
            return np.inf
        if fifth > 0.0:
            worst = max(worst, fifth / math.sqrt(fifth + third / 100))
    return worst


@helper_kernel()
def _switched(slopes: Array, n: int) -> bool:
    """Whether an indicator changed during the step. They are the columns of ``slopes`` from ``n`` on."""
    for i in range(n, slopes.shape[1]):
        for stage in range(1, _STAGES + 1):
            if slopes[stage, i] != slopes[0, i]:
                return True
    return False


@helper_kernel()
def _stiffness(slopes: Array, scale: Array, nx: int) -> float:
    """An estimate of h|λ| for the fastest mode of the first ``nx`` components, which are the states.

    The last two stages are at the same time and differ only in y, so |λ| ≈ ‖Δf‖ / ‖Δy‖ between them.
    """
    slope_difference = state_difference = 0.0
    for i in range(nx):
        apart = 0.0
        for j in range(_STAGES):
            apart += (WEIGHTS[_STAGES, j] - WEIGHTS[_STAGES - 1, j]) * slopes[j, i]
        slope_difference += ((slopes[_STAGES, i] - slopes[_STAGES - 1, i]) / scale[i]) ** 2
        state_difference += (apart / scale[i]) ** 2
    return math.sqrt(slope_difference / state_difference)


@warm_up
def _warm_up() -> None:
    point = ca.SX.sym("point", 2)
    constants = Program(compile_dense("constants", [], []))
    rates = Program(compile_dense("rates", [point], [point[0]]))
    integrate(constants.handle, rates.handle, np.zeros(2), 1, 0, np.ones(1), np.empty((1, 1)))
