"""The arrays, points and elements of an XDMF file, in the spellings of "XDMF Model and Format"."""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.inputs import as_input
from ocp_dolfinx.mesh._formats.elements import from_vtk_order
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
_SHORT_NAMES = {"tri_6": "triangle_6", "quad_9": "quadrilateral_9", "tet_10": "tetrahedron_10"}
_POLYGONS = {"3": "triangle", "4": "quadrilateral"}
_NUMBER_TYPES = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
_INCLUDE = re.compile(r"\{http://www\.w3\.org/200[13]/XInclude\}include")
_WAY_ROUND = "Open the file in ParaView, and save it as a .vtu file of triangles or tetrahedra."


def setting(element: Element, *names: str, default: str = "") -> str:
    """The first of these XML attributes that the element has, in lower case."""
    given = {name.lower(): value for name, value in element.attrib.items()}
    return next((given[name.lower()] for name in names if name.lower() in given), default).strip().lower()


class XdmfFile:
    """The XML of a file as `root`, and what its elements hold."""

    def __init__(self, path: Path) -> None:
        self._folder, self.root = path.parent, ElementTree.parse(as_input(path)).getroot()
        for element in self.root.iter():
            if _INCLUDE.fullmatch(element.tag) and element.get("href"):
                raise InputError(f"Including {element.get('href')} is not supported. {_WAY_ROUND}")

    def points(self, geometries: list[Element]) -> np.ndarray:
        """The points that all these geometries have."""
        x, *others = map(self._points, geometries)
        if not all(np.array_equal(x, other) for other in others):
            raise InputError("The file holds several meshes. Save the one to use in a file of its own.")
        return x

    def elements(self, topology: Element) -> Iterator[tuple[str, int, np.ndarray]]:
        """The cell, degree and nodes (in DOLFINx's order) of each run of like elements in a topology."""
        topology = self._referent(topology)
        kind, width = setting(topology, "TopologyType", "Type"), setting(topology, "NodesPerElement")
        kind = _POLYGONS.get(width, kind) if kind == "polygon" else _SHORT_NAMES.get(kind, kind)
        if (kind not in _TYPES and kind != "mixed") or setting(topology, "Order"):
            order = " with an Order" * bool(setting(topology, "Order"))
            raise InputError(f"The topology type '{kind}'{order} is not supported. {_WAY_ROUND}")
        base = int(setting(topology, "BaseOffset", default="0"))
        values = self.array(topology).astype(np.int64).ravel()
        if kind in _TYPES:
            _, cell, degree, nodes = _TYPES[kind]
            yield cell, degree, from_vtk_order(cell, values.reshape(-1, int(width or nodes)) - base)
            return
        by_number, at = {entry[0]: entry[1:] for entry in _TYPES.values()}, 0
        while at < len(values):
            is_counted = values[at] <= 2  # These give their number of nodes next.
            if values[at] not in by_number or (is_counted and values[at + 1] != values[at]):
                raise InputError(
                    f"The cell type {values[at]} of a mixed topology is not supported. {_WAY_ROUND}"
                )
            cell, degree, nodes = by_number[values[at]]
            rows = leading_rows(values, at, nodes + 1 + is_counted, [0, 1][: 1 + is_counted], len(values))
            at += rows.size
            yield cell, degree, from_vtk_order(cell, rows[:, -nodes:] - base)

    def array(self, parent: Element) -> np.ndarray:
        """The numbers of an element's DataItem."""
        item = self._referent(parent).find("DataItem")
        if item is None:
            raise ValueError(f"a {parent.tag} has no DataItem")
        return self._values(item)

    def heavy_files(self) -> set[Path]:
        """The HDF5 files that hold its arrays."""
        items = self.root.iterfind(".//DataItem[@Format='HDF']")
        return {self._folder / (item.text or "").strip().rsplit(":", 1)[0] for item in items}

    def _points(self, geometry: Element) -> np.ndarray:
        geometry = self._referent(geometry)
        kind = setting(geometry, "GeometryType", "Type", default="xyz")
        if kind in ("xyz", "xy"):
            return self.array(geometry).reshape(-1, len(kind)).astype(float)
        if kind in ("x_y_z", "x_y"):
            axes = [self._values(item).ravel() for item in geometry.findall("DataItem")]
            return np.column_stack(axes).astype(float)
        raise InputError(f"The geometry type '{kind}' is not supported. {_WAY_ROUND}")

    def _referent(self, element: Element) -> Element:
        """The element that a Reference points to by an XPath, else the element itself."""
        for _ in self.root.iter():  # A longer chain is a circle.
            if (xpath := element.get("Reference")) is None:
                return element
            xpath = (element.text or "" if xpath.upper() == "XML" else xpath).strip()
            try:
                found = self.root.find(re.sub(r"^/Xdmf|^(?=//)", ".", xpath))
            except SyntaxError:
                raise InputError(f"The XPath {xpath} is not supported. {_WAY_ROUND}") from None
            if found is None:
                break
            element = found
        raise ValueError(f"the Reference {xpath} leads nowhere")

    def _values(self, item: Element) -> np.ndarray:
        item = self._referent(item)
        kind, storage = setting(item, "ItemType", "Type"), setting(item, "Format", default="xml")
        text, shape = (item.text or "").strip(), [int(n) for n in item.get("Dimensions", "-1").split()]
        if kind == "hyperslab":
            selection, whole = map(self._values, item.findall("DataItem"))
            ranges = selection.astype(int).reshape(3, -1).T
            return whole[tuple(slice(a, a + step * count, step) for a, step, count in ranges)].reshape(shape)
        if kind == "function" and (joined := re.fullmatch(r"join\((.*)\)", setting(item, "Function"))):
            operands = [self._values(operand).ravel() for operand in item.findall("DataItem")]
            if re.fullmatch(r"\s*\$\d+(\s*,\s*\$\d+)*\s*", joined[1]):
                return np.column_stack([operands[int(k)] for k in re.findall(r"\d+", joined[1])])
        if kind in ("function", "coordinate", "coordinates", "collection", "tree"):
            raise InputError(f"This DataItem of the type '{kind}' is not supported. {_WAY_ROUND}")
        if storage == "xml":
            return np.array(text.split(), float).reshape(shape)
        if storage in ("hdf", "hdf5", "h5"):
            name, dataset = text.rsplit(":", 1)
            with optional_library("h5py").File(self._heavy(name), "r") as file:
                return file[dataset][()]
        if storage != "binary" or setting(item, "Compression", default="raw") != "raw":
            raise InputError(f"This DataItem of the format '{storage}' is not supported. {_WAY_ROUND}")
        number = setting(item, "NumberType", "DataType", default="float")
        order = {"big": ">", "little": "<"}.get(setting(item, "Endian"), "=")
        size = setting(item, "Precision", default="1" if number.endswith("char") else "4")
        start = int(setting(item, "Seek", default="0"))
        dtype = order + _NUMBER_TYPES[number] + size
        return np.fromfile(self._heavy(text), dtype, int(np.prod(shape)), offset=start).reshape(shape)

    def _heavy(self, name: str) -> Path:
        if not (file := self._folder / name.strip()).is_file():
            raise InputError(f"Its data file {file} does not exist.")
        return as_input(file)
