"""The grid of a .vtu file.

meshio refuses the versions that DOLFINx and ParaView write, keeps the cells of the last piece alone,
and fails on base64 with new versions of Python.
"""

from dataclasses import dataclass
from itertools import pairwise
from xml.etree.ElementTree import Element

import numpy as np

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx.mesh._formats.reading import damage_reported
from ocp_dolfinx.mesh._formats.vtu_arrays import XmlArrays

# VTK's numbers of the cell types, from vtkCellType.h.
_CELL_TYPES = {
    "point": (1,),
    "interval": (3, 21, 35, 68),
    "triangle": (5, 22, 34, 69),
    "quadrilateral": (9, 23, 28, 30, 70),
    "polygon": (7,),
    "pixel": (8,),
    "tetrahedron": (10, 24, 71),
    "hexahedron": (12, 25, 29, 33, 72),
    "prism": (13, 15, 16, 26, 31, 32, 73),
    "pyramid": (14, 27, 74),
    "polyhedron": (42,),
}
_CELLS = {number: cell for cell, numbers in _CELL_TYPES.items() for number in numbers}
_DIMENSIONS = {"point": 0, "interval": 1, "triangle": 2, "quadrilateral": 2, "polygon": 2, "pixel": 2}


@dataclass(frozen=True)
class VtkCells:
    """Cells that follow each other in the file, of one type and with equally many nodes."""

    vtk_type: int
    nodes: np.ndarray

    @property
    def cell(self) -> str:
        return _CELLS[self.vtk_type]

    @property
    def dimension(self) -> int:
        return _DIMENSIONS.get(self.cell, 3)


@dataclass(frozen=True)
class VtkGrid:
    """All pieces of a file as one grid. The data have a row for each point or cell."""

    points: np.ndarray
    blocks: list[VtkCells]
    point_data: dict[str, np.ndarray]
    cell_data: dict[str, np.ndarray]
    version: float


def vtu_grid(content: bytes) -> VtkGrid:
    with damage_reported("VTK XML"):
        arrays = XmlArrays(content)
        if (kind := arrays.root.attrib["type"]) != "UnstructuredGrid":
            raise InputError(f"VTK's {kind} is not supported. Save it as one unstructured grid.")
        pieces = [piece for piece in arrays.root.iter("Piece") if int(piece.attrib["NumberOfPoints"])]
        points = [_rows(arrays, piece.findall("Points/DataArray")[0], piece, "Point") for piece in pieces]
        firsts = np.cumsum([0, *map(len, points)])
        return VtkGrid(
            np.concatenate(points),
            [block for k, piece in enumerate(pieces) for block in _blocks(arrays, piece, firsts[k])],
            _data(arrays, pieces, "Point"),
            _data(arrays, pieces, "Cell"),
            float(arrays.root.get("version", 1)),
        )


def _rows(arrays: XmlArrays, array: Element, piece: Element, kind: str) -> np.ndarray:
    components = int(array.get("NumberOfComponents") or 1)
    return arrays.values(array).reshape(int(piece.attrib[f"NumberOf{kind}s"]), components)


def _data(arrays: XmlArrays, pieces: list[Element], kind: str) -> dict[str, np.ndarray]:
    found: dict[str, list[np.ndarray]] = {}
    for piece in pieces:
        for array in filter(arrays.holds_numbers, piece.iterfind(f"{kind}Data/DataArray")):
            found.setdefault(array.attrib["Name"], []).append(_rows(arrays, array, piece, kind))
    return {name: np.concatenate(rows) for name, rows in found.items()}


def _blocks(arrays: XmlArrays, piece: Element, first_point: int) -> list[VtkCells]:
    count = int(piece.attrib["NumberOfCells"])
    if not count:
        return []
    named = {array.attrib["Name"]: array for array in piece.iterfind("Cells/DataArray")}
    nodes, ends, types = (
        arrays.values(named[name]).astype(np.int64) for name in ("connectivity", "offsets", "types")
    )
    starts, types = np.append(0, ends.reshape(count)), types.reshape(count)
    if unknown := set(np.unique(types).tolist()) - set(_CELLS):
        raise InputError(f"VTK's cell type {min(unknown)} is not supported.")
    widths = np.diff(starts)
    changes = np.flatnonzero((np.diff(types) != 0) | (np.diff(widths) != 0)) + 1
    return [
        VtkCells(int(types[a]), nodes[starts[a] : starts[b]].reshape(b - a, widths[a]) + first_point)
        for a, b in pairwise([0, *changes, count])
    ]
