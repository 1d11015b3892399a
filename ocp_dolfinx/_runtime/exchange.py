"""Sending rows of arrays between ranks, and agreeing on values that several ranks hold."""

from mpi4py import MPI

import numpy as np
from dolfinx.common import IndexMap


class Route:
    """Takes row i of an array to rank `ranks[i]`, and answers back. Rows arrive in order of sender."""

    def __init__(self, comm: MPI.Comm, ranks: np.ndarray) -> None:
        self._comm = comm
        self._order = np.argsort(ranks, kind="stable")
        self._sent = np.bincount(ranks, minlength=comm.size)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)

    def send(self, rows: np.ndarray) -> np.ndarray:
        return self._swap(rows[self._order], self._sent, self._received)

    def answer(self, rows: np.ndarray) -> np.ndarray:
        arrived = self._swap(np.ascontiguousarray(rows), self._received, self._sent)
        answers = np.empty_like(arrived)
        answers[self._order] = arrived
        return answers

    def _swap(self, rows: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        width = int(np.prod(rows.shape[1:]))
        arrived = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        self._comm.Alltoallv([rows, sent * width], [arrived, received * width])
        return arrived


class Meeting:
    """Joins the ranks that hold the same key, which is a row of non-negative integers."""

    def __init__(self, comm: MPI.Comm, keys: np.ndarray) -> None:
        self._route = Route(comm, keys[:, 0] % comm.size)
        self._order, self._starts, self._group = group_rows(self._route.send(keys))

    def reduce(self, operation: np.ufunc, values: np.ndarray) -> np.ndarray:
        """For each key, `operation` over the values of all its holders."""
        reduced = operation.reduceat(self._route.send(values)[self._order], self._starts)
        return self._route.answer(reduced[self._group])


def group_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An order that joins equal rows, where each group starts in it, and the group of each row."""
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


def holders(comm: MPI.Comm, count: int, indices: np.ndarray) -> np.ndarray:
    """The rank that holds each of `indices`, where the ranks hold `count` items each, in order."""
    return np.searchsorted(np.cumsum(comm.allgather(count)), indices, side="right")


def fetch(
    comm: MPI.Comm, rows: np.ndarray, indices: np.ndarray, through: np.ndarray | None = None
) -> np.ndarray:
    """Rows `indices` of the array that the ranks' `rows`, or their `through[rows]`, form when stacked."""
    route = Route(comm, holders(comm, len(rows), indices))
    asked = rows[route.send(indices) - offset(comm, len(rows))]
    return route.answer(asked if through is None else through[asked])


def global_indices(index_map: IndexMap) -> np.ndarray:
    """Of the local entities, owned and ghost."""
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
