"""From the elements, tags and sets that other programs write to blocks with parts."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from dolfinx import mesh
from dolfinx.io.utils import cell_perm_vtk

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.exchange import group_rows
from ocp_dolfinx.mesh._coarse import DIMENSIONS, Block, Coarse, assemble
from ocp_dolfinx.mesh._formats.reading import warn_of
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
    return Block(cell, from_vtk_order(cell, nodes).astype(np.int64), parts, _DEGREES[cell][width])


def from_vtk_order(cell: str, nodes: np.ndarray) -> np.ndarray:
    """The nodes of each element in DOLFINx's order."""
    return nodes[:, cell_perm_vtk(mesh.CellType[cell], nodes.shape[1])] if DIMENSIONS[cell] > 1 else nodes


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


def empty_part(name: str) -> Block:
    """A block that only declares a part, so that it is reported if no other block fills it."""
    return Block("point", np.zeros((0, 1), np.int64), (name,))


def assembled(path: Path, x: np.ndarray, blocks: list[Block]) -> Coarse:
    """The mesh of a file's blocks, with a warning of the sets that it has no place for."""
    coarse = assemble(x, blocks)
    kept, lowest = {name for _, name in coarse.parts}, DIMENSIONS[coarse.cell] - 1
    lost = (
        name
        for block in blocks
        for name in block.parts
        if name not in kept or (len(block.nodes) and DIMENSIONS[block.cell] < lowest)
    )
    warn_of(path, "Only cells and facets make parts. These sets are empty, or hold something else", lost)
    return coarse


def with_node_sets(path: Path, blocks: list[Block], node_sets: Mapping[str, np.ndarray]) -> list[Block]:
    """The blocks, and for each set of nodes the boundary facets that have all their vertices in it.

    A set adds nothing if its name is that of elements with just its vertices. If other facets have its name,
    it becomes nodes_NAME.
    """
    dim, cells = _cells_among(blocks)
    if not node_sets or dim < 2 or len({block.cell for block in cells}) > 1:
        return blocks
    boundary, vertices, added, renamed = _boundary_facets(cells), _vertices_of(cells), [], []
    for name, nodes in node_sets.items():
        namesakes = [block for block in blocks if name in block.parts and len(block.nodes)]
        if namesakes and np.array_equal(_vertices_of(namesakes), np.intersect1d(nodes, vertices)):
            continue
        if any(DIMENSIONS[block.cell] == dim - 1 for block in namesakes):
            renamed.append(name := f"nodes_{name}")
        added.append(facet_block(boundary[np.isin(boundary, nodes).all(axis=1)], name))
    warn_of(path, "Other facets have the names or numbers of these sets of nodes, which are called", renamed)
    return blocks + added


def without_loose_facets(path: Path, blocks: list[Block]) -> list[Block]:
    """The blocks without shells, beams or rigid bodies that lie beside the cells."""
    dim, cells = _cells_among(blocks)
    sides = [
        k for k, block in enumerate(blocks) if DIMENSIONS[block.cell] == dim - 1 > 0 and len(block.nodes)
    ]
    kept, names = list(blocks), list[str]()
    for k, is_loose in zip(sides, foreign([blocks[k] for k in sides], cells), strict=True):
        if is_loose.any():
            kept[k] = subset(blocks[k], ~is_loose, *blocks[k].parts)
            names += blocks[k].parts or [f"{is_loose.sum()} of type {blocks[k].cell}"]
    warn_of(path, "Elements that are neither cells nor facets of cells are left out", names)
    return kept


def foreign(blocks: list[Block], own: list[Block]) -> list[np.ndarray]:
    """For each block, which of its elements are no cell or facet of the mesh. Lower ones are ignored."""
    dim, cells = _cells_among(own)
    found = [np.full(len(block.nodes), DIMENSIONS[block.cell] >= dim - 1) for block in blocks]
    for cell in {block.cell for block in blocks if 0 < dim - 1 <= DIMENSIONS[block.cell] <= dim}:
        listed = [number for number, block in enumerate(blocks) if block.cell == cell]
        width = len(reference_entities(cell, 0))
        entities = [block.vertices[:, reference_entities(block.cell, DIMENSIONS[cell])] for block in cells]
        known = [rows.reshape(-1, width) for rows in entities if rows.shape[2] == width]
        asked = [blocks[number].vertices for number in listed]
        group = group_rows(np.sort(np.concatenate([*known, *asked]), axis=1))[2]
        present, *wanted = np.split(group, np.cumsum([sum(map(len, known)), *map(len, asked)])[:-1])
        for number, groups in zip(listed, wanted, strict=True):
            found[number] = ~np.isin(groups, present)
    return found


def _cells_among(blocks: list[Block]) -> tuple[int, list[Block]]:
    """The highest dimension, and the blocks of it."""
    filled = [block for block in blocks if len(block.nodes)]
    dim = max((DIMENSIONS[block.cell] for block in filled), default=0)
    return dim, [block for block in filled if DIMENSIONS[block.cell] == dim]


def _vertices_of(blocks: list[Block]) -> np.ndarray:
    return np.unique(np.concatenate([block.vertices.ravel() for block in blocks]))


def _boundary_facets(cells: list[Block]) -> np.ndarray:
    """The vertices of the facets that belong to one cell only."""
    cell, vertices = cells[0].cell, np.concatenate([block.vertices for block in cells])
    order, starts, _ = group_rows(np.sort(vertices, axis=1))  # A cell in two parts is listed twice.
    local = reference_entities(cell, DIMENSIONS[cell] - 1)
    facets = vertices[order[starts]][:, local].reshape(-1, local.shape[1])
    group = group_rows(np.sort(facets, axis=1))[2]
    return facets[np.bincount(group)[group] == 1]
