"""Following a user who has changed `domain.mesh.geometry.x`.

A domain keeps coordinates of its own: in its patch, its grading and its coarser levels. What cannot
follow a move is noted as an obstacle, and refused only when a finer mesh would need it.
"""

from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx.mesh._grading.grading import Grading
from ocp_dolfinx.mesh._grading.similarity import similarity_between
from ocp_dolfinx.mesh._patch import Layout, to_mesh
from ocp_dolfinx.mesh._refinement.ghosts import with_ghost_rows

if TYPE_CHECKING:
    from ocp_dolfinx.mesh._domain import Domain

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


def follow_move(domain: "Domain") -> None:
    """Bring a domain up to date with the coordinates of its mesh. Collective."""
    mesh = domain.mesh
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    if anywhere(mesh.comm, not np.array_equal(x, domain._x)):
        if anywhere(mesh.comm, not np.isfinite(x).all()):
            raise InputError("The mesh was moved to coordinates that are not finite.")
        _move(domain, x.copy())


def require_refinable_after_move(domain: "Domain", keeps_grading: bool = True) -> None:
    """Follow a move, and refuse to go on if that leaves the finer mesh undefined. Collective."""
    follow_move(domain)
    needed = _OBSTACLES if keeps_grading else ("regions", "arc")
    if blocking := [name for name in needed if name in domain._obstacles]:
        raise InputError(_OBSTACLES[blocking[0]])


def _move(domain: "Domain", x: np.ndarray) -> None:
    """Bring the patch, the grading and the coarser levels to the coordinates `x`, or note the obstacles."""
    grading, obstacles = domain._grading, set(domain._obstacles)
    if any(map(callable, domain._regions.values())):
        obstacles.add("regions")
    if grading.has_conditions:
        obstacles.add("interfaces")
    if domain._patch:
        ungraded = x[: len(domain._patch.x)]
        if grading.is_geometric and (move := similarity_between(domain.mesh.comm, domain._x, x)):
            domain._grading = grading.moved(move)
            ungraded = move(domain._patch.x) if grading.transforms else ungraded
        elif grading.is_geometric:
            domain._grading = Grading()
            obstacles.add("arc" if grading.arc else "grading")
        domain._patch = replace(domain._patch, x=ungraded)
    domain._x, domain._obstacles = x, frozenset(obstacles)
    domain.coarser, domain._bisection = _moved_coarser(domain), None
    if domain.coarser is None:
        domain.vertex_parents = None


def _moved_coarser(fine: "Domain") -> "Domain | None":
    """The level below, on a new mesh: the user may still hold the old one, and did not move that."""
    if fine.coarser is None or fine.coarser._patch is None or fine.vertex_parents is None:
        return None
    comm, coarse, parents = fine.mesh.comm, copy(fine.coarser), fine.vertex_parents
    inherited, x = parents[:, 0] == parents[:, 1], np.empty_like(coarse._x)
    x[parents[inherited, 0]] = fine._x[inherited]
    cell_map, vertex_map = (coarse.mesh.topology.index_map(dim) for dim in (coarse._dim, 0))
    # The coarse ghost cells reach further than the fine ones.
    x = with_ghost_rows(comm, vertex_map, x[: vertex_map.size_local])
    coarse.mesh = to_mesh(comm, Layout(coarse.mesh.geometry.dofmaps[0], cell_map, vertex_map), x)
    _move(coarse, x)
    return coarse
