"""A field of an .xdmf file. meshio reads neither DOLFINx's files nor time series with one call."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import CellType

from ocp_dolfinx._io.data._grids import Cells, Grid, chosen_field
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx.mesh._coarse import DIMENSIONS
from ocp_dolfinx.mesh._formats.xdmf import _array, _elements, _points


def read_xdmf(path: Path, field: str | None) -> Grid:
    """One field of an XDMF file with its mesh; of a time series, the last one."""
    try:
        root = ElementTree.parse(path).getroot()
        fields = {
            attribute.get("Name", ""): (grid, attribute)
            for grid in root.iter("Grid")
            for attribute in grid.findall("Attribute")
        }
        grid, attribute = fields[chosen_field(field, fields)]
        if (centre := attribute.get("Center", "Node")) not in ("Node", "Cell"):
            raise InputError(f"the field must be point data or cell data, not '{centre}'")
        # A grid without a mesh of its own includes that of the file.
        geometries = grid.findall("Geometry") or root.findall(".//Grid/Geometry")
        topology = (grid.findall("Topology") or root.findall(".//Grid/Topology"))[0]
        blocks = [
            Cells(cell, DIMENSIONS[cell], degree, _in_order(cell, nodes))
            for cell, degree, nodes in _elements(topology, _array(path, topology).astype(np.int64).ravel())
        ]
        return Grid(_points(path, geometries), blocks, _array(path, attribute), centre == "Cell")
    except InputError:
        raise
    except (ElementTree.ParseError, OSError, KeyError, ValueError, IndexError) as error:
        raise InputError(f"the file, or its data file, is truncated or damaged ({error})") from error


def heavy_files(path: Path) -> list[Path]:
    """The HDF5 files that a readable file keeps its arrays in."""
    items = ElementTree.parse(path).iterfind(".//DataItem[@Format='HDF']")
    return sorted({path.parent / (item.text or "").strip().rsplit(":", 1)[0] for item in items})


def _in_order(cell: str, nodes: np.ndarray) -> np.ndarray:
    return nodes[:, cell_perm_vtk(CellType[cell], nodes.shape[1])] if DIMENSIONS[cell] > 1 else nodes
