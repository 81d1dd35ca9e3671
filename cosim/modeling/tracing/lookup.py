"""Tables in one and two dimensions, as ordinary operations that every solver and the integrator can take.

Comparisons pick the numbers of one interval, and only that interval's polynomial is evaluated and differentiated.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, reduce
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from ...base.arrays import Array, column
from ...base.errors import InputError, NumericalError
from ...base.stopwatch import stopped
from .graph import only_if
from .symbols import elementwise, is_traced


def interp(x: Any, xp: Any, fp: Any) -> Any:
    """A smooth curve through the points (xp, fp), monotone where they are: SciPy's PCHIP.

    Beyond the table it goes on with its slope at the end, which turns into the mean slope of the last interval.

    Examples
    --------
    Where the table is flat, the curve does not overshoot.

    >>> cosim.math.interp([1.0, 2.5], [0, 1, 2, 3], [0, 4, 5, 5]).tolist()
    [4.0, 5.0]
    """
    xp, fp = _curve(xp, fp)
    slopes = curve_slopes(xp, fp)
    return _apply(lambda x: _hermite(x, xp, fp[:, None], slopes[:, None])[0], x)


def interp2d(x: Any, y: Any, xp: Any, yp: Any, table: Any) -> Any:
    """A smooth surface through ``table[i][j]`` at (xp[i], yp[j]), monotone in each direction where the table is.

    Beyond the table it goes on as `interp` does.
    """
    xp, yp, table = _axis("xp", xp), _axis("yp", yp), _numbers("table", table)
    if table.shape != (len(xp), len(yp)):
        raise InputError(
            f"The table needs a row for each of xp and a column for each of yp, which is the shape "
            f"{(len(xp), len(yp))}, but has the shape {table.shape}."
        )
    along_x, along_y, twist = surface_slopes(xp, yp, table)
    values, slopes = np.hstack((table, along_y)), np.hstack((along_x, twist))

    def surface(x: Any, y: Any) -> Any:
        line = _hermite(x, xp, values, slopes)[:, None]
        return _hermite(y, yp, line[: len(yp)], line[len(yp) :])[0]

    return _apply(surface, x, y)


def linear(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None) -> Any:
    """``np.interp``: straight lines between the points, and constant beyond them."""
    if period is not None:
        raise InputError("np.interp cannot take period= with a model variable. Look up x % period instead.")
    xp, fp = _curve(xp, fp)
    left, right = _numbers("left and right", [fp[0] if left is None else left, fp[-1] if right is None else right])
    slopes = np.diff(fp) / np.diff(xp)
    bends = np.diff(slopes)
    bends[np.abs(bends) < 1e-12 * np.abs(slopes).max()] = 0.0

    def lines(x: ca.SX) -> ca.SX:
        if bends.min(initial=0.0) < 0 < bends.max(initial=0.0):
            start, value, slope = _pick(x, xp, np.column_stack((xp[:-1], fp[:-1], slopes)))
            inside = value + slope * (x - start)
        else:
            # As the largest or least of its lines, a tariff in a cost gets a slack variable.
            pieces = (fp[i] + slopes[i] * (x - xp[i]) for i in np.flatnonzero(np.append(1.0, bends)))
            inside = reduce(ca.fmax if bends.sum() > 0 else ca.fmin, pieces)
        below = only_if(x < xp[0], left - fp[0] - slopes[0] * (x - xp[0]))
        return inside + below + only_if(x > xp[-1], right - fp[-1] - slopes[-1] * (x - xp[-1]))

    return elementwise(lambda x: lines(ca.SX(x)))(x)


def _apply(function: Callable[..., Any], *points: Any) -> Any:
    try:
        np.broadcast_shapes(*(np.shape(point if is_traced(point) else np.array(point, float)) for point in points))
    except (TypeError, ValueError) as error:
        raise InputError(f"A table is looked up at numbers or variables, or at arrays that match: {error}") from None
    points = tuple(np.asarray(p) if hasattr(p, "__array__") and np.ndim(p) else p for p in points)
    with np.errstate(invalid="ignore"):
        return elementwise(function, len(points))(*points)


def _hermite(x: Any, knots: Array, values: Array, slopes: Array) -> Array:
    """Each column's cubic through its values and slopes. Any of them but the knots may be symbolic."""
    widths = np.diff(knots)[:, None]
    start, per_width = _pick(x, knots, np.hstack((knots[:-1, None], 1 / widths)))
    t = (x - start) * per_width
    if isinstance(x, ca.SX):
        below, above, atan = only_if(x < knots[0], t), only_if(x > knots[-1], t - 1), ca.atan
    else:
        below, above, atan = t * (x < knots[0]), (t - 1) * (x > knots[-1]), np.arctan
    t = t - below - above
    # The slope at an end may be zero, and a solver would not find its way back along a level line.
    first, last = atan(below), atan(above)
    weights = (t**2 * (3 - 2 * t) + (below - first) + (above - last), t * (1 - t) ** 2 + first, t**2 * (t - 1) + last)
    parts = (values[:-1], values[1:] - values[:-1], widths * slopes[:-1], widths * slopes[1:])
    columns = zip(*(_pick(x, knots, part) for part in parts))
    results = [value + sum(weight * term for weight, term in zip(weights, terms)) for value, *terms in columns]
    return np.fromiter(results, object if isinstance(results[0], ca.SX) else float)


