"""A control with a Matérn prior, whose precision is `A M⁻¹ A`.

The optimizer's product has the lumped mass matrix D in place of M, which keeps it sparse for bounds. The
model gets the difference.
"""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ocp_dolfinx._controls.obstacle import SobolevProduct
from ocp_dolfinx._controls.unknown import Quadratic, Unknown
from ocp_dolfinx._fem.assembler import Assembler
from ocp_dolfinx._interfaces import Vector
from ocp_dolfinx._linalg.definite import DefiniteSolver
from ocp_dolfinx._linalg.matrices import diagonal, multiply
from ocp_dolfinx._linalg.products import explicit_sum, product
from ocp_dolfinx._problem.matern import matern_coefficients

# Over δ². A lumped mass is at most five times the exact one, so the precision exceeds this share of D.
_LEAST_PRECISION = 1 / 25


class MaternField:
    """The prior of one component, from its `operator` A, the `mass` matrix M and the lumped `weights` D."""

    def __init__(
        self, assembler: Assembler, operator: PETSc.Mat, mass: PETSc.Mat, weights: Vector, dimension: int
    ) -> None:
        self.operator, self.mass, self.weights, self.dimension = operator, mass, weights, dimension
        self.inverse, self._inverse_mass = (
            assembler.own(DefiniteSolver(m, dimension)) for m in (operator, mass)
        )

    def apply(self, values: Vector, transpose: bool = False) -> Vector:
        """The precision times the values."""
        return multiply(self.operator, self._inverse_mass.solve(multiply(self.operator, values)))

    def covariance(self, dual: Vector) -> Vector:
        return self.inverse.solve(multiply(self.mass, self.inverse.solve(dual)))


class _LumpedProduct:
    """The `SobolevProduct` `A D⁻¹ A / cost`. It is applied factor by factor, for the sake of round-off."""

    def __init__(self, assembler: Assembler, field: MaternField, cost: float) -> None:
        self._field, self._weights = field, cost * field.weights
        self.factors = product(field.operator, 1 / self._weights, field.operator)
        matrix = assembler.own(explicit_sum(assembler.comm, [self.factors]))
        self.diagonal = diagonal(matrix)
        # Algebraic multigrid fails on an operator of fourth order.
        self.constrained = assembler.own(DefiniteSolver(matrix, field.dimension, suits_multigrid=False))

    def apply(self, values: Vector) -> Vector:
        return multiply(self.factors, values)

    def solve(self, loads: np.ndarray) -> np.ndarray:
        return self._field.inverse.solve(self._weights * self._field.inverse.solve(loads))


class MaternUnknown(Unknown):
    """The `Unknown` of a steady control with a covariance. A cost or smoothing beside it is the model's."""

    has_sobolev_norm, is_projected_gradient = True, False

    @cached_property
    def _coefficients(self) -> tuple[float, float, float]:
        assert self.declared.covariance is not None
        return matern_coefficients(self.declared.covariance, self.space.dimension)

    @cached_property
    def field(self) -> MaternField:
        space = self.space.space
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        dx, ds = ufl.dx(space.mesh), ufl.ds(space.mesh)
        gamma, delta, robin = (fem.Constant(space.mesh, number) for number in self._coefficients)
        form = (gamma * ufl.inner(ufl.grad(u), ufl.grad(v)) + delta * u * v) * dx + robin * u * v * ds
        operator = self._assembler.matrix(form)()
        return MaternField(self._assembler, operator, self.mass_matrix, self.weights, self.space.dimension)

    @cached_property
    def metric_costs(self) -> Vector:
        return np.full(len(self.costs), _LEAST_PRECISION * self._coefficients[1] ** 2)

    @cached_property
    def _product(self) -> _LumpedProduct:
        return _LumpedProduct(self._assembler, self.field, float(self.metric_costs[0]))

    def _sobolev(self, component: int) -> SobolevProduct:
        return self._product

    def missed_by_norm(self, index: int) -> list[Quadratic]:
        matrices = [self.field, product(-float(self.metric_costs[0]), self._product.factors)]
        matrices += [product(float(self.costs[index]), self.mass_matrix)] if self.costs[index] else []
        matrices += [product(self.smoothing, self.stiffness)] if self.smoothing else []
        return [Quadratic(matrices, self._prior(index))]

    def _precision(self, values: Vector) -> Vector:
        return self.joined([self.field.apply(values[piece.dofs]) for piece in self.pieces])

    def smoothing_gradient(self, deviation: Vector) -> Vector:
        return super().smoothing_gradient(deviation) + self._precision(deviation)

    def smoothing_square(self, deviation: Vector) -> float:
        return float(deviation @ self.smoothing_gradient(deviation))
