"""What solvers need to know of a space's components."""

import itertools

import numpy as np
from dolfinx import fem

from ocp_dolfinx._linalg.fields import Fields


def components(space: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    """The subspace of each field: of each scalar component of a vector-valued or mixed space."""
    return [leaf for index in range(space.num_sub_spaces) for leaf in components(space.sub(index))] or [space]


def fields_of(space: fem.FunctionSpace) -> Fields:
    """Which field each own dof of the space belongs to."""
    leaves = components(space)
    if len(leaves) == 1:
        return Fields(space.mesh.comm)
    index_map = space.dofmap.index_map
    size = index_map.size_local * space.dofmap.index_map_bs
    numbers = np.zeros(size + index_map.num_ghosts * space.dofmap.index_map_bs, dtype=np.int16)
    for number, leaf in enumerate(leaves):
        numbers[leaf.dofmap.list] = number
    return Fields(space.mesh.comm, len(leaves), numbers[:size])


def rigid_motions(space: fem.FunctionSpace) -> np.ndarray:
    """Translations and rotations as rows of own dofs, if the space could hold a displacement."""
    dim, nodes = space.mesh.geometry.dim, space.dofmap.index_map.size_local
    if dim == 1 or space.dofmap.index_map_bs != dim:
        return np.zeros((0, 0))
    x, axes = space.tabulate_dof_coordinates()[:nodes, :dim], np.eye(dim)
    x = x - space.mesh.comm.allreduce(x.sum(axis=0)) / space.dofmap.index_map.size_global
    pairs = itertools.combinations(range(dim), 2)
    rotations = [np.outer(x[:, i], axes[j]) - np.outer(x[:, j], axes[i]) for i, j in pairs]
    return np.array([np.ravel(motion) for motion in [*(np.tile(axis, nodes) for axis in axes), *rotations]])
