"""Parts that are given by a condition on midpoints."""

from collections.abc import Callable

import dolfinx
import numpy as np

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx.mesh._patch import reference_entities

type Condition = Callable[[np.ndarray], np.ndarray]


def evaluate_condition(name: str, condition: Condition, points: np.ndarray) -> np.ndarray:
    """A region's condition at points of shape (n, 2) or (n, 3)."""
    if not len(points):
        return np.zeros(0, bool)
    x = np.zeros((3, len(points)))
    x[: points.shape[1]] = points.T
    values = np.asarray(condition(x)) if callable(condition) else None
    if values is None or values.shape not in ((), (len(points),)):
        raise InputError(f"Region '{name}' must be a function from points (3, n) to n truth values.")
    if values.dtype.kind not in "biu" and not (is_truth_value := np.isin(values, (0, 1))).all():
        raise InputError(
            f"Region '{name}' must return truth values, as a comparison such as x[0] > 0.5 does, "
            f"not {values[~is_truth_value][0]}."
        )
    return np.broadcast_to(values.astype(bool), len(points))


def midpoints(mesh: dolfinx.mesh.Mesh, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The midpoints of all cells, and of the facets `sides`: cell * (facets of a cell) + local facet."""
    cell, nodes = mesh.topology.cell_name(), mesh.geometry.dofmaps[0]
    facet_vertices = reference_entities(cell, mesh.topology.dim - 1)
    cells, facets = np.divmod(sides, len(facet_vertices))

    def mean(rows: np.ndarray) -> np.ndarray:
        return sum(mesh.geometry.x.take(column, axis=0) for column in rows.T) / rows.shape[1]

    vertices = len(reference_entities(cell, 0))
    return mean(nodes[:, :vertices]), mean(nodes[cells[:, None], facet_vertices[facets]])
