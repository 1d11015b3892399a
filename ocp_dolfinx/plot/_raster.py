"""Evaluating expressions at the pixels of a view.

Each rank fills the pixels that its own cells cover, so that the data sent to rank 0 do not grow with
the mesh, and any degree, jump or kink is shown as it is.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix
import numpy as np

from ocp_dolfinx._pointwise import Region
from ocp_dolfinx._pointwise.cutting import _lattice
from ocp_dolfinx._runtime.parallel import shared_failure

_PIXELS = 760  # Along the longer side.
_CANDIDATES_PER_BATCH = 500_000  # Pairs of a pixel and a simplex that are tested at once.
_EDGE_ON = 1e-12  # A simplex whose projection has a relative determinant below this is seen edge on.
_INSIDE_TOLERANCE = 1e-9  # How far a barycentric coordinate may be negative.


@dataclass(frozen=True)
class View:
    """A parallel projection. The rows of `axes` point right, up and, in 3D, at the viewer."""

    axes: np.ndarray
    origin: np.ndarray
    pixel: np.ndarray
    shape: tuple[int, int]
    size: np.ndarray

    @staticmethod
    def of(mesh: Any, eye: Sequence[float] | np.ndarray | None = None) -> "View":
        """The view from the direction `eye`; by default from above, with a solid cut at half height."""
        axes = np.eye(mesh.geometry.dim)
        if eye is not None:
            right = np.cross([0, 0, 1], eye)
            axes = np.array([right, np.cross(eye, right), eye])
            axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        x = mesh.geometry.x[:, : len(axes)] @ axes.T
        ends = np.array([-x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)])
        mesh.comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
        origin, size = -ends[0], ends.sum(axis=0)
        counts = np.ceil(_PIXELS * np.maximum(size[:2] / size[:2].max(), 0.1)).astype(int)
        origin[2:] += (0.5 + 1e-7) * size[2:]  # Just off the middle, where faces tend to lie.
        pixel = np.append(size[:2] / counts, np.full(len(axes) - 2, size.max() / _PIXELS))
        return View(axes, origin, pixel, (counts[1], counts[0]), size)

    @property
    def extent(self) -> tuple[float, ...]:
        return tuple(
            end for low, size in zip(self.origin[:2], self.size, strict=False) for end in (low, low + size)
        )

    def place(self, x: np.ndarray) -> np.ndarray:
        """Coordinates in pixels; the centres of pixels are at whole numbers."""
        return (x @ self.axes.T - self.origin) / self.pixel - [0.5, 0.5, 0][: len(self.axes)]


@dataclass(frozen=True)
class Image:
    """Arrays over the pixels, on rank 0.

    `gap` is the distance to the nearest edge of a cell, in pixels; `size` is the cell's, as a length.
    """

    depth: np.ndarray
    gap: np.ndarray
    size: np.ndarray
    values: np.ndarray

    @property
    def covered(self) -> np.ndarray:
        return np.isfinite(self.depth)


def rasterize(region: Region, view: View, expressions: Sequence[Any] = ()) -> Image:
    """Scalar expressions on the entities that are nearest to the viewer; NaN where there is none."""
    comm, count = region.mesh.comm, view.shape[0] * view.shape[1]
    depth, layers = np.full(count, -np.inf), np.full((2 + len(expressions), count), -np.inf)
    with shared_failure(comm):
        for pixels, near, gap, entities, reference in _hits(region, view):
            np.maximum.at(depth, pixels, near)
            seen = np.flatnonzero(near == depth[pixels])
            points = region.points(entities[seen], reference[seen, None])
            values = [points.evaluate(expression)[:, 0] for expression in expressions]
            size = region.density(entities[seen], points)[:, 0] ** (1 / reference.shape[1])
            layers[:, pixels[seen]] = [gap[seen], size, *values]
    front = np.empty(count)
    comm.Allreduce(depth, front, op=MPI.MAX)
    layers[:, depth < front] = -np.inf
    layers[np.isnan(layers)] = -np.inf
    comm.Reduce(MPI.IN_PLACE if comm.rank == 0 else layers, layers if comm.rank == 0 else None, op=MPI.MAX)
    images = np.where(np.isfinite(layers), layers, np.nan).reshape(-1, *view.shape)
    return Image(front.reshape(view.shape), images[0], images[1], images[2:])


def _hits(region: Region, view: View) -> Iterator[tuple[np.ndarray, ...]]:
    """Batches of pixels, each with its depth, gap, entity and reference point."""
    flat = region.mesh.ufl_domain().is_piecewise_linear_simplex_domain()
    lattice, simplices = _lattice(region.cell_type, 1 if flat else 2 if region.mesh.topology.dim == 3 else 4)
    dim = lattice.shape[1]
    normals = basix.cell.facet_outward_normals(region.cell_type)
    walls = (lattice @ normals.T).max(axis=0)
    for entities in region.batches(len(simplices)):
        corners = view.place(region.points(entities, lattice).x.transpose(1, 2, 0))[:, simplices]
        corners = corners.reshape(-1, *corners.shape[2:])
        low = np.ceil(corners[..., :2].min(axis=1)).astype(int).clip(0)
        high = np.minimum(np.floor(corners[..., :2].max(axis=1)).astype(int) + 1, view.shape[::-1])
        shown = (high > low).all(axis=1)
        if dim == 3:
            shown &= (corners[..., 2].min(axis=1) <= 0) & (corners[..., 2].max(axis=1) >= 0)
        pieces = np.flatnonzero(shown)
        edges = (corners[pieces, 1:] - corners[pieces, :1])[..., :dim]
        face_on = np.abs(np.linalg.det(edges)) > _EDGE_ON * np.abs(edges).max(axis=2).prod(axis=1)
        pieces, inverse = pieces[face_on], np.linalg.inv(edges[face_on])
        frames = lattice[simplices[pieces % len(simplices)]]
        slopes = np.linalg.norm(inverse[:, :2] @ (frames[:, 1:] - frames[:, :1]) @ normals.T, axis=1)
        for owner, at in _boxes(low[pieces], high[pieces]):
            offset = np.pad(at, ((0, 0), (0, dim - 2))) - corners[pieces[owner], 0, :dim]
            weights = np.einsum("pi,pij->pj", offset, inverse[owner])
            weights = np.column_stack([1 - weights.sum(axis=1), weights])
            inside = (weights >= -_INSIDE_TOLERANCE).all(axis=1)
            owner, at, weights = owner[inside], at[inside], weights[inside]
            reference = np.einsum("pv,pvi->pi", weights, frames[owner])
            gap = ((walls - reference @ normals.T).clip(1e-12) / slopes[owner].clip(1e-30)).min(axis=1)
            near = np.einsum("pv,pvi->p", weights, corners[pieces[owner], :, 2:])
            yield at @ [1, view.shape[1]], near, gap, entities[pieces[owner] // len(simplices)], reference


def _boxes(low: np.ndarray, high: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Batches of all pixels in the boxes, and the box of each."""
    sides = high - low
    ends = np.cumsum(sides.prod(axis=1))
    for first in range(0, ends.max(initial=0), _CANDIDATES_PER_BATCH):
        numbers = np.arange(first, min(first + _CANDIDATES_PER_BATCH, ends[-1]))
        owner = np.searchsorted(ends, numbers, side="right")
        rows, columns = np.divmod(ends[owner] - 1 - numbers, sides[owner, 0])
        yield owner, low[owner] + np.column_stack([columns, rows])
