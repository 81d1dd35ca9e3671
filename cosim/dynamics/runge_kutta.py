"""Error-controlled steps of the Dormand–Prince method of order 8, for equations that are smooth and not stiff."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ..base.arrays import Array, column, compile_dense
from ..base.jit import kernel, warm_up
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
# A model that was stiff is tried again after this many pieces, since it may have been so in passing.
_RETRY = 200
_ZERO, _NONE = np.zeros(1), np.zeros(0)


class ExplicitRungeKutta:
    """Integrates what is smooth and not stiff, and declines the rest."""

    def __init__(self, model: Equations, cost: ca.Function | None) -> None:
        x, z, u, own = model.arguments
        size = own.numel() if cost is None else cost.numel_in(3)
        time, total, duration = ca.SX.sym("t"), ca.SX.sym("cost"), ca.SX.sym("duration")
        start, change, drift = ca.SX.sym("p", size), ca.SX.sym("change", size), ca.SX.sym("drift", x.numel())
        p = start + time * change
        rate = 0 if cost is None else cost(x, z, u, p)
        rates = duration * ca.vertcat(model.rhs(x, z, u, p[: own.numel(), 0]) + drift, rate)
        switches = _switches(rates)
        given = ca.vertcat(u, start, change, drift, duration)
        # What is constant over a piece, such as a rate constant at a given temperature, is computed once.
        results, names, constants = ca.extract_parametric(ca.densify(ca.vertcat(rates, switches)), given)
        self._constants = Program(compile_dense("constants", [given], [column(constants)]))
        self._program = Program(compile_dense("rates", [time, x, total, given, column(names)], [results]))
        self._point, self._switches = np.zeros(self._program.n_arguments), switches.numel()
        self._last = x.numel() + 1 + given.numel()
        self._given, self._still = self._point[1 : self._last], np.zeros(size)
        self._scale, self._has_cost = np.append(model.states.scale, 1.0), cost is not None
        self._stiff_from, self._declined = np.inf, 0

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
        """As `Integrator.advance`. ``sizes`` replace the scales of the states."""
        if duration >= self._stiff_from:
            self._declined += 1
            if self._declined % _RETRY:
                return None
            self._stiff_from = np.inf
        point, rows = self._point, np.empty((points, len(x) + 1))
        np.concatenate((x, _ZERO, u, p, self._still if change is None else change, drift), out=self._given)
        point[0], point[self._last] = 0.0, duration
        scale = self._scale if sizes is None else np.append(sizes, 1.0)
        outcome = integrate(self._constants.handle, self._program.handle, point, self._switches, scale, rows)
        if outcome == DONE:
            return rows[:, :-1], rows[:, :0], rows[:, -1] if self._has_cost else _NONE
        if outcome == STIFF and sizes is None:
            self._stiff_from = 0.9 * duration
        return None


def _switches(rates: ca.SX) -> ca.SX:
    """Values that change where the rates have a jump or a kink, at which a method of high order misjudges its error."""
    graph, _ = nodes(rates, JUMPS | _KINKS)
    found = []
    for op, inputs, result in graph:
        if op in JUMPS:
            found.append(result)
        elif op in _KINKS:
            a, b = graph[inputs[0]].sx, graph[inputs[-1]].sx
            if op in (ca.OP_FMIN, ca.OP_FMAX):
                found.append(a < b)
            elif op in (ca.OP_FMOD, ca.OP_REMAINDER):
                found.append(ca.floor((a - result) / b + 0.5))
            else:
                found += [a < 0, b < 0]
    return column(found)


TOLERANCE = 1e-10
# The outcomes of `integrate`. It leaves a switch, a singularity or a NaN to methods that are made for them.
DONE, STIFF, ROUGH = range(3)

_STAGES = 12
_MOST_STEPS = 20_000
# With more steps than this to go, an implicit method is the quicker on a stiff system.
_STIFF_STEPS = 100


@kernel
def integrate(constants: Array, handle: Array, point: Array, switches: int, scale: Array, rows: Array) -> int:
    """Fills ``rows`` with y, the states and then the cost, at even steps from t = 0 to 1.

    ``point`` is (t, y, given, derived). The program ``constants`` maps the given part to the derived one. That of
    ``handle`` maps the whole to dy/dt, and then to ``switches`` values that stay the same while the equations are
    smooth. No step size is remembered, so equal calls give equal results.
    """
    points, n = rows.shape
    slopes, y = np.empty((_STAGES + 1, n + switches)), np.empty(n)
    for i in range(n):
        y[i] = point[1 + i]
    derived = len(point) - result_count(constants)
    evaluate(constants, point[1 + n : derived], point[derived:])
    evaluate(handle, point, slopes[0])
    t, h, row, stiff_steps, growth = 0.0, 1.0 / points, 0, 0, 6.0
    for _ in range(_MOST_STEPS + points):
        # Equal steps up to the next output leave no sliver before it.
        end = (row + 1) / points
        steps = np.ceil((end - t) / h - 0.01)
        h = (end - t) / max(steps, 1.0)
        _step(handle, point, y, slopes, t, h)
        error = _error(point, y, slopes, scale, h)
        factor = 0.9 / np.sqrt(np.sqrt(np.sqrt(error)))
        if not error <= 1.0:
            h, growth = h * (factor if factor > 0.1 else 0.1), 1.0
            if h < 1e-12:
                return ROUGH
            continue
        if _switched(slopes, n):
            return ROUGH
        # Accuracy alone would keep h|λ| well below 1.
        stiff_steps = stiff_steps + 1 if _stiffness(slopes, scale) > 1.0 else max(stiff_steps - 1, 0)
        if stiff_steps >= 8 and 1.0 - t > _STIFF_STEPS * h and points * h < 0.5:
            return STIFF
        for i in range(n):
            y[i] = rows[row, i] = point[1 + i]
            slopes[0, i] = slopes[_STAGES, i]
        t, row = (end, row + 1) if steps <= 1.0 else (t + h, row)
        if row == points:
            return DONE
        h, growth = h * min(factor, growth), 6.0
    return STIFF


@kernel(_nrt=False)
def _step(handle: Array, point: Array, y: Array, slopes: Array, t: float, h: float) -> None:
    """k_s = f(t + c_s h, y + h Σ a_sj k_j). Leaves the end of the step in ``point``, and its slope in the last row."""
    for stage in range(1, _STAGES + 1):
        point[0] = t + NODES[stage] * h
        for i in range(len(y)):
            total = 0.0
            for j in range(stage):
                total += WEIGHTS[stage, j] * slopes[j, i]
            point[1 + i] = y[i] + h * total
        evaluate(handle, point, slopes[stage])


@kernel
def _error(point: Array, y: Array, slopes: Array, scale: Array, h: float) -> float:
    """The step's error as a share of the tolerance: e₅² / √(e₅² + e₃²/100), for the worst component."""
    worst = 0.0
    for i in range(len(y)):
        fifth = third = 0.0
        for j in range(_STAGES):
            fifth += ERRORS[0, j] * slopes[j, i]
            third += ERRORS[1, j] * slopes[j, i]
        weight = h / (TOLERANCE * (max(abs(y[i]), abs(point[1 + i])) + scale[i] / 100))
        fifth, third = (fifth * weight) ** 2, (third * weight) ** 2
        if not (abs(point[1 + i]) <= DIVERGED and np.isfinite(fifth + third + slopes[_STAGES, i])):
            return np.inf
        if fifth > 0.0:
            worst = max(worst, fifth / np.sqrt(fifth + third / 100))
    return worst


@kernel
def _switched(slopes: Array, n: int) -> bool:
    for i in range(n, slopes.shape[1]):
        for stage in range(1, _STAGES + 1):
            if slopes[stage, i] != slopes[0, i]:
                return True
    return False


@kernel
def _stiffness(slopes: Array, scale: Array) -> float:
    """h|λ| for the fastest mode, from the last two stages, which are at the same time and differ in y alone."""
    rise = run = 0.0
    for i in range(len(scale) - 1):
        apart = 0.0
        for j in range(_STAGES):
            apart += (WEIGHTS[_STAGES, j] - WEIGHTS[_STAGES - 1, j]) * slopes[j, i]
        rise += ((slopes[_STAGES, i] - slopes[_STAGES - 1, i]) / scale[i]) ** 2
        run += (apart / scale[i]) ** 2
    return np.sqrt(rise / run)


@warm_up
def _warm_up() -> None:
    point = ca.SX.sym("point", 2)
    constants, rates = Program(compile_dense("constants", [], [])), Program(compile_dense("rates", [point], [point[0]]))
    integrate(constants.handle, rates.handle, np.zeros(2), 0, np.ones(1), np.empty((1, 1)))
