"""Interpolation in tables of one and two dimensions, written in operations that every solver and integrator supports.

`interp` and `interp2d` are piecewise cubic Hermite interpolation, and `linear` stands in for ``np.interp``. For a
symbolic argument, comparisons with the knots select the coefficients of one interval, so only one polynomial is
evaluated and differentiated. The second half of the module chooses the slopes at the knots, so that the cubics are
monotone wherever the table is.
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
    """Interpolate smoothly in a table, without overshoot: SciPy's monotone cubic, PCHIP.

    Beyond the table the curve goes on with its slope at the end, which turns into the mean slope of the last interval.

    Parameters
    ----------
    x : float, array or model variable
        Where to evaluate the curve.
    xp : sequence of float
        At least two increasing knots.
    fp : sequence of float
        The value at each knot.

    Returns
    -------
    float, array or expression
        The value of the curve, in the shape of ``x``.

    Raises
    ------
    InputError
        If the table is not finite numbers of matching lengths, or ``xp`` does not increase.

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
    """Interpolate smoothly in a table of two dimensions. The surface is monotone in each direction where the table is.

    Beyond the table it goes on as `interp` does.

    Parameters
    ----------
    x, y : float, array or model variable
        Where to evaluate the surface.
    xp, yp : sequence of float
        At least two increasing knots for each direction.
    table : array
        ``table[i][j]`` is the value at (xp[i], yp[j]).

    Returns
    -------
    float, array or expression
        The value of the surface, in the broadcast shape of ``x`` and ``y``.

    Raises
    ------
    InputError
        If the table is not finite numbers of the right shape, or the knots do not increase.

    Examples
    --------
    >>> round(cosim.math.interp2d(0.5, 0.5, [0, 1], [0, 1], [[0, 2], [4, 6]]), 6)
    3.0
    """
    xp = _axis("xp", xp)
    yp = _axis("yp", yp)
    table = _numbers("table", table)
    if table.shape != (len(xp), len(yp)):
        raise InputError(
            f"The table needs a row for each of xp and a column for each of yp, which is the shape "
            f"{(len(xp), len(yp))}, but has the shape {table.shape}."
        )
    along_x, along_y, mixed = surface_slopes(xp, yp, table)
    values = np.hstack((table, along_y))
    slopes = np.hstack((along_x, mixed))

    def surface(x: Any, y: Any) -> Any:
        # Interpolating in x gives the values and the slopes in y at each knot of yp. Those are interpolated in y.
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
            start, value, slope = _interval_row(x, xp, np.column_stack((xp[:-1], fp[:-1], slopes)))
            inside = value + slope * (x - start)
        else:
            # A convex table is the maximum of its lines, and a concave one their minimum. In that form, a tariff in a
            # cost can be replaced by a slack variable.
            pieces = (fp[i] + slopes[i] * (x - xp[i]) for i in np.flatnonzero(np.append(1.0, bends)))
            inside = reduce(ca.fmax if bends.sum() > 0 else ca.fmin, pieces)
        # Beyond the table, these two terms cancel the line and leave the constant.
        below = only_if(x < xp[0], left - fp[0] - slopes[0] * (x - xp[0]))
        return inside + below + only_if(x > xp[-1], right - fp[-1] - slopes[-1] * (x - xp[-1]))

    return elementwise(lambda x: lines(ca.SX(x)))(x)


def _apply(function: Callable[..., Any], *points: Any) -> Any:
    """Apply a function of scalars to each entry of the ``points``, which are broadcast against each other."""
    try:
        np.broadcast_shapes(*(np.shape(point if is_traced(point) else np.array(point, float)) for point in points))
    except (TypeError, ValueError) as error:
        raise InputError(f"A table is looked up at numbers or variables, or at arrays that match: {error}") from None
    points = tuple(np.asarray(p) if hasattr(p, "__array__") and np.ndim(p) else p for p in points)
    with np.errstate(invalid="ignore"):
        return elementwise(function, len(points))(*points)


