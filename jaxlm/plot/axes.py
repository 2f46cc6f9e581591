"""What the figures share."""

from typing import TYPE_CHECKING

import numpy as np

from jaxlm.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The space that is kept clear around a legend, as a fraction of the axes.
_GAP = 0.02
# A legend that would leave the data less than this fraction of the height goes outside the axes.
_MIN_DATA_HEIGHT = 0.4
# A legend above the data is spread over up to this many columns, to keep it low.
_MAX_COLUMNS = 4


def new_axes() -> "Axes":
    ax: Axes = require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    return ax


def literal(text: str) -> str:
    """Escape the text, so that matplotlib does not read it as mathematics."""
    return text.replace("$", r"\$")


def legend_beside_data(ax: "Axes") -> None:
    """Add a legend that covers no data. If need be, the y axis grows to make room at the top."""
    ax.autoscale_view()
    lines = [line for line in ax.get_lines() if line.get_transform() is ax.transData]
    to_axes = ax.transData + ax.transAxes.inverted()
    points = to_axes.transform(np.concatenate([line.get_xydata() for line in lines]))
    points = points[np.isfinite(points).all(1)]
    box = ax.legend().get_window_extent().transformed(ax.transAxes.inverted())
    if not box.padded(_GAP).count_contains(points) and box.height < 1:
        return
    for columns in range(_MAX_COLUMNS, 0, -1):
        legend = ax.legend(loc="upper center", ncols=columns, fontsize="small")
        box = legend.get_window_extent().transformed(ax.transAxes.inverted())
        if box.width < 1:
            break
    if box.y0 < _MIN_DATA_HEIGHT:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
        return
    top = max(points[:, 1].max(initial=0) / (box.y0 - 2 * _GAP), 1)
    ax.set_ylim(top=to_axes.inverted().transform((0, top))[1])
