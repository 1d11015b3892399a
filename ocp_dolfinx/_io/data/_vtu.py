"""A field of a .vtu file, read by meshio."""

from pathlib import Path
from typing import Any

import basix
import numpy as np
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import CellType

from ocp_dolfinx._io.data._grids import Cells, Grid, chosen_field
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx.mesh._meshio import damage_reported, read_with_meshio
from ocp_dolfinx.mesh._vtu import for_meshio

# meshio's names of the cells that are Lagrange elements.
_CELLS = {
    "interval": ("line", "line3", "VTK_LAGRANGE_CURVE"),
    "triangle": ("triangle", "triangle6", "VTK_LAGRANGE_TRIANGLE"),
    "quadrilateral": ("quad", "quad9", "VTK_LAGRANGE_QUADRILATERAL"),
    "tetrahedron": ("tetra", "tetra10", "VTK_LAGRANGE_TETRAHEDRON"),
    "hexahedron": ("hexahedron", "hexahedron27", "VTK_LAGRANGE_HEXAHEDRON"),
}
_MAX_DEGREE = 20  # A cell's degree is looked for below this.
# Older files order the edges of Lagrange hexahedra otherwise than DOLFINx does.
_NEW_HEXAHEDRA_VERSION = 2.1


def read_vtu(path: Path, field: str | None) -> Grid:
    content = path.read_bytes()
    with damage_reported("VTK XML"):
        content, version = for_meshio(content)
        grid = read_with_meshio("vtu", content)
    name = chosen_field(field, grid.point_data | grid.cell_data)
    is_cell_data = name not in grid.point_data
    values = np.concatenate(grid.cell_data[name]) if is_cell_data else grid.point_data[name]
    return Grid(grid.points, [_cells(block, version) for block in grid.cells], values, is_cell_data)


def _cells(block: Any, version: float) -> Cells:
    if block.type.startswith("polyhedron"):
        raise InputError("polyhedral cells are not supported; save the field on tetrahedra")
    nodes = np.asarray(block.data, np.int64)
    cell = next((name for name, types in _CELLS.items() if block.type in types), None)
    if cell is not None:
        shape, count = basix.CellType[cell], nodes.shape[1]
        sizes = (basix.polynomials.dim(basix.PolynomialType.legendre, shape, k) for k in range(_MAX_DEGREE))
        degree = next((k for k, size in enumerate(sizes) if size == count), 0)
        is_old = block.type == "VTK_LAGRANGE_HEXAHEDRON" and degree > 1 and version < _NEW_HEXAHEDRA_VERSION
        if degree > 0 and not is_old:
            return Cells(cell, block.dim, degree, nodes[:, cell_perm_vtk(CellType[cell], count)])
    return Cells(None, block.dim, 1, nodes)
