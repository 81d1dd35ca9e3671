"""A grid of cells over a box of states, and where a model takes each cell."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import binary_dilation, binary_erosion
from scipy.spatial import ConvexHull, QhullError

from ..base.arrays import Array
from .intervals import Enclosure, IntervalArray

_PAIRS_AT_ONCE = 200_000
_GAP = 1e-6


@dataclass(frozen=True)
class Grid:
    """Cells are given as rows of indices."""

    low: Array
    high: Array
    shape: tuple[int, ...]

    @property
    def width(self) -> Array:
        return (self.high - self.low) / self.shape

    def corner(self, cells: Array) -> Array:
        return self.low + cells * self.width

    def position(self, points: Array) -> Array:
        """In units of cells."""
        return (points - self.low) / self.width

    def halved(self) -> Grid:
        return Grid(self.low, self.high, tuple(2 * size for size in self.shape))


@dataclass(frozen=True)
class Transfer:
    """Bounds a function of (x, u, w) over cells, for each of the rows of ``inputs`` and all disturbances."""

    enclosure: Enclosure
    inputs: Array
    disturbances: tuple[Array, Array]

    def __call__(self, grid: Grid, cells: Array) -> Iterator[tuple[slice, Array, Array]]:
        """In batches: which cells, and the lower and upper bounds by cell, input and result."""
        batch = max(_PAIRS_AT_ONCE // len(self.inputs), 1)
        for start in range(0, len(cells), batch):
            some = cells[start : start + batch]
            # Cells vary along one axis and inputs along the other, so what needs only one is computed once.
            box = [IntervalArray(a[:, None], b[:, None]) for a, b in zip(grid.corner(some).T, grid.corner(some + 1).T)]
            box += [IntervalArray(u[None], u[None]) for u in self.inputs.T]
            box += [IntervalArray(np.array(a), np.array(b)) for a, b in zip(*self.disturbances)]
            shape = (len(some), len(self.inputs))
            low, high = (np.stack([np.broadcast_to(s, shape) for s in side], -1) for side in zip(*self.enclosure(box)))
            yield slice(start, start + batch), low, high


def keep_invariant(grid: Grid, step: Transfer, settled: Array, undecided: Array) -> Array:
    """``settled``, which is invariant, with the most of ``undecided`` that can be added to it.

    A cell is deleted when no input takes all of it, under every disturbance, into the cells that remain.
    """
    cells, n = np.argwhere(undecided), len(grid.shape)
    first, last = np.zeros((2, len(cells), len(step.inputs), n), np.int32)
    possible = np.zeros(first.shape[:2], bool)
    for rows, low, high in step(grid, cells):
        a, b = np.floor(grid.position(low) - 1e-9), np.ceil(grid.position(high) + 1e-9)
        possible[rows] = ((a >= 0) & (b <= grid.shape)).all(axis=2)
        first[rows], last[rows] = np.where(possible[rows, :, None], a, 0), np.where(possible[rows, :, None], b, 0)

    kept, alive, witness = settled | undecided, np.arange(len(cells)), possible.argmax(axis=1)
    while True:
        holes = np.pad(~kept, [(1, 0)] * n).astype(np.int32)
        for axis in range(n):
            np.cumsum(holes, axis=axis, out=holes)
        # Only a cell whose last good input has stopped working tries them all again.
        chosen = (alive, witness[alive])
        doubtful = alive[~(possible[chosen] & _free(holes, first[chosen], last[chosen]))]
        works = possible[doubtful] & _free(holes, first[doubtful], last[doubtful])
        witness[doubtful], lost = works.argmax(axis=1), doubtful[~works.any(axis=1)]
        if not lost.size:
            return kept
        kept[tuple(cells[lost].T)] = False
        alive = np.setdiff1d(alive, lost, assume_unique=True)


def _free(holes: Array, first: Array, last: Array) -> Array:
    """Whether boxes of cells contain no deleted one, from the running sums of the deleted cells."""
    count = np.zeros(first.shape[:-1], np.int64)
    for corner in itertools.product((False, True), repeat=holes.ndim):
        index = tuple((last if upper else first)[..., axis] for axis, upper in enumerate(corner))
        count += (-1) ** (holes.ndim - sum(corner)) * holes[index]
    return count == 0


def inscribe(grid: Grid, step: Transfer, kept: Array, facets: int) -> tuple[Array, Array] | None:
    """Normals and offsets, or None if the polytope shrinks to nothing.

    It starts around the cells. A cell that it touches is an obstacle if it was not kept, or if no input takes it
    into the polytope. Obstacles are cut off until none is left, so every point of the result lies in a cell that
    has such an input.
    """
    n, cells = kept.ndim, np.argwhere(kept)
    normals = np.vstack((np.eye(n), -np.eye(n)))
    offsets = _support(cells, cells + 1, normals).max(axis=0) - _GAP
    # The polytope is convex and holds kept cells, so it cannot reach any other cell without crossing this rim.
    obstacles = np.argwhere(binary_dilation(kept, np.ones((3,) * n)) & ~kept)
    # The image of each cell under its best input so far.
    low, high = np.full((2, *cells.shape), np.nan)
    good = np.ones(len(cells), bool)
    while good.any():
        room = min(facets - len(normals), max(2 * n, facets // 4))
        added = _directions(cells[good], obstacles[_touched(obstacles, normals, offsets)], kept.shape, room)
        normals = np.vstack((normals, added))
        offsets = np.append(offsets, _support(cells[good], cells[good] + 1, added).max(axis=0) - _GAP)
        _cut(normals, offsets, cells[good], obstacles)
        touched = _touched(cells, normals, offsets)
        cells, low, high = cells[touched], low[touched], high[touched]
        if not (_support(cells, cells + 1, normals) <= offsets).all(axis=1).any():
            break
        doubtful = np.flatnonzero(~(_support(low, high, normals) < offsets - _GAP).all(axis=1))
        for rows, *image in step(grid, cells[doubtful]):
            a, b = map(grid.position, image)
            excess = np.nan_to_num(_support(a, b, normals) - offsets, nan=np.inf).max(axis=2)
            best = (np.arange(len(a)), excess.argmin(axis=1))
            low[doubtful[rows]], high[doubtful[rows]] = a[best], b[best]
        good = (_support(low, high, normals) < offsets - _GAP).all(axis=1)
        if good.all():
            return normals / grid.width, offsets + normals @ (grid.low / grid.width)
        obstacles = cells[~good]
    return None


def _support(low: Array, high: Array, normals: Array) -> Array:
    """How far each box reaches along each normal."""
    return (low + high) / 2 @ normals.T + (high - low) / 2 @ np.abs(normals).T


def _nearest(cells: Array, normals: Array) -> Array:
    return -_support(cells, cells + 1, -normals)


def _touched(cells: Array, normals: Array, offsets: Array) -> Array:
    """False only for cells that some facet keeps wholly outside."""
    return np.asarray((_nearest(cells, normals) <= offsets).all(axis=1))


def _cut(normals: Array, offsets: Array, cells: Array, obstacles: Array) -> None:
    """Lower ``offsets`` until no obstacle is touched, each time by the facet that loses the fewest cells."""
    sample, left = _nearest(cells[:: len(cells) // 20_000 + 1], normals), _nearest(obstacles, normals)
    while len(left := left[(left <= offsets).all(axis=1)]):
        # The deepest obstacle goes first, since its cut may remove the others.
        worst = left[(offsets - left).min(axis=1).argmax()]
        facet = np.lexsort((offsets - worst, (sample >= worst).sum(axis=0)))[0]
        offsets[facet] = worst[facet] - _GAP
        sample = sample[sample[:, facet] <= offsets[facet]]


def _directions(cells: Array, obstacles: Array, shape: tuple[int, ...], most: int) -> Array:
    """Those normals of the cells' convex hull that have the most obstacles beyond them."""
    mask, chosen = np.zeros(shape, bool), np.zeros((0, len(shape)))
    mask[tuple(cells.T)] = True
    try:
        hull = ConvexHull(np.argwhere(mask & ~binary_erosion(mask))).equations
    except (QhullError, ValueError):
        return chosen
    # An obstacle counts by how far beyond it is, so that a facet is chosen for what would cost most to cut otherwise.
    beyond = np.maximum(obstacles[:: len(obstacles) // 5000 + 1] @ hull[:, :-1].T + hull[:, -1] - 1e-9, 0.0)
    while len(chosen) < most and beyond.any():
        best = beyond.sum(axis=0).argmax()
        chosen, beyond = np.vstack((chosen, hull[best, :-1])), beyond[beyond[:, best] == 0]
    return chosen
