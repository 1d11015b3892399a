"""The bounding box of a mesh, and those of the ranks, which tell whom to ask for a point."""

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

_BINS = 4096  # Of the grid in each box.

Pairs = tuple[np.ndarray, np.ndarray]  # Numbers of points, and a rank for each.


def bounding_box(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest coordinates. Collective."""
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    box = np.array([-x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)])
    mesh.comm.Allreduce(MPI.IN_PLACE, box, op=MPI.MAX)
    return -box[0], box[1]


class BoundingBoxes:
    """Each rank's bounding box, with a grid of the distances to its entities. All ranks know all boxes.

    `tree` is the k-d tree of the centres of this rank's entities. The box covers `reach` around each centre.
    """

    def __init__(self, comm: MPI.Comm, tree: Any, reach: np.ndarray) -> None:
        low = (tree.data.T - reach).min(axis=1, initial=np.inf)
        high = (tree.data.T + reach).max(axis=1, initial=-np.inf)
        self._shape = (round(_BINS ** (1 / tree.m)),) * tree.m
        distances = np.zeros(0, np.float32)
        if tree.n:
            middles = (np.indices(self._shape).reshape(tree.m, -1).T + 0.5) / self._shape
            distances = tree.query(low + middles * (high - low))[0].astype(np.float32)
        lows, highs, self._distances = zip(*comm.allgather((low, high, distances)), strict=True)
        self._low, self._high = np.array(lows), np.array(highs)

    def _near(self, x: np.ndarray) -> np.ndarray:
        """The ranks whose boxes meet the bounding box of the points."""
        near = (self._low <= x.max(axis=1, initial=-np.inf)) & (self._high >= x.min(axis=1, initial=np.inf))
        return np.flatnonzero(near.all(axis=1))

    def candidate_ranks(self, x: np.ndarray) -> Pairs:
        """Each point of `x` (gdim, n) with every rank whose box holds it."""
        ranks = self._near(x)
        inside = (self._low[ranks, :, None] <= x) & (x <= self._high[ranks, :, None])
        which, points = np.nonzero(inside.all(axis=1))
        return points, ranks[which]

    def nearest_ranks(self, x: np.ndarray) -> np.ndarray:
        """For each point the rank whose entities are nearest, roughly; 0 if it lies in no box."""
        ranks, least = np.zeros(x.shape[1], int), np.full(x.shape[1], np.inf, np.float32)
        for rank in self._near(x):
            low, high = self._low[rank, :, None], self._high[rank, :, None]
            bins = np.floor((x - low) * (self._shape[0] / (high - low)))
            inside = np.flatnonzero(((bins >= 0) & (bins < self._shape[0])).all(axis=0))
            distance = self._distances[rank][
                np.ravel_multi_index(tuple(bins[:, inside].astype(int)), self._shape)
            ]
            nearer = distance < least[inside]
            ranks[inside[nearer]], least[inside[nearer]] = rank, distance[nearer]
        return ranks
