"""Matrices without their stored zeros. A mixed space stores all couplings, of which Stokes fills a third."""

import numpy as np
from petsc4py import PETSc


def without_zeros(matrix: PETSc.Mat) -> PETSc.Mat:
    """A new matrix."""
    starts, columns, entries = matrix.getValuesCSR()
    kept = np.flatnonzero(entries != 0)
    csr = (np.searchsorted(kept, starts).astype(PETSc.IntType), columns.take(kept), entries.take(kept))
    return PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=matrix.comm)
