"""A multigrid smoother that is as good on many ranks as on one.

Block Jacobi ignores the entries that join two ranks, and leaves errors along these seams. Overlapping
blocks would fix that, but they copy the matrix and take longer than the iterations they save.
"""

import numpy as np
from petsc4py import PETSc

from ocp_dolfinx._linalg.matrices import multiply

DAMPING = 0.85  # Of the blocks. Multigrid applies it to the whole smoother.
_RELAXATION = 1.8  # Over a row's absolute sum; any number below two converges.


class SeamSmoother:
    """A PETSc preconditioner: point Jacobi on the seams, block Jacobi, and the seams again."""

    def create(self, pc: PETSc.PC) -> None:
        self._blocks = PETSc.PC().create(pc.comm)
        self._work: list[PETSc.Object] = []

    def setUp(self, pc: PETSc.PC) -> None:
        matrix = pc.getOperators()[1]
        if not self._work:
            self._blocks.setOptionsPrefix(pc.getOptionsPrefix() + "block_")
            self._blocks.setType("bjacobi")
            self._blocks.setFromOptions()
        self._blocks.setOperators(matrix)
        self._release()

        # The band holds the seams and their neighbours: all that relaxing the seams reads or changes.
        own = matrix.getDiagonalBlock()
        probe = 1 + np.random.default_rng(0).random(own.size[0])
        on_seam = multiply(matrix, probe) != multiply(own, probe)
        own.destroy()
        self._band = np.flatnonzero(on_seam | (multiply(matrix, probe * on_seam) != 0))
        numbers = (self._band + matrix.getOwnershipRange()[0]).astype(PETSc.IntType)
        rows = PETSc.IS().createGeneral(numbers, comm=pc.comm)
        self._matrix = matrix.createSubMatrix(rows, rows)
        self._factor, self._product = self._matrix.createVecs()
        self._residual = matrix.createVecLeft()
        self._work = [rows, self._matrix, self._factor, self._product, self._residual]

        starts, _, entries = self._matrix.getValuesCSR()
        sums = np.add.reduceat(np.abs(entries), starts[:-1])
        diagonal = self._matrix.getDiagonal(self._product).array_r
        self._weights = _RELAXATION * on_seam[self._band] * np.sign(diagonal) / sums

    def _times(self, values: np.ndarray) -> np.ndarray:
        """As `multiply`, but without making two parallel vectors in every sweep."""
        self._factor.array_w[:] = values
        self._matrix.mult(self._factor, self._product)
        return self._product.array_r

    def apply(self, _: PETSc.PC, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        band, near = self._band, load.array_r[self._band]
        with np.errstate(invalid="ignore", over="ignore"):  # The Krylov method reports a failed block.
            first = self._weights * near
            load.copy(self._residual)
            self._residual.array[band] -= self._times(first)
            self._blocks.apply(self._residual, solution)
            last = self._weights * (near - self._times(first + DAMPING * solution.array_r[band]))
            solution.array[band] += (first + last) / DAMPING

    def _release(self) -> None:
        while self._work:
            self._work.pop().destroy()

    def destroy(self, _: PETSc.PC) -> None:
        self._release()
        self._blocks.destroy()
