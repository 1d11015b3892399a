"""A mesh with named parts, which knows how to refine itself."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from zlib import crc32

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from numpy.typing import ArrayLike

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.exchange import fetch, offset
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx._runtime.private_api import free_safely
from ocp_dolfinx.mesh._grading.grading import Corner, Grading
from ocp_dolfinx.mesh._interior import paired_sides, sides_around, with_plus_side
from ocp_dolfinx.mesh._level import Bisection, Level, Record
from ocp_dolfinx.mesh._parts import On, Parts
from ocp_dolfinx.mesh._patch import Patch, balanced, numbered, to_mesh
from ocp_dolfinx.mesh._refinement.ghosts import with_ghost_cells, with_ghost_rows, without_ghost_cells
from ocp_dolfinx.mesh._refinement.limits import require_room
from ocp_dolfinx.mesh._refinement.moves import follow_move, require_refinable_after_move
from ocp_dolfinx.mesh._refinement.nesting import adaptive_bisection, local_parents
from ocp_dolfinx.mesh._refinement.split import longest_edges, split_all, split_edges
from ocp_dolfinx.mesh._regions import Condition
from ocp_dolfinx.mesh._tags import Outside, Subdomains, Tags
from ocp_dolfinx.mesh._wrap import cell_facets, read_labels, times_listed, to_patch

type MeshLike = Domain | dolfinx.mesh.Mesh | dolfinx.io.gmsh.MeshData

_LEAST_COARSE_CELLS = 500  # A smaller mesh is not worth keeping as a coarse level.
_LEAST_CELLS_PER_RANK = 100  # With fewer, the next level is rebalanced, and so has no `coarser`.


class Domain(Level):
    """A DOLFINx mesh with named parts, which can refine itself.

    The shapes, `read` and `as_domain` make one; do not call the class yourself.

    Args:
        mesh: The `dolfinx.mesh.Mesh`.
        labels: For each local cell, the label of each of its facets and then its own.
        parts: The labels that make up each part, by its dimension and name.
        level: Each level halves the mesh size.

    Attributes:
        mesh: The `dolfinx.mesh.Mesh`.
        level: Its level.
        parts: The dimension of each named part.
        coarser: The level below, or None. The children of its owned cell c are the cells c * 2^dim, ..., c *
            2^dim + 2^dim - 1 of the same rank.
        vertex_parents: For each local vertex the two local vertices of `coarser` that it lies between before
            grading, equal if it is inherited.
        parent_cells: After `refine_marked`, the global index of the old cell around each local cell.

    Example:
        >>> square = ocp.mesh.rectangle(MPI.COMM_WORLD).with_regions({"east": lambda x: x[0] > 0.5})
        >>> square.parts["east"], square.parts["top"], square.refine().level
        (2, 1, 1)
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh, labels: np.ndarray, parts: Parts, level: int = 0) -> None:
        self.mesh, self.level = mesh, level
        free_safely(mesh)
        self.coarser = self.vertex_parents = self.parent_cells = None
        self._dim = mesh.topology.dim
        self._owned = mesh.topology.index_map(self._dim).size_local
        self.record = Record(Tags(self._dim, labels, parts), mesh.geometry.x[:, : mesh.geometry.dim].copy())
        self.parts = {name: dim for dim, name in sorted(self._tags.labelled, key=lambda key: key[0]) if name}

    @property
    def _tags(self) -> Tags:
        return self.record.tags

    @property
    def corners(self) -> tuple[Corner, ...]:
        """The corners that the mesh is graded towards, with the grading and radius of each."""
        return self.record.grading.corners

    def cells(self, on: On = None) -> np.ndarray:
        """The cells of parts.

        Args:
            on: A part or a list of parts; all cells by default.

        Returns:
            The sorted local indices, of owned and ghost cells.

        Raises:
            InputError: A part is unknown.
        """
        if on is None:
            return np.arange(len(self._tags.labels), dtype=np.int32)
        return self._tags.members(self._dim, self._tags.names(self._dim, on)).astype(np.int32)

    def facets(self, on: On = None) -> np.ndarray:
        """The facets of parts, as `fem.locate_dofs_topological` takes them. Collective.

        Args:
            on: A part or a list of parts, also inside the domain; the whole boundary by default.

        Returns:
            The sorted local indices, of owned and ghost facets.

        Raises:
            InputError: A part is unknown.
        """
        names = [""] if on is None else self._tags.names(self._dim - 1, on)
        self.mesh.topology.create_connectivity(self._dim - 1, self._dim)  # for locate_dofs_topological
        return np.unique(cell_facets(self.mesh).ravel()[self._tags.members(self._dim - 1, names)])

    def dx(self, on: On = None) -> ufl.Measure:
        """The measure of the cells of parts.

        Args:
            on: A part or a list of parts; the whole domain by default.

        Returns:
            A measure that may stand in one form with any others of this domain.

        Raises:
            InputError: A part is unknown.
        """
        if on is None:
            return ufl.Measure("dx", domain=self.mesh)
        names = self._tags.names(self._dim, on)
        cells = self._tags.members(self._dim, names)
        return self._measure("dx", names, cells[cells < self._owned])

    def ds(self, on: On = None) -> ufl.Measure:
        """The measure of the boundary facets of parts.

        Args:
            on: A part or a list of parts; the whole boundary by default.

        Returns:
            A measure that may stand in one form with any others of this domain.

        Raises:
            InputError: A part is unknown, or lies inside the domain.
        """
        dim = self._dim - 1
        # On intervals without ghost cells, DOLFINx's own ds includes the points between ranks.
        if on is None and dim > 0:
            return ufl.Measure("ds", domain=self.mesh)
        names = [""] if on is None else self._tags.names(dim, on)
        for name in names:
            labels = self._tags.labelled.get((dim, name))
            if (
                labels
                and name not in self._tags.regions
                and set(labels).isdisjoint(self._tags.labelled[dim, ""])
            ):
                raise InputError(
                    f"Part '{name}' lies inside the domain, not on its boundary. In a form its measure is dS."
                )
        sides = np.intersect1d(self._tags.members(dim, names), self._tags.members(dim, [""]))
        cells, facets = np.divmod(sides, self._tags.labels.shape[1] - 1)
        return self._measure("ds", names, np.column_stack([cells, facets])[cells < self._owned].ravel())

    def dS(self, on: On = None, *, plus: On = None) -> ufl.Measure:
        """The measure of tagged curves (in 3D surfaces) inside the domain. Collective.

        As with `ufl.dS`, an integrand must be restricted: write `y("+")` or `ufl.avg(y)`.

        Args:
            on: A part or a list of parts, whose facets on the boundary are left out. By default all
                interior facets, or with `plus` those around these cells.
            plus: The parts whose cells are the side "+", as functions on submeshes need it. By default that
                is the cell with the lower global index.

        Returns:
            A measure that counts each facet once, on any number of ranks.

        Raises:
            InputError: If a part is unknown or has no facet inside the domain, or if it runs between two
                ranks of a mesh without ghost cells, or if `plus` is not on exactly one side of it.

        Example:
            >>> square = ocp.mesh.rectangle(MPI.COMM_WORLD)
            >>> diagonal = fem.assemble_scalar(fem.form(1 * square.dS()))
            >>> round(MPI.COMM_WORLD.allreduce(diagonal) ** 2, 12)
            2.0
        """
        if on is None and plus is None:
            return ufl.Measure("dS", domain=self.mesh)
        dim = self._dim - 1
        boundary = self._tags.members(dim, [""])
        if on is None:
            pairs = paired_sides(self.mesh, np.setdiff1d(sides_around(self.mesh, self.cells(plus)), boundary))
            return self._ordered_measure([""], pairs, plus)
        names = self._tags.names(dim, on)
        inside = {name: np.setdiff1d(self._tags.members(dim, [name]), boundary) for name in names}
        for name, sides in inside.items():
            if not anywhere(self.mesh.comm, len(sides)):
                raise InputError(f"Part '{name}' has no facets inside the domain. On the boundary use ds.")
        pairs = paired_sides(self.mesh, np.concatenate(list(inside.values())))
        return (
            self._measure("dS", names, pairs) if plus is None else self._ordered_measure(names, pairs, plus)
        )

    def _ordered_measure(self, names: list[str], pairs: np.ndarray, plus: On) -> ufl.Measure:
        pairs = with_plus_side(self.mesh, pairs, self.cells(plus))
        return self._measure("dS", names, pairs, self._tags.names(self._dim, plus))

    def with_regions(self, regions: Mapping[str, Condition]) -> "Domain":
        """Add parts: the cells and boundary facets whose midpoints meet a condition. Collective.

        Args:
            regions: The condition for each name. It maps points of shape (3, n) to n truth values, and is
                tested anew on every level. A region hides a part of the mesh that has the same name.

        Returns:
            A domain with the same mesh. This one stays as it is.

        Raises:
            InputError: A name is "boundary" or that of another region, or a condition returns anything else.
        """
        follow_move(self)
        return add_regions(self, regions)

    def with_complement(self, name: str, on: On) -> "Domain":
        """Add a part for the rest of the boundary. Collective.

        Args:
            name: The name of the new part.
            on: The part or the list of parts whose facets it leaves out.

        Returns:
            A domain with the same mesh. This one stays as it is.

        Raises:
            InputError: The name is "boundary" or that of a region, or a part is unknown.
        """
        return add_regions(self, {name: Outside(self._tags.names(self._dim - 1, on))})

    def refine(self) -> "Domain":
        """Halve the mesh size. Collective.

        Returns:
            The next level, with the same parts and grading.

        Raises:
            InputError: The cells are not straight simplices, the level is too fine for the memory or for
                double precision, or the mesh was moved in a way that its regions or grading cannot follow.
        """
        require_refinable_after_move(self)
        comm, grading, level = self.mesh.comm, self.record.grading, self.level + 1
        patch = self.record.patch or to_patch(self.mesh, self._tags.labels)
        count = comm.allreduce(len(patch.cells))
        require_room(comm, count * (1 if grading.method == "bisection" else 2**self._dim), self._dim, level)
        grading.require_resolvable(level)
        parts, parents, ancestors = self._tags.labelled, None, None
        if grading.remesh:
            fine, parts = grading.remesh(grading.h(level), grading.corners)
        elif grading.method == "bisection":
            fine, ancestors = grading.bisect(comm, patch, level)
        else:
            fine, parents = split_all(comm, patch)
            fine = grading.onto_arc(fine, len(patch.x))
            if count < max(_LEAST_COARSE_CELLS, _LEAST_CELLS_PER_RANK * comm.size):
                fine, parents = balanced(comm, fine)[0], None
        domain, order = from_patch(comm, fine, parts, level, grading)
        if parents is not None:
            parents = parents.take(order, axis=0)
            of_all_vertices = local_parents(self.mesh, domain.mesh, parents)
            if anywhere(comm, (of_all_vertices[len(parents) :] < 0).any()):
                # A user's mesh without ghost cells lacks the parents of ours.
                domain = from_patch(comm, fine, parts, level, grading, ghost_cells=False)[0]
            else:
                parents = of_all_vertices
        domain = add_regions(domain, self._tags.regions)
        if parents is not None:
            domain.coarser, domain.vertex_parents = self, parents
        if ancestors is not None and count >= _LEAST_COARSE_CELLS:
            bisection = Bisection(self, _for_local_cells(domain.mesh, ancestors))
            domain.record = replace(domain.record, bisection=bisection)
        return domain

    def refine_marked(self, cells: ArrayLike, *, all_edges: bool = True) -> "Domain":
        """Bisect some cells, and as many others as a conforming mesh needs, and rebalance. Collective.

        Args:
            cells: The indices of local cells, owned or ghost.
            all_edges: Whether all their edges are halved, or only the longest.

        Returns:
            A domain that is nested in this one, has its parts, and refines uniformly from then on.

        Raises:
            InputError: `cells` are no indices of local cells, or the mesh cannot be refined.
        """
        require_refinable_after_move(self, keeps_grading=False)
        comm, marked = self.mesh.comm, np.ravel(cells)
        patch = patch_as_meshed(self)
        if anywhere(comm, len(marked) and marked.dtype.kind not in "iu") or anywhere(
            comm, ((marked < 0) | (marked >= len(self._tags.labels))).any()
        ):
            raise InputError(
                "The marked cells must be given as indices of local cells; for a mask, np.flatnonzero(mask)."
            )
        cell_map = self.mesh.topology.index_map(self._dim)
        marked = np.flatnonzero(times_listed(self.mesh, self._dim, marked.astype(int))[: self._owned])
        require_room(comm, cell_map.size_global + comm.allreduce(len(marked)), self._dim, self.level)
        grading = self.record.grading.ungraded()
        edges = patch.edges(marked) if all_edges else longest_edges(patch, marked)
        fine, parents = split_edges(comm, patch, edges)
        parents = parents.astype(np.int64) + offset(comm, self._owned)
        fine, (parents,) = balanced(comm, grading.onto_arc(fine, len(patch.x)), parents)
        domain = from_patch(comm, fine, self._tags.labelled, self.level, grading)[0]
        domain.parent_cells, bisection = _for_local_cells(domain.mesh, parents), None
        if cell_map.size_global >= _LEAST_COARSE_CELLS and self.mesh.geometry.dim == self._dim:
            bisection = adaptive_bisection(self, domain.parent_cells)
        domain.record = replace(domain.record, bisection=bisection, owned_parents=self._owned)
        return add_regions(domain, self._tags.regions)

    def from_parents(self, rows: np.ndarray) -> np.ndarray:
        """Carry data from the cells of the old mesh to their children, after `refine_marked`. Collective.

        Args:
            rows: A row for each owned cell of the old mesh. Those of ghost cells may follow.

        Returns:
            For each local cell of this mesh, the row of its parent.

        Raises:
            InputError: `refine_marked` did not make this domain.
        """
        if self.parent_cells is None:
            raise InputError("Only a domain that refine_marked made knows its parent cells.")
        return fetch(self.mesh.comm, np.asarray(rows)[: self.record.owned_parents], self.parent_cells)

    def _measure(
        self, kind: str, names: list[str], entities: np.ndarray, plus: Sequence[str] = ()
    ) -> ufl.Measure:
        """The measure over `entities`, which make up the parts `names`, and have the parts `plus` first."""
        # The number depends on the names alone, so that all levels share their compiled forms.
        number = crc32("\1".join(["\0".join(names), *plus]).encode()) >> 1
        data = self._tags.subdomains[kind]
        if number not in data.names:
            data.append((number, entities.astype(np.int32)))
            data.names[number] = names
            data.keywords[number] = {"plus": plus} if plus else {}
        return ufl.Measure(kind, domain=self.mesh, subdomain_id=number, subdomain_data=data)


