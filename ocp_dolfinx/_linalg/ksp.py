"""A PETSc KSP on NumPy vectors, with checks of its success."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from ocp_dolfinx._linalg.matrices import injected, set_near_null_space
from ocp_dolfinx._linalg.options import MEMORY_ADVICE, in_database
from ocp_dolfinx._linalg.stopping import StepTest
from ocp_dolfinx._runtime.exceptions import OutOfMemoryError
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx._runtime.reporting import report

_LEAST_TOLERANCE = 1e-14  # The true residual is held to no smaller a relative one.
_OVERSHOOT = 10  # A preconditioned residual of this many times the solution shows a bad preconditioner.
# MUMPS's INFOG(1) where the system, or the limit ICNTL(23), refused memory. More workspace would not help.
_MUMPS_ALLOCATION_ERRORS = (-5, -7, -13, -19)


def reason_name(reasons: type, code: int) -> str:
    return next((name for name, value in vars(reasons).items() if value == code), str(code))


def described(method: Mapping[str, Any]) -> str:
    package = method.get("pc_factor_mat_solver_type")
    return "ksp_type {ksp_type} with pc_type {pc_type}".format_map(method) + f" ({package})" * bool(package)


def set_levels(pc: PETSc.PC, prolongations: Sequence[PETSc.Mat]) -> None:
    pc.setType("mg")
    pc.setMGLevels(len(prolongations) + 1)
    for level, prolongation in enumerate(prolongations, start=1):
        pc.setMGInterpolation(level, prolongation)


class Ksp:
    """One method for matrices of one pattern. `prolongations`, coarsest first, serve `pc_type = mg`.

    `by_steps` replaces the convergence test of CG with a `StepTest`. The log names the `system`.
    """

    _residual_margin = 10  # How far the true residual may exceed the tolerance.

    def __init__(
        self,
        prefix: str,
        method: Mapping[str, Any],
        matrix: PETSc.Mat,
        prolongations: Sequence[PETSc.Mat],
        by_steps: bool = False,
        system: str = "the state equation",
    ) -> None:
        choice = f"{system}, {matrix.getSize()[0]:,} unknowns: {described(method)}"
        report(matrix.comm.tompi4py(), logging.DEBUG, choice)
        self._prefix, self._method, self._unread = prefix, method, method
        self.petsc = PETSc.KSP().create(matrix.comm)
        self._solution, self._load = matrix.createVecs()
        self._prolongations = prolongations
        self._is_configured = False
        self._test = StepTest(self._solution) if by_steps and method["ksp_type"] == "cg" else None

    def set_up(self, matrix: PETSc.Mat, levels: Sequence[tuple[PETSc.Mat, PETSc.Mat]] = ()) -> None:
        """Multigrid without Galerkin products takes two matrices for each of its `levels`, as a KSP does."""
        with in_database(self._prefix, self._method):
            self.petsc.setOperators(matrix)
            if not self._is_configured:
                self._configure()
            for level, own in enumerate(levels):
                smoother = self.petsc.pc.getMGSmoother(level)
                smoother.setOperators(*own)
                smoother.destroy()  # Our reference to it.
            self.petsc.setUp()
        self._unread = self._method  # Inner solvers read their options when they are first applied.
        if self._was_refused_memory():
            raise OutOfMemoryError(
                f"the factorization of {matrix.getSize()[0]:,} unknowns ran out of memory. {MEMORY_ADVICE}"
            )

    def set_up_with_coarse_modes(self, matrix: PETSc.Mat, modes: np.ndarray) -> None:
        """The first `set_up` of multigrid, with near null `modes` for the algebraic one on its coarse grid.

        That grid's matrix exists only after a set-up, so the first leaves its preconditioner out.
        """
        method, self._method = self._method, {**self._method, "mg_coarse_pc_type": "none"}
        try:
            self.set_up(matrix)
        finally:
            self._method = self._unread = method
        for prolongation in reversed(self._prolongations):
            modes = injected(prolongation, modes)
        coarse = self.petsc.pc.getMGCoarseSolve()
        set_near_null_space(coarse.getOperators()[1], modes)
        with in_database(self._prefix, method):
            coarse.setFromOptions()
            coarse.pc.setUp()

    def _was_refused_memory(self) -> bool:
        pc = self.petsc.pc
        if pc.getType() not in ("lu", "cholesky"):
            return False
        if pc.getFactorSolverType() == "mumps":
            return pc.getFactorMatrix().getMumpsInfog(1) in _MUMPS_ALLOCATION_ERRORS
        return self.lacks_workspace

    def _configure(self) -> None:
        self.petsc.setOptionsPrefix(self._prefix)
        if self._method["pc_type"] == "mg" and self._prolongations:
            set_levels(self.petsc.pc, self._prolongations)
        self.petsc.setFromOptions()
        self.petsc.setConvergenceHistory(1, reset=True)
        if self._test and self.petsc.getType() == "cg":
            # The test needs no norm. A monitor gets the one that takes no further multigrid cycle.
            norms = PETSc.KSP.NormType
            is_watched = any(key.startswith("ksp_") and "monitor" in key for key in self._method)
            self.petsc.setNormType(norms.UNPRECONDITIONED if is_watched else norms.NONE)
            self.petsc.setConvergenceTest(self._test)
        self._is_configured = True

    def _apply(self, operation: Any, values: np.ndarray) -> np.ndarray:
        self._load.array_w[:] = values
        with in_database(self._prefix, self._unread):
            operation(self._load, self._solution)
        self._unread = {}
        return self._solution.array_r.copy()

    def precondition(self, values: np.ndarray) -> np.ndarray:
        return self._apply(self.petsc.pc.apply, values)

    def solve(
        self, load: np.ndarray, relative: float, absolute: float, transpose: bool = False
    ) -> np.ndarray:
        method = self._method
        self.petsc.setTolerances(
            float(method.get("ksp_rtol", relative)), float(method.get("ksp_atol", absolute))
        )
        return self._apply(self.petsc.solveTranspose if transpose else self.petsc.solve, load)

    @property
    def iterations(self) -> int:
        """The iterations of the last solve."""
        return self.petsc.its

    @property
    def lacks_workspace(self) -> bool:
        """Whether the factors outgrew the memory that was set aside for them, on any rank."""
        is_here = self.petsc.pc.getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY
        return anywhere(self.petsc.comm.tompi4py(), is_here)

    @property
    def failure(self) -> str | None:
        """Why the last solve failed, if it did."""
        reason = self.petsc.getConvergedReason()
        if reason < 0:
            return reason_name(PETSc.KSP.ConvergedReason, reason)
        return None if np.isfinite(self._solution.norm()) else "a solution that is not finite"

    def is_false_success(self, row_sums: np.ndarray) -> bool:
        """Whether the last solve only seemed to converge: a bad preconditioner fools PETSc's tests."""
        return self._overshoots() or self._leaves_residual(row_sums)

    def _leaves_residual(self, row_sums: np.ndarray) -> bool:
        """Whether the true residual, row by row, is more than an error near the tolerance could cause."""
        matrix, residual = self.petsc.getOperators()[0], self._load
        residual.scale(-1.0)
        matrix.multAdd(self._solution, residual, residual)
        residual.array[:] /= np.where(row_sums > 0, row_sums, 1.0)
        tolerance = max(self.petsc.atol, max(self.petsc.rtol, _LEAST_TOLERANCE) * self._solution.norm())
        return not residual.norm() <= self._residual_margin * tolerance

    def _overshoots(self) -> bool:
        """Whether the preconditioned load dwarfs the solution, which voids a tolerance relative to it.

        Multigrid does so under strong convection, and GMRES then reports success at a wrong solution.
        """
        if not self.petsc.its or self.petsc.getNormType() != PETSc.KSP.NormType.PRECONDITIONED:
            return False
        return self.petsc.getConvergenceHistory().max(initial=0) > _OVERSHOOT * self._solution.norm()

    def destroy(self) -> None:
        for petsc_object in (self.petsc, self._solution, self._load):
            petsc_object.destroy()
        if self._test:
            self._test.destroy()
