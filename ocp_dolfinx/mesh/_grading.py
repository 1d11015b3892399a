"""How a mesh is graded towards its corners, and how its levels follow from each other."""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx.mesh._limits import require_room
from ocp_dolfinx.mesh._parts import Parts
from ocp_dolfinx.mesh._patch import Patch, balanced, signed_volumes
from ocp_dolfinx.mesh._split import split_edges


@dataclass(frozen=True)
class Corner:
    """A boundary point where solutions behave like r^exponent, and the grading within `radius` of it.

    In three dimensions it is the edge from `position` to `end`, and `angle` is the dihedral angle.
    """

    position: tuple[float, ...]
    angle: float
    exponent: float
    grading: float = 1.0
    radius: float = 0.0
    end: tuple[float, ...] | None = None

    def distance(self, x: np.ndarray) -> np.ndarray:
        away = x - self.position
        if self.end is not None:
            along = np.subtract(self.end, self.position)
            # No matrix product: its rounding would depend on how many points a rank has.
            away -= np.clip((away * along).sum(axis=1) / (along @ along), 0, 1)[:, None] * along
        return np.sqrt(sum(away.T**2))

    def smallest(self, h: float) -> float:
        """The size of the cells at the corner, where those far from it have size h."""
        return h * min(1, h / self.radius) ** (1 / self.grading - 1)


@dataclass(frozen=True)
class Grading:
    """All that is needed to get from one level to the next."""

    method: str = "transform"
    corners: tuple[Corner, ...] = ()
    size: float = 0.0  # the largest cell diameter of the ungraded level 0
    arc: tuple[int, ...] = ()  # labels of the facets on the unit circle
    remesh: Callable[[float, tuple[Corner, ...]], tuple[Patch, Parts]] | None = None

    def h(self, level: int) -> float:
        return self.size * 0.5**level

    def require_resolvable(self, level: int) -> None:
        for corner in self.corners:
            if corner.smallest(self.h(level)) < max(1e-60, 1e-13 * np.abs(corner.position).max()):
                raise InputError(
                    f"With grading {corner.grading:g}, level {level} has cells at {corner.position} that are "
                    "too small for double precision. Choose a grading nearer to 1, or a lower level."
                )

    def coordinates(self, comm: MPI.Comm, patch: Patch) -> np.ndarray:
        """The vertices of the mesh. The transform takes r < R to R (r / R)^(1 / grading)."""
        if self.method != "transform" or not self.corners:
            return patch.x
        x, moved = patch.x.copy(), np.zeros(len(patch.x), bool)
        for corner in self.corners:
            ratio = corner.distance(patch.x) / corner.radius
            near = np.flatnonzero((ratio > 0) & (ratio < 1))
            factor = ratio[near, None] ** (1 / corner.grading - 1)
            x[near], moved[near] = corner.position + (patch.x[near] - corner.position) * factor, True
        cells = patch.cells[np.logical_or.reduce(list(moved[patch.cells].T))]
        if anywhere(comm, (signed_volumes(x, cells) / signed_volumes(patch.x, cells) <= 0).any()):
            raise InputError(
                "The grading transform would turn cells of this mesh inside out. "
                'Use method "bisection", or a grading nearer to 1.'
            )
        return x

    def onto_arc(self, fine: Patch, old_vertices: int) -> Patch:
        """Put the new vertices of a refined patch that lie on a chord onto the circle, in place."""
        if self.arc:
            cells, facets = np.nonzero(np.isin(fine.labels[:, :-1], self.arc))
            vertices = fine.cells[cells[:, None], fine.entities(1)[facets]]
            new = vertices[vertices >= old_vertices]
            fine.x[new] /= np.hypot(*fine.x[new].T)[:, None]
        return fine

    def bisect(self, comm: MPI.Comm, patch: Patch, level: int) -> Patch:
        """Bisect until no cell is wider than h min(1, r / R)^(1 - grading), with r at its centroid."""
        cells = np.arange(len(patch.cells))
        while True:
            centroids = sum(patch.x.take(column, axis=0) for column in patch.cells[cells].T) / (patch.dim + 1)
            size = np.ones(len(cells))
            for corner in self.corners:
                size = np.minimum(size, (corner.distance(centroids) / corner.radius) ** (1 - corner.grading))
            long = patch.lengths(cells) > size[:, None] * self.h(level) * (1 + 1e-9)
            if not anywhere(comm, long.any()):
                return balanced(comm, patch)[0]
            require_room(comm, comm.allreduce(len(patch.cells) + int(long.sum())), patch.dim, level)
            fine, parents = split_edges(comm, patch, patch.edges(cells)[long])
            patch = self.onto_arc(fine, len(patch.x))
            cells = np.flatnonzero(np.bincount(parents)[parents] > 1)
