"""Files that keep their tags in arrays of whole numbers on the elements: VTK's two formats, and Medit's."""

import re
from pathlib import Path

import numpy as np

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.inputs import as_input
from ocp_dolfinx.mesh._coarse import Block
from ocp_dolfinx.mesh._formats.elements import MOST_TAGS, by_tag, vtk_block
from ocp_dolfinx.mesh._formats.legacy_vtk import legacy_grid
from ocp_dolfinx.mesh._formats.reading import damage_reported, warn_of
from ocp_dolfinx.mesh._formats.text import plain_text
from ocp_dolfinx.mesh._formats.through_meshio import cell_of, read_with_meshio
from ocp_dolfinx.mesh._formats.vtk_grid import VtkGrid
from ocp_dolfinx.mesh._formats.vtu import vtu_grid

# The arrays in which gmsh and Medit keep their tags, and the value that stands for none.
_TAG_ARRAYS = {"gmsh:physical": 0, "CellEntityIds": -1, "medit:ref": 0}
_BOOKKEEPING = re.compile(
    r"gmsh:(geometrical|dim_tags)|vtk[A-Z].*|(Global|Pedigree)(Element|Cell|Node|Point)Ids?", re.IGNORECASE
)
_MEDIT_SECTIONS = re.compile(
    rb"Dimension|Vertices|Edges|Triangles|Quadrilaterals|(Tetra|Hexa)hedra|Hexaedra"
    rb"|Prisms|Pyramids|End"
)


def read_vtu(path: Path) -> tuple[np.ndarray, list[Block]]:
    with damage_reported("VTK XML"):
        return _of_grid(path, vtu_grid(as_input(path).read_bytes()).visible())


def read_vtk(path: Path) -> tuple[np.ndarray, list[Block]]:
    with damage_reported("legacy VTK"):
        return _of_grid(path, legacy_grid(as_input(path).read_bytes()).visible())


def read_medit(path: Path) -> tuple[np.ndarray, list[Block]]:
    """meshio gets the sections that it knows, in double precision and in the layout that it expects."""
    with damage_reported("Medit"):
        data = re.sub(rb"#.*", b"", plain_text(as_input(path).read_bytes()))
        if b"MeshVersionFormatted" not in data:
            raise InputError("This is no Medit mesh: the header MeshVersionFormatted is missing.")
        _, *pieces = re.split(rb"(?<!\S)([A-Z][A-Za-z]{2}\w*)", data)
        text, unused = b"MeshVersionFormatted 2\n", []
        for keyword, numbers in zip(pieces[::2], pieces[1::2], strict=True):
            if _MEDIT_SECTIONS.fullmatch(keyword):
                text += b"\n".join([keyword, *numbers.split(None, 1), b""])
            elif re.fullmatch(rb"(Triangles|Quadrilaterals|Tetrahedra|Hexahedra)[PQ]\d", keyword):
                raise InputError(
                    f"{keyword.decode()} is not supported. Save the mesh with order 1, or as .msh."
                )
            elif keyword != b"MeshVersionFormatted":
                unused.append(keyword.decode())
        warn_of(path, "These sections are not read", unused)
        mesh = read_with_meshio("medit", text)
        blocks = [vtk_block(cell_of(cells.type), cells.data) for cells in mesh.cells]
        cell_data = {name: np.concatenate(arrays) for name, arrays in mesh.cell_data.items() if arrays}
        return np.asarray(mesh.points, float), blocks + _tagged(path, blocks, cell_data)


def _of_grid(path: Path, grid: VtkGrid) -> tuple[np.ndarray, list[Block]]:
    blocks = [vtk_block(cells.cell, cells.nodes) for cells in grid.blocks]
    on_points = (name for name, values in _whole(grid.point_data).items() if values.dtype.kind in "iu")
    warn_of(path, "Arrays on the points make no parts", on_points)
    return np.asarray(grid.points, float), blocks + _tagged(path, blocks, grid.cell_data)


def _tagged(path: Path, blocks: list[Block], cell_data: dict[str, np.ndarray]) -> list[Block]:
    """The parts N, or ARRAY_N where several arrays have tags: gmsh's or Medit's, else integers, else any."""
    whole = _whole(cell_data)
    few = {name: values for name, values in whole.items() if len(np.unique(values)) <= MOST_TAGS}
    known = {name: values for name, values in few.items() if name in _TAG_ARRAYS}
    arrays = known or {name: values for name, values in few.items() if values.dtype.kind in "iu"} or few
    warn_of(
        path, "These arrays of whole numbers are not taken for tags", (n for n in whole if n not in arrays)
    )
    ends, tagged = np.cumsum([len(block.nodes) for block in blocks]), list[Block]()
    for name, values in arrays.items():
        prefix = f"{name}_" if len(arrays) > 1 else ""
        for block, tags in zip(blocks, np.split(values.reshape(ends[-1]), ends[:-1]), strict=True):
            tagged += by_tag(block, tags, prefix, _TAG_ARRAYS.get(name))
    return tagged


def _whole(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The arrays with one whole number in each row, but for those that writers add for their own use."""
    return {
        name: values
        for name, values in arrays.items()
        if len(values) == values.size > 0
        and not _BOOKKEEPING.fullmatch(name)
        and (np.isfinite(values) & (values == values.round())).all()
    }
