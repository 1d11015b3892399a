"""Splitting simplices through the midpoints of edges: uniformly, or by conforming bisection."""

from dataclasses import replace
from functools import cache

from mpi4py import MPI

import numpy as np

from ocp_dolfinx._runtime.exchange import group_rows
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx.mesh._patch import SIMPLICES, Patch, edge_ends, reference_entities

# "02" is the midpoint of vertices 0 and 2. Freudenthal's order of the vertices, which Bey uses for
# tetrahedra, keeps all descendants of a cell in at most three classes of similar shapes.
_UNIFORM = {
    1: "0 01, 01 1",
    2: "0 01 02, 01 1 12, 01 02 12, 02 12 2",
    3: "0 01 02 03, 01 02 03 13, 01 1 12 13, 01 02 12 13, 02 12 2 23, 02 12 13 23, 02 03 13 23, 03 13 23 3",
}


@cache
def _bisected(dim: int, sequence: tuple[int, ...]) -> str:
    """The children that cutting the local edges in `sequence` gives, in the notation above."""
    children = [list("0123"[: dim + 1])]
    for a, b in reference_entities(SIMPLICES[dim], 1)[list(sequence)].astype(str):
        children = [
            [a + b if node == end else node for node in child]
            for child in children
            for end in ((b, a) if a in child and b in child else (None,))
        ]
    return ",".join(map(" ".join, children))


@cache
def _columns(dim: int, children: str) -> tuple[np.ndarray, np.ndarray]:
    """Where the children find their vertices in [vertices, midpoints] and their labels in [labels, 0]."""
    edges, facets = (reference_entities(SIMPLICES[dim], d).tolist() for d in (1, dim - 1))
    nodes = [{vertex} for vertex in range(dim + 1)] + [set(edge) for edge in edges]
    columns, labels = [], []
    for text in children.split(","):
        child = [set(map(int, node)) for node in text.split()]
        columns += [nodes.index(node) for node in child]
        for facet in facets:
            span = sorted(set().union(*(child[vertex] for vertex in facet)))
            labels.append(facets.index(span) if span in facets else dim + 2)
        labels.append(dim + 1)
    return np.array(columns), np.array(labels)


def _children(
    cells: np.ndarray, midpoints: np.ndarray, labels: np.ndarray, children: str
) -> tuple[np.ndarray, np.ndarray]:
    """The vertices and labels of the children of cells that are all split by the pattern `children`."""
    dim = cells.shape[1] - 1
    columns, label_columns = _columns(dim, children)
    return (
        np.hstack([cells, midpoints], dtype=np.int32).take(columns, axis=1).reshape(-1, dim + 1),
        np.pad(labels, [(0, 0), (0, 1)]).take(label_columns, axis=1).reshape(-1, dim + 2),
    )


def split_all(comm: MPI.Comm, patch: Patch) -> tuple[Patch, np.ndarray]:
    """Split each cell into 2^dim. Also returns the two parents of each vertex."""
    keys = patch.edges()
    order, starts, edges = group_rows(keys.reshape(-1, 1))
    ends = edge_ends(keys.ravel()[order[starts]])
    midpoints = edges.reshape(keys.shape) + len(patch.x)
    del keys, order, starts, edges
    cells, labels = _children(patch.cells, midpoints, patch.labels, _UNIFORM[patch.dim])
    inherited = np.arange(len(patch.x), dtype=np.int32).repeat(2).reshape(-1, 2)
    fine = replace(patch.with_midpoints(comm, ends), cells=cells, labels=labels)
    return fine, np.concatenate([inherited, ends])


