"""Figures of solves: the course of one, and a map of a batch."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlm.extras import require
from jaxlm.plot.axes import literal, new_axes
from jaxlm.results.result import Result
from jaxlm.solve import State

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The colours span these percentiles, so that a few wild fits do not wash out the rest.
_COLOUR_PERCENTILES = (0.5, 99.5)
_FAILED_GREY = "0.75"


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
        raise ValueError("result is a batch. Pick one solve: jax.tree.map(lambda a: a[i], result).")
    steps = np.arange(int(result.iterations) + 1)
    cost, damping, accepted = (
        np.asarray(a)[: len(steps)] for a in (trace.cost, trace.damping, trace.accepted)
    )
    rejected = ~accepted & (steps > 0)
    ax = ax or new_axes()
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
        name: A column of `result.to_dataframe()`, such as `"rate"`, `"rate_stderr"` or `"cost"`.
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
            "result must be a batch with one or two axes. Take a slice of a larger one with "
            "jax.tree.map(lambda a: a[i], result)."
        )
    columns = result._facts() | result._columns()
    if name not in columns:
        raise ValueError(f"name is {name!r}. Use one of {list(columns)}.")
    # These say why a solve failed, so they are shown for all.
    failed = ~np.asarray(result.success) & (name not in ("success", "status", "iterations"))
    values = np.ma.masked_invalid(np.where(failed, np.nan, np.asarray(columns[name], float)))
    ax = ax or new_axes()
    if values.ndim == 2:
        _draw_image(ax, values, literal(name), style)
        return ax
    ax.plot(values, **{"marker": ".", "linestyle": "none", **style})
    if failed.any():
        places, along_axis = np.flatnonzero(failed), ax.get_xaxis_transform()
        ax.plot(places, 0.02 + 0 * places, "x", color="C3", transform=along_axis, label="failed")
        ax.legend()
    ax.set(xlabel="index", ylabel=literal(name))
    return ax


def _draw_image(ax: "Axes", values: np.ma.MaskedArray, label: str, style: dict[str, Any]) -> None:
    colormaps = require("matplotlib", "plot").colormaps
    colours = colormaps.get_cmap(style.get("cmap")).with_extremes(bad=_FAILED_GREY)
    defaults: dict[str, Any] = {"interpolation": "nearest"}
    if values.count() and "norm" not in style:
        low, high = np.percentile(values.compressed(), _COLOUR_PERCENTILES)
        defaults |= {"vmin": low, "vmax": high} if low < high else {}
    image = ax.imshow(values, **(defaults | style | {"cmap": colours}))
    ax.locator_params(integer=True)
    ax.figure.colorbar(image, ax=ax, label=label)
