"""One solver set-up for the state, adjoint and linearized equations."""

import logging
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from ocp_dolfinx._linalg import scaling
from ocp_dolfinx._linalg.ksp import Ksp
from ocp_dolfinx._linalg.matrices import multiply, scale, set_near_null_space
from ocp_dolfinx._linalg.options import UserOptions
from ocp_dolfinx._linalg.plan import Method, Structure, coarse_method, plan
from ocp_dolfinx._linalg.scaling import RowSums
from ocp_dolfinx._runtime.exceptions import SolverError
from ocp_dolfinx._runtime.reporting import report

_SINGULAR_CONDITION = 1e14
_COARSENING = 6  # The least ratio of unknowns at which a coarse level is a cheap stand-in.


class LinearSolver:
    """Solves with the last matrix given to `update`, for vectors that vanish at the Dirichlet dofs.

    PETSc sees a matrix without the fields' units and with a positive diagonal: incomplete Cholesky is
    stable only with that sign, and norms mean nothing across units.
    """

    def __init__(self, structure: Structure, options: UserOptions) -> None:
        self.structure, self.options, self._fields = structure, options, structure.fields
        self.solves = self.iterations = self._failures = 0
        self.symmetric = True
        self._given: PETSc.Mat = None
        self._copies: dict[str, PETSc.Mat] = {}
        self._sums: dict[bool, RowSums] = {}
        self._factors: tuple[np.ndarray, np.ndarray] | None = None
        # Both are keyed by whether the matrix is transposed, and whether it is the coarse one.
        self._ksps: dict[tuple[bool, bool], Ksp] = {}
        self._ready: set[tuple[bool, bool]] = set()

    @property
    def _probe(self) -> np.ndarray:
        return 1 + np.random.default_rng(self._fields.comm.rank).random(len(self.structure.constant))

    def norm(self, values: np.ndarray) -> float:
        return self._fields.comm.allreduce(float(values @ values)) ** 0.5

    def update(self, matrix: PETSc.Mat) -> None:
        self._given, self._sums = matrix, {}
        self._ready.clear()
        if not np.isfinite(self._fields.maxima(self.row_sums().by_field.sum(axis=0))).all():
            raise SolverError("the linearized state equation is not finite")
        field = scaling.undetermined_field(matrix, self.row_sums(), self.structure.constant, self._fields)
        if field is not None:
            advice = "add a reaction term, a Robin term or Dirichlet data"
            if self._fields.count > 1:
                advice += "; for a pressure, fix its value at one node"
            cause = f"it maps constants in {self._fields.name(field)} to zero"
            raise SolverError(f"the state operator is singular: {cause}; {advice}")
        self._normalize()
        if self.symmetric and not scaling.is_symmetric(
            self._matrix, self._sizes(), self._probe, self._fields
        ):
            self.symmetric = False
            self.release()

    def row_sums(self, transpose: bool = False) -> RowSums:
        """Those of the given matrix, or of its transpose."""
        transpose = transpose and not (self.symmetric and self._fields.count == 1)
        if transpose not in self._sums:
            self._sums[transpose] = RowSums(self._given, self._fields, transpose)
        return self._sums[transpose]

    @property
    def field_scales(self) -> tuple[np.ndarray, np.ndarray]:
        """The factors of each field's rows and columns in the matrix that PETSc sees."""
        return self._factors or (np.ones(1), np.ones(1))

    @property
    def _matrix(self) -> PETSc.Mat:
        return self._given if self._factors is None else self._copies["scaled"]

    def _normalize(self) -> None:
        fields, rows, columns = self._fields, np.ones(1), np.ones(1)
        if fields.count > 1:
            by_rows, by_columns = self.row_sums().typical(), self.row_sums(transpose=True).typical()
            rows, columns = scaling.field_scales(np.sqrt(by_rows) * np.sqrt(by_columns.T))
        if fields.count > 1 or self.structure.prolongations:
            # One sign for all, as a saddle point system would lose its symmetry.
            rows = rows * scaling.field_signs(self._given, fields)[0]
        if fields.count > 1 or rows[0] < 0 or self._factors:
            self._factors = rows, columns
            if "scaled" in self._copies:
                self._given.copy(self._copies["scaled"], PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            else:
                self._copies["scaled"] = self._given.copy()
            scale(self._matrix, fields.spread(rows), fields.spread(columns))

    def _scales(self, transpose: bool) -> tuple[np.ndarray, np.ndarray]:
        """Those of the load and of the solution, for each field."""
        rows, columns = self.field_scales
        return (columns, rows) if transpose else (rows, columns)

    def _sizes(self, transpose: bool = False) -> np.ndarray:
        """The absolute row sums of the matrix that PETSc sees."""
        rows, columns = np.abs(self._scales(transpose))
        return self._fields.spread(rows) * (columns @ self.row_sums(transpose).by_field)

    @cached_property
    def _plan(self) -> list[Method]:
        return plan(self.structure, self.symmetric)

    @property
    def _method(self) -> Method:
        return self._plan[min(self._failures, len(self._plan) - 1)]

    @property
    def is_direct(self) -> bool:
        method = self._method
        return method["ksp_type"] == "preonly" and method["pc_type"] in ("lu", "cholesky", "redundant")

    @property
    def has_coarse_level(self) -> bool:
        is_default_multigrid = not self.options.choices and self._method["pc_type"] == "mg"
        return is_default_multigrid and self._coarse_depth > 0

    @cached_property
    def _coarse_depth(self) -> int:
        """How many levels down the stand-in is; 0 if there is none."""
        sizes = [matrix.getSize()[1] for matrix in reversed(self.structure.prolongations)]
        return next((k for k, size in enumerate(sizes, 1) if _COARSENING * size <= self.structure.size), 0)

    def fall_back(self, cause: str) -> bool:
        """Go on with the next method of the plan, if there is one."""
        if self._failures + 1 >= len(self._plan):
            return False
        failed = self._description()
        self._failures += 1
        self.release()
        report(
            self._fields.comm, logging.INFO, f"{failed} failed ({cause}); going on with {self._description()}"
        )
        return True

    def _description(self) -> str:
        return "ksp_type {ksp_type} with pc_type {pc_type}".format_map(self._method)

    def release(self) -> None:
        """Free the preconditioners. The next solve sets them up again."""
        while self._ksps:
            self._ksps.popitem()[1].destroy()
        self._ready.clear()
        vars(self).pop("_plan", None)

    def destroy(self) -> None:
        self.release()
        while self._copies:
            self._copies.popitem()[1].destroy()

    def _ksp(self, transposed: bool = False, coarse: bool = False) -> Ksp:
        key = (transposed, coarse)
        if key in self._ready:
            return self._ksps[key]
        matrix, prolongations = self._matrix, self.structure.prolongations
        if coarse:
            prolongations = prolongations[: -self._coarse_depth]
            smoother = self._ksp(transposed).petsc.pc.getMGSmoother(len(prolongations))
            matrix = smoother.getOperators()[0]
        elif transposed:
            matrix = self._copies["transposed"] = matrix.transpose(
                self._copies.get("transposed") or PETSc.Mat()
            )
        if key not in self._ksps:
            report(self._fields.comm, logging.DEBUG, f"{matrix.getSize()[0]} unknowns: {self._description()}")
            method, by_steps = self._method | self.options.monitors, not self.options.choices
            if coarse and not prolongations:
                method = coarse_method(self.structure, self.symmetric)
            if method["pc_type"] == "gamg" and not coarse and len(modes := self.structure.rigid_motions()):
                set_near_null_space(matrix, self._scaled(modes, 1 / self._scales(transposed)[1]))
            self._ksps[key] = Ksp(self.options.prefix, method, matrix, prolongations, by_steps)
        self._ksps[key].set_up(matrix)
        if coarse:
            matrix.destroy()  # Our reference to it; the KSP holds its own.
        if self.is_direct:
            self._check_condition(self._ksps[key])
        self._ready.add(key)
        return self._ksps[key]

    def _check_condition(self, ksp: Ksp) -> None:
        """Round-off lets a singular matrix be factorized, but its inverse is then enormous."""
        growth = self.norm(ksp.precondition(self._sizes() * self._probe)) / self.structure.size**0.5
        if not growth < _SINGULAR_CONDITION:
            self.release()  # MUMPS would keep the failed analysis for the next matrix.
            raise SolverError(
                "the state operator is singular; check its coefficients and boundary conditions"
            )

    def _scaled(self, values: np.ndarray, factors: np.ndarray) -> np.ndarray:
        return values if self._factors is None else self._fields.spread(factors) * values

    def estimate(self, residual: np.ndarray) -> np.ndarray:
        """The error that belongs to a residual, from one application of the preconditioner."""
        rows, columns = self.field_scales
        return self._scaled(self._ksp().precondition(self._scaled(residual, rows)), columns)

    def solve(
        self, load: np.ndarray, accuracy: float, transpose: bool = False, beside: np.ndarray | None = None
    ) -> np.ndarray:
        """To an `accuracy` relative to the solution, or to the vector `beside` that it will be added to.

        An iterative method judges that by CG's steps, or by the preconditioned residual.
        """
        self.solves += 1
        rows, columns = self._scales(transpose)
        absolute = 0.0 if beside is None else accuracy * self.norm(self._scaled(beside, 1 / columns))
        load, is_transposed = self._scaled(load, rows), transpose and not self.symmetric
        while True:
            ksp = self._ksp(is_transposed and not self.is_direct)
            solution = ksp.solve(load, accuracy, absolute, is_transposed and self.is_direct)
            self.iterations += ksp.petsc.its
            failure = ksp.failure
            is_checked = not self.is_direct and self._failures + 1 < len(self._plan)
            if not failure and is_checked and ksp.is_false_success(self._sizes(transpose)):
                failure = "a large true residual"
            if not failure:
                solution[self.structure.fixed_dofs] = 0  # No residual would undo what GAMG leaks into them.
                return self._scaled(solution, columns)
            if not self.fall_back(failure):
                raise SolverError(f"the linear solver failed with {failure}")

    def solve_coarsely(self, load: np.ndarray, accuracy: float, transpose: bool = False) -> np.ndarray:
        """The Galerkin solution some levels down. It only preconditions, so it may fail silently."""
        if not self.has_coarse_level:
            return self.solve(load, accuracy, transpose)
        (rows, columns), steps = self._scales(transpose), self.structure.prolongations[-self._coarse_depth :]
        load = self._scaled(load, rows)
        for prolongation in reversed(steps):
            load = multiply(prolongation, load, transpose=True)
        solution = np.nan_to_num(
            self._ksp(transpose and not self.symmetric, coarse=True).solve(load, accuracy, 0.0)
        )
        for prolongation in steps:
            solution = multiply(prolongation, solution)
        return self._scaled(solution, columns)
