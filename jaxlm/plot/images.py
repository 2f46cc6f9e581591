"""A fit on a 2-D grid, drawn as images of the data, the model and the residual."""

from collections.abc import Sequence
from itertools import permutations
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from jaxlm.extras import require
from jaxlm.inputs.arrays import Shape, broadcasts
from jaxlm.numerics import HostArray
from jaxlm.uncertainty.source import Scatter, data_shape

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Data with fewer rows or columns are a few curves, not an image.
_SHORTEST_SIDE = 4
# Coordinates are evenly spaced if none is further from its place than this share of a pixel.
_UNEVEN = 0.1
# Pixels are square unless one side of the image would be this many times as long as the other.
_MOST_ELONGATED = 3
# The width and height of each panel of a new figure, in inches.
_PANEL_SIZE = (3.8, 3.2)
# The place of a colour bar, in units of its image: left, bottom, width, height.
_COLOUR_BAR = (1.03, 0, 0.05, 1)
# For a pixel that has no value.
GREY = "0.75"


class Raster(NamedTuple):
    """How flat data make an image."""

    shape: Shape
    # The outer edges in the units of x: left, right, bottom, top. None to count pixels instead.
    extent: tuple[float, float, float, float] | None


def raster_of(scatter: Scatter) -> Raster | None:
    """None unless the data are real, and 2-D or flattened from a grid of two predictors."""
    shape = data_shape(scatter.source.problem)
    arrays = [np.asarray(a) for a in jax.tree.leaves(scatter.source.x) if getattr(a, "ndim", 0)]
    if len(arrays) == 1 and arrays[0].shape in ((2, *shape), (*shape, 2)):
        arrays = list(arrays[0] if arrays[0].shape[1:] == shape else np.moveaxis(arrays[0], -1, 0))
    is_pair = len(arrays) == 2 and all(
        a.dtype.kind in "iuf" and broadcasts(a.shape, shape) for a in arrays
    )
    grids = [np.broadcast_to(a, shape).astype(float) for a in arrays] if is_pair else []
    if len(shape) == 1 and grids:
        # The predictor that changes more slowly does so after one row.
        columns = max(int(np.argmax(grid != grid[0])) for grid in grids)
        if not columns or shape[0] % columns:
            return None
        shape = shape[0] // columns, columns
        if _axes_of([grid.reshape(shape) for grid in grids]) is None:
            return None
    if len(shape) != 2 or min(shape) < _SHORTEST_SIDE or np.iscomplexobj(scatter.y):
        return None
    axes = _axes_of([grid.reshape(shape) for grid in grids])
    across, up = (None, None) if axes is None else map(_edges, axes)
    return Raster(shape, (*across, *up) if across and up else None)


def _axes_of(grids: list[HostArray]) -> tuple[HostArray, HostArray] | None:
    """The coordinates of the columns and of the rows, if each predictor is one of those."""
    for across, up in permutations(grids, 2):
        if (across == across[:1]).all() and (up == up[:, :1]).all():
            return across[0], up[:, 0]
    return None


def _edges(centres: HostArray) -> tuple[float, float] | None:
    """The outer edges of a line of pixels, if they are evenly spaced."""
    even, step = np.linspace(centres[0], centres[-1], len(centres), retstep=True)
    if not np.abs(centres - even).max() < _UNEVEN * abs(step):
        return None
    return float(centres[0] - step / 2), float(centres[-1] + step / 2)


def panels_in(ax: "Axes | Sequence[Axes] | None", residuals: "bool | Axes") -> list["Axes"]:
    """The axes for the data, the model, and the residual if that is wanted."""
    count = 3 if residuals is True else 2
    own = [] if isinstance(residuals, bool) or residuals is None else [residuals]
    if ax is None:
        size = count * _PANEL_SIZE[0], _PANEL_SIZE[1]
        pyplot = require("matplotlib.pyplot", "plot")
        return [*pyplot.subplots(1, count, figsize=size, layout="constrained")[1], *own]
    if isinstance(ax, Sequence | np.ndarray):
        if len(ax) != count:
            raise ValueError(f"ax holds {len(ax)} axes. Give one to split, or {count}.")
        return [*ax, *own]
    if (place := ax.get_subplotspec()) is None:
        left, bottom, width, height = ax.get_position().bounds
        first, *rest = (
            (left + i * width / count, bottom, width / count, height) for i in range(count)
        )
        ax.set_position(first)
        return [ax, *(ax.figure.add_axes(box) for box in rest), *own]
    columns = place.subgridspec(1, count)
    ax.set_subplotspec(columns[0])
    return [ax, *(ax.figure.add_subplot(columns[i]) for i in range(1, count)), *own]


def draw(
    panels: list["Axes"], raster: Raster, scatter: Scatter, sigma: HostArray | None, title: str
) -> None:
    """The data and the model share their colours. `title` is that of the model."""
    colormaps = require("matplotlib", "plot").colormaps
    with np.errstate(all="ignore"):
        misfit = (scatter.mean - scatter.y) / (1 if sigma is None else sigma)
    # The model of a fit that failed may be far off, and must not wash out the data.
    levels, reach = _finite_range(scatter.y), max(map(abs, _finite_range(misfit))) or 1
    label = "model − data" if sigma is None else "(model − data) / σ"
    layers = [
        ("data", scatter.y, None, levels, ""),
        (title, scatter.mean, None, levels, ""),
        ("residual", misfit, "RdBu_r", (-reach, reach), label),
    ]
    left, right, bottom, top = raster.extent or (0, raster.shape[1], 0, raster.shape[0])
    is_square = 1 / _MOST_ELONGATED <= abs((right - left) / (top - bottom)) <= _MOST_ELONGATED
    for ax, (name, values, colours, (low, high), unit) in zip(panels, layers, strict=False):
        image = ax.imshow(
            np.ma.masked_invalid(values.reshape(raster.shape)),
            cmap=colormaps.get_cmap(colours).with_extremes(bad=GREY),
            vmin=low,
            vmax=high,
            extent=raster.extent,
            origin=None if raster.extent is None else "lower",
            aspect="equal" if is_square else "auto",
            interpolation="nearest",
        )
        ax.set_title(name)
        ax.tick_params(labelleft=ax is panels[0])
        ax.figure.colorbar(image, cax=ax.inset_axes(_COLOUR_BAR), label=unit)


def _finite_range(values: HostArray) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    return (float(finite.min()), float(finite.max())) if finite.size else (0.0, 1.0)