def add_regions(old: Domain, regions: Mapping[str, Condition | Outside]) -> Domain:
    """A copy with more regions, on its coarser levels too. Collective."""
    if not regions:
        return old
    tags, dimensions = old.record.tags.with_regions(old.mesh, regions)
    domain, bisection = copy(old), old.record.bisection
    domain.parts = old.parts | dimensions
    domain.coarser = old.coarser and add_regions(old.coarser, regions)
    if bisection and not bisection.is_adaptive:
        bisection = replace(bisection, parent=add_regions(bisection.parent, regions))
    domain.record = replace(old.record, tags=tags, bisection=bisection)
    return domain


def numbered_as(old: Domain, level: int) -> Domain:
    """The same domain under another level's number, as for a mesh that the user made that fine."""
    domain, grading = copy(old), old.record.grading
    domain.level = level
    # A grading's size is that of level 0.
    grading = replace(grading, size=grading.size * 2.0 ** (level - old.level))
    domain.record = replace(old.record, grading=grading)
    domain.coarser = old.coarser and numbered_as(old.coarser, level - 1)
    return domain


def patch_as_meshed(domain: Domain) -> Patch:
    """The owned cells. A grading transform has moved the vertices of the mesh, but not of its patch."""
    mesh, patch = domain.mesh, domain.record.patch
    if patch is None:
        return to_patch(mesh, domain.record.tags.labels)
    return replace(patch, x=mesh.geometry.x[: len(patch.x), : mesh.geometry.dim])


