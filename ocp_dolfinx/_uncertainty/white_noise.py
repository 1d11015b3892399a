"""Normal numbers that do not depend on the partition: each is a hash of its node's place and of a stream."""

import math
from collections.abc import Sequence
from functools import reduce
from operator import itemgetter
from typing import Any

import basix
import numpy as np
from petsc4py import PETSc

from ocp_dolfinx._controls.unknown import Unknown
from ocp_dolfinx._interfaces import Vector
from ocp_dolfinx._linalg.matrices import multiply
from ocp_dolfinx._pointwise.bounding_boxes import bounding_box
from ocp_dolfinx._pointwise.points import tabulate

_GRID = 2.0**36  # Places are rounded to this many steps across the mesh, far above their round-off.
_OFF_THE_HALF = 0.137  # Keeps round numbers away from the points where rounding changes.
_ROOT_ERROR = 0.05  # Chebyshev's bound for the root of the mass matrix. Its true error is 30 times less.
_CURVED = 1.3  # The spectrum of a curved cell may be wider by this factor.


def _mixed(keys: np.ndarray, salt: Any) -> np.ndarray:
    """The finalizer of SplitMix64."""
    keys = keys + (np.atleast_1d(salt).astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        keys = (keys ^ (keys >> np.uint64(shift))) * np.uint64(factor)
    return keys ^ (keys >> np.uint64(31))


def keys_of(unknown: Unknown, number: int) -> np.ndarray:
    """One for each own dof of the control that has this `number`."""
    space, count = unknown.base, unknown.shape_in_time[0]
    keys = _mixed(np.zeros(space.size, dtype=np.uint64), number)
    if unknown.is_field:
        low, high = bounding_box(unknown.declared.domain.mesh)
        for axis in range(len(low)):
            x = (space.interpolate("x", itemgetter(axis)) - low[axis]) / np.max(high - low)
            keys = _mixed(keys, np.rint((x + 1) * _GRID + _OFF_THE_HALF))
    else:
        keys = _mixed(keys, np.arange(space.size))
    in_time = _mixed(keys[None, :, None], np.arange(count)[:, None, None])
    return _mixed(in_time, np.arange(len(unknown.pieces))).ravel()


def _hashes(keys: np.ndarray, stream: Sequence[int]) -> np.ndarray:
    return _mixed(keys, reduce(_mixed, stream, np.zeros(1, dtype=np.uint64)))


def random_signs(keys: np.ndarray, stream: Sequence[int]) -> np.ndarray:
    """64 rows with ±1 for each key: the bits of one hash. They serve where only the covariance counts."""
    bits = np.unpackbits(np.ascontiguousarray(_hashes(keys, stream).view(np.uint8).reshape(-1, 8).T), axis=0)
    return 2.0 * bits - 1


def standard_normal(keys: np.ndarray, stream: Sequence[int]) -> np.ndarray:
    """A standard normal number for each key. Other streams give independent ones."""
    from scipy.special import ndtri

    return ndtri(((_hashes(keys, stream) >> np.uint64(12)) + 0.5) / 2.0**52)


class MassRoot:
    """A matrix whose product with its transpose is the `mass` matrix, of that Basix `element`.

    It is a Chebyshev series in the mass matrix over its lumped `weights`, whose spectrum lies within that of
    one cell (Wathen 1987).
    """

    def __init__(self, mass: PETSc.Mat, weights: Vector, element: Any) -> None:
        points, rule = basix.make_quadrature(element.cell_type, 2 * element.degree)
        basis = tabulate(element, np.asarray(points))[0]
        cell = basis.T @ (np.asarray(rule)[:, None] * basis)
        lumped = np.diag(cell) * cell.sum() / cell.trace()
        spectrum = np.linalg.eigvalsh(cell / np.sqrt(np.outer(lumped, lumped)))
        low, high = spectrum[0] / _CURVED, spectrum[-1] * _CURVED
        degree = math.ceil(np.log(_ROOT_ERROR) / np.log((high**0.5 - low**0.5) / (high**0.5 + low**0.5)))
        self._series = np.polynomial.Chebyshev.interpolate(np.sqrt, degree, (low, high))
        self._mass, self._weights = mass, weights

    def __call__(self, values: Vector) -> Vector:
        """By Clenshaw's recurrence."""
        (shift, factor), start = self._series.mapparms(), values / np.sqrt(self._weights)
        scales, (first, *others) = factor / self._weights, self._series.coef
        now, before = others.pop() * start, 0.0
        for coefficient in reversed(others):
            now, before = (
                coefficient * start + 2 * (scales * multiply(self._mass, now) + shift * now) - before,
                now,
            )
        return self._weights * (first * start + scales * multiply(self._mass, now) + shift * now - before)
