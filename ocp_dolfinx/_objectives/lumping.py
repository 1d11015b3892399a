"""What the lumped product misses of the cost of a continuous control."""

import numpy as np
import ufl
from dolfinx import fem

from ocp_dolfinx._fem.operators import Matrix, Variables
from ocp_dolfinx._interfaces import Point, SecondDerivatives
from ocp_dolfinx._linalg.matrices import multiply_sum


class LumpingError:
    """The term `cost/2 u·(M - lumped M) u`. With it in the model, the projection stays pointwise."""

    is_quadratic = True

    def __init__(self, variables: Variables, measure: ufl.Measure, cost: float, weights: np.ndarray) -> None:
        assembler, space = variables.assembler, variables.u.function_space
        mass = (
            fem.Constant(assembler.mesh, cost) * ufl.TrialFunction(space) * ufl.TestFunction(space) * measure
        )
        self._comm, self._mass, self._lumped = assembler.comm, Matrix(variables, mass), cost * weights

    def value(self, point: Point) -> float:
        return self._comm.allreduce(float(point.control @ self.by_control(point))) / 2

    def by_state(self, point: Point) -> float:
        return 0.0

    def by_control(self, point: Point) -> np.ndarray:
        return multiply_sum(self.second_derivatives(point).uu, point.control)

    def second_derivatives(self, point: Point) -> SecondDerivatives:
        return SecondDerivatives([], [], [*self._mass.at(point), -self._lumped])
