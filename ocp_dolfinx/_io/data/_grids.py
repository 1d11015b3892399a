"""A field on the points or cells of a file's grid, to a function that can be evaluated."""

from collections.abc import Collection
from dataclasses import dataclass, replace

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from ocp_dolfinx._io.data._mesh_data import MeshData
from ocp_dolfinx._io.data._scattered import ScatteredData
from ocp_dolfinx._io.messages import spelling, unknown
from ocp_dolfinx._io.storage.nodal import Lagrange
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.exchange import fetch
from ocp_dolfinx.mesh._partition import partitioned

# Arrays that writers add for their own use.
_BOOKKEEPING = ("vtk", "gmsh:")


@dataclass(frozen=True)
class Cells:
    """Cells of one type. `cell` is DOLFINx's name with `nodes` in its order, or None if it has no such."""

    cell: str | None
    dimension: int
    degree: int
    nodes: np.ndarray


@dataclass(frozen=True)
class Grid:
    """The points, the cells and one field of a file.

    `values` has a row for each point, or if `is_cell_data` for each cell of the blocks in turn.
    """

    points: np.ndarray
    blocks: list[Cells]
    values: np.ndarray
    is_cell_data: bool


def chosen_field(field: str | None, names: Collection[str]) -> str:
    """The name that is meant; by default that of the only field."""
    candidates = [name for name in names if not name.startswith(_BOOKKEEPING)]
    if not candidates and field not in names:
        raise InputError("the file holds no field")
    if field is None:
        if len(candidates) > 1:
            raise InputError(f"the file holds several fields; choose one with field: {', '.join(candidates)}")
        return candidates[0]
    if (name := spelling(field, names)) not in names:
        raise unknown("field", field, candidates)
    return name


def simplified(grid: Grid) -> Grid:
    """One block of cells of the highest dimension; or none, with point data, if they are of several types."""
    points, values = np.asarray(grid.points, float), np.asarray(grid.values, float)
    sizes = [len(block.nodes) for block in grid.blocks]
    if not len(values) or len(values) != (sum(sizes) if grid.is_cell_data else len(points)):
        raise InputError("the field does not have one value for each point or cell")
    if any(((block.nodes < 0) | (block.nodes >= len(points))).any() for block in grid.blocks):
        raise InputError("the file is damaged: a cell refers to a point that does not exist")
    values = values.reshape(len(values), -1)
    dimensions = [block.dimension for block in grid.blocks]
    dimension = max(dimensions, default=0)
    blocks = [block for block in grid.blocks if block.dimension == dimension]
    if grid.is_cell_data:
        values = values[np.repeat(dimensions, sizes) == dimension]
    elif dimension > 0:
        used = np.unique(np.concatenate([block.nodes.ravel() for block in blocks]))
        blocks = [replace(block, nodes=np.searchsorted(used, block.nodes)) for block in blocks]
        points, values = points[used], values[used]
    if not np.isfinite(points).all():
        raise InputError("the file is damaged: its coordinates are not finite")
    while points.shape[1] > max(dimension, 1) and not points[:, -1].any():
        points = points[:, :-1]
    if dimension > 0 and len({(block.cell, block.degree) for block in blocks}) == 1 and blocks[0].cell:
        joined = replace(blocks[0], nodes=np.concatenate([block.nodes for block in blocks]))
        return Grid(points, [joined], values, grid.is_cell_data)
    if grid.is_cell_data:
        points = np.concatenate([points[block.nodes].mean(axis=1) for block in blocks])
    if not np.isfinite(values).all():
        raise InputError("the field is not finite everywhere")
    return Grid(points, [], values, False)


def distributed(comm: MPI.Comm, grid: Grid | None, name: str) -> MeshData | ScatteredData:
    """The data of a `simplified` grid that rank 0 holds, made available to all ranks. Collective."""
    if comm.bcast(grid is not None and not grid.blocks):
        whole = comm.bcast(grid)
        return ScatteredData(comm, whole.points, whole.values, name)
    empty = grid and replace(
        grid,
        points=grid.points[:0],
        blocks=[replace(block, nodes=block.nodes[:0]) for block in grid.blocks],
        values=grid.values[:0],
    )
    empty = comm.bcast(empty)
    own = grid or empty
    assert own is not None
    (cells,), x = own.blocks, np.ascontiguousarray(own.points)
    variant = basix.LagrangeVariant.equispaced
    geometry = basix.ufl.element("Lagrange", cells.cell, cells.degree, variant, shape=x.shape[1:])
    mesh = partitioned(comm, cells.nodes, ufl.Mesh(geometry), x)
    # A discontinuous element has its dofs in the order of the cell's nodes, whatever the neighbours are.
    degree, components = 0 if own.is_cell_data else cells.degree, own.values.shape[1]
    element = Lagrange(degree, True, (components,) if components > 1 else ()).equispaced(degree)
    function = fem.Function(element.space(mesh))
    by_cell = own.values[:, None] if own.is_cell_data else own.values[cells.nodes]
    local = fetch(comm, by_cell, np.array(mesh.topology.original_cell_index))
    function.x.array.reshape(-1, components)[function.function_space.dofmap.list] = local
    shares_points = comm.bcast(len(x) < cells.nodes.size)
    return MeshData(function, is_continuous=shares_points and not own.is_cell_data)
