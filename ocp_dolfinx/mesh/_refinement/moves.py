"""Following a user who has changed `domain.mesh.geometry.x`.

A domain keeps coordinates of its own: in its patch, its grading and its coarser levels. What cannot
follow a move is noted as an obstacle, and refused only when a finer mesh would need it.
"""

from copy import copy
from dataclasses import replace

import numpy as np

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx.mesh._grading.grading import Grading
from ocp_dolfinx.mesh._grading.similarity import similarity_between
from ocp_dolfinx.mesh._level import Level
from ocp_dolfinx.mesh._patch import Layout, to_mesh
from ocp_dolfinx.mesh._refinement.ghosts import with_ghost_rows

_DISTORTED = "The mesh was moved otherwise than by scaling it alike in all directions, shifting or turning"
_OBSTACLES = {
    "regions": "The mesh was moved after its regions were defined, so their conditions may mean the old "
    "coordinates or the new. Make the domain without regions, move it, and then call with_regions.",
    "interfaces": "The mesh was moved after it was concentrated towards a condition, which may mean the old "
    "coordinates or the new. Move the mesh first, and then call concentrated.",
    "arc": f"{_DISTORTED}, so its arc is no circle any more. Refine it first, and move the finest mesh.",
    "grading": f"{_DISTORTED}, so its grading no longer applies. Make the domain in its final shape, or "
    "refine it first and move the finest mesh.",
}


def follow_move(domain: Level) -> None:
    """Bring a domain up to date with the coordinates of its mesh. Collective."""
    mesh = domain.mesh
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    if anywhere(mesh.comm, not np.array_equal(x, domain.record.x)):
        if anywhere(mesh.comm, not np.isfinite(x).all()):
            raise InputError("The mesh was moved to coordinates that are not finite.")
        _move(domain, x.copy())


def require_refinable_after_move(domain: Level, keeps_grading: bool = True) -> None:
    """Follow a move, and refuse to go on if that leaves the finer mesh undefined. Collective."""
    follow_move(domain)
    needed = _OBSTACLES if keeps_grading else ("regions", "arc")
    if blocking := [name for name in needed if name in domain.record.obstacles]:
        raise InputError(_OBSTACLES[blocking[0]])


def _move(domain: Level, x: np.ndarray) -> None:
    """Bring the patch, the grading and the coarser levels to the coordinates `x`, or note the obstacles."""
    record = domain.record
    grading, patch, obstacles = record.grading, record.patch, set(record.obstacles)
    if any(map(callable, record.tags.regions.values())):
        obstacles.add("regions")
    if grading.has_conditions:
        obstacles.add("interfaces")
    if patch:
        ungraded = x[: len(patch.x)]
        if grading.is_geometric and (move := similarity_between(domain.mesh.comm, record.x, x)):
            ungraded = move(patch.x) if grading.transforms else ungraded
            grading = grading.moved(move)
        elif grading.is_geometric:
            obstacles.add("arc" if grading.arc else "grading")
            grading = Grading()
        patch = replace(patch, x=ungraded)
    domain.record = replace(
        record, x=x, patch=patch, grading=grading, obstacles=frozenset(obstacles), bisection=None
    )
    domain.coarser = _moved_coarser(domain)
    if domain.coarser is None:
        domain.vertex_parents = None


def _moved_coarser[L: Level](fine: L) -> L | None:
    """The level below, on a new mesh: the user may still hold the old one, and did not move that."""
    if fine.coarser is None or fine.coarser.record.patch is None or fine.vertex_parents is None:
        return None
    comm, coarse, parents = fine.mesh.comm, copy(fine.coarser), fine.vertex_parents
    inherited, x = parents[:, 0] == parents[:, 1], np.empty_like(coarse.record.x)
    x[parents[inherited, 0]] = fine.record.x[inherited]
    cell_map, vertex_map = (coarse.mesh.topology.index_map(dim) for dim in (coarse.mesh.topology.dim, 0))
    # The coarse ghost cells reach further than the fine ones.
    x = with_ghost_rows(comm, vertex_map, x[: vertex_map.size_local])
    coarse.mesh = to_mesh(comm, Layout(coarse.mesh.geometry.dofmaps[0], cell_map, vertex_map), x)
    _move(coarse, x)
    return coarse
