"""Multigrid's interpolation matrices on a domain's hierarchy of uniform refinements."""

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ocp_dolfinx.mesh._domain import Domain


def is_linear(space: fem.FunctionSpace) -> bool:
    element = space.ufl_element()
    return (
        not element.is_mixed
        and element.family_name == "P"
        and element.degree == 1
        and not element.discontinuous
    )


def vertex_dofs(space: fem.FunctionSpace) -> np.ndarray:
    """The block of dofs of a piecewise linear space at each local vertex."""
    topology = space.mesh.topology
    vertices = topology.index_map(0)
    dofs = np.zeros(vertices.size_local + vertices.num_ghosts, dtype=np.int32)
    dofs[topology.connectivity(topology.dim, 0).array] = space.dofmap.list.ravel()
    return dofs


def prolongations(domain: Domain, space: fem.FunctionSpace, fixed: np.ndarray) -> list[PETSc.Mat]:
    """Interpolation matrices, coarsest first, that keep `fixed` dofs and free ones apart."""
    if domain.coarser is None or not is_linear(space) or space.value_shape:
        return []
    dofs = vertex_dofs(space)
    owned = space.dofmap.index_map.size_local
    rows = np.empty(owned, dtype=np.int32)
    rows[dofs[dofs < owned]] = np.flatnonzero(dofs < owned)
    fixed = fixed[dofs]
    matrices = []
    while domain.coarser is not None and domain.vertex_parents is not None:
        parents, vertices = domain.vertex_parents, domain.coarser.mesh.topology.index_map(0)
        inherited = parents[:, 0] == parents[:, 1]
        coarse_fixed = np.zeros(vertices.size_local + vertices.num_ghosts, dtype=bool)
        coarse_fixed[parents[inherited & fixed, 0]] = True
        numbers = np.concatenate([np.arange(*vertices.local_range), vertices.ghosts]).astype(PETSc.IntType)
        columns, single = parents.take(rows, axis=0), inherited[rows]
        kept = ~coarse_fixed[columns] & ~fixed[rows, None]
        kept[single] = True, False
        counts = kept[:, 0].astype(PETSc.IntType) + kept[:, 1]
        offsets = np.zeros(len(rows) + 1, dtype=PETSc.IntType)
        np.cumsum(counts, out=offsets[1:])
        csr = (offsets, numbers[columns[kept]], np.repeat(np.where(single, 1.0, 0.5), counts))
        sizes = ((len(rows), None), (vertices.size_local, None))
        matrices.append(PETSc.Mat().createAIJ(sizes, csr=csr, comm=space.mesh.comm))
        domain, fixed, rows = domain.coarser, coarse_fixed, np.arange(vertices.size_local)
    return matrices[::-1]
