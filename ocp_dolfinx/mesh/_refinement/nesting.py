"""How the vertices of a refined domain lie in the cells of the level below."""

from copy import copy
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh

from ocp_dolfinx._runtime.exchange import Route, fetch, global_indices, offset, owner_ranks

if TYPE_CHECKING:
    from ocp_dolfinx.mesh._domain import Domain

_ROUND_OFF = 1e-6  # Of a barycentric coordinate, also in the tiny cells of a graded mesh.
_LEAST_GROWTH = 2.0  # Of the number of cells, from one adaptive mesh of a hierarchy to the next.
# Multigrid pays on an adaptive mesh of this size, by dimension, if the coarsest is this much smaller.
_LEAST_ADAPTIVE_CELLS, _LEAST_COARSENING = {1: np.inf, 2: 200_000, 3: 50_000}, 6


class VertexWeights(NamedTuple):
    """For each local vertex a row of global vertices of the level below, and their barycentric weights."""

    vertices: np.ndarray
    weights: np.ndarray


@dataclass
class Bisection:
    """The domain that was bisected, and the global index of its cell around each new local cell.

    The parent of an `is_adaptive` one is no level of its own: it only serves multigrid. `weights` are kept
    once they are known.
    """

    parent: "Domain"
    cells: np.ndarray
    is_adaptive: bool = False
    weights: VertexWeights | None = None


def level_below(domain: "Domain") -> "Domain | None":
    """The domain that this one is nested in, by uniform refinement or by bisection, but not adaptively."""
    if domain._bisection is None:
        return domain.coarser
    return None if domain._bisection.is_adaptive else domain._bisection.parent


def multigrid_meshes(domain: "Domain") -> list["Domain"]:
    """The domain and those that it is nested in, finest first; below its levels only if that pays."""
    levels = [domain]
    while below := level_below(levels[-1]):
        levels.append(below)
    meshes = list(levels)
    while below := meshes[-1]._bisection.parent if meshes[-1]._bisection else meshes[-1].coarser:
        meshes.append(below)
    least = max(_LEAST_ADAPTIVE_CELLS[domain._dim], _LEAST_COARSENING * _cell_count(meshes[-1]))
    return meshes if _cell_count(levels[-1]) >= least else levels


def adaptive_bisection(old: "Domain", new: "Domain") -> Bisection:
    """The multigrid parent after `refine_marked`. It skips meshes that hardly grew. Collective."""
    assert new.parent_cells is not None
    last = old._bisection
    if last and last.is_adaptive and _cell_count(old) < _LEAST_GROWTH * _cell_count(last.parent):
        return Bisection(last.parent, new.from_parents(last.cells), is_adaptive=True)
    return Bisection(copy(old), new.parent_cells, is_adaptive=True)  # The copy follows no later move.


def _cell_count(domain: "Domain") -> int:
    return domain.mesh.topology.index_map(domain._dim).size_global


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


def vertex_weights(domain: "Domain") -> VertexWeights:
    """Linear interpolation from the mesh below, which must exist. Collective."""
    if bisection := domain._bisection:
        bisection.weights = bisection.weights or _barycentric_weights(domain, bisection)
        return bisection.weights
    assert domain.coarser is not None and domain.vertex_parents is not None
    numbers = global_indices(domain.coarser.mesh.topology.index_map(0))
    is_inherited = domain.vertex_parents[:, :1] == domain.vertex_parents[:, 1:]
    return VertexWeights(numbers[domain.vertex_parents], np.where(is_inherited, [1.0, 0.0], 0.5))


def _barycentric_weights(domain: "Domain", bisection: Bisection) -> VertexWeights:
    """The barycentric coordinates of each local vertex in the parent cell around it. Collective."""
    comm, coarse = domain.mesh.comm, bisection.parent
    parents = np.empty(len(domain._x), dtype=np.int64)
    parents[domain.mesh.geometry.dofmaps[0]] = bisection.cells[:, None]
    corners = fetch(comm, coarse.mesh.geometry.dofmaps[0][: coarse._owned], parents, through=coarse._x)
    edges, offsets = (corners[:, 1:] - corners[:, :1]).swapaxes(1, 2), domain._x - corners[:, 0]
    weights = np.linalg.solve(edges, offsets[..., None])[..., 0]
    weights = np.column_stack([1 - weights.sum(axis=1), weights])
    weights[np.abs(weights) < _ROUND_OFF] = 0
    numbers = global_indices(coarse.mesh.topology.index_map(0))
    vertices = fetch(comm, owned_corners(coarse.mesh), parents, through=numbers)
    return VertexWeights(vertices, weights / weights.sum(axis=1, keepdims=True))


def owned_corners(mesh: Mesh) -> np.ndarray:
    """The local vertices of each owned simplex."""
    topology = mesh.topology
    cells = topology.connectivity(topology.dim, 0).array.reshape(-1, topology.dim + 1)
    return cells[: topology.index_map(topology.dim).size_local]


def inherited_values(domain: "Domain", values: np.ndarray) -> np.ndarray:
    """From values at the owned vertices, those at the owned vertices of the level below. Collective."""
    coarse, (vertices, weights) = level_below(domain), vertex_weights(domain)
    assert coarse is not None
    rows, columns = np.nonzero(weights[: len(values)] == 1)
    return _means(coarse.mesh.topology.index_map(0), vertices[rows, columns], values[rows])


def means_of_children(domain: "Domain", values: np.ndarray) -> np.ndarray:
    """From values in the owned cells, their means in the owned cells of the level below. Collective."""
    coarse = level_below(domain)
    assert coarse is not None
    cell_map = coarse.mesh.topology.index_map(coarse._dim)
    if domain._bisection:
        return _means(cell_map, domain._bisection.cells[: len(values)], values)
    return values.reshape(-1, 2**coarse._dim).mean(axis=1)


def _means(index_map: IndexMap, indices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each owned entity, the mean of the values that any rank has for its global index."""
    comm, count = index_map.comm, index_map.size_local
    route = Route(comm, owner_ranks(comm, count, indices))
    own = route.send(indices) - offset(comm, count)
    return np.bincount(own, route.send(values), count) / np.bincount(own, minlength=count)
