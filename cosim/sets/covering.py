"""Robust control invariant sets on a grid of cells.

A set is robust control invariant if, from each of its points, some input keeps the next state inside it under every
disturbance. A `Grid` covers a box of states with cells, and a set of cells is a Boolean mask of the grid's shape.
`CellImages` bounds the image of a cell under the model, which is all of its possible next states, by a box.

`keep_invariant` deletes cells until the rest are invariant. A controller needs a convex set, so `inscribe` then finds a
polytope inside those cells that is invariant itself. Both work in grid coordinates, in which each cell is a unit cube.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import binary_dilation, binary_erosion
from scipy.spatial import ConvexHull, QhullError

from ..base.arrays import Array
from .intervals import Enclosure, IntervalArray

# The number of pairs of a cell and an input that are evaluated together, which limits the memory in use.
_PAIRS_AT_ONCE = 200_000
# In grid coordinates: an allowance for round-off, and the clearance between a facet and the cells that it excludes.
_ROUND_OFF = 1e-9
_CLEARANCE = 1e-6
# The heuristics that choose facets look at no more than about this many cells and obstacles.
_SAMPLED_CELLS = 20_000
_SAMPLED_OBSTACLES = 5000


@dataclass(frozen=True)
class Grid:
    """A uniform grid on the box from ``low`` to ``high``, with ``shape[i]`` cells along state i.

    A cell is identified by its vector of indices, and an array of cells has one such vector in each row.
    """

    low: Array
    high: Array
    shape: tuple[int, ...]

    @property
    def width(self) -> Array:
        """The size of a cell along each state."""
        return (self.high - self.low) / self.shape

    def corner(self, cells: Array) -> Array:
        """Convert grid coordinates to states. For a cell's indices, this gives its lowest corner."""
        return self.low + cells * self.width

    def position(self, points: Array) -> Array:
        """Convert states to grid coordinates."""
        return (points - self.low) / self.width

    def halved(self) -> Grid:
        """Return the grid whose cells are half as wide."""
        return Grid(self.low, self.high, tuple(2 * size for size in self.shape))


