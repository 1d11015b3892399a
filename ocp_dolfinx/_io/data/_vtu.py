"""A field of a .vtu file."""

from pathlib import Path

import basix
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import CellType

from ocp_dolfinx._io.data._grids import Cells, Grid, chosen_field
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.inputs import as_input
from ocp_dolfinx.mesh._formats.vtk_grid import VtkCells
from ocp_dolfinx.mesh._formats.vtu import vtu_grid

# VTK's cell types that are Lagrange elements: of degree 1, of degree 2, and of any degree.
_LAGRANGE = {3, 5, 9, 10, 12} | {21, 22, 24, 28, 29} | {68, 69, 70, 71, 72}
_LAGRANGE_HEXAHEDRON = 72
_MAX_DEGREE = 20  # A cell's degree is looked for below this.
# Older files order the edges of Lagrange hexahedra otherwise than DOLFINx does.
_NEW_HEXAHEDRA_VERSION = 2.1


def read_vtu(path: Path, field: str | None) -> Grid:
    grid = vtu_grid(as_input(path).read_bytes())
    name = chosen_field(field, grid.point_data | grid.cell_data)
    grid = grid.visible(name)
    is_cell_data = name not in grid.point_data
    values = (grid.cell_data if is_cell_data else grid.point_data)[name]
    return Grid(grid.points, [_cells(block, grid.version) for block in grid.blocks], values, is_cell_data)


def _cells(block: VtkCells, version: float) -> Cells:
    cell, nodes = block.cell, block.nodes
    if cell == "polyhedron":
        raise InputError("polyhedral cells are not supported; save the field on tetrahedra")
    if block.vtk_type in _LAGRANGE:
        shape, count = basix.CellType[cell], nodes.shape[1]
        sizes = (basix.polynomials.dim(basix.PolynomialType.legendre, shape, k) for k in range(_MAX_DEGREE))
        degree = next((k for k, size in enumerate(sizes) if size == count), 0)
        is_old = block.vtk_type == _LAGRANGE_HEXAHEDRON and degree > 1 and version < _NEW_HEXAHEDRA_VERSION
        if degree > 0 and not is_old:
            return Cells(cell, block.dimension, degree, nodes[:, cell_perm_vtk(CellType[cell], count)])
    return Cells(None, block.dimension, 1, nodes)
