"""A function as one VTK file (.vtu), whatever the number of ranks.

DOLFINx's writers leave a file per rank or need ADIOS2, cannot be replaced atomically, and do not all
take every degree. This file is XML with raw arrays appended, so each rank can write its share in place.
"""

from dataclasses import replace
from html import escape
from pathlib import Path

import numpy as np
from dolfinx import fem
from dolfinx.io.utils import cell_perm_vtk

from ocp_dolfinx._io.storage.atomic import Piece, Staging
from ocp_dolfinx._io.storage.meshes import global_nodes
from ocp_dolfinx._io.storage.nodal import Lagrange

# VTK's numbers for the linear cell, and for the Lagrange cell of any degree.
_CELL_TYPES = {
    "point": (1, 1),
    "interval": (3, 68),
    "triangle": (5, 69),
    "quadrilateral": (9, 70),
    "tetrahedron": (10, 71),
    "hexahedron": (12, 72),
}
_TYPE_NAMES = {"<f8": "Float64", "<i8": "Int64", "<i4": "Int32", "|u1": "UInt8"}
# From version 2.1 on, VTK orders the edges of Lagrange hexahedra as DOLFINx does.
_HEAD = """<?xml version="1.0"?>
<VTKFile type="UnstructuredGrid" version="{version}" byte_order="LittleEndian" header_type="UInt64">
<UnstructuredGrid><Piece NumberOfPoints="{points}" NumberOfCells="{cells}">
<Points>{0}</Points>
<Cells>{1}{2}{3}</Cells>
<{place} {role}="{name}">{4}</{place}>
</Piece></UnstructuredGrid>
<AppendedData encoding="raw">
_"""
_TAIL = b"\n</AppendedData>\n</VTKFile>\n"


def write_vtu(staging: Staging, path: Path, name: str, function: fem.Function) -> None:
    """Write a function exactly: degree 0 as cell data, others at the nodes of Lagrange cells. Collective."""
    comm, mesh = staging.comm, function.function_space.mesh
    cell_map, geometry = mesh.topology.index_map(mesh.topology.dim), mesh.geometry
    element = Lagrange.holding(function.function_space)
    degree = max(element.degree, geometry.cmaps[0].degree)
    if element.degree:
        function = element.equispaced(degree).interpolant(function)
        space = function.function_space
        rows = np.arange(space.dofmap.index_map.size_local)
    else:
        space = replace(element, discontinuous=False, shape=()).equispaced(degree).space(mesh)
        rows = function.function_space.dofmap.list[: cell_map.size_local, 0]
    values = function.x.array.reshape(-1, function.function_space.dofmap.index_map_bs)[rows]
    if element.shape == (2,):  # ParaView's vectors have three components.
        values = np.pad(values, ((0, 0), (0, 1)))

    node_map, nodes = space.dofmap.index_map, space.dofmap.list[: cell_map.size_local]
    width = nodes.shape[1]
    order = np.argsort(cell_perm_vtk(mesh.topology.cell_type, width))
    index_type = "<i4" if width * cell_map.size_global < 2**31 else "<i8"
    cell_type = _CELL_TYPES[mesh.topology.cell_name()][degree > 1]
    data_map = node_map if element.degree else cell_map
    arrays = [  # name, components, this rank's rows, and the map that says where they go
        ("points", 3, space.tabulate_dof_coordinates()[: node_map.size_local].astype("<f8"), node_map),
        ("connectivity", 1, global_nodes(node_map, nodes[:, order]).astype(index_type), cell_map),
        (
            "offsets",
            1,
            (width * (np.arange(*cell_map.local_range)[:, None] + 1)).astype(index_type),
            cell_map,
        ),
        ("types", 1, np.full((len(nodes), 1), cell_type, np.uint8), cell_map),
        (name, values.shape[1], values.astype("<f8"), data_map),
    ]

    tags, position = [], 0
    pieces: list[Piece] = []
    for label, components, array, index_map in arrays:
        tags.append(
            f'<DataArray Name="{escape(label)}" type="{_TYPE_NAMES[array.dtype.str]}" '
            f'NumberOfComponents="{components}" format="appended" offset="{position}"/>'
        )
        row_size = array.shape[1] * array.itemsize
        size = row_size * index_map.size_global
        if comm.rank == 0:
            pieces.append((position, size.to_bytes(8, "little")))
        pieces.append((position + 8 + row_size * index_map.local_range[0], array))
        position += 8 + size
    head = _HEAD.format(
        *tags,
        version="2.1" if cell_type == 72 else "1.0",
        points=node_map.size_global,
        cells=cell_map.size_global,
        place="PointData" if element.degree else "CellData",
        role="Vectors" if len(element.shape) == 1 and values.shape[1] == 3 else "Scalars",
        name=escape(name),
    ).encode()
    pieces = [(len(head) + start, content) for start, content in pieces]
    staging.write(path, [(0, head), *pieces, (len(head) + position, _TAIL)] if comm.rank == 0 else pieces)
