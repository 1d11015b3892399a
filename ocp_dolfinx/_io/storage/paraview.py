"""A function as one VTK file (.vtu), and a series as a list of these (.pvd), whatever the number of ranks.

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
from ocp_dolfinx._io.storage.series import Frames, thinned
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
_COLLECTION = """<?xml version="1.0"?>
<VTKFile type="Collection" version="0.1">
<Collection>
{}</Collection>
</VTKFile>
"""
_MAX_FRAMES = 201  # Each repeats the mesh.
_LAGRANGE_HEXAHEDRON = 72  # VTK's number for that cell.


def write_vtu(staging: Staging, path: Path, name: str, function: fem.Function) -> None:
    """Write degree 0 as cell data, and other functions at the nodes of cells of their degree. Collective."""
    _Grid(function).write(staging, path, name)


def write_pvd(staging: Staging, path: Path, name: str, frames: Frames) -> None:
    """A time series: a .vtu file for each time, in a folder beside the file that lists them. Collective."""
    grid, folder, lines = _Grid(frames.function), path.with_suffix(".frames"), []
    for number, index in enumerate(thinned(frames.series, _MAX_FRAMES)):
        frames.show(index)
        grid.write(staging, folder / (file := f"{number:03}.vtu"), name)
        time = float(frames.series.times[index])
        lines.append(f'<DataSet timestep="{time:.15g}" file="{escape(folder.name)}/{file}"/>\n')
    staging.write_text(path, _COLLECTION.format("".join(lines)))


class _Grid:
    """The points and cells for a function, whose present values `write` adds. Collective."""

    def __init__(self, function: fem.Function) -> None:
        mesh, self._function = function.function_space.mesh, function
        cell_map = mesh.topology.index_map(mesh.topology.dim)
        self._element = element = Lagrange.holding(function.function_space)
        degree = max(element.degree, mesh.geometry.cmaps[0].degree)
        if (cell := mesh.topology.cell_name()) not in _CELL_TYPES:
            raise InputError(f"A result on {cell} cells cannot be saved; use tetrahedra or hexahedra.")
        cell_type = _CELL_TYPES[cell][degree > 1]
        if element.degree:
            self._nodal = element.equispaced(degree).interpolant(function)
            space = self._nodal.function_space
            self._rows = np.arange(space.dofmap.index_map.size_local)
        else:
            space = replace(element, discontinuous=False, shape=()).equispaced(degree).space(mesh)
            self._nodal, self._rows = function, function.function_space.dofmap.list[: cell_map.size_local, 0]

        node_map, nodes = space.dofmap.index_map, _vtk_cells(space)
        _, parts, width = nodes.shape
        index_type = "<i4" if parts * width * cell_map.size_global < 2**31 else "<i8"
        connectivity = global_nodes(node_map, nodes.reshape(-1, parts * width))
        numbers = parts * np.arange(*cell_map.local_range)[:, None] + np.arange(parts)
        self._copies: int = 1 if element.degree else parts
        self._data_map = node_map if element.degree else cell_map
        self._arrays = [  # name, components, this rank's rows, and the map that says where they go
            ("points", 3, space.tabulate_dof_coordinates()[: node_map.size_local].astype("<f8"), node_map),
            ("connectivity", 1, connectivity.astype(index_type), cell_map),
            ("offsets", 1, (width * (numbers + 1)).astype(index_type), cell_map),
            ("types", 1, np.full(numbers.shape, cell_type, np.uint8), cell_map),
        ]
        self._head = {
            "version": "2.1" if cell_type == _LAGRANGE_HEXAHEDRON else "1.0",
            "points": node_map.size_global,
            "cells": parts * cell_map.size_global,
            "place": "PointData" if element.degree else "CellData",
        }

    def _values(self) -> np.ndarray:
        if self._nodal is not self._function:
            self._nodal.interpolate(self._function)
        values = self._nodal.x.array.reshape(-1, self._nodal.function_space.dofmap.index_map_bs)[self._rows]
        # ParaView's vectors have three components.
        return np.pad(values, ((0, 0), (0, 1))) if self._element.shape == (2,) else values

    def write(self, staging: Staging, path: Path, name: str) -> None:
        comm, values = staging.comm, self._values()
        data = (name, values.shape[1], np.tile(values, self._copies).astype("<f8"), self._data_map)
        tags, position = [], 0
        pieces: list[Piece] = []
        for label, components, array, index_map in (*self._arrays, data):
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
        role = "Vectors" if len(self._element.shape) == 1 and values.shape[1] == 3 else "Scalars"
        head = _HEAD.format(*tags, **self._head, role=role, name=escape(name)).encode()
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
