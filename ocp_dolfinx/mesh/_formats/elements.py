"""From the elements, tags and sets that other programs write to blocks with parts."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
from dolfinx import mesh
from dolfinx.io.utils import cell_perm_vtk

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.exchange import group_rows
from ocp_dolfinx.mesh._coarse import DIMENSIONS, Block
from ocp_dolfinx.mesh._patch import reference_entities

# An array with more values than this is data on the cells, such as an index, and holds no tags.
MOST_TAGS = 1000
# cell -> number of nodes -> degree
_DEGREES = {
    "point": {1: 1},
    "interval": {2: 1, 3: 2},
    "triangle": {3: 1, 6: 2},
    "quadrilateral": {4: 1, 9: 2},
    "tetrahedron": {4: 1, 10: 2},
    "hexahedron": {8: 1},
}


def vtk_block(cell: str, nodes: np.ndarray, parts: tuple[str, ...] = ()) -> Block:
    """Elements whose nodes are in VTK's order, which Abaqus, Exodus and meshio share for these cells."""
    width = nodes.shape[1]
    if width not in _DEGREES.get(cell, {}):
        raise InputError(
            f"Elements of type {cell} with {width} nodes are not supported. Use triangles or tetrahedra of "
            "order 1 or 2, quadrilaterals with 4 or 9 nodes, or hexahedra with 8."
        )
    if DIMENSIONS[cell] > 1:
        nodes = nodes[:, cell_perm_vtk(mesh.CellType[cell], width)]
    return Block(cell, nodes.astype(np.int64), parts, _DEGREES[cell][width])


def subset(block: Block, rows: np.ndarray, *parts: str) -> Block:
    """The given rows of a block, as members of `parts`."""
    return replace(block, nodes=block.nodes[rows], parts=parts)


def by_tag(block: Block, tags: np.ndarray, prefix: str = "", untagged: int | None = None) -> Iterator[Block]:
    """A block for each value among the `tags` of the elements."""
    for tag in np.unique(tags):
        if tag != untagged:
            yield subset(block, tags == tag, f"{prefix}{int(tag)}")


def facet_block(vertices: np.ndarray, *parts: str) -> Block:
    """A block of facets, which `assemble` finds by their vertices in any order."""
    return Block({2: "interval", 3: "triangle", 4: "quadrilateral"}[vertices.shape[1]], vertices, parts)


def with_node_sets(blocks: list[Block], node_sets: Mapping[str, np.ndarray]) -> list[Block]:
    """The blocks, and for each set of nodes the boundary facets that have all their vertices in it.

    A set is left out if its name is that of facets, or of cells that have just these nodes.
    """
    dim = max((DIMENSIONS[block.cell] for block in blocks), default=0)
    cells = [block for block in blocks if DIMENSIONS[block.cell] == dim]
    if not node_sets or dim < 2 or len({block.cell for block in cells}) > 1:
        return blocks
    boundary, added = _boundary_facets(cells), []
    for name, nodes in node_sets.items():
        namesakes = [block for block in blocks if name in block.parts and len(block.nodes)]
        if any(DIMENSIONS[block.cell] == dim - 1 for block in namesakes):
            continue
        if namesakes and all(np.isin(block.vertices, nodes).all() for block in namesakes):
            continue
        added.append(facet_block(boundary[np.isin(boundary, nodes).all(axis=1)], name))
    return blocks + added


def _boundary_facets(cells: list[Block]) -> np.ndarray:
    """The vertices of the facets that belong to one cell only."""
    cell, vertices = cells[0].cell, np.concatenate([block.vertices for block in cells])
    order, starts, _ = group_rows(np.sort(vertices, axis=1))  # A cell in two parts is listed twice.
    local = reference_entities(cell, DIMENSIONS[cell] - 1)
    facets = vertices[order[starts]][:, local].reshape(-1, local.shape[1])
    group = group_rows(np.sort(facets, axis=1))[2]
    return facets[np.bincount(group)[group] == 1]
