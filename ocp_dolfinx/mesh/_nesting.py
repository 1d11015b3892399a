"""How the vertices of a refined domain lie in the cells of the level below."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh

from ocp_dolfinx._runtime.exchange import Route, fetch, global_indices, holders, offset

if TYPE_CHECKING:
    from ocp_dolfinx.mesh._domain import Domain

_ROUND_OFF = 1e-6  # Of a barycentric coordinate, also in the tiny cells of a graded mesh.


class Bisection(NamedTuple):
    """The domain that was bisected, and the global index of its cell around each new local cell."""

    parent: "Domain"
    cells: np.ndarray


class VertexWeights(NamedTuple):
    """For each local vertex a row of global vertices of the level below, and their barycentric weights."""

    vertices: np.ndarray
    weights: np.ndarray


def level_below(domain: "Domain") -> "Domain | None":
    """The domain that this one is nested in, by uniform refinement or by bisection."""
    return domain._bisection.parent if domain._bisection else domain.coarser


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
    """Linear interpolation from the level below, which must exist. Collective."""
    coarse = level_below(domain)
    assert coarse is not None
    numbers = global_indices(coarse.mesh.topology.index_map(0))
    if domain._bisection is None:
        assert domain.vertex_parents is not None
        is_inherited = domain.vertex_parents[:, :1] == domain.vertex_parents[:, 1:]
        return VertexWeights(numbers[domain.vertex_parents], np.where(is_inherited, [1.0, 0.0], 0.5))

    comm, cells, old_cells = (
        domain.mesh.comm,
        domain.mesh.geometry.dofmaps[0],
        coarse.mesh.geometry.dofmaps[0][: coarse._owned],
    )
    parents = np.empty(len(domain._x), dtype=np.int64)
    parents[cells] = domain._bisection.cells[:, None]
    corners = fetch(comm, coarse._x[old_cells], parents)
    edges, offsets = (corners[:, 1:] - corners[:, :1]).swapaxes(1, 2), domain._x - corners[:, 0]
    weights = np.linalg.solve(edges, offsets[..., None])[..., 0]
    weights = np.column_stack([1 - weights.sum(axis=1), weights])
    weights[np.abs(weights) < _ROUND_OFF] = 0
    return VertexWeights(
        fetch(comm, numbers[old_cells], parents), weights / weights.sum(axis=1, keepdims=True)
    )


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
    route = Route(comm, holders(comm, count, indices))
    own = route.send(indices) - offset(comm, count)
    return np.bincount(own, route.send(values), count) / np.bincount(own, minlength=count)
