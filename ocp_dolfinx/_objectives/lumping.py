"""What the control set's lumped product misses of the cost of a continuous control."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ocp_dolfinx._interfaces import Point, SecondDerivatives
from ocp_dolfinx._linalg.matrices import multiply_sum
from ocp_dolfinx._linalg.products import Selection, product, transposed


class LumpingError:
    """The term `½ d·(cost mass - lumped) d` for `d = u - prior`, on the dofs of a `selection`.

    With it in the model, the cost is exact though the projection is pointwise.
    """

    has_constant_matrices = True
    is_quadratic = True
    is_affine = is_convex = reads_state = False

    def __init__(
        self,
        comm: MPI.Comm,
        selection: Selection | None,
        cost: float | np.ndarray,
        mass: PETSc.Mat,
        lumped: np.ndarray,
        prior: np.ndarray,
    ) -> None:
        self._comm = comm
        self._prior = prior if selection is None else selection.apply(prior, True)
        parts = (product(cost, mass), -lumped)
        self._matrices = [product(transposed(selection), part, selection) for part in parts]

    def value(self, point: Point) -> float:
        return self._comm.allreduce(float((point.control - self._prior) @ self.by_control(point))) / 2

    def by_state(self, point: Point) -> float:
        return 0.0

    def by_control(self, point: Point) -> np.ndarray:
        return multiply_sum(self._matrices, point.control - self._prior)

    def second_derivatives(self, point: Point) -> SecondDerivatives:
        return SecondDerivatives([], [], self._matrices)
