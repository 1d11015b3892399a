"""A function at a few times, on one scale."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ocp_dolfinx._driver.series import Series
from ocp_dolfinx._pointwise import Region
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx.plot import _curves
from ocp_dolfinx.plot._figure import Block, Panel, side_by_side
from ocp_dolfinx.plot._maps import Layer, maps_on_one_scale

_SNAPSHOTS = 4  # The number of times that are shown by default.


def evenly(count: int, most: int) -> np.ndarray:
    """Indices below `count`, with the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def snapshot_indices(series: Series, times: Sequence[float] | None = None) -> np.ndarray:
    """The indices of the stored times nearest to `times`, or of a few evenly spaced ones."""
    if times is None:
        return evenly(len(series), _SNAPSHOTS)
    try:
        wanted = np.array(times, dtype=float).ravel()
    except (TypeError, ValueError):
        wanted = np.zeros(0)
    if not len(wanted) or not ((wanted >= 0) & (wanted <= series.end)).all():
        raise InputError(f"times must be one or more numbers in [0, {series.end:g}], not {times!r}")
    return np.unique(np.abs(series.times - wanted[:, None]).argmin(axis=1))


def snapshot_block(region: Region, snapshots: Mapping[float, Any], title: str) -> Block:
    """A column for each time; on an interval, a curve for each. Collective."""
    layers = {f"t = {time:.4g}": Layer(region, expression) for time, expression in snapshots.items()}
    heading = next(iter(layers.values())).heading(title)
    if region.mesh.topology.dim > 1:
        titled = [(layer, f"{heading}, {label}") for label, layer in layers.items()]
        return side_by_side(maps_on_one_scale(region.mesh, titled))
    arranged = _curves.sample(region, {label: layer.scalars[0] for label, layer in layers.items()})
    return [[Panel(partial(_draw_curves, arranged, region.mesh.geometry.dim), heading, 6.0)]]


def _draw_curves(arranged: Any, dim: int, axes: Any) -> None:
    curves = arranged()
    for label in curves.values:
        _curves.plot(axes, curves, label, label=label)
    axes.set_xlabel("x₁" if dim == 1 else "arc length")
    _curves.legend_below(axes)
