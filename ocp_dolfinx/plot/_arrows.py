"""Arrows for vectors, on a colour map or along a boundary curve."""

from typing import Any

import numpy as np

from ocp_dolfinx.plot._figure import INK
from ocp_dolfinx.plot._raster import View

_ACROSS = 16  # Arrows along the longer side of a square picture.
# This share of the arrows sets the scale, and the others are shortened: a pole must not hide the rest.
_UNSHORTENED = 0.95
_SHORTEST = 0.04  # Of the longest. Shorter ones would be dots.
_NEGLIGIBLE = 1e-6  # Vectors below this share of the longest do not count for the scale.


def on_grid(axes: Any, view: View, components: np.ndarray) -> None:
    """Draw arrows on a grid. `components` has an image for each coordinate, NaN without a vector."""
    step = max(1, round(np.prod(view.shape) ** 0.5 / _ACROSS))
    rows, columns = np.meshgrid(
        *(np.arange(count % step // 2 + step // 2, count, step) for count in view.shape)
    )
    vectors = components[:, rows.ravel(), columns.ravel()].T
    places = view.origin[:2] + view.pixel[:2] * (np.column_stack([columns.ravel(), rows.ravel()]) + 0.5)
    style = {"pivot": "middle", "color": "white", "edgecolor": INK, "linewidth": 0.4}
    draw(axes, places, vectors @ view.axes[:2].T, step * view.pixel[:2].min(), **style)


def draw(axes: Any, places: np.ndarray, vectors: np.ndarray, longest: float, **style: Any) -> None:
    """Draw `vectors` at `places`, both of shape (n, 2). `longest` is in the picture's coordinates."""
    lengths = np.nan_to_num(np.linalg.norm(vectors, axis=1))
    if not lengths.any():
        return
    limit = np.quantile(lengths[lengths > _NEGLIGIBLE * lengths.max()], _UNSHORTENED)
    shown = lengths > _SHORTEST * limit
    scaled = longest * vectors[shown] / np.maximum(lengths[shown], limit)[:, None]
    shaft = {"units": "inches", "width": 0.02, "headwidth": 3.5, "headlength": 4, "headaxislength": 3.5}
    axes.quiver(*places[shown].T, *scaled.T, angles="xy", scale_units="xy", scale=1, **shaft, **style)
