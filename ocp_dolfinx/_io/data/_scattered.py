"""A function from its values at scattered points: linear within their convex hull, nearest outside it."""

import logging
import math
from collections.abc import Callable
from functools import partial

from mpi4py import MPI

import numpy as np

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.exchange import group_rows
from ocp_dolfinx._runtime.parallel import shared_failure
from ocp_dolfinx._runtime.reporting import DATA, point_text, report

# Points count as lying in a plane or on a line if they leave it by this share of their spacing at most.
_FLATNESS = 0.05
_LEAST_EXTENT = 1e-9  # An extent below this share of the data's diameter counts as none.
# A curved surface bulges out of the hull of its points. A point just outside is moved towards the centre,
# by these shares of its distance from the nearest data point, until it is inside.
_INWARD_STEPS = (1e-10, 1e-7, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1)
# Continuing the data is worth a warning beyond this share of their diameter, and twice their spacing.
_NOTABLE_GAP = 0.1
_SPACING_SAMPLE = 5000  # About this many points serve to estimate the spacing.


class ScatteredData:
    """`values` (n, m) at `points` (n, dim), which all ranks hold. Those at one place are averaged."""

    degree, is_continuous = 1, True

    def __init__(self, comm: MPI.Comm, points: np.ndarray, values: np.ndarray, name: str) -> None:
        from scipy.spatial import cKDTree

        self._comm, self._name, self._has_warned = comm, name, False
        order, starts, group = group_rows(points)
        self._values = np.add.reduceat(values[order], starts) / np.bincount(group)[:, None]
        points = points[order[starts]]
        if len(points) < 2:
            raise InputError("a function needs values at two places at least")
        self.components, self.low, self.high = values.shape[1], points.min(axis=0), points.max(axis=0)
        self._centre, self._diameter = points.mean(axis=0), float(np.linalg.norm(self.high - self.low))
        self._tree, self._spacing = cKDTree(points), _spacing(points)
        self._axes = _spanning_axes(points - self._centre, self._diameter)
        self._linear = _linear_interpolant(self._local(points), self._values)

    def sample(self, x: np.ndarray) -> np.ndarray:
        """The values (n, m) at this rank's points `x` (n, dim). Collective."""
        with shared_failure(self._comm):
            values, gaps = self._values_and_gaps(x)
        farthest = (gaps.max(), x[gaps.argmax()].tolist()) if len(x) else (0.0, [])
        gap, point = max(self._comm.allgather(farthest))
        place = point_text(point, 4, self._diameter)
        if gap > self._diameter:
            raise InputError(f"the data do not cover the point {place}, which is {gap:.3g} away from them")
        if gap > max(_NOTABLE_GAP * self._diameter, 2 * self._spacing) and not self._has_warned:
            self._has_warned = True
            message = f"{self._name}: the nearest values are used up to {gap:.3g} away, at {place}"
            report(self._comm, logging.WARNING, message, DATA)
        return values

    def _local(self, x: np.ndarray) -> np.ndarray:
        return (x - self._centre) @ self._axes.T / self._diameter

    def _values_and_gaps(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A gap is the distance from the plane of the data, or outside their hull from the nearest point."""
        if not len(x):
            return np.zeros((0, self.components)), np.zeros(0)
        local = self._local(x)
        values = self._linear(local)
        gaps = np.linalg.norm(x - self._centre - self._diameter * local @ self._axes, axis=1)
        outside = np.flatnonzero(np.isnan(values[:, 0]))
        gaps[outside], nearest = self._tree.query(x[outside])
        values[outside] = self._values[nearest]
        for share in _INWARD_STEPS:
            reach = np.linalg.norm(local[outside], axis=1) * self._diameter
            fraction = share * np.minimum(gaps[outside], self._spacing) / reach
            moved = self._linear(local[outside] * (1 - fraction[:, None]))
            is_inside = ~np.isnan(moved[:, 0])
            values[outside[is_inside]], gaps[outside[is_inside]] = moved[is_inside], 0
            outside = outside[~is_inside]
        return values, gaps


def _spacing(points: np.ndarray) -> float:
    """The median distance from a point to its nearest neighbour, in a sample of a few thousand."""
    from scipy.spatial import cKDTree

    sample = points[:: 1 + len(points) // _SPACING_SAMPLE]
    return float(np.median(cKDTree(points, balanced_tree=False).query(sample, 2)[0][:, 1]))


def _spanning_axes(centred: np.ndarray, diameter: float) -> np.ndarray:
    """Orthonormal rows that span the line, plane or space of the points; coordinate axes if they do."""
    varies = np.ptp(centred, axis=0) > _LEAST_EXTENT * diameter
    principal = np.linalg.eigh(centred.T @ centred)[1].T[::-1]
    for count in range(1, varies.sum()):
        thickness = np.abs(centred @ principal[count:].T).max()
        if thickness <= _LEAST_EXTENT * diameter or (
            thickness <= _FLATNESS * diameter
            and thickness <= _FLATNESS * _spacing(centred @ principal[:count].T)
        ):
            return principal[:count]
    return np.eye(len(varies))[varies]


def _linear_interpolant(points: np.ndarray, values: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Multilinear on a full grid, else linear on the Delaunay triangulation. It is NaN outside the hull."""
    from scipy.interpolate import LinearNDInterpolator, RegularGridInterpolator
    from scipy.spatial import QhullError

    lines, indices = zip(*(np.unique(axis, return_inverse=True) for axis in points.T), strict=True)
    shape = tuple(map(len, lines))
    if len(shape) == 1 or math.prod(shape) == len(points):
        grid = np.empty((*shape, values.shape[1]))
        grid[indices] = values
        return RegularGridInterpolator(lines, grid, bounds_error=False)
    try:
        return partial(_in_walking_order, LinearNDInterpolator(points, values))
    except QhullError as error:
        raise InputError(f"the points cannot be triangulated: {str(error).splitlines()[0]}") from None


def _in_walking_order(interpolant: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    """SciPy walks from each point's simplex to the next one's, so neighbours should follow each other."""
    from scipy.spatial import cKDTree

    order = cKDTree(x, balanced_tree=False).indices
    return interpolant(x[order])[np.argsort(order)]
