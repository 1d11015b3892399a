"""Mesh files that meshio reads: VTK's two formats and Medit's here, others through `read_with_meshio`."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from importlib import import_module
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType
from typing import Any

import numpy as np

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx.mesh._coarse import Block
from ocp_dolfinx.mesh._elements import MOST_TAGS, by_tag, vtk_block
from ocp_dolfinx.mesh._text import plain_text
from ocp_dolfinx.mesh._vtu import for_meshio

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


def optional_library(name: str) -> ModuleType:
    """Import a library that only some formats need, or say how to install it."""
    try:
        return import_module(name)
    except ImportError as error:
        raise InputError(f"This format needs {name}. Install it with 'pip install {name}'.") from error


@contextmanager
def damage_reported(kind: str) -> Iterator[None]:
    """Turn whatever exception a reader raises on a broken file into an `InputError`."""
    try:
        yield
    except (InputError, MemoryError, PermissionError):
        raise
    except Exception as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split()).rstrip(":.")[:200]
        raise InputError(f"This is no {kind} mesh, or a truncated or damaged one ({cause}).") from error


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
    with damage_reported("VTK XML"):
        return _tagged(read_with_meshio("vtu", for_meshio(path.read_bytes())[0]))


def read_vtk(path: Path) -> tuple[np.ndarray, list[Block]]:
    with damage_reported("legacy VTK"):
        data = plain_text(path.read_bytes())
        data = re.sub(rb"\n.*", b"\ntitle", data, count=1)  # It may be in any encoding.
        if re.search(rb"DATASET\s+POLYDATA", data[:1000]):
            raise InputError("This is a POLYDATA file. Save the mesh as an unstructured grid.")
        mesh, declared = read_with_meshio("vtk", data), re.search(rb"\nCELL_TYPES\s+(\d+)", data)
        if declared and int(declared[1]) != sum(map(len, mesh.cells)):
            raise InputError("The file is truncated: it has fewer cells than it says.")
        return _tagged(mesh)


def read_medit(path: Path) -> tuple[np.ndarray, list[Block]]:
    with damage_reported("Medit"):
        data = plain_text(path.read_bytes())
        if b"MeshVersionFormatted" not in data:
            raise InputError("This is no Medit mesh: the header MeshVersionFormatted is missing.")
        # For version 1 meshio would round the coordinates to single precision.
        data = re.sub(rb"MeshVersionFormatted\s+\d", b"MeshVersionFormatted 2", data, count=1)
        return _tagged(read_with_meshio("medit", data))


def _tagged(mesh: Any) -> tuple[np.ndarray, list[Block]]:
    """Whole numbers on the elements become parts: N, or ARRAY_N where there are several such arrays."""
    blocks = [vtk_block(cell_of(cells.type), cells.data) for cells in mesh.cells]
    arrays = _tag_arrays(mesh.cell_data)
    tagged: list[Block] = []
    for name, values in arrays.items():
        prefix = f"{name}_" if len(arrays) > 1 else ""
        for block, tags in zip(blocks, values, strict=True):
            tagged += by_tag(block, tags.ravel(), prefix, _TAG_ARRAYS.get(name))
    return np.asarray(mesh.points, float), blocks + tagged


def _tag_arrays(cell_data: dict[str, list[np.ndarray]]) -> dict[str, list[np.ndarray]]:
    """The cell arrays with tags: gmsh's or Medit's, else integer ones, else any with whole numbers."""
    whole = {}
    for name, pieces in cell_data.items():
        if pieces and not _BOOKKEEPING.fullmatch(name) and all(len(piece) == piece.size for piece in pieces):
            values = np.unique(np.concatenate([piece.ravel() for piece in pieces]))
            if len(values) <= MOST_TAGS and np.isfinite(values).all() and (values == values.round()).all():
                whole[name] = pieces
    known = {name: pieces for name, pieces in whole.items() if name in _TAG_ARRAYS}
    integers = {name: pieces for name, pieces in whole.items() if pieces[0].dtype.kind in "iu"}
    return known or integers or whole
