"""One solver set-up for the state, adjoint and linearized equations."""

import logging
from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ocp_dolfinx._linalg.coarse_flow import CoarseFlow
from ocp_dolfinx._linalg.field_split import SplitKsp
from ocp_dolfinx._linalg.ksp import Ksp, described
from ocp_dolfinx._linalg.matrices import multiply, set_near_null_space
from ocp_dolfinx._linalg.multipliers import FreeConstants
from ocp_dolfinx._linalg.options import UserOptions
from ocp_dolfinx._linalg.plan import (
    Method,
    coarse_method,
    definite_factorizations,
    plan,
    wants_split,
    without_needless_levels,
)
from ocp_dolfinx._linalg.scaled_matrix import ScaledMatrix
from ocp_dolfinx._linalg.scaling import RowSums
from ocp_dolfinx._linalg.schur import SchurInverse
from ocp_dolfinx._linalg.structure import Split, Structure
from ocp_dolfinx._linalg.user_split import UserSplitKsp, user_splits
from ocp_dolfinx._runtime.exceptions import OutOfMemoryError, SingularOperatorError, SolverError
from ocp_dolfinx._runtime.reporting import report

_SINGULAR_CONDITION = 1e14  # A matrix whose estimated condition number reaches this counts as singular.
_BYTES_PER_ENTRY = 12
_COPIES = 3  # Of a matrix, among its summands and its scaled form.
_PRECONDITIONER = 3  # The memory of multigrid, over that of its matrix.
_COARSENING = 6  # The least ratio of unknowns at which a coarse level is a cheap stand-in.


class SetUp(NamedTuple):
    """A matrix with its preconditioners, which a `LinearSolver` has put aside after so many `failures`."""

    matrix: ScaledMatrix
    stand_in: CoarseFlow | None
    ksps: dict[tuple[bool, bool], Ksp]
    ready: set[tuple[bool, bool]]
    failures: int


