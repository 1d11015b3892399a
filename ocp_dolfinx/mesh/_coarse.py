"""Level 0: a whole mesh on one rank, put together from blocks of elements, and checked."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.exchange import group_rows
from ocp_dolfinx._runtime.reporting import point_text
from ocp_dolfinx.mesh._parts import Parts, label
from ocp_dolfinx.mesh._patch import SIMPLICES, Patch, reference_entities, signed_volumes
from ocp_dolfinx.mesh._round_off import round_off

DIMENSIONS = {"point": 0, "interval": 1, "triangle": 2, "quadrilateral": 2}
DIMENSIONS |= dict.fromkeys(["tetrahedron", "hexahedron", "prism", "pyramid"], 3)
_MORTON_BITS = 60  # Of a key, shared among the axes.


@dataclass(frozen=True)
class Block:
    """Elements of one kind that lie in the same parts. Their nodes are in DOLFINx's order."""

    cell: str
    nodes: np.ndarray
    parts: tuple[str, ...] = ()
    degree: int = 1

    @property
    def vertices(self) -> np.ndarray:
        return self.nodes[:, : len(reference_entities(self.cell, 0))]


@dataclass(frozen=True)
class Coarse:
    """A whole mesh of level 0, on one rank. `x`, `cells` and `labels` are laid out as in a `Patch`."""

    cell: str
    degree: int
    x: np.ndarray
    cells: np.ndarray
    labels: np.ndarray
    parts: Parts = field(repr=False)

    @property
    def patch(self) -> Patch:
        return Patch(self.x, self.cells, self.labels, np.arange(len(self.x)), np.zeros(len(self.x), bool))


def assemble(x: np.ndarray, blocks: list[Block], structured: bool = False) -> Coarse:
    """The mesh of the blocks of highest dimension, with the parts of cells and facets as labels.

    The cells of a `structured` mesh keep their order, and that of their vertices.
    """
    blocks = [block for block in blocks if len(block.nodes)]
    dim = max((DIMENSIONS[block.cell] for block in blocks), default=0)
    if dim < 2:
        raise InputError(
            "The mesh has no triangles or other cells. If it has physical groups, gmsh saves only their "
            "elements: add a Physical Surface (in 3D a Physical Volume), or set Mesh.SaveAll = 1."
        )
    top, sides = ([block for block in blocks if DIMENSIONS[block.cell] == d] for d in (dim, dim - 1))
    kinds = sorted({(block.cell, block.degree) for block in top})
    cell, degree = kinds[0]
    if len(kinds) > 1 or cell in ("prism", "pyramid"):
        found = " and ".join(f"{name} (order {order})" for name, order in kinds)
        raise InputError(
            f"The mesh has {found} cells; use only triangles, tetrahedra, quadrilaterals or hexahedra."
        )
    if any(block.nodes.min() < 0 or block.nodes.max() >= len(x) for block in blocks):
        raise InputError("An element refers to a node that does not exist.")

    # A cell in two groups is listed twice.
    listed = np.concatenate([block.nodes for block in top])
    vertices = top[0].vertices.shape[1]
    order, starts, group = group_rows(np.sort(listed[:, :vertices], axis=1))
    first = np.minimum.reduceat(order, starts)
    x = _coordinates(x, listed, dim)
    sequence = np.argsort(first if structured else _morton_keys(x[listed[first, :vertices]].mean(axis=1)))
    cells, number = listed[first[sequence]], np.argsort(sequence)[group]
    _require_nondegenerate(x, cells[:, :vertices], cell)
    if degree == 2 and cell in SIMPLICES.values() and _is_straight(x, cells, cell):
        cells, degree = cells[:, :vertices], 1
    if (cell, degree) == ("tetrahedron", 1) and not structured:
        cells = _shortest_diagonal_first(x, cells)

    members = {(dim, name): (number[rows], -1) for name, rows in _rows_of_parts(top).items()}
    members |= _facet_members(x, cells, cell, [block for block in sides if block.parts])
    labels, parts = label((len(cells), len(reference_entities(cell, dim - 1)) + 1), members)
    used = np.zeros(len(x), bool)
    used[cells] = True
    return Coarse(cell, degree, x[used], (np.cumsum(used, dtype=np.int32) - 1)[cells], labels, parts)


def with_box_sides(coarse: Coarse) -> Coarse:
    """Name the boundary facets on the bounding box left, right, bottom, top, front and back."""
    dim = coarse.x.shape[1]
    points = coarse.x[coarse.cells[:, reference_entities(coarse.cell, dim - 1)]]
    members = {key: np.nonzero(np.isin(coarse.labels, labels)) for key, labels in coarse.parts.items()}
    low, high = coarse.x.min(axis=0), coarse.x.max(axis=0)
    for side, name in enumerate(["left", "right", "bottom", "top", "front", "back"][: 2 * dim]):
        axis = side // 2
        tolerance = 1e-12 * (high - low)[axis] + round_off(coarse.x[:, axis])
        near = np.abs(points[..., axis] - (low, high)[side % 2][axis]) <= tolerance
        if near.all(axis=2).any():
            members[dim - 1, name] = np.nonzero(near.all(axis=2))
    labels, parts = label(coarse.labels.shape, members)
    return replace(coarse, labels=labels, parts=parts)


