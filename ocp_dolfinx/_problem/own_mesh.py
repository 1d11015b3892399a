"""A control on a mesh of its own, which forms on the state's mesh read through its projection."""

import logging
import math
from collections.abc import Sequence
from typing import Any
from zlib import crc32

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, compute_midpoints
from ufl.core.expr import Expr

from ocp_dolfinx._pointwise import Region
from ocp_dolfinx._pointwise.locator import ARC_SLACK, Locator, vertices_of
from ocp_dolfinx._pointwise.points import global_dofs, tabulate
from ocp_dolfinx._pointwise.region_space import RegionSpace
from ocp_dolfinx._runtime.exchange import Route, owner_ranks
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx._runtime.reporting import report
from ocp_dolfinx._ufl.blocks import CompoundSpace

_ZERO_BASIS = 1e-12  # Of a basis function at a node where it vanishes.
_INSIDE = 1e-8  # A midpoint this far from a cell, relative to its size, lies in it.
_EXTRA_DEGREE_IF_CUT = 14  # Of the rule on a cell in which the control has kinks or jumps.
_ENTRIES_PER_BATCH = 2_000_000
_NOT_COVERED = (
    "the mesh of the control's space does not reach the point ({}) of the control's region; say with on= "
    "where the control acts"
)


class CarriedSpace(CompoundSpace):
    """Its blocks are broken polynomials on the `target` mesh, and the functions of that `shape` in `own`.

    The first holds the L² projection of the second. An interpolant would sample the control unevenly, and
    so make its gradient noisy. If the target refines the own mesh, both are the control itself.
    """

    def __init__(self, own: RegionSpace, shape: tuple[int, ...], target: Mesh) -> None:
        is_simplex = [mesh.ufl_cell().is_simplex for mesh in (own.space.mesh, target)]
        degree = own.degree * (own.dimension if is_simplex == [False, True] else 1)
        broken = fem.functionspace(target, ("DG", degree, shape))
        super().__init__(target, broken.ufl_element(), [broken, own.function(shape=shape).function_space])
        self._own = own
        self._known: tuple[tuple[int, ...], Any] = (), None

    def joined(self, parts: Sequence[Expr], domain: ufl.Mesh | None) -> Expr:
        return parts[domain == self.blocks[1].ufl_domain()]

    def projection(self) -> Any:
        """The rank's rows of the matrix from the control's dofs to those of its projection. Collective."""
        from scipy import sparse

        checksums = tuple(crc32(block.mesh.geometry.x) for block in self.blocks)
        if anywhere(self.mesh.comm, checksums != self._known[0]):
            rows = _projection(self._own, self.blocks[0])
            self._known = (
                checksums,
                sparse.kron(rows, sparse.eye_array(self.blocks[0].dofmap.bs), format="csr"),
            )
        return self._known[1]


def _projection(own: RegionSpace, broken: fem.FunctionSpace) -> Any:
    """That of one component, by quadrature on the cells of the broken space."""
    from scipy import sparse

    cells, element = Region.of_cells(broken.mesh), broken.ufl_element().basix_element
    locator = Locator(own.region, ARC_SLACK)

    def dofs_and_basis(found: np.ndarray, reference: np.ndarray) -> np.ndarray:
        return np.hstack([global_dofs(own.space, own.dofs[found]), tabulate(own.element, reference)[0]])

    def sampled(chosen: np.ndarray, reference: np.ndarray) -> list[np.ndarray]:
        """The own dofs and basis at these points of the chosen cells, of shape (cell, point, dof)."""
        x = cells.points(chosen, reference).x
        found = locator.sample(x.reshape(len(x), -1), dofs_and_basis, _NOT_COVERED)
        return np.split(found.reshape(len(chosen), len(reference), found.shape[1]), 2, axis=2)

    vertices = vertices_of(cells)
    corners = sampled(cells.cells, vertices + _INSIDE * (vertices.mean(axis=0) - vertices))[0]
    is_cut = np.ptp(corners, axis=1).any(axis=1)
    shape = (broken.dofmap.index_map.size_local, own.space.dofmap.index_map.size_global)
    rows = sparse.csr_array(shape)
    for chosen, degree in (
        (~is_cut, 2 * element.degree),
        (is_cut, 2 * element.degree + _EXTRA_DEGREE_IF_CUT),
    ):
        reference, weights = cells.rule(degree)
        table = tabulate(element, reference)[0]
        by_point = np.linalg.solve(table.T * weights @ table, table.T * weights)
        entries = int(chosen.sum()) * by_point.size * own.dofs.shape[1]
        batches = own.comm.allreduce(entries // _ENTRIES_PER_BATCH + 1, op=max)
        for batch in np.array_split(np.flatnonzero(chosen), batches):
            dofs, basis = sampled(batch, reference)
            indices = broken.dofmap.list[batch][:, :, None, None], dofs.astype(np.int64)[:, None]
            values, *places = map(
                np.ravel, np.broadcast_arrays(by_point[..., None] * basis[:, None], *indices)
            )
            rows += sparse.csr_array((values, tuple(places)), shape)
    rows.data[np.abs(rows.data) < _ZERO_BASIS] = 0
    rows.eliminate_zeros()
    return rows


class CarriedFunction(fem.Function):
    """It has the values of `plain`, but to UFL it lives in a `CarriedSpace`, on the state's mesh."""

    def __init__(self, space: CarriedSpace, plain: fem.Function) -> None:
        super().__init__(plain.function_space, plain.x, plain.name)
        ufl.Coefficient.__init__(self, space)
        self.parts = (fem.Function(space.blocks[0]), plain)


def warn_of_unseen_dofs(space: CarriedSpace) -> None:
    own = space.blocks[1].dofmap
    comm, seen = space.mesh.comm, np.unique(space.projection().indices).astype(np.int64) // own.index_map_bs
    arrived = Route(comm, owner_ranks(comm, own.index_map.size_local, seen)).send(seen)
    if unseen := own.index_map.size_global - comm.allreduce(len(np.unique(arrived))):
        report(
            comm,
            logging.WARNING,
            f"{unseen:,} of the control's {own.index_map.size_global:,} nodes have no effect on the state: "
            f"its mesh reaches beyond the control's region, or is far finer than the state's.",
        )


def entities_in(own: Mesh, mesh: Mesh) -> np.ndarray | None:
    """The rank's entities of `mesh` that make up exactly the other mesh, if there are such. Collective."""
    dim, cells = own.topology.dim, Region.of_cells(own)
    mesh.topology.create_entities(dim)
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    index_map = mesh.topology.index_map(dim)
    entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    x = np.ascontiguousarray(compute_midpoints(mesh, dim, entities).T[: mesh.geometry.dim])
    inside = entities[
        np.isfinite(Locator(cells, _INSIDE).search(x, lambda found, _: np.zeros((len(found), 0)))[0])
    ]
    covered = (Region.of_cells if dim == mesh.topology.dim else Region.of_facets)(mesh, inside)
    return inside if math.isclose(covered.integrate(1, 2), cells.integrate(1, 2), rel_tol=_INSIDE) else None
