"""PETSc matrices on NumPy vectors of a rank's own dofs."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from petsc4py import PETSc

# A form without integrals gives the number zero, which saves arrays as well as assembly.
type Values = Any
# The attribute of a matrix on our own arrays: the row starts and the entries of each of its parts.
STORED_ROWS = "stored_rows"
_ROWS_AT_ONCE = 10_000  # In absolute row sums, which bounds their temporary memory.


def total(terms: Iterable[Values]) -> Values:
    """The sum of the arrays among the terms; the number zero if there are none."""
    arrays = [term for term in terms if isinstance(term, np.ndarray)]
    return sum(arrays[1:], arrays[0]) if arrays else 0.0


def as_vector(values: Values, size: int) -> np.ndarray:
    return values if isinstance(values, np.ndarray) else np.full(size, values)


def multiply(matrix: Any, values: np.ndarray, transpose: bool = False) -> np.ndarray:
    """The matrix times a vector. An array or a number stands for the diagonal matrix with its entries.

    Other operators `apply` themselves.
    """
    if isinstance(matrix, np.ndarray | float):
        return matrix * values
    if not isinstance(matrix, PETSc.Mat):
        return matrix.apply(values, transpose)
    sizes = matrix.getSizes()[:: -1 if transpose else 1]
    product = np.empty(sizes[0][0])
    arrays = (product, np.ascontiguousarray(values))
    result, factor = (
        PETSc.Vec().createWithArray(array, size, comm=matrix.comm)
        for array, size in zip(arrays, sizes, strict=True)
    )
    (matrix.multTranspose if transpose else matrix.mult)(factor, result)
    result.destroy()
    factor.destroy()
    return product


def selection_matrix(comm: Any, columns: np.ndarray, width: int) -> PETSc.Mat:
    """Own row i has a one in the global column `columns[i]`. The rank owns `width` columns."""
    count = len(columns)
    csr = (np.arange(count + 1, dtype=PETSc.IntType), columns.astype(PETSc.IntType), np.ones(count))
    return PETSc.Mat().createAIJ([(count, None), (width, None)], csr=csr, comm=comm)


def own_rows(matrix: PETSc.Mat) -> Any:
    """A rank's rows in SciPy's CSR form, with global columns."""
    import scipy.sparse

    starts, columns, entries = matrix.getValuesCSR()
    return scipy.sparse.csr_array((entries, columns, starts), shape=(len(starts) - 1, matrix.getSize()[1]))


def from_rows(comm: Any, rows: Any, width: int) -> PETSc.Mat:
    """The matrix with a rank's `own_rows`. The rank owns `width` columns."""
    rows.sort_indices()
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    return PETSc.Mat().createAIJ([(rows.shape[0], None), (width, None)], csr=csr, comm=comm)


def multiply_sum(matrices: Iterable[Any], values: np.ndarray, transpose: bool = False) -> Values:
    """The sum of the matrices times a vector; the number zero if there are none."""
    return total(multiply(matrix, values, transpose) for matrix in matrices)


def diagonal(matrix: PETSc.Mat) -> np.ndarray:
    vector = matrix.getDiagonal()
    entries = vector.array_r.copy()
    vector.destroy()
    return entries


def add_to_diagonal(matrix: PETSc.Mat, entries: np.ndarray | float) -> None:
    vector = matrix.createVecLeft()
    vector.array_w[:] = entries
    matrix.setDiagonal(vector, PETSc.InsertMode.ADD)
    vector.destroy()


def scale(matrix: PETSc.Mat, rows: np.ndarray, columns: np.ndarray) -> None:
    """Multiply rows and columns by factors, in place."""
    right, left = matrix.createVecs()
    left.array_w[:], right.array_w[:] = rows, columns
    matrix.diagonalScale(left, right)
    left.destroy()
    right.destroy()


def absolute_row_sums(matrix: PETSc.Mat | np.ndarray) -> np.ndarray:
    if isinstance(matrix, np.ndarray):
        return np.abs(matrix)
    stored = matrix.getAttr(STORED_ROWS) or [matrix.getValuesCSR()[::2]]
    return np.sum([absolute_sums(starts, entries) for starts, entries in stored], axis=0)


def absolute_sums(starts: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """Those of the rows of a matrix in CSR form."""
    sums, filled = np.zeros(len(starts) - 1), np.flatnonzero(starts[1:] > starts[:-1])
    # In pieces: fresh memory for all magnitudes would take longer than their sums.
    for rows in np.array_split(filled, len(filled) // _ROWS_AT_ONCE + 1) if len(filled) else ():
        first, last = starts[rows[0]], starts[rows[-1] + 1]
        sums[rows] = np.add.reduceat(np.abs(entries[first:last]), starts[rows] - first)
    return sums


def absolute(matrix: PETSc.Mat) -> PETSc.Mat:
    """A new matrix with the entries' magnitudes."""
    starts, columns, entries = matrix.getValuesCSR()
    return PETSc.Mat().createAIJ(matrix.getSizes(), csr=(starts, columns, np.abs(entries)), comm=matrix.comm)


def injected(prolongation: PETSc.Mat, rows: np.ndarray) -> np.ndarray:
    """The values of some fine vectors at the coarse nodes, which the prolongation copies."""
    starts, _, entries = prolongation.getValuesCSR()
    is_copy = np.diff(np.append(0, np.cumsum(entries == 1))[starts]) > 0
    return np.array([multiply(prolongation, is_copy * row, transpose=True) for row in rows])


def set_near_null_space(matrix: PETSc.Mat, modes: np.ndarray) -> None:
    """Tell algebraic multigrid which vectors, the rows of `modes`, the matrix nearly maps to zero."""
    gram = matrix.comm.tompi4py().allreduce(modes @ modes.T)
    vectors = [matrix.createVecRight() for _ in modes]
    for vector, orthonormal in zip(vectors, np.linalg.inv(np.linalg.cholesky(gram)) @ modes, strict=True):
        vector.array_w[:] = orthonormal
    space = PETSc.NullSpace().create(vectors=vectors, comm=matrix.comm)
    matrix.setNearNullSpace(space)
    for petsc_object in (space, *vectors):
        petsc_object.destroy()
