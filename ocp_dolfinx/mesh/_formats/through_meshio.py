"""Mesh files that meshio reads: VTK's two formats and Medit's here, others through `read_with_meshio`."""

import re
import warnings
from contextlib import redirect_stderr
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx.mesh._coarse import Block
from ocp_dolfinx.mesh._formats.elements import MOST_TAGS, by_tag, vtk_block
from ocp_dolfinx.mesh._formats.reading import damage_reported, optional_library
from ocp_dolfinx.mesh._formats.text import plain_text
from ocp_dolfinx.mesh._formats.vtu import vtu_grid

# Words in meshio's names of elements, and their cells.
_CELLS = {
    "vertex": "point",
    "line": "interval",
    "curve": "interval",
    "triangle": "triangle",
    "quad": "quadrilateral",
    "tetra": "tetrahedron",
    "hexa": "hexahedron",
}
# The arrays in which gmsh and Medit keep their tags, and the value that stands for none.
_TAG_ARRAYS = {"gmsh:physical": 0, "CellEntityIds": -1, "medit:ref": 0}
_BOOKKEEPING = re.compile(r"gmsh:geometrical|vtk[A-Z].*|(Global|Pedigree)(Element|Cell)Ids?", re.IGNORECASE)


def read_with_meshio(file_format: str, source: Path | bytes) -> Any:
    """A `meshio.Mesh` from a file, or from its content. `meshio.read` would end the process on an error."""
    reader, printed = getattr(optional_library("meshio"), file_format).read, StringIO()
    with TemporaryDirectory(prefix="ocp_dolfinx-mesh-") as folder:
        if isinstance(source, bytes):
            content, source = source, Path(folder, "mesh.copy")
            source.write_bytes(content)
        with redirect_stderr(printed), warnings.catch_warnings(action="ignore"):
            mesh = reader(str(source))
    if dropped := re.search(r"cannot\s+handle\s+\(type\s+(\d+)", printed.getvalue()):
        raise InputError(f"VTK's cell type {dropped[1]} is not supported.")
    return mesh


def cell_of(meshio_type: str) -> str:
    """DOLFINx's name for the cell of one of meshio's element types."""
    return next((cell for word, cell in _CELLS.items() if word in meshio_type.lower()), meshio_type)


def read_vtu(path: Path) -> tuple[np.ndarray, list[Block]]:
    grid = vtu_grid(path.read_bytes())
    blocks = [vtk_block(cells.cell, cells.nodes) for cells in grid.blocks]
    with damage_reported("VTK XML"):
        return _tagged(grid.points, blocks, grid.cell_data)


def read_vtk(path: Path) -> tuple[np.ndarray, list[Block]]:
    with damage_reported("legacy VTK"):
        data = plain_text(path.read_bytes())
        data = re.sub(rb"\n.*", b"\ntitle", data, count=1)  # It may be in any encoding.
        if re.search(rb"DATASET\s+POLYDATA", data[:1000]):
            raise InputError("This is a POLYDATA file. Save the mesh as an unstructured grid.")
        mesh, declared = read_with_meshio("vtk", data), re.search(rb"\nCELL_TYPES\s+(\d+)", data)
        if declared and int(declared[1]) != sum(map(len, mesh.cells)):
            raise InputError("The file is truncated: it has fewer cells than it says.")
        return _tagged_mesh(mesh)


def read_medit(path: Path) -> tuple[np.ndarray, list[Block]]:
    with damage_reported("Medit"):
        data = plain_text(path.read_bytes())
        if b"MeshVersionFormatted" not in data:
            raise InputError("This is no Medit mesh: the header MeshVersionFormatted is missing.")
        # For version 1 meshio would round the coordinates to single precision.
        data = re.sub(rb"MeshVersionFormatted\s+\d", b"MeshVersionFormatted 2", data, count=1)
        return _tagged_mesh(read_with_meshio("medit", data))


def _tagged_mesh(mesh: Any) -> tuple[np.ndarray, list[Block]]:
    blocks = [vtk_block(cell_of(cells.type), cells.data) for cells in mesh.cells]
    cell_data = {name: np.concatenate(pieces) for name, pieces in mesh.cell_data.items() if pieces}
    return _tagged(mesh.points, blocks, cell_data)


def _tagged(
    points: np.ndarray, blocks: list[Block], cell_data: dict[str, np.ndarray]
) -> tuple[np.ndarray, list[Block]]:
    """Whole numbers on the elements become parts: N, or ARRAY_N where there are several such arrays."""
    arrays, ends = _tag_arrays(cell_data), np.cumsum([len(block.nodes) for block in blocks])
    tagged: list[Block] = []
    for name, values in arrays.items():
        prefix = f"{name}_" if len(arrays) > 1 else ""
        for block, tags in zip(blocks, np.split(values.reshape(ends[-1]), ends[:-1]), strict=True):
            tagged += by_tag(block, tags, prefix, _TAG_ARRAYS.get(name))
    return np.asarray(points, float), blocks + tagged


def _tag_arrays(cell_data: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The cell arrays with tags: gmsh's or Medit's, else integer ones, else any with whole numbers."""
    whole = {}
    for name, array in cell_data.items():
        if len(array) == array.size > 0 and not _BOOKKEEPING.fullmatch(name):
            values = np.unique(array)
            if len(values) <= MOST_TAGS and np.isfinite(values).all() and (values == values.round()).all():
                whole[name] = array
    known = {name: array for name, array in whole.items() if name in _TAG_ARRAYS}
    integers = {name: array for name, array in whole.items() if array.dtype.kind in "iu"}
    return known or integers or whole
