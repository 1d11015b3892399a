"""XDMF meshes, as DOLFINx and meshio write them.

DOLFINx's reader must be told the names of the grids, and leaves ranks waiting if a file is damaged.
"""

from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from dolfinx import mesh
from dolfinx.io.utils import cell_perm_vtk

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx.mesh._coarse import DIMENSIONS, Block
from ocp_dolfinx.mesh._formats.elements import MOST_TAGS
from ocp_dolfinx.mesh._formats.msh import leading_rows
from ocp_dolfinx.mesh._formats.reading import optional_library

# XDMF's topology type -> its number in a mixed topology, cell, degree, nodes
_TYPES = {
    "polyvertex": (1, "point", 1, 1),
    "polyline": (2, "interval", 1, 2),
    "edge_3": (34, "interval", 2, 3),
    "triangle": (4, "triangle", 1, 3),
    "triangle_6": (36, "triangle", 2, 6),
    "quadrilateral": (5, "quadrilateral", 1, 4),
    "quadrilateral_9": (35, "quadrilateral", 2, 9),
    "tetrahedron": (6, "tetrahedron", 1, 4),
    "tetrahedron_10": (38, "tetrahedron", 2, 10),
    "hexahedron": (9, "hexahedron", 1, 8),
}


def parse_xdmf(path: Path, default_points: np.ndarray | None = None) -> tuple[np.ndarray, list[Block]]:
    """The geometry, and the elements of all grids on it. Whole numbers on cells are tags.

    `default_points` serve a file that has no geometry, as DOLFINx writes it for tags alone.
    """
    try:
        root = ElementTree.parse(path).getroot()
        geometries = root.findall(".//Grid/Geometry")
        x = _points(path, geometries) if geometries else default_points
        if x is None:
            raise InputError("The file holds no mesh: it has no Geometry.")
        blocks: list[Block] = []
        for grid in root.iter("Grid"):
            for topology in grid.findall("Topology"):
                blocks += _blocks(path, grid, topology)
        return x, blocks
    except InputError:
        raise
    except (ElementTree.ParseError, OSError, KeyError, ValueError, IndexError) as error:
        raise InputError(f"The file, or its data file, is truncated or damaged ({error}).") from error


def _points(path: Path, geometries: list[ElementTree.Element]) -> np.ndarray:
    x, *others = (_array(path, geometry) for geometry in geometries)
    if not all(np.array_equal(x, other) for other in others):
        raise InputError("The file holds several meshes. Save the one to use in a file of its own.")
    return x.reshape(-1, 2 if geometries[0].get("GeometryType") == "XY" else 3)


def _blocks(path: Path, grid: ElementTree.Element, topology: ElementTree.Element) -> Iterator[Block]:
    """The elements of one grid, in a block for each tag."""
    attributes = {a.get("Name", ""): a for a in grid.findall("Attribute") if a.get("Center") == "Cell"}
    arrays = {name: _array(path, a).ravel() for name, a in attributes.items() if name != "gmsh:geometrical"}
    pieces = list(_elements(topology, _array(path, topology).astype(np.int64).ravel()))
    total, start = sum(len(rows) for _, _, rows in pieces), 0
    tags = {name: v for name, v in arrays.items() if len(v) == total and (v == np.round(v)).all()}
    for cell, degree, rows in pieces:
        if DIMENSIONS[cell] > 1:
            rows = rows[:, cell_perm_vtk(mesh.CellType[cell], rows.shape[1])]
        if not tags:
            yield Block(cell, rows, (), degree)
        for name, values in tags.items():
            own = values[start : start + len(rows)]
            if len(numbers := np.unique(own)) > MOST_TAGS:
                yield Block(cell, rows, (), degree)
                continue
            for number in numbers:
                untagged = number == 0 and name == "gmsh:physical"
                yield Block(cell, rows[own == number], () if untagged else (str(int(number)),), degree)
        start += len(rows)


def _elements(topology: ElementTree.Element, values: np.ndarray) -> Iterator[tuple[str, int, np.ndarray]]:
    """The cell, degree and nodes of each run of like elements in a uniform or mixed topology."""
    kind = (topology.get("TopologyType") or topology.get("Type") or "").lower()
    if kind in _TYPES:
        _, cell, degree, nodes = _TYPES[kind]
        yield cell, degree, values.reshape(-1, int(topology.get("NodesPerElement", nodes)))
        return
    by_number, at = {entry[0]: entry[1:] for entry in _TYPES.values()}, 0
    while at < len(values):
        if kind != "mixed" or values[at] not in by_number:
            raise InputError(f"The topology type '{kind}' has cells that are not supported.")
        cell, degree, nodes = by_number[values[at]]
        rows = leading_rows(values, at, nodes + 1 + (values[at] <= 2), [0], len(values))
        at += rows.size
        yield cell, degree, rows[:, -nodes:]


def _array(path: Path, parent: ElementTree.Element) -> np.ndarray:
    """The numbers of an element's DataItem, which are inline or in an HDF5 file."""
    item = parent.find("DataItem")
    if item is None:
        raise ValueError(f"a {parent.tag} has no DataItem")
    text, storage = (item.text or "").strip(), item.get("Format", "XML")
    if storage == "XML":
        return np.array(text.split(), float).reshape([int(n) for n in item.get("Dimensions", "-1").split()])
    if storage != "HDF":
        raise InputError(f"The data format '{storage}' is not supported. Save the mesh with HDF5 or as XML.")
    name, dataset = text.rsplit(":", 1)
    if not (path.parent / name).is_file():
        raise InputError(f"Its data file {path.parent / name} does not exist.")
    with optional_library("h5py").File(path.parent / name, "r") as file:
        return file[dataset][()]