def _hermite(x: Any, knots: Array, values: Array, slopes: Array) -> Array:
    """Evaluate cubic Hermite splines at the scalar x, one for each column of ``values`` and ``slopes``.

    Those have a row for each knot. All arguments but the knots may be symbolic.
    """
    widths = np.diff(knots)[:, None]
    start, per_width = _interval_row(x, knots, np.hstack((knots[:-1, None], 1 / widths)))
    # t runs from 0 to 1 within the interval. `below` and `above` are its excess beyond the ends of the table.
    t = (x - start) * per_width
    if isinstance(x, ca.SX):
        below = only_if(x < knots[0], t)
        above = only_if(x > knots[-1], t - 1)
        atan = ca.atan
    else:
        below = t * (x < knots[0])
        above = (t - 1) * (x > knots[-1])
        atan = np.arctan
    t = t - below - above
    # The slope at an end may be zero, and a solver could not find its way back along a flat extrapolation. With the
    # arctangent, the slope turns smoothly into the mean slope of the outermost interval.
    first = atan(below)
    last = atan(above)
    weights = (t**2 * (3 - 2 * t) + (below - first) + (above - last), t * (1 - t) ** 2 + first, t**2 * (t - 1) + last)
    parts = (values[:-1], values[1:] - values[:-1], widths * slopes[:-1], widths * slopes[1:])
    columns = zip(*(_interval_row(x, knots, part) for part in parts))
    results = [value + sum(weight * term for weight, term in zip(weights, terms)) for value, *terms in columns]
    return np.fromiter(results, object if isinstance(results[0], ca.SX) else float)


def _interval_row(x: Any, knots: Array, rows: Array) -> list[Any]:
    """The row of ``rows`` for the interval that contains x, or for the nearest interval if x is outside the knots."""
    if not isinstance(x, ca.SX):
        return rows[np.searchsorted(knots[1:-1], x, side="right")].tolist()
    passed = [x >= knot for knot in knots[1:-1].tolist()]
    ahead = [step - 1 for step in passed]
    picked = []
    for entries in rows.T:
        # The entry is a sum of one step for each knot that x has passed, which keeps bounds from interval arithmetic
        # tight. The sum starts from the entry of least magnitude, so that entry loses no digits.
        least = 0 if rows.dtype == object else int(np.abs(entries).argmin())
        steps = column((entries[1:] - entries[:-1]).tolist())
        taken = column(ahead[:least] + passed[least:])
        picked.append(ca.SX(entries[least]) + ca.dot(taken, steps))
    return picked


def _numbers(name: str, given: Any) -> Array:
    """Check that a part of a table is constant and finite."""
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
    """Check the knots of one direction."""
    knots = _numbers(name, given)
    if knots.ndim != 1 or len(knots) < 2:
        raise InputError(f"In a table, {name} must be a list of at least 2 numbers, but has the shape {knots.shape}.")
    wrong = np.flatnonzero(np.diff(knots) <= 0)
    if wrong.size:
        before, after = knots[wrong[0] : wrong[0] + 2]
        raise InputError(f"In a table, {name} must increase, but {after:g} follows {before:g}. Sort the table by it.")
    return knots


def _curve(xp: Any, fp: Any) -> tuple[Array, Array]:
    """Check the knots and the values of a table of one dimension."""
    xp = _axis("xp", xp)
    fp = _numbers("fp", fp)
    if fp.shape != xp.shape:
        raise InputError(f"In a table, fp needs a value for each of the {len(xp)} in xp, but has the shape {fp.shape}.")
    return xp, fp


# A cubic has four Bézier control points. It is increasing if, in each of these pairs, the first is at most the second.
# Its end slopes are then between zero and three times its mean slope (Fritsch and Carlson's condition).
_MONOTONE_PAIRS = ((0, 1), (0, 2), (1, 3), (2, 3))


def curve_slopes(knots: Array, values: Array) -> Array:
    """PCHIP's slope at each knot, along the first axis of ``values``.

    Inside, it is a weighted harmonic mean of the two neighbouring intervals' mean slopes, or zero if their signs
    differ. At each end it is a three-point formula, limited so that the cubic stays monotone.
    """
    h = np.diff(knots).reshape(-1, *[1] * (values.ndim - 1))
    mean = np.diff(values, axis=0) / h
    if len(h) == 1:
        return np.concatenate((mean, mean))
    before = 2 * h[1:] + h[:-1]
    after = h[1:] + 2 * h[:-1]
    with np.errstate(all="ignore"):
        inner = (before + after) / (before / mean[:-1] + after / mean[1:])
    ends = []
    for end, near in ((0, 1), (-1, -2)):
        slope = mean[end] + h[end] * (mean[end] - mean[near]) / (h[end] + h[near])
        ends.append([np.clip(slope, np.minimum(3 * mean[end], 0), np.maximum(3 * mean[end], 0))])
    return np.concatenate((ends[0], np.where(np.sign(mean[:-1]) * np.sign(mean[1:]) > 0, inner, 0.0), ends[1]))


