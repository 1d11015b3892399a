"""The built-in shapes."""

from itertools import permutations, product
from typing import Any

from mpi4py import MPI

import numpy as np

from ocp_dolfinx.mesh._domain import Domain, from_patch
from ocp_dolfinx.mesh._grading import Corner
from ocp_dolfinx.mesh._parts import label, match_facets
from ocp_dolfinx.mesh._patch import SIMPLICES, Patch, balanced, reference_entities


def _build(
    comm: MPI.Comm, x: Any, cells: Any, sides: dict, level: int, corners: tuple, regions: Any
) -> Domain:
    x, cells = np.array(x, float), np.array(cells, np.int32)
    dim = x.shape[1]
    facets = cells[:, reference_entities(SIMPLICES[dim], dim - 1)]
    group = match_facets(facets.reshape(-1, dim), facets[:0, 0])[0].reshape(cells.shape)
    outer = np.bincount(group.ravel())[group] == 1
    members = {
        (dim - 1, name): np.nonzero(outer & np.isin(facets, at).all(axis=2)) for name, at in sides.items()
    }
    labels, parts = label((len(cells), dim + 2), {(dim - 1, ""): np.nonzero(outer)} | members)
    count = len(cells) * (comm.rank == 0)
    patch = Patch(x, cells[:count], labels[:count], np.arange(len(x)), np.zeros(len(x), bool))
    domain = from_patch(comm, balanced(comm, patch)[0], parts, 0, corners)[0]
    for _ in range(level):
        domain = domain.refine()
    return domain.with_regions(regions or {})


def lshape(
    comm: MPI.Comm,
    level: int = 0,
    grading: float = 1,
    radius: float = 0.4,
    method: str = "transform",
    regions: Any = None,
) -> Domain:
    x = [(0, 0), (1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1)]
    sides = {
        f"side{i + 1}": at for i, at in enumerate([[0, 1], [1, 2], [2, 3, 4], [4, 5, 6], [6, 7], [7, 0]])
    }
    corners = (Corner((0, 0), 1.5 * np.pi, 2 / 3, grading, radius),)
    return _build(comm, x, [(0, i, i + 1) for i in range(1, 7)], sides, level, corners, regions)


def rectangle(comm: MPI.Comm, level: int = 0, corners: Any = ((0, 0), (1, 1)), regions: Any = None) -> Domain:
    (a, b), (c, d) = corners
    sides = {"bottom": [0, 1], "right": [1, 2], "top": [2, 3], "left": [3, 0]}
    sides |= {f"side{i + 1}": at for i, at in enumerate(sides.values())}
    return _build(comm, [(a, b), (c, b), (c, d), (a, d)], [(0, 1, 2), (0, 3, 2)], sides, level, (), regions)


def box(comm: MPI.Comm, level: int = 0, corners: Any = ((0, 0, 0), (1, 1, 1)), regions: Any = None) -> Domain:
    unit = np.array(list(product((0, 1), repeat=3)))
    names = ["left", "right", "front", "back", "bottom", "top"]
    sides = {name: np.flatnonzero(unit[:, i // 2] == i % 2) for i, name in enumerate(names)}
    cells = [np.cumsum([0, *steps]) for steps in permutations((1, 2, 4))]
    return _build(comm, np.where(unit, corners[1], corners[0]), cells, sides, level, (), regions)
