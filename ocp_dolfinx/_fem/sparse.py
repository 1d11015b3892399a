"""From compiled bilinear forms to PETSc matrices."""

import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from ocp_dolfinx._linalg.matrices import STORED_ROWS

_KEPT_ROWS = 100_000  # On each rank. The work space of a larger matrix is freed after each assembly.


def pattern_of(form: fem.Form) -> "CsrPattern | BlockPattern":
    """The sparsity pattern of a form, which serves all forms with these nonzeros.

    Its `fill(form, matrix)` assembles into a matrix that it has made, or for None into a new one.
    """
    rows, columns = (space.dofmap.index_map_bs for space in form.function_spaces)
    return CsrPattern(form) if rows == columns else BlockPattern(form)


def _without(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    return np.delete(values, places) if len(places) else values.copy()  # A copy is several times faster.


class CsrPattern:
    """Fills by DOLFINx's own CSR assembler, which takes half the time of PETSc's insertion.

    The nonzeros are split as PETSc stores them: into a rank's own columns, and foreign ones.
    """

    def __init__(self, form: fem.Form) -> None:
        self._sparsity = fem.create_sparsity_pattern(form)
        self._sparsity.finalize()
        self._unused: list[la.MatrixCSR] = []
        work = self._work()
        self._block = form.function_spaces[0].dofmap.index_map_bs
        rows, columns = work.index_map(0), work.index_map(1)
        self._sizes = [(rows.size_local, rows.size_global), (columns.size_local, columns.size_global)]
        starts = work.indptr[: rows.size_local + 1]
        indices = work.indices[: starts[-1]]

        foreign = np.flatnonzero(indices >= columns.size_local)
        foreign_rows = np.searchsorted(starts, foreign, side="right") - 1
        foreign_columns = columns.ghosts[indices[foreign] - columns.size_local]
        foreign_starts = np.cumsum(np.bincount(foreign_rows + 1, minlength=len(starts)))
        order = np.lexsort([foreign_columns, foreign_rows])
        self._count, self._foreign = len(indices), foreign[order]
        own = (starts - foreign_starts, _without(indices, foreign))
        self._own_csr, self._foreign_csr = (
            [array.astype(PETSc.IntType, copy=False) for array in csr]
            for csr in (own, (foreign_starts, foreign_columns[order]))
        )
        self._unused.append(work)
        self._is_small = rows.size_global * self._block <= _KEPT_ROWS * form.mesh.comm.size

    def _work(self) -> la.MatrixCSR:
        """A matrix of zeros. Making one is slow, so the first serves again, and a small one always."""
        return self._unused.pop() if self._unused else la.matrix_csr(self._sparsity, la.BlockMode.expanded)

    def fill(self, form: fem.Form, matrix: PETSc.Mat | None) -> PETSc.Mat:
        work = fem.assemble_matrix(self._work(), form)
        work.scatter_reverse()
        values = work.data[: self._count]
        own, foreign = _without(values, self._foreign), values[self._foreign]
        if matrix is not None and self._is_small:
            work.data[:] = 0
            self._unused.append(work)
        if matrix is None:
            starts, columns = self._foreign_csr
            csr = ((*self._own_csr, own), (starts, columns.copy(), foreign))  # PETSc renumbers these columns.
            matrix = PETSc.Mat().createAIJWithArrays(self._sizes, csr, comm=form.mesh.comm)
            matrix.setBlockSizes(self._block, self._block)
            # The matrix lives in these very arrays.
            matrix.setAttr(STORED_ROWS, [(self._own_csr[0], own), (starts, foreign)])
            return matrix
        for (_, stored), new in zip(matrix.getAttr(STORED_ROWS), (own, foreign), strict=True):
            stored[:] = new
        matrix.assemble()  # Solvers learn of the change by this.
        return matrix

    def destroy(self) -> None:
        """Give back the communicators of the sparsity pattern."""
        del self._sparsity, self._unused


class BlockPattern:
    """Fills by PETSc's insertion, as the CSR assembler refuses blocks that are not square."""

    def __init__(self, form: fem.Form) -> None:
        from dolfinx.fem import petsc  # It loads a C parser.

        self._assemble = petsc.assemble_matrix
        self._first = petsc.create_matrix(form)
        self._is_taken = False

    def fill(self, form: fem.Form, matrix: PETSc.Mat | None) -> PETSc.Mat:
        if matrix is None:
            matrix = self._first.duplicate() if self._is_taken else self._first
            self._is_taken = True
        else:
            matrix.zeroEntries()
        self._assemble(matrix, form)
        matrix.assemble()
        return matrix

    def destroy(self) -> None:
        self._first.destroy()
