"""A rank's own cells or boundary facets, and integrals over them that respect kinks."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ocp_dolfinx._pointwise.cutting import cut_rule
from ocp_dolfinx._pointwise.interpreter import kinks
from ocp_dolfinx._pointwise.points import Points
from ocp_dolfinx._runtime.cells import require_alike_facets
from ocp_dolfinx._runtime.parallel import shared_failure

_POINTS_PER_BATCH = 100_000
# Keast's rules of these degrees have points on a tetrahedron's border, where data may be singular.
_INNER_RULES = {4: 5, 5: 5, 7: 7}


@dataclass(frozen=True, eq=False)
class Region:
    """Entities of a mesh: `cells`, or their local `facets`.

    For facets, `frames[i]` holds the facet's first vertex and the ends of its reference axes, in the
    cell's reference coordinates. Entity i is cell i of `submesh`, if there is one.
    """

    mesh: Mesh
    cells: np.ndarray
    facets: np.ndarray | None = None
    frames: np.ndarray | None = None
    submesh: Mesh | None = None

    @staticmethod
    def of_cells(mesh: Mesh, cells: np.ndarray | None = None) -> "Region":
        """The region of the owned cells among `cells`; of all owned cells by default."""
        require_alike_facets(mesh)
        owned = mesh.topology.index_map(mesh.topology.dim).size_local
        return Region(mesh, np.arange(owned, dtype=np.int32) if cells is None else cells[cells < owned])

    @staticmethod
    def of_facets(mesh: Mesh, facets: np.ndarray) -> "Region":
        """The region of the owned facets among the boundary `facets`, in their order."""
        topology, dim = mesh.topology, mesh.topology.dim
        topology.create_connectivity(dim - 1, dim)
        topology.create_connectivity(dim, dim - 1)
        facets = facets[facets < topology.index_map(dim - 1).size_local]
        pairs = fem.compute_integration_domains(fem.IntegralType.exterior_facet, topology, facets)
        cells, local = np.array(pairs).reshape(-1, 2).T
        corners = np.array(basix.topology(mesh.basix_cell())[dim - 1])[local, :dim]
        return Region(mesh, cells, local, basix.geometry(mesh.basix_cell())[corners])

    @property
    def cell_type(self) -> basix.CellType:
        cell = self.mesh.basix_cell()
        return cell if self.facets is None else basix.cell.subentity_types(cell)[-2][0]

    def points(self, entities: np.ndarray, reference: np.ndarray) -> Points:
        """Points given in the entities' own reference coordinates."""
        twin = None if self.submesh is None else Points(self.submesh, entities, reference)
        if self.facets is None or self.frames is None:
            return Points(self.mesh, self.cells[entities], reference, twin=twin)
        frames = self.frames[entities]
        in_cell = frames[:, :1] + reference @ (frames[:, 1:] - frames[:, :1])
        return Points(self.mesh, self.cells[entities], in_cell, self.facets[entities], twin)

    def tangents(self, entities: np.ndarray, points: Points) -> np.ndarray:
        """The Jacobian of the entities' own maps at `points`, of shape (entity, point, gdim, dim)."""
        if self.frames is None:
            return points.jacobian
        frames = self.frames[entities]
        return points.jacobian @ (frames[:, 1:] - frames[:, :1]).transpose(0, 2, 1)[:, None]

    def density(self, entities: np.ndarray, points: Points) -> np.ndarray:
        """Physical over reference measure at `points`; affine cells have a single column."""
        tangents = self.tangents(entities, points)
        if tangents.shape[-2:] == (2, 2):
            return np.abs(
                tangents[..., 0, 0] * tangents[..., 1, 1] - tangents[..., 0, 1] * tangents[..., 1, 0]
            )
        return np.sqrt(np.linalg.det(tangents.swapaxes(-1, -2) @ tangents))

    def batches(self, points_each: int) -> Iterator[np.ndarray]:
        """Entity numbers in groups that keep the work arrays small."""
        size = max(1, _POINTS_PER_BATCH // points_each)
        for first in range(0, len(self.cells), size):
            yield np.arange(first, min(first + size, len(self.cells)))

    def rule(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """The points and weights of a quadrature rule on the reference entity."""
        if self.cell_type == basix.CellType.point:
            return np.zeros((1, 0)), np.ones(1)
        if self.cell_type == basix.CellType.tetrahedron and degree in _INNER_RULES:
            return basix.make_quadrature(
                self.cell_type, _INNER_RULES[degree], basix.QuadratureType.xiao_gimbutas
            )
        return basix.make_quadrature(self.cell_type, degree)

    def quadrature(self, degree: int, across: Any = 0) -> Iterator[tuple[Points, np.ndarray]]:
        """Batches of points and physical weights, on pieces where the expression `across` is smooth."""
        level_sets = [partial(self._values, kink) for kink in kinks(across)]
        whole = self.rule(degree)
        for entities in self.batches(len(whole[1])):
            rules = [(entities, *whole)]
            if level_sets and self.cell_type != basix.CellType.point:
                rule = cut_rule(self.cell_type, entities, level_sets, degree)
                rules = [(np.setdiff1d(entities, rule.cut), *whole), (rule.owners, rule.points, rule.weights)]
            for owners, reference, weights in rules:
                if len(owners):
                    points = self.points(owners, reference)
                    yield points, weights * self.density(owners, points)

    def integrate(self, expression: Any, degree: int, across_kinks: bool = True) -> float:
        """The integral over all ranks' entities."""
        with shared_failure(self.mesh.comm):
            batches = self.quadrature(degree, expression if across_kinks else 0)
            total = sum(float(np.sum(points.evaluate(expression) * weights)) for points, weights in batches)
        return float(self.mesh.comm.allreduce(total, op=MPI.SUM))

    def _values(self, expression: Any, entities: np.ndarray, reference: np.ndarray) -> np.ndarray:
        return self.points(entities, reference).evaluate(expression)