class LinearSolver:
    """Solves with the last matrix given to `update`, for vectors that vanish at the Dirichlet dofs.

    Where the matrix leaves `constants` free, each load is balanced and each solution centered.
    """

    def __init__(self, structure: Structure, options: UserOptions) -> None:
        self.structure, self.options, self._fields = structure, options, structure.fields
        self.solves = self.iterations = self._failures = 0
        self._matrix = ScaledMatrix(structure)
        self._summands: Sequence[PETSc.Mat | np.ndarray] = ()
        self._stand_in: CoarseFlow | None = None
        # Both are keyed by whether the matrix is transposed, and whether it is the coarse one.
        self._ksps: dict[tuple[bool, bool], Ksp] = {}
        self._ready: set[tuple[bool, bool]] = set()

    def norm(self, values: np.ndarray) -> float:
        return self._fields.comm.allreduce(float(values @ values)) ** 0.5

    def scaled_norm(self, solution: np.ndarray, transpose: bool = False) -> float:
        """A norm in which the fields have no units."""
        return self.norm(self._matrix.times(solution, 1 / self._matrix.scales(transpose)[1]))

    def update(self, matrix: PETSc.Mat, summands: Sequence[PETSc.Mat | np.ndarray] = ()) -> None:
        """Solve with `matrix` from now on. A field split reads its mass term off the `summands`."""
        self._summands, known = summands or [matrix], (self.symmetric, self._matrix.multipliers)
        self._ready.clear()
        if self.is_split:  # Its matrix has a new pattern each time.
            self.release()
        try:
            self._matrix.update(matrix)
        finally:
            if known != (self.symmetric, self._matrix.multipliers):
                self.release()

    def exchange(self, other: SetUp | None, summands: Sequence[PETSc.Mat] = ()) -> SetUp:
        """Hand out the present set-up, and go on with an `other` one and its `summands`, or with none."""
        present = SetUp(self._matrix, self._stand_in, self._ksps, self._ready, self._failures)
        other = other or SetUp(ScaledMatrix(self.structure), None, {}, set(), self._failures)
        self._matrix, self._stand_in, self._ksps, self._ready, failures = other
        self._summands = summands
        vars(self).pop("_plan", None)
        if failures != self._failures:
            self.release()
        return present

    def bytes_of_set_up(self, matrix: PETSc.Mat) -> float:
        """Roughly what a rank needs for such a matrix, its summands and its factors, by nested dissection."""
        size, dim = self.structure.size, self.structure.dim
        fill = {1: 1, 2: np.log2(size) / 2, 3: size ** (1 / 3)}[dim] if self.is_direct else _PRECONDITIONER
        return _BYTES_PER_ENTRY * matrix.getInfo()["nz_used"] * (_COPIES + fill) / self._fields.comm.size

    @property
    def symmetric(self) -> bool:
        return self._matrix.symmetric

    @property
    def is_saddle_point(self) -> bool:
        """Whether the last matrix has a field of multipliers, such as a pressure."""
        return bool(self._matrix.multipliers)

    @property
    def constants(self) -> FreeConstants:
        return self._matrix.constants

    def row_sums(self, transpose: bool = False) -> RowSums:
        """The absolute row sums of the given matrix, or of its transpose."""
        return self._matrix.row_sums(transpose)

    @property
    def field_scales(self) -> tuple[np.ndarray, np.ndarray]:
        """The factors of each field's rows and columns in the matrix that PETSc sees."""
        return self._matrix.scales()

    @property
    def _split(self) -> Split | None:
        multipliers = self._matrix.multipliers
        if len(multipliers) != 1 or not wants_split(self.structure):
            return None
        return without_needless_levels(self.structure.parts.split(*multipliers), self.symmetric)

    @property
    def is_split(self) -> bool:
        return self._split is not None and self._method["pc_type"] == "fieldsplit"

    @cached_property
    def _plan(self) -> list[Method]:
        return plan(self.structure, self.symmetric, self.is_saddle_point, self._split)

    @property
    def _method(self) -> Method:
        return self._plan[min(self._failures, len(self._plan) - 1)]

    @property
    def is_direct(self) -> bool:
        method = self._method
        return method["ksp_type"] == "preonly" and method["pc_type"] in ("lu", "cholesky", "redundant")

    @property
    def has_coarse_level(self) -> bool:
        if self.options.choices:
            return False
        if self.is_split and (split := self._split):
            return split.from_level_below is not None
        return self._method["pc_type"] == "mg" and self._coarse_depth > 0

    @cached_property
    def _coarse_depth(self) -> int:
        """How many levels down the stand-in is; 0 if there is none."""
        sizes = [matrix.getSize()[1] for matrix in reversed(self.structure.prolongations)]
        return next((k for k, size in enumerate(sizes, 1) if _COARSENING * size <= self.structure.size), 0)

    def fall_back(self, cause: str) -> bool:
        """Go on with the next method of the plan, if there is one."""
        if self._failures + 1 >= len(self._plan):
            return False
        failure = f"{described(self._method)} failed ({cause})"
        self._failures += 1
        self.release()
        report(self._fields.comm, logging.INFO, f"{failure}; going on with {described(self._method)}")
        return True

    def release(self) -> None:
        """Free the preconditioners. The next solve sets them up again."""
        while self._ksps:
            self._ksps.popitem()[1].destroy()
        self._ready.clear()
        if self._stand_in:
            self._stand_in.destroy()
            self._stand_in = None
        vars(self).pop("_plan", None)

    def destroy(self) -> None:
        self.release()
        self._matrix.destroy()

    def _ksp(self, transposed: bool = False, coarse: bool = False) -> Ksp:
        """The KSP for the matrix, its transpose or its coarse level, set up when it is first needed."""
        key = (transposed, coarse)
        if key in self._ready:
            return self._ksps[key]
        prolongations = self.structure.prolongations
        if coarse:
            prolongations = prolongations[: -self._coarse_depth]
            smoother = self._ksp(transposed).petsc.pc.getMGSmoother(len(prolongations))
            matrix = smoother.getOperators()[0]
        else:
            matrix = (self._matrix.thin if self.is_split else self._matrix.full)(transposed)
        if key not in self._ksps:
            self._ksps[key] = self._new_ksp(matrix, prolongations, transposed, coarse)
        try:
            self._ksps[key].set_up(matrix)
        except OutOfMemoryError:
            self.release()
            raise
        except SolverError:
            if self._method in definite_factorizations(self.structure.dim, self._fields.comm.size):
                self.fall_back("a matrix that is not positive definite")
                return self._ksp(transposed, coarse)
            raise
        if coarse:
            matrix.destroy()  # Our reference to it; the KSP holds its own.
        if self.is_direct:
            # Pivoting on a saddle point may outgrow the workspace of MUMPS's symmetric factorization.
            if self._ksps[key].lacks_workspace:
                if self.fall_back("too little workspace"):
                    return self._ksp(transposed, coarse)
                self.release()
                raise SolverError(
                    "pivoting made the factors outgrow the memory that MUMPS set aside: raise "
                    "mat_mumps_icntl_14 in petsc_options, or check whether the state operator is singular"
                )
            self._check_condition(self._ksps[key])
        self._ready.add(key)
        return self._ksps[key]

    def _new_ksp(
        self, matrix: PETSc.Mat, prolongations: list[PETSc.Mat], transposed: bool, coarse: bool
    ) -> Ksp:
        prefix, method = self.options.prefix, self._method | self.options.monitors
        if self.is_split and (split := self._split):
            reaction = self._matrix.reaction(self._summands)[split.velocity]
            schur = SchurInverse(self.structure, split.mass, reaction, is_free=bool(self.constants))
            return SplitKsp(prefix, method, matrix, split, schur)
        if splits := user_splits(method, self.structure.parts.groups):
            return UserSplitKsp(prefix, method, matrix, splits)
        if coarse and not prolongations:
            method = coarse_method(self.structure, self.symmetric, matrix.getSize()[0])
        system = "the coarse state equation" if coarse else "the state equation"
        ksp = Ksp(prefix, method, matrix, prolongations, by_steps=not self.options.choices, system=system)
        is_algebraic = "gamg" in (
            method["pc_type"],
            method["pc_type"] == "mg" and method.get("mg_coarse_pc_type"),
        )
        if is_algebraic and not coarse and len(modes := self.structure.rigid_motions()):
            modes = self._matrix.times(modes, 1 / self._matrix.scales(transposed)[1])
            if method["pc_type"] == "gamg":
                set_near_null_space(matrix, modes)
            else:
                ksp.set_up_with_coarse_modes(matrix, modes)
        return ksp

    def _check_condition(self, ksp: Ksp) -> None:
        """Refuse a singular matrix. Round-off lets it be factorized, but its inverse is enormous."""
        load = self._matrix.sizes() * self._matrix.probe
        growth = self.norm(ksp.precondition(load)) / self.structure.size**0.5
        if not growth < _SINGULAR_CONDITION:
            self.release()  # MUMPS would keep the failed analysis for the next matrix.
            raise SingularOperatorError(
                "the state operator is singular; check its coefficients and boundary conditions"
            )

    def _scaled_load(self, load: np.ndarray, transpose: bool = False) -> np.ndarray:
        return self._matrix.times(self.constants.balanced(load), self._matrix.scales(transpose)[0])

    def _unscaled(self, solution: np.ndarray, transpose: bool = False) -> np.ndarray:
        return self.constants.centered(self._matrix.times(solution, self._matrix.scales(transpose)[1]))

    def estimate(self, residual: np.ndarray) -> np.ndarray:
        """The error that belongs to a residual, from one application of the preconditioner."""
        return self._unscaled(self._ksp().precondition(self._scaled_load(residual)))

    def solve(
        self, load: np.ndarray, accuracy: float, transpose: bool = False, beside: np.ndarray | None = None
    ) -> np.ndarray:
        """Solve to an `accuracy` relative to the solution, or to the vector `beside` that it is added to.

        An iterative method judges that by CG's steps, or by the preconditioned residual.
        """
        self.solves += 1
        absolute = 0.0 if beside is None or self.is_direct else accuracy * self.scaled_norm(beside, transpose)
        load, is_transposed = self._scaled_load(load, transpose), transpose and not self.symmetric
        while True:
            ksp = self._ksp(is_transposed and not self.is_direct)
            solution = ksp.solve(load, accuracy, absolute, is_transposed and self.is_direct)
            self.iterations += ksp.iterations
            failure = ksp.failure
            is_checked = not self.is_direct and self._failures + 1 < len(self._plan)
            if not failure and is_checked and ksp.is_false_success(self._matrix.sizes(transpose)):
                failure = "a large true residual"
            if not failure:
                solution[self.structure.fixed_dofs] = 0  # No residual would undo what GAMG leaks into them.
                return self._unscaled(solution, transpose)
            if not self.fall_back(failure):
                if self.options.choices:
                    failure += f": it was {described(self._method)}; change petsc_options, or leave them out"
                raise SolverError(f"the linear solver failed with {failure}")

    def solve_coarsely(self, load: np.ndarray, accuracy: float, transpose: bool = False) -> np.ndarray:
        """The Galerkin solution some levels down. It only preconditions, so it may fail silently."""
        if not self.has_coarse_level:
            return self.solve(load, accuracy, transpose)
        if self.is_split and (split := self._split):
            solution = self._coarse_flow(split).solve(self._scaled_load(load, transpose), accuracy, transpose)
            if solution is None:
                return self.solve(load, accuracy, transpose)
            return self._unscaled(solution, transpose)
        load, steps = self._scaled_load(load, transpose), self.structure.prolongations[-self._coarse_depth :]
        for prolongation in reversed(steps):
            load = multiply(prolongation, load, transpose=True)
        solution = np.nan_to_num(
            self._ksp(transpose and not self.symmetric, coarse=True).solve(load, accuracy, 0.0)
        )
        for prolongation in steps:
            solution = multiply(prolongation, solution)
        return self._unscaled(solution, transpose)

    def _coarse_flow(self, split: Split) -> CoarseFlow:
        if self._stand_in is None:
            (multiplier,), new_solver = self._matrix.multipliers, partial(LinearSolver, options=self.options)
            self._stand_in = CoarseFlow(self.structure, split, multiplier, new_solver)
            self._stand_in.update(self._matrix.thin(), self._matrix.reaction(self._summands))
        return self._stand_in
