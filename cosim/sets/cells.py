"""`InvariantSet`, the result of `invariant_set`: a union of grid cells, with a polytope inside it.

It answers questions about the set, converts it to and from a dataset that can be saved, and plots it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..base import errors
from ..base.arrays import Array
from ..base.errors import InputError
from ..base.readable import ConstructorCall, Readable
from ..results.schema import FORMAT_VERSION
from .covering import Grid
from .polytope import Polytope

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class InvariantSet(Readable):
    """A robust control invariant set, as a union of cells. Obtain one from `invariant_set` or `from_dataset`.

    Parameters
    ----------
    names : sequence of str
        The states, in the order in which every point holds them. They are available as the attribute ``names``.
    units : sequence of str
        The units of the states.
    grid : Grid
        The grid of cells that covers the region.
    kept : array of bool
        Which cells of the grid belong to the set.
    inner : Polytope or None
        An invariant polytope inside those cells, if one was found.

    Examples
    --------
    With x⁺ = 2x + u and |u| ≤ 1, the largest invariant set is the interval from −1 to 1.

    >>> model = cosim.Model(
    ...     states={"x": cosim.Var(min=-2, max=2)},
    ...     inputs={"u": cosim.Var(min=-1, max=1)},
    ...     step=lambda v: {"x": 2 * v.x + v.u},
    ...     period=1,
    ... )
    >>> safe = cosim.invariant_set(model, cells=200)
    >>> [round(limit, 1) for limit in safe.bounds()["x"]]
    [-1.0, 1.0]
    >>> copy = cosim.InvariantSet.from_dataset(safe.to_dataset())
    >>> copy.contains([[0.5], [1.5]]).tolist()
    [True, False]
    >>> from matplotlib.figure import Figure
    >>> safe.plot(Figure().subplots()).get_xlabel()
    'x'
    """

    def __init__(
        self, names: Sequence[str], units: Sequence[str], grid: Grid, kept: Array, inner: Polytope | None
    ) -> None:
        self.names = list(names)
        self._units = list(units)
        self._grid = grid
        self._kept = kept
        self._inner = inner

    def _shown_as(self) -> ConstructorCall:
        cells = int(self._kept.sum())
        bounds = self.bounds() if cells else None
        return InvariantSet, {"bounds": bounds, "cells": cells, "volume": self.volume, "polytope": self._inner}

    @property
    def polytope(self) -> Polytope:
        """An invariant polytope inside the cells, for a `Zone`. If none was found, this raises an `InputError`."""
        if self._inner is None:
            raise InputError("No invariant polytope was found inside these cells. Use more cells, facets or inputs.")
        return self._inner

    @property
    def volume(self) -> float:
        """The total volume of the cells, in the product of the states' units."""
        return float(self._kept.sum() * self._grid.width.prod())

    def bounds(self) -> dict[str, tuple[float, float]]:
        """Find the smallest box that contains the cells.

        Returns
        -------
        dict
            The (min, max) of each state, by name.
        """
        cells = np.argwhere(self._kept)
        low = self._grid.corner(cells.min(axis=0))
        high = self._grid.corner(cells.max(axis=0) + 1)
        return dict(zip(self.names, zip(low.tolist(), high.tolist())))

    def contains(self, points: ArrayLike) -> Any:
        """Test whether points lie in one of the set's cells.

        Parameters
        ----------
        points : array_like, shape (..., len(names))
            One state, or one in each row.

        Returns
        -------
        bool or array of bool
            One answer for each point.
        """
        position = self._grid.position(np.asarray(points, float))
        on_grid = ((position >= 0) & (position <= self._grid.shape)).all(axis=-1)
        cells = np.clip(np.nan_to_num(position), 0, np.array(self._grid.shape) - 1).astype(int)
        return on_grid & self._kept[tuple(np.moveaxis(cells, -1, 0))]

    def to_dataset(self) -> xr.Dataset:
        """Convert the set to a dataset, which `save` can write.

        Returns
        -------
        xarray.Dataset
            ``inside`` marks the cells of the set. Its dimension ``cell_i`` holds the cells' centres along state i.
            ``low`` and ``high`` are the grid's corners. ``normals`` and ``offsets`` describe the polytope, if any.
        """
        grid = self._grid
        dims = [f"cell_{i}" for i in range(len(self.names))]
        coordinates: dict[str, Any] = {"state": self.names, "state_units": ("state", self._units)}
        for i, dim in enumerate(dims):
            centres = grid.low[i] + (np.arange(grid.shape[i]) + 0.5) * grid.width[i]
            coordinates[dim] = (dim, centres, {"long_name": self._axis_label(i)})
        variables = dict[str, Any](inside=(dims, self._kept), low=("state", grid.low), high=("state", grid.high))
        if self._inner is not None:
            variables["normals"] = (("facet", "state"), self._inner.normals)
            variables["offsets"] = ("facet", self._inner.offsets)
        return xr.Dataset(variables, coordinates, {"format_version": FORMAT_VERSION})

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> InvariantSet:
        """Restore a set from a dataset.

        Parameters
        ----------
        dataset : xarray.Dataset
            A result of `to_dataset`, which may have been saved and read again with `load`.

        Returns
        -------
        InvariantSet
            The set that the dataset was made from.

        Raises
        ------
        InputError
            If the dataset does not hold an invariant set.
        """
        if "inside" not in dataset:
            raise InputError("This dataset does not hold an invariant set.")
        names = dataset.state.values.tolist()
        kept = dataset.inside.values.astype(bool)
        grid = Grid(dataset.low.values, dataset.high.values, kept.shape)
        inner = Polytope(names, dataset.normals.values, dataset.offsets.values) if "normals" in dataset else None
        return cls(names, dataset.state_units.values.tolist(), grid, kept, inner)

    def plot(
        self, ax: Axes | None = None, names: Sequence[str] = (), *, color: str = "C0", label: str | None = None
    ) -> Axes:
        """Shade the cells and outline the polytope, both projected on the plane of two states.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.
        names : sequence of str, optional
            The states on the horizontal and the vertical axis. By default they are the first two.
        color : str
            The Matplotlib colour of the cells and the outline.
        label : str, optional
            The outline's label in a legend.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Raises
        ------
        InputError
            If a name is not that of a state.
        """
        import matplotlib.pyplot as plt
        from matplotlib.colors import ListedColormap

        ax = ax or plt.subplots(layout="constrained")[1]
        for name in names:
            errors.choice("state", name, self.names)
        shown = [self.names.index(name) for name in (names or self.names)[:2]]
        shown_first = np.moveaxis(self._kept, shown, range(len(shown)))
        projection = shown_first.any(axis=tuple(range(len(shown), self._kept.ndim)))
        extent: Any = [side[i] for i in shown for side in (self._grid.low, self._grid.high)]
        if len(shown) == 1:
            # A single state is drawn as a band of height 1.
            extent += [0, 1]
        ax.imshow(
            np.ma.masked_equal(np.atleast_2d(projection.T), False),
            ListedColormap([color]),
            alpha=0.25,
            extent=extent,
            origin="lower",
            aspect="auto",
            interpolation="nearest",
        )
        outline = self._outline(shown) if self._inner is not None and len(shown) == 2 else np.zeros((0, 2))
        ax.plot(*outline.T, color=color, label=label)
        for axis, i in zip((ax.xaxis, ax.yaxis), shown):
            axis.set_label_text(self._axis_label(i), parse_math=False)
        return ax

    def _axis_label(self, i: int) -> str:
        return f"{self.names[i]} ({self._units[i]})" if self._units[i] else self.names[i]

    def _outline(self, shown: list[int]) -> Array:
        """Return the vertices of the polytope's projection on two states: its extreme points in many directions."""
        # The small rotation avoids the directions of the axes, in which a whole edge of a box would be extreme.
        angles = np.linspace(0, 2 * np.pi, 181) + 1e-3
        span = self._grid.high - self._grid.low
        directions = np.zeros((len(angles), len(self.names)))
        directions[:, shown] = np.column_stack((np.cos(angles), np.sin(angles))) / span[shown]
        vertices = map(self.polytope._minimiser, directions)
        return np.array([vertex[shown] for vertex in vertices if vertex is not None])
