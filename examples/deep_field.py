"""Find the sources in the Hubble Deep Field, and fit a 2-D Gaussian to all of them in one call.

The picture is NASA's and ships with scikit-image.
"""

import time
from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import EllipseCollection
from skimage import data, feature, filters

import jaxlm

HALF = 5
GRID = np.mgrid[-HALF : HALF + 1, -HALF : HALF + 1].astype(float)
# Height, row, column, width along rows, width along columns, correlation, sky.
BOUNDS = ([0, -3, -3, 0.5, 0.5, -0.9, 0], [3, 3, 3, 8, 8, 0.9, 1])


def gaussian(grid, height, row, column, tall, wide, skew, sky):
    u, v = (grid[0] - row) / tall, (grid[1] - column) / wide
    return height * jnp.exp(-(u**2 - 2 * skew * u * v + v**2) / (2 * (1 - skew**2))) + sky


def find_sources():
    """The picture, the position of each source, a cut-out around it, and a start for its fit."""
    image = data.hubble_deep_field().mean(axis=2, dtype=np.float32) / 255
    smooth = filters.gaussian(image, 1)
    peaks = feature.peak_local_max(smooth, min_distance=4, threshold_abs=0.13, exclude_border=HALF)
    windows = np.lib.stride_tricks.sliding_window_view(image, GRID.shape[1:])
    cutouts = windows[peaks[:, 0] - HALF, peaks[:, 1] - HALF]
    sky = cutouts.min(axis=(1, 2))
    starts = np.tile([0, 0, 0, 1.5, 1.5, 0, 0], (len(peaks), 1))
    starts[:, 0], starts[:, 6] = cutouts[:, HALF, HALF] - sky, sky
    return image, peaks, cutouts, starts


def fit_sources(cutouts, starts):
    return jaxlm.fit_batch(gaussian, GRID, cutouts, starts, bounds=BOUNDS)


def draw(image, peaks, cutouts, result, path):
    figure = plt.figure(figsize=(11, 6.4), layout="constrained")
    left, right = figure.subfigures(1, 2, width_ratios=[2.05, 1])
    field = left.subplots()
    field.imshow(np.sqrt(image), cmap="gray")
    _, row, column, tall, wide, skew, _ = result.params[result.success].T
    shapes = np.transpose([[wide**2, skew * tall * wide], [skew * tall * wide, tall**2]], (2, 0, 1))
    variances, axes = np.linalg.eigh(shapes)
    outlines = EllipseCollection(
        *(5 * np.sqrt(variances.T)),
        -np.degrees(np.arctan2(axes[:, 1, 0], axes[:, 0, 0])),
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
        model, top = gaussian(GRID, *result.params[i]), cutouts[i].max()
        seen.imshow(cutouts[i], cmap="magma", vmin=0, vmax=top)
        fitted.imshow(model, cmap="magma", vmin=0, vmax=top)
        rest.imshow(cutouts[i] - model, cmap="RdBu_r", vmin=-top / 2, vmax=top / 2)
    for panel, title in zip(panels[0], ["data", "model", "residual"], strict=True):
        panel.set_title(title)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=100)
    plt.close(figure)


def main(path=Path("out/deep_field.png")):
    image, peaks, cutouts, starts = find_sources()
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        result = fit_sources(cutouts, starts)
        seconds.append(time.perf_counter() - began)
    draw(image, peaks, cutouts, result, path)
    print(f"sources        {len(peaks)}")
    print(f"converged      {result.success.mean():.1%}")
    print(f"compile time   {seconds[0] - seconds[1]:.1f} s")
    print(f"fits a second  {len(peaks) / seconds[1]:,.0f}")
    print(f"figure         {path}")


if __name__ == "__main__":
    main()