def measure_like(domain: Domain, data: object, number: int) -> ufl.Measure:
    """A level's measure of the parts that another level's subdomain data and id stand for."""
    if not isinstance(data, Subdomains) or number not in data.names:
        raise InputError("Only the measures of a domain's parts are known on its other levels.")
    return getattr(domain, data.kind)(
        None if data.names[number] == [""] else data.names[number], **data.keywords[number]
    )


def _for_local_cells(mesh: dolfinx.mesh.Mesh, rows: np.ndarray) -> np.ndarray:
    """From a row for each owned cell, one for each ghost cell too. Collective."""
    return with_ghost_rows(mesh.comm, mesh.topology.index_map(mesh.topology.dim), rows)


def from_patch(
    comm: MPI.Comm, patch: Patch, parts: Parts, level: int, grading: Grading, ghost_cells: bool = True
) -> tuple[Domain, np.ndarray]:
    """The domain of a patch, and the index in the patch of each vertex of its owned cells."""
    patch, vertex_map, order = numbered(comm, patch)
    layout = (with_ghost_cells if ghost_cells else without_ghost_cells)(comm, patch, vertex_map)
    x = with_ghost_rows(comm, layout.vertex_map, grading.coordinates(comm, patch))
    labels = with_ghost_rows(comm, layout.cell_map, patch.labels)
    mesh, owned = to_mesh(comm, layout, x), len(patch.cells)
    domain = Domain(mesh, labels, parts, level)
    # The patch keeps views of the domain's arrays, which cost no memory.
    ungraded = patch.x if grading.transforms else x[: len(patch.x)]
    patch = replace(patch, x=ungraded, cells=mesh.geometry.dofmaps[0][:owned], labels=labels[:owned])
    domain.record = replace(domain.record, x=x, patch=patch, grading=grading)
    return domain, order


def as_domain(source: MeshLike) -> Domain:
    """Wrap a DOLFINx mesh as a `Domain`. Collective.

    Args:
        source: A `dolfinx.mesh.Mesh` without prisms or pyramids, a `MeshData`, whose tags become parts by
            number and by name, or a `Domain`.

    Returns:
        A domain with that very mesh; `source` itself if it is one.

    Raises:
        InputError: `source` is none of these, or has such cells.

    Example:
        >>> from dolfinx.mesh import create_unit_square
        >>> ocp.mesh.as_domain(create_unit_square(MPI.COMM_WORLD, 4, 4)).parts
        {'boundary': 1}
    """
    if isinstance(source, Domain):
        follow_move(source)
        return source
    if isinstance(source, dolfinx.mesh.Mesh):
        return Domain(source, *read_labels(source))
    if hasattr(source, "facet_tags"):
        return Domain(source.mesh, *read_labels(source.mesh, source))
    raise InputError(f"Expected a Domain, a dolfinx Mesh or a MeshData, not {type(source).__name__}.")
