"""Products of matrices that are applied factor by factor, and multiplied out only for a factorization."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ocp_dolfinx._linalg.matrices import (
    absolute_row_sums,
    from_rows,
    multiply,
    own_rows,
    scale,
    selection_matrix,
)
from ocp_dolfinx._runtime.exchange import offset


@dataclass(frozen=True)
class Selection:
    """Takes the entries `part` out of a rank's `length`."""

    comm: MPI.Comm
    part: slice
    length: int

    def apply(self, values: np.ndarray, transpose: bool) -> np.ndarray:
        if not transpose:
            return values[self.part]
        whole = np.zeros(self.length)
        whole[self.part] = values
        return whole


@dataclass(frozen=True)
class Transposed:
    matrix: Any

    def apply(self, values: np.ndarray, transpose: bool) -> np.ndarray:
        return multiply(self.matrix, values, not transpose)


@dataclass(frozen=True)
class Product:
    factors: tuple[Any, ...]

    def apply(self, values: np.ndarray, transpose: bool) -> np.ndarray:
        for factor in self.factors[:: 1 if transpose else -1]:
            values = multiply(factor, values, transpose)
        return values


def product(*factors: Any) -> Any:
    """The product of the factors, which is not multiplied out. None stands for the identity."""
    flat = [part for f in factors if f is not None for part in (f.factors if isinstance(f, Product) else [f])]
    return flat[0] if len(flat) == 1 else Product(tuple(flat))


def transposed(matrix: Any) -> Any:
    return None if matrix is None else Transposed(matrix)


def largest_terms(comm: MPI.Comm, operator: Any, values: np.ndarray) -> np.ndarray:
    """A bound on the terms of each row of a product. The operator's first factor must be a matrix."""
    first, *rest = operator.factors if isinstance(operator, Product) else [operator]
    largest = float(np.abs(Product(tuple(rest)).apply(values, False)).max(initial=0))
    return comm.allreduce(largest, op=MPI.MAX) * absolute_row_sums(first)


def explicit_sum(comm: MPI.Comm, operators: Sequence[Any]) -> PETSc.Mat:
    """The operators' sum as a new matrix, whose pattern does not depend on the factors' values."""
    whole = _explicit(comm, operators[0])
    for operator in operators[1:]:
        part = _explicit(comm, operator)
        whole.axpy(1.0, part, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        part.destroy()
    return whole


def detached(result: PETSc.Mat) -> PETSc.Mat:
    """A copy of one of PETSc's products, which is destroyed: it would keep its factors and work space."""
    plain = result.copy()
    result.destroy()
    return plain


def kronecker(matrix: PETSc.Mat, copies: int) -> PETSc.Mat:
    """`matrix ⊗ I`, for vectors in which each dof has so many values side by side."""
    import scipy.sparse

    rows = scipy.sparse.kron(own_rows(matrix), scipy.sparse.eye_array(copies), "csr")
    return from_rows(matrix.comm, rows, copies * matrix.getLocalSize()[1])


def _explicit(comm: MPI.Comm, operator: Any) -> PETSc.Mat:
    match operator:
        case np.ndarray():
            matrix = _explicit(comm, Selection(comm, slice(None), len(operator)))
            scale(matrix, operator, np.ones(len(operator)))
        case Selection():
            columns = offset(comm, operator.length) + np.arange(operator.length)[operator.part]
            matrix = selection_matrix(comm, columns, operator.length)
        case Transposed():
            plain = _explicit(comm, operator.matrix)
            matrix = plain.transpose(PETSc.Mat())
            plain.destroy()
        case Product():
            numbers = [factor for factor in operator.factors if isinstance(factor, float)]
            *others, matrix = (_explicit(comm, f) for f in operator.factors if not isinstance(f, float))
            for left in reversed(others):
                right, matrix = matrix, left.matMult(matrix)
                left.destroy()
                right.destroy()
            matrix.scale(float(np.prod(numbers)))
        case PETSc.Mat() if operator.getBlockSizes() == (1, 1):
            matrix = operator.copy()
        case _:  # Without block sizes, which PETSc's products would require to agree.
            matrix = PETSc.Mat().createAIJ(operator.getSizes(), csr=operator.getValuesCSR(), comm=comm)
    return matrix
