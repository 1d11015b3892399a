"""Naming unknowns and mesh entities by points, which no partition or numbering changes."""

from dataclasses import dataclass

import dolfinx
import numpy as np
from dolfinx import fem

from ocp_dolfinx._io.storage.archive import Archive
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere

# A node is moved this share of the way to the centre of its cells. That tells apart the nodes that
# coincide: those of discontinuous elements, and those on the two sides of a slit. Part of the format.
_INWARDS = 0.137
_MATCH_DISTANCE = 1e-5  # A stored point matches within this share of the cell's size,
_COORDINATE_ERROR = 1e-14  # plus this share of its largest coordinate.


@dataclass(frozen=True)
class Places:
    """A point for each local item, the owned ones first."""

    points: np.ndarray
    sizes: np.ndarray  # of the cells nearby
    owned: int

    def table(self, values: np.ndarray) -> np.ndarray:
        """The owned points, each followed by its row of `values`."""
        return np.hstack([self.points[: self.owned], values[: self.owned]])

    def look_up(self, archive: Archive, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Which points a table holds, and its values there. Each row must find a point. Collective."""
        from scipy.spatial import KDTree

        count, width = self.points.shape
        found = np.zeros(count, bool)
        values = np.zeros((count, archive.table(name).shape[1] - width))
        if count:
            tolerance = _MATCH_DISTANCE * self.sizes + _COORDINATE_ERROR * np.abs(self.points).max(axis=1)
            margin = 2 * tolerance.max() + 1e-100
            tree = KDTree(self.points, balanced_tree=False, compact_nodes=False)
            for rows in archive.rows_within(name, tree.mins - margin, tree.maxes + margin):
                distance, nearest = tree.query(rows[:, :width], distance_upper_bound=margin)
                hit = distance <= tolerance.take(nearest, mode="clip")
                found[nearest[hit]], values[nearest[hit]] = True, rows[hit, width:]
        if archive.comm.allreduce(int(found[: self.owned].sum())) != archive.rows(name):
            raise _mismatch(archive)
        return found, values

    def read(self, archive: Archive, name: str) -> np.ndarray:
        """A table's values at all points. Collective."""
        found, values = self.look_up(archive, name)
        if anywhere(archive.comm, not found.all()):
            raise _mismatch(archive)
        return values


def _mismatch(archive: Archive) -> InputError:
    return InputError(f"{archive.path} belongs to another mesh or another kind of element.")


def entity_places(mesh: dolfinx.mesh.Mesh, dim: int) -> Places:
    """The midpoints of the cells or facets. Collective."""
    topology = mesh.topology
    nodes = mesh.geometry.dofmaps[0]
    if dim < topology.dim:
        topology.create_entities(dim)
        topology.create_connectivity(dim, topology.dim)
        index_map = topology.index_map(dim)
        entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
        nodes = dolfinx.mesh.entities_to_geometry(mesh, dim, entities)
    x = np.ascontiguousarray(mesh.geometry.x[:, : mesh.geometry.dim])
    midpoints = sum(x.take(column, axis=0) for column in nodes.T) / nodes.shape[1]
    sizes = np.linalg.norm(midpoints - x.take(nodes[:, 0], axis=0), axis=1)
    return Places(midpoints, sizes, topology.index_map(dim).size_local)


def node_places(space: fem.FunctionSpace) -> Places:
    """The places of the nodes of a Lagrange space. Collective."""
    cells = entity_places(space.mesh, space.mesh.topology.dim)
    nodes, index_map = space.dofmap.list[: cells.owned], space.dofmap.index_map
    columns = [*cells.points.T, cells.sizes, np.ones(cells.owned)]
    totals = dolfinx.la.vector(index_map, len(columns), dtype=np.float64)
    sums = totals.array.reshape(-1, len(columns))
    for total, column in zip(sums.T, columns, strict=True):
        total[:] = np.bincount(nodes.ravel(), column[: cells.owned].repeat(nodes.shape[1]), len(sums))
    totals.scatter_reverse(dolfinx.la.InsertMode.add)
    totals.scatter_forward()
    means = sums[:, :-1] / sums[:, -1:]
    x = space.tabulate_dof_coordinates()[:, : space.mesh.geometry.dim]
    return Places(x + _INWARDS * (means[:, :-1] - x), means[:, -1], index_map.size_local)
