"""Meshes that DOLFINx partitions itself, with whichever graph partitioner it was built with."""

from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

from ocp_dolfinx._runtime.exchange import offset
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx._runtime.private_api import identity


def partitioned(comm: MPI.Comm, cells: np.ndarray, element: ufl.Mesh, x: np.ndarray) -> dolfinx.mesh.Mesh:
    """A mesh with one layer of ghost cells across facets, as patches have. Collective."""
    partitioner = dolfinx.mesh.create_cell_partitioner(_destinations, dolfinx.mesh.GhostMode.shared_facet, 2)
    return dolfinx.mesh.create_mesh(comm, cells, element, x, partitioner if comm.size > 1 else None)


def _destinations(comm: MPI.Comm, parts: int, dual_graph: Any, ghosting: bool) -> Any:
    """For each cell its owner, and then the ranks that hold it as a ghost."""
    # ParMETIS refuses a rank whose cells have no neighbours, as those of discontinuous data.
    if anywhere(comm, dual_graph.num_nodes > 0 and not len(dual_graph.array)):
        return _in_given_order(comm, parts, dual_graph)
    return dolfinx.graph.partitioner()(comm, parts, dual_graph, ghosting)


def _in_given_order(comm: MPI.Comm, parts: int, dual_graph: Any) -> Any:
    """Equal runs of consecutive cells."""
    count = dual_graph.num_nodes
    total, cells = comm.allreduce(count), np.arange(count)
    owners = (offset(comm, count) + cells) * parts // total
    # Each cell goes to the owners of its neighbours too. Counted from its own owner, that one sorts first.
    sources = np.repeat(cells, np.diff(dual_graph.offsets))
    steps = (dual_graph.array * parts // total - owners[sources]) % parts
    cells, steps = np.divmod(np.union1d(cells * parts, sources * parts + steps), parts)
    ranks, starts = (owners[cells] + steps) % parts, np.searchsorted(cells, np.arange(count + 1))
    return identity(dolfinx.graph.adjacencylist(ranks.astype(np.int32), starts.astype(np.int32)))
