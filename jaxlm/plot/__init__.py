"""Figures of results. They need matplotlib, which is imported on first use."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxlm.core.status import Status
from jaxlm.extras import require
from jaxlm.fitting.result import FitResult
from jaxlm.models.model import Model, parts_of
from jaxlm.numerics import Array
from jaxlm.plot import images
from jaxlm.results.result import Result
from jaxlm.solve import State
from jaxlm.uncertainty.derived import checked_levels
from jaxlm.uncertainty.source import Scatter

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["fit", "history", "parameter_map"]

# Enough for a curve to look smooth.
_CURVE_POINTS = 400
# More error bars than these would only paint the axes over.
_MAX_ERROR_BARS = 300
# The colours span these percentiles, so that a few wild fits do not wash out the rest.
_COLOUR_PERCENTILES = (0.5, 99.5)
# The space that is kept clear around a legend, as a fraction of the axes.
_LEGEND_GAP = 0.02
# A legend that would leave the data less than this fraction of the height goes outside the axes.
_MIN_DATA_HEIGHT = 0.4
# A legend above the data is spread over up to this many columns, to keep it low.
_MAX_LEGEND_COLUMNS = 4


def fit(
    result: FitResult,
    ax: "Axes | Sequence[Axes] | None" = None,
    *,
    level: float | None = 0.95,
    residuals: "bool | Axes" = True,
    components: bool = True,
) -> "Axes":
    """Draw the data, the fitted curve and its confidence band, with the residuals below.

    Data are drawn against `x` if that is one vector, else against their flat index. Real data on a
    2-D grid become three images instead: the data, the model and the residual.

    Args:
        result: A single fit. Of a batch or a global fit, choose one with `res[index]`.
        ax: The matplotlib axes to draw in, which are returned. The default is a new figure.
            Images split them, or take axes for each, of which the first are returned.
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
    deviations = _deviations(scatter)
    name = "fit" if result.success else Status(int(result.status)).name
    if (raster := images.raster_of(scatter)) is not None:
        panels = images.panels_in(ax, residuals)
        images.draw(panels, raster, scatter, deviations, "model" if result.success else name)
        return panels[0]
    if isinstance(ax, Sequence | np.ndarray):
        raise TypeError("ax holds several axes, but these data are no image. Give one.")
    level = None if level is None or not result.success else checked_levels(level).item()
    x = scatter.source.x
    is_vector = getattr(x, "shape", None) == scatter.y.shape and not np.iscomplexobj(x)
    positions = np.asarray(x) if is_vector else np.arange(len(scatter.y))
    grid, curves = _curves(result, scatter, positions, is_vector, level)
    ax = ax or _new_axes()
    below = _residual_axes(ax) if residuals is True else residuals or None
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
    _legend_beside_data(ax)
    if below is not None:
        below.axhline(0, color="0.4", linewidth=0.8)
        below.set_ylabel("residual" if deviations is None else "residual / σ")
    (below if below and residuals is True else ax).set_xlabel("x" if is_vector else "data point")
    return ax


def _components(result: FitResult, scatter: Scatter, grid: Array | None) -> Mapping[str, Array]:
    """Each part of a combined model, on the rising `grid` or else over the flat index."""
    model, x = scatter.source.problem.model, scatter.source.x
    if not isinstance(model, Model) or len(parts_of(model)) < 2:
        return {}
    params = jax.tree.map(np.asarray, result.params)
    params = params if isinstance(params, dict) else dict(zip(model.names, params, strict=True))
    # The result may have helper parameters too.
    params = {name: params[name] for name in model.names}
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


def history(result: Result | State, ax: "Axes | None" = None) -> "Axes":
    """Draw the cost of a solve, its rejected steps, and its damping on a second axis.

    Args:
        result: The result of a single solve, or a `State`, made with `Options(history=True)`.
        ax: The matplotlib axes to draw in, which are returned. The default is a new figure.

    >>> from matplotlib.figure import Figure
    >>> sol = jaxlm.least_squares(lambda x: x**2 - 2, 1.0, options=jaxlm.Options(history=True))
    >>> history(sol, Figure().subplots()).get_ylabel()
    'cost'
    """
    trace = getattr(result, "history", None)
    if trace is None:
        raise ValueError("result has no history. Solve with options=jaxlm.Options(history=True).")
    if np.ndim(result.iterations):
        raise ValueError("result is a batch. Choose one solve with result[index].")
    steps = np.arange(int(result.iterations) + 1)
    cost, damping, accepted = (
        np.asarray(a)[: len(steps)] for a in (trace.cost, trace.damping, trace.accepted)
    )
    rejected = ~accepted & (steps > 0)
    ax = ax or _new_axes()
    twin = ax.twinx()
    lines = ax.plot(steps, cost, ".-", color="C0", label="cost")
    if rejected.any():
        lines += ax.plot(steps[rejected], cost[rejected], "x", color="C3", label="rejected step")
    lines += twin.plot(steps, damping, ".--", color="C1", label="damping")
    for axes, values, name, colour in ((ax, cost, "cost", "C0"), (twin, damping, "damping", "C1")):
        _set_log_scale(axes, values)
        axes.set_ylabel(name, color=colour)
    ax.set_xlabel("iteration")
    ax.locator_params("x", integer=True)
    twin.legend(handles=lines, loc="lower left")
    return ax


