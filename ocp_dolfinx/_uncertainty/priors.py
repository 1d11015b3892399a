"""The controls' own terms as a Gaussian: a dense precision for few values, and Matérn fields for many."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import cast

from mpi4py import MPI

import numpy as np

from ocp_dolfinx._controls.matern import MaternUnknown
from ocp_dolfinx._controls.unknown import Unknown
from ocp_dolfinx._interfaces import Vector
from ocp_dolfinx._linalg.matrices import multiply
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx._uncertainty.linearized import Linearized
from ocp_dolfinx._uncertainty.white_noise import MassRoot, keys_of, standard_normal

_MOST_DENSE = 3000  # Values whose precision all ranks hold.
_FLAT = 1e-12  # An eigenvalue of a precision with a unit diagonal counts as zero below this.


class MaternFields:
    """The Matérn priors of some components, on a vector of their `dofs` alone. The methods take rows."""

    def __init__(
        self, comm: MPI.Comm, controls: Sequence[tuple[MaternUnknown, slice]], keys: np.ndarray
    ) -> None:
        pieces = [(u, np.arange(part.start, part.stop)[p.dofs]) for u, part in controls for p in u.pieces]
        ends = np.cumsum([0, *(len(dofs) for _, dofs in pieces)]).tolist()
        self.comm, self.dofs = comm, np.concatenate([np.zeros(0, dtype=int), *(dofs for _, dofs in pieces)])
        self._parts = [
            (unknown.field, slice(*span)) for (unknown, _), span in zip(pieces, pairwise(ends), strict=True)
        ]
        self._roots = [MassRoot(u.field.mass, u.field.weights, u.space.element) for u, _ in pieces]
        self._keys = keys[self.dofs]

    def solve(self, rows: np.ndarray) -> np.ndarray:
        """With the operator A."""
        parts = [field.inverse.solve(rows[:, part]) for field, part in self._parts]
        return parts[0] if len(parts) == 1 else np.hstack([rows[:, :0], *parts])

    def mass(self, rows: np.ndarray) -> np.ndarray:
        images = np.empty_like(rows)
        for (field, part), (row, image) in itertools.product(self._parts, zip(rows, images, strict=True)):
            image[part] = multiply(field.mass, row[part])
        return images

    def covariance(self, dual: Vector) -> Vector:
        return self.solve(self.mass(self.solve(dual[None])))[0]

    def white_noise(
        self, draw: Callable[[np.ndarray, Sequence[int]], np.ndarray], stream: Sequence[int]
    ) -> np.ndarray:
        """Rows with the covariance M, from those with the identity's that `draw` gives for the keys."""
        rows = np.atleast_2d(draw(self._keys, stream))
        for (root, (_, part)), row in itertools.product(zip(self._roots, self._parts, strict=True), rows):
            row[part] = root(row[part])
        return rows