def _rows_of_parts(blocks: list[Block]) -> Mapping[str, np.ndarray]:
    """For each part, the numbers of its elements when the blocks are stacked."""
    rows: dict[str, list[np.ndarray]] = {}
    start = 0
    for block in blocks:
        for name in block.parts:
            rows.setdefault(name, []).append(start + np.arange(len(block.nodes)))
        start += len(block.nodes)
    return {name: np.concatenate(pieces) for name, pieces in rows.items()}


def _facet_members(x: np.ndarray, cells: np.ndarray, cell: str, blocks: list[Block]) -> dict:
    """The (cells, local facets) of the boundary and of each part in the facet `blocks`, for `label`."""
    dim = DIMENSIONS[cell]
    facets = cells[:, reference_entities(cell, dim - 1)]
    width = facets.shape[2]
    # Elements of another kind than the cells' facets get vertices that match none.
    tagged = [b.vertices if b.vertices.shape[1] == width else b.nodes[:, [0] * width] for b in blocks]
    rows = np.concatenate([facets.reshape(-1, width), *tagged])
    group = group_rows(np.sort(rows, axis=1))[2]
    own, wanted = np.split(group, [facets.size // width])
    count = np.bincount(own, minlength=group.max() + 1)
    if count.max() > 2:
        where = point_text(x[rows[np.argmax(count[own])]].mean(axis=0))
        raise InputError(f"Cells overlap: {count.max()} of them share the facet at {where}.")
    members = {(dim - 1, ""): np.divmod(np.flatnonzero(count[own] == 1), facets.shape[1])}
    for name, index in _rows_of_parts(blocks).items():
        if len(missing := index[count[wanted[index]] == 0]):
            kind, mesh, command = (("curve", "surface", "Curve"), ("surface", "volume", "Surface"))[dim - 2]
            raise InputError(
                f"The tagged {kind} '{name}' is not part of the {mesh} mesh, for instance at "
                f"{point_text(x[rows[len(own) + missing[0]]].mean(axis=0))}. In gmsh, embed it with "
                f"'{command}{{...}} In {mesh.title()}{{...}};', or tag the {mesh} beside it too."
            )
        members[dim - 1, name] = np.divmod(np.flatnonzero(np.isin(own, wanted[index])), facets.shape[1])
    return members


def _coordinates(x: np.ndarray, cells: np.ndarray, dim: int) -> np.ndarray:
    """The first `dim` coordinates of the nodes. Any others must be constant."""
    used = x[np.flatnonzero(np.bincount(cells.ravel()))]
    if not np.isfinite(used).all():
        raise InputError("The mesh has a node whose coordinates are not finite.")
    extent = np.ptp(used, axis=0)
    if len(extent) < dim:
        raise InputError(f"The mesh has cells of dimension {dim}, but only {len(extent)} coordinates.")
    if (extent[dim:] > 1e-10 * extent.max() + round_off(used[:, dim:])).any():
        raise InputError(
            "The mesh is a surface that does not lie in a plane x3 = constant. If it is flat, turn it into "
            "one. If it bounds a solid, its volume cells are missing: mesh it in 3D, with a Physical Volume."
        )
    return np.ascontiguousarray(x[:, :dim], dtype=float)


def _require_nondegenerate(x: np.ndarray, cells: np.ndarray, cell: str) -> None:
    """The simplex that the edges at each vertex span must have a volume, of one sign in a cell."""
    dim = DIMENSIONS[cell]
    if cell in SIMPLICES.values():
        volumes = signed_volumes(x, cells)[None]
    else:
        frames = [[v, *(v ^ 1 << axis for axis in range(dim))] for v in range(2**dim)]
        volumes = np.array([signed_volumes(x, cells[:, f]) * (-1) ** f[0].bit_count() for f in frames])
    least = 1e-12 * np.ptp(x[cells], axis=1).max(axis=1) ** dim
    if len(bad := np.flatnonzero(~((volumes > least).all(axis=0) | (volumes < -least).all(axis=0)))):
        raise InputError(
            f"The mesh has {len(bad)} degenerate (flat or twisted) cell(s), the first at "
            f"{point_text(x[cells[bad[0]]].mean(axis=0))}."
        )


def _is_straight(x: np.ndarray, cells: np.ndarray, cell: str) -> bool:
    """Whether all edge nodes of a mesh of second order lie at the midpoints of their edges."""
    edges = reference_entities(cell, 1)
    ends = x[cells[:, edges]]
    bulge = np.linalg.norm(x[cells[:, -len(edges) :]] - ends.mean(axis=2), axis=2)
    lengths = np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2)
    return bool((bulge <= 1e-9 * lengths + round_off(x)).all())


def _shortest_diagonal_first(x: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Uniform refinement joins the midpoints of edges 02 and 13: make that the shortest choice."""
    orders = np.array([[0, 1, 2, 3], [0, 2, 1, 3], [0, 1, 3, 2]])
    lengths = [np.linalg.norm(np.einsum("cvx,v->cx", x[cells[:, o]], [1, -1, 1, -1]), axis=1) for o in orders]
    return np.take_along_axis(cells, orders[np.argmin(lengths, axis=0)], axis=1)


def _morton_keys(points: np.ndarray) -> np.ndarray:
    """Positions along Morton's space-filling curve, so that a stretch of cells is a compact piece."""
    dim = points.shape[1]
    bits = _MORTON_BITS // dim
    scaled = (points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1)
    grid = (scaled * (2**bits - 1)).astype(np.int64)
    return sum((grid[:, axis] >> bit & 1) << (bit * dim + axis) for bit in range(bits) for axis in range(dim))
