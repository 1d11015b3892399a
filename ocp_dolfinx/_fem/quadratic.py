"""The prolongation between quadratic elements on two levels of a uniformly refined mesh.

The nodes of the coarse elements are the fine mesh's vertices, and are numbered as those are.
"""

import basix
import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ocp_dolfinx._fem.hierarchy import is_lagrange, vertex_dofs
from ocp_dolfinx._linalg.matrices import from_rows, multiply, scale
from ocp_dolfinx._runtime.exchange import global_indices
from ocp_dolfinx.mesh._domain import Domain

# A quadratic's value midway between the nodes a and b, less the mean of its values there, has these weights:
# of a and b, of the four ends of their coarse edges, and of the nodes between an end of each.
_WEIGHTS = np.repeat([-1 / 4, -1 / 8, 1 / 4], [2, 4, 4])


def has_quadratic_level(domain: Domain | None, space: fem.FunctionSpace) -> bool:
    """Whether the space has quadratic elements, on a mesh that was refined uniformly from another."""
    is_quadratic = is_lagrange(space) and space.ufl_element().degree == 2
    return is_quadratic and domain is not None and domain.vertex_parents is not None


def quadratic_prolongation(
    domain: Domain, space: fem.FunctionSpace, linear: PETSc.Mat, fixed: np.ndarray
) -> PETSc.Mat:
    """From the prolongation of `linear` elements on the same mesh. It too keeps the `fixed` dofs apart."""
    from scipy import sparse

    nodes, ends = _own_edge_nodes(space)
    vertices, block = domain.mesh.topology.index_map(0), space.dofmap.bs
    columns = global_indices(vertices)[_stencils(domain, ends)]
    entries = (np.tile(_WEIGHTS, len(nodes)), (nodes.repeat(len(_WEIGHTS)), columns.ravel()))
    scalar = sparse.csr_array(entries, shape=(space.dofmap.index_map.size_local, vertices.size_global))
    scalar.eliminate_zeros()
    blocked = sparse.kron(scalar, sparse.eye_array(block), format="csr")
    matrix = from_rows(linear.comm, blocked, linear.getLocalSize()[1])
    scale(matrix, ~fixed, multiply(linear, 1.0 * fixed, transpose=True) == 0)
    matrix.axpy(1.0, linear, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    return matrix


def refine_quadratic(coarse: fem.Function, fine: fem.Function, domain: Domain) -> None:
    """Set `fine`, on `domain`, to the same function as `coarse` on the level below. Collective."""
    assert domain.vertex_parents is not None
    old, new = coarse.function_space, fine.function_space
    (nodes, ends), corners = _edge_nodes(old, len(old.dofmap.list)), vertex_dofs(old)
    ends = np.vstack([ends, np.arange(len(corners)).repeat(2).reshape(-1, 2)])
    sources = np.concatenate([nodes, corners])[_find_pairs(ends, *domain.vertex_parents.T)]
    values, rows = coarse.x.array.reshape(-1, old.dofmap.bs)[sources], fine.x.array.reshape(-1, new.dofmap.bs)
    rows[vertex_dofs(new)] = values
    nodes, ends = _own_edge_nodes(new)
    rows[nodes] = values[ends].mean(axis=1) + _WEIGHTS @ values[_stencils(domain, ends)]
    fine.x.scatter_forward()


def _edge_nodes(space: fem.FunctionSpace, cells: int) -> tuple[np.ndarray, np.ndarray]:
    """The blocks of dofs on the edges of the first `cells`, and the two vertices of each."""
    topology = space.mesh.topology
    dim, edges = topology.dim, np.array(basix.topology(space.mesh.basix_cell())[1])
    corners = topology.connectivity(dim, 0).array.reshape(-1, dim + 1)
    dofs = space.dofmap.list[:cells, dim + 1 :].ravel()
    places = np.full(dofs.max(initial=0) + 1, -1)
    places[dofs] = np.arange(len(dofs))  # Any of an edge's cells will do.
    nodes = np.flatnonzero(places >= 0)
    cell, edge = np.divmod(places[nodes], len(edges))
    return nodes, corners[cell[:, None], edges[edge]]


def _own_edge_nodes(space: fem.FunctionSpace) -> tuple[np.ndarray, np.ndarray]:
    topology = space.mesh.topology
    nodes, ends = _edge_nodes(space, topology.index_map(topology.dim).size_local)
    is_own = nodes < space.dofmap.index_map.size_local
    return nodes[is_own], ends[is_own]


def _find_pairs(pairs: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The rows of `pairs` that hold `first` and `second`, in either order."""
    from scipy import sparse

    if not first.size:
        return first
    places = np.minimum(*pairs.T), np.maximum(*pairs.T)
    table = sparse.csr_array((np.arange(len(pairs), dtype=np.int32), places))
    return table[np.minimum(first, second).ravel(), np.maximum(first, second).ravel()].reshape(first.shape)


def _stencils(domain: Domain, ends: np.ndarray) -> np.ndarray:
    """For each fine edge the local vertices that `_WEIGHTS` belong to. All lie in its coarse cell."""
    parents = domain.vertex_parents
    assert parents is not None
    (i, j), (k, m) = parents[ends[:, 0]].T, parents[ends[:, 1]].T
    found = _find_pairs(parents, np.array([i, j, k, m, i, i, j, j]), np.array([i, j, k, m, k, m, k, m]))
    return np.column_stack([ends, found.T])
