"""One solver set-up for the state, adjoint and linearized equations."""

import itertools
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from ocp_dolfinx._fem.assembler import Assembler
from ocp_dolfinx._fem.operators import is_negative, multiply
from ocp_dolfinx._linalg import methods
from ocp_dolfinx._linalg.ksp import Ksp, chosen_options
from ocp_dolfinx._runtime.exceptions import SolverError

_SINGULAR_CONDITION = 1e14
_COARSE_DEPTH = 2
_numbers = itertools.count()


class LinearSolver:
    """Solves with the last matrix given to `update`, for vectors that vanish at the Dirichlet dofs."""

    def __init__(self, assembler: Assembler) -> None:
        self._assembler, self._comm = assembler, assembler.comm
        self.prefix = assembler.options.petsc_options_prefix or f"ocp{next(_numbers)}_"
        # Whoever sets options expects PETSc's own tests and smoothers, and may pick a solver that misleads.
        self.chosen = chosen_options(self._comm, self.prefix, assembler.options.petsc_options)
        self.solves = self.iterations = self._failures = 0
        self.symmetric = True
        self._matrix: PETSc.Mat = None
        self._transposed: PETSc.Mat = None
        self._negated: PETSc.Mat = None
        # Both are keyed by whether the matrix is transposed, and whether it is the coarse one.
        self._ksps: dict[tuple[bool, bool], Ksp] = {}
        self._ready: set[tuple[bool, bool]] = set()
        self._size = self._comm.allreduce(assembler.size)
        self._dim = assembler.mesh.topology.dim
        self._probe = 1 + np.random.default_rng(self._comm.rank).random(assembler.size)

    def norm(self, values: np.ndarray) -> float:
        return self._comm.allreduce(float(values @ values)) ** 0.5

    def update(self, matrix: PETSc.Mat) -> None:
        self._matrix = self._made_positive(matrix)
        self._ready.clear()
        scale = matrix.norm(PETSc.NormType.FROBENIUS)
        if not np.isfinite(scale):
            raise SolverError("the linearized state equation is not finite")
        if self.norm(multiply(matrix, self._assembler.constant())) <= 5e-16 * scale:
            raise SolverError(
                "the state operator is singular: it maps constants to zero; "
                "add a reaction term, a Robin term or Dirichlet data"
            )
        if self.symmetric:
            asymmetry = multiply(matrix, self._probe) - multiply(matrix, self._probe, transpose=True)
            if self.norm(asymmetry) > 1e-14 * scale:
                self.symmetric = False
                self._discard()

    def _made_positive(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """F may have either sign, but incomplete Cholesky is stable only if it may assume a positive one."""
        if self._matrix is None and self._prolongations and is_negative(matrix):
            self._negated = self._assembler.own(matrix.duplicate())
        if self._negated is None:
            return matrix
        matrix.copy(self._negated, PETSc.Mat.Structure.SAME_NONZERO_PATTERN).scale(-1.0)
        return self._negated

    def _signed(self, load: np.ndarray) -> np.ndarray:
        return load if self._negated is None else -load

    @cached_property
    def _prolongations(self) -> list[PETSc.Mat]:
        many_solves = self._assembler.problem._bounds_state
        wanted = (
            methods.wants_hierarchy(self._size, self._dim, many_solves) or self.chosen.get("pc_type") == "mg"
        )
        return self._assembler.prolongations() if wanted else []

    def _hierarchy(self) -> methods.Hierarchy | None:
        domain = self._assembler.domain
        if not (domain and self._prolongations):
            return None
        grading = min((corner.grading for corner in domain.corners), default=1.0)
        return methods.Hierarchy(grading, self._prolongations[0].getSize()[1])

    @cached_property
    def _methods(self) -> list[methods.Method]:
        defaults = methods.methods(
            self._size, self._dim, self._comm.size, self.symmetric, self._hierarchy(), tuned=not self.chosen
        )
        if self._assembler.needs_factorization:
            defaults = defaults[-1:]
        return methods.overridden(defaults, self.chosen, self.symmetric)

    @property
    def _method(self) -> methods.Method:
        return self._methods[min(self._failures, len(self._methods) - 1)]

    @property
    def is_direct(self) -> bool:
        method = self._method
        return method["ksp_type"] == "preonly" and method["pc_type"] in ("lu", "cholesky", "redundant")

    @property
    def has_coarse_level(self) -> bool:
        return (
            not self.chosen and self._method["pc_type"] == "mg" and len(self._prolongations) > _COARSE_DEPTH
        )

    def _discard(self) -> None:
        while self._ksps:
            self._ksps.popitem()[1].destroy()
        self._ready.clear()
        vars(self).pop("_methods", None)

    def _ksp(self, transposed: bool = False, coarse: bool = False) -> Ksp:
        key = (transposed, coarse)
        if key in self._ready:
            return self._ksps[key]
        matrix, prolongations = self._matrix, self._prolongations
        if coarse:
            prolongations = prolongations[:-_COARSE_DEPTH]
            matrix = self._ksp(transposed).petsc.pc.getMGSmoother(len(prolongations)).getOperators()[0]
            self._assembler.own(matrix)
        elif transposed:
            matrix = self._transpose()
        if key not in self._ksps:
            ksp = Ksp(self.prefix, self._method, matrix, prolongations, by_steps=not self.chosen)
            self._ksps[key] = self._assembler.own(ksp)
        self._ksps[key].set_up(matrix)
        if self.is_direct:
            self._check_condition(self._ksps[key])
        self._ready.add(key)
        return self._ksps[key]

    def _transpose(self) -> PETSc.Mat:
        if self._transposed is None:
            self._transposed = self._assembler.own(self._matrix.transpose(PETSc.Mat()))
            return self._transposed
        return self._matrix.transpose(self._transposed)

    def _check_condition(self, ksp: Ksp) -> None:
        """Round-off lets a singular matrix be factorized, but its inverse is then enormous."""
        diagonal = self._matrix.getDiagonal()
        load = np.abs(diagonal.array_r) * self._probe
        diagonal.destroy()
        if not self.norm(ksp.precondition(load)) < _SINGULAR_CONDITION * self._size**0.5:
            raise SolverError(
                "the state operator is singular; check its coefficients and boundary conditions"
            )

    def estimate(self, residual: np.ndarray) -> float:
        """The size of the error that belongs to a residual, from one application of the preconditioner."""
        return self.norm(self._ksp().precondition(residual))

    def solve(
        self, load: np.ndarray, relative: float, absolute: float = 0.0, transpose: bool = False
    ) -> np.ndarray:
        """The tolerances bound an estimate of the error: from CG's steps, or the preconditioned residual."""
        self.solves += 1
        transpose = transpose and not self.symmetric
        while True:
            ksp = self._ksp(transpose and not self.is_direct)
            solution = ksp.solve(self._signed(load), relative, absolute, transpose and self.is_direct)
            self.iterations += ksp.petsc.its
            has_fallback = self._failures + 1 < len(self._methods)
            if not (failure := ksp.failure) and not (has_fallback and ksp.misled()):
                solution[self._assembler.fixed_dofs] = 0  # No residual would undo what GAMG leaks into them.
                return solution
            self._failures += 1
            if not has_fallback:
                raise SolverError(f"the linear solver failed with {failure}")
            self._discard()

    def solve_coarsely(self, load: np.ndarray, relative: float, transpose: bool = False) -> np.ndarray:
        """The Galerkin solution some levels down. It only preconditions, so it may fail silently."""
        steps = self._prolongations[-_COARSE_DEPTH:]
        for prolongation in reversed(steps):
            load = multiply(prolongation, load, transpose=True)
        solution = np.nan_to_num(
            self._ksp(transpose and not self.symmetric, coarse=True).solve(self._signed(load), relative, 0.0)
        )
        for prolongation in steps:
            solution = multiply(prolongation, solution)
        return solution