def surface_slopes(xp: Array, yp: Array, table: Array) -> Array:
    """The derivatives in x, those in y, and the mixed ones at each knot, with the shape (3, len(xp), len(yp)).

    They start as PCHIP's. If the surface is then not monotone where the table is, a linear program changes them as
    little as possible.
    """
    # Bytes can be the key of a cache, and arrays cannot.
    return _surface_slopes(xp.tobytes(), yp.tobytes(), table.tobytes())


@lru_cache(maxsize=32)
def _surface_slopes(*buffers: bytes) -> Array:
    xp, yp, table = (np.frombuffer(buffer) for buffer in buffers)
    table = table.reshape(len(xp), len(yp))
    along_x = curve_slopes(xp, table)
    along_y = curve_slopes(yp, table.T).T
    slopes = np.array([along_x, along_y, (curve_slopes(xp, along_y) + curve_slopes(yp, along_x.T).T) / 2])
    x0, x1 = _bezier(xp)
    y0, y1 = _bezier(yp)
    size = np.ptp(table) or 1.0
    # This matrix maps the table, followed by the three kinds of derivative, to the surface's Bézier control points.
    net = sparse.hstack([sparse.kron(a, b) for a, b in ((x0, y0), (x1, y0), (x0, y1), (x1, y1))], format="csr")
    places = np.arange(net.shape[0]).reshape(x0.shape[0], y0.shape[0])
    low, high = np.hstack((_monotonicity_pairs(table, places), _monotonicity_pairs(table.T, places.T)))
    # The surface is monotone if none of these differences of control points is positive.
    rows = net[low] - net[high]
    excess = rows @ np.append(table - table.min(), slopes) / size
    if excess.max() <= 1e-13:
        return slopes
    # Each change is measured by how far it moves the Bézier points.
    reach = abs(net[:, table.size :]).max(axis=0).toarray().ravel()
    change = _least_change(rows[:, table.size :] @ sparse.diags(1 / reach), -excess)
    return slopes + (size * change / reach).reshape(slopes.shape)


def _bezier(knots: Array) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
    """The two matrices whose products with a spline's values and slopes add up to its Bézier control points."""
    points = np.arange(3 * len(knots) - 2)
    nearest = (points + 1) // 3
    distance = (points - 3 * nearest) * np.append(np.diff(knots), 0.0)[points // 3] / 3
    values, slopes = (sparse.csr_matrix((entries, (points, nearest))) for entries in (np.ones(len(points)), distance))
    return values, slopes


def _monotonicity_pairs(table: Array, places: Array) -> Array:
    """Two rows of indices of control points. The surface is monotone in x if none in the first exceeds its partner.

    ``places`` has the index of each point of the control net. Within a cell, the surface is a blend of four cubics in
    x. The two on its edges follow the table's direction there. The two inner ones must rise if the table rises at both
    edges, and likewise fall.
    """
    line = np.arange(places.shape[1])
    rises = np.diff(table, axis=0)
    pairs = []
    for sign in (1, -1):
        cell, j = np.nonzero((sign * rises[:, line // 3] >= 0) & (sign * rises[:, (line + 2) // 3] >= 0))
        for pair in _MONOTONE_PAIRS:
            pairs.append([places[3 * cell + k, j] for k in (pair if sign > 0 else reversed(pair))])
    return np.hstack(pairs)


def _least_change(rows: sparse.csr_matrix, limits: Array) -> Array:
    """The change of least one-norm with rows @ change ≤ limits. One exists, since zero slopes are monotone."""
    with stopped():
        from scipy.optimize import linprog

    count = rows.shape[1]
    options = {"primal_feasibility_tolerance": 1e-10}
    best = linprog(np.ones(2 * count), sparse.hstack((rows, -rows)), limits, options=options)
    if not best.success:
        raise NumericalError(f"No monotone surface through the table was found: {best.message}")
    return best.x[:count] - best.x[count:]
