"""Recognising a move of a mesh that keeps its shape: scaling, shifting, turning and mirroring."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx.mesh._round_off import round_off


@dataclass(frozen=True)
class Similarity:
    """The map from x to `matrix` x + `shift`, which multiplies all lengths by `scale`."""

    matrix: np.ndarray
    shift: np.ndarray
    scale: float

    def __call__(self, x: ArrayLike) -> np.ndarray:
        # No matrix product: its rounding would depend on how many points a rank has.
        return (np.asarray(x)[..., None, :] * self.matrix).sum(axis=-1) + self.shift

    def point(self, x: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(self(x).tolist())


def similarity_between(comm: MPI.Comm, old: np.ndarray, new: np.ndarray) -> Similarity | None:
    """The similarity that takes the points `old` of all ranks to `new` (Procrustes), or None. Collective."""
    before, after = _anchors(comm, old, new)
    if not np.isfinite(after).all():
        return None
    spans, images = before[1:] - before[0], after[1:] - after[0]
    scale = float(np.linalg.norm(images) / np.linalg.norm(spans))
    left, _, right = np.linalg.svd(images.T @ spans)
    turn = left @ right  # the nearest orthogonal matrix
    tolerance = 4 * (round_off(after) + scale * round_off(before))
    # Exact zeros keep sides on the axes, and a corner at the origin, where cells may be far below round-off.
    matrix = scale * np.where(np.abs(turn - turn.round()) < 1e-14, turn.round(), turn)
    shift = after[0] - matrix @ before[0]
    move = Similarity(matrix, np.where(np.abs(shift) < tolerance, 0, shift), scale)
    fits = scale > 0 and (np.abs(move(old) - new) <= 100 * tolerance).all()
    return None if anywhere(comm, not fits) else move


def _anchors(comm: MPI.Comm, old: np.ndarray, new: np.ndarray) -> list[np.ndarray]:
    """Old and new places of the vertices of a large simplex, the same on any number of ranks."""
    dim = old.shape[1]

    def best(merit: np.ndarray) -> np.ndarray:
        top = merit == merit.max(initial=-np.inf)
        rows = np.column_stack([merit[top], old[top], new[top]]).tolist()
        return np.array(comm.allreduce(max(rows, default=[-np.inf]), op=MPI.MAX)[1:])

    anchors = [best(-old[:, 0])]
    away = old - anchors[0][:dim]
    directions: list[np.ndarray] = []
    for _ in range(dim):
        anchors.append(best((away**2).sum(axis=1)))
        direction = anchors[-1][:dim] - anchors[0][:dim]
        direction -= sum(other * (other @ direction) for other in directions)
        directions.append(direction / np.linalg.norm(direction))
        away = away - (away * directions[-1]).sum(axis=1)[:, None] * directions[-1]
    return np.hsplit(np.array(anchors), 2)
