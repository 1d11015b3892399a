"""The point of a cell that is closest to a given one."""

import basix
import numpy as np

from ocp_dolfinx._pointwise.regions import Region

_GAUSS_NEWTON_STEPS = 12  # On a cell that is not affine.


def closest_points(region: Region, cells: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each of the region's `cells` and its point in `x` (n, gdim): reference coordinates and distance.

    The closest point is the foot of a perpendicular on the cell, or on one of its faces, edges or vertices.
    """
    vertices, entities = basix.geometry(region.cell_type), basix.topology(region.cell_type)
    is_simplex = len(vertices) == len(entities)
    steps = 1 if region.mesh.ufl_domain().is_piecewise_linear_simplex_domain() else _GAUSS_NEWTON_STEPS
    best, least = np.zeros((len(cells), vertices.shape[1])), np.full(len(cells), np.inf)
    for dim, corners in ((dim, vertices[each]) for dim, listed in enumerate(entities) for each in listed):
        origin = corners[0]
        axes = corners[np.arange(1, dim + 1) if is_simplex else 2 ** np.arange(dim)] - origin
        along = np.full((len(cells), dim), 1 / (dim + 1))
        for _ in range(steps if dim else 0):
            points = region.points(cells, (origin + along @ axes)[:, None])
            tangents, miss = points.jacobian[:, 0] @ axes.T, x - points.x[..., 0].T
            along = (along + np.einsum("ntg,ng->nt", np.linalg.pinv(tangents), miss)).clip(0, 1)
            along /= np.maximum(along.sum(axis=1, keepdims=True), 1) if is_simplex else 1
        reference = origin + along @ axes
        distances = np.linalg.norm(x - region.points(cells, reference[:, None]).x[..., 0].T, axis=1)
        is_closer = distances < least
        best[is_closer], least[is_closer] = reference[is_closer], distances[is_closer]
    return best, least
