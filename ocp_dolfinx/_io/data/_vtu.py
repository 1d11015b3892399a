"""A field of a .vtu file, read by meshio."""

import struct
from base64 import b64encode
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from xml.etree import ElementTree

import basix
import numpy as np
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import CellType

from ocp_dolfinx._io.data._grids import Cells, Grid, chosen_field
from ocp_dolfinx._runtime.exceptions import InputError

# meshio's names of the cells that are Lagrange elements.
_CELLS = {
    "interval": ("line", "line3", "VTK_LAGRANGE_CURVE"),
    "triangle": ("triangle", "triangle6", "VTK_LAGRANGE_TRIANGLE"),
    "quadrilateral": ("quad", "quad9", "VTK_LAGRANGE_QUADRILATERAL"),
    "tetrahedron": ("tetra", "tetra10", "VTK_LAGRANGE_TETRAHEDRON"),
    "hexahedron": ("hexahedron", "hexahedron27", "VTK_LAGRANGE_HEXAHEDRON"),
}
_MAX_DEGREE = 20
# Older files order the edges of Lagrange hexahedra otherwise than DOLFINx does.
_NEW_HEXAHEDRA_VERSION = 2.1


def read_vtu(path: Path, field: str | None) -> Grid:
    try:
        import meshio
    except ImportError as error:
        raise InputError("reading a .vtu file needs meshio; install it with 'pip install meshio'") from error
    content = path.read_bytes()
    try:
        root = _with_inline_arrays(content)
        version = float(root.get("version", 1))
        root.set("version", "1.0")  # meshio refuses later versions, which differ in the hexahedra only.
        with TemporaryDirectory() as folder:
            ElementTree.ElementTree(root).write(copy := Path(folder) / "field.vtu")
            grid = meshio.vtu.read(copy)
    except Exception as error:  # meshio raises whatever a damaged file happens to cause.
        cause = str(error) or type(error).__name__
        raise InputError(f"the file is damaged, or is no unstructured grid of VTK ({cause})") from error
    name = chosen_field(field, grid.point_data | grid.cell_data)
    is_cell_data = name not in grid.point_data
    values = np.concatenate(grid.cell_data[name]) if is_cell_data else grid.point_data[name]
    return Grid(grid.points, [_cells(block, version) for block in grid.cells], values, is_cell_data)


def _with_inline_arrays(content: bytes) -> ElementTree.Element:
    """The XML, with raw appended arrays moved into their tags: meshio 5.3 can mix up their offsets."""
    head, _, rest = content.partition(b"<AppendedData")
    attributes, _, rest = rest.partition(b">")
    if b"raw" not in attributes:
        return ElementTree.fromstring(content)
    root, raw = ElementTree.fromstring(head + b"</VTKFile>"), memoryview(rest)[rest.index(b"_") + 1 :]
    order = ">" if root.get("byte_order") == "BigEndian" else "<"
    count = struct.Struct(order + ("Q" if root.get("header_type") == "UInt64" else "I"))
    for array in root.iterfind(".//DataArray[@format='appended']"):
        start = int(array.attrib["offset"])
        sizes = count.unpack_from(raw, start)
        middle = start + count.size
        if root.get("compressor"):  # The number of blocks and two plain sizes precede the compressed sizes.
            first, middle = start + 3 * count.size, start + (3 + sizes[0]) * count.size
            sizes = tuple(size for (size,) in count.iter_unpack(raw[first:middle]))
        array.text = (b64encode(raw[start:middle]) + b64encode(raw[middle : middle + sum(sizes)])).decode()
        array.set("format", "binary")
    return root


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
