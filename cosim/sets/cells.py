"""An invariant set as a result: its cells, its polytope, its dataset and its picture."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..base import errors
from ..base.arrays import Array
from ..base.errors import InputError
from ..results.schema import FORMAT_VERSION
from .covering import Grid
from .polytope import Polytope

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class InvariantSet:
    """What `invariant_set` returns. ``names`` are the states, in the order of every point."""

    def __init__(
        self, names: Sequence[str], units: Sequence[str], grid: Grid, kept: Array, inner: Polytope | None
    ) -> None:
        self.names, self._units, self._grid, self._kept, self._inner = list(names), list(units), grid, kept, inner

    @property
    def polytope(self) -> Polytope:
        """A polytope inside the cells that is invariant itself, for a controller's `Zone`."""
        if self._inner is None:
            raise InputError("No invariant polytope was found inside these cells. Use more cells, facets or inputs.")
        return self._inner

    @property
    def volume(self) -> float:
        return float(self._kept.sum() * self._grid.width.prod())

    def bounds(self) -> dict[str, tuple[float, float]]:
        """The smallest box around the cells."""
        cells = np.argwhere(self._kept)
        low, high = self._grid.corner(cells.min(axis=0)), self._grid.corner(cells.max(axis=0) + 1)
        return dict(zip(self.names, zip(low.tolist(), high.tolist())))

    def contains(self, points: ArrayLike) -> Any:
        """Whether a point, or each row of an array, lies in a cell."""
        position = self._grid.position(np.asarray(points, float))
        within = ((position >= 0) & (position <= self._grid.shape)).all(axis=-1)
        cells = np.clip(np.nan_to_num(position), 0, np.array(self._grid.shape) - 1).astype(int)
        return within & self._kept[tuple(np.moveaxis(cells, -1, 0))]

    def to_dataset(self) -> xr.Dataset:
        """For `save`. The dimension ``cell_i`` holds the cells' centres along the i-th state."""
        grid, coordinates = self._grid, dict[str, Any](state=self.names, state_units=("state", self._units))
        for i, (name, units) in enumerate(zip(self.names, self._units)):
            centres = grid.low[i] + (np.arange(grid.shape[i]) + 0.5) * grid.width[i]
            coordinates[f"cell_{i}"] = (f"cell_{i}", centres, {"long_name": f"{name} ({units})" if units else name})
        dims = [f"cell_{i}" for i in range(len(self.names))]
        variables = dict[str, Any](inside=(dims, self._kept), low=("state", grid.low), high=("state", grid.high))
        if self._inner is not None:
            variables |= {
                "normals": (("facet", "state"), self._inner.normals),
                "offsets": ("facet", self._inner.offsets),
            }
        return xr.Dataset(variables, coordinates, {"format_version": FORMAT_VERSION})

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> InvariantSet:
        if "inside" not in dataset:
            raise InputError("This dataset does not hold an invariant set.")
        names, kept = dataset.state.values.tolist(), dataset.inside.values.astype(bool)
        inner = Polytope(names, dataset.normals.values, dataset.offsets.values) if "normals" in dataset else None
        return cls(
            names,
            dataset.state_units.values.tolist(),
            Grid(dataset.low.values, dataset.high.values, kept.shape),
            kept,
            inner,
        )

    def plot(
        self, ax: Axes | None = None, names: Sequence[str] = (), *, color: str = "C0", label: str | None = None
    ) -> Axes:
        """Shade the cells and outline the polytope, projected on two states: by default the first two."""
        import matplotlib.pyplot as plt
        from matplotlib.colors import ListedColormap

        ax = ax or plt.subplots(layout="constrained")[1]
        for name in names:
            errors.choice("state", name, self.names)
        axes, grid = [self.names.index(name) for name in (names or self.names)[:2]], self._grid
        shadow = np.moveaxis(self._kept, axes, range(len(axes))).any(axis=tuple(range(len(axes), self._kept.ndim)))
        extent: Any = [*(side[i] for i in axes for side in (grid.low, grid.high)), 0, 1][:4]
        image = np.ma.masked_equal(np.atleast_2d(shadow.T), False)
        ax.imshow(
            image,
            ListedColormap([color]),
            alpha=0.25,
            extent=extent,
            origin="lower",
            aspect="auto",
            interpolation="nearest",
        )
        outline = self._outline(axes) if self._inner is not None and len(axes) == 2 else np.zeros((0, 2))
        ax.plot(*outline.T, color=color, label=label)
        for axis, i in zip((ax.xaxis, ax.yaxis), axes):
            axis.set_label_text(
                f"{self.names[i]} ({self._units[i]})" if self._units[i] else self.names[i], parse_math=False
            )
        return ax

    def _outline(self, axes: list[int]) -> Array:
        """The polytope's farthest point in each of many directions of the plane."""
        angles, span = np.linspace(0, 2 * np.pi, 181), self._grid.high - self._grid.low
        directions = np.zeros((len(angles), len(self.names)))
        directions[:, axes] = np.column_stack((np.cos(angles + 1e-3), np.sin(angles + 1e-3))) / span[axes]
        corners = map(self.polytope._minimiser, directions)
        return np.array([corner[axes] for corner in corners if corner is not None])
