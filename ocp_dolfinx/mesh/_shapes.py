"""The built-in shapes. All take the keywords in `Options`, which docs/meshes.md describes."""

from collections.abc import Sequence
from functools import partial
from itertools import permutations, product
from numbers import Real
from typing import Unpack

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx.mesh._build import Keywords, Options, Source, Strength, build
from ocp_dolfinx.mesh._coarse import Block, Coarse, assemble, with_box_sides
from ocp_dolfinx.mesh._domain import Domain
from ocp_dolfinx.mesh._gmsh import mesh_outline
from ocp_dolfinx.mesh._outline import Outline, coordinates, polygon_outline

_AROUND = np.array([(1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1)], float)


def lshape(
    comm: MPI.Comm,
    level: int = 0,
    grading: Strength = 1,
    radius: float | None = None,
    method: str | None = None,
    **options: Unpack[Keywords],
) -> Domain:
    """The square (-1, 1)² without its lower right quarter: `corner` with the angle 3π/2."""
    return corner(comm, 1.5 * np.pi, level, grading=grading, radius=radius, method=method, **options)


def corner(comm: MPI.Comm, angle: float, level: int = 0, **options: Unpack[Options]) -> Domain:
    """The square (-1, 1)² cut to 0 < φ < angle. Level 0 is a fan of triangles around the origin."""
    eighths = _eighths(angle)
    steps = list(range(int(np.ceil(eighths))))
    if steps[-1] in (2, 4, 6) and eighths - steps[-1] < 0.4:  # would leave a sliver
        steps.pop()
    ray = np.array([np.cos(angle), np.sin(angle)])
    last = _AROUND[int(eighths)] if eighths.is_integer() else ray / np.abs(ray).max()
    x = np.array([(0, 0), *_AROUND[steps], last])
    cells = [(0, i, i + 1) for i in range(1, len(steps) + 1)]
    ends = [0, 1, *(i + 1 for i, step in enumerate(steps) if step % 2), len(x) - 1]
    outline, sides = Outline((x[ends],)), _sides(ends, len(x))
    if steps == [0, 1, 2] and eighths < 3:  # Pfefferer's mesh for 2π/3 has both diagonals of the square
        x, cells = np.array([*x, (0.5, 0.5)]), [(5, 0, 1), (5, 1, 2), (5, 2, 3), (5, 3, 0), (0, 3, 4)]
    source = Source(partial(_cells, x, cells, sides), partial(mesh_outline, outline), apex=True)
    return build(comm, source, level, **options)


def sector(comm: MPI.Comm, angle: float, level: int = 0, **options: Unpack[Options]) -> Domain:
    """The unit disc cut to 0 < φ < angle. Refinement puts new vertices on the arc, which is `side2`."""
    count = int(np.ceil(_eighths(angle)))
    phi = np.linspace(0, angle, count + 1)
    x = np.array([(0, 0), *zip(np.cos(phi), np.sin(phi), strict=True)])
    x[np.abs(x) < 1e-15] = 0
    cells = [(0, i, i + 1) for i in range(1, count + 1)]
    coarse = partial(_cells, x, cells, _sides([0, 1, count + 1], len(x)), box_sides=False)
    source = Source(coarse, partial(mesh_outline, Outline((x,), sector=True)), apex=True, arc="side2")
    return build(comm, source, level, **options)


def rectangle(
    comm: MPI.Comm, level: int = 0, corners: ArrayLike | None = None, **options: Unpack[Options]
) -> Domain:
    """2^level × 2^level rectangles between two opposite corners, each cut from lower left to upper right."""
    (left, bottom), (right, top) = _extent(corners, 2)
    x = np.array([(left, bottom), (right, bottom), (right, top), (left, top)])
    coarse = partial(_cells, x, [(0, 1, 2), (0, 3, 2)], _sides([0, 1, 2, 3], 4))
    return build(comm, Source(coarse, partial(mesh_outline, Outline((x,)))), level, **options)


def polygon(
    comm: MPI.Comm,
    vertices: ArrayLike,
    holes: Sequence[ArrayLike] | None = (),
    level: int = 0,
    **options: Unpack[Options],
) -> Domain:
    """A polygon with polygonal holes `hole1`, `hole2`, ... gmsh makes level 0."""
    outline = polygon_outline(vertices, () if holes is None else holes)
    return build(
        comm, Source(partial(mesh_outline, outline), partial(mesh_outline, outline)), level, **options
    )


def box(
    comm: MPI.Comm, level: int = 0, corners: ArrayLike | None = None, **options: Unpack[Options]
) -> Domain:
    """8^level boxes between two opposite corners, each cut into six tetrahedra."""
    low, high = _extent(corners, 3)
    x = np.where(list(product((0, 1), repeat=3)), high, low)
    cells = [np.cumsum([0, *steps]) for steps in permutations((1, 2, 4))]
    return build(comm, Source(partial(_cells, x, cells, [])), level, **options)


def fichera(comm: MPI.Comm, level: int = 0, **options: Unpack[Options]) -> Domain:
    """The cube (-1, 1)³ without the octant of positive coordinates, whose faces are the part `notch`."""
    x = np.array(list(product((-1.0, 0.0, 1.0), repeat=3)))
    cubes = list(product((-9, 9), (-3, 3), (-1, 1)))[:-1]
    cells = [np.cumsum([13, *steps]) for cube in cubes for steps in permutations(cube)]
    notch = np.array([np.cumsum([13, *steps]) for steps in permutations((9, 3, 1), 2)])
    coarse = partial(_cells, x, cells, [Block("triangle", notch, ("notch",))])
    return build(comm, Source(coarse), level, **options)


def _cells(x: np.ndarray, cells: ArrayLike, sides: list[Block], box_sides: bool = True) -> Coarse:
    block = Block("triangle" if x.shape[1] == 2 else "tetrahedron", np.array(cells))
    coarse = assemble(x, [block, *sides], structured=True)
    return with_box_sides(coarse) if box_sides else coarse


def _sides(ends: list[int], count: int) -> list[Block]:
    """side1, side2, ... of the loop through the vertices 0, ..., count - 1, each from one of `ends`."""
    edges = np.column_stack([np.arange(count), np.arange(1, count + 1) % count])
    return [Block("interval", side, (f"side{i}",)) for i, side in enumerate(np.split(edges, ends[1:]), 1)]


def _eighths(angle: float) -> float:
    """The angle in units of π/4. One typed with six digits counts as the multiple that it means."""
    eighths = 4 * float(angle) / np.pi if isinstance(angle, Real) else np.nan
    if not 1e-5 < eighths < 8 - 1e-5:
        raise InputError(f"The angle must lie between 0 and 2*pi, in radians, not {angle!r}.")
    return float(round(eighths)) if abs(eighths - round(eighths)) < 1e-5 else eighths


def _extent(corners: ArrayLike | None, dim: int) -> np.ndarray:
    points = coordinates([[0] * dim, [1] * dim] if corners is None else corners, dim, "corners")
    if len(points) != 2 or (points[0] == points[1]).any():
        raise InputError(f"The corners must be two points that differ in every coordinate, not {corners!r}.")
    return np.sort(points, axis=0)
