"""Find the sources in the Hubble Deep Field, and fit a 2-D Gaussian to all of them in one call.

The picture is NASA's and ships with scikit-image.
"""

import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import EllipseCollection
from skimage import data, feature, filters

import jaxlm

HALF = 5
GRID = np.mgrid[-HALF : HALF + 1, -HALF : HALF + 1][::-1].astype(float)  # columns, then rows
MODEL = jaxlm.models.EllipticalGaussian2D() + jaxlm.models.Constant()
# A source is brighter than the sky, and lies near the middle of its cut-out.
BOUNDS = (
    {"height": 0, "center_x": -3, "center_y": -3, "sigma_x": 0.5, "sigma_y": 0.5, "offset": 0},
    {"height": 3, "center_x": 3, "center_y": 3, "sigma_x": 8, "sigma_y": 8, "offset": 1},
)


def find_sources():
    """The picture, the position of each source, and a cut-out around it."""
    image = data.hubble_deep_field().mean(axis=2, dtype=np.float32) / 255
    smooth = filters.gaussian(image, 1)
    peaks = feature.peak_local_max(smooth, min_distance=4, threshold_abs=0.13, exclude_border=HALF)
    windows = np.lib.stride_tricks.sliding_window_view(image, GRID.shape[1:])
    return image, peaks, windows[peaks[:, 0] - HALF, peaks[:, 1] - HALF]


def fit_sources(cutouts):
    return jaxlm.fit_batch(MODEL, GRID, cutouts, bounds=BOUNDS)


def draw(image, peaks, cutouts, result, path):
    figure = plt.figure(figsize=(11, 6.4), layout="constrained")
    left, right = figure.subfigures(1, 2, width_ratios=[2.05, 1])
    field = left.subplots()
    field.imshow(np.sqrt(image), cmap="gray")
    _, column, row, wide, tall, angle, _ = (result.params[k][result.success] for k in MODEL.names)
    outlines = EllipseCollection(
        5 * wide,
        5 * tall,
        -np.degrees(angle),
        units="x",
        offsets=peaks[result.success, ::-1] + np.c_[column, row],
        offset_transform=field.transData,
        facecolors="none",
        edgecolors="gold",
        linewidths=0.5,
    )
    field.add_collection(outlines)
    field.set(title=f"{len(row)} fitted sources, outlined at 2.5σ", xticks=[], yticks=[])

    shown = np.flatnonzero(result.success)[[40, 150, 300, 500, 800]]
    panels = right.subplots(len(shown), 3, subplot_kw={"xticks": [], "yticks": []})
    for (seen, fitted, rest), i in zip(panels, shown, strict=True):
        model, top = MODEL(GRID, *(result.params[k][i] for k in MODEL.names)), cutouts[i].max()
        seen.imshow(cutouts[i], cmap="magma", vmin=0, vmax=top)
        fitted.imshow(model, cmap="magma", vmin=0, vmax=top)
        rest.imshow(cutouts[i] - model, cmap="RdBu_r", vmin=-top / 2, vmax=top / 2)
    for panel, title in zip(panels[0], ["data", "model", "residual"], strict=True):
        panel.set_title(title)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=100)
    plt.close(figure)


def main(path=Path("out/deep_field.png")):
    image, peaks, cutouts = find_sources()
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        result = fit_sources(cutouts)
        seconds.append(time.perf_counter() - began)
    draw(image, peaks, cutouts, result, path)
    print(f"sources        {len(peaks)}")
    print(f"converged      {result.success.mean():.1%}")
    print(f"compile time   {seconds[0] - seconds[1]:.1f} s")
    print(f"fits a second  {len(peaks) / seconds[1]:,.0f}")
    print(f"figure         {path}")


if __name__ == "__main__":
    main()
