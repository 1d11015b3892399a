"""One rank's share of a simplex mesh as plain arrays, and its conversion to a DOLFINx mesh.

DOLFINx's `create_mesh` takes superlinear time and numbers cells by the partition. Here the cells of
all ranks form one sequence, in which children replace their parent, and each rank holds a stretch
of it. So neither that order nor the order of a cell's vertices depends on the number of ranks.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.common import IndexMap

from ocp_dolfinx._runtime.exchange import (
    VERTEX_MAP_TAG,
    Route,
    SharedKeys,
    global_indices,
    group_rows,
    offset,
)
from ocp_dolfinx._runtime.private_api import mesh_in_given_order

SIMPLICES = {1: "interval", 2: "triangle", 3: "tetrahedron"}
_MAX_IMBALANCE = 1.05  # The largest rank's number of cells over the mean.


@cache
def reference_entities(cell: str, dim: int) -> np.ndarray:
    """The local vertices of each entity of dimension `dim` of a cell, in DOLFINx's order."""
    return np.array(basix.topology(basix.CellType[cell])[dim])


def edge_keys(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """One integer for each unordered pair of local vertices."""
    keys = np.minimum(first, second).astype(np.int64)
    keys <<= 32
    keys |= np.maximum(first, second)
    return keys


def edge_ends(keys: np.ndarray) -> np.ndarray:
    """The two local vertices of each of the `edge_keys`, the lower one first."""
    return np.stack([keys >> 32, keys & 0xFFFFFFFF], axis=1, dtype=np.int32)


def signed_volumes(x: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The signed areas of triangles in the plane, or the signed volumes of tetrahedra."""
    origin = x.take(cells[:, 0], axis=0)
    a, b, *c = (x.take(column, axis=0) - origin for column in cells.T[1:])
    return (np.cross(a, b) * c[0]).sum(axis=1) / 6 if c else (a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]) / 2


@dataclass(frozen=True)
class Patch:
    """The cells that one rank owns, with their vertices and labels. It has no ghost cells."""

    x: np.ndarray  # (vertices, geometric dimension)
    cells: np.ndarray  # (cells, dim + 1) local vertices
    labels: np.ndarray  # (cells, dim + 2): the label of each facet, then the cell's; see `Parts`
    ids: np.ndarray  # a number for each vertex, the same on every rank that holds it
    shared: np.ndarray  # False for vertices that no other rank holds

    @property
    def dim(self) -> int:
        return self.cells.shape[1] - 1

    def entities(self, dim: int) -> np.ndarray:
        return reference_entities(SIMPLICES[self.dim], dim)

    def edges(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The `edge_keys` of each of the cells."""
        return edge_keys(*(self.cells[cells].take(column, axis=1) for column in self.entities(1).T))

    def lengths(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The length of each edge of the cells. Every cell at an edge gets the very same number."""
        rows, (first, second) = self.cells[cells], self.entities(1).T
        at_vertices = (coordinate[rows] for coordinate in self.x.T)
        return np.sqrt(sum((x.take(first, axis=1) - x.take(second, axis=1)) ** 2 for x in at_vertices))

    def shared_edges(self, comm: MPI.Comm, ends: np.ndarray) -> SharedKeys:
        """Joins the ranks that hold the same edge, for edges given by their local vertices."""
        return SharedKeys(comm, np.sort(self.ids[ends], axis=1))

    def with_midpoints(self, comm: MPI.Comm, ends: np.ndarray) -> "Patch":
        """Append a vertex for each edge in `ends`. Every rank that holds such an edge must list it."""
        first = comm.allreduce(int(self.ids.max(initial=-1)), op=MPI.MAX) + 1 + offset(comm, len(ends))
        ids = np.arange(first, first + len(ends))
        shared = self.shared[ends[:, 0]] & self.shared[ends[:, 1]]
        ids[shared] = self.shared_edges(comm, ends[shared]).reduce(np.minimum, ids[shared])
        middle = 0.5 * (self.x.take(ends[:, 0], axis=0) + self.x.take(ends[:, 1], axis=0))
        return replace(
            self,
            x=np.concatenate([self.x, middle]),
            ids=np.concatenate([self.ids, ids]),
            shared=np.concatenate([self.shared, shared]),
        )


def balanced(comm: MPI.Comm, patch: Patch, *data: np.ndarray) -> tuple[Patch, list[np.ndarray]]:
    """Give each rank an equal stretch of the cells, to within 5%, and move cell `data` along."""
    counts = comm.allgather(len(patch.cells))
    if max(counts) <= _MAX_IMBALANCE * np.mean(counts):
        return patch, list(data)
    route = Route(comm, (sum(counts[: comm.rank]) + np.arange(len(patch.cells))) * comm.size // sum(counts))
    ids = route.send(patch.ids[patch.cells]).reshape(-1, 1)
    order, starts, group = group_rows(ids)
    first = order[starts]
    x = route.send(patch.x.take(patch.cells, axis=0)).reshape(-1, patch.x.shape[1])[first]
    cells = group.reshape(-1, patch.dim + 1)
    moved = Patch(x, cells, route.send(patch.labels), ids[first, 0], np.ones(len(x), bool))
    return moved, [route.send(rows) for rows in data]


def from_root(comm: MPI.Comm, patch: Patch | None) -> Patch:
    """Spread a patch that rank 0 holds."""
    empty = comm.bcast(patch and Patch(*(array[:0] for array in vars(patch).values())))
    return balanced(comm, patch or empty)[0]


def numbered(comm: MPI.Comm, patch: Patch) -> tuple[Patch, IndexMap, np.ndarray]:
    """Put owned vertices first, in the order of the cells, and make their global indices their ids.

    Returns the patch, its vertex map, and the former index of each vertex. Unused vertices go.
    """
    flat = patch.cells.ravel()
    seen_at = np.full(len(patch.x), -1, np.int32)
    seen_at[flat] = np.arange(len(flat), dtype=np.int32)
    order = flat[np.sort(seen_at[seen_at >= 0])]

    candidates = order[patch.shared[order]]
    shared_keys = SharedKeys(comm, patch.ids[candidates, None])
    rank = np.full(len(candidates), comm.rank, np.int32)
    owners = shared_keys.reduce(np.minimum, rank)
    shared, ghost = np.zeros((2, len(patch.x)), bool)
    shared[candidates] = owners != shared_keys.reduce(np.maximum, rank)
    ghost[candidates] = foreign = owners != comm.rank
    owned = len(order) - int(foreign.sum())
    order = np.concatenate([order[~ghost[order]], candidates[foreign]])

    position = np.empty(len(patch.x), np.int32)
    position[order] = np.arange(len(order), dtype=np.int32)
    ids = offset(comm, owned) + np.arange(len(order))
    ids[owned:] = -1
    ids[owned:] = shared_keys.reduce(np.maximum, ids[position[candidates]])[foreign]
    vertex_map = IndexMap(comm, owned, ids[owned:], owners[foreign], VERTEX_MAP_TAG)
    x = patch.x.take(order, axis=0)
    return Patch(x, position[patch.cells], patch.labels, ids, shared[order]), vertex_map, order


class Layout(NamedTuple):
    """The local cells of a mesh, owned and ghost, as rows of local vertices, and who owns what."""

    cells: np.ndarray
    cell_map: IndexMap
    vertex_map: IndexMap


def to_mesh(comm: MPI.Comm, layout: Layout, x: np.ndarray) -> dolfinx.mesh.Mesh:
    """The mesh with its local vertices at `x`. Vertex i is geometry node i."""
    cells, cell_map, vertex_map = layout
    element = basix.ufl.element("Lagrange", SIMPLICES[cells.shape[1] - 1], 1, shape=(x.shape[1],))
    coordinate_map = dolfinx.fem.coordinate_element(element.basix_element)
    geometry = dolfinx.mesh.create_geometry(vertex_map, cells, coordinate_map, x, global_indices(vertex_map))
    return mesh_in_given_order(comm, cells, cell_map, vertex_map, geometry, ufl.Mesh(element))
