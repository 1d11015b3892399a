"""One KSP set-up for the state, adjoint and linearized equations."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from ocp_dolfinx._exceptions import SolverError
from ocp_dolfinx._solvers import methods
from ocp_dolfinx._solvers.assembler import Assembler
from ocp_dolfinx._solvers.operators import multiply

_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if isinstance(code, int)}
_SINGULAR_CONDITION = 1e14
_numbers = itertools.count()


class SingularError(SolverError):
    def __init__(self, cause: str) -> None:
        super().__init__(f"the state operator is singular: {cause}")


@contextmanager
def in_database(prefix: str, options: Mapping[str, Any]) -> Iterator[None]:
    """PETSc's options are global, so they stay only while an object reads them."""
    database = PETSc.Options(prefix)
    added = [key for key in options if not database.hasName(key)]
    for key in added:
        database[key] = options[key]
    try:
        yield
    except PETSc.Error as error:
        cause = " ".join(str(error).splitlines()[-2:])
        raise SolverError(
            f"PETSc could not set up or run its solver; check petsc_options: {cause}"
        ) from error
    finally:
        for key in added:
            del database[key]


class LinearSolver:
    """Solves with the last matrix given to `update`, for vectors that vanish at the Dirichlet dofs."""

    def __init__(self, assembler: Assembler) -> None:
        self._assembler, self._comm = assembler, assembler.comm
        self.prefix = assembler.options.petsc_options_prefix or f"ocp{next(_numbers)}_"
        self.chosen = {
            key.lstrip("-"): value for key, value in (assembler.options.petsc_options or {}).items()
        }
        self.solves = self.iterations = 0
        self.symmetric = True
        self._failures = 0
        self._matrix: PETSc.Mat = None
        self._transposed: PETSc.Mat = None
        self._ksps: dict[bool, PETSc.KSP] = {}
        self._ready: set[bool] = set()
        self._size = self._comm.allreduce(assembler.size)
        self._probe = 1 + np.random.default_rng(self._comm.rank).random(assembler.size)

    def norm(self, values: np.ndarray) -> float:
        return self._comm.allreduce(float(values @ values)) ** 0.5

    def update(self, matrix: PETSc.Mat) -> None:
        if self._matrix is None:
            self._right, self._left = map(self._assembler.own, matrix.createVecs())
        self._matrix = matrix
        self._ready.clear()
        matrix.getDiagonal(self._left)
        self._diagonal = np.abs(self._left.array_r)
        scale = self.norm(self._diagonal)
        if not np.isfinite(scale):
            raise SolverError("the linearized state equation is not finite")
        if self.norm(multiply(matrix, self._assembler.constant())) <= 1e-15 * scale:
            raise SingularError(
                "it maps constants to zero; add a reaction term, a Robin term or Dirichlet data"
            )
        asymmetry = multiply(matrix, self._probe) - multiply(matrix, self._probe, transpose=True)
        if self.symmetric and self.norm(asymmetry) > 1e-14 * scale:
            self.symmetric = False
            self._discard()

    @cached_property
    def _prolongations(self) -> list[PETSc.Mat]:
        wanted = methods.wants_hierarchy(self._size) or self.chosen.get("pc_type") == "mg"
        return self._assembler.prolongations() if wanted else []

    @property
    def _methods(self) -> list[methods.Method]:
        dim, domain, grading = self._assembler.mesh.topology.dim, self._assembler.domain, None
        if domain and self._prolongations:
            grading = min((corner.grading for corner in domain.corners), default=1.0)
        defaults = methods.methods(self._size, dim, self._comm.size, self.symmetric, grading)
        if self._assembler.needs_factorization:
            defaults = defaults[-1:]
        return methods.overridden(defaults, self.chosen, self.symmetric)

    @property
    def _method(self) -> methods.Method:
        available = self._methods
        return available[min(self._failures, len(available) - 1)]

    @property
    def is_direct(self) -> bool:
        return self._method["ksp_type"] == "preonly" and self._method["pc_type"] in (
            "lu",
            "cholesky",
            "redundant",
        )

    def _discard(self) -> None:
        while self._ksps:
            self._ksps.popitem()[1].destroy()
        self._ready.clear()

    def fall_back(self) -> bool:
        """Go on to the next method, if there is one."""
        if self._failures + 1 >= len(self._methods):
            return False
        self._failures += 1
        self._discard()
        return True

    def ksp(self, transposed: bool = False) -> PETSc.KSP:
        """The solver of the matrix or of its transpose, set up."""
        if transposed in self._ready:
            return self._ksps[transposed]
        matrix = self._matrix
        if transposed:
            if self._transposed is not None:
                self._transposed.destroy()
            matrix = self._transposed = self._assembler.own(matrix.transpose(PETSc.Mat()))
        with in_database(self.prefix, self._method):
            if transposed not in self._ksps:
                self._ksps[transposed] = self._create()
            ksp = self._ksps[transposed]
            ksp.setOperators(matrix)
            ksp.setUp()
            self._check_condition(ksp.pc)
        self._ready.add(transposed)
        return ksp

    def _create(self) -> PETSc.KSP:
        ksp = self._assembler.own(PETSc.KSP().create(self._comm))
        ksp.setOptionsPrefix(self.prefix)
        if self._method["pc_type"] == "mg" and self._prolongations:
            ksp.pc.setType("mg")
            ksp.pc.setMGLevels(len(self._prolongations) + 1)
            for level, prolongation in enumerate(self._prolongations, start=1):
                ksp.pc.setMGInterpolation(level, prolongation)
        ksp.setFromOptions()
        return ksp

    def _check_condition(self, pc: PETSc.PC) -> None:
        """Round-off lets a singular matrix be factorized, but its inverse is then enormous."""
        growth = self.norm(self._apply(pc.apply, self._diagonal * self._probe)) / self._size**0.5
        if self.is_direct and not growth < _SINGULAR_CONDITION:
            raise SingularError(
                "its matrix cannot be inverted; check the coefficients and boundary conditions"
            )

    def _apply(self, operation: Any, values: np.ndarray) -> np.ndarray:
        self._left.array_w[:] = values
        operation(self._left, self._right)
        return self._right.array_r.copy()

    def estimate(self, residual: np.ndarray) -> float:
        """The size of the error that belongs to a residual, from one application of the preconditioner."""
        return self.norm(self._apply(self.ksp().pc.apply, residual))

    def solve(
        self, load: np.ndarray, relative: float, absolute: float = 0.0, transpose: bool = False
    ) -> np.ndarray:
        """The tolerances bound the preconditioned residual, which is close to the error itself."""
        self.solves += 1
        while True:
            transpose = transpose and not self.symmetric
            ksp = self.ksp(transpose and not self.is_direct)
            with in_database(self.prefix, self.chosen):
                ksp.setTolerances(
                    float(self.chosen.get("ksp_rtol", relative)), float(self.chosen.get("ksp_atol", absolute))
                )
                solution = self._apply(
                    ksp.solveTranspose if transpose and self.is_direct else ksp.solve, load
                )
            self.iterations += ksp.its
            reason = ksp.getConvergedReason()
            if reason > 0 and np.isfinite(self.norm(solution)):
                return solution
            if not self.fall_back():
                raise SolverError(
                    f"the linear solver failed with {_REASONS[reason] if reason < 0 else 'NaN'}"
                )
