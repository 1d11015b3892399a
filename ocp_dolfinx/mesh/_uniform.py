"""Uniform ("red") refinement: each simplex splits into 2^dim through the midpoints of its edges."""

from dataclasses import replace
from functools import cache

from mpi4py import MPI

import numpy as np

from ocp_dolfinx.mesh._exchange import group_rows
from ocp_dolfinx.mesh._patch import SIMPLICES, Patch, edge_ends, edge_keys, reference_entities

# "02" is the midpoint of vertices 0 and 2. Freudenthal's order of the vertices, which Bey uses for
# tetrahedra, keeps all descendants of a cell in at most three classes of similar shapes.
_CHILDREN = {
    1: "0 01, 01 1",
    2: "0 01 02, 01 1 12, 01 02 12, 02 12 2",
    3: "0 01 02 03, 01 02 03 13, 01 1 12 13, 01 02 12 13, 02 12 2 23, 02 12 13 23, 02 03 13 23, 03 13 23 3",
}


@cache
def _tables(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """For the children: their columns in [vertices, edges], and in the parent's [labels, 0]."""
    edges, facets = (reference_entities(SIMPLICES[dim], d).tolist() for d in (1, dim - 1))
    nodes = [{vertex} for vertex in range(dim + 1)] + [set(edge) for edge in edges]
    columns, labels = [], []
    for text in _CHILDREN[dim].split(","):
        child = [set(map(int, node)) for node in text.split()]
        columns += [nodes.index(node) for node in child]
        for facet in facets:
            span = sorted(set().union(*(child[vertex] for vertex in facet)))
            labels.append(facets.index(span) if span in facets else dim + 2)
        labels.append(dim + 1)
    return np.array(columns), np.array(labels)


def split_all(comm: MPI.Comm, patch: Patch) -> tuple[Patch, np.ndarray]:
    """The refined patch, and the two parents of each of its vertices."""
    first, second = patch.entities(1).T
    keys = edge_keys(patch.cells.take(first, axis=1), patch.cells.take(second, axis=1)).reshape(-1, 1)
    order, starts, edges = group_rows(keys)
    ends = edge_ends(keys[order[starts], 0])
    del keys, order, starts
    columns, label_columns = _tables(patch.dim)
    nodes = np.hstack([patch.cells, edges.reshape(-1, len(first)) + np.int32(len(patch.x))])
    fine = replace(
        patch.with_midpoints(comm, ends),
        cells=nodes.take(columns, axis=1).reshape(-1, patch.dim + 1),
        labels=np.pad(patch.labels, [(0, 0), (0, 1)]).take(label_columns, axis=1).reshape(-1, patch.dim + 2),
    )
    inherited = np.arange(len(patch.x), dtype=np.int32).repeat(2).reshape(-1, 2)
    return fine, np.concatenate([inherited, ends])
