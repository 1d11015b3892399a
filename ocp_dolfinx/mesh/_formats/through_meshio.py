"""Reading a mesh with meshio."""

import warnings
from contextlib import redirect_stderr
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ocp_dolfinx.mesh._formats.reading import optional_library

# Words in meshio's names of elements, and their cells.
_CELLS = {
    "line": "interval",
    "triangle": "triangle",
    "quad": "quadrilateral",
    "tetra": "tetrahedron",
    "hexa": "hexahedron",
}


def read_with_meshio(file_format: str, content: bytes) -> Any:
    """A `meshio.Mesh` from the content of a file. `meshio.read` would end the process on an error."""
    reader = getattr(optional_library("meshio"), file_format).read
    with TemporaryDirectory(prefix="ocp_dolfinx-mesh-") as folder:
        (copy := Path(folder, "mesh.copy")).write_bytes(content)
        with redirect_stderr(StringIO()), warnings.catch_warnings(action="ignore"):
            return reader(str(copy))


def cell_of(meshio_type: str) -> str:
    """DOLFINx's name for the cell of one of meshio's element types."""
    return next((cell for word, cell in _CELLS.items() if word in meshio_type.lower()), meshio_type)
