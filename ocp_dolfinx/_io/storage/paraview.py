"""A function as one VTK file (.vtu), whatever the number of ranks.

DOLFINx's writers leave a file per rank or need ADIOS2, cannot be replaced atomically, and do not all
take every degree. This file is XML with raw arrays appended, so each rank can write its share in place.
"""

from dataclasses import replace
from html import escape
from itertools import pairwise
from pathlib import Path

import basix
import dolfinx
import numpy as np
from dolfinx import fem
from dolfinx.io.utils import cell_perm_vtk

from ocp_dolfinx._io.storage.atomic import Piece, Staging
from ocp_dolfinx._io.storage.meshes import global_nodes
from ocp_dolfinx._io.storage.nodal import Lagrange
from ocp_dolfinx._runtime.exceptions import InputError

# VTK's numbers for the linear cell, and for the cell that serves all higher degrees.
_CELL_TYPES = {
    "point": (1, 1),
    "interval": (3, 3),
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
    """Write degree 0 as cell data, and other functions at the nodes of cells of their degree. Collective."""
    comm, mesh = staging.comm, function.function_space.mesh
    cell_map, geometry = mesh.topology.index_map(mesh.topology.dim), mesh.geometry
    element = Lagrange.holding(function.function_space)
    degree = max(element.degree, geometry.cmaps[0].degree)
    if (cell := mesh.topology.cell_name()) not in _CELL_TYPES:
        raise InputError(f"A result on {cell} cells cannot be saved; use tetrahedra or hexahedra.")
    cell_type = _CELL_TYPES[cell][degree > 1]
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

    node_map, nodes = space.dofmap.index_map, _vtk_cells(space)
    _, parts, width = nodes.shape
    index_type = "<i4" if parts * width * cell_map.size_global < 2**31 else "<i8"
    connectivity = global_nodes(node_map, nodes.reshape(-1, parts * width))
    numbers = parts * np.arange(*cell_map.local_range)[:, None] + np.arange(parts)
    data, data_map = (values, node_map) if element.degree else (np.tile(values, parts), cell_map)
    arrays = [  # name, components, this rank's rows, and the map that says where they go
        ("points", 3, space.tabulate_dof_coordinates()[: node_map.size_local].astype("<f8"), node_map),
        ("connectivity", 1, connectivity.astype(index_type), cell_map),
        ("offsets", 1, (width * (numbers + 1)).astype(index_type), cell_map),
        ("types", 1, np.full(numbers.shape, cell_type, np.uint8), cell_map),
        (name, values.shape[1], data.astype("<f8"), data_map),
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
        cells=parts * cell_map.size_global,
        place="PointData" if element.degree else "CellData",
        role="Vectors" if len(element.shape) == 1 and values.shape[1] == 3 else "Scalars",
        name=escape(name),
    ).encode()
    pieces = [(len(head) + start, content) for start, content in pieces]
    staging.write(path, [(0, head), *pieces, (len(head) + position, _TAIL)] if comm.rank == 0 else pieces)


def _vtk_cells(space: fem.FunctionSpace) -> np.ndarray:
    """For each owned cell, the VTK cells that stand for it, and their nodes in VTK's order."""
    topology = space.mesh.topology
    nodes = space.dofmap.list[: topology.index_map(topology.dim).size_local].copy()
    if (inverted := _is_inverted(space.mesh)).any():
        nodes[inverted] = nodes[inverted][:, _mirror_image(space)]
    if topology.dim == 1:  # Straight pieces, since VTK 9.7 integrates over a part of a curved line, or none.
        return nodes[:, list(pairwise([0, *range(2, nodes.shape[1]), 1]))]
    return nodes[:, None, np.argsort(cell_perm_vtk(topology.cell_type, nodes.shape[1]))]


def _is_inverted(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """For each owned cell, whether its Jacobian determinant is negative.

    DOLFINx allows both signs, and VTK integrates with the sign. Curves and surfaces in space have none.
    """
    geometry, dim, cell = mesh.geometry, mesh.topology.dim, mesh.basix_cell()
    nodes = geometry.dofmaps[0][: mesh.topology.index_map(dim).size_local]
    if dim != geometry.dim:
        return np.zeros(len(nodes), bool)
    shape = geometry.cmaps[0]
    element = basix.create_element(
        basix.ElementFamily.P, cell, shape.degree, basix.LagrangeVariant(shape.variant)
    )
    midpoint = basix.geometry(cell).mean(axis=0, keepdims=True)
    gradients = element.tabulate(1, midpoint)[1:, 0, :, 0]
    return np.linalg.det(gradients @ geometry.x[nodes, :dim]) < 0


def _mirror_image(space: fem.FunctionSpace) -> np.ndarray:
    """The permutation of a cell's nodes under a reflection of the reference cell onto itself."""
    points = space.ufl_element().basix_element.points
    mirrored = 1 - points if points.shape[1] == 1 else points[:, [1, 0, *range(2, points.shape[1])]]
    return np.linalg.norm(mirrored[:, None] - points, axis=2).argmin(axis=1)
