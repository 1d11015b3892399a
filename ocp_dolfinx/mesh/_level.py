"""The data of a `Domain`: its mesh, and all that ties it to coarser and finer ones."""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import dolfinx
import numpy as np

from ocp_dolfinx.mesh._grading.grading import Grading
from ocp_dolfinx.mesh._patch import Patch
from ocp_dolfinx.mesh._tags import Tags


class VertexWeights(NamedTuple):
    """For each local vertex a row of global vertices of the level below, and their barycentric weights."""

    vertices: np.ndarray
    weights: np.ndarray


@dataclass
class Bisection[L]:
    """The domain that was bisected, and the global index of its cell around each new local cell.

    The parent of an `is_adaptive` one is no level of its own: it only serves multigrid. `weights` are kept
    once they are known.
    """

    parent: L
    cells: np.ndarray
    is_adaptive: bool = False
    weights: VertexWeights | None = None


@dataclass(frozen=True, eq=False)
class Record[L]:
    """What a domain keeps for the package, not for users. Frozen, since copies of a domain share it."""

    tags: Tags
    x: np.ndarray  # The coordinates as last seen, to notice that the user moves the mesh.
    patch: Patch | None = None  # The owned cells before a grading transform; None for a user's mesh.
    grading: Grading = field(default_factory=Grading)
    obstacles: frozenset[str] = frozenset()  # What could not follow a move.
    bisection: Bisection[L] | None = None
    owned_parents: int = 0  # After `refine_marked`, how many cells of the old mesh this rank owned.


class Level:
    """The attributes of a `Domain`, which explains them. The code that a domain calls sees only these."""

    mesh: dolfinx.mesh.Mesh
    coarser: Self | None
    vertex_parents: np.ndarray | None
    parent_cells: np.ndarray | None
    record: Record[Self]
