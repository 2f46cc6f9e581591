"""The cost and the damping over the iterations."""

from typing import Any

import numpy as np

from jaxlm.plot.axes import axes_or_new


def history(result: Any, ax: Any = None) -> Any:
    """Draw the cost of a solve, its rejected steps, and its damping on a second axis.

    Args:
        result: A lone result or a `State`, made with `Options(history=True)`.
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
    ax = axes_or_new(ax)
    twin = ax.twinx()
    lines = ax.plot(steps, cost, ".-", color="C0", label="cost")
    if rejected.any():
        lines += ax.plot(steps[rejected], cost[rejected], "x", color="C3", label="rejected step")
    lines += twin.plot(steps, damping, ".--", color="C1", label="damping")
    for axes, values, name, colour in ((ax, cost, "cost", "C0"), (twin, damping, "damping", "C1")):
        _scale(axes, values)
        axes.set_ylabel(name, color=colour)
    ax.set_xlabel("iteration")
    ax.xaxis.get_major_locator().set_params(integer=True)
    twin.legend(handles=lines, loc="lower left")
    return ax


def _scale(ax: Any, values: np.ndarray) -> None:
    """Logarithmic, with room for zero: an exact solution, or an undamped step."""
    positive = values[(values > 0) & (values < np.inf)]
    if not positive.size:
        return
    if not (values == 0).any():
        ax.set_yscale("log")
        return
    smallest = 10 ** np.floor(np.log10(float(positive.min())))
    ax.set_yscale("symlog", linthresh=smallest)
    ax.set_ylim(-smallest / 3, 3 * float(positive.max()))
