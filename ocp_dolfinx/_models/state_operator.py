"""The residual of the state equation, and its derivatives."""

from typing import Any

import numpy as np
import ufl
from petsc4py import PETSc

from ocp_dolfinx._fem.operators import AffineVector, Assembled, Assembly, ByControl, Matrix, Variables
from ocp_dolfinx._interfaces import Point
from ocp_dolfinx._linalg.matrices import Values, multiply_sum, total
from ocp_dolfinx._linalg.plan import wants_split
from ocp_dolfinx._linalg.products import product
from ocp_dolfinx._linalg.scaling import field_signs
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx._ufl.integrals import derivative, has_degree


class StateOperator:
    """`F(y, u)`. Its affine integrals are assembled once; only the others are ever assembled again."""

    _may_share_matrix = True  # Whether the Jacobian may be the very matrix that is assembled.

    def __init__(self, variables: Variables, F: ufl.Form) -> None:
        self.assembler, y, self.liftings = variables.assembler, variables.y, variables.liftings
        affine, self.nonlinear_form = variables.split(F, 1)
        self.is_affine = has_degree(self.nonlinear_form, variables.unknowns, 1) and self.liftings.is_affine
        self._is_linear = has_degree(self.nonlinear_form, [y], 1)
        self.solver = self.assembler.linear_solver()
        # Sums of matrices and factorizations are faster with the full pattern.
        is_thin = self.nonlinear_form.empty() and wants_split(self.solver.structure)
        self._affine = AffineVector(variables, affine, "the state equation", is_thin)
        self._nonlinear = Assembled(variables, self.nonlinear_form)
        self._by_state = Matrix(variables, derivative(self.nonlinear_form, y))
        self._by_control = ByControl(variables, self.nonlinear_form)
        self._has_fixed_dofs = anywhere(self.assembler.comm, len(self.assembler.fixed_dofs))
        self.jacobian: PETSc.Mat = None
        self.is_linearized = False
        self._linearized_assembly: Assembly | None = None

    def constrained(self, values: Values) -> np.ndarray:
        """A copy that vanishes at the Dirichlet dofs."""
        copy = np.full(self.assembler.size, values, dtype=float)
        copy[self.assembler.fixed_dofs] = 0
        return copy

    def balanced(self, residual: Values) -> np.ndarray:
        """A residual without its Dirichlet rows, and without the net flux that a free pressure leaves."""
        return self.solver.constants.balanced(self.constrained(residual))

    def _all_rows(self, point: Point) -> Values:
        return total([self._affine(point), self._nonlinear(point)])

    def residual(self, point: Point) -> np.ndarray:
        with np.errstate(all="ignore"):  # Callers check for NaN.
            return self.balanced(self._all_rows(point))

    def by_state(self, point: Point) -> list[PETSc.Mat]:
        """The summands of the Jacobian, without Dirichlet conditions."""
        return self._affine.by_state + self._by_state.at(point)

    def by_control(self, point: Point) -> list[Any]:
        """The summands of F's derivative in the control, which may also act through Dirichlet values."""
        liftings = self.liftings.at(point.control)
        lifted = [product(matrix, lifting) for lifting in liftings for matrix in self.by_state(point)]
        return self._affine.by_control + self._by_control.at(point) + lifted

    def dirichlet_values(self, control: np.ndarray) -> np.ndarray:
        """The values at the assembler's `fixed_dofs`, with those that the control sets."""
        if not self.liftings:
            return self.assembler.fixed_values
        return self.assembler.fixed_values + self.liftings.values(control)[self.assembler.fixed_dofs]

    def lifting_curvature(self, point: Point, load: Values) -> list[Any]:
        """What Dirichlet values that are nonlinear in the control add to the Lagrangian's Hessian.

        Their multipliers are what the point's adjoint leaves of its `load` in their rows.
        """
        assert point.adjoint is not None
        return self.liftings.curvature(
            point.control, load - multiply_sum(self.by_state(point), point.adjoint, True)
        )

    def linearize(self, point: Point) -> PETSc.Mat:
        """Bring the solver to this point. Gives the Jacobian, which the next call may overwrite."""
        return self._linearized(self.by_state(point))

    def _linearized(self, parts: list[PETSc.Mat]) -> PETSc.Mat:
        """Others may have had the `parts` assembled for this point already."""
        if self.is_linearized and self._linearized_assembly is self._by_state.latest:
            return self.jacobian
        self.is_linearized, self._linearized_assembly = False, self._by_state.latest
        if not parts:
            raise InputError("F does not depend on the state y")
        if len(parts) == 1 and not self._has_fixed_dofs and self._may_share_matrix:
            self.jacobian = parts[0]
        else:
            self._sum(parts)
        if self._has_fixed_dofs:
            self._impose_dirichlet_rows()
        self.solver.update(self.jacobian, parts)
        self.is_linearized = True
        return self.jacobian

    def _sum(self, parts: list[PETSc.Mat]) -> None:
        """Make `jacobian` the sum of the parts, in the pattern that its first sum has given it."""
        pattern = PETSc.Mat.Structure
        if self.jacobian is None:
            self.jacobian = self.assembler.own(parts[0].copy())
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

    def _impose_dirichlet_rows(self) -> None:
        """Zero the Dirichlet rows and columns of the Jacobian, but for their diagonal.

        That keeps its size and gets the sign of its field, so that it brings in no units.
        """
        matrix, fixed, fields = self.jacobian, self.assembler.fixed_dofs, self.solver.structure.fields
        vector = matrix.getDiagonal()
        sizes, signs = np.abs(vector.array_r), field_signs(matrix, fields)
        typical = fields.maxima(sizes)
        sizes = np.where(sizes > 0, sizes, fields.spread(np.where(typical > 0, typical, 1.0)))
        vector.array[fixed] = (sizes * fields.spread(signs))[fixed]
        matrix.zeroRowsColumns((fixed + matrix.getOwnershipRange()[0]).astype(PETSc.IntType), 1.0)
        matrix.setDiagonal(vector)
        vector.destroy()
