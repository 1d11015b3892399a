"""Matrices without their stored zeros. A mixed space stores all couplings, of which Stokes fills a third."""

import numpy as np
from petsc4py import PETSc


def without_zeros(matrix: PETSc.Mat, keeps_diagonal: bool = False) -> PETSc.Mat:
    """A new matrix."""
    starts, columns, entries = matrix.getValuesCSR()
    is_kept = entries != 0
    if keeps_diagonal:
        is_kept |= columns == np.arange(*matrix.getOwnershipRange(), dtype=columns.dtype).repeat(
            np.diff(starts)
        )
    kept = np.flatnonzero(is_kept)
    csr = (np.searchsorted(kept, starts).astype(PETSc.IntType), columns.take(kept), entries.take(kept))
    return PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=matrix.comm)
