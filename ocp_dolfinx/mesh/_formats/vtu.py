"""The grid of a .vtu file.

meshio refuses the versions that DOLFINx and ParaView write, keeps the cells of the last piece alone,
and fails on base64 with new versions of Python.
"""

from xml.etree.ElementTree import Element

import numpy as np

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx.mesh._formats.reading import damage_reported
from ocp_dolfinx.mesh._formats.vtk_grid import VtkCells, VtkGrid, cell_blocks
from ocp_dolfinx.mesh._formats.vtu_arrays import XmlArrays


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
        identifiers = [
            data.get(role) for data in piece.iterfind(f"{kind}Data") for role in ("GlobalIds", "PedigreeIds")
        ]
        for array in filter(arrays.holds_numbers, piece.iterfind(f"{kind}Data/DataArray")):
            if array.attrib["Name"] not in identifiers:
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
    return cell_blocks(nodes + first_point, np.append(0, ends), types.reshape(count))
