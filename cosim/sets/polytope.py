"""Polytopes in the space of named variables, which describe zones and invariant sets.

A `Polytope` is an intersection of half-spaces. Whether it is empty, how far it extends and which facets are redundant
are all found by linear programs, which are scaled for the solver HiGHS. `polytope` also accepts a box given as a dict.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..base import errors
from ..base.arrays import Array, largest
from ..base.errors import InputError
from ..base.readable import Readable
from ..base.stopwatch import stopped

_TOLERANCE = 1e-9
# Scales stay between 2 to the power of minus and plus this, so that a product of two cannot overflow.
_MAX_EXPONENT = 500


class Polytope(Readable):
    """The set of points v with ``normals @ v <= offsets``. It may be unbounded.

    Parameters
    ----------
    names : sequence of str
        The variables that v holds, in order.
    normals : array_like, shape (facets, len(names))
        The outward normal of each facet, of any length.
    offsets : array_like, shape (facets,)
        The right-hand side of each facet's inequality.

    Raises
    ------
    InputError
        If a name is repeated, the shapes disagree, a number is not finite, a normal is zero, or the set is empty.

    Examples
    --------
    >>> triangle = cosim.Polytope(["x", "y"], [[-1, 0], [0, -1], [1, 1]], [0, 0, 1])
    >>> triangle.contains([[0.2, 0.3], [0.8, 0.8]]).tolist()
    [True, False]
    >>> triangle.bounds()
    {'x': (0.0, 1.0), 'y': (0.0, 1.0)}
    """

    def __init__(self, names: Sequence[str], normals: ArrayLike, offsets: ArrayLike) -> None:
        self.names = [errors.label("a zone's variable", name) for name in names]
        try:
            self.normals = np.array(normals, float, ndmin=2)
            self.offsets = np.array(offsets, float, ndmin=1)
        except (TypeError, ValueError):
            raise InputError("A polytope's normals and offsets must be numbers.") from None
        if self.normals.shape != (*self.offsets.shape, len(self.names)) or len(set(self.names)) < len(self.names):
            raise InputError(
                f"A polytope needs distinct names, and one offset for each row of {len(self.names)} normals."
            )
        if not np.isfinite(self.normals.sum() + self.offsets.sum()) or not self.normals.any(axis=1).all():
            raise InputError("A polytope's normals must be finite and nonzero, and its offsets finite.")
        if self._minimiser(np.zeros(len(self.names))) is None:
            raise InputError(f"The zone of {errors.listing(self.names)} is empty: its limits contradict each other.")

    def _in_full(self) -> str:
        return f"Polytope({self.names}, {self.normals.round(9).tolist()}, {self.offsets.round(9).tolist()})"

    def contains(self, points: ArrayLike) -> Any:
        """Test whether points lie in the polytope, its boundary included.

        Parameters
        ----------
        points : array_like, shape (..., len(names))
            One point, or one in each row.

        Returns
        -------
        bool or array of bool
            One answer for each point.
        """
        return (np.asarray(points) @ self.normals.T <= self.offsets).all(axis=-1)

    def bounds(self) -> dict[str, tuple[float, float]]:
        """Find the smallest box that contains the polytope.

        Returns
        -------
        dict
            The (min, max) of each variable, by name. An unbounded side is infinite.
        """
        axes = zip(self.names, np.eye(len(self.names)))
        # "or 0.0" turns a minimum of −0.0 into 0.0.
        return {name: (self._lowest(axis) or 0.0, -(self._lowest(-axis) or 0.0)) for name, axis in axes}

    def _lowest(self, direction: Array) -> float:
        """Return the minimum of ``direction @ v`` over the polytope."""
        point = self._minimiser(direction)
        # The polytope is not empty, so a problem without a solution is unbounded, even if HiGHS calls it infeasible.
        return -np.inf if point is None else float(direction @ point)

    def _minimiser(self, direction: Array) -> Array | None:
        """Return a point that minimises ``direction @ v``, or None if the problem is infeasible or unbounded.

        HiGHS has absolute tolerances, drops small coefficients and takes large ones for infinite, so the variables
        are scaled for it. A very near or very far facet can spoil any one scaling. So the median, the largest and the
        smallest distance to the facets are tried as scales, until an answer meets the optimality conditions. If none
        does, the first answer is returned.
        """
        points = []
        for quantile in (0.5, 1.0, 0.0):
            sizes = _typical_sizes(self.normals, self.offsets, quantile)
            point, multipliers = _solve_scaled(direction, self.normals, self.offsets, sizes)
            if point is not None and self._is_optimal(direction, point, multipliers):
                return point
            points.append(point)
        return points[0]

    def _is_optimal(self, direction: Array, point: Array, multipliers: Array) -> bool:
        """Test feasibility and stationarity, each equation relative to its own terms, so that units do not matter."""
        magnitudes = np.abs(self.normals)
        excess = self.normals @ point - self.offsets
        gradient = direction + multipliers @ self.normals
        feasible = excess <= _TOLERANCE * (magnitudes @ np.abs(point) + np.abs(self.offsets))
        stationary = np.abs(gradient) <= _TOLERANCE * (np.abs(direction) + multipliers @ magnitudes)
        return bool(feasible.all() and stationary.all())

    def _reduced(self) -> Polytope:
        """Return the same polytope without its redundant facets: those that the others keep from being violated."""
        keep = np.ones(len(self.offsets), bool)
        for i in range(len(keep)):
            keep[i] = False
            lowest = Polytope(self.names, self.normals[keep], self.offsets[keep])._lowest(-self.normals[i])
            keep[i] = -lowest > self.offsets[i]
        return Polytope(self.names, self.normals[keep], self.offsets[keep])


def _solve_scaled(cost: Array, normals: Array, offsets: Array, sizes: Array) -> tuple[Array | None, Array]:
    """Minimise ``cost @ v`` subject to ``normals @ v <= offsets``, with v divided by ``sizes`` for the solver.

    Returns the solution, or None if there is none, and the multipliers of the constraints. Both are unscaled.
    """
    # The import is slow, and must not count towards a measured latency.
    with stopped():
        from scipy.optimize import linprog

    row_sizes = np.abs(normals * sizes).max(axis=1)
    cost_size = largest(cost * sizes) or 1.0
    found = linprog(
        cost * sizes / cost_size,
        normals * sizes / row_sizes[:, None],
        offsets / row_sizes,
        bounds=(None, None),
        options={"primal_feasibility_tolerance": _TOLERANCE, "dual_feasibility_tolerance": _TOLERANCE},
    )
    if not found.success:
        return None, np.zeros(0)
    return found.x * sizes, np.maximum(-found.ineqlin.marginals, 0.0) * cost_size / row_sizes


def _typical_sizes(normals: Array, offsets: Array, quantile: float) -> Array:
    """Return a scale for each variable: a quantile of the distances at which the facets cut its axis.

    The scales are powers of two, so that scaling adds no round-off. A facet through the origin gives no distance. A
    variable that has only such facets is sized in a later pass, from the variables that have a scale by then. For
    example, x − 100 y ≤ 0 gives y a hundredth of the scale of x, so that both terms are equally large.
    """
    magnitudes = np.abs(normals)
    sizes = np.zeros(normals.shape[1])
    while not sizes.all():
        row_sizes = np.where(offsets != 0, np.abs(offsets), (magnitudes * sizes).max(axis=1))
        usable = (magnitudes > 0) & (row_sizes[:, None] > 0) & (sizes == 0)
        if not usable.any():
            # No facet says anything about the remaining variables. One gets the scale 1, and others may follow from it.
            sizes[sizes.argmin()] = 1.0
        for j in np.flatnonzero(usable.any(axis=0)):
            rows = usable[:, j]
            exponents = np.log2(row_sizes[rows]) - np.log2(magnitudes[rows, j])
            exponent = np.quantile(exponents, quantile, method="lower")
            sizes[j] = 2.0 ** np.clip(np.round(exponent), -_MAX_EXPONENT, _MAX_EXPONENT)
    return sizes


Region = Polytope | Mapping[str, tuple[float | None, float | None]]


def polytope(what: str, region: Region) -> Polytope:
    """Convert a user's region to a `Polytope`. ``what`` names the region in error messages.

    The region is a polytope already, or a box given as (min, max) by name, in which None means no limit.
    """
    if isinstance(region, Polytope):
        return region
    if not isinstance(region, Mapping) or not region:
        raise InputError(f"{what} must be a dict such as {{'T': (348, 352)}} or a cosim.Polytope, not {region!r}.")
    normals = []
    offsets = []
    for (name, limits), axis in zip(region.items(), np.eye(len(region))):
        if not isinstance(limits, tuple | list | np.ndarray) or len(limits) != 2:
            raise InputError(f"The limits of {name!r} must be a pair (min, max), not {limits!r}.")
        sides = [(sign, limit) for sign, limit in zip((-1, 1), limits) if limit is not None and limit != sign * np.inf]
        normals += [sign * axis for sign, _ in sides]
        offsets += [sign * errors.finite(f"A limit of {name!r}", limit) for sign, limit in sides]
    if not normals:
        raise InputError(f"{what} has no limit at all.")
    return Polytope(list(region), normals, offsets)