def split_edges(comm: MPI.Comm, patch: Patch, marked: np.ndarray) -> tuple[Patch, np.ndarray]:
    """Bisect the edges with keys `marked`, and those that good shapes call for. Also returns each
    cell's parent.

    This is Plaza and Carey's refinement: a cell or face with a marked edge has its longest edge
    marked too, and edges are cut longest first. Neighbours agree on that order, so they conform.
    """
    marked = _closure(comm, patch, marked)
    active = _cells_at(patch, _vertex_flags(patch, marked))
    position, cut = _search(marked, patch.edges(active))
    order = _longest_first(patch, active)
    sequences = np.where(np.take_along_axis(cut, order, axis=1), order + 1, 0)
    # A sequence has at most six entries from 0 to 6, so it is read as one octal number.
    by_pattern, starts, pattern = group_rows(sequences @ 8 ** np.arange(cut.shape[1])[:, None])
    patterns = [_bisected(patch.dim, tuple(row[row > 0] - 1)) for row in sequences[by_pattern[starts]]]

    counts = np.ones(len(patch.cells), np.int32)
    counts[active] = np.array([text.count(",") + 1 for text in patterns], np.int32)[pattern]
    parents = np.arange(len(counts), dtype=np.int32).repeat(counts)
    first_child = np.cumsum(counts) - counts
    cells, labels = patch.cells.take(parents, axis=0), patch.labels.take(parents, axis=0)
    for text, rows in zip(patterns, np.split(by_pattern, starts)[1:], strict=True):
        old = active[rows]
        new = (first_child[old, None] + np.arange(counts[old[0]])).ravel()
        midpoints = position[rows] + len(patch.x)
        cells[new], labels[new] = _children(patch.cells[old], midpoints, patch.labels[old], text)
    return replace(patch.with_midpoints(comm, edge_ends(marked)), cells=cells, labels=labels), parents


def longest_edges(patch: Patch, cells: np.ndarray) -> np.ndarray:
    """The key of each cell's longest edge."""
    return np.take_along_axis(patch.edges(cells), _longest_first(patch, cells)[:, :1], axis=1)


def _closure(comm: MPI.Comm, patch: Patch, marked: np.ndarray) -> np.ndarray:
    """The sorted marked edges, with the longest edge of each cell and face that has one. Collective."""
    edges = patch.entities(1)
    faces = [face for dim in range(2, patch.dim + 1) for face in patch.entities(dim)]
    interface = _distinct(patch.edges(_cells_at(patch, patch.shared)))
    interface = interface[patch.shared[edge_ends(interface)].all(axis=1)]
    shared_keys = patch.shared_edges(comm, edge_ends(interface))
    marked = fresh = _distinct(marked)
    while anywhere(comm, len(fresh)):
        known = _search(marked, interface)[1]
        found = [interface[shared_keys.reduce(np.logical_or, known) & ~known]]
        cells = _cells_at(patch, _vertex_flags(patch, fresh))
        keys = patch.edges(cells)
        cut = _search(marked, keys)[1]
        partly = ~cut.all(axis=1)
        keys, cut, place = keys[partly], cut[partly], np.argsort(_longest_first(patch, cells[partly]), axis=1)
        for face in faces:
            own = np.flatnonzero(np.isin(edges, face).all(axis=1))
            longest = np.arange(len(keys)), own[place[:, own].argmin(axis=1)]
            found.append(keys[longest][cut[:, own].any(axis=1) & ~cut[longest]])
        fresh = _distinct(np.concatenate(found))
        marked = np.insert(marked, np.searchsorted(marked, fresh), fresh)
    return marked


def _longest_first(patch: Patch, cells: np.ndarray) -> np.ndarray:
    """Each cell's local edges by falling length. Positions break ties, as indices depend on the ranks."""
    ends = patch.cells[cells][:, patch.entities(1)]
    middles = [x[ends[..., 0]] + x[ends[..., 1]] for x in patch.x.T]
    return np.lexsort([*middles, -patch.lengths(cells)], axis=1)


def _vertex_flags(patch: Patch, keys: np.ndarray) -> np.ndarray:
    flags = np.zeros(len(patch.x), bool)
    flags[edge_ends(keys)] = True
    return flags


def _cells_at(patch: Patch, flags: np.ndarray) -> np.ndarray:
    """The cells with an edge between flagged vertices."""
    return np.flatnonzero(sum(flags.view(np.uint8).take(patch.cells).T) >= 2)


def _search(known: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The position of each key in the sorted array `known`, and whether it is there."""
    position = np.searchsorted(known, keys)
    return position, np.append(known, -1)[position] == keys


def _distinct(keys: np.ndarray) -> np.ndarray:
    # Several times faster than np.unique, which hashes.
    keys = np.sort(keys, axis=None)
    return keys[np.diff(keys, prepend=-1) > 0]