def _set_log_scale(ax: "Axes", values: np.ndarray) -> None:
    """The scale leaves room for zero, which an exact solution or an undamped step gives."""
    positive = values[(values > 0) & (values < np.inf)]
    if not positive.size:
        return
    if not (values == 0).any():
        ax.set_yscale("log")
        return
    smallest = 10 ** np.floor(np.log10(float(positive.min())))
    ax.set_yscale("symlog", linthresh=smallest)
    ax.set_ylim(-smallest / 3, 3 * float(positive.max()))


def parameter_map(result: Result, name: str, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """Draw a parameter over a batch: an image for two batch axes, and points for one.

    Solves that failed are grey in an image, and marked along the bottom otherwise.

    Args:
        result: A batch.
        name: A column of `result.to_dataframe()`, such as `"rate"`, `"rate_stderr"` or `"cost"`,
            or `"r_squared"`.
        ax: The matplotlib axes to draw in, which are returned. The default is a new figure.
        style: Passed on to `imshow` or `plot`.

    >>> from matplotlib.figure import Figure
    >>> t = np.arange(4.0)
    >>> res = jaxlm.fit_batch(lambda t, slope: slope * t, t, [2 * t, 3 * t], {"slope": 1.0})
    >>> parameter_map(res, "slope", Figure().subplots()).get_ylabel()
    'slope'
    """
    if not isinstance(result, Result) or np.ndim(result.status) not in (1, 2):
        raise ValueError(
            "result must be a batch with one or two axes. Of a larger one, take result[index]."
        )
    columns = result._facts() | result._columns()
    if name == "r_squared" and name not in columns and isinstance(result, FitResult):
        columns[name] = result.r_squared
    if name not in columns:
        raise ValueError(f"name is {name!r}. Use one of {list(columns)}.")
    # These say why a solve failed, so they are shown for all.
    failed = ~np.asarray(result.success) & (name not in ("success", "status", "iterations"))
    values = np.ma.masked_invalid(np.where(failed, np.nan, np.asarray(columns[name], float)))
    ax = ax or _new_axes()
    # matplotlib would read text between dollars as mathematics.
    label = name.replace("$", r"\$")
    if values.ndim == 2:
        _draw_image(ax, values, label, style)
        return ax
    ax.plot(values, **{"marker": ".", "linestyle": "none", **style})
    if failed.any():
        places, along_axis = np.flatnonzero(failed), ax.get_xaxis_transform()
        ax.plot(places, 0.02 + 0 * places, "x", color="C3", transform=along_axis, label="failed")
        ax.legend()
    ax.set(xlabel="index", ylabel=label)
    return ax


def _draw_image(ax: "Axes", values: np.ma.MaskedArray, label: str, style: dict[str, Any]) -> None:
    colormaps = require("matplotlib", "plot").colormaps
    colours = colormaps.get_cmap(style.get("cmap")).with_extremes(bad=images.GREY)
    defaults: dict[str, Any] = {"interpolation": "nearest"}
    if values.count() and "norm" not in style:
        low, high = np.percentile(values.compressed(), _COLOUR_PERCENTILES)
        defaults |= {"vmin": low, "vmax": high} if low < high else {}
    image = ax.imshow(values, **(defaults | style | {"cmap": colours}))
    ax.locator_params(integer=True)
    ax.figure.colorbar(image, ax=ax, label=label)


def _new_axes() -> "Axes":
    ax: Axes = require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    return ax


def _legend_beside_data(ax: "Axes") -> None:
    """Add a legend that covers no data. If need be, the y axis grows to make room at the top."""
    ax.autoscale_view()
    lines = [line for line in ax.get_lines() if line.get_transform() is ax.transData]
    to_axes = ax.transData + ax.transAxes.inverted()
    points = to_axes.transform(np.concatenate([line.get_xydata() for line in lines]))
    points = points[np.isfinite(points).all(1)]
    box = ax.legend().get_window_extent().transformed(ax.transAxes.inverted())
    if not box.padded(_LEGEND_GAP).count_contains(points) and box.height < 1:
        return
    for columns in range(_MAX_LEGEND_COLUMNS, 0, -1):
        legend = ax.legend(loc="upper center", ncols=columns, fontsize="small")
        box = legend.get_window_extent().transformed(ax.transAxes.inverted())
        if box.width < 1:
            break
    if box.y0 < _MIN_DATA_HEIGHT:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
        return
    top = max(points[:, 1].max(initial=0) / (box.y0 - 2 * _LEGEND_GAP), 1)
    ax.set_ylim(top=to_axes.inverted().transform((0, top))[1])
