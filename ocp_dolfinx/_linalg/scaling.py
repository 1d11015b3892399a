"""Questions about a matrix whose answers do not depend on the units of its equations and fields."""

import itertools
from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from ocp_dolfinx._linalg.fields import Fields, ratio
from ocp_dolfinx._linalg.matrices import absolute, absolute_row_sums, diagonal, multiply, total

_CANCELLED = 2e-15  # Over the absolute sum of the terms.
_ASYMMETRY = 1e-13  # Over a row's absolute sum. Less is the round-off of assembly.
_SINKHORN_STEPS = 200  # The most steps of the Sinkhorn-Knopp iteration that equilibrates the fields.


class RowSums:
    """The absolute row sums of a matrix, with one row of `by_field` for each field of its columns."""

    def __init__(self, matrix: PETSc.Mat, fields: Fields, transpose: bool = False) -> None:
        self._fields = fields
        if fields.count == 1 and not transpose:
            self.by_field = self._floored = absolute_row_sums(matrix)[None]
            return
        magnitudes, ones = absolute(matrix), np.ones(matrix.getLocalSize()[0])
        parts = (fields.part(ones, field) for field in range(fields.count))
        self.by_field = np.array([multiply(magnitudes, part, transpose) for part in parts])
        # A coupling may cancel in some rows, as the pressure's does at the vertices of quadratic elements.
        # Its round-off there has the size of the rows around them.
        self._floored = self.by_field.copy()
        for row, column in itertools.permutations(range(fields.count), 2):
            around = multiply(magnitudes, fields.part(self.by_field[column], row), transpose)
            mean = ratio(fields.part(around, row), self.by_field[row])
            np.maximum(self._floored[column], mean / 10, out=self._floored[column])
        magnitudes.destroy()

    def terms_for(self, sizes: np.ndarray) -> np.ndarray:
        """The size of each row's terms, for a size of each field."""
        return total(map(np.multiply, sizes, self._floored))  # For one field, `@` is much slower.

    def terms(self, values: np.ndarray) -> np.ndarray:
        """The size of each row's terms in a product with `values`, if each field is at its largest."""
        return self.terms_for(self._fields.maxima(values))

    def backward_errors(self, residual: np.ndarray, values: np.ndarray) -> np.ndarray:
        """For each field's equations, the largest residual relative to the terms of its row."""
        errors, terms = np.abs(residual), self.terms(values)
        terms += errors
        terms[terms == 0] = 1
        with np.errstate(all="ignore"):
            errors /= terms  # In place, as each stage of a sweep comes here.
        return self._fields.maxima(errors)

    def typical(self) -> np.ndarray:
        """For each block the geometric mean of its nonzero row sums, which few penalized rows hardly move."""
        means = []
        for sums in self._floored:
            counts = self._fields.sums(sums > 0)
            logarithms = self._fields.sums(np.log(np.where(sums > 0, sums, 1.0)))
            means.append(np.exp(ratio(logarithms, counts)) * (counts > 0))
        return np.transpose(means)


def field_scales(blocks: np.ndarray, multipliers: Sequence[int] = ()) -> tuple[np.ndarray, np.ndarray]:
    """Factors for the rows and columns of a matrix of block sizes, which make its sums near one.

    Curtis and Reid's least squares in the logarithms remove all units. Sinkhorn's iteration then undoes
    the pull of blocks that are negligible. A symmetric matrix stays so. The blocks beside a multiplier's
    get the size of the other fields' diagonal blocks, so that a norm weighs all fields alike.
    """
    count = len(blocks)
    row, column = np.nonzero(blocks)
    design = np.hstack([np.eye(count)[row], np.eye(count)[column]])
    rows, columns = np.exp(np.linalg.lstsq(design, -np.log(blocks[row, column]), rcond=None)[0]).reshape(
        2, -1
    )
    for _ in range(_SINKHORN_STEPS):
        scaled = rows[:, None] * blocks * columns
        sums = np.array([scaled.sum(axis=1), scaled.sum(axis=0)])
        rows, columns = (rows, columns) / np.sqrt(np.where(sums > 0, sums, 1.0))
    for field in multipliers:
        scaled = rows[:, None] * blocks * columns
        coupling = np.sqrt(scaled[field] * scaled[:, field]) * ~np.isin(np.arange(count), multipliers)
        factor = ratio(coupling @ np.diag(scaled), coupling @ coupling) or 1.0
        rows[field], columns[field] = factor * rows[field], factor * columns[field]
    return rows, columns


def field_signs(matrix: PETSc.Mat, fields: Fields) -> np.ndarray:
    """-1 for each field whose equation was written with the opposite of the usual sign, else 1."""
    return np.where(fields.sums(np.sign(diagonal(matrix))) < 0, -1.0, 1.0)


def is_symmetric(matrix: PETSc.Mat, row_sums: np.ndarray, probe: np.ndarray, fields: Fields) -> bool:
    """Whether A and Aᵀ agree on the probe, row by row, so that large rows hide nothing."""
    asymmetry = multiply(matrix, probe) - multiply(matrix, probe, transpose=True)
    return bool(fields.maxima(ratio(asymmetry, row_sums)).max() <= _ASYMMETRY)


def undetermined_field(matrix: PETSc.Mat, sums: RowSums, constant: np.ndarray, fields: Fields) -> int | None:
    """A field in which the matrix maps the vector `constant` to round-off, if there is one."""
    for field in np.flatnonzero(fields.maxima(constant)).tolist():
        image = multiply(matrix, fields.part(1.0 * constant, field))
        if (fields.sums(np.abs(image)) <= _CANCELLED * fields.sums(sums.by_field[field])).all():
            return field
    return None
