"""One layer of ghost cells around a patch: the cells of other ranks across its facets.

Integrals over interior facets need them. They exist in the DOLFINx mesh only, where they and their
further vertices come last. So the patch's cells and vertices keep their local numbers.
"""

from mpi4py import MPI

import numpy as np
from dolfinx.common import IndexMap

from ocp_dolfinx._runtime.exchange import (
    GHOSTED_CELL_MAP_TAG,
    GHOSTED_VERTEX_MAP_TAG,
    SharedKeys,
    fetch,
    offset,
    owner_ranks,
)
from ocp_dolfinx.mesh._patch import Layout, Patch


def without_ghost_cells(comm: MPI.Comm, patch: Patch, vertex_map: IndexMap) -> Layout:
    """The layout of a `numbered` patch as it is. Collective."""
    return Layout(patch.cells, IndexMap(comm, len(patch.cells)), vertex_map)


def with_ghost_cells(comm: MPI.Comm, patch: Patch, vertex_map: IndexMap) -> Layout:
    """The layout of a `numbered` patch with its neighbours' cells and their vertices. Collective."""
    if comm.size == 1:
        return without_ghost_cells(comm, patch, vertex_map)
    neighbours = _neighbours(comm, patch)
    corners = fetch(comm, patch.cells, neighbours, through=patch.ids)
    ghost_vertices = np.concatenate([vertex_map.ghosts, np.setdiff1d(corners, patch.ids[patch.shared])])
    vertex_map = _index_map(comm, vertex_map.size_local, ghost_vertices, tag=GHOSTED_VERTEX_MAP_TAG)
    ghost_cells = vertex_map.global_to_local(corners.ravel()).reshape(corners.shape)
    cell_map = _index_map(comm, len(patch.cells), neighbours, tag=GHOSTED_CELL_MAP_TAG)
    return Layout(np.concatenate([patch.cells, ghost_cells]), cell_map, vertex_map)


def with_ghost_rows(comm: MPI.Comm, index_map: IndexMap, rows: np.ndarray) -> np.ndarray:
    """Extend `rows`, which cover at least the owned entities, to all ghosts. Collective."""
    if comm.size == 1:
        return rows
    owned = index_map.size_local
    return np.concatenate([rows, fetch(comm, rows[:owned], index_map.ghosts[len(rows) - owned :])])


def _neighbours(comm: MPI.Comm, patch: Patch) -> np.ndarray:
    """The sorted global indices of the other ranks' cells that share a facet with one of ours."""
    facets, first = patch.entities(patch.dim - 1), offset(comm, len(patch.cells))
    at_shared = np.flatnonzero(patch.shared[patch.cells]) // (patch.dim + 1)
    touching, counts = np.unique(at_shared, return_counts=True)
    near = touching[counts >= patch.dim]
    vertices = patch.cells[near][:, facets]
    rows, sides = np.nonzero(patch.shared[vertices].all(axis=2))
    shared_keys = SharedKeys(comm, np.sort(patch.ids[vertices[rows, sides]], axis=1))
    found = np.unique([shared_keys.reduce(end, first + near[rows]) for end in (np.minimum, np.maximum)])
    return found[(found < first) | (found >= first + len(patch.cells))]


def _index_map(comm: MPI.Comm, owned: int, ghosts: np.ndarray, tag: int) -> IndexMap:
    return IndexMap(comm, owned, ghosts, owner_ranks(comm, owned, ghosts).astype(np.int32), tag)