def _pick(x: Any, knots: Array, rows: Array) -> list[Any]:
    """The row of the interval that holds x, or of the nearest one."""
    if not isinstance(x, ca.SX):
        return rows[np.searchsorted(knots[1:-1], x, side="right")].tolist()
    passed = [x >= knot for knot in knots[1:-1].tolist()]
    ahead, picked = [step - 1 for step in passed], []
    for entries in rows.T:
        # Steps keep interval bounds tight. Counted from the smallest entry, they lose none of its digits.
        least = 0 if rows.dtype == object else int(np.abs(entries).argmin())
        steps = column((entries[1:] - entries[:-1]).tolist())
        taken = column(ahead[:least] + passed[least:])
        picked.append(ca.SX(entries[least]) + ca.dot(taken, steps))
    return picked


def _numbers(name: str, given: Any) -> Array:
    if is_traced(given):
        raise InputError(f"In a table, {name} must be numbers or constant parameters, not variables or signals.")
    try:
        values = np.array(given, float)
    except (TypeError, ValueError):
        raise InputError(f"In a table, {name} must be numbers, in rows of equal length.") from None
    if not np.isfinite(values).all():
        raise InputError(f"In a table, {name} must be finite, but holds {values[~np.isfinite(values)][0]}.")
    return values


def _axis(name: str, given: Any) -> Array:
    knots = _numbers(name, given)
    if knots.ndim != 1 or len(knots) < 2:
        raise InputError(f"In a table, {name} must be a list of at least 2 numbers, but has the shape {knots.shape}.")
    if (wrong := np.flatnonzero(np.diff(knots) <= 0)).size:
        before, after = knots[wrong[0] : wrong[0] + 2]
        raise InputError(f"In a table, {name} must increase, but {after:g} follows {before:g}. Sort the table by it.")
    return knots


def _curve(xp: Any, fp: Any) -> tuple[Array, Array]:
    xp, fp = _axis("xp", xp), _numbers("fp", fp)
    if fp.shape != xp.shape:
        raise InputError(f"In a table, fp needs a value for each of the {len(xp)} in xp, but has the shape {fp.shape}.")
    return xp, fp


# A cubic rises if each of these of its Bézier points is at most the other: its end slopes are then between zero and
# three times its mean slope.
_ORDERED = ((0, 1), (0, 2), (1, 3), (2, 3))