class Prior:
    """Splits the vector of all controls into the `fields`, the `count` dense values, and the fixed ones.

    `spans` has the places among the dense values of each control that is there.
    """

    def __init__(self, at: Linearized) -> None:
        self._at, program = at, at.program
        self.comm, self.size = program.comm, program.size
        keys = np.concatenate([keys_of(unknown, k) for k, unknown in enumerate(program.unknowns)])
        fields, own, slots = [], [np.zeros(0, dtype=int)], [np.zeros(0, dtype=int)]
        self.count, self.spans = 0, dict[int, slice]()
        for number, (unknown, part) in enumerate(zip(program.unknowns, program.parts, strict=True)):
            is_free = free_dofs(unknown)
            has_more = unknown.costs.any() or unknown.smoothing or anywhere(self.comm, not is_free.all())
            if unknown.declared.covariance and not has_more:
                fields.append((cast(MaternUnknown, unknown), part))
                continue
            own.append(dofs := part.start + np.flatnonzero(is_free))
            _require_dense(unknown, self.count + (count := self.comm.allreduce(len(dofs))))
            # In an order that does not depend on the partition.
            order = keys[dofs] if unknown.is_field else dofs - part.start
            slots.append(
                self.count + np.searchsorted(np.sort(np.concatenate(self.comm.allgather(order))), order)
            )
            self.spans[number], self.count = slice(self.count, self.count + count), self.count + count
        self._own, self._slots = np.concatenate(own), np.concatenate(slots)
        self.fields, self._keys = MaternFields(self.comm, fields, keys), keys[self._own]

    def _shared(self, own: Vector) -> Vector:
        return self.comm.allreduce(np.bincount(self._slots, own, self.count).astype(float))

    def dense(self, vector: Vector) -> Vector:
        """Its dense values, on all ranks."""
        return self._shared(vector[self._own])

    def joined(self, dense: Vector, fields: Vector | float = 0.0) -> Vector:
        vector = np.zeros(self.size)
        vector[self._own], vector[self.fields.dofs] = dense[self._slots], fields
        return vector

    def dense_noise(self, stream: Sequence[int]) -> Vector:
        return self._shared(standard_normal(self._keys, stream))

    def precision(self) -> np.ndarray:
        """That of the dense values."""
        matrix, program = np.zeros((self.count, self.count)), self._at.program
        for number, span in self.spans.items():
            for slot in range(span.start, span.stop):
                unit, part = self.joined(1.0 * (np.arange(self.count) == slot)), program.parts[number]
                image = self._at.own_curvature(unit)
                image[part] += program.unknowns[number].regularization(unit[part])
                matrix[slot] = self.dense(image)
        return (matrix + matrix.T) / 2


def free_dofs(unknown: Unknown) -> np.ndarray:
    """Equal bounds fix a value, and so does a condition that meets a Dirichlet control."""
    return unknown.joined([np.not_equal(piece.lower, piece.upper) for piece in unknown.pieces])


def _require_dense(unknown: Unknown, count: int) -> None:
    name, dimension = f"the control '{unknown.name}'", unknown.space.dimension
    if (
        unknown.base.dimension
        and not unknown.declared.covariance
        and not (unknown.smoothing and dimension == 1)
    ):
        cause = f"a smoothing term alone leaves it none in {dimension} dimensions"
        cause = cause if unknown.smoothing else "it would grow without bound as the mesh is refined"
        steady = " and steady=True" * (unknown.shape_in_time[0] > 1)
        raise InputError(
            f"{name} has no finite variance: {cause}. Give it a Matérn prior, covariance=ocp.Matern(std, "
            f"length){steady}, or in a problem file covariance = {{ std = ..., length = ... }}"
        )
    if count > _MOST_DENSE:
        raise InputError(
            f"with {name} there are {count:,} values, but error bars take at most {_MOST_DENSE:,} besides "
            f"the functions that have a covariance alone: no cost, no smoothing, and no fixed values"
        )


def flat_and_root(precision: np.ndarray, spans: Iterable[slice]) -> tuple[np.ndarray, np.ndarray]:
    """Rows that span the null space of a precision with these blocks, and those of a root of its inverse."""
    flat, root = [np.zeros((0, len(precision)))], [np.zeros((0, len(precision)))]
    for span in spans:
        places = np.arange(len(precision))[span]
        is_held = np.diag(precision)[span] > 0
        flat.append(1.0 * (places[~is_held, None] == np.arange(len(precision))))
        block = precision[np.ix_(places[is_held], places[is_held])]
        scales = np.diag(block) ** -0.5
        values, vectors = np.linalg.eigh(scales[:, None] * block * scales)
        rows = np.zeros((len(values), len(precision)))
        rows[:, places[is_held]] = vectors.T * scales
        flat.append(rows[values <= _FLAT])
        root.append(rows[values > _FLAT] / np.sqrt(values[values > _FLAT, None]))
    return np.vstack(flat), np.vstack(root)
