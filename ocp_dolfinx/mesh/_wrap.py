"""Reading labels and patches off a mesh that DOLFINx made."""

from typing import Any

import dolfinx
import numpy as np

from ocp_dolfinx._runtime.cells import require_alike_facets
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.exchange import global_indices
from ocp_dolfinx.mesh._parts import Parts, label
from ocp_dolfinx.mesh._patch import SIMPLICES, Patch, reference_entities
from ocp_dolfinx.mesh._refinement.nesting import owned_corners


def cell_facets(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """The facets of each local cell. Collective when first called."""
    topology = mesh.topology
    require_alike_facets(mesh)
    topology.create_entities(topology.dim - 1)
    width = len(reference_entities(topology.cell_name(), topology.dim - 1))
    return topology.connectivity(topology.dim, topology.dim - 1).array.reshape(-1, width)


def times_listed(mesh: dolfinx.mesh.Mesh, dim: int, entities: np.ndarray) -> np.ndarray:
    """How often each local entity of that dimension is among the `entities` of all ranks. Collective."""
    counts = dolfinx.la.vector(mesh.topology.index_map(dim))
    counts.array[:] = np.bincount(entities, minlength=len(counts.array))
    counts.scatter_reverse(dolfinx.la.InsertMode.add)
    counts.scatter_forward()
    return counts.array.copy()


def read_labels(mesh: dolfinx.mesh.Mesh, data: Any = None) -> tuple[np.ndarray, Parts]:
    """Labels for the boundary, and for the tags of a `MeshData` by number and by name."""
    dim, facets = mesh.topology.dim, cell_facets(mesh)

    def everywhere(found: list) -> list:
        return [item for items in mesh.comm.allgather(found) for item in items]

    def index(entity_dim: int, entities: np.ndarray) -> tuple:
        inside = times_listed(mesh, entity_dim, entities) > 0
        return (np.flatnonzero(inside), -1) if entity_dim == dim else np.nonzero(inside[facets])

    members = {}
    for tags in () if data is None else (data.cell_tags, data.facet_tags):
        for number in () if tags is None else sorted(set(everywhere(np.unique(tags.values).tolist()))):
            members[tags.dim, str(number)] = index(tags.dim, tags.find(number))
    for name, (entity_dim, number) in (getattr(data, "physical_groups", None) or {}).items():
        if (entity_dim, str(number)) in members:
            members[entity_dim, name] = members[entity_dim, str(number)]
    owned = facets[: mesh.topology.index_map(dim).size_local]
    members[dim - 1, ""] = np.nonzero((times_listed(mesh, dim - 1, owned.ravel()) == 1)[facets])
    return label((len(facets), facets.shape[1] + 1), members, everywhere)


def require_refinable(cell: str, degree: int) -> None:
    """Raise `InputError` unless the cells are straight simplices."""
    if cell not in SIMPLICES.values():
        raise InputError(
            f"A mesh of {cell} cells can be solved on, but not refined or graded: "
            "use triangles or tetrahedra, or supply a finer mesh."
        )
    if degree > 1:
        raise InputError(
            f"A mesh with curved cells (geometry of order {degree}) can be solved on, but not refined or "
            "graded: supply a finer mesh, or one of first order."
        )


def to_patch(mesh: dolfinx.mesh.Mesh, labels: np.ndarray) -> Patch:
    """The owned cells, with the local vertex numbers of the mesh."""
    topology, geometry = mesh.topology, mesh.geometry
    require_refinable(topology.cell_name(), geometry.cmaps[0].degree)
    if topology.dim == 1 and mesh.comm.size > 1:
        # Without ghost cells, which a refined mesh may lack, DOLFINx takes points between ranks for boundary.
        raise InputError("An interval mesh can be refined on one rank only: create a finer one instead.")
    cells = owned_corners(mesh)
    owned = len(cells)
    ids = global_indices(topology.index_map(0))
    x = np.zeros((len(ids), geometry.dim))
    x[cells] = geometry.x[geometry.dofmaps[0][:owned], : geometry.dim]
    return Patch(x, cells.copy(), labels[:owned], ids, np.full(len(ids), mesh.comm.size > 1))
