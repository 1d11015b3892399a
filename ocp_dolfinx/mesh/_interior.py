"""Facets inside the domain, in the form in which DOLFINx integrates over them."""

import dolfinx
import numpy as np

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.exchange import global_indices
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx.mesh._wrap import cell_facets, times_listed


def paired_sides(mesh: dolfinx.mesh.Mesh, sides: np.ndarray) -> np.ndarray:
    """Flat rows of (cell, local facet, cell, local facet), each facet on one rank alone. Collective.

    `sides` holds both sides of interior facets, as cell * (facets of a cell) + local facet. The cell with the
    lower global index comes first, and its owner gets the row.
    """
    cell_map, facets_of_cells = mesh.topology.index_map(mesh.topology.dim), cell_facets(mesh)
    cells, local_facets = np.divmod(np.unique(sides), facets_of_cells.shape[1])
    facets, owned = facets_of_cells[cells, local_facets], cells < cell_map.size_local
    if anywhere(mesh.comm, (np.bincount(facets)[facets[owned]] < 2).any()):
        raise InputError(
            "A part inside the domain runs between two ranks, and this mesh has no ghost cells: "
            "create it with GhostMode.shared_facet, or read it with ocp.mesh.read."
        )
    order = np.lexsort((global_indices(cell_map)[cells], facets))
    starts = np.flatnonzero((np.diff(facets[order]) == 0) & owned[order[:-1]])
    plus, minus = order[starts], order[starts + 1]
    return np.column_stack([cells[plus], local_facets[plus], cells[minus], local_facets[minus]]).ravel()


def with_plus_side(mesh: dolfinx.mesh.Mesh, pairs: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The `paired_sides` with the one among `cells` first. Collective."""
    sides = pairs.reshape(-1, 2, 2)
    is_plus = np.isin(sides[..., 0], cells)
    if anywhere(mesh.comm, (is_plus.sum(axis=1) != 1).any()):
        raise InputError("The part `plus` must lie on exactly one side of each of these facets.")
    return np.where(is_plus[:, :1, None], sides, sides[:, ::-1]).ravel()


def sides_around(mesh: dolfinx.mesh.Mesh, cells: np.ndarray) -> np.ndarray:
    """All sides of the facets that belong to just one of the `cells`. Collective."""
    facets, dim = cell_facets(mesh), mesh.topology.dim
    owned = cells[cells < mesh.topology.index_map(dim).size_local]
    return np.flatnonzero(times_listed(mesh, dim - 1, facets[owned].ravel())[facets] == 1)
