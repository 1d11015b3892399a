"""Meshes that a graph partitioner finds hard."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

from ocp_dolfinx.mesh._partition import partitioned

pytestmark = pytest.mark.parallel
WORLD = MPI.COMM_WORLD


@pytest.mark.parametrize(("joined", "apart"), [(6, 1), (1, 0), (2, 0), (0, 7)])
def test_cells_without_neighbours_are_spread_and_the_others_get_their_ghosts(joined, apart):
    """Rank 0 gives a strip of unit squares, and the last rank gives squares that touch nothing."""
    columns = np.array([*range(joined), *range(joined + 1, joined + 2 * apart, 2)])
    cells = 2 * columns[:, None] + [0, 2, 1, 3]
    x = np.array([[column, row] for column in range(columns[-1] + 2) for row in (0, 1)], float)
    givers = np.where(columns < joined, 0, WORLD.size - 1)
    element = ufl.Mesh(basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,)))
    mesh = partitioned(WORLD, cells[givers == WORLD.rank], element, x[: len(x) * (WORLD.rank == 0)])
    sizes = [fem.assemble_scalar(fem.form(1 * measure(mesh))) for measure in (ufl.dx, ufl.dS)]
    assert WORLD.allreduce(np.array(sizes)) == pytest.approx([joined + apart, max(joined - 1, 0)])
    assert mesh.topology.index_map(2).size_local <= np.ceil(len(cells) / WORLD.size) + 1
