"""The variance of fields at each node: the diagonal of `L M Lᵀ`, where L is `A⁻¹`, corrected by the data."""

import itertools
from collections.abc import Callable

import numpy as np

from ocp_dolfinx._interfaces import Vector
from ocp_dolfinx._runtime.exchange import offset
from ocp_dolfinx._uncertainty.priors import MaternFields
from ocp_dolfinx._uncertainty.white_noise import random_signs

VARIANCE_ERROR = 0.01  # The relative error that sampling aims at.
_SIGMAS = 3  # So many standard errors count as a bound.
_MOST_EXACT = 10_000  # Up to this many nodes, each gets a solve.
_BLOCK = 64  # Solves at once: the rows of `random_signs`.
_MOST_MODES, _MOST_SAMPLES = 512, 4096
_KEPT_NUMBERS = 4e7  # Of the modes, on each rank.


def can_be_exact(fields: MaternFields) -> bool:
    return fields.comm.allreduce(len(fields.dofs)) <= _MOST_EXACT


def prior_variance(fields: MaternFields) -> Vector:
    size, comm = len(fields.dofs), fields.comm
    numbers, count = offset(comm, size) + np.arange(size), comm.allreduce(size)
    found = np.zeros(count)
    for first in range(0, count, _BLOCK):
        block = np.arange(first, min(first + _BLOCK, count))
        columns = fields.solve(1.0 * (block[:, None] == numbers))
        found[block] = np.einsum("ij,ij->i", columns, fields.mass(columns))
    return comm.allreduce(found)[numbers]


def sampled_variance(
    fields: MaternFields, correct: Callable[[np.ndarray], np.ndarray], known: Vector, stream: int
) -> tuple[Vector, float]:
    """A `known` part plus that diagonal, with a bound on the relative error.

    The smoothest modes of the noise count exactly, and only the rest is sampled (deflation). Where that is
    too much, its samples become further modes.
    """
    comm, size = fields.comm, len(fields.dofs)
    modes = weighted = np.zeros((0, size))  # Orthonormal with M, and M times them.
    most_modes, numbers = min(_MOST_MODES, _KEPT_NUMBERS / comm.allreduce(size, op=max)), itertools.count()
    squares, samples, count = np.zeros(size), list[np.ndarray](), 0
    while True:
        noise = fields.white_noise(random_signs, (stream, next(numbers)))
        noise -= comm.allreduce(noise @ modes.T) @ weighted
        drawn = fields.solve(noise)
        squares, count = squares + _squares(correct(drawn)), count + _BLOCK
        variance = known + squares / count
        error = _SIGMAS * (2 / count) ** 0.5 * comm.allreduce((1 - known / variance).max(initial=0), op=max)
        if error <= VARIANCE_ERROR or count >= _MOST_SAMPLES:
            return variance, error
        samples += [drawn] if len(modes) + count <= most_modes else []
        # Twice the modes halve the error, and take as many solves as twice the samples.
        if len(samples) * _BLOCK == count >= len(modes) and error > 2**0.5 * VARIANCE_ERROR:
            new, images = _orthonormalized(fields, np.vstack(samples), modes, weighted)
            modes, weighted = np.vstack([modes, new]), np.vstack([weighted, images])
            for block in np.array_split(images, len(samples)):
                known = known + _squares(correct(fields.solve(block)))
            squares, samples, count = np.zeros(size), [], 0


def _squares(rows: np.ndarray) -> Vector:
    return np.einsum("ki,ki->i", rows, rows)


def _orthonormalized(
    fields: MaternFields, rows: np.ndarray, modes: np.ndarray, weighted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Further modes in the span of the rows, which it overwrites, and M times them."""
    rows -= fields.comm.allreduce(rows @ weighted.T) @ modes
    images = fields.mass(rows)
    values, vectors = np.linalg.eigh(fields.comm.allreduce(rows @ images.T))
    is_kept = values > np.finfo(float).eps ** 0.5 * values[-1]
    combination = (vectors[:, is_kept] / np.sqrt(values[is_kept])).T
    return combination @ rows, combination @ images
