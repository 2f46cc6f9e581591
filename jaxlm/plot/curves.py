"""A fit's data, curve, band and residuals."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxlm.core.status import Status
from jaxlm.extras import require
from jaxlm.fitting.result import FitResult
from jaxlm.models.model import Combination
from jaxlm.numerics import Array
from jaxlm.plot.axes import legend_beside_data, new_axes
from jaxlm.uncertainty.derived import checked_levels
from jaxlm.uncertainty.source import Scatter

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Enough for a curve to look smooth.
_CURVE_POINTS = 400
# More error bars than these would only paint the axes over.
_MAX_ERROR_BARS = 300


def fit(
    result: FitResult,
    ax: "Axes | None" = None,
    *,
    level: float | None = 0.95,
    residuals: "bool | Axes" = True,
    components: bool = True,
) -> "Axes":
    """Draw the data, the fitted curve and its confidence band, with the residuals below.

    Data are drawn against `x` if that is one vector, else against their flat index.

    Args:
        result: A single fit, not a batch.
        ax: The matplotlib axes to draw in, which are returned. The default is a new figure.
        level: The confidence level of the band. None leaves the band out.
        residuals: True splits a panel off `ax`, False leaves them out, and axes receive them.
        components: Whether to draw each part of a model that is combined from `jaxlm.models`.

    >>> from matplotlib.figure import Figure
    >>> res = jaxlm.fit(lambda t, a, b: a + b * t, [0, 1, 2, 3], [1, 2, 4, 7], [1, 1])
    >>> fit(res, Figure().subplots()).get_legend_handles_labels()[1]
    ['data', 'fit', '95% confidence']
    """
    if not isinstance(result, FitResult):
        raise TypeError(f"result is a {type(result).__name__}. Pass what jaxlm.fit returned.")
    scatter = Scatter.of(result._recall("plot.fit"))
    level = None if level is None or not result.success else checked_levels(level).item()
    x = scatter.source.x
    is_vector = getattr(x, "shape", None) == scatter.y.shape and not np.iscomplexobj(x)
    positions = np.asarray(x) if is_vector else np.arange(len(scatter.y))
    grid, curves = _curves(result, scatter, positions, is_vector, level)
    ax = ax or new_axes()
    below = _residual_axes(ax) if residuals is True else residuals or None
    deviations = _deviations(scatter)
    name = "fit" if result.success else Status(int(result.status)).name
    is_complex = np.iscomplexobj(scatter.y)
    parts = {", real": np.real, ", imaginary": np.imag} if is_complex else {"": np.real}
    for suffix, part in parts.items():
        y = part(scatter.y)
        (dots,) = ax.plot(positions, y, ".", alpha=0.7, label=f"data{suffix}")
        (line,) = ax.plot(grid, part(curves[0]), label=f"{name}{suffix}", zorder=3)
        if deviations is not None and len(positions) <= _MAX_ERROR_BARS:
            ax.errorbar(positions, y, deviations, fmt="none", ecolor=dots.get_color(), alpha=0.4)
        if level is not None and np.isfinite(curves[1]).any():
            lower, upper, colour = part(curves[1]), part(curves[2]), line.get_color()
            label = f"{100 * level:.4g}% confidence{suffix}"
            ax.fill_between(grid, lower, upper, label=label, color=colour, alpha=0.25, linewidth=0)
        if below is not None:
            with np.errstate(all="ignore"):
                misfit = part(scatter.y - scatter.mean) / (1 if deviations is None else deviations)
            below.plot(positions, misfit, ".", color=dots.get_color(), alpha=0.7)
    if components:
        for label, curve in _components(result, scatter, grid if is_vector else None).items():
            ax.plot(grid, curve.real, "--", linewidth=1, label=label)
    ax.set_ylabel("y")
    legend_beside_data(ax)
    if below is not None:
        below.axhline(0, color="0.4", linewidth=0.8)
        below.set_ylabel("residual" if deviations is None else "residual / σ")
    (below if below and residuals is True else ax).set_xlabel("x" if is_vector else "data point")
    return ax


def _components(result: FitResult, scatter: Scatter, grid: Array | None) -> Mapping[str, Array]:
    """Each part of a combined model, on the rising `grid` or else over the flat index."""
    model, x = scatter.source.problem.model, scatter.source.x
    if not isinstance(model, Combination):
        return {}
    params = jax.tree.map(np.asarray, result.params)
    params = params if isinstance(params, dict) else dict(zip(model.names, params, strict=True))
    if grid is None:
        return {label: np.ravel(a) for label, a in model.components(x, **params).items()}
    if len(grid) != len(x):
        return model.components(grid, **params)
    return {label: a[np.argsort(x)] for label, a in model.components(x, **params).items()}


def _residual_axes(ax: "Axes") -> "Axes":
    """The axes for the residuals, which further fits in `ax` share."""
    label, place = f"residuals of {id(ax)}", ax.get_subplotspec()
    siblings: list[Axes] = ax.get_shared_x_axes().get_siblings(ax)
    for other in siblings:
        if other is not ax and other.get_label() == label:
            return other
    ax.tick_params(labelbottom=False)
    if place is None:
        divider = require("mpl_toolkits.axes_grid1", "plot").make_axes_locatable(ax)
        below: Axes = divider.append_axes("bottom", "30%", pad=0.1, sharex=ax, label=label)
        return below
    rows = place.subgridspec(2, 1, height_ratios=(3, 1), hspace=0.05)
    ax.set_subplotspec(rows[0])
    return ax.figure.add_subplot(rows[1], sharex=ax, label=label)


def _deviations(scatter: Scatter) -> np.ndarray | None:
    """The standard deviation of each point, if the fit was given any or is of counts."""
    if scatter.is_counts:
        return np.asarray(np.sqrt(np.maximum(scatter.mean, 0)))
    if scatter.sigma.size == 1 and scatter.sigma[0] == 1 and np.isfinite(scatter.source.dof):
        return None
    return np.where(scatter.known, np.abs(scatter.sigma), np.nan)


def _curves(
    result: FitResult, scatter: Scatter, positions: np.ndarray, is_vector: bool, level: float | None
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Points in rising order, and on them the curve and the band's two ends."""
    grid = _fine_grid(result, scatter, positions) if is_vector else None
    band = () if level is None else result.confidence_band(grid, level)
    points = positions if grid is None else grid
    order = np.argsort(points)
    return points[order], [np.ravel(a)[order] for a in (result.predict(grid).value, *band)]


def _fine_grid(result: FitResult, scatter: Scatter, positions: np.ndarray) -> np.ndarray | None:
    """More points for the curve, unless the model is tied to its own, as a convolution is."""
    finite = np.isfinite(positions) & np.isfinite(scatter.mean)
    if len(positions) >= _CURVE_POINTS or not finite.any() or positions.dtype == bool:
        return None
    between = np.linspace(positions[finite].min(), positions[finite].max(), _CURVE_POINTS)
    grid = np.concatenate([positions[finite], between])
    try:
        values = np.asarray(result.predict(grid).value)
    except (TypeError, ValueError, IndexError):
        return None
    fitted = np.ravel(result.predict().value)[finite]
    allowed = np.finfo(fitted.dtype).eps ** 0.5 * np.abs(fitted).max()
    agrees = values.shape == grid.shape and (abs(values[: len(fitted)] - fitted) <= allowed).all()
    return grid if agrees else None
