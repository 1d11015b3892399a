"""Integrals and maxima of several squared errors in one pass over a region."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl

from ocp_dolfinx._pointwise import Points, Region
from ocp_dolfinx._pointwise.interpreter import lower
from ocp_dolfinx._pointwise.locator import vertices_of
from ocp_dolfinx._runtime.parallel import anywhere, shared_failure
from ocp_dolfinx.mesh._round_off import round_off

# The values at some points of the terms that stand for functions on another mesh. Collective.
Given = Callable[[Points], Mapping[Any, np.ndarray]]
Batches = Iterator[tuple[Points, Any]]

# A cell with this share of an integral is integrated again, by a rule that copes with a singular corner.
_DOMINANT_SHARE = 4e-3
FINE_DEGREE = 19


def inward(points: np.ndarray, region: Region) -> np.ndarray:
    """Reference points just off their entity's border, so that another mesh can tell the side. Collective."""
    mesh = region.mesh
    cells = region.cells.astype(np.int32)
    x = mesh.geometry.x[mesh.geometry.dofmaps[0][cells, 0]]
    # Far from the origin, a step that is too short is lost in the round-off of the coordinates.
    blur = round_off(x, axis=1) / mesh.h(mesh.topology.dim, cells)
    share = np.clip(mesh.comm.allreduce(blur.max(initial=0), op=MPI.MAX), 1e-8, 1e-3)
    return points + share * (vertices_of(region).mean(axis=0) - points)


@dataclass(frozen=True)
class SquaredErrors:
    """`squares` are scalar UFL expressions. Each method is collective, and returns roots by name."""

    region: Region
    squares: Mapping[str, Any]
    given: Given | None = None

    def norms(self, degree: int, across: Any = 0) -> dict[str, float]:
        """The L² norms, by a rule that is cut along the kinks of `across`."""
        total = np.zeros(len(self.squares))
        for _, weights, values in self._values(self.region.quadrature(degree, across)):
            total += np.einsum("cq,cqm->m", weights, values)
        return self._roots(total, MPI.SUM)

    def cell_norms(self, degree: int) -> tuple[dict[str, float], dict[str, float]]:
        """The norms over all cells, and the maxima over the points that were used."""
        mesh = self.region.mesh
        shares, largest = np.zeros((len(self.region.cells), len(self.squares))), np.zeros(len(self.squares))

        def integrate(region: Region, degree: int) -> None:
            for points, weights, values in self._values(region.quadrature(degree)):
                shares[points.cells] = (weights[:, None] @ values)[:, 0]
                np.fmax(largest, _largest(values), out=largest)

        integrate(self.region, degree)
        if degree < FINE_DEGREE:
            limit = _DOMINANT_SHARE * mesh.comm.allreduce(shares.sum(axis=0))
            integrate(Region(mesh, np.flatnonzero((shares > limit).any(axis=1))), FINE_DEGREE)
        return self._roots(shares.sum(axis=0), MPI.SUM), self._roots(largest, MPI.MAX)

    def maxima(self, degree: int) -> dict[str, float]:
        """The maxima over each entity's vertices and the points of a rule."""
        region = self.region
        reference = np.vstack([self._vertices(), region.rule(degree)[0]])
        return self._maxima((region.points(part, reference), 0) for part in region.batches(len(reference)))

    def vertex_maxima(self) -> dict[str, float]:
        """The maxima of continuous expressions over the mesh's vertices, each taken once."""
        mesh, vertices = self.region.mesh, self._vertices()
        nodes = mesh.geometry.dofmaps[0][: len(self.region.cells), : len(vertices)].ravel()
        places = np.full(len(mesh.geometry.x), -1)
        places[nodes] = np.arange(len(nodes))
        cells, local = np.divmod(np.sort(places[places >= 0]), len(vertices))
        groups = [(Region(mesh, cells[local == k]), vertex[None]) for k, vertex in enumerate(vertices)]
        return self._maxima((group.points(part, at), 0) for group, at in groups for part in group.batches(1))

    @cached_property
    def _vector(self) -> Any:
        return lower(ufl.as_vector(list(self.squares.values())))

    def _vertices(self) -> np.ndarray:
        vertices = vertices_of(self.region)
        return inward(vertices, self.region) if self.given else vertices

    def _maxima(self, batches: Batches) -> dict[str, float]:
        largest = np.zeros(len(self.squares))
        for _, _, values in self._values(batches):
            largest = np.fmax(largest, _largest(values))
        return self._roots(largest, MPI.MAX)

    def _values(self, batches: Batches) -> Iterator[tuple[Points, np.ndarray, np.ndarray]]:
        """Ranks that run out of points go on with none, since the others may ask them for values."""
        comm = self.region.mesh.comm
        nothing = self.region.points(np.zeros(0, int), self.region.rule(1)[0]), np.zeros((0, 1))
        while self.squares:
            with shared_failure(comm):
                batch = next(batches, None)
            if not anywhere(comm, batch):
                return
            points, weights = batch or nothing
            given = self.given(points) if self.given else None
            with shared_failure(comm):
                values = points.evaluate(self._vector, given)
            yield points, weights, values

    def _roots(self, values: np.ndarray, operation: MPI.Op) -> dict[str, float]:
        self.region.mesh.comm.Allreduce(MPI.IN_PLACE, values, op=operation)
        return dict(zip(self.squares, np.sqrt(values).tolist(), strict=True))


def _largest(values: np.ndarray) -> list[float]:
    """The maximum of each square, without the NaN that singular data may have at a vertex."""
    return [np.fmax.reduce(values[..., k], axis=None, initial=0.0) for k in range(values.shape[-1])]
