"""A grid of VTK, from either of its formats."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ocp_dolfinx._runtime.exceptions import InputError

# VTK's numbers of the cell types, from vtkCellType.h.
_CELL_TYPES = {
    "point": (1, 2),
    "interval": (3, 21, 35, 68),
    "triangle": (5, 22, 34, 69),
    "quadrilateral": (9, 23, 28, 30, 70),
    "polygon": (7,),
    "tetrahedron": (10, 24, 71),
    "hexahedron": (12, 25, 29, 33, 72),
    "prism": (13, 15, 16, 26, 31, 32, 73),
    "pyramid": (14, 27, 74),
    "polyhedron": (42,),
}
_CELLS = {number: cell for cell, numbers in _CELL_TYPES.items() for number in numbers}
_DIMENSIONS = {"point": 0, "interval": 1, "triangle": 2, "quadrilateral": 2, "polygon": 2}
PIXEL, VOXEL = 8, 11
# A type and its number of nodes -> the usual type of that cell, and the order of the nodes in that
_SYNONYMS = {
    (4, 2): (3, [0, 1]),
    (7, 3): (5, [0, 1, 2]),
    (7, 4): (9, [0, 1, 2, 3]),
    (PIXEL, 4): (9, [0, 1, 3, 2]),
    (VOXEL, 8): (12, [0, 1, 3, 2, 4, 5, 7, 6]),
}
_HIDDEN_POINT, _HIDDEN_CELL = 2, 32  # Bits of vtkGhostType, from vtkDataSetAttributes.h.


@dataclass(frozen=True)
class VtkCells:
    """Cells that follow each other in the file, of one type and with equally many nodes."""

    vtk_type: int
    nodes: np.ndarray

    @classmethod
    def of(cls, vtk_type: int, nodes: np.ndarray) -> "VtkCells":
        vtk_type, order = _SYNONYMS.get((vtk_type, nodes.shape[1]), (vtk_type, slice(None)))
        if vtk_type not in _CELLS:
            raise InputError(
                f"VTK's cell type {vtk_type} is not supported. Split it with ParaView's Tetrahedralize."
            )
        return cls(vtk_type, nodes[:, order])

    @property
    def cell(self) -> str:
        return _CELLS[self.vtk_type]

    @property
    def dimension(self) -> int:
        return _DIMENSIONS.get(self.cell, 3)


@dataclass(frozen=True)
class VtkGrid:
    """All pieces of a file as one grid. The data have a row for each point or cell."""

    points: np.ndarray
    blocks: list[VtkCells]
    point_data: dict[str, np.ndarray]
    cell_data: dict[str, np.ndarray]
    version: float

    def visible(self, field: str | None = None) -> "VtkGrid":
        """The grid without what is hidden. For a `field`, also without the points at which a probe failed."""
        points, cells = self.point_data, self.cell_data
        is_valid = np.ones(len(self.points), bool)
        if "vtkGhostType" in points:
            is_valid &= points["vtkGhostType"].ravel().astype(int) & _HIDDEN_POINT == 0
        if field in points and "vtkValidPointMask" in points:
            is_valid &= points["vtkValidPointMask"].ravel() != 0
        ghosts = cells.get("vtkGhostType", np.zeros(sum(len(block.nodes) for block in self.blocks)))
        is_shown = ghosts.ravel().astype(int) & _HIDDEN_CELL == 0
        if is_valid.all() and is_shown.all():
            return self
        is_shown &= np.concatenate(
            [is_shown[:0], *(is_valid[block.nodes].all(axis=1) for block in self.blocks)]
        )
        numbers, starts = (
            np.cumsum(is_valid) - 1,
            np.cumsum([0, *(len(block.nodes) for block in self.blocks)]),
        )
        return VtkGrid(
            self.points[is_valid],
            [
                replace(block, nodes=numbers[block.nodes[is_shown[start:end]]])
                for block, (start, end) in zip(self.blocks, pairwise(starts), strict=True)
                if is_shown[start:end].any()
            ],
            {name: values[is_valid] for name, values in points.items()},
            {name: values[is_shown] for name, values in cells.items()},
            self.version,
        )


def cell_blocks(nodes: np.ndarray, starts: np.ndarray, types: np.ndarray) -> list[VtkCells]:
    """The runs of like cells. Cell k has the type `types[k]` and the nodes from `starts[k]` on."""
    widths = np.diff(starts).reshape(len(types))
    changes = np.flatnonzero((np.diff(types) != 0) | (np.diff(widths) != 0)) + 1
    return [
        VtkCells.of(int(types[a]), nodes[starts[a] : starts[b]].reshape(b - a, widths[a]))
        for a, b in pairwise([0, *changes, len(types)])
        if a < b
    ]