@dataclass(frozen=True)
class CellImages:
    """Bounds a function of the state, the input and the disturbance over each cell and all disturbances.

    ``enclosure`` is the function's interval version. ``inputs`` has one candidate input in each row, and each is
    treated separately. ``disturbances`` holds the lower and the upper bounds of the disturbances.
    """

    enclosure: Enclosure
    inputs: Array
    disturbances: tuple[Array, Array]

    def __call__(self, grid: Grid, cells: Array) -> Iterator[tuple[slice, Array, Array]]:
        """Yield batches: a slice of ``cells``, and lower and upper bounds of shape (cells, inputs, results)."""
        batch_size = max(_PAIRS_AT_ONCE // len(self.inputs), 1)
        for start in range(0, len(cells), batch_size):
            rows = slice(start, start + batch_size)
            batch = cells[rows]
            # Cells vary along one axis and inputs along the other, so a term that needs only one is computed once.
            corners = zip(grid.corner(batch).T, grid.corner(batch + 1).T)
            box = [IntervalArray(low[:, None], high[:, None]) for low, high in corners]
            box += [IntervalArray(u[None], u[None]) for u in self.inputs.T]
            box += [IntervalArray(np.array(low), np.array(high)) for low, high in zip(*self.disturbances)]
            bounds = self.enclosure(box)
            shape = (len(batch), len(self.inputs))
            low = np.stack([np.broadcast_to(bound.low, shape) for bound in bounds], axis=-1)
            high = np.stack([np.broadcast_to(bound.high, shape) for bound in bounds], axis=-1)
            yield rows, low, high


def keep_invariant(grid: Grid, step: CellImages, invariant: Array, candidates: Array) -> Array:
    """Return the mask ``invariant``, extended by as many of the cells in the mask ``candidates`` as keep it invariant.

    ``step`` bounds the next state. A candidate is deleted if no input takes all of it, under every disturbance, into
    the cells that remain. That is repeated until no more are deleted.
    """
    cells = np.argwhere(candidates)
    n = len(grid.shape)
    # The image of each cell under each input overlaps the cells with indices from ``first`` up to, not including,
    # ``stop``. An input is of no use if the image leaves the grid.
    first, stop = np.zeros((2, len(cells), len(step.inputs), n), np.int32)
    on_grid = np.zeros(first.shape[:2], bool)
    for rows, low, high in step(grid, cells):
        lowest = np.floor(grid.position(low) - _ROUND_OFF)
        highest = np.ceil(grid.position(high) + _ROUND_OFF)
        on_grid[rows] = ((lowest >= 0) & (highest <= grid.shape)).all(axis=2)
        first[rows] = np.where(on_grid[rows, :, None], lowest, 0)
        stop[rows] = np.where(on_grid[rows, :, None], highest, 0)

    kept = invariant | candidates
    remaining = np.arange(len(cells))
    # Each cell remembers an input that worked, and tries the others only when that one no longer does.
    remembered_input = on_grid.argmax(axis=1)
    while True:
        deleted_sums = np.pad(~kept, [(1, 0)] * n).astype(np.int32)
        for axis in range(n):
            np.cumsum(deleted_sums, axis=axis, out=deleted_sums)
        pairs = (remaining, remembered_input[remaining])
        still_works = on_grid[pairs] & _all_kept(deleted_sums, first[pairs], stop[pairs])
        doubtful = remaining[~still_works]
        works = on_grid[doubtful] & _all_kept(deleted_sums, first[doubtful], stop[doubtful])
        remembered_input[doubtful] = works.argmax(axis=1)
        lost = doubtful[~works.any(axis=1)]
        if not lost.size:
            return kept
        kept[tuple(cells[lost].T)] = False
        remaining = np.setdiff1d(remaining, lost, assume_unique=True)


def _all_kept(deleted_sums: Array, first: Array, stop: Array) -> Array:
    """Return whether each block of cells, with indices in [first, stop), is free of deleted cells.

    ``deleted_sums`` is the summed-area table of the deleted cells: their cumulative sum along every axis. The count in
    a block follows from the table's values at the block's corners, by inclusion and exclusion.
    """
    n = deleted_sums.ndim
    count = np.zeros(first.shape[:-1], np.int64)
    for corner in itertools.product((False, True), repeat=n):
        index = tuple((stop if upper else first)[..., axis] for axis, upper in enumerate(corner))
        count += (-1) ** (n - sum(corner)) * deleted_sums[index]
    return count == 0


def inscribe(grid: Grid, step: CellImages, kept: Array, facets: int) -> tuple[Array, Array] | None:
    """Find an invariant polytope inside the mask ``kept``. Facets are added only while it has fewer than ``facets``.

    The polytope starts as the bounding box of the cells. A cell that it overlaps is an *obstacle* if it was not kept,
    or if no input takes it into the polytope. Facets are added and moved inwards until no obstacle is left. Every point
    of the result therefore lies in a cell that some input takes into the polytope.

    Returns the normals and the offsets in the states' own units, or None if the polytope shrinks to nothing.
    """
    n = kept.ndim
    cells = np.argwhere(kept)
    normals = np.vstack((np.eye(n), -np.eye(n)))
    offsets = _support(cells, cells + 1, normals).max(axis=0) - _CLEARANCE
    # Of the cells that were not kept, only the neighbours of kept ones need be obstacles: a convex set that holds kept
    # cells cannot reach any other without crossing one of them.
    obstacles = np.argwhere(binary_dilation(kept, np.ones((3,) * n)) & ~kept)
    # The box that bounds each cell's image under its best input so far, and whether that box is inside the polytope.
    image_low, image_high = np.full((2, *cells.shape), np.nan)
    maps_inside = np.ones(len(cells), bool)
    while maps_inside.any():
        # Each round adds only some of the allowed facets, so that later rounds can still add theirs.
        good_cells = cells[maps_inside]
        allowance = min(facets - len(normals), max(2 * n, facets // 4))
        added = _new_normals(good_cells, obstacles[_overlaps(obstacles, normals, offsets)], kept.shape, allowance)
        normals = np.vstack((normals, added))
        offsets = np.append(offsets, _support(good_cells, good_cells + 1, added).max(axis=0) - _CLEARANCE)
        _cut_off(normals, offsets, good_cells, obstacles)

        overlapping = _overlaps(cells, normals, offsets)
        cells = cells[overlapping]
        image_low = image_low[overlapping]
        image_high = image_high[overlapping]
        wholly_inside = (_support(cells, cells + 1, normals) <= offsets).all(axis=1)
        if not wholly_inside.any():
            break

        # A cell whose image is no longer inside takes the input whose image violates the facets least.
        doubtful = np.flatnonzero(~_strictly_inside(image_low, image_high, normals, offsets))
        for rows, *image in step(grid, cells[doubtful]):
            low, high = map(grid.position, image)
            violation = np.nan_to_num(_support(low, high, normals) - offsets, nan=np.inf).max(axis=2)
            best = (np.arange(len(low)), violation.argmin(axis=1))
            image_low[doubtful[rows]] = low[best]
            image_high[doubtful[rows]] = high[best]
        maps_inside = _strictly_inside(image_low, image_high, normals, offsets)
        if maps_inside.all():
            return normals / grid.width, offsets + normals @ (grid.low / grid.width)
        obstacles = cells[~maps_inside]
    return None


def _support(low: Array, high: Array, normals: Array) -> Array:
    """Return the support function of boxes: the maximum of ``normal @ x`` over each box, for each normal."""
    return (low + high) / 2 @ normals.T + (high - low) / 2 @ np.abs(normals).T


def _minimum(cells: Array, normals: Array) -> Array:
    """Return the minimum of ``normal @ x`` over each cell, for each normal. An offset below it excludes the cell."""
    return -_support(cells, cells + 1, -normals)


def _strictly_inside(low: Array, high: Array, normals: Array, offsets: Array) -> Array:
    """Return whether each box lies inside the polytope, clear of its facets."""
    return np.asarray((_support(low, high, normals) < offsets - _CLEARANCE).all(axis=1))


def _overlaps(cells: Array, normals: Array, offsets: Array) -> Array:
    """Return whether each cell may overlap the polytope. It is False only if one facet excludes the whole cell."""
    return np.asarray((_minimum(cells, normals) <= offsets).all(axis=1))


def _cut_off(normals: Array, offsets: Array, cells: Array, obstacles: Array) -> None:
    """Lower ``offsets`` in place until no obstacle overlaps, each time at the facet that loses the fewest ``cells``."""
    cell_minima = _minimum(cells[:: len(cells) // _SAMPLED_CELLS + 1], normals)
    obstacle_minima = _minimum(obstacles, normals)
    while True:
        obstacle_minima = obstacle_minima[(obstacle_minima <= offsets).all(axis=1)]
        if not len(obstacle_minima):
            return
        # The obstacle that is deepest inside goes first, since cutting it off may remove the others.
        deepest = obstacle_minima[(offsets - obstacle_minima).min(axis=1).argmax()]
        cells_lost = (cell_minima >= deepest).sum(axis=0)
        # Among the facets that lose equally few, the one that moves least is taken.
        facet = np.lexsort((offsets - deepest, cells_lost))[0]
        offsets[facet] = deepest[facet] - _CLEARANCE
        cell_minima = cell_minima[cell_minima[:, facet] <= offsets[facet]]


def _new_normals(cells: Array, obstacles: Array, shape: tuple[int, ...], allowance: int) -> Array:
    """Choose up to ``allowance`` normals of the cells' convex hull, greedily, whose facets cut off most obstacles."""
    mask = np.zeros(shape, bool)
    mask[tuple(cells.T)] = True
    chosen = np.zeros((0, len(shape)))
    boundary_cells = np.argwhere(mask & ~binary_erosion(mask))
    try:
        hull = ConvexHull(boundary_cells).equations
    except (QhullError, ValueError):
        # There is only one state, or the cells lie in a hyperplane.
        return chosen
    hull_normals = hull[:, :-1]
    # An obstacle counts by its distance beyond a facet, since a distant one would cost most to cut off in another way.
    sample = obstacles[:: len(obstacles) // _SAMPLED_OBSTACLES + 1]
    beyond = np.maximum(sample @ hull_normals.T + hull[:, -1] - _ROUND_OFF, 0.0)
    while len(chosen) < allowance and beyond.any():
        best = beyond.sum(axis=0).argmax()
        chosen = np.vstack((chosen, hull_normals[best]))
        beyond = beyond[beyond[:, best] == 0]
    return chosen
