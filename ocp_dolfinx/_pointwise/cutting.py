"""Quadrature on reference cells that are cut along the zeros of level sets."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import basix
import numpy as np

# Maps cells (n,) and reference points, (point, dim) or (n, point, dim), to values (n, point).
LevelSet = Callable[[np.ndarray, np.ndarray], np.ndarray]

_SIMPLICES = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}
_ROOT_STEPS = 40
_ROOT_TOLERANCE = 1e-14  # Relative to the level set's values at the ends of a segment.
_SUBDIVISIONS = {1: 16, 2: 4, 3: 2}  # Of an edge for a curved cut, by dimension.


@dataclass(frozen=True)
class CutRule:
    """A rule for the cells `cut`: row i of `points` and `weights` covers one piece of cell `owners[i]`."""

    cut: np.ndarray
    owners: np.ndarray
    points: np.ndarray
    weights: np.ndarray


@cache
def _lattice(cell: basix.CellType, subdivisions: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and simplices of Kuhn's triangulation of the reference cell."""
    dim = basix.geometry(cell).shape[1]
    walks = [np.cumsum([np.zeros(dim), *steps], axis=0) for steps in itertools.permutations(np.eye(dim))]
    origins = itertools.product(range(subdivisions), repeat=dim)
    simplices = np.array([origin + walk for origin in origins for walk in walks])
    if cell == _SIMPLICES[dim]:
        simplices = -np.diff(simplices, axis=-1, append=0)
        simplices = simplices[(simplices >= 0).all(axis=(1, 2))]
    points, numbers = np.unique(simplices.reshape(-1, dim) + 0.0, axis=0, return_inverse=True)
    return points / subdivisions, numbers.reshape(-1, dim + 1)


def _roots(
    level_set: LevelSet, owners: np.ndarray, ends: np.ndarray, values: np.ndarray, linear: bool
) -> np.ndarray:
    """The zero on each segment `ends[i]`, by the Illinois rule, which is exact at once if linear."""
    a, b = ends.transpose(1, 0, 2)
    at_a, at_b = values.T
    small = _ROOT_TOLERANCE * np.abs(values).sum(axis=1)
    for _ in range(_ROOT_STEPS):
        root = b + (at_b / (at_b - at_a))[:, None] * (a - b)
        if linear:
            break
        at_root = np.nan_to_num(level_set(owners, root[:, None])[:, 0])
        if (np.abs(at_root) <= small).all():
            break
        passed = at_root * at_b < 0
        a, at_a = np.where(passed[:, None], b, a), np.where(passed, at_b, at_a / 2)
        b, at_b = root, at_root
    return root


def _split(
    level_set: LevelSet, owners: np.ndarray, pieces: np.ndarray, linear: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Halve the simplices at the root on each edge in turn, until no edge changes sign."""
    values = level_set(owners, pieces)
    values[~np.isfinite(values)] = 0
    for i, j in itertools.combinations(range(pieces.shape[1]), 2):
        crossed = np.flatnonzero(np.sign(values[:, i]) * np.sign(values[:, j]) < 0)
        if len(crossed) == 0:
            continue
        halves, at_halves = pieces[crossed], values[crossed]
        root = _roots(level_set, owners[crossed], halves[:, [i, j]], at_halves[:, [i, j]], linear)
        pieces[crossed, i], values[crossed, i] = root, 0
        halves[:, j], at_halves[:, j] = root, 0
        owners = np.concatenate([owners, owners[crossed]])
        pieces, values = np.concatenate([pieces, halves]), np.concatenate([values, at_halves])
    return owners, pieces


def cut_rule(
    cell: basix.CellType, cells: np.ndarray, level_sets: Sequence[LevelSet], degree: int, linear: bool = False
) -> CutRule:
    """Find the `cells` in which a level set changes sign, and a rule of that degree on each side.

    The cut is exact on intervals, and for `linear` level sets on any simplex. A curved cut is
    replaced by its chords on a lattice of the cell; one that passes between lattice points is missed.
    """
    dim = basix.geometry(cell).shape[1]
    lattice, simplices = _lattice(cell, 1 if linear else _SUBDIVISIONS[dim])
    changes_sign = np.zeros(len(cells), dtype=bool)
    for level_set in level_sets:
        values = level_set(cells, lattice)
        changes_sign |= (values < 0).any(axis=1) & (values > 0).any(axis=1)
    cut = cells[changes_sign]
    owners, pieces = np.repeat(cut, len(simplices)), np.tile(lattice[simplices], (len(cut), 1, 1))
    for level_set in level_sets if len(cut) else ():
        owners, pieces = _split(level_set, owners, pieces, linear)
    points, weights = basix.make_quadrature(_SIMPLICES[dim], degree)
    edges = pieces[:, 1:] - pieces[:, :1]
    return CutRule(
        cut, owners, pieces[:, :1] + points @ edges, np.abs(np.linalg.det(edges))[:, None] * weights
    )
