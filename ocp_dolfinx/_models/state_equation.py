"""The state equation and its linearization."""

from typing import Any

import numpy as np
import ufl
from petsc4py import PETSc

from ocp_dolfinx._fem.assembler import Assembler
from ocp_dolfinx._fem.operators import AffineVector, Matrix, Values, Vector, is_negative, multiply, total
from ocp_dolfinx._linalg.ksp import in_database
from ocp_dolfinx._linalg.linear import LinearSolver
from ocp_dolfinx._linalg.snes import solve_with_snes
from ocp_dolfinx._runtime.exceptions import InputError, SolverError
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx._ufl.integrals import derivative, has_degree, split_by_degree

_NEAR = 1e-4  # From this relative error on, corrections with the last Jacobian gain digits fast.
_ROUND_OFF = 1e-9
_MAX_CORRECTIONS = 30


class StateEquation:
    """`F(y, u) = 0`. Its affine integrals are assembled once; only the others are ever assembled again."""

    def __init__(self, assembler: Assembler, F: ufl.Form, u: Any) -> None:
        self._assembler, self._y = assembler, assembler.problem.y
        affine, self.nonlinear_form = split_by_degree(F, [self._y, u], 1)
        self.is_linear = has_degree(self.nonlinear_form, [self._y], 1)
        self._affine = AffineVector(assembler, affine, self._y, u, "the state equation")
        self._nonlinear = Vector(assembler, self.nonlinear_form)
        self._by_state = Matrix(assembler, derivative(self.nonlinear_form, self._y))
        self._by_control = Matrix(assembler, derivative(self.nonlinear_form, u))
        self._has_fixed_dofs = anywhere(assembler.comm, len(assembler.fixed_dofs))
        self._control = np.zeros(0)
        self._is_first = True
        self.jacobian: PETSc.Mat = None
        self.solver = LinearSolver(assembler)

    def constrained(self, values: Values) -> np.ndarray:
        """A copy that vanishes at the Dirichlet dofs."""
        copy = np.full(self._assembler.size, values)
        copy[self._assembler.fixed_dofs] = 0
        return copy

    def residual(self, state: np.ndarray) -> np.ndarray:
        self._assembler.write(self._y, state)
        return self.constrained(total(self._affine(state, self._control), self._nonlinear()))

    def by_control(self, values: np.ndarray, transpose: bool = False) -> Values:
        return total(self._affine.by_control(values, transpose), self._by_control(values, transpose))

    def linearize(self) -> None:
        """Bring the solver up to date with the functions in the forms."""
        if self.jacobian is not None and not self._by_state.is_outdated:
            return
        parts = [matrix for part in (self._affine.by_state, self._by_state) if (matrix := part.current())]
        if not parts:
            raise InputError("F does not depend on the state y")
        if len(parts) == 1 and not (self._has_fixed_dofs and parts[0] is self._affine.by_state.current()):
            self.jacobian = parts[0]
        else:
            self._sum(parts)
        if self._has_fixed_dofs:
            rows = self._assembler.fixed_dofs + self.jacobian.getOwnershipRange()[0]
            typical = self.jacobian.norm(PETSc.NormType.FROBENIUS) / self.jacobian.getSize()[0] ** 0.5
            sign = -1 if is_negative(self.jacobian) else 1
            self.jacobian.zeroRowsColumns(rows.astype(PETSc.IntType), sign * typical or 1.0)
        self.solver.update(self.jacobian)

    def _sum(self, parts: list[PETSc.Mat]) -> None:
        pattern = PETSc.Mat.Structure
        if self.jacobian is None:
            self.jacobian = self._assembler.own(parts[0].copy())
            self.jacobian.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
            for part in parts[1:]:
                self.jacobian.axpy(1.0, part, pattern.DIFFERENT_NONZERO_PATTERN)
            return
        self.jacobian.zeroEntries()
        for part in parts:
            # The sum's pattern contains each part's, so equal counts mean equal patterns.
            same = part.getInfo()["nz_used"] == self.jacobian.getInfo()["nz_used"]
            self.jacobian.axpy(
                1.0, part, pattern.SAME_NONZERO_PATTERN if same else pattern.SUBSET_NONZERO_PATTERN
            )

    def solve(self, control: np.ndarray, guess: np.ndarray, accuracy: float) -> np.ndarray:
        """The state of a control that the forms already hold, to a relative accuracy."""
        self._control = control
        state = guess.copy()
        state[self._assembler.fixed_dofs] = self._assembler.fixed_values
        residual = self.residual(state)
        is_first, self._is_first = self._is_first, False
        if not np.isfinite(self.solver.norm(residual)):
            error = InputError if is_first else SolverError
            raise error("the data of the state equation are not finite: NaN or infinite somewhere")
        if self.is_linear:
            self.linearize()
        elif not self._is_near(state, residual, update=is_first):
            state = self._approach(state)
            residual = self.residual(state)
        state = self._correct(state, residual, accuracy)
        self._assembler.write(self._y, state)
        return state

    def solve_adjoint(self, load: Values, guess: np.ndarray, accuracy: float) -> np.ndarray:
        self.linearize()

        def residual(adjoint: np.ndarray) -> np.ndarray:
            return self.constrained(multiply(self.jacobian, adjoint, transpose=True) - load)

        adjoint = self.constrained(guess)
        return self._correct(adjoint, residual(adjoint), accuracy, residual)

    def _correct(
        self, values: np.ndarray, residual: np.ndarray, accuracy: float, adjoint_residual: Any = None
    ) -> np.ndarray:
        """Subtract corrections until they are small. Our own solvers need one for a linear equation."""
        norm, is_adjoint = self.solver.norm, adjoint_residual is not None
        is_linear, previous = self.is_linear or is_adjoint, np.inf
        for _ in range(_MAX_CORRECTIONS):
            correction = self.solver.solve(residual, accuracy, accuracy * norm(values), transpose=is_adjoint)
            values = values - correction
            size, scale = norm(correction), norm(values)
            if is_linear and not self.solver.chosen and size < 100 * scale:
                return values
            is_small = size <= accuracy * scale or previous / 2 < size < _ROUND_OFF * scale
            if is_small and self._could_explain(max(size, accuracy * scale), residual):
                return values
            residual = adjoint_residual(values) if is_adjoint else self.residual(values)
            if not is_linear and size > previous / 100:
                self.linearize()
            previous = size
        raise SolverError(
            f"the {'adjoint' if is_adjoint else 'state'} equation could not be solved accurately"
        )

    def _could_explain(self, error: float, residual: np.ndarray) -> bool:
        """A user's solver may return a tiny correction for a large residual, and call that success."""
        if not self.solver.chosen:
            return True
        return self.solver.norm(residual) <= 100 * error * self.jacobian.norm(PETSc.NormType.INFINITY)

    def _is_near(self, state: np.ndarray, residual: np.ndarray, update: bool = False) -> bool:
        try:
            if update:
                self.linearize()
            return self.solver.estimate(residual) <= _NEAR * self.solver.norm(state)
        except SolverError:
            return False

    def _approach(self, state: np.ndarray) -> np.ndarray:
        """Newton's method with a line search. Terms like y³ are singular at zero, so try from one too."""
        with in_database(
            self.solver.prefix, {key: v for key, v in self.solver.chosen.items() if key.startswith("snes")}
        ):
            try:
                return solve_with_snes(self, state, self._is_near)
            except SolverError as error:
                if isinstance(error.__cause__, PETSc.Error):  # The options are at fault, not the equation.
                    raise
                try:
                    return solve_with_snes(
                        self, state + self.constrained(self._assembler.constant()), self._is_near
                    )
                except SolverError:
                    cause = str(error).split(":")[0]  # Advice for a linear equation would mislead.
                    raise SolverError(
                        f"the state equation may have no solution; at the last iterate, {cause}"
                    ) from error
