"""The degree of each cell: 1 at the boundary, and rising with the logarithm of its size."""

from collections.abc import Iterable

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import compute_midpoints, exterior_facet_indices

from ocp_dolfinx.mesh._grading.grading import Corner, size_factor

# Beyond this, the error of the largest cells is far below that of any boundary mesh that fits in memory.
_HIGHEST_DEGREE = 10


def cell_degrees(
    linear: fem.FunctionSpace, slope: float, corners: Iterable[Corner], fixed: np.ndarray
) -> np.ndarray:
    """The degrees of the owned cells. `fixed` flags the local dofs with Dirichlet data."""
    mesh = linear.mesh
    mesh.topology.create_connectivity(1, 2)
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    on_boundary = np.zeros(len(fixed), bool)
    on_boundary[fem.locate_dofs_topological(linear, 1, exterior_facet_indices(mesh.topology))] = True
    vertices, sizes = linear.dofmap.list[cells], mesh.h(2, cells)
    h = mesh.comm.allreduce(float(sizes[on_boundary[vertices].any(axis=1)].max(initial=0)), op=MPI.MAX)
    local_h = h * size_factor(corners, compute_midpoints(mesh, 2, cells)[:, :2])
    # The small shift keeps round-off from deciding between cells of equal size.
    degrees = np.ceil(1 + slope * np.log(sizes / local_h * (1 - 1e-6))).clip(1, _HIGHEST_DEGREE).astype(int)
    degrees[(on_boundary | fixed)[vertices].any(axis=1)] = 1
    return degrees
