"""How the vertices of a refined domain lie in the cells of the level below."""

from copy import copy

import numpy as np
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh

from ocp_dolfinx._runtime.exchange import Route, fetch, global_indices, offset, owner_ranks
from ocp_dolfinx.mesh._level import Bisection, Level, VertexWeights

_LEAST_WEIGHT = 1e-6  # A smaller barycentric coordinate is round-off, also in the cells of a graded mesh.
_LEAST_GROWTH = 2.0  # Of the number of cells, from one adaptive mesh of a hierarchy to the next.
# Multigrid pays on an adaptive mesh of this size, by dimension, if the coarsest is this much smaller.
_LEAST_ADAPTIVE_CELLS, _LEAST_COARSENING = {1: np.inf, 2: 200_000, 3: 50_000}, 6


def level_below[L: Level](domain: L) -> L | None:
    """The domain that this one is nested in, by uniform refinement or by bisection, but not adaptively."""
    if (bisection := domain.record.bisection) is None:
        return domain.coarser
    return None if bisection.is_adaptive else bisection.parent


def multigrid_meshes[L: Level](domain: L) -> list[L]:
    """The domain and those that it is nested in, finest first; below its levels only if that pays."""
    levels = [domain]
    while below := level_below(levels[-1]):
        levels.append(below)
    meshes = list(levels)
    while below := bisection.parent if (bisection := meshes[-1].record.bisection) else meshes[-1].coarser:
        meshes.append(below)
    least = max(_LEAST_ADAPTIVE_CELLS[domain.mesh.topology.dim], _LEAST_COARSENING * _cell_count(meshes[-1]))
    return meshes if _cell_count(levels[-1]) >= least else levels


def adaptive_bisection[L: Level](old: L, parent_cells: np.ndarray) -> Bisection[L]:
    """The multigrid parent after `refine_marked`. It skips meshes that hardly grew. Collective."""
    last = old.record.bisection
    if last and last.is_adaptive and _cell_count(old) < _LEAST_GROWTH * _cell_count(last.parent):
        cells = fetch(old.mesh.comm, last.cells[: _cell_map(old).size_local], parent_cells)
        return Bisection(last.parent, cells, is_adaptive=True)
    return Bisection(copy(old), parent_cells, is_adaptive=True)  # The copy follows no later move.


def _cell_map(domain: Level) -> IndexMap:
    return domain.mesh.topology.index_map(domain.mesh.topology.dim)


def _cell_count(domain: Level) -> int:
    return _cell_map(domain).size_global


def local_parents(coarse: Mesh, fine: Mesh, parents: np.ndarray) -> np.ndarray:
    """The `parents` of the vertices of owned cells, followed by those of the other local vertices.

    A ghost cell is the child of a ghost cell. Where `coarse` lacks that, a parent is -1. Collective.
    """
    if fine.comm.size == 1:
        return parents
    old, new = coarse.topology.index_map(0), fine.topology.index_map(0)
    further = new.ghosts[len(parents) - new.size_local :]
    found = fetch(fine.comm, parents[: new.size_local], further, through=global_indices(old))
    return np.concatenate([parents, old.global_to_local(found.ravel()).reshape(found.shape)])


def vertex_weights(domain: Level) -> VertexWeights:
    """Linear interpolation from the mesh below, which must exist. Collective."""
    if bisection := domain.record.bisection:
        bisection.weights = bisection.weights or _barycentric_weights(domain, bisection)
        return bisection.weights
    assert domain.coarser is not None and domain.vertex_parents is not None
    numbers = global_indices(domain.coarser.mesh.topology.index_map(0))
    is_inherited = domain.vertex_parents[:, :1] == domain.vertex_parents[:, 1:]
    return VertexWeights(numbers[domain.vertex_parents], np.where(is_inherited, [1.0, 0.0], 0.5))


def _barycentric_weights(domain: Level, bisection: Bisection) -> VertexWeights:
    """The barycentric coordinates of each local vertex in the parent cell around it. Collective."""
    comm, coarse = domain.mesh.comm, bisection.parent
    parents = np.empty(len(domain.record.x), dtype=np.int64)
    parents[domain.mesh.geometry.dofmaps[0]] = bisection.cells[:, None]
    corners = fetch(
        comm,
        coarse.mesh.geometry.dofmaps[0][: _cell_map(coarse).size_local],
        parents,
        through=coarse.record.x,
    )
    edges, offsets = (corners[:, 1:] - corners[:, :1]).swapaxes(1, 2), domain.record.x - corners[:, 0]
    weights = np.linalg.solve(edges, offsets[..., None])[..., 0]
    weights = np.column_stack([1 - weights.sum(axis=1), weights])
    weights[np.abs(weights) < _LEAST_WEIGHT] = 0
    numbers = global_indices(coarse.mesh.topology.index_map(0))
    vertices = fetch(comm, owned_corners(coarse.mesh), parents, through=numbers)
    return VertexWeights(vertices, weights / weights.sum(axis=1, keepdims=True))


def owned_corners(mesh: Mesh) -> np.ndarray:
    """The local vertices of each owned simplex."""
    topology = mesh.topology
    cells = topology.connectivity(topology.dim, 0).array.reshape(-1, topology.dim + 1)
    return cells[: topology.index_map(topology.dim).size_local]


def inherited_values(domain: Level, values: np.ndarray) -> np.ndarray:
    """From values at the owned vertices, those at the owned vertices of the level below. Collective."""
    coarse, (vertices, weights) = level_below(domain), vertex_weights(domain)
    assert coarse is not None
    rows, columns = np.nonzero(weights[: len(values)] == 1)
    return _means(coarse.mesh.topology.index_map(0), vertices[rows, columns], values[rows])


def means_of_children(domain: Level, values: np.ndarray) -> np.ndarray:
    """From values in the owned cells, their means in the owned cells of the level below. Collective."""
    coarse = level_below(domain)
    assert coarse is not None
    if bisection := domain.record.bisection:
        return _means(_cell_map(coarse), bisection.cells[: len(values)], values)
    return values.reshape(-1, 2**coarse.mesh.topology.dim).mean(axis=1)


def _means(index_map: IndexMap, indices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each owned entity, the mean of the values that any rank has for its global index."""
    comm, count = index_map.comm, index_map.size_local
    route = Route(comm, owner_ranks(comm, count, indices))
    own = route.send(indices) - offset(comm, count)
    return np.bincount(own, route.send(values), count) / np.bincount(own, minlength=count)
