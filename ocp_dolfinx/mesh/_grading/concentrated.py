"""Geometric meshes: fine at the boundary and at interfaces, and inside as coarse as conformity allows."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self

from mpi4py import MPI

import numpy as np

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.exchange import SharedKeys
from ocp_dolfinx._runtime.parallel import anywhere, shared_failure
from ocp_dolfinx.mesh._domain import Domain, MeshLike, add_regions, as_domain, from_patch, patch_as_meshed
from ocp_dolfinx.mesh._grading.grading import Grading, size_factor, too_long
from ocp_dolfinx.mesh._grading.similarity import Similarity
from ocp_dolfinx.mesh._parts import part_names
from ocp_dolfinx.mesh._patch import Patch, balanced
from ocp_dolfinx.mesh._refinement.limits import COUNTABLE_LEVELS, require_room
from ocp_dolfinx.mesh._refinement.moves import require_refinable_after_move
from ocp_dolfinx.mesh._refinement.split import split_edges
from ocp_dolfinx.mesh._regions import Condition, evaluate_condition

type Interfaces = str | int | Condition | Iterable[str | int | Condition] | None

# A condition is sampled at least this often across the domain, so that small regions are found.
_SAMPLES = 128
# One facet of the boundary costs a solve as much memory as this many cells with linear elements.
_CELLS_PER_FACET = 100


def concentrated(domain: MeshLike, level: int, interfaces: Interfaces = ()) -> Domain:
    """Refine a plane domain at its boundary only, for `HpElements`. Collective.

    Further in, the cells grow with their distance from the boundary.

    Args:
        domain: A mesh of triangles: a `Domain`, or what `as_domain` takes.
        level: The level of the cells at the boundary; at least that of `domain`.
        interfaces: Where else to refine: the edge of each named cell part or region, named curves inside the
            domain, and where a condition on points of shape (3, n) changes.

    Returns:
        A domain whose `refine` gives the next such mesh.

    Raises:
        InputError: The mesh has other cells, the level is too low or too high, or a part is unknown.

    Example:
        >>> square = ocp.mesh.concentrated(ocp.mesh.rectangle(MPI.COMM_WORLD), level=5)
        >>> square.mesh.topology.index_map(2).size_global < 2 * 4**5
        True
    """
    domain = as_domain(domain)
    mesh, comm = domain.mesh, domain.mesh.comm
    if (mesh.topology.cell_name(), mesh.geometry.dim) != ("triangle", 2):
        raise InputError(
            f"A boundary-concentrated mesh needs triangles in the plane, not {mesh.topology.cell_name()} "
            f"cells in {mesh.geometry.dim}D."
        )
    if isinstance(level, bool) or not isinstance(level, Integral) or level < domain.level:
        raise InputError(f"The level must be a whole number, {domain.level} or more, not {level!r}.")
    require_refinable_after_move(domain)
    patch = patch_as_meshed(domain)
    rule = _concentration(domain, patch, interfaces)
    near = np.flatnonzero(rule.touching(comm, patch))
    lengths = patch.lengths(near)
    largest = comm.allreduce(float(lengths.max(initial=0)), op=MPI.MAX)
    rule = replace(rule, size=largest * 2.0**domain.level)
    perimeter = comm.allreduce(float(lengths[np.isin(patch.labels[near, :-1], rule.curves)].sum()))
    require_room(
        comm,
        _CELLS_PER_FACET * perimeter / largest * 2.0 ** min(level - domain.level, COUNTABLE_LEVELS),
        2,
        level,
    )
    rule.require_resolvable(level)
    for step in range(domain.level, level + 1):
        patch = rule.bisect(comm, patch, step)[0]
    tags = domain.record.tags
    return add_regions(from_patch(comm, patch, tags.labelled, int(level), rule)[0], tags.regions)


def is_concentrated(domain: Domain) -> bool:
    """Whether its next level is finer at the boundary only."""
    return isinstance(domain.record.grading, Concentration)


@dataclass(frozen=True)
class Concentration(Grading):
    """A grading in which only the cells at the boundary or an interface have the size of the level."""

    curves: tuple[int, ...] = ()  # labels of the facets to refine towards
    materials: tuple[tuple[int, ...], ...] = ()  # labels of the cells of each part
    conditions: tuple[tuple[str, Condition], ...] = ()
    spacing: float = 1.0

    @property
    def has_conditions(self) -> bool:
        return bool(self.conditions)

    def moved(self, move: Similarity) -> Self:
        return replace(super().moved(move), spacing=self.spacing * move.scale)

    def bisect(self, comm: MPI.Comm, patch: Patch, level: int) -> tuple[Patch, None]:
        cells = np.arange(len(patch.cells))
        while True:
            near = self.touching(comm, patch)[cells]
            with shared_failure(comm):
                near[~near] = self._crossed(patch, cells[~near])
            cells = cells[near]
            size = self.h(level) * size_factor(self.corners, sum(patch.x[patch.cells[cells].T]) / 3)
            long = too_long(patch, cells, size)
            if not anywhere(comm, long.any()):
                return balanced(comm, patch)[0], None
            require_room(comm, _CELLS_PER_FACET * comm.allreduce(len(cells)) / 2, 2, level)
            fine, parents = split_edges(comm, patch, patch.edges(cells)[long])
            patch = self.onto_arc(fine, len(patch.x))
            cells = np.flatnonzero(np.bincount(parents)[parents] > 1)

    def touching(self, comm: MPI.Comm, patch: Patch) -> np.ndarray:
        """Whether each cell has a vertex on a curve, or between a part and its outside."""
        flags = np.zeros((len(patch.x), 1 + 2 * len(self.materials)), bool)
        cells, facets = np.nonzero(np.isin(patch.labels[:, :-1], self.curves))
        flags[patch.cells[cells[:, None], patch.entities(1)[facets]], 0] = True
        for number, labels in enumerate(self.materials):
            inside = np.isin(patch.labels[:, -1], labels)
            flags[patch.cells, 1 + 2 * number + inside[:, None]] = True
        shared_keys = SharedKeys(comm, patch.ids[patch.shared, None])
        flags[patch.shared] = shared_keys.reduce(np.logical_or, flags[patch.shared])
        return (flags[:, 0] | (flags[:, 1::2] & flags[:, 2::2]).any(axis=1))[patch.cells].any(axis=1)

    def _crossed(self, patch: Patch, cells: np.ndarray) -> np.ndarray:
        """Whether a condition changes on a lattice in each cell, which juts out a little to see its edges."""
        crossed = np.zeros(len(cells), bool)
        if not self.conditions:
            return crossed
        doublings = np.ceil(np.log2(patch.lengths(cells).max(axis=1) / self.spacing)).clip(min=1)
        for count in np.unique(doublings):
            rows, n = np.flatnonzero(doublings == count), 2 ** int(count)
            lattice = np.array([(i, j, n - i - j) for i in range(n + 1) for j in range(n + 1 - i)]) / n
            weights = np.vstack([lattice + 1e-6 * (lattice - 1 / 3), [1 / 3] * 3])
            # No matrix product: its rounding would depend on how many cells a rank has.
            x = sum(patch.x[patch.cells[cells[rows], k], None] * weights[:, k, None] for k in range(3))
            for name, condition in self.conditions:
                inside = evaluate_condition(name, condition, np.reshape(x, (-1, 2))).reshape(len(rows), -1)
                crossed[rows] |= inside.any(axis=1) & ~inside.all(axis=1)
        return crossed


def _concentration(domain: Domain, patch: Patch, interfaces: Any) -> Concentration:
    """The rule for the user's `interfaces`, without its size. Collective."""
    is_list = isinstance(interfaces, Iterable) and not isinstance(interfaces, str)
    items = list(interfaces) if is_list else [] if interfaces is None else [interfaces]
    conditions = [(f"interfaces[{index}]", item) for index, item in enumerate(items) if callable(item)]
    named = [item for item in items if not callable(item)]
    tags, grading = domain.record.tags, domain.record.grading
    curves, materials = list(tags.labelled[1, ""]), []
    for name in part_names(named, domain.parts, "named") if named else []:
        if name not in tags.regions:
            curves += tags.labelled.get((1, name), ())
            materials += [tags.labelled[2, name]] if (2, name) in tags.labelled else []
        elif callable(condition := tags.regions[name]):
            conditions.append((name, condition))
    box = np.array([patch.x.max(axis=0, initial=-np.inf), -patch.x.min(axis=0, initial=np.inf)])
    domain.mesh.comm.Allreduce(MPI.IN_PLACE, box, op=MPI.MAX)
    return Concentration(
        method="bisection",
        corners=domain.corners,
        arc=grading.arc,
        arc_centre=grading.arc_centre,
        arc_radius=grading.arc_radius,
        curves=tuple(curves),
        materials=tuple(materials),
        conditions=tuple(conditions),
        spacing=float(box.sum(axis=0).max()) / _SAMPLES,
    )
