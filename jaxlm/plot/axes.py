"""What the figures share."""

from typing import Any

import numpy as np

from jaxlm.extras import require

# As shares of the axes: the space around a legend, and the least that it leaves to the data.
_GAP, _LEAST_ROOM = 0.02, 0.4
_MOST_COLUMNS = 4


def axes_or_new(ax: Any) -> Any:
    if ax is not None:
        return ax
    return require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def literal(text: str) -> str:
    """Text in which matplotlib finds no mathematics."""
    return text.replace("$", r"\$")


def legend_beside_data(ax: Any) -> None:
    """Where the legend finds no free place, the axis grows to make one at the top."""
    ax.autoscale_view()
    lines = [line for line in ax.get_lines() if line.get_transform() is ax.transData]
    to_axes = ax.transData + ax.transAxes.inverted()
    points = to_axes.transform(np.concatenate([line.get_xydata() for line in lines]))
    points = points[np.isfinite(points).all(1)]

    def extent(**settings: Any) -> Any:
        return ax.legend(**settings).get_window_extent().transformed(ax.transAxes.inverted())

    box = extent()
    if not box.padded(_GAP).count_contains(points) and box.height < 1:
        return
    for columns in range(_MOST_COLUMNS, 0, -1):
        box = extent(loc="upper center", ncols=columns, fontsize="small")
        if box.width < 1:
            break
    if box.y0 < _LEAST_ROOM:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
        return
    top = max(points[:, 1].max(initial=0) / (box.y0 - 2 * _GAP), 1)
    ax.set_ylim(top=to_axes.inverted().transform((0, top))[1])
