"""A mesh with named parts, which knows how to refine itself."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any
from zlib import crc32

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

from ocp_dolfinx._exceptions import InputError
from ocp_dolfinx._parallel import anywhere, shared_failure
from ocp_dolfinx.mesh._grading import Corner, transformed
from ocp_dolfinx.mesh._parts import Condition, On, Parts, holds, part_names
from ocp_dolfinx.mesh._patch import Patch, balanced, numbered, reference_entities, to_mesh
from ocp_dolfinx.mesh._uniform import split_all
from ocp_dolfinx.mesh._wrap import cell_facets, read_tags, to_patch


class Domain:
    """A DOLFINx mesh with named parts. The shapes, `read` and `as_domain` make one.

    Attributes:
        mesh: The `dolfinx.mesh.Mesh`.
        level: Each level halves the mesh size.
        parts: The dimension of each named part.
        corners: The corners that the mesh is graded towards.
        coarser: The level below, or None. The children of its owned cell c are the cells
            c * 2^dim, ..., c * 2^dim + 2^dim - 1 of the same rank.
        vertex_parents: For each local vertex the two local vertices of `coarser` that it lies
            between, equal if it is inherited.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh, labels: np.ndarray, parts: Parts, level: int = 0) -> None:
        self.mesh, self.level = mesh, level
        self.corners: tuple[Corner, ...] = ()
        self.coarser: Domain | None = None
        self.vertex_parents: np.ndarray | None = None
        self._dim = dim = mesh.topology.dim
        self._labels, self._labelled = labels, parts
        self.parts = {"boundary": dim - 1} | {
            name: d for d, name in sorted(parts, key=lambda k: k[0]) if name
        }
        self._patch: Patch | None = None
        self._regions: dict[str, Condition] = {}
        self._selected: dict[tuple[int, str], np.ndarray] = {}
        # DOLFINx wants all measures of one type in a form to share one object of subdomain data.
        self._subdomains: dict[str, list[tuple[int, np.ndarray]]] = {"dx": [], "ds": []}

    def cells(self, on: On = None) -> np.ndarray:
        """The sorted local cells, owned and ghost, of a part or a list of parts; all by default."""
        if on is None:
            return np.arange(len(self._labels), dtype=np.int32)
        return self._members(self._dim, self._names(self._dim, on)).astype(np.int32)

    def facets(self, on: On = None) -> np.ndarray:
        """The sorted local facets, owned and ghost, of parts; the boundary by default. Collective."""
        names = [""] if on is None else self._names(self._dim - 1, on)
        return np.unique(cell_facets(self.mesh).ravel()[self._members(self._dim - 1, names)])

    def dx(self, on: On = None) -> ufl.Measure:
        """The measure of the cells of parts; of the whole domain by default."""
        if on is None:
            return ufl.Measure("dx", domain=self.mesh)
        cells = self.cells(on)
        return self._measure("dx", self._names(self._dim, on), cells[cells < self._owned])

    def ds(self, on: On = None) -> ufl.Measure:
        """The measure of the boundary facets of parts; of the whole boundary by default."""
        if on is None:
            return ufl.Measure("ds", domain=self.mesh)
        dim = self._dim - 1
        names = self._names(dim, on)
        for name in names:
            labels = self._labelled.get((dim, name))
            if labels and set(labels).isdisjoint(self._labelled[dim, ""]):
                raise InputError(f"Part '{name}' lies inside the domain, not on its boundary.")
        sides = np.intersect1d(self._members(dim, names), self._members(dim, [""]))
        cells, facets = np.divmod(sides, self._labels.shape[1] - 1)
        return self._measure("ds", names, np.column_stack([cells, facets])[cells < self._owned].ravel())

    def with_regions(self, regions: Mapping[str, Condition]) -> "Domain":
        """The same mesh with more parts: the cells and boundary facets whose midpoints meet a condition.

        A condition maps points of shape (3, n) to n truth values, and is tested anew on every level.
        """
        if not regions:
            return self
        for name in regions:
            if name in self.parts or not isinstance(name, str) or not name:
                raise InputError(f"A region needs a name of its own; {name!r} is taken or is no name.")
        domain = copy(self)
        domain.parts, domain._selected = dict(self.parts), dict(self._selected)
        domain._regions = self._regions | dict(regions)
        domain._subdomains = {kind: list(data) for kind, data in self._subdomains.items()}
        domain.coarser = self.coarser and self.coarser.with_regions(regions)
        dim, geometry = self._dim, self.mesh.geometry
        cell = self.mesh.topology.cell_name()
        sides, nodes = self._members(dim - 1, [""]), geometry.dofmaps[0]
        cells, facets = np.divmod(sides, self._labels.shape[1] - 1)
        facet_nodes = nodes[cells[:, None], reference_entities(cell, dim - 1)[facets]]
        cell_nodes = nodes[:, : len(reference_entities(cell, 0))]
        at_cells, at_facets = (
            sum(geometry.x.take(column, axis=0) for column in rows.T) / rows.shape[1]
            for rows in (cell_nodes, facet_nodes)
        )
        for name, condition in regions.items():
            with shared_failure(self.mesh.comm):
                domain._selected[dim, name] = np.flatnonzero(holds(name, condition, at_cells))
                domain._selected[dim - 1, name] = sides[holds(name, condition, at_facets)]
            inside, outside = (
                anywhere(self.mesh.comm, len(domain._selected[d, name])) for d in (dim, dim - 1)
            )
            domain.parts[name] = dim - 1 if outside and not inside else dim
        return domain

    def refine(self) -> "Domain":
        """The next level, with the same parts and grading."""
        comm = self.mesh.comm
        patch = self._patch or to_patch(self.mesh, self._labels)
        fine, parents = split_all(comm, patch)
        small = comm.allreduce(len(patch.cells)) < max(500, 100 * comm.size)
        if small:
            fine = balanced(comm, fine)[0]
        domain, order = from_patch(comm, fine, self._labelled, self.level + 1, self.corners)
        domain = domain.with_regions(self._regions)
        if not small:
            domain.coarser, domain.vertex_parents = self, parents.take(order, axis=0)
        return domain

    @property
    def _owned(self) -> int:
        return self.mesh.topology.index_map(self._dim).size_local

    def _names(self, dim: int, on: On) -> list[str]:
        known = [name for d, name in [*self._labelled, *self._selected] if d == dim and name]
        if dim == self._dim:
            return part_names(on, known, "cell")
        return part_names(on, ["boundary", *known], "boundary")

    def _members(self, dim: int, names: list[str]) -> np.ndarray:
        """Sorted cells, or facets as cell * (facets of a cell) + local facet."""
        found = [self._selected[dim, name] for name in names if name in self._regions]
        keys = [(dim, name) for name in names if name not in self._regions]
        wanted = [
            number for key in keys for number in self._labelled.get(key, self._labelled[self._dim - 1, ""])
        ]
        if dim == self._dim:
            found.append(np.flatnonzero(np.isin(self._labels[:, -1], wanted)))
        else:
            tagged = np.flatnonzero(self._labels)
            tagged = tagged[np.isin(self._labels.ravel()[tagged], wanted)]
            found.append(tagged - tagged // self._labels.shape[1])
        return found[0] if len(found) == 1 else np.unique(np.concatenate(found))

    def _measure(self, kind: str, names: list[str], entities: np.ndarray) -> ufl.Measure:
        # The number depends on the names alone, so that all levels share their compiled forms.
        number = crc32("\0".join(names).encode()) >> 1
        data = self._subdomains[kind]
        if all(number != other for other, _ in data):
            data.append((number, entities.astype(np.int32)))
        return ufl.Measure(kind, domain=self.mesh, subdomain_id=number, subdomain_data=data)


def from_patch(
    comm: MPI.Comm, patch: Patch, parts: Parts, level: int, corners: tuple[Corner, ...]
) -> tuple[Domain, np.ndarray]:
    """The domain of a patch, and the index in the patch of each of its vertices."""
    patch, vertex_map, order = numbered(comm, patch)
    mesh = to_mesh(comm, patch, vertex_map, transformed(patch.x, corners))
    domain = Domain(mesh, patch.labels, parts, level)
    domain._patch, domain.corners = replace(patch, cells=mesh.geometry.dofmaps[0]), corners
    return domain, order


def as_domain(source: Any) -> Domain:
    """A `Domain` as it is, or one around a `dolfinx.mesh.Mesh` or a `MeshData` with its tags."""
    if isinstance(source, Domain):
        return source
    if isinstance(source, dolfinx.mesh.Mesh):
        return Domain(source, *read_tags(source))
    if hasattr(source, "facet_tags"):
        return Domain(source.mesh, *read_tags(source.mesh, source))
    raise InputError(f"Expected a Domain, a dolfinx Mesh or a MeshData, not {type(source).__name__}.")
