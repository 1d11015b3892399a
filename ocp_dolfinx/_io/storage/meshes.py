"""Meshes and their submeshes in an archive."""

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl

from ocp_dolfinx._io.storage.archive import Archive, own_share
from ocp_dolfinx._io.storage.places import entity_places
from ocp_dolfinx._runtime.exchange import global_indices
from ocp_dolfinx.mesh._partition import partitioned
from ocp_dolfinx.mesh._patch import SIMPLICES, Patch, numbered, to_mesh
from ocp_dolfinx.mesh._refinement.ghosts import with_ghost_cells, with_ghost_rows


def global_nodes(index_map: dolfinx.common.IndexMap, nodes: np.ndarray) -> np.ndarray:
    return global_indices(index_map).take(nodes)


def mesh_tables(mesh: dolfinx.mesh.Mesh, name: str = "mesh") -> tuple[dict, dict[str, np.ndarray]]:
    """A description of the mesh, and its owned nodes and cells."""
    geometry, topology = mesh.geometry, mesh.topology
    shape, node_map = geometry.cmaps[0], geometry.index_map()
    variant = basix.LagrangeVariant(shape.variant).name
    cells = geometry.dofmaps[0][: topology.index_map(topology.dim).size_local]
    return {"cell": topology.cell_name(), "degree": shape.degree, "variant": variant}, {
        f"{name}/nodes": geometry.x[: node_map.size_local, : geometry.dim],
        f"{name}/cells": global_nodes(node_map, cells),
    }


def read_mesh(archive: Archive, name: str = "mesh") -> dolfinx.mesh.Mesh:
    """The stored mesh, of which each rank reads an equal share. Collective."""
    comm = archive.comm
    stored = archive.content["mesh"] if name == "mesh" else archive.content["meshes"][name]
    x = archive.table(f"{name}/nodes")
    cells = np.array(own_share(comm, archive.table(f"{name}/cells")))
    if stored["degree"] == 1 and stored["cell"] in SIMPLICES.values():  # Far quicker than `create_mesh`.
        names, local = np.unique(cells, return_inverse=True)
        labels = np.zeros((len(cells), 0), np.uint8)
        shared = np.full(len(names), comm.size > 1)
        patch = Patch(x[names], local.reshape(cells.shape), labels, names, shared)
        patch, vertex_map, _ = numbered(comm, patch)
        layout = with_ghost_cells(comm, patch, vertex_map)
        return to_mesh(comm, layout, with_ghost_rows(comm, layout.vertex_map, patch.x))
    variant = basix.LagrangeVariant[stored["variant"]]
    element = basix.ufl.element("Lagrange", stored["cell"], stored["degree"], variant, shape=(x.shape[1],))
    nodes = np.array(own_share(comm, x))
    return partitioned(comm, cells, ufl.Mesh(element), nodes)


def cell_table(mesh: dolfinx.mesh.Mesh, cells: np.ndarray | None = None) -> np.ndarray:
    """The midpoints of the owned cells, or of those among `cells`."""
    places = entity_places(mesh, mesh.topology.dim)
    owned = places.points[: places.owned]
    return owned if cells is None else owned[np.unique(cells[cells < places.owned])]


def read_entities(archive: Archive, name: str, mesh: dolfinx.mesh.Mesh, dim: int) -> np.ndarray:
    """The local entities of `mesh` whose midpoints a table lists. Collective."""
    return np.flatnonzero(entity_places(mesh, dim).look_up(archive, name)[0]).astype(np.int32)
