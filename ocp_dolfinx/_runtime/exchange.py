"""Sending rows of arrays between ranks, and agreeing on values that several ranks hold."""

from mpi4py import MPI

import numpy as np
from dolfinx.common import IndexMap

# MPI tags with which DOLFINx builds our index maps. Maps that are built one after the other need their own.
VERTEX_MAP_TAG = 1202
HP_DOF_MAP_TAG = 1203
GHOSTED_VERTEX_MAP_TAG = 1204
GHOSTED_CELL_MAP_TAG = 1205


class Route:
    """An all-to-all pattern that sends row i of an array to rank `ranks[i]`, and answers back.

    Its construction and its methods are collective.
    """

    def __init__(self, comm: MPI.Comm, ranks: np.ndarray) -> None:
        self._comm = comm
        self._order = np.argsort(ranks, kind="stable")
        self._sent = np.bincount(ranks, minlength=comm.size)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)

    def send(self, rows: np.ndarray) -> np.ndarray:
        """The rows that the ranks send to this one, ordered by sender."""
        return self._swap(rows[self._order], self._sent, self._received)

    def answer(self, rows: np.ndarray) -> np.ndarray:
        """Return a row for each that `send` delivered. Each sender gets them in the order of its own rows."""
        arrived = self._swap(np.ascontiguousarray(rows), self._received, self._sent)
        answers = np.empty_like(arrived)
        answers[self._order] = arrived
        return answers

    def _swap(self, rows: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        width = int(np.prod(rows.shape[1:]))
        arrived = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        self._comm.Alltoallv([rows, sent * width], [arrived, received * width])
        return arrived


class SharedKeys:
    """Reduces values over all ranks that hold the same key, which is a row of non-negative integers.

    It is a rendezvous algorithm: equal keys meet on the rank that their first entry names, modulo the number
    of ranks. Its construction and `reduce` are collective.
    """

    def __init__(self, comm: MPI.Comm, keys: np.ndarray) -> None:
        self._route = Route(comm, keys[:, 0] % comm.size)
        self._order, self._starts, self._group = group_rows(self._route.send(keys))

    def reduce(self, operation: np.ufunc, values: np.ndarray) -> np.ndarray:
        """For each of this rank's keys, `operation` over the values that any rank has for it."""
        reduced = operation.reduceat(self._route.send(values)[self._order], self._starts)
        return self._route.answer(reduced[self._group])


def group_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Group the equal rows of an integer array, faster than `np.unique(axis=0)`.

    Returns the order that sorts the rows, the start of each group in that order, and the group of each row.
    """
    order = np.argsort(rows[:, 0]) if rows.shape[1] == 1 else np.lexsort(rows.T[::-1])
    ordered = rows[order]
    first = np.ones(len(rows), bool)
    first[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    group = np.empty(len(rows), np.int32)
    group[order] = np.cumsum(first, dtype=np.int32) - 1
    return order, np.flatnonzero(first), group


def offset(comm: MPI.Comm, count: int) -> int:
    """The sum of `count` over the lower ranks."""
    return sum(comm.allgather(count)[: comm.rank])


def owner_ranks(comm: MPI.Comm, count: int, indices: np.ndarray) -> np.ndarray:
    """The rank that holds each of `indices`, where the ranks hold `count` items each, in order."""
    return np.searchsorted(np.cumsum(comm.allgather(count)), indices, side="right")


def fetch(
    comm: MPI.Comm, rows: np.ndarray, indices: np.ndarray, through: np.ndarray | None = None
) -> np.ndarray:
    """Look up global `indices` in an array whose `rows` are distributed over the ranks in order. Collective.

    With `through`, the owner answers with `through[row]`, as for the coordinates of a cell's vertices.
    """
    route = Route(comm, owner_ranks(comm, len(rows), indices))
    asked = rows[route.send(indices) - offset(comm, len(rows))]
    return route.answer(asked if through is None else through[asked])


def global_indices(index_map: IndexMap) -> np.ndarray:
    """The global index of each local entity, owned and ghost."""
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
