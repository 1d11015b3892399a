"""Finding bodies that share no nodes, so that nothing flows between them."""

from itertools import chain

import numpy as np

from ocp_dolfinx._runtime.exchange import group_rows
from ocp_dolfinx.mesh._coarse import DIMENSIONS, Coarse
from ocp_dolfinx.mesh._patch import reference_entities
from ocp_dolfinx.mesh._round_off import round_off

# A gap below this share of a cell counts as contact.
_GAP = 1e-5
_CELLS_PER_BATCH = 20_000


def unglued_contact(coarse: Coarse) -> np.ndarray | None:
    """A point on the boundary of one body that has another body right outside it, if there is one.

    The two sides of a slit belong to one body, and do not count.
    """
    dim = DIMENSIONS[coarse.cell]
    cells = coarse.cells[:, : len(reference_entities(coarse.cell, 0))]
    facets = cells[:, reference_entities(coarse.cell, dim - 1)]
    bodies = _bodies(facets, coarse.labels[:, -1])
    if not bodies.any():
        return None
    from scipy.spatial import KDTree

    centres = coarse.x[cells].mean(axis=1)
    owners, sides = np.nonzero(np.isin(coarse.labels[:, :-1], coarse.parts[dim - 1, ""]))
    middles = coarse.x[facets[owners, sides]].mean(axis=1)
    outwards = middles - centres[owners]
    share = _GAP + round_off(middles) / np.linalg.norm(outwards, axis=1)
    probes = middles + share[:, None] * outwards

    tree = KDTree(probes)
    reach = np.linalg.norm(coarse.x[cells] - centres[:, None], axis=2).max(axis=1)
    for first in range(0, len(cells), _CELLS_PER_BATCH):
        batch = np.arange(first, min(first + _CELLS_PER_BATCH, len(cells)))
        batch = batch[tree.query_ball_point(centres[batch], reach[batch], return_length=True) > 0]
        balls = tree.query_ball_point(centres[batch], reach[batch])
        near = np.fromiter(chain.from_iterable(balls), int)
        around = batch.repeat(np.fromiter(map(len, balls), int))
        foreign = bodies[around] != bodies[owners[near]]
        near, around = near[foreign], around[foreign]
        if len(hits := near[_inside(coarse.x[facets[around]], centres[around], probes[near])]):
            return middles[hits[0]]
    return None


def separate_bodies(coarse: Coarse) -> np.ndarray:
    """A point in each set of cells that shares no node with the others."""
    cells = coarse.cells[:, : len(reference_entities(coarse.cell, 0))]
    body_of_cell = _components(len(coarse.x), cells[:, 0].repeat(cells.shape[1]), cells.ravel())[cells[:, 0]]
    return coarse.x[cells[np.unique(body_of_cell, return_index=True)[1]]].mean(axis=1)


def _bodies(facets: np.ndarray, materials: np.ndarray) -> np.ndarray:
    """A number from 0 for each cell, shared by those of one material that are joined through facets."""
    order, _, group = group_rows(np.sort(facets.reshape(-1, facets.shape[2]), axis=1))
    cells = order // facets.shape[1]
    joined = (np.diff(group[order]) == 0) & (materials[cells[1:]] == materials[cells[:-1]])
    return _components(len(facets), cells[1:][joined], cells[:-1][joined])


def _components(count: int, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The number of the connected component of each vertex, in a graph with these edges."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    links = coo_array((np.ones(len(starts), dtype=bool), (starts, ends)), (count, count))
    return connected_components(links, directed=False)[1]


def _inside(facets: np.ndarray, centres: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Whether each point is on its centre's side of all the `facets` (cells, facets, vertices, dim)."""
    origins, dim = facets[:, :, 0], points.shape[1]
    edges = facets[:, :, 1:dim] - origins[:, :, None]
    normals = np.cross(edges[:, :, 0], edges[:, :, 1]) if dim == 3 else edges[:, :, 0, ::-1] * [1, -1]
    of_centre, of_point = (((x[:, None] - origins) * normals).sum(axis=2) for x in (centres, points))
    return (of_point / of_centre >= -_GAP / 100).all(axis=1)
