"""Brings the mesh and results from all ranks to the reference, by coordinates and without units."""

import numpy as np

import ocp_dolfinx as ocp


def gather_mesh(mesh, length):
    """The nodes and the cells, in an order that does not depend on the ranks."""
    dimension = mesh.topology.dim
    own_cells = mesh.geometry.dofmaps[0][: mesh.topology.index_map(dimension).size_local]
    corners = np.concatenate(mesh.comm.allgather(mesh.geometry.x[own_cells, :dimension] / length))
    nodes, numbers = np.unique(corners.reshape(-1, dimension).round(10), axis=0, return_inverse=True)
    return nodes, np.unique(np.sort(numbers.reshape(-1, dimension + 1)), axis=0)


def gather_function(function, places, length):
    """The values of the unknowns that lie at these places."""
    space = function.function_space
    comm, owned = space.mesh.comm, space.dofmap.index_map.size_local
    own_places = space.tabulate_dof_coordinates()[:owned, : places.shape[1]] / length
    distances = np.linalg.norm(places[:, None] - np.concatenate(comm.allgather(own_places)), axis=2)
    assert distances.shape == (len(places), len(places)) and distances.min(axis=1).max() < 1e-9
    return np.concatenate(comm.allgather(function.x.array[:owned]))[distances.argmin(axis=1)]


def gather_state(result, reference):
    units = reference.case.units
    return gather_function(result.state, reference.domain.nodes, units.length) / units.state


def gather_controls(result, reference):
    """The reference's vector u."""
    rows, length = [], reference.case.units.length
    for name, block in reference.blocks.items():
        values, places = result.controls[name].values, block.space.places
        for row in [values[k] for k in range(len(values))] if isinstance(values, ocp.Series) else [values]:
            entries = row if places is None else gather_function(row, places, length)
            rows.append(entries / np.array(block.control.units))
    return np.concatenate(rows)
