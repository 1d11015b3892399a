"""A symmetric positive definite matrix, and solves in which some unknowns are held."""

import numpy as np
from petsc4py import PETSc

from ocp_dolfinx._linalg.ksp import Ksp
from ocp_dolfinx._linalg.matrices import add_to_diagonal, scale
from ocp_dolfinx._linalg.plan import ALGEBRAIC_MULTIGRID, definite_factorizations, factorization
from ocp_dolfinx._linalg.structure import DIRECT_BELOW_AMG
from ocp_dolfinx._runtime.exceptions import SolverError
from ocp_dolfinx._runtime.parallel import anywhere

_ACCURACY = 1e-13  # The relative tolerance of each solve.
# Each matrix gets dozens of accurate solves, so in 3D a factorization pays for longer than for the state.
_DIRECT_BELOW = DIRECT_BELOW_AMG | {3: 100_000}
_SYSTEM = "a control's smoothing, covariance or energy norm"


class DefiniteSolver:
    """For `F matrix F + diag(added)`, where F keeps the free dofs. It is set up again when those change.

    `dim` is the dimension of the matrix's mesh.
    """

    def __init__(self, matrix: PETSc.Mat, dim: int, suits_multigrid: bool = True) -> None:
        self._given, self._comm = matrix, matrix.comm.tompi4py()
        is_large = suits_multigrid and matrix.getSize()[0] > _DIRECT_BELOW[dim]
        ranks = self._comm.size
        direct = [*definite_factorizations(dim, ranks), factorization(True, dim, ranks)]
        self._methods = [{"ksp_type": "cg"} | ALGEBRAIC_MULTIGRID] if is_large else direct
        self._matrix: PETSc.Mat = None
        self._ksp: Ksp | None = None
        self._known: tuple[np.ndarray | bool, np.ndarray | float] | None = None

    def solve(
        self, load: np.ndarray, is_free: np.ndarray | bool = True, added: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """For a vector, or for each row of an array."""
        is_known = self._known is not None and all(map(np.array_equal, self._known, (is_free, added)))
        if anywhere(self._comm, not is_known):
            self._set_up(is_free, added)
        assert self._ksp is not None
        if load.ndim == 2:
            return self._solve_rows(load, is_free, added)
        solution = self._ksp.solve(load, _ACCURACY, 0.0)
        if failure := self._ksp.failure:
            raise SolverError(f"the linear solver for {_SYSTEM} failed with {failure}")
        return solution

    def _solve_rows(
        self, loads: np.ndarray, is_free: np.ndarray | bool, added: np.ndarray | float
    ) -> np.ndarray:
        """Factors serve many loads at once several times faster."""
        assert self._ksp is not None
        if self._methods[0]["ksp_type"] != "preonly" or not len(loads):
            return np.reshape([self.solve(load, is_free, added) for load in loads], loads.shape)
        sizes = (self._matrix.getSizes()[0], (None, len(loads)))
        solutions = np.empty(loads.shape)
        # PETSc stores by columns, so these matrices lie on the arrays themselves.
        arrays = np.ascontiguousarray(loads, dtype=float), solutions
        given, found = (PETSc.Mat().createDense(sizes, array=rows.T, comm=self._comm) for rows in arrays)
        for matrix in (given, found):
            matrix.assemble()
        self._ksp.petsc.matSolve(given, found)
        given.destroy()
        found.destroy()
        return solutions

    def _set_up(self, is_free: np.ndarray | bool, added: np.ndarray | float) -> None:
        if self._matrix is None:
            self._matrix = self._given.copy()
        else:
            self._given.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        scale(self._matrix, np.asarray(is_free), np.asarray(is_free))
        add_to_diagonal(self._matrix, added)
        self._factorize()
        self._known = (is_free, added)

    def _factorize(self) -> None:
        self._ksp = self._ksp or Ksp("ocp_smoothing_", self._methods[0], self._matrix, [], system=_SYSTEM)
        try:
            self._ksp.set_up(self._matrix)
        except SolverError:  # Round-off may have left a nearly singular matrix indefinite.
            if len(self._methods) == 1:
                raise
            self._ksp.destroy()
            self._ksp, self._methods = None, self._methods[1:]
            self._factorize()

    def destroy(self) -> None:
        for petsc_object in (self._ksp, self._matrix):
            if petsc_object is not None:
                petsc_object.destroy()
