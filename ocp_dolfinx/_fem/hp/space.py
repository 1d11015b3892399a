"""Continuous functions with a degree for each cell. An edge has the smaller degree of its two cells."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from dolfinx import common, fem, la

from ocp_dolfinx._fem.hp import basis
from ocp_dolfinx._runtime.exchange import HP_DOF_MAP_TAG, SharedKeys, global_indices
from ocp_dolfinx.mesh._wrap import cell_facets


@dataclass(frozen=True)
class Group:
    """The owned cells of one degree, with the local dof and the sign of each of their basis functions.

    The sign is zero, and the dof arbitrary, for a function that the degree of its edge leaves out.
    """

    degree: int
    cells: np.ndarray
    dofs: np.ndarray
    signs: np.ndarray

    def rows(self, selection: np.ndarray | slice) -> "Group":
        return Group(self.degree, self.cells[selection], self.dofs[selection], self.signs[selection])

    def coefficients(self, local: np.ndarray) -> np.ndarray:
        """The coefficients of each cell's basis functions, from a vector with ghosts."""
        return local[self.dofs] * self.signs


class HpSpace:
    """Extends the `linear` space: a rank's own dofs are those of that space, then of edges, then of cells."""

    def __init__(self, linear: fem.FunctionSpace, degrees: np.ndarray) -> None:
        self.linear, self.mesh, self.degrees = linear, linear.mesh, degrees
        comm, vertex_map = self.mesh.comm, linear.dofmap.index_map
        edges = cell_facets(self.mesh)[: len(degrees)]
        edge_map = self.mesh.topology.index_map(1)
        self.highest: int = max(comm.allgather(int(degrees.max(initial=1))))
        edge_degrees = np.full(edge_map.size_local + edge_map.num_ghosts, self.highest)
        np.minimum.at(edge_degrees, edges.ravel(), degrees.repeat(3))
        on_edge = SharedKeys(comm, global_indices(edge_map)[:, None]).reduce(np.minimum, edge_degrees) - 1
        inside = (degrees - 1) * (degrees - 2) // 2

        # The number of dofs of each entity, in the order of the local dofs.
        own_edges, ghost_edges = np.split(on_edge, [edge_map.size_local])
        counts = [np.ones(vertex_map.size_local, int), own_edges, inside]
        self.size = int(sum(part.sum() for part in counts))
        counts += [np.ones(vertex_map.num_ghosts, int), ghost_edges]
        sizes = np.concatenate(counts)
        first = np.split(np.cumsum(sizes) - sizes, np.cumsum([len(part) for part in counts])[:-1])
        of_own_vertex, of_own_edge, first_of_cell, of_ghost_vertex, of_ghost_edge = first
        first_of_vertex = np.concatenate([of_own_vertex, of_ghost_vertex])
        first_of_edge = np.concatenate([of_own_edge, of_ghost_edge])

        self._linear_starts = np.cumsum([0, *comm.allgather(vertex_map.size_local)])
        self._starts = np.cumsum([0, *comm.allgather(self.size)])
        global_first = la.vector(edge_map, dtype=np.int64)
        global_first.array[:] = first_of_edge + self._starts[comm.rank]
        global_first.scatter_forward()
        shifts = np.repeat(global_first.array[edge_map.size_local :] - of_ghost_edge, ghost_edges)
        on_ghost_edges = shifts + np.arange(sizes.sum() - len(shifts), sizes.sum())
        self.index_map = common.IndexMap(
            comm,
            self.size,
            np.concatenate([self.from_linear(vertex_map.ghosts), on_ghost_edges]).astype(np.int64),
            np.concatenate([vertex_map.owners, np.repeat(edge_map.owners, ghost_edges)]).astype(np.int32),
            HP_DOF_MAP_TAG,
        )
        self.global_dofs = global_indices(self.index_map)
        self._work = la.vector(self.index_map)

        self.groups = []
        for degree in np.flatnonzero(np.bincount(degrees)).tolist():
            cells, modes = np.flatnonzero(degrees == degree), np.arange(degree - 1)
            vertices = first_of_vertex[linear.dofmap.list[cells]]
            # All ranks run through an edge towards its higher vertex; odd functions feel the direction.
            ends = self.global_dofs[vertices][:, basis.EDGES]
            signs = np.where((ends[..., :1] > ends[..., 1:]) & (modes % 2 == 1), -1, 1)
            signs *= modes < on_edge[edges[cells], None]
            of_edges = (first_of_edge[edges[cells], None] + modes) * np.abs(signs)
            own = first_of_cell[cells, None] + np.arange(inside[cells[0]])
            dofs = np.hstack([vertices, of_edges.reshape(len(cells), -1), own])
            signs = np.pad(signs.reshape(len(cells), -1), [(0, 0), (3, own.shape[1])], constant_values=1)
            self.groups.append(Group(degree, cells, dofs.astype(np.int32), signs.astype(np.int8)))

    def from_linear(self, dofs: np.ndarray) -> np.ndarray:
        """Our global numbers for global dofs of the linear space."""
        owners = np.searchsorted(self._linear_starts, dofs, side="right") - 1
        return dofs + (self._starts - self._linear_starts)[owners]

    def extended(self, linear_values: np.ndarray) -> np.ndarray:
        """The vector of a function of the linear space."""
        return np.pad(linear_values, (0, self.size - len(linear_values)))

    def with_ghosts(self, values: np.ndarray) -> np.ndarray:
        """The rank's own `values`, followed by those of its ghost dofs. Collective."""
        self._work.array[: self.size] = values
        self._work.scatter_forward()
        return self._work.array.copy()

    def summed(self, local: np.ndarray) -> np.ndarray:
        """The ranks' contributions to local dofs, added up at their owners."""
        self._work.array[:] = local
        self._work.scatter_reverse(la.InsertMode.add)
        return self._work.array[: self.size].copy()

    @cached_property
    def _enclosing(self) -> fem.FunctionSpace:
        return fem.functionspace(self.mesh, ("Lagrange", self.highest))

    def function(self, values: np.ndarray, name: str) -> fem.Function:
        """The same function in the Lagrange space of the highest degree, where DOLFINx can work with it."""
        space, local = self._enclosing, self.with_ghosts(values)
        function, nodes = fem.Function(space, name=name), space.element.interpolation_points
        for group in self.groups:
            at_nodes = group.coefficients(local) @ basis.tabulate(group.degree, nodes)[0].T
            function.x.array[space.dofmap.list[group.cells]] = at_nodes
        function.x.scatter_forward()
        return function
