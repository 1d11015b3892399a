"""A field of an .xdmf file. meshio reads neither DOLFINx's files nor time series with one call."""

from pathlib import Path

from ocp_dolfinx._io.data._grids import Cells, Grid, chosen_field
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.inputs import as_input
from ocp_dolfinx.mesh._coarse import DIMENSIONS
from ocp_dolfinx.mesh._formats.reading import damage_reported
from ocp_dolfinx.mesh._formats.xdmf_file import XdmfFile, setting


def read_xdmf(path: Path, field: str | None) -> Grid:
    """One field of an XDMF file with its mesh; of a time series, the last one."""
    with damage_reported("XDMF"):
        file = XdmfFile(path)
        fields = {
            attribute.get("Name", ""): (grid, attribute)
            for grid in file.root.iter("Grid")
            for attribute in grid.findall("Attribute")
        }
        grid, attribute = fields[chosen_field(field, fields)]
        if (centre := setting(attribute, "Center", default="node")) not in ("node", "cell"):
            raise InputError(f"the field must be point data or cell data, not '{attribute.get('Center')}'")
        # A grid without a mesh of its own includes that of the file.
        geometries = grid.findall("Geometry") or file.root.findall(".//Grid/Geometry")
        topology = (grid.findall("Topology") or file.root.findall(".//Grid/Topology"))[0]
        blocks = [
            Cells(cell, DIMENSIONS[cell], degree, nodes) for cell, degree, nodes in file.elements(topology)
        ]
        for heavy in file.heavy_files():  # Those of other fields too: stored runs have a digest of all.
            as_input(heavy)
        return Grid(file.points(geometries), blocks, file.array(attribute), centre == "cell")