def curve_slopes(knots: Array, values: Array) -> Array:
    """The slopes of PCHIP along the first axis: weighted harmonic means, and a limited three-point rule at the ends."""
    h = np.diff(knots).reshape(-1, *[1] * (values.ndim - 1))
    mean = np.diff(values, axis=0) / h
    if len(h) == 1:
        return np.concatenate((mean, mean))
    before, after = 2 * h[1:] + h[:-1], h[1:] + 2 * h[:-1]
    with np.errstate(all="ignore"):
        inner = (before + after) / (before / mean[:-1] + after / mean[1:])
    ends = []
    for end, near in ((0, 1), (-1, -2)):
        slope = mean[end] + h[end] * (mean[end] - mean[near]) / (h[end] + h[near])
        ends.append([np.clip(slope, np.minimum(3 * mean[end], 0), np.maximum(3 * mean[end], 0))])
    return np.concatenate((ends[0], np.where(np.sign(mean[:-1]) * np.sign(mean[1:]) > 0, inner, 0.0), ends[1]))


def surface_slopes(xp: Array, yp: Array, table: Array) -> Array:
    """The slopes in x, those in y and the mixed derivatives: PCHIP's, changed as little as monotonicity allows."""
    return _surface_slopes(xp.tobytes(), yp.tobytes(), table.tobytes())


@lru_cache(maxsize=32)
def _surface_slopes(*buffers: bytes) -> Array:
    xp, yp, table = (np.frombuffer(buffer) for buffer in buffers)
    table = table.reshape(len(xp), len(yp))
    along_x, along_y = curve_slopes(xp, table), curve_slopes(yp, table.T).T
    slopes = np.array([along_x, along_y, (curve_slopes(xp, along_y) + curve_slopes(yp, along_x.T).T) / 2])
    (x0, x1), (y0, y1), size = _bezier(xp), _bezier(yp), np.ptp(table) or 1.0
    net = sparse.hstack([sparse.kron(a, b) for a, b in ((x0, y0), (x1, y0), (x0, y1), (x1, y1))], format="csr")
    places = np.arange(net.shape[0]).reshape(x0.shape[0], y0.shape[0])
    low, high = np.hstack((_ordered(table, places), _ordered(table.T, places.T)))
    rows = net[low] - net[high]
    excess = rows @ np.append(table - table.min(), slopes) / size
    if excess.max() <= 1e-13:
        return slopes
    # Each change is measured by how far it moves the Bézier points.
    reach = abs(net[:, table.size :]).max(axis=0).toarray().ravel()
    change = _least_change(rows[:, table.size :] @ sparse.diags(1 / reach), -excess)
    return slopes + (size * change / reach).reshape(slopes.shape)


def _bezier(knots: Array) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
    """The matrices that turn the values, and the slopes, into Bézier points."""
    points = np.arange(3 * len(knots) - 2)
    nearest = (points + 1) // 3
    distance = (points - 3 * nearest) * np.append(np.diff(knots), 0.0)[points // 3] / 3
    values, slopes = (sparse.csr_matrix((entries, (points, nearest))) for entries in (np.ones(len(points)), distance))
    return values, slopes


def _ordered(table: Array, places: Array) -> Array:
    """A row of lower and a row of higher Bézier points, for a surface that is monotone along the first axis.

    A cell is a blend of four cubics. The two inner ones have to rise if the table does at both of its edges.
    """
    line, rises, pairs = np.arange(places.shape[1]), np.diff(table, axis=0), []
    for sign in (1, -1):
        cell, j = np.nonzero((sign * rises[:, line // 3] >= 0) & (sign * rises[:, (line + 2) // 3] >= 0))
        pairs += [[places[3 * cell + k, j] for k in pair[::sign]] for pair in _ORDERED]
    return np.hstack(pairs)


def _least_change(rows: sparse.csr_matrix, limits: Array) -> Array:
    """The least sum of magnitudes for which rows @ change ≤ limits. Slopes of zero always meet them."""
    with stopped():
        from scipy.optimize import linprog

    count = rows.shape[1]
    options = {"primal_feasibility_tolerance": 1e-10}
    best = linprog(np.ones(2 * count), sparse.hstack((rows, -rows)), limits, options=options)
    if not best.success:
        raise NumericalError(f"No monotone surface through the table was found: {best.message}")
    return best.x[:count] - best.x[count:]
